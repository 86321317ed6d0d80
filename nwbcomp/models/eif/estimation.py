"""From sweeps to parameters: the steps of the dynamic I-V method, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.core.errors import EstimationError
from nwbcomp.models.eif import regression, shape
from nwbcomp.models.eif.capacitance import Charging
from nwbcomp.models.eif.dynamics import Parameters, relaxing
from nwbcomp.models.eif.regression import STRETCH_S, CurvePoints, CurvePrior
from nwbcomp.models.eif.samples import Stretches, StretchSampler, jackknife
from nwbcomp.models.eif.shape import SpikeShapes
from nwbcomp.models.eif.sweeps import SpikingSweep

# The paper leaves this many seconds after each spike out of the dynamic I-V curve.
_RECOVERY_S = 0.2
# The fewest spikes that place a threshold, and that also show how it relaxes.
_FEWEST_SPIKES = {"EIF": 10, "rEIF": 20}
# The paper resets its EIF to -55 mV, this far below its cells' mean threshold.
_HARD_RESET_V = 10e-3
# The recovered cell's curve should hold this share of the spikes, and the approach to them too: so
# it begins at this share of the shortest of their intervals.
_RECOVERED_SPIKES_SHARE, _INTERVAL_SHARE = 0.25, 0.75
_JACKKNIFE_BLOCKS = 10  # More give steadier errors, and each costs a fit.


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A model's parameters with the data that they came from, in SI units.

    Attributes
    ----------
    parameters : Parameters
    priors : dict
        Those of the parameters that were fitted to the I-V curves.
    samples : Stretches
        The points of those curves.
    charging : Charging
        The points behind the capacitance.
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
        """Standard errors from a jackknife that leaves out one block of time after another."""
        names, trials = ["capacitance", *self.priors], []
        for span in self.samples.blocks(_JACKKNIFE_BLOCKS):
            charging = replace(self.charging, samples=self.charging.samples.without(span))
            capacitance = charging.capacitance()
            if not capacitance > 0:
                return dict.fromkeys(names, np.nan)
            points = CurvePoints.of(self.samples.without(span), capacitance)
            start = self.parameters._replace(capacitance=capacitance)
            trial = regression.regress(points, start, self.priors)
            trials.append([getattr(trial, name) for name in names])
        return dict(zip(names, jackknife(trials).tolist(), strict=True))


def estimate(sweeps: Sequence[SpikingSweep], refractory: bool) -> CurveFit:
    """Fit the rEIF to all I-V curves at once, or the EIF to the recovered cell's curve."""
    spikes = SpikeShapes.of(sweeps)
    _check_spike_count(len(spikes), "rEIF" if refractory else "EIF")
    onset = float(np.median(spikes.onset))
    charging = Charging.of(sweeps, onset)
    capacitance, recovery = charging.capacitance(), _recovery(spikes)
    pause = shape.refractory_period(sweeps, capacitance) if refractory else shape.LONGEST_PAUSE_S
    earliest = pause if refractory else recovery
    samples = StretchSampler(sweeps, STRETCH_S, STRETCH_S, earliest).samples(charging.lag)
    priors = regression.baseline(onset) | (regression.RELAXATIONS if refractory else {})
    start = Parameters(
        capacitance=capacitance,
        reset=shape.voltage_after(sweeps, pause),
        refractory_period=pause,
        onset_margin=0.0,
        rise_time=float(np.median(spikes.rise_time)),
        peak=float(np.median(spikes.peak)),
        **{name: prior.typical for name, prior in priors.items()},
    )
    fitted = regression.regress(CurvePoints.of(samples, capacitance), start, priors)
    seen = spikes.interval >= earliest
    margin = np.median((spikes.onset - relaxing(fitted, spikes.interval)[2])[seen])
    fitted = fitted._replace(onset_margin=max(float(margin), fitted.slope_factor))
    if not refractory:
        fitted = fitted._replace(reset=min(fitted.reset, fitted.threshold - _HARD_RESET_V))
    return CurveFit(fitted, priors, samples, charging, spikes, recovery)


def _check_spike_count(count: int, kind: str) -> None:
    if count >= _FEWEST_SPIKES[kind]:
        return
    remedy = "Record for longer or with a stronger current, or pass more sweeps"
    if count >= _FEWEST_SPIKES["EIF"]:
        remedy += ", or fit the plain EIF (refractory=False, --no-refractory)"
    raise EstimationError(
        f"the data to fit hold {count} spikes; the {kind} needs at least {_FEWEST_SPIKES[kind]}, "
        f"and about 50 give a good fit. {remedy}."
    )


def _recovery(spikes: SpikeShapes) -> float:
    """The paper's 200 ms, or less in a cell that too seldom pauses for so long."""
    wanted = max(_FEWEST_SPIKES["EIF"], int(len(spikes) * _RECOVERED_SPIKES_SHARE))
    longest = _INTERVAL_SHARE * np.sort(spikes.interval)[-wanted]
    return float(min(longest, _RECOVERY_S))
