"""Which files a batch takes, and where each one's result goes."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nwbcomp.core.errors import FileError, InputError, warn
from nwbcomp.io.cell import Cell
from nwbcomp.io.destination import Destination
from nwbcomp.io.formats import SUFFIXES
from nwbcomp.io.formats.file_pairs import FilePair, pair_files, shared_current
from nwbcomp.io.formats.registry import is_taken_from_folder
from nwbcomp.io.ledger import LEDGER, written_in
from nwbcomp.io.options import ReadOptions
from nwbcomp.pipeline.summary import is_summary

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_ENDING = "_compensated.nwb"
_NO_FILE_NAME = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^[. ]|[. ]$')  # On some system or other.
_LONGEST_STEM = 60  # Characters, which may take four bytes each of the 255 that a name can have.


@dataclass(frozen=True)
class Task:
    """One output, and what it is made from: a file with any that holds its current, or a cell."""

    given: FilePair | Cell
    destination: Destination

    @property
    def source(self) -> Path | Cell:
        """The file or the cell."""
        return self.given if isinstance(self.given, Cell) else self.given.path

    @property
    def files(self) -> list[Path]:
        """All that is read."""
        return list(self.given.files)

    @property
    def output(self) -> Path:
        """The file that is written."""
        if isinstance(self.source, Cell):
            return Path(str(self.destination.output))
        return self.destination.path_for(self.source)

    def anchored(self) -> "Task":
        """With absolute paths, for a process that has another working folder."""
        output = self.destination.output
        destination = replace(self.destination, output=output and Path(output).absolute())
        return Task(self.given.anchored(), destination)


def as_paths(paths: Paths) -> list[Path]:
    """One path or several, as a list."""
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def find_inputs(paths: Paths, spared: Collection[Path] = ()) -> list[Path]:
    """The files that are named, and the recordings in and below the folders, each once."""
    return list(_found(as_paths(paths), spared))


def plan(
    paths: Paths, destination: Destination, reading: ReadOptions, spared: Collection[Path] = ()
) -> list[Task]:
    """A task for each input, no two with the same output and none with an input as its output.

    An output folder mirrors the folders below an input folder. Earlier outputs, and the files in
    `spared`, are not taken from a folder.
    """
    named, spared = as_paths(paths), [*spared, *reading.current_files]
    if destination.output is not None and not destination.is_folder:
        if any(map(is_folder, named)) or len(pairs := pair_files(named, reading)) > 1:
            raise _not_a_folder(destination, "inputs")
        return [Task(pairs[0], destination)]
    folder = None if destination.output is None else Path(destination.output)
    found = _found(named, [*spared, *filter(None, [folder])])
    if destination.in_place:
        return [Task(pair, destination) for pair in pair_files(list(found), reading)]

    def output_of(source: Path, stem: str) -> Path:
        parent = source.parent if folder is None else folder / found[source]
        is_beside = _real(parent) == _real(source.parent)
        return parent / (stem + (_ENDING if is_beside else ".nwb"))

    stems = {source: [source.stem, f"{source.stem}_{source.suffix[1:]}"] for source in found}
    ours = {_key(output_of(source, stem)) for source in found for stem in stems[source]}
    sources = [s for s in found if not (s.name.endswith(_ENDING) and _key(s) in ours)]
    taken, tasks = {_key(path) for path in (*sources, *spared)}, []
    pairs = pair_files(sources, reading)
    warn(shared_current(pairs))
    sources = [pair.path for pair in pairs]
    plain = Counter(_key(output_of(source, source.stem)) for source in sources)
    for pair, source in zip(pairs, sources, strict=True):
        stem = source.stem
        if plain[_key(output_of(source, stem))] > 1:
            namesakes = [other for other in sources if other.name == source.name]
            stem = f"{source.absolute().parent.name}_{stem}" if namesakes[1:] else stems[source][1]
        output = _take_free(partial(output_of, source), stem, taken)
        tasks.append(Task(pair, replace(destination, output=output)))
    return tasks


def plan_cells(cells: Sequence[Cell], destination: Destination) -> list[Task]:
    """A task for each cell, whose output has the cell's name unless it is named."""
    if destination.in_place:
        raise InputError("a cell's files become one new file. Leave out --in-place.")
    if destination.output is not None and not destination.is_folder:
        if len(cells) > 1:
            raise _not_a_folder(destination, "cells")
        return [Task(cells[0], destination)]

    def output_of(cell: Cell, stem: str) -> Path:
        parent = cell.folder if destination.output is None else Path(destination.output)
        return parent / (stem + (_ENDING if _real(parent) == _real(cell.folder) else ".nwb"))

    taken, tasks = {_key(path) for cell in cells for path in cell.files}, []
    for cell in cells:
        output = _take_free(partial(output_of, cell), file_name_for(cell.name), taken)
        tasks.append(Task(cell, replace(destination, output=output)))
    return tasks


def file_name_for(cell: str) -> str:
    """A cell's name as the stem of a file's, on any system."""
    return _NO_FILE_NAME.sub("_", cell[:_LONGEST_STEM])


def _take_free(output_of: Callable[[str], Path], stem: str, taken: set[str]) -> Path:
    """The output for `stem`, numbered if need be."""
    output, number = output_of(stem), 1
    while _key(output) in taken:
        number += 1
        output = output_of(f"{stem}_{number}")
    taken.add(_key(output))
    return output


def _not_a_folder(destination: Destination, what: str) -> InputError:
    joined = " If they are one cell's, pass --one-cell." * (what == "inputs")
    return InputError(
        f"the output {destination.output} looks like one file, and there are several {what}. "
        f"Name a folder, and create it first if its name has a dot.{joined}"
    )


def is_batch(paths: Paths) -> bool:
    """Whether there are several inputs, or a folder."""
    named = as_paths(paths)
    return len(named) != 1 or is_folder(named[0])


def _found(named: list[Path], spared: Collection[Path] = ()) -> dict[Path, Path]:
    """Each file, with its folder relative to the folder that was named."""
    found: dict[Path, Path] = {}
    seen = set()
    for path in named:
        for file in files_below(path, spared) if is_folder(path) else [path]:
            if _real(file) not in seen:
                seen.add(_real(file))
                found[file] = file.parent.relative_to(path) if file != path else Path()
    if not found:
        raise no_recording(named)
    return found


def no_recording(named: Sequence[Path]) -> FileError:
    """The error for inputs that hold none."""
    return FileError(
        f"there is no recording in {', '.join(map(str, named)) or 'an empty list'}. From a "
        f"folder these are taken: {' '.join(sorted(SUFFIXES))}, and HEKA's .dat. Name any "
        "other file itself."
    )


def files_below(folder: Path, spared: Collection[Path]) -> Iterator[Path]:
    """Those with the suffix of a recording, at any depth."""
    left_out = {_real(path) for path in spared}

    def refuse(error: OSError) -> None:
        raise FileError(f"the folder {error.filename} cannot be listed: {error.strerror}.")

    for parent, folders, files in os.walk(folder, onerror=refuse):
        # Hidden names are drafts, or what other systems keep beside a file.
        ours = written_in(Path(parent)) if LEDGER in files else {}
        visible = sorted(n for n in (*folders, *files) if not n.startswith(".") and n not in ours)
        paths = [
            Path(parent, name) for name in visible if _real(Path(parent, name)) not in left_out
        ]
        folders[:] = [path.name for path in paths if is_folder(path)]
        for path in paths:
            if is_taken_from_folder(path) and not is_folder(path) and not is_summary(path):
                yield path


def is_folder(path: Path) -> bool:
    """Whether it is one to search. A Zarr store is a recording, to be refused as one."""
    return path.is_dir() and not any((path / mark).exists() for mark in (".zgroup", "zarr.json"))


def _real(path: Path) -> str:
    return os.path.realpath(path)


def _key(path: Path) -> str:
    """The same for paths that some file systems take for one."""
    return _real(path).casefold()
