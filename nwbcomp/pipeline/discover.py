"""Finding the recordings that the user's inputs name, and grouping them into cells."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeGuard

from nwbcomp.core.errors import FileError, InputError, warn
from nwbcomp.core.messages import first_few
from nwbcomp.io.cell import Cell
from nwbcomp.io.exclusions import is_exclusions
from nwbcomp.io.formats.file_pairs import FilePair, pair_files, shared_current
from nwbcomp.io.formats.registry import SUFFIXES, is_taken_from_folder
from nwbcomp.io.manifest import is_manifest, read_manifest
from nwbcomp.io.nwb.draft import read_lineage
from nwbcomp.io.nwb.pathless import (
    FileLike,
    Location,
    is_one_file,
    locate_all,
    resolve,
)
from nwbcomp.io.nwb.provenance import Lineage
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import natural_order
from nwbcomp.pipeline.kinds import KINDS
from nwbcomp.pipeline.outputs import KEPT, is_marked_as_ours, listed_sources

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]
#: The inputs that can name one recording or several.
Recordings: TypeAlias = "FileLike | Iterable[FileLike]"

#: The word that is given instead of a manifest to make each folder a cell.
FOLDERS = "folders"
#: The name of a run with a manually set resistance, and the ending of its file's name.
ADJUSTED = "adjusted"

_LONGEST_NOTES_BYTES = 50_000  # A smaller table is probably notes: 0.25 s at 10 kHz takes more.


class Wanted(Enum):
    """The files that a command takes from a folder that holds both recordings and our outputs."""

    #: The recordings. Outputs are taken only if the folder holds no recording, or only short
    #: tables.
    RECORDINGS = auto()
    #: The outputs, and the recordings that have no output beside them.
    EITHER = auto()
    #: Every NWB file that holds a result, or that cannot be read.
    RESULTS = auto()


@dataclass(frozen=True)
class Sources:
    """The files and folders that the user named, and how they are grouped into cells.

    Attributes
    ----------
    cells : path, "folders" or None
        A manifest, or the word that makes a cell of each folder.
    ignored : tuple of Path
        Files and folders that are not searched for recordings.
    """

    paths: tuple[Location, ...]
    cells: PathLike | None = None
    one_cell: bool = False
    ignored: tuple[Path, ...] = ()
    wanted: Wanted = Wanted.RECORDINGS

    @classmethod
    def of(
        cls,
        inputs: Recordings,
        cells: PathLike | None = None,
        one_cell: bool = False,
        ignored: "Recordings | None" = None,
        wanted: Wanted = Wanted.RECORDINGS,
    ) -> Self:
        """Return the sources for a function that takes many files, after checking them."""
        if one_cell and cells is not None:
            raise InputError("Both `one_cell=True` and `cells=` are given. Choose one of them.")
        manifest = [Path(cells)] if cells is not None and cells != FOLDERS else []
        others = *manifest, *(one for one in locate_all(ignored) if isinstance(one, Path))
        return cls(tuple(locate_all(inputs)), cells, one_cell, others, wanted)

    @classmethod
    def single(cls, source: Recordings) -> Self:
        """Return the sources for a function that takes one file, or the files of one cell."""
        sources = cls.of(source)
        is_list = not is_one_file(source)
        return replace(sources, one_cell=is_list or is_folder(sources.paths[0]))

    @property
    def is_batch(self) -> bool:
        """Whether the sources may produce several outputs."""
        is_single = len(self.paths) == 1 and not is_folder(self.paths[0])
        return self.cells is not None or not (self.one_cell or is_single)

    def ignoring(self, *paths: Location) -> Self:
        """Return the sources with further paths to ignore."""
        return replace(self, ignored=(*self.ignored, *(p for p in paths if isinstance(p, Path))))

    def find(self, reading: ReadOptions) -> list[Cell] | list[FilePair]:
        """Return the cells, or else each recording paired with any file that holds its current."""
        if self.one_cell:
            return [self.as_one_cell()]
        if self.cells is None:
            pairs = pair_files(self._files(), reading)
            warn(shared_current(pairs))
            return pairs
        if reading.current_files[1:]:
            raise InputError(
                "Several current files cannot be assigned to cells. Give one current file or none."
            )
        if self.cells == FOLDERS:
            return self._folders()
        if not Path(self.cells).is_file():
            raise InputError(
                f"There is no manifest {self.cells}. Give the path of a table, or the word "
                f"{FOLDERS}."
            )
        listed = read_manifest(Path(self.cells), self._in_order, reading.encoding)
        return self._narrowed(listed) if self.paths else listed

    def as_one_cell(self) -> Cell:
        """Return all the recordings as one cell."""
        files = tuple(file for path in self.paths for file in self._in_order(path))
        if not files:
            raise self._nothing_found()
        if len(self.paths) == 1 and is_folder(folder := self.paths[0]):
            return Cell(folder.resolve().name, folder, files)
        first = min(files, key=lambda path: natural_order(path.name))
        return Cell(f"{first.stem}_cell", first.parent, files)

    def _files(self) -> list[Location]:
        found: dict[Location, Location] = {}
        for file in (file for path in self.paths for file in self._search(path)):
            found.setdefault(resolve(file), file)
        if not found:
            raise self._nothing_found()
        return list(found.values())

    def _in_order(self, path: Location) -> list[Any]:
        return sorted(self._search(path), key=lambda file: natural_order(str(file)))

    def _folders(self) -> list[Cell]:
        folders = defaultdict(list)
        for file in sorted(self._files(), key=lambda file: natural_order(str(file))):
            folders[file.parent].append(file)
        names = _folder_names(list(folders))
        return [Cell(names[at], at, tuple(files), is_named=True) for at, files in folders.items()]

    def _narrowed(self, cells: list[Cell]) -> list[Cell]:
        """Return the cells that have a file among the inputs."""
        places = {path.resolve() for path in self.paths}

        def is_wanted(cell: Cell) -> bool:
            files = [file.resolve() for file in cell.files or [cell.folder]]
            return any(places.intersection([file, *file.parents]) for file in files)

        if not (wanted := list(filter(is_wanted, cells))):
            raise FileError(
                f"The manifest lists no file in {', '.join(map(str, self.paths))}. Its paths are "
                "relative to its own folder. Correct them, or name no input."
            )
        listed = {file.resolve() for cell in cells for file in cell.files}
        found = (file for path in self.paths for file in self._in_order(path))
        if unlisted := [str(file) for file in found if file.resolve() not in listed]:
            warn([f"The manifest does not list {first_few(unlisted)}."])
        return wanted

    def _search(self, path: Location) -> Sequence[Location]:
        """Return a file itself, or the wanted files in a folder and its subfolders."""
        if not is_folder(path):
            return [path]
        files = list(filter(_may_be_recording, _walk(path, self.ignored)))
        lineages = {file: read_lineage(file) for file in files if _is_nwb(file)}
        if self.wanted is Wanted.RESULTS:
            return [file for file, one in lineages.items() if one.has_results or not one.identifier]
        outputs = {file: one for file, one in lineages.items() if one.is_output}
        recordings = [file for file in files if file not in outputs]
        if self.wanted is Wanted.EITHER:
            stems = set(map(_family, outputs))
            return [file for file in files if file in outputs or _family(file) not in stems]
        orphans = _find_orphans(outputs, recordings)
        if all(map(_may_be_notes, recordings)):
            return sorted([*recordings, *_one_of_each(orphans)]) if orphans else recordings
        if orphans:
            names = first_few(list(map(str, _one_of_each(orphans))))
            warn(
                [
                    f"Results of nwbcomp that lie among the recordings are passed over: {names}. "
                    "To use one, name it as an input."
                ]
            )
        return recordings

    def _nothing_found(self) -> FileError:
        places = ", ".join(map(str, self.paths)) or "an empty list"
        if self.wanted is Wanted.RESULTS:
            return FileError(f"No file in {places} holds a result. Run nwbcomp compensate first.")
        return FileError(
            f"There is no recording in {places}. A folder is searched for these files: "
            f"{' '.join(sorted(SUFFIXES))}, and HEKA's .dat. To read any other file, name it "
            "directly."
        )


def as_paths(paths: Paths | None) -> list[Path]:
    """Return no path, one or several as a list."""
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths or ()))


def is_folder(path: Location) -> TypeGuard[Path]:
    """Return whether a path is a folder to search. A Zarr store counts as a recording instead."""
    return (
        isinstance(path, Path)
        and path.is_dir()
        and not any((path / mark).exists() for mark in (".zgroup", "zarr.json"))
    )


def plain_stem(path: Location) -> str:
    """Return a file's name without its suffix, and without the endings that our outputs get."""
    kinds = (suffix for _, suffix in KINDS.values())
    endings = "|".join(["compensated", rf"{ADJUSTED}(_\d+)?", *kinds])
    stem = re.sub(f"(_({endings}))+$", "", path.stem) if path.suffix == ".nwb" else path.stem
    return stem or path.stem


def _walk(folder: Path, ignored: Collection[Path]) -> Iterator[Path]:
    left_out = set(map(os.path.realpath, ignored))

    def refuse(error: OSError) -> None:
        raise FileError(f"The folder {error.filename} cannot be listed: {error.strerror}.")

    for parent, folders, files in os.walk(folder, onerror=refuse):
        # Hidden names are our temporary files and lists of outputs, or files of the operating
        # system.
        visible = (Path(parent, name) for name in sorted(folders + files) if name[0] != ".")
        paths = [path for path in visible if os.path.realpath(path) not in left_out]
        folders[:] = [path.name for path in paths if is_folder(path)]
        yield from (path for path in paths if not is_folder(path))


def _may_be_recording(path: Path) -> bool:
    """Return whether a file may be a recording. NWB outputs are recognised later, by content."""
    if KEPT.fullmatch(path.stem) or not is_taken_from_folder(path):
        return False
    kinds = listed_sources, is_marked_as_ours, is_manifest, is_exclusions
    return _is_nwb(path) or not any(is_kind(path) for is_kind in kinds)


def _may_be_notes(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv") and path.stat().st_size < _LONGEST_NOTES_BYTES


def _is_nwb(path: Path) -> bool:
    return path.suffix.lower() == ".nwb"


def _family(path: Path) -> tuple[Path, str]:
    return path.parent, plain_stem(path)


def _find_orphans(outputs: Mapping[Path, Lineage], recordings: Sequence[Path]) -> list[Path]:
    """Return the outputs that were made neither from one of the recordings nor from each other."""
    families = set(map(_family, recordings))
    paths = set(map(os.path.realpath, [*recordings, *outputs]))
    identifiers = {lineage.identifier for lineage in outputs.values()}
    return [
        file
        for file, lineage in outputs.items()
        if _family(file) not in families
        and identifiers.isdisjoint(lineage.copied_from)
        and paths.isdisjoint(map(str, listed_sources(file)))
    ]


def _one_of_each(outputs: Iterable[Path]) -> list[Path]:
    """Return one output for each cell, preferring the compensation without analyses."""
    is_bare = {file: file.stem.removesuffix("_compensated") == plain_stem(file) for file in outputs}
    ranked = sorted(is_bare, key=lambda file: (is_bare[file], file))
    return list({_family(file): file for file in ranked}.values())


def _folder_names(folders: Sequence[Path]) -> dict[Path, str]:
    """Return each folder's name, with as many parent names as are needed to make it unique."""
    parts = {folder: folder.resolve().parts for folder in folders}
    for depth in range(1, max(map(len, parts.values())) + 1):
        names = {folder: "_".join(own[1:][-depth:]) for folder, own in parts.items()}
        if max(Counter(name.casefold() for name in names.values()).values()) == 1:
            break
    return names
