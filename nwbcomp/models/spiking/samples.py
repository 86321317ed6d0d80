"""The points between spikes from which the membrane's equation is fitted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import signal

from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.core.units import Array
from nwbcomp.models.spiking.sweeps import Indices, SpikingSweep

# Voltage bins have the same width as in the paper.
_BIN_WIDTH_V = 1e-3
#: The edges of the time slices after a spike's peak. They widen as the relaxations slow.
SLICE_EDGES_S = np.array([0, 4, 6, 8, 11, 15, 20, 27, 36, 50, 70, 100, 140, 200, 300, 500]) * 1e-3
# Later than this after a spike, and before the first, the time since a spike counts as this long.
_LONG_AFTER_S = 2.0
# Noise that moves the voltage also moves its slope, so that bins chosen by a stretch's own voltage
# would bias the leak. They are chosen by the voltage this many seconds before it.
_LOOK_BACK_S = 2e-4


@dataclass(frozen=True, eq=False)
class Stretches:
    """Short stretches of the recording, with one entry each in every array.

    Attributes
    ----------
    voltage, slope, current : ndarray
        The mean voltage, its rate of change and the mean injected current.
    level : ndarray
        The voltage shortly before the stretch, which decides its bin.
    since : ndarray
        Seconds from the last spike's peak to the stretch's start.
    clock : ndarray
        Seconds from the start of the first sweep, with the sweeps laid end to end.
    """

    voltage: Array
    slope: Array
    current: Array
    level: Array
    since: Array
    clock: Array

    def __len__(self) -> int:
        return len(self.voltage)

    def __getitem__(self, chosen: Any) -> "Stretches":
        return Stretches(*(getattr(self, name)[chosen] for name in self.__dataclass_fields__))

    def blocks(self, count: int) -> Iterator[tuple[float, float]]:
        """Return consecutive spans of the clock that hold equal numbers of entries."""
        edges = np.quantile(self.clock, np.linspace(0, 1, count + 1)[1:-1])
        return pairwise([-np.inf, *edges, np.inf])

    def without(self, span: tuple[float, float]) -> "Stretches":
        """Return the entries outside a span of the clock."""
        return self[(self.clock < span[0]) | (self.clock >= span[1])]

    @cached_property
    def bins(self) -> "Binning":
        """The entries grouped by voltage."""
        return Binning(np.floor(self.level / _BIN_WIDTH_V))

    @cached_property
    def slices(self) -> "Binning":
        """The entries grouped by time slice."""
        return Binning(np.searchsorted(SLICE_EDGES_S, self.since, "right"))

    @cached_property
    def slice_bins(self) -> "Binning":
        """The entries grouped by voltage and by time slice."""
        return Binning(self.bins.index * len(SLICE_EDGES_S) + self.slices.index)


class Binning:
    """Groups of entries that share an integer label, in the order of the labels."""

    def __init__(self, labels: np.ndarray) -> None:
        codes = (labels - labels.min(initial=0)).astype(np.intp)
        counts = np.bincount(codes)
        self.index: Indices = (np.cumsum(counts > 0) - 1)[codes]
        self.counts = counts[counts > 0]

    def mean(self, values: Array) -> Array:
        """Return each group's mean."""
        return np.bincount(self.index, values) / self.counts

    def centred(self, values: Array) -> Array:
        """Return each entry minus its group's mean."""
        return values - self.mean(values)[self.index]


class StretchSampler:
    """The division of sweeps into stretches that hold no spike and no missing sample.

    Parameters
    ----------
    sweeps : sequence of SpikingSweep
    width, spacing : float
        A stretch's length and the time between starts, in seconds.
    earliest : float
        The time after a spike's peak before which no stretch starts.
    ends : function(sweep)
        A function that gives, for each spike, the sample by which a stretch must end. By default
        this is the spike's onset.
    """

    def __init__(
        self,
        sweeps: Sequence[SpikingSweep],
        width: float,
        spacing: float,
        earliest: float,
        ends: Callable[[SpikingSweep], Indices] = lambda sweep: sweep.onsets,
    ) -> None:
        self._cuts = [
            (sweep, _starts(sweep, width, spacing, earliest, ends(sweep)), sweep.samples(width))
            for sweep in sweeps
        ]

    def samples(self, lag: float) -> Stretches:
        """Return the stretches, with the current from `lag` seconds earlier."""
        columns, clock = [], 0.0
        for sweep, starts, width in self._cuts:
            volts, area = sweep.voltage, _running_sum(sweep.voltage)
            change = volts[starts + width] - volts[starts]
            mean = (area[starts + width] - area[starts] + change / 2) / width
            level = volts[starts - sweep.samples(_LOOK_BACK_S)]
            since = np.minimum(sweep.since_spike(starts), _LONG_AFTER_S)
            times = clock + starts / sweep.rate
            columns.append((mean, change * sweep.rate / width, level, since, times))
            clock += len(volts) / sweep.rate
        mean, slope, level, since, times = map(np.concatenate, zip(*columns, strict=True))
        return Stretches(mean, slope, self.current(lag), level, since, times)

    def current(self, lag: float) -> Array:
        """Return the mean current in each stretch, `lag` seconds earlier."""
        return self.means(lambda sweep: _delayed(sweep.held_current, lag * sweep.rate))

    def means(self, trace: Callable[[SpikingSweep], Array]) -> Array:
        """Return the mean in each stretch of a `trace` that holds from each sample to the next."""
        means = []
        for sweep, starts, width in self._cuts:
            total = _running_sum(trace(sweep))
            means.append((total[starts + width] - total[starts]) / width)
        return np.concatenate(means)


def jackknife(trials: Sequence[Sequence[float]] | Array) -> Array:
    """Return standard errors from estimates that each leave out one of the `Stretches.blocks`."""
    return np.std(trials, axis=0) * np.sqrt(len(trials) - 1)


def _delayed(values: Array, samples: float) -> Array:
    """Return `values` with a mean delay of `samples`, in the way that an electrode causes it.

    An electrode smooths twice: the current on its way in, and the voltage on its way out. An
    uncompensated resistance R adds R C dI/dt, which is a delay of -R C.
    """
    if samples < 0:
        return values - samples * np.gradient(values)
    pole = samples / (2 + samples)
    return values[0] + signal.lfilter(
        [(1 - pole) ** 2], [1, -2 * pole, pole**2], values - values[0]
    )


def _running_sum(values: Array) -> Array:
    return np.append(0.0, np.cumsum(hold_over_gaps(values)))


def _starts(
    sweep: SpikingSweep, width: float, spacing: float, earliest: float, ends: Indices
) -> Indices:
    length = sweep.samples(width)
    starts = np.arange(0, len(sweep.voltage) - length, sweep.samples(spacing))
    whole = sweep.known[starts] & sweep.known[starts + length]
    next_end = np.append(ends, len(sweep.voltage))[np.searchsorted(sweep.peaks, starts, "right")]
    after_spike = sweep.since_spike(starts) >= earliest - 1e-9
    return starts[whole & (starts + length <= next_end) & after_spike]
