"""What would store a sweep at the slider's resistance, which the script puts between two halves."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from nwbcomp.core.corrections import Corrections
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.options import ReadOptions

# Each correction's usual unit, and its size.
_UNITS = {
    "junction_potential": ("mV", 1e-3),
    "holding_current": ("pA", 1e-12),
    "bridge_balance": ("MOhm", 1e6),
}


def word_command(
    files: Sequence[Location], reading: ReadOptions, corrections: Corrections, sweep: str
) -> tuple[str, str]:
    """For a shell in the folder of the `files`: a page names no local path."""
    flags = reading.to_json() | {"encoding": reading.encoding, "decimal": reading.decimal}
    flags["current_file"] = next((path.name for path in reading.current_files), None)
    flags |= {name: f"{value:g}{unit}" for name, value, unit in _list_given(corrections)}
    # A name that reads as a number would select by position, and a pattern does not.
    flags["sweeps"] = re.sub(r"^(\d)(?=[\d\s-]*$)", r"[\1]", sweep)
    inputs = [
        *(file.name if isinstance(file, Path) else str(file) for file in files),
        *["--one-cell"] * (len(files) > 1),
    ]
    words = ["nwbcomp", "compensate", *inputs, "-o", f"{files[0].stem}_bridge.nwb"]
    for name, value in flags.items():
        if value is not None:
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    return f"{shlex.join(words)} --method bridge --resistance ", "MOhm"


def word_call(corrections: Corrections, sweep: str) -> tuple[str, str]:
    """For Python, where ``result`` is the sweep."""
    given = "".join(f", {k}={value:g} * pq.{unit}" for k, value, unit in _list_given(corrections))
    call = "nwbcomp.compensate(result.raw, result.current, nwbcomp.Bridge(resistance="
    return call, f" * pq.MOhm){given})  # result is {sweep!r}"


def _list_given(corrections: Corrections) -> list[tuple[str, float, str]]:
    return [
        (name, value / size, unit)
        for name, (unit, size) in _UNITS.items()
        if (value := getattr(corrections, name)) is not None
    ]
