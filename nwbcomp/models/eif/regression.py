"""Least squares of the exponential form (Badel et al. 2008, equation 9) on binned I-V curves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from nwbcomp.core.units import Array
from nwbcomp.models.eif.dynamics import Parameters, drift
from nwbcomp.models.spiking.capacitance import Charging
from nwbcomp.models.spiking.samples import Stretches, jackknife
from nwbcomp.models.spiking.shape import SpikeShapes

#: The curves are made of stretches of this length, which is short compared with a spike's onset.
STRETCH_S = 1e-4
# Errors count as differences below this rate of change in V/s, and as ratios above it, where a
# shift of one millivolt multiplies the current.
_KNEE_V_PER_S = 3.0
# A bin's weight grows with the time spent in it, up to about this many seconds. Its error then
# stays near this many V/s, since the exponential form is itself an approximation.
_DWELL_S, _ERROR_V_PER_S = 0.3, 0.03
# At this relative squared error, no parameter would move by a tenth of its own error.
_TOLERANCE = 1e-5
_JACKKNIFE_BLOCKS = 10  # More blocks give steadier errors, but each block costs a fit.


class CurvePrior(NamedTuple):
    """A parameter's typical value, spread and bounds, which settle what the data leave open.

    A logarithmic parameter's spread is in natural logarithms.
    """

    typical: float
    spread: float
    low: float
    high: float
    logarithmic: bool = False


#: These priors are centred near the paper's population, and are two to three times as wide.
RELAXATIONS = {
    "leak_jump": CurvePrior(100.0, 300.0, 0.0, 3000.0),
    "leak_decay": CurvePrior(15e-3, 1.0, 1e-3, 0.5, True),
    "rest_jump": CurvePrior(10e-3, 20e-3, -0.1, 0.1),
    "rest_decay": CurvePrior(15e-3, 1.0, 1e-3, 0.5, True),
    "sag": CurvePrior(-5e-3, 20e-3, -0.1, 0.1),
    "sag_decay": CurvePrior(70e-3, 1.0, 5e-3, 0.5, True),
    "threshold_jump": CurvePrior(10e-3, 10e-3, -0.02, 0.06),
    "threshold_decay": CurvePrior(18e-3, 1.0, 1e-3, 0.5, True),
}


def baseline(onset: float) -> dict[str, CurvePrior]:
    """Return the priors of equation 9's parameters, for spikes that start at `onset` volts."""
    return {
        "time_constant": CurvePrior(20e-3, 3.0, 5e-4, 1.0, True),
        "rest": CurvePrior(onset - 20e-3, 0.1, onset - 0.15, onset + 0.05),
        "threshold": CurvePrior(onset - 8e-3, 0.02, onset - 0.04, onset + 0.01),
        "slope_factor": CurvePrior(1.5e-3, 1.0, 1e-4, 1e-2, True),
    }


@dataclass(frozen=True, eq=False)
class CurvePoints:
    """The mean voltage, time since a spike and F(V) of each bin of each slice, with its weight."""

    voltage: Array
    since: Array
    drift: Array
    weight: Array

    @classmethod
    def of(cls, samples: Stretches, capacitance: float) -> "CurvePoints":
        """Average F(V) = -I_d(V)/C = Mean[dV/dt - I_in/C] (equations 3, 4 and 8)."""
        bins = samples.slice_bins
        return cls(
            bins.mean(samples.voltage),
            bins.mean(samples.since) + STRETCH_S / 2,
            bins.mean(samples.slope - samples.current / capacitance),
            1 / (_ERROR_V_PER_S * np.sqrt(1 + _DWELL_S / (bins.counts * STRETCH_S))),
        )

    def misfit(self, parameters: Parameters) -> Array:
        """Return the weighted error at each point."""
        fitted = drift(parameters, self.voltage, self.since)
        difference = np.arcsinh(fitted / _KNEE_V_PER_S) - np.arcsinh(self.drift / _KNEE_V_PER_S)
        return self.weight * _KNEE_V_PER_S * difference


def regress(points: CurvePoints, start: Parameters, priors: Mapping[str, CurvePrior]) -> Parameters:
    """Return `start` with the parameters that have `priors` fitted to `points`."""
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
        ftol=_TOLERANCE,
    )
    return restored(found.x)


def fit_curves(
    samples: Stretches, recovery: float, start: Parameters, priors: dict[str, CurvePrior]
) -> Parameters:
    """Fit equation 9 to the recovered cell's curve, then any relaxations at that slope factor."""
    steady = {name: prior for name, prior in priors.items() if name not in RELAXATIONS}
    recovered = CurvePoints.of(samples[samples.since >= recovery], start.capacitance)
    plain = regress(recovered, start._replace(**Parameters._field_defaults), steady)
    if steady == priors:
        return plain
    start = start._replace(**{name: getattr(plain, name) for name in steady})
    others = {name: prior for name, prior in priors.items() if name != "slope_factor"}
    return regress(CurvePoints.of(samples, start.capacitance), start, others)


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A model's parameters with the data that they came from, in SI units.

    Attributes
    ----------
    parameters : Parameters
    priors : dict
        The priors of the parameters that were fitted to the I-V curves.
    samples : Stretches
        The points of those curves.
    charging : Charging
        The points from which the capacitance was measured.
    spikes : SpikeShapes
    recovery : float
        Seconds after a spike from which the cell counts as recovered.
    """

    parameters: Parameters
    priors: dict[str, CurvePrior]
    samples: Stretches
    charging: Charging
    spikes: SpikeShapes
    recovery: float

    def errors(self) -> dict[str, float]:
        """Return standard errors from a jackknife that leaves out one block of time at a time."""
        names, trials = ["capacitance", *self.priors], []
        for span in self.samples.blocks(_JACKKNIFE_BLOCKS):
            charging = replace(self.charging, samples=self.charging.samples.without(span))
            capacitance = charging.capacitance()
            if not capacitance > 0:
                return dict.fromkeys(names, np.nan)
            start = self.parameters._replace(capacitance=capacitance)
            trial = fit_curves(self.samples.without(span), self.recovery, start, self.priors)
            trials.append([getattr(trial, name) for name in names])
        return dict(zip(names, jackknife(trials).tolist(), strict=True))
