"""The HTML report of a file, and of a batch of them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.style

from nwbcomp.core.clamp import IS_CLAMPED
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.core.sweep import Pair
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.staging import staged
from nwbcomp.io.store.inputs import StoredInputs
from nwbcomp.io.store.provenance import stored_kinds
from nwbcomp.io.store.runs import StoredRun
from nwbcomp.io.tables import refuse_existing
from nwbcomp.report.page import STYLE, Contents, IndexEntry, render_index, render_page
from nwbcomp.report.sections import Section
from nwbcomp.report.viewer.catalogue import Origin
from nwbcomp.report.viewer.commands import word_command
from nwbcomp.report.wording import settings_text
from nwbcomp.workflows.compensated import CompensatedFile, open_compensated
from nwbcomp.workflows.kinds import KINDS, import_kind
from nwbcomp.workflows.planning import Paths, as_paths, find_inputs
from nwbcomp.workflows.progress import Progress

INDEX = "index.html"
SUFFIXES = (".html", ".htm")


def write_report(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    run: str | None = None,
    overwrite: bool = False,
    **reading: object,
) -> Path:
    """Write one self-contained HTML page on a file's compensation.

    Parameters
    ----------
    source : path
        A compensated file. Any other recording is compensated for the page, and nothing is stored.
    output : path, optional
        The page. By default, beside the source and with its name.
    run : str, optional
        The stored compensation to show; by default the latest.
    overwrite : bool
        Replace an existing page.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Path
        The page.

    Examples
    --------
    >>> page = nwbcomp.write_report("cell.nwb", sweeps="step_0")
    >>> page.name, "step_0" in page.read_text("utf-8")
    ('cell.html', True)
    """
    page = Path(source).with_suffix(".html") if output is None else Path(output)
    write_page(Path(source), page, run, ReadOptions.of(**reading), overwrite)
    return page


def write_page(
    source: Path, page: Path, run: str | None, reading: ReadOptions, overwrite: bool
) -> IndexEntry:
    """`write_report`, giving the file's line for an index."""
    # With --overwrite, a slip in the name would otherwise cost a recording.
    if any(path.suffix.lower() not in SUFFIXES for path in (page, Path(os.path.realpath(page)))):
        raise InputError(f"the page {page} is not an HTML file. Give it a name that ends in .html.")
    with staged(page, overwrite) as draft:
        with open_compensated(source, run=run, reading=reading) as file:
            text, entry = render_page(_gather_contents(file))
        draft.write_text(text, encoding="utf-8", errors="replace")
    return replace(entry, link=page.name)


def write_batch(
    paths: Paths,
    folder: Path,
    run: str | None,
    reading: ReadOptions,
    overwrite: bool,
    progress: Progress,
) -> list[IndexEntry]:
    """A page for each file in `folder`, and an index that also says why any file has none."""
    sources = _without_twins(find_inputs(paths), as_paths(paths))
    pages = [folder / name for name in _page_names(sources)]
    refuse_existing([folder / INDEX, *pages], overwrite, "folder")
    base, entries = os.path.commonpath([source.absolute().parent for source in sources]), []
    for source, page in zip(sources, pages, strict=True):
        title = os.path.relpath(source, base)
        try:
            entry = write_page(source, page, run, reading, overwrite)
            entries.append(replace(entry, title=title))
        except (NwbcompError, OSError) as error:
            entries.append(IndexEntry(title, error=str(error)))
        progress(len(entries), len(sources))
    with staged(folder / INDEX, overwrite) as draft:
        draft.write_text(render_index(entries), encoding="utf-8", errors="replace")
    return entries


def _gather_contents(file: CompensatedFile) -> Contents:
    source, run = file.source, file.run
    is_stored = source.samefile(run.file.filename)
    inputs = {record.name: record.inputs for record in run.sweeps if record.inputs}
    names = [record.name for record in file.records]
    names += [str(skip.name) for skip in file.skipped if IS_CLAMPED not in skip.reason]
    reading = run.reading if is_stored else file.reading
    command = partial(word_command, source, reading, run.recipe.corrections)
    return Contents(
        source.name,
        file.lean_results,
        sum(inputs[name].response.count for name in names if name in inputs),
        Origin(file.cell, file.stored_exclusions(), command),
        file.skipped,
        partial(_load_skipped, run, inputs),
        _provenance(run, is_stored),
        run.provenance.software.get("nwbcomp", ""),
        _stored_sections(source, stored_kinds(run.file)) if is_stored else (),
        "" if is_stored else "Compensated for this page alone: nothing was stored.",
    )


def _load_skipped(run: StoredRun, inputs: dict[str, StoredInputs], skip: Skipped) -> Pair | None:
    try:
        return run.raw(inputs.get(str(skip.name)))
    except NwbcompError:  # Which is often why it was skipped.
        return None


def _without_twins(sources: Sequence[Path], named: Sequence[Path]) -> list[Path]:
    """Without the raw files of a folder that has their compensated copies too."""
    found = set(sources)
    return [
        source
        for source in sources
        if source in named or source.with_name(f"{source.stem}_compensated.nwb") not in found
    ]


def _page_names(sources: Sequence[Path]) -> list[str]:
    names, taken = [], {INDEX}
    for source in sources:
        name, count = f"{source.stem}.html", 1
        while name.casefold() in taken:
            count += 1
            name = f"{source.stem}_{count}.html"
        taken.add(name.casefold())
        names.append(name)
    return names


def _stored_sections(path: Path, held: set[str]) -> list[Section]:
    sections = []
    with matplotlib.style.context(STYLE):
        for name in [name for name in KINDS if name in held]:
            try:
                sections += import_kind(name).sections(path)
            except NwbcompError as error:
                sections.append(Section("A stored result that cannot be shown", [str(error)]))
    return sections


def _provenance(run: StoredRun, is_stored: bool) -> dict[str, str]:
    recipe, provenance = run.recipe, run.provenance
    facts = {
        "Stored in": f"processing/icephys/{run.name}" if is_stored else "",
        "Method": f"{recipe.method}, version {recipe.version}",
        "Settings": settings_text(recipe.settings),
        "Calibration sweeps": ", ".join(run.calibration_names),
        "Read with": settings_text(run.reading.to_json()),
        "Compensated on": provenance.created.replace("T", " ").replace("+00:00", " UTC"),
        "Software": ", ".join(f"{name} {version}" for name, version in provenance.software.items()),
        "Input's SHA-256": provenance.source_sha256 or "",
    }
    return {label: value for label, value in facts.items() if value}
