"""What a model takes from the spikes themselves: where they start, peak and end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.spiking.sweeps import SpikingSweep

# Badel et al. (2008) use this refractory period for the rEIF. Wider spikes get a longer one.
_SHORTEST_PAUSE_S = 2e-3
#: Badel et al. (2008) use this refractory period for the EIF.
LONGEST_PAUSE_S = 10e-3
_STEP_S = 5e-4  # Trial periods are this far apart. Slopes over a shorter time are mostly noise.
# The downswing is over once the mean spike falls more slowly than this.
_SETTLED_V_PER_S = 2.0
# A clamped voltage follows the current with a gain of 0, and a free voltage with a gain of about 1.
# This limit separates the two.
_FREE_GAIN = 0.25


@dataclass(frozen=True, eq=False)
class SpikeShapes:
    """Every spike's onset and peak in volts, and its rise time and preceding interval in seconds.

    The interval runs from the previous peak to the onset, and is infinite for a sweep's first
    spike.
    """

    onset: Array
    peak: Array
    rise_time: Array
    interval: Array

    @classmethod
    def of(cls, sweeps: Sequence[SpikingSweep]) -> "SpikeShapes":
        """Collect the spikes of all sweeps, in order."""
        columns = [
            (
                sweep.voltage[sweep.onsets],
                sweep.voltage[sweep.peaks],
                (sweep.peaks - sweep.onsets) / sweep.rate,
                sweep.since_spike(sweep.onsets),
            )
            for sweep in sweeps
        ]
        table: Array = np.concatenate(columns, axis=1)
        return cls(*table[:, ~np.isnan(table[0])])

    def __len__(self) -> int:
        return len(self.onset)


def refractory_period(sweeps: Sequence[SpikingSweep], capacitance: float) -> float:
    """Return the seconds from the peak until the downswing ends and the voltage is free again."""
    times = np.arange(_SHORTEST_PAUSE_S, LONGEST_PAUSE_S + 1.5 * _STEP_S, _STEP_S)
    middles = times[:-1] + _STEP_S / 2
    voltage = np.concatenate([sweep.after_spikes(sweep.voltage, times) for sweep in sweeps])
    current = np.concatenate([sweep.after_spikes(sweep.current, middles) for sweep in sweeps])
    both = np.ma.masked_invalid([np.diff(voltage) / _STEP_S, current / capacitance])
    both[:, both.mask.any(axis=0)] = np.ma.masked
    falling = np.ma.filled(both[0].mean(axis=0) < -_SETTLED_V_PER_S, False)
    downswing = np.append(falling, False).argmin()
    slope, drive = both - both.mean(axis=1, keepdims=True)
    freedom = np.ma.filled((drive * (slope - drive * _FREE_GAIN)).sum(axis=0), 0.0)
    released = np.append(0.0, np.cumsum(freedom)).argmin()
    return float(min(times[max(downswing, released)], LONGEST_PAUSE_S))


def voltage_after(sweeps: Sequence[SpikingSweep], seconds: float) -> float:
    """Return the mean voltage at `seconds` after the peaks."""
    values = [sweep.after_spikes(sweep.voltage, np.array([seconds])) for sweep in sweeps]
    return float(np.nanmean(np.concatenate(values)))
