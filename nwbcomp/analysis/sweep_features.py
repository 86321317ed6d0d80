"""One compensated sweep's rows in the tables of spikes, sweeps and steps."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.baseline import (
    BASELINE_COLUMNS,
    SETTLING_S,
    measure_idling,
    measure_rest,
)
from nwbcomp.analysis.columns import Columns, frame_of
from nwbcomp.analysis.family import measure_steps
from nwbcomp.analysis.landmarks import find_landmarks
from nwbcomp.analysis.protocols import CHIRP, RAMP, Protocol, recognise_protocol
from nwbcomp.analysis.shapes import measure_shapes
from nwbcomp.analysis.steps import Step
from nwbcomp.core import filtering
from nwbcomp.core.electrode import ACCESS, Electrode, Kernel, restorable_share
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import STATED_BRIDGE, Sweep
from nwbcomp.core.trace import Trace, as_trace
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.impedance.trials import spectrum_of
from nwbcomp.traces.peaks import excerpts
from nwbcomp.traces.spikes import find_spikes

SWEEP_COLUMNS: Columns = {
    "spike_count": ("1", "Spikes in the sweep."),
    "rate": ("hertz", "Spikes per recorded second."),
    "mean_interval": ("seconds", "Mean interval between spikes."),
    "interval_cv": ("1", "Coefficient of variation of the intervals."),
    "interval_cv2": ("1", "Mean relative difference of consecutive intervals (CV2)."),
    "local_variation": ("1", "Local variation of the intervals (LV)."),
    "threshold": ("volts", "What a peak had to exceed to count. It is no spike's threshold."),
    "hit_rate": ("1", "Expected share of spikes that exceed the threshold."),
    "false_alarm_rate": ("1", "Expected share of other extrema that exceed the threshold."),
    "start": ("seconds", "The first sample, on the recording's clock."),
    **BASELINE_COLUMNS,
    "broken_step_count": ("1", "Steps in which samples are missing. They have no row."),
    "tallest_spike": ("volts", "The greatest height_from_threshold."),
    "resistance": ("ohms", "What was subtracted: the electrode, less any bridge balance."),
    "resistance_error": ("ohms", "Its standard error."),
    "access_resistance": ("ohms", "The whole electrode, before any bridge balance."),
    "access_resistance_error": ("ohms", "Its standard error."),
    "pulse_amplitude": ("amperes", "The size of the first short pulse."),
    "pulse_duration": ("seconds", "Its duration."),
    "ramp_start": (
        "amperes",
        "Where a ramp starts above the holding current, if it carries one on.",
    ),
    "first_threshold": (
        "volts",
        "Threshold of the first spike of a rising ramp, or of that pulse.",
    ),
    "first_threshold_error": ("volts", "What the electrode's uncertainty adds to it."),
    "first_threshold_current": ("amperes", "The current then, above the holding current."),
}
#: What a spike has beside its `shapes`. These follow IPFX, whose landmarks fall on samples.
MARKED_COLUMNS: Columns = {
    "threshold_time": ("seconds", "Where dV/dt last rose through 5% of the step's mean upstroke."),
    "threshold_voltage": ("volts", "The voltage there: IPFX's threshold."),
    "threshold_error": ("volts", "What the electrode's uncertainty and its low-pass add to it."),
    "height_from_threshold": ("volts", "The highest sample less the threshold."),
    "height_error": (
        "volts",
        "What the electrode adds to it, with any blunting that is not undone.",
    ),
    "blunting": ("volts", "How much the electrode's low-pass lowers the peak."),
    "half_width_from_threshold": ("seconds", "Duration halfway between threshold and peak."),
    "half_width_from_trough": ("seconds", "Duration halfway between fast trough and peak (IPFX)."),
    "upstroke_downstroke_ratio": ("1", "The fastest rise over the fastest fall."),
    "fast_ahp": ("volts", "Depth of the fast trough below the threshold."),
    "medium_ahp": ("volts", "Depth below the threshold of a second, slower trough."),
    "deepest_ahp": ("volts", "Depth below the threshold of the lowest voltage that follows."),
    "adp": ("volts", "Height of an afterdepolarisation above the fast trough."),
    "slow_trough_voltage": (
        "volts",
        "Lowest voltage before the next spike, if below the fast trough.",
    ),
}
#: Allen's features of a step whose names would mean something else in the table of spikes.
RENAMED_FEATURES = {"slow_trough": "slow_trough_depth", "width": "half_width_from_trough"}
#: What a step has beside the columns of a `family`.
PATTERN_COLUMNS: Columns = {
    "slow_trough_depth": ("volts", "Mean depth of the slow trough below the fast one."),
    "half_width_from_trough": ("seconds", "Mean width halfway between fast trough and peak."),
    "highest_instantaneous_rate": ("hertz", "One over the shortest interval."),
    "bursts": ("1", "Runs of 2 to 8 spikes, over 33 Hz and thrice as fast as those beside."),
    "burst_index": ("1", "Of the strongest burst: its rate less that beside it, over their sum."),
    "pauses": ("1", "Intervals of over thrice the median, other than beside a burst."),
    "pause_share": ("1", "Their share of the step."),
    "rebound_spikes": ("1", "Spikes within 500 ms after a hyperpolarising step."),
}

_SHORTEST_REBOUND_S = 0.05  # With less time left at the holding current, a rebound could be missed.
_PULSE_LATENCY_S = 0.02  # A spike this soon after a short pulse is its doing.
_SAME_END_SHARE = 0.1  # A ramp carries another on if it starts within this share of its rise.

_FACTOR = 3  # A pause, or the interval beside a burst, is this many times as long as the others.
_SLOWEST_BURST_S = 0.03  # An interval within a burst is no longer.
_MOST_BURST_INTERVALS = 7  # A longer run is fast firing, and what interrupts it a pause.

#: On reconstructed neurons, restoring gets the blunting right to about this share of it.
BLUNTING_ERROR = 0.5

_PEAK_REACH_S = 0.5e-3  # The electrode delays a peak by less than this.


@dataclass(frozen=True)
class SpikeSettings:
    """The `threshold` of detection or None, the `criterion` of an onset, and whether to restore."""

    threshold: float | None
    criterion: float
    restore: bool = False


@dataclass(frozen=True, eq=False)
class MeasuredSweep:
    """A sweep without its traces, in SI units.

    Attributes
    ----------
    spectrum : Spectrum or None
        The impedance during a chirp without spikes.
    ramp : tuple of float, or None
        The currents at which a ramp that is left high began in its first sweep, began here, ends.
    """

    row: dict[str, Any]
    spikes: pd.DataFrame
    steps: pd.DataFrame
    spectrum: Spectrum | None
    ramp: tuple[float, float, float] | None


def measure_sweep(
    result: Compensation,
    settings: SpikeSettings,
    previous: MeasuredSweep | None = None,
) -> MeasuredSweep:
    """`previous` is the electrode's sweep before."""
    sweep = result.as_sweep()
    restore = settings.restore and result.electrode.has_resistance
    found = find_spikes(sweep.voltage, sweep.rate, settings.threshold)
    peaks, protocol = found.peaks, recognise_protocol(sweep)
    shaped, tops, blunted = _for_shapes(result, sweep, peaks, restore)
    is_undone = restore or is_restored(result.electrode)
    marks = find_landmarks(shaped, tops, protocol)
    spikes = measure_shapes(shaped.voltage, sweep.rate, sweep.start, tops, settings.criterion)
    errors = _errors(result, sweep, protocol, marks, tops, blunted, is_undone)
    spikes = spikes.join(_marked(sweep, spikes, marks, errors))

    recorded = max(len(sweep) - int((sweep.gaps() @ [-1, 1]).sum()), 1) / sweep.rate
    row: dict[str, Any] = {
        "protocol": protocol.name,
        "spike_source": "restored" if is_undone else "subtracted",
        "spike_count": len(peaks),
        "rate": len(peaks) / recorded,
        "threshold": found.threshold,
        "hit_rate": found.hit_rate,
        "false_alarm_rate": found.false_alarm_rate,
        "start": sweep.start,
        "tallest_spike": spikes["height_from_threshold"].max(),
        **_interval_statistics(np.diff(peaks / sweep.rate)),
        **measure_idling(sweep, peaks, protocol),
        **_of_electrode(result),
    }
    ramp = _ramp_levels(sweep, protocol, previous)
    if ramp and ramp[0] != ramp[1]:  # Its start is no rest, and its current no holding current.
        row |= {"holding_current": ramp[0], "idle_time": 0.0, "idle_spike_count": 0}
        row["ramp_start"] = ramp[1] - ramp[0]
    else:
        row |= measure_rest(sweep, as_trace(result.raw, pq.V, "voltage"), peaks, protocol)
    row |= _first_response(sweep, protocol, peaks, spikes, row["holding_current"])

    steps = measure_steps(sweep, peaks, protocol.steps)
    row["broken_step_count"] = len(protocol.steps) - len(steps)
    by_start = {sweep.start + step.first / sweep.rate: step for step in protocol.steps}
    patterns = [_pattern(sweep, protocol, by_start[at], peaks, marks) for at in steps["start"]]
    renamed = {new: steps.pop(name) for name, new in RENAMED_FEATURES.items()}
    steps = steps.join(frame_of(patterns, PATTERN_COLUMNS).assign(**renamed))
    is_chirp = protocol.name == CHIRP and not len(peaks)
    spectrum = spectrum_of([sweep], protocol.wave) if is_chirp and protocol.wave else None
    return MeasuredSweep(row, spikes, steps, spectrum, ramp)


def _for_shapes(
    result: Compensation, sweep: Sweep, peaks: np.ndarray, restore: bool
) -> tuple[Sweep, np.ndarray, Array]:
    """The sweep on which shapes are measured, the spikes' peaks in it, and their blunting."""
    is_restorable = can_restore(result.electrode)
    if restore and not is_restorable:
        raise InputError(
            f"the method {result.recipe.method} does not know the electrode's time constant, so "
            "its spikes cannot be restored. Compensate with the default method."
        )
    if not (len(peaks) and is_restorable):
        return sweep, peaks, np.full(len(peaks), np.nan)
    tops, lost = measure_blunting(result, sweep, peaks)
    if restore:
        return replace(sweep, voltage=restore_voltage(result, sweep)), tops, lost
    return sweep, peaks, lost


def _errors(
    result: Compensation,
    sweep: Sweep,
    protocol: Protocol,
    marks: pd.DataFrame,
    peaks: np.ndarray,
    blunted: Array,
    is_undone: bool,
) -> dict[str, Array]:
    """What the electrode's uncertainty does to each spike."""
    electrode = result.electrode
    ohms = np.interp(peaks / sweep.rate, electrode.times, electrode.resistance_error)
    starts = np.fmin(np.rint(marks["threshold_time"].to_numpy() * sweep.rate), peaks).astype(int)
    at_threshold, at_peak = (
        np.array([_current_at(sweep, protocol, k) for k in samples]) for samples in (starts, peaks)
    )
    # The low-pass holds the voltage back by its time constant times the slope, at any moment.
    share, lag = np.hypot(BLUNTING_ERROR, not is_undone), 0.0
    unknown = np.zeros(len(peaks))
    if constant := electrode.parameters.get("time_constant"):
        lag = float(np.median(constant.values))
        unrestored = lag * (1 - np.median(restorable_share(constant)))
        unknown = BLUNTING_ERROR * unrestored * marks["upstroke"].to_numpy()
    held_back = lag * marks["threshold_slope"].to_numpy()
    return {
        "threshold_error": np.hypot(ohms * at_threshold, share * held_back),
        "height_error": np.hypot(
            ohms * (at_peak - at_threshold), share * np.hypot(blunted + unknown, held_back)
        ),
        "blunting": blunted,
    }


def _current_at(sweep: Sweep, protocol: Protocol, sample: int) -> float:
    """From the protocol where that tells, since a monitor picks up the spike itself."""
    for square in protocol.steps + protocol.pulses:
        if square.first <= sample < square.last:
            return square.baseline + square.amplitude
    is_active = np.any((protocol.active[:, 0] <= sample) & (sample < protocol.active[:, 1]))
    return float(sweep.current[sample : sample + 1][0]) if is_active else protocol.holding


def _marked(
    sweep: Sweep, shapes: pd.DataFrame, marks: pd.DataFrame, errors: Mapping[str, Array]
) -> pd.DataFrame:
    found = dict(zip(marks, marks.to_numpy().T, strict=True))
    threshold = found["threshold_voltage"]
    found |= {
        "threshold_time": found["threshold_time"] + sweep.start,
        "height_from_threshold": found["peak"] - threshold,
        "upstroke_downstroke_ratio": -found["upstroke"] / found["downstroke"],
        "fast_ahp": threshold - found["fast_trough"],
        "medium_ahp": threshold - found["slow_trough"],
        "deepest_ahp": threshold - found["trough"],
        "adp": found["adp"] - found["fast_trough"],
        "slow_trough_voltage": shapes["slow_trough"].to_numpy(),
        **errors,
    }
    values = np.transpose([found[name] for name in MARKED_COLUMNS])
    return pd.DataFrame(values, columns=list(MARKED_COLUMNS))


def _of_electrode(result: Compensation) -> dict[str, float]:
    electrode = result.electrode
    stated = electrode.parameters.get(STATED_BRIDGE)
    bridge = result.recipe.corrections.bridge_balance or (stated.values[0] if stated else 0.0)
    name = ACCESS if ACCESS in electrode.parameters else "resistance"
    access = electrode.parameters[name].values + (0.0 if name == ACCESS else bridge)
    figures = {
        "resistance": electrode.resistance,
        "resistance_error": electrode.resistance_error,
        "access_resistance": access,
        "access_resistance_error": electrode.errors_of(name),
    }
    return {name: float(np.median(values)) for name, values in figures.items()}


def _ramp_levels(
    sweep: Sweep, protocol: Protocol, previous: MeasuredSweep | None
) -> tuple[float, float, float] | None:
    """Some protocols spread one slow ramp over many sweeps, each starting where the last ended."""
    if protocol.name != RAMP:
        return None
    start, end = protocol.holding, float(np.median(sweep.current[-round(sweep.rate / 1e3) - 1 :]))
    if previous and previous.ramp:
        origin, earlier, reached = previous.ramp
        if abs(start - reached) < _SAME_END_SHARE * abs(reached - earlier) and reached != earlier:
            return origin, start, end
    is_left_high = protocol.wave is not None and protocol.wave.stop >= len(sweep) - sweep.rate / 1e3
    return (start, start, end) if is_left_high else None


def _first_response(
    sweep: Sweep, protocol: Protocol, peaks: np.ndarray, spikes: pd.DataFrame, holding: float
) -> dict[str, float]:
    """The first spike of a rising ramp, or of the first of some short pulses."""
    row: dict[str, float] = {}
    if protocol.name == RAMP and protocol.wave:
        first = protocol.wave.start
        last = first + int(np.nanargmax(sweep.current[protocol.wave]))
    elif protocol.pulses and protocol.onset == protocol.pulses[0].first:
        # A test pulse is weaker than the pulses that the protocol is about.
        strongest = max(one.amplitude for one in protocol.pulses)
        pulse = next(
            one for one in protocol.pulses if one.amplitude >= min(strongest, strongest / 2)
        )
        first, last = pulse.first, pulse.last + round(_PULSE_LATENCY_S * sweep.rate)
        last = min([last, *(one.first for one in protocol.pulses if one.first > first)])
        row = {
            "pulse_amplitude": pulse.amplitude,
            "pulse_duration": (pulse.last - first) / sweep.rate,
        }
    else:
        return row
    for _, spike in spikes[(peaks >= first) & (peaks < last)].head(1).iterrows():
        if np.isnan(spike["threshold_time"]):
            break
        sample = round((spike["threshold_time"] - sweep.start) * sweep.rate)
        row |= {
            "first_threshold": spike["threshold_voltage"],
            "first_threshold_error": spike["threshold_error"],
            "first_threshold_current": row.get("pulse_amplitude")
            or float(np.median(sweep.current.padded(sample - round(sweep.rate / 1e3), sample + 1)))
            - holding,
        }
    return row


def _pattern(
    sweep: Sweep, protocol: Protocol, step: Step, peaks: np.ndarray, marks: pd.DataFrame
) -> dict[str, float]:
    row: dict[str, float] = {}
    train = marks[(peaks >= step.first) & (peaks < step.last)].dropna(subset="threshold_time")
    intervals = np.diff(train["threshold_time"])
    if len(intervals):
        row["highest_instantaneous_rate"] = 1 / intervals.min()
        bursts = find_bursts(intervals, step.last / sweep.rate - train["threshold_time"].iloc[-1])
        pauses = intervals[find_pauses(intervals, bursts)]
        row |= {"bursts": len(bursts), "burst_index": max(bursts.values(), default=0.0)}
        share = pauses.sum() * sweep.rate / (step.last - step.first)
        row |= {"pauses": len(pauses), "pause_share": share}
    later = protocol.active[protocol.active[:, 1] > step.last + _SHORTEST_REBOUND_S * sweep.rate]
    stop = min([step.last + round(SETTLING_S * sweep.rate), len(sweep), *later[:, 0]])
    if step.amplitude < 0 and stop - step.last >= _SHORTEST_REBOUND_S * sweep.rate:
        row["rebound_spikes"] = int(np.sum((peaks >= step.last) & (peaks < stop)))
    return row


def _interval_statistics(intervals: Array) -> dict[str, float]:
    """Those for which there are enough intervals. A drifting rate does not inflate CV2 and LV."""
    from elephant import statistics  # It takes a second, which reading a stored table is spared.

    values: dict[str, float] = {}
    if len(intervals) > 0:
        values |= {"mean_interval": intervals.mean(), "interval_cv": statistics.cv(intervals)}
    if len(intervals) > 1:
        values["interval_cv2"] = statistics.cv2(intervals)
        values["local_variation"] = statistics.lv(intervals)
    return values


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


def is_restored(electrode: Electrode) -> bool:
    """Whether the compensation itself has undone the low-pass."""
    return "deconvolution" in electrode.kernels


def can_restore(electrode: Electrode) -> bool:
    """Whether the method has found the electrode's low-pass."""
    return is_restored(electrode) or "time_constant" in electrode.parameters


def measure_blunting(
    result: Compensation, sweep: Sweep, peaks: np.ndarray
) -> tuple[np.ndarray, Array]:
    """Return the samples at which the restored spikes peak, and the volts that restoring adds."""
    reach = max(round(_PEAK_REACH_S * sweep.rate), 1)
    own = excerpts(sweep.voltage, peaks - reach, 2 * reach + 1)
    other = _pick(_other_voltage(result, sweep), peaks[:, None] + np.arange(-reach, reach + 1))
    pair = [other, own] if is_restored(result.electrode) else [own, other]
    subtracted, restored = (np.nan_to_num(rows, nan=-np.inf) for rows in pair)
    return peaks - reach + restored.argmax(axis=1), restored.max(axis=1) - subtracted.max(axis=1)


def restore_voltage(result: Compensation, sweep: Sweep) -> Trace:
    """Return the whole voltage of `sweep` with the low-pass undone."""
    if is_restored(result.electrode):
        return sweep.voltage
    restored = np.empty(len(sweep))
    for span, volts in _other_voltage(result, sweep):
        restored[span] = volts
    return Trace(restored)


def _other_voltage(result: Compensation, sweep: Sweep) -> Iterator[tuple[slice, Array]]:
    """Return in pieces the restored voltage, or the subtracted one if `sweep` is restored.

    Restoring is ``V + tau dV/dt``, with as much of the electrode's time constant as is known.
    """
    electrode = result.electrode
    if is_restored(electrode):
        raw, junction = result.as_sweep(raw=True), result.recipe.corrections.junction_potential
        drops = filtering.filtered(raw.current, electrode, "drop")
        return ((span, raw.voltage[span] - drop - (junction or 0.0)) for span, drop in drops)
    reach = len(filtering.SLOPE) // 2
    lag = electrode.parameters["time_constant"]
    taps = np.outer(lag.values * restorable_share(lag) * sweep.rate, filtering.SLOPE)
    taps[:, reach] += 1
    restoring = replace(electrode, kernels={"deconvolution": Kernel(taps, reach)})
    return filtering.filtered(sweep.voltage, restoring, "deconvolution")


def _pick(pieces: Iterable[tuple[slice, Array]], places: np.ndarray) -> Array:
    """Return the values at the samples `places`, or NaN where no piece has them."""
    wanted = np.unique(places)
    found = np.full(len(wanted), np.nan)
    for span, values in pieces:
        inside = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        found[inside] = values[wanted[inside] - span.start]
    return found[np.searchsorted(wanted, places)]
