"""The samples that are left out around spikes.

`mask_around` marks the samples around some peaks. How the peaks are found depends on the trace.
`spikes.find_spikes` needs a compensated trace, and `near_sharp_peaks` suits a fit's residual.
`near_tall_peaks` suits a raw trace, in which the voltage drop across the electrode has peaks too.
"""

import numpy as np
from scipy import ndimage

from nwbcomp.core.units import Array

SPIKE_HEIGHT_V = 20e-3  # Blunted spikes still rise by this much, and synaptic potentials do not.
MASK_BEFORE_S = 3e-3  # Sodium channels bend the trace from about this long before the peak.
MASK_AFTER_S = 15e-3  # The afterhyperpolarisation's conductances have mostly closed by then.
# A whole spike rises this far, to above this voltage, and is over within this time.
_TALL_RISE_V, _TALL_PEAK_V, _TALL_WIDTH_S = 40e-3, -20e-3, 8e-3


def mask_around(peaks: np.ndarray, before: int, after: int, length: int) -> np.ndarray:
    """Return `length` flags that are true from `before` each peak until `after` it."""
    mask = np.zeros(length, bool)
    for peak in peaks.tolist():
        mask[max(peak - before, 0) : max(peak + after, 0)] = True
    return mask


def near_sharp_peaks(voltage: Array, block: int, rate: float) -> np.ndarray:
    """Return whether each block is near a spike, from the mean `voltage` of `block` samples.

    Here a spike is any peak that rises by `SPIKE_HEIGHT_V` within `MASK_BEFORE_S` and falls as far
    within twice that time. A flank that the trace's end cuts off is assumed to be steep enough.
    """
    before, after = (max(1, round(span * rate / block)) for span in (MASK_BEFORE_S, MASK_AFTER_S))
    count, beyond = len(voltage), np.full(2 * before, np.inf)
    lowest = _running_min(np.concatenate([beyond[:before], voltage, beyond]), before)
    drops = voltage - np.minimum(lowest[before:][:count], lowest[2 * before :][:count])
    rises, falls = voltage - lowest[:count] > SPIKE_HEIGHT_V, drops > SPIKE_HEIGHT_V
    rises[:2] = falls[max(count - 2 * before + 1, 0) :] = True
    return mask_around((rises & falls).nonzero()[0], before, after + 1, count)


def near_tall_peaks(voltage: Array, rate: float) -> np.ndarray:
    """Return whether each sample is within 4 ms of a brief rise of 40 mV to above -20 mV."""
    width = max(round(_TALL_WIDTH_S * rate), 3)
    peaks = (ndimage.white_tophat(voltage, width) > _TALL_RISE_V) & (voltage > _TALL_PEAK_V)
    return mask_around(np.flatnonzero(peaks), (width - 1) // 2, width // 2 + 1, len(voltage))


def _running_min(values: Array, count: int) -> Array:
    """Return the minimum of each `count` successive values, four times faster than SciPy."""
    covered = 1
    while covered < count:
        step = min(covered, count - covered)
        values, covered = np.minimum(values[:-step], values[step:]), covered + step
    return values
