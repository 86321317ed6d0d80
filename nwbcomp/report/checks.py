"""Plots of the checks behind a verdict, and of spikes."""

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
from nwbcomp.report.style import ACCENT, COMPENSATED, RAW, axes_or_new, label_axes, say_instead
from nwbcomp.traces.peaks import LEVELS
from nwbcomp.traces.spikes import Detection, find_spikes, voltage_trace

# More loops than this only darken the picture, and slow it down.
_MOST_LOOPS = 200
# Over a spiking trace's range, a bin is about 2 mV wide.
_HISTOGRAM_BINS = 50


def plot_signature(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the edge check: the first milliseconds of the response to a step of current.

    The response is estimated from all the changes of current in the sweep. The raw response jumps.
    The compensated response should rise smoothly from zero, as a membrane's does.

    Parameters
    ----------
    result : Compensation
        One compensated sweep.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in MOhm against ms. They show a note if the current has no fast change.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> ax = nwbcomp.report.plot_signature(result)
    >>> ax.get_legend_handles_labels()[1]
    ['raw', 'compensated', 'membrane fit']
    """
    return draw_signature(run_checks(result).signature, axes_or_new(ax))


def plot_coefficient(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the quality coefficient against the resistance that is subtracted.

    The coefficient measures how much spike peaks follow the current. It should cross zero near the
    resistance that was used.

    Parameters
    ----------
    result : Compensation
        One compensated sweep, with ten spikes or more under a fluctuating current.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, against MOhm. They show a note if the sweep does not allow the check.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="noise_0"))
    >>> nwbcomp.report.plot_coefficient(result).get_xlabel()
    'Resistance subtracted (MΩ)'
    """
    return draw_coefficient(run_checks(result).coefficient, axes_or_new(ax))


def plot_detection(voltage: neo.AnalogSignal, ax: Axes | None = None) -> Axes:
    """Draw the histogram of a trace's maxima and minima, with the threshold for detecting spikes.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        A compensated trace, in any unit of voltage.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with counts against mV.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.ornstein_uhlenbeck(2 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
    >>> voltage = sim.Rig().record(current).membrane
    >>> ax = nwbcomp.report.plot_detection(voltage)
    >>> ax.get_legend_handles_labels()[1]
    ['extrema', 'spikes', 'threshold']
    """
    return draw_detection(find_spikes(voltage_trace(voltage), rate_of(voltage)), axes_or_new(ax))


def plot_phase_plane(
    voltage: neo.AnalogSignal, ax: Axes | None = None, *, spikes: pq.Quantity | None = None
) -> Axes:
    """Draw dV/dt against the voltage around each spike, for at most 200 evenly spread spikes.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        A compensated trace, in any unit of voltage.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    spikes : Quantity, optional
        The peaks' times, in any unit of time; by default they are detected.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in V/s against mV. They show a note if there is no spike.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.ornstein_uhlenbeck(2 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
    >>> voltage = sim.Rig().record(current).membrane
    >>> nwbcomp.report.plot_phase_plane(voltage).get_ylabel()
    'dV/dt (V/s)'
    """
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
    """Draw each spike's onset voltage against the slope before it, with the fitted line.

    Parameters
    ----------
    shapes : pandas.DataFrame
        The table that `nwbcomp.analysis.spike_shapes` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against V/s. They show a note if too few spikes are isolated.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.ornstein_uhlenbeck(2 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
    >>> voltage = sim.Rig().record(current).membrane
    >>> nwbcomp.report.plot_threshold(nwbcomp.analysis.spike_shapes(voltage)).get_ylabel()
    'Spike onset (mV)'
    """
    ax = axes_or_new(ax)
    try:
        line = threshold_dependence(shapes)
    except EstimationError:
        return say_instead(ax, "Too few isolated spikes")
    slopes = shapes["preceding_slope_V_per_s"]
    ax.plot(slopes, shapes["onset_mV"], ".", color=COMPENSATED, markersize=4)
    ends, slope = np.array([slopes.min(), slopes.max()]), float(line["slope"])
    label = f"slope {slope:.1f} ms, r = {float(line['correlation']):.2f}"
    ax.plot(ends, float(line["intercept"]) + slope * ends, c=ACCENT, label=label)
    return label_axes(ax, "Preceding slope (V/s)", "Spike onset (mV)")


def draw_signature(signature: Signature | None, ax: Axes) -> Axes:
    """Draw `plot_signature` from a finished check."""
    if signature is None:
        return say_instead(ax, "No fast change of current\naway from spikes")
    response = signature.response
    times = response.times * 1e3
    ax.axhline(0, color="#dddddd", linewidth=0.8)
    ax.plot(times, response.raw / 1e6, color=RAW, label="raw")
    ax.plot(times, response.compensated / 1e6, color=COMPENSATED, label="compensated")
    ax.plot(times, signature.membrane / 1e6, "--", color=ACCENT, linewidth=1, label="membrane fit")
    ax.margins(x=0)
    return label_axes(ax, "Time after a step of current (ms)", "Voltage per current (MΩ)")


def draw_coefficient(coefficient: Coefficient | None, ax: Axes) -> Axes:
    """Draw `plot_coefficient` from a finished check."""
    if coefficient is None:
        return say_instead(ax, "The check needs ten spikes\nunder a fluctuating current")
    used, root = coefficient.resistance / 1e6, coefficient.vanishes_at / 1e6
    ax.axhspan(-coefficient.chance, coefficient.chance, color="#eeeeee", label="chance")
    ax.axhline(0, color="#cccccc", linewidth=0.8)
    ax.plot(used + coefficient.changes / 1e6, coefficient.values, color=COMPENSATED)
    ax.plot(used, coefficient.value, "o", color=COMPENSATED, label=f"used: {used:.1f} MΩ")
    if not np.isnan(root):
        ax.plot(root, 0, "x", color=ACCENT, markeredgewidth=2, label=f"zero: {root:.1f} MΩ")
    ax.margins(x=0)
    return label_axes(ax, "Resistance subtracted (MΩ)", "Quality coefficient", ylim=(-1, 1))


def draw_detection(found: Detection, ax: Axes) -> Axes:
    """Draw `plot_detection` from a finished detection."""
    occupied = np.flatnonzero(found.extrema)
    if not len(occupied):
        return say_instead(ax, "The trace has no extrema")
    levels = LEVELS[occupied] * 1e3
    counts, edges = np.histogram(levels, _HISTOGRAM_BINS, weights=found.extrema[occupied])
    ax.stairs(counts, edges, fill=True, color=RAW, label="extrema")
    if len(found.peaks):
        peaks, _ = np.histogram(np.clip(found.heights * 1e3, edges[0], edges[-1]), edges)
        ax.stairs(peaks, edges, fill=True, color=COMPENSATED, label="spikes")
        ax.axvline(found.threshold * 1e3, color=ACCENT, linestyle="--", label="threshold")
    return label_axes(ax, "Voltage (mV)", "Count", yscale="log", ylim=(0.5, None))
