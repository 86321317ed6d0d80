"""Stage 6: a bound on the error of a sweep's largest current, and the verdict."""

from typing import NamedTuple

import numpy as np

from nwbcomp.analysis.membrane.command import CHANNELS_OPEN_V, SMALL_STEP_V
from nwbcomp.core.filtering import find_runs
from nwbcomp.core.units import Array
from nwbcomp.traces.monitor import SD_PER_MEDIAN
from nwbcomp.voltage_clamp.estimate import ClampEstimate
from nwbcomp.voltage_clamp.kernels import Band
from nwbcomp.voltage_clamp.restoring import MISFIT_SHARE, Restored, spread
from nwbcomp.voltage_clamp.result import ClampQuality
from nwbcomp.voltage_clamp.settings import ClampSettings
from nwbcomp.voltage_clamp.sweeps import LEAST_CHANGE_V, ClampSweep, noise_spectrum

#: The error of a good current is within this fraction of its size.
GOOD_SHARE = 0.1

_ERRORS = 2.0  # The bound covers this many standard errors of the resistance.
_BEYOND_NOISE = 6.0  # Noise does not exceed this many standard deviations in a sweep.
_TOP_SHARE = 0.85  # The samples above this fraction of the peak are averaged, to reduce noise.
_CORRECTION_ERROR = 0.1  # The cell's fit leaves this fraction of the correction uncertain.
# The restored driving force is uncertain by this fraction, since a synapse on a dendrite sees less
# of the voltage error. The reversal potential is uncertain by this voltage.
_DRIVE_ERROR, _REVERSAL_ERROR_V = 0.2, 5e-3
_USUAL_DRIVE_V = 40e-3  # A cell is commonly held at least this far from the reversal potential.
_GATING_SLOPE_V = 5e-3  # Sodium and calcium conductances grow e-fold over about this much.
_TAIL_S = 0.02  # Channels that a command opened have closed this long after it.
_ESCAPE_V = 5e-3  # A voltage-gated current that moves the soma this far has escaped the clamp.
_EVOKED_S = 0.05  # A current that peaks this soon after a change of the command was evoked by it.
_THRESHOLD_V = -50e-3  # A neuron that an inward current takes beyond this may fire.
# An inward current that is briefer at half height, and moves the soma this far, is from a spike.
_ACTION_WIDTH_S, _ACTION_V = 0.8e-3, 2e-3
_HALF_WIDTH_PERIODS = 0.31  # This is a Gaussian filter's width at half height, times its corner.
_GAP_REACH_S = 3e-3  # A peak this close to missing samples may lie among them.
_LEAST_GAIN = 0.05  # Where the low-pass filter passes less, only noise could be recovered.
# A bandwidth this many times wider is tried, up to the most that any synapse needs.
_WIDER, _AMPLE_HZ = 4, 2e3
_WINDOW_S = 0.2  # A kernel reaches no further back from the peak.


class ClampFinding(NamedTuple):
    """A relative error of the current, or NaN if it has no bound, with its reason."""

    share: float
    reason: str
    is_bad: bool = False


def judge(
    sweep: ClampSweep,
    steps: Array,
    restored: Restored,
    estimate: ClampEstimate,
    settings: ClampSettings,
) -> ClampQuality:
    """Return the verdict on a sweep whose clean command is `steps`."""
    peak = _LargestCurrent(sweep, steps, restored, estimate, settings)
    independent = peak.estimate_errors()
    biases = peak.biases()
    doubts = [*peak.escapes(), *peak.contradictions(), *_doubts(sweep, restored, estimate)]
    reach = round(_GAP_REACH_S * sweep.rate)
    if not peak.size:
        doubts.append(
            ClampFinding(
                np.nan, "No current stands out from the noise, so the correction cannot be judged."
            )
        )
    elif sweep.missing[max(peak.top - reach, 0) : peak.top + reach].any():
        doubts.append(ClampFinding(np.nan, "Samples are missing around the largest current."))
    bound = np.linalg.norm([one.share for one in independent]) + sum(one.share for one in biases)
    bound = np.nan if doubts else float(bound)
    faults = sorted(doubts, key=lambda one: not one.is_bad)
    if not (doubts or bound <= GOOD_SHARE):
        ranked = sorted(independent + biases, key=lambda one: -one.share)
        faults = [one for one in ranked if not one.share < ranked[0].share / 2]
    verdict = "bad" if any(one.is_bad for one in faults) else "doubtful" if faults else "good"
    figures = {
        "error_bound": bound,
        "current_size": peak.size,
        "voltage_error": float(np.abs(peak.error).max()),
        "bandwidth": estimate.bandwidth,
        "noise_growth": estimate.noise_growth,
    }
    return ClampQuality(verdict, tuple(one.reason for one in faults), figures)


def _doubts(sweep: ClampSweep, restored: Restored, estimate: ClampEstimate) -> list[ClampFinding]:
    """Return the findings that no error bar covers."""
    found = [ClampFinding(np.nan, warning) for warning in estimate.electrode.warnings]
    if sweep.is_clipped():
        # At an edge only the charging is lost, which matters for a few milliseconds.
        at_limits = np.isin(sweep.current, [sweep.current.min(), sweep.current.max()])
        is_bad = np.count_nonzero(at_limits & restored.is_settled) > 2
        reason = (
            f"The current is clipped{'' if is_bad else ' at a step'}, so both the current and the "
            "soma's voltage are wrong there. Lower the amplifier's gain."
        )
        found.append(ClampFinding(np.nan, reason, bool(is_bad)))
    if not estimate.is_cell_fitted:
        how = "is undone only roughly" if estimate.cell.capacitance else "is not undone"
        reason = (
            "No test pulse shows how the cell charges, so the cell's filtering of the current "
            f"{how}, and it is unknown whether the amplifier compensated. Give the cell's "
            "membrane test with these sweeps."
        )
        found.append(ClampFinding(np.nan, reason))
    return found


class _LargestCurrent:
    """The largest current through synapses and channels, or else the largest passive one."""

    def __init__(
        self,
        sweep: ClampSweep,
        steps: Array,
        restored: Restored,
        estimate: ClampEstimate,
        settings: ClampSettings,
    ) -> None:
        self._steps, self._restored, self._rate = steps, restored, sweep.rate
        self._estimate, self._settings = estimate, settings
        settled, ohms = restored.is_settled, estimate.resistance
        #: The voltage error that is not the passive charging after a step.
        self.error = settled * (restored.command - restored.soma - ohms * restored.charging)
        trace = settled * (restored.active + restored.regained)
        noise = np.sqrt(noise_spectrum(trace[settled], sweep.rate).sum()) if settled.any() else 0
        passive = estimate.cell.leak * (restored.command - restored.command[0])
        misfit = MISFIT_SHARE * np.abs(settled * (passive + restored.charging))
        self._stands_out = np.abs(trace) > _BEYOND_NOISE * noise + misfit
        self._is_active = bool(self._stands_out.any())
        self._trace = trace * self._stands_out if self._is_active else settled * passive
        self.top = top = int(np.abs(self._trace).argmax())
        self.size = float(abs(self._trace[top]))
        if self._is_active:
            self._trace = trace
        # The noise may be a barrage of synaptic events.
        elif self.size < np.max(np.abs(trace) - misfit):
            self.size = 0.0
        self._sign = np.sign(self._trace[top])
        self._span = slice(
            max(top - round(_WINDOW_S * sweep.rate), 0), top + round(_TAIL_S * sweep.rate)
        )
        self._near = self._run(_TOP_SHARE, self._span)

    def estimate_errors(self) -> list[ClampFinding]:
        """Return the errors of the estimate, which are independent of each other."""
        if not self.size:
            return []
        restored, estimate, span = self._restored, self._estimate, self._span
        time, electrode = self.top / self._rate, estimate.electrode
        spread_ohms = float(np.interp(time, electrode.times, electrode.resistance_error))
        target, band = self._settings.target or 0.0, restored.band
        admittance = estimate.cell.admittance(band.hertz)
        passed = 1 / (1 + target * admittance)
        # With the test's transient held fixed, each ohm more adds Y times the corrected current.
        as_recorded = 1 / (1 + estimate.resistance * admittance) - passed
        per_ohm, recorded = band.apply(self._trace[span], admittance * passed**2, as_recorded)
        regained = self._share(restored.regained[span])
        of_resistance = (
            abs(self._share(per_ohm) + regained / estimate.resistance) * _ERRORS * spread_ohms
        )
        correction = abs(self._share(recorded))
        found = [
            ClampFinding(
                of_resistance,
                f"The series resistance is uncertain ({estimate.resistance / 1e6:.1f} +- "
                f"{spread_ohms / 1e6:.1f} MOhm), so the current may be {of_resistance:.0%} off. "
                "Record test pulses in each sweep, with the filter open to 10 kHz.",
            ),
            ClampFinding(
                _CORRECTION_ERROR * correction,
                f"The correction makes up {correction:.0%} of the current, and is itself "
                "uncertain. Lower the access resistance, or correct all sweeps to a common "
                "resistance with `target=`.",
            ),
        ]
        if (reversal := self._settings.reversal) is not None and self._is_active:
            drive = max(abs(restored.soma[self.top] - reversal), _REVERSAL_ERROR_V)
            lost = abs(self._removed()) / drive
            share = lost / (1 + lost) * np.hypot(_DRIVE_ERROR, _REVERSAL_ERROR_V / drive)
            reason = (
                f"The voltage error was {abs(self.error[self.top]) * 1e3:.1f} mV at a driving "
                f"force of {drive * 1e3:.0f} mV, so the restored current may be {share:.0%} off. "
                "Lower the access resistance, or hold the cell further from the reversal "
                "potential."
            )
            found.append(ClampFinding(float(share), reason))
        return found

    def biases(self) -> list[ClampFinding]:
        """Return the errors that are known to remain uncorrected, which add up."""
        if not self.size:
            return []
        restored, estimate, settings = self._restored, self._estimate, self._settings
        band, removed = restored.band, estimate.resistance - (settings.target or 0.0)
        true, assumed = (cell.admittance(band.hertz) for cell in (estimate.cell, estimate.assumed))
        added = removed * true / (1 + estimate.resistance * true)
        # This is what the low-pass filter removed from the correction. `apply` filters once more.
        lost = (1 - band.lowpass) / np.maximum(band.lowpass, _LEAST_GAIN) * added
        wrong = removed * (true - assumed) / (1 + estimate.resistance * assumed)
        blunted, mistaken = band.apply(self._trace[self._span], lost, wrong)
        blunting = max(abs(self._share(blunted)), self._gain_from_widening(true))
        mistake = abs(self._share(mistaken))
        found = [
            ClampFinding(
                blunting,
                f"The correction ends at {estimate.bandwidth:.0f} Hz, which blunts the peak by "
                f"about {blunting:.0%}. Give a higher `bandwidth=` (lowpass in "
                "correct_series_resistance), at the cost of noise.",
            ),
            ClampFinding(
                mistake,
                f"The cell is not one compartment, so the peak is about {mistake:.0%} off. Use "
                "the default method.",
            ),
        ]
        if not self._is_active:
            return found
        if settings.reversal is None:
            share = abs(self._removed()) / _USUAL_DRIVE_V
            reason = (
                f"The voltage error of {abs(self._removed()) * 1e3:.1f} mV may have removed "
                f"{share:.0%} of the driving force. Give `reversal=` to restore it."
            )
            found.append(ClampFinding(share, reason))
        gated = self._is_gated() * self._stands_out * np.abs(self._trace * self.error)
        worst = int(gated.argmax())
        share = float(gated[worst] / (_GATING_SLOPE_V * self.size))
        reason = (
            "A current flowed while the command was away from its holding level, and the soma "
            f"was {abs(self.error[worst]) * 1e3:.1f} mV off. If the current is voltage-gated, it "
            "belongs to the soma's true voltage. No correction can give the current at the "
            "command voltage."
        )
        return [*found, ClampFinding(share, reason)]

    def escapes(self) -> list[ClampFinding]:
        """Return the signs that a current has escaped the clamp."""
        restored, top, is_gated, reasons = self._restored, self.top, self._is_gated(), []
        is_rising = np.diff(self._steps, prepend=self._steps[0]) > 0
        is_evoked = spread(
            is_rising & (self._steps > CHANNELS_OPEN_V), 0, round(_EVOKED_S * self._rate)
        )
        # Only an inward current drives the potential that opens its own channels.
        is_inward = is_gated & is_evoked & self._stands_out & (self._trace < 0)
        if (escape := np.max(-self.error * is_inward)) > _ESCAPE_V:
            reason = (
                f"An inward current that the command evoked took the soma {escape * 1e3:.0f} mV "
                "away from the command, so the current has escaped the clamp. No correction "
                "undoes that. Plot the current against the soma's true voltage, or make the "
                "current smaller."
            )
            return [ClampFinding(np.nan, reason, is_bad=True)]
        unexplained = max((e.unexplained for e in restored.edges if is_gated[e.last]), default=0)
        if unexplained > GOOD_SHARE:
            reasons.append(
                f"The passive cell leaves {unexplained:.0%} of the charge at a step unexplained. "
                "If channels carried it, they opened before the soma was clamped."
            )
        if (steady := abs(np.median(self.error[:: len(self.error) // 1000 + 1]))) > _ESCAPE_V:
            reasons.append(
                f"A steady current keeps the soma {steady * 1e3:.0f} mV from the command, which "
                "changes any conductance that depends on the voltage. Use the true voltage."
            )
        if self._is_active and self._sign < 0:
            moved, soma = abs(self.error[top]), restored.soma[top]
            width = np.count_nonzero(self._run(0.5, self._span)) / self._rate
            # The correction's own filter widens the current, as the root of a sum of squares.
            width = np.sqrt(
                max(width**2 - (_HALF_WIDTH_PERIODS / self._estimate.bandwidth) ** 2, 0)
            )
            if width < _ACTION_WIDTH_S and moved > _ACTION_V:
                reasons.append(
                    f"The largest current is inward and lasts under {_ACTION_WIDTH_S * 1e3:g} ms, "
                    "like that of a spike that escaped the clamp. If it is a spike, block the "
                    "sodium channels."
                )
            if soma > _THRESHOLD_V > restored.command[top] and moved > _ESCAPE_V:
                reasons.append(
                    f"The current took the soma to {soma * 1e3:.0f} mV, where sodium and calcium "
                    "channels open, so it may have escaped the clamp. Make the current smaller."
                )
        return [ClampFinding(np.nan, reason) for reason in reasons]

    def contradictions(self) -> list[ClampFinding]:
        """Return a finding if the given reversal potential cannot be that of the current."""
        reversal, soma = self._settings.reversal, self._restored.soma[self.top]
        if (
            reversal is None
            or not self._is_active
            or self._sign * (soma - reversal) > _REVERSAL_ERROR_V
        ):
            return []
        reason = (
            f"The largest current is {'inward' if self._sign < 0 else 'outward'} at "
            f"{soma * 1e3:.0f} mV, which a reversal potential of {reversal * 1e3:.0f} mV does not "
            "clearly drive. Check that potential, and that the command includes the holding level."
        )
        return [ClampFinding(np.nan, reason)]

    def _gain_from_widening(self, admittance: np.ndarray) -> float:
        """Return the least fraction by which the peak would grow at a wider bandwidth.

        If the bandwidth is far too narrow, the corrected trace does not show how much was lost.
        """
        restored, span, narrow = self._restored, self._span, self._estimate.bandwidth
        if narrow >= _AMPLE_HZ or not self._is_active:
            return 0.0
        wide, target = Band(self._rate, min(_WIDER * narrow, _AMPLE_HZ)), self._settings.target or 0
        drop = (restored.command[span] - restored.soma[span]) * (
            1 - target / self._estimate.resistance
        )
        beyond = 1 - restored.band.lowpass / np.maximum(wide.lowpass, np.finfo(float).tiny)
        (extra,) = wide.apply(drop, beyond * admittance / (1 + target * admittance))
        near = self._run(0.5, span)
        current = self._sign * restored.current[span][near]
        growth = np.max(current + self._sign * extra[near]) - current.max()
        return float(
            max(growth - _ERRORS * SD_PER_MEDIAN * np.median(np.abs(extra)), 0) / self.size
        )

    def _is_gated(self) -> np.ndarray:
        """Return where the command may have opened or closed channels."""
        change = self._steps - self._steps[0]
        is_far = np.abs(change) > SMALL_STEP_V + LEAST_CHANGE_V
        is_opening = (change > LEAST_CHANGE_V) & (self._steps > CHANNELS_OPEN_V + LEAST_CHANGE_V)
        return spread(is_far | is_opening, 0, round(_TAIL_S * self._rate))

    def _removed(self) -> float:
        """Return the volts by which the correction moves the soma at the peak."""
        restored, target = self._restored, self._settings.target or 0.0
        drop = restored.command[self.top] - restored.soma[self.top]
        return float(drop - target * restored.current[self.top])

    def _run(self, share: float, span: slice) -> np.ndarray:
        """Return the samples around the peak at which the current exceeds this share of it."""
        is_high, top = self._sign * self._trace[span] >= share * self.size, self.top - span.start
        first, last = next(run for run in find_runs(is_high) if run[0] <= top < run[1])
        is_high[:first] = is_high[last:] = False
        return is_high

    def _share(self, samples: Array) -> float:
        """Return the mean of `samples` around the peak, as a share of the peak."""
        return float(self._sign * samples[self._near].mean() / self.size)
