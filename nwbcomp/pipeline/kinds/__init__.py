"""The analyses that can be stored with a recording. Each has a module, and an entry in `KINDS`.

A module declares its `base.AnalysisKind` as ``KIND``, and is imported only when it is needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nwbcomp.pipeline.kinds.base import AnalysisKind

#: Each analysis's module, and the ending of its default output's name, in the report's order.
KINDS = {
    "features": ("nwbcomp.pipeline.kinds.features", "analyzed"),
    "impedance": ("nwbcomp.pipeline.kinds.impedance", "impedance"),
    "eif": ("nwbcomp.pipeline.kinds.eif", "eif"),
    "gif": ("nwbcomp.pipeline.kinds.gif", "gif"),
    "perisomatic": ("nwbcomp.pipeline.kinds.perisomatic", "perisomatic"),
}


def import_kind(name: str) -> "AnalysisKind":
    """Return the declaration of the analysis that is stored as `name`."""
    return import_module(KINDS[name][0]).KIND
