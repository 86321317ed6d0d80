"""A recorded current carries noise that never reached the cell.

Least squares takes a voltage that ignores this noise for a resistance of zero. Under a broadband
stimulus that is a slight smoothing of the kernel, but between two steps the noise is all there is,
and it would outvote their edges.

`is_noise` tells such noise from a stimulus. The default method measures it in a sweep's quietest
stretches (`MonitorNoise`), and the verdict in the typical change (`measure_changes`). The published
methods keep only the changes that `exceed_noise`, and need no decision.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpts
from nwbcomp.traces.spike_mask import near_sharp_peaks

LOUDEST_MONITOR_A = 30e-12  # As a standard deviation. Anything larger is a stimulus.
SD_PER_MEDIAN = 1.4826  # A normal number's standard deviation over its median magnitude.
_EDGE_S = 0.4e-3  # A filtered edge is over within this time.

_FRAME_S, _MOST_FRAMES = 25e-3, 48  # Frames fit between pulses, and hold a mains cycle.
_FRAMES_PER_QUIET = 6  # One in so many counts as quiet, so that most may hold a stimulus.
_ROUNDING_A = 1e-16  # A command's rounding errors stay below this, and no monitor's noise does.
_COARSEST_S = 6.4e-3  # Slower noise does not bear on the electrode.
_SLOWER_LEVELS = 2  # Wavelet levels beyond an edge's, at which a stimulus still shows.
_ROUGHER = 1.5  # A current that is this much rougher than the noise fluctuates on purpose.
_SMOOTH_TENTHS = 9  # Of a current's bends. The rest may be edges.
# In standard deviations: a wavelet detail that is kept, and one that proves an edge. Noise reaches
# the first about once in a window, and the second never.
_KEPT_SD, _SURE_SD = 4.5, 6.0

# Filtered noise changes hardly more over this time than over an edge's, and a stimulus far more.
_SLOW_S, _NOISE_GROWTH = 3e-3, 1.5
_LASTING_SD, _SUDDEN_SD = 5, 3  # An edge exceeds the noise so far over its time, and in one sample.
_MOST_CHANGES = 2000  # These give a median to within a few percent.

_QUIET_MARGIN = 3  # Noise stays under so many times its changes in the quietest stretch.
_SURE_EDGE_A = 50e-12  # No monitor's noise changes by this much.
# Of the largest change: what is a stimulus in any case, and what is too small to be worth using.
_LARGE_SHARE, _LEAST_SHARE = 1 / 5, 1 / 50


def is_noise(size: float, fast: float, slow: float, growth: float) -> bool:
    """The test for a monitor's noise: it is small, and unlike a stimulus it lacks slow changes.

    `fast` and `slow` are its changes over an edge's time and over a longer one. `growth` is the
    ratio between them that noise stays under, which depends on how they were measured.
    """
    return bool(size < LOUDEST_MONITOR_A and slow < growth * fast)


@dataclass(frozen=True, eq=False)
class MonitorNoise:
    """The noise of a sweep's quietest stretches: its size, and that of its Haar details."""

    rate: float
    size: float
    details: Array
    roughness: float

    @classmethod
    def of(cls, current: Trace, rate: float) -> "MonitorNoise | None":
        """None if the current is a command, or is never quiet."""
        length = round(_FRAME_S * rate)
        count = min(_MOST_FRAMES, len(current) // length)
        if count < 2:
            return None
        frames = excerpts(current, np.linspace(0, len(current) - length, count).astype(int), length)
        quiet = frames[np.argsort(frames.std(axis=1))[: max(1, count // _FRAMES_PER_QUIET)]].T
        size = float(quiet.std(axis=0).mean())
        if not size > _ROUNDING_A:
            return None
        details = np.array([d.std() for d, _ in _haar(quiet, _level(_COARSEST_S, rate) + 1)])
        # Details are differences of means, and averaging over longer times shrinks noise.
        edge = _level(_EDGE_S, rate)
        if not is_noise(size, details[edge], details[edge + _SLOWER_LEVELS], growth=1):
            return None
        return cls(rate, size, details, _roughness(quiet))

    def is_all_there_is(self, current: Array) -> bool:
        """Whether `current` is mostly no rougher than the noise."""
        return _roughness(current) < _ROUGHER * self.roughness

    def edges_only(self, current: Array, voltage: Array) -> Array | None:
        """`current` without its noise, or None if it has no edge. `voltage` is as long."""
        margin = 2 ** len(self.details)
        padded = np.pad(self._without_spikes(current, voltage), margin, "symmetric")
        levels = list(_haar(padded, len(self.details)))
        edge = _level(_EDGE_S, self.rate)
        # A slope gives the same detail all along, and an edge only once.
        if not any(
            np.ptp(details[margin:-margin]) > 0
            and np.abs(details[2**k :] - details[: -(2**k)]).max() > _SURE_SD * 2 * self.details[k]
            for k, (details, _) in enumerate(levels[: edge + _SLOWER_LEVELS + 1])
        ):
            return None
        smooth = levels[-1][1]
        for k in reversed(range(len(levels))):
            details = levels[k][0]
            details = details * (np.abs(details) > _KEPT_SD * self.details[k])
            finer = np.zeros(len(smooth) + 2**k)
            finer[: len(smooth)] += (smooth - details) / 2
            finer[2**k :] += (smooth + details) / 2
            smooth = finer
        return smooth[margin:-margin]

    def _without_spikes(self, current: Array, voltage: Array) -> Array:
        """Some amplifiers' current swings both ways at a spike, which no pulse does."""
        block = max(1, round(_EDGE_S * self.rate))
        means = voltage[: len(voltage) // block * block].reshape(-1, block) @ np.full(
            block, 1 / block
        )
        near = near_sharp_peaks(means, block, self.rate)
        current = current.copy()
        for first, last in np.flatnonzero(np.diff(near, prepend=0, append=0)).reshape(-1, 2):
            part = current[first * block : last * block]
            level = np.median(part)
            if min(part.max() - level, level - part.min()) > _KEPT_SD * self.size:
                settled = np.abs(part - level) < self.size
                part[settled.argmax() : len(part) - settled[::-1].argmax()] = level
        return current


def measure_changes(current: Array, interval: float) -> tuple[float, bool]:
    """How much samples `interval` seconds apart change in 3 ms, and whether that is mere noise."""
    fast, slow = (_typical_change(current, max(round(t / interval), 1)) for t in (_EDGE_S, _SLOW_S))
    return slow, slow > 0 and is_noise(slow, fast, slow, growth=_NOISE_GROWTH)


def find_lasting_changes(current: Array, noise: float, interval: float) -> np.ndarray:
    """Which changes between samples stand out from the `noise` of `measure_changes`, and last."""
    reach = max(round(_EDGE_S / interval), 1)
    sums = np.convolve(np.pad(np.nan_to_num(current), reach - 1, "edge"), np.ones(reach), "valid")
    lasting = np.abs(sums[reach:] - sums[:-reach]) / reach > _LASTING_SD * noise
    return lasting & (np.abs(np.diff(current)) > _SUDDEN_SD * _typical_change(current, 1))


def exceed_noise(sizes: Array, quiet: Array | float) -> np.ndarray:
    """Which `sizes` of changes are the stimulus's, if those of a `quiet` stretch are noise."""
    largest = sizes.max()
    stand_out = sizes > np.minimum(_QUIET_MARGIN * quiet, _SURE_EDGE_A)
    return (sizes > _LARGE_SHARE * largest) | (stand_out & (sizes > _LEAST_SHARE * largest))


def _typical_change(current: Array, lag: int) -> float:
    """The standard deviation of the changes over `lag`, unswayed by steps."""
    stride = len(current) // _MOST_CHANGES + 1
    changes = np.abs(current[lag::stride] - current[:-lag:stride])
    changes = np.sort(changes[~np.isnan(changes)])
    return SD_PER_MEDIAN * float(changes[len(changes) // 2]) if len(changes) else 0.0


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
    kept = len(bends) * _SMOOTH_TENTHS // 10
    return float(np.partition(bends, kept)[:kept].mean())
