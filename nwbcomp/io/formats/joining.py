"""Several files of one cell as one recording, on one clock."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.alignment import skip_aborted
from nwbcomp.io.formats.detection import naming
from nwbcomp.io.metadata import UNKNOWN_START, session_start
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps
from nwbcomp.io.selection import listing

# Some formats date a file only to the second, so files that adjoin can seem to overlap by this.
_LONGEST_OVERLAP_S = 1.0


def join(parts: Sequence[OpenRecording], options: ReadOptions) -> OpenRecording:
    """The sweeps of all `parts`, to which `options` applies as a whole."""
    warnings = _gather_warnings(parts)
    starts = _session_starts(parts, options.metadata, warnings)
    delays = _place_on_clock(parts, starts, warnings)
    parts = list(delays)
    electrode = _find_lone_electrode(parts, warnings)

    sweeps: list[RawSweep] = []
    for part in parts:
        # Sweeps that share a number were recorded together, so no two files may share one.
        numbers = [s.index if s.sweep_number is None else s.sweep_number for s in part.all_sweeps]
        free = max((sweep.sweep_number or 0 for sweep in sweeps), default=-1) + 1
        shift = max(free - min(numbers), 0)
        for sweep, number in zip(part.all_sweeps, numbers, strict=True):
            sweeps.append(
                replace(
                    sweep,
                    name=f"{part.path.stem}_{sweep.name}",
                    source=part.path.name,
                    electrode=electrode or sweep.electrode,
                    voltage=_detach(sweep.voltage, part.path.name, delays[part]),
                    current=_detach(sweep.current, part.path.name, delays[part]),
                    start=sweep.start + delays[part],
                    sweep_number=number + shift,
                    electrode_path=None,
                    row=None,
                )
            )
    return OpenRecording(
        parts[0].path,
        ", ".join(dict.fromkeys(part.format for part in parts)),
        number_sweeps(skip_aborted(sweeps)),
        options,
        {**_common_metadata(parts, min(starts.values(), default=None)), **options.metadata},
        warnings,
        list(dict.fromkeys(channel for part in parts for channel in part.channels)),
        parts=parts,
    )


def _gather_warnings(parts: Sequence[OpenRecording]) -> list[str]:
    """Each warning once, after the names of the files that it is about."""
    files = defaultdict(list)
    for part in parts:
        for warning in part.warnings:
            files[warning].append(part.path.name)
    return [f"{', '.join(names)}: {warning}" for warning, names in files.items()]


def _session_starts(
    parts: Sequence[OpenRecording], given: Mapping[str, Any], warnings: list[str]
) -> dict[OpenRecording, datetime]:
    """The start times that are known, either all with a zone or all without."""
    starts = {part: start for part in parts if (start := _time_zero(part)) != UNKNOWN_START}
    zoned = [part for part, start in starts.items() if start.tzinfo]
    for part, start in starts.items():
        if "timezone" in given:
            starts[part], _ = session_start({**given, "session_start_time": start})
        elif zoned and not start.tzinfo:
            starts[part] = start.replace(tzinfo=starts[zoned[0]].tzinfo)
            warnings.append(
                f"{part.path.name} gives its start time no zone, and that of {zoned[0].path.name} "
                "was taken. If that is wrong, give its own with --metadata timezone=+01:00."
            )
    return starts


def _time_zero(part: OpenRecording) -> datetime:
    """What a file's times count from. In NWB that need not be the session's start."""
    start = part.metadata.get("session_start_time", UNKNOWN_START)
    return part.metadata.get("timestamps_reference_time", start)


def _place_on_clock(
    parts: Sequence[OpenRecording], starts: Mapping[OpenRecording, datetime], warnings: list[str]
) -> dict[OpenRecording, float]:
    """The files in order of recording, each with the seconds to add to its own times."""
    origin = min(starts.values(), default=UNKNOWN_START)
    delays = {part: (start - origin) / timedelta(seconds=1) for part, start in starts.items()}
    order = sorted(delays, key=lambda part: delays[part] + _span(part)[0])
    for k, part in enumerate(parts):
        if part not in starts:
            # Nothing can come before the session's start, so one that is named first goes last.
            order.insert(order.index(parts[k - 1]) + 1 if k else len(order), part)

    delays.setdefault(order[0], 0.0)
    for before, part in pairwise(order):
        end = delays[before] + _span(before)[1]
        if part not in starts:
            delays[part] = end - _span(part)[0]
            warnings.append(
                f"{part.path.name} gives no start time, and was taken to follow "
                f"{before.path.name} at once."
            )
        elif (overlap := end - delays[part] - _span(part)[0]) > _LONGEST_OVERLAP_S:
            warnings.append(
                f"{part.path.name} begins {overlap:.3g} s before {before.path.name} ends. Check "
                "that the files are of one cell, and that none is a copy of another."
            )
    return {part: delays[part] for part in order}


def _span(part: OpenRecording) -> tuple[float, float]:
    """When a file's sweeps begin and end, in its own seconds."""
    ends = (s.start + (s.count / s.rate if s.rate > 0 else 0.0) for s in part.all_sweeps)
    return min(sweep.start for sweep in part.all_sweeps), max(ends)


def _find_lone_electrode(parts: Sequence[OpenRecording], warnings: list[str]) -> str | None:
    """The name for all sweeps' electrode if no file has two. Otherwise their names match them."""
    if any(len({sweep.electrode for sweep in part.all_sweeps}) > 1 for part in parts):
        return None
    usable = (s.electrode for part in parts for s in part.all_sweeps if not s.skip_reason)
    names = list(dict.fromkeys(usable))
    if len(names) > 1:
        warnings.append(f"Each file has one electrode, so {listing(names)} were taken as the same.")
    return next(iter(names), None)


def _common_metadata(parts: Sequence[OpenRecording], start: datetime | None) -> dict[str, Any]:
    """What all files say alike. An identifier belongs to one file."""
    return {
        key: value
        for key, value in parts[0].metadata.items()
        if key not in ("identifier", "session_start_time", "timestamps_reference_time")
        and all(part.metadata.get(key) == value for part in parts)
    } | ({"session_start_time": start} if start else {})


def _detach(channel: Channel | None, file: str, delay: float) -> Channel | None:
    """`channel` on the common clock, with no place in an NWB file, naming `file` in its errors."""
    if channel is None:
        return None

    def read(first: int, last: int) -> np.ndarray:
        with naming(file):
            return replace(channel, first=first, count=last - first).stored()

    return replace(channel, read=read, start=channel.start + delay, path=None)
