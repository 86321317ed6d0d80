"""The checks that find a membrane test unusable or doubtful."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.analysis.membrane.circuit import ClampPlace
from nwbcomp.analysis.membrane.fit import ClampFit, weights_of
from nwbcomp.analysis.membrane.transient import Transient
from nwbcomp.core.clamp import SERIES_COMPENSATION, WHOLE_CELL_CAPACITANCE
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import scale_to

_BEYOND_NOISE = 5  # By chance, the largest of 100 bins stays within 3 standard deviations.
# A cell's current falls by more than this fraction of the peak as it charges.
_LEAST_DECAY_SHARE = 0.2
# A passive cell's current never falls below its steady value. A filter's ringing after the
# pipette's spike may take it there, but only for this many times the peak's lag.
_UNDERSHOOT_SHARE, _RINGING_PEAKS = 0.05, 4
# A smaller fraction of clipped pulses changes the mean by less than the model's error.
_CLIPPED_SHARE = 0.1
# Equal peaks count as clipped if noise would make them equal less often than this.
_BY_CHANCE = 1e-4
_LIKELY, _SURE = 0.5, 0.95  # A hypothesis gives a warning, or a refusal, above these probabilities.
# These are multiples of the least discrepancy, which is 0.5%. Real cells need up to three.
_POOR_FIT, _NO_FIT = 6, 16
# These are relative errors of the access resistance. At the second, +-2 errors span a factor of
# four.
_VAGUE_ERROR, _USELESS_ERROR = 0.15, 0.35
_SLOW_FILTER_RATIO = 1.3  # A filter is slow if it lowers the first current by this factor.
_OTHER_FILTER_RATIO = 1.3  # This is four times an analogue filter's tolerance.
# The peak may vary by this fraction. Labs commonly reject a cell whose access changes twice as
# much.
_UNSTEADY_SHARE = 0.1

_SWITCH_OFF = "Switch whole-cell and series-resistance compensation off for the test."
#: The warning for a poor fit, which may come from the amplifier's compensation.
FITS_POORLY = (
    "A passive cell behind a resistance fits the transient poorly. If the amplifier was "
    f"compensating or the step opens channels, the results are wrong. {_SWITCH_OFF}"
)


class AlteredTransientError(EstimationError):
    """The transient looks as it does when the amplifier compensates.

    `finding` is the message without the remedy, because the remedy depends on the test's purpose.
    """

    def __init__(self, finding: str, remedy: str = _SWITCH_OFF) -> None:
        super().__init__(f"{finding} {remedy}")
        self.finding = finding


def check_settings(annotations: Mapping[str, Any]) -> None:
    """Refuse a current whose `annotations` state that the amplifier altered the transient."""
    share, hidden = annotations.get(SERIES_COMPENSATION), annotations.get(WHOLE_CELL_CAPACITANCE)
    if isinstance(share, Real) and float(share) > 0:
        raise EstimationError(
            f"The amplifier compensated {float(share):.0%} of the series resistance, so the "
            f"transient does not show the access resistance. {_SWITCH_OFF}"
        )
    if isinstance(hidden, pq.Quantity) and scale_to(hidden, pq.pF) and np.any(hidden.magnitude > 0):
        raise EstimationError(
            f"Whole-cell compensation was set to {hidden.rescale(pq.pF).magnitude.max():.3g} pF, "
            f"which hides the transient that the test measures. {_SWITCH_OFF}"
        )


def check_shape(transient: Transient) -> None:
    """Refuse a transient that clearly does not come from a cell behind a resistance."""
    noise, peak, repeats = _BEYOND_NOISE * transient.sample_noise, transient.peak, transient.repeats
    early = transient.centres < transient.duration / 2
    if max(peak, transient.steady) < max(noise, -transient.seen[early].min()):
        raise AlteredTransientError(
            "The current does not follow the step with a transient of the same sign that stands "
            "out from its noise.",
            "Check that it is this electrode's current and that whole-cell compensation is off, or "
            "average more repeats.",
        )
    if repeats.clipped > _CLIPPED_SHARE * repeats.pulses or _peaks_at_a_limit(transient):
        raise EstimationError(
            "The transient is clipped: its peak stays at one value, and the access resistance is "
            "measured from that peak. Lower the amplifier's gain, or use a smaller step."
        )
    if peak - transient.steady < max(noise, _LEAST_DECAY_SHARE * peak):
        raise AlteredTransientError(
            f"The current shows no capacitive transient, only a resistance of "
            f"{1e-6 / max(peak, transient.steady):.3g} MOhm.",
            "Either the pipette is not in a cell, or whole-cell compensation hides the transient "
            "and must be switched off for the test.",
        )
    late = early & (transient.centres > _RINGING_PEAKS * transient.peak_time)
    if np.any(transient.seen[late] < min(transient.steady, 0) - _UNDERSHOOT_SHARE * peak - noise):
        raise AlteredTransientError(
            "The current reverses after its first peak, which does not happen in a passive cell. "
            "The amplifier seems to compensate, or the step opens channels."
        )


def check_fit(
    transient: Transient, fits: list[ClampFit], error: float, stated: float | None, as_whole: bool
) -> list[str]:
    """Return warnings about a fit that no error bar covers, given the `stated` filter corner.

    `error` is the relative error of the access resistance. If the transient is needed `as_whole`,
    it is refused when a part seems to be missing, however well the rest fits.
    """
    best, warnings = fits[0], []
    hiding = weights_of(fits) @ [fit.hypothesis.hiding for fit in fits]
    whole = next(fit for fit in fits if not fit.hypothesis.hiding)
    if hiding > _SURE and (as_whole or whole.misfit > 1):
        raise AlteredTransientError(
            "A part of the transient is missing, as when the amplifier compensates, so it does not "
            "show the access resistance."
        )
    if best.misfit > _NO_FIT:
        raise AlteredTransientError(
            "The transient does not fit a passive cell behind a resistance and a filter. Check "
            "that it is not clipped, and that the command belongs to this sweep."
        )
    if error > _USELESS_ERROR:
        raise EstimationError(
            f"The access resistance cannot be determined: {_vagueness(transient, best)}"
        )
    if hiding > _LIKELY or best.misfit > _POOR_FIT:
        warnings.append(FITS_POORLY)
    if stated and abs(np.log(best.corner / stated)) > np.log(_OTHER_FILTER_RATIO):
        warnings.append(
            f"The rise of the current indicates a filter of {best.corner / 1e3:.2g} kHz, which "
            f"was used instead of the stated {stated / 1e3:.2g} kHz. Check for a second filter, "
            "and for series-resistance compensation."
        )
    return warnings


def check_precision(transient: Transient, best: ClampFit, error: float) -> list[str]:
    """Return a warning if the relative `error` of the access resistance is large."""
    if not error > _VAGUE_ERROR:
        return []
    return [f"The access resistance is uncertain by {error:.0%}: {_vagueness(transient, best)}"]


def check_steadiness(transient: Transient) -> list[str]:
    """Return a warning if the repeats differ too much for their mean to represent them."""
    if not (share := _unsteadiness(transient)) > _UNSTEADY_SHARE:
        return []
    return [
        f"The transient's peak varies by {share:.0%} between repeats, so the access resistance "
        "changed and the result is an average. Test fewer sweeps at a time."
    ]


def _peaks_at_a_limit(transient: Transient) -> bool:
    """Return whether all pulses peak at the same value, although they are noisy."""
    repeats = transient.repeats
    spread = np.sqrt(np.median(np.diag(repeats.scatter())) * repeats.pulses)
    chance = repeats.resolution / max(spread, repeats.resolution)
    return len(repeats.peaks) == 1 and chance ** (repeats.pulses - 1) < _BY_CHANCE


def _vagueness(transient: Transient, best: ClampFit) -> str:
    """Return the likely cause of an uncertain access resistance, and its remedy."""
    first = np.exp(-best.values[ClampPlace.LOG_RESISTANCE])
    if first > _SLOW_FILTER_RATIO * transient.peak and best.corner < transient.rate:
        return (
            f"the cell charges too fast for a filter of {best.corner / 1e3:.2g} kHz. Record the "
            "test with a filter of 10 kHz, sampled at 50 kHz."
        )
    return (
        "the cell's early charging is hidden by the pipette's charging, or by noise. Cancel the "
        "pipette's capacitance, open the filter to 10 kHz and state its corner, and average more "
        "repeats."
    )


def _unsteadiness(transient: Transient) -> float:
    """Return the relative scatter of the pulses' peaks above their baselines, beyond noise."""
    repeats = transient.repeats
    contrast = np.zeros(len(transient.seen))
    contrast[transient.top] += 1
    contrast[transient.is_before.sum() - 1] -= 1
    variance = contrast @ repeats.scatter() @ contrast / transient.size**2
    excess = variance - _BEYOND_NOISE * transient.sample_noise**2
    return float(np.sqrt(np.maximum(excess, 0) * repeats.pulses) / transient.peak)
