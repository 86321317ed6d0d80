"""Weighted least squares on delayed and low-passed copies of a signal, kept as its products."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust import loops
from nwbcomp.core.units import Array

#: No part of a kernel is expected to be much larger than this, in ohms.
LARGEST_PART = 3e8


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that some samples say about a kernel ``h``.

    Their squared error, in units of the noise's variance, is a constant plus
    ``h @ gram @ h - 2 * h @ projection``.
    """

    gram: Array
    projection: Array

    def __sub__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.gram - other.gram, self.projection - other.projection)

    def precision(self, spread: float = LARGEST_PART) -> Array:
        """The inverse covariance of a kernel whose entries are not much larger than `spread`."""
        precision = self.gram.copy()
        precision.flat[:: len(precision) + 1] += spread**-2 + 1e-11 * self.gram[0, 0]
        return precision

    def best(self, spread: float = LARGEST_PART) -> Array:
        """The kernel that fits best."""
        return np.asarray(np.linalg.solve(self.precision(spread), self.projection), np.float64)

    def measure(self, rows: Array) -> tuple[Array, Array]:
        """The estimates and standard errors of ``rows @ kernel``."""
        solved = np.linalg.solve(self.precision(), rows.T)
        return self.projection @ solved, np.sqrt(np.abs(np.einsum("ij,ji->i", rows, solved)))

    def loosened(self, shapes: Array) -> "Evidence":
        """What remains known if a random amount, of unit variance, of each column was added."""
        seen = self.gram @ shapes
        absorbed = np.linalg.solve(np.eye(shapes.shape[1]) + shapes.T @ seen, seen.T).T
        return Evidence(
            self.gram - absorbed @ seen.T, self.projection - absorbed @ (self.projection @ shapes)
        )


def total(parts: Iterable[Evidence]) -> Evidence:
    """The evidence of independent parts together."""
    first, *rest = parts
    return Evidence(
        sum((part.gram for part in rest), first.gram),
        sum((part.projection for part in rest), first.projection),
    )


def regress(target: Array, source: Array, slow: Array, decays: Array, weights: Array) -> Evidence:
    """The evidence in `target` on a filter of `source`, with a constant left free.

    There is one weight for each block of samples. That makes the cost per sample proportional to
    the number of columns and not to its square; see `loops.complete_gram`.
    """
    (first_row, projection, totals), ends = loops.column_products(target, source, slow, weights)
    steps = np.append(weights, 0.0)
    steps[1:] -= weights
    gram = loops.complete_gram(first_row, (ends * steps) @ ends.T, decays)
    block, weight = len(target) // len(weights), weights.sum()
    mean = weights @ loops.block_moments(target, block)[0] / weight
    return Evidence(gram - np.outer(totals, totals / (block * weight)), projection - mean * totals)
