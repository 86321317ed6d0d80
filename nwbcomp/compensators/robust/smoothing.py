"""The resistance's time course from one noisy reading per window, as a random walk with jumps.

A Kalman smoother gives the likelihood, and how much it would gain from a jump before any window or
from treating any reading as an outlier (de Jong and Penzer 1998). Such events are added one by one
while they gain more than they cost. This is done for each rate of drift, and the likeliest rate is
kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.units import Array

_MEDIAN_OF_NORMAL = 0.6745  # The median magnitude of a standard normal number.
_BATCH = 1 << 15  # Weighing this many possible events at a time bounds the memory.
# This gain in log probability stops rounding from adding and removing an event for ever.
_LEAST_GAIN = 1e-3
_LEAST_WIDENING = 1e-12  # A ratio of variances can fall below this only by rounding.


class SmoothedWalk(NamedTuple):
    """The smoother's result for several random walks, along a first axis.

    The `scores` are the log likelihood's derivatives by a step before each reading (first row) and
    by an offset of each reading (second row), and `information` has their variances.
    """

    means: Array
    variances: Array
    scores: Array
    information: Array
    log_likelihood: Array


def kalman_smoother(readings: Array, noise: Array, growth: Array) -> SmoothedWalk:
    """Smooth several walks, given each one's variances of the readings and of the steps.

    `noise` and `growth` have a row for each walk, and each step comes before its reading. The
    recursions and their symbols are those of Durbin and Koopman (2012, sections 2.2 and 2.4). Each
    recursion is a chain of maps that compose, so it runs as a prefix scan instead of a loop.
    """
    # The filtered variance follows P' = noise (P + growth) / (P + growth + noise).
    total = growth + noise
    maps = np.array([noise / total, noise * growth / total, 1 / total])
    maps[:, :, 0] = 0
    maps[1, :, 0] = noise[:, 0]
    variances = _scan(_compose_ratios, maps)[1]
    # The gain K, L = 1 - K, the prediction's error v and its precision 1 / F. Nothing precedes the
    # first reading, so there F is infinite.
    gain, precision, surprises = variances / noise, np.zeros_like(noise), np.zeros_like(noise)
    precision[:, 1:] = 1 / (variances[:, :-1] + total[:, 1:])
    kept = noise * precision
    means = _scan(_compose_lines, np.array([kept, gain * readings]))[1]
    surprises[:, 1:] = readings[1:] - means[:, :-1]
    # Backwards, r = v / F + L r' and N = 1 / F + L^2 N'.
    maps = np.array([[kept, kept**2], [surprises * precision, precision]])
    score, known = backward = _scan(_compose_lines, maps[..., ::-1])[1, ..., ::-1]
    next_score, next_known = np.concatenate([backward[..., 1:], 0 * backward[..., :1]], axis=-1)
    return SmoothedWalk(
        means + variances * next_score,
        variances * np.maximum(1 - variances * next_known, 0),
        np.stack([score, surprises * precision - gain * next_score], axis=1),
        np.stack([known, precision + gain**2 * next_known], axis=1),
        np.sum(np.log(precision[:, 1:]) - (surprises**2 * precision)[:, 1:], axis=1) / 2,
    )


def _scan(compose: Callable[[Array, Array], Array], maps: Array) -> Array:
    """Return each map along the last axis, composed with all the maps before it."""
    if maps.shape[-1] == 1:
        return maps
    composed = maps.copy()
    composed[..., 1::2] = _scan(compose, compose(maps[..., :-1:2], maps[..., 1::2]))
    composed[..., 2::2] = compose(composed[..., 1:-1:2], maps[..., 2::2])
    return composed


def _compose_lines(first: Array, then: Array) -> Array:
    """Compose two maps of the form a x + b."""
    composed = then[0] * first
    composed[1] += then[1]
    return composed


def _compose_ratios(first: Array, then: Array) -> Array:
    """Compose two maps of the form (a x + b) / (c x + 1)."""
    (a, b, c), (p, q, r) = first, then
    return np.array([p * a + q * c, p * b + q, r * a + c]) / (r * b + 1)


@dataclass(frozen=True, eq=False)
class Readings:
    """Each window's time, sweep, and resistance with its standard error, in SI units.

    `pipette`, the resistance before the bridge, sets the scale of drift and jumps. `bridges` are
    the settings that the files state, or NaN. `unseen` is how many seconds of a long pause
    `times` leaves out before each window.
    """

    times: Array
    sweeps: np.ndarray
    values: Array
    errors: Array
    pipette: Array
    bridges: Array
    unseen: Array


@dataclass(frozen=True, eq=False)
class ResistanceTrack:
    """The smoothed time course of the resistance, with one value per window.

    Attributes
    ----------
    values, errors : ndarray
        The smoothed resistance, and the standard error of its difference from the electrode's
        typical resistance.
    jumps : ndarray of bool
        Whether a jump comes just before the window.
    trusted : ndarray of bool
        False for a window that holds a jump or a disturbance.
    scatter : ndarray
        The standard error of the window's own reading, allowing for the scatter among neighbours.
    """

    values: Array
    errors: Array
    jumps: np.ndarray
    trusted: np.ndarray
    scatter: Array


def smooth(readings: Readings, earlier: ResistanceTrack | None = None) -> ResistanceTrack:
    """Return the smoothed time course, reusing the jumps and outliers of `earlier` if given."""
    errors = np.hypot(readings.errors, tuning.LEAST_READING_ERROR * readings.pipette)
    errors *= _excess_scatter(readings, errors)
    walk, paces = _RandomWalk(readings, errors), tuning.DRIFT_PACES
    events = np.zeros((len(paces), 2, len(errors)), bool)
    if earlier:
        events[:] = earlier.jumps, ~earlier.trusted
    # Handling several rates of drift at once saves calls, which dominate a short recording's time.
    batches = np.array_split(np.arange(len(paces)), min(events.size // _BATCH + 1, len(paces)))
    log_posteriors = np.empty(len(paces))
    for rows in batches:
        if not earlier:
            events[rows] = walk.find_events(paces[rows])
        log_posteriors[rows] = walk.log_posteriors(paces[rows], events[rows])
    best = log_posteriors.argmax()
    jumps, outliers = events[best]
    if not earlier:
        _believe_runs(jumps, outliers, walk.starts_sweep)
    found = walk.smoothed(paces[[best]], events[[best]])
    return ResistanceTrack(found.means[0], np.sqrt(found.variances[0]), jumps, ~outliers, errors)


class _RandomWalk:
    """A random walk whose `events` have a row of jumps and of outliers for each drift rate."""

    def __init__(self, readings: Readings, errors: Array) -> None:
        self.readings, self.noise = readings, errors**2
        self.drift = np.diff(readings.times, prepend=readings.times[0]) * readings.pipette**2
        self.wandering = readings.unseen * (tuning.DRIFT_BETWEEN_FILES * readings.pipette) ** 2
        self.event_variance = (tuning.JUMP_SPREAD * readings.pipette) ** 2
        self.starts_sweep = np.diff(readings.sweeps, prepend=-1) > 0
        between, within = tuning.COST_OF_JUMP_BETWEEN_SWEEPS, tuning.COST_OF_JUMP_WITHIN_SWEEP
        self.costs = np.full((2, len(errors)), tuning.COST_OF_OUTLIER)
        self.costs[0] = np.where(self.starts_sweep, between, within)
        self.stated = np.zeros(self.costs.shape, bool)
        turns = np.abs(np.diff(readings.bridges, prepend=np.nan))
        self.stated[0] = turns > tuning.LEAST_TURN * readings.pipette

    def smoothed(self, paces: Array, events: np.ndarray) -> SmoothedWalk:
        jumps, outliers = events.swapaxes(0, 1) * self.event_variance
        growth = paces[:, None] ** 2 * self.drift + self.wandering + jumps
        return kalman_smoother(self.readings.values, self.noise + outliers, growth)

    def log_posteriors(self, paces: Array, events: np.ndarray) -> Array:
        drift = tuning.COST_OF_DRIFT * (paces > 0) + np.log1p((paces / tuning.FAST_DRIFT) ** 2)
        costs = (self.costs * events).sum(axis=(1, 2))
        return self.smoothed(paces, events).log_likelihood - costs - drift

    def find_events(self, paces: Array) -> np.ndarray:
        events, rows = np.tile(self.stated, (len(paces), 1, 1)), np.arange(len(paces))
        for _ in range(self.costs.size):
            _, _, scores, information, _ = self.smoothed(paces[rows], events[rows])
            # Removing an event is the same as adding the negative of its variance.
            signs = np.where(events[rows], -1, 1)
            added = signs * self.event_variance
            widening = np.maximum(1 + added * information, _LEAST_WIDENING)
            gains = (added * scores**2 / widening - np.log(widening)) / 2 - signs * self.costs
            large = np.abs(scores) > tuning.LEAST_JUMP * self.readings.pipette * information
            gains = (gains * ((large | events[rows]) & ~self.stated)).reshape(len(rows), -1)
            gaining = gains.max(axis=1) > _LEAST_GAIN
            rows = rows[gaining]
            if not len(rows):
                break
            events.reshape(len(paces), -1)[rows, gains.argmax(axis=1)[gaining]] ^= True
        return events


def _believe_runs(jumps: np.ndarray, outliers: np.ndarray, starts_sweep: np.ndarray) -> None:
    """Treat outliers that fill a whole sweep as a real change of the electrode in that sweep."""
    for first, last in pairwise([*np.flatnonzero(starts_sweep), len(jumps)]):
        if last - first > 1 and outliers[first:last].all():
            outliers[first:last], jumps[first], jumps[last : last + 1] = False, first > 0, True
    # A jump needs a trusted window on either side, so it moves past outliers.
    trusted = np.flatnonzero(~outliers)
    stretches, jumps[:] = np.cumsum(jumps)[trusted], False
    jumps[trusted[1:]] = np.diff(stretches) > 0


def _excess_scatter(readings: Readings, errors: Array) -> float:
    """Return the factor by which the scatter between neighbouring readings exceeds the errors."""
    shares = errors / readings.pipette
    heard = shares < tuning.FAINT_WINDOW * np.median(shares)
    times, values, errors = readings.times[heard], readings.values[heard], errors[heard]
    scores = [np.abs(np.diff(values)) / np.hypot(errors[1:], errors[:-1])]
    if len(times) >= tuning.FEWEST_FOR_LINE:  # A steady drift must not count as scatter.
        share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
        line = values[:-2] + share * (values[2:] - values[:-2])
        spread = np.hypot(errors[1:-1], np.hypot((1 - share) * errors[:-2], share * errors[2:]))
        scores.append(np.abs(values[1:-1] - line) / spread)
    # Two extra scores of the expected size stabilise the median when there are few.
    excess = min(np.median([1.0, 1.0, *each / _MEDIAN_OF_NORMAL]) for each in scores)
    return max(1.0, float(excess))
