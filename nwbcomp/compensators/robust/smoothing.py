"""The resistance over time from one noisy reading per window: a random walk with jumps.

A Kalman smoother gives the likelihood, and what it would gain from a jump before any window or from
taking any reading for an outlier (de Jong and Penzer 1998). Such events are added one by one while
they gain more than they cost. That is done for each pace of drift, and the likeliest is kept.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

_MEDIAN_OF_NORMAL = 0.6745  # The median magnitude of a standard normal number.
_LEAST_GAIN = 1e-3  # In log probability. Rounding must not add and take back one event for ever.
_LEAST_WIDENING = 1e-12  # A ratio of variances, which is positive but for rounding.


@dataclass(frozen=True, eq=False)
class Readings:
    """Per window: its time, its sweep, and its resistance with the standard error, in SI units.

    `pipette`, the resistance before the bridge, sets the scale of drift and jumps.
    """

    times: Array
    sweeps: np.ndarray
    values: Array
    errors: Array
    pipette: Array


@dataclass(frozen=True, eq=False)
class ResistanceTrack:
    """One value per window.

    Attributes
    ----------
    values, errors : ndarray
        The smoothed resistance, and its standard error relative to the electrode's typical one.
    jumps : ndarray of bool
        Whether a jump comes just before the window.
    trusted : ndarray of bool
        False for a window that holds a jump or a disturbance.
    scatter : ndarray
        The standard error of the window's own reading, judged by its neighbours too.
    """

    values: Array
    errors: Array
    jumps: np.ndarray
    trusted: np.ndarray
    scatter: Array


def smooth(readings: Readings, earlier: ResistanceTrack | None = None) -> ResistanceTrack:
    """Let the resistance vary as far as the readings demand, at `earlier`'s jumps if given."""
    errors = np.hypot(readings.errors, tuning.LEAST_READING_ERROR * readings.pipette)
    errors *= _excess_scatter(readings, errors)
    walks = [_RandomWalk(readings, errors, pace) for pace in tuning.DRIFT_PACES]
    for walk in walks:
        if earlier:
            walk.events[:] = earlier.jumps, ~earlier.trusted
        else:
            walk.find_events()
    best = max(walks, key=lambda walk: walk.log_posterior())
    if not earlier:
        best.believe_runs()
    values, variances, _, _, _ = best.smoothed()
    return ResistanceTrack(values, np.sqrt(variances), best.events[0], ~best.events[1], errors)


class _RandomWalk:
    """At one pace. `events` has a row for jumps and one for outliers, and a column per window."""

    def __init__(self, readings: Readings, errors: Array, pace: float) -> None:
        self.readings, self.pace = readings, pace
        elapsed = np.diff(readings.times, prepend=readings.times[0])
        self.variances = np.array([elapsed * (pace * readings.pipette) ** 2, errors**2])
        self.event_variance = (tuning.JUMP_SPREAD * readings.pipette) ** 2
        self.events = np.zeros((2, len(errors)), bool)
        self.starts_sweep = np.diff(readings.sweeps, prepend=-1) > 0
        between, within = tuning.COST_OF_JUMP_BETWEEN_SWEEPS, tuning.COST_OF_JUMP_WITHIN_SWEEP
        self.costs = np.full(self.events.shape, tuning.COST_OF_OUTLIER)
        self.costs[0] = np.where(self.starts_sweep, between, within)

    def smoothed(self) -> tuple[Array, Array, Array, Array, float]:
        growth, noise = self.variances + self.events * self.event_variance
        return _kalman_smoother(self.readings.values, noise, growth)

    def log_posterior(self) -> float:
        drift = tuning.COST_OF_DRIFT * (self.pace > 0) + np.log1p(
            (self.pace / tuning.FAST_DRIFT) ** 2
        )
        return self.smoothed()[-1] - self.costs[self.events].sum() - drift

    def find_events(self) -> None:
        # Taking an event back is adding the negative of its variance.
        for _ in range(self.events.size):
            _, _, scores, information, _ = self.smoothed()
            signs = np.where(self.events, -1, 1)
            added = signs * self.event_variance
            widening = np.maximum(1 + added * information, _LEAST_WIDENING)
            gains = (added * scores**2 / widening - np.log(widening)) / 2 - signs * self.costs
            large = np.abs(scores) > tuning.LEAST_JUMP * self.readings.pipette * information
            gains *= large | self.events
            if not gains.max() > _LEAST_GAIN:
                return
            self.events.flat[gains.argmax()] ^= True

    def believe_runs(self) -> None:
        """Outliers that fill a sweep are no disturbance: that sweep had another electrode."""
        jumps, outliers = self.events
        for first, last in pairwise([*np.flatnonzero(self.starts_sweep), len(jumps)]):
            if outliers[first:last].all():
                outliers[first:last], jumps[first], jumps[last : last + 1] = False, first > 0, True
        # A jump needs a trusted window on either side, so it moves past outliers.
        trusted = np.flatnonzero(~outliers)
        stretches, jumps[:] = np.cumsum(jumps)[trusted], False
        jumps[trusted[1:]] = np.diff(stretches) > 0


def _excess_scatter(readings: Readings, errors: Array) -> float:
    """How much more than their errors the readings scatter about their neighbours."""
    shares = errors / readings.pipette
    heard = shares < tuning.FAINT_WINDOW * np.median(shares)
    times, values, errors = readings.times[heard], readings.values[heard], errors[heard]
    scores = [np.abs(np.diff(values)) / np.hypot(errors[1:], errors[:-1])]
    if len(times) >= tuning.FEWEST_FOR_LINE:  # A steady drift is no scatter.
        share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
        line = values[:-2] + share * (values[2:] - values[:-2])
        spread = np.hypot(errors[1:-1], np.hypot((1 - share) * errors[:-2], share * errors[2:]))
        scores.append(np.abs(values[1:-1] - line) / spread)
    # Two scores of the expected size steady the median of a few.
    excess = min(np.median([1.0, 1.0, *each / _MEDIAN_OF_NORMAL]) for each in scores)
    return max(1.0, float(excess))


@compiled()
def _kalman_smoother(
    readings: Array, noise: Array, growth: Array
) -> tuple[Array, Array, Array, Array, float]:
    """A random walk's means and variances, its scores and their information, and its likelihood.

    The scores are the log likelihood's derivatives by a step before each reading (first row) and by
    an offset of each reading (second row). The recursions are Durbin and Koopman's (2012, 2.4-2.5).
    """
    count = len(readings)
    means, variances = np.empty(count), np.empty(count)
    surprises, expected = np.zeros(count), np.full(count, np.inf)
    means[0], variances[0], log_likelihood = readings[0], noise[0], 0.0
    for n in range(1, count):
        surprises[n], ahead = readings[n] - means[n - 1], variances[n - 1] + growth[n]
        expected[n] = ahead + noise[n]
        means[n] = means[n - 1] + ahead / expected[n] * surprises[n]
        variances[n] = ahead / expected[n] * noise[n]
        log_likelihood -= (surprises[n] ** 2 / expected[n] + np.log(expected[n])) / 2
    scores, information = np.zeros((2, count)), np.zeros((2, count))
    score = known = 0.0
    for n in range(count - 1, -1, -1):
        gain = variances[n] / noise[n]
        scores[1, n] = surprises[n] / expected[n] - gain * score
        information[1, n] = 1 / expected[n] + gain**2 * known
        means[n] += variances[n] * score
        variances[n] *= max(1 - variances[n] * known, 0.0)
        score, known = score + scores[1, n], 1 / expected[n] + (1 - gain) ** 2 * known
        scores[0, n], information[0, n] = score, known
    return means, variances, scores, information, log_likelihood
