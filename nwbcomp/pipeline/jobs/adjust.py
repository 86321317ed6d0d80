"""The job of ``adjust``: storing a compensation with the user's resistance for one sweep."""

from dataclasses import replace
from functools import partial
from itertools import count
from math import isclose
from pathlib import Path
from typing import Any

import quantities as pq

from nwbcomp.analysis.quality import assess
from nwbcomp.compensators.adjusting import set_resistance
from nwbcomp.compensators.grouping import SignalSweep, find_experiments
from nwbcomp.compensators.reference import estimate_references, known
from nwbcomp.compensators.robust import Robust
from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.core.result import Compensation
from nwbcomp.core.units import magnitude
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb.draft import Draft, open_stored, read_lineage
from nwbcomp.io.nwb.membrane_tests import tests_node
from nwbcomp.io.nwb.nodes import MEMBRANE_TESTS, MODULE
from nwbcomp.io.nwb.provenance import Provenance, next_sequence
from nwbcomp.io.nwb.runs import StoredRun, stored_runs
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.nwb.writing import CalibrationEntry, run_node
from nwbcomp.io.selection import listing, select
from nwbcomp.pipeline.compensated_file import open_compensated
from nwbcomp.pipeline.discover import ADJUSTED, PathLike, Recordings, Sources, plain_stem
from nwbcomp.pipeline.outputs import digest_values
from nwbcomp.pipeline.plan import Destination, Task, plan_tasks
from nwbcomp.pipeline.reading import load_compensator, method_of, open_run, result_of
from nwbcomp.pipeline.request import Request
from nwbcomp.pipeline.summary import FileSummary, SweepSummary
from nwbcomp.pipeline.verification import sweep_as_given

# An adjusted run stores this as the digest of its request, so that a batch never mistakes it for an
# ordinary compensation.
_REQUEST = digest_values(ADJUSTED)
_DESCRIPTION = (
    " This run is a copy of the run {name} in which the resistance of {sweep} was set by hand. "
    "Each sweep's notes, and the parameter added_resistance in its electrode's time course, give "
    "the size of the change."
)


def adjust_file(
    source: Recordings,
    output: PathLike | None = None,
    *,
    sweep: str,
    resistance: pq.Quantity,
    overwrite: bool = False,
    **options: Any,
) -> FileSummary:
    """Store a compensation in which one sweep uses a resistance that you choose.

    The new trace is the one that the report's slider shows. The output holds the recording, the
    compensation, and a new run that differs from it in that sweep. If the output already holds
    adjustments of the same compensation, the new run keeps them.

    Parameters
    ----------
    source : path, URL or open NWB file; or a list of them
        A compensated file. Any other recording, or the files of a cell, are compensated first.
    output : path, optional
        A file or a folder. By default, ``<name>_adjusted.nwb`` beside the source.
    sweep : str
        The sweep's name, or its number from 0 among those of the run.
    resistance : Quantity
        The resistance to subtract, as a median over the sweep, in any unit of resistance.
    overwrite : bool
        Replace an output of nwbcomp, with any adjustments that it holds.
    **options
        ``run``: the stored compensation to start from; by default the latest.
        ``junction_potential``, ``holding_current`` and ``bridge_balance``, as for `compensate`.
        The options of `read` are accepted too, such as ``sweeps``.

    Returns
    -------
    FileSummary
        The `output`, the new `run`, and the adjusted sweep's resistance in megaohms and verdict.
        The ``status`` is ``done`` if the output already had that resistance.

    Examples
    --------
    >>> summary = nwbcomp.adjust_file("cell.nwb", sweep="step_5", resistance=40 * pq.MOhm)
    >>> summary.output.name, summary.run, summary.sweeps[0].verdict
    ('cell_adjusted.nwb', 'adjusted', 'bad')
    """
    ohms = magnitude(resistance, pq.ohm, "resistance")
    place, request = Destination(output, overwrite=overwrite), Request.of(**options)
    (task,) = plan_tasks(Sources.single(source), request)
    with open_compensated(task) as file:
        shown = file.run
        name = _find_sweep(shown, str(sweep)).name
        origin = _identify(shown)
        path = _choose_output(task, place, origin)
        task = replace(task, destination=replace(place, output=path))
        earlier = None if overwrite else _find_adjusted(path, origin)
        is_done = False
        if earlier:
            with open_run(path, earlier) as run:
                is_done = isclose(_find_sweep(run, name).resistance, ohms, abs_tol=1)
        if not is_done:
            with task.drafting(task.claim(ADJUSTED, "", {}), extends=bool(earlier)) as draft:
                if earlier:  # Another command may have added to the file while this one waited.
                    with open_run(path, _find_adjusted(path, origin)) as run:
                        _add_adjusted(run, draft, name, ohms)
                else:
                    _add_adjusted(shown, draft, name, ohms)
    with open_run(path, _find_adjusted(path, origin)) as run:
        sweeps = [SweepSummary.of(_find_sweep(run, name))]
        status = "done" if is_done else "compensated"
        return FileSummary(task.path, path, status, run.name, run.recipe.method, sweeps=sweeps)


def _find_sweep(run: StoredRun, term: str) -> SweepRecord:
    names = [record.name for record in run.sweeps]
    first, *others = [names.index(term)] if term in names else select(term, names, "sweep")
    if others:
        found = listing([names[k] for k in (first, *others)])
        raise InputError(f"{term!r} matches several sweeps: {found}. Name one of them.")
    return run.sweeps[first]


def _identify(run: StoredRun) -> str:
    """Return a digest that a compensation shares with all the adjustments of it."""
    made = run.provenance
    if made.request_sha256 == _REQUEST:
        return str(made.source_sha256)
    checksums = [record.inputs and record.inputs.checksums for record in run.sweeps]
    return digest_values(checksums, made.request_sha256 or [run.name, made.created])


def _find_adjusted(path: Path, origin: str) -> str | None:
    """Return the name of a file's latest adjustment of that compensation."""
    if not (path.is_file() and read_lineage(path).has_results):
        return None
    with open_stored(path) as file:
        runs = stored_runs(file) if file else []
    stamps = {
        run.name: (run.provenance.source_sha256, run.provenance.request_sha256) for run in runs
    }
    return next((name for name in reversed(stamps) if stamps[name] == (origin, _REQUEST)), None)


def _choose_output(task: Task, place: Destination, origin: str) -> Path:
    """Return the named output, or else the first that is new or adjusts the same compensation."""
    if place.output and not place.folder:
        return Path(place.output)
    folder, stem = place.folder or task.path.parent, f"{plain_stem(task.path)}_{ADJUSTED}"
    paths = (folder / f"{stem}{f'_{k}' * (k > 1)}.nwb" for k in count(1))
    return next(path for path in paths if not path.exists() or _find_adjusted(path, origin))


def _add_adjusted(run: StoredRun, draft: Draft, name: str, ohms: float) -> None:
    """Store the file of `run` in `draft`, with a copy of that run in which one sweep is changed."""
    chosen = _find_sweep(run, name)
    adjusted = set_resistance(_with_reference(run, chosen), ohms)
    taken, place = list(run.file[f"processing/{MODULE}"]), next_sequence(run.file)
    provenance = Provenance.now(place, source=_identify(run), request=_REQUEST)
    header = run_node(free_name(ADJUSTED, taken), run.recipe, provenance, run.reading.to_json())
    words = header.attributes["description"] + _DESCRIPTION.format(name=run.name, sweep=name)
    header = replace(header, attributes={**header.attributes, "description": words})
    calibrations = [
        CalibrationEntry(
            fit.typical, [(n, one.for_writing()) for n, one in fit.sweeps], fit.electrode_name
        )
        for fit in run.calibrations
    ]
    draft.start_from(run.file)
    with draft.new_run(header, calibrations) as writer:
        for number in range(1 + max(record.group for record in run.sweeps)):
            writer.number(str(number))  # Membrane tests refer to the sets of sweeps by number.
        for record in run.sweeps:
            inputs, pool = run.inputs_of(record), str(record.group)
            if record.skipped:
                writer.add_skipped(record.skipped, inputs, pool)
            elif record is chosen:
                writer.add(adjusted, assess(adjusted), inputs, pool)
            else:
                result = result_of(run, record)
                writer.add(result, result.quality, inputs, pool)
    if tests := run.recipe.membrane_tests:
        beside = free_name(MEMBRANE_TESTS, taken)
        draft.append(tests_node(beside, tests, header.target, Provenance.now(place + 1)))


def _with_reference(run: StoredRun, chosen: SweepRecord) -> Compensation:
    """Return a stored sweep with the default method's estimate from its electrode's sweeps."""
    result, name = result_of(run, chosen), chosen.electrode_name
    if result.find_reference or (run.recipe.method == Robust.name and not run.recipe.calibrated):
        return result
    try:
        source = run.file.source
        fitted = run.recipe.calibrated and load_compensator(source, run.name, electrode=name)
        method = fitted or method_of(run)
    except NwbcompError:  # The method is the user's own code, so the sweep is judged alone.
        return result
    pool = {
        record.name: SignalSweep(record.name, name, partial(sweep_as_given, run, record))
        for record in run.sweeps
        if (record.group, record.electrode_name) == (chosen.group, name)
        and record.inputs
        and all(record.inputs.checksums)
    }
    tests = [test for test in run.recipe.membrane_tests if test.group in (None, chosen.group)]
    (experiment,) = find_experiments(list(pool.values()), run.recipe.corrections, tests)
    applied: Any = dict.fromkeys(experiment.members, result.electrode)
    reference = estimate_references(method, experiment, applied)[pool[chosen.name]]
    return replace(result, find_reference=known(reference))
