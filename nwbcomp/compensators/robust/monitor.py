"""A recorded current carries noise that never reached the cell.

Least squares takes a voltage that ignores this noise for a resistance of zero. Under a broadband
stimulus that is a slight smoothing of the kernel, but between two steps the noise is all there is,
and it would outvote their edges.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.noise import near_spikes
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False)
class MonitorNoise:
    """The noise of a sweep's quietest stretches: its size, and that of its Haar details."""

    rate: float
    size: float
    details: Array
    roughness: float

    @classmethod
    def of(cls, sweep: Sweep) -> "MonitorNoise | None":
        """None if the current is a command, or is never quiet."""
        length = round(tuning.MONITOR_FRAME_S * sweep.rate)
        count = min(tuning.MONITOR_FRAMES, len(sweep) // length)
        if count < 2:
            return None
        starts = np.linspace(0, len(sweep) - length, count).astype(int)
        frames = np.array([sweep.current[start : start + length] for start in starts])
        sizes = frames.std(axis=1)
        quiet = frames[np.argsort(sizes)[: max(1, count // 6)]].T
        size = float(quiet.std(axis=0).mean())
        if not 1e-16 < size < tuning.LOUDEST_MONITOR_A:
            return None
        details = np.array(
            [d.std() for d, _ in _haar(quiet, _level(tuning.MONITOR_COARSEST_S, sweep.rate) + 1)]
        )
        # Averaging over longer times shrinks a monitor's noise, but not a fluctuating stimulus.
        edge = _level(tuning.MONITOR_EDGE_S, sweep.rate)
        if not details[edge + 2] < details[edge]:
            return None
        return cls(sweep.rate, size, details, _roughness(quiet))

    def is_all_there_is(self, current: Array) -> bool:
        """Whether `current` is mostly no rougher than the noise."""
        return _roughness(current) < tuning.MONITOR_ROUGHER * self.roughness

    def edges_only(self, current: Array, voltage: Array) -> Array | None:
        """`current` without its noise, or None if it has no edge. `voltage` is as long."""
        margin = 2 ** len(self.details)
        padded = np.pad(self._without_spikes(current, voltage), margin, "symmetric")
        levels = list(_haar(padded, len(self.details)))
        edge = _level(tuning.MONITOR_EDGE_S, self.rate)
        # A slope gives the same detail all along, and an edge only once.
        if not any(
            np.ptp(details[margin:-margin]) > 0
            and np.abs(details[2**k :] - details[: -(2**k)]).max()
            > tuning.MONITOR_SURE * 2 * self.details[k]
            for k, (details, _) in enumerate(levels[: edge + 3])
        ):
            return None
        smooth = levels[-1][1]
        for k in reversed(range(len(levels))):
            details = levels[k][0]
            details = details * (np.abs(details) > tuning.MONITOR_KEPT * self.details[k])
            finer = np.zeros(len(smooth) + 2**k)
            finer[: len(smooth)] += (smooth - details) / 2
            finer[2**k :] += (smooth + details) / 2
            smooth = finer
        return smooth[margin:-margin]

    def _without_spikes(self, current: Array, voltage: Array) -> Array:
        """Some amplifiers' current swings both ways at a spike, which no pulse does."""
        block = max(1, round(tuning.MONITOR_EDGE_S * self.rate))
        near = near_spikes(voltage, block, self.rate)
        current = current.copy()
        for first, last in np.flatnonzero(np.diff(near, prepend=0, append=0)).reshape(-1, 2):
            part = current[first * block : last * block]
            level = np.median(part)
            if min(part.max() - level, level - part.min()) > tuning.MONITOR_KEPT * self.size:
                settled = np.abs(part - level) < self.size
                part[settled.argmax() : len(part) - settled[::-1].argmax()] = level
        return current


def corner_of_step(smoothness: float, rate: float) -> float | None:
    """The corner of the filter after which a step's successive changes have this correlation.

    A Bessel filter is nearly a Gaussian. Its variance and that of sampling add up to v squared
    samples, and the correlation is then exp(-1 / (4 v)).
    """
    lowest, highest = tuning.TELLING_SMOOTHNESS
    if not lowest < smoothness < highest:
        return None
    variance = -1 / (4 * np.log(smoothness)) - 1 / 12
    return float(rate * np.sqrt(np.log(2) / variance) / (2 * np.pi))


def _haar(samples: Array, levels: int) -> Iterator[tuple[Array, Array]]:
    """Half the difference and the mean of adjacent spans of 1, 2, 4... samples, at every shift."""
    for level in range(levels):
        later, earlier = samples[2**level :], samples[: -(2**level)]
        samples = (later + earlier) / 2
        yield later - samples, samples


def _level(seconds: float, rate: float) -> int:
    return max(0, round(np.log2(seconds * rate)))


def _roughness(current: Array) -> float:
    """The typical second difference, which neither slopes nor a few edges change much."""
    bends = np.abs(np.diff(current, 2, axis=0)).ravel()
    kept = len(bends) * 9 // 10
    return float(np.partition(bends, kept)[:kept].mean())
