"""The square steps in a current."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nwbcomp.core.filtering import bin_means, find_runs
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array

_BIN_S = 1e-3  # Means over this time quieten the noise, and still resolve a membrane's charging.
_EDGE_BINS = 12  # A filtered edge, or a spike that a monitor picks up, is over within this many.
_NEAR_BINS, _MEDIAN_BINS = 3, 9  # The level beside such a break is read from this many.
# A change is an edge beyond this many times the median change, which is the noise, and this share
# of the largest, for a command that has no noise.
_NOISE_FACTOR, _LEAST_EDGE_SHARE = 8, 1e-3
_FLAT_SHARE = 0.1  # A step's quartiles lie within this share of its height; a ramp's do not.
# Anything shorter than this time, or this share of the longest step, is taken for a test pulse.
_SHORTEST_STEP_S, _SHORTEST_SHARE = 0.05, 0.4
# A current of steps spends at least this share of its time on level stretches.
_LEVEL_SHARE = 0.7
# A level that follows at once on something this many times as large is that thing's aftermath.
_AFTERMATH_FACTOR = 50
_SMOOTHING_BINS = 21  # A median over this many hides a monitor's noise, and the spikes it picks up.


@dataclass(frozen=True)
class Step:
    """A step from sample `first` to just before `last`, of `amplitude` from `baseline` amperes."""

    first: int
    last: int
    amplitude: float
    baseline: float


def find_steps(current: Trace | Array, rate: float) -> list[Step]:
    """The square steps that start from the current's first level, in order.

    The current may be a noisy monitor. Test pulses, being much shorter, are passed over.
    """
    amperes = current if isinstance(current, Trace) else Trace(current)
    steps = _find_level_steps(amperes, rate) or _find_hidden_step(amperes, rate)
    reach = round(_EDGE_BINS * _BIN_S * rate)

    def is_aftermath(step: Step) -> bool:
        near = amperes[max(step.first - reach, 0) : step.first + reach] - step.baseline
        return bool(np.any(np.abs(near) > _AFTERMATH_FACTOR * abs(step.amplitude)))

    return [step for step in steps if not is_aftermath(step)]


def _find_level_steps(amperes: Trace, rate: float) -> list[Step]:
    """Those whose edges stand out from the noise, between stretches that are level."""
    bins, size = millisecond_means(amperes, rate)
    # An edge falls within a bin, so it is whole only between that bin's neighbours.
    changes = np.abs(bins[2:] - bins[:-2])
    if not np.any(changes > 0):
        return []
    tolerance = max(_NOISE_FACTOR * np.nanmedian(changes), _LEAST_EDGE_SHARE * np.nanmax(changes))
    level = _without_glitches(changes <= tolerance, bins[1:-1], tolerance)
    runs = 1 + find_runs(level)
    if len(runs) < 2 or level.sum() < _LEVEL_SHARE * np.count_nonzero(changes >= 0):
        return []
    low, middle, high = np.array([np.percentile(bins[a:b], [25, 50, 75]) for a, b in runs]).T
    heights, lengths = middle - middle[0], runs[:, 1] - runs[:, 0] + 2
    away = np.abs(heights) > tolerance
    square = away & (high - low < _FLAT_SHARE * np.abs(heights))
    square[1:] &= ~away[:-1] & (runs[1:, 0] - runs[:-1, 1] <= _EDGE_BINS)
    # A slow ramp passes for level, and its sudden end would for a step.
    square[1:] &= (high - low)[:-1] < _FLAT_SHARE * np.abs(heights[1:]) + tolerance
    longest = lengths[square].max(initial=0)
    shortest = max(_SHORTEST_STEP_S * rate / size - 1, _SHORTEST_SHARE * longest)
    steps, reach = [], _EDGE_BINS * size
    for k in np.flatnonzero(square & (lengths >= shortest)):
        first, last = (int(edge) * size for edge in runs[k])
        first -= _samples_at_level(amperes[max(first - reach, 0) : first][::-1], middle[k])
        last += _samples_at_level(amperes[last : last + reach], middle[k])
        steps.append(Step(first, last, float(heights[k]), float(middle[0])))
    return steps


def _find_hidden_step(amperes: Trace, rate: float) -> list[Step]:
    """A lone step that is hardly above a monitor's noise, or is broken up by rapid spikes."""
    bins, size = millisecond_means(amperes, rate)
    if len(bins) < 2 * _SMOOTHING_BINS or np.isnan(bins).any():
        return []
    smooth = ndimage.median_filter(bins, _SMOOTHING_BINS, mode="mirror")
    baseline = float(np.median(bins[:_SMOOTHING_BINS]))
    distance = np.abs(smooth - baseline)
    away = distance > distance.max() / 2
    runs = find_runs(away)
    if (
        len(runs) != 1
        or runs[0, 0] < _SMOOTHING_BINS
        or away.sum() < _SHORTEST_STEP_S * rate / size
    ):
        return []
    height = float(np.median(smooth[away])) - baseline
    spreads = [np.ptp(np.percentile(smooth[part], [10, 90])) for part in (away, ~away)]
    if max(spreads) > 2 * _FLAT_SHARE * abs(height):
        return []
    # The edges are where the samples, weighed by their side of the middle, balance.
    middle = int(runs[0].mean()) * size
    first = _find_balance(amperes.part(0, middle - 1), baseline, height, 1)
    last = middle + _find_balance(amperes.part(middle, len(amperes)), baseline, height, -1)
    # What is picked up from a spike carries no net charge, so it biases a median and not a mean.
    mean = sum(part.sum() for part in amperes.part(first, last).chunks()) / (last - first)
    return [Step(first, last, float(mean) - baseline, baseline)]


def _find_balance(amperes: Trace, baseline: float, height: float, way: int) -> int:
    """Return the sample at which a step begins if `way` is 1, or at which it ends if it is -1."""
    lowest, total, done = (0.0, 0), 0.0, 0
    for part in amperes.chunks():
        tally = np.cumsum(np.r_[total, way * (np.clip((part - baseline) / height, 0, 1) - 1 / 2)])
        lowest = min(lowest, (tally.min(), done + int(tally.argmin())))
        total, done = tally[-1], done + len(part)
    return lowest[1]


def millisecond_means(samples: Trace | Array, rate: float) -> tuple[Array, int]:
    """The mean of each whole millisecond, and how many samples that is."""
    size = max(round(_BIN_S * rate), 1)
    return bin_means(samples, size), size


def _without_glitches(level: np.ndarray, bins: Array, tolerance: float) -> np.ndarray:
    """`level` with its brief breaks closed, where the current returns to what it was.

    A monitor of the current picks up each spike.
    """
    level = level.copy()
    for start, stop in find_runs(~level):
        if start > 0 and stop < len(level) and stop - start <= _EDGE_BINS:
            # The first spike can follow a step's onset too closely for a median.
            before, after = bins[:start][-_MEDIAN_BINS:], bins[stop:][:_MEDIAN_BINS]
            levels = np.append(before[-_NEAR_BINS:], np.median(before))
            level[start:stop] = np.abs(np.median(after) - levels).min() <= tolerance
    return level


def _samples_at_level(outwards: Array, level: float) -> int:
    """How many samples, going out of a step, pass before the current is halfway to what follows."""
    away = np.abs(outwards - level)
    left = ~(away <= np.fmax.reduce(away, initial=0.0) / 2)
    return int(np.argmax(left)) if left.any() else len(away)
