"""Compensation of signals and blocks in memory."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import neo
import quantities as pq

from nwbcomp.compensators.applying import apply, subtract
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.estimating import Estimates, estimate_together
from nwbcomp.compensators.experiment import conclude, estimate_experiment
from nwbcomp.compensators.grouping import PatchExperiment, Readable, SignalSweep, find_experiments
from nwbcomp.compensators.reference import DeferredReferences
from nwbcomp.compensators.registry import as_method
from nwbcomp.core.clamp import MEMBRANE_TESTS, unpack_tests, unused_tests
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped, skip_for
from nwbcomp.core.errors import EstimationError, InputError, warn
from nwbcomp.core.result import Recipe, checked_tolerance
from nwbcomp.core.segments import ELECTRODE, raw_pair, segments_of
from nwbcomp.core.sweep import Pair, check_pair, load_pair
from nwbcomp.pipeline.membrane_tests import find_tests_in_segments
from nwbcomp.pipeline.results import Result, Results


def compensate(
    voltage: neo.AnalogSignal | neo.Segment | neo.Block | Sequence[neo.Segment],
    current: neo.AnalogSignal | None = None,
    method: str | Compensator = "robust",
    *,
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    bridge_balance: pq.Quantity | None = None,
    tolerance: pq.Quantity | None = None,
) -> Any:
    """Remove the voltage drop across the electrode from a recording.

    Parameters
    ----------
    voltage : neo.AnalogSignal, neo.Segment, neo.Block or list of neo.Segment
        The recorded voltage in any unit, or a segment that holds one sweep's voltage and current,
        or a block of such segments, as `read` returns. In a block, the sweeps of each electrode are
        estimated together, and any membrane tests contribute to the estimate. Proxies are loaded
        one sweep at a time.
    current : neo.AnalogSignal
        The injected current in any unit, at the same times. Leave it out with segments.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted instance is not fitted again.
    junction_potential : Quantity, optional
        A liquid junction potential to subtract; about +14 mV for potassium gluconate.
    holding_current : Quantity, optional
        A holding current that `current` does not include, such as -50 pA. It replaces any bias
        current that the file states.
    bridge_balance : Quantity, optional
        The amplifier's bridge setting during the recording, such as 10 MOhm.
    tolerance : Quantity, optional
        A sweep is good if the upper bound of its residual error is within this voltage. The default
        is 1 mV.

    Returns
    -------
    Result, or Results for a block or a list
        The membrane potential in the units of `voltage`, the resistance over time, and a verdict.
        If no current was injected, the voltage is unchanged and the resistance is NaN.

    Raises
    ------
    InputError
        If the signals' units, timing or sizes are wrong.
    EstimationError
        If nothing in the recording supports an estimate.

    Warns
    -----
    NwbcompWarning
        For each of the results' `warnings`, and each sweep in current clamp that is skipped.

    Examples
    --------
    >>> voltage, current = nwbcomp.read("cell.nwb", sweeps="step_0").segments[0].analogsignals
    >>> result = nwbcomp.compensate(voltage, current)
    >>> drop = (voltage - result.voltage).rescale("mV")  # -200 pA through 25 MOhm
    >>> round(float(drop.min()))
    -5
    """
    if "pynwb" in sys.modules:  # The caller may go on to open a writer for these results.
        from nwbcomp.io.nwb.containers import register_types

        register_types()
    compensator = as_method(method)
    corrections = Corrections.from_quantities(junction_potential, holding_current, bridge_balance)
    recipe = replace(compensator.recipe(corrections), tolerance=checked_tolerance(tolerance))
    segments = segments_of(voltage, current)
    if segments is None or isinstance(voltage, neo.Segment):
        pair = raw_pair(segments[0]) if segments else (voltage, current)
        result = _compensate_pair(compensator, load_pair(pair), recipe)
        warn(result.warnings)
        if segments:
            name, electrode = segments[0].name, segments[0].annotations.get(ELECTRODE)
            named = replace(result, name=name, electrode_name=electrode)
            return Result.of(named, result.calibration)
        return result
    kept = voltage.annotations.get(MEMBRANE_TESTS) if isinstance(voltage, neo.Block) else None
    tests = find_tests_in_segments(segments) or unpack_tests(kept)
    results = _compensate_segments(compensator, segments, replace(recipe, membrane_tests=tests))
    skipped = [skip for skip in results.skipped if not skip.is_clamped]
    texts = [*unused_tests(tests), *(text for result in results for text in result.warnings)]
    warn([*texts, *(f"{skip.name} was skipped. {skip.reason}" for skip in skipped)])
    return results


def _compensate_pair(method: Compensator, pair: Pair, recipe: Recipe) -> Result:
    """Compensate one pair of signals. If a block would skip this sweep, raise that error."""
    check_pair(*pair)
    member, fit = SignalSweep.holding(pair), method.calibration_
    alone = PatchExperiment([member], recipe.corrections)
    alone.align()
    sweep = alone.read(member)
    try:
        electrode = fit.electrode_for(sweep) if fit else estimate_together(method, [sweep])[0]
    except EstimationError as error:
        electrode = skip_for(error)
    electrode = conclude(alone, {member: electrode})[member]
    if isinstance(electrode, Skipped):
        raise EstimationError(electrode.reason)
    later = DeferredReferences(method, alone, {member: electrode})
    result = subtract(method, pair, sweep, electrode, recipe)
    return Result.of(replace(result, find_reference=later.finder(member)), fit)


def _compensate_segments(
    method: Compensator, segments: list[neo.Segment], recipe: Recipe
) -> Results:
    """Compensate segments by the steps of `compensation.add_run`, without a file."""
    sweeps = [SignalSweep.of_segment(s, k) for k, s in enumerate(segments)]
    if not sweeps:
        raise InputError("The block has no segments. Give a block with a segment per sweep.")
    electrodes: Estimates = {}
    references: dict[Readable, DeferredReferences] = {}
    for experiment in find_experiments(sweeps, recipe.corrections, recipe.membrane_tests):
        electrodes |= estimate_experiment(method, experiment)
        later = DeferredReferences(method, experiment, electrodes)
        references |= dict.fromkeys(experiment.members, later)
    results = Results()
    done = [sweep for sweep in sweeps if isinstance(electrodes.get(sweep), Electrode)]
    recipe = replace(recipe, pooled=tuple((sweep.electrode, sweep.name) for sweep in done))
    for sweep in sweeps:
        result = apply(method, sweep, electrodes.get(sweep), recipe)
        if isinstance(result, Skipped):
            results.skipped.append(result)
        else:
            sweep.hold((result.raw, result.current))  # The verdict may be asked for much later.
            result = replace(result, find_reference=references[sweep].finder(sweep))
            results.append(Result.of(result, method.calibration_))
    if not results:
        first = min(results.skipped, key=lambda skip: skip.is_clamped)
        hint = " For voltage clamp, use nwbcomp.correct_series_resistance." * first.is_clamped
        raise EstimationError(f"No sweep could be compensated. {first.name}: {first.reason}{hint}")
    return results
