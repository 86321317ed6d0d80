"""Compensation of signals and blocks in memory."""

import warnings
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import neo
import quantities as pq

from nwbcomp.compensators.applying import apply
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.pooling import estimate_pooled
from nwbcomp.compensators.reference import References, reference_of
from nwbcomp.compensators.registry import as_method
from nwbcomp.compensators.running import compensate_sweeps
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError, NwbcompWarning
from nwbcomp.core.result import Compensation, Recipe, checked_tolerance
from nwbcomp.core.segments import ELECTRODE, raw_pair

if TYPE_CHECKING:
    from nwbcomp.analysis.quality import Quality


class Result(Compensation):
    __doc__ = Compensation.__doc__

    #: The fit that was applied, if the method had been fitted beforehand.
    calibration: Calibration | None = None

    @classmethod
    def of(cls, compensation: Compensation, calibration: Calibration | None = None) -> "Result":
        """`compensation` with its checks and its plot."""
        result = cls(**{f.name: getattr(compensation, f.name) for f in fields(compensation)})
        result.calibration = calibration
        return result

    @cached_property
    def reference(self) -> Electrode | Skipped:
        """The electrode as the default method finds it, by which the trace is judged."""
        return self.find_reference() if self.find_reference else reference_of(self)

    @cached_property
    def quality(self) -> "Quality":
        """How far off the trace may be, and the verdict on it: good, doubtful or bad."""
        from nwbcomp.analysis.quality import assess

        return assess(self)

    def plot(self, axes: Any = None) -> Any:
        """Draw the traces, the current and the resistance, and return the Matplotlib axes."""
        from nwbcomp.report import plot_result

        return plot_result(self, axes)


class Results(list[Result]):
    """The compensated sweeps of a block, in order. The others are in `skipped`, with reasons."""

    def __init__(self, results: Iterable[Result] = (), skipped: Iterable[Skipped] = ()) -> None:
        super().__init__(results)
        self.skipped = list(skipped)

    def __repr__(self) -> str:
        lines = [*map(repr, self), *(f"skipped {s.name!r}: {s.reason}" for s in self.skipped)]
        return "\n".join([f"{len(self)} compensated, {len(self.skipped)} skipped", *lines])


def compensate(
    voltage: neo.AnalogSignal | neo.Block,
    current: neo.AnalogSignal | None = None,
    method: str | Compensator = "robust",
    *,
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    bridge_balance: pq.Quantity | None = None,
    tolerance: pq.Quantity | None = None,
) -> Any:
    """Remove the electrode's voltage drop from a recording.

    Parameters
    ----------
    voltage : neo.AnalogSignal or neo.Block
        The recorded voltage in any unit; or a block with a segment per sweep, as `read` gives.
        A block's sweeps are pooled by electrode.
    current : neo.AnalogSignal
        The injected current, at the same times. Not given with a block.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted one is applied and not refitted.
    junction_potential : Quantity, optional
        A liquid junction potential to subtract; about +14 mV for potassium gluconate.
    holding_current : Quantity, optional
        A constant current that `current` leaves out.
    bridge_balance : Quantity, optional
        The amplifier's bridge setting during the recording.
    tolerance : Quantity, optional
        The largest error of a trace that is called good; by default 1 mV.

    Returns
    -------
    Result, or Results for a block

    Raises
    ------
    InputError
        If the signals' units, timing or sizes are wrong.
    EstimationError
        If nothing in the recording supports an estimate.

    Warns
    -----
    NwbcompWarning
        For each of the results' `warnings`, and each skipped sweep.
    """
    compensator = as_method(method)
    corrections = Corrections.from_quantities(junction_potential, holding_current, bridge_balance)
    recipe = replace(compensator.recipe(corrections), tolerance=checked_tolerance(tolerance))
    outcome: Result | Results
    if isinstance(voltage, neo.Block):
        if current is not None:
            raise InputError("a block holds its own currents. Name any method as method=...")
        outcome = _compensate_block(compensator, voltage, recipe)
        doubts = [warning for result in outcome for warning in result.warnings]
        doubts += [f"{skip.name} was skipped: {skip.reason}" for skip in outcome.skipped]
    else:
        outcome = _compensate_pair(compensator, voltage, current, recipe)
        doubts = outcome.warnings
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, NwbcompWarning, stacklevel=2)
    return outcome


def _compensate_pair(method: Compensator, voltage: Any, current: Any, recipe: Recipe) -> Result:
    pairs = [(voltage, current)]
    sweep = recipe.corrections.sweep(voltage, current)
    calibration = method.calibration_
    found = calibration.electrode_for(sweep) if calibration else estimate_pooled(method, [sweep])[0]
    if isinstance(found, Skipped):
        raise EstimationError(found.reason)
    find = References(method, pairs.__getitem__, [None], recipe.corrections).finder(0, found)
    result = apply(method, voltage, current, sweep, found, recipe)
    return Result.of(replace(result, find_reference=find), calibration)


def _pair_of(segments: list[neo.Segment], index: int) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    return raw_pair(segments[index])


def _compensate_block(method: Compensator, block: neo.Block, recipe: Recipe) -> Results:
    segments = list(block.segments)
    if not segments:
        raise InputError("the block has no segments. Give one with a segment per sweep.")
    electrodes = [segment.annotations.get(ELECTRODE) for segment in segments]
    outcomes = compensate_sweeps(method, partial(_pair_of, segments), electrodes, recipe)
    results = Results()
    for index, outcome in enumerate(outcomes):
        name = segments[index].name or f"sweep {index}"
        named = replace(outcome, name=name, electrode_name=electrodes[index])
        if isinstance(named, Skipped):
            results.skipped.append(named)
        else:
            results.append(Result.of(named, method.calibration_))
    if not results:
        first = results.skipped[0]
        raise EstimationError(f"no sweep could be compensated. {first.name}: {first.reason}")
    return results
