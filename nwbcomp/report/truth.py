"""A plot of a compensation against the true values of a simulation."""

from collections.abc import Sequence

import numpy as np
import quantities as pq
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nwbcomp.core.result import Compensation
from nwbcomp.report.style import ACCENT, COMPENSATED, RAW, add_legend, axes_or_new, new_figure
from nwbcomp.report.traces import plot_trace
from nwbcomp.simulation.rig import Recording

# The close view is long enough for a few spikes, and short enough to distinguish the traces.
_ZOOM = 0.25 * pq.s
# The true resistance changes slowly, so one sample in this many draws it.
_TRUTH_STRIDE = 100


def plot_against_truth(pairs: Sequence[tuple[Compensation, Recording]]) -> Figure:
    """Draw all sweeps, the resistance over time, and a close view of the last sweep's end."""
    figure = new_figure(8)
    whole, resistance, close = figure.subplots(3, height_ratios=[3, 2, 3])
    resistance.sharex(whole)
    for index, (result, truth) in enumerate(pairs):
        prefix = "_" if index else ""  # A legend leaves out labels that begin so.
        plot_trace(result.raw, whole, color=RAW, label=f"{prefix}raw")
        plot_trace(result.voltage, whole, label=f"{prefix}compensated")
        _draw_resistance(result, truth, axes_or_new(resistance), prefix)
    result, truth = pairs[-1]
    last = slice(len(result.raw) - int((_ZOOM * result.raw.sampling_rate).simplified), None)
    plot_trace(result.raw[last], close, color=RAW, label="raw")
    plot_trace(result.voltage[last], close, linewidth=2.2, label="compensated")
    plot_trace(truth.membrane[last], close, color=ACCENT, linewidth=0.7, label="true")
    whole.set_xlim(0, float(result.raw.t_stop.rescale(pq.s)))
    titles = "The recording", "The electrode clogs", "The end of the last sweep"
    for ax, title in zip((whole, resistance, close), titles, strict=True):
        ax.set_title(title, loc="left")
        add_legend(ax)
    return figure


def _draw_resistance(result: Compensation, truth: Recording, ax: Axes, prefix: str) -> None:
    times, true = truth.resistance.times.rescale(pq.s), truth.resistance.rescale(pq.MOhm).magnitude
    ax.plot(times[::_TRUTH_STRIDE], true[::_TRUTH_STRIDE], color=ACCENT, label=f"{prefix}true")
    estimate, error = (np.ravel(s.magnitude) for s in (result.resistance, result.resistance_error))
    times = result.resistance.times.magnitude
    label = f"{prefix}estimated, with its standard error"
    ax.errorbar(times, estimate, error, fmt="o", markersize=3, color=COMPENSATED, label=label)
    ax.set(xlabel="Time (s)", ylabel="Resistance (M\N{GREEK CAPITAL LETTER OMEGA})")
