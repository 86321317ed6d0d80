"""The kinds of analysis that are stored with a recording: a module and a line here for each.

A module declares its `base.AnalysisKind` as ``KIND``, and is imported only when it is needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nwbcomp.pipeline.kinds.base import AnalysisKind

#: Each kind's module, and the end of its default output's name. The report keeps this order.
KINDS = {
    "features": ("nwbcomp.pipeline.kinds.features", "analyzed"),
    "impedance": ("nwbcomp.pipeline.kinds.impedance", "impedance"),
    "eif": ("nwbcomp.pipeline.kinds.eif", "eif"),
    "gif": ("nwbcomp.pipeline.kinds.gif", "gif"),
    "perisomatic": ("nwbcomp.pipeline.kinds.perisomatic", "perisomatic"),
}


def import_kind(name: str) -> "AnalysisKind":
    """The declaration of the kind that is stored as `name`."""
    return import_module(KINDS[name][0]).KIND
