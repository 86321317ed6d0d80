"""Compensation of signals and blocks in memory."""

import sys
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import neo
import quantities as pq

from nwbcomp.compensators.applying import apply, subtract
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.estimating import Estimates, estimate_together
from nwbcomp.compensators.experiment import conclude, estimate_experiment
from nwbcomp.compensators.grouping import PatchExperiment, Readable, SignalSweep, find_experiments
from nwbcomp.compensators.reference import DeferredReferences, reference_of
from nwbcomp.compensators.registry import as_method
from nwbcomp.core.clamp import unused_tests
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped, skip_for
from nwbcomp.core.errors import EstimationError, InputError, warn
from nwbcomp.core.result import Compensation, Recipe, checked_tolerance
from nwbcomp.core.segments import ELECTRODE, raw_pair
from nwbcomp.core.sweep import Pair, check_pair
from nwbcomp.pipeline.membrane_tests import tests_in_block

if TYPE_CHECKING:
    from nwbcomp.analysis.quality import Quality


class Result(Compensation):
    """One compensated sweep, as `compensate` returns it.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, with the units, timing and annotations of `raw`.
    raw, current : neo.AnalogSignal
        The inputs. The property `injected` gives the current that the drop was computed from.
    electrode : Electrode
        The kernels and parameters as plain SI arrays. The properties give them with units.
    recipe : Recipe
        The method and its settings.
    cell_current : neo.AnalogSignal or None
        The current that entered the cell, if the method was asked for it.
    name, electrode_name : str or None
        The sweep's and its electrode's names, if it came from a block or a file.
    find_reference : callable or None
        Gives `reference`, from all the sweeps of the electrode.
    corrected_current : neo.AnalogSignal or None
        The injected current, if it differs from `current` by more than the given holding current.
    stimulus : Stimulus or None
        What was commanded, if that had to be recovered from a monitor of the current.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> round(float(result.resistance[0, 0])), result.resistance.dimensionality.string
    (25, 'megaohm')
    >>> result.quality.verdict
    'good'
    """

    #: The fit that was applied, if the method had been fitted beforehand.
    calibration: Calibration | None = None

    @classmethod
    def of(cls, compensation: Compensation, calibration: Calibration | None = None) -> "Result":
        """The same sweep with its verdict and its plot.

        Parameters
        ----------
        compensation : Compensation
            Its fields.
        calibration : Calibration, optional
            The fit that was applied.
        """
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
        """Draw the traces, the current and the resistance, and return the Matplotlib axes.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            As for `nwbcomp.report.plot_result`; by default a new figure's.
        """
        from nwbcomp.report import plot_result

        return plot_result(self, axes)

    def _repr_html_(self) -> str | None:
        return Results([self])._repr_html_()


class Results(list[Result]):
    """The outcome for a block: a list of its compensated sweeps, in order.

    Parameters
    ----------
    results : iterable of Result
        The list's items.
    skipped : iterable of Skipped
        The other sweeps, with their names and reasons. They are kept as ``skipped``.

    Examples
    --------
    >>> results = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="0-1"))
    >>> [result.name for result in results], results.skipped
    (['step_0', 'step_1'], [])
    """

    def __init__(self, results: Iterable[Result] = (), skipped: Iterable[Skipped] = ()) -> None:
        super().__init__(results)
        self.skipped = list(skipped)

    def __repr__(self) -> str:
        lines = [*map(repr, self), *(f"skipped {s.name!r}: {s.reason}" for s in self.skipped)]
        return "\n".join([f"{len(self)} compensated, {len(self.skipped)} skipped", *lines])

    def _repr_html_(self) -> str | None:
        """The report's viewer, for Jupyter."""
        from nwbcomp.report.page import show_results

        return show_results(self, self.skipped) if self else None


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
        A block's sweeps are pooled by electrode, and its membrane tests are weighed against them.
    current : neo.AnalogSignal
        The injected current in any unit, at the same times. Not given with a block.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted one is applied and not refitted.
    junction_potential : Quantity, optional
        A liquid junction potential to subtract; about +14 mV for potassium gluconate.
    holding_current : Quantity, optional
        A constant current that `current` leaves out, such as -50 pA. It replaces a file's bias.
    bridge_balance : Quantity, optional
        The amplifier's bridge setting during the recording, such as 10 MOhm.
    tolerance : Quantity, optional
        The largest error of a trace that is called good; by default 1 mV.

    Returns
    -------
    Result, or Results for a block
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
    if not isinstance(voltage, neo.Block):
        result = _compensate_pair(compensator, (voltage, current), recipe)
        warn(result.warnings)
        return result
    if current is not None:
        raise InputError("a block holds its own currents. Name any method as method=...")
    tests = tests_in_block(voltage)
    results = _compensate_block(compensator, voltage, replace(recipe, membrane_tests=tests))
    skipped = [skip for skip in results.skipped if not skip.is_clamped]
    texts = [*unused_tests(tests), *(text for result in results for text in result.warnings)]
    warn([*texts, *(f"{skip.name} was skipped: {skip.reason}" for skip in skipped)])
    return results


def _compensate_pair(method: Compensator, pair: Pair, recipe: Recipe) -> Result:
    """Where a block would skip a sweep, this raises the error."""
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


def _compensate_block(method: Compensator, block: neo.Block, recipe: Recipe) -> Results:
    """The steps of `compensation.add_run`, without a file."""
    sweeps = [
        SignalSweep(s.name or f"sweep {k}", s.annotations.get(ELECTRODE), partial(raw_pair, s))
        for k, s in enumerate(block.segments)
    ]
    if not sweeps:
        raise InputError("the block has no segments. Give one with a segment per sweep.")
    electrodes: Estimates = {}
    references: dict[Readable, DeferredReferences] = {}
    for experiment in find_experiments(sweeps, recipe.corrections, recipe.membrane_tests):
        electrodes |= estimate_experiment(method, experiment)
        later = DeferredReferences(method, experiment, electrodes)
        references |= dict.fromkeys(experiment.members, later)
    results = Results()
    for sweep in sweeps:
        result = apply(method, sweep, electrodes.get(sweep), recipe)
        if isinstance(result, Skipped):
            results.skipped.append(result)
        else:
            result = replace(result, find_reference=references[sweep].finder(sweep))
            results.append(Result.of(result, method.calibration_))
    if not results:
        first = min(results.skipped, key=lambda skip: skip.is_clamped)
        raise EstimationError(f"no sweep could be compensated. {first.name}: {first.reason}")
    return results
