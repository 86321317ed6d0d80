"""The running mean and scatter of a test's repeats."""

from collections import Counter

import numpy as np

from nwbcomp.analysis.membrane.command import PulseTrain
from nwbcomp.core.units import Array

_LONGEST_STEP_S = 1.0  # Only the start of a longer step is used, to limit time and memory.
_LONGEST_REST_S = 0.1  # This much holding level on either side shows the noise and the decay.
# Bins widen with the time since an edge, so that an exponential's mean over a bin equals its value
# at the centre to 0.03%. No amplifier's filter passes anything faster than the narrowest bin.
_BIN_GROWTH, _NARROWEST_BIN_S = 0.1, 10e-6
_EARLY_S = 0.4e-3  # A filtered monitor of the voltage may trail the current by this much.
_LEAST_CLIPPED = 3  # Clipping needs this many equal samples, as two may straddle a peak.
# If a round peak stays within one step of the converter for some time, it rose by nine steps in the
# same time before. A clipped peak rose by far more.
_CLIPPED_RISE_STEPS = 30
_SHARP_SHARE = 0.95  # An ideal command makes its whole step from one sample to the next.


class Repeats:
    """The responses to one step, all cut out like the responses of the `first` sweep.

    Attributes
    ----------
    lags : ndarray of int
        The samples that are cut out, counted from the step's onset.
    bounds : ndarray of int
        The lags at which the bins begin, and the end of the last bin.
    knots : ndarray
        The lags at which a step response must be known: the bins' centres for a single edge.
    pulses, sweeps, clipped : int
        The numbers of averaged pulses, of their sweeps, and of clipped pulses.
    command, current : ndarray
        The mean command in volts and the mean current in amperes.
    peaks : set of float
        The first few distinct values at which the transients peaked.
    resolution : float
        The smallest non-zero difference between consecutive samples of the current.
    """

    def __init__(self, first: PulseTrain) -> None:
        self.step = step = first.step
        self.rate, rest = step.rate, round(_LONGEST_REST_S * step.rate)
        self.length = min(step.length, round(_LONGEST_STEP_S * step.rate))
        # In a train, a gap is shared between the pulses on its two sides.
        gap = int(np.diff(first.onsets).min(initial=step.length + 2 * rest)) - step.length
        before = min(first.before, rest, gap // 4 if len(first.onsets) > 1 else rest)
        after = min(first.after, rest, gap - before) if self.length == step.length else 0
        self.lags = np.arange(-before, self.length + after)
        if not after:  # The current may change before the recorded command does.
            self.lags = self.lags[: -round(_EARLY_S * self.rate) or None]
        self._offsets = _bin_offsets(self.rate, 2 * (self.length + rest))
        self.bounds = self._bounds(after > 0)
        self.knots = (self._offsets[:-1] + self._offsets[1:] - 1) / 2
        self.pulses = self.sweeps = self.clipped = 0
        self.command, self.current = np.zeros(len(self.lags)), np.zeros(len(self.lags))
        self.peaks: set[float] = set()
        self.resolution = np.inf
        self._products = np.zeros((len(self.bounds) - 1,) * 2)
        self._earlier: Counter[int] = Counter()

    def add(self, train: PulseTrain, command: Array, current: Array) -> None:
        """Add the complete pulses of a sweep."""
        # The timing is the first sweep's, since noise may move an edge that a monitor shows.
        onsets = np.array(train.onsets) + self.step.onset - train.step.onset
        rests = [*np.diff(onsets) - self.step.length, train.after + 1]
        pulses = self.pulses
        for k, onset in enumerate(onsets):
            span = slice(onset + self.lags[0], onset + self.lags[-1] + 1)
            if span.start < 0 or len(command[span]) < len(self.lags):
                continue
            is_cut_short = rests[k] < (self.lags[-1] - self.length) / 2
            if not is_cut_short and np.isfinite(command[span] + current[span]).all():
                self._add_pulse(command[span], current[span])
                self._earlier.update((onset - onsets[:k]).tolist())
        self.sweeps += self.pulses > pulses

    def binned(self, samples: Array) -> Array:
        """Return the mean in each bin of `samples`, which are at `lags`."""
        return np.add.reduceat(samples, self.bounds[:-1] - self.lags[0]) / np.diff(self.bounds)

    def scatter(self) -> Array:
        """Return the covariance of the bins' means, from the differences between the pulses."""
        return self._products / (self.pulses * max(self.pulses - 1, 1))

    def edges(self) -> dict[int, float]:
        """Return each edge that affects the mean: its lag, and its signed share of the pulses."""
        edges = {0: 1.0, self.step.length: -1.0}
        for lag, count in self._earlier.items():
            for edge, sign in ((-lag, 1), (self.step.length - lag, -1)):
                edges[edge] = edges.get(edge, 0.0) + sign * count / self.pulses
        return edges

    def levels(self) -> tuple[float, float]:
        """Return the holding potential and the step's size, unrounded, in volts."""
        holding = np.median(self.command[self.lags < 0])
        level = np.median(self.command[(self.lags >= 0) & (self.lags < self.length)])
        return float(holding), float(level - holding)

    def is_command_sharp(self) -> bool:
        """Return whether the voltage is the command itself, which gives the step's exact onset."""
        onset = -self.lags[0]
        return bool(np.diff(self.command)[onset - 1] / self.levels()[1] > _SHARP_SHARE)

    def _add_pulse(self, command: Array, current: Array) -> None:
        """Add one pulse to the mean and the scatter, by Welford's update."""
        self.pulses += 1
        surprise = current - self.current
        binned = self.binned(surprise)
        self._products += np.outer(binned, binned) * (1 - 1 / self.pulses)
        self.current += surprise / self.pulses
        self.command += (command - self.command) / self.pulses
        changes = np.abs(np.diff(current))
        self.resolution = changes[changes > 0].min(initial=self.resolution)
        outward = np.sign(self.step.size) * current
        self.clipped += is_clipped(current, self.resolution)
        if len(self.peaks) < 2:
            self.peaks.add(float(outward.max()))

    def _bounds(self, has_return: bool) -> np.ndarray:
        offsets, first, end = self._offsets, self.lags[0], self.lags[-1] + 1
        baseline = offsets[0] * 2 ** np.arange(np.log2(max(first / offsets[0], 1)), dtype=int)
        returning = self.length + offsets if has_return else np.array([end])
        bounds = np.concatenate(
            [baseline, offsets[offsets < returning[0]], returning, [first, end]]
        )
        return np.unique(np.clip(bounds, first, end))


def is_clipped(current: Array, resolution: float) -> bool:
    """Return whether a current runs into a limit, given the least difference of two samples."""
    for samples in (current, -current):
        first = int(samples.argmax())
        run = int(np.argmax(np.append(samples[first:] != samples[first], True)))
        rise = samples[first] - samples[max(first - run, 0)]
        if run >= _LEAST_CLIPPED and rise > _CLIPPED_RISE_STEPS * resolution:
            return True
    return False


def _bin_offsets(rate: float, longest: int) -> np.ndarray:
    """Return the starts of the bins, in samples from an edge."""
    narrowest = max(round(_NARROWEST_BIN_S * rate), 1)
    offsets = list(range(0, -round(_EARLY_S * rate) - narrowest, -narrowest))[::-1]
    while offsets[-1] < longest:
        offsets.append(offsets[-1] + max(int(_BIN_GROWTH * offsets[-1]), narrowest))
    return np.array(offsets)
