"""Plots of the evidence behind a verdict, and of spikes."""

import neo
import numpy as np
import pandas as pd
import quantities as pq
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from nwbcomp.analysis.checks import run_checks
from nwbcomp.analysis.coefficient import Coefficient
from nwbcomp.analysis.shapes import phase_plane, threshold_dependence
from nwbcomp.analysis.signature import Signature
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import rate_of
from nwbcomp.report.style import ACCENT, COMPENSATED, RAW, add_legend, axes_or_new, say_instead
from nwbcomp.traces.peaks import LEVELS
from nwbcomp.traces.spikes import Detection, find_spikes, voltage_trace

_MOST_LOOPS = 200


def plot_signature(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the first milliseconds of the response to a step, as measured from the whole current.

    The raw response jumps. The compensated one should rise smoothly from zero, as a membrane does.
    """
    return draw_signature(run_checks(result).signature, axes_or_new(ax))


def plot_coefficient(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the quality coefficient against the resistance. It should vanish near the one used."""
    return draw_coefficient(run_checks(result).coefficient, axes_or_new(ax))


def plot_detection(voltage: neo.AnalogSignal, ax: Axes | None = None) -> Axes:
    """Draw the histogram of a trace's extrema, with the threshold that sets its spikes apart."""
    return draw_detection(find_spikes(voltage_trace(voltage), rate_of(voltage)), axes_or_new(ax))


def plot_phase_plane(
    voltage: neo.AnalogSignal, ax: Axes | None = None, *, spikes: pq.Quantity | None = None
) -> Axes:
    """Draw dV/dt against the voltage around each spike; of very many, 200 spread over the trace."""
    volts, slopes = (values.magnitude for values in phase_plane(voltage, spikes))
    ax = axes_or_new(ax)
    if not len(volts):
        return say_instead(ax, "No spikes")
    loops = np.stack([volts, slopes], axis=2)[:: (len(volts) - 1) // _MOST_LOOPS + 1]
    alpha = float(np.clip(3 / np.sqrt(len(loops)), 0.2, 1))
    ax.add_collection(LineCollection(list(loops), color=COMPENSATED, linewidth=0.5, alpha=alpha))
    ax.autoscale_view()
    ax.set(xlabel="Voltage (mV)", ylabel="dV/dt (V/s)")
    return ax


def plot_threshold(shapes: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each onset of `spike_shapes` against the slope before it, with the fitted line."""
    ax = axes_or_new(ax)
    try:
        line = threshold_dependence(shapes)
    except EstimationError:
        return say_instead(ax, "Too few isolated spikes")
    slopes = shapes["preceding_slope_V_per_s"]
    ax.plot(slopes, shapes["onset_mV"], ".", color=COMPENSATED, markersize=4)
    ends = np.array([slopes.min(), slopes.max()])
    label = f"slope {float(line['slope']):.1f} ms, r = {float(line['correlation']):.2f}"
    ax.plot(ends, float(line["intercept"]) + float(line["slope"]) * ends, c=ACCENT, label=label)
    ax.set(xlabel="Preceding slope (V/s)", ylabel="Spike onset (mV)")
    add_legend(ax)
    return ax


def draw_signature(signature: Signature | None, ax: Axes) -> Axes:
    """`plot_signature` for a finished check."""
    if signature is None:
        return say_instead(ax, "No fast change of current\naway from spikes")
    response = signature.response
    times = response.times * 1e3
    ax.axhline(0, color="#dddddd", linewidth=0.8)
    ax.plot(times, response.raw / 1e6, color=RAW, label="raw")
    ax.plot(times, response.compensated / 1e6, color=COMPENSATED, label="compensated")
    ax.plot(times, signature.membrane / 1e6, "--", color=ACCENT, linewidth=1, label="membrane fit")
    ax.set(xlabel="Time after a step of current (ms)", ylabel="Voltage per current (MΩ)")
    ax.margins(x=0)
    add_legend(ax)
    return ax


def draw_coefficient(coefficient: Coefficient | None, ax: Axes) -> Axes:
    """`plot_coefficient` for a finished check."""
    if coefficient is None:
        return say_instead(ax, "Needs ten spikes under\na fluctuating current")
    used, root = coefficient.resistance / 1e6, coefficient.vanishes_at / 1e6
    ax.axhspan(-coefficient.chance, coefficient.chance, color="#eeeeee", label="chance")
    ax.axhline(0, color="#cccccc", linewidth=0.8)
    ax.plot(used + coefficient.changes / 1e6, coefficient.values, color=COMPENSATED)
    ax.plot(used, coefficient.value, "o", color=COMPENSATED, label=f"used: {used:.1f} MΩ")
    if not np.isnan(root):
        ax.plot(root, 0, "x", color=ACCENT, markeredgewidth=2, label=f"zero: {root:.1f} MΩ")
    ax.set(xlabel="Resistance subtracted (MΩ)", ylabel="Quality coefficient", ylim=(-1, 1))
    ax.margins(x=0)
    add_legend(ax)
    return ax


def draw_detection(found: Detection, ax: Axes) -> Axes:
    """`plot_detection` for a finished detection."""
    occupied = np.flatnonzero(found.extrema)
    if not len(occupied):
        return say_instead(ax, "The trace has no extrema")
    levels = LEVELS[occupied] * 1e3
    counts, edges = np.histogram(levels, 50, weights=found.extrema[occupied])
    ax.stairs(counts, edges, fill=True, color=RAW, label="extrema")
    if len(found.peaks):
        peaks, _ = np.histogram(np.clip(found.heights * 1e3, edges[0], edges[-1]), edges)
        ax.stairs(peaks, edges, fill=True, color=COMPENSATED, label="spikes")
        ax.axvline(found.threshold * 1e3, color=ACCENT, linestyle="--", label="threshold")
    ax.set(yscale="log", ylim=(0.5, None), xlabel="Voltage (mV)", ylabel="Count")
    add_legend(ax)
    return ax
