"""The shape of each spike as a table, and its loop in the phase plane."""

import neo
import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.columns import Columns, readable
from nwbcomp.analysis.landmarks import CRITERION_V_PER_S, find_landmarks
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace, loaded, rate_of, start_of
from nwbcomp.core.units import Array, magnitude, magnitudes
from nwbcomp.traces.peaks import excerpt
from nwbcomp.traces.protocol import protocol_of
from nwbcomp.traces.spikes import find_spikes, voltage_trace

SHAPE_COLUMNS: Columns = {
    "peak_time": (
        "seconds",
        "The time of the spike's peak (its highest sample), on the recording's clock.",
    ),
    "peak": ("volts", "The voltage at the spike's peak."),
    "threshold_time": (
        "seconds",
        "The time of the spike's threshold, when dV/dt last rose through 5% of the mean "
        "upstroke of the step's spikes.",
    ),
    "threshold_voltage": ("volts", "The voltage at the spike's threshold, as IPFX defines it."),
    "height_from_threshold": ("volts", "The spike's height from threshold to peak."),
    "half_width_from_threshold": (
        "seconds",
        "The spike's width halfway between threshold and peak.",
    ),
    "half_width_from_trough": (
        "seconds",
        "The spike's width halfway between the fast trough and the peak.",
    ),
    "upstroke": ("volts/second", "The spike's fastest rate of rise."),
    "downstroke": ("volts/second", "The spike's fastest rate of fall, which is negative."),
    "upstroke_downstroke_ratio": (
        "1",
        "The spike's upstroke divided by the size of its downstroke.",
    ),
    "fast_trough": (
        "volts",
        "The voltage at the fast trough, where the spike's fall has slowed to 1% of the "
        "downstroke.",
    ),
    "fast_trough_delay": ("seconds", "The time from the spike's peak to the fast trough."),
    "fast_ahp": (
        "volts",
        "The fast afterhyperpolarisation: the depth of the fast trough below the threshold.",
    ),
    "adp": ("volts", "The height of an afterdepolarisation above the fast trough."),
    "slow_trough_voltage": (
        "volts",
        "The voltage at the slow trough, a second trough at least 0.5 mV below the fast "
        "trough or the afterdepolarisation.",
    ),
    "slow_trough_delay": ("seconds", "The time from the spike's peak to the slow trough."),
    "medium_ahp": (
        "volts",
        "The medium afterhyperpolarisation: the depth of the slow trough below the threshold.",
    ),
    "deepest_ahp": (
        "volts",
        "The depth below the threshold of the lowest voltage after the spike.",
    ),
    "onset_time": (
        "seconds",
        "The time of the spike's onset, when dV/dt last rose through the criterion (10 V/s "
        "by default).",
    ),
    "onset": (
        "volts",
        "The voltage at the spike's onset. The spike's height and widths do not depend on it.",
    ),
    "preceding_slope": (
        "volts/second",
        "The slope of a line fitted to the voltage in the 10 ms before the spike's onset.",
    ),
    "preceding_interval": ("seconds", "The time since the previous spike's peak."),
}

_LOOP_S = 3e-3  # A loop begins this long before its peak, and ends twice as long after it.
_PEAK_REACH_S = 1e-3  # A time that the user gives may miss the peak by this much.
_SLOPE_S = 0.05e-3  # A slope over a shorter time is mostly noise.


def spike_shapes(
    voltage: neo.AnalogSignal,
    spikes: pq.Quantity | None = None,
    *,
    criterion: pq.Quantity | None = None,
    current: neo.AnalogSignal | None = None,
) -> pd.DataFrame:
    """Measure the shape of each spike, as in the table ``spikes``.

    The widths and the onset are interpolated between samples. The other landmarks fall on samples.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, in any unit of voltage.
    spikes : neo.SpikeTrain, optional
        The spike times, within a millisecond of the peaks. By default, `detect_spikes` finds them.
    criterion : Quantity, optional
        The dV/dt that marks a spike's onset; 10 V/s by default.
    current : neo.AnalogSignal, optional
        The injected current. If it is given, the end of a step is not mistaken for a spike's
        trough, and the slope that defines the threshold is set separately for each step.

    Returns
    -------
    pandas.DataFrame
        One row per spike. Each column's name ends in its unit, as in ``onset_mV``. A value is NaN
        if an end of the trace or a missing sample hides it.

    Examples
    --------
    >>> ms = np.arange(2000) / 20
    >>> trace = -65 + 90 * np.exp(-((ms - 50) ** 2) / 0.5)
    >>> shapes = spike_shapes(neo.AnalogSignal(trace, units="mV", sampling_rate=20 * pq.kHz))
    >>> shapes[["peak_time_s", "peak_mV", "half_width_from_threshold_ms"]].round(2)
       peak_time_s  peak_mV  half_width_from_threshold_ms
    0         0.05     25.0                          1.17
    """
    trace, rate, level = voltage_trace(voltage), rate_of(voltage), onset_criterion(criterion)
    protocol = None if current is None else protocol_of(Sweep.from_signals(voltage, current))
    marks = find_landmarks(trace, rate, _peaks_of(voltage, trace, spikes), protocol, level)
    return readable(pd.DataFrame(shapes_of(marks, rate, start_of(voltage))), SHAPE_COLUMNS)


def shapes_of(marks: np.ndarray, rate: float, start: float) -> dict[str, Array]:
    """Return `SHAPE_COLUMNS` from the landmarks of a trace that begins at `start` seconds."""
    threshold, peak_at = marks["threshold"], marks["peak_at"]
    derived = {
        **{
            f"{name}_time": start + marks[f"{name}_at"] / rate
            for name in ("peak", "threshold", "onset")
        },
        "threshold_voltage": threshold,
        "height_from_threshold": marks["peak"] - threshold,
        "half_width_from_threshold": marks["width_from_threshold"] / rate,
        "half_width_from_trough": marks["width_from_trough"] / rate,
        "upstroke_downstroke_ratio": -marks["upstroke"] / marks["downstroke"],
        "fast_trough_delay": (marks["fast_trough_at"] - peak_at) / rate,
        "fast_ahp": threshold - marks["fast_trough"],
        "adp": marks["adp"] - marks["fast_trough"],
        "slow_trough_voltage": marks["slow_trough"],
        "slow_trough_delay": (marks["slow_trough_at"] - peak_at) / rate,
        "medium_ahp": threshold - marks["slow_trough"],
        "deepest_ahp": threshold - marks["trough"],
        "preceding_slope": marks["approach"],
        "preceding_interval": np.diff(peak_at, prepend=np.nan) / rate,
    }
    return {name: derived[name] if name in derived else marks[name] for name in SHAPE_COLUMNS}


def phase_plane(
    voltage: neo.AnalogSignal, spikes: pq.Quantity | None = None
) -> tuple[pq.Quantity, pq.Quantity]:
    """Return each spike's loop in the phase plane, from 3 ms before its peak to 6 ms after.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, in any unit of voltage.
    spikes : neo.SpikeTrain, optional
        The spike times, within a millisecond of the peaks. By default, `detect_spikes` finds them.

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
    before, peaks = max(round(_LOOP_S * rate), 2), _peaks_of(voltage, trace, spikes)
    rows = np.array([excerpt(trace, p - before, p + 2 * before) for p in peaks])
    rows = rows.reshape(len(peaks), 3 * before)
    span = max(round(_SLOPE_S * rate), 1)
    slopes = (rows[:, span:] - rows[:, :-span]) * rate / span
    return (rows[:, :-span] + rows[:, span:]) / 2 * 1e3 * pq.mV, slopes * pq.V / pq.s


def threshold_dependence(shapes: pd.DataFrame) -> dict[str, pq.Quantity]:
    """Fit a line to the spikes' onset voltage against the preceding rate of depolarisation.

    Parameters
    ----------
    shapes : pandas.DataFrame
        The table that `spike_shapes` returned.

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
            f"{len(slopes)} spikes have an onset that follows 10 ms without a spike, but a line "
            "needs three such spikes that differ. Use a longer recording with a fluctuating "
            "current."
        )
    slope, intercept = np.polyfit(slopes, onsets, 1)
    return {
        "slope": slope * pq.ms,
        "intercept": intercept * pq.mV,
        "correlation": np.corrcoef(slopes, onsets)[0, 1] * pq.dimensionless,
    }


def onset_criterion(criterion: pq.Quantity | None) -> float:
    """Check the user's onset criterion, and return it in volts per second."""
    if criterion is None:
        return CRITERION_V_PER_S
    level = magnitude(criterion, pq.V / pq.s, "criterion")
    if level <= 0:
        raise InputError(f"The criterion is {level:g} V/s. Give a positive slope, such as 10 V/s.")
    return level


def _peaks_of(voltage: neo.AnalogSignal, trace: Trace, spikes: pq.Quantity | None) -> np.ndarray:
    rate = rate_of(voltage)
    if spikes is None:
        return find_spikes(trace, rate).peaks
    times = magnitudes(loaded(spikes), pq.s, "spikes").ravel() - start_of(voltage)
    samples, reach = np.rint(times * rate).astype(int), max(round(_PEAK_REACH_S * rate), 1)
    if np.any((samples < 0) | (samples > len(trace))):
        raise InputError(
            "Some spike times lie outside the voltage trace. Give times on the signal's clock."
        )
    near = [np.nan_to_num(excerpt(trace, k - reach, k + reach + 1), nan=-np.inf) for k in samples]
    return np.unique(samples - reach + np.array([np.argmax(part) for part in near], dtype=int))
