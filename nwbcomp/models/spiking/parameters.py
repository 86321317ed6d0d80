"""How a model declares its parameters: as quantities, each with its unit and its meaning."""

from collections.abc import Mapping
from dataclasses import MISSING, field, fields
from typing import Any, NamedTuple

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import magnitude, magnitudes, parse_unit

# The SI unit behind each customary one.
_SI_UNITS = {"pF": "farads", "pA": "amperes", "ms": "seconds", "mV": "volts", "Hz": "hertz"}


class Meaning(NamedTuple):
    """A parameter's customary unit, its SI unit as NWB spells it, and its description."""

    unit: str
    si_unit: str
    description: str
    is_array: bool

    def quantity(self, value: Any) -> pq.Quantity:
        """Convert an SI value to a quantity in the customary unit."""
        scale = 1 / float(parse_unit(self.unit).magnitude)
        return np.asarray(value, dtype=float) * scale * getattr(pq, self.unit)


def parameter(unit: str, description: str, default: float | tuple[()] | None = None) -> Any:
    """Declare a field of a model. An array's default is the empty tuple."""
    meaning = Meaning(unit, _SI_UNITS[unit], description, default == ())
    factory: Any = MISSING if default is None else lambda: pq.Quantity(default, unit)
    return field(default_factory=factory, metadata={"meaning": meaning})


def meanings_of(model: Any) -> dict[str, Meaning]:
    """Return the meaning of every parameter of a model or model class, by name and in order."""
    return {f.name: f.metadata["meaning"] for f in fields(model) if f.metadata}


def si_values(model: Any) -> dict[str, Any]:
    """Return a model's parameters as plain numbers and arrays in SI units."""
    values: dict[str, Any] = {}
    for name, meaning in meanings_of(model).items():
        given = getattr(model, name), parse_unit(meaning.si_unit), name
        values[name] = np.atleast_1d(magnitudes(*given)) if meaning.is_array else magnitude(*given)
    return values


def as_quantities(model: Any, values: Mapping[str, Any]) -> dict[str, pq.Quantity]:
    """Convert SI values of a model's parameters to quantities in their customary units."""
    meanings = meanings_of(model)
    return {name: meanings[name].quantity(value) for name, value in values.items()}


def check_ranges(model: Any, positive: str) -> None:
    """Refuse implausible values. Times, capacitances and the parameter `positive` must exceed 0."""
    meanings = meanings_of(model)
    for name, value in si_values(model).items():
        unit, shown = meanings[name].unit, meanings[name].quantity(value)
        # The terms of a sum may be large, and cancel.
        if unit == "mV" and not meanings[name].is_array and abs(value) > 1:
            raise InputError(
                f"The parameter {name} is {shown}, which is far too large for a membrane. Check "
                "its unit."
            )
        if name in ("rise_time", "refractory_period", "onset_margin"):
            if not 0 <= value <= 1:
                raise InputError(
                    f"The parameter {name} is {shown}. Give a small value of zero or more."
                )
        elif (unit in ("ms", "pF") or name == positive) and np.any(value <= 0):
            raise InputError(f"The parameter {name} is {shown}. Give a value above zero.")


def describe(model: Any, title: str) -> str:
    """Return a model's ``repr``: its parameters with their errors, and its warnings."""
    errors = model.measurement.errors if model.measurement else {}
    lines, meanings = [f"<{title}"], meanings_of(model)
    for name, value in model.parameters.items():
        error = f" +- {float(errors[name]):.2g}" if name in errors else ""
        lines.append(f"{name:<18}{spell(value)}{error} {meanings[name].unit}")
    if model.measurement:
        lines += [f"warning: {warning}" for warning in model.measurement.warnings]
    return "\n  ".join(lines) + ">"


def spell(value: pq.Quantity) -> str:
    """Return a parameter's numbers as text without the unit, with semicolons between rows."""
    form = ".3g" if value.ndim else ".4g"
    rows = np.atleast_2d(value.magnitude)
    return "; ".join(", ".join(f"{float(format(x, form)):g}" for x in row) for row in rows)
