"""Plots of traces: raw against compensated, whole and in detail."""

from collections.abc import Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq
from matplotlib.axes import Axes

from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import CHUNK, as_trace, loaded, rate_of, start_of
from nwbcomp.core.units import Array, scale_to
from nwbcomp.report.decimation import extremes
from nwbcomp.report.electrode import plot_resistance
from nwbcomp.report.style import (
    COMPENSATED,
    CURRENT,
    RAW,
    add_legend,
    axes_or_new,
    label_axes,
    say_instead,
)
from nwbcomp.traces.peaks import excerpt
from nwbcomp.traces.spike_mask import mask_around
from nwbcomp.traces.spikes import find_spikes

# There is one bin for each pixel of a wide plot.
_BINS = 2000
# The current is averaged for this long on either side of an edge, since a monitor's noise can
# exceed a step from sample to sample.
_EDGE_MEAN_S = 0.5e-3
# An edge this close before or after a spike's peak shows little, and gets only this weight.
_HIDDEN_BEFORE_S, _HIDDEN_AFTER_S, _HIDDEN_SHARE = 2e-3, 4e-3, 0.3
# Edges within this fraction of each other count as equal, and the first is chosen.
_TIE_SHARE = 0.1
# A smaller error at an edge is rounding in a current that never changes.
_LEAST_ERROR_V = 1e-9
# Without the default method's estimate, the resistance is assumed to be off by this much.
_UNKNOWN_ERROR_OHM = 1e6

# The close views are long enough for the electrode to settle, or for a spike to end.
_SPANS_S = {"edge": (-2e-3, 8e-3), "peak": (-6e-3, 10e-3)}


def plot_result(result: Compensation, axes: Sequence[Axes] | None = None) -> Any:
    """Draw the raw and compensated traces, the current and the resistance, on three axes.

    Parameters
    ----------
    result : Compensation
        One compensated sweep.
    axes : sequence of three matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The three axes, in mV, pA and MOhm against seconds.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> [ax.get_ylabel() for ax in nwbcomp.report.plot_result(result)]
    ['Voltage (mV)', 'Current (pA)', 'Resistance (MΩ)']
    """
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(
            3, sharex=True, height_ratios=[3, 1, 1.3], figsize=(9, 6), layout="constrained"
        )
    if np.shape(np.asarray(axes, dtype=object)) != (3,):
        raise InputError(
            "A result is drawn on three axes: traces, current and resistance. Give three axes, or "
            "use nwbcomp.report.plot_compensation for the traces alone."
        )
    plot_compensation(result, axes[0]).set_xlabel("")
    plot_trace(result.injected, axes[1], color=CURRENT).set_xlabel("")
    plot_resistance(result, axes[2])
    return axes


def plot_trace(signal: neo.AnalogSignal, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw a signal against seconds: a voltage in mV, and a current in pA.

    A long signal is reduced to the extremes of short bins, so no spike is lost. Zooming in reduces
    it again with finer bins.

    Parameters
    ----------
    signal : neo.AnalogSignal
        One channel. Anything but a voltage or a current keeps its own unit.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    **line
        Passed to ``Axes.plot``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, against seconds.

    Examples
    --------
    >>> signal = neo.AnalogSignal([0, 0.2, 0.2, 0], "nA", sampling_rate=1 * pq.kHz)
    >>> ax = nwbcomp.report.plot_trace(signal, color="black")
    >>> ax.get_ylabel(), ax.lines[0].get_ydata()
    ('Current (pA)', array([  0., 200., 200.,   0.]))
    """
    unit, label = _choose_unit(signal := loaded(signal))
    trace, rate, start = as_trace(signal, unit, "signal"), rate_of(signal), start_of(signal)
    ax = axes_or_new(ax)
    positions, values = extremes(trace, _BINS)
    if "c" not in line:
        line.setdefault("color", COMPENSATED)
    if "lw" not in line:
        line.setdefault("linewidth", 0.7)
    (drawn,) = ax.plot(start + positions / rate, values, **line)

    def refine(zoomed: Axes) -> None:
        ends = (np.sort(zoomed.get_xlim()) - start) * rate + [-1, 2]
        first, last = np.clip(ends, 0, len(trace)).astype(int)
        positions, values = extremes(trace, _BINS, first, last)
        drawn.set_data(start + positions / rate, values)

    ax.callbacks.connect("xlim_changed", refine)
    ax.margins(x=0)
    ax.set(xlabel="Time (s)", ylabel=label)
    return ax


def plot_compensation(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the compensated trace over the raw one.

    Parameters
    ----------
    result : Compensation
        One compensated sweep.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against seconds.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> ax = nwbcomp.report.plot_compensation(result)
    >>> ax.get_legend_handles_labels()[1]
    ['raw', 'compensated']
    """
    ax = plot_trace(result.raw, ax, color=RAW, label="raw")
    return add_legend(plot_trace(result.voltage, ax, label="compensated"))


def plot_edge(result: Compensation, ax: Axes | None = None) -> Axes:
    """Zoom in on the change of current at which the residual error can be largest.

    Parameters
    ----------
    result : Compensation
        One compensated sweep.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against ms from the edge. They show a note if the current never changes.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> nwbcomp.report.plot_edge(result).get_xlabel()
    'ms from the edge at 0.100 s'
    """
    index = worst_edge(result)
    if index is None:
        return say_instead(axes_or_new(ax), "The current never changes")
    return _draw_zoom(result, index, "edge", axes_or_new(ax))


def plot_spike(result: Compensation, ax: Axes | None = None) -> Axes:
    """Zoom in on the spike of median height.

    Parameters
    ----------
    result : Compensation
        One compensated sweep.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against ms from the peak. They show a note if there is no spike.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_5"))
    >>> np.round(nwbcomp.report.plot_spike(result).get_xlim())
    array([-6., 10.])
    """
    found = find_spikes(as_trace(result.voltage, pq.V, "voltage"), result.electrode.rate)
    if not len(found.peaks):
        return say_instead(axes_or_new(ax), "No spikes")
    index = int(found.peaks[np.argsort(found.heights)[len(found.peaks) // 2]])
    return _draw_zoom(result, index, "peak", axes_or_new(ax))


def worst_edge(result: Compensation) -> int | None:
    """Return the sample at which the change of current times the resistance's error is largest."""
    current, rate = result.as_sweep().current, result.electrode.rate
    peaks = find_spikes(as_trace(result.voltage, pq.V, "voltage"), rate).peaks
    span = max(round(_EDGE_MEAN_S * rate), 1)
    before, after = round(_HIDDEN_BEFORE_S * rate), round(_HIDDEN_AFTER_S * rate)
    largest, best = 0.0, None
    for start in range(0, len(current), CHUNK):
        part = excerpt(current, start - span, min(start + CHUNK, len(current)) + span)
        means = np.convolve(part, np.full(span, 1 / span), "valid")
        changes = np.nan_to_num(np.abs(means[span:] - means[:-span]))
        changes *= _estimate_error(result, (start + np.arange(len(changes))) / rate)
        near = peaks[(peaks > start - after) & (peaks < start + CHUNK + before)] - start
        changes[mask_around(near, before, after, len(changes))] *= _HIDDEN_SHARE
        k = int(np.argmax(changes >= (1 - _TIE_SHARE) * changes.max()))
        if changes[k] > max((1 + _TIE_SHARE) * largest, _LEAST_ERROR_V):
            steepest = np.argmax(np.nan_to_num(np.abs(np.diff(part[k : k + 2 * span]))))
            largest, best = changes[k], start - span + k + int(steepest) + 1
    return best


def _estimate_error(result: Compensation, times: Array) -> Array:
    """Return the likely error of the resistance at these times, in ohms."""
    used, reference = result.electrode, result.reference
    if isinstance(reference, Skipped):
        return np.full(len(times), _UNKNOWN_ERROR_OHM)
    miss = np.interp(reference.times, used.times, used.resistance) - reference.resistance
    return np.interp(times, reference.times, np.hypot(miss, reference.resistance_error))


def _draw_zoom(result: Compensation, index: int, centre: str, ax: Axes) -> Axes:
    """Draw the traces around the sample `index`. `centre` names the event at that sample."""
    rate, (start, stop) = result.electrode.rate, _SPANS_S[centre]
    first, last = round(start * rate), round(stop * rate) + 1
    times = np.arange(first, last) / rate * 1e3
    curves = (result.raw, RAW, "raw"), (result.voltage, COMPENSATED, "compensated")
    for signal, color, label in curves:
        values = excerpt(as_trace(signal, pq.mV, label), index + first, index + last)
        ax.plot(times, values, color=color, label=label, lw=1.3 if len(times) < 1000 else 0.8)
    ax.margins(x=0)
    xlabel = f"ms from the {centre} at {start_of(result.raw) + index / rate:.3f} s"
    return label_axes(ax, xlabel, "Voltage (mV)")


def _choose_unit(signal: Any) -> tuple[pq.Quantity, str]:
    if not isinstance(signal, pq.Quantity) or scale_to(signal, pq.mV) is not None:
        return pq.mV, "Voltage (mV)"
    if scale_to(signal, pq.pA) is not None:
        return pq.pA, "Current (pA)"
    return signal.units, signal.dimensionality.string
