"""What would store a sweep at the slider's resistance, which the script puts between two halves."""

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
    """For a shell in the page's folder. `source` are the words that give the run that is shown."""
    words = ["nwbcomp", "adjust", *source, "-o", ".", "--sweep", sweep]
    return f"{shlex.join(words)} --resistance ", "MOhm"


def word_call(sweep: str) -> tuple[str, str]:
    """For Python, where ``result`` is the sweep."""
    return "result.with_resistance(", f" * pq.MOhm)  # result is {sweep!r}"


def word_raw_source(
    files: Sequence[Location],
    is_cell: bool,
    reading: ReadOptions,
    corrections: Corrections,
    page: Path,
) -> list[str]:
    """Return the words by which a command compensates recordings just as was done for a page."""
    flags: dict[str, Any] = reading.to_json() | {"one_cell": is_cell, "insist": reading.insist}
    flags |= {"sweeps": reading.sweeps, "electrode": reading.electrodes}
    flags |= {"encoding": reading.encoding, "decimal": reading.decimal}
    if zone := reading.metadata.get("timezone"):  # It places a cell's files in time.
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
    """Return the way from a page's folder to a file, since a page holds no absolute path."""
    if not isinstance(file, Path):
        return str(file)
    try:
        # A link keeps its own name, since the sweeps of a cell are named after their files.
        way = Path(os.path.relpath(file.parent.resolve() / file.name, page.parent.resolve()))
    except ValueError:  # No relative path leads to another drive.
        way = Path(file.name)
    return "./" * str(way).startswith("-") + way.as_posix()
