"""The path of a sweep from file to file: open, group, estimate, apply, assess, write."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from nwbcomp.analysis.quality import assess
from nwbcomp.compensators.applying import apply
from nwbcomp.compensators.estimating import Estimates, estimate
from nwbcomp.compensators.grouping import group_sweeps
from nwbcomp.compensators.reference import estimate_references, known
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.io.formats import open_recording
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep
from nwbcomp.io.store.draft import Draft
from nwbcomp.io.store.inputs import Inputs
from nwbcomp.io.store.nodes import MODULE, Node
from nwbcomp.io.store.provenance import Provenance, next_sequence
from nwbcomp.io.store.sweeps_table import SweepRecord
from nwbcomp.io.store.writing import NothingCompensated, run_node
from nwbcomp.workflows.calibrating import methods_for
from nwbcomp.workflows.progress import Progress, TwoReads
from nwbcomp.workflows.request import Request, file_digest, run_name
from nwbcomp.workflows.summary import FileSummary, SweepSummary


def add_run(
    sources: Sequence[Path], draft: Draft, request: Request, progress: Progress | None
) -> FileSummary:
    """Compensate a recording of one file or several, and store it and the run in `draft`."""
    recipe = request.recipe
    with _open_as_nwb(sources, request.reading, draft.scratch) as recording:
        header = _run_header(sources, recording, request)
        methods = methods_for(recording, request)
        sweeps = methods.skip_uncalibrated(recording.sweeps)
        reads = TwoReads(len(sweeps), progress)

        # The first read keeps each sweep's electrode, and none of its samples.
        electrodes: Estimates = {}
        references: Estimates = {}
        for group in group_sweeps(sweeps, recipe.corrections, reads.first):
            method = methods.of(group.electrode)
            electrodes |= estimate(method, group)
            references |= estimate_references(method, group, electrodes)

        # The second read takes one sweep at a time all the way into the output.
        draft.start_from(recording.file)
        with draft.new_run(header, methods.calibrations) as run:
            for sweep in sweeps:
                samples = _read(sweep)
                inputs = Inputs.of(samples, recording.file)
                result = apply(methods.of(sweep.electrode), samples, electrodes.get(sweep), recipe)
                if isinstance(result, Skipped):
                    run.add_skipped(result, inputs)
                else:
                    result = _with_context(result, sweep, references[sweep])
                    run.add(result, assess(result), inputs)
                reads.second()

    warnings = [*recording.warnings, *methods.warnings]
    done = [SweepSummary.of(record) for record in run.records]
    return FileSummary(
        sources[0], draft.output, "compensated", header.name, recipe.method, None, warnings, done
    )


@contextmanager
def _open_as_nwb(
    sources: Sequence[Path], reading: ReadOptions, scratch: Path
) -> Iterator[OpenRecording]:
    """The recording itself if it is one NWB file, and otherwise a conversion of it at `scratch`."""
    with open_recording(sources, reading) as recording:
        if all(sweep.skip_reason for sweep in recording.sweeps):
            raise NothingCompensated.of(
                [SweepRecord(s.name, s.electrode, s.skip_reason) for s in recording.sweeps]
            )
        if recording.is_nwb:
            yield recording
            return
        from nwbcomp.io.convert import convert  # Imports PyNWB, which takes long.

        with convert(recording, scratch) as converted:
            yield converted


def _run_header(sources: Sequence[Path], recording: OpenRecording, request: Request) -> Node:
    """The new run without its sweeps: its name, its recipe and its provenance."""
    name = run_name(request.name, list(recording.file.get(f"processing/{MODULE}", ())))
    provenance = Provenance.now(
        next_sequence(recording.file),
        [type(request.method).__module__],
        source=file_digest(*sources),
        request=request.digest(),
    )
    return run_node(name, request.recipe, provenance, recording.options.to_json())


def _read(sweep: RawSweep) -> RawSweep:
    """With its samples in memory, for both its checksums and its compensation."""
    try:
        return sweep.in_memory()
    except InputError as error:
        return sweep.skipped(str(error))


def _with_context(
    result: Compensation, sweep: RawSweep, reference: Electrode | Skipped
) -> Compensation:
    """With what its verdict needs: the reader's warnings about the sweep, and the reference."""
    electrode = result.electrode.warned(*sweep.warnings)
    return replace(result, electrode=electrode, find_reference=known(reference))
