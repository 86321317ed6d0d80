"""The interface of the models of electrode and cell that Lp can fit."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from nwbcomp.compensators.published import NamedValues
from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array

#: The model runs for this many seconds before a window, so that it does not start from rest.
WARM_UP_S = 0.25
#: A kernel is computed for this long, which outlasts any electrode, before its tail is cut.
LONGEST_KERNEL_S = 0.1
#: A parameter without bounds is sought within this factor of its start, which keeps it finite.
SEARCH_FACTOR = 1e4


@dataclass(frozen=True, eq=False)
class LpWindow:
    """The voltage in one window, and the current in it and for some time before."""

    voltage: Array
    current: Array
    rate: float

    @property
    def warm_up(self) -> int:
        """How many samples of current precede the voltage."""
        return len(self.current) - len(self.voltage)


class LpModel(ABC):
    """A model whose parameters are a point in a space where a step of 1 is large.

    Each method takes a `point` in the form that `start` returns, and a `window` in volts and
    amperes.

    Attributes
    ----------
    lowest, highest : ndarray
        The bounds of the search.
    """

    lowest: Array
    highest: Array

    @abstractmethod
    def start(self, window: LpWindow) -> Array:
        """Return the first guess for the samples that are to be fitted."""

    @abstractmethod
    def predict(self, point: Array, window: LpWindow, stride: int) -> tuple[Array, Array]:
        """Return every `stride`-th predicted voltage, and its derivative by each parameter."""

    @abstractmethod
    def kernel(self, point: Array, window: LpWindow) -> Array:
        """Return the voltage drop, in ohms, after a small one-sample pulse on the mean current."""

    @abstractmethod
    def parameters(self, point: Array) -> NamedValues:
        """Return each parameter's SI value and unit, by name."""


def check_name(name: Any) -> None:
    """Refuse a name that a parameter could not be stored under."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise InputError(f"{name!r} cannot name a parameter. Use letters, digits and underscores.")
    if name == "misfit" or name.endswith("_error"):
        raise InputError(f"The name {name} is reserved for results of the fit. Choose another.")
