"""One self-contained HTML page on a file's compensation, and an index of such pages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import matplotlib.style
import numpy as np

from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Pair
from nwbcomp.core.trace import free_garbage
from nwbcomp.core.version import __version__
from nwbcomp.report import wording
from nwbcomp.report.overview import find_worst, split_by_electrode, summarise_sweeps
from nwbcomp.report.panels import build_electrode_sections, build_steps_sections
from nwbcomp.report.sections import Section
from nwbcomp.report.templating import load_template
from nwbcomp.report.traces import worst_edge
from nwbcomp.report.viewer.bundle import load_scripts
from nwbcomp.report.viewer.catalogue import Origin, build_catalogue
from nwbcomp.report.viewer.commands import word_call
from nwbcomp.report.viewer.figures import LEGEND
from nwbcomp.report.viewer.marks import mark_skipped
from nwbcomp.report.viewer.thinning import PageBudget

#: The Matplotlib style of a page's pictures, whatever the user's own is.
STYLE: list[Any] = ["default", {"font.size": 9, "axes.titlesize": 10, "axes.linewidth": 0.7}]
# The usual bytes for traces, and the reserve for detail around events. A page that needs no reserve
# can be mailed, and none exceeds 40 MB. A notebook keeps every output that it shows.
_PAGE_BYTES, _NOTEBOOK_BYTES = (9e6, 15e6), (3e6, 3e6)


@dataclass(frozen=True)
class Contents:
    """What a page is about.

    Attributes
    ----------
    results : sequence of Compensation
        The compensated sweeps. Each is read once, and the few that are checked once more.
    samples : int
        How many all the sweeps have, which share the page's room.
    load_skipped : callable
        Gives the raw signals of a skipped sweep, if they can be read.
    provenance : mapping
        Labelled facts on where the results come from.
    version : str
        The version of nwbcomp that compensated them.
    notice : str
        Anything that the reader must know before the rest.
    has_features : bool
        Whether `sections` show stored features, which the page then does not measure again.
    """

    title: str
    results: Sequence[Compensation]
    samples: int
    origin: Origin
    skipped: Sequence[Skipped] = ()
    load_skipped: Callable[[Skipped], Pair | None] = lambda _: None
    provenance: Mapping[str, str] = field(default_factory=dict)
    version: str = __version__
    sections: Sequence[Section] = ()
    notice: str = ""
    has_features: bool = False


@dataclass(frozen=True)
class IndexEntry:
    """A file's line in an index: its verdict and the `link` to its page, or an `error`."""

    title: str
    link: str = ""
    verdict: str = ""
    headline: str = ""
    compensated: int = 0
    skipped: int = 0
    resistance: str = ""
    error: str = ""


def render_page(contents: Contents) -> tuple[str, IndexEntry]:
    """The page, and its line for an index."""
    shown = _prepare_viewer(contents, PageBudget(contents.samples, *_PAGE_BYTES))
    sweeps, electrodes, entry = shown["sweeps"], shown["electrodes"], shown["entry"]
    recipe, skipped = shown["recipe"], shown["skipped"]
    excluded = contents.origin.exclusions
    with matplotlib.style.context(STYLE):
        sections = [
            replace(part, title=f"{name}: {part.title.lower()}") if len(electrodes) > 1 else part
            for name, own in electrodes.items()
            for part in build_electrode_sections(own, contents.results, recipe)
            + ([] if contents.has_features else build_steps_sections(own, excluded))
        ]
    free_garbage(contents.samples)
    methods, citations = wording.word_methods(recipe, contents.version, sweeps, len(skipped))
    page = load_template("page.html").render(
        **shown,
        facts={name: wording.list_facts(own) for name, own in electrodes.items()},
        sections=[*sections, *contents.sections],
        from_spikes=any(np.isfinite(sweep.quality.coefficient) for sweep in sweeps),
        methods=" ".join(dict.fromkeys([methods, *(s.methods for s in contents.sections)])).strip(),
        citations=sorted({*citations, *(c for s in contents.sections for c in s.citations)}),
        notes=list(dict.fromkeys(note for sweep in sweeps for note in sweep.notes)),
    )
    return page, entry


def render_index(entries: Sequence[IndexEntry]) -> str:
    """A page that lists files, those that need attention first."""
    order = ["", *VERDICTS[::-1]]
    ranked = sorted(entries, key=lambda entry: order.index(entry.verdict))
    return load_template("index.html").render(entries=ranked)


def _prepare_viewer(contents: Contents, budget: PageBudget) -> dict[str, Any]:
    """What ``viewer.html`` is rendered with."""
    sweeps = summarise_sweeps(contents.results, budget)
    electrodes, worst = split_by_electrode(sweeps), find_worst(sweeps)
    skipped = [skip for skip in contents.skipped if not skip.is_clamped]
    uncompensated = [(skip, mark_skipped(contents.load_skipped(skip), budget)) for skip in skipped]
    result = contents.results[worst.index]
    headline, grounds = wording.word_headline(sweeps)
    entry = IndexEntry(
        contents.title,
        verdict=VERDICTS[worst.severity],
        headline=headline,
        compensated=len(sweeps),
        skipped=len(skipped),
        resistance="; ".join(wording.word_resistance(own)[0] for own in electrodes.values()),
    )
    marked = [*(sweep.marked for sweep in sweeps), *(one for _, one in uncompensated)]
    return {
        "contents": contents,
        "recipe": result.recipe,
        "entry": entry,
        "sweeps": sweeps,
        "electrodes": electrodes,
        "skipped": skipped,
        "clamped": len(contents.skipped) - len(skipped),
        "grounds": grounds,
        "reasons": wording.list_reasons(sweeps),
        "worst": worst,
        "worst_edge": worst_edge(result),
        "catalogue": build_catalogue(sweeps, uncompensated, result.recipe, contents.origin),
        "packed": [one.packed.text if one else "" for one in marked],
        "scripts": load_scripts(),
        "legend": LEGEND,
    }


def show_results(results: Sequence[Compensation], skipped: Sequence[Skipped]) -> str:
    """The verdict and the viewer alone, in a frame that keeps them apart from a notebook's page."""
    cell = PurePath(results[0].raw.file_origin or "").stem
    origin = Origin(cell, {}, word_call)
    samples = sum(len(result.raw) for result in results)
    contents = Contents(cell, results, samples, origin, skipped)
    shown = _prepare_viewer(contents, PageBudget(samples, *_NOTEBOOK_BYTES))
    return load_template("frame.html").render(page=load_template("viewer.html").render(**shown))
