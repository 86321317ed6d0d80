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
from nwbcomp.core.trace import CHUNK, as_trace, rate_of, start_of
from nwbcomp.core.units import Array, scale_to
from nwbcomp.report.decimation import extremes
from nwbcomp.report.electrode import plot_resistance
from nwbcomp.report.style import COMPENSATED, CURRENT, RAW, add_legend, axes_or_new, say_instead
from nwbcomp.traces.peaks import excerpt
from nwbcomp.traces.spikes import find_spikes

#: How many seconds before and after an edge, and a spike's peak, a zoom shows.
EDGE_VIEW, SPIKE_VIEW = (-2e-3, 8e-3), (-6e-3, 10e-3)

_BINS = 2000
_EDGE_TIME = 0.5e-3
_HIDDEN_BY_SPIKE = (2e-3, 4e-3)  # Seconds before and after its peak.


def plot_result(result: Compensation, axes: Sequence[Axes] | None = None) -> Any:
    """Draw the raw and compensated traces, the current and the resistance, on three axes."""
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(
            3, sharex=True, height_ratios=[3, 1, 1.3], figsize=(9, 6), layout="constrained"
        )
    if np.shape(np.asarray(axes, dtype=object)) != (3,):
        raise InputError(
            "a result is drawn on three axes: traces, current and resistance. "
            "Give three, or use nwbcomp.report.plot_compensation for the traces alone."
        )
    plot_compensation(result, axes[0]).set_xlabel("")
    plot_trace(result.current, axes[1], color=CURRENT).set_xlabel("")
    plot_resistance(result, axes[2])
    return axes


def plot_trace(signal: neo.AnalogSignal, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw a signal against seconds: a voltage in mV, and a current in pA.

    A long signal is reduced to the extremes of short bins, so no spike is lost, and reduced anew on
    zooming. Further keywords go to ``Axes.plot``.
    """
    unit, label = _display_unit(signal)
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
    """Draw the compensated trace over the raw one."""
    ax = plot_trace(result.raw, ax, color=RAW, label="raw")
    add_legend(plot_trace(result.voltage, ax, label="compensated"))
    return ax


def plot_edge(result: Compensation, ax: Axes | None = None) -> Axes:
    """Zoom in on the change of current at which the trace can be furthest off."""
    index = worst_edge(result)
    if index is None:
        return say_instead(axes_or_new(ax), "The current never changes")
    return draw_zoom(result, index, EDGE_VIEW, "edge", axes_or_new(ax))


def plot_spike(result: Compensation, ax: Axes | None = None) -> Axes:
    """Zoom in on the spike of median height."""
    index = typical_spike(result)
    if index is None:
        return say_instead(axes_or_new(ax), "No spikes")
    return draw_zoom(result, index, SPIKE_VIEW, "peak", axes_or_new(ax))


def worst_edge(result: Compensation) -> int | None:
    """The sample at which the change of current times the resistance's likely error is largest.

    An edge within a spike shows nothing, so it counts for less.
    """
    current, rate = as_trace(result.current, pq.A, "current"), result.electrode.rate
    peaks = find_spikes(as_trace(result.voltage, pq.V, "voltage"), rate).peaks
    span = max(round(_EDGE_TIME * rate), 1)
    before, after = (round(seconds * rate) for seconds in _HIDDEN_BY_SPIKE)
    largest, best = 0.0, None
    for start in range(0, len(current), CHUNK):
        part = excerpt(current, start - span, min(start + CHUNK, len(current)) + span)
        # Means on either side, since a monitor's noise can exceed a step from sample to sample.
        means = np.convolve(part, np.full(span, 1 / span), "valid")
        changes = np.nan_to_num(np.abs(means[span:] - means[:-span]))
        changes *= _likely_miss(result, (start + np.arange(len(changes))) / rate)
        near = np.zeros(len(changes), dtype=bool)
        for peak in peaks[(peaks > start - after) & (peaks < start + CHUNK + before)] - start:
            near[max(peak - before, 0) : peak + after] = True
        changes[near] *= 0.3
        # Of a step's two equal edges, the first is the one that people look at.
        k = int(np.argmax(changes >= 0.9 * changes.max()))
        if changes[k] > max(1.1 * largest, 1e-9):
            steepest = np.argmax(np.nan_to_num(np.abs(np.diff(part[k : k + 2 * span]))))
            largest, best = changes[k], start - span + k + int(steepest) + 1
    return best


def _likely_miss(result: Compensation, times: Array) -> Array:
    """The ohms by which the resistance may be off; alike at all times if there is no telling."""
    used, reference = result.electrode, result.reference
    if isinstance(reference, Skipped):
        return np.full(len(times), 1e6)
    miss = np.interp(reference.times, used.times, used.resistance) - reference.resistance
    return np.interp(times, reference.times, np.hypot(miss, reference.resistance_error))


def typical_spike(result: Compensation) -> int | None:
    """The peak's sample in the spike of median height."""
    found = find_spikes(as_trace(result.voltage, pq.V, "voltage"), result.electrode.rate)
    if not len(found.peaks):
        return None
    return int(found.peaks[np.argsort(found.heights)[len(found.peaks) // 2]])


def draw_zoom(
    result: Compensation,
    index: int,
    view: tuple[float, float],
    name: str,
    ax: Axes,
    current_ax: Axes | None = None,
) -> Axes:
    """The traces around the sample `index`, which is called `name`; and the current if wanted."""
    rate = result.electrode.rate
    first, last = round(view[0] * rate), round(view[1] * rate) + 1
    times = np.arange(first, last) / rate * 1e3
    curves = [(ax, result.raw, RAW, "raw"), (ax, result.voltage, COMPENSATED, "compensated")]
    if current_ax is not None:
        curves.append((current_ax, result.current, CURRENT, "current"))
    for axes, signal, color, label in curves:
        unit, quantity = _display_unit(signal)
        values = excerpt(as_trace(signal, unit, label), index + first, index + last)
        axes.plot(times, values, color=color, label=label, lw=1.3 if len(times) < 1000 else 0.8)
        axes_or_new(axes).set_ylabel(quantity)
        axes.margins(x=0)
    axes.set_xlabel(f"ms from the {name} at {start_of(result.raw) + index / rate:.3f} s")
    add_legend(ax)
    return ax


def _display_unit(signal: Any) -> tuple[pq.Quantity, str]:
    if not isinstance(signal, pq.Quantity) or scale_to(signal, pq.mV) is not None:
        return pq.mV, "Voltage (mV)"
    if scale_to(signal, pq.pA) is not None:
        return pq.pA, "Current (pA)"
    return signal.units, signal.dimensionality.string
