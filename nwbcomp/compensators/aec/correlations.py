"""The least-squares kernel from correlations, which are summed without keeping the samples.

The full kernel ``K`` minimises the error of ``V(n) = V_0 + sum over p of K(p) I(n - p)`` (Brette et
al. 2008), so it solves ``sum over p of <I(n - q) I(n - p)> K(p) = <I(n - q) V(n)>`` for each lag q.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, signal

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array

_MOST_FREE_TAPS = 512  # Solving takes the cube of this number; 20 ms at 25 kHz still fit.
_KNOTS = 128  # A longer kernel has this many free taps, and as many knots after them.
_MOST_TAPS = 50_000  # The basis alone then takes 100 MB.
_WEAKEST_SHARE = 1e-11  # Of the largest eigenvalue. The current does not excite what lies below.


def lag_basis(count: int) -> Array:
    """The shapes, as columns, from which a kernel of `count` taps is made.

    Each tap is free, as in the papers, unless the sampling rate makes thousands of them. Then the
    later ones, where a kernel is smooth, are interpolated.
    """
    if count > _MOST_TAPS:
        raise InputError(
            f"the kernel's length makes {count} taps, and {_MOST_TAPS} is the most. Give about one "
            "membrane time constant, such as 20 ms."
        )
    if count <= _MOST_FREE_TAPS:
        return np.eye(count)
    knots = np.r_[:_KNOTS, np.geomspace(_KNOTS, count - 2, _KNOTS).round(), count - 1]
    return np.column_stack([np.interp(np.arange(count), knots, one) for one in np.eye(len(knots))])


@dataclass(frozen=True, eq=False)
class KernelEquations:
    """The normal equations of a voltage on lagged currents, each less its mean. They add up."""

    gram: Array = field(default_factory=lambda: np.zeros(1))
    moments: Array = field(default_factory=lambda: np.zeros(1))
    energy: float = 0.0
    rows: int = 0

    def __add__(self, other: "KernelEquations") -> "KernelEquations":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return KernelEquations(*(ours + theirs for ours, theirs in pairs))

    def of_combinations(self, shapes: Array) -> "KernelEquations":
        """The regression on the columns of `shapes`, each a weighted sum of the regressors."""
        return replace(self, gram=shapes.T @ self.gram @ shapes, moments=self.moments @ shapes)

    def solve(self) -> Array:
        """The coefficients. What the current leaves open, such as above its band, is zero."""
        scale = np.sqrt(np.abs(np.diag(self.gram))) + 1e-30
        inverse = np.linalg.pinv(self.gram / np.outer(scale, scale), _WEAKEST_SHARE, hermitian=True)
        return inverse @ (self.moments / scale) / scale


class Correlations:
    """The running sums of one unbroken stretch of recording.

    Parameters
    ----------
    basis : ndarray
        From `lag_basis`.
    past : ndarray
        The current before the first voltage: one sample less than the kernel has taps.
    origin : float
        A voltage near the mean, to subtract against rounding.
    """

    def __init__(self, basis: Array, past: Array, origin: float) -> None:
        self._basis, self._origin, self._holding = basis, origin, past.mean()
        self._head = self._tail = past - self._holding
        self._auto = _correlate(np.r_[np.zeros(len(past)), self._head], self._head)
        self._cross = np.zeros(len(basis))
        self._current, self._voltage, self._energy, self._rows = self._head.sum(), 0.0, 0.0, 0

    def add(self, voltage: Array, current: Array) -> None:
        """Take in the next samples."""
        voltage, current = voltage - self._origin, current - self._holding
        recent = np.r_[self._tail, current]
        self._auto += _correlate(recent, current)
        self._cross += _correlate(recent, voltage)
        self._tail = recent[len(current) :]
        self._current += current.sum()
        self._voltage += voltage.sum()
        self._energy += float(voltage @ voltage)
        self._rows += len(voltage)

    def equations(self) -> KernelEquations:
        """The exact normal equations.

        The paper's Toeplitz matrix holds for a current that begins and ends in silence. Any other
        adds rows at both ends for which there is no voltage, and these are taken out again.
        """
        basis, count = self._basis, len(self._head)
        ends = np.vstack(
            [
                signal.fftconvolve(self._head[:, None], basis, axes=0)[:count],
                signal.fftconvolve(self._tail[:, None], basis, axes=0)[count:],
            ]
        )
        gram = basis.T @ linalg.matmul_toeplitz(self._auto, basis) - ends.T @ ends
        sums = self._current * basis.sum(axis=0) - ends.sum(axis=0)
        return KernelEquations(
            gram - np.outer(sums, sums) / self._rows,
            self._cross @ basis - sums * self._voltage / self._rows,
            self._energy - self._voltage**2 / self._rows,
            self._rows,
        )


def _correlate(recent: Array, samples: Array) -> Array:
    """For each lag, the sum of `samples` times the `recent` current that many samples before."""
    return signal.correlate(recent, samples, "valid", "fft")[::-1].copy()
