"""The steps that compensate a file: open, group, estimate, apply, assess and write."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from nwbcomp.analysis.quality import assess
from nwbcomp.compensators.applying import apply
from nwbcomp.compensators.estimating import Estimates
from nwbcomp.compensators.experiment import estimate_experiment
from nwbcomp.compensators.grouping import HELD_SAMPLES, find_experiments
from nwbcomp.compensators.reference import estimate_references, known
from nwbcomp.core.causes import UNREVEALING
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import free_garbage
from nwbcomp.io.cell import Cell
from nwbcomp.io.formats import open_recording
from nwbcomp.io.metadata import missing_for_dandi
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb.draft import Draft
from nwbcomp.io.nwb.inputs import Inputs
from nwbcomp.io.nwb.nodes import MEMBRANE_TESTS, MODULE, Node
from nwbcomp.io.nwb.pathless import Location, PathlessFile
from nwbcomp.io.nwb.provenance import Provenance, next_sequence
from nwbcomp.io.nwb.reader import missing_electrodes
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.nwb.writing import NothingCompensated, run_node
from nwbcomp.io.recording import OpenRecording, RawSweep
from nwbcomp.pipeline.calibrating import methods_for
from nwbcomp.pipeline.membrane_tests import find_membrane_tests
from nwbcomp.pipeline.plan import Stamp
from nwbcomp.pipeline.request import Progress, Request, run_name
from nwbcomp.pipeline.summary import FileSummary, list_recording_warnings, summarise_sweeps


def add_run(
    source: Location | Cell,
    draft: Draft,
    request: Request,
    stamp: Stamp,
    progress: Progress | None,
    keeps_unrevealing: bool = False,
) -> FileSummary:
    """Compensate a recording of one file or several, and store it and the run in `draft`.

    With `keeps_unrevealing`, the run is stored even if no sweep's stimulus allows the electrode to
    be estimated.
    """
    with _open_as_nwb(source, request, draft) as (recording, is_converted):
        runs = [_run_header(recording, request, stamp)]
        methods = methods_for(recording, request)
        sweeps = methods.skip_uncalibrated(recording.sweeps)
        reads = _TwoReads(len(sweeps), progress)
        tests = find_membrane_tests(sweeps)
        recipe = replace(request.recipe, membrane_tests=tests)

        # The first read keeps each sweep's electrode estimate, and none of its samples.
        electrodes: Estimates = {}
        references: Estimates = {}
        for experiment in find_experiments(sweeps, recipe.corrections, tests, reads.first):
            method = methods.of(experiment.electrode)
            electrodes |= estimate_experiment(method, experiment)
            references |= estimate_references(method, experiment, electrodes)

        # The second read compensates and writes one sweep at a time.
        draft.start_from(recording.file)
        if missing := missing_electrodes(recording):
            draft.add_electrodes(missing)
        if request.clamp and not references:  # Only voltage clamp is left to store.
            runs, records = [], _list_skipped(sweeps, electrodes)
        else:
            with draft.new_run(runs[0], methods.calibrations) as run:
                for sweep in sweeps:
                    samples, inputs = _read(sweep, recording)
                    method, electrode = methods.of(sweep.electrode), electrodes.get(sweep)
                    # The stored current is kept only if it must be copied into the run.
                    result = apply(method, samples, electrode, recipe, lean=bool(inputs.response))
                    if isinstance(result, Skipped):
                        run.add_skipped(result, inputs)
                    else:
                        result = _with_context(result, sweep, references[sweep])
                        run.add(result, assess(result), inputs)
                    del result  # Otherwise it would stay in memory with the next result.
                    reads.second()
                records, kept = run.records, UNREVEALING if keeps_unrevealing else ()
                if not any(record.electrode or record.skip_cause in kept for record in records):
                    raise NothingCompensated.of(records)

        # Voltage clamp comes last, because it can use the access resistance from current clamp.
        corrected, correction = [], None
        if request.clamp:
            from nwbcomp.pipeline.clamp_run import add_correction  # Most runs do not need it.

            header = _correction_header(recording, request, stamp, runs)
            corrected = add_correction(recording, draft, header, request, references)
            if any(record.electrode for record in corrected):
                runs, correction = [*runs, header], header.name
            elif not runs:
                raise NothingCompensated.of(list({r.name: r for r in records + corrected}.values()))
        if tests:
            draft.append(_tests_node(tests, runs, recording))

    return FileSummary(
        recording.path,
        draft.output,
        "compensated",
        runs[0].name,
        runs[0].attributes["method"],
        warnings=[*recording.warnings, *methods.warnings, *list_recording_warnings(records)],
        sweeps=summarise_sweeps(records, corrected),
        membrane_tests=tests,
        missing_for_dandi=missing_for_dandi(recording.metadata) if is_converted else [],
        correction=correction,
    )


@contextmanager
def _open_as_nwb(
    source: Location | Cell, request: Request, draft: Draft
) -> Iterator[tuple[OpenRecording, bool]]:
    """Yield the recording as an NWB file on disk, and whether it had to be converted.

    A file without a path is fetched whole, unless only some of its sweeps are asked for.
    """
    wants_all = request.reading.sweeps is None and request.reading.electrodes is None
    with open_recording(source, request.reading) as recording:
        if all(s.skip_reason and not (s.clamp and request.clamp) for s in recording.sweeps):
            raise NothingCompensated.of(_list_skipped(recording.sweeps, {}))
        if recording.is_nwb and isinstance(source, Path):
            yield recording, False
            return
        if isinstance(source, PathlessFile) and wants_all and draft.fetch(source):
            with open_recording(draft.scratch, request.reading) as fetched:
                yield fetched, False
            return
        from nwbcomp.io.nwb.convert import convert  # This imports PyNWB, which is slow.

        calibration = None if request.calibration_file else request.calibration_sweeps
        converted = convert(recording, draft.scratch, calibration)
    del recording  # Some formats hold all their samples in memory.
    free_garbage(sum(sweep.count for sweep in converted.all_sweeps))
    with converted:
        yield converted, True


def _run_header(recording: OpenRecording, request: Request, stamp: Stamp) -> Node:
    """Return the new run without its sweeps: its name, method, settings and provenance."""
    name = run_name(request.name, _names_in(recording))
    modules = [type(request.method).__module__]
    provenance = Provenance.now(next_sequence(recording.file), modules, **stamp._asdict())
    return run_node(name, request.recipe, provenance, recording.options.to_json())


def _correction_header(
    recording: OpenRecording, request: Request, stamp: Stamp, before: Sequence[Node]
) -> Node:
    """Return the header of a run in voltage clamp. Its name is numbered if it is taken."""
    name = free_name(request.name or "series_resistance", _names_in(recording, before))
    provenance = Provenance.now(next_sequence(recording.file) + len(before), **stamp._asdict())
    return run_node(name, request.clamp_recipe, provenance, recording.options.to_json())


def _tests_node(
    tests: Sequence[MembraneTestRecord], runs: Sequence[Node], recording: OpenRecording
) -> Node:
    from nwbcomp.io.nwb.membrane_tests import tests_node  # Importing pandas is slow.

    name = free_name(MEMBRANE_TESTS, _names_in(recording, runs))
    provenance = Provenance.now(next_sequence(recording.file) + len(runs))
    return tests_node(name, tests, runs[0].target, provenance)


def _names_in(recording: OpenRecording, added: Sequence[Node] = ()) -> list[str]:
    return [*recording.file.get(f"processing/{MODULE}", ()), *(node.name for node in added)]


def _list_skipped(sweeps: Sequence[RawSweep], electrodes: Estimates) -> list[SweepRecord]:
    """Return the records of sweeps that were all skipped, with their reasons."""
    return [
        SweepRecord(sweep.name, sweep.electrode, found.reason, found.cause)
        if isinstance(found := electrodes.get(sweep), Skipped)
        else SweepRecord(sweep.name, sweep.electrode, sweep.skip_reason, sweep.skip_cause)
        for sweep in sweeps
    ]


def _read(sweep: RawSweep, recording: OpenRecording) -> tuple[RawSweep, Inputs]:
    """Return the sweep and its checksums. A short sweep keeps its samples from that read."""
    try:
        sweep = sweep.in_memory() if sweep.count <= HELD_SAMPLES else sweep
        return sweep, Inputs.of(sweep, recording.file)
    except InputError as error:
        sweep = sweep.skipped(str(error))
        return sweep, Inputs.of(sweep, recording.file)


def _with_context(
    result: Compensation, sweep: RawSweep, reference: Electrode | Skipped
) -> Compensation:
    """Add what the verdict needs: the reader's warnings and the default method's estimate."""
    electrode = result.electrode.warned(*sweep.warnings)
    return replace(result, electrode=electrode, find_reference=known(reference))


class _TwoReads:
    """The progress of a compensation, of which each read of the sweeps is one half."""

    def __init__(self, sweeps: int, progress: Progress | None) -> None:
        self._sweeps, self._progress = sweeps, progress or (lambda done, total: None)
        self._looks = self._written = 0

    def first(self) -> None:
        """Count one read by a method. A method may reread, so progress only approaches half."""
        self._looks += 1
        self._progress(self._sweeps * self._looks / (self._looks + self._sweeps), 2 * self._sweeps)

    def second(self) -> None:
        """Count a sweep that has been written."""
        self._written += 1
        self._progress(self._sweeps + self._written, 2 * self._sweeps)
