"""The peaks of a trace, among which spikes are sought, and the histogram of its extrema."""

from dataclasses import replace
from functools import reduce

import numpy as np

from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array

_LEVELS_PER_V = 10_000  # Bins of 0.1 mV are far finer than the gap between spikes and the rest.
#: The voltages at which extrema are counted.
LEVELS = np.arange(-2 * _LEVELS_PER_V, 2 * _LEVELS_PER_V + 1) * (1 / _LEVELS_PER_V)
_COUNTED_RATE_HZ = 2e4  # Above this, further samples add only the extrema of noise.
# Samples are copied in pieces of this size, as a second whole chunk costs page faults.
_PIECE = 1 << 15

_LEAST_V = 10e-3  # Even the last spike before block rises and falls by this much.
_BLOCK_S = 0.5e-3  # No two spikes peak within this time, so a block's highest sample represents it.
# In a trace that is noisy throughout, a peak must also exceed this many typical bends per block.
_ROUGHNESS_FACTOR = 6
_FEWEST_BLOCKS = 40  # In a shorter trace, one spike could fill even the quietest quarter.
_LOWER_QUARTILE = 0.319  # This is the lower quartile of a standard normal number's magnitude.
# No peak of noise is taller than this multiple of the median's height above the minimum.
_NOISE_SPAN = 2.5
# A glitch stands out by this multiple of the differences between the samples around it. A spike
# that is two samples wide reaches only 3, since it has shoulders.
_GLITCH_RATIO = 5
# A model's spike can be as brief as a glitch. But it resets the voltage by this much, and by this
# multiple of the changes that follow, whereas a glitch leaves the voltage as it was.
_RESET_V, _RESET_RATIO = 2e-3, 3

# A flank is read at lags that grow by a factor, so narrow and broad peaks get the same detail.
_REACH_S, _LAG_FACTOR = 60e-3, 1.12
# A flank's knee is where depth / lag^power is greatest, and its foot is three lags (40%) further.
_KNEE_POWER, _FOOT_LAGS = 0.4, 3
# The search ends once that ratio has fallen to this fraction, so that the step under a spike is not
# included. It lasts at least this long, to pass a notch that an edge of the current has left.
_LEVELLED_SHARE, _NOTCH_S = 0.85, 4e-3
_CUT_S = 10e-3  # A flank that was recorded for this long does not count as cut off.

_PEAK = np.dtype(
    [("index", np.int64), ("height", float), ("width", float), ("cut", bool, 2), ("resets", bool)]
    + [(name, float, 2) for name in ("depth", "half", "duration", "roundness", "tail")]
)


def find_peaks(trace: Trace, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks, and the number of maxima and minima at each of `LEVELS`, in one pass.

    A peak is a record of its ``index``, ``height`` and ``width`` at half height. Its other fields
    are pairs, for the rise and the fall. With t10, t50 and t90 for the times from the top to those
    percentages of a flank's ``depth``, ``half`` is t50 and ``duration`` is t90. ``roundness`` is
    t10 / t50, and ``tail`` is (t90 - t50) / (t50 - t10); a straight flank has 0.2 and 1. A flank
    that an end or a gap has ``cut`` is given the shape of the other. A peak that ``resets`` the
    voltage at once is that of an integrate-and-fire model.
    """
    powers = np.arange(np.log(max(_REACH_S * rate, 2)) / np.log(_LAG_FACTOR) + 1)
    lags = np.unique(np.append(0, _LAG_FACTOR**powers).astype(int))
    block = max(round(_BLOCK_S * rate), 1)
    margin = block * (lags[-1] // block + 4)
    extrema, peaks = np.zeros(len(LEVELS), dtype=np.int64), []
    size, stride = CHUNK // block * block, max(int(rate / _COUNTED_RATE_HZ), 1)
    for start in range(0, len(trace), size):
        length = -(-min(size, len(trace) - start) // block) * block
        chunk = excerpt(trace, start - margin, start + length + margin)
        _count_extrema(chunk[margin - 1 : margin + length + 1 : stride], extrema)
        least = _find_least_depth(chunk[::block])
        _remove_glitches(chunk, least)
        tops = _find_tops(chunk.reshape(-1, block), least)
        found = _measure_peaks(chunk, tops[(tops >= margin) & (tops < margin + length)], lags, rate)
        found["index"] += start - margin
        peaks.append(found[found["depth"].min(axis=1) >= least])
    return np.concatenate(peaks), extrema


def excerpt(trace: Trace, start: int, stop: int) -> Array:
    """Return a slice that may reach past the ends of the trace, where it is NaN."""
    values = np.full(stop - start, np.nan)
    first, last = max(start, 0), min(stop, len(trace))
    for begin in range(first, last, _PIECE):
        end = min(begin + _PIECE, last)
        values[begin - start : end - start] = trace[begin:end]
    return values


def excerpts(trace: Trace, starts: np.ndarray, length: int) -> Array:
    """Return an `excerpt` from each of `starts` as rows, at about the cost of one excerpt."""
    places = starts[:, None] + np.arange(length)
    values = replace(trace, samples=trace.samples[places.clip(0, len(trace) - 1)], recorded=None)[:]
    stop = len(trace) if trace.recorded is None else min(trace.recorded, len(trace))
    values[(places < 0) | (places >= stop)] = np.nan
    return values


def vertex(before: Array, middle: Array, after: Array) -> tuple[Array, Array]:
    """Return the offset in samples and the value of the vertex of a parabola through three samples.

    If the middle sample is not the extreme one, or a neighbour is missing, that sample is returned.
    """
    bend = before - 2 * middle + after
    curved = ((middle - before) * (middle - after) >= 0) & (bend != 0)
    tilt = np.where(curved, before - after, 0.0)
    offset = tilt / np.where(curved, 2 * bend, 1.0)
    return offset, middle - tilt * offset / 4


def _count_extrema(samples: Array, counts: np.ndarray) -> None:
    rising = samples[1:] > samples[:-1]
    turns = samples[1:-1].compress(rising[1:] != rising[:-1])
    turns = turns[np.abs(turns) < LEVELS[-1]]
    if len(turns):
        bins = np.rint((turns - LEVELS[0]) * _LEVELS_PER_V).astype(np.intp)
        found = np.bincount(bins - bins.min())
        counts[bins.min() : bins.min() + len(found)] += found


def _find_least_depth(samples: Array) -> float:
    """Return how far a peak must rise and fall to stand out from the noise.

    The noise is measured from the quietest quarter of the second differences, since between spikes
    the voltage may climb steeply but in a straight line. Continuous firing is distinguished from
    noise by being one-sided.
    """
    samples = samples[~np.isnan(samples)]
    if len(samples) < _FEWEST_BLOCKS:
        return _LEAST_V
    bends, quarter = np.abs(np.diff(samples, 2)), len(samples) // 4
    least = _ROUGHNESS_FACTOR * np.partition(bends, quarter)[quarter] / _LOWER_QUARTILE
    if least > _LEAST_V:
        least = min(least, _NOISE_SPAN * (np.median(samples) - samples.min()))
    return max(float(least), _LEAST_V)


def _remove_glitches(chunk: Array, least: float) -> None:
    """Replace glitches of one or two samples, up or down, by the median of five samples."""
    steps = np.subtract(chunk[3:-2], chunk[2:-3], out=np.empty(len(chunk) - 5, np.float32))
    jumps = np.abs(steps, out=steps) > least
    places = 3 + np.flatnonzero(jumps[:-1] | jumps[1:])
    near = chunk[places[:, None] + np.arange(-3, 4)]
    median = np.sort(near[:, 1:-1])[:, 2]
    spread = np.fmax(np.abs(near[:, 0] - median), np.abs(near[:, -1] - median))
    glitch = np.abs(chunk[places] - median) > _GLITCH_RATIO * spread
    glitch[glitch] = ~_resets(chunk, places[glitch])
    chunk[places[glitch]] = median[glitch]


def _resets(chunk: Array, places: np.ndarray) -> np.ndarray:
    """Return for each peak whether the next sample is clearly lower than those just before it."""
    before, after = (
        chunk.take(places[:, None] + k, mode="clip") for k in (np.r_[-4:0], np.r_[1:6])
    )
    least = np.maximum(_RESET_V, _RESET_RATIO * np.abs(np.diff(after)).mean(axis=1))
    return (before.min(axis=1) - after[:, 0] > least) & (chunk[places] > before[:, -1])


def _find_tops(blocks: Array, least: float) -> np.ndarray:
    """Return the maxima that a valley of `least` volts separates from any higher maximum."""
    highs = reduce(np.fmax, blocks.T)
    known = np.flatnonzero(~np.isnan(highs))
    highs = highs[known]
    rising = np.append(highs, -np.inf) > np.append(-np.inf, highs)
    tops = np.flatnonzero(rising[:-1] & ~rising[1:])
    valleys = np.minimum.reduceat(highs, tops)
    while True:  # Each round drops the lower top at every shallow valley, so few are needed.
        left, right = highs[tops[:-1]], highs[tops[1:]]
        shallow = np.flatnonzero(np.minimum(left, right) - valleys[:-1] < least)
        if not len(shallow):
            break
        kept = np.delete(np.arange(len(tops)), shallow + (left >= right)[shallow])
        tops, valleys = tops[kept], np.minimum.reduceat(valleys, kept)
    rows = known[tops]
    return rows * blocks.shape[1] + np.argmax(blocks[rows] == highs[tops, None], axis=1)


def _measure_peaks(chunk: Array, tops: np.ndarray, lags: np.ndarray, rate: float) -> np.ndarray:
    """Return the records of `find_peaks`. The arrays run over peaks, their flanks, and lags."""
    below = chunk[tops, None, None] - chunk[tops[:, None, None] + np.outer([-1, 1], lags)]
    # A higher or missing sample ends a flank.
    ended = np.logical_or.accumulate(~(below >= 0), axis=2)
    depths = np.maximum.accumulate(np.where(ended, 0, below), axis=2)
    missing = np.isnan(below[..., 1:]) & ~ended[..., :-1] & (lags[1:] <= _CUT_S * rate)
    cut = missing.any(axis=2) & (depths[..., -1] < depths[:, ::-1, -1] / 2)
    depths = np.where(cut[..., None], depths[:, ::-1], depths)

    steepness = np.where(depths >= _LEAST_V, depths, 0) / np.maximum(lags, 1) ** _KNEE_POWER
    levelled = steepness < _LEVELLED_SHARE * np.maximum.accumulate(steepness, axis=2)
    steepness[np.logical_or.accumulate(levelled & (lags > _NOTCH_S * rate), axis=2)] = 0
    foot = np.minimum(steepness.argmax(axis=2, keepdims=True) + _FOOT_LAGS, len(lags) - 1)
    depth = np.take_along_axis(depths, foot, 2)

    levels = depth * [0.1, 0.5, 0.9]
    after = np.argmax(depths[:, :, None] >= levels[..., None], axis=3)
    near, far = (np.take_along_axis(depths, k, 2) for k in (after - 1, after))
    peaks = np.empty(len(tops), _PEAK)
    with np.errstate(invalid="ignore", divide="ignore"):  # A flank without depth is dropped later.
        crossings = after - (far - levels) / (far - near)
        t10, t50, t90 = np.moveaxis(np.interp(crossings, np.arange(len(lags)), lags / rate), 2, 0)
        peaks["roundness"], peaks["tail"] = t10 / t50, (t90 - t50) / (t50 - t10)
    peaks["index"], peaks["height"], peaks["width"] = tops, chunk[tops], t50.sum(axis=1)
    peaks["cut"], peaks["depth"], peaks["half"], peaks["duration"] = cut, depth[..., 0], t50, t90
    peaks["resets"] = _resets(chunk, tops)
    return peaks
