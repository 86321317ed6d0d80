"""Plots of a family of steps."""

import numpy as np
from matplotlib.axes import Axes

from nwbcomp.analysis.family import StepFamily
from nwbcomp.report.sections import Picture, significant
from nwbcomp.report.style import (
    ACCENT,
    COMPENSATED,
    add_legend,
    axes_or_new,
    label_axes,
    new_figure,
    say_instead,
)


def plot_fi_curve(family: StepFamily, ax: Axes | None = None) -> Axes:
    """Draw the firing rate against the step's size, with the rheobase.

    Parameters
    ----------
    family : StepFamily
        What `nwbcomp.analysis.step_family` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in Hz against pA. They show a note if the cell never fired.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> currents = [sim.step(0.4 * pq.s, amplitude=size * pq.pA) for size in (50, 300, 500)]
    >>> voltages = [sim.Rig().record(current).membrane for current in currents]
    >>> ax = nwbcomp.report.plot_fi_curve(nwbcomp.analysis.step_family(voltages, currents))
    >>> ax.get_legend_handles_labels()[1]
    ['rheobase 300 pA']
    """
    ax, curve, rheobase = axes_or_new(ax), family.fi_curve, float(family.rheobase)
    if not curve["rate_Hz"].any():
        return say_instead(ax, "No step made the cell fire")
    ax.plot(curve["amplitude_pA"], curve["rate_Hz"], "o-", color=COMPENSATED, markersize=4)
    if not np.isnan(rheobase):
        ax.axvline(rheobase, color=ACCENT, linestyle=":", label=f"rheobase {rheobase:.0f} pA")
        add_legend(ax)
    ax.set(xlabel="Step (pA)", ylabel="Firing rate (Hz)")
    return ax


def plot_iv_curve(family: StepFamily, ax: Axes | None = None) -> Axes:
    """Draw the steady deflection in steps without spikes, with the input resistance's line.

    Parameters
    ----------
    family : StepFamily
        What `nwbcomp.analysis.step_family` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in mV against pA. They show a note if the cell fired in every step.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> currents = [sim.step(0.4 * pq.s, amplitude=size * pq.pA) for size in (-100, -50)]
    >>> voltages = [sim.Rig(sim.PassiveCell()).record(current).membrane for current in currents]
    >>> ax = nwbcomp.report.plot_iv_curve(nwbcomp.analysis.step_family(voltages, currents))
    >>> ax.get_legend_handles_labels()[1]
    ['100 MΩ']
    """
    ax, steps = (
        axes_or_new(ax),
        family.steps[family.steps["is_used"]].dropna(subset="deflection_mV"),
    )
    if steps.empty:
        return say_instead(ax, "The cell fired in every step")
    amplitudes, resistance = steps["amplitude_pA"], float(family.input_resistance)
    ends = np.array([min(amplitudes.min(), 0), max(amplitudes.max(), 0)])
    if not np.isnan(resistance):
        # The line of a cell that fires by itself does not pass through zero.
        weakest = steps.loc[amplitudes.abs().nsmallest(3).index]
        offset = (weakest["deflection_mV"] - weakest["amplitude_pA"] * resistance / 1e3).median()
        label = f"{significant(resistance)} MΩ"
        ax.plot(ends, ends * resistance / 1e3 + offset, ":", color=ACCENT, label=label)
    ax.plot(amplitudes, steps["deflection_mV"], "o", color=COMPENSATED, markersize=4)
    return label_axes(ax, "Step (pA)", "Steady deflection (mV)")


def draw_family(family: StepFamily) -> list[Picture]:
    """Return a picture of both curves, if the steps have several sizes."""
    if len(family.fi_curve) < 2:
        return []
    figure = new_figure(2.9)
    left, right = figure.subplots(1, 2)
    plot_iv_curve(family, left)
    plot_fi_curve(family, right)
    caption = (
        "Left: the steady deflection in steps without spikes, with the line of the input "
        "resistance. Right: the firing rate in each step."
    )
    return [Picture.of(figure, caption)]
