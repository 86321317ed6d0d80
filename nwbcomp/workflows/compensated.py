"""The compensated sweeps of a file, for analyses and models to start from and to add to."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.registry import as_method
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError, warn
from nwbcomp.core.sweep import OnDemand
from nwbcomp.io.cell import Cell
from nwbcomp.io.destination import Destination
from nwbcomp.io.exclusions import WHOLE_CELL, Exclusions, read_exclusions
from nwbcomp.io.formats import open_recording
from nwbcomp.io.formats.hdf5_files import open_hdf5
from nwbcomp.io.names import free_name
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.store.analysis import (
    Analysis,
    AnalysisLayout,
    analysis_node,
    stored_analyses,
    stored_exclusions,
)
from nwbcomp.io.store.draft import drafting, open_stored
from nwbcomp.io.store.inputs import target_at
from nwbcomp.io.store.nodes import MODULE, Node
from nwbcomp.io.store.provenance import Provenance, next_sequence
from nwbcomp.io.store.runs import StoredRun, run_groups, stored_run
from nwbcomp.io.store.sweeps_table import SweepRecord
from nwbcomp.workflows.compensation import add_run
from nwbcomp.workflows.excluding import cell_names, find_excluded
from nwbcomp.workflows.progress import Progress
from nwbcomp.workflows.request import Request
from nwbcomp.workflows.signals import Result
from nwbcomp.workflows.stored import result_of
from nwbcomp.workflows.summary import list_recording_warnings


class ExcludedError(InputError):
    """The user has rejected every sweep."""


@dataclass(eq=False)
class CompensatedFile:
    """One run of an open file, as a kind of analysis sees it.

    Attributes
    ----------
    source, reading
        The input, and how it is read.
    path : Path
        Where the file is, or will be once the block ends.
    run : StoredRun
        The run's name, recipe and provenance.
    records : list of SweepRecord
        The compensated sweeps in order, without their traces and without the `excluded`.
    cell : str
        What tables call the cell.
    excluded : mapping
        The user's reason for each sweep that is left out, or under "" for the whole cell.
    skipped : list of Skipped
        The other sweeps, with their reasons. An analysis adds those that it cannot use.
    warnings : list of str
        What an analysis has to tell the user once its result is stored.
    """

    source: Path
    reading: ReadOptions
    path: Path
    run: StoredRun
    records: list[SweepRecord]
    skipped: list[Skipped]
    progress: Progress | None = None
    warnings: list[str] = field(default_factory=list)
    pending: list[Node] = field(default_factory=list)
    cell: str = ""
    excluded: Mapping[str, str] = field(default_factory=dict)

    @property
    def results(self) -> Sequence[Result]:
        """The compensated sweeps with their traces. Each access reads one, and none is kept."""
        return OnDemand(lambda record: result_of(self.run, record), self.records)

    @property
    def lean_results(self) -> Sequence[Result]:
        """`results` in less memory, for code that reads their signals only through a `Trace`."""
        return OnDemand(lambda record: result_of(self.run, record, lean=True), self.records)

    def result(self, name: str) -> Result:
        """One compensated sweep with its traces."""
        return self.results[[record.name for record in self.records].index(name)]

    def each_result(self) -> Iterator[Result]:
        """`lean_results`, moving the progress bar."""
        for done, result in enumerate(self.lean_results, start=1):
            yield result
            if self.progress:
                self.progress(done, len(self.records))

    def by_electrode(self) -> dict[str | None, "CompensatedFile"]:
        """The file as seen by each electrode alone. They share all but `records`."""
        return {
            name: replace(self, records=[r for r in self.records if r.electrode_name == name])
            for name in dict.fromkeys(record.electrode_name for record in self.records)
        }

    def stored_exclusions(self) -> dict[str, str]:
        """`excluded`, as the file's latest analyses and models were given it."""
        return stored_exclusions(self.run.file)

    def add(self, layout: AnalysisLayout, analysis: Analysis, **digests: str) -> Analysis:
        """Have `analysis` stored when the block ends, and return it with its name and run."""
        file = self.run.file
        taken = [*file[f"processing/{MODULE}"], *(node.name for node in self.pending)]
        name = free_name(layout.name, taken)
        analysis = replace(analysis, name=name, run=self.run.name, excluded=self.excluded)
        traces = {r.name: target_at(r.trace.path) for r in self.records if r.trace}
        provenance = Provenance.now(next_sequence(file) + len(self.pending), **digests)
        run = target_at(self.run.group.name)
        self.pending.append(analysis_node(layout, analysis, run, traces, provenance))
        return analysis


@contextmanager
def open_compensated(
    source: str | os.PathLike[str] | Cell,
    destination: Destination | None = None,
    *,
    suffix: str = "analyzed",
    run: str | None = None,
    method: str | Compensator = "robust",
    corrections: Corrections | None = None,
    reading: ReadOptions | None = None,
    progress: Progress | None = None,
    exclude: Exclusions | None = None,
    keep_excluded: bool = False,
    cell: str | None = None,
    tell: Callable[[Iterable[str]], None] = warn,
) -> Iterator[CompensatedFile]:
    """A file's compensated sweeps, compensating them first if that has not been done.

    Parameters
    ----------
    source : path or Cell
        The files of a cell are joined, and compensated anew.
    destination : Destination, optional
        Where the file goes, with any new run and whatever is added, if the block ends without an
        error. Without one nothing is written. `suffix` ends the name of a default output.
    run : str, optional
        The stored run to use. By default the latest, unless it was made with other `corrections`
        or other overrides in `reading` than are given here.
    method, corrections, reading, progress
        For a new run. The selection in `reading` applies to a stored run too.
    exclude : path or rows, optional
        Sweeps and cells to leave out of the ``records``, unless `keep_excluded` is set.
    cell : str, optional
        The cell's name, if it is not the file's.
    tell : callable
        Is given the warnings about the recording.
    """
    source, reading = source if isinstance(source, Cell) else Path(source), reading or ReadOptions()
    path = source if isinstance(source, Path) else next(iter(source.files), source.folder)
    corrections, rows = corrections or Corrections(), read_exclusions(exclude)
    with drafting(source, destination, suffix) as draft:
        with ExitStack() as stack:
            file = stack.enter_context(open_stored(path)) if isinstance(source, Path) else None
            if stored := _usable_run(file, run, corrections, reading):
                sweeps = _selected(path, stored, reading)
                tell(list_recording_warnings(sweeps))
            else:
                request = Request(as_method(method), corrections, reading)
                summary = add_run(source, draft, request, progress)
                tell(summary.warnings)
                stored = stored_run(stack.enter_context(open_hdf5(draft.path)), summary.run)
                sweeps = stored.sweeps
            names = cell_names(path, stored.file) if isinstance(source, Path) else [source.name]
            names = [cell, *names] if cell else names
            excluded = find_excluded([row for row in rows if row.is_about(names)], stored)
            records = [sweep for sweep in sweeps if sweep.trace]
            records = records if keep_excluded else _without(records, excluded)
            skipped = [
                Skipped(str(s.reason), s.name, s.electrode_name) for s in sweeps if not s.trace
            ]
            opened = CompensatedFile(
                path, reading, draft.output, stored, records, skipped, progress
            )
            opened.cell, opened.excluded = names[0], excluded
            if exclude is None and opened.stored_exclusions():
                opened.warnings.append(
                    "an earlier analysis of this file left out sweeps, and this one uses them "
                    "all. To leave them out here too, pass --exclude."
                )
            yield opened
            if destination is not None and not draft.path.exists():
                draft.start_from(stored.file)
        for node in opened.pending if destination is not None else ():
            draft.append(node)


def load_analyses(path: str | os.PathLike[str], kind: str | None = None) -> list[Analysis]:
    """The analyses and models in a file, or those of one kind, oldest first."""
    with open_stored(path) as file:
        return [] if file is None else stored_analyses(file, kind)


def sweep_names(source: Path, reading: ReadOptions, selection: str) -> list[str]:
    """The names of the sweeps that a selection such as ``1-10,test*`` means."""
    with open_recording(source, reading) as recording:
        return [sweep.name for sweep in recording.select(selection)]


def _without(records: list[SweepRecord], excluded: Mapping[str, str]) -> list[SweepRecord]:
    kept = [] if WHOLE_CELL in excluded else [r for r in records if r.name not in excluded]
    if not kept:
        reasons = "; ".join(dict.fromkeys(excluded.values()))
        raise ExcludedError(f"it is excluded ({reasons}). To use it, delete those exclusions.")
    return kept


def _usable_run(
    file: h5py.File | None, name: str | None, corrections: Corrections, reading: ReadOptions
) -> StoredRun | None:
    if file is None and name is not None:
        raise InputError(f"only an NWB file can hold the run {name!r}. Leave out --run.")
    if file is None or (name is None and not run_groups(file)):
        return None
    run = stored_run(file, name)
    agrees = reading.to_json() in ({}, run.reading.to_json())
    if agrees and corrections in (Corrections(), run.recipe.corrections):
        return run
    if name is not None:
        raise InputError(
            f"the run {name!r} was made with other units, channels or corrections than are given. "
            "Leave out either those or --run."
        )
    return None


def _selected(source: Path, run: StoredRun, reading: ReadOptions) -> list[SweepRecord]:
    """The reader does the selecting, so that a number means the same sweep in every command."""
    if reading.sweeps is None and reading.electrodes is None:
        return run.sweeps
    options = replace(run.reading, sweeps=reading.sweeps, electrodes=reading.electrodes)
    with open_recording(source, options) as recording:
        matched = run.match(recording.sweeps)
    chosen = [record for record in run.sweeps if record.name in matched]
    if not any(sweep.trace for sweep in chosen):
        raise InputError(
            f"the run {run.name!r} has compensated none of the selected sweeps. Select others, or "
            "compensate these first."
        )
    return chosen
