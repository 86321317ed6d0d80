"""Checking that a run's inputs are unchanged, and that a replay gives the same result."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.adjusting import add_resistance, as_estimated, get_added
from nwbcomp.compensators.applying import apply, subtract
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.estimating import Estimates
from nwbcomp.compensators.experiment import estimate_experiment
from nwbcomp.compensators.grouping import SignalSweep, find_experiments
from nwbcomp.compensators.injected import stored_sweep
from nwbcomp.core.electrode import Electrode, Skipped, aligned
from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.core.plausibility import SMALLEST_CURRENT
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import BIAS, LOWPASS, STATED_BRIDGE, STATED_LOWPASS, Pair, mark_junction
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.core.units import magnitude
from nwbcomp.io.nwb.clamp_runs import StoredCorrection, open_any_run
from nwbcomp.io.nwb.inputs import References, StoredInputs
from nwbcomp.io.nwb.pathless import FileLike, Location, locate
from nwbcomp.io.nwb.provenance import Provenance
from nwbcomp.io.nwb.runs import StoredRun, named_run_groups
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.pipeline.calibrating import fit_copy
from nwbcomp.pipeline.reading import method_of, open_results
from nwbcomp.pipeline.request import Progress
from nwbcomp.voltage_clamp.result import ClampResult

# A parameter or a kernel may differ by this fraction of its size, as it can between processors.
_SHARE = 1e-3
# A trace may differ by this much: far above single precision, and below a digitiser's step.
_TOLERANCE_V = 1e-5


@dataclass
class RunCheck:
    """The result of checking one run.

    Attributes
    ----------
    replayed : int
        How many compensated sweeps were computed again.
    largest_difference_mV : float or None
        The largest difference between a stored and a replayed trace.
    problems : list of str
        Every difference, and whatever kept the run from being checked.
    notes : list of str
        Notes on how the run was replayed, and on software versions that may explain a difference.
    estimate_repeated : bool
        False if the stored electrode estimate was applied again, as it is for a run made by another
        version of its method.
    """

    name: str
    method: str | None = None
    replayed: int = 0
    largest_difference_mV: float | None = None
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    estimate_repeated: bool = True

    @property
    def ok(self) -> bool:
        """Whether the run was replayed and nothing differs."""
        return not self.problems


@dataclass(frozen=True, repr=False)
class Verification:
    """The checks of the runs in a file. The object is true if every run passed."""

    path: Location
    runs: Sequence[RunCheck]

    @property
    def ok(self) -> bool:
        """Whether every run was replayed and nothing differs."""
        return all(run.ok for run in self.runs)

    def __bool__(self) -> bool:
        return self.ok

    def to_json(self) -> dict[str, Any]:
        """Return the checks as plain values for JSON."""
        runs = [{**asdict(run), "ok": run.ok} for run in self.runs]
        return {"file": str(self.path), "ok": self.ok, "runs": runs}

    def __repr__(self) -> str:
        lines = [f"\n  {run.name}: {text}" for run in self.runs for text in run.problems or ["ok"]]
        return f"<Verification of {self.path.name}{''.join(lines)}>"


def verify(
    path: FileLike,
    run: str | None = None,
    *,
    tolerance: pq.Quantity | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Check a file's raw samples against their checksums, and replay its runs from the file alone.

    If a run was made by another version of its method, its estimate cannot be repeated. The stored
    electrode estimate is applied again instead, and the notes say so.

    Parameters
    ----------
    path : path, URL or open NWB file
        An NWB file that has been compensated. It is not changed.
    run : str, optional
        The name of the run to check. By default, all are checked.
    tolerance : Quantity, optional
        The largest difference allowed between a stored and a replayed trace; by default 0.01 mV.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    Verification
        An object that is true if every run passed. Its ``runs`` give each difference, in
        millivolts.

    Examples
    --------
    >>> nwbcomp.verify(nwbcomp.compensate_file("cell.nwb", sweeps="0-1").output)
    <Verification of cell_compensated.nwb
      compensation: ok>
    """
    volts = tolerance_in_volts(tolerance)
    with open_results(path := locate(path)) as file:
        groups, references, checks = named_run_groups(file, run), References(file), []
        for name, group in groups.items():
            checks.append(check := RunCheck(name))
            try:
                for share in _check(open_any_run(group, references), check, volts):
                    if progress:
                        progress(len(checks) - 1 + share, len(groups))
            except NwbcompError as error:
                check.problems.append(f"The run cannot be replayed. {error}")
    return Verification(path, checks)


def tolerance_in_volts(tolerance: pq.Quantity | None) -> float:
    """Check the user's tolerance, and return it in volts."""
    volts = _TOLERANCE_V if tolerance is None else magnitude(tolerance, pq.V, "tolerance")
    if volts < 0:
        raise InputError("The tolerance is negative. Give a voltage such as 0.01 mV.")
    return volts


def _check(run: StoredRun, check: RunCheck, tolerance: float) -> Iterator[float]:
    """Fill in `check`, and yield the fraction that is done after each sweep."""
    check.method = run.recipe.method
    given = [record for record in run.sweeps if record.inputs and all(record.inputs.checksums)]
    used = [(record.name, record.inputs) for record in given if record.inputs]
    used += [(f"calibration sweep {n}", i) for fit in run.calibrations for n, i in fit.sweeps]
    for name, inputs in used:
        check.problems += [f"{name}: {problem}" for problem in _changed(inputs, run)]

    for done, (record, outcome) in enumerate(_replay(run, given, check), 1):
        if isinstance(outcome, Skipped):
            found = [f"The replay skips this sweep. {outcome.reason}"] * bool(record.trace)
        elif not record.trace:
            found = ["The run skipped this sweep, but the replay compensates it."]
        else:
            if isinstance(outcome, Compensation):
                outcome = add_resistance(outcome, get_added(record.electrode))
            found = list(_differences(run, record, outcome, tolerance, check))
            check.replayed += 1
        check.problems += [f"{record.name}: {problem}" for problem in found]
        yield done / len(given)


def _replay(
    run: StoredRun, records: Sequence[SweepRecord], check: RunCheck
) -> Iterator[tuple[SweepRecord, Compensation | ClampResult | Skipped]]:
    if isinstance(run, StoredCorrection):
        from nwbcomp.pipeline.clamp_run import correct_again  # Most files do not need it.

        check.notes = list(_other_packages(run))
        return correct_again(run, records)
    method = method_of(run)
    check.estimate_repeated = method.version == run.recipe.version and not run.recipe.is_partial
    if run.recipe.is_partial:
        check.notes.append(
            "The run does not hold all the sweeps that were estimated together, in their order. "
            "So the estimate was not repeated: the stored electrode estimate was applied again."
        )
    elif not check.estimate_repeated:
        check.notes.append(
            f"The run used version {run.recipe.version} of {method.name}, and this is version "
            f"{method.version}, which gives other results. So the estimate was not repeated: the "
            "stored electrode estimate was applied again."
        )
    check.notes += _other_packages(run, type(method).__module__)
    replay = _estimated_again if check.estimate_repeated else _applied_again
    return replay(method, run, records, check)


def _estimated_again(
    method: Compensator, run: StoredRun, records: Sequence[SweepRecord], check: RunCheck
) -> Iterator[tuple[SweepRecord, Compensation | Skipped]]:
    together: dict[tuple[int, str | None], list[SweepRecord]] = {}
    for record in records:
        together.setdefault((record.group, record.electrode_name), []).append(record)
    for (number, name), members in together.items():
        fitted = _as_fitted(method, run, name, check)
        sweeps = [SignalSweep(r.name, name, partial(sweep_as_given, run, r)) for r in members]
        tests = [test for test in run.recipe.membrane_tests if test.group in (None, number)]
        electrodes: Estimates = {}
        for experiment in find_experiments(sweeps, run.recipe.corrections, tests):
            electrodes |= estimate_experiment(fitted, experiment)
        for record, sweep in zip(members, sweeps, strict=True):
            yield record, apply(fitted, sweep, electrodes.get(sweep), run.recipe)


def _applied_again(
    method: Compensator, run: StoredRun, records: Sequence[SweepRecord], check: RunCheck
) -> Iterator[tuple[SweepRecord, Compensation | Skipped]]:
    for record in records:
        if record.electrode is None:
            yield record, Skipped(str(record.reason))
            continue
        # That version may have inferred a different injected current from the same signals.
        stored = run.load(record)
        pair = stored.raw, stored.current
        pair[1].annotations.pop(BIAS, None)
        sweep = replace(
            stored_sweep(pair, run.recipe.corrections), current=stored.as_sweep().current
        )
        yield record, subtract(method, pair, sweep, as_estimated(record.electrode), run.recipe)


def _as_given(run: StoredRun, inputs: StoredInputs | None, stored: Electrode | None) -> Pair:
    """Return raw signals with the rig settings that the run used, which may not be the file's."""
    pair = run.raw(inputs)
    if stored is not None:
        lowpass, bridge = (stored.parameters.get(name) for name in (STATED_LOWPASS, STATED_BRIDGE))
        pair[0].annotations[LOWPASS] = lowpass and lowpass.values[0] * pq.Hz
        pair[0].annotations[STATED_BRIDGE] = bridge and bridge.values[0] * pq.ohm
        mark_junction(pair[0], run.recipe.junction_for(stored).stated)
    return pair


def sweep_as_given(run: StoredRun, record: SweepRecord) -> Pair:
    """Return a sweep's raw signals with the rig settings and bias current that the run used."""
    pair = _as_given(run, record.inputs, record.electrode)
    if record.electrode is not None:
        bias = record.electrode.parameters.get(BIAS)
        pair[1].annotations[BIAS] = bias and bias.values[0] * pq.A
    return pair


def _changed(inputs: StoredInputs, run: StoredRun) -> list[str]:
    try:
        now = inputs.checksums_in(run.file)
    except InputError as error:
        return [str(error)]
    roles = ("current", "command") if isinstance(run, StoredCorrection) else ("voltage", "current")
    return [
        f"The raw {role} has changed since the run: its checksum differs."
        for role, old, new in zip(roles, inputs.checksums, now, strict=True)
        if old != new
    ]


def _other_packages(run: StoredRun, *plugins: str) -> Iterator[str]:
    here = Provenance.now(0, plugins).software
    for package, version in run.provenance.software.items():
        if here.get(package, version) != version:
            yield f"The run used {package} {version}, and this is {here[package]}."


def _as_fitted(
    method: Compensator, run: StoredRun, electrode: str | None, check: RunCheck
) -> Compensator:
    calibration = run.calibration_for(electrode)
    if calibration is None:
        return method
    if not calibration.sweeps:
        fitted = method_of(run)
        fitted.calibration_ = Calibration(calibration.typical)
        check.notes.append(
            "The run was given a fitted electrode estimate, which was applied as stored."
        )
        return fitted
    pairs = [_as_given(run, inputs, calibration.typical) for _, inputs in calibration.sweeps]
    fitted = fit_copy(method, pairs)
    if differing := _differing(calibration.typical, fitted.electrode_):
        check.problems.append(f"The replayed calibration differs in its {', '.join(differing)}.")
    return fitted


def _differences(
    run: StoredRun,
    record: SweepRecord,
    replayed: Compensation | ClampResult,
    tolerance: float,
    check: RunCheck,
) -> Iterator[str]:
    if isinstance(replayed, ClampResult):
        assert isinstance(run, StoredCorrection)
        loaded = run.load_corrected(record)
        voltage, size = loaded.voltage, np.ptp(as_trace(replayed.raw, pq.A, "current").extent())
        currents = {"corrected current": (loaded.current, replayed.current)}
    else:
        voltage, size = run.trace(record), np.abs(replayed.as_sweep().current.extent()).max()
        currents = {
            "current into the cell": (run.current(record, "cell_current"), replayed.cell_current),
            "injected current": (
                run.current(record, "injected_current"),
                replayed.corrected_current,
            ),
        }
    largest = _largest_difference(voltage, replayed.voltage, pq.V)
    if np.isinf(largest):
        yield "The stored and the replayed trace differ in their times or their missing samples."
    else:
        check.largest_difference_mV = max(check.largest_difference_mV or 0.0, largest * 1e3)
        if largest > tolerance:
            yield f"The stored trace differs from the replayed one by up to {largest * 1e3:.3g} mV."
    for words, (stored, again) in currents.items():
        is_given = stored is not None or again is not None
        if is_given and _largest_difference(stored, again, pq.A) > max(
            _SHARE * size, SMALLEST_CURRENT
        ):
            yield f"The stored {words} differs from the replayed one."
    if record.electrode and (differing := _differing(record.electrode, replayed.electrode)):
        yield f"The replayed electrode estimate differs in its {', '.join(differing)}."


def _largest_difference(stored: Any, replayed: Any, unit: pq.Quantity) -> float:
    """Return the largest difference, or infinity if the signals' sample times differ."""
    if stored is None or replayed is None or len(stored) != len(replayed):
        return np.inf
    rate = rate_of(replayed)
    ends = [[start_of(s), start_of(s) + len(s) / rate_of(s)] for s in (stored, replayed)]
    if not np.allclose(ends[0], ends[1], rtol=1e-6, atol=0.5 / rate):
        return np.inf
    largest = 0.0
    chunks = (as_trace(signal, unit, "trace").chunks() for signal in (stored, replayed))
    for first, second in zip(*chunks, strict=True):
        if not np.array_equal(np.isnan(first), np.isnan(second)):
            return np.inf
        largest = np.fmax.reduce(np.abs(first - second), initial=largest)
    return float(largest)


def _differing(stored: Electrode, replayed: Electrode) -> list[str]:
    """Return the names of the parts of two electrode estimates that differ."""
    old, new = _parts(stored, replayed), _parts(replayed, stored)
    return [
        name
        for name in {**old, **new}
        if name not in old or name not in new or not _is_close(old[name], new[name])
    ]


def _parts(electrode: Electrode, other: Electrode) -> dict[str, np.ndarray]:
    parts = {"list of windows": electrode.times, "list of jumps": electrode.jumps}
    for name, parameter in electrode.parameters.items():
        parts[name] = parameter.values
        if parameter.errors is not None:
            parts[f"{name} error"] = parameter.errors
    for name, kernel in electrode.kernels.items():
        parts[f"{name} kernel"] = aligned([kernel, other.kernels.get(name, kernel)])[0].taps
    return parts


def _is_close(stored: np.ndarray, replayed: np.ndarray) -> bool:
    size = np.abs(replayed[np.isfinite(replayed)]).max(initial=0.0)
    return stored.shape == replayed.shape and np.allclose(
        stored, replayed, rtol=0, atol=_SHARE * size, equal_nan=True
    )
