"""Compensated sweeps with their spikes found, as the fit and the evaluation take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np
from numpy.typing import NDArray

from nwbcomp.analysis.baseline import known_median
from nwbcomp.analysis.landmarks import CRITERION_V_PER_S, find_landmarks, spike_times
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import bin_means, hold_over_gaps
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.sweep import COMPENSATED_BY, Sweep, same_rate
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.models.repeats import group_alike
from nwbcomp.traces.spikes import find_spikes

Indices = NDArray[np.intp]

#: A spike's peak follows its onset within this time.
LONGEST_RISE_S = 3e-3

# A slow electrode blunts spikes so that they may hardly reach the usual slope of an onset. The
# onset is then defined by this share of their fastest rate of rise.
_ONSET_SHARE = 0.25
# A sweep, or what follows missing samples, may begin just after a spike that it does not show.
_UNKNOWN_PAST_S = 0.05
# A current fluctuates if the upper quartile of its changes over this time exceeds this share of its
# standard deviation. Steps change seldom, and ramps change little.
_FLUCTUATION_LAG_S, _FLUCTUATION_SHARE = 0.013, 0.2

# A recorded current differs between repeats by its noise, which averages out when the sweep is
# reduced to this many bins.
_BINS = 1000
_REPEAT_SHARE = 0.03  # Repeats may differ in RMS by this share of the current's standard deviation.


@dataclass(frozen=True, eq=False)
class SpikingSweep:
    """A sweep in volts and amperes, with NaN where missing, and the sample of each spike's peak."""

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
    def held_current(self) -> Array:
        """The current, holding its last value over missing samples."""
        return hold_over_gaps(self.current)

    @cached_property
    def duration(self) -> float:
        """The duration in seconds without missing samples, which is at least one sample."""
        return max(int(self.recorded.sum()), 1) / self.rate

    @cached_property
    def fluctuates(self) -> bool:
        """Whether the current keeps changing, unlike a step or a slow ramp."""
        current = self.current[self.recorded][:: self.samples(_FLUCTUATION_LAG_S)]
        changes = np.abs(np.diff(current))
        return len(changes) > 1 and np.quantile(changes, 0.75) > _FLUCTUATION_SHARE * current.std()

    def samples(self, seconds: float) -> int:
        """Convert `seconds` to the nearest number of samples, and at least one."""
        return max(round(seconds * self.rate), 1)

    @cached_property
    def known(self) -> NDArray[np.bool_]:
        """Whether each sample is clear of the fall or the rise of a spike that was not recorded."""
        past, rise = self.samples(_UNKNOWN_PAST_S), self.samples(LONGEST_RISE_S)
        missing = np.cumsum(np.pad(~self.recorded, (past + 1, rise), constant_values=True))
        return missing[past + rise + 1 :] == missing[: len(self.voltage)]

    @cached_property
    def _landmarks(self) -> np.ndarray:
        trace = Trace(self.voltage)
        marks = find_landmarks(trace, self.rate, self.peaks, criterion=CRITERION_V_PER_S)
        criterion = _ONSET_SHARE * known_median(marks["upstroke"])
        is_blunt = criterion < CRITERION_V_PER_S
        return (
            find_landmarks(trace, self.rate, self.peaks, criterion=criterion) if is_blunt else marks
        )

    @cached_property
    def steepest(self) -> Indices:
        """For each spike, the sample that ends its fastest rise."""
        return np.minimum(self._landmarks["upstroke_at"].astype(np.intp) + 1, self.peaks)

    @cached_property
    def onsets(self) -> Indices:
        """For each spike, the sample at its onset, or at its threshold if it has no onset."""
        marks = self._landmarks
        onsets = np.where(np.isnan(marks["onset_at"]), spike_times(marks), marks["onset_at"] + 0.5)
        return onsets.astype(np.intp).clip(self.peaks - self.samples(LONGEST_RISE_S), self.peaks)

    def since_spike(self, samples: Indices) -> Array:
        """Return the seconds since the last peak at each of `samples`, or infinity if none."""
        last = np.append(-np.inf, self.peaks)[np.searchsorted(self.peaks, samples, "right")]
        return (samples - last) / self.rate

    def after_spikes(self, trace: Array, seconds: Array) -> Array:
        """Return `trace` at `seconds` after each peak, a row each, with NaN past the next onset."""
        wanted = self.peaks[:, None] + seconds * self.rate
        values = np.interp(wanted, np.arange(len(trace)), trace, right=np.nan)
        ends = np.append(self.onsets[1:], np.inf)[: len(self.peaks), None]
        return np.where(wanted <= ends, values, np.nan)


def times_within(times: Array, mask: NDArray[np.bool_], rate: float) -> Array:
    """Return the `times`, in seconds from the first sample, whose nearest sample is in `mask`."""
    return times[mask[np.minimum(np.rint(times * rate).astype(int), len(mask) - 1)]]


def as_spiking_sweeps(voltage: Any, current: Any) -> list[SpikingSweep]:
    """Check the user's two signals, or two lists of them, and find their spikes."""
    if isinstance(voltage, neo.Block | neo.Segment):
        raise InputError(
            "A model takes signals, not a block or a segment. Compensate the recording, then pass "
            "[r.voltage for r in results] and [r.injected for r in results]."
        )
    return [SpikingSweep.from_signals(*pair) for pair in signal_pairs(voltage, current)]


def group_repeats(sweeps: Sequence[SpikingSweep]) -> list[list[int]]:
    """Return the sweeps' positions, grouped by their current, in order of first appearance."""
    binned = [bin_means(s.held_current, max(len(s.current) // _BINS, 1)) for s in sweeps]

    def same(a: int, b: int) -> bool:
        return (
            len(sweeps[a].current) == len(sweeps[b].current)
            and same_rate(sweeps[a].rate, sweeps[b].rate)
            and np.mean((binned[a] - binned[b]) ** 2) <= _REPEAT_SHARE**2 * np.var(binned[a])
        )

    return group_alike(range(len(sweeps)), same)
