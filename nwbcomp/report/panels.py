"""The page's sections on one electrode: traces, resistance, checks and steps."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq
from matplotlib import colormaps
from matplotlib.axes import Axes

from nwbcomp.analysis.checks import Checks, run_checks
from nwbcomp.analysis.family import StepFamily
from nwbcomp.analysis.shapes import spike_shapes
from nwbcomp.compensators.robust.measurements import DISAGREE, TESTS_WEIGHED
from nwbcomp.core.clamp import MembraneTestRecord, unused_tests
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.trace import as_trace, start_of
from nwbcomp.report import checks as plots
from nwbcomp.report.decimation import extremes
from nwbcomp.report.electrode import draw_kernels, draw_resistance, tests_of
from nwbcomp.report.membrane_tests import tabulate_tests
from nwbcomp.report.overview import Overview, find_worst
from nwbcomp.report.sections import Picture, Section, Table
from nwbcomp.report.steps import plot_fi_curve, plot_iv_curve
from nwbcomp.report.style import ACCENT, CURRENT, add_legend, axes_or_new, new_figure
from nwbcomp.report.traces import (
    EDGE_ZOOM,
    SPIKE_ZOOM,
    Zoom,
    draw_zoom,
    find_typical_spike,
    plot_compensation,
    plot_trace,
    worst_edge,
)
from nwbcomp.report.wording import counted, megaohms, number

_WIDTH_INCHES = 10
# Several membrane time constants around an edge or a spike, for a sweep longer than this, in
# whose whole picture they are too narrow to see.
_WIDE_EDGE, _WIDE_SPIKE, _LONG_SWEEP_S = Zoom(-0.1, 0.2, "edge"), Zoom(-0.1, 0.2, "peak"), 3
_ZOOM_CAPTIONS = {
    _WIDE_EDGE: "300 ms of it",
    _WIDE_SPIKE: "300 ms of it",
    EDGE_ZOOM: "its worst edge, where the trace should bend but not jump",
    SPIKE_ZOOM: "a typical spike",
}
# More sweeps cannot be told apart in one picture. Each gets about a bin for each of its pixels.
_MOST_OVERLAID, _OVERLAID_BINS = 24, 800
# More spikes add time, and nothing to the pictures of their shapes.
_MOST_MEASURED = 500


def build_electrode_sections(
    sweeps: Sequence[Overview], results: Sequence[Compensation], recipe: Recipe
) -> list[Section]:
    """The sections on the `sweeps` of one electrode, whose traces are among `results`."""
    traces: list[str | Table | Picture] = []
    checks: list[str | Table | Picture] = []
    stepped = [sweep for sweep in sweeps if len(sweep.steps)]
    if len(stepped) > 1:
        traces.append(_draw_family(stepped, results))
    for sweep, role in _choose_featured(sweeps):
        result, label = results[sweep.index], f"{sweep.name}{role}"
        traces.append(_draw_sweep(result, label))
        checks += _show_checks(result, run_checks(result), label)
    tests = tests_of(recipe, sweeps[0].electrode_name)
    sections = [
        Section("Raw and compensated", traces),
        Section("The electrode", [_draw_electrode(sweeps, tests), *_show_tests(sweeps, tests)]),
        Section("Checks", checks),
    ]
    return [*sections, _build_steps_section(stepped)] if stepped else sections


def build_edge_sections(sweep: Overview, result: Compensation, of_several: bool) -> list[Section]:
    """What the page opens on; nothing if the current never changes."""
    edge = worst_edge(result)
    if edge is None:
        return []
    figure = new_figure(_WIDTH_INCHES, 3.6)
    axes = figure.subplots(2, 2, sharex="col", height_ratios=[3, 1], width_ratios=[3, 2])
    add_legend(draw_zoom(result, edge, EDGE_ZOOM, *axes[:, 0]))
    draw_zoom(result, edge, _WIDE_EDGE, *axes[:, 1])
    figure.align_ylabels()
    caption = (
        f"{sweep.name} ({sweep.quality.verdict}){', the worst sweep' * of_several}: the change of "
        "current at which the trace can be furthest off. It should bend there, and not jump."
    )
    return [Section("The worst edge", [Picture.of(figure, caption)])]


def _choose_featured(sweeps: Sequence[Overview]) -> list[tuple[Overview, str]]:
    """The worst sweep, and the one that shows most among the best if their verdicts differ."""

    def interest(sweep: Overview) -> tuple[int, bool, bool, float]:
        has_spikes = np.isfinite(sweep.quality.coefficient), sweep.spike_count > 0
        return -sweep.severity, *has_spikes, sweep.correction

    worst, best = find_worst(sweeps), max(sweeps, key=interest)
    if best.severity == worst.severity:
        return [(worst, "")]
    return [(sweep, f" ({sweep.quality.verdict})") for sweep in (worst, best)]


def _add_letter(ax: Axes, letter: str) -> None:
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    ax.annotate(letter, (0, 1), (-30, 6), color=ACCENT, weight="bold", size="large", **place)


def _draw_family(sweeps: Sequence[Overview], results: Sequence[Compensation]) -> Picture:
    ordered = sorted(sweeps, key=lambda sweep: sweep.steps["amplitude"].iloc[0])
    places = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_OVERLAID)).round().astype(int)
    figure = new_figure(_WIDTH_INCHES, 4.2)
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[3.5, 1])
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(places)))
    # The weak steps go on top, where the trains of the strong ones do not hide them.
    for place, colour in zip(places[::-1], colours[::-1], strict=True):
        result = results[ordered[place].index]
        signals = [result.raw, result.voltage, result.current, result.current]
        for ax, signal, unit in zip(axes.flat, signals, [pq.mV] * 2 + [pq.pA] * 2, strict=True):
            positions, values = extremes(as_trace(signal, unit, "signal"), _OVERLAID_BINS)
            ax.plot(positions / result.electrode.rate, values, color=colour, linewidth=0.6)
    for ax in axes.flat:
        axes_or_new(ax).margins(x=0)
    axes[0, 0].set(title="Raw", ylabel="Voltage (mV)")
    axes[0, 1].set(title="Compensated")
    axes[1, 0].set(xlabel="Time in the sweep (s)", ylabel="Current (pA)")
    axes[1, 1].set(xlabel="Time in the sweep (s)")
    which = f"{len(places)} of the {len(sweeps)}" if len(places) < len(sweeps) else "All the"
    return Picture.of(figure, f"{which} sweeps with steps, on the same scale.")


def _draw_sweep(result: Compensation, label: str) -> Picture:
    """The whole sweep, and below it a row of close views, whose places are marked."""
    views = _choose_views(result)
    figure = new_figure(_WIDTH_INCHES, 6.8 if views else 3.5)
    halves = figure.subfigures(2 if views else 1, 1, squeeze=False, hspace=0.03)[:, 0]
    above, below = halves[0].subplots(2, sharex=True, height_ratios=[3, 1])
    plot_compensation(result, above).set_xlabel("")
    plot_trace(result.current, below, color=CURRENT, linewidth=0.5)
    halves[0].align_ylabels()
    caption, marks = f"{label}: the whole sweep", defaultdict(list)
    if views:
        axes = halves[1].subplots(
            2, len(views), sharex="col", height_ratios=[2.6, 1], squeeze=False
        )
        for letter, (index, zoom), (top, bottom) in zip("abc", views, axes.T, strict=False):
            _add_letter(draw_zoom(result, index, zoom, top, bottom), letter)
            bottom.set_ylim(below.get_ylim())
            caption += f"; ({letter}) {_ZOOM_CAPTIONS[zoom]}"
            marks[start_of(result.raw) + index / result.electrode.rate].append(letter)
        halves[1].align_ylabels()
    for time, letters in marks.items():
        place: dict[str, Any] = {"xycoords": below.get_xaxis_transform(), "va": "bottom"}
        below.annotate(",".join(letters), (time, 1), ha="center", c=ACCENT, weight="bold", **place)
    return Picture.of(figure, f"{caption}.")


def _choose_views(result: Compensation) -> list[tuple[int, Zoom]]:
    """The sample at the centre of each close view that the sweep has, with its zoom."""
    edge, spike = worst_edge(result), find_typical_spike(result)
    views = [(edge, EDGE_ZOOM), (spike, SPIKE_ZOOM)]
    if len(result.raw) > _LONG_SWEEP_S * result.electrode.rate and (edge or spike):
        views.insert(0, (spike, _WIDE_SPIKE) if spike else (edge, _WIDE_EDGE))
    return [(index, zoom) for index, zoom in views if index is not None]


def _draw_electrode(sweeps: Sequence[Overview], tests: Sequence[MembraneTestRecord]) -> Picture:
    figure = new_figure(_WIDTH_INCHES, 2.9)
    left, right = map(axes_or_new, figure.subplots(1, 2, width_ratios=[2, 1]))
    draw_resistance([sweep.timed for sweep in sweeps], left, tests)
    draw_kernels([sweep.timed.electrode for sweep in sweeps], right)
    unknown = " This method gives no error." if all(np.isnan(s.error) for s in sweeps) else ""
    return Picture.of(
        figure,
        "Left: the resistance that was subtracted. If the amplifier's bridge was on, this is what "
        f"it had left, which can be zero or negative.{unknown} Right: the kernel, which is the "
        "electrode's response to a brief pulse of current. Its area is the resistance.",
    )


def _show_tests(
    sweeps: Sequence[Overview], tests: Sequence[MembraneTestRecord]
) -> Iterator[str | Table]:
    """Their figures, and what became of them."""
    if measured := [(test.source or "", test) for test in tests if test.figures]:
        caption = "Membrane tests in voltage clamp, each figure with one standard error."
        table = tabulate_tests(measured, caption)
        rows = [[str(cell).replace("+-", "±") for cell in row] for row in table.rows]
        yield Table([name.replace("MOhm", "MΩ") for name in table.header], rows, caption)
    yield from unused_tests(tests)
    yield from dict.fromkeys(
        t for s in sweeps for t in s.notes if TESTS_WEIGHED in t or DISAGREE in t
    )


def _show_checks(result: Compensation, checks: Checks, label: str) -> list[str | Picture]:
    """A picture of the checks that a sweep allows, and a word on those that it does not."""
    panels = list(_list_checks(result, checks))
    parts: list[str | Picture] = []
    if panels:
        # Up to three fit in a row; of more, two go above the rest.
        counts = [len(panels)] if len(panels) <= 3 else [2, len(panels) - 2]
        figure = new_figure(_WIDTH_INCHES, 2.9 * len(counts))
        strips = figure.subfigures(len(counts), 1, squeeze=False)[:, 0]
        for strip, count in zip(strips, counts, strict=True):
            strip.subplots(1, count)
        for letter, (draw, _), ax in zip("abcde", panels, figure.axes, strict=False):
            _add_letter(draw(axes_or_new(ax)), letter)
        told = " ".join(f"({c}) {text}" for c, (_, text) in zip("abcde", panels, strict=False))
        parts.append(Picture.of(figure, f"{label}. {told}"))
    if not checks.signature:
        parts.append(
            f"In {label}, the current changes too little to show what is left of the drop."
        )
    if not checks.coefficient:
        parts.append(
            f"The check on spike peaks needs ten spikes under a fluctuating current, which {label} "
            "does not have."
        )
    return parts


def _list_checks(
    result: Compensation, checks: Checks
) -> Iterator[tuple[Callable[[Axes], Axes], str]]:
    signature, coefficient, found = checks.signature, checks.coefficient, checks.spikes
    if signature:
        yield (
            partial(plots.draw_signature, signature),
            "The response to a step, measured from the changes of the current. An electrode makes "
            f"it jump; a membrane rises smoothly from zero. {megaohms(signature.resistance)} is "
            f"left over, where ±{megaohms(signature.tolerance)} is tolerated.",
        )
    if coefficient:
        yield (
            partial(plots.draw_coefficient, coefficient),
            "How far spike peaks follow the current. This should vanish near the resistance that "
            "was used; where it does is a rougher estimate, and runs high in cells with dendrites.",
        )
    if not len(found.peaks):
        return
    rates = f" (hit rate {found.hit_rate:.2%}, false alarms {found.false_alarm_rate:.2%})"
    yield (
        partial(plots.draw_detection, found),
        f"The trace's maxima and minima. A threshold of {number(found.threshold * 1e3, 0, 'mV')} "
        f"sets {counted(len(found.peaks), 'spike')} apart"
        f"{rates if np.isfinite(found.hit_rate + found.false_alarm_rate) else ''}.",
    )
    times = (start_of(result.raw) + found.peaks[:_MOST_MEASURED] / result.electrode.rate) * pq.s
    crossing = " A wrong resistance shifts the loops sideways until they cross."
    yield (
        partial(plots.plot_phase_plane, result.voltage, spikes=times),
        f"The spikes in the phase plane.{crossing if coefficient else ''}",
    )
    if coefficient:
        yield (
            partial(plots.plot_threshold, spike_shapes(result.voltage, times)),
            "Each spike's onset against the depolarisation in the 10 ms before it.",
        )


def _build_steps_section(sweeps: Sequence[Overview]) -> Section:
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
        figure = new_figure(_WIDTH_INCHES, 2.9)
        left, right = figure.subplots(1, 2)
        plot_iv_curve(family, left)
        plot_fi_curve(family, right)
        caption = "Left: steps without spikes, and the input resistance. Right: the firing rate."
        parts.append(Picture.of(figure, caption))
    return Section("Steps", parts)
