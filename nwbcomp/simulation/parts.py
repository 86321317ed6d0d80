"""Parts of a rig: frozen records of quantities, checked when they are made."""

import dataclasses
from functools import cached_property
from typing import Any, Literal

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import magnitude, magnitudes

Sign = Literal["positive", "not negative", "any"]
# Sizes are cached by symbol, since `quantities` takes milliseconds for each and a rig has dozens.
_SIZES_IN_SI: dict[str, float] = {}


def to_si(value: Any, unit: pq.Quantity, name: str, sign: Sign = "any", many: bool = False) -> Any:
    """Return the user's quantity `name`, of the same kind as `unit`, as SI numbers."""
    # The value is checked against `unit` first, so that a message names ohms and not base units.
    numbers = (magnitudes if many else magnitude)(value, unit, name) * _size_in_si(unit)
    if sign == "positive" and np.any(numbers <= 0):
        raise InputError(f"{name} is {value}. Give a value above zero.")
    if sign == "not negative" and np.any(numbers < 0):
        raise InputError(f"{name} is {value}. Give zero or more.")
    return np.ravel(numbers) if many else numbers


def _size_in_si(unit: pq.Quantity) -> float:
    if (symbol := unit.dimensionality.string) not in _SIZES_IN_SI:
        _SIZES_IN_SI[symbol] = float(unit.units.simplified)
    return float(unit.magnitude) * _SIZES_IN_SI[symbol]


def to_amperes(value: pq.Quantity, name: str, sign: Sign = "any") -> float:
    """Return the user's current `name` in amperes."""
    return to_si(value, pq.A, name, sign)


def to_seconds(value: pq.Quantity, name: str, sign: Sign = "positive") -> float:
    """Return the user's time `name` in seconds."""
    return to_si(value, pq.s, name, sign)


def quantity(
    default: Any,
    unit: pq.Quantity,
    sign: Sign = "positive",
    many: bool = False,
    optional: bool = False,
) -> Any:
    """Return a field of a `Part` that holds a quantity, by default ``default * unit`` or None."""
    return dataclasses.field(
        default_factory=lambda: None if default is None else default * unit,
        metadata={"rule": (unit, sign, many), "optional": optional or default is None},
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Part:
    """A part of a rig, which checks the quantities among its fields and gives them in SI units."""

    def __post_init__(self) -> None:
        _ = self._si_values  # Converting the quantities checks them.

    @cached_property
    def _si_values(self) -> dict[str, Any]:
        numbers = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata and not (value is None and field.metadata["optional"]):
                unit, sign, many = field.metadata["rule"]
                numbers[field.name] = to_si(value, unit, field.name, sign, many)
        return numbers

    def si(self, name: str) -> Any:
        """Return one of this part's quantities as plain numbers in SI units.

        Parameters
        ----------
        name : str
            The field, such as ``"capacitance"``.

        Returns
        -------
        float, ndarray or None
            The field's value in SI units, or None if it is not set.
        """
        return self._si_values.get(name)

    def __repr__(self) -> str:
        values = (f"{f.name}={getattr(self, f.name)}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(values)})"
