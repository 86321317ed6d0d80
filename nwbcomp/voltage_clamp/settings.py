"""The user's settings for a correction, as SI numbers that JSON can hold."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any, Self

import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Recipe
from nwbcomp.core.units import magnitude

#: The methods use the cell's own transient, or the single compartment of Traynelis (1998).
OWN_TRANSIENT, ONE_COMPARTMENT = CLAMP_METHODS = "transient", "traynelis"
#: The version increases whenever the same settings give a different result.
CLAMP_VERSION = 1
#: No amplifier is stable beyond this fraction of series-resistance compensation.
MOST_COMPENSATION = 0.99

# Each quantity has a unit, and a range in that unit. A value outside the range has a wrong unit.
_RANGES = {
    "reversal": (pq.mV, -200, 200),
    "lowpass": (pq.Hz, 100, 1e6),
    "resistance": (pq.MOhm, 0.1, 1000),
    "target": (pq.MOhm, 0, 1000),
    "whole_cell_capacitance": (pq.pF, 0, 10_000),
}
_SIZES = {name: float(unit.simplified) for name, (unit, _, _) in _RANGES.items()}


@dataclass(frozen=True)
class ClampSettings:
    """The keywords of `nwbcomp.correct_series_resistance`, in volts, hertz, ohms and farads."""

    method: str = OWN_TRANSIENT
    reversal: float | None = None
    lowpass: float | None = None
    resistance: float | None = None
    target: float | None = None
    series_compensation: float | None = None
    whole_cell_capacitance: float | None = None

    def __post_init__(self) -> None:
        if self.method not in CLAMP_METHODS:
            raise InputError(
                f"The correction method is {self.method!r}. Choose one of: "
                f"{', '.join(CLAMP_METHODS)}."
            )
        for name, (unit, low, high) in _RANGES.items():
            if (value := getattr(self, name)) is None:
                continue
            shown = value / _SIZES[name]
            if not low <= round(shown, 9) <= high:
                symbol = unit.dimensionality.string
                raise InputError(
                    f"{_subject(name)} is {shown:g} {symbol}. Give a value from {low:g} to "
                    f"{high:g} {symbol}."
                )
        share = self.series_compensation
        if share is not None and not 0 <= share <= MOST_COMPENSATION:
            raise InputError(
                f"The value of `series_compensation=` is {share:g}. Give the fraction that the "
                f"amplifier compensated, from 0 to {MOST_COMPENSATION}: 0.7 for 70%."
            )

    @classmethod
    def from_quantities(
        cls, method: str = OWN_TRANSIENT, series_compensation: Any = None, **given: Any
    ) -> Self:
        """Check the user's keywords, and return the settings. Each of `given` may be None."""
        numbers = {
            name: magnitude(value, _RANGES[name][0].simplified.units, _subject(name))
            for name, value in given.items()
            if value is not None
        }
        if series_compensation is not None:
            numbers["series_compensation"] = as_share(series_compensation)
        return cls(method, **numbers)

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> Self:
        """Return the settings that a result was made with."""
        stored: Mapping[str, Any] = recipe.settings
        known = {field.name for field in fields(cls)} - {"method"}
        if not all(k in known and isinstance(v, Real | None) for k, v in stored.items()):
            raise InputError(
                f"The stored settings {dict(stored)} are damaged, or from a later nwbcomp. "
                "Upgrade nwbcomp, or correct the recording again."
            )
        return cls(recipe.method, **stored)

    def recipe(self) -> Recipe:
        """Return the method and its settings, ready for JSON, to run the correction again."""
        settings = asdict(self)
        return Recipe(settings.pop("method"), CLAMP_VERSION, settings)


def _subject(name: str) -> str:
    """Return the words with which a message about a setting begins."""
    # The functions for files call this setting bandwidth, since their lowpass is the amplifier's.
    return "The bandwidth (lowpass)" if name == "lowpass" else f"The value of `{name}=`"


def as_share(value: Any) -> float:
    """Return a series-resistance compensation, given as a number or a percentage, as a fraction."""
    if isinstance(value, pq.Quantity):
        return magnitude(value, pq.dimensionless, "series_compensation")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(
            f"The value of `series_compensation=` is {value!r}. Give a fraction, such as 0.7 "
            "for 70%."
        )
    return float(value)
