"""The verdict on a compensated trace, from an estimate of its residual error in millivolts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.analysis import findings
from nwbcomp.analysis.checks import Checks, run_checks, tolerated
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.result import Compensation, checked_tolerance
from nwbcomp.traces.monitor import SD_PER_MEDIAN

#: The verdicts, from best to worst.
VERDICTS = ("good", "doubtful", "bad")

#: The measurements behind a verdict, each with its unit and description.
FIGURES = {
    "leftover": (
        "volts",
        "The estimated residual error of the compensated voltage: its RMS while current "
        "flows, away from spikes.",
    ),
    "leftover_bound": (
        "volts",
        ("The upper bound of the residual error, which holds in more than nine sweeps out of ten."),
    ),
    "tolerance": (
        "volts",
        "The largest residual error of a good sweep. A sweep is bad if its error is shown to "
        "exceed twice this value.",
    ),
    "quality_coefficient": (
        "1",
        "The correlation between the unpredicted part of each spike's peak and the current "
        "around that peak.",
    ),
    "vanishing_resistance": ("ohms", "The resistance at which the quality coefficient is zero."),
    "residual_resistance": (
        "ohms",
        "The resistance left in the compensated voltage. It is negative if too much was "
        "subtracted.",
    ),
    "residual_tolerance": (
        "ohms",
        "The largest residual resistance that noise and the cell itself can account for.",
    ),
    "residual_transients": (
        "volts",
        "The RMS of the voltage transients that are left where the current changes.",
    ),
    "resistance_scatter": (
        "ohms",
        "The standard deviation of the electrode's resistance between time windows, without "
        "drift and jumps.",
    ),
    "resistance_drift": (
        "ohms",
        ("The electrode's resistance in the last time window minus its resistance in the first."),
    ),
}

_BAD_TOLERANCES = 2  # This margin between good and bad makes a borderline sweep only doubtful.
_FEWEST_CHANGES = 4  # The median of fewer changes is unreliable.


@dataclass(frozen=True)
class Quality:
    """The verdict on one compensated sweep, with its reasons and measurements.

    Parameters
    ----------
    verdict : str
        ``"good"`` if the evidence shows that the residual error of the voltage is within the
        `tolerance`, ``"bad"`` if it shows an error of over twice the tolerance, and otherwise
        ``"doubtful"``.
    reasons : tuple of str
        Why the sweep is not good and what to do about it, with the most serious reason first.
    figures : mapping of float
        The measurements behind the verdict, in SI units. A value is NaN if the sweep does not allow
        that check. The properties give the main values as quantities.

    Examples
    --------
    >>> from nwbcomp import simulation
    >>> rig = simulation.Rig(simulation.PassiveCell(), simulation.Pipette(40 * pq.MOhm))
    >>> sweep = rig.record(simulation.ornstein_uhlenbeck(1 * pq.s))
    >>> quality = nwbcomp.compensate(sweep.voltage, sweep.current).quality
    >>> quality.verdict, bool(quality.leftover_bound < quality.tolerance)
    ('good', True)
    """

    verdict: str
    reasons: tuple[str, ...]
    figures: Mapping[str, float]

    @property
    def leftover(self) -> pq.Quantity:
        """The estimated residual error: RMS while current flows, away from spikes; or NaN."""
        return self.figures.get("leftover", np.nan) * 1e3 * pq.mV

    @property
    def leftover_bound(self) -> pq.Quantity:
        """The residual error's upper bound, which holds in more than nine sweeps out of ten."""
        return self.figures.get("leftover_bound", np.nan) * 1e3 * pq.mV

    @property
    def tolerance(self) -> pq.Quantity:
        """The largest `leftover_bound` of a good sweep; NaN if it was not stored."""
        return self.figures.get("tolerance", np.nan) * 1e3 * pq.mV

    @property
    def coefficient(self) -> float:
        """The quality coefficient of Rossant et al. (2012); NaN without enough spikes."""
        return self.figures.get("quality_coefficient", np.nan)

    @property
    def vanishing_resistance(self) -> pq.Quantity:
        """The resistance at which `coefficient` is zero: an estimate from the spikes alone."""
        return self.figures.get("vanishing_resistance", np.nan) / 1e6 * pq.MOhm

    @property
    def residual_resistance(self) -> pq.Quantity:
        """The resistance that is left in the trace; negative if too much was subtracted."""
        return self.figures.get("residual_resistance", np.nan) / 1e6 * pq.MOhm

    def __repr__(self) -> str:
        text = f"<Quality: {self.verdict}"
        if np.isfinite(bound := float(self.leftover_bound)):
            text += f", residual error {float(self.leftover):.2f} mV (upper bound {bound:.2f} mV)"
        return text + "".join(f"\n  {reason}" for reason in self.reasons) + ">"


def assess(result: Compensation, tolerance: pq.Quantity | None = None) -> Quality:
    """Estimate the residual error of a compensated trace from any method, and give a verdict.

    The trace is compared with the trace that the default method gives, allowing for that method's
    own error. Two checks that need no estimate of the electrode can raise the upper bound. One
    looks for a jump in the voltage where the current changes, and the other for spike peaks that
    follow the current.

    Parameters
    ----------
    result : Result
        A result of `nwbcomp.compensate`. Its ``quality`` attribute calls this function.
    tolerance : Quantity, optional
        The largest residual error of a good sweep, in any unit of voltage. By default it is the
        result's own tolerance, which is 1 mV unless another was given.

    Returns
    -------
    Quality
        The verdict, its reasons, and the residual error's estimate and upper bound in millivolts.

    Examples
    --------
    >>> from nwbcomp import simulation
    >>> rig = simulation.Rig(simulation.PassiveCell(), simulation.Pipette(40 * pq.MOhm))
    >>> sweep = rig.record(simulation.ornstein_uhlenbeck(1 * pq.s))
    >>> result = nwbcomp.compensate(sweep.voltage, sweep.current)
    >>> nwbcomp.analysis.assess(result).verdict
    'good'
    >>> nwbcomp.analysis.assess(result, tolerance=0.01 * pq.mV).verdict
    'doubtful'
    """
    limit = result.recipe.tolerance if tolerance is None else checked_tolerance(tolerance)
    checks = run_checks(result)
    found = findings.gather(result, checks, limit)
    likely, bound = np.fmax.reduce([(one.likely, one.most) for one in found])
    if any(np.isnan(one.most) for one in found):
        bound = np.nan
    faults = sorted((one for one in found if not one.most <= limit), key=_gravity, reverse=True)
    verdict = "good"
    if faults:
        verdict = "bad" if faults[0].least > _BAD_TOLERANCES * limit else "doubtful"
    figures = dict.fromkeys(FIGURES, np.nan) | _of_checks(checks) | _of_track(result.electrode)
    figures |= {"leftover": float(likely), "leftover_bound": float(bound), "tolerance": limit}
    return Quality(verdict, tuple(one.reason for one in faults), figures)


def _gravity(finding: findings.Finding) -> tuple[float, float]:
    return finding.least, np.nan_to_num(finding.most, nan=np.inf)


def _of_checks(checks: Checks) -> dict[str, float]:
    figures = {}
    if signature := checks.signature:
        figures["residual_resistance"] = signature.resistance
        figures["residual_tolerance"] = tolerated(signature)
        figures["residual_transients"] = checks.transients
    if coefficient := checks.coefficient:
        figures["quality_coefficient"] = coefficient.value
        figures["vanishing_resistance"] = coefficient.vanishes_at
    return figures


def _of_track(electrode: Electrode) -> dict[str, float]:
    figures, resistance = {}, electrode.resistance
    if len(resistance) > 1:
        figures["resistance_drift"] = float(resistance[-1] - resistance[0])
    changes = np.diff(resistance)[np.diff(np.searchsorted(electrode.jumps, electrode.times)) == 0]
    if len(changes) >= _FEWEST_CHANGES:
        deviation = np.median(np.abs(changes - np.median(changes)))
        figures["resistance_scatter"] = float(SD_PER_MEDIAN * deviation / np.sqrt(2))
    return figures
