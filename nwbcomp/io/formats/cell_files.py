"""Opening the files of a cell as one recording, and leaving out files that are not recordings.

Only one file is open at a time, since some formats are read whole when they are opened. Each file
is therefore opened twice: once to describe its sweeps, and again when their samples are needed.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from nwbcomp.core.errors import FileError, InputError, NwbcompError, UnreachableError
from nwbcomp.core.messages import first_few
from nwbcomp.io.cell import Cell
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.clock import CellClock
from nwbcomp.io.formats.detection import naming
from nwbcomp.io.formats.file_pairs import FilePair, pair_files, shared_current
from nwbcomp.io.formats.opening import open_file
from nwbcomp.io.metadata import IDENTITY_KEYS
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps
from nwbcomp.io.selection import listing

# These keys describe one file. Any other key applies to the cell only if the files agree on it.
_OF_ONE_FILE = "identifier", "session_start_time", "timestamps_reference_time"
_OF_EACH_FILE = "protocol", "notes", "pharmacology", "session_description"


def open_files(cell: Cell, options: ReadOptions, past_faults: bool) -> OpenRecording:
    """Open a cell as one recording. With `past_faults`, a bad file only causes a warning."""
    _check_distinct(cell.files)
    pairs = pair_files(cell.files, options)
    files = _OneAtATime(replace(options, sweeps=None, electrodes=None, metadata={}))
    names = Counter(pair.path.name for pair in pairs)
    parts: dict[Location, OpenRecording] = {}
    faults: dict[Location, NwbcompError] = {}
    for pair in pairs:
        path = pair.path
        name = path.name if names[path.name] == 1 else f"{path.absolute().parent.name}/{path.name}"
        try:
            with naming(name), closing(files):
                parts[path] = _describe(pair, name, files, cell)
        except UnreachableError:
            raise
        except NwbcompError as error:
            faults[path] = error

    played = {path.resolve() for part in parts.values() for path in part.stimulus_files}
    kept = [part for path, part in parts.items() if path.resolve() not in played]
    errors = [error for path, error in faults.items() if path.resolve() not in played]
    if errors and not (past_faults and kept):
        raise errors[0]
    recording = join(kept, options)
    recording.warnings += shared_current(pairs)
    recording.warnings += [f"{error} The file was left out.".strip() for error in errors]
    recording.release = files.close
    return recording


class _OneAtATime:
    """A cache that keeps open only the file that was last requested."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._open: dict[FilePair, OpenRecording] = {}

    def open(self, pair: FilePair) -> OpenRecording:
        if pair not in self._open:
            self.close()
            self._open[pair] = open_file(pair.path, pair.reading(self._options))
        return self._open[pair]

    def read(self, pair: FilePair, name: str, place: tuple[int, str], *span: int) -> np.ndarray:
        """Return a range of samples from the channel at `place`: a sweep's index and a role."""
        try:
            channel = getattr(self.open(pair).all_sweeps[place[0]], place[1])
            return replace(channel, first=span[0], count=span[1] - span[0]).stored()
        except NwbcompError as error:
            # A failed connection says nothing about the sweep, so it must not cause a skip.
            kind = UnreachableError if isinstance(error, UnreachableError) else InputError
            raise kind(f"{name}: {error}") from error

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def _check_distinct(paths: tuple[Location, ...]) -> None:
    if not paths:
        raise InputError("There are no files to read. Name at least one.")
    path, count = Counter(path.resolve() for path in paths).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path.name}: The file is named twice. Name each file once.")


def _describe(pair: FilePair, name: str, files: _OneAtATime, cell: Cell) -> OpenRecording:
    """Return a file's sweeps, detached from the open file and holding none of its samples."""
    opened = files.open(pair)
    if not any(sweep.voltage or sweep.clamp for sweep in opened.all_sweeps):
        raise FileError(str(opened.all_sweeps[0].skip_reason))

    def detached(channel: Channel | None, place: tuple[int, str]) -> Channel | None:
        read = partial(files.read, pair, name, place)
        return channel and replace(channel, read=read, path=None)

    sweeps = [
        replace(
            sweep,
            voltage=detached(sweep.voltage, (k, "voltage")),
            current=detached(sweep.current, (k, "current")),
            source=sweep.source or name,
            columns=cell.columns.get(pair.path, {}),
            electrode_path=None,
            row=None,
        )
        for k, sweep in enumerate(opened.all_sweeps)
    ]
    return replace(opened, all_sweeps=sweeps, file=None, release=lambda: None)


def join(parts: Sequence[OpenRecording], options: ReadOptions) -> OpenRecording:
    """Join the sweeps of all `parts` into one recording, to which `options` applies as a whole."""
    clock = CellClock.of(parts, options.metadata)
    objections = [*clock.objections, *_other_identities(parts)]
    if objections and not options.insist:
        raise InputError(
            f"The files do not seem to be of one cell: {objections[0]}. Process them separately, "
            "or pass `insist=True` if they are from one cell."
        )
    warnings = [*_gather_warnings(parts), *clock.warnings]
    warnings += [f"The files were taken as one cell, though {text}." for text in objections[:1]]
    parts = list(clock.delays)
    electrode = _find_lone_electrode(parts, warnings)

    sweeps: list[RawSweep] = []
    free = 0
    for part, delay in clock.delays.items():
        # Sweeps that share a number were recorded together, so no two files may share one.
        numbers = [sweep.number for sweep in part.all_sweeps]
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
                sweep_number=sweep.number + shift,
            )
            for sweep in part.all_sweeps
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
    """Return each warning once, preceded by the names of the files that it concerns."""
    files = defaultdict(list)
    for part in parts:
        for warning in part.warnings:
            files[warning].append(part.path.name)
    return [f"{first_few(names)}: {warning}" for warning, names in files.items()]


def _find_lone_electrode(parts: Sequence[OpenRecording], warnings: list[str]) -> str | None:
    """Return one electrode name for all sweeps, or None if any file has several electrodes."""
    if any(len({sweep.electrode for sweep in part.all_sweeps}) > 1 for part in parts):
        return None
    usable = (s.electrode for part in parts for s in part.all_sweeps if not s.skip_reason)
    names = list(dict.fromkeys(usable))
    if len(names) > 1:
        warnings.append(f"Each file has one electrode, so {listing(names)} were taken as the same.")
    return next(iter(names), None)


def _common_metadata(parts: Sequence[OpenRecording], start: datetime | None) -> dict[str, Any]:
    """Return the metadata that some file gives for the cell, and that no other contradicts."""
    common: dict[str, Any] = {"session_start_time": start} if start else {}
    for key in dict.fromkeys(key for part in parts for key in part.metadata):
        values = {p.metadata.get(key) for p in parts if key in p.metadata or key in _OF_EACH_FILE}
        if len(values) == 1 and key not in _OF_ONE_FILE:
            common[key] = values.pop()
    return common


def _delayed(channel: Channel | None, delay: float) -> Channel | None:
    return channel and replace(channel, start=channel.start + delay)
