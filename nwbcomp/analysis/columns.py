"""Conversion of tables from the stored SI units to the units that people read."""

from collections.abc import Mapping

import pandas as pd

#: A table's columns by name: the SI unit as NWB spells it ("" for text), and a description.
Columns = Mapping[str, tuple[str, str]]

_READABLE = {
    "volts": ("_mV", 1e3),
    "amperes": ("_pA", 1e12),
    "ohms": ("_MOhm", 1e-6),
    "seconds": ("_ms", 1e3),
    "farads": ("_pF", 1e12),
    "hertz": ("_Hz", 1.0),
    "volts/second": ("_V_per_s", 1.0),
    "hertz/ampere": ("_Hz_per_pA", 1e-12),
    "1": ("", 1),
}
_CLOCK_TIMES = {"start", "stop", "peak_time", "onset_time", "threshold_time"}


def readable(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Return an SI table in customary units, with each unit at the end of its column's name.

    Durations are in milliseconds, and times on the recording's clock in seconds.
    """
    converted = {}
    for name, cells in frame.items():
        suffix, factor = _conversion(name, columns)
        converted[name + suffix] = cells.to_numpy() * factor if suffix else cells.array
    return pd.DataFrame(converted, index=frame.index)


def label_of(name: str, columns: Columns) -> str:
    """Return the name that `readable` gives a column."""
    return name + _conversion(name, columns)[0]


def unit_of(name: str, columns: Columns) -> str:
    """Return the unit that `readable` gives a column, as people write it; "" if it has none."""
    return _conversion(name, columns)[0].lstrip("_").replace("_per_", "/")


def _conversion(name: str, columns: Columns) -> tuple[str, float]:
    if name not in columns or not columns[name][0]:
        return "", 1
    return ("_s", 1.0) if name in _CLOCK_TIMES else _READABLE[columns[name][0]]
