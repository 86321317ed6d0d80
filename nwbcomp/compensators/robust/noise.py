"""What the current does not explain: its spectrum, and the moments at which it is large."""

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.regression import block_moments, regress
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.traces.spike_mask import MASK_AFTER_S, SPIKE_HEIGHT_V, near_sharp_peaks


def whitening_filter(residual: Array, weights: Array, order: int) -> Array:
    """The filter that leaves only what an autoregressive model of `residual` cannot predict."""
    target = residual[order:]
    source = np.concatenate([residual[:1], residual[:-1]])
    weights = weights / (weights.sum() * len(target) / len(weights))
    equations = regress(target, source, np.empty((0, 0)), np.empty(0), weights)
    return np.concatenate([[1.0], -equations.solve(1 / tuning.QUIETEST_V)])


def block_weights(residual: Array, whitened: Array, usable: np.ndarray, rate: float) -> Array:
    """The inverse variance of each block of `whitened`, and nearly zero around spikes."""
    block = len(whitened) // len(usable)
    # Spikes are found in the residual: in the raw trace the electrode's drop can exceed them.
    spiking = near_sharp_peaks(block_moments(residual, block)[0], block, rate)
    calm = usable & ~spiking
    if not np.count_nonzero(calm):
        calm = usable
    means, squares = block_moments(whitened, block)
    offset = _upper_median(means[calm])
    power = np.maximum(squares - offset * (2 * means - offset), tuning.QUIETEST_V**2)
    usual = _upper_median(power[calm])
    excess = np.log(power / (tuning.TOLERATED_POWER * usual)) * usable
    ramp = np.arange(len(power), dtype=float) * (block / rate / tuning.DISTURBANCE_LASTS_S)
    after = np.fmax.accumulate(excess + ramp) - ramp
    ramp *= tuning.DISTURBANCE_ONSET_RATIO
    before = (np.fmax.accumulate(excess[::-1] + ramp) - ramp)[::-1]
    weights = np.exp(-np.maximum(np.maximum(after, before), 0)) / usual
    weights[spiking] *= tuning.SUSPECTED_SPIKE_WEIGHT
    return weights * usable


def in_sure_spikes(voltage: Array, current: Array, block: int, rate: float) -> np.ndarray:
    """Whether each block lies in or soon after a spike that no electrode can have feigned.

    A spike that a pulse evokes every time, or that swings the current monitor, would be fitted as a
    response and vanish from the residual. So these are found in the raw trace.
    """
    seconds = tuning.SPIKE_UPSTROKE_S, tuning.SURE_SPIKE_S, MASK_AFTER_S
    upstroke, length, aftermath = (max(1, round(span * rate)) for span in seconds)
    steep = (voltage[upstroke:] - voltage[:-upstroke] > SPIKE_HEIGHT_V).nonzero()[0]
    masked, limits = (
        np.zeros(len(voltage) // block, bool),
        (SPIKE_HEIGHT_V, tuning.LARGEST_ELECTRODE_OHMS),
    )
    _mask_upstrokes(masked, steep, voltage, current, *limits, upstroke, length, aftermath, block)
    if np.count_nonzero(masked):
        middle = _upper_median(voltage[::block])
        masked &= voltage.max() - middle > tuning.SPIKE_LOPSIDEDNESS * (middle - voltage.min())
    return masked


@compiled()
def _mask_upstrokes(
    masked: np.ndarray,
    steep: np.ndarray,
    voltage: Array,
    current: Array,
    height: float,
    ohms: float,
    upstroke: int,
    length: int,
    aftermath: int,
    block: int,
) -> None:
    """Mask the blocks for `length` after each run of `steep` rises that falls again by `height`.

    A rise does not count if `ohms` times the current's own could explain it. If the current fell
    instead, the monitor swings with each spike, and the whole `aftermath` is masked.
    """
    previous = -2
    for foot in steep:
        begins, previous = foot > previous + 1, foot
        if not begins:
            continue
        n = foot + upstroke
        rise = voltage[n] - voltage[foot]
        pushed, dipped, peak, fall = 0.0, 0.0, voltage[n], 0.0
        for k in range(max(foot - upstroke, 0), n):
            pushed = max(pushed, current[n] - current[k], current[n + 1] - current[k])
        for k in range(foot + 1, n):
            dipped += (current[foot] - current[k]) / upstroke
        for k in range(n, min(n + length, len(voltage))):
            peak = max(peak, voltage[k])
            fall = max(fall, peak - voltage[k])
        swings = dipped * ohms > rise
        if fall > height and (swings or pushed * ohms < rise):
            last = (n + (aftermath if swings else length)) // block
            for k in range((foot + upstroke // 2) // block, min(last + 1, len(masked))):
                masked[k] = True


def _upper_median(values: Array) -> float:
    values, middle = values.copy(), len(values) // 2
    values.partition(middle)
    return values[middle]
