"""Stimuli as files that acquisition software can play."""

from collections.abc import Sequence
from pathlib import Path

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import as_trace, rate_of
from nwbcomp.core.units import Array


def write_stimulus(path: Path, runs: Sequence[neo.AnalogSignal], description: str) -> None:
    """Write currents of one length and rate, one per sweep, in the format that the suffix names."""
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None:
        raise InputError(
            f"The suffix of {path.name} names no format for a stimulus. End the name in one of: "
            f"{', '.join(_WRITERS)}."
        )
    picoamperes = np.column_stack([as_trace(run, pq.pA, "current")[:] for run in runs])
    writer(path, picoamperes, rate_of(runs[0]), description)


def _write_atf(path: Path, picoamperes: Array, rate: float, description: str) -> None:
    count, sweeps = picoamperes.shape
    top = np.ceil(np.abs(picoamperes).max()) or 1
    starts = ",".join(f"{sweep * count / rate * 1e3:.3f}" for sweep in range(sweeps))
    records = [
        '"AcquisitionMode=Episodic Stimulation"',
        # Readers take a comma in any record to mean a list of numbers.
        f'"Comment={description.replace(",", ";")}"',
        f'"YTop={top:.0f}"',
        f'"YBottom={-top:.0f}"',
        f'"SweepStartTimesMS={starts}"',
        '"SignalsExported=Cmd 0"',
        '"Signals="' + '\t"Cmd 0"' * sweeps,
    ]
    titles = '"Time (s)"' + "".join(f'\t"Trace #{sweep + 1} (pA)"' for sweep in range(sweeps))
    header = ["ATF\t1.0", f"{len(records)}\t{sweeps + 1}", *records, titles]
    _write_text(path, header, picoamperes, rate, "\t")


def _write_csv(path: Path, picoamperes: Array, rate: float, description: str) -> None:
    sweeps = picoamperes.shape[1]
    names = ["current"] if sweeps == 1 else [f"current {sweep + 1}" for sweep in range(sweeps)]
    titles = ",".join(["time (s)", *(f"{name} (pA)" for name in names)])
    _write_text(path, [titles], picoamperes, rate, ",")


def _write_text(
    path: Path, header: Sequence[str], picoamperes: Array, rate: float, separator: str
) -> None:
    rows = np.column_stack([np.arange(len(picoamperes)) / rate, picoamperes])
    formats = ["%.9f"] + ["%.4f"] * picoamperes.shape[1]
    with path.open("w", encoding="ascii", errors="replace", newline="\r\n") as file:
        np.savetxt(file, rows, formats, separator, header="\n".join(header), comments="")


def _write_nwb(path: Path, picoamperes: Array, rate: float, description: str) -> None:
    from nwbcomp.io.nwb.convert import write_templates  # Imports PyNWB, which takes long.

    write_templates(path, picoamperes, rate, description)


_WRITERS = {".atf": _write_atf, ".csv": _write_csv, ".nwb": _write_nwb}
