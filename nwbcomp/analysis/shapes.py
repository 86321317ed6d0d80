"""The shape of each spike: onset, peak, width and troughs, and its loop in the phase plane."""

import neo
import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.columns import Columns, frame_of, readable
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.trace import Trace, rate_of, start_of
from nwbcomp.core.units import Array, magnitude, magnitudes
from nwbcomp.traces.peaks import excerpt, vertex
from nwbcomp.traces.spikes import find_spikes, voltage_trace

SPIKE_COLUMNS: Columns = {
    "peak_time": ("seconds", "Time of the peak, on the recording's clock."),
    "peak": ("volts", "Voltage at the peak."),
    "onset_time": ("seconds", "When dV/dt last rose through the criterion before the upstroke."),
    "onset": ("volts", "Voltage at the onset: a threshold at a fixed dV/dt."),
    "height": ("volts", "Peak less onset."),
    "width": ("seconds", "Duration halfway between onset and peak."),
    "upstroke": ("volts/second", "Fastest rise."),
    "downstroke": ("volts/second", "Fastest fall."),
    "fast_trough": ("volts", "Voltage where the fall has slowed to 1% of the downstroke."),
    "fast_trough_delay": ("seconds", "Time from the peak to the fast trough."),
    "slow_trough": ("volts", "Lowest voltage before the next spike, if below the fast trough."),
    "slow_trough_delay": ("seconds", "Time from the peak to the slow trough."),
    "preceding_slope": ("volts/second", "Slope of a line fitted to the 10 ms before the onset."),
    "preceding_interval": ("seconds", "Time since the previous spike's peak."),
}

_CRITERION_V_PER_S = 10.0  # The usual one for an onset, which subthreshold slopes seldom reach.
_APPROACH_S = 10e-3  # The depolarisation over about a membrane time constant moves the threshold.
_RISE_S, _FALL_S = 3e-3, 30e-3  # Even a broad spike has its upstroke and fast trough within these.
_FALL_PARTS = 3  # The downstroke is in the first of this many; a later fall is not the spike's.
_PEAK_REACH_S = 1e-3  # A time that the user gives may miss the peak by this much.
_ROUNDED_TOP_V = 15e-3  # A parabola overshoots a top whose three samples span more than this.
# A later spike than this does not end an afterhyperpolarisation: the stimulus has changed by then.
_LONGEST_INTERVAL_S = 0.5
# As in Allen's rules: the slope at the fast trough over the downstroke, and a slow trough's depth.
_TROUGH_SHARE, _LEAST_DIP_V = 0.01, 0.5e-3
# Over less time than this, a slope is mostly noise.
_SLOPE_S = 0.05e-3


def spike_shapes(
    voltage: neo.AnalogSignal,
    spikes: pq.Quantity | None = None,
    *,
    criterion: pq.Quantity | None = None,
) -> pd.DataFrame:
    """Measure each spike.

    The onset and the width are interpolated linearly between samples, and a rounded peak with a
    parabola. The troughs are too flat for that to mean anything, and fall on samples.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, in any unit of voltage.
    spikes : neo.SpikeTrain, optional
        Times within a millisecond of the peaks. By default, those of `detect_spikes`.
    criterion : Quantity, optional
        The dV/dt that marks a spike's onset; 10 V/s by default.

    Returns
    -------
    pandas.DataFrame
        A row per spike. Each column's name ends in its unit, as in ``onset_mV``. What an edge of
        the trace or a missing sample hides is NaN.

    Examples
    --------
    >>> ms = np.arange(2000) / 20
    >>> trace = -65 + 90 * np.exp(-((ms - 50.02) ** 2) / 0.5)
    >>> shapes = spike_shapes(neo.AnalogSignal(trace, units="mV", sampling_rate=20 * pq.kHz))
    >>> shapes[["peak_time_s", "peak_mV"]].round({"peak_time_s": 5, "peak_mV": 1})
       peak_time_s  peak_mV
    0      0.05002     25.0
    """
    trace, level = voltage_trace(voltage), onset_criterion(criterion)
    peaks = _peaks_of(voltage, trace, spikes)
    frame = measure_shapes(trace, rate_of(voltage), start_of(voltage), peaks, level)
    return readable(frame, SPIKE_COLUMNS)


def phase_plane(
    voltage: neo.AnalogSignal, spikes: pq.Quantity | None = None
) -> tuple[pq.Quantity, pq.Quantity]:
    """Each spike's loop, from 3 ms before its peak to 6 ms after.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, in any unit of voltage.
    spikes : neo.SpikeTrain, optional
        Times within a millisecond of the peaks. By default, those of `detect_spikes`.

    Returns
    -------
    voltage, slope : Quantity
        A row per spike, in mV and V/s. Both are taken midway between samples.

    Examples
    --------
    >>> ms = np.arange(2000) / 20
    >>> trace = -65 + 90 * np.exp(-((ms - 50) ** 2))
    >>> volts, slopes = phase_plane(neo.AnalogSignal(trace, units="mV", sampling_rate=20 * pq.kHz))
    >>> print(len(volts), volts.max().round(), slopes.max().round())
    1 25.0 mV 77.0 V/s
    """
    trace, rate = voltage_trace(voltage), rate_of(voltage)
    before, peaks = max(round(_RISE_S * rate), 2), _peaks_of(voltage, trace, spikes)
    rows = np.array([excerpt(trace, p - before, p + 2 * before) for p in peaks])
    rows = rows.reshape(len(peaks), 3 * before)
    slopes, span = _slopes(rows, rate)
    return (rows[:, :-span] + rows[:, span:]) / 2 * 1e3 * pq.mV, slopes * pq.V / pq.s


def threshold_dependence(shapes: pd.DataFrame) -> dict[str, pq.Quantity]:
    """The straight line that relates the onset's voltage to the depolarisation before it.

    Parameters
    ----------
    shapes : pandas.DataFrame
        From `spike_shapes`.

    Returns
    -------
    dict of Quantity
        ``slope`` in ms, which is negative if fast depolarisations lower the threshold;
        ``intercept`` in mV; and Pearson's ``correlation``.

    Examples
    --------
    >>> shapes = pd.DataFrame({"preceding_slope_V_per_s": [1, 2, 3], "onset_mV": [-50, -52, -54]})
    >>> line = threshold_dependence(shapes)
    >>> print(line["slope"].round(), line["intercept"].round())
    -2.0 ms -48.0 mV
    """
    slopes, onsets = shapes[["preceding_slope_V_per_s", "onset_mV"]].dropna().to_numpy().T
    if len(slopes) < 3 or min(np.ptp(slopes), np.ptp(onsets)) < 1e-9:
        raise EstimationError(
            f"{len(slopes)} spikes have an onset and 10 ms without a spike before it, and a line "
            "needs three that differ. Use a longer recording with a fluctuating current."
        )
    slope, intercept = np.polyfit(slopes, onsets, 1)
    return {
        "slope": slope * pq.ms,
        "intercept": intercept * pq.mV,
        "correlation": np.corrcoef(slopes, onsets)[0, 1] * pq.dimensionless,
    }


def onset_criterion(criterion: pq.Quantity | None) -> float:
    """The user's criterion in volts per second."""
    if criterion is None:
        return _CRITERION_V_PER_S
    level = magnitude(criterion, pq.V / pq.s, "criterion")
    if level <= 0:
        raise InputError(f"the criterion is {level:g} V/s. Give a positive one, such as 10 V/s.")
    return level


def measure_shapes(
    trace: Trace, rate: float, start: float, peaks: np.ndarray, criterion: float
) -> pd.DataFrame:
    """`spike_shapes` in SI units, for spikes at the samples `peaks`."""
    before = round((_APPROACH_S + 2 * _RISE_S) * rate) + 2
    gaps = np.diff(peaks, prepend=-np.inf, append=np.inf)
    rows = []
    for peak, since, until in zip(peaks, gaps[:-1], gaps[1:], strict=True):
        followed = until <= _LONGEST_INTERVAL_S * rate
        after = int(until) if followed else round(_FALL_S * rate)
        volts = excerpt(trace, peak - before, peak + after + 2)
        volts[: int(max(before - since, 0))] = np.nan
        row = _rising_side(volts, before, rate, criterion)
        row |= _falling_side(volts, before, rate, row, followed)
        for name in row.keys() & {"peak_time", "onset_time"}:
            row[name] += start + (peak - before) / rate
        rows.append(row)
    frame = frame_of(rows, SPIKE_COLUMNS)
    frame["preceding_interval"] = frame["peak_time"].diff()
    return frame


def _peaks_of(voltage: neo.AnalogSignal, trace: Trace, spikes: pq.Quantity | None) -> np.ndarray:
    rate = rate_of(voltage)
    if spikes is None:
        return find_spikes(trace, rate).peaks
    times = magnitudes(spikes, pq.s, "spikes").ravel() - start_of(voltage)
    samples, reach = np.rint(times * rate).astype(int), max(round(_PEAK_REACH_S * rate), 1)
    if np.any((samples < 0) | (samples > len(trace))):
        raise InputError("some spikes lie outside the voltage. Give times on the signal's clock.")
    near = [np.nan_to_num(excerpt(trace, k - reach, k + reach + 1), nan=-np.inf) for k in samples]
    return np.unique(samples - reach + np.array([np.argmax(part) for part in near], dtype=int))


def _slopes(volts: Array, rate: float) -> tuple[Array, int]:
    """dV/dt along the last axis, and the number of samples over which it is taken."""
    span = max(round(_SLOPE_S * rate), 1)
    return (volts[..., span:] - volts[..., :-span]) * rate / span, span


def _rising_side(volts: Array, top: int, rate: float, criterion: float) -> dict[str, float]:
    """The peak at sample `top` and what leads up to it, with times from the first sample."""
    around = volts[top - 1 : top + 2]
    if np.isnan(around).any():
        return {"peak_time": top / rate}
    offset, peak = vertex(*around) if np.ptp(around) < _ROUNDED_TOP_V else (0.0, volts[top])
    row = {"peak_time": (top + float(offset)) / rate, "peak": float(peak)}
    slopes, span = _slopes(volts[: top + 1], rate)
    first = len(slopes) - max(round(_RISE_S * rate), 1)
    steepest = first + int(np.argmax(np.nan_to_num(slopes[first:], nan=-np.inf)))
    row["upstroke"] = slopes[steepest]
    onset = steepest - crossing(slopes[steepest::-1], criterion) + span / 2
    if np.isnan(onset):
        return row
    row["onset_time"], row["onset"] = onset / rate, np.interp(onset, np.arange(top), volts[:top])
    row["height"] = row["peak"] - row["onset"]
    count = max(round(_APPROACH_S * rate), 2)
    if int(onset) >= count:
        ramp = np.arange(count) - (count - 1) / 2
        approach = volts[int(onset) - count : int(onset)]
        row["preceding_slope"] = float(approach @ ramp / (ramp @ ramp) * rate)
    return row


def _falling_side(
    volts: Array, top: int, rate: float, rising: dict[str, float], followed: bool
) -> dict[str, float]:
    """The width and the troughs. If the spike is `followed`, `volts` ends at the next one."""
    if "peak" not in rising:
        return {}
    half = rising["peak"] - rising.get("height", np.nan) / 2
    row = {"width": (crossing(volts[top::-1], half) + crossing(volts[top:], half)) / rate}
    after = volts[top:]
    slopes = _slopes(after, rate)[0][: round(_FALL_S * rate)]
    searched = max(len(slopes) // _FALL_PARTS, round(_RISE_S * rate))
    early = np.nan_to_num(slopes[:searched], nan=np.inf)
    if not len(early):
        return row
    steepest = int(np.argmin(early))
    slowed = steepest + crossing(-slopes[steepest:], -_TROUGH_SHARE * slopes[steepest])
    if np.isnan(slowed):
        return row
    fast, lag = int(np.ceil(slowed)), top / rate - rising["peak_time"]
    row |= {"downstroke": slopes[steepest], "fast_trough": after[fast]}
    row["fast_trough_delay"] = fast / rate + lag
    slow = fast + int(np.argmin(after[fast:]))
    if followed and after[slow] <= after[fast] - _LEAST_DIP_V:
        row |= {"slow_trough": after[slow], "slow_trough_delay": slow / rate + lag}
    return row


def crossing(values: Array, level: float) -> float:
    """Where `values` first falls to `level`, between samples; NaN if it is not seen to."""
    k = int(np.argmax(~(values > level)))
    if k == 0:
        return np.nan
    return k - (level - values[k]) / (values[k - 1] - values[k])
