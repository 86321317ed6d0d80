"""One self-contained HTML page on a file's compensation, and an index of such pages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import jinja2
import matplotlib.style
import numpy as np

from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Compensation
from nwbcomp.core.version import __version__
from nwbcomp.report import wording
from nwbcomp.report.overview import THUMBNAIL, Overview, overviews_of
from nwbcomp.report.panels import electrode_sections, worst_edge_sections
from nwbcomp.report.sections import Picture, Section, Table
from nwbcomp.report.wording import megaohms, number

#: The Matplotlib style of a page's pictures, whatever the user's own is.
STYLE: list[Any] = ["default", {"font.size": 9, "axes.titlesize": 10, "axes.linewidth": 0.7}]


@dataclass(frozen=True)
class Contents:
    """What a page is about.

    Attributes
    ----------
    results : sequence of Compensation
        The compensated sweeps. Each is read once, and the few that are drawn once more.
    provenance : mapping
        Labelled facts on where the results come from.
    version : str
        The version of nwbcomp that compensated them.
    notice : str
        Anything that the reader must know before the rest.
    """

    title: str
    results: Sequence[Compensation]
    skipped: Sequence[Skipped] = ()
    provenance: Mapping[str, str] = field(default_factory=dict)
    version: str = __version__
    sections: Sequence[Section] = ()
    notice: str = ""


@dataclass(frozen=True)
class Entry:
    """A file's line in an index: its verdict and the `link` to its page, or an `error`."""

    title: str
    link: str = ""
    verdict: str = ""
    headline: str = ""
    compensated: int = 0
    skipped: int = 0
    resistance: str = ""
    error: str = ""


def render_page(contents: Contents) -> tuple[str, Entry]:
    """The page, and its line for an index."""
    sweeps, recipe = overviews_of(contents.results), contents.results[0].recipe
    electrodes: dict[str, list[Overview]] = {}
    for sweep in sweeps:
        electrodes.setdefault(sweep.electrode_name, []).append(sweep)
    with matplotlib.style.context(STYLE):
        worst = max(sweeps, key=lambda sweep: sweep.rank)
        sections = worst_edge_sections(worst, contents.results[worst.index], len(sweeps) > 1)
        sections += [
            replace(part, title=f"{name}: {part.title.lower()}") if len(electrodes) > 1 else part
            for name, own in electrodes.items()
            for part in electrode_sections(own, contents.results)
        ]
    methods, citations = wording.methods_paragraph(
        recipe, contents.version, sweeps, len(contents.skipped)
    )
    headline, grounds = wording.headline(sweeps)
    entry = Entry(
        contents.title,
        verdict=VERDICTS[max(sweep.severity for sweep in sweeps)],
        headline=headline,
        compensated=len(sweeps),
        skipped=len(contents.skipped),
        resistance="; ".join(map(_resistance, electrodes.values())),
    )
    page = _template("page.html").render(
        contents=contents,
        entry=entry,
        grounds=grounds,
        reasons=wording.shared_reasons(sweeps),
        facts={name: _facts(own) for name, own in electrodes.items()},
        sections=[*sections, *contents.sections],
        sweeps=sweeps,
        from_spikes=any(np.isfinite(sweep.quality.coefficient) for sweep in sweeps),
        voltages=_voltage_range(sweeps),
        methods=" ".join(dict.fromkeys([methods, *(s.methods for s in contents.sections)])).strip(),
        citations=sorted({*citations, *(c for s in contents.sections for c in s.citations)}),
        notes=list(dict.fromkeys(note for sweep in sweeps for note in sweep.notes)),
    )
    return page, entry


def render_index(entries: Sequence[Entry]) -> str:
    """A page that lists files, those that need attention first."""
    order = ["", *VERDICTS[::-1]]
    ranked = sorted(entries, key=lambda entry: order.index(entry.verdict))
    return _template("index.html").render(entries=ranked)


def _resistance(sweeps: Sequence[Overview]) -> str:
    values = np.concatenate([sweep.track.electrode.resistance for sweep in sweeps])
    return megaohms(float(np.median(values)), float(np.median([sweep.error for sweep in sweeps])))


def _facts(sweeps: Sequence[Overview]) -> list[tuple[str, str]]:
    """The few numbers that sum up one electrode, each with its label."""
    values = np.concatenate([sweep.track.electrode.resistance for sweep in sweeps]) / 1e6
    facts = [(_resistance(sweeps), "resistance subtracted (median)")]
    if np.ptp(values) >= 0.1:
        facts.append((f"{number(values.min())} to {number(values.max(), 1, 'MΩ')}", "over time"))
    facts.append((number(max(s.correction for s in sweeps) * 1e3, 1, "mV"), "largest correction"))
    worst = max(sweeps, key=lambda sweep: sweep.rank)
    likely, bound = (worst.figure(name) * 1e3 for name in ("leftover", "leftover_bound"))
    if np.isfinite(bound):
        label = "likely error" + (" of the worst sweep" if len(sweeps) > 1 else "")
        facts.append((number(likely, 2, "mV"), f"{label}, at most {number(bound, 2)}"))
    spikes = sum(sweep.spike_count for sweep in sweeps)
    return [*facts, (str(spikes), "spike" if spikes == 1 else "spikes")]


def _voltage_range(sweeps: Sequence[Overview]) -> tuple[float, float]:
    volts = np.concatenate([sweep.outline[1] for sweep in sweeps])
    return float(np.fmin.reduce(volts)), float(np.fmax.reduce(volts))


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nwbcomp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests |= {
        "picture": lambda part: isinstance(part, Picture),
        "table": lambda part: isinstance(part, Table),
    }
    environment.filters |= {
        "number": number,
        "megaohms": megaohms,
        "counted": wording.counted,
        "prose": lambda text: str(text).replace(" MOhm", "\N{NO-BREAK SPACE}MΩ"),
    }
    environment.globals |= {"thumbnail": THUMBNAIL, "version": __version__, "verdicts": VERDICTS}
    return environment.get_template(name)
