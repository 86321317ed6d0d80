"""The recovery of a sweep's stimulus from its command, or from a monitor of the current."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from nwbcomp.core.filtering import bin_means, hold_over_gaps
from nwbcomp.core.stimulus import Epoch, EpochShape, Stimulus
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK, Trace, allocate
from nwbcomp.core.units import Array
from nwbcomp.traces.monitor import (
    MonitorNoise,
    is_injected,
    measure_pickup,
    remove_interference,
)
from nwbcomp.traces.pieces import DRIFT_SHARE, BinnedCurrent, Piece

SHORTEST_STEP_S = 0.05  # A shorter step is a pulse.

_BIN_S = 0.25e-3  # The briefest pulses that labs use last two bins.
# A command is trusted to this fraction of its range, which covers its converter's steps.
_COMMAND_SHARE, _ROUNDING_A = 3e-4, 1.5e-15
# A monitor drifts by less than this many standard deviations of its noise, and this current.
_LEAST_CHANGE_SD, _LEAST_CHANGE_A = 0.5, 1.5e-12
_FOOT_S, _TAIL_S = 0.5e-3, 4e-3  # A recorded edge begins and ends within these times of its middle.
_SETTLED_SD = 2.5  # An edge has ended where the current is this near to its level.
# A deviation up to this fraction of an edge, or this multiple of the noise, need not be pickup.
_RINGING_SHARE, _PEAK_SD = 0.3, 4
_EDGE_BINS = 8  # An edge's middle lies within this many bins of its steepest bin.
_AWAY_RATIO = 5  # A level's single samples stay within this multiple of the least change.
_FEWEST_CYCLES = 5  # A chirp or a noise has at least this many cycles.
# A chirp's period changes by less than this fraction from one cycle to the next, and by over this
# factor in all. The period of a noise changes at random.
_SMOOTH_PERIOD_SHARE, _LEAST_SWEEP = 0.25, 2
_NAMING_SAMPLES = 1 << 14  # This many samples are enough to show that a current is noise.


def with_stimulus(sweep: Sweep) -> Sweep:
    """Return the sweep with its stimulus, and with the clean waveform as its current."""
    stimulus = stimulus_of(sweep)
    return replace(sweep, current=stimulus.waveform, stimulus=stimulus)


def stimulus_of(sweep: Sweep) -> Stimulus:
    """Return what was commanded in a sweep. The voltage shows which currents were real."""
    if sweep.stimulus:
        return sweep.stimulus
    current, noise = sweep.current, MonitorNoise.of(sweep.current, sweep.rate)
    if noise != MonitorNoise() and (quieter := remove_interference(sweep)) is not current:
        current, noise = quieter, MonitorNoise.of(quieter, sweep.rate, any_colour=True)
    if noise is None:
        return _fluctuating(sweep)
    size = max(min(round(_BIN_S * sweep.rate), len(sweep)), 1)
    binned = _binned(replace(sweep, current=current), size, noise)
    epochs, pickup = _epochs(binned, current, size, sweep.rate), binned.pickup
    del binned
    if not noise.size:
        return Stimulus(epochs, sweep.current)
    drawn = _draw(epochs, current)
    _shape_edges(drawn, Stimulus(epochs, current, noise.size), sweep.rate, pickup, size)
    is_calm = np.repeat(pickup[: CHUNK // size] < _SETTLED_SD * noise.size, size)
    some = slice(len(is_calm))
    left, volts = (current[some] - drawn[some])[is_calm], sweep.voltage[some][is_calm]
    if is_injected(left, noise.size, volts, sweep.rate):
        return _fluctuating(sweep)
    drawn /= sweep.current.scale  # In the recording's unit, a result can share this array.
    return Stimulus(epochs, Trace(drawn, sweep.current.scale), noise.size)


def _fluctuating(sweep: Sweep) -> Stimulus:
    current = sweep.current
    ends = float(current[:1][0]), float(current[-1:][0])
    return Stimulus((Epoch(name_curve(current, 0, len(sweep)), 0, len(sweep), *ends),), current)


def _binned(sweep: Sweep, size: int, noise: MonitorNoise) -> BinnedCurrent:
    means, rate = hold_over_gaps(bin_means(sweep.current, size)), sweep.rate / size
    floor = max(_COMMAND_SHARE * np.ptp(means), _ROUNDING_A)
    if not noise.size:
        return BinnedCurrent(means, rate, floor, floor, np.zeros(len(means)))
    pickup = measure_pickup(means, hold_over_gaps(bin_means(sweep.voltage, size)), rate)
    least = max(_LEAST_CHANGE_SD * noise.size, _LEAST_CHANGE_A, floor)
    return BinnedCurrent(means, rate, max(noise.slow / size**0.5, floor), least, pickup)


def _epochs(binned: BinnedCurrent, current: Trace, size: int, rate: float) -> tuple[Epoch, ...]:
    """Return the epochs, with the pieces' bounds placed to the nearest sample."""
    pieces, least = binned.pieces(), binned.least
    bounds = [0, *(_bound(*pair, current, size, least) for pair in pairwise(pieces)), len(current)]
    levels = [piece for piece in pieces if piece.is_level]
    holding = levels[0].start if levels else np.nan
    epochs: list[Epoch] = []
    spans = pairwise(np.maximum.accumulate(bounds).tolist())
    for piece, (first, last) in zip(pieces, spans, strict=True):
        if first == last:
            continue
        is_joined = bool(epochs) and epochs[-1].is_straight and piece.is_straight
        jump = abs(piece.start - epochs[-1].end) if is_joined else 0.0
        if not piece.is_straight:
            shape = name_curve(current, first, last)
        elif piece.start != piece.end:
            shape = EpochShape.RAMP
        elif abs(piece.start - holding) < max(least, DRIFT_SHARE * jump):
            shape = EpochShape.LEVEL
        else:
            shape = (
                EpochShape.STEP if last - first >= SHORTEST_STEP_S * rate - 1 else EpochShape.PULSE
            )
        # Noise hides exactly where a ramp begins, so its line may miss the level a little.
        has_slope = is_joined and EpochShape.RAMP in (shape, epochs[-1].shape)
        is_abrupt = bool(jump > (binned.drift if has_slope else least))
        epochs.append(Epoch(shape, first, last, float(piece.start), float(piece.end), is_abrupt))
    return tuple(epochs)


def _bound(old: Piece, new: Piece, current: Trace, size: int, least: float) -> int:
    """Return the first sample of the piece `new`."""
    if old.is_straight != new.is_straight:
        # A curve was widened, and truly begins where it leaves the level beside it.
        curve, level = (new, old.end) if old.is_straight else (old, new.start)
        reach = min((curve.last - curve.first) * size // 2, _NAMING_SAMPLES)
        first = new.first * size - reach * new.is_straight
        away = np.flatnonzero(np.abs(current[first : first + reach] - level) > _AWAY_RATIO * least)
        if not len(away):
            return new.first * size
        return first + int(away[0] if old.is_straight else away[-1] + 1)
    if abs(new.start - old.end) <= least:
        return new.first * size
    first = max(new.first - _EDGE_BINS, (old.first + old.last) // 2) * size
    last = min(new.first + _EDGE_BINS, (new.first + new.last + 1) // 2) * size
    # The edge is where the samples, weighed by their side of the middle, balance.
    shares = (current[first:last] - old.end) / (new.start - old.end)
    sides = np.nan_to_num(np.clip(shares, -1, 2) - 0.5)
    return first + int(np.argmin(np.cumsum(np.append(0, sides))))


def _draw(epochs: tuple[Epoch, ...], current: Trace) -> Array:
    """Draw the straight epochs. Curves stay as recorded, and so do gaps."""
    drawn = allocate(len(current))
    for epoch in epochs:
        slope = (epoch.end - epoch.start) / (epoch.last - epoch.first)
        for first in range(epoch.first, epoch.last, CHUNK):
            span = slice(first, min(first + CHUNK, epoch.last))
            line = epoch.start + slope * (np.arange(span.start, span.stop) - epoch.first + 0.5)
            recorded = current[span]
            drawn[span] = np.where(epoch.is_straight & ~np.isnan(recorded), line, recorded)
    return drawn


def _shape_edges(drawn: Array, stimulus: Stimulus, rate: float, pickup: Array, size: int) -> None:
    """Give the `drawn` edges their recorded shape, up to the first bin with a spike's `pickup`."""
    foot, tail = (max(round(seconds * rate), 3) for seconds in (_FOOT_S, _TAIL_S))
    current, noise, box = stimulus.waveform, stimulus.noise, np.ones(2 * foot + 1)
    for edge, height in stimulus.edges.items():
        before = np.arange(max(edge - foot, 0), edge)[::-1]
        after = np.arange(edge, min(edge + tail, len(drawn)))
        for places in (before, after):
            recorded = current[places.min() : places.max() + 1][places - places.min()]
            swings = np.maximum.accumulate(pickup.take(places // size, mode="clip"))
            calm = swings < max(_RINGING_SHARE * abs(height), _PEAK_SD * noise)
            away = np.flatnonzero(calm & (np.abs(recorded - drawn[places]) > _SETTLED_SD * noise))
            kept = calm & (np.arange(len(places)) <= _last_of_first_run(away, foot) + 1)
            if places is after:
                # A faint overshoot is hidden in single samples, and shows in their running mean.
                left = np.nan_to_num(recorded - drawn[places]) * (calm & ~kept)
                drawn[places] += np.convolve(left, box / len(box))[foot:-foot] * calm
            drawn[places[kept]] = recorded[kept]


def _last_of_first_run(places: np.ndarray, gap: int) -> int:
    """Return the last of `places` before they pause for more than `gap`, or -1 for none."""
    places = np.append(-1, places)
    return int(places[np.argmax(np.diff(places, append=np.inf) > gap)])


def name_curve(current: Trace, first: int, last: int) -> EpochShape:
    """Return whether a curve is a chirp, a noise or something else, from its cycles."""
    periods = _periods(hold_over_gaps(current[first : min(last, first + _NAMING_SAMPLES)]))
    if len(periods) < 4 * _FEWEST_CYCLES or _are_smooth(periods):
        stride = (last - first) // (4 * CHUNK) + 1
        periods = _periods(hold_over_gaps(current[first:last:stride]))
    if len(periods) < _FEWEST_CYCLES:
        return EpochShape.OTHER
    if not _are_smooth(periods):
        return EpochShape.NOISE
    early, *_, late = map(np.mean, np.array_split(periods, _FEWEST_CYCLES))
    return EpochShape.CHIRP if max(early / late, late / early) > _LEAST_SWEEP else EpochShape.OTHER


def _periods(amperes: Array) -> np.ndarray:
    """Return the samples between the rises from the lowest quarter of its range to the highest."""
    low, high = np.percentile(amperes[:: len(amperes) // 2000 | 1], [2, 98])
    sides = (amperes > (low + 3 * high) / 4).astype(np.int8) - (amperes < (3 * low + high) / 4)
    outside = np.flatnonzero(sides)
    return np.diff(outside[1:][np.diff(sides[outside]) > 0])


def _are_smooth(periods: np.ndarray) -> bool:
    return bool(np.median(np.abs(np.diff(np.log(periods)))) < _SMOOTH_PERIOD_SHARE)
