"""Opening the files of a cell, and leaving out those that are no recordings.

Only one file is open at a time, since some formats are read whole when they are opened. So each is
opened twice: to describe its sweeps, and when their samples are wanted.
"""

from collections import Counter
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from nwbcomp.core.errors import FileError, InputError, NwbcompError
from nwbcomp.io.cell import Cell
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.detection import naming
from nwbcomp.io.formats.file_pairs import FilePair, pair_files, shared_current
from nwbcomp.io.formats.joining import join
from nwbcomp.io.formats.opening import open_file
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording


def open_files(cell: Cell, options: ReadOptions, past_faults: bool) -> OpenRecording:
    """The cell as one recording. With `past_faults`, a bad file is a warning and not an error."""
    _check_distinct(cell.files)
    pairs = pair_files(cell.files, options)
    files = _OneAtATime(replace(options, sweeps=None, electrodes=None, metadata={}))
    names = Counter(pair.path.name for pair in pairs)
    parts: dict[Path, OpenRecording] = {}
    faults: dict[Path, NwbcompError] = {}
    for pair in pairs:
        path = pair.path
        name = path.name if names[path.name] == 1 else f"{path.absolute().parent.name}/{path.name}"
        try:
            with naming(name), closing(files):
                parts[path] = _describe(pair, name, files, cell)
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
    """Keeps the file that was last asked for open."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._open: dict[FilePair, OpenRecording] = {}

    def open(self, pair: FilePair) -> OpenRecording:
        if pair not in self._open:
            self.close()
            self._open[pair] = open_file(pair.path, pair.reading(self._options))
        return self._open[pair]

    def read(self, pair: FilePair, name: str, place: tuple[int, str], *span: int) -> np.ndarray:
        """The samples from one index to another, of the channel at `place`: a sweep and a role."""
        try:
            channel = getattr(self.open(pair).all_sweeps[place[0]], place[1])
            return replace(channel, first=span[0], count=span[1] - span[0]).stored()
        except NwbcompError as error:
            raise InputError(f"{name}: {error}") from error

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def _check_distinct(paths: tuple[Path, ...]) -> None:
    if not paths:
        raise InputError("there are no files to read. Name at least one.")
    path, count = Counter(path.resolve() for path in paths).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path.name}: the file is named twice. Name each once.")


def _describe(pair: FilePair, name: str, files: _OneAtATime, cell: Cell) -> OpenRecording:
    """A file's sweeps with no place in an NWB file, and holding none of its samples."""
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
