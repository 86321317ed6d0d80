"""The waveform that Clampex plays for a table of epochs, by the rules of Axon's own ABF library.

pyABF drops a train's last pulse, stretches cosines, and knows no trains in version 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError

_OFF, _STEP, _RAMP, _PULSES, _TRIANGLES, _COSINES, _BIPHASIC = 0, 1, 2, 3, 4, 5, 7
_TRAINS = {_PULSES: "pulse", _TRIANGLES: "triangle", _COSINES: "cosine", _BIPHASIC: "biphasic"}
_NOT_DRAWN = {6: "resistance", 8: "slope"}
_HOLDING_FRACTION = 64  # A sweep holds for this fraction of its length before the first epoch.


class AbfEpoch(NamedTuple):
    """A column of the table. Times are in samples, and increments apply from sweep to sweep."""

    kind: int
    level: float
    level_increment: float
    duration: int
    duration_increment: int
    period: int
    width: int

    def level_in(self, sweep: int) -> float:
        """The level during a sweep, counted from 0."""
        return self.level + sweep * self.level_increment

    def duration_in(self, sweep: int) -> int:
        """The number of samples during a sweep, counted from 0."""
        return 0 if self.kind == _OFF else max(self.duration + sweep * self.duration_increment, 0)


@dataclass(frozen=True)
class AbfWaveform:
    """What one output plays in sweeps of `count` samples.

    Attributes
    ----------
    keeps_last_level : bool
        Whether the output stays at the last epoch's level, and does not return to `holding`.
    conditioned : float or None
        The level at which a conditioning train before each sweep leaves the output.
    turn : int or None
        Where two outputs alternate: 0 if this plays the even sweeps, and 1 if the odd ones.
    """

    epochs: Sequence[AbfEpoch]
    count: int
    holding: float
    keeps_last_level: bool = False
    conditioned: float | None = None
    turn: int | None = None

    def check(self, sweeps: int) -> None:
        """Raise `InputError`, naming the cause, unless this many sweeps can be drawn."""
        if self.turn is not None and self.keeps_last_level:
            raise InputError("alternates between outputs that keep their last level")
        # The total duration is convex in the sweep's number, so it is longest at an end.
        for sweep in (0, sweeps - 1):
            played = [epoch for epoch in self.epochs if epoch.duration_in(sweep)]
            for epoch in played:
                if epoch.kind not in (_STEP, _RAMP, *_TRAINS):
                    kind = _NOT_DRAWN.get(epoch.kind, epoch.kind)
                    raise InputError(f"has an epoch of the type {kind}")
                if epoch.kind in _TRAINS and (epoch.period <= 0 or epoch.width < 0):
                    raise InputError(f"has a {_TRAINS[epoch.kind]} train with no period or width")
            if self._lead + sum(epoch.duration_in(sweep) for epoch in played) > self.count:
                raise InputError("has epochs that do not fit in its sweeps")
            if not np.isfinite([self._start(sweep), *(e.level_in(sweep) for e in played)]).all():
                raise InputError("has a level that is no number")

    def draw(self, sweep: int) -> np.ndarray:
        """The samples of a sweep, counted from 0."""
        level, first = self._start(sweep), self._lead
        samples = np.full(self.count, level, dtype=float)
        for epoch in self.epochs:
            if not (count := epoch.duration_in(sweep)):
                continue
            if self.turn in (None, sweep % 2):
                rise = epoch.level_in(sweep) - level
                samples[first : first + count] = level + rise * _shape(epoch, count)
            level, first = epoch.level_in(sweep), first + count
        samples[first:] = level if self.keeps_last_level else self.holding
        return samples

    @property
    def _lead(self) -> int:
        return max(self.count // _HOLDING_FRACTION, 1)

    def _start(self, sweep: int) -> float:
        if self.conditioned is not None:
            return self.conditioned
        used = [epoch for epoch in self.epochs if epoch.kind != _OFF]
        is_kept = self.keeps_last_level and sweep > 0 and used
        return used[-1].level_in(sweep - 1) if is_kept else self.holding


def _shape(epoch: AbfEpoch, count: int) -> np.ndarray:
    """An epoch's course, with 0 for the level before it and 1 for its own."""
    if epoch.kind == _STEP:
        return np.ones(count)
    if epoch.kind == _RAMP:
        return np.arange(1, count + 1) / count
    period, width = epoch.period, epoch.width
    phase, spare = np.arange(count) % period, count % period
    if epoch.kind == _COSINES:
        shape = (1 - np.cos(2 * np.pi * phase / period)) / 2
    elif epoch.kind == _TRIANGLES:
        falling = (period - phase) / max(period - width, 1)
        shape = np.where(phase < width, phase / max(width, 1), falling)
    else:
        shape = np.where(phase < width, 1.0, 0.0)
        if epoch.kind == _BIPHASIC:
            shape[phase >= width // 2] *= -1
    # A period that is cut short is played only if it is one of pulses, and its pulse fits.
    if epoch.kind in (_COSINES, _TRIANGLES) or spare < width:
        shape[count - spare :] = 0
    return shape
