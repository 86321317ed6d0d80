"""A generalized integrate-and-fire model's plots, and the report's section that holds them."""

import numpy as np
import quantities as pq
from matplotlib.axes import Axes

from nwbcomp.core.errors import InputError
from nwbcomp.models.gif.fitting import CITATION, COUPLING_CITATION
from nwbcomp.models.gif.measurement import GIFMeasurement
from nwbcomp.models.gif.model import GIF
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

#: The unit and label of each kernel that `plot_adaptation` can draw.
KERNELS = {"eta": ("pA", "Outward current (pA)"), "gamma": ("mV", "Rise of the threshold (mV)")}


def plot_adaptation(model: GIF, ax: Axes | None = None, *, kernel: str = "eta") -> Axes:
    """Draw the current or the rise of the threshold after one spike, with its standard error.

    Parameters
    ----------
    model : GIF
        A fitted model, as `nwbcomp.models.fit_gif` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    kernel : {"eta", "gamma"}
        The spike-triggered current (eta) or rise of the threshold (gamma).

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in pA or mV against the ms since the peak.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA, rate=10 * pq.kHz)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_gif(voltage, current)
    >>> nwbcomp.report.plot_adaptation(model, kernel="gamma").get_ylabel()
    'Rise of the threshold (mV)'
    """
    if kernel not in KERNELS:
        raise InputError(f"There is no kernel {kernel!r}. Choose one of: {', '.join(KERNELS)}.")
    table, ax, (unit, label) = _fitted(model).kernels, axes_or_new(ax), KERNELS[kernel]
    ax.axhline(0, color=RAW, linewidth=0.5, zorder=0)
    times, values = table["since_spike_ms"].to_numpy(), table[f"{kernel}_{unit}"].to_numpy()
    _draw_band(ax, times, values, table[f"{kernel}_error_{unit}"].to_numpy(), kernel)
    return label_log_axes(ax, "Time after the peak (ms)", label)


def plot_coupling(model: GIF, ax: Axes | None = None) -> Axes:
    """Draw an iGIF's steady threshold against the voltage, with its standard error.

    Parameters
    ----------
    model : GIF
        A coupled model, as `nwbcomp.models.fit_gif` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against mV. Where the threshold lies above the diagonal, only a quick rise
        makes the model fire.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(2 * pq.s, mean=250 * pq.pA, rate=10 * pq.kHz)
    >>> voltage = sim.Rig(sim.RefractoryEIFCell()).record(current).membrane
    >>> model = nwbcomp.models.fit_gif(voltage, current, coupled=True)
    >>> nwbcomp.report.plot_coupling(model).get_ylabel()
    'Steady threshold (mV)'
    """
    table, ax = _fitted(model).coupling, axes_or_new(ax)
    if table.empty:
        return say_instead(ax, "A plain GIF has\nno coupling")
    voltage, threshold, error = table.to_numpy().T
    _draw_band(ax, voltage, threshold, error, "threshold")
    ax.plot(voltage, voltage, color=RAW, linewidth=1, label="voltage")
    return label_axes(ax, "Voltage (mV)", "Steady threshold (mV)")


def _draw_scan(model: GIF, ax: Axes) -> Axes:
    """Draw the evidence for each time constant of each coupling, and ring the chosen ones."""
    scan, ax = _fitted(model).scan, axes_or_new(ax)
    taken = model.coupling_decays.rescale(pq.ms).magnitude
    for (count, rows), colour in zip(
        scan.groupby("couplings"), (RAW, COMPENSATED, ACCENT), strict=False
    ):
        ax.plot(rows["decay_ms"], rows["evidence"], ".-", color=colour, label=f"coupling {count}")
        best = rows[np.isclose(rows["decay_ms"], taken[count - 1] if count <= len(taken) else 0)]
        ax.plot(best["decay_ms"], best["evidence"], "o", color=colour, fillstyle="none", ms=9)
    return label_log_axes(ax, "Time constant (ms)", "Log-evidence above the GIF's")


def _fitted(model: GIF) -> GIFMeasurement:
    measurement = getattr(model, "measurement", None)
    if not isinstance(measurement, GIFMeasurement):
        raise InputError("Only a fitted GIF has these curves. Pass the result of fit_gif.")
    return measurement


def _draw_band(ax: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str) -> None:
    ax.fill_between(x, y - error, y + error, color=COMPENSATED, alpha=0.2, linewidth=0)
    ax.plot(x, y, color=COMPENSATED, label=label)


def gif_section(
    model: GIF, measured: GIFMeasurement, validation: Validation | None, label: str | None
) -> Section:
    """Return a section with the prediction, kernels and parameters. `label` names the model."""
    method = (
        f"A generalized integrate-and-fire model was fitted to {float(measured.duration):.3g} s "
        f"with {measured.spike_count} spikes by regression and likelihood (Pozzorini et al. 2015), "
        "with its kernels as sums of exponentials."
    )
    fit = (
        "When its spikes are forced at the recorded times, the model explains "
        f"{measured.explained_variance:.0%} of the variance of the voltage between them. It "
        "predicts the spike times better than a constant rate does, by "
        f"{measured.information:.1f} bits per spike."
    )
    parts: list[str | Picture] = [fit, _kernels(model)]
    kind, citations = "Generalized", [CITATION]
    if model.coupled:
        decays = ", ".join(f"{decay:g}" for decay in sorted(model.si.coupling_decays * 1e3))
        method += f" Its threshold follows its voltage (after Mensi et al. 2016; {decays} ms)."
        kind, citations = "Inactivating generalized", [CITATION, COUPLING_CITATION]
        parts.append(_coupling(model))
    return model_section(kind, label, model, validation, method, parts, citations)


def _kernels(model: GIF) -> Picture:
    figure = new_figure(3)
    for kernel, ax in zip(KERNELS, figure.subplots(1, 2), strict=True):
        plot_adaptation(model, ax, kernel=kernel)
    return Picture.of(
        figure,
        "The current (eta) and the rise of the threshold (gamma) that each spike triggers, with "
        "standard errors. At times below the shortest interspike interval, the data do not "
        "determine gamma.",
    )


def _coupling(model: GIF) -> Picture:
    figure = new_figure(3)
    left, right = figure.subplots(1, 2)
    plot_coupling(model, left)
    _draw_scan(model, right)
    return Picture.of(
        figure,
        "Left: the steady threshold at each voltage. Where the threshold lies above the voltage, "
        "only a quick rise makes the model fire. Right: the evidence for each time constant, with "
        "a ring on those that were chosen.",
    )
