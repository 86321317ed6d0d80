"""The voltage that the current does not explain: its spectrum, and the times when it is large."""

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.regression import Basis, regress
from nwbcomp.core.filtering import frames
from nwbcomp.core.units import Array
from nwbcomp.traces.spike_mask import MASK_AFTER_S, SPIKE_HEIGHT_V, near_sharp_peaks


def whitening_filter(residual: Array, weights: Array, order: int) -> Array:
    """Return the filter that removes what an autoregressive model of `residual` predicts."""
    count = len(weights)
    block = (len(residual) - order) // count
    source = frames(np.concatenate([residual[:1], residual[:-1]]), block + order, block)
    rows = np.hstack([source, residual[order:].reshape(count, block), np.ones((count, 1))])
    equations = regress(rows, block, np.empty(0), weights / (weights.sum() * block))
    return np.concatenate([[1.0], -equations.solve(1 / tuning.QUIETEST_V)])


def block_weights(
    residual: Array, whitened: Array, squares: Array, usable: np.ndarray, basis: Basis
) -> Array:
    """Return each block's weight: its whitened residual's inverse variance, or near 0 at spikes.

    The first three arguments are the blocks' means of the residual, of the whitened residual, and
    of the square of the whitened residual.
    """
    seconds = basis.block / basis.rate
    # Spikes are found in the residual, because in the raw trace the voltage drop across the
    # electrode can exceed them.
    spiking = near_sharp_peaks(residual, basis.block, basis.rate)
    calm = usable & ~spiking
    if np.count_nonzero(calm) < tuning.LEAST_UNMASKED_SHARE * np.count_nonzero(usable):
        calm, spiking = usable, ~usable  # The spikes' own power must then reduce their weight.
    offset = _upper_median(whitened[calm])
    power = np.maximum(squares + offset**2 - 2 * offset * whitened, tuning.QUIETEST_V**2)
    usual = _upper_median(power[calm])
    excess = np.log(power / (tuning.TOLERATED_POWER * usual)) * usable
    ramp = np.arange(len(power), dtype=float) * (seconds / tuning.DISTURBANCE_LASTS_S)
    after = np.fmax.accumulate(excess + ramp) - ramp
    ramp *= tuning.DISTURBANCE_ONSET_RATIO
    before = (np.fmax.accumulate(excess[::-1] + ramp) - ramp)[::-1]
    weights = np.exp(-np.maximum(np.maximum(after, before), 0)) / usual
    weights[spiking] *= tuning.SUSPECTED_SPIKE_WEIGHT
    return weights * usable


def in_sure_spikes(voltage: Array, current: Array, block: int, rate: float) -> np.ndarray:
    """Return whether each block lies in or soon after a spike that cannot be an electrode artefact.

    A spike that a pulse evokes every time, or that deflects the current monitor, would be fitted as
    a response and vanish from the residual. Such spikes are therefore found in the raw trace, as
    steep rises that fall again. A rise does not count if a rise of the current could explain it. If
    the current fell instead, the monitor is deflected by each spike, and the whole aftermath of the
    spike is left out.
    """
    seconds = tuning.SPIKE_UPSTROKE_S, tuning.SURE_SPIKE_S, MASK_AFTER_S
    upstroke, length, aftermath = (max(1, round(span * rate)) for span in seconds)
    rises, masked = voltage[upstroke:] - voltage[:-upstroke], np.zeros(len(voltage) // block, bool)
    steep = rises > SPIKE_HEIGHT_V
    steep[1:] &= ~steep[:-1]
    feet = steep.nonzero()[0]
    if not len(feet):
        return masked
    middle = _upper_median(voltage[::block])
    if voltage.max() - middle <= tuning.SPIKE_LOPSIDEDNESS * (middle - voltage.min()):
        return masked
    for foot in feet.tolist():
        top, needed = foot + upstroke, rises[foot] / tuning.LARGEST_ELECTRODE_OHMS
        amperes = current[max(foot - upstroke, 0) : top + 2].tolist()
        pushed, during = max(amperes[-2:]) - min(amperes[:-2]), amperes[-upstroke - 2 : -2]
        swings = during[0] - sum(during) / upstroke > needed
        volts = voltage[top : top + length]
        if (swings or pushed < needed) and (
            np.fmax.accumulate(volts) - volts
        ).max() > SPIKE_HEIGHT_V:
            last = (top + (aftermath if swings else length)) // block
            masked[(foot + upstroke // 2) // block : last + 1] = True
    return masked & (masked.mean() < 1 - tuning.LEAST_UNMASKED_SHARE)


def _upper_median(values: Array) -> float:
    values, middle = values.copy(), len(values) // 2
    values.partition(middle)
    return values[middle]
