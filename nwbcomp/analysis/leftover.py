"""How far a trace is from the one that the reference electrode gives, and how sure that one is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nwbcomp.core import filtering
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK, Trace, allocate
from nwbcomp.core.units import Array
from nwbcomp.traces.spike_mask import mask_around

FLOWING_SHARE = 0.2  # Current flows where it is at least this share of the sweep's largest.
SPIKE_MASK_S = (2e-3, 8e-3)  # Before and after a peak, where the electrode's filtering dominates.


class Flow(NamedTuple):
    """The samples that count: whether current flows in each away from spikes, and its RMS there."""

    counted: np.ndarray
    current: float

    @classmethod
    def of(cls, sweep: Sweep, peaks: np.ndarray) -> "Flow":
        """If the current flows only around spikes, as a brief pulse does, those samples count."""
        least = FLOWING_SHARE * np.abs(sweep.current.extent()).max()
        before, after = (round(seconds * sweep.rate) for seconds in SPIKE_MASK_S)
        counted = allocate(len(sweep), bool)
        for avoided in (peaks, peaks[:0]):
            for span in _spans(len(sweep)):
                near = avoided[(avoided > span.start - after) & (avoided < span.stop + before)]
                masked = mask_around(near - span.start, before, after, span.stop - span.start)
                counted[span] = (np.abs(sweep.current[span]) >= least) & ~masked
            if counted.any():
                break
        parts = (sweep.current[span][counted[span]] for span in _spans(len(sweep)))
        return cls(counted, float(np.sqrt(sum(p @ p for p in parts) / max(counted.sum(), 1))))


class Comparison(NamedTuple):
    """A trace against the reference's, over the samples that count. Units are SI.

    Attributes
    ----------
    difference : float
        The RMS of the trace less the reference's.
    resistance : float
        The part of that which is in proportion to the current; positive if too little is gone.
    error : float
        The RMS standard error of the reference's trace.
    """

    difference: float
    resistance: float
    error: float


def compare(sweep: Sweep, potential: Trace, reference: Electrode, flow: Flow) -> Comparison:
    """With the reference's drop subtracted, or with its low-pass undone too if that is nearer."""
    drops = filtering.filtered(sweep.current, reference, "drop")
    plain = ((span, sweep.voltage[span] - drop) for span, drop in drops)
    found = _compared(sweep, potential, reference, flow, plain)
    if "deconvolution" not in reference.kernels:
        return found
    restored = filtering.membrane_potential(sweep, reference)
    chunks = ((span, restored[span]) for span in _spans(len(sweep)))
    return min(found, _compared(sweep, potential, reference, flow, chunks))


def _compared(
    sweep: Sweep,
    potential: Trace,
    reference: Electrode,
    flow: Flow,
    expected: Iterator[tuple[slice, Array]],
) -> Comparison:
    sums, errors = np.zeros(5), reference.resistance_error
    for span, volts in expected:
        difference = potential[span] - volts
        kept = flow.counted[span] & ~np.isnan(difference)
        difference, current = difference[kept], sweep.current[span][kept]
        middle = (span.start + span.stop) / 2 / sweep.rate
        error = np.interp(middle, reference.times, errors)
        power = current @ current
        sums += len(current), difference @ difference, difference @ current, power, error**2 * power
    count, squares, products, power, variance = sums
    if not count:
        return Comparison(np.nan, np.nan, np.nan)
    return Comparison(
        float(np.sqrt(squares / count)),
        float(products / power) if power else 0.0,
        float(np.sqrt(variance / count)),
    )


def _spans(length: int) -> Iterator[slice]:
    return (slice(start, min(start + CHUNK, length)) for start in range(0, length, CHUNK))
