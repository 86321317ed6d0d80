"""The square step in a current, and the features of the response to it."""

from dataclasses import dataclass

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.spikes import voltage_trace
from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.core.units import Array, magnitude

_BIN_TIME = 1e-3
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
    from nwbcomp.analysis.allen import FEATURES, landmarks, spike_features
    from nwbcomp.analysis.intervals import firing_statistics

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
    marks = landmarks(volts, rate, first, last - int(np.isnan(volts[-1])))
    values = spike_features(volts, rate, first, marks)
    values |= firing_statistics((marks.threshold - first) / rate, (last - first) / rate)
    return {
        name: values[name] / float((1.0 * unit).simplified.magnitude) * unit
        for name, unit in FEATURES.items()
    }


def find_step(amperes: Array, rate: float) -> Step | None:
    """The longest square step that leaves the starting level; None if there is none.

    The current may be a noisy monitor. A test pulse, being shorter, is passed over.
    """
    size = max(round(_BIN_TIME * rate), 1)
    bins = amperes[: len(amperes) // size * size].reshape(-1, size).mean(axis=1)
    changes = np.abs(bins[2:] - bins[:-2])
    if np.count_nonzero(changes > 0) == 0:
        return None
    # An edge falls within a bin, so it is whole only between that bin's neighbours.
    tolerance = max(8 * np.nanmedian(changes), 1e-3 * np.nanmax(changes))
    level = _without_glitches(changes <= tolerance, bins[1:-1], tolerance)
    runs = 1 + np.flatnonzero(np.diff(level, prepend=False, append=False)).reshape(-1, 2)
    if len(runs) < 2:
        return None
    baseline = float(np.median(bins[slice(*runs[0])]))
    runs = runs[np.diff(runs)[:, 0] >= _SHORTEST_STEP * rate / size - 4]
    quartiles = np.array([np.percentile(bins[a:b], [25, 50, 75]) for a, b in runs]).reshape(-1, 3)
    heights, lengths = quartiles[:, 1] - baseline, np.diff(runs)[:, 0]
    spreads = quartiles[:, 2] - quartiles[:, 0]
    square = (np.abs(heights) > tolerance) & (spreads < 0.1 * np.abs(heights))
    if not square.any() or lengths.sum() < _LEVEL_SHARE * len(bins):
        return None
    best = int(np.argmax(np.where(square, lengths, 0)))
    first, last = (int(k) * size for k in runs[best])
    top = baseline + heights[best]
    first -= _samples_at_level(amperes[:first][::-1], top, 6 * size)
    last += _samples_at_level(amperes[last:], top, 6 * size)
    return Step(first, last, float(heights[best]), baseline)


def _without_glitches(level: np.ndarray, bins: Array, tolerance: float) -> np.ndarray:
    """`level` with its brief breaks closed, where the current returns to what it was.

    A monitor of the current picks up each spike.
    """
    level = level.copy()
    for start, stop in np.flatnonzero(np.diff(~level, prepend=False, append=False)).reshape(-1, 2):
        inside = start > 0 and stop < len(level) and stop - start <= 12
        if inside and abs(np.median(bins[stop:][:9]) - np.median(bins[:start][-9:])) <= tolerance:
            level[start:stop] = True
    return level


def _samples_at_level(outwards: Array, level: float, reach: int) -> int:
    """How many samples, going out of a step, pass before the current is halfway to what follows."""
    away = np.abs(outwards[:reach] - level)
    if not len(away):
        return 0
    left = ~(away <= np.median(away[len(away) // 2 :]) / 2)
    return int(np.argmax(left)) if left.any() else len(away)
