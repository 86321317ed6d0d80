"""Impedance profiles as Bode plots, and their section of the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from nwbcomp.report.sections import Picture, Section, Table
from nwbcomp.report.style import COMPENSATED, axes_or_new, new_figure
from nwbcomp.traces.impedance.profile import ImpedanceProfile

_MOST_LABELS = 8  # A longer legend would cover the curves.


def plot_impedance(profile: ImpedanceProfile, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw the impedance's magnitude with two standard errors, and mark any resonance.

    Parameters
    ----------
    profile : ImpedanceProfile
        A profile from `analysis.impedance_profile` or `load_impedance`.
    ax : Axes, optional
        Where to draw; by default in a new figure.
    **line
        Passed to Matplotlib's ``plot``.

    Returns
    -------
    Axes
        The axes, with the magnitude in MOhm against the frequency in Hz, on a logarithmic axis.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> noise = sim.ornstein_uhlenbeck(1 * pq.s, mean=0 * pq.pA, std=50 * pq.pA)
    >>> sweep = sim.Rig(sim.PassiveCell()).record(noise)
    >>> profile = nwbcomp.analysis.impedance_profile(sweep.membrane, sweep.current)
    >>> nwbcomp.report.plot_impedance(profile).get_ylabel()
    'Impedance (MΩ)'
    """
    ax = axes_or_new(ax)
    hertz, size = profile.frequencies.magnitude, profile.magnitude.magnitude
    margin = 2 * profile.error.magnitude
    colour = ax.plot(hertz, size, **{"color": COMPENSATED, **line})[0].get_color()
    ax.fill_between(hertz, size - margin, size + margin, color=colour, alpha=0.2, linewidth=0)
    if profile.resonance_strength > 1:
        peak = float(profile.resonance_frequency)
        ax.plot(peak, np.interp(peak, hertz, size), "o", color=colour)
    return _against_frequency(ax, "Impedance (MΩ)")


def plot_impedance_phase(profile: ImpedanceProfile, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw the angle by which the voltage leads the current.

    Parameters
    ----------
    profile : ImpedanceProfile
        A profile from `analysis.impedance_profile` or `load_impedance`.
    ax : Axes, optional
        Where to draw; by default in a new figure.
    **line
        Passed to Matplotlib's ``plot``.

    Returns
    -------
    Axes
        The axes, with the phase in degrees against the frequency in Hz, on a logarithmic axis.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> noise = sim.ornstein_uhlenbeck(1 * pq.s, mean=0 * pq.pA, std=50 * pq.pA)
    >>> sweep = sim.Rig(sim.PassiveCell()).record(noise)
    >>> profile = nwbcomp.analysis.impedance_profile(sweep.membrane, sweep.current)
    >>> nwbcomp.report.plot_impedance_phase(profile).get_ylabel()
    'Phase (°)'
    """
    ax = axes_or_new(ax)
    ax.plot(
        profile.frequencies.magnitude, profile.phase.magnitude, **{"color": COMPENSATED, **line}
    )
    return _against_frequency(ax, "Phase (°)")


def impedance_section(profiles: Mapping[tuple[str, ...], ImpedanceProfile]) -> Section:
    """Return the report's section on the profiles, which are keyed by the names of their sweeps."""
    figure = new_figure(3.2)
    left, right = figure.subplots(1, 2)
    ordered = sorted(profiles.values(), key=lambda profile: float(profile.mean_potential))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(ordered)))
    for profile, colour in zip(ordered, colours, strict=True):
        label = f"{float(profile.mean_potential):.0f} mV"
        plot_impedance(profile, left, color=colour)
        plot_impedance_phase(profile, right, color=colour, label=label)
    left.set_ylim(bottom=0)
    if len(ordered) <= _MOST_LABELS:
        right.legend(frameon=False, fontsize="small")
    header = ["Sweeps", "Holding (pA)", "Potential (mV)", "Resonance (Hz)", "Strength (Q)"]
    rows = [
        [
            " and ".join(names),
            round(float(profile.holding_current)),
            f"{float(profile.mean_potential):.1f}",
            f"{float(profile.resonance_frequency):.1f}"
            if profile.resonance_strength > 1
            else "none",
            f"{profile.resonance_strength:.2f}",
        ]
        for names, profile in profiles.items()
    ]
    warnings = [f"{names[0]}: {w}" for names, profile in profiles.items() for w in profile.warnings]
    caption = (
        "The cell's impedance, darker at more negative potentials. Bands are two standard errors "
        "from noise, and dots mark resonances."
    )
    return Section(
        "Impedance",
        [Picture.of(figure, caption), Table(header, rows), *warnings],
        methods=(
            "The impedance was the ratio of the Fourier transforms of the membrane potential and "
            "the current, fitted locally in frequency. The strength of a resonance was the peak "
            "magnitude divided by the magnitude at the lowest frequencies."
        ),
    )


def _against_frequency(ax: Axes, label: str) -> Axes:
    ax.set(xscale="log", xlabel="Frequency (Hz)", ylabel=label)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax
