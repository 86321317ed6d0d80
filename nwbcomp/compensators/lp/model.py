"""What the Lp fit needs of a model of electrode and cell."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array

#: The model runs for this many seconds before a window, so that it does not start from rest.
HISTORY = 0.25


@dataclass(frozen=True, eq=False)
class Window:
    """The voltage in one window, and the current in it and for some time before."""

    voltage: Array
    current: Array
    rate: float

    @property
    def history(self) -> int:
        """How many samples of current precede the voltage."""
        return len(self.current) - len(self.voltage)


class Model(ABC):
    """A model whose parameters are a point in a space where a step of 1 is a large one.

    Attributes
    ----------
    lowest, highest : ndarray
        The bounds of the search.
    """

    lowest: Array
    highest: Array

    @abstractmethod
    def start(self, window: Window) -> Array:
        """The first guess."""

    @abstractmethod
    def predict(self, point: Array, window: Window, stride: int) -> tuple[Array, Array]:
        """Every `stride`-th sample of the recorded voltage, and its slope in each parameter."""

    @abstractmethod
    def kernel(self, point: Array, window: Window) -> Array:
        """The electrode's drop after a pulse of unit current that lasts one sample."""

    @abstractmethod
    def parameters(self, point: Array) -> dict[str, tuple[float, str]]:
        """Each parameter's SI value and unit, by name."""


def check_name(name: Any) -> None:
    """Refuse a name that a parameter could not be stored under."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise InputError(f"{name!r} cannot name a parameter. Use letters, digits and underscores.")
    if name == "misfit" or name.endswith("_error"):
        raise InputError(f"the name {name} is reserved for results of the fit. Choose another.")
