"""Compensation of one file, sweep by sweep."""

import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from nwbcomp.analysis.quality import assess
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.pooling import Loader
from nwbcomp.compensators.running import compensate_sweeps
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import FileError, InputError, NwbcompWarning
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.sweep import OnDemand
from nwbcomp.io.destination import Destination
from nwbcomp.io.formats import open_recording
from nwbcomp.io.recording import OpenRecording
from nwbcomp.io.store.draft import Draft, drafting
from nwbcomp.io.store.inputs import Inputs, target_at
from nwbcomp.io.store.nodes import MODULE, free_name
from nwbcomp.io.store.provenance import Provenance, next_sequence
from nwbcomp.io.store.sweeps_table import SweepRecord
from nwbcomp.io.store.writing import Entry, NothingCompensated, RunLayout
from nwbcomp.workflows.calibrating import Methods, methods_for
from nwbcomp.workflows.request import Request, check_run_name, file_digest
from nwbcomp.workflows.summary import FileSummary, SweepSummary

Progress = Callable[[float, float], None]


def compensate_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    method: str | Compensator = "robust",
    *,
    in_place: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> FileSummary:
    """Compensate a recording's sweeps, and store the result with the recording as NWB.

    The output appears whole or not at all. Memory follows the longest sweep, not the file.

    Parameters
    ----------
    source : path
        An NWB file, which is copied and added to; or any other format that `read` takes.
    output : path, optional
        A file or a folder. By default, ``<name>_compensated.nwb`` beside the source.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted one is applied and not refitted.
    in_place : bool
        Add to the source itself, beside any earlier run.
    overwrite : bool
        Replace an existing output.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Other Parameters
    ----------------
    calibration : path, or sweeps such as ``"0-2"``
        Another file, or sweeps of this one, to fit on. The fit is applied to all the sweeps.
    calibration_sweeps : str, int or list
        Which sweeps of a calibration file to fit on.
    name : str
        What to call the run; by default ``compensation``, numbered if that is taken.
    junction_potential, holding_current, bridge_balance, tolerance : Quantity
        As for `compensate`.
    **reading : optional
        As for `read`: ``sweeps``, ``electrodes``, ``voltage_unit`` and so on.

    Returns
    -------
    FileSummary
        The `output`, and each sweep's status, resistance, verdict and warnings.

    Raises
    ------
    FileError
        If the source cannot be read, or the output exists or cannot be written.
    EstimationError
        If no sweep can be compensated. Nothing is written then.

    Warns
    -----
    NwbcompWarning
        For each distinct warning, and each skipped sweep.
    """
    destination = Destination(output, in_place, overwrite)
    summary = run_request(Path(source), destination, Request.of(method, **options), progress)
    doubts = list(summary.warnings)
    for sweep in summary.sweeps:
        doubts += [f"{sweep.name} was skipped: {sweep.reason}"] if sweep.reason else sweep.warnings
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, NwbcompWarning, stacklevel=2)
    return summary


def run_request(
    source: Path, destination: Destination, request: Request, progress: Progress | None = None
) -> FileSummary:
    """`compensate_file`, with its arguments checked and without its warnings."""
    output = destination.path_for(source)
    if (
        not destination.in_place
        and output.exists()
        and any(map(output.samefile, request.side_files))
    ):
        raise FileError(f"the output {output} is one of the inputs. Name another file.")
    with drafting(source, destination, "compensated") as draft:
        return add_run(source, draft, request, progress)


def add_run(source: Path, draft: Draft, request: Request, progress: Progress | None) -> FileSummary:
    """Start `draft` from `source`, converted to NWB if need be, and add a run to it."""
    with ExitStack() as stack:
        recording = stack.enter_context(open_recording(source, request.reading))
        if all(sweep.skip_reason for sweep in recording.sweeps):
            raise NothingCompensated.of(
                [SweepRecord(s.name, s.electrode, s.skip_reason) for s in recording.sweeps]
            )
        if not recording.is_nwb:
            from nwbcomp.io.convert import convert

            recording = stack.enter_context(convert(recording, draft.scratch))
        name = run_name(request.name, list(recording.file.get(f"processing/{MODULE}", ())))
        methods = methods_for(recording, request)
        provenance = Provenance.now(
            next_sequence(recording.file),
            [type(request.method).__module__],
            source=file_digest(source),
            request=request.digest(),
        )
        layout = RunLayout(
            request.recipe,
            _entries(recording, methods, request.recipe, progress or (lambda *_: None)),
            provenance,
            methods.calibrations,
            recording.options.to_json(),
        )
        draft.start_from(recording.file)
        draft.append(layout.node(name))
    return FileSummary(
        source,
        draft.output,
        "compensated",
        name,
        request.method.name,
        warnings=[*recording.warnings, *methods.warnings],
        sweeps=[SweepSummary.of(record) for record in layout.records],
    )


def run_name(wanted: str | None, taken: Collection[str]) -> str:
    """The name for a new run in a file whose results have the names `taken`."""
    if wanted is not None and wanted in taken:
        raise InputError(f"the file has a result called {wanted!r}. Choose another name.")
    check_run_name(wanted)
    return wanted or free_name("compensation", taken)


def outcomes_by_pool(
    pools: Sequence[Any],
    methods: Mapping[Any, Compensator],
    load: Loader,
    recipe: Recipe,
) -> Iterator[Compensation | Skipped | None]:
    """Each sweep's outcome by the method of its pool, in order; None if its pool has no method."""
    streams = {}
    for pool, method in methods.items():
        members = OnDemand(load, [index for index, other in enumerate(pools) if other == pool])
        same = [pool] * len(members)
        streams[pool] = compensate_sweeps(method, members.__getitem__, same, recipe)
    return (next(streams[pool]) if pool in streams else None for pool in pools)


def _entries(
    recording: OpenRecording, methods: Methods, recipe: Recipe, progress: Progress
) -> Iterator[Entry]:
    sweeps = recording.sweeps
    electrodes = [sweep.electrode for sweep in sweeps]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(electrodes))}
    loads = written = 0

    def load(index: int) -> tuple[Any, Any]:
        nonlocal loads
        loads += 1
        # How often a method reads each sweep is its own affair, so its half is only approached.
        progress(written + len(sweeps) * loads / (loads + len(sweeps)), 2 * len(sweeps))
        return sweeps[index].load()

    outcomes = outcomes_by_pool(electrodes, methods.by_electrode, load, recipe)
    for sweep, outcome in zip(sweeps, outcomes, strict=True):
        if outcome is None:
            sweep = sweep.skipped(
                f"no calibration sweep is of the electrode {sweep.electrode}. Name one as well."
            )
            outcome = Skipped(str(sweep.skip_reason))
        outcome = replace(outcome, name=sweep.name, electrode_name=sweep.electrode)
        quality = None
        if isinstance(outcome, Compensation):
            outcome = replace(outcome, electrode=outcome.electrode.warned(*sweep.warnings))
            quality = assess(outcome)
        electrode = target_at(sweep.electrode_path) if sweep.electrode_path else None
        inputs = Inputs.of(sweep, recording.file)
        yield Entry(outcome, electrode, inputs, quality, numbers[sweep.electrode])
        written += 1
    progress(2 * len(sweeps), 2 * len(sweeps))
