"""From sweeps to parameters: the steps of the dynamic I-V method, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.core.errors import EstimationError
from nwbcomp.models.eif import regression, shape
from nwbcomp.models.eif.capacitance import Charging
from nwbcomp.models.eif.dynamics import Parameters, relaxing
from nwbcomp.models.eif.regression import STRETCH, Points, Prior
from nwbcomp.models.eif.samples import Sampler, Samples, jackknife
from nwbcomp.models.eif.shape import Spikes
from nwbcomp.models.eif.sweeps import SpikingSweep

#: The paper leaves this many seconds after each spike out of the dynamic I-V curve.
RECOVERY = 0.2
#: The fewest spikes that place a threshold, and that also show how it relaxes.
FEWEST_SPIKES = {"EIF": 10, "rEIF": 20}
# The paper resets its EIF to -55 mV, this far below its cells' mean threshold.
_HARD_RESET = 10e-3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model's parameters with the data that they came from, in SI units.

    Attributes
    ----------
    parameters : Parameters
    priors : dict
        Those of the parameters that were fitted to the I-V curves.
    samples : Samples
        The points of those curves.
    charging : Charging
        The points behind the capacitance.
    spikes : Spikes
    recovery : float
        Seconds after a spike from which the cell counts as recovered.
    """

    parameters: Parameters
    priors: dict[str, Prior]
    samples: Samples
    charging: Charging
    spikes: Spikes
    recovery: float

    def errors(self) -> dict[str, float]:
        """Standard errors from a jackknife that leaves out one tenth of the time after another."""
        names, trials = ["capacitance", *self.priors], []
        for span in self.samples.blocks(10):
            charging = replace(self.charging, samples=self.charging.samples.without(span))
            capacitance = charging.capacitance()
            if not capacitance > 0:
                return dict.fromkeys(names, np.nan)
            points = Points.of(self.samples.without(span), capacitance)
            start = self.parameters._replace(capacitance=capacitance)
            trial = regression.regress(points, start, self.priors)
            trials.append([getattr(trial, name) for name in names])
        return dict(zip(names, jackknife(trials).tolist(), strict=True))


def estimate(sweeps: Sequence[SpikingSweep], refractory: bool) -> Estimate:
    """Fit the rEIF to all I-V curves at once, or the EIF to the recovered cell's curve."""
    spikes = Spikes.of(sweeps)
    _check_spike_count(len(spikes), "rEIF" if refractory else "EIF")
    onset = float(np.median(spikes.onset))
    charging = Charging.of(sweeps, onset)
    capacitance, recovery = charging.capacitance(), _recovery(spikes)
    pause = shape.refractory_period(sweeps, capacitance) if refractory else shape.LONGEST_PAUSE
    earliest = pause if refractory else recovery
    samples = Sampler(sweeps, STRETCH, STRETCH, earliest).samples(charging.lag)
    priors = regression.baseline(onset) | (regression.RELAXATIONS if refractory else {})
    start = Parameters(
        capacitance=capacitance,
        reset=shape.voltage_after(sweeps, pause),
        refractory_period=pause,
        onset_margin=0.0,
        rise_time=float(np.median(spikes.rise_time)),
        peak=float(np.median(spikes.peak)),
        **regression.typical(priors),
    )
    fitted = regression.regress(Points.of(samples, capacitance), start, priors)
    seen = spikes.interval >= earliest
    margin = np.median((spikes.onset - relaxing(fitted, spikes.interval)[2])[seen])
    fitted = fitted._replace(onset_margin=max(float(margin), fitted.slope_factor))
    if not refractory:
        fitted = fitted._replace(reset=min(fitted.reset, fitted.threshold - _HARD_RESET))
    return Estimate(fitted, priors, samples, charging, spikes, recovery)


def _check_spike_count(count: int, kind: str) -> None:
    if count >= FEWEST_SPIKES[kind]:
        return
    remedy = "Record for longer or with a stronger current, or pass more sweeps"
    if count >= FEWEST_SPIKES["EIF"]:
        remedy += ", or fit the plain EIF (refractory=False, --no-refractory)"
    raise EstimationError(
        f"the data to fit hold {count} spikes; the {kind} needs at least {FEWEST_SPIKES[kind]}, "
        f"and about 50 give a good fit. {remedy}."
    )


def _recovery(spikes: Spikes) -> float:
    """The paper's 200 ms, or less in a cell that too seldom pauses for so long."""
    wanted = max(FEWEST_SPIKES["EIF"], len(spikes) // 4)
    # The curve needs the approach to these spikes too, not just their onsets.
    longest = 0.75 * np.sort(spikes.interval)[-wanted]
    return float(min(longest, RECOVERY))
