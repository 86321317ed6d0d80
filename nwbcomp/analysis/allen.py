"""The Allen Institute's landmarks of a spike and its twelve features of a step, on SI arrays.

The rules are those of the white paper "Biophysical Modeling - Perisomatic" and its software.
Landmarks fall on samples, and only the step is searched.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import quantities as pq

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

#: The twelve features in their order, with the unit in which each is shown.
FEATURES = {
    "rate": pq.Hz,
    "peak": pq.mV,
    "fast_trough": pq.mV,
    "slow_trough": pq.mV,
    "slow_trough_time": pq.dimensionless,
    "width": pq.ms,
    "rest": pq.mV,
    "latency": pq.ms,
    "first_interval": pq.ms,
    "interval_cv": pq.dimensionless,
    "adaptation": pq.dimensionless,
    "mean_interval": pq.ms,
}

_CANDIDATE_SLOPE = 20.0
_LOWEST_PEAK, _LEAST_HEIGHT = -30e-3, 2e-3
_LONGEST_RISE = 5e-3
_LEAST_DIP = 0.5e-3
_REST_TIME = 0.1


class Landmarks(NamedTuple):
    """Each spike's landmarks as sample indices, and its `width` in samples; -1 where none."""

    threshold: np.ndarray
    peak: np.ndarray
    fast_trough: np.ndarray
    slow_trough: np.ndarray
    width: np.ndarray


def features_of(volts: Array, rate: float, first: int, last: int, marks: Landmarks) -> Array:
    """The twelve `FEATURES` of a step from sample `first` to `last`; NaN where undefined.

    It does without Elephant's interval statistics, which are too slow for a model's fit.
    """
    values = spike_features(volts, rate, first, marks)
    values["rate"] = len(marks.threshold) * rate / (last - first)
    intervals = np.diff(marks.threshold) / rate
    if len(intervals):
        values["first_interval"], values["mean_interval"] = intervals[0], intervals.mean()
        values["interval_cv"] = intervals.std() / intervals.mean()
    return np.array([values.get(name, np.nan) for name in FEATURES])


def spike_features(volts: Array, rate: float, first: int, marks: Landmarks) -> dict[str, float]:
    """The features other than the rate and the plain statistics of the intervals."""
    whole, slow = marks.fast_trough >= 0, marks.slow_trough >= 0
    intervals = np.diff(marks.threshold)
    depths = np.where(slow, volts[marks.fast_trough] - volts[marks.slow_trough], 0.0)
    delays = np.where(slow, marks.slow_trough - marks.fast_trough, 0)
    return {
        "peak": _mean(volts[marks.peak]),
        "fast_trough": _mean(volts[marks.fast_trough[whole]]),
        "slow_trough": _mean(depths[whole]),
        "slow_trough_time": _mean(delays[:-1] / intervals),
        "width": _mean(marks.width[marks.width >= 0]) / rate,
        "rest": _mean(volts[max(first - round(_REST_TIME * rate), 0) : first]),
        "latency": _mean(marks.threshold[:1] - first) / rate,
        "adaptation": _mean(np.diff(intervals) / (intervals[1:] + intervals[:-1])),
    }


def landmarks(volts: Array, rate: float, first: int, last: int, smooth: bool = True) -> Landmarks:
    """The landmarks of the spikes from sample `first` to `last`.

    Above 20 kHz, slopes are taken after a 10 kHz low-pass, unless `smooth` is false.
    """
    step = np.ascontiguousarray(volts[first : last + 1], dtype=np.float64)
    slope = _slope(step, rate, 1e4 if smooth else np.inf)
    threshold, peak = _thresholds_and_peaks(step, slope, rate)
    slow_slope = _slope(step, rate, 1e3) if len(peak) > 1 else slope
    fast, slow, width = _troughs_and_widths(step, slope, slow_slope, threshold, peak, rate)
    fast, slow = (np.where(trough < 0, -1, trough + first) for trough in (fast, slow))
    return Landmarks(threshold + first, peak + first, fast, slow, width)


def _mean(values: np.ndarray) -> float:
    return float(values.sum()) / len(values) if len(values) else np.nan


def _slope(volts: Array, rate: float, corner: float) -> Array:
    if rate > 2.001 * corner and len(volts) > 1:
        volts = _forwards_and_backwards(_bessel(2 * corner / rate), volts)
    return np.diff(volts) * rate


@lru_cache(maxsize=16)
def _bessel(corner: float) -> Array:
    from scipy import signal

    return signal.bessel(4, corner, output="sos")


@compiled()
def _forwards_and_backwards(sections: Array, samples: Array) -> Array:
    """SciPy's ``sosfiltfilt`` without padding; its overhead would outweigh all the rest."""
    result = samples.copy()
    for view in (result[::1], result[::-1]):
        for b0, b1, b2, _, a1, a2 in sections:
            gain = (b0 + b1 + b2) / (1 + a1 + a2)
            near, far = (gain - b0) * view[0], (b2 - a2 * gain) * view[0]
            for k in range(len(view)):
                output = b0 * view[k] + near
                near, far = b1 * view[k] - a1 * output + far, b2 * view[k] - a2 * output
                view[k] = output
    return result


@compiled()
def _extreme(values: Array, start: int, stop: int, sign: float) -> int:
    """Where ``sign * values[start:stop]`` is first highest; `start` if that is empty."""
    best = start
    for k in range(start + 1, min(stop, len(values))):
        if sign * values[k] > sign * values[best]:
            best = k
    return best


@compiled()
def _at_most(values: Array, start: int, stop: int, level: float) -> int:
    """The first sample at or below `level`, going from `start` towards `stop`, or -1."""
    for k in range(start, stop, 1 if stop > start else -1):
        if values[k] <= level:
            return k
    return -1


@compiled()
def _at_least(values: Array, start: int, stop: int, level: float) -> int:
    """The first sample from `start` and before `stop` that is at or above `level`, or -1."""
    for k in range(start, min(stop, len(values))):
        if values[k] >= level:
            return k
    return -1


@compiled()
def _events(volts: Array, slope: Array) -> tuple[np.ndarray, np.ndarray]:
    """The upstroke and the peak of each event that is fast and high enough."""
    starts, count, fallen = np.empty(len(slope) // 2 + 2, np.int64), 0, True
    for k in range(len(slope) - 1):
        fallen = fallen or slope[k] < 0
        if fallen and slope[k] < _CANDIDATE_SLOPE <= slope[k + 1]:
            starts[count], count, fallen = k, count + 1, False
    starts[count] = len(slope)
    upstrokes, peaks, kept, start = np.empty(count, np.int64), np.empty(count, np.int64), 0, 0
    for n in range(count):
        peak = _extreme(volts, starts[n], starts[n + 1], 1.0)
        if volts[peak] < _LOWEST_PEAK or volts[peak] - volts[starts[n]] < _LEAST_HEIGHT:
            continue
        if kept and slope[_extreme(slope, peaks[kept - 1], starts[n], -1.0)] >= 0:
            kept -= 1
        else:
            start = starts[n]
        upstrokes[kept], peaks[kept] = _extreme(slope, start, peak, 1.0), peak
        kept += 1
    return upstrokes[:kept], peaks[:kept]


@compiled()
def _thresholds_and_peaks(volts: Array, slope: Array, rate: float) -> tuple[np.ndarray, np.ndarray]:
    upstrokes, peaks = _events(volts, slope)
    level, limit = 0.0, round(_LONGEST_RISE * rate)
    for upstroke in upstrokes:
        level += 0.05 * float(slope[upstroke]) / len(upstrokes)
    thresholds, kept = np.empty(len(peaks), np.int64), 0
    for n in range(len(peaks)):
        earliest, peak = upstrokes[n - 1] if n else 0, peaks[n]
        threshold = max(_at_most(slope, upstrokes[n], earliest - 1, level), earliest)
        if kept and threshold <= peaks[kept - 1] + 1:
            kept -= 1
            threshold = thresholds[kept]
        if peak - threshold >= limit:
            steepest = _extreme(slope, peak - limit, peak, 1.0)
            nearer = _at_most(slope, steepest, peak - limit, level)
            if nearer >= 0:
                threshold = nearer
            else:
                peak = _extreme(volts, threshold, threshold + 2 * limit, 1.0)
        if peak - threshold < limit:
            thresholds[kept], peaks[kept] = threshold, peak
            kept += 1
    return thresholds[:kept], peaks[:kept]


@compiled()
def _slow_trough(volts: Array, slow_slope: Array, fast: int, end: int, rate: float) -> int:
    rebound = _at_least(slow_slope, fast, min(fast + round(2e-3 * rate), end), 0.5)
    hump = _at_most(slow_slope, rebound, end, 0.0) if rebound >= 0 else -1
    if hump >= 0 and hump - fast <= 5e-3 * rate and volts[hump] - volts[fast] <= 10e-3:
        lowest = _extreme(volts, hump, end, -1.0)
        if volts[hump] - volts[lowest] >= _LEAST_DIP:
            return lowest
    lowest = _extreme(volts, fast, end, -1.0)
    return lowest if volts[fast] - volts[lowest] >= _LEAST_DIP else -1


@compiled()
def _troughs_and_widths(
    volts: Array,
    slope: Array,
    slow_slope: Array,
    thresholds: np.ndarray,
    peaks: np.ndarray,
    rate: float,
) -> np.ndarray:
    found = np.empty((3, len(peaks)), np.int64)
    found[:] = -1
    for n in range(len(peaks)):
        threshold, peak, is_last = thresholds[n], peaks[n], n == len(peaks) - 1
        end = len(slope) if is_last else thresholds[n + 1]
        if end <= peak or (is_last and _at_most(volts, peak, end + 1, volts[threshold] + 1e-3) < 0):
            continue
        downstroke = _extreme(slope, peak, end, -1.0)
        fast = _at_least(slope, downstroke, end, 0.01 * slope[downstroke])
        if fast < 0:
            continue
        found[0, n] = fast
        if not is_last:
            found[1, n] = _slow_trough(volts, slow_slope, fast, end, rate)
        level = (volts[peak] + volts[fast]) / 2
        if level < volts[threshold]:
            level = (volts[peak] + volts[threshold]) / 2
        left, right = _at_most(volts, peak, threshold - 1, level), _at_most(volts, peak, end, level)
        if left >= 0 and right >= 0:
            found[2, n] = right - left
    return found
