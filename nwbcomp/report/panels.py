"""The page's sections on one electrode: traces, resistance, checks and steps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import quantities as pq
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nwbcomp.analysis.family import StepFamily
from nwbcomp.analysis.quality import Checks, run_checks
from nwbcomp.analysis.shapes import spike_shapes
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import as_trace, start_of
from nwbcomp.report import checks as evidence
from nwbcomp.report.decimation import extremes
from nwbcomp.report.electrode import draw_kernels, draw_tracks
from nwbcomp.report.overview import Overview
from nwbcomp.report.sections import Picture, Section, Table
from nwbcomp.report.steps import plot_fi_curve, plot_iv_curve
from nwbcomp.report.style import ACCENT, CURRENT, axes_or_new, new_figure
from nwbcomp.report.traces import (
    EDGE_VIEW,
    SPIKE_VIEW,
    draw_zoom,
    plot_compensation,
    plot_trace,
    sharpest_edge,
    typical_spike,
)
from nwbcomp.report.wording import counted, megaohms, number

_WIDTH = 10
_WIDE_VIEW = (-0.1, 0.2)
_MOST_OVERLAID, _MOST_MEASURED = 24, 500


def electrode_sections(
    sweeps: Sequence[Overview], results: Sequence[Compensation]
) -> list[Section]:
    """The sections on the `sweeps` of one electrode, whose traces are among `results`."""
    traces: list[str | Table | Picture] = []
    checks: list[str | Table | Picture] = []
    stepped = [sweep for sweep in sweeps if len(sweep.steps)]
    if len(stepped) > 1:
        traces.append(_family_picture(stepped, results))
    for sweep, role in _featured(sweeps):
        result, label = results[sweep.index], f"{sweep.name}{role}"
        traces.append(_sweep_picture(result, label))
        checks += _check_pictures(result, run_checks(result), sweep, label)
    sections = [
        Section("Raw and compensated", traces),
        Section("The electrode", [_electrode_picture(sweeps)]),
        Section("Checks", checks),
    ]
    return [*sections, _steps_section(stepped)] if stepped else sections


def _featured(sweeps: Sequence[Overview]) -> list[tuple[Overview, str]]:
    """The sweep that shows most among the best, and likewise among the worst if they differ."""

    def interest(sweep: Overview) -> tuple[bool, bool, bool, float]:
        tested = np.isfinite([sweep.figure("residual_resistance"), sweep.quality.coefficient])
        return tested[0], tested[1], sweep.spike_count > 0, sweep.correction

    severities = sorted({sweep.severity for sweep in sweeps})
    best, worst = (
        max((sweep for sweep in sweeps if sweep.severity == severity), key=interest)
        for severity in (severities[0], severities[-1])
    )
    if best is worst:
        return [(best, "")]
    return [(sweep, f" ({sweep.quality.verdict})") for sweep in (best, worst)]


def _row(figure: Figure, count: int) -> list[Axes]:
    return [axes_or_new(ax) for ax in figure.subplots(1, count, squeeze=False)[0]]


def _family_picture(sweeps: Sequence[Overview], results: Sequence[Compensation]) -> Picture:
    ordered = sorted(sweeps, key=lambda sweep: sweep.steps["amplitude"].iloc[0])
    places = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_OVERLAID)).round().astype(int)
    figure = new_figure(_WIDTH, 4.2)
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[3.5, 1])
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(places)))
    # The weak steps go on top, where the trains of the strong ones do not hide them.
    for place, colour in zip(places[::-1], colours[::-1], strict=True):
        result = results[ordered[place].index]
        signals = [result.raw, result.voltage, result.current, result.current]
        for ax, signal, unit in zip(axes.flat, signals, [pq.mV] * 2 + [pq.pA] * 2, strict=True):
            positions, values = extremes(as_trace(signal, unit, "signal"), 800)
            ax.plot(positions / result.electrode.rate, values, color=colour, linewidth=0.6)
    for ax in axes.flat:
        axes_or_new(ax).margins(x=0)
    axes[0, 0].set(title="Raw", ylabel="Voltage (mV)")
    axes[0, 1].set(title="Compensated")
    axes[1, 0].set(xlabel="Time in the sweep (s)", ylabel="Current (pA)")
    axes[1, 1].set(xlabel="Time in the sweep (s)")
    which = f"{len(places)} of the {len(sweeps)}" if len(places) < len(sweeps) else "All the"
    return Picture.of(figure, f"{which} sweeps with steps, on the same scale.")


def _sweep_picture(result: Compensation, label: str) -> Picture:
    edge, spike, rate = sharpest_edge(result), typical_spike(result), result.electrode.rate
    zooms = [(edge, EDGE_VIEW, "edge"), (spike, SPIKE_VIEW, "peak")]
    if len(result.raw) > 3 * rate and (edge or spike):
        zooms.insert(0, (spike, _WIDE_VIEW, "peak") if spike else (edge, _WIDE_VIEW, "edge"))
    shown = [(index, view, name) for index, view, name in zooms if index is not None]
    figure = new_figure(_WIDTH, 6.8 if shown else 3.5)
    halves = figure.subfigures(2 if shown else 1, 1, squeeze=False, hspace=0.03)[:, 0]
    above, below = halves[0].subplots(2, sharex=True, height_ratios=[3, 1])
    plot_compensation(result, above).set_xlabel("")
    plot_trace(result.current, below, color=CURRENT, linewidth=0.5)
    halves[0].align_ylabels()
    caption = f"{label}: the whole sweep"
    if shown:
        axes = halves[1].subplots(
            2, len(shown), sharex="col", height_ratios=[2.6, 1], squeeze=False
        )
        for letter, (index, view, name), (top, bottom) in zip("abc", shown, axes.T, strict=False):
            draw_zoom(result, index, view, name, top, bottom).get_legend().remove()
            top.set_title(letter, loc="left", color=ACCENT, fontweight="bold")
        for index in dict.fromkeys(index for index, _, _ in shown):
            letters = ",".join(c for c, zoom in zip("abc", shown, strict=False) if zoom[0] == index)
            below.annotate(
                letters,
                (start_of(result.raw) + index / rate, 1),
                xycoords=below.get_xaxis_transform(),
                ha="center",
                va="bottom",
                color=ACCENT,
                fontweight="bold",
            )
        halves[1].align_ylabels()
        told = {_WIDE_VIEW: "300 ms of it", SPIKE_VIEW: "a typical spike"}
        told[EDGE_VIEW] = "the sharpest change of current, where the trace should bend but not jump"
        caption += "".join(f"; ({c}) {told[z[1]]}" for c, z in zip("abc", shown, strict=False))
    return Picture.of(figure, f"{caption}.")


def _electrode_picture(sweeps: Sequence[Overview]) -> Picture:
    figure = new_figure(_WIDTH, 2.9)
    left, right = map(axes_or_new, figure.subplots(1, 2, width_ratios=[2, 1]))
    draw_tracks([sweep.track for sweep in sweeps], left)
    draw_kernels([sweep.track.electrode for sweep in sweeps], right)
    unknown = " This method gives no error." if all(np.isnan(s.error) for s in sweeps) else ""
    return Picture.of(
        figure,
        "Left: the resistance that was subtracted. If the amplifier's bridge was on, this is what "
        f"it had left, which can be zero or negative.{unknown} Right: the kernel, which is the "
        "electrode's response to a brief pulse of current. Its area is the resistance.",
    )


def _check_pictures(
    result: Compensation, checks: Checks, sweep: Overview, label: str
) -> list[Picture]:
    figure = new_figure(_WIDTH, 3.1)
    left, right = _row(figure, 2)
    evidence.draw_signature(checks.signature, left)
    evidence.draw_coefficient(checks.coefficient, right)
    caption = (
        f"{label}. Left: the response to a step, measured from the changes of the current. An "
        "electrode makes it jump; a membrane rises smoothly from zero."
    )
    if np.isfinite(residue := sweep.figure("residual_resistance")):
        tolerance = megaohms(sweep.figure("residual_tolerance"))
        caption += f" A jump of {megaohms(residue)} is left, and ±{tolerance} is tolerated."
    caption += (
        " Right: how far spike peaks follow the current. This should vanish near the resistance "
        "that was used, or a little above it in a cell with small spikes."
    )
    pictures = [Picture.of(figure, caption)]
    return [*pictures, _spike_picture(result, checks, label)] if sweep.spike_count else pictures


def _spike_picture(result: Compensation, checks: Checks, label: str) -> Picture:
    found, figure = checks.spikes, new_figure(_WIDTH, 3)
    times = (start_of(result.raw) + found.peaks[:_MOST_MEASURED] / result.electrode.rate) * pq.s
    axes = _row(figure, 3 if checks.coefficient else 2)
    evidence.draw_detection(found, axes[0])
    evidence.plot_phase_plane(result.voltage, axes[1], spikes=times)
    caption = (
        f"{label}. Left: the trace's maxima and minima. A threshold of "
        f"{number(found.threshold * 1e3, 0, 'mV')} sets {counted(len(found.peaks), 'spike')} apart"
    )
    if np.isfinite([found.hit_rate, found.false_alarm_rate]).all():
        caption += f" (hit rate {found.hit_rate:.2%}, false alarms {found.false_alarm_rate:.2%})"
    caption += (
        f". {'Middle' if checks.coefficient else 'Right'}: the spikes in the phase plane. Under a "
        "fluctuating current, a wrong resistance shifts the loops sideways until they cross."
    )
    if checks.coefficient:
        evidence.plot_threshold(spike_shapes(result.voltage, times), axes[2])
        caption += " Right: each spike's onset against the depolarisation in the 10 ms before it."
    return Picture.of(figure, caption)


def _steps_section(sweeps: Sequence[Overview]) -> Section:
    usable = [sweep for sweep in sweeps if sweep.quality.verdict != "bad"]
    if not usable:
        return Section("Steps", ["Every sweep with a step is bad, so nothing is read off them."])
    family = StepFamily.of(pd.concat([sweep.steps for sweep in usable], ignore_index=True))
    values = {
        "Rest": number(float(family.rest), 1, "mV"),
        "Input resistance": number(float(family.input_resistance), 0, "MΩ"),
        "Time constant": number(float(family.time_constant), 1, "ms"),
        "Sag": number(float(family.sag) * 100, 0, "%"),
        "Rheobase": number(float(family.rheobase), 0, "pA"),
        "f\N{EN DASH}I slope": number(float(family.fi_slope), 3, "Hz/pA"),
    }
    without = "" if len(usable) == len(sweeps) else ", leaving out the bad sweeps"
    caption = f"From {counted(len(family.steps), 'step')} after compensation{without}."
    parts: list[str | Table | Picture] = [Table(list(values), [list(values.values())], caption)]
    if len(family.fi_curve) > 1:
        figure = new_figure(_WIDTH, 2.9)
        left, right = _row(figure, 2)
        plot_iv_curve(family, left)
        plot_fi_curve(family, right)
        caption = "Left: steps without spikes, and the input resistance. Right: the firing rate."
        parts.append(Picture.of(figure, caption))
    return Section("Steps", parts)
