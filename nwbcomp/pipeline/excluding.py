"""What each cell is called, and which of its sweeps the rows of a table of exclusions mean."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from nwbcomp.core.errors import InputError, NwbcompError, warn
from nwbcomp.io.exclusions import WHOLE_CELL, Exclusion, read_exclusions
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.analysis import stored_cell
from nwbcomp.io.nwb.draft import open_stored
from nwbcomp.io.nwb.reader import cell_ids
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.selection import listing, select
from nwbcomp.pipeline.discover import plain_stem
from nwbcomp.pipeline.plan import Task, name_by_path


def name_cells(tasks: Sequence[Task], tables: Sequence[Path]) -> list[Task]:
    """Return the tasks with their cells' names, and with the rows of the `tables` about each."""
    names = [list_names(task) for task in tasks]
    counts = Counter(own[0].casefold() for own in names)
    if max(counts.values()) > 1:  # Files of one name are told apart by their paths.
        for path, own in zip(name_by_path(tasks), names, strict=True):
            if counts[own[0].casefold()] > 1:
                own.insert(0, path)
    # A cell's own name is not another's other name.
    firsts = {own[0].casefold() for own in names}
    names = [[own[0], *(n for n in own[1:] if n.casefold() not in firsts)] for own in names]
    rows = [
        row for path in tables for row in read_exclusions(path, tasks[0].asked.reading.encoding)
    ]
    warn(_check_names(rows, names))
    return [
        replace(task, names=tuple(own), exclusions=_rows_about(own, rows) if tables else None)
        for task, own in zip(tasks, names, strict=True)
    ]


def list_names(task: Task) -> list[str]:
    """Return what a row may call a task's cell. The first is the name that we give it."""
    path, given = task.path, [task.cell] if task.cell else []
    if given and len(task.given.files) != 1:
        return given
    names = [plain_stem(path), path.stem, path.name]
    with suppress(NwbcompError, OSError), open_stored(path) as file:
        if file is not None:
            names = [*filter(None, [stored_cell(file)]), *names, *cell_ids(file)]
    return given + names


def _rows_about(names: Sequence[str], rows: Sequence[Exclusion]) -> tuple[Exclusion, ...]:
    return tuple(row._replace(cell=row.cell and names[0]) for row in rows if row.is_about(names))


def _check_names(rows: Sequence[Exclusion], cells: Sequence[Sequence[str]]) -> list[str]:
    """Return warnings for the rows that name none of the `cells`, or several."""
    by_name = {row.cell: row for row in rows}
    counts = {name: sum(map(row.is_about, cells)) for name, row in by_name.items()}
    texts = []
    if unknown := [name for name, count in counts.items() if not count]:
        known = listing([names[0] for names in cells])
        texts.append(
            f"The exclusions name {listing(unknown)}, and the cells here are {known}. Nothing was "
            "left out for those rows."
        )
    for name in (name for name, count in counts.items() if count > 1):
        rows_of = f"for {name!r}" if name else "without a cell"
        texts.append(
            f"The exclusions {rows_of} apply to every one of {counts[name]} cells that has such a "
            "sweep. To mean one, give its name as in cells.csv."
        )
    return texts


def find_excluded(rows: Sequence[Exclusion], run: StoredRun) -> dict[str, str]:
    """The reason for each sweep that the rows about a run's cell reject, or for `WHOLE_CELL`."""

    @cache
    def recorded() -> tuple[list[str], dict[str, str]]:
        """The reader numbers the sweeps, so that a number means the same as in ``--sweeps``."""
        options = replace(run.reading, sweeps=None, electrodes=None)
        with open_recording(run.file.source, options) as recording:
            matched = run.match(recording.all_sweeps)
            names = [sweep.name for sweep in recording.all_sweeps]
        return names, {sweep.name: name for name, sweep in matched.items()}

    electrodes = {record.name: record.electrode_name or "" for record in run.sweeps}
    reasons: dict[str, list[str]] = {}
    for row in rows:
        try:
            if row.electrode and row.electrode not in electrodes.values():
                known = listing(list(dict.fromkeys(electrodes.values())))
                raise InputError(f"there is no electrode {row.electrode!r}, only {known}.")
            if not row.sweep:
                names = list(electrodes) if row.electrode else [WHOLE_CELL]
            elif row.sweep in electrodes:
                names = [row.sweep]
            else:
                every, stored = recorded()
                chosen = [every[k] for k in select(row.sweep, every, "sweep")]
                names = [stored[name] for name in chosen if name in stored]
        except InputError as error:
            if row.cell:
                raise InputError(f"line {row.line} of the exclusions: {error}") from None
            continue  # It may be about another cell.
        for name in names:
            if row.electrode in ("", electrodes.get(name)):
                reasons.setdefault(name, []).append(row.reason)
    return {name: "; ".join(dict.fromkeys(texts)) for name, texts in reasons.items()}
