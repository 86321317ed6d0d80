"""The report's section on an integrate-and-fire model."""

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.models.eif.evaluation import Evaluation
from nwbcomp.models.eif.fitting import CITATION
from nwbcomp.models.eif.measurement import Measurement
from nwbcomp.models.eif.model import EIF, MEANINGS
from nwbcomp.report import eif as plots
from nwbcomp.report.sections import Picture, Section, Table, formatted
from nwbcomp.report.style import new_figure

#: A held-out sweep's voltage and current, and the time into it from which it was held out.
HeldOut = tuple[neo.AnalogSignal, neo.AnalogSignal, pq.Quantity]

_SHOWN_SPIKES = 10  # About as many as can be told apart in the panel of detail.


def model_section(
    model: EIF,
    measured: Measurement,
    validation: tuple[Evaluation, HeldOut] | None,
    label: str | None,
) -> Section:
    """The prediction, the curves and the parameters; `label` tells several models apart."""
    kind = "Refractory exponential" if model.refractory else "Exponential"
    method = (
        f"{'A' if model.refractory else 'An'} {kind.lower()} integrate-and-fire model was fitted "
        f"to {float(measured.duration):.3g} s with {measured.spike_count} spikes by the dynamic "
        "I-V method (Badel et al. 2008)."
    )
    if measured.refined:
        names = ", ".join(name.replace("_", " ") for name in measured.refined)
        method += f" Beyond that method, these were then adjusted to the spike times: {names}."
    parts: list[str | Table | Picture] = [method]
    parts += [f"Warning: {warning}" for warning in measured.warnings]
    if validation:
        evaluation, held_out = validation
        parts += [_scores(evaluation), _prediction(model, evaluation, held_out)]
        seconds = evaluation.sweeps["duration_ms"].sum() / 1e3
        method += f" It was validated on a further {seconds:.3g} s."
    else:
        parts.append("Nothing was held out, so the model's predictions are not validated.")
    parts.append(_curves(model, measured))
    if model.refractory:
        parts.append(_relaxation(model))
    parts.append(_parameters(model, measured))
    title = f"{kind} integrate-and-fire model{f' ({label})' if label else ''}"
    return Section(title, parts, method, [CITATION])


def _scores(scores: Evaluation) -> Table:
    def shown(value: float, form: str) -> str:
        return "-" if np.isnan(value) else form.format(float(value))

    rows = [
        ("Coincidence factor, 5 ms", scores.coincidence, scores.reliability, "{:.2f}"),
        ("Share of the cell's reliability", scores.ratio, np.nan, "{:.0%}"),
        ("Subthreshold RMS error", scores.subthreshold_error, scores.repeat_error, "{:.2f} mV"),
        ("Firing rate", scores.predicted_rate, scores.rate, "{:.2f} Hz"),
        ("Overlap of the voltage distributions", scores.overlap, np.nan, "{:.0%}"),
    ]
    caption = "Scores on data that the fit did not see. "
    if np.isnan(scores.reliability):
        caption += "No current was repeated, so the cell's own reliability is unknown."
    else:
        caption += "The cell's coincidence and error are between repeats of one current."
    cells = [[name, shown(model, form), shown(cell, form)] for name, model, cell, form in rows]
    return Table(["Measure", "Model", "Cell"], cells, caption)


def _prediction(model: EIF, evaluation: Evaluation, held_out: HeldOut) -> Picture:
    voltage, current, start = held_out
    filled = current.duplicate_with_new_data(hold_over_gaps(current.magnitude[:, 0]), current.units)
    prediction = model.simulate(filled)
    first, last = (float(t.rescale(pq.s)) for t in (voltage.t_start + start, voltage.t_stop))
    figure = new_figure(10, 5)
    axes = figure.subplot_mosaic("aaa;bbc")
    plots.plot_prediction(voltage, prediction, axes["a"]).set_xlim(first, last)
    detail = _SHOWN_SPIKES / max(float(evaluation.rate), 1.0)
    plots.plot_prediction(voltage, prediction, axes["b"]).set_xlim(first, min(first + detail, last))
    plots.plot_distribution(evaluation, axes["c"])
    return Picture.of(
        figure,
        f"Prediction against recording in the held-out part of {evaluation.sweeps['sweep'][0]}, "
        "whole and at its start; ticks mark the spikes. Lower right: all held-out voltages.",
    )


def _curves(model: EIF, measured: Measurement) -> Picture:
    figure = new_figure(10, 3.3)
    axes = figure.subplots(1, 2 + model.refractory, width_ratios=[2, 3, 4][: 2 + model.refractory])
    plots.plot_capacitance(model, axes[0])
    plots.plot_dynamic_iv(model, axes[1])
    caption = (
        "The capacitance is where the variance of the membrane current is least. Next to it, the "
        f"dynamic I-V curve from {float(measured.recovery):.0f} ms after a spike on, with standard "
        "errors."
    )
    if model.refractory:
        plots.plot_post_spike_curves(model, axes[2])
        caption += " Right: the curve in time slices after the peak, with the model as lines."
    return Picture.of(figure, caption)


def _relaxation(model: EIF) -> Picture:
    figure = new_figure(10, 2.8)
    for parameter, ax in zip(plots.RELAXING, figure.subplots(1, 3), strict=True):
        plots.plot_relaxation(model, ax, parameter=parameter)
    return Picture.of(
        figure,
        "The relaxation after a spike. Each point is one slice's curve fitted alone, with its "
        "standard error; the line is the model, fitted to all slices at once.",
    )


def _parameters(model: EIF, measured: Measurement) -> Table:
    rows = []
    for name, value in model.parameters.items():
        error = float(measured.errors.get(name, np.nan))
        cells = f"{float(value):.4g}", formatted(error, ".2g")
        rows.append([name, MEANINGS[name].description, *cells, MEANINGS[name].unit])
    caption = "The errors describe the scatter within this recording, not the compensation's error."
    return Table(["Parameter", "Meaning", "Value", "Standard error", "Unit"], rows, caption)
