"""What the current does not explain: its spectrum, and the moments at which it is large."""

import numpy as np

from nwbcomp.compensators.robust import loops
from nwbcomp.compensators.robust.regression import regress
from nwbcomp.core.units import Array

#: No amplifier is quieter than this, in volts. It keeps noise-free simulations well-posed.
QUIETEST = 1e-6

_SPIKE_HEIGHT, _BEFORE_SPIKE, _AFTER_SPIKE = 20e-3, 3e-3, 15e-3
# Not zero, so that an edge of the current that is mistaken for a spike can still be fitted.
_SPIKE_WEIGHT = 1e-3
# A block keeps its full weight up to this many times the usual power.
_TOLERATED_POWER = 2.5
# A disturbance is distrusted for about this long after it, and a third of that before.
_AFTERMATH = 1.5e-3


def whitening_filter(residual: Array, weights: Array, order: int) -> Array:
    """The filter that leaves only what an autoregressive model of `residual` cannot predict."""
    target = residual[order:]
    source = np.concatenate([residual[:1], residual[:-1]])
    weights = weights / (weights.sum() * len(target) / len(weights))
    evidence = regress(target, source, np.empty((0, 0)), np.empty(0), weights)
    return np.concatenate([[1.0], -evidence.best(1 / QUIETEST)])


def near_spikes(voltage: Array, block: int, rate: float) -> np.ndarray:
    """Whether each block lies just before, in or soon after a spike."""
    before, after = (max(1, round(span * rate / block)) for span in (_BEFORE_SPIKE, _AFTER_SPIKE))
    return loops.around_peaks(loops.block_moments(voltage, block)[0], _SPIKE_HEIGHT, before, after)


def block_weights(residual: Array, whitened: Array, usable: np.ndarray, rate: float) -> Array:
    """The inverse variance of each block of `whitened`, and nearly zero around spikes."""
    block = len(whitened) // len(usable)
    # Spikes are found in the residual: in the raw trace the electrode's drop can exceed them.
    spiking = near_spikes(residual, block, rate)
    calm = usable & ~spiking
    if not calm.any():
        calm = usable
    means, squares = loops.block_moments(whitened, block)
    offset = _median(means[calm])
    power = np.maximum(squares - offset * (2 * means - offset), QUIETEST**2)
    usual = _median(power[calm])
    excess = np.log(power / (_TOLERATED_POWER * usual)) * usable
    ramp = np.arange(len(power)) * (block / rate / _AFTERMATH)
    after = np.maximum.accumulate(excess + ramp) - ramp
    before = np.maximum.accumulate(excess[::-1] + 3 * ramp)[::-1] - 3 * ramp[::-1]
    weights = np.exp(-np.maximum(np.maximum(after, before), 0)) / usual
    weights[spiking] *= _SPIKE_WEIGHT
    return weights * usable


def _median(values: Array) -> float:
    middle = len(values) // 2
    return np.partition(values, middle)[middle]
