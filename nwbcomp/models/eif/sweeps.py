"""Compensated sweeps with their spikes found, as the fit and the evaluation take them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np
from numpy.typing import NDArray

from nwbcomp.core.errors import InputError
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.sweep import COMPENSATED_BY, Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.spikes import find_spikes

Indices = NDArray[np.intp]

#: The rate of rise in V/s at which a spike has begun, and the I-V curve ends.
ONSET_SLOPE = 10.0
_LONGEST_RISE = 3e-3
_FLUCTUATION_TIME = 0.013


@dataclass(frozen=True, eq=False)
class SpikingSweep:
    """Volts and amperes, NaN where missing, and the sample of each spike's peak."""

    voltage: Array
    current: Array
    rate: float
    peaks: Indices
    is_compensated: bool = False

    @classmethod
    def from_signals(cls, voltage: Any, current: Any) -> "SpikingSweep":
        """Check two Neo signals and find the spikes."""
        sweep = Sweep.from_signals(voltage, current)
        volts = sweep.voltage[:]
        peaks = find_spikes(volts, sweep.rate).peaks
        return cls(
            volts, sweep.current[:], sweep.rate, peaks, COMPENSATED_BY in voltage.annotations
        )

    @cached_property
    def recorded(self) -> NDArray[np.bool_]:
        """Whether each sample has both its voltage and its current."""
        return ~np.isnan(self.voltage + self.current)

    @cached_property
    def duration(self) -> float:
        """The seconds that are not missing, and at least one sample's."""
        return max(int(self.recorded.sum()), 1) / self.rate

    @cached_property
    def fluctuates(self) -> bool:
        """Whether the current keeps changing, unlike a step or a slow ramp."""
        current = self.current[self.recorded][:: self.samples(_FLUCTUATION_TIME)]
        return (
            len(current) > 2 and np.quantile(np.abs(np.diff(current)), 0.75) > 0.2 * current.std()
        )

    def where_recorded(self, times: Array) -> Array:
        """Those of `times`, in seconds from the first sample, at which nothing is missing."""
        samples = np.rint(times * self.rate).astype(int)
        return times[self.recorded[np.minimum(samples, len(self.recorded) - 1)]]

    def samples(self, seconds: float) -> int:
        """The nearest number of samples, and at least one."""
        return max(round(seconds * self.rate), 1)

    @cached_property
    def onsets(self) -> Indices:
        """For each spike, the last sample before it rises faster than `ONSET_SLOPE`."""
        reach, span = self.samples(_LONGEST_RISE) + 1, self.samples(1e-4)
        before = self.peaks[:, None] - np.arange(reach)
        earlier = np.maximum(before - span, 0)
        slope = (self.voltage[np.maximum(before, 0)] - self.voltage[earlier]) * self.rate / span
        slope = np.nan_to_num(slope)
        # A slow electrode blunts spikes, so that they may hardly reach the usual criterion.
        criterion = np.minimum(ONSET_SLOPE, slope.max(axis=1, keepdims=True) / 4)
        slow = (slope < criterion) & (np.arange(reach) > slope.argmax(axis=1)[:, None])
        slow[:, -1] = True
        return np.maximum(self.peaks - slow.argmax(axis=1), 0)

    def since_spike(self, samples: Indices) -> Array:
        """Seconds from the last peak to each of `samples`; infinite before the first."""
        last = np.append(-np.inf, self.peaks)[np.searchsorted(self.peaks, samples, "right")]
        return (samples - last) / self.rate

    def after_spikes(self, trace: Array, seconds: Array) -> Array:
        """`trace` at `seconds` after each peak, a row per spike; NaN from the next onset on."""
        wanted = self.peaks[:, None] + seconds * self.rate
        values = np.interp(wanted, np.arange(len(trace)), trace, right=np.nan)
        ends = np.append(self.onsets[1:], np.inf)[: len(self.peaks), None]
        return np.where(wanted <= ends, values, np.nan)


def checked_pairs(voltage: Any, current: Any) -> list[tuple[Any, Any]]:
    """The user's two signals, or two lists of them, as pairs."""
    if isinstance(voltage, neo.Block):
        raise InputError(
            "a model takes signals, not a block. Compensate the block, then pass "
            "[r.voltage for r in results] and [r.current for r in results]."
        )
    return signal_pairs(voltage, current)
