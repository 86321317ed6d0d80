"""The compensation methods, and what it takes to write another."""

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
