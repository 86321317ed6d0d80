"""Several files of one cell as one recording, on one clock."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.clock import CellClock
from nwbcomp.io.metadata import IDENTITY_KEYS
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps
from nwbcomp.io.selection import listing

_MOST_NAMES = 4  # Of the files that a warning lists; it counts the rest.
# These belong to one file. The others are the cell's only if every file says the same.
_OF_ONE_FILE = "identifier", "session_start_time", "timestamps_reference_time"
_OF_EACH_FILE = "protocol", "notes", "pharmacology", "session_description"


def join(parts: Sequence[OpenRecording], options: ReadOptions) -> OpenRecording:
    """The sweeps of all `parts`, to which `options` applies as a whole."""
    clock = CellClock.of(parts, options.metadata)
    objections = [*clock.objections, *_other_identities(parts)]
    if objections and not options.insist:
        raise InputError(
            f"the files do not seem to be of one cell: {objections[0]}. Take them apart, or pass "
            "--insist if they are."
        )
    warnings = [*_gather_warnings(parts), *clock.warnings]
    warnings += [f"The files were taken as one cell, though {text}." for text in objections[:1]]
    parts = list(clock.delays)
    electrode = _find_lone_electrode(parts, warnings)

    sweeps: list[RawSweep] = []
    free = 0
    for part, delay in clock.delays.items():
        # Sweeps that share a number were recorded together, so no two files may share one.
        numbers = [s.index if s.sweep_number is None else s.sweep_number for s in part.all_sweeps]
        shift = max(free - min(numbers), 0)
        free = max(numbers) + shift + 1
        sweeps += [
            replace(
                sweep,
                name=f"{part.path.stem}_{sweep.name}",
                electrode=electrode or sweep.electrode,
                voltage=_delayed(sweep.voltage, delay),
                current=_delayed(sweep.current, delay),
                start=sweep.start + delay,
                sweep_number=number + shift,
            )
            for sweep, number in zip(part.all_sweeps, numbers, strict=True)
        ]
    return OpenRecording(
        parts[0].path,
        ", ".join(dict.fromkeys(part.format for part in parts)),
        number_sweeps(sweeps),
        options,
        {**_common_metadata(parts, clock.origin), **options.metadata},
        warnings,
        list(dict.fromkeys(channel for part in parts for channel in part.channels)),
        parts=parts,
        is_archive=any(part.is_archive for part in parts),
    )


def _other_identities(parts: Sequence[OpenRecording]) -> Iterator[str]:
    for key in IDENTITY_KEYS:
        stated = {part.metadata[key]: part.path.name for part in parts if key in part.metadata}
        if len(stated) > 1:
            (first, one), (second, other), *_ = stated.items()
            yield f"{one} has the {key} {first!r} and {other} has {second!r}"


def _gather_warnings(parts: Sequence[OpenRecording]) -> list[str]:
    """Each warning once, after the names of the files that it is about."""
    files = defaultdict(list)
    for part in parts:
        for warning in part.warnings:
            files[warning].append(part.path.name)
    return [f"{first_few(names, _MOST_NAMES)}: {warning}" for warning, names in files.items()]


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
    """What some file says of the cell, and no other contradicts."""
    common: dict[str, Any] = {"session_start_time": start} if start else {}
    for key in dict.fromkeys(key for part in parts for key in part.metadata):
        values = {p.metadata.get(key) for p in parts if key in p.metadata or key in _OF_EACH_FILE}
        if len(values) == 1 and key not in _OF_ONE_FILE:
            common[key] = values.pop()
    return common


def _delayed(channel: Channel | None, delay: float) -> Channel | None:
    return channel and replace(channel, start=channel.start + delay)
