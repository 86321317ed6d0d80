"""The response to each step of a sweep: how the membrane charges, or how the cell fires."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from nwbcomp.analysis.allen import FEATURE_COLUMNS, FEATURES, features_of
from nwbcomp.analysis.baseline import SETTLING_S, find_held
from nwbcomp.analysis.columns import Columns
from nwbcomp.analysis.landmarks import is_within, spike_times
from nwbcomp.core.filtering import bin_means
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.protocol import Protocol, Step

# Allen's names for these would mean something else in the other tables.
_RENAMED = {"rest": "baseline", "slow_trough": "slow_trough_depth", "width": "allen_width"}
STEP_COLUMNS: Columns = {
    "start": ("seconds", "The step's onset, on the recording's clock."),
    "stop": ("seconds", "The step's end, on the recording's clock."),
    "amplitude": ("amperes", "The step's level, counted from the holding current."),
    "previous_amplitude": ("amperes", "Likewise the level before it, such as a prepulse."),
    "spike_count": ("1", "The spikes whose upstroke lies within the step."),
    "steady_state": ("volts", "The mean voltage over the last fifth of a step without spikes."),
    "deflection": ("volts", "The steady state less the voltage at the holding current before."),
    "farthest": ("volts", "The farthest voltage of a step without spikes, averaged over 5 ms."),
    "time_constant": ("seconds", "That of an exponential fitted to the charging, without spikes."),
    "sag": ("1", "The share of the deepest hyperpolarisation that is lost by the steady state."),
    **{_RENAMED.get(name, name): about for name, about in FEATURE_COLUMNS.items()},
    "half_width_from_trough": ("seconds", "The mean of the spikes' own, which are interpolated."),
    "highest_instantaneous_rate": ("hertz", "One over the shortest interval."),
    "bursts": ("1", "Runs of 2 to 8 spikes, over 33 Hz and thrice as fast as those beside."),
    "burst_index": ("1", "Of the strongest burst: its rate less that beside it, over their sum."),
    "pauses": ("1", "Intervals of over thrice the median, other than beside a burst."),
    "pause_share": ("1", "Their share of the step."),
    "rebound_spikes": ("1", "Spikes within 500 ms after a hyperpolarising step."),
}
#: A step's charging is kept as the means over bins of this time, which still resolve it.
BIN_S = 1e-3
#: A response must stand this far out of the noise, or a fit would describe the noise.
LEAST_SIGNAL_TO_NOISE = 5

_RECOVERY_S = 1.0  # The conductances that a train of spikes opens stay open for about this long.
_LEAST_NOISE_V = 1e-6  # A simulated trace has none, and is not divided by it.
_MOST_BINS = 1000  # Every membrane has charged by then.
_STEADY_PARTS = 5  # The last of this many parts of a step is its steady state.
_SMOOTHING_BINS = 5  # Without them, the farthest deflection would be a peak of the noise.
# The charging is fitted between these shares of the farthest deflection: after the electrode's
# transient, and before the sag. Slow currents must not draw it out beyond so many rise times.
_FIT_FROM_SHARE, _FIT_UNTIL_SHARE, _MOST_RISE_TIMES = 0.1, 0.98, 4
_FEWEST_FITTED = 5  # More bins than the three unknowns.
# A time constant is sought from this many bins to this many times the fitted span, and believed up
# to half of that: beyond it, an exponential is hardly different from a line.
_SHORTEST_BINS, _LONGEST_SPANS = 0.2, 4
_SHORTEST_REBOUND_S = 0.05  # With less time left at the holding current, a rebound could be missed.
_FACTOR = 3  # A pause, or the interval beside a burst, is this many times as long as the others.
_SLOWEST_BURST_S = 0.03  # An interval within a burst is no longer.
_MOST_BURST_INTERVALS = 7  # A longer run is fast firing, and what interrupts it a pause.


def measure_step(sweep: Sweep, protocol: Protocol, step: Step, marks: np.ndarray) -> dict[str, Any]:
    """Return `STEP_COLUMNS`, and what a cell's features need of the step besides.

    That is the index of its ``first_spike``, its ``holding`` current and ``monitor_noise``, and the
    ``origin`` or voltage at that current. It ``is_calm`` unless the cell has just fired, and may
    follow a pulse, whose spike would be taken for its own. One without spikes also has its
    ``charging`` from the origin, the ``noise`` of its deflection, and the ``late_noise`` of its
    steady state alone.
    """
    train, rate = marks[is_within(marks, step.first, step.last)], sweep.rate
    allens = zip(
        FEATURES, features_of(sweep.voltage, rate, step.first, step.last, train), strict=True
    )
    before = sweep.voltage[find_held(protocol, step.first, sweep)]
    before = before[~np.isnan(before)]
    row = {
        "start": sweep.start + step.first / rate,
        "stop": sweep.start + step.last / rate,
        "amplitude": step.amplitude,
        "previous_amplitude": step.previous,
        "spike_count": len(train),
        **{_RENAMED.get(name, name): value for name, value in allens},
        **_measure_pattern(train, step, rate),
        "first_spike": np.searchsorted(marks["upstroke_at"], step.first),
        "holding": step.holding,
        "monitor_noise": protocol.noise,
        "origin": before.mean() if len(before) else np.nan,
        "follows_pulse": any(
            one.last == step.first for one in protocol.pulses if one.amplitude > 0
        ),
        "is_calm": not is_within(marks, step.first - round(_RECOVERY_S * rate), step.first).any(),
    }
    later = protocol.active[protocol.active[:, 0] >= step.last, 0]
    stop = min([step.last + round(SETTLING_S * rate), len(sweep), *later])
    if step.amplitude < 0 and stop - step.last >= _SHORTEST_REBOUND_S * rate:
        row["rebound_spikes"] = int(is_within(marks, step.last, stop).sum())
    return row if len(train) or not len(before) else row | _measure_passive(sweep, step, before)


def _measure_passive(sweep: Sweep, step: Step, before: Array) -> dict[str, Any]:
    origin, size, sign = before.mean(), max(round(BIN_S * sweep.rate), 1), np.sign(step.amplitude)
    during = sweep.voltage.part(step.first, step.last)
    bins = bin_means(replace(during, offset=during.offset - origin), size)
    bins = ndimage.median_filter(bins, 3, mode="nearest")  # It removes a glitch.
    smooth, late = _smooth(bins), max(len(bins) // _STEADY_PARTS, 1)
    steady, farthest = bins[-late:].mean(), sign * np.max(sign * smooth)
    # What is still charging or sagging at the end is no noise.
    wander = np.std(smooth[-late:] - np.linspace(smooth[-late], smooth[-1], late)) + _LEAST_NOISE_V
    noise = np.hypot(wander, np.std(_smooth(bin_means(before, min(size, len(before))))))
    times = (np.arange(len(bins)) + 0.5) * size / sweep.rate
    grid = (np.arange(min(int(times[-1] / BIN_S), _MOST_BINS)) + 0.5) * BIN_S
    charging = np.interp(grid, times, bins)
    row = {"steady_state": origin + steady, "deflection": steady, "farthest": origin + farthest}
    if steady * sign > 0 and abs(farthest) > LEAST_SIGNAL_TO_NOISE * noise and not step.previous:
        row["time_constant"] = fit_charging(sign * charging)[0]
        row["sag"] = max(1 - steady / farthest, 0.0) if sign < 0 else np.nan
    return row | {"charging": charging.astype(np.float32), "noise": noise, "late_noise": wander}


def _smooth(bins: Array) -> Array:
    count = min(_SMOOTHING_BINS, len(bins))
    return np.convolve(bins, np.full(count, 1 / count), "valid")


def fit_charging(bins: Array) -> tuple[float, float]:
    """Return the time constant of a response that rises from zero, and the level that it nears.

    Both are NaN if the response is no exponential.
    """
    smooth = _smooth(bins)
    first, risen, last = (
        int(np.argmax(values >= share * smooth.max()))
        for values, share in (
            (bins, _FIT_FROM_SHARE),
            (bins, -np.expm1(-1)),
            (smooth, _FIT_UNTIL_SHARE),
        )
    )
    # The first bin holds whatever is left of the electrode's transient.
    values = bins[max(first, 1) : min(last, _MOST_RISE_TIMES * (risen + 1)) + _SMOOTHING_BINS]
    if len(values) < _FEWEST_FITTED or not smooth.max() > 0:
        return np.nan, np.nan
    times, centred = np.arange(len(values)), values - values.mean()

    def unexplained(logarithm: float) -> float:
        shape = np.exp(-times / np.exp(logarithm))
        shape -= shape.mean()
        return -((shape @ centred) ** 2) / (shape @ shape)

    longest = _LONGEST_SPANS * len(values)
    best = np.exp(optimize.minimize_scalar(unexplained, bounds=np.log([_SHORTEST_BINS, longest])).x)
    if best > longest / 2:
        return np.nan, np.nan
    return float(best) * BIN_S, float(np.polyfit(np.exp(-times / best), values, 1)[1])


def _measure_pattern(train: np.ndarray, step: Step, rate: float) -> dict[str, float]:
    widths = train["width_from_trough"][train["fast_trough_at"] < step.last]
    widths, times = widths[~np.isnan(widths)], spike_times(train) / rate
    row = {"half_width_from_trough": widths.mean() / rate} if len(widths) else {}
    if len(intervals := np.diff(times)):
        bursts = find_bursts(intervals, step.last / rate - times[-1])
        pauses = intervals[find_pauses(intervals, bursts)]
        row |= {
            "highest_instantaneous_rate": 1 / intervals.min(),
            "bursts": len(bursts),
            "burst_index": max(bursts.values(), default=0.0),
            "pauses": len(pauses),
            "pause_share": pauses.sum() * rate / (step.last - step.first),
        }
    return row


# IPFX's rules go by whether a slow trough follows each spike. Noise decides that in many cells, so
# that regular trains get dozens of pauses; its burst index and its factor of three are kept.
def find_bursts(intervals: Array, silence: float) -> dict[tuple[int, int], float]:
    """For each burst's first interval and the one after its last, its index from 0.5 to 1.

    The index is the burst's highest rate less that beside it, over their sum. The `silence` from
    the last spike to the end of the step counts as an interval, if it is long enough.
    """
    beside = np.r_[np.inf, intervals, max(silence, 0.0)]
    bursts, first = {}, 0
    while first < len(intervals):
        found = first
        for last in range(first + 1, min(first + _MOST_BURST_INTERVALS, len(intervals)) + 1):
            inside, outside = intervals[first:last], min(beside[first], beside[last + 1])
            if inside.max() <= min(_SLOWEST_BURST_S, outside / _FACTOR):
                found, index = last, (outside - inside.min()) / (outside + inside.min())
        if found > first:
            bursts[first, found] = float(index)
        first = found + 1
    return bursts


def find_pauses(intervals: Array, bursts: dict[tuple[int, int], float]) -> list[int]:
    """The intervals that are far longer than is usual, if firing then resumes, and in no burst."""
    between = {k for first, last in bursts for k in (first - 1, last)}
    is_long = intervals > _FACTOR * np.median(intervals) if len(intervals) else np.empty(0, bool)
    return [int(k) for k in np.flatnonzero(is_long) if k not in between and not is_long[k:].all()]
