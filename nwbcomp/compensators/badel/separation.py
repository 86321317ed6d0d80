"""Removing the cell's slow exponential from the filter of electrode and cell."""

import numpy as np
from scipy import optimize

from nwbcomp.compensators.aec.correlations import Regression
from nwbcomp.core.units import Array

# The lowest, the starting and the highest time constant of the fast and the slow exponential.
_TIME_CONSTANTS = np.array([[1e-4, 5e-3], [3e-4, 2e-2], [6e-4, 0.1]])


def electrode_filter(regression: Regression, basis: Array, settled: int, rate: float) -> Array:
    """The filter's coefficients with two exponentials as its tail, and then without the slower.

    The tail begins at the lag `settled`. It is fitted by the same variance as the filter itself,
    since the errors of neighbouring taps are far from independent.
    """
    lags = basis.argmax(axis=0)
    settled = min(settled, len(basis) // 3)
    # The last taps stay free, since they also stand in for all the lags beyond the filter.
    head, last = lags < settled, lags >= len(basis) - max(len(basis) // 50, 1)
    free = np.eye(len(lags) + 1)[:, np.r_[True, head | last]]

    def exponentials(logarithms: Array) -> Array:
        return np.exp(-np.maximum(lags[:, None] - settled, [0, -settled]) / np.exp(logarithms))

    def fitted(logarithms: Array) -> tuple[float, Array]:
        tails = np.vstack([np.zeros(2), exponentials(logarithms) * ~(head | last)[:, None]])
        shapes = np.c_[free, tails]
        reduced = regression.of_combinations(shapes)
        sizes = reduced.solve()
        explained = float(sizes @ reduced.moments / regression.energy)
        return 1 - explained, np.r_[shapes @ sizes, sizes[-1]]

    lowest, start, highest = np.log(_TIME_CONSTANTS * rate)
    best = optimize.minimize(
        lambda logarithms: fitted(logarithms)[0],
        start,
        method="Nelder-Mead",
        bounds=optimize.Bounds(lowest, highest),
        options={"xatol": 0.02, "initial_simplex": start + 0.5 * np.eye(3, 2, -1)},
    ).x
    _, *combined, slow = fitted(best)[1]
    return (combined - slow * exponentials(best)[:, 1]) * ~last
