"""Checks of a compensation that do not rest on the method's own fit, and their verdict."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import quantities as pq

from nwbcomp.analysis.coefficient import Coefficient, coefficient_of
from nwbcomp.analysis.edges import edge_response
from nwbcomp.analysis.signature import Signature, signature_of
from nwbcomp.analysis.spikes import Detection, find_spikes
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import as_trace
from nwbcomp.core.units import Array

#: From best to worst.
VERDICTS = ("good", "doubtful", "bad")

#: The figures behind a verdict, each with its unit and meaning.
FIGURES = {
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

_STRETCH_TIME, _MOST_STRETCHES = 4.0, 48
# A fault is passed over if it moves the trace by less than the first, and is bad from the second.
_NEGLIGIBLE, _SERIOUS = 0.1e-3, 2e-3
_NOTABLE_TRANSIENTS = 0.5e-3
# No method resolves an electrode more finely than this against a real cell.
_RESOLUTION = 1e6
# A test that tolerates the whole resistance, and at least this much, has not checked anything.
_BLIND = 10e6
_PEAK_SHARE = 0.15
_SCATTER_SHARE, _FEWEST_WINDOWS = 0.1, 5

Finding = tuple[str, str]


@dataclass(frozen=True)
class Quality:
    """What the independent checks make of one compensated sweep.

    Attributes
    ----------
    verdict : str
        ``"good"`` if no check finds fault, ``"doubtful"`` or ``"bad"``.
    reasons : tuple of str
        Why it is not good, the worst first. The method's own warnings are among them, unless
        next to no current flowed.
    figures : mapping of float
        In SI units, and NaN where the sweep does not allow a check; see `FIGURES`.
    """

    verdict: str
    reasons: tuple[str, ...]
    figures: Mapping[str, float]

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
        return f"<Quality: {self.verdict}" + "".join(f"\n  {r}" for r in self.reasons) + ">"


@dataclass(frozen=True, eq=False)
class Checks:
    """The measurements from which a verdict follows; a `Signature` per stretch of the sweep."""

    spikes: Detection
    signatures: list[Signature]
    coefficient: Coefficient | None

    @property
    def signature(self) -> Signature | None:
        """The stretch that stands for the sweep: a third are as far out of tolerance or further."""
        if not self.signatures:
            return None
        ranked = sorted(self.signatures, key=lambda s: -abs(s.resistance) / _tolerance(s))
        return ranked[(len(ranked) - 1) // 3]


def assess(result: Compensation) -> Quality:
    """Check a compensation in three ways, and give a verdict.

    The checks are for the electrode's signature in the response to fast changes of current, for a
    dependence of spike peaks on the current, and for an estimate that jumps about over time.

    Parameters
    ----------
    result : Result
        What `nwbcomp.compensate` returned. Its ``quality`` attribute calls this function.
    """
    checks, electrode = run_checks(result), result.electrode
    signature, coefficient = checks.signature, checks.coefficient
    figures = dict.fromkeys(FIGURES, np.nan)
    findings: list[Finding] = []
    if signature:
        figures["residual_resistance"] = signature.resistance
        figures["residual_tolerance"] = _tolerance(signature)
        figures["residual_transients"] = float(np.median([s.transients for s in checks.signatures]))
        findings += _of_residue(signature)
        findings += _of_transients(figures["residual_transients"])
    if coefficient:
        figures["quality_coefficient"] = coefficient.value
        figures["vanishing_resistance"] = coefficient.vanishes_at
    if coefficient and signature:
        findings += _of_peaks(coefficient, signature)
    if len(electrode.times) > 1:
        figures["resistance_drift"] = float(electrode.resistance[-1] - electrode.resistance[0])
    if len(changes := _changes(electrode)) >= _FEWEST_WINDOWS - 1:
        figures["resistance_scatter"] = _scatter(changes)
        findings += _of_scatter(figures["resistance_scatter"], electrode)
    if electrode.warnings and not _is_untouched(result):
        findings += [("doubtful", warning) for warning in electrode.warnings]
    findings.sort(key=lambda finding: -VERDICTS.index(finding[0]))
    verdict = findings[0][0] if findings else "good"
    return Quality(verdict, tuple(reason for _, reason in findings), figures)


def run_checks(result: Compensation) -> Checks:
    """Measure all that `assess` judges."""
    rate, holding = result.electrode.rate, result.recipe.corrections.holding_current or 0.0
    potential = as_trace(result.voltage, pq.V, "voltage")
    current = replace(as_trace(result.current, pq.A, "current"), offset=holding)
    sweep = Sweep(as_trace(result.raw, pq.V, "voltage"), current, rate)
    spikes = find_spikes(potential, rate)
    responses = (edge_response(sweep, potential, spikes.peaks, span) for span in _stretches(sweep))
    is_bridge = int(result.electrode.kernels["drop"].taps.any(axis=0).sum()) <= 1
    signatures = (signature_of(response, is_bridge) for response in responses if response)
    blind = max(np.abs(result.electrode.resistance).max(), _BLIND)
    return Checks(
        spikes,
        [s for s in signatures if s.tolerance < max(blind, abs(s.resistance))],
        coefficient_of(potential, current, result.electrode, spikes.peaks),
    )


def _stretches(sweep: Sweep) -> list[slice]:
    """Equal parts of the sweep; of a very long one, as many as are allowed, evenly spread."""
    count = int(np.ceil(len(sweep) / sweep.rate / _STRETCH_TIME))
    edges = np.linspace(0, len(sweep), count + 1).astype(int)
    chosen = np.linspace(0, count - 1, min(count, _MOST_STRETCHES)).round().astype(int)
    return [slice(edges[k], edges[k + 1]) for k in chosen]


def _is_untouched(result: Compensation) -> bool:
    """Whether so little current flowed that no doubt about the electrode can matter."""
    holding = result.recipe.corrections.holding_current or 0.0
    amperes = np.abs(np.add(as_trace(result.current, pq.A, "current").extent(), holding)).max()
    return bool(amperes * max(np.abs(result.electrode.resistance).max(), _BLIND) < 2 * _NEGLIGIBLE)


def _tolerance(signature: Signature) -> float:
    return max(signature.tolerance, _RESOLUTION)


def _of_residue(signature: Signature) -> Iterator[Finding]:
    excess = abs(signature.resistance) / _tolerance(signature)
    if excess > 1 and signature.voltage > _NEGLIGIBLE:
        yield (
            "bad" if excess > 1.5 and signature.voltage > _SERIOUS else "doubtful",
            f"About {abs(signature.resistance) / 1e6:.1f} MOhm too "
            f"{'little' if signature.resistance > 0 else 'much'} was subtracted: the trace still "
            f"jumps when the current does, and is off by some {signature.voltage * 1e3:.1f} mV.",
        )


def _of_transients(volts: float) -> Iterator[Finding]:
    if volts > _NOTABLE_TRANSIENTS:
        yield (
            "bad" if volts > _SERIOUS else "doubtful",
            f"Transients of {volts * 1e3:.1f} mV RMS are left where the current changes: what was "
            "subtracted does not have the electrode's time course.",
        )


def _of_peaks(coefficient: Coefficient, signature: Signature) -> Iterator[Finding]:
    # The test takes the cell to have no resistance at a spike's peak. It has about as much as it
    # can charge in a millisecond, and in cells with small spikes that is not little.
    tolerance = _PEAK_SHARE * abs(coefficient.resistance) + signature.fast_membrane
    if coefficient.rejects(max(tolerance, _RESOLUTION)):
        root = coefficient.vanishes_at
        advice = "" if np.isnan(root) else f"; they would not with {root / 1e6:.1f} MOhm"
        yield (
            "doubtful",
            f"Spike peaks depend on the current (quality coefficient {coefficient.value:.2f}) with "
            f"{coefficient.resistance / 1e6:.1f} MOhm subtracted{advice}.",
        )


def _changes(electrode: Electrode) -> Array:
    """The change of resistance from each window to the next, unless a jump lies between them."""
    return np.diff(electrode.resistance)[
        np.diff(np.searchsorted(electrode.jumps, electrode.times)) == 0
    ]


def _scatter(changes: Array) -> float:
    return float(1.4826 * np.median(np.abs(changes - np.median(changes))) / np.sqrt(2))


def _of_scatter(scatter: float, electrode: Electrode) -> Iterator[Finding]:
    typical = float(np.median(electrode.resistance))
    if scatter > max(_SCATTER_SHARE * abs(typical), _RESOLUTION):
        yield (
            "doubtful",
            f"The resistance scatters by {scatter / 1e6:.1f} MOhm around {typical / 1e6:.1f} MOhm "
            "from one window to the next, faster than an electrode changes.",
        )
