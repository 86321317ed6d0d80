"""A sweep's stimulus in the experimenter's terms: a holding current, steps, pulses and a wave.

The protocol is derived from the stimulus's epochs, since files seldom name it reliably.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import groupby, pairwise, starmap

import numpy as np

from nwbcomp.core.stimulus import Epoch, EpochShape, Stimulus
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.traces.pieces import DRIFT_SHARE
from nwbcomp.traces.stimulus import SHORTEST_STEP_S, stimulus_of

_EDGE_S = 1e-3  # A monitor places an edge to within this time.
_TRANSIENT_S = 5e-3  # An edge's overshoot, or a spike that a monitor picks up, is over by then.
_DROOP_SHARE = 0.2  # A step that slopes by less than this fraction of its height is not a ramp.
_LEAST_A = 1e-14  # Levels that differ by less than this differ only by rounding.
_LEAST_MONITORED_A = 1.5e-12  # A monitor's baseline wanders by about this much.
_DRIFT_A = 10e-12  # By the end of a sweep, a monitor may have drifted by this much.
_LONGEST_PICKUP_S = 1.8e-3  # No lobe of a spike's pickup stays level for this long.
_LEAST_DEFLECTION_V = 1e-3  # A cell at rest wanders by about this much.


class ProtocolName(StrEnum):
    """The kind of stimulus that has the most power in a sweep."""

    STEP = "step"
    SHORT_PULSE = "short pulse"
    RAMP = "ramp"
    CHIRP = "chirp"
    NOISE = "noise"
    OTHER = "other"
    NONE = "none"


@dataclass(frozen=True)
class Step:
    """A square current from sample `first` to just before `last`, in amperes.

    The `amplitude` is measured from the `holding` current. So is `previous`, the level from which
    the step starts, which is zero unless the step follows a prepulse or another step.
    """

    first: int
    last: int
    amplitude: float
    holding: float
    previous: float = 0.0


@dataclass(frozen=True, eq=False)
class Protocol:
    """The structure of a sweep's current. Times are in samples, and currents in amperes.

    Attributes
    ----------
    holding : float
        The level from which the stimuli depart. For a continuous noise or chirp, it is the median.
    active : ndarray
        The first sample of each stretch away from `holding`, and the one after its last.
    steps, pulses : list of Step
        The square currents of at least 50 ms, and the briefer ones.
    wave : slice or None
        The samples of any ramp, chirp, noise or other curve.
    edges : ndarray
        The first sample after each jump of the current.
    noise : float
        The standard deviation of a monitor's noise, or zero.
    """

    name: ProtocolName
    holding: float
    active: np.ndarray
    steps: list[Step]
    pulses: list[Step]
    wave: slice | None
    edges: np.ndarray
    noise: float = 0.0

    @property
    def changes(self) -> np.ndarray:
        """The samples at which a stimulus begins or ends, except for the ends of short pulses."""
        ends = [one.last for one in self.steps] + ([self.wave.stop] if self.wave else [])
        return np.unique(np.array([one.first for one in self.steps + self.pulses] + ends, int))


def protocol_of(sweep: Sweep) -> Protocol:
    """Return the protocol of a sweep, whose current may be a noisy monitor."""
    stimulus = stimulus_of(sweep)
    epochs = _tidy(stimulus, sweep.rate)
    holding = _find_holding(epochs, sweep)
    steps: list[Step] = []
    pulses: list[Step] = []
    curves, active, previous = [], [], 0.0
    power = dict.fromkeys(reversed(ProtocolName), 0.0)
    for epoch in epochs:
        amplitude, length = epoch.start - holding, epoch.last - epoch.first
        tolerance = _tolerance(stimulus, previous)
        if stimulus.noise and epoch is epochs[-1]:
            tolerance = max(tolerance, min(_DRIFT_A, abs(previous) / 2))
        if _is_level(epoch) and abs(amplitude) <= tolerance:
            previous = 0.0
            continue
        active.append((epoch.first, epoch.last))
        if _is_level(epoch):
            is_long = length >= (SHORTEST_STEP_S - _EDGE_S) * sweep.rate
            step = Step(epoch.first, epoch.last, amplitude, holding, previous)
            (steps if is_long else pulses).append(step)
            name = ProtocolName.STEP if is_long else ProtocolName.SHORT_PULSE
            # The level on which a ramp ends belongs to the ramp.
            power[name] += amplitude**2 * length * (epoch.is_abrupt or not epoch.first)
        else:
            curves += [epoch.first, epoch.last]
            power[ProtocolName(epoch.shape)] += (
                np.mean((_thin(sweep, epoch) - holding) ** 2) * length
            )
        previous = epoch.end - holding
    return Protocol(
        max(power, key=power.__getitem__),
        holding,
        np.array(active, int).reshape(-1, 2),
        steps,
        pulses,
        slice(curves[0], curves[-1]) if curves else None,
        np.array([epoch.first for epoch in epochs if epoch.is_abrupt], int),
        stimulus.noise,
    )


def _is_level(epoch: Epoch) -> bool:
    return epoch.is_straight and epoch.start == epoch.end


def _tolerance(stimulus: Stimulus, jump: float) -> float:
    """Return how far a level may lie from an earlier one and be the same, after such a `jump`."""
    return max(_LEAST_MONITORED_A, DRIFT_SHARE * abs(jump)) if stimulus.noise else _LEAST_A


def _thin(sweep: Sweep, epoch: Epoch) -> np.ndarray:
    """Return enough of an epoch's samples to show its level and its power."""
    amperes = sweep.current[epoch.first : epoch.last : (epoch.last - epoch.first) // CHUNK + 1]
    return np.append(amperes[~np.isnan(amperes)], epoch.start)


def _find_holding(epochs: list[Epoch], sweep: Sweep) -> float:
    first, last = epochs[0], epochs[-1]
    if not first.is_straight:
        levels = [epoch.start for epoch in epochs if _is_level(epoch)]
        return levels[0] if levels else float(np.median(_thin(sweep, first)))
    if not (_is_level(first) and _is_level(last)) or first is last:
        return first.start
    # A step may begin with the sweep. The cell is then still at the potential of the last level.
    early, late = (
        abs(np.median(sweep.voltage[(one.first + one.last) // 2 : one.last][-CHUNK:]) - volts)
        for one in (first, last)
        for volts in sweep.voltage[:1]
    )
    return last.start if early > 2 * late + _LEAST_DEFLECTION_V else first.start


def _tidy(stimulus: Stimulus, rate: float) -> list[Epoch]:
    """Return the epochs without what an amplifier adds: droop, overshoot and pickup of spikes."""
    epochs = [stimulus.epochs[0], *starmap(_without_droop, pairwise(stimulus.epochs))]
    # The first few samples are too few to measure their level, so they take the last epoch's.
    away = [abs(epoch.start - epochs[-1].end) for epoch in epochs]
    if away[2:] and epochs[0].last < _EDGE_S * rate and _is_level(epochs[-1]) and away[0] < away[1]:
        epochs[0] = replace(epochs[0], start=epochs[-1].end, end=epochs[-1].end)

    def is_brief(epoch: Epoch) -> bool:
        is_inner = epoch is not epochs[0] and epoch is not epochs[-1]
        return is_inner and epoch.is_straight and epoch.last - epoch.first < _TRANSIENT_S * rate

    kept: list[Epoch] = []
    brief: list[Epoch] = []
    for are_brief, group in groupby(epochs, is_brief):
        run = list(group)
        # A longer run of brief epochs is a fast train of pulses.
        if are_brief and run[-1].last - run[0].first < 3 * _TRANSIENT_S * rate:
            brief = run
            continue
        for epoch in run:
            kept[-1:] = _join(kept[-1], brief, epoch, stimulus, rate) if kept else [epoch]
            brief = []
    return kept


def _without_droop(before: Epoch, epoch: Epoch) -> Epoch:
    level = (epoch.start + epoch.end) / 2
    droops = abs(epoch.end - epoch.start) < _DROOP_SHARE * abs(level - before.end)
    if epoch.shape == EpochShape.RAMP and epoch.is_abrupt and droops:
        return replace(epoch, shape=EpochShape.STEP, start=level, end=level)
    return epoch


def _join(
    old: Epoch, brief: list[Epoch], new: Epoch, stimulus: Stimulus, rate: float
) -> list[Epoch]:
    """Return the epochs that replace two long epochs and any `brief` epochs between them."""
    height = max((abs(one.start - old.end) for one in brief), default=0.0)
    away = abs(old.end - stimulus.epochs[0].start)
    jump = abs(new.start - old.end)
    is_same = _is_level(old) and _is_level(new) and jump <= _tolerance(stimulus, max(height, away))
    # Within a monitored step, a spike looks like a very brief pulse, and is far likelier.
    is_pickup = stimulus.noise and away > _tolerance(stimulus, height)
    if is_same and all(
        is_pickup and one.last - one.first < _LONGEST_PICKUP_S * rate for one in brief
    ):
        longer = max(old, new, key=lambda one: one.last - one.first)
        return [replace(old, last=new.last, start=longer.start, end=longer.end)]
    if not brief:
        return [old, new]
    if jump <= max(DRIFT_SHARE * height, _tolerance(stimulus, height)):
        top = [one for one in brief if abs(one.start - old.end) >= height / 2]
        level = max(top, key=lambda one: one.last - one.first).start
        pulse = Epoch(EpochShape.PULSE, top[0].first, top[-1].last, level, level, True)
        if _is_level(old) and _is_level(new):
            new = replace(new, start=old.end, end=old.end)
        return [
            replace(old, last=pulse.first),
            pulse,
            replace(new, first=pulse.last, is_abrupt=True),
        ]
    later = (one for one in brief if abs(one.start - new.start) < abs(one.start - old.end))
    edge = next(later, new).first
    return [replace(old, last=edge), replace(new, first=edge, is_abrupt=True)]
