"""The twelve features by which the Allen Institute describes the response to a step.

The white paper "Biophysical Modeling - Perisomatic" names them, and Allen's software defines them.
"""

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.columns import Columns
from nwbcomp.analysis.landmarks import find_landmarks, is_within, spike_times
from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import Trace, rate_of, start_of
from nwbcomp.core.units import Array, magnitude
from nwbcomp.traces.protocol import Protocol, ProtocolName, Step
from nwbcomp.traces.spikes import find_spikes, voltage_trace

#: The twelve features in their order, with the unit in which each is shown.
FEATURES = {
    "rate": pq.Hz,
    "peak": pq.mV,
    "fast_trough": pq.mV,
    "slow_trough": pq.mV,
    "slow_trough_time": pq.dimensionless,
    "width": pq.ms,
    "rest": pq.mV,
    "latency": pq.ms,
    "first_interval": pq.ms,
    "interval_cv": pq.dimensionless,
    "adaptation": pq.dimensionless,
    "mean_interval": pq.ms,
}
#: The SI unit and the definition of each feature.
FEATURE_COLUMNS: Columns = {
    "rate": ("hertz", "The firing rate: the number of spikes divided by the step's duration."),
    "peak": ("volts", "The mean peak voltage of the step's spikes."),
    "fast_trough": ("volts", "The mean voltage at the fast trough after the step's spikes."),
    "slow_trough": ("volts", "The mean depth of the spikes' slow trough below their fast trough."),
    "slow_trough_time": (
        "1",
        "The mean time from the fast to the slow trough, as a fraction of the interspike interval.",
    ),
    "width": (
        "seconds",
        "The mean spike width halfway between the fast trough and the peak, rounded to whole "
        "samples.",
    ),
    "rest": ("volts", "The mean voltage over the 100 ms before the step."),
    "latency": ("seconds", "The time from the step's onset to the first spike's threshold."),
    "first_interval": ("seconds", "The first interspike interval in the step."),
    "interval_cv": ("1", "The coefficient of variation of the step's interspike intervals."),
    "adaptation": (
        "1",
        "The adaptation index: the mean, over pairs of consecutive interspike intervals, of "
        "their difference divided by their sum.",
    ),
    "mean_interval": ("seconds", "The mean interspike interval in the step."),
}

_REST_S = 0.1  # The resting potential is the mean over this time before the step.
_AROUND_S = 0.1  # The detector reads this far around a step, to see whole spikes at its ends.
_RETURN_V = 1e-3  # A last spike that does not return this close to its threshold was cut off.


def step_features(
    voltage: neo.AnalogSignal, start: pq.Quantity, stop: pq.Quantity
) -> dict[str, pq.Quantity]:
    """Return the twelve features by which the Allen Institute describes the response to a step.

    Spikes are found as by `detect_spikes`, and each spike is timed at its threshold.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, in any unit of voltage.
    start, stop : Quantity
        The step's onset and end on the signal's clock, in any unit of time.

    Returns
    -------
    dict of Quantity
        The firing ``rate``; the means of ``peak``, ``fast_trough``, ``slow_trough`` (its depth
        below the fast trough), ``slow_trough_time`` (as a fraction of the interspike interval) and
        ``width``; ``rest`` over the 100 ms before the step; and ``latency``, ``first_interval``,
        ``interval_cv``, ``adaptation`` and ``mean_interval``. The units are Hz, mV and ms. A
        feature is NaN if the step has too few spikes for it.

    Examples
    --------
    >>> ms = np.arange(8000) / 20
    >>> trace = -65 + sum(90 * np.exp(-((ms - t) ** 2)) for t in (150, 190, 250))
    >>> voltage = neo.AnalogSignal(trace, units="mV", sampling_rate=20 * pq.kHz)
    >>> features = step_features(voltage, start=100 * pq.ms, stop=300 * pq.ms)
    >>> print(features["rate"].round(), features["adaptation"].round(2))
    15.0 Hz 0.2 dimensionless
    """
    trace, rate, origin = voltage_trace(voltage), rate_of(voltage), start_of(voltage)
    times = magnitude(start, pq.s, "start"), magnitude(stop, pq.s, "stop")
    first, last = (round((time - origin) * rate) for time in times)
    if not 0 <= first < last <= len(trace):
        raise InputError(
            f"The step is given as {times[0]:g} to {times[1]:g} s, but the voltage runs from "
            f"{origin:g} to {origin + len(trace) / rate:g} s. Give a start and a later stop within "
            "it, on the signal's own clock."
        )
    if np.isnan(trace[first:last]).any():
        raise InputError(
            "Samples are missing (NaN) during the step, so its spikes cannot be counted. "
            "Give a start and a stop between which no sample is missing."
        )
    values = features_of(trace, rate, first, last, find_train(trace, rate, first, last))
    return {
        name: value / float((1.0 * unit).simplified.magnitude) * unit
        for (name, unit), value in zip(FEATURES.items(), values, strict=True)
    }


def find_train(
    trace: Trace, rate: float, first: int, last: int, is_compiled: bool = False
) -> np.ndarray:
    """Return the landmarks of the spikes in a step from sample `first` to just before `last`."""
    edges, step = np.array([first, last]), Step(first, last, np.nan, np.nan)
    protocol = Protocol(ProtocolName.STEP, np.nan, edges[None], [step], [], None, edges)
    start, stop = max(first - round(_AROUND_S * rate), 0), last + round(_AROUND_S * rate)
    peaks = start + find_spikes(trace.part(start, stop), rate).peaks
    marks = find_landmarks(trace, rate, peaks, protocol, is_compiled=is_compiled)
    return marks[is_within(marks, first, last)]


def features_of(trace: Trace, rate: float, first: int, last: int, train: np.ndarray) -> Array:
    """Return the twelve `FEATURES` of a step that has this `train`; NaN where undefined."""
    times = np.maximum(spike_times(train) - first, 0) / rate
    intervals, is_last = np.diff(times), np.arange(len(train)) == len(train) - 1
    is_cut = is_last & ~(train["trough"] <= train["threshold"] + _RETURN_V)
    whole = (train["fast_trough_at"] < last) & ~is_cut
    depths = np.nan_to_num(train["fast_trough"] - train["slow_trough"]) * ~is_last
    delays = np.nan_to_num(train["slow_trough_at"] - train["fast_trough_at"]) / rate
    values = {
        "rate": len(train) / ((last - first) / rate),
        "peak": _mean(train["peak"]),
        "fast_trough": _mean(train["fast_trough"][whole]),
        "slow_trough": _mean(depths[whole]),
        "slow_trough_time": _mean(delays[:-1] / intervals),
        "width": _mean(train["whole_width"][whole]) / rate,
        "rest": _mean(trace[max(first - round(_REST_S * rate), 0) : first]),
        "latency": _mean(times[:1]),
        "first_interval": _mean(intervals[:1]),
        "interval_cv": intervals.std() / intervals.mean() if len(intervals) else np.nan,
        "adaptation": _mean(np.diff(intervals) / (intervals[1:] + intervals[:-1])),
        "mean_interval": _mean(intervals),
    }
    return np.array([values[name] for name in FEATURES])


def _mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.sum()) / len(known) if len(known) else np.nan
