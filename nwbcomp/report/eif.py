"""The dynamic I-V method's plots, and the report's section that holds them."""

import numpy as np
import pandas as pd
import quantities as pq
from matplotlib import colormaps
from matplotlib.axes import Axes

from nwbcomp.core.errors import InputError
from nwbcomp.models.eif.dynamics import relaxing
from nwbcomp.models.eif.fitting import CITATION
from nwbcomp.models.eif.measurement import Measurement
from nwbcomp.models.eif.model import EIF
from nwbcomp.report.prediction import Validation, model_section
from nwbcomp.report.sections import Picture, Section
from nwbcomp.report.style import (
    ACCENT,
    COMPENSATED,
    RAW,
    axes_or_new,
    label_axes,
    label_log_axes,
    new_figure,
    say_instead,
)

#: The unit and label of each parameter that `plot_relaxation` can draw.
RELAXING = {
    "time_constant": ("ms", "Time constant (ms)"),
    "rest": ("mV", "Rest (mV)"),
    "threshold": ("mV", "Threshold (mV)"),
}
_NO_RELAXATION = "A plain EIF has\nno relaxation"
# The positions of the drawn slices among all the slices. More would be hard to distinguish.
_SLICE_SHARES = np.linspace(0.15, 0.85, 4)
# The least room on either side of a relaxation, in ms or mV, and the least span of an I-V curve:
# on a narrower scale, noise would look like a trend.
_LEAST_ROOM, _LEAST_SPAN_PA = 2.0, 10.0


def plot_dynamic_iv(model: EIF, ax: Axes | None = None) -> Axes:
    """Draw the cell's dynamic I-V curve long after a spike, with standard errors, and the model's.

    Parameters
    ----------
    model : EIF
        A fitted model, as `nwbcomp.models.fit_eif` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in pA against mV.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_eif(voltage, current)
    >>> nwbcomp.report.plot_dynamic_iv(model).get_ylabel()
    'Membrane current (pA)'
    """
    curve, ax = _get_measurement(model).curve, axes_or_new(ax)
    if curve.empty:
        return say_instead(ax, "Too little time\nbetween spikes")
    _draw_curve(model, curve, ax, (COMPENSATED, ACCENT), ("cell", "model"))
    return _frame_curves(curve, ax)


def plot_post_spike_curves(model: EIF, ax: Axes | None = None) -> Axes:
    """Draw the I-V curves of four time slices after the spikes, and the model's.

    Parameters
    ----------
    model : EIF
        A refractory model, as `nwbcomp.models.fit_eif` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in pA against mV.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_eif(voltage, current)
    >>> len(nwbcomp.report.plot_post_spike_curves(model).get_legend().texts)
    4
    """
    curves, ax = _get_measurement(model).post_spike_curves, axes_or_new(ax)
    if curves.empty:
        return say_instead(ax, _NO_RELAXATION)
    slices = list(curves.groupby(["start_ms", "stop_ms"]))
    chosen = np.unique(np.rint(_SLICE_SHARES * (len(slices) - 1)).astype(int))
    for index, shade in zip(chosen, np.linspace(0.8, 0, len(chosen)), strict=True):
        (start, stop), curve = slices[index]
        colour = colormaps["viridis"](shade)
        _draw_curve(model, curve, ax, (colour, colour), (f"{start:g}-{stop:g} ms", None))
    return _frame_curves(pd.concat([slices[index][1] for index in chosen]), ax)


def plot_relaxation(model: EIF, ax: Axes | None = None, *, parameter: str = "threshold") -> Axes:
    """Draw how a parameter relaxes after a spike, in each time slice and in the model.

    Parameters
    ----------
    model : EIF
        A refractory model, as `nwbcomp.models.fit_eif` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    parameter : {"threshold", "rest", "time_constant"}
        The parameter to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV or ms against the ms since the peak.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_eif(voltage, current)
    >>> nwbcomp.report.plot_relaxation(model, parameter="rest").get_ylabel()
    'Rest (mV)'
    """
    if parameter not in RELAXING:
        raise InputError(
            f"The parameter {parameter!r} does not relax. Choose one of: {', '.join(RELAXING)}."
        )
    slices, ax = _get_measurement(model).relaxation, axes_or_new(ax)
    if slices.empty:
        return say_instead(ax, _NO_RELAXATION)
    unit, label = RELAXING[parameter]
    times = np.geomspace(model.si.refractory_period, slices["stop_ms"].max() / 1e3, 200)
    leak, rest, threshold = relaxing(model.si, times)
    fitted = {"time_constant": 1 / leak, "rest": rest, "threshold": threshold}[parameter] * 1e3
    values, errors = slices[f"{parameter}_{unit}"], slices[f"{parameter}_error_{unit}"]
    ax.errorbar(
        slices["since_spike_ms"], values, errors, fmt="o", ms=3, color=COMPENSATED, label="slices"
    )
    ax.plot(times * 1e3, fitted, color=ACCENT, label="model")
    # A slice with a very large error must not set the scale.
    low, high = fitted.min(), fitted.max()
    room = max(high - low, _LEAST_ROOM)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, low - room), min(top, high + room))
    return label_log_axes(ax, "Time after the peak (ms)", label)


def plot_capacitance(model: EIF, ax: Axes | None = None) -> Axes:
    """Draw the variance whose minimum gives the capacitance.

    Parameters
    ----------
    model : EIF
        A fitted model, as `nwbcomp.models.fit_eif` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the variance over its minimum against pF.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_eif(voltage, current)
    >>> trials, variance = nwbcomp.report.plot_capacitance(model).lines[0].get_data()
    >>> round(float(trials[variance.argmin()]), -1)  # The simulated cell has 260 pF.
    260.0
    """
    variance, ax = _get_measurement(model).variance, axes_or_new(ax)
    ax.plot(variance["capacitance_pF"], variance["variance"], color=COMPENSATED)
    ax.axvline(model.si.capacitance * 1e12, color=ACCENT, linewidth=1)
    ax.set(xlabel="Trial capacitance (pF)", ylabel="Variance / minimum", ylim=(0, None))
    return ax


def _get_measurement(model: EIF) -> Measurement:
    measurement = getattr(model, "measurement", None)
    if not isinstance(measurement, Measurement):
        raise InputError("Only a fitted EIF has curves to draw. Pass the result of fit_eif.")
    return measurement


def _draw_curve(model: EIF, curve: pd.DataFrame, ax: Axes, colours: tuple, labels: tuple) -> None:
    voltage = curve["voltage_mV"].to_numpy()
    points = {"fmt": "o", "ms": 2.5, "elinewidth": 0.7, "color": colours[0], "label": labels[0]}
    ax.errorbar(voltage, curve["current_pA"], curve["error_pA"], **points)
    since = np.average(curve["since_spike_ms"], weights=curve["dwell_ms"]) * pq.ms
    grid = np.linspace(voltage.min(), voltage.max() + 1, 200)
    fitted = model.membrane_current(grid * pq.mV, since).magnitude
    ax.plot(grid, fitted, color=colours[1], linewidth=1.2, label=labels[1])


def _frame_curves(curves: pd.DataFrame, ax: Axes) -> Axes:
    """Scale the axes to the ohmic part of the curves, since the spike's current is far larger."""
    current = curves["current_pA"]
    ohmic = current[curves["voltage_mV"] <= curves["voltage_mV"].iloc[current.argmax()]]
    room = max(ohmic.max() - ohmic.min(), _LEAST_SPAN_PA)
    ax.axhline(0, color=RAW, linewidth=0.5, zorder=0)
    ax.set_ylim(max(min(ohmic.min(), 0) - 0.6 * room, ax.get_ylim()[0]), ohmic.max() + 0.15 * room)
    return label_axes(ax, "Voltage (mV)", "Membrane current (pA)")


def eif_section(
    model: EIF, measured: Measurement, validation: Validation | None, label: str | None
) -> Section:
    """Return a section with the prediction, curves and parameters. `label` names the model."""
    kind = "Refractory exponential" if model.refractory else "Exponential"
    method = (
        f"{'A' if model.refractory else 'An'} {kind.lower()} integrate-and-fire model was fitted "
        f"to {float(measured.duration):.3g} s with {measured.spike_count} spikes by the dynamic "
        "I-V method (Badel et al. 2008)."
    )
    if measured.refined:
        names = ", ".join(name.replace("_", " ") for name in measured.refined)
        method += (
            " In addition to that method, these parameters were then adjusted to the spike times: "
            f"{names}."
        )
    parts = [_curves(model, measured), *([_relaxation(model)] if model.refractory else [])]
    return model_section(kind, label, model, validation, method, parts, [CITATION])


def _curves(model: EIF, measured: Measurement) -> Picture:
    figure = new_figure(3.3)
    axes = figure.subplots(1, 2 + model.refractory, width_ratios=[2, 3, 4][: 2 + model.refractory])
    plot_capacitance(model, axes[0])
    plot_dynamic_iv(model, axes[1])
    caption = (
        "The first panel shows the capacitance, which is where the variance of the membrane "
        "current is least. The second shows the dynamic I-V curve from "
        f"{float(measured.recovery):.0f} ms after a spike onwards, with standard errors."
    )
    if model.refractory:
        plot_post_spike_curves(model, axes[2])
        caption += (
            " The third shows the curve in time slices after a spike's peak, with the model as "
            "lines."
        )
    return Picture.of(figure, caption)


def _relaxation(model: EIF) -> Picture:
    figure = new_figure(2.8)
    for parameter, ax in zip(RELAXING, figure.subplots(1, 3), strict=True):
        plot_relaxation(model, ax, parameter=parameter)
    return Picture.of(
        figure,
        "The parameters relax after a spike. Each point is fitted to the curve of one time slice, "
        "and has its standard error. The line is the model, which is fitted to all slices at once.",
    )
