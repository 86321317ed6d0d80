"""The name of each cell, and the sweeps that are excluded from it.

The exclusions stored with a cell's features are applied first, and then the rows of the tables in
order. A stored exclusion lasts until a row takes it back, or until the table that listed it is
given again without it.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from nwbcomp.core.errors import InputError, NwbcompError, warn
from nwbcomp.core.messages import first_few
from nwbcomp.io.exclusions import WHOLE_CELL, Exclusion, identify_table, read_exclusions
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.analysis import lasting_exclusions, stored_cell
from nwbcomp.io.nwb.draft import open_stored
from nwbcomp.io.nwb.nodes import FEATURES
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.nwb.provenance import stored_kinds
from nwbcomp.io.nwb.reader import cell_ids
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.selection import listing, select
from nwbcomp.pipeline.discover import plain_stem
from nwbcomp.pipeline.outputs import Written
from nwbcomp.pipeline.plan import Task, name_by_path


class Excluded(NamedTuple):
    """Each exclusion's reason and the table that listed it, by sweep name or `WHOLE_CELL`."""

    reasons: dict[str, str]
    tables: dict[str, str]


def name_cells(tasks: Sequence[Task], tables: Sequence[Path]) -> list[Task]:
    """Return the tasks with their cells' names, and with the exclusions that hold for each."""
    names = [list_names(task) for task in tasks]
    counts = Counter(own[0].casefold() for own in names)
    if max(counts.values()) > 1:  # Files with the same name are distinguished by their paths.
        for path, own in zip(name_by_path(tasks), names, strict=True):
            if counts[own[0].casefold()] > 1:
                own.insert(0, path)
    # One cell's main name must not serve as an alias of another cell.
    firsts = {own[0].casefold() for own in names}
    names = [[own[0], *(n for n in own[1:] if n.casefold() not in firsts)] for own in names]
    rows = [
        row for path in tables for row in read_exclusions(path, tasks[0].asked.reading.encoding)
    ]
    warn(_check_names(rows, names))
    given, named = set(map(identify_table, tables)), []
    for task, own in zip(tasks, names, strict=True):
        stored = [row for row in _find_stored(task, own[0]) if row.table not in given]
        held = _without_outdated([*stored, *_rows_about(own, rows)])
        named.append(replace(task, names=tuple(own), exclusions=held if tables or held else None))
    warn(_word_stored(named))
    return named


def read_stored(path: Location) -> list[Exclusion] | None:
    """Return the exclusions that a file's latest features were stored with, if it has features."""
    with suppress(NwbcompError, OSError), open_stored(path) as file:
        if file and FEATURES in stored_kinds(file):
            stored = lasting_exclusions(file).items()
            return [Exclusion(0, "", name, "", why, table=table) for name, (why, table) in stored]
    return None


def _find_stored(task: Task, cell: str) -> list[Exclusion]:
    """Return the exclusions stored in a task's input and in an earlier output made from it."""
    of_input = (read_stored(task.path) if len(task.given.files) == 1 else None) or []
    output = None if task.is_in_place else task.output
    if not (output and output.is_file()) or (of_output := read_stored(output)) in (None, of_input):
        return of_input
    assert of_output is not None
    # Another cell's output may have this name, and sweeps of the same names.
    if not (written := Written.at(output)):
        with open_stored(output) as file:
            return [*of_input, *of_output] if file and stored_cell(file) == cell else of_input
    if written.entry.job != FEATURES or not written.is_of_same_recordings(task.claim("", "", {})):
        return of_input
    # The output started with the input's exclusions, and records which were taken back since.
    is_current = task.digests.of(task.path) in written.sources.values()
    return of_output if is_current else [*of_input, *of_output]


def _without_outdated(rows: Sequence[Exclusion]) -> tuple[Exclusion, ...]:
    """Drop each row that a later row takes back with the same sweep and electrode."""
    last = {(row.sweep, row.electrode): k for k, row in enumerate(rows) if row.is_taken_back}
    return tuple(row for k, row in enumerate(rows) if k >= last.get((row.sweep, row.electrode), 0))


def _word_stored(tasks: Sequence[Task]) -> list[str]:
    """Return a warning about stored exclusions that still apply although no table lists them."""
    cells = []
    for task in tasks:
        rows = task.exclusions or ()
        listed = {row.sweep for row in rows if row.line}
        sweeps = [row.sweep or "the whole cell" for row in rows if row.sweep not in listed]
        # A pattern may take back any of them, and a user who takes some back knows about them.
        if sweeps and not any(row.is_taken_back for row in rows):
            cells.append(f"{task.names[0]} ({first_few(sweeps)})")
    text = (
        f"The exclusions that an earlier analysis stored still hold for {first_few(cells)}. To "
        "take one back, unmark it in the cell's report and pass the saved table to `exclude=`."
    )
    return [text] if cells else []


def list_names(task: Task) -> list[str]:
    """Return the names by which an exclusion may refer to a task's cell, the main name first."""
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
            f"The exclusions name {listing(unknown)}, but the cells here are {known}. Nothing was "
            "left out for those rows."
        )
    for name in (name for name, count in counts.items() if count > 1):
        rows_of = f"for {name!r}" if name else "without a cell"
        texts.append(
            f"The exclusions {rows_of} apply to every one of {counts[name]} cells that has such a "
            "sweep. To exclude from one cell only, give its name as in cells.csv."
        )
    return texts


def find_excluded(rows: Sequence[Exclusion], run: StoredRun) -> Excluded:
    """Return the sweeps that the rows about a run's cell exclude, applying the rows in order."""

    @cache
    def recorded() -> tuple[list[str], dict[str, str]]:
        """Return the recording's sweep names, numbered as ``--sweeps`` does, and the run's."""
        options = replace(run.reading, sweeps=None, electrodes=None)
        with open_recording(run.file.source, options) as recording:
            matched = run.match(recording.all_sweeps)
            names = [sweep.name for sweep in recording.all_sweeps]
        return names, {sweep.name: name for name, sweep in matched.items()}

    electrodes = {record.name: record.electrode_name or "" for record in run.sweeps}
    found: dict[str, list[Exclusion]] = {}
    for row in rows:
        try:
            if row.electrode and row.electrode not in electrodes.values():
                known = listing(list(dict.fromkeys(electrodes.values())))
                raise InputError(f"There is no electrode {row.electrode!r}, only {known}.")
            if not row.sweep:
                names = list(electrodes) if row.electrode else [WHOLE_CELL]
            elif row.sweep in electrodes or not row.line or row.sweep in found:
                names = [row.sweep]
            else:
                every, stored = recorded()
                chosen = [every[k] for k in select(row.sweep, every, "sweep")]
                names = [stored[name] for name in chosen if name in stored]
        except InputError as error:
            if row.cell:
                raise InputError(f"Check line {row.line} of the exclusions. {error}") from None
            continue  # The row may be about another cell.
        for name in (name for name in names if row.electrode in ("", electrodes.get(name))):
            if row.is_taken_back:
                found.pop(name, None)
            else:
                found.setdefault(name, []).append(row)
    tables = {name: row.table for name, own in found.items() for row in own if row.table}
    return Excluded({name: _join_reasons(own) for name, own in found.items()}, tables)


def word_unmatched(excluded: Collection[str], run: StoredRun) -> list[str]:
    """Return a warning if stored exclusions name sweeps that a run lacks."""
    lost = sorted({*excluded} - {WHOLE_CELL, *(record.name for record in run.sweeps)})
    text = (
        f"The stored exclusions name {first_few(lost)}, but this compensation has no such sweep. "
        "If those sweeps have been renamed, exclude them again."
    )
    return [text] if lost else []


def _join_reasons(rows: Sequence[Exclusion]) -> str:
    """Join the rows' reasons. Reasons from tables replace a stored reason."""
    texts = (row.reason for row in [row for row in rows if row.line] or rows)
    return "; ".join(dict.fromkeys(part for text in texts for part in text.split("; ")))
