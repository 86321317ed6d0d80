"""The Kalman smoother of a random walk that is seen through noise.

The recursions and their symbols are those of Durbin and Koopman (2012, sections 2.2 and 2.4). Each
is a chain of maps that compose, so it is run as a prefix scan and not as a loop over the readings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nwbcomp.core.units import Array


class SmoothedWalk(NamedTuple):
    """For each of several walks, along a first axis.

    The `scores` are the log likelihood's derivatives by a step before each reading (first row) and
    by an offset of each reading (second row), and `information` has their variances.
    """

    means: Array
    variances: Array
    scores: Array
    information: Array
    log_likelihood: Array


def kalman_smoother(readings: Array, noise: Array, growth: Array) -> SmoothedWalk:
    """Each walk has a row of the readings' variances, and of its own steps' before each reading."""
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
    """Each of the maps along the last axis, composed with all before it."""
    if maps.shape[-1] == 1:
        return maps
    composed = maps.copy()
    composed[..., 1::2] = _scan(compose, compose(maps[..., :-1:2], maps[..., 1::2]))
    composed[..., 2::2] = compose(composed[..., 1:-1:2], maps[..., 2::2])
    return composed


def _compose_lines(first: Array, then: Array) -> Array:
    """For maps a x + b."""
    composed = then[0] * first
    composed[1] += then[1]
    return composed


def _compose_ratios(first: Array, then: Array) -> Array:
    """For maps (a x + b) / (c x + 1)."""
    (a, b, c), (p, q, r) = first, then
    return np.array([p * a + q * c, p * b + q, r * a + c]) / (r * b + 1)
