"""`analyze_files`: every cell analysed, and the tables and the page written."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import quantities as pq

from nwbcomp.analysis.criteria import Criteria
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import FileError, InputError, warn
from nwbcomp.io.cell import Cell
from nwbcomp.io.criteria import criteria_text
from nwbcomp.io.destination import Destination
from nwbcomp.io.exclusions import read_exclusions
from nwbcomp.io.ledger import refuse_others, write_listed
from nwbcomp.io.selection import listing
from nwbcomp.io.sheets import key_of
from nwbcomp.io.tables import csv_text
from nwbcomp.report.cohort import render_cohort
from nwbcomp.pipeline.cells import FOLDERS
from nwbcomp.pipeline.cohort.analysing import CellOutcome, CohortRequest, analyse_member
from nwbcomp.pipeline.cohort.joining import TABLES, Cohort, join_tables
from nwbcomp.pipeline.cohort.members import Member, find_members, with_exclusions, with_pages
from nwbcomp.pipeline.excluding import check_names
from nwbcomp.pipeline.kinds.features import KIND
from nwbcomp.pipeline.planning import Paths, as_paths
from nwbcomp.pipeline.request import Progress
from nwbcomp.pipeline.request import Request
from nwbcomp.pipeline.scheduling import run_tasks, word_failure

#: What the folder of the tables gets.
CSV_NAMES = tuple(f"{name}.csv" for name in (*TABLES, "dictionary"))
PAGE, CRITERIA, REPORTS, RESULTS = "cohort.html", "criteria_used.toml", "reports", "nwb"

_Path = str | os.PathLike[str]


def analyze_files(
    inputs: Paths,
    output: _Path | None = None,
    *,
    cells: _Path | None = None,
    one_cell: bool = False,
    csv: _Path | None = None,
    exclude: _Path | None = None,
    qc: _Path | Mapping[str, Any] | None = None,
    restore_spikes: bool = False,
    by: str | None = None,
    reports: bool = True,
    in_place: bool = False,
    overwrite: bool = False,
    run: str | None = None,
    threshold: pq.Quantity | None = None,
    criterion: pq.Quantity | None = None,
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Cohort:
    """Make one table of many cells, with quality control. What is raw is compensated first.

    A cell that fails has a row with the reason. Where results are stored, calling again redoes
    only the cells whose files, options or exclusions have changed.

    Parameters
    ----------
    inputs : path, or paths
        Files, and folders, which are searched to any depth. Each file is a cell, unless `cells`
        or `one_cell` is given.
    output : path, optional
        A folder for each cell's NWB file; by default ``nwb`` within `csv`. Without either, or
        `in_place`, nothing is written.
    cells : path or "folders", optional
        As for `compensate_files`: each folder is a cell, or this is a manifest.
    one_cell : bool
        Join all the inputs.
    csv : path, optional
        A folder for the tables, their dictionary, the page ``cohort.html`` and each cell's report.
    exclude : path, optional
        A table of what to leave out, with the columns ``cell``, ``sweep`` and ``reason``.
    qc : path or mapping, optional
        A TOML file that changes criteria of quality control, or those changes.
    restore_spikes : bool
        Measure the spikes' shapes with the electrode's low-pass undone.
    by : str, optional
        The manifest's column by which the page splits the cells; by default the first that can.
    reports : bool
        Whether each cell gets its report.
    in_place : bool
        Add to each input itself, which must be NWB.
    overwrite : bool
        Redo what is done, and replace whatever is in the way.
    run : str, optional
        The stored compensation to use; by default each file's latest.
    threshold, criterion : Quantity, optional
        As for `analyze_file`.
    junction_potential, holding_current : Quantity, optional
        As for `compensate`. A manifest's column outranks them.
    executor : concurrent.futures.Executor, optional
        Where the cells are analysed, as for `compensate_files`.
    progress : callable, optional
        Called as ``progress(done, total)``, in cells.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Cohort
        The DataFrames ``cells``, ``sweeps``, ``steps``, ``spikes`` and ``dictionary``.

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
    settings = KIND.settings(threshold, criterion, restore_spikes, qc)
    corrections = Corrections.from_quantities(junction_potential, holding_current)
    request = replace(Request.of(**reading), corrections=corrections)
    folder = None if csv is None else Path(csv)
    asked = CohortRequest(request, settings, run, bool(output or in_place or folder))
    place = Destination(output, in_place, overwrite)
    plan = CohortPlan.of(inputs, cells, one_cell, place, asked, folder, exclude, qc, by, reports)
    outcomes = plan.run(executor, progress)
    for member, outcome in zip(plan.members, outcomes, strict=True):
        warn(f"{member.name}: {text}" for text in outcome.warnings)
    return plan.finish(outcomes)


@dataclass(frozen=True)
class CohortPlan:
    """The cells, what is asked of them, and the `folder` for their tables, if any."""

    members: list[Member]
    asked: CohortRequest
    folder: Path | None
    by: str | None

    @classmethod
    def of(
        cls,
        inputs: Paths,
        cells: _Path | None,
        one_cell: bool,
        destination: Destination,
        asked: CohortRequest,
        folder: Path | None,
        exclude: _Path | None,
        qc: object,
        by: str | None,
        reports: bool,
    ) -> Self:
        """Refuses whatever would do harm or come to nothing, before any work is done."""
        sheets = [
            Path(p)
            for p in (cells, exclude, qc)
            if isinstance(p, str | os.PathLike) and p != FOLDERS
        ]
        overwrite, subfolders = destination.overwrite, [REPORTS] * reports
        if folder and not (destination.output or destination.in_place):
            destination, subfolders = (
                replace(destination, output=folder / RESULTS),
                [*subfolders, RESULTS],
            )
        members = find_members(
            as_paths(inputs), cells, one_cell, destination, asked.request, sheets
        )
        if exclude is not None:
            rows = read_exclusions(exclude, asked.request.reading.encoding)
            members = with_exclusions(members, rows)
            warn(check_names(rows, [member.names for member in members]))
        _check_column(by, members)
        if folder:
            recordings = [file for member in members for file in member.task.files]
            _check_folder(folder, subfolders, [*sheets, *recordings], overwrite)
            write_listed(folder, dict.fromkeys(subfolders))
            members = with_pages(members, folder / REPORTS) if reports else members
        return cls(members, asked, folder, by)

    def run(
        self,
        executor: Executor | None,
        progress: Progress | None,
        show: Callable[[Member, CellOutcome], None] = lambda member, outcome: None,
    ) -> list[CellOutcome]:
        """Each member's outcome, in their order. `show` is given each as it finishes."""
        asked = (
            replace(self.asked, request=self.asked.request.anchored()) if executor else self.asked
        )
        work, outcomes = partial(analyse_member, asked=asked), {}
        with closing(run_tasks(work, self.members, executor, progress)) as finishing:
            for index, outcome in finishing:
                if isinstance(outcome, Exception):
                    outcome = CellOutcome("failed", error=word_failure(outcome))
                outcomes[index] = outcome
                show(self.members[index], outcome)
        return [outcomes[index] for index in range(len(self.members))]

    def finish(self, outcomes: Sequence[CellOutcome]) -> Cohort:
        """The joined tables, which are written with the page if there is a folder."""
        cohort = join_tables(self.members, outcomes)
        if self.folder is None:
            return cohort
        links = {
            member.name: f"{REPORTS}/{member.page.name}"
            for member, outcome in zip(self.members, outcomes, strict=True)
            if member.page and outcome.has_page
        }
        criteria, headers = Criteria(**self.asked.settings["qc"]), cohort.manifest_columns
        by = self.by and _find_column(self.by, headers)
        if self.by and not by:
            warn([f"No cell has the column {self.by!r}, so the page is not split by it."])
        page = render_cohort(
            cohort.cells, cohort.sweeps, cohort.steps, links, headers, by, criteria
        )
        files = {
            f"{name}.csv": _encoded(csv_text(getattr(cohort, name)))
            for name in (*TABLES, "dictionary")
        }
        texts = {CRITERIA: criteria_text(criteria), PAGE: page}
        write_listed(
            self.folder, files | {k: text.encode(errors="replace") for k, text in texts.items()}
        )
        return cohort


def _encoded(table: str) -> bytes:
    """Excel needs a byte-order mark to read UTF-8, and other programs do better without."""
    return table.encode("ascii" if table.isascii() else "utf-8-sig", errors="replace")


def _find_column(wanted: str, headers: Sequence[str]) -> str | None:
    keys = key_of(wanted), key_of(f"manifest_{wanted}")
    return next((name for name in headers if name == wanted or key_of(name) in keys), None)


def _check_column(by: str | None, members: Sequence[Member]) -> None:
    cells = [one.task.given for one in members if isinstance(one.task.given, Cell)]
    headers = list({key: None for cell in cells for row in cell.columns.values() for key in row})
    if by and headers and not _find_column(by, headers):
        raise InputError(f"the manifest has no column {by!r}. Split by one of {listing(headers)}.")


def _check_folder(folder: Path, subfolders: list[str], inputs: list[Path], overwrite: bool) -> None:
    if folder.is_file() or (folder.suffix.lower() == ".csv" and not folder.is_dir()):
        raise FileError(f"{folder} names a file, and there are four tables. Name a folder.")
    for path in (folder / name for name in (*CSV_NAMES, CRITERIA, PAGE)):
        if path.exists() and any(one.exists() and path.samefile(one) for one in inputs):
            raise FileError(f"{path} is one of the inputs. Rename it, or name another folder.")
    if not overwrite:
        refuse_others(folder, [*CSV_NAMES, CRITERIA, PAGE, *subfolders])
