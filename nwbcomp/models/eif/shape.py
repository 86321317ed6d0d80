"""What the model takes from the spikes themselves: where they start, peak and end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.eif.sweeps import SpikingSweep

#: The paper's refractory period for the rEIF. Wider spikes get a longer one.
SHORTEST_PAUSE = 2e-3
#: The paper's refractory period for the EIF.
LONGEST_PAUSE = 10e-3
_STEP = 5e-4
# The downswing is over once the mean spike falls more slowly than this, in V/s.
_SETTLED_FALL = 2.0


@dataclass(frozen=True, eq=False)
class Spikes:
    """Every spike's onset and peak in volts, and its rise time and preceding interval in seconds.

    The interval runs from the previous peak to the onset, and is infinite for a sweep's first.
    """

    onset: Array
    peak: Array
    rise_time: Array
    interval: Array

    @classmethod
    def of(cls, sweeps: Sequence[SpikingSweep]) -> "Spikes":
        """The spikes of all sweeps, in order."""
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
    """Seconds from the peak until the downswing is over and the voltage follows the current."""
    times = np.arange(SHORTEST_PAUSE, LONGEST_PAUSE + 1.5 * _STEP, _STEP)
    middles = times[:-1] + _STEP / 2
    voltage = np.concatenate([sweep.after_spikes(sweep.voltage, times) for sweep in sweeps])
    current = np.concatenate([sweep.after_spikes(sweep.current, middles) for sweep in sweeps])
    both = np.ma.masked_invalid([np.diff(voltage) / _STEP, current / capacitance])
    both[:, both.mask.any(axis=0)] = np.ma.masked
    falling = np.ma.filled(both[0].mean(axis=0) < -_SETTLED_FALL, False)
    downswing = np.append(falling, False).argmin()
    # A clamped voltage has a gain of 0 on the current and a free one of about 1.
    slope, drive = both - both.mean(axis=1, keepdims=True)
    evidence = np.ma.filled((drive * (slope - drive / 4)).sum(axis=0), 0.0)
    released = np.append(0.0, np.cumsum(evidence)).argmin()
    return float(min(times[max(downswing, released)], LONGEST_PAUSE))


def voltage_after(sweeps: Sequence[SpikingSweep], seconds: float) -> float:
    """The mean voltage at one time after the peaks."""
    values = [sweep.after_spikes(sweep.voltage, np.array([seconds])) for sweep in sweeps]
    return float(np.nanmean(np.concatenate(values)))
