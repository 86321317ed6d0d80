"""The job of ``report``: the HTML report of one file, or the reports and index of a batch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style

from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import EstimationError, InputError, NwbcompError, warn
from nwbcomp.core.messages import first_few
from nwbcomp.core.sweep import OnDemand, Pair
from nwbcomp.io.cell import Cell
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.io.manifest import join_values
from nwbcomp.io.metadata import SUBJECT_KEYS, UNKNOWN_START
from nwbcomp.io.names import file_name_for
from nwbcomp.io.nwb.analysis import Analysis
from nwbcomp.io.nwb.clamp_runs import StoredCorrection
from nwbcomp.io.nwb.draft import open_stored, read_lineage
from nwbcomp.io.nwb.inputs import References, StoredInputs
from nwbcomp.io.nwb.nodes import CORRECTION, FEATURES
from nwbcomp.io.nwb.provenance import stored_groups, stored_kinds
from nwbcomp.io.nwb.reader import manifest_columns, read_metadata
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.sheets import key_of
from nwbcomp.pipeline.compensated_file import (
    CompensatedFile,
    load_analyses,
    open_compensated,
    select_records,
)
from nwbcomp.pipeline.discover import PathLike, Recordings, Sources, Wanted
from nwbcomp.pipeline.excluding import list_names
from nwbcomp.pipeline.kinds import KINDS, import_kind
from nwbcomp.pipeline.kinds.features import KIND, condition_column
from nwbcomp.pipeline.outputs import (
    Written,
    check_output,
    digest_values,
    other_outputs,
    write_text,
    writing,
)
from nwbcomp.pipeline.plan import (
    Destination,
    Task,
    claim_for_all,
    name_by_path,
    path_key,
    plan_tasks,
    take_name,
)
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job, Outcome, run_job
from nwbcomp.report.cell import CellTables
from nwbcomp.report.page import STYLE, Contents, IndexEntry, render_index, render_page
from nwbcomp.report.sections import Section
from nwbcomp.report.viewer.catalogue import Origin
from nwbcomp.report.viewer.commands import word_command, word_path, word_raw_source
from nwbcomp.report.wording import settings_text

INDEX, REPORT = "index.html", "report"
# The facts that differ between the two runs of one call.
_OWN_FACTS = "Stored in", "Method", "Settings"
_UNSHOWN = "A stored result that cannot be shown"
# The keys of a file's metadata that briefly describe the cell.
_DESCRIBING = (*SUBJECT_KEYS, "pharmacology", "experimenter")


@dataclass(frozen=True)
class ReportJob(Job[IndexEntry]):
    """The job that writes a report, and returns that report's entry for an index.

    `cohort` is the relative address of a cohort's summary page, to which each report links back.
    """

    cohort: str = ""

    def find(self, task: Task) -> IndexEntry | None:
        written = task.output and Written.at(task.output)
        if not written or written.entry.details.get("shows") != _digest_shown(task, self.cohort):
            return None
        return IndexEntry(**written.entry.details["index"])

    def run(self, task: Task, progress: Progress | None = None) -> IndexEntry:
        assert task.output
        details: dict[str, Any] = {"shows": _digest_shown(task, self.cohort)}
        with writing(task.output, task.claim(REPORT, "", details)) as draft:
            with _open_contents(task, self.cohort) as contents:
                text, entry = render_page(contents)
            draft.write_text(text, encoding="utf-8", errors="replace")
            details["index"] = asdict(entry)
        return entry


def write_report(
    source: Recordings,
    output: PathLike | None = None,
    *,
    run: str | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Path:
    """Write a self-contained HTML report on a file's compensation.

    Parameters
    ----------
    source : path, URL or open NWB file
        A compensated file. Any other recording is compensated for the page, and nothing is stored.
    output : path, optional
        The HTML file to write. By default it goes beside the source, with the source's name.
    run : str, optional
        The stored compensation to show; by default the latest.
    overwrite : bool
        Replace an existing page of nwbcomp.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Path
        The HTML file.

    Examples
    --------
    >>> page = nwbcomp.write_report("cell.nwb", sweeps="step_0")
    >>> page.name, "step_0" in page.read_text("utf-8")
    ('cell.html', True)
    """
    (task,) = plan_tasks(sources := Sources.single(source), Request.of(run=run, **reading))
    named = sources.paths[0]
    page = named.parent / f"{named.stem}.html" if output is None else Path(output)
    ReportJob().run(_to_page(task, page, Destination(overwrite=overwrite)))
    return page


def write_reports(
    inputs: Recordings,
    output: PathLike | None = None,
    *,
    cells: PathLike | None = None,
    one_cell: bool = False,
    run: str | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[Outcome[IndexEntry]], None] | None = None,
    **reading: Any,
) -> list[Outcome[IndexEntry]]:
    """Write a report for each recording or cell, and an index. Up-to-date reports are kept.

    Parameters
    ----------
    inputs : path, URL or open NWB file; or a list of them
        Files, and folders, which are searched to any depth.
    output : path, optional
        The folder for the reports; by default ``reports``. For one file or with `one_cell`, no
        index is written. `output` may then name the HTML file, which by default goes beside the
        input.
    cells, one_cell : optional
        Which files belong to one cell, as for `compensate_files`.
    run : str, optional
        The stored compensation to show; by default each file's latest.
    overwrite : bool
        Repeat work that is already done, and replace existing reports of nwbcomp.
    executor, progress, on_outcome : optional
        As for `compensate_files`, but `on_outcome` is given each `Outcome`.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    list of Outcome
        The outcome for each recording or cell. Its ``output`` is the HTML file, and its ``result``
        has the report's ``headline``.

    Examples
    --------
    >>> (outcome,) = nwbcomp.write_reports(".", "pages", sweeps="step_0")
    >>> outcome.status, outcome.output.as_posix()
    ('new', 'pages/cell.html')
    """
    wanted = Wanted.RECORDINGS if one_cell or cells is not None else Wanted.EITHER
    sources = Sources.of(inputs, cells, one_cell, wanted=wanted)
    place = Destination(output, overwrite=overwrite, resumes=sources.is_batch)
    tasks = plan_tasks(sources, Request.of(run=run, **reading))
    if not sources.is_batch:
        beside = (place.folder or tasks[0].path.parent) / f"{_stem_of(tasks[0])}.html"
        page = Path(output) if output and not place.folder else beside
        return run_job(
            ReportJob(), [_to_page(tasks[0], page, place)], executor, progress, on_outcome
        )
    if output and not place.folder:
        raise InputError(
            f"A batch writes several reports, but {output} is not a folder. Name a folder."
        )
    folder = place.folder or Path("reports")
    check_output(folder / INDEX, claim_for_all("index", tasks, overwrite))
    tasks = plan_pages(tasks, folder, overwrite)
    outcomes = run_job(ReportJob(), tasks, executor, progress, on_outcome)
    entries = list(map(_line_of, outcomes, name_by_path(tasks)))
    write_text(folder / INDEX, render_index(entries), claim_for_all("index", tasks, overwrite))
    current = [outcome.output for outcome in outcomes if outcome.output]
    if left := [path.name for path in other_outputs(folder, REPORT, current)]:
        warn([f"{folder} also holds pages of an earlier run: {first_few(left)}."])
    return outcomes


def plan_pages(tasks: Sequence[Task], folder: Path, overwrite: bool) -> list[Task]:
    """Return the tasks, each with a page of its own in `folder` as its output."""
    taken, place = {path_key(folder / INDEX)}, Destination(overwrite=overwrite, resumes=True)
    return [_to_page(t, take_name(folder, _stem_of(t), ".html", taken), place) for t in tasks]


def _stem_of(task: Task) -> str:
    name = task.names[0] if task.names else task.cell
    return file_name_for(name) if name else task.path.stem


def _to_page(task: Task, page: Path, place: Destination) -> Task:
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The page {page} is not an HTML file. Give it a name that ends in .html.")
    return replace(task, destination=replace(place, output=page))


def _digest_shown(task: Task, cohort: str) -> str:
    ways = [word_path(file, Path(str(task.output))) for file in task.given.files]
    return digest_values(task.stamp, ways, task.names[:1], cohort)


def _line_of(outcome: Outcome[IndexEntry], path: str) -> IndexEntry:
    title = outcome.task.cell or path
    if outcome.result and outcome.output:
        return replace(outcome.result, title=title, link=outcome.output.name)
    return IndexEntry(title, error=str(outcome.error))


@contextmanager
def _open_contents(task: Task, cohort: str) -> Iterator[Contents]:
    """Yield the report's sweeps in current clamp, and those of the latest voltage-clamp run."""
    with ExitStack() as stack:
        run, records = _find_correction(task, stack)
        done = [record for record in records if record.trace]
        if not (run and done):
            yield _gather_contents(task, stack.enter_context(open_compensated(task)), cohort)
            return
        try:
            contents = _gather_contents(task, stack.enter_context(open_compensated(task)), cohort)
        except (InputError, EstimationError):  # No sweep in current clamp exists or is selected.
            if task.request.run not in (None, run.name):
                raise
            cell = (task.names or list_names(task))[0]
            origin = Origin(cell, {}, lambda sweep: ("", ""))
            facts = _describe_cell(run, manifest_columns(run.file))
            version = run.provenance.software.get("nwbcomp", "")
            contents = Contents(task.path.name, [], 0, origin, version=version, metadata=facts)
        names, own = {record.name for record in records}, _provenance(run, True)
        if "Settings" in own:
            own["Settings"] += " (in SI units)"
        if contents.results:
            own = {f"Voltage clamp: {key.lower()}": own[key] for key in _OWN_FACTS if key in own}
        yield replace(
            contents,
            corrected=OnDemand(run.load_corrected, done),
            samples=contents.samples + sum(one.trace.count for one in done if one.trace),
            skipped=[
                *(skip for skip in contents.skipped if skip.name not in names),
                *(record.skipped for record in records if record.skipped),
            ],
            provenance={**contents.provenance, **own},
        )


def _find_correction(
    task: Task, stack: ExitStack
) -> tuple[StoredCorrection | None, list[SweepRecord]]:
    """Return the run in voltage clamp that is named, or else the latest, and its selected rows."""
    is_one_file = not task.given.files[1:] and read_lineage(task.path).has_results
    file = stack.enter_context(open_stored(task.path)) if is_one_file else None
    if not (file and (groups := stored_groups(file, CORRECTION))):
        return None, []
    named = (one for one in groups if one.name.rpartition("/")[2] == task.request.run)
    run = StoredCorrection(next(named, groups[-1]), References(file))
    return run, select_records(run, task.request.reading)


def _gather_contents(task: Task, file: CompensatedFile, cohort: str) -> Contents:
    source, run = task.path, file.run
    is_stored = run.file.source == source
    inputs = {record.name: record.inputs for record in run.sweeps if record.inputs}
    names = [record.name for record in file.records]
    names += [str(skip.name) for skip in file.skipped if not skip.is_clamped]
    page, is_cell = Path(str(task.output)), isinstance(file.source, Cell)
    words = [word_path(source, page), "--run", run.name]
    if not is_stored:
        files = task.given.files if is_cell else [source]
        words = word_raw_source(files, is_cell, file.reading, run.recipe.corrections, page)
    command = partial(word_command, words)
    held = stored_kinds(run.file) if is_stored else set()
    features, manifest, sections = None, manifest_columns(run.file), _stored_sections(task, held)
    try:
        analyses = load_analyses(source, FEATURES) if FEATURES in held else []
        if own := [analysis for analysis in analyses if analysis.run == run.name]:
            features, manifest = _restore_features(own[-1]), own[-1].parameters.get("manifest", {})
    except NwbcompError as error:
        sections.append(Section(_UNSHOWN, [str(error)]))
    return Contents(
        file.cell if isinstance(file.source, Cell) else source.name,
        file.lean_results,
        sum(inputs[name].response.count for name in names if name in inputs),
        Origin(file.cell, file.stored_exclusions(), command),
        file.skipped,
        partial(_load_skipped, run, inputs),
        _provenance(run, is_stored),
        run.provenance.software.get("nwbcomp", ""),
        sections,
        ""
        if is_stored
        else "The recording was compensated only for this report: nothing was stored.",
        features,
        _describe_cell(run, manifest),
        cohort,
    )


def _restore_features(analysis: Analysis) -> CellTables | None:
    tables = KIND.result(analysis)
    features = CellTables(tables, condition_column(tables))
    return features if features.is_complete else None


def _describe_cell(run: StoredRun, manifest: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the manifest's columns, and whatever else the file says of the cell."""
    stated = read_metadata(run.file, [])
    facts = {key.replace("_", " "): stated[key] for key in _DESCRIBING if key in stated}
    if (start := stated.get("session_start_time", UNKNOWN_START)) != UNKNOWN_START:
        facts["recorded"] = f"{start:%Y-%m-%d}"
    listed = {header: join_values(texts) for header, texts in manifest.items()}
    listed = {header: text for header, text in listed.items() if text}
    known = set(map(key_of, listed))
    return listed | {key: text for key, text in facts.items() if key_of(key) not in known}


def _load_skipped(run: StoredRun, inputs: dict[str, StoredInputs], skip: Skipped) -> Pair | None:
    try:
        return run.raw(inputs.get(str(skip.name)))
    except NwbcompError:  # Unreadable samples are a common reason for skipping a sweep.
        return None


def _stored_sections(task: Task, held: set[str]) -> list[Section]:
    """Return a section for every stored model, and for the latest of each other analysis."""
    sections = []
    for kind in (import_kind(name) for name in KINDS if name in held):
        if kind.section is None:
            continue
        try:
            stored = load_analyses(task.path, kind.name)
            shown = stored if kind.model else stored[-1:]
            for analysis in shown:
                own = Task(FilePair(task.path), Request.of(run=analysis.run))
                label = analysis.name if shown[1:] else None
                with open_compensated(own) as file, matplotlib.style.context(STYLE):
                    sections.append(kind.section(kind.result(analysis), file, label))
        except NwbcompError as error:
            sections.append(Section(_UNSHOWN, [str(error)]))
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
