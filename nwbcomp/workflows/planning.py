"""Which files a batch takes, and where each one's result goes."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.destination import Destination
from nwbcomp.io.formats import SUFFIXES
from nwbcomp.workflows.summary import is_summary

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_ENDING = "_compensated.nwb"


@dataclass(frozen=True)
class Task:
    """One input and its destination."""

    source: Path
    destination: Destination


def as_paths(paths: Paths) -> list[Path]:
    """One path or several, as a list."""
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def find_inputs(paths: Paths) -> list[Path]:
    """The files that are named, and the recordings in and below the folders, each once."""
    return list(_found(as_paths(paths)))


def plan(paths: Paths, destination: Destination, spared: Collection[Path] = ()) -> list[Task]:
    """A task for each input, no two with the same output and none with an input as its output.

    An output folder mirrors the folders below an input folder. Earlier outputs, and the files in
    `spared`, are not taken from a folder.
    """
    named = as_paths(paths)
    if destination.output is not None and not destination.is_folder:
        if len(named) > 1 or _is_folder(named[0]):
            raise InputError(
                f"the output {destination.output} looks like one file, and there are several "
                "inputs. Name a folder, and create it first if its name has a dot."
            )
        return [Task(named[0], destination)]
    folder = None if destination.output is None else Path(destination.output)
    found = _found(named, [*spared, *filter(None, [folder])])
    if destination.in_place:
        return [Task(source, destination) for source in found]

    def output_of(source: Path, stem: str) -> Path:
        parent = source.parent if folder is None else folder / found[source]
        is_beside = _real(parent) == _real(source.parent)
        return parent / (stem + (_ENDING if is_beside else ".nwb"))

    stems = {source: [source.stem, f"{source.stem}_{source.suffix[1:]}"] for source in found}
    ours = {_key(output_of(source, stem)) for source in found for stem in stems[source]}
    sources = [s for s in found if not (s.name.endswith(_ENDING) and _key(s) in ours)]
    plain = Counter(_key(output_of(source, source.stem)) for source in sources)
    taken, tasks = {_key(path) for path in (*sources, *spared)}, []
    for source in sources:
        stem = source.stem
        if plain[_key(output_of(source, stem))] > 1:
            namesakes = [other for other in sources if other.name == source.name]
            stem = f"{source.absolute().parent.name}_{stem}" if namesakes[1:] else stems[source][1]
        output, number = output_of(source, stem), 1
        while _key(output) in taken:
            number += 1
            output = output_of(source, f"{stem}_{number}")
        taken.add(_key(output))
        tasks.append(Task(source, replace(destination, output=output)))
    return tasks


def is_batch(paths: Paths) -> bool:
    """Whether there are several inputs, or a folder."""
    named = as_paths(paths)
    return len(named) != 1 or _is_folder(named[0])


def _found(named: list[Path], spared: Collection[Path] = ()) -> dict[Path, Path]:
    """Each file, with its folder relative to the folder that was named."""
    found: dict[Path, Path] = {}
    seen, left_out = set(), {_real(path) for path in spared}
    for path in named:
        for file in _below(path, left_out) if _is_folder(path) else [path]:
            if _real(file) not in seen:
                seen.add(_real(file))
                found[file] = file.parent.relative_to(path) if file != path else Path()
    if not found:
        raise FileError(
            f"there is no recording in {', '.join(map(str, named)) or 'an empty list'}. From a "
            f"folder these are taken: {' '.join(sorted(SUFFIXES))}. Name any other file itself."
        )
    return found


def _below(folder: Path, left_out: Collection[str]) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise FileError(f"the folder {error.filename} cannot be listed: {error.strerror}.")

    for parent, folders, files in os.walk(folder, onerror=refuse):
        # Hidden names are drafts, or what other systems keep beside a file.
        visible = sorted(name for name in (*folders, *files) if not name.startswith("."))
        paths = [
            Path(parent, name) for name in visible if _real(Path(parent, name)) not in left_out
        ]
        folders[:] = [path.name for path in paths if _is_folder(path)]
        for path in paths:
            if path.suffix.lower() in SUFFIXES and not _is_folder(path) and not is_summary(path):
                yield path


def _is_folder(path: Path) -> bool:
    """A Zarr store is a recording, to be refused as one."""
    return path.is_dir() and not any((path / mark).exists() for mark in (".zgroup", "zarr.json"))


def _real(path: Path) -> str:
    return os.path.realpath(path)


def _key(path: Path) -> str:
    """The same for paths that some file systems take for one."""
    return _real(path).casefold()
