"""A task for each recording or cell: what is read, what is asked, and where the output goes."""

import os
import secrets
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from nwbcomp.core.errors import FileError, InputError, warn
from nwbcomp.core.messages import first_few
from nwbcomp.core.version import __version__
from nwbcomp.io.cell import Cell
from nwbcomp.io.exclusions import Exclusion
from nwbcomp.io.formats.detection import detect, find_companions
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.io.names import file_name_for
from nwbcomp.io.nwb.draft import Draft
from nwbcomp.io.nwb.inputs import digest_recorded_data
from nwbcomp.io.nwb.pathless import Location, PathlessFile, resolve
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.staging import staged
from nwbcomp.pipeline.discover import PathLike, Sources, is_folder
from nwbcomp.pipeline.outputs import Claim, Digests, digest_values, other_outputs, writing
from nwbcomp.pipeline.request import Request


@dataclass(frozen=True)
class Destination:
    """The user's choice of output. By default, it is a new file beside the input.

    Attributes
    ----------
    output : path, optional
        A file or a folder. A path counts as a folder if it is one already, or has no suffix.
    in_place : bool
        Whether to add to the input file itself.
    overwrite : bool
        Whether to repeat work that is already done, and to replace any output of ours.
    resumes : bool
        Whether an output that is up to date is kept, and an outdated output is written again.
    """

    output: PathLike | None = None
    in_place: bool = False
    overwrite: bool = False
    resumes: bool = False

    def __post_init__(self) -> None:
        if self.output is not None and self.in_place:
            raise InputError("Both an output and `in_place=True` are given. Choose one of them.")

    @property
    def folder(self) -> Path | None:
        """The output, if it names a folder."""
        if self.output is None:
            return None
        output = Path(self.output)
        return output if output.is_dir() or not (output.suffix or output.exists()) else None


class Stamp(NamedTuple):
    """Digests of a task's recordings, and of everything else that affects their compensation."""

    source: str
    request: str

    def is_of(self, run: StoredRun) -> bool:
        """Return whether a run was made from these recordings and options."""
        return self == (run.provenance.source_sha256, run.provenance.request_sha256)


@dataclass(frozen=True)
class Task:
    """One recording or cell, with what is to be done to it.

    Attributes
    ----------
    given : FilePair or Cell
        A file, paired with any file that holds its current, or the files of a cell.
    asked : Request
        The request for the whole batch.
    destination : Destination or None
        Its `output` is this task's own file. With None, nothing is written.
    others : tuple of Path
        The inputs that are not recordings, such as the manifest.
    names : tuple of str
        The cell's name in the tables, and then the other names that an exclusion may use for it.
    exclusions : tuple of Exclusion, or None
        The stored exclusions, and then the tables' rows about this cell. It is None if there is
        neither a table nor a stored exclusion.
    """

    given: FilePair | Cell
    asked: Request
    destination: Destination | None = None
    others: tuple[Path, ...] = ()
    names: tuple[str, ...] = ()
    exclusions: tuple[Exclusion, ...] | None = None
    digests: Digests = field(default_factory=Digests, init=False, compare=False, repr=False)

    @property
    def source(self) -> Location | Cell:
        """The file or the cell."""
        return self.given if isinstance(self.given, Cell) else self.given.path

    @property
    def path(self) -> Location:
        """The file, or the cell's first file."""
        if isinstance(self.given, Cell):
            return next(iter(self.given.files), self.given.folder)
        return self.given.path

    @property
    def cell(self) -> str | None:
        """The name of a cell that was joined from files."""
        return self.given.name if isinstance(self.given, Cell) else None

    @property
    def manifest_rows(self) -> Mapping[Location, Mapping[str, str]]:
        """The manifest's row for each of the cell's files."""
        return self.given.columns if isinstance(self.given, Cell) else {}

    @property
    def output(self) -> Path | None:
        """The file that is written."""
        if self.destination is None:
            return None
        return Path(str(self.path if self.destination.in_place else self.destination.output))

    @property
    def is_in_place(self) -> bool:
        """Whether the result is added to the input."""
        return bool(self.destination and self.destination.in_place)

    @property
    def resumes(self) -> bool:
        """Whether the work is skipped if the output is up to date."""
        return bool(
            self.destination and self.destination.resumes and not self.destination.overwrite
        )

    @cached_property
    def request(self) -> Request:
        """The batch's request as it applies to this task. Reading it may raise an error."""
        if isinstance(self.given, FilePair):
            return replace(self.asked, reading=self.given.reading(self.asked.reading))
        if not self.given.files:
            raise FileError(
                "The manifest gives this cell no recording. Name its files, or their folder."
            )
        return self.asked.for_cell(self.given)

    @cached_property
    def stamp(self) -> Stamp:
        """The digests of every file that is read, of the options and of our version."""
        if isinstance(cell := self.given, Cell):
            rows = [(one.name, self.digests.of(one), cell.columns.get(one)) for one in cell.files]
            source = digest_values(*rows)
        elif self.is_in_place and detect(self.path) == "NWB":  # Our own work changes the file.
            source = digest_recorded_data(Path(str(self.path)))
        else:
            source = self.digests.of(self.path)
        companions = [other for file in self.given.files for other in find_companions(file)]
        read = [self.digests.of(file) for file in (*self.request.side_files, *companions)]
        # If a remote file's changes cannot be detected, its output is never up to date.
        read += [secrets.token_hex() for file in self._pathless if not file.is_versioned()]
        versions = __version__, self.request.method.version
        return Stamp(source, digest_values(self.request.digest(), versions, read))

    @property
    def unlabelled_stamp(self) -> Stamp:
        """The stamp without the manifest's columns that only label the files."""
        if not self.manifest_rows:
            return self.stamp
        rows = [(one.name, self.digests.of(one)) for one in self.given.files]
        return self.stamp._replace(source=digest_values(*rows))

    @property
    def _pathless(self) -> list[PathlessFile]:
        files = *self.given.files, *self.asked.side_files
        return [file for file in files if isinstance(file, PathlessFile)]

    def claim(self, job: str, options: str, details: Mapping[str, Any]) -> Claim:
        """Return the claim on the task's output, which a rerun with these `options` may replace."""
        place, others = self.destination or Destination(), (*self.others, *self.asked.side_files)
        rerun = options if place.resumes else None
        return Claim(job, place.overwrite, self.given.files, others, rerun, details, self.digests)

    @contextmanager
    def drafting(self, claim: Claim, extends: bool = False) -> Iterator[Draft]:
        """Yield a temporary NWB file, which becomes the output if the block ends without error."""
        assert self.output
        if self.is_in_place and detect(self.path) != "NWB":
            raise FileError(
                "Only an NWB file can be added to in place. Name an output with `output=`."
            )
        # A recording that is changed in place stays the user's, so it is not listed as our output.
        output, is_theirs = self.output, self.is_in_place
        with staged(output, True) if is_theirs else writing(output, claim, extends) as path:
            draft = Draft(path, output, [file.url for file in self._pathless if file.url])
            yield draft
            draft.finish()

    def with_absolute_paths(self) -> Self:
        """Return the task with absolute paths, for a process with another working folder."""
        place = self.destination
        if place and place.output:
            place = replace(place, output=Path(place.output).absolute())
        given, asked = self.given.with_absolute_paths(), self.asked.with_absolute_paths()
        others = tuple(path.absolute() for path in self.others)
        return replace(self, given=given, asked=asked, destination=place, others=others)


def plan_tasks(
    sources: Sources, request: Request, destination: Destination | None = None, ending: str = ""
) -> list[Task]:
    """Return a task for each recording or cell. No two tasks have the same output.

    An output folder mirrors the folders below an input folder. An output beside its input gets the
    `ending`.
    """
    folder = destination.folder if destination else None
    found = sources.ignoring(*request.side_files, *filter(None, [folder])).find(request.reading)
    tasks = [Task(given, request, destination, sources.ignored) for given in found]
    if destination is None:
        return tasks
    if destination.in_place and tasks[0].cell:
        raise InputError(
            "A cell's files are joined into one new file, so they cannot be changed in place. "
            "Leave out `in_place=True`."
        )
    if destination.in_place and not all(isinstance(task.path, Path) for task in tasks):
        raise InputError(
            "Only a file that is given by its path can be added to in place. Name an output."
        )
    if destination.in_place:
        return tasks
    if destination.output is None or folder:
        outputs = _name_outputs(tasks, sources, folder, ending)
        places = (replace(destination, output=output) for output in outputs)
        return [replace(task, destination=next(places)) for task in tasks]
    if tasks[1:] or (not tasks[0].cell and any(map(is_folder, sources.paths))):
        joined = " If they belong to one cell, pass `one_cell=True`." * (sources.cells is None)
        raise InputError(
            f"The output {destination.output} looks like one file, but there are several inputs. "
            f"Name a folder, and create it first if its name has a dot.{joined}"
        )
    return tasks


def claim_for_all(job: str, tasks: Sequence[Task], overwrite: bool) -> Claim:
    """Return the claim on a table or page about all the tasks, which any rerun may replace."""
    digests = Digests({key: digest for task in tasks for key, digest in task.digests.items()})
    recordings = [file for task in tasks for file in task.given.files]
    others = *tasks[0].others, *tasks[0].asked.side_files
    return Claim(job, overwrite, recordings, others, "", digests=digests, is_of_many=True)


def name_stale_outputs(job: str, tasks: Sequence[Task], output: PathLike | None) -> None:
    """Warn of a job's earlier outputs of these recordings, which would count as further cells."""
    if not (folder := Destination(output).folder):
        return
    files = [(task, file) for task in tasks for file in task.given.files]
    known = {str(resolve(file)) for _, file in files} | {t.digests.of(f) for t, f in files}
    current = [task.output for task in tasks if task.output]
    stale = [
        str(path)
        for path, sources in other_outputs(folder, job, current).items()
        if all(str(source) in known or digest in known for source, digest in sources.items())
    ]
    if stale:
        warn(
            [
                f"Earlier results of the same recordings remain: {first_few(stale)}. Delete them, "
                "or they will count as further cells."
            ]
        )


def name_by_path(tasks: Sequence[Task]) -> list[str]:
    """Return each task's path from the folder that holds them all, or else its URL."""
    paths = [task.path.absolute() for task in tasks]
    base = os.path.commonpath([path.parent for path in paths if isinstance(path, Path)] or [Path()])
    return [p.relative_to(base).as_posix() if isinstance(p, Path) else str(p) for p in paths]


def take_name(folder: Path, stem: str, ending: str, taken: set[str]) -> Path:
    """Return a path that is valid on any system and not in `taken`, and add it to `taken`."""
    path, number = folder / f"{stem}{ending}", 1
    while path_key(path) in taken:
        number += 1
        path = folder / f"{stem}_{number}{ending}"
    taken.add(path_key(path))
    return path


def path_key(path: Location) -> str:
    """Return a key that is equal for paths that some file systems treat as the same."""
    return str(resolve(path)).casefold()


def _name_outputs(
    tasks: Sequence[Task], sources: Sources, folder: Path | None, ending: str
) -> Iterator[Path]:
    named = {path for path in sources.paths if is_folder(path)}

    def place_of(task: Task) -> tuple[Path, str]:
        """Return the output's folder, and the end of its name."""
        own = task.given.folder if isinstance(task.given, Cell) else task.path.parent
        root = next((one for one in task.path.parents if one in named and not task.cell), own)
        parent = folder / own.relative_to(root) if folder else own
        return parent, f"_{ending}.nwb" if path_key(parent) == path_key(own) else ".nwb"

    places = list(map(place_of, tasks))
    taken = {path_key(file) for task in tasks for file in task.given.files}
    stems = Counter(path_key(at / t.path.stem) for t, (at, _) in zip(tasks, places, strict=True))
    names = Counter(task.path.name for task in tasks)
    for task, (parent, end) in zip(tasks, places, strict=True):
        path = task.path
        if task.cell:
            stem = file_name_for(task.cell)
        elif stems[path_key(parent / path.stem)] == 1 or not isinstance(path, Path):
            stem = path.stem
        elif names[path.name] > 1:
            stem = f"{path.absolute().parent.name}_{path.stem}"
        else:
            stem = f"{path.stem}_{path.suffix[1:]}"
        yield take_name(parent, stem, end, taken)
