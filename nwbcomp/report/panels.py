"""The page's sections on one electrode: its kernel, its membrane tests and the checks."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import quantities as pq
from matplotlib.axes import Axes

from nwbcomp.analysis.checks import Checks, explain_no_signature, run_checks
from nwbcomp.analysis.shapes import spike_shapes
from nwbcomp.core.causes import Topic, select_remarks
from nwbcomp.core.clamp import MembraneTestRecord, unused_tests
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.trace import start_of
from nwbcomp.report import checks as plots
from nwbcomp.report.electrode import draw_kernels, tests_of
from nwbcomp.report.membrane_tests import tabulate_tests
from nwbcomp.report.overview import Overview, find_worst
from nwbcomp.report.sections import Picture, Section, Table, as_sentence, counted, megaohms, number
from nwbcomp.report.style import ACCENT, axes_or_new, new_figure

# Measuring more spikes takes time, and adds nothing to the plots of their shapes.
_MOST_MEASURED = 500


def build_electrode_sections(
    sweeps: Sequence[Overview],
    results: Sequence[Compensation],
    recipe: Recipe,
) -> list[Section]:
    """Return the sections on one electrode, whose `sweeps` have their traces among `results`."""
    tests = tests_of(recipe, sweeps[0].electrode_name)
    if not sweeps[0].timed.electrode.has_resistance:
        notes = sweeps[0].timed.electrode.notes
        return [Section("The electrode", [*notes, *_show_tests(sweeps, tests)])]
    checks: list[str | Table | Picture] = []
    for sweep, role in _choose_featured(sweeps):
        result = results[sweep.index]
        checks += _show_checks(result, run_checks(result), f"{sweep.name}{role}")
    if not any(np.isfinite(sweep.quality.coefficient) for sweep in sweeps):
        checks.append(
            "The check on spike peaks needs ten spikes under a fluctuating current, which no sweep "
            "has."
        )
    return [
        Section("The electrode", [_draw_kernel(sweeps), *_show_tests(sweeps, tests)]),
        Section("Checks", checks),
    ]


def _choose_featured(sweeps: Sequence[Overview]) -> list[tuple[Overview, str]]:
    """Return the worst sweep, and the most informative of the best if their verdicts differ."""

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


def _draw_kernel(sweeps: Sequence[Overview]) -> Picture:
    figure = new_figure(2)
    draw_kernels([sweep.timed.electrode for sweep in sweeps], axes_or_new(figure.subplots()))
    return Picture.of(
        figure,
        "The kernel is the electrode's response to a brief pulse of current. Its area is the "
        "resistance.",
    )


def _show_tests(
    sweeps: Sequence[Overview], tests: Sequence[MembraneTestRecord]
) -> Iterator[str | Table]:
    """Yield the table of membrane tests, and notes on how the tests were used."""
    if measured := [(test.source or "", test) for test in tests if test.figures]:
        caption = (
            "Membrane tests in voltage clamp. Each value has its standard error. The values were "
            "measured in each test at its holding potential, so they can differ from the cell's "
            "features above."
        )
        table = tabulate_tests(measured)
        rows = [[str(cell).replace("+-", "±") for cell in row] for row in table.rows]
        yield Table([name.replace("MOhm", "MΩ") for name in table.header], rows, caption)
    yield from unused_tests(tests)
    yield from select_remarks(
        (note for sweep in sweeps for note in sweep.notes), Topic.TEST_WEIGHED, Topic.TEST_DISAGREES
    )


def _show_checks(result: Compensation, checks: Checks, label: str) -> list[str | Picture]:
    """Return a picture of the checks that a sweep allows, and why any edge check is missing."""
    panels = list(_list_checks(result, checks))
    parts: list[str | Picture] = []
    if panels:
        # Up to three fit in a row; of more, two go above the rest.
        counts = [len(panels)] if len(panels) <= 3 else [2, len(panels) - 2]
        figure = new_figure(2.9 * len(counts))
        strips = figure.subfigures(len(counts), 1, squeeze=False)[:, 0]
        for strip, count in zip(strips, counts, strict=True):
            strip.subplots(1, count)
        for letter, (draw, _), ax in zip("abcde", panels, figure.axes, strict=False):
            _add_letter(draw(axes_or_new(ax)), letter)
        told = " ".join(f"({c}) {text}" for c, (_, text) in zip("abcde", panels, strict=False))
        parts.append(Picture.of(figure, f"{label}. {told}"))
    if not checks.signature:
        parts.append(
            f"The edge check cannot be made in {label}. {as_sentence(explain_no_signature(checks))}"
        )
    return parts


def _list_checks(
    result: Compensation, checks: Checks
) -> Iterator[tuple[Callable[[Axes], Axes], str]]:
    signature, coefficient, found = checks.signature, checks.coefficient, checks.spikes
    if signature:
        yield (
            partial(plots.draw_signature, signature),
            "The edge check: the response to a step, measured from the changes of the current. An "
            "electrode makes the response jump, whereas a membrane rises smoothly from zero. The "
            f"remaining jump equals {megaohms(signature.resistance)}, and "
            f"±{megaohms(signature.tolerance)} is tolerated.",
        )
    if coefficient:
        yield (
            partial(plots.draw_coefficient, coefficient),
            "The quality coefficient measures how much spike peaks follow the current. It should "
            "cross zero near the resistance that was used. The crossing is a rough estimate of "
            "the resistance, and is too high in cells with dendrites.",
        )
    if not len(found.peaks):
        return
    rates = f" (hit rate {found.hit_rate:.2%}, false alarms {found.false_alarm_rate:.2%})"
    yield (
        partial(plots.draw_detection, found),
        f"The trace's maxima and minima. A threshold of {number(found.threshold * 1e3, 0, 'mV')} "
        "detects "
        f"{counted(len(found.peaks), 'spike')}"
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
