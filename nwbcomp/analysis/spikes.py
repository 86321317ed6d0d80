"""Spike detection with a threshold taken from the histogram of extrema (Rossant et al. 2012)."""

import math
from dataclasses import dataclass

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.peaks import LEVELS, Survey, survey
from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_VOLTAGE
from nwbcomp.core.trace import Trace, as_trace, rate_of, start_of
from nwbcomp.core.units import Array, magnitude

_BINS = 20
# Only a spike moves by this much within 2 ms on both flanks, or by the larger figure on one.
_SHARP, _VERY_SHARP = 10e-3, 30e-3
# The transient that a bridge leaves at a step's edge is as sharp, but both thin and low.
_THIN, _LOW = 0.3e-3, 40e-3
# What rises further above the spikes' feet is an artefact, and no measure for the others.
_TALLEST = 0.1


@dataclass(frozen=True, eq=False)
class Detection:
    """The spikes of a trace, in SI units.

    Attributes
    ----------
    peaks, heights : ndarray
        The sample and the voltage of each spike's peak.
    threshold, hit_rate, false_alarm_rate : float
        See `detect_spikes`.
    extrema : ndarray
        The number of maxima and minima at each of `peaks.LEVELS`.
    """

    peaks: np.ndarray
    heights: Array
    threshold: float
    hit_rate: float
    false_alarm_rate: float
    extrema: np.ndarray


def detect_spikes(
    voltage: neo.AnalogSignal, *, threshold: pq.Quantity | None = None
) -> neo.SpikeTrain:
    """Find the spikes in a membrane potential.

    The voltages at which dV/dt changes sign form two modes, fluctuations and spike peaks, and the
    threshold is put in the emptiest stretch of their histogram [1]_. With each mode taken as
    normal, the hit rate is ``1 - Phi((threshold - mu_2) / sigma_2)``, and the false-alarm rate is
    the same for the lower mode. Only brief peaks count, so a plateau is not a spike, and a trace in
    which no peak has a spike's shape has none.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        A compensated trace. In a raw one, the electrode's drop can pass for spikes.
    threshold : Quantity, optional
        A voltage to use in place of the automatic threshold.

    Returns
    -------
    neo.SpikeTrain
        The times of the peaks, with their voltages as the array annotation ``peak``. The
        annotations ``threshold``, ``hit_rate`` and ``false_alarm_rate`` are NaN where there are too
        few spikes to tell. A spike cut by an edge has the time of its highest sample.

    References
    ----------
    .. [1] Rossant, Fontaine, Magnusson and Brette (2012), J Neurophysiol 108: 2629-2639.

    Examples
    --------
    >>> ms = np.arange(2000) / 10
    >>> trace = -65 + 90 * np.exp(-((ms - 50) ** 2)) + 80 * np.exp(-((ms - 120) ** 2))
    >>> detect_spikes(neo.AnalogSignal(trace, units="mV", sampling_rate=10 * pq.kHz)).times
    array([0.05, 0.12]) * s
    """
    trace, rate, start = voltage_trace(voltage), rate_of(voltage), start_of(voltage)
    level = None if threshold is None else magnitude(threshold, pq.V, "threshold")
    found = find_spikes(trace, rate, level)
    return neo.SpikeTrain(
        (start + found.peaks / rate) * pq.s,
        t_start=start * pq.s,
        t_stop=(start + len(trace) / rate) * pq.s,
        sampling_rate=rate * pq.Hz,
        name="spikes",
        array_annotations={"peak": found.heights * 1e3 * pq.mV},
        threshold=found.threshold * 1e3 * pq.mV,
        hit_rate=found.hit_rate,
        false_alarm_rate=found.false_alarm_rate,
    )


def voltage_trace(voltage: neo.AnalogSignal) -> Trace:
    """The user's voltage as a trace, unless its size shows that its unit is wrong."""
    trace = as_trace(voltage, pq.V, "voltage")
    low, high = trace.extent()
    if max(-low, high) > LARGEST_VOLTAGE:
        raise InputError(
            f"the voltage spans {low:.3g} to {high:.3g} V, which looks like millivolts labelled as "
            "volts. If so, correct its unit."
        )
    return trace


def find_spikes(volts: Trace | Array, rate: float, threshold: float | None = None) -> Detection:
    """`detect_spikes` on SI numbers."""
    found = survey(volts if isinstance(volts, Trace) else Trace(volts), rate)
    if threshold is None:
        threshold = _automatic_threshold(found)
    spikes = found.peaks[found.peaks["height"] > threshold]
    lower = (_median(found.extrema) <= LEVELS) & (found.extrema > 0) & (threshold >= LEVELS)
    return Detection(
        spikes["index"].copy(),
        spikes["height"].copy(),
        threshold,
        _share_above(threshold, spikes["height"], np.ones(len(spikes))),
        _share_above(threshold, np.asarray(LEVELS[lower], np.float64), found.extrema[lower]),
        found.extrema,
    )


def _automatic_threshold(found: Survey) -> float:
    """The histogram's valley between the feet and the peaks of unmistakable spikes, or NaN.

    Over the whole range, the widest valley can lie between rest and a step's plateau, or between
    the first spike of a burst and the others.
    """
    sure = found.peaks[_unmistakable(found.peaks)]
    if not len(sure):
        return math.nan
    depth = np.where(sure["cut"], np.maximum(sure["rise"], sure["quick_fall"]), sure["rise"])
    tall = depth >= min(depth.max(), _TALLEST) / 2
    foot = float(np.median((sure["height"] - depth)[tall]))
    top = min(sure["height"].max(), foot + _TALLEST)
    lowest = sure["height"][sure["height"] >= foot + (top - foot) / 3].min()
    occupied = np.flatnonzero(found.extrema)
    counts, edges = np.histogram(
        LEVELS[occupied], _BINS, (foot, top), weights=found.extrema[occupied]
    )
    counts = counts[: np.searchsorted(edges, min(lowest, top)) - 1]
    emptiest = np.flatnonzero(np.diff(counts == counts.min(), prepend=False, append=False))
    first, last = max(emptiest.reshape(-1, 2)[::-1], key=lambda run: run[1] - run[0])
    return float(edges[first] + edges[last]) / 2


def _unmistakable(peaks: np.ndarray) -> np.ndarray:
    rise, fall = peaks["quick_rise"], peaks["quick_fall"]
    sharp = (np.minimum(rise, fall) >= _SHARP) | (rise >= _VERY_SHARP)
    transient = (peaks["width"] < _THIN) & (peaks["rise"] < _LOW)
    return np.where(peaks["cut"], np.maximum(rise, fall) >= _LOW, sharp & ~transient)


def _median(counts: np.ndarray) -> float:
    total = np.cumsum(counts)
    return float(LEVELS[np.searchsorted(total, total[-1] / 2)])


def _share_above(threshold: float, values: Array, counts: np.ndarray) -> float:
    """The share above `threshold` of a normal distribution fitted to a mode."""
    if counts.sum() < 2:
        return math.nan
    mean = np.average(values, weights=counts)
    spread = math.sqrt(np.average((values - mean) ** 2, weights=counts))
    return math.erfc((threshold - mean) / max(spread * math.sqrt(2), 1e-12)) / 2
