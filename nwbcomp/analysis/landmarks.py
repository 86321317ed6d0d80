"""The landmarks of each spike, as the Allen Institute's IPFX defines them.

Every table, model and plot takes them from here. They fall on samples, as in IPFX, and only the
widths and the onset are interpolated.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpt
from nwbcomp.traces.protocol import Protocol

#: The usual slope for an onset, which a subthreshold voltage seldom reaches.
CRITERION_V_PER_S = 10.0

_TROUGHS = ["fast_trough_at", "fast_trough", "adp", "slow_trough_at", "slow_trough", "trough"]
# Times are in samples from the trace's first, and all else is SI. What a spike lacks is NaN.
_LANDMARKS = np.dtype(
    [
        (name, float)
        for names in (
            ("peak_at", "peak", "upstroke_at", "upstroke", "downstroke_at", "downstroke"),
            ("threshold_at", "threshold", "threshold_slope", "onset_at", "onset", "approach"),
            _TROUGHS,
            ("width_from_threshold", "width_from_trough", "whole_width"),
        )
        for name in names
    ]
)

# These numbers are IPFX's.
_FAST_CORNER_HZ, _SLOW_CORNER_HZ = 1e4, 1e3  # The Bessel low-passes before a slope.
_THRESHOLD_SHARE, _TROUGH_SHARE = 0.05, 0.01  # Of the mean upstroke, and of the downstroke.
_RISE_S = 5e-3  # The threshold lies within this time before the peak.
_PULSE_FACTOR = 1.2  # Where a pulse alone charges faster than that, the slope at threshold over it.
_LEAST_DIP_V = 0.5e-3
# An afterdepolarisation rises this fast this soon after the fast trough, and peaks within these.
_ADP_V_PER_S, _ADP_START_S, _ADP_TOP_S, _ADP_V = 0.5, 2e-3, 5e-3, 10e-3

_EDGE_S = 0.3e-3  # After an edge of the current, the filter and the electrode settle for this long.
_UPSTROKE_S = 1e-3  # An edge this long before a peak precedes the upstroke.
_FALL_S = 30e-3  # An ordinary spike has its fast trough within this time.
# A spike is broad if it takes longer than this for the last so many volts of its rise. It is then
# given more time in proportion, up to a limit.
_TOP_S, _TOP_V, _MOST_BROADENING = 0.75e-3, 15e-3, 12
_SMOOTHED_BROADENING = 2.5  # From here on its slopes are lost in the noise, and span more samples.
# Troughs are sought up to the next spike if that comes within the first time, or for the second.
_LONGEST_INTERVAL_S, _AFTER_S = 2.0, 0.3
_APPROACH_S = 10e-3  # The depolarisation over about a membrane time constant moves the threshold.
_FILTER_CYCLES = 3  # A low-pass has forgotten a sample after so many periods of its corner.


def find_landmarks(
    trace: Trace,
    rate: float,
    peaks: np.ndarray,
    protocol: Protocol | None = None,
    criterion: float | None = None,
) -> np.ndarray:
    """Return a record of landmarks for each of the samples `peaks`.

    The spikes of one stimulus of the `protocol` share the slope that defines their thresholds, and
    its end ends the search for their troughs. The onset is where dV/dt rises through the
    `criterion`, if one is given.
    """
    stretch_at = lru_cache(1)(lambda first, last: _Stretch(trace, rate, first, last))
    changes, edges = (protocol.changes, protocol.edges) if protocol else (peaks[:0], peaks[:0])
    marks, settling = np.full(len(peaks), np.nan, _LANDMARKS), round(_EDGE_S * rate)

    def each_spike() -> Iterator[tuple[int, _Stretch]]:
        for group in np.split(np.arange(len(peaks)), np.flatnonzero(np.diff(peaks // CHUNK)) + 1):
            for k in group.tolist():
                yield k, stretch_at(peaks[group[0]], peaks[min(group[-1] + 1, len(peaks) - 1)])

    # A rise begins after the previous spike, and after the transient of any earlier edge.
    earlier = np.append(0, edges + settling)[np.searchsorted(edges, peaks - _UPSTROKE_S * rate)]
    starts = np.maximum(earlier, np.append(0, peaks)[:-1])
    scales, upstrokes_at = np.ones(len(peaks)), peaks.copy()
    for k, stretch in each_spike():
        scales[k] = stretch.broadening(starts[k], peaks[k])
        starts[k] = max(starts[k], peaks[k] - max(round(_RISE_S * scales[k] * rate), 2))
        rise = np.append(stretch.slopes(starts[k], peaks[k], scales[k]), 0.0)
        upstrokes_at[k] = starts[k] + np.fmax(rise, 0).argmax()
        marks["upstroke"][k] = rise[upstrokes_at[k] - starts[k]] or np.nan
        marks["peak"][k] = stretch.volts(peaks[k], peaks[k] + 1)[0]
    marks["peak_at"], marks["upstroke_at"] = peaks, upstrokes_at
    marks["upstroke"][_is_at_edge(edges, upstrokes_at, settling)] = np.nan
    stimuli = np.searchsorted(changes, upstrokes_at, "right")
    sums = [np.bincount(stimuli, x) for x in (np.fmax(marks["upstroke"], 0), marks["upstroke"] > 0)]
    marks["threshold_slope"] = _THRESHOLD_SHARE * (sums[0] / np.maximum(sums[1], 1))[stimuli]
    for k, stretch in each_spike():
        rise = stretch.slopes(starts[k], upstrokes_at[k] + 1, scales[k])
        _mark_rise(marks[k], stretch, starts[k], rise, criterion, peaks[k - 1] if k else 0)
    middles, reaches = (
        (upstrokes_at + marks["threshold_at"]) / 2,
        (upstrokes_at - marks["threshold_at"]) / 2,
    )
    is_hidden = _is_at_edge(edges, middles, reaches + settling)
    marks["threshold"][is_hidden] = marks["onset"][is_hidden] = np.nan

    following = np.append(spike_times(marks)[1:], np.inf)
    is_followed = following - peaks <= _LONGEST_INTERVAL_S * rate
    stops = np.where(is_followed, following, peaks + round(_AFTER_S * rate)).astype(int)
    ends = np.minimum(np.append(changes, len(trace))[np.searchsorted(changes, peaks)], stops)
    for k, stretch in each_spike():
        _mark_fall(marks[k], stretch, stops[k], ends[k], scales[k])
        if _is_at_edge(edges, marks["downstroke_at"][k], settling):
            marks["downstroke"][k] = np.nan
        if _is_at_edge(edges, marks["fast_trough_at"][k], settling):
            marks[_TROUGHS][k] = np.nan
        _mark_widths(marks[k], stretch, starts[k], stops[k], scales[k])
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


class _Stretch:
    """The samples around the spikes from `first` to `last`, indexed as in the whole trace."""

    def __init__(self, trace: Trace, rate: float, first: int, last: int) -> None:
        margin = round(_AFTER_S * rate) + 2
        last = min(last, first + CHUNK + round(_LONGEST_INTERVAL_S * rate))
        self.rate, self._origin = rate, first - margin
        self._volts = excerpt(trace, first - margin, last + 2 * margin)

    def volts(self, first: int, last: int) -> Array:
        return self._volts[first - self._origin : last - self._origin]

    def slopes(self, first: int, last: int, scale: float, corner: float = _FAST_CORNER_HZ) -> Array:
        """Return dV/dt from each of these samples to the next, smoothed if the rate leaves room."""
        span = 1 if scale < _SMOOTHED_BROADENING else max(round(scale * _TOP_S / 2 * self.rate), 1)
        taps = _slope_taps(self.rate, corner, span)
        volts = self.volts(first - (len(taps) - 1) // 2, last + len(taps) // 2)
        return np.convolve(volts, taps, "valid") if last > first else np.empty(0)

    def broadening(self, earliest: int, peak: int) -> float:
        """Return how many times slower than an ordinary one the spike at `peak` is, from 1 on."""
        first = max(earliest, peak - round(_MOST_BROADENING * _RISE_S * self.rate))
        back = self.volts(first, peak + 1)[::-1]
        top = _crossing(back, back[0] - min(_TOP_V, (back[0] - np.fmin.reduce(back)) / 2))
        return min(top / (_TOP_S * self.rate), _MOST_BROADENING) if top > _TOP_S * self.rate else 1


@lru_cache(maxsize=256)
def _slope_taps(rate: float, corner: float, span: int) -> Array:
    """Return a difference over `span` samples, after IPFX's low-pass forwards and backwards."""
    difference = np.r_[1, np.zeros(span - 1), -1] * rate / span
    if rate <= 2.001 * corner:  # Up to twice, and a rate's rounding.
        return difference
    reach = round(_FILTER_CYCLES * rate / corner)
    # A Bessel filter of four poles, by the bilinear transform.
    warped = np.tan(np.pi * np.fft.rfftfreq(8 * reach + 1)) / np.tan(np.pi * corner / rate)
    gains = np.abs(105 / np.polyval([1, 10, 45, 105, 105], 1j * warped * 105**0.25)) ** 2
    return np.convolve(
        np.roll(np.fft.irfft(gains, 8 * reach + 1), reach)[: 2 * reach + 1], difference
    )


def _mark_rise(
    mark: Any,
    stretch: _Stretch,
    first: int,
    rise: Array,
    criterion: float | None,
    previous: int,
) -> None:
    """Mark the threshold and the onset, from the slopes of the `rise` that begins at `first`."""
    if np.isnan(mark["upstroke"]):
        return
    # A strong current may have driven the voltage faster than the level ever since it began.
    slowest = np.fmin.reduce(rise, initial=np.nan)
    level = (
        _PULSE_FACTOR * slowest if slowest > mark["threshold_slope"] else mark["threshold_slope"]
    )
    for at in first + np.flatnonzero(rise[:-1] <= level)[-1:]:
        mark["threshold_at"], mark["threshold"] = at, stretch.volts(at, at + 1)[0]
    # A slope belongs halfway between its two samples.
    onset = first + len(rise) - 0.5 - _crossing(rise[::-1], criterion) if criterion else np.nan
    if np.isnan(onset):
        return
    count = max(round(_APPROACH_S * stretch.rate), 2)
    *approach, before, after = stretch.volts(int(onset) - count, int(onset) + 2)
    mark["onset_at"], mark["onset"] = onset, before + (after - before) * (onset % 1)
    if int(onset) - count >= previous:
        ramp = np.arange(count) - (count - 1) / 2
        mark["approach"] = ramp @ approach / (ramp @ ramp) * stretch.rate


def _mark_fall(mark: Any, stretch: _Stretch, stop: int, end: int, scale: float) -> None:
    """Mark the downstroke before sample `stop`, and the troughs before sample `end`."""
    peak = int(mark["peak_at"])
    volts = stretch.volts(peak, stop)
    volts = volts[: np.append(np.isnan(volts), True).argmax()]
    length = min(len(volts), round(_FALL_S * scale * stretch.rate))
    fall = np.fmin(stretch.slopes(peak, peak + length, scale), np.inf)
    if not length or fall[steepest := fall[: volts[:length].argmin() + 1].argmin()] >= 0:
        return
    slowed = np.flatnonzero(fall[steepest:] >= _TROUGH_SHARE * fall[steepest])
    if not len(slowed) or np.isinf(fall[fast := steepest + slowed[0]]):
        return
    mark["downstroke_at"], mark["downstroke"] = peak + steepest, fall[steepest]
    volts = volts[: end - peak]
    if fast >= len(volts):
        return
    mark["fast_trough_at"], mark["fast_trough"] = peak + fast, volts[fast]
    mark["trough"] = volts.min()
    hump = fast + _find_adp(stretch, peak + fast, volts[fast:], scale)
    if volts[hump] > volts[fast]:
        mark["adp"] = volts[hump]
    slow = hump + volts[hump:].argmin()
    if volts[hump] - volts[slow] >= _LEAST_DIP_V:
        mark["slow_trough_at"], mark["slow_trough"] = peak + slow, volts[slow]


def _find_adp(stretch: _Stretch, fast: int, volts: Array, scale: float) -> int:
    """Return the top of a hump among the `volts` from the fast trough on, or 0 if there is none."""
    count = min(round(_ADP_TOP_S * stretch.rate) + 1, len(volts))
    slopes = stretch.slopes(fast, fast + count, scale, _SLOW_CORNER_HZ)
    for rising in np.flatnonzero(slopes[: round(_ADP_START_S * stretch.rate)] >= _ADP_V_PER_S)[:1]:
        for top in rising + np.flatnonzero(slopes[rising:] <= 0)[:1]:
            if volts[top] - volts[0] <= _ADP_V and volts[top] - volts[top:].min() >= _LEAST_DIP_V:
                return int(top)
    return 0


def _mark_widths(mark: Any, stretch: _Stretch, first: int, stop: int, scale: float) -> None:
    """Mark the times between crossings of a level. One below the threshold yields to the other."""
    peak = int(mark["peak_at"])
    before = stretch.volts(first, peak + 1)[::-1]
    after = stretch.volts(peak, min(stop, peak + round(_FALL_S * scale * stretch.rate)) + 1)
    upper, lower = (mark["peak"] + mark["threshold"]) / 2, (mark["peak"] + mark["fast_trough"]) / 2
    flanks = _crossing(before, upper), _crossing(after, upper)
    mark["width_from_threshold"] = sum(flanks)
    if not lower < mark["threshold"]:
        flanks = _crossing(before, lower), _crossing(after, lower)
    mark["width_from_trough"], mark["whole_width"] = sum(flanks), sum(np.ceil(flanks))


def _crossing(values: Array, level: float) -> float:
    """Return where `values` first fall to `level`, between samples; NaN if they are not seen to."""
    k = int((values > level).argmin())
    return k - (level - values[k]) / (values[k - 1] - values[k]) if k else np.nan
