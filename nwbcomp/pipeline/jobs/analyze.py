"""The job of ``analyze``: the tables of one recording, or of many cells with their reports."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import quantities as pq

from nwbcomp.analysis.criteria import Criteria
from nwbcomp.analysis.tables import Tables
from nwbcomp.core.errors import InputError, warn
from nwbcomp.core.messages import first_few
from nwbcomp.io.criteria import criteria_text
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.io.selection import listing
from nwbcomp.io.tables import csv_text
from nwbcomp.pipeline.cohort_tables import TABLES, Cohort, join_tables
from nwbcomp.pipeline.conditions import find_column, find_condition
from nwbcomp.pipeline.discover import PathLike, Paths, Recordings, Sources
from nwbcomp.pipeline.excluding import read_stored
from nwbcomp.pipeline.groups import summarise_groups
from nwbcomp.pipeline.jobs.measure import (
    MeasuredFile,
    MeasureJob,
    check_table_folder,
    measure_file,
    plan_measurements,
)
from nwbcomp.pipeline.kinds.features import KIND
from nwbcomp.pipeline.manifests import list_headers
from nwbcomp.pipeline.outputs import (
    Claim,
    Digests,
    check_output,
    other_outputs,
    remove_output,
    write_bytes,
    write_text,
)
from nwbcomp.pipeline.plan import Destination, Task, claim_for_all, name_stale_outputs
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Outcome, check_not_all_refused, run_job
from nwbcomp.report.cohort import render_cohort
from nwbcomp.report.grouping import Grouping

#: The names of the files in the folder of tables.
CSV_NAMES = tuple(f"{name}.csv" for name in (*TABLES, "groups", "dictionary"))
PAGE, CRITERIA, REPORTS, RESULTS = "cohort.html", "criteria_used.toml", "reports", "nwb"


def analyze_file(
    source: Recordings,
    output: PathLike | None = None,
    *,
    in_place: bool = False,
    overwrite: bool = False,
    csv: PathLike | None = None,
    run: str | None = None,
    threshold: pq.Quantity | None = None,
    criterion: pq.Quantity | None = None,
    restore_spikes: bool = False,
    qc: PathLike | Mapping[str, Any] | None = None,
    exclude: Paths | None = None,
    condition: str | None = None,
    **reading: Any,
) -> Tables:
    """Measure the spikes, the steps and the cell in a file's compensated sweeps.

    Parameters
    ----------
    source : path, URL or open NWB file
        A compensated file. Any other recording is compensated first.
    output : path, optional
        An NWB file to write: the source with the tables added. Without this or `in_place`, the
        tables are only returned.
    in_place : bool
        Add the tables to the source itself.
    overwrite : bool
        Replace existing outputs of nwbcomp, including the CSV files.
    csv : path, optional
        A folder in which to write each table as ``<name>_<table>.csv``, with a data dictionary.
    run : str, optional
        The stored compensation to use; by default the latest.
    threshold : Quantity, optional
        The voltage that a spike must exceed, in any unit; by default found from each sweep.
    criterion : Quantity, optional
        The dV/dt of a spike's onset, in any unit; by default 10 V/s.
    restore_spikes : bool
        Undo the electrode's low-pass filtering before measuring spike shapes.
    qc : path or mapping, optional
        The quality control criteria: a TOML file or a mapping that changes the defaults, or
        ``"allen"`` for the Allen Institute's criteria.
    exclude : path or paths, optional
        Tables of sweeps to leave out, with the columns ``sweep`` and ``reason``, or folders of such
        tables. They add to the exclusions that are stored in the source or in an earlier output.
    condition : str, optional
        The manifest's column of conditions, as for `analyze_files`. The source must have been
        compensated with a manifest.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Tables
        The DataFrames ``spikes``, ``sweeps``, ``steps`` and ``cells``. Each column's name ends in
        its unit.

    Warns
    -----
    NwbcompWarning
        If the compensation of any sweep is doubtful or bad.

    Examples
    --------
    >>> tables = nwbcomp.analyze_file("cell.nwb", sweeps="step_0,step_5")
    >>> tables.steps[["sweep", "amplitude_pA", "spike_count"]].round()
        sweep  amplitude_pA  spike_count
    0  step_0        -200.0            0
    1  step_5         500.0           22
    """
    place = Destination(output, in_place, overwrite) if output or in_place else None
    settings = KIND.settings(threshold, criterion, restore_spikes, qc, condition)
    options = {"csv": csv, "overwrite": overwrite, "exclude": exclude, "run": run, **reading}
    return measure_file(KIND, source, place, settings, **options).results[0]


def analyze_files(
    inputs: Recordings,
    output: PathLike | None = None,
    *,
    cells: PathLike | None = None,
    one_cell: bool = False,
    csv: PathLike | None = None,
    exclude: Paths | None = None,
    qc: PathLike | Mapping[str, Any] | None = None,
    restore_spikes: bool = False,
    by: str | None = None,
    condition: str | None = None,
    reports: bool = True,
    store: bool = False,
    in_place: bool = False,
    overwrite: bool = False,
    run: str | None = None,
    threshold: pq.Quantity | None = None,
    criterion: pq.Quantity | None = None,
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[Outcome[MeasuredFile]], None] | None = None,
    **reading: Any,
) -> Cohort:
    """Measure many cells and join their tables, with quality control.

    Raw recordings are compensated first. A cell that fails gets a row with the reason. If the
    results are stored, calling again repeats only the cells whose files, options or exclusions have
    changed.

    Parameters
    ----------
    inputs : path, URL or open NWB file; or a list of them
        Files, and folders, which are searched to any depth. Each file is a cell, unless `cells`
        or `one_cell` is given.
    output : path, optional
        A folder for the cells' NWB files. The default is ``nwb`` within `csv`. Nothing is written
        unless `output`, `csv`, `in_place` or `store` is given.
    cells, one_cell : optional
        Which files belong to one cell, as for `compensate_files`.
    csv : path, optional
        A folder for the tables, their dictionary, the page ``cohort.html`` and each cell's report.
    exclude : path or paths, optional
        Tables of cells and sweeps to leave out, with the columns ``cell``, ``sweep`` and
        ``reason``, or folders of such tables. They add to the exclusions that are stored in each
        cell's NWB file.
    qc : path or mapping, optional
        The quality control criteria: a TOML file or a mapping that changes the defaults, or
        ``"allen"`` for the Allen Institute's criteria.
    restore_spikes : bool
        Undo the electrode's low-pass filtering before measuring spike shapes.
    by : str, optional
        The manifest's column that groups the cells in ``groups`` and on the summary page. Without
        conditions, the default is the first column that divides the cells into a few groups.
    condition : str, optional
        A manifest's column that differs between a cell's files, such as a drug. Each cell gets a
        row for each value, and ``groups`` gets the paired differences between the values.
    reports : bool
        Whether to write a report for each cell in `csv`.
    store : bool
        Without an output, write each cell's NWB file beside its input, as the command does.
    in_place : bool
        Add to each input itself, which must be NWB.
    overwrite : bool
        Repeat work that is already done, and replace existing outputs of nwbcomp.
    run : str, optional
        The stored compensation to use; by default each file's latest.
    threshold, criterion : Quantity, optional
        As for `analyze_file`.
    junction_potential, holding_current : Quantity, optional
        As for `compensate`. A manifest's column takes precedence over them.
    executor : concurrent.futures.Executor, optional
        Where the cells are analysed, as for `compensate_files`.
    progress : callable, optional
        Called as ``progress(done, total)``, in cells.
    on_outcome : callable, optional
        Called with each cell's `Outcome` as soon as it is known. The cells' warnings are then not
        raised.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Cohort
        The DataFrames ``cells``, ``sweeps``, ``steps``, ``spikes``, ``groups`` and ``dictionary``.

    Warns
    -----
    NwbcompWarning
        For each cell's warnings, and for exclusions that name no cell.

    Examples
    --------
    >>> cohort = nwbcomp.analyze_files("cell.nwb", sweeps="step_0,step_5")
    >>> cohort.cells[["cell", "rheobase_pA"]].round()
       cell  rheobase_pA
    0  cell        500.0
    """
    settings = KIND.settings(threshold, criterion, restore_spikes, qc, condition)
    request = Request.of(
        junction_potential=junction_potential, holding_current=holding_current, run=run, **reading
    )
    folder = None if csv is None else Path(csv)
    results = folder / RESULTS if folder and not (output or in_place) else None
    place = Destination(output or results, in_place, overwrite, resumes=True)
    sources = Sources.of(inputs, cells, one_cell, qc if isinstance(qc, str | os.PathLike) else None)
    stores = store or output or in_place or folder
    tasks = plan_measurements(KIND, sources, request, place if stores else None, exclude)
    _check_column(by, tasks)
    if condition:
        condition = find_condition(condition, list_headers(tasks))
    if folder:
        check_table_folder(folder)
        claim = claim_for_all("cohort", tasks, overwrite)
        for name in (*CSV_NAMES, CRITERIA, PAGE):
            check_output(folder / name, claim)

    job = MeasureJob(KIND, settings, renews=True)
    outcomes = run_job(job, tasks, executor, progress, on_outcome or _warn_of)
    cohort = join_tables(outcomes, condition)
    grouping = _group(cohort, by)
    cohort = replace(cohort, groups=summarise_groups(cohort.cells, grouping, pools=not by))
    name_stale_outputs(KIND.name, tasks, output)
    if folder is None:
        return cohort
    check_not_all_refused(outcomes, folder)
    _clear_stale_results(results, outcomes)
    if reports:
        pages = _write_pages(outcomes, folder / REPORTS, overwrite, executor, progress)
        cohort = replace(cohort, reports=pages)
    _clear_stale_pages(folder / REPORTS, cohort)
    claim = claim_for_all("cohort", tasks, overwrite)
    _write_tables(cohort, folder, grouping, Criteria(**settings["qc"]), claim)
    return cohort


def _warn_of(outcome: Outcome[MeasuredFile]) -> None:
    if outcome.result:
        warn(f"{outcome.task.names[0]}: {text}" for text in outcome.result.warnings)


def _write_pages(
    outcomes: Sequence[Outcome[MeasuredFile]],
    folder: Path,
    overwrite: bool,
    executor: Executor | None,
    progress: Progress | None,
) -> dict[str, Path]:
    """Write the report of each cell that was analysed, and return the pages by cell."""
    from nwbcomp.pipeline.jobs.report import ReportJob, plan_pages  # This imports Bokeh.

    tasks = [
        Task(FilePair(one.output), Request.of(run=one.result.analyses[0].run), names=one.task.names)
        for one in outcomes
        if one.result and one.output
    ]
    job = ReportJob(cohort=f"../{PAGE}")
    pages = run_job(job, plan_pages(tasks, folder, overwrite), executor, progress)
    warn(
        f"{page.task.names[0]}: No report was written. {page.error}" for page in pages if page.error
    )
    return {page.task.names[0]: page.output for page in pages if page.output}


def _group(cohort: Cohort, by: str | None) -> Grouping:
    column = by and find_column(by, cohort.manifest_columns)
    if by and not column:
        warn([f"No cell has the column {by!r}, so the cells are not split by it."])
    grouping = Grouping.of(cohort.cells, cohort.manifest_columns, column, cohort.condition)
    spellings: dict[str, str] = {}
    for name in grouping.conditions:
        if (twin := spellings.setdefault(name.casefold(), name)) != name:
            warn(
                [
                    f"{twin!r} and {name!r} count as two conditions. If they are the same, spell "
                    "them alike."
                ]
            )
    return grouping


def _write_tables(
    cohort: Cohort, folder: Path, grouping: Grouping, criteria: Criteria, claim: Claim
) -> None:
    links = {cell: f"{REPORTS}/{page.name}" for cell, page in cohort.reports.items()}
    tables = cohort.cells, cohort.sweeps, cohort.steps, cohort.groups
    page = render_cohort(*tables, links, grouping, criteria)
    for name in CSV_NAMES:
        write_bytes(folder / name, _encoded(csv_text(getattr(cohort, Path(name).stem))), claim)
    write_text(folder / CRITERIA, criteria_text(criteria), claim)
    write_text(folder / PAGE, page, claim)


def _clear_stale_results(folder: Path | None, outcomes: Sequence[Outcome[MeasuredFile]]) -> None:
    """Remove the replaced files of renamed cells, and warn about any other leftover files."""
    analysed = [outcome.task for outcome in outcomes if outcome.result]
    known = {task.digests.of(file) for task in analysed for file in task.given.files}
    current = [outcome.task.output for outcome in outcomes if outcome.task.output]
    left = []
    for path, sources in (other_outputs(folder, KIND.name, current) if folder else {}).items():
        is_renamed = known.issuperset(sources.values())
        if is_renamed and read_stored(path):
            warn(
                [
                    f"{path} holds the exclusions of a cell that has been renamed, and they were "
                    "not carried over. Exclude those sweeps under the new name, and delete that "
                    "file."
                ]
            )
        elif not (is_renamed and remove_output(path)):
            left.append(path.name)
    if left:
        warn([f"{folder} also holds files that are not in these tables: {first_few(left)}."])


def _clear_stale_pages(folder: Path, cohort: Cohort) -> None:
    """Remove the reports of files that have changed or gone, unless the user has edited them."""
    for page, sources in other_outputs(folder, "report", cohort.reports.values()).items():
        is_stale = any(Digests().of(path) != digest for path, digest in sources.items())
        if is_stale and not remove_output(page):
            warn([f"{page} is out of date. It is kept because it has been edited."])


def _encoded(table: str) -> bytes:
    """Encode a table, with a byte-order mark only if Excel needs one to read it as UTF-8."""
    return table.encode("ascii" if table.isascii() else "utf-8-sig", errors="replace")


def _check_column(by: str | None, tasks: Sequence[Task]) -> None:
    if not (by and any(row for task in tasks for row in task.manifest_rows.values())):
        return
    headers = list_headers(tasks)
    if not find_column(by, headers):
        raise InputError(f"The manifest has no column {by!r}. Split by one of {listing(headers)}.")
