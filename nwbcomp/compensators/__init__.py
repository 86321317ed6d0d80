"""The compensation methods, and what it takes to write another."""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator
    from nwbcomp.compensators.settings import setting
    from nwbcomp.core.electrode import Electrode, Kernel, Parameter, Skipped
    from nwbcomp.core.sweep import Sweep

__all__ = ["Compensator", "Electrode", "Kernel", "Parameter", "Skipped", "Sweep", "setting"]

__getattr__ = lazy_exports(
    __name__,
    {
        "Compensator": "nwbcomp.compensators.base",
        "Electrode": "nwbcomp.core.electrode",
        "Kernel": "nwbcomp.core.electrode",
        "Parameter": "nwbcomp.core.electrode",
        "Skipped": "nwbcomp.core.electrode",
        "Sweep": "nwbcomp.core.sweep",
        "setting": "nwbcomp.compensators.settings",
    },
)
