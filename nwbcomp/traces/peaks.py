"""The brief peaks of a trace, among which spikes are sought, and the histogram of its extrema."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array

#: The voltages at which extrema are counted.
LEVELS = np.arange(-20000, 20001) * 1e-4

# A peak is brief if it rises and falls by this much within these times.
_LEAST = 8e-3
_RISE_TIME, _FALL_TIME = 3e-3, 15e-3
_QUICK_TIME = 2e-3
_BLOCK_TIME = 0.5e-3
# In a trace that is rough throughout, it must also exceed this many typical changes over a block.
_ROUGHNESS_FACTOR = 8

_PEAK = np.dtype(
    [("index", np.int64), ("cut", bool)]
    + [(name, float) for name in ("height", "rise", "quick_rise", "quick_fall", "width")]
)


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass over a trace finds.

    Attributes
    ----------
    extrema : ndarray
        The number of maxima and minima at each of `LEVELS`.
    peaks : structured ndarray
        Each brief peak's ``index`` and ``height``; its ``rise`` in 3 ms; its ``quick_rise`` and
        ``quick_fall`` in 2 ms; its ``width`` at half height; and whether an edge or a gap ``cut``
        one of its flanks.
    """

    extrema: np.ndarray
    peaks: np.ndarray


def survey(trace: Trace, rate: float) -> Survey:
    """Count the extrema and measure the brief peaks, piece by piece."""
    block = max(round(_BLOCK_TIME * rate), 1)
    margin = block * (int(_FALL_TIME * rate / block) + 2)
    extrema, peaks = np.zeros(len(LEVELS), dtype=np.int64), []
    size = CHUNK // block * block
    for start in range(0, len(trace), size):
        length = -(-min(size, len(trace) - start) // block) * block
        piece = excerpt(trace, start - margin, start + length + margin)
        # Above 20 kHz, further samples add only the extrema of noise.
        _count_extrema(piece[margin - 1 : margin + length + 1 : max(int(rate / 2e4), 1)], extrema)
        found = _brief_peaks(piece, rate, block, margin)
        found["index"] += start - margin
        peaks.append(found)
    return Survey(extrema, np.concatenate(peaks))


def excerpt(trace: Trace, start: int, stop: int) -> Array:
    """A slice that may reach past the ends, where it is NaN."""
    values = np.full(stop - start, np.nan)
    first, last = max(start, 0), min(stop, len(trace))
    if last > first:
        values[first - start : last - start] = trace[first:last]
    return values


def vertex(before: Array, middle: Array, after: Array) -> tuple[Array, Array]:
    """The offset in samples and the value of the extremum of a parabola through three samples.

    Where the middle sample is not the extreme one, or a neighbour is missing, that sample stands.
    """
    curvature = before - 2 * middle + after
    curved = ((middle - before) * (middle - after) >= 0) & (curvature != 0)
    tilt = np.where(curved, before - after, 0.0)
    offset = tilt / np.where(curved, 2 * curvature, 1.0)
    return offset, middle - tilt * offset / 4


def _count_extrema(samples: Array, counts: np.ndarray) -> None:
    rising = samples[1:] > samples[:-1]
    turns = samples[1:-1][rising[1:] != rising[:-1]]
    turns = turns[np.abs(turns) < LEVELS[-1]]
    if len(turns):
        bins = np.rint((turns - LEVELS[0]) * 1e4).astype(np.intp)
        found = np.bincount(bins - bins.min())
        counts[bins.min() : bins.min() + len(found)] += found


def _brief_peaks(piece: Array, rate: float, block: int, margin: int) -> np.ndarray:
    blocks = np.ascontiguousarray(piece.reshape(-1, block).T)
    least = max(_LEAST, _ROUGHNESS_FACTOR * _roughness(blocks[0]))
    indices = _local_maxima(blocks, least, int(np.ceil(_RISE_TIME * rate / block)))
    indices = indices[(indices >= margin) & (indices < len(piece) - margin)]
    heights = piece[indices]
    before, after, quick = (max(round(t * rate), 1) for t in (_RISE_TIME, _FALL_TIME, _QUICK_TIME))
    left = heights[:, None] - piece[indices[:, None] - np.arange(1, before + 1)]
    right = heights[:, None] - piece[indices[:, None] + np.arange(1, after + 1)]
    # A flank ends where the trace is higher again, so that a notched top counts once.
    (rise, cut_left), (fall, cut_right) = _descent(left, left <= 0), _descent(right, right < 0)
    risen, fallen = rise[:, -1] >= least, fall[:, -1] >= least
    half = np.minimum(rise[:, -1:], fall[:, -1:]) / 2
    peaks = np.empty(len(indices), _PEAK)
    peaks["index"], peaks["height"], peaks["rise"] = indices, heights, rise[:, -1]
    peaks["quick_rise"], peaks["quick_fall"] = rise[:, quick - 1], fall[:, quick - 1]
    peaks["width"] = (1 + np.sum(rise < half, axis=1) + np.sum(fall < half, axis=1)) / rate
    peaks["cut"] = ~(risen & fallen)
    return peaks[(risen & (fallen | cut_right)) | (fallen & cut_left)]


def _roughness(samples: Array) -> float:
    """The standard deviation of the changes, from their quietest quarter, which holds no spike."""
    changes = np.abs(np.diff(samples))
    changes = changes[~np.isnan(changes)]
    if len(changes) < 40:
        return 0.0
    return float(np.partition(changes, len(changes) // 4)[len(changes) // 4]) / 0.319


def _local_maxima(blocks: Array, least: float, reach: int) -> np.ndarray:
    """The highest sample of each block that tops its neighbours and has something lower nearby."""
    high, low = np.fmax.reduce(blocks), np.fmin.reduce(blocks)
    tops = 1 + np.flatnonzero(
        ~((high[1:-1] <= high[:-2]) | (high[1:-1] < high[2:]) | np.isnan(high[1:-1]))
    )
    near = np.clip(tops[:, None] + np.arange(-reach, reach + 1), 0, len(low) - 1)
    tops = tops[high[tops] - np.fmin.reduce(low[near], axis=1) >= least]
    return tops * len(blocks) + np.argmax(blocks[:, tops] == high[tops], axis=0)


def _descent(depths: Array, higher: np.ndarray) -> tuple[Array, np.ndarray]:
    """The greatest depth so far along each flank, and whether missing samples end the flank."""
    ended = np.logical_or.accumulate(higher, axis=1)
    missing = np.logical_or.accumulate(np.isnan(depths) & ~ended, axis=1)
    return np.maximum.accumulate(np.where(ended | missing, 0.0, depths), axis=1), missing[:, -1]
