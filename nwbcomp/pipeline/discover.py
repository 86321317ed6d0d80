"""Which files are of which cell: all that are named, each folder's, or as a manifest says."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from nwbcomp.core.errors import FileError, InputError, NwbcompError, warn
from nwbcomp.core.messages import first_few
from nwbcomp.io.cell import Cell
from nwbcomp.io.exclusions import is_exclusions
from nwbcomp.io.formats.nwb import source_files
from nwbcomp.io.manifest import is_manifest, read_manifest
from nwbcomp.io.selection import natural_order
from nwbcomp.io.store.draft import open_stored
from nwbcomp.io.store.runs import stored_runs
from nwbcomp.pipeline.excluding import plain_stem
from nwbcomp.pipeline.planning import Paths, as_paths, files_below, is_folder, no_recording
from nwbcomp.pipeline.request import file_digest, source_digest

#: What stands in place of a manifest to make a cell of each folder.
FOLDERS = "folders"

_MOST_NAMES = 4  # Of the files that a warning lists; it counts the rest.


def one_cell(paths: Paths, spared: Collection[Path] = ()) -> Cell:
    """The files that are named and the recordings in the folders, as one cell."""
    named = as_paths(paths)
    files = tuple(file for path in named for file in _recordings(path, spared))
    if not files:
        raise no_recording(named)
    if len(named) == 1 and is_folder(named[0]):
        return Cell(named[0].resolve().name, named[0], files)
    first = min(files, key=lambda path: natural_order(path.name))
    return Cell(f"{first.stem}_cell", first.parent, files)


def find_cells(
    paths: Paths,
    cells: str | os.PathLike[str],
    spared: Collection[Path] = (),
    encoding: str | None = None,
) -> list[Cell]:
    """A cell for each folder that holds some of the recordings, or those of the manifest `cells`.

    With a manifest, any `paths` narrow it down to the cells that have a file among them.
    """
    named = as_paths(paths)
    found = list(dict.fromkeys(file for path in named for file in _recordings(path, spared)))
    if cells != FOLDERS:
        if not Path(cells).is_file():
            raise InputError(
                f"there is no manifest {cells}. Give a CSV file, or the word {FOLDERS}."
            )
        listed = read_manifest(Path(cells), lambda path: _recordings(path, spared), encoding)
        return _narrowed(listed, named, found) if named else listed
    if not found:
        raise no_recording(named)
    folders = defaultdict(list)
    for file in found:
        folders[file.parent].append(file)
    names = _folder_names(list(folders))
    return [Cell(names[at], at, tuple(files), is_named=True) for at, files in folders.items()]


def source_digests(path: Path) -> set[str | None]:
    """Those of the inputs of a file's runs; none if it has no run, or cannot be read."""
    with suppress(NwbcompError, OSError), open_stored(path) as nwb:
        return {run.provenance.source_sha256 for run in stored_runs(nwb)} if nwb else set()
    return set()


def is_made_from(output: Path, source: Path | Cell) -> bool:
    """Whether `output` holds a run of `source` as that is now, or one that names no source."""
    digests = source_digests(output)
    return bool(digests) and (None in digests or source_digest(source) in digests)


def _recordings(path: Path, spared: Collection[Path]) -> list[Path]:
    """A file itself, or those in and below a folder without our own outputs."""
    if not is_folder(path):
        return [path]
    files = [file for file in files_below(path, spared) if not _is_sheet(file)]
    files.sort(key=lambda file: natural_order(str(file)))
    digest = cache(file_digest)

    def is_output(file: Path) -> bool:
        """Whether it holds a run of other files that are at hand."""
        with suppress(NwbcompError, OSError), open_stored(file) as nwb:
            sources = {run.provenance.source_sha256 for run in stored_runs(nwb)} if nwb else set()
            if not sources:
                return False
            others = [one for one in files if one != file and one.is_relative_to(file.parent)]
            if joined := {name.rpartition("/")[2] for name in source_files(nwb)}:
                return any(one.name in joined for one in others)
            beside = [one for one in others if one.parent == file.parent]
            if file.stem != plain_stem(file) and plain_stem(file) in [one.stem for one in beside]:
                return True
            return any(digest(one) in sources for one in beside)
        return False

    return [file for file in files if not (file.suffix.lower() == ".nwb" and is_output(file))]


def _is_sheet(path: Path) -> bool:
    return is_manifest(path) or is_exclusions(path)


def _narrowed(cells: list[Cell], named: Sequence[Path], found: Sequence[Path]) -> list[Cell]:
    places = [path.resolve() for path in named]

    def is_wanted(cell: Cell) -> bool:
        files = [file.resolve() for file in cell.files or [cell.folder]]
        return any(file.is_relative_to(place) for file in files for place in places)

    wanted = list(filter(is_wanted, cells))
    if not wanted:
        raise FileError(
            f"the manifest lists no file in {', '.join(map(str, named))}. Its paths count from its "
            "own folder. Correct them, or name no input."
        )
    listed = {file.resolve() for cell in cells for file in cell.files}
    if unlisted := [str(file) for file in found if file.resolve() not in listed]:
        warn([f"The manifest does not list {first_few(unlisted, _MOST_NAMES)}."])
    return wanted


def _folder_names(folders: Sequence[Path]) -> dict[Path, str]:
    """Each one's name, after as many of its parents' as it takes to tell them all apart."""
    parts = {folder: folder.resolve().parts for folder in folders}
    for depth in range(1, max(map(len, parts.values())) + 1):
        names = {folder: "_".join(own[1:][-depth:]) for folder, own in parts.items()}
        if max(Counter(name.casefold() for name in names.values()).values()) == 1:
            break
    return names
