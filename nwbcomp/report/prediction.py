"""Any model's prediction against the recording: its plots, its scores and its parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq
from matplotlib.axes import Axes

from nwbcomp.analysis.spikes import detect_spikes
from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.models.response import Response
from nwbcomp.models.spiking.evaluation import Evaluation, is_stochastic
from nwbcomp.models.spiking.parameters import meanings_of, spell
from nwbcomp.report.sections import Picture, Section, Table, formatted
from nwbcomp.report.style import (
    ACCENT,
    COMPENSATED,
    RAW,
    add_legend,
    axes_or_new,
    label_axes,
    new_figure,
)
from nwbcomp.report.traces import plot_trace

# This fraction of the time, at the highest voltages (the flanks of wide spikes), is not drawn.
_TAIL_SHARE = 0.01

_SHOWN_SPIKES = 10  # About this many spikes can be distinguished in the close view.


def plot_prediction(
    voltage: neo.AnalogSignal, prediction: Response, ax: Axes | None = None
) -> Axes:
    """Draw a model's response over the compensated `voltage`, with both spike trains above.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        A compensated trace, in any unit of voltage.
    prediction : Response
        What a model's ``simulate`` returns for the same current.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against seconds.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_eif(voltage, current)
    >>> ax = nwbcomp.report.plot_prediction(voltage, model.simulate(current))
    >>> ax.get_legend_handles_labels()[1]
    ['cell', 'model']
    """
    ax = plot_trace(voltage, ax, label="cell")
    plot_trace(prediction.voltage, ax, color=ACCENT, alpha=0.8, label="model")
    bottom, top = ax.get_ylim()
    trains = (detect_spikes(voltage), COMPENSATED, 0.065), (prediction.spikes, ACCENT, 0.015)
    for spikes, colour, above in trains:
        height = np.full(len(spikes), top + above * (top - bottom))
        ax.plot(spikes.times.rescale(pq.s).magnitude, height, "|", ms=6, color=colour)
    return add_legend(ax)


def plot_distribution(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Draw the cell's and the model's distribution of voltage, without the spikes.

    Parameters
    ----------
    evaluation : Evaluation
        What `nwbcomp.models.evaluate` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in percent of the time per mV against mV.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_eif(voltage, current)
    >>> ax = nwbcomp.report.plot_distribution(nwbcomp.models.evaluate(model, voltage, current))
    >>> ax.get_ylabel()
    'Time (% per mV)'
    """
    table, ax = evaluation.distribution, axes_or_new(ax)
    at_or_above = table[["recorded", "predicted"]].max(axis=1)[::-1].cumsum()[::-1]
    table = table[at_or_above > _TAIL_SHARE]
    voltage = table["voltage_mV"]
    ax.fill_between(voltage, 100 * table["recorded"], step="mid", color=RAW, lw=0, label="cell")
    ax.step(voltage, 100 * table["predicted"], where="mid", color=ACCENT, label="model")
    return label_axes(ax, "Voltage (mV)", "Time (% per mV)", ylim=(0, None))


class Validation(NamedTuple):
    """The scores on held-out data, and the whole of the first sweep among those data."""

    evaluation: Evaluation
    voltage: neo.AnalogSignal
    current: neo.AnalogSignal


def model_section(
    kind: str,
    label: str | None,
    model: Any,
    validation: Validation | None,
    method: str,
    own_parts: Sequence[str | Picture],
    citations: Sequence[str],
) -> Section:
    """Return a model's section: its warnings, prediction, `own_parts` and parameters."""
    parts: list[str | Table | Picture] = [method]
    parts += [f"Warning: {warning}" for warning in model.measurement.warnings]
    if validation:
        parts += [_scores(model, validation.evaluation), _prediction(model, validation)]
        seconds = validation.evaluation.sweeps["duration_ms"].sum() / 1e3
        method += f" It was validated on a further {seconds:.3g} s."
    else:
        parts.append("Nothing was held out, so the model's predictions are not validated.")
    title = f"{kind} integrate-and-fire model{f' ({label})' if label else ''}"
    return Section(title, [*parts, *own_parts, _parameters(model)], method, citations)


def _scores(model: Any, scores: Evaluation) -> Table:
    def shown(value: float, form: str) -> str:
        return "-" if np.isnan(value) else form.format(float(value))

    within = f"{float(scores.precision):g} ms"
    rows = [
        (f"Md*, {within}", scores.md_star, np.nan, "{:.2f}"),
        (f"Coincidence factor, {within}", scores.coincidence, scores.reliability, "{:.2f}"),
        ("Coincidence relative to the cell's reliability", scores.ratio, np.nan, "{:.0%}"),
        ("Subthreshold RMS error", scores.subthreshold_error, scores.repeat_error, "{:.2f} mV"),
        ("Firing rate", scores.predicted_rate, scores.rate, "{:.2f} Hz"),
        ("Overlap of the voltage distributions", scores.overlap, np.nan, "{:.0%}"),
    ]
    caption = "The scores are measured on data that were held out of the fit. "
    if np.isnan(scores.reliability):
        caption += "No current was repeated, so Md* and the cell's own reliability are unknown."
    else:
        caption += "The cell's coincidence factor and error compare repeats of the same current."
    if is_stochastic(model):
        caption += " The model is stochastic, and its scores are means over many runs."
    cells = [[name, shown(ours, form), shown(cell, form)] for name, ours, cell, form in rows]
    return Table(["Measure", "Model", "Cell"], cells, caption)


def _prediction(model: Any, validation: Validation) -> Picture:
    evaluation, voltage, current = validation
    start = evaluation.sweeps["start_ms"].iloc[0] * pq.ms
    filled = current.duplicate_with_new_data(hold_over_gaps(current.magnitude[:, 0]), current.units)
    prediction = model.simulate(filled)
    first, last = (float(t.rescale(pq.s)) for t in (voltage.t_start + start, voltage.t_stop))
    figure = new_figure(5)
    axes = figure.subplot_mosaic("aaa;bbc")
    plot_prediction(voltage, prediction, axes["a"]).set_xlim(first, last)
    detail = _SHOWN_SPIKES / max(float(evaluation.rate), 1.0)
    plot_prediction(voltage, prediction, axes["b"]).set_xlim(first, min(first + detail, last))
    plot_distribution(evaluation, axes["c"])
    return Picture.of(
        figure,
        "The prediction and the recording in the held-out part of "
        f"{evaluation.sweeps['sweep'][0]}, shown whole (top) and at its start (lower left). Ticks "
        "mark the spikes. Lower right: the distribution of all held-out voltages.",
    )


def _parameters(model: Any) -> Table:
    rows, meanings = [], meanings_of(model)
    for name, value in model.parameters.items():
        error = formatted(float(model.measurement.errors.get(name, np.nan)), ".2g")
        rows.append([name, meanings[name].description, spell(value), error, meanings[name].unit])
    caption = "The errors describe the scatter within this recording, not the compensation's error."
    return Table(["Parameter", "Meaning", "Value", "Standard error", "Unit"], rows, caption)
