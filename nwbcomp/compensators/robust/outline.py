"""The rough features of a kernel, and the ways in which it may depart from any circuit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.regression import Evidence
from nwbcomp.core.units import Array

_TYPICAL_RESISTANCE, _TYPICAL_SLOPE = 30e6, 1 / 100e-12
_RINGING, _GLITCH, _SETTLING = 0.06e-3, 0.15e-3, 0.2e-3  # How long the early departures last.
_OVERSHOOT = 0.2
_ACTIVE = 5e-3  # A cell's voltage-gated currents take about this long to matter.

#: The place in `Outline.departures` from which they belong to the cell and not to the electrode.
OF_THE_CELL = 3


@dataclass(frozen=True, eq=False)
class Outline:
    """A step response in a few numbers.

    Attributes
    ----------
    onset : float
        The lag, in samples, at which it begins.
    size, dip : float
        Its largest magnitude in the first millisecond, and the furthest it falls below zero there.
    intercept, slope : float
        The straight line through its next few milliseconds.
    cell : float
        How much it grows after that.
    overshoot : float
        The seconds from the onset to a peak from which it clearly falls back, if there is one.
    resolved : bool
        Whether the stimulus showed the first millisecond at all.
    """

    basis: Basis
    onset: float
    size: float
    dip: float
    intercept: float
    slope: float
    cell: float
    overshoot: float = np.inf
    resolved: bool = True

    @classmethod
    def of(cls, evidence: Evidence, basis: Basis) -> "Outline":
        """Read off the free-form kernel, or typical values where that is too uncertain."""
        times = basis.knots / basis.rate
        response, errors = evidence.measure(basis.steps(basis.knots))
        early = times <= max(1e-3, basis.onset / basis.rate)
        size = np.abs(response[early]).max()
        visible = early & (np.abs(response) > np.maximum(0.05 * size, 4 * errors))
        if np.median(errors[early]) > 0.2 * size or not visible.any():
            typical = _TYPICAL_RESISTANCE
            line = typical / 2, _TYPICAL_SLOPE
            return cls(basis, 0.5, typical, 0.0, *line, 5 * typical, resolved=False)
        near, far, late = np.interp([2e-3, 4e-3, 20e-3], times, response)
        slope = max((far - near) / 2e-3, 0.01 * _TYPICAL_SLOPE)
        intercept = near - slope * 2e-3
        dip = max(0.0, -(response * visible).min())
        onset = basis.knots[visible.argmax()] - 0.6
        cell = max(abs(late - intercept), 1e6)
        lowest_after = np.minimum.accumulate((response + 2 * errors)[early][::-1])[::-1]
        falls = (response - 2 * errors)[early] - np.maximum(lowest_after, 0)
        peak = (basis.knots[falls.argmax()] - onset) / basis.rate
        overshoot = peak if falls.max() > _OVERSHOOT * size and peak > 0 else np.inf
        return cls(basis, onset, size, dip, intercept, slope, cell, overshoot)

    @property
    def monitored(self) -> bool:
        """Whether the response begins within the current's own sample, as no command's can."""
        return self.onset < 0

    @cached_property
    def departures(self) -> Array:
        """The covariances, at the knots, of four kinds of departure from a circuit.

        They are ringing at the onset, glitches in single samples, a smooth error that dies out
        within a millisecond, and the cell's own. Each is as large as the response itself, and is
        scaled down by the fit.
        """
        basis = self.basis
        age = np.maximum(basis.knots - self.onset + 1, 1e-6) / basis.rate
        ringing = np.exp(-age / max(_RINGING, 1 / basis.rate))
        glitch = 0.5 * (basis.knots < basis.onset - 1)
        settling = np.exp(-age / _SETTLING) * np.minimum(age * basis.rate, 1)
        cell = np.minimum(self.slope * age, 2 * self.cell) * age / (age + _ACTIVE)
        apart = np.abs(age[:, None] - age)
        return np.array(
            [
                self.size**2 * np.outer(ringing, ringing) * np.exp(-3 * apart / _RINGING),
                self.size**2 * np.outer(glitch, glitch) * np.exp(-apart / _GLITCH),
                self.size**2 * np.outer(settling, settling) * np.exp(-apart / _SETTLING),
                np.outer(cell, cell) * np.exp(-0.5 * np.log(age[:, None] / age) ** 2),
            ]
        )

    def shapes(self, settling: float = 0.0, cell: float = 0.0) -> Array:
        """Kernels, as columns, whose random sum has these departures at these relative sizes."""
        sizes = [0, 0, settling, cell]
        variances, shapes = np.linalg.eigh(np.tensordot(np.square(sizes), self.departures, 1))
        kept = variances > 1e-12 * variances[-1]
        return self.basis.from_steps @ (shapes[:, kept] * np.sqrt(variances[kept]))
