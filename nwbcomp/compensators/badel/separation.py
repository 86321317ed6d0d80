"""Removing the cell's slow exponential from the filter of electrode and cell.

The fit gives ``f(s) + g(s)``, where ``g`` is the membrane's filter. Two exponentials are fitted to
its tail, and the slower is taken as ``g`` (Badel et al. 2008, appendix B and figure 6C).
"""

import numpy as np
from scipy import optimize

from nwbcomp.compensators.aec.correlations import KernelEquations
from nwbcomp.core.units import Array

# The lowest, the starting and the highest time constant of the fast and the slow exponential.
# The ranges are those of electrodes and of membranes, and keep the two from changing places.
_TIME_CONSTANTS_S = np.array([[1e-4, 5e-3], [3e-4, 2e-2], [6e-4, 0.1]])
# The search's first step and its precision, in their logarithms; a finer one costs more solves.
_FIRST_STEP, _PRECISION = 0.5, 0.02
_HEAD_PARTS = 3  # The electrode gets at most one of this many parts, to leave a tail to fit.
_END_PARTS = 50  # The last of this many parts stays free: it stands in for all later lags too.


def electrode_filter(equations: KernelEquations, basis: Array, settled: int, rate: float) -> Array:
    """The filter's coefficients with two exponentials as its tail, and then without the slower.

    The tail begins at the lag `settled`. It is fitted by the same variance as the filter itself,
    since the errors of neighbouring taps are far from independent.
    """
    lags = basis.argmax(axis=0)
    settled = min(settled, len(basis) // _HEAD_PARTS)
    head, last = lags < settled, lags >= len(basis) - max(len(basis) // _END_PARTS, 1)
    free = np.eye(len(lags) + 1)[:, np.r_[True, head | last]]

    def exponentials(logarithms: Array) -> Array:
        return np.exp(-np.maximum(lags[:, None] - settled, [0, -settled]) / np.exp(logarithms))

    def fitted(logarithms: Array) -> tuple[float, Array]:
        tails = np.vstack([np.zeros(2), exponentials(logarithms) * ~(head | last)[:, None]])
        shapes = np.c_[free, tails]
        reduced = equations.of_combinations(shapes)
        sizes = reduced.solve()
        explained = float(sizes @ reduced.moments / equations.energy)
        return 1 - explained, np.r_[shapes @ sizes, sizes[-1]]

    lowest, start, highest = np.log(_TIME_CONSTANTS_S * rate)
    best = optimize.minimize(
        lambda logarithms: fitted(logarithms)[0],
        start,
        method="Nelder-Mead",
        bounds=optimize.Bounds(lowest, highest),
        options={"xatol": _PRECISION, "initial_simplex": start + _FIRST_STEP * np.eye(3, 2, -1)},
    ).x
    _, *combined, slow = fitted(best)[1]
    return (combined - slow * exponentials(best)[:, 1]) * ~last
