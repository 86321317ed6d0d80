"""Converting tables between SI units (for storage) and customary units, and writing CSV."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import quantities as pq

from nwbcomp.core.messages import show_flags

if TYPE_CHECKING:
    from pandas import DataFrame

# Each SI unit as NWB spells it, with its customary unit and the size of that unit.
_CUSTOMARY = {
    "amperes": ("pA", 1e-12),
    "farads": ("pF", 1e-12),
    "hertz": ("Hz", 1.0),
    "ohms": ("MOhm", 1e6),
    "radians": ("deg", math.pi / 180),
    "seconds": ("ms", 1e-3),
    "volts": ("mV", 1e-3),
}
FORMULA_STARTS = ("=", "+", "-", "@")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)


@dataclass(frozen=True)
class TableLayout:
    """A table's description, and each column's SI unit ("" for none) and description.

    If the table has a column ``sweep`` of sweep names, each stored row is linked to that sweep's
    compensated trace.
    """

    description: str
    columns: Mapping[str, tuple[str, str]]

    def to_customary(self, frame: "DataFrame") -> "DataFrame":
        """Convert a table from SI to customary units, so that ``peak`` becomes ``peak_mV``."""
        for name, label, size in self._conversions():
            frame = frame.assign(**{name: frame[name] / size}).rename(columns={name: label})
        return frame

    def to_si(self, frame: "DataFrame") -> "DataFrame":
        """Convert a table from customary to SI units, undoing `to_customary`."""
        for name, label, size in self._conversions():
            frame = frame.assign(**{label: frame[label] * size}).rename(columns={label: name})
        return frame

    def _conversions(self) -> Iterable[tuple[str, str, float]]:
        for name, (unit, _) in self.columns.items():
            if unit in _CUSTOMARY:
                yield name, label_of(name, unit), _CUSTOMARY[unit][1]


def label_of(name: str, unit: str) -> str:
    """Return `name` with the customary unit for the SI `unit` appended, if there is one."""
    return f"{name}_{_CUSTOMARY[unit][0]}" if unit in _CUSTOMARY else name


def si_number(value: Any) -> float:
    """Return a quantity as a number in SI units. A plain number is returned as it is."""
    return float(value.simplified.magnitude if isinstance(value, pq.Quantity) else value)


def customary_quantity(value: float, unit: str) -> Any:
    """Return a number in the SI `unit` as a quantity in the customary unit."""
    if unit not in _CUSTOMARY:
        return float(value)
    symbol, size = _CUSTOMARY[unit]
    return float(value) / size * getattr(pq, symbol)


def csv_text(frame: "DataFrame") -> str:
    """Return `frame` as CSV, with an apostrophe before any text that would run as a formula."""
    guarded = frame.copy(deep=False)
    for place, (_, cells) in enumerate(frame.items()):
        if cells.dtype.kind not in "fiub":
            guarded.isetitem(place, cells.map(_as_text))
    return guarded.rename(columns=_as_text).to_csv(index=False)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = show_flags(cell)
    is_formula = text.lstrip().startswith(FORMULA_STARTS) and not _NEGATIVE_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text
