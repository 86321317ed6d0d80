"""Least squares of the exponential form (equation 9) on binned I-V curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from nwbcomp.core.units import Array
from nwbcomp.models.eif.dynamics import Parameters, drift
from nwbcomp.models.eif.samples import Samples

#: The length in seconds of the stretches that the curves are made of.
STRETCH = 1e-4
# Errors count as differences below this rate of change in V/s, and as ratios above it, where a
# shift of one millivolt multiplies the current.
_KNEE = 3.0
# A bin's weight grows with the time spent in it, up to about this many seconds. Its error then
# stays near this many V/s, since the exponential form is itself an approximation.
_DWELL, _ERROR = 0.3, 0.03


class Prior(NamedTuple):
    """A parameter's typical value, its spread and its bounds. It settles what the data leave open.

    A logarithmic parameter's spread is in natural logarithms.
    """

    typical: float
    spread: float
    low: float
    high: float
    logarithmic: bool = False


#: Centred near the paper's population, and two to three times as wide.
RELAXATIONS = {
    "leak_jump": Prior(100.0, 300.0, 0.0, 3000.0),
    "leak_decay": Prior(15e-3, 1.0, 1e-3, 0.5, True),
    "rest_jump": Prior(10e-3, 20e-3, -0.1, 0.1),
    "rest_decay": Prior(15e-3, 1.0, 1e-3, 0.5, True),
    "sag": Prior(-5e-3, 20e-3, -0.1, 0.1),
    "sag_decay": Prior(70e-3, 1.0, 5e-3, 0.5, True),
    "threshold_jump": Prior(10e-3, 10e-3, -0.02, 0.06),
    "threshold_decay": Prior(18e-3, 1.0, 1e-3, 0.5, True),
}


def baseline(onset: float) -> dict[str, Prior]:
    """The four parameters of equation 9, for a cell whose spikes start at `onset` volts."""
    return {
        "time_constant": Prior(20e-3, 3.0, 5e-4, 1.0, True),
        "rest": Prior(onset - 20e-3, 0.1, onset - 0.15, onset + 0.05),
        "threshold": Prior(onset - 8e-3, 0.02, onset - 0.04, onset + 0.01),
        "slope_factor": Prior(1.5e-3, 1.0, 1e-4, 1e-2, True),
    }


@dataclass(frozen=True, eq=False)
class Points:
    """The mean voltage, time since a spike and F(V) of each bin of each slice, with its weight."""

    voltage: Array
    since: Array
    drift: Array
    weight: Array

    @classmethod
    def of(cls, samples: Samples, capacitance: float) -> "Points":
        """Average F = dV/dt - I/C (equations 3, 4 and 8)."""
        cells = samples.cells
        return cls(
            cells.mean(samples.voltage),
            cells.mean(samples.since) + STRETCH / 2,
            cells.mean(samples.slope - samples.current / capacitance),
            1 / (_ERROR * np.sqrt(1 + _DWELL / (cells.counts * STRETCH))),
        )

    def misfit(self, parameters: Parameters) -> Array:
        """The weighted error at each point."""
        fitted = drift(parameters, self.voltage, self.since)
        return self.weight * _KNEE * (np.arcsinh(fitted / _KNEE) - np.arcsinh(self.drift / _KNEE))


def typical(priors: Mapping[str, Prior]) -> dict[str, float]:
    """Where a fit starts."""
    return {name: prior.typical for name, prior in priors.items()}


def regress(points: Points, start: Parameters, priors: Mapping[str, Prior]) -> Parameters:
    """`start` with the parameters that have `priors` fitted to `points`."""
    centre, spread, low, high, logarithmic = map(np.array, zip(*priors.values(), strict=True))

    def standardised(values: Array) -> Array:
        ratios = np.where(logarithmic, values, 1.0) / np.where(logarithmic, centre, 1.0)
        return np.where(logarithmic, np.log(ratios), values - centre) / spread

    def restored(scores: Array) -> Parameters:
        values = np.where(logarithmic, centre * np.exp(scores * spread * logarithmic), centre)
        values += scores * spread * ~logarithmic
        return start._replace(**dict(zip(priors, values.tolist(), strict=True)))

    bounds = standardised(low), standardised(high)
    first = np.clip([getattr(start, name) for name in priors], low, high)
    found = optimize.least_squares(
        lambda scores: np.append(points.misfit(restored(scores)), scores),
        np.clip(standardised(first), *bounds),
        bounds=bounds,
        x_scale="jac",
    )
    return restored(found.x)
