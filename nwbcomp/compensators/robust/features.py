"""The rough features of a step response, and its discrepancy from any circuit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.regression import Basis, NormalEquations
from nwbcomp.core.units import Array

#: The kinds of discrepancy, in the order of `StepFeatures.discrepancies`.
RINGING, GLITCH, ALIASING, SETTLING, OF_THE_CELL = range(5)
_NEGLIGIBLE_SHARE = 1e-9  # Eigenvalues of a covariance below this share of the largest are ignored.
_LEAST_AGE_SAMPLES = 1e-6  # Knots before the onset get this age, so that it has a logarithm.


@dataclass(frozen=True, eq=False)
class StepFeatures:
    """The rough features of a step response, in ohms.

    Attributes
    ----------
    response, errors : ndarray
        The response and its standard error at each of the basis's knots.
    onset : float
        The lag, in samples, at which the response begins.
    size, dip : float
        The response's largest magnitude in the first millisecond, and the furthest that it falls
        below zero there.
    resolved : bool
        Whether the stimulus showed the first millisecond at all.
    """

    basis: Basis
    response: Array
    errors: Array
    onset: float
    size: float
    dip: float = 0.0
    resolved: bool = True

    @classmethod
    def of(cls, equations: NormalEquations, basis: Basis) -> "StepFeatures":
        """Measure the free-form kernel's features, or use typical values if it is too noisy."""
        response, errors = equations.measure(basis.steps(basis.knots))
        early = basis.knot_times <= max(tuning.EARLY_S, basis.after / basis.rate)
        known = _count_known(response, errors, basis)
        if known < len(response):
            response[known:], early[known:] = _continued(response[:known], basis), False
        size = np.abs(response[early]).max()
        least = np.maximum(tuning.ONSET_SHARE * size, tuning.BEYOND_NOISE * errors)
        visible = early & (np.abs(response) > least)
        if np.median(errors[early]) > tuning.RESOLVED_SHARE * size or not visible.any():
            size = tuning.TYPICAL_EARLY_OHMS
            typical = (size / 2 + basis.knot_times / tuning.TYPICAL_CELL_F) * (basis.knots > 0)
            return cls(basis, typical, errors, 0.5, size, resolved=False)
        dip = max(0.0, -(response * visible).min())
        onset = basis.knots[visible.argmax()] - 0.5
        return cls(basis, response, errors, onset, size, dip)

    def at(self, seconds: Array | float) -> Array:
        """Return the response at `seconds` after its onset."""
        times = seconds + self.onset / self.basis.rate
        return np.asarray(np.interp(times, self.basis.knot_times, self.response))

    @property
    def anticipates(self) -> bool:
        """Whether the response begins in the current's own sample, which rules out a command."""
        least = np.maximum(tuning.BEYOND_NOISE * self.errors, tuning.ANTICIPATING_SHARE * self.size)
        return bool(np.any((np.abs(self.response) > least)[self.basis.knots <= 0]))

    @property
    def is_abrupt(self) -> bool:
        """Whether the response is steepest within the first sample after the step."""
        first, second = np.abs(np.diff(self.response[self.basis.before :][:3]))
        return self.resolved and first > second

    @property
    def saturates(self) -> bool:
        """Whether the cell charges less from 2 to 4 ms than from 0.5 to 1 ms."""
        times = tuning.EARLY_S / 2, tuning.EARLY_S, tuning.SLOPE_FROM_S, tuning.SLOPE_TO_S
        early, _, late = np.diff(self.at(np.array(times)))
        return bool(late < early)

    @property
    def is_flat(self) -> bool:
        """Whether the response is flat once the electrode has charged, as without a cell."""
        times = self.basis.knot_times
        later = (times > tuning.SLOPE_FROM_S) & (times < tuning.LATE_S)
        added = (
            np.abs(self.response - self.at(tuning.SLOPE_FROM_S)) - tuning.CLEAR_ERRORS * self.errors
        )
        return bool(
            added[later].max() < tuning.FLAT_SHARE * self.size
            and self.errors[later].max() < tuning.RESOLVED_SHARE * self.size
            and self.slope < 1 / tuning.LARGEST_CELL_F
        )

    @cached_property
    def slope(self) -> float:
        """How fast the cell charges once the electrode has settled, in ohms per second."""
        first, last = tuning.SLOPE_FROM_S, tuning.SLOPE_TO_S
        rise = float(self.at(last) - self.at(first))
        return max(rise / (last - first), tuning.LEAST_SLOPE_SHARE / tuning.LARGEST_CELL_F)

    @cached_property
    def cell(self) -> Array:
        """A rough upper bound on the cell's contribution to the response, up to each knot."""
        ages = self.basis.knot_times - self.onset / self.basis.rate
        added = (
            np.abs(self.response - self.at(tuning.SETTLED_S)) - tuning.CLEAR_ERRORS * self.errors
        )
        charged = self.slope * np.clip(ages, 0, tuning.LATE_S / 2)
        return np.maximum(np.maximum.accumulate(added * (ages > tuning.SETTLED_S)), charged)

    @cached_property
    def discrepancies(self) -> Array:
        """The covariance, at the knots, of each kind of discrepancy from a circuit.

        Each is a Gaussian process as large as the response itself, and is scaled down by the fit.
        """
        basis = self.basis
        age, samples = self._ages, self._ages * basis.rate
        ringing = self.size * np.exp(-age / max(tuning.RINGING_S, 1 / basis.rate))
        glitch = self.size / 2 * np.exp(-(np.maximum(basis.knots / basis.after - 1, 0) ** 2))
        settling = self.size * np.exp(-age / tuning.SETTLING_S) * np.minimum(samples, 1)
        cell = self.cell / (1 + (tuning.ACTIVE_CURRENTS_S / age) ** tuning.ACTIVE_EXPONENT)
        apart = np.abs(age[:, None] - age)
        rings = np.outer(ringing, ringing) * np.exp(
            -tuning.RINGING_TURNS * apart / tuning.RINGING_S
        )
        settles = np.outer(settling, settling) * np.exp(-apart / tuning.SETTLING_S)
        near = self.anticipates * self.size / (1 + (basis.knots / tuning.ALIASING_SAMPLES) ** 2)
        near *= (-1.0) ** basis.knots * (basis.knots < basis.after + 2)
        band = np.exp(
            -0.5 * (np.subtract.outer(basis.knots, basis.knots) * tuning.ALIASED_BAND) ** 2
        )
        return np.array(
            [
                rings + tuning.SETTLING_WITH_RINGING**2 * settles,
                np.outer(glitch, glitch) * np.exp(-apart / tuning.GLITCH_S),
                np.outer(near, near) * band,
                settles,
                np.outer(cell, cell) * np.exp(-0.5 * np.log(age[:, None] / age) ** 2),
            ]
        )

    @cached_property
    def approximation(self) -> Array:
        """The covariance, at the knots, of the error that the basis's exponentials leave."""
        size = tuning.BASIS_ERROR * np.maximum(np.abs(self.response), self.size)
        return np.diag((size * (self.basis.knots >= self.basis.after - 2)) ** 2)

    def shapes(self, settling: Array, cell: float, passive: Array) -> Array:
        """Return for each window a matrix of the kernels (columns) by which it may differ.

        The electrode's settling may differ by the share `settling` of its size. The cell's response
        may differ by the share `cell`, after the time `passive` for which the cell is passive.
        """
        ages = self._ages
        envelopes = cell * self.cell / (1 + (passive[:, None] / ages) ** tuning.ACTIVE_EXPONENT)
        smooth = _square_root(np.exp(-0.5 * np.log(ages[:, None] / ages) ** 2))
        of_electrode = settling[:, None, None] * _square_root(self.discrepancies[SETTLING])
        return self.basis.from_steps @ np.dstack([envelopes[..., None] * smooth, of_electrode])

    @cached_property
    def _ages(self) -> Array:
        """The seconds from the sample before the onset to each knot."""
        return np.maximum(self.basis.knots - self.onset + 1, _LEAST_AGE_SAMPLES) / self.basis.rate


def _square_root(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _NEGLIGIBLE_SHARE * variances[-1]
    return axes[:, kept] * np.sqrt(variances[kept])


def _count_known(response: Array, errors: Array, basis: Basis) -> int:
    """Return how many knots are well measured, which is few if a spike soon follows every edge."""
    sizes = np.maximum.accumulate(np.abs(response))
    least = tuning.BEYOND_NOISE * errors[basis.before + 1]
    unseen = (errors > np.maximum(tuning.UNSEEN_SHARE * sizes, least)) & (basis.knots > 1)
    first = int(unseen.argmax())
    return first if unseen.any() and basis.knot_times[first] < tuning.SLOPE_TO_S else len(response)


def _continued(seen: Array, basis: Basis) -> Array:
    """Extrapolate a cell's step response with the square root of time, as in a cable."""
    roots = np.sqrt(np.clip(basis.knot_times, 0, tuning.LATE_S))
    last = len(seen) - 1
    earlier = min(np.searchsorted(roots, roots[last] * tuning.CONTINUED_FROM), last - 1)
    slope = (seen[last] - seen[earlier]) / (roots[last] - roots[earlier])
    least = np.sqrt(tuning.EARLY_S) / tuning.LARGEST_CELL_F
    return seen[last] + max(slope, least) * (roots[last + 1 :] - roots[last])
