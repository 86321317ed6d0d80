"""Plots of a perisomatic model beside its cell, and its section of the report."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nwbcomp.core.trace import Trace
from nwbcomp.models.perisomatic.experiment import replay
from nwbcomp.models.perisomatic.outcome import PerisomaticFit
from nwbcomp.models.perisomatic.target import BRIEF_SHARE
from nwbcomp.models.perisomatic.trials import Trial
from nwbcomp.morphology.swc import APICAL
from nwbcomp.morphology.tree import Morphology
from nwbcomp.report.decimation import extremes
from nwbcomp.report.perisomatic_tables import (
    describe_model,
    describe_passive,
    feature_table,
    noise_table,
    parameter_table,
    sweep_table,
    validation_parts,
)
from nwbcomp.report.sections import Picture, Section, Table
from nwbcomp.report.style import (
    ACCENT,
    COMPENSATED,
    CURRENT,
    RAW,
    add_legend,
    axes_or_new,
    label_axes,
    new_figure,
    say_instead,
)
from nwbcomp.traces.spikes import find_spikes

_CITATION = (
    "Allen Institute for Brain Science. Allen Cell Types Database, technical white paper: "
    "Biophysical Modeling - Perisomatic."
)
_PANELS, _NOISE_PANELS = 6, 2  # Replayed sweeps fill three rows of two, one row with noise.
_TRACE_POINTS = 2000  # This is more than a panel's width in pixels.
_STEP_MARGIN_S = 0.1  # This much is shown on either side of the target step.
_SPIKE_WINDOW_S = (-3e-3, 8e-3)  # This covers a spike's upstroke and its fast trough.
_BORROWED = (
    "The morphology is borrowed from another cell, so the specific capacitance, the resistivity "
    "and the channel densities also make up for the difference between the two cells."
)


def _draw_morphology(morphology: Morphology, ax: Axes) -> Axes:
    """Draw the soma and the dendrites from above, the apical ones in grey."""
    shape = morphology.shape
    if shape is None:
        return say_instead(ax, "The traced points are not known")
    for section in shape.sections:
        x, y = (section.points[:, :2] - shape.soma[:2]).T
        ax.plot(x, y, color=RAW if section.kind == APICAL else CURRENT, linewidth=0.6)
    ax.plot(0, 0, "o", color=ACCENT, markersize=4)
    ax.set(xlabel="x (µm)", ylabel="y (µm)")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _draw_search(fit: PerisomaticFit, ax: Axes) -> Axes:
    """Draw each seed's best error by generation. It jumps where five more features come in."""
    for name, history in fit.history.items():
        colour = ACCENT if name == fit.model.channel_set else RAW
        ax.semilogy(history.T, color=colour, linewidth=0.8)[0].set_label(name)
    return label_axes(ax, "Generation", "Mean error (tolerances)")


def perisomatic_section(fit: PerisomaticFit, trial: Callable[[str], Trial], title: str) -> Section:
    """Return the report's section on `fit`. `trial` loads a sweep by its name."""
    tree = "borrowed " if fit.borrowed else ""
    parts: list[str | Table | Picture] = [
        f"{describe_model(fit)} Many sets of channel densities match a cell equally well, so the "
        "fitted densities are not measurements of the cell's channels.",
        *([_BORROWED] if fit.borrowed else []),
        *(f"Warning: {warning}" for warning in fit.warnings),
        *validation_parts(fit),
        Picture.of(
            _target_figure(fit, trial(fit.target.sweeps[0])),
            f"The {tree}reconstruction, the target step, and its middle spike.",
        ),
        feature_table(
            fit,
            f"The target step's features have a score of {fit.score:.2f}, which is their mean "
            "error in the white paper's tolerances",
        ),
        Picture.of(
            _fit_figure(fit),
            f"The mean response to the {fit.passive.stimulus} that set the capacitance, the "
            "firing rate in each step, and the progress of the search.",
        ),
    ]
    if shown := [trial(name) for name in _examples(fit)]:
        parts.append(
            Picture.of(
                _replay_figure(fit, shown),
                "The responses of the cell and the model in other sweeps.",
            )
        )
    if len(fit.experiment.noise):
        parts.append(
            noise_table(fit, "Explained variance under noise, and spike timing to within 5 ms.")
        )
    parts += [
        sweep_table(
            fit,
            "Each sweep's current, replayed on the model. The voltage is compared between spikes.",
        ),
        parameter_table(fit, "The model's parameters."),
    ]
    return Section(title, parts, _methods(fit), [_CITATION])


def _examples(fit: PerisomaticFit) -> list[str]:
    """Choose up to two noises, and a spread of the held-out steps or else of the other sweeps."""
    sweeps, noises = fit.experiment.sweeps, fit.experiment.noise["sweep"].tolist()[:_NOISE_PANELS]
    wanted = sweeps["stimulus"].isin(["step", "other"]) & ~sweeps["sweep"].isin(fit.target.sweeps)
    others = fit.held_out if len(fit.held_out) >= _PANELS - len(noises) else sweeps[wanted]
    names = others.sort_values("amplitude")["sweep"].tolist()
    places = np.linspace(0, len(names) - 1, min(_PANELS - len(noises), len(names)))
    return [names[round(place)] for place in places] + noises


def _methods(fit: PerisomaticFit) -> str:
    budget = fit.settings["budget"]
    optimiser = (
        "a genetic algorithm" if budget["optimiser"] == "genetic" else "differential evolution"
    )
    held_out = (
        f" The fit left out {len(fit.held_out)} of the steps, which served to test the model."
    )
    return (
        "A perisomatic model was adapted from those of the Allen Institute for Brain Science. "
        f"{describe_model(fit)} {describe_passive(fit)} The search used {optimiser} "
        f"({budget['population']} candidates, {sum(budget['generations'])} generations, "
        f"best of {budget['seeds']} seeds).{held_out if len(fit.held_out) else ''}"
    )


def _overlay(
    fit: PerisomaticFit, trial: Trial, ax: Axes, part: slice = slice(0, None)
) -> np.ndarray:
    volts, _ = replay(fit.model.simulator(), trial, fit.target.holding_for(trial))
    for values, colour, label in ((trial.volts, COMPENSATED, "cell"), (volts, ACCENT, "model")):
        places, kept = extremes(Trace(values[part], 1e3), _TRACE_POINTS)
        times = trial.start + (part.start + places) / trial.rate
        ax.plot(times, kept, color=colour, linewidth=0.5, label=label)
    ax.set(xlabel="Time (s)", ylabel="Voltage (mV)")
    ax.margins(x=0)
    return volts


def _target_figure(fit: PerisomaticFit, trial: Trial) -> Figure:
    figure = new_figure(3)
    cell, whole, spike = map(axes_or_new, figure.subplots(1, 3, width_ratios=[1.1, 2.5, 1]))
    _draw_morphology(fit.model.morphology, cell)
    part, margin = slice(0, None), round(_STEP_MARGIN_S * trial.rate)
    if trial.step:  # The sweep may hold further steps, which were not fitted.
        part = slice(max(trial.step.first - margin, 0), trial.step.last + margin)
    volts = _overlay(fit, trial, whole, part)
    add_legend(whole)
    around = np.arange(*(round(seconds * trial.rate) for seconds in _SPIKE_WINDOW_S))
    for values, colour in ((trial.volts[part], COMPENSATED), (volts[part], ACCENT)):
        peaks = find_spikes(values, trial.rate).peaks
        if len(peaks):
            shape = values.take(peaks[len(peaks) // 2] + around, mode="clip")
            spike.plot(around / trial.rate * 1e3, shape * 1e3, color=colour)
    spike.set(xlabel="Time from the peak (ms)")
    return figure


def _fit_figure(fit: PerisomaticFit) -> Figure:
    figure = new_figure(2.8)
    pulses, rates, search = map(axes_or_new, figure.subplots(1, 3))
    if fit.passive.sweeps:
        times, recorded, fitted = fit.passive.curves * 1e3
        pulses.plot(times, recorded, color=COMPENSATED, linewidth=0.7, label="cell")
        pulses.plot(times, fitted, color=ACCENT, label="passive model")
        label_axes(pulses, "Time from the onset (ms)", "Response (mV)")
    else:
        say_instead(pulses, "No usable pulses or steps")
    sweeps = fit.experiment.sweeps
    # The rate in a far briefer step is that of the first few spikes, and is not comparable.
    steps = sweeps[
        (sweeps["amplitude"] > 0) & (sweeps["duration"] > BRIEF_SHARE * fit.target.duration)
    ]
    for name, marker, colour in (("cell", "o", COMPENSATED), ("model", "x", ACCENT)):
        rate = steps[f"{name}_rate"]
        rates.plot(steps["amplitude"] * 1e12, rate, marker, color=colour, label=name)
    rates.axvline(fit.target.amplitude * 1e12, color=RAW, linewidth=0.8, label="target", zorder=0)
    label_axes(rates, "Step (pA)", "Rate (Hz)")
    _draw_search(fit, search)
    return figure


def _replay_figure(fit: PerisomaticFit, trials: Sequence[Trial]) -> Figure:
    columns = min(len(trials), 2)
    rows = -(-len(trials) // columns)
    figure = new_figure(2.1 * rows)
    for index, trial in enumerate(trials):
        ax = axes_or_new(figure.add_subplot(rows, columns, index + 1))
        _overlay(fit, trial, ax)
        what = f"{trial.step.amplitude * 1e12:.0f} pA" if trial.step else trial.kind()
        what += ", held out" if trial.name in fit.held_out["sweep"].tolist() else ""
        ax.set_title(f"{trial.name}: {what}", loc="left", fontsize="small", parse_math=False)
        if index == 0:
            add_legend(ax)
    return figure
