"""The landmarks of each spike, as the Allen Institute's IPFX defines them.

Every table, model and plot takes its landmarks from this module. They fall on samples, as in IPFX,
and only the widths and the onset are interpolated. The loops over spikes use only what Numba can
compile: a model's search compiles them, while a table is quicker without importing Numba.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpt
from nwbcomp.traces.protocol import Protocol

#: The usual slope that defines a spike's onset. A subthreshold voltage seldom reaches it.
CRITERION_V_PER_S = 10.0

_TROUGHS = ["fast_trough_at", "fast_trough", "adp", "slow_trough_at", "slow_trough", "trough"]
# Times are in samples from the start of the trace, and all else is SI. A missing landmark is NaN.
_LANDMARKS = np.dtype(
    [
        (name, float)
        for names in (
            ("peak_at", "peak", "upstroke_at", "upstroke", "downstroke_at", "downstroke"),
            ("threshold_at", "threshold", "threshold_slope", "onset_at", "onset", "approach"),
            _TROUGHS,
            ("width_from_threshold", "width_from_trough", "whole_width"),
            # These are the bounds of the searches, and how many times slower than usual the spike
            # is.
            ("previous_at", "rise_at", "stop_at", "end_at", "scale"),
        )
        for name in names
    ]
)

# These numbers are IPFX's.
_FAST_CORNER_HZ, _SLOW_CORNER_HZ = 1e4, 1e3  # Bessel filters with these corners precede each slope.
# These are fractions of the mean upstroke and the downstroke.
_THRESHOLD_SHARE, _TROUGH_SHARE = 0.05, 0.01
_RISE_S = 5e-3  # The threshold lies within this time before the peak.
# If a pulse alone charges the cell faster than the threshold slope, that slope becomes this
# multiple of the slowest charging.
_PULSE_FACTOR = 1.2
_LEAST_DIP_V = 0.5e-3
# An afterdepolarisation rises at this rate within this time after the fast trough, and peaks within
# this time and this height.
_ADP_V_PER_S, _ADP_START_S, _ADP_TOP_S, _ADP_V = 0.5, 2e-3, 5e-3, 10e-3

_EDGE_S = 0.3e-3  # After an edge of the current, the filter and the electrode settle for this long.
_UPSTROKE_S = 1e-3  # An edge this long before a peak precedes the upstroke.
_FALL_S = 30e-3  # An ordinary spike has its fast trough within this time.
# A spike is broad if the last `_TOP_V` of its rise take longer than `_TOP_S`. The searches are then
# lengthened in proportion, up to a limit.
_TOP_S, _TOP_V, _MOST_BROADENING = 0.75e-3, 15e-3, 12
_SMOOTHED_BROADENING = 2.5  # The slopes of a spike this broad are noisy, so they span more samples.
# Troughs are sought up to the next spike if that follows within `_LONGEST_INTERVAL_S`, and
# otherwise for `_AFTER_S`.
_LONGEST_INTERVAL_S, _AFTER_S = 2.0, 0.3
_APPROACH_S = 10e-3  # The depolarisation over about a membrane time constant moves the threshold.
# A low-pass filter's response has decayed after this many periods of its corner.
_FILTER_CYCLES = 3


class _Stretch(NamedTuple):
    """The `volts` around some spikes from sample `origin` on, with two low-pass kernels."""

    volts: Array
    origin: int
    rate: float
    fast_taps: Array
    slow_taps: Array


def find_landmarks(
    trace: Trace,
    rate: float,
    peaks: np.ndarray,
    protocol: Protocol | None = None,
    criterion: float = np.inf,
    is_compiled: bool = False,
) -> np.ndarray:
    """Return a record of landmarks for each of the samples `peaks`.

    The spikes within one stimulus of the `protocol` share the slope that defines their thresholds.
    The search for their troughs stops at the end of that stimulus. The onset is where dV/dt rises
    through `criterion`.
    """
    changes, edges = (protocol.changes, protocol.edges) if protocol else (peaks[:0], peaks[:0])
    marks, settling = np.full(len(peaks), np.nan, _LANDMARKS), round(_EDGE_S * rate)
    bounds = [*np.flatnonzero(np.diff(peaks // CHUNK, prepend=-1)), len(peaks)]

    @lru_cache(1)
    def read(first: int, last: int) -> _Stretch:
        margin, longest = round(_AFTER_S * rate) + 2, round(_LONGEST_INTERVAL_S * rate)
        origin, stop = peaks[first] - margin, min(peaks[: last + 1][-1], peaks[last - 1] + longest)
        taps = (_low_pass(rate, corner) for corner in (_FAST_CORNER_HZ, _SLOW_CORNER_HZ))
        return _Stretch(excerpt(trace, origin, stop + 2 * margin), int(origin), float(rate), *taps)

    def run(loop: Callable[..., None], *more: float) -> None:
        for first, last in pairwise(bounds):
            (_compile(loop) if is_compiled else loop)(marks[first:last], read(first, last), *more)

    # A rise begins after the previous spike, and after the transient of any earlier edge.
    earlier = np.append(0, edges + settling)[np.searchsorted(edges, peaks - _UPSTROKE_S * rate)]
    marks["peak_at"], marks["previous_at"] = peaks, np.append(0, peaks)[:-1]
    marks["rise_at"] = np.maximum(earlier, marks["previous_at"])
    run(_mark_upstrokes)

    upstrokes, upstrokes_at = marks["upstroke"], marks["upstroke_at"]
    upstrokes[_is_at_edge(edges, upstrokes_at, settling)] = np.nan
    stimuli = np.searchsorted(changes, upstrokes_at, "right")
    total, count = (np.bincount(stimuli, x) for x in (np.fmax(upstrokes, 0), upstrokes > 0))
    marks["threshold_slope"] = _THRESHOLD_SHARE * (total / np.maximum(count, 1))[stimuli]
    run(_mark_thresholds, float(criterion))
    reach = (upstrokes_at - marks["threshold_at"]) / 2
    is_hidden = _is_at_edge(edges, upstrokes_at - reach, reach + settling)
    marks["threshold"][is_hidden] = marks["onset"][is_hidden] = np.nan

    following = np.append(spike_times(marks)[1:], np.inf)
    is_followed = following - peaks <= _LONGEST_INTERVAL_S * rate
    marks["stop_at"] = np.where(is_followed, following, peaks + round(_AFTER_S * rate))
    marks["end_at"] = np.append(changes, len(trace))[np.searchsorted(changes, peaks)]
    run(_mark_troughs)
    marks["downstroke"][_is_at_edge(edges, marks["downstroke_at"], settling)] = np.nan
    marks[_TROUGHS][_is_at_edge(edges, marks["fast_trough_at"], settling)] = np.nan
    run(_mark_widths)
    return marks


def _is_at_edge(edges: np.ndarray, samples: Any, reach: Any) -> Any:
    """Return whether an edge lies within `reach` of samples, so that its transient hides them."""
    return np.searchsorted(edges, samples - reach) < np.searchsorted(
        edges, samples + reach, "right"
    )


def is_within(marks: np.ndarray, first: int, last: int) -> np.ndarray:
    """Return whether each spike has its upstroke from sample `first` to just before `last`."""
    return (marks["upstroke_at"] >= first) & (marks["upstroke_at"] < last)


def spike_times(marks: np.ndarray) -> Array:
    """Return the sample at which each spike is timed: its threshold, or failing that its peak."""
    return np.fmin(marks["threshold_at"], marks["peak_at"])


@cache
def _compile(loop: Callable[..., None]) -> Callable[..., None]:
    from numba.extending import overload, register_jitable

    from nwbcomp.core.jit import compiled

    if not _compile.cache_info().currsize:
        for helper in (_volts, _slopes, _find_adp, _first, _crossing):
            register_jitable(helper)
        overload(_smooth)(lambda volts, taps: _smooth_in_loops)
    return compiled()(loop)


@lru_cache(maxsize=16)
def _low_pass(rate: float, corner: float) -> Array:
    """Return the kernel of IPFX's filter run forwards and backwards, if the rate allows it."""
    if rate <= 2.001 * corner:  # The extra 0.001 allows for a rounded sampling rate.
        return np.ones(1)
    reach = round(_FILTER_CYCLES * rate / corner)
    # This is a four-pole Bessel filter, by the bilinear transform.
    warped = np.tan(np.pi * np.fft.rfftfreq(8 * reach + 1)) / np.tan(np.pi * corner / rate)
    gains = np.abs(105 / np.polyval([1, 10, 45, 105, 105], 1j * warped * 105**0.25)) ** 2
    return np.roll(np.fft.irfft(gains, 8 * reach + 1), reach)[: 2 * reach + 1]


def _mark_upstrokes(marks: np.ndarray, stretch: _Stretch) -> None:
    """Mark each spike's peak and upstroke, and how broad it is."""
    for mark in marks:
        peak, usual = int(mark["peak_at"]), _RISE_S * stretch.rate
        first = max(int(mark["rise_at"]), peak - round(_MOST_BROADENING * usual))
        back = _volts(stretch, first, peak + 1)[::-1]
        top = _crossing(back, back[0] - min(_TOP_V, (back[0] - np.fmin(back, 1.0).min()) / 2))
        scale = top / (_TOP_S * stretch.rate)
        scale = min(scale, _MOST_BROADENING) if scale > 1 else 1.0
        first = max(first, peak - max(round(usual * scale), 2))
        mark["peak"], mark["scale"], mark["rise_at"] = back[0], scale, first
        rise = np.fmax(_slopes(stretch, first, peak, scale, stretch.fast_taps), 0.0)
        mark["upstroke_at"] = first + (rise.argmax() if len(rise) else 0)
        if len(rise) and rise.max() > 0:
            mark["upstroke"] = rise.max()


def _mark_thresholds(marks: np.ndarray, stretch: _Stretch, criterion: float) -> None:
    """Mark each spike's threshold, its onset, and the slope of the voltage before the onset."""
    count = max(round(_APPROACH_S * stretch.rate), 2)
    ramp = np.arange(count) - (count - 1) / 2
    for mark in marks:
        if np.isnan(mark["upstroke"]):
            continue
        first, steepest = int(mark["rise_at"]), int(mark["upstroke_at"])
        back = _slopes(stretch, first, steepest + 1, mark["scale"], stretch.fast_taps)[::-1]
        # A strong current may have driven the voltage faster than the level ever since it began.
        slowest, level = np.fmin(back, np.inf).min(), mark["threshold_slope"]
        level = _PULSE_FACTOR * slowest if slowest > level else level
        at = steepest - 1 - _first(back[1:] <= level)
        if at >= first:
            mark["threshold_at"], mark["threshold"] = at, _volts(stretch, at, at + 1)[0]
        onset = steepest + 0.5 - _crossing(back, criterion)  # A slope lies between its samples.
        if np.isnan(onset):
            continue
        volts = _volts(stretch, int(onset) - count, int(onset) + 2)
        mark["onset_at"], mark["onset"] = onset, volts[-2] + (volts[-1] - volts[-2]) * (onset % 1)
        if int(onset) - count >= mark["previous_at"]:
            mark["approach"] = (ramp * volts[:count]).sum() / (ramp**2).sum() * stretch.rate


def _mark_troughs(marks: np.ndarray, stretch: _Stretch) -> None:
    """Mark each spike's downstroke before the next spike, and its troughs within the stimulus."""
    for mark in marks:
        peak, scale = int(mark["peak_at"]), mark["scale"]
        volts = _volts(stretch, peak, int(mark["stop_at"]))
        volts = volts[: _first(np.isnan(volts))]
        length = min(len(volts), round(_FALL_S * scale * stretch.rate))
        if not length:
            continue
        fall = np.fmin(_slopes(stretch, peak, peak + length, scale, stretch.fast_taps), np.inf)
        steepest = fall[: volts[:length].argmin() + 1].argmin()
        fast = steepest + _first(fall[steepest:] >= _TROUGH_SHARE * fall[steepest])
        if fall[steepest] >= 0 or fast == length or np.isinf(fall[fast]):
            continue
        mark["downstroke_at"], mark["downstroke"] = peak + steepest, fall[steepest]
        volts = volts[: int(mark["end_at"]) - peak]
        if fast >= len(volts):
            continue
        mark["fast_trough_at"], mark["fast_trough"] = peak + fast, volts[fast]
        mark["trough"] = volts.min()
        hump = fast + _find_adp(stretch, peak + fast, volts[fast:], scale)
        if volts[hump] > volts[fast]:
            mark["adp"] = volts[hump]
        slow = hump + volts[hump:].argmin()
        if volts[hump] - volts[slow] >= _LEAST_DIP_V:
            mark["slow_trough_at"], mark["slow_trough"] = peak + slow, volts[slow]


def _find_adp(stretch: _Stretch, fast: Any, volts: Array, scale: float) -> int:
    """Return the top of a hump among the `volts` from the fast trough on, or 0 if there is none."""
    count = min(round(_ADP_TOP_S * stretch.rate) + 1, len(volts))
    slopes = _slopes(stretch, fast, fast + count, scale, stretch.slow_taps)
    rising = _first(slopes >= _ADP_V_PER_S)
    top = rising + _first(slopes[rising:] <= 0)
    if rising >= round(_ADP_START_S * stretch.rate) or top == count:
        return 0
    is_hump = volts[top] - volts[0] <= _ADP_V and volts[top] - volts[top:].min() >= _LEAST_DIP_V
    return top if is_hump else 0


def _mark_widths(marks: np.ndarray, stretch: _Stretch) -> None:
    """Mark each spike's widths. If a half-height lies below the threshold, use the other one."""
    for mark in marks:
        peak, longest = int(mark["peak_at"]), round(_FALL_S * mark["scale"] * stretch.rate)
        before = _volts(stretch, int(mark["rise_at"]), peak + 1)[::-1]
        after = _volts(stretch, peak, min(int(mark["stop_at"]), peak + longest) + 1)
        level = (mark["peak"] + mark["threshold"]) / 2
        left, right = _crossing(before, level), _crossing(after, level)
        mark["width_from_threshold"] = left + right
        level = (mark["peak"] + mark["fast_trough"]) / 2
        if not level < mark["threshold"]:
            left, right = _crossing(before, level), _crossing(after, level)
        mark["width_from_trough"], mark["whole_width"] = (
            left + right,
            np.ceil(left) + np.ceil(right),
        )


def _volts(stretch: _Stretch, first: int, last: int) -> Array:
    return stretch.volts[first - stretch.origin : last - stretch.origin]


def _slopes(stretch: _Stretch, first: int, last: int, scale: float, taps: Array) -> Array:
    """Return dV/dt from each of these samples to the next, after the low-pass kernel `taps`."""
    span = 1 if scale < _SMOOTHED_BROADENING else max(round(scale * _TOP_S / 2 * stretch.rate), 1)
    reach = len(taps) // 2
    volts = _volts(stretch, first - reach - span // 2, last + reach + (span + 1) // 2)
    if reach:
        volts = _smooth(volts, taps)
    return (volts[span:] - volts[:-span]) * (stretch.rate / span)


def _smooth(volts: Array, taps: Array) -> Array:
    return np.convolve(volts, taps, "valid")


def _smooth_in_loops(volts, taps):  # type: ignore[no-untyped-def]  # Numba compares signatures.
    """Replace `_smooth` in compiled code, where Numba's convolution is twenty times slower."""
    smooth = np.zeros(len(volts) - len(taps) + 1)
    for lag in range(len(taps)):
        tap, later = taps[lag], volts[lag:]
        for k in range(len(smooth)):
            smooth[k] += tap * later[k]
    return smooth


def _first(is_met: np.ndarray) -> int:
    """Return the first place at which a condition is met, or the length if it never is."""
    place = int(is_met.argmax()) if len(is_met) else 0
    return place if len(is_met) and is_met[place] else len(is_met)


def _crossing(values: Array, level: float) -> float:
    """Return the interpolated position at which `values` first fall to `level`, or NaN."""
    k = _first(~(values > level))
    return k - (level - values[k]) / (values[k - 1] - values[k]) if 0 < k < len(values) else np.nan
