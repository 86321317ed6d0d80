"""The likelihood of spikes at a rate ``exp(features @ weights)``, and its maximum.

The log-likelihood is concave, so Newton's method finds its only maximum. The weights have normal
priors around zero, whose widths are chosen to make the spikes most probable (MacKay 1992).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwbcomp.core.units import Array

# Newton's method stops when it expects to gain less than this in the log-likelihood.
_TOLERANCE, _MOST_STEPS, _MOST_HALVINGS = 1e-2, 100, 40
# The Hessian leaves out the many samples that expect less than this share of the mean spike count.
_NEGLIGIBLE_SHARE = 0.02
_EXPONENT_RANGE = -300.0, 50.0  # Within this, nothing underflows or overflows.
# The widths are chosen again in this many rounds, each of this many cheap steps.
_ROUNDS, _WIDTH_STEPS = 2, 15
# A group that the data do not need shrinks to the first of these widths. The second keeps the
# weights finite in a cell without noise.
_NARROWEST, _WIDEST = 1e-3, 1e2


@dataclass(frozen=True, eq=False)
class Posterior:
    """The most probable weights and their covariance, and the priors' widths.

    Attributes
    ----------
    log_likelihood : float
        The log-likelihood at those weights.
    evidence : float
        The logarithm of the marginal likelihood, in Laplace's approximation.
    """

    weights: Array
    covariance: Array
    widths: Array
    log_likelihood: float
    evidence: float


@dataclass(frozen=True, eq=False)
class SpikeLikelihood:
    """Samples, each with a column of `features`, the seconds that it represents and any spike."""

    features: Array
    exposure: Array
    fired: NDArray[np.bool_]

    def maximise(self, weights: Array, widths: Array, groups: list[slice]) -> Posterior:
        """Return the posterior, from a first guess. Each of the `groups` shares a fitted width."""
        for _ in range(_ROUNDS):
            weights, hessian = self._climb(weights, widths)
            widths = _best_widths(weights, hessian, widths, groups)
        weights, hessian = self._climb(weights, widths)
        precision, value = hessian + np.diag(widths**-2), self._value(self._expected(weights))
        volume = np.linalg.slogdet(precision)[1] / 2 + np.log(widths).sum()
        evidence = value - np.sum((weights / widths) ** 2) / 2 - volume
        covariance = np.asarray(np.linalg.inv(precision), dtype=float)
        return Posterior(weights, covariance, widths, value, float(evidence))

    def _expected(self, weights: Array) -> Array:
        """Return the integral of lambda over each sample."""
        exponent = weights @ self.features
        return self.exposure * np.exp(np.clip(exponent, *_EXPONENT_RANGE))

    def _value(self, expected: Array) -> float:
        """Return the log-likelihood. A sample is silent with probability exp(-expected)."""
        return float(np.log(-np.expm1(-expected[self.fired])).sum() - expected @ ~self.fired)

    def _derivatives(self, expected: Array) -> tuple[Array, Array]:
        """Return the gradient and the negative of the Hessian."""
        first, second, mean = -expected, expected.copy(), expected[self.fired]
        first[self.fired] = ratio = mean * np.exp(-mean) / -np.expm1(-mean)
        second[self.fired] = np.maximum(ratio * (ratio + mean - 1), 0.0)
        used = np.flatnonzero(second > _NEGLIGIBLE_SHARE * second.mean())
        weighted = self.features.take(used, axis=1)
        weighted *= np.sqrt(second[used])
        return self.features @ first, weighted @ weighted.T

    def _climb(self, weights: Array, widths: Array) -> tuple[Array, Array]:
        """Return the most probable weights, and the likelihood's Hessian there."""

        def merit(weights: Array) -> tuple[float, Array]:
            expected = self._expected(weights)
            return self._value(expected) - np.sum((weights / widths) ** 2) / 2, expected

        value, expected = merit(weights)
        for _ in range(_MOST_STEPS):
            gradient, hessian = self._derivatives(expected)
            gradient -= weights / widths**2
            step = np.linalg.solve(hessian + np.diag(widths**-2), gradient)
            if gradient @ step / 2 < _TOLERANCE:
                break
            trials = (weights + step / 2**k for k in range(_MOST_HALVINGS))
            better = ((trial, *found) for trial in trials if (found := merit(trial))[0] > value)
            if (accepted := next(better, None)) is None:
                break
            weights, value, expected = accepted
        return weights, hessian


def _best_widths(weights: Array, hessian: Array, widths: Array, groups: list[slice]) -> Array:
    """Run MacKay's iteration on the likelihood's quadratic approximation about `weights`."""
    pull, widths = hessian @ weights + weights / widths**2, widths.copy()
    for _ in range(_WIDTH_STEPS):
        covariance = np.linalg.inv(hessian + np.diag(widths**-2))
        squares, determined = (covariance @ pull) ** 2, 1 - np.diag(covariance) / widths**2
        for group in groups:
            variance = squares[group].sum() / max(determined[group].sum(), np.finfo(float).eps)
            widths[group] = np.clip(np.sqrt(variance), _NARROWEST, _WIDEST)
    return widths
