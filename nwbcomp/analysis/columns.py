"""Tables in SI units, as they are stored, and in the units that people read."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

#: A table's numeric columns by name: the SI unit as NWB spells it, and a description.
Columns = Mapping[str, tuple[str, str]]

_READABLE = {
    "volts": ("_mV", 1e3),
    "amperes": ("_pA", 1e12),
    "ohms": ("_MOhm", 1e-6),
    "seconds": ("_ms", 1e3),
    "hertz": ("_Hz", 1.0),
    "volts/second": ("_V_per_s", 1.0),
    "hertz/ampere": ("_Hz_per_pA", 1e-12),
    "1": ("", 1),
}
_CLOCK_TIMES = {"start", "stop", "peak_time", "onset_time"}


def frame_of(rows: Iterable[Mapping[str, Any]], columns: Columns) -> pd.DataFrame:
    """`rows` as a table with these columns, NaN where a row has no value. Counts are integers."""
    frame = pd.DataFrame(list(rows), columns=list(columns), dtype=float)
    return frame.astype({name: int for name in columns if name.endswith("_count")})


def readable(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """An SI table in customary units, each named at the end of its column's name.

    Durations are in milliseconds, and times on the recording's clock in seconds.
    """
    converted = {}
    for name in frame:
        if name not in columns:
            converted[name] = frame[name]
            continue
        suffix, factor = ("_s", 1.0) if name in _CLOCK_TIMES else _READABLE[columns[name][0]]
        converted[name + suffix] = frame[name] * factor
    return pd.DataFrame(converted)
