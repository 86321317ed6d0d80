"""The compensated sweeps of a file, which analyses and models read and add their results to."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import OnDemand
from nwbcomp.io.cell import Cell
from nwbcomp.io.exclusions import WHOLE_CELL
from nwbcomp.io.formats import open_recording
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb.analysis import (
    CELL_NAME,
    LISTED_IN,
    Analysis,
    AnalysisLayout,
    analysis_node,
    stored_analyses,
    stored_exclusions,
)
from nwbcomp.io.nwb.draft import Draft, open_stored, read_lineage
from nwbcomp.io.nwb.hdf5_files import open_hdf5
from nwbcomp.io.nwb.inputs import target_at
from nwbcomp.io.nwb.nodes import MODULE, Node
from nwbcomp.io.nwb.pathless import FileLike, Location
from nwbcomp.io.nwb.provenance import Provenance, next_sequence
from nwbcomp.io.nwb.runs import StoredRun, stored_run
from nwbcomp.io.nwb.spike_tables import Observations, replace_spike_tables
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.nwb.writing import NothingCompensated
from nwbcomp.io.options import ReadOptions
from nwbcomp.pipeline.compensation import add_run
from nwbcomp.pipeline.excluding import find_excluded, list_names
from nwbcomp.pipeline.plan import Task
from nwbcomp.pipeline.reading import result_of
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.results import Result
from nwbcomp.pipeline.summary import list_recording_warnings


class ExcludedError(InputError):
    """The user has excluded every sweep."""


@dataclass(eq=False)
class CompensatedFile:
    """One run of an open file, as an analysis sees it.

    Attributes
    ----------
    source, reading
        The input, and how it is read.
    path : Path
        The file's path, or the path that it will have when the block ends.
    run : StoredRun
        The run's name, method, settings and provenance.
    records : list of SweepRecord
        The compensated sweeps in order, without their traces and without the `excluded`.
    cell : str
        The cell's name in the tables.
    manifest : mapping
        The manifest's values for the cell's files, by column.
    excluded : mapping
        The user's reason for each sweep that is left out, or under "" for the whole cell.
    listed_in : mapping
        The identifier of the table that listed each exclusion.
    skipped : list of Skipped
        The other sweeps, with their reasons. An analysis adds the sweeps that it cannot use.
    warnings : list of str
        Warnings about the recording and the analysis.
    observations : Observations or None
        Spikes and steps that are to be stored in NWB's own types too, when the block ends.
    """

    source: Location | Cell
    reading: ReadOptions
    path: Location
    run: StoredRun
    records: list[SweepRecord]
    skipped: list[Skipped]
    progress: Progress | None = None
    warnings: list[str] = field(default_factory=list)
    pending: list[Node] = field(default_factory=list)
    cell: str = ""
    excluded: Mapping[str, str] = field(default_factory=dict)
    listed_in: Mapping[str, str] = field(default_factory=dict)
    manifest: Mapping[str, list[str]] = field(default_factory=dict)
    observations: Observations | None = None

    @property
    def results(self) -> Sequence[Result]:
        """The compensated sweeps with their traces. Each access reads one, and none is kept."""
        return OnDemand(lambda record: result_of(self.run, record), self.records)

    @property
    def lean_results(self) -> Sequence[Result]:
        """The `results` in less memory, for code that reads signals only through a `Trace`."""
        return OnDemand(lambda record: result_of(self.run, record, lean=True), self.records)

    def result(self, name: str) -> Result:
        """Return one compensated sweep with its traces."""
        return self.results[[record.name for record in self.records].index(name)]

    def each_result(self) -> Iterator[Result]:
        """Yield each of `lean_results`, and report the progress."""
        for done, result in enumerate(self.lean_results, start=1):
            yield result
            if self.progress:
                self.progress(done, len(self.records))

    def by_electrode(self) -> dict[str | None, "CompensatedFile"]:
        """Return a view of the file for each electrode. The views differ only in `records`."""
        return {
            name: replace(self, records=[r for r in self.records if r.electrode_name == name])
            for name in dict.fromkeys(record.electrode_name for record in self.records)
        }

    def select(self, selection: str) -> list[str]:
        """Return the names of the sweeps in a selection such as ``1-10,test*``."""
        with open_recording(self.source, self.reading) as recording:
            return [sweep.name for sweep in recording.select(selection)]

    def stored_exclusions(self) -> dict[str, str]:
        """Return the exclusions that the file's latest analyses and models were made with."""
        return stored_exclusions(self.run.file)

    def add(self, layout: AnalysisLayout, analysis: Analysis, **digests: str) -> Analysis:
        """Queue `analysis` to be stored when the block ends. Return it with its name and run."""
        file = self.run.file
        taken = [*file[f"processing/{MODULE}"], *(node.name for node in self.pending)]
        name = free_name(layout.name, taken)
        tables = {LISTED_IN: self.listed_in} if self.listed_in else {}
        parameters = {**analysis.parameters, CELL_NAME: self.cell, **tables}
        analysis = replace(analysis, parameters=parameters)
        analysis = replace(analysis, name=name, run=self.run.name, excluded=self.excluded)
        traces = {r.name: target_at(r.trace.path) for r in self.records if r.trace}
        provenance = Provenance.now(next_sequence(file) + len(self.pending), **digests)
        run = target_at(self.run.group.name)
        self.pending.append(analysis_node(layout, analysis, run, traces, provenance))
        return analysis


@contextmanager
def open_compensated(
    task: Task,
    draft: Draft | None = None,
    progress: Progress | None = None,
    keeps_all: bool = False,
) -> Iterator[CompensatedFile]:
    """Yield a task's compensated sweeps, compensating them first if that has not been done.

    A stored run is used unless it was made with other corrections or units than those requested.
    The `draft` (the temporary output) receives the file, any new run, and whatever the block adds.
    With `keeps_all`, the excluded sweeps stay among the records, and it is not an error if the
    electrode cannot be estimated from any sweep.
    """
    request, source, files = task.request, task.source, task.given.files
    has_run = (len(files) == 1 or not task.cell) and read_lineage(task.path).is_compensated
    source = task.path if has_run else source
    with ExitStack() as stack:
        run = (
            stored_run(stack.enter_context(open_hdf5(task.path)), request.run) if has_run else None
        )
        if run and _is_usable(run, request):
            sweeps = _selected(run, request.reading)
            warnings = list_recording_warnings(sweeps)
            if draft:
                draft.start_from(run.file)
        elif request.run is not None:
            raise InputError(f"The input holds no run {request.run!r}. Leave out `run=`.")
        else:
            target = draft or _scratch_draft(stack)
            summary = add_run(source, target, request, task.stamp, progress, keeps_all)
            run = stored_run(stack.enter_context(open_hdf5(target.path)), summary.run)
            sweeps, warnings = run.sweeps, list(summary.warnings)
        excluded, listed_in = find_excluded(task.exclusions or (), run)
        records = [sweep for sweep in sweeps if sweep.trace]
        if not (records or keeps_all):
            raise NothingCompensated.of(sweeps)
        records = records if keeps_all else _without(records, excluded)
        skipped = [sweep.skipped for sweep in sweeps if sweep.skipped]
        path = draft.output if draft else task.path
        file = CompensatedFile(
            source, request.reading, path, run, records, skipped, progress, warnings
        )
        file.cell, file.excluded = (task.names or list_names(task))[0], excluded
        file.listed_in = listed_in
        if task.exclusions is None and file.stored_exclusions():
            file.warnings.append(
                "A model in this file was fitted without some sweeps, but this analysis uses them "
                "all. To leave them out here too, pass `exclude=`."
            )
        yield file
    for node in file.pending:
        if draft:
            draft.append(node)
    if draft and file.observations:
        file.warnings += replace_spike_tables(draft.path, file.observations, file.pending[-1].name)


def _scratch_draft(stack: ExitStack) -> Draft:
    path = Path(stack.enter_context(TemporaryDirectory(prefix="nwbcomp-")), "c.nwb")
    return Draft(path, path)


def load_analyses(path: FileLike, kind: str | None = None) -> list[Analysis]:
    """Return the analyses and models in a file, or only those of one `kind`, oldest first."""
    with open_stored(path) as file:
        return [] if file is None else stored_analyses(file, kind)


def _without(records: list[SweepRecord], excluded: Mapping[str, str]) -> list[SweepRecord]:
    kept = [] if WHOLE_CELL in excluded else [r for r in records if r.name not in excluded]
    if not kept:
        reasons = "; ".join(dict.fromkeys(excluded.values()))
        raise ExcludedError(
            f"The recording is excluded ({reasons}). To use it, take those exclusions back."
        )
    return kept


def _is_usable(run: StoredRun, request: Request) -> bool:
    agrees = request.reading.to_json() in ({}, run.reading.to_json())
    if agrees and request.corrections in (Corrections(), run.recipe.corrections):
        return True
    if request.run is not None:
        raise InputError(
            f"The run {run.name!r} was made with other units, channels or corrections than those "
            "given now. Leave out either those options or `run=`."
        )
    return False


def select_records(run: StoredRun, reading: ReadOptions) -> list[SweepRecord]:
    """Return the selected records. The reader selects, so sweep numbers agree in all commands."""
    if reading.sweeps is None and reading.electrodes is None:
        return run.sweeps
    options = replace(run.reading, sweeps=reading.sweeps, electrodes=reading.electrodes)
    with open_recording(run.file.source, options) as recording:
        matched = run.match(recording.sweeps)
    return [record for record in run.sweeps if record.name in matched]


def _selected(run: StoredRun, reading: ReadOptions) -> list[SweepRecord]:
    chosen = select_records(run, reading)
    if chosen is not run.sweeps and not any(sweep.trace for sweep in chosen):
        raise InputError(
            f"The run {run.name!r} has compensated none of the selected sweeps. Select others, or "
            "compensate these first."
        )
    return chosen
