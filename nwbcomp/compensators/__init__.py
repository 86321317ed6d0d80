"""The compensation methods, and the classes needed to write a new method."""

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.settings import setting
from nwbcomp.core.causes import SkipCause
from nwbcomp.core.electrode import Electrode, Kernel, Parameter, Skipped
from nwbcomp.core.sweep import Sweep

__all__ = [
    "Compensator",
    "Electrode",
    "Kernel",
    "Parameter",
    "SkipCause",
    "Skipped",
    "Sweep",
    "setting",
]
