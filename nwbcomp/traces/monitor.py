"""The artefacts of a current monitor: noise, interference and pickup of spikes."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.core.filtering import bin_means, convolve, frames, hold_over_gaps
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpts

LOUDEST_MONITOR_A = 30e-12  # A current with a larger standard deviation is a stimulus.
SD_PER_MEDIAN = 1.4826  # This is a normal number's standard deviation over its median magnitude.
_ROUNDING_A = 1e-16  # A command's rounding errors stay below this, and no monitor's noise does.

# Frames fit between pulses, and hold a mains cycle. A short sweep has shorter frames.
_FRAME_S, _FEWEST_FRAMES, _MOST_FRAMES = 25e-3, 12, 48
_FRAMES_PER_QUIET = 6  # One frame in this many counts as quiet, so most may hold a stimulus.
# In a stimulus, means over four times `_FAST_S` differ `_GROWTH` times as much as means over it.
_FAST_S, _GROWTH = 0.4e-3, 1.2
_SLOW_S = 5e-3  # Slower noise is treated as a part of the current's level.

_QUIETEST_TONE_A = 10e-12  # A fainter tone is treated as a part of the noise.
_TONE_SHARE = 0.7  # A tone has this fraction of the quiet frames' power near its frequency.
# Hum is steady over frames of this duration, and matters if it has this fraction of their power.
_MAINS_HZ, _HUM_FRAME_S, _HUM_SHARE = (50.0, 60.0), 0.1, 0.5
_LEAST_HISS_A = 0.1e-12  # A monitor's second differences exceed this current.
_PADDING = 16  # A frame's spectrum is interpolated by this factor.
_WANDERING_S = 10e-3  # A tone keeps its size and phase for this long, and for two cycles.
_LOWEST_TONE_HZ = 45.0  # Mains hum is the slowest interference.
# A pipette and a cell respond to any real current with a higher impedance.
_LEAST_IMPEDANCE_OHMS = 0.5e6
_OUTLIER_SD = 4.0  # A larger change from one sample to the next belongs to an edge or a spike.
# Each round excludes more edges and spikes, and the ridge bridges the gaps.
_TONE_ROUNDS, _TONE_RIDGE = 3, 1e-3

_UPSTROKE_V_PER_S, _SPIKE_RISE_V = 5.0, 8e-3  # A slower or smaller spike does not move the current.
# The current dips within the first time, and settles by the second.
_LOBE_S, _RINGING_S = 1.25e-3, 6e-3
_BACKSWING_SHARE = 0.2  # A recorded pulse undershoots by less than this fraction.
# The larger lobe, which need not be the dip, has this fraction of the whole range.
_SWING_SHARE = 0.7
_RINGING_SHARE = 0.4  # After its first lobes, pickup stays below this fraction of their size.

_RESPONSE_S, _RESPONSE_LAGS = 2e-3, 8  # The electrode has settled after this time.
_FEWEST_BINS = 400  # A shorter sweep is mostly edges and spikes.
# Below this frequency, this many derivatives describe any electrode and filter.
_CHARGING_HZ, _CHARGING_TERMS = 300.0, 4
# An amplifier's own current noise explains less than this fraction of the voltage's changes.
_EXPLAINED_SHARE = 0.25
_BEYOND_CHANCE = 6.0  # Chance must not reach this many standard errors in thousands of sweeps.
_LOUDEST_PICKUP_A = 10e-12  # A louder current is real even without a cell, as in the bath.
_STRIDE = 7  # One sample in this many is enough for a median.


@dataclass(frozen=True)
class MonitorNoise:
    """The noise in a sweep's quietest stretches, in amperes. A command has no noise.

    Attributes
    ----------
    size : float
        The noise's standard deviation.
    slow : float
        The standard deviation of a white noise that would disturb a long mean equally.
    """

    size: float = 0.0
    slow: float = 0.0

    @classmethod
    def of(cls, current: Trace, rate: float, any_colour: bool = False) -> "MonitorNoise | None":
        """Measure the noise, or return None if the current fluctuates even where it is quietest.

        Noise is faint and fast. With `any_colour`, it may also be slow and come in bursts, as the
        residue of a removed tone does.
        """
        quiet = _quiet_frames(current, rate, 2 if any_colour else _FRAMES_PER_QUIET)
        size = float(quiet.std(axis=1).mean())
        if not size > _ROUNDING_A:
            return cls()
        fast = max(round(_FAST_S * rate), 1)
        is_brief = quiet.shape[1] <= 8 * fast  # Such frames cannot show that the noise is fast.
        is_slow = is_brief or _difference(quiet, 4 * fast) > _GROWTH * _difference(quiet, fast)
        if size > LOUDEST_MONITOR_A or (is_slow and not any_colour):
            return None
        spans = 1, fast, max(min(round(_SLOW_S * rate), quiet.shape[1] // 4), 1)
        slow = max(_difference(quiet, span) * (span / 2) ** 0.5 for span in spans)
        return cls(size, slow * (1 + any_colour))


def _quiet_frames(current: Trace, rate: float, one_in: int, frame_s: float = _FRAME_S) -> Array:
    """Return the excerpts in which the current is nearest to a straight line, minus that line."""
    length = min(round(frame_s * rate), len(current) // _FEWEST_FRAMES)
    if length < 4:
        return np.zeros((1, 1))
    count = min(_MOST_FRAMES, len(current) // length)
    rows = excerpts(current, np.linspace(0, len(current) - length, count).astype(int), length)
    times = np.arange(length) - (length - 1) / 2
    rows -= rows[:, :1]
    rows -= rows.mean(axis=1, keepdims=True) + np.outer(rows @ times, times / (times @ times))
    return np.nan_to_num(rows[np.argsort(rows.std(axis=1))[: count // one_in]])


def _difference(rows: Array, span: int) -> float:
    """Return the RMS difference between the means of adjacent runs of `span` samples."""
    span = min(span, (rows.shape[1] - 1) // 2)
    sums = np.cumsum(rows, axis=1)
    return float(
        np.std(sums[:, 2 * span :] - 2 * sums[:, span:-span] + sums[:, : -2 * span]) / span
    )


def _find_hum(current: Trace, rate: float) -> float | None:
    """Return the mains frequency in radians per sample, if hum dominates the quiet frames."""
    quiet = _quiet_frames(current, rate, _FRAMES_PER_QUIET, _HUM_FRAME_S)
    length = quiet.shape[1]
    if length < 2 * rate / min(_MAINS_HZ) or not 0 < quiet.std() < LOUDEST_MONITOR_A:
        return None
    radians = 2 * np.pi * np.array(_MAINS_HZ) / rate
    powers = np.mean(np.abs(quiet @ np.exp(1j * np.outer(np.arange(length), radians))) ** 2, axis=0)
    is_hum = 2 * powers.max() / length**2 > _HUM_SHARE * quiet.var()
    # A command has no noise, so a sine in it is intended.
    is_hum &= np.diff(quiet, 2).std() > _LEAST_HISS_A + 2 * radians.max() ** 2 * quiet.std()
    return float(radians[powers.argmax()]) if is_hum else None


def _find_tone(current: Trace, rate: float) -> float | None:
    """Return the radians per sample of any other loud tone."""
    quiet = _quiet_frames(current, rate, one_in=2)
    length = quiet.shape[1]
    if quiet.std() < _QUIETEST_TONE_A:
        return None
    power = np.sum(np.abs(np.fft.rfft(quiet, _PADDING * length)) ** 2, axis=0)
    peak = int(power.argmax())
    radians = 2 * np.pi * peak / (_PADDING * length)
    is_pure = power[max(peak - _PADDING, 0) : peak + _PADDING].sum() > _TONE_SHARE * power.sum()
    return radians if is_pure and radians * rate >= 2 * np.pi * _LOWEST_TONE_HZ else None


def remove_interference(sweep: Sweep) -> Trace:
    """Return the current without mains hum, or without a loud tone that the voltage lacks.

    If the current has neither, the same object is returned. Hum is removed even if the voltage has
    it too, because the voltage often picks up hum.
    """
    hum = _find_hum(sweep.current, sweep.rate)
    if not (radians := hum or _find_tone(sweep.current, sweep.rate)):
        return sweep.current
    samples = sweep.current[:]
    length = round(
        max(
            2 * np.pi / radians * 2, _HUM_FRAME_S * sweep.rate if hum else _WANDERING_S * sweep.rate
        )
    )
    bounds = np.linspace(0, len(sweep), len(sweep) // CHUNK + 2).astype(int)
    for span in map(slice, bounds[:-1], bounds[1:]):
        tone, is_plain = _follow_tone(samples[span], radians, length)
        changes, volts = np.diff(tone)[is_plain], np.nan_to_num(np.diff(sweep.voltage[span]))
        volts = np.clip(volts, *np.percentile(volts, [2, 98]))[is_plain]
        if (
            not hum
            and abs(volts @ changes) > _LEAST_IMPEDANCE_OHMS * np.vdot(changes, changes).real / 2
        ):
            return sweep.current
        samples[span] -= tone.real
    return Trace(samples)


def _follow_tone(samples: Array, radians: float, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit a tone whose size and phase wander over `length` samples, and return it as a phasor.

    The tone is fitted to the changes from sample to sample. The second return value marks the
    changes that belong to no edge or spike.
    """
    turns, changes = np.exp(1j * radians * np.arange(len(samples))), np.nan_to_num(np.diff(samples))
    waves, taper = (
        np.array([np.diff(turns.real), np.diff(turns.imag)]),
        np.hanning(length // 2 * 2 + 1),
    )
    tone = np.zeros(len(samples), complex)
    for _ in range(_TONE_ROUNDS):
        left = changes - np.diff(tone.real)
        is_plain = np.abs(left) < _OUTLIER_SD * SD_PER_MEDIAN * np.median(np.abs(left))
        products = waves[:, None] * np.vstack([waves, left]) * is_plain
        sums = [
            convolve(np.pad(row, length // 2), taper[None])[0] for row in products.reshape(6, -1)
        ]
        system = np.reshape(sums, (2, 3, -1)).transpose(2, 0, 1)
        ridge = _TONE_RIDGE * length * np.mean(waves**2) * np.eye(2)
        sizes = np.linalg.solve(system[..., :2] + ridge, system[..., 2:])[..., 0] @ [1, -1j]
        tone += np.append(sizes, sizes[-1]) * turns
    return tone, is_plain


def measure_pickup(current: Array, voltage: Array, rate: float) -> Array:
    """Return how far a spike may have moved the current at each sample; elsewhere zero.

    An amplifier that cannot hold its current lets it dip during a spike's upstroke, and crosstalk
    moves it both ways. A commanded pulse does neither while the cell depolarises.
    """
    lobe, ringing = (max(round(seconds * rate), 2) for seconds in (_LOBE_S, _RINGING_S))
    slopes, pickup = np.diff(voltage, prepend=voltage[0]) * rate, np.zeros(len(current))
    steepest = slopes[1:-1] > np.maximum(slopes[:-2], _UPSTROKE_V_PER_S)
    for middle in (np.flatnonzero(steepest & (slopes[1:-1] >= slopes[2:])) + 1).tolist():
        foot, top = max(middle - lobe, 0), middle + lobe // 2 + 1
        if voltage[middle:top].mean() < voltage[foot] + _SPIKE_RISE_V:
            continue
        lowest = foot + int(current[foot : middle + 2].argmin())
        first, last = max(lowest - lobe, 0), middle + 2 * lobe
        sides = current[first : lowest + 1].max(), current[lowest : lowest + lobe + 1].max()
        dip, bump = min(sides) - current[lowest], current[middle] - current[foot]
        back = min(current[lowest], current[: middle + ringing][-1]) - current[middle:last].min()
        size, swing = max(dip, bump * (back > _BACKSWING_SHARE * bump)), np.ptp(current[first:last])
        if size > _BACKSWING_SHARE * swing:
            size = max(size, _SWING_SHARE * swing)
        for stop, share in ((last, 1), (middle + ringing, _RINGING_SHARE)):
            np.maximum(pickup[first:stop], share * size, out=pickup[first:stop])
    return pickup


def is_injected(amperes: Array, size: float, volts: Array, rate: float) -> bool:
    """Return whether the voltage shows that apparent noise of this `size` is a faint stimulus.

    The voltage also follows pickup that both channels share, but only a real current charges the
    cell.
    """
    count = max(round(_RESPONSE_S / _RESPONSE_LAGS * rate), 1)
    if len(amperes) < _FEWEST_BINS * count:
        return False
    current, voltage = (hold_over_gaps(bin_means(trace, count)) for trace in (amperes, volts))
    current, changes = _clipped(current[1:]), _clipped(np.diff(voltage))
    design = frames(current, _RESPONSE_LAGS + 1)
    pulls = changes[_RESPONSE_LAGS - 1 : -1] @ design
    if not pulls @ np.linalg.pinv(design.T @ design) @ pulls > _EXPLAINED_SHARE * changes @ changes:
        return False
    return size > _LOUDEST_PICKUP_A or _charges(current, changes, rate / count)


def _charges(current: Array, changes: Array, rate: float) -> bool:
    """Return whether the voltage's slow `changes` follow the current itself: dV/dt = I / C + ...

    The further terms are the current's derivatives, which a resistance and a delay give.
    """
    taper, hertz = np.hanning(len(current)), np.fft.rfftfreq(len(current), 1 / rate)
    source, target = np.fft.rfft(taper * [current, changes])[:, hertz < _CHARGING_HZ]
    terms = source[:, None] * np.vander(1j * hertz[: len(source)] / _CHARGING_HZ, _CHARGING_TERMS)
    design, target = np.vstack([terms.real, terms.imag]), np.append(target.real, target.imag)
    inverse = np.linalg.pinv(design.T @ design)
    fitted = inverse @ (target @ design)
    variance = inverse[-1, -1] * np.var(target - design @ fitted)
    return bool(fitted[-1] > _BEYOND_CHANCE * np.sqrt(variance))


def _clipped(samples: Array) -> Array:
    """Return the samples minus their median, with edges and spikes clipped to the noise's range."""
    samples = samples - np.median(samples[::_STRIDE])
    most = _OUTLIER_SD * SD_PER_MEDIAN * np.median(np.abs(samples[::_STRIDE]))
    return np.clip(samples, -most, most)
