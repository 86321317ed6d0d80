"""Least squares with weights that cannot be negative.

``scipy.optimize.nnls`` does this, but importing its package adds about 8% to an ordinary run.
"""

import numpy as np
from scipy.linalg import lapack

from nwbcomp.core.units import Array

_ROUNDING = 1e-11  # Of the target. A column that would explain less has only rounding to go by.
_ROUNDS_PER_COLUMN = 3  # Lawson and Hanson's limit, in case rounding makes the search cycle.


def fit_non_negative(design: Array, target: Array, signed: int = 0) -> tuple[Array, float]:
    """The weights of the columns, of which the first `signed` may be negative, and the misfit.

    This is the active-set method of Lawson and Hanson (1974, chapter 23). The misfit is the sum of
    the squared residuals.
    """
    count, least = design.shape[1], _ROUNDING * np.linalg.norm(target)
    sizes = np.linalg.norm(design, axis=0)
    directions = design / np.where(sizes > 0, sizes, 1)
    weights, residual = np.zeros(count), target
    used: list[int] = []
    for _ in range(_ROUNDS_PER_COLUMN * count):
        pulls = residual @ directions
        pulls[:signed], pulls[used] = np.abs(pulls[:signed]), 0
        best = int(pulls.argmax())
        if not pulls[best] > least or len(used) == len(target):
            break
        used.append(best)
        while used:
            wanted = lapack.dgels(design[:, used], target)[1][: len(used)]
            # Go towards these weights until one reaches zero, and then do without its column.
            pairs = zip(used, weights[used].tolist(), wanted.tolist(), strict=True)
            stops = [(old / (old - new), k) for k, old, new in pairs if k >= signed and new < 0]
            if not stops:
                weights[used] = wanted
                break
            share, dropped = min(stops)
            weights[used] += share * (wanted - weights[used])
            weights[signed:], weights[dropped] = np.maximum(weights[signed:], 0), 0
            used.remove(dropped)
        residual = target - design @ weights
    return weights, float(residual @ residual)
