"""Which samples to leave out because of a spike.

Every mask is `mask_around` some peaks. How those can be found depends on the trace:
`spikes.find_spikes` needs a compensated one, `near_sharp_peaks` serves for what a fit leaves
unexplained, and `near_tall_peaks` for a raw trace, in which the electrode's drop has peaks too.
"""

import numpy as np
from scipy import ndimage

from nwbcomp.core.units import Array

SPIKE_HEIGHT_V = 20e-3  # Blunted spikes still rise by this much, and synaptic potentials do not.
MASK_BEFORE_S = 3e-3  # Sodium channels bend the trace from about then.
MASK_AFTER_S = 15e-3  # The afterhyperpolarisation's conductances have mostly closed by then.
# A whole spike rises this far, to above this voltage, and is over within this time.
_TALL_RISE_V, _TALL_PEAK_V, _TALL_WIDTH_S = 40e-3, -20e-3, 8e-3


def mask_around(peaks: np.ndarray, before: int, after: int, length: int) -> np.ndarray:
    """For `length` samples: True from `before` samples before each peak up to `after` after it."""
    mask = np.zeros(length, bool)
    for peak in peaks.tolist():
        mask[max(peak - before, 0) : max(peak + after, 0)] = True
    return mask


def near_sharp_peaks(voltage: Array, block: int, rate: float) -> np.ndarray:
    """From the mean `voltage` of each `block` samples, whether it is near a spike.

    Here that is any peak that rises by `SPIKE_HEIGHT_V` within `MASK_BEFORE_S` and falls as far
    within twice that. A flank that is cut off by the trace's end is taken to be as steep.
    """
    before, after = (max(1, round(span * rate / block)) for span in (MASK_BEFORE_S, MASK_AFTER_S))
    count, beyond = len(voltage), np.full(2 * before, np.inf)
    lowest = _running_min(np.concatenate([beyond[:before], voltage, beyond]), before)
    drops = voltage - np.minimum(lowest[before:][:count], lowest[2 * before :][:count])
    rises, falls = voltage - lowest[:count] > SPIKE_HEIGHT_V, drops > SPIKE_HEIGHT_V
    rises[:2] = falls[max(count - 2 * before + 1, 0) :] = True
    return mask_around((rises & falls).nonzero()[0], before, after + 1, count)


def near_tall_peaks(voltage: Array, rate: float) -> np.ndarray:
    """Whether each sample is within 4 ms of a brief rise of 40 mV to above -20 mV."""
    width = max(round(_TALL_WIDTH_S * rate), 3)
    peaks = (ndimage.white_tophat(voltage, width) > _TALL_RISE_V) & (voltage > _TALL_PEAK_V)
    return mask_around(np.flatnonzero(peaks), (width - 1) // 2, width // 2 + 1, len(voltage))


def _running_min(values: Array, count: int) -> Array:
    """The least of each `count` successive values. SciPy's filter takes four times as long."""
    covered = 1
    while covered < count:
        step = min(covered, count - covered)
        values, covered = np.minimum(values[:-step], values[step:]), covered + step
    return values
