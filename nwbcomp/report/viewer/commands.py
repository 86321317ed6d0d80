"""The commands that store the slider's resistance, each as the text before and after the value."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nwbcomp.core.corrections import Corrections
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.options import ReadOptions

# Each correction's usual unit, and its size.
_UNITS = {
    "junction_potential": ("mV", 1e-3),
    "holding_current": ("pA", 1e-12),
    "bridge_balance": ("MOhm", 1e6),
}


def word_command(source: Sequence[str], sweep: str) -> tuple[str, str]:
    """Return the command for a shell in the report's folder. `source` names the run shown."""
    words = ["nwbcomp", "adjust", *source, "-o", ".", "--sweep", sweep]
    return f"{shlex.join(words)} --resistance ", "MOhm"


def word_call(sweep: str) -> tuple[str, str]:
    """Return the call for Python, where ``result`` is the sweep."""
    return "result.with_resistance(", f" * pq.MOhm)  # result is {sweep!r}"


def word_raw_source(
    files: Sequence[Location],
    is_cell: bool,
    reading: ReadOptions,
    corrections: Corrections,
    page: Path,
) -> list[str]:
    """Return the arguments that compensate the recordings just as they were for the report."""
    flags: dict[str, Any] = reading.to_json() | {"one_cell": is_cell, "insist": reading.insist}
    flags |= {"sweeps": reading.sweeps, "electrode": reading.electrodes}
    flags |= {"encoding": reading.encoding, "decimal": reading.decimal}
    # The time zone determines the order of a cell's files.
    if zone := reading.metadata.get("timezone"):
        flags["metadata"] = f"timezone={zone}"
    for name, (unit, size) in _UNITS.items():
        if (value := getattr(corrections, name)) is not None:
            flags[name] = f"{value / size:.12g}{unit}"
    currents = [("current_file", word_path(file, page)) for file in reading.current_files]
    words = [word_path(file, page) for file in files]
    for name, value in [*flags.items(), *currents]:
        if value not in (None, False):
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    return words


def word_path(file: Location, page: Path) -> str:
    """Return a file's path relative to a report's folder. A report holds no absolute path."""
    if not isinstance(file, Path):
        return str(file)
    try:
        # A link keeps its own name, since the sweeps of a cell are named after their files.
        way = Path(os.path.relpath(file.parent.resolve() / file.name, page.parent.resolve()))
    except ValueError:  # No relative path leads to another drive.
        way = Path(file.name)
    return "./" * str(way).startswith("-") + way.as_posix()
