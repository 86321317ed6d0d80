"""The membrane's equation, by a linear regression on the voltage's slope between spikes.

dV/dt = (E - V) / tau + (I - sum over past spikes of eta(t - t_j)) / C
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array
from nwbcomp.models.gif.dynamics import history
from nwbcomp.models.spiking.samples import StretchSampler, jackknife
from nwbcomp.models.spiking.sweeps import SpikingSweep

#: The model has no spike current, so this time before each onset is left out, as in the paper.
BEFORE_ONSET_S = 5e-3
# Over two milliseconds the slope is free of most recording noise and of the electrode's smoothing.
_WIDTH_S, _SPACING_S = 2e-3, 1e-3
# Stretches overlap twofold, so this gives ten independent ones for each unknown.
_FEWEST_STRETCHES = 200
_JACKKNIFE_BLOCKS = 10  # Blocks of a tenth are long enough to hold the model's slow errors.
_LONGEST_TIME_CONSTANT_S = 2.0  # No neuron is this slow, so the leak was not found.


@dataclass(frozen=True, eq=False)
class SubthresholdFit:
    """The fitted C, tau, E and terms of eta, in order, for all data and each jackknife trial."""

    values: Array
    trials: Array

    @property
    def errors(self) -> Array:
        """The values' standard errors."""
        return jackknife(self.trials)


def fit_subthreshold(
    sweeps: Sequence[SpikingSweep], pause: float, decays: Array, lag: float
) -> SubthresholdFit:
    """Fit the membrane to the data from `pause` seconds after each peak until the next spike."""
    sampler = StretchSampler(
        sweeps, _WIDTH_S, _SPACING_S, pause, lambda s: s.onsets - s.samples(BEFORE_ONSET_S)
    )
    samples = sampler.samples(lag)
    if len(samples) < _FEWEST_STRETCHES:
        raise EstimationError(
            f"Only {len(samples) * _SPACING_S:.2f} s lie between the spikes, but the membrane's "
            f"equation needs {_FEWEST_STRETCHES * _SPACING_S:g} s. Record for longer or with a "
            "weaker current, or give a shorter refractory period."
        )
    histories = [sampler.means(partial(history, pause=pause, decay=d)) for d in decays]
    centre = samples.voltage.mean()
    causes = np.array(
        [samples.current, samples.voltage - centre, np.ones(len(samples)), *histories]
    )
    # Noise that moves the voltage moves its slope too, and would bias the leak. The voltage just
    # before the stretch is free of that noise, and serves as an instrumental variable.
    instruments = np.array([causes[0], samples.level - centre, *causes[2:]])
    scale = np.sqrt(np.mean(causes**2, axis=1, keepdims=True))
    columns, instruments = np.vstack([causes / scale, samples.slope]), instruments / scale
    blocks = np.array_split(np.arange(len(samples)), _JACKKNIFE_BLOCKS)
    normal = np.array([instruments[:, block] @ columns[:, block].T for block in blocks])

    def solve(equations: Array) -> Array:
        weights = np.linalg.lstsq(equations[:, :-1], equations[:, -1], rcond=None)[0]
        gain, slope, offset, *terms = weights / scale[:, 0]
        return np.array([1 / gain, -1 / slope, centre - offset / slope, *-np.array(terms) / gain])

    total = normal.sum(axis=0)
    values = solve(total)
    if not (values[0] > 0 and 0 < values[1] < _LONGEST_TIME_CONSTANT_S):
        raise EstimationError(
            "Between spikes the voltage does not behave like a leaky membrane (the fit gives "
            f"{values[0] * 1e12:.3g} pF and {values[1] * 1e3:.3g} ms). Check that this is the "
            "current that drove the cell, that it fluctuates, and that the voltage is compensated."
        )
    return SubthresholdFit(values, np.array([solve(total - block) for block in normal]))
