"""The square step in a current, and the features of the response to it."""

from dataclasses import dataclass

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.core.units import Array, magnitude
from nwbcomp.traces.spikes import voltage_trace

_BIN_TIME, _EDGE_BINS = 1e-3, 12
_SHORTEST_STEP = 0.05
# A current of steps spends at least this share of its time on level stretches.
_LEVEL_SHARE = 0.7


@dataclass(frozen=True)
class Step:
    """A step from sample `first` to just before `last`, of `amplitude` from `baseline` amperes."""

    first: int
    last: int
    amplitude: float
    baseline: float


def step_features(
    voltage: neo.AnalogSignal, start: pq.Quantity, stop: pq.Quantity
) -> dict[str, pq.Quantity]:
    """The twelve features by which the Allen Institute describes a response to a step.

    Spikes are found by Allen's rule (20 V/s and a peak above -30 mV), and timed at their threshold.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential.
    start, stop : Quantity
        The step's onset and end, on the signal's clock.

    Returns
    -------
    dict of Quantity
        ``rate``; the means of ``peak``, ``fast_trough``, ``slow_trough`` (its depth below the fast
        one), ``slow_trough_time`` (as a share of the interval) and ``width``; ``rest`` over 100 ms
        before the step; ``latency``, ``first_interval``, ``interval_cv``, ``adaptation`` and
        ``mean_interval``. A feature that needs more spikes than there are is NaN.

    Examples
    --------
    >>> ms = np.arange(8000) / 20
    >>> trace = -65 + sum(90 * np.exp(-((ms - t) ** 2)) for t in (150, 190, 250))
    >>> voltage = neo.AnalogSignal(trace, units="mV", sampling_rate=20 * pq.kHz)
    >>> features = step_features(voltage, start=100 * pq.ms, stop=300 * pq.ms)
    >>> print(features["rate"].round(), features["adaptation"].round(2))
    15.0 Hz 0.2 dimensionless
    """
    from nwbcomp.analysis.allen import FEATURES

    trace, rate, origin = voltage_trace(voltage), rate_of(voltage), start_of(voltage)
    times = magnitude(start, pq.s, "start"), magnitude(stop, pq.s, "stop")
    first, last = (round((time - origin) * rate) for time in times)
    if not 0 <= first < last <= len(trace):
        raise InputError(
            f"the step is given as {times[0]:g} to {times[1]:g} s, but the voltage runs from "
            f"{origin:g} to {origin + len(trace) / rate:g} s. Give a start and a later stop within "
            "it, on the signal's own clock."
        )
    skipped = max(first - round(rate), 0)
    volts, first, last = trace[skipped : last + 1], first - skipped, last - skipped
    if np.isnan(volts[first:last]).any():
        raise InputError(
            "samples are missing (NaN) during the step, so its spikes cannot be counted. "
            "Give a start and a stop between which the recording is whole."
        )
    values = step_values(volts, rate, first, last)
    return {
        name: values[name] / float((1.0 * unit).simplified.magnitude) * unit
        for name, unit in FEATURES.items()
    }


def step_values(volts: Array, rate: float, first: int, last: int) -> dict[str, float]:
    """`step_features` on SI numbers, for a step in which no sample is missing."""
    from nwbcomp.analysis.allen import FEATURES, landmarks, spike_features
    from nwbcomp.analysis.intervals import firing_statistics

    marks = landmarks(volts, rate, first, last - int(np.isnan(volts[last : last + 1]).any()))
    values = spike_features(volts, rate, first, marks)
    values |= firing_statistics((marks.threshold - first) / rate, (last - first) / rate)
    return {name: values[name] for name in FEATURES}


def find_step(amperes: Array, rate: float) -> Step | None:
    """The longest of `find_steps`, and of equally long ones the first; None if there is none."""
    steps = find_steps(amperes, rate)
    return max(steps, key=lambda step: round((step.last - step.first) / rate, 2), default=None)


def find_steps(amperes: Array, rate: float) -> list[Step]:
    """The square steps that start from the current's first level, in order.

    The current may be a noisy monitor. Test pulses, being much shorter, are passed over.
    """
    size = max(round(_BIN_TIME * rate), 1)
    bins = amperes[: len(amperes) // size * size].reshape(-1, size).mean(axis=1)
    # An edge falls within a bin, so it is whole only between that bin's neighbours.
    changes = np.abs(bins[2:] - bins[:-2])
    if not np.any(changes > 0):
        return []
    tolerance = max(8 * np.nanmedian(changes), 1e-3 * np.nanmax(changes))
    level = _without_glitches(changes <= tolerance, bins[1:-1], tolerance)
    runs = 1 + np.flatnonzero(np.diff(level, prepend=False, append=False)).reshape(-1, 2)
    if len(runs) < 2 or level.sum() < _LEVEL_SHARE * np.count_nonzero(changes >= 0):
        return []
    low, middle, high = np.array([np.percentile(bins[a:b], [25, 50, 75]) for a, b in runs]).T
    heights, lengths = middle - middle[0], runs[:, 1] - runs[:, 0] + 2
    away = np.abs(heights) > tolerance
    square = away & (high - low < 0.1 * np.abs(heights))
    square[1:] &= ~away[:-1] & (runs[1:, 0] - runs[:-1, 1] <= _EDGE_BINS)
    shortest = max(_SHORTEST_STEP * rate / size - 1, 0.4 * lengths[square].max(initial=0))
    steps = []
    for k in np.flatnonzero(square & (lengths >= shortest)):
        first, last = (int(edge) * size for edge in runs[k])
        first -= _samples_at_level(amperes[:first][::-1], middle[k], _EDGE_BINS * size)
        last += _samples_at_level(amperes[last:], middle[k], _EDGE_BINS * size)
        steps.append(Step(first, last, float(heights[k]), float(middle[0])))
    return steps


def _without_glitches(level: np.ndarray, bins: Array, tolerance: float) -> np.ndarray:
    """`level` with its brief breaks closed, where the current returns to what it was.

    A monitor of the current picks up each spike.
    """
    level = level.copy()
    for start, stop in np.flatnonzero(np.diff(~level, prepend=False, append=False)).reshape(-1, 2):
        if start > 0 and stop < len(level) and stop - start <= _EDGE_BINS:
            # The first spike can follow a step's onset too closely for a median.
            before = np.append(bins[:start][-3:], np.median(bins[:start][-9:]))
            level[start:stop] = np.abs(np.median(bins[stop:][:9]) - before).min() <= tolerance
    return level


def _samples_at_level(outwards: Array, level: float, reach: int) -> int:
    """How many samples, going out of a step, pass before the current is halfway to what follows."""
    away = np.abs(outwards[:reach] - level)
    left = ~(away <= np.fmax.reduce(away, initial=0.0) / 2)
    return int(np.argmax(left)) if left.any() else len(away)
