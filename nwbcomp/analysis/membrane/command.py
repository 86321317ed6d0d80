"""Detection of a membrane test's step in a voltage command, or in a noisy monitor of it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nwbcomp.core.units import Array

# A cell responds linearly to steps up to the first size. Steps up to the second size are linear
# too, if they stay below the potential at which sodium and calcium channels begin to open.
SMALL_STEP_V, LARGEST_STEP_V, CHANNELS_OPEN_V = 10e-3, 20e-3, -60e-3
SHORTEST_STEP_S = 2e-3  # A shorter step ends before a slow filter shows the cell's charging.

NO_TEST_STEP = (
    "The command holds no test step with a recorded current. A test step is square, lasts at "
    f"least {1e3 * SHORTEST_STEP_S:g} ms, and returns to the steady level from which it started. "
    f"Its size is 1 to {1e3 * SMALL_STEP_V:g} mV, or up to {1e3 * LARGEST_STEP_V:g} mV if it "
    f"stays below {1e3 * CHANNELS_OPEN_V:g} mV. Check the command's unit, or choose other sweeps."
)

_EDGE_S = 0.5e-3  # A monitor has settled this long after the midpoint of an edge.
_RECOVERY_S = 0.1  # A cell has recharged by then from whatever the command did before.
_NOISE_MARGIN = 6  # Noise does not exceed this many standard deviations in a sweep.
# The smallest jump that counts as an edge rises with the noise, between these bounds. A signal that
# looks noisier is a stimulus.
_LEAST_JUMP_V = 0.5e-3, 2.5e-3
# A level that varies by more than this fraction of the step, beyond noise, is a ramp.
_FLAT_SHARE = 0.03
# A monitor's gain and noise move a level by less than this fraction of the step.
_ALIKE_SHARE = 0.07
_ALIKE_S = 0.1e-3  # A monitor's noise moves an edge by less than this, or by one sample.
_HOLDING_GRID_V, _SIZE_GRID_V = 1e-3, 0.5e-3  # No protocol is finer.
_NORMAL_MAD = 0.6745  # The median size of a standard normal number.


class CommandStep(NamedTuple):
    """A test step. Its levels are rounded, so that repeats of an ideal command are equal.

    Attributes
    ----------
    holding, size : float
        The level before the step, and the step's size from that level, in volts.
    onset, length : int
        The first sample at the new level, and the number of samples at that level.
    rate : float
        The sampling rate in hertz.
    """

    holding: float
    size: float
    onset: int
    length: int
    rate: float

    def is_like(self, other: "CommandStep") -> bool:
        """Return whether two steps are repeats. Unlike equality, this allows for monitor noise."""
        return (
            bool(np.isclose(self.rate, other.rate))
            and abs(self.holding - other.holding) < 1.5 * _HOLDING_GRID_V
            and abs(self.size - other.size) < 1.5 * _SIZE_GRID_V
            and abs(self.onset - other.onset) <= _slack(self.rate)
            and abs(self.length - other.length) <= _slack(self.rate)
        )

    def __str__(self) -> str:
        return (
            f"{1e3 * self.size:+g} mV from {1e3 * self.holding:g} mV for "
            f"{1e3 * self.length / self.rate:.4g} ms at {1e3 * self.onset / self.rate:.5g} ms"
        )


class PulseTrain(NamedTuple):
    """A sweep's test step, with any repeats of it that follow at once.

    Attributes
    ----------
    onsets : list of int
        The first sample of each pulse.
    before, after : int
        How many samples stay at the holding level before the first pulse, and after the last.
    """

    step: CommandStep
    onsets: list[int]
    before: int
    after: int


def find_test_step(command: Array, rate: float) -> CommandStep | None:
    """Return the first usable test step in one sweep's `command`, in volts, or None.

    A test step is a small, square step from a steady level. It returns to that level or lasts to
    the end of the sweep.

    >>> print(find_test_step(np.repeat([-0.07, -0.08, -0.07], 200), 1e4))
    -10 mV from -70 mV for 20 ms at 20 ms
    """
    train = find_train(command, rate)
    return train.step if train else None


def find_train(command: Array, rate: float) -> PulseTrain | None:
    """Return the step that `find_test_step` finds, with the positions of its repeats."""
    missing = np.flatnonzero(~np.isfinite(command))
    recorded = command[: missing[0]] if len(missing) else command
    if len(recorded) < SHORTEST_STEP_S * rate + 4 * _edge_width(rate):
        return None
    levels = _Levels(recorded, rate)
    for k in range(1, len(levels.starts) - 1):
        step = levels.step_at(k)
        if step is None or not levels.has_recovered(k):
            continue
        onsets, after = [step.onset], levels.rest_after(k)
        if not after and levels.starts[k + 1] < len(command):
            continue
        while after and (pulse := levels.step_at(k + 2)) and levels.rest_after(k + 2):
            if not step.is_like(pulse._replace(onset=step.onset)):
                break
            k += 2
            onsets.append(pulse.onset)
            after = levels.rest_after(k)
        return PulseTrain(step, onsets, levels.rest_before(step), after)
    return None


def clean_command(command: Array, rate: float) -> Array:
    """Return a monitor of the command with each steady level at its mean, and its edges sharp.

    A noise-free command is returned unchanged, and so are a monitor's ramps. No sample may be
    missing.
    """
    is_monitor = np.count_nonzero(np.diff(command, 2)) > len(command) / 2
    if not is_monitor or len(command) < 4 * _edge_width(rate):
        return command
    levels, clean = _Levels(command, rate), command.copy()
    for k, (first, last) in enumerate(pairwise(levels.starts)):
        if (level := levels.steady_level(k)) is not None:
            clean[first:last] = level
    return clean


class _Levels:
    """A command cut at its jumps. Level k lasts from ``starts[k]`` to ``starts[k + 1]``."""

    def __init__(self, command: Array, rate: float) -> None:
        self._rate = rate
        self._width = width = _edge_width(rate)
        sums = np.concatenate([[0], np.cumsum(command - command[0])])
        # Each mean starts at its sample.
        self._means = command[0] + (sums[width:] - sums[:-width]) / width
        jumps = np.abs(self._means[width:] - self._means[:-width])
        # The noise is measured on second differences, so that a steady slope does not count.
        bends = np.abs(np.diff(self._means[::width], 2))
        self._noise = float(np.median(bends)) / _NORMAL_MAD / np.sqrt(6)
        least = np.clip(_NOISE_MARGIN * np.sqrt(2) * self._noise, *_LEAST_JUMP_V)
        runs = np.flatnonzero(np.diff(jumps > least, prepend=False, append=False)).reshape(-1, 2)
        self.starts = [0]
        for first, last in runs:
            edge = int(first + jumps[first:last].argmax()) + width
            if edge - self.starts[-1] > width or len(self.starts) == 1:
                self.starts.append(edge)
            elif jumps[edge - width] > jumps[self.starts[-1] - width]:  # Noise split the run.
                self.starts[-1] = edge
        self.starts.append(len(command))

    def step_at(self, k: int) -> CommandStep | None:
        """Return level `k` as a step, if it is small and square."""
        if k + 1 >= len(self.starts):
            return None
        onset, length = self.starts[k], self.starts[k + 1] - self.starts[k]
        if length < max(SHORTEST_STEP_S * self._rate - 1, 3 * self._width):
            return None
        before, during = self._settled(k - 1), self._settled(k)
        if not len(before):
            return None
        holding, level = before[-length:].mean(), during.mean()
        size = level - holding
        is_hyperpolarised = max(holding, level) < CHANNELS_OPEN_V + _HOLDING_GRID_V
        largest = LARGEST_STEP_V if is_hyperpolarised else SMALL_STEP_V
        if not _LEAST_JUMP_V[0] < abs(size) < (1 + _ALIKE_SHARE) * largest:
            return None
        if self._steady_count(during, level, size) < len(during):
            return None
        if self._steady_count(before[::-1], holding, size) < min(len(before), length):
            return None
        rounded = _rounded(holding, _HOLDING_GRID_V), _rounded(size, _SIZE_GRID_V)
        return CommandStep(*rounded, onset, length, self._rate)

    def steady_level(self, k: int) -> float | None:
        """Return the mean of level `k`, if only noise moves it."""
        means = self._settled(k)
        if not len(means) or self._steady_count(means, means.mean(), SMALL_STEP_V) < len(means):
            return None
        return float(means.mean()) if np.ptp(means) < _LEAST_JUMP_V[1] else None

    def has_recovered(self, k: int) -> bool:
        """Return whether level `k` follows the sweep's first level, or a long level."""
        return k == 1 or self.starts[k] - self.starts[k - 1] >= _RECOVERY_S * self._rate

    def rest_before(self, step: CommandStep) -> int:
        """Return the number of samples at the holding level before the `step`."""
        before = self._settled(self.starts.index(step.onset) - 1)[::-1]
        steady = self._steady_count(before, before[: step.length].mean(), step.size)
        return steady + 2 * self._width - 1

    def rest_after(self, k: int) -> int:
        """Return the number of samples back at the holding level after level `k`."""
        if k + 2 >= len(self.starts):
            return 0
        holding = self._settled(k - 1)[self.starts[k] - self.starts[k + 1] :].mean()
        size = self._settled(k).mean() - holding
        steady = self._steady_count(self._settled(k + 1), holding, size)
        return steady and steady + 2 * self._width - 1

    def _settled(self, k: int) -> Array:
        """Return the running means within level `k`, away from its edges."""
        first = self.starts[k] + self._width if k else 0
        return self._means[first : max(self.starts[k + 1] - 2 * self._width + 1, first)]

    def _steady_count(self, means: Array, level: float, size: float) -> int:
        strays = np.abs(means - level) > _FLAT_SHARE * abs(size) + _NOISE_MARGIN * self._noise
        return int(strays.argmax()) if strays.any() else len(means)


def _edge_width(rate: float) -> int:
    return max(round(_EDGE_S * rate), 1)


def _slack(rate: float) -> int:
    return max(round(_ALIKE_S * rate), 1)


def _rounded(volts: float, grid: float) -> float:
    return round(round(volts / grid) * grid, 6)
