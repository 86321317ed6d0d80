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
    "start": ("seconds", "The time of the step's onset, on the recording's clock."),
    "stop": ("seconds", "The time of the step's end, on the recording's clock."),
    "amplitude": ("amperes", "The step's current, measured from the holding current."),
    "previous_amplitude": (
        "amperes",
        "The current just before the step, such as a prepulse, measured from the holding current.",
    ),
    "spike_count": ("1", "The number of spikes whose upstroke lies within the step."),
    "steady_state": ("volts", "The mean voltage over the last fifth of a step without spikes."),
    "deflection": (
        "volts",
        "The steady-state voltage minus the voltage at the holding current before the step.",
    ),
    "farthest": (
        "volts",
        "The voltage at the peak deflection of a step without spikes, averaged over 5 ms.",
    ),
    "time_constant": (
        "seconds",
        "The time constant of an exponential fitted to the charging in a step without spikes.",
    ),
    "sag": (
        "1",
        "The sag ratio: the fraction of the peak hyperpolarisation that is lost by the "
        "steady state.",
    ),
    **{_RENAMED.get(name, name): about for name, about in FEATURE_COLUMNS.items()},
    "half_width_from_trough": (
        "seconds",
        "The mean spike width halfway between the fast trough and the peak, interpolated "
        "between samples.",
    ),
    "highest_instantaneous_rate": (
        "hertz",
        "The reciprocal of the shortest interspike interval in the step.",
    ),
    "bursts": (
        "1",
        "The number of bursts: runs of 2 to 8 spikes faster than 33 Hz, and three times as "
        "fast as the firing beside them.",
    ),
    "burst_index": (
        "1",
        "The index of the strongest burst: the difference between the firing rates in and "
        "beside the burst, divided by their sum.",
    ),
    "pauses": (
        "1",
        "The number of pauses: interspike intervals over three times the median, unless they "
        "adjoin a burst.",
    ),
    "pause_share": ("1", "The fraction of the step that the cell spends in pauses."),
    "rebound_spikes": ("1", "The number of spikes within 500 ms after a hyperpolarising step."),
}
#: A step's charging is stored as means over bins of this duration, which still resolve it.
BIN_S = 1e-3
#: A response must stand this far out of the noise, or a fit would describe the noise.
LEAST_SIGNAL_TO_NOISE = 5

_RECOVERY_S = 1.0  # The conductances that a train of spikes opens stay open for about this long.
_LEAST_NOISE_V = 1e-6  # This floor avoids a division by zero for a simulated trace without noise.
_MOST_BINS = 1000  # Every membrane has charged by then.
_STEADY_PARTS = 5  # The last of this many parts of a step is its steady state.
_SMOOTHING_BINS = 5  # Without smoothing, the peak deflection would be a peak of the noise.
# The charging is fitted between these fractions of the peak deflection, which is after the
# electrode's transient and before the sag. The fit spans at most this many rise times, so that slow
# currents cannot lengthen it.
_FIT_FROM_SHARE, _FIT_UNTIL_SHARE, _MOST_RISE_TIMES = 0.1, 0.98, 4
_FEWEST_FITTED = 5  # The fit needs more bins than its three unknowns.
# A time constant is sought from this many bins to this many times the fitted span. It is accepted
# up to half of that, beyond which an exponential hardly differs from a line.
_SHORTEST_BINS, _LONGEST_SPANS = 0.2, 4
_SHORTEST_REBOUND_S = 0.05  # With less time left at the holding current, a rebound could be missed.
_FACTOR = 3  # A pause, or the interval beside a burst, is this many times as long as the others.
_SLOWEST_BURST_S = 0.03  # An interval within a burst is no longer.
_MOST_BURST_INTERVALS = 7  # A longer run is fast firing, and what interrupts it a pause.


def measure_step(sweep: Sweep, protocol: Protocol, step: Step, marks: np.ndarray) -> dict[str, Any]:
    """Return `STEP_COLUMNS`, and the further values of a step that a cell's features need.

    The further values are the index of the step's ``first_spike``, its ``holding`` current and
    ``monitor_noise``, and the ``origin``, which is the voltage at the holding current. A step
    ``is_calm`` unless the cell has just fired. If it ``follows_pulse``, the pulse's spike could be
    mistaken for its own. A step without spikes also has its ``charging`` from the origin, the
    ``noise`` of its deflection, and the ``late_noise`` of its steady state alone.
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
    bins = ndimage.median_filter(bins, 3, mode="nearest")  # The median removes a glitch.
    smooth, late = _smooth(bins), max(len(bins) // _STEADY_PARTS, 1)
    steady, farthest = bins[-late:].mean(), sign * np.max(sign * smooth)
    # Charging or sag that continues at the end of the step must not count as noise.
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

    Both are NaN if the response is not exponential.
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


# IPFX's rules depend on whether a slow trough follows each spike. In many cells noise decides that,
# so regular trains get dozens of pauses. Only IPFX's burst index and factor of three are kept here.
def find_bursts(intervals: Array, silence: float) -> dict[tuple[int, int], float]:
    """Return each burst's index (0.5 to 1), keyed by its first and one-past-last interval.

    The index is the burst's highest rate minus the rate beside it, divided by their sum. The
    `silence` from the last spike to the end of the step counts as an interval, if it is long
    enough.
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
    """Return the unusually long intervals after which firing resumes, unless beside a burst."""
    between = {k for first, last in bursts for k in (first - 1, last)}
    is_long = intervals > _FACTOR * np.median(intervals) if len(intervals) else np.empty(0, bool)
    return [int(k) for k in np.flatnonzero(is_long) if k not in between and not is_long[k:].all()]
