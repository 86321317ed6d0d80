"""Which sweeps of a run the rows of a table of exclusions mean."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py

from nwbcomp.core.errors import InputError, NwbcompError, warn
from nwbcomp.io.exclusions import WHOLE_CELL, Exclusion, Exclusions, read_exclusions
from nwbcomp.io.formats import open_recording
from nwbcomp.io.formats.nwb import cell_ids
from nwbcomp.io.selection import listing, select
from nwbcomp.io.store.analysis import stored_cell
from nwbcomp.io.store.draft import open_stored
from nwbcomp.io.store.runs import StoredRun
from nwbcomp.pipeline.kinds import KINDS


def plain_stem(path: Path) -> str:
    """A file's name without its suffix, and without the endings that our outputs get."""
    endings = "|".join(["compensated", *(suffix for _, suffix in KINDS.values())])
    stem = re.sub(f"(_({endings}))+$", "", path.stem) if path.suffix == ".nwb" else path.stem
    return stem or path.stem


def cell_names(path: Path, file: h5py.File | None) -> list[str]:
    """What a row may call the cell of a recording. The first is the name that we give it."""
    names = [plain_stem(path), path.stem, path.name]
    return names if file is None else [*filter(None, [stored_cell(file)]), *names, *cell_ids(file)]


def cell_names_at(path: Path) -> list[str]:
    """`cell_names` of a file that is not open, and may not be readable."""
    with suppress(NwbcompError, OSError), open_stored(path) as file:
        return cell_names(path, file)
    return cell_names(path, None)


def check_names(rows: Sequence[Exclusion], cells: Sequence[Sequence[str]]) -> list[str]:
    """Warnings for the rows that name none of the `cells`, or several. Each has its names."""
    counts = {row.cell: sum(map(row.is_about, cells)) for row in rows}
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


def checked_exclusions(
    table: Exclusions | None, sources: Iterable[str | os.PathLike[str]]
) -> list[Exclusion] | None:
    """The rows of any table of exclusions, with the warnings of `check_names` for these files."""
    if table is None:
        return None
    rows = read_exclusions(table)
    warn(check_names(rows, [cell_names_at(Path(source)) for source in sources]))
    return rows


def find_excluded(rows: Sequence[Exclusion], run: StoredRun) -> dict[str, str]:
    """The reason for each sweep that the rows about a run's cell reject, or for `WHOLE_CELL`."""

    @cache
    def recorded() -> tuple[list[str], dict[str, str]]:
        """The reader numbers the sweeps, so that a number means the same as in ``--sweeps``."""
        options = replace(run.reading, sweeps=None, electrodes=None)
        with open_recording(Path(run.file.filename), options) as recording:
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
