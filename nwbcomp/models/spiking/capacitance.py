"""The capacitance, by minimising the variance of the membrane current at a fixed voltage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array
from nwbcomp.models.spiking.samples import Stretches, StretchSampler
from nwbcomp.models.spiking.sweeps import SpikingSweep

#: Filters and the electrode can shift the voltage against the current by at most this time.
LONGEST_LAG_S = 1e-3
# Over two milliseconds the slope is free of most recording noise and of the electrode's smoothing.
_WIDTH_S, _SPACING_S = 2e-3, 5e-4
_AFTER_SPIKE_S = 15e-3  # From then on, the membrane is nearly passive again.
_FEWEST_SAMPLES = 400  # Stretches overlap fourfold, so this gives a hundred independent ones.
_LEAST_CORRELATION = 0.2  # Below this, the current explains under 4% of the slope's variance.
_LAG_PRECISION_S = 2e-6  # This is a small fraction of a sample.


@dataclass(frozen=True, eq=False)
class Charging:
    """How the voltage's slope follows the current, well below the spikes' onset.

    Attributes
    ----------
    samples : Stretches
        The points that are used.
    lag : float
        Seconds by which the voltage trails the current.
    """

    samples: Stretches
    lag: float

    @classmethod
    def of(cls, sweeps: Sequence[SpikingSweep], ceiling: float) -> "Charging":
        """Find the lag that leaves the least variance at voltages under `ceiling`."""
        sampler = StretchSampler(sweeps, _WIDTH_S, _SPACING_S, _AFTER_SPIKE_S)
        everything = sampler.samples(0.0)
        passive = everything.level < ceiling
        if passive.sum() < _FEWEST_SAMPLES:
            raise EstimationError(
                f"The voltage spends only {passive.sum() * _SPACING_S:.2f} s well below the "
                "spikes' onset, but measuring the capacitance needs "
                f"{_FEWEST_SAMPLES * _SPACING_S:g} s. Record for longer, or with a current of "
                "lower mean and larger fluctuations."
            )
        samples = _at_fixed_voltage(everything[passive])
        slope = samples.slice_bins.centred(samples.slope)

        def correlation(lag: float) -> float:
            current = samples.slice_bins.centred(sampler.current(lag)[passive])
            return float(slope @ current / (np.sqrt((slope @ slope) * (current @ current)) or 1))

        best = optimize.minimize_scalar(
            lambda lag: -abs(correlation(lag)),
            bounds=(-LONGEST_LAG_S, LONGEST_LAG_S),
            options={"xatol": _LAG_PRECISION_S},
        )
        if (found := correlation(best.x)) < _LEAST_CORRELATION:
            raise EstimationError(
                f"The voltage's slope does not follow the current (correlation {found:.2f} at a "
                "fixed voltage), so there is no capacitance to measure. Check that this is the "
                "current that drove the cell, with the right sign, and that it fluctuates."
            )
        return cls(replace(samples, current=sampler.current(best.x)[passive]), float(best.x))

    def capacitance(self) -> float:
        """Return the C_e that minimises Var[I_in/C_e - dV/dt] (Badel et al. 2008, equation 6)."""
        current, slope = self._centred()
        return float(current @ current / (current @ slope or np.nan))

    def variance(self, capacitances: Array) -> Array:
        """Return Var[I/C - dV/dt] at a fixed voltage for each trial capacitance, in (V/s)^2."""
        current, slope = self._centred()
        return np.array([np.mean((current / trial - slope) ** 2) for trial in capacitances])

    def _centred(self) -> tuple[Array, Array]:
        bins = self.samples.slice_bins
        return bins.centred(self.samples.current), bins.centred(self.samples.slope)


def _at_fixed_voltage(samples: Stretches) -> Stretches:
    """Correct the slopes for the change of the leak current as the voltage leaves its bin.

    The leak comes from slope = I/C - V/tau, solved without the noise that V shares with the slope.
    """
    slope, current, voltage, level = (
        samples.slices.centred(values)
        for values in (samples.slope, samples.current, samples.voltage, samples.level)
    )
    causes = np.array([current / (current.std() or 1), voltage])
    instruments = np.array([causes[0] * level.std(), level])
    leak = -np.linalg.lstsq(instruments @ causes.T, instruments @ slope, rcond=None)[0][1]
    return replace(samples, slope=samples.slope + leak * (samples.voltage - samples.level))
