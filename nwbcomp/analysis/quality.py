"""The verdict on a compensated trace: how many millivolts it may be off, and what that means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.analysis import findings
from nwbcomp.analysis.checks import Checks, run_checks, tolerated
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.result import Compensation, checked_tolerance
from nwbcomp.traces.monitor import SD_PER_MEDIAN

#: From best to worst.
VERDICTS = ("good", "doubtful", "bad")

#: The figures behind a verdict, each with its unit and meaning.
FIGURES = {
    "leftover": ("volts", "The trace's likely error: RMS while current flows, away from spikes."),
    "leftover_bound": ("volts", "What that error stays under in over nine sweeps of ten."),
    "tolerance": ("volts", "The largest error that is good. Over twice as much is bad."),
    "quality_coefficient": (
        "1",
        "Correlation of the unpredicted part of each spike's peak with the current around it.",
    ),
    "vanishing_resistance": ("ohms", "The resistance at which the quality coefficient is zero."),
    "residual_resistance": (
        "ohms",
        "The resistance left in the compensated trace; negative if too much was subtracted.",
    ),
    "residual_tolerance": (
        "ohms",
        "The largest residual resistance that noise and the cell itself can account for.",
    ),
    "residual_transients": ("volts", "RMS of the transients left where the current changes."),
    "resistance_scatter": (
        "ohms",
        "Standard deviation of the resistance between windows, without drift and jumps.",
    ),
    "resistance_drift": ("ohms", "The resistance of the last window less that of the first."),
}

_BAD_TOLERANCES = 2  # A margin between good and bad, so that a borderline sweep is only doubtful.
_FEWEST_CHANGES = 4  # Fewer have no median worth the name.


@dataclass(frozen=True)
class Quality:
    """How far one compensated sweep can be trusted.

    Parameters
    ----------
    verdict : str
        ``"good"`` if the evidence shows the trace to be within the `tolerance`, ``"bad"`` if it
        shows an error of over twice that, and otherwise ``"doubtful"``.
    reasons : tuple of str
        Why it is not good and what would settle it, the worst first.
    figures : mapping of float
        In SI units, and NaN where the sweep does not allow a check. The properties give the main
        ones as quantities.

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
        """The trace's likely error: RMS while current flows, away from spikes. NaN if unknown."""
        return self.figures.get("leftover", np.nan) * 1e3 * pq.mV

    @property
    def leftover_bound(self) -> pq.Quantity:
        """What `leftover` stays under in over nine sweeps of ten."""
        return self.figures.get("leftover_bound", np.nan) * 1e3 * pq.mV

    @property
    def tolerance(self) -> pq.Quantity:
        """The largest `leftover_bound` that is good; NaN for a verdict stored without one."""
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
            text += f", off by {float(self.leftover):.2f} mV, at most {bound:.2f}"
        return text + "".join(f"\n  {reason}" for reason in self.reasons) + ">"


def assess(result: Compensation, tolerance: pq.Quantity | None = None) -> Quality:
    """Bound the error of a compensated trace, whichever method made it, and give a verdict.

    The trace is compared with the one that the default method's electrode gives, within that
    electrode's error. Two checks that rest on no estimate can raise the bound: for a jump where the
    current changes, and for spike peaks that follow the current.

    Parameters
    ----------
    result : Result
        What `nwbcomp.compensate` returned. Its ``quality`` attribute calls this function.
    tolerance : Quantity, optional
        The largest error that is good, in any unit of voltage. By default the result's own, which
        is 1 mV unless given.

    Returns
    -------
    Quality
        The verdict, its reasons, and the trace's likely and largest error in millivolts.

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
