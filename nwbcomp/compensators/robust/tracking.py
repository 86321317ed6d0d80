"""The resistance over time, from one noisy estimate per window: jumps, and a smoother between."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.core.units import Array

# A jump is a change of this many standard errors, and of this share of the pipette's resistance.
_JUMP_ERRORS, _JUMP_SHARE = 6.0, 0.1
_ALONE = 4  # A first or last window has no second neighbour to vouch for it, and needs more errors.
_LEAST_ERROR = 0.002  # as a share of the pipette's resistance
_FAINT = 15  # A window with this many times the usual error has nothing to add.
_TO_DRIFT = 3.0  # The log likelihood that drift must gain over a steady electrode.


@dataclass(frozen=True, eq=False)
class Track:
    """One value per window.

    Attributes
    ----------
    values, errors : ndarray
        The smoothed resistance, and its standard error relative to the electrode's typical one.
    stretches : ndarray of int
        How many jumps came before.
    trusted : ndarray of bool
        False for a window that is faint, holds a jump or disagrees with both its neighbours.
    scatter : ndarray
        The standard error of the window's own estimate, judged by its neighbours too.
    """

    values: Array
    errors: Array
    stretches: np.ndarray
    trusted: np.ndarray
    scatter: Array

    def dissent(self, estimates: Array, pipette: float) -> Array:
        """How far each distrusted window's estimate is from the track, if that is beyond doubt."""
        gaps = estimates - self.values
        clear = np.abs(gaps) > np.maximum(_JUMP_ERRORS * self.scatter, _JUMP_SHARE * pipette)
        return gaps * (clear & ~self.trusted)


def track(
    times: Array, estimates: Array, errors: Array, pipette: Array, earlier: Track | None = None
) -> Track:
    """Let the resistance vary as far as the estimates demand. `pipette` sets the scale.

    The jumps are taken from an `earlier` track if there is one.
    """
    errors = np.hypot(errors, _LEAST_ERROR * pipette)
    heard = np.flatnonzero(errors / pipette < _FAINT * np.median(errors / pipette))
    errors *= _excess_scatter(times[heard], estimates[heard], errors[heard])
    if earlier:
        jumps, trusted = np.diff(earlier.stretches, prepend=0) > 0, earlier.trusted
    else:
        jumps, trusted = np.zeros((2, len(times)), bool)
        jumps[heard], trusted[heard] = _jumps(estimates[heard], errors[heard], pipette[heard])
    stretches = np.cumsum(jumps)
    for stretch in range(stretches[-1] + 1):
        run = np.flatnonzero((stretches == stretch) & trusted)
        errors[run] = np.maximum(errors[run], _standing_out(estimates[run]) / 2)
    variances = np.where(trusted, errors, 1e3 * pipette) ** 2
    return Track(*_smooth(times, estimates, variances, jumps, pipette), stretches, trusted, errors)


def _standing_out(estimates: Array) -> Array:
    """The distance from a running median of three, with Tukey's rule at the ends."""
    if len(estimates) < 3:
        return np.zeros(len(estimates))
    first, last = 3 * estimates[[1, -2]] - 2 * estimates[[2, -3]]
    padded = np.concatenate([[first], estimates, [last]])
    return np.abs(estimates - np.median([padded[:-2], estimates, padded[2:]], axis=0))


def _excess_scatter(times: Array, estimates: Array, errors: Array) -> float:
    """How much more than their errors the estimates scatter about their neighbours."""
    if len(times) < 2:
        return 1.0
    scores = np.abs(np.diff(estimates)) / np.hypot(errors[1:], errors[:-1])
    excess = np.median(scores)
    if len(times) > 4:
        share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
        line = estimates[:-2] + share * (estimates[2:] - estimates[:-2])
        spread = np.hypot(errors[1:-1], np.hypot((1 - share) * errors[:-2], share * errors[2:]))
        excess = min(excess, np.median(np.abs(estimates[1:-1] - line) / spread))
    return max(1.0, excess / 0.6745)


def _jumps(estimates: Array, errors: Array, pipette: Array) -> tuple[np.ndarray, np.ndarray]:
    """Whether a jump comes just before each window, and whether the window can be trusted."""
    count = len(estimates)
    jumps, trusted = np.zeros(count, bool), np.ones(count, bool)
    if count < 3:
        return jumps, trusted
    steps = np.diff(estimates)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 4, "reflect"), 9)
    trend = np.median(around, axis=1) * (count > 6)

    def sudden(first: int, last: int, doubt: float = 1) -> bool:
        change = abs(estimates[last] - estimates[first] - trend[first:last].sum())
        least = _JUMP_SHARE * min(pipette[first], pipette[last])
        return change > max(doubt * _JUMP_ERRORS * np.hypot(errors[first], errors[last]), least)

    for end, first in ((0, 0), (count - 1, count - 2)):
        trusted[end] = not sudden(first, first + 1) or sudden(first, first + 1, _ALONE)
    k, stop = 2 - int(trusted[0]), count - 1 + int(trusted[-1])
    while k < stop:
        inner = k + 1 < stop
        if sudden(k - 1, k) and inner and not sudden(k - 1, k + 1) and sudden(k, k + 1):
            trusted[k] = False
            k += 1
        elif (
            inner and sudden(k - 1, k + 1) and 0.1 < steps[k - 1] / steps[k - 1 : k + 1].sum() < 0.9
        ):
            trusted[k], jumps[k + 1] = False, True
            k += 1
        elif sudden(k - 1, k):
            jumps[k] = True
        k += 1
    return jumps, trusted


def _smooth(
    times: Array, estimates: Array, variances: Array, jumps: np.ndarray, pipette: Array
) -> tuple[Array, Array]:
    """A Kalman smoother for a random walk, whose pace is the likeliest of a range of them."""
    count = len(times)
    paces = np.concatenate([[0.0], np.geomspace(1e-4, 0.3, 15) ** 2])
    growth = np.outer(np.diff(times, prepend=times[0]) * pipette**2, paces)
    growth[jumps] = growth[0] = (1e3 * pipette.max()) ** 2
    means, spreads, ahead, surprises = np.empty((4, count, len(paces)))
    mean, spread = np.full(len(paces), estimates[0]), np.zeros(len(paces))
    for k in range(count):
        ahead[k] = spread = spread + growth[k]
        surprises[k] = surprise = estimates[k] - mean
        gain = spread / (spread + variances[k])
        means[k] = mean = mean + gain * surprise
        spreads[k] = spread = gain * variances[k]
    expected = ahead + variances[:, None]
    costs = np.sum(surprises**2 / expected + np.log(expected), axis=0) / 2
    best = np.argmin(costs + _TO_DRIFT * (paces > 0))
    values, spread = means[:, best].copy(), spreads[:, best].copy()
    for k in range(count - 2, -1, -1):
        if not jumps[k + 1]:
            gain = spread[k] / ahead[k + 1, best]
            values[k] = values[k + 1] + (1 - gain) * (values[k] - values[k + 1])
            spread[k] = (1 - gain) * spread[k] + gain**2 * spread[k + 1]
    return values, np.sqrt(spread)
