"""One self-contained HTML page on a file's compensation, and an index of such pages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import matplotlib.style
import numpy as np

from nwbcomp.analysis.criteria import Criteria
from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.analysis.tables import SweepContext, join_sweeps
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Pair
from nwbcomp.core.trace import free_garbage
from nwbcomp.core.version import __version__
from nwbcomp.report import wording
from nwbcomp.report.cell import CellTables
from nwbcomp.report.clamp import build_clamp_section, find_clamp_families, list_corrected
from nwbcomp.report.families import find_families
from nwbcomp.report.names import shorten_names
from nwbcomp.report.overview import (
    ListedSweep,
    Overview,
    find_worst,
    split_by_electrode,
    summarise_sweeps,
)
from nwbcomp.report.panels import build_electrode_sections
from nwbcomp.report.sections import Section, as_sentence
from nwbcomp.report.templating import load_template
from nwbcomp.report.traces import worst_edge
from nwbcomp.report.viewer.bundle import load_scripts
from nwbcomp.report.viewer.catalogue import Listing, Origin, build_catalogue
from nwbcomp.report.viewer.commands import word_call
from nwbcomp.report.viewer.figures import LEGEND
from nwbcomp.report.viewer.marks import mark_skipped
from nwbcomp.report.viewer.thinning import PageBudget
from nwbcomp.voltage_clamp.result import ClampResult

#: The Matplotlib style of a page's pictures, whatever the user's own is.
STYLE: list[Any] = ["default", {"font.size": 9, "axes.titlesize": 10, "axes.linewidth": 0.7}]
# The usual bytes for traces, and the reserve for detail around events. A page that needs no reserve
# can be mailed, and none exceeds 40 MB. A notebook keeps every output that it shows.
_PAGE_BYTES, _NOTEBOOK_BYTES = (9e6, 15e6), (3e6, 3e6)


@dataclass(frozen=True)
class Contents:
    """The contents of a report.

    Attributes
    ----------
    results : sequence of Compensation
        The compensated sweeps. Each is read once, and the few that are checked once more.
    samples : int
        The total number of samples in the sweeps, which share the space in the report.
    load_skipped : callable
        A function that returns the raw signals of a skipped sweep, if they can be read.
    provenance : mapping
        Labelled facts on where the results come from.
    version : str
        The version of nwbcomp that compensated them.
    notice : str
        Anything that the reader must know before the rest.
    features : CellTables, optional
        The stored features. Without them, the report measures the cell with the default settings.
    metadata : mapping
        What is known of the cell, such as its animal and the columns of a manifest.
    cohort : str
        The address of the page of the cell's cohort, relative to this one.
    corrected : sequence of ClampResult
        The sweeps in voltage clamp that were corrected. A page may have these alone.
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
    features: CellTables | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    cohort: str = ""
    corrected: Sequence[ClampResult] = ()


@dataclass(frozen=True)
class IndexEntry:
    """A file's line in an index: its verdict and the `link` to its page, or an `error`.

    `failure` is why its cell failed quality control.
    """

    title: str
    link: str = ""
    verdict: str = ""
    headline: str = ""
    compensated: int = 0
    skipped: int = 0
    resistance: str = ""
    error: str = ""
    failure: str = ""


def render_page(contents: Contents) -> tuple[str, IndexEntry]:
    """Return the report's HTML, and its entry for an index."""
    budget = PageBudget(contents.samples, *_PAGE_BYTES)
    sweeps = summarise_sweeps(contents.results, budget)
    features = (contents.features or _measure_features(contents, sweeps)) if sweeps else None
    shown = _prepare_viewer(contents, sweeps, budget, features.list_failures() if features else {})
    used = [sweep for sweep in shown["used"] if isinstance(sweep, Overview)]
    corrected, recipe = shown["used"][len(used) :], shown["recipe"]
    electrodes, are_several = split_by_electrode(used), len(split_by_electrode(sweeps)) > 1
    with matplotlib.style.context(STYLE):
        cells = list(features.summarise()) if features and used else []
        sections = [
            replace(part, title=f"{name}: {part.title.lower()}") if are_several else part
            for name, own in electrodes.items()
            for part in build_electrode_sections(own, contents.results, recipe)
        ]
    if corrected:
        made = contents.corrected[0].recipe
        sections.append(build_clamp_section(corrected, made, contents.version))
    sections += contents.sections
    free_garbage(contents.samples)
    failed = [cell for cell in cells if not cell.row["qc_passed"]]
    reasons = dict.fromkeys(as_sentence(cell.row["qc_reasons"]) for cell in failed)
    entry = replace(shown["entry"], failure=" ".join(reasons))
    methods, citations = wording.word_methods(
        recipe, contents.version, used, entry.skipped, shown["excluded"]
    )
    paragraphs = [methods if used or not corrected else "", *(one.methods for one in sections)]
    page = load_template("page.html").render(
        **shown,
        cells=cells,
        failed=failed,
        are_several=are_several,
        facts={name: wording.list_facts(own) for name, own in electrodes.items()},
        skips=wording.list_skips(shown["skipped"], shown["listing"].labels),
        sections=sections,
        from_spikes=any(np.isfinite(sweep.quality.coefficient) for sweep in sweeps),
        methods=" ".join(filter(None, dict.fromkeys(paragraphs))),
        citations=sorted({*citations, *(c for s in sections for c in s.citations)}),
        notes=list(dict.fromkeys(note for sweep in (*sweeps, *corrected) for note in sweep.notes)),
    )
    return page, entry


def render_index(entries: Sequence[IndexEntry]) -> str:
    """Return the HTML of an index of files, with those that need attention first."""
    order = ["", *VERDICTS[::-1], "excluded"]
    ranked = sorted(entries, key=lambda entry: (order.index(entry.verdict), not entry.failure))
    return load_template("index.html").render(entries=ranked)


def _measure_features(contents: Contents, sweeps: Sequence[Overview]) -> CellTables:
    context = SweepContext(contents.origin.exclusions, contents.skipped)
    measured = [sweep.measured for sweep in sweeps]
    return CellTables(join_sweeps(measured, Criteria(), context).readable())


def _prepare_viewer(
    contents: Contents, sweeps: Sequence[Overview], budget: PageBudget, failures: Mapping[str, str]
) -> dict[str, Any]:
    """Return the values for ``viewer.html``. Excluded sweeps are listed but not counted."""
    origin, skipped = contents.origin, [skip for skip in contents.skipped if not skip.is_clamped]
    corrected = list_corrected(contents.corrected, len(sweeps), budget)
    listed: list[ListedSweep] = [*sweeps, *corrected]
    uncompensated = [(skip, mark_skipped(contents.load_skipped(skip), budget)) for skip in skipped]
    names = [*(sweep.name for sweep in listed), *(skip.name or "" for skip in skipped)]
    used = [sweep for sweep in listed if not origin.excludes(sweep.name)]
    worst = find_worst(used or listed)
    result = contents.results[worst.index] if isinstance(worst, Overview) else None
    recipe = (result or (contents.results or contents.corrected)[0]).recipe
    failures = {name: why for name, why in failures.items() if not origin.excludes(name)}
    members = [*find_families(sweeps), *find_clamp_families(corrected, len(sweeps))]
    listing = Listing(shorten_names(names), members, failures, worst.index)
    headline, grounds = (
        wording.word_headline(used) if used else wording.word_exclusion(origin.exclusions)
    )
    resistances = (wording.word_resistance(own)[0] for own in split_by_electrode(used).values())
    entry = IndexEntry(
        contents.title,
        verdict=VERDICTS[worst.severity] if used else "excluded",
        headline=headline,
        compensated=len(used),
        skipped=sum(not origin.excludes(skip.name or "") for skip in skipped),
        resistance="; ".join(resistances),
    )
    marked = [*(sweep.marked for sweep in listed), *(one for _, one in uncompensated)]
    return {
        "contents": contents,
        "recipe": recipe,
        "entry": entry,
        "sweeps": sweeps,
        "used": used,
        "listing": listing,
        "skipped": skipped,
        "excluded": sum(map(origin.excludes, names)),
        "clamped": len(contents.skipped) - len(skipped),
        "grounds": grounds,
        "warnings": wording.list_warnings(used, listing.labels, listing.members),
        "worst": worst,
        "worst_edge": worst_edge(result) if used and result else None,
        "catalogue": build_catalogue(listed, uncompensated, recipe, origin, listing),
        "packed": [one.packed.text if one else "" for one in marked],
        "scripts": load_scripts(),
        "legend": LEGEND,
    }


def show_results(results: Sequence[Compensation], skipped: Sequence[Skipped]) -> str:
    """Return the verdict and the viewer in a frame that isolates them from a notebook's page."""
    cell = PurePath(results[0].raw.file_origin or "").stem
    origin = Origin(cell, {}, word_call)
    samples = sum(len(result.raw) for result in results)
    contents = Contents(cell, results, samples, origin, skipped)
    budget = PageBudget(samples, *_NOTEBOOK_BYTES)
    shown = _prepare_viewer(contents, summarise_sweeps(results, budget), budget, {})
    frame, viewer = (
        load_template(f"{name}.html", in_notebook=True) for name in ("frame", "viewer")
    )
    return frame.render(page=viewer.render(**shown))
