"""A table of the sweeps and cells that the user rejects, each with a reason."""

import hashlib
import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.io.formats.detection import naming
from nwbcomp.io.sheets import check_names, key_of, may_be_sheet, read_sheet
from nwbcomp.io.tables import FORMULA_STARTS

#: In a mapping from sweeps to reasons, the key that stands for the whole cell.
WHOLE_CELL = ""

_REASON = {"reason": ("reason", "reasons", "why", "comment", "note")}
_COLUMNS = {
    "cell": ("cell", "cell_name", "cell_id", "cells", "file", "file_name", "filename"),
    "sweep": ("sweep", "sweeps", "sweep_name"),
    "electrode": ("electrode",),
}
_LIKE_SWEEP = "sweep", "trace", "trial", "episode"
# The column by which a table lists changes, as a report's does.
_TAKEN_BACK, _YES, _NO = "taken_back", ("yes", "true"), ("", "no", "false")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Exclusion(NamedTuple):
    """One row. An empty `cell` means any, and an empty `sweep` or `electrode` all.

    Attributes
    ----------
    line : int
        Its place in its table, or 0 if an earlier analysis stored it.
    table : str
        What identifies its table, if that is a whole list and not a list of changes.
    """

    line: int
    cell: str
    sweep: str
    electrode: str
    reason: str
    is_taken_back: bool = False
    table: str = ""

    @property
    def is_whole_cell(self) -> bool:
        """Whether it leaves out every sweep of every electrode."""
        return not (self.sweep or self.electrode or self.is_taken_back)

    def is_about(self, names: Collection[str]) -> bool:
        """Whether it applies to the cell that goes by these names."""
        return not self.cell or self.cell.casefold() in {name.casefold() for name in names}


def read_exclusions(path: str | os.PathLike[str], encoding: str | None = None) -> list[Exclusion]:
    """The rows of a table with the columns ``reason``, and ``cell`` or ``sweep`` or both."""
    with naming(f"the exclusions {path}"):
        sheet = read_sheet(Path(path), "exclusions", _REASON, encoding)
        rows = [_row(*row, identify_table(Path(path))) for row in sheet]
    return [row for row in rows if row]


def identify_table(path: Path) -> str:
    """Return a digest of where a table lies, since a stored result names no local path."""
    return hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:16]


def find_tables(paths: Iterable[Path]) -> list[Path]:
    """Return the tables, with those that a folder holds in its place, in the order of saving."""
    tables = []
    for path in paths:
        if not path.is_dir():
            tables.append(path)
            continue
        named = (one for one in path.iterdir() if re.match(r"(?![.~]).*exclusions", one.name))
        if not (found := list(filter(may_be_sheet, named))):
            raise InputError(
                f"the folder {path} holds no table with 'exclusions' in its name. Name the table."
            )
        # A report puts the time after that word, and the cell's name before it may be retyped.
        tables += sorted(found, key=lambda one: (one.stem.rpartition("exclusions")[2], one.name))
    return tables


def is_exclusions(path: Path) -> bool:
    """Whether a file that was found in a folder is such a table."""
    with suppress(NwbcompError, OSError):
        if may_be_sheet(path):
            read_exclusions(path)
            return True
    return False


def _row(
    line: int, required: dict[str, str], others: dict[str, str], table: str
) -> Exclusion | None:
    cells = {key_of(header): _unguarded(text) for header, text in others.items()}
    found = {name: [cells[k] for k in keys if k in cells] for name, keys in _COLUMNS.items()}
    if not (found["cell"] or found["sweep"]):
        raise InputError("it has neither a column cell nor a column sweep. Add one, or both.")
    unknown = [
        key for key in cells if "sweep" in key or get_close_matches(key, _LIKE_SWEEP, 1, 0.75)
    ]
    if unknown and not found["sweep"]:
        # Every row would otherwise reject a whole cell.
        raise InputError(f"its column {unknown[0]!r} may list sweeps. If so, head it sweep.")
    cell, sweep, electrode = (next(iter(texts), "") for texts in found.values())
    if not (cell or sweep):
        return None  # A remark.
    check_names(line, [cell, sweep, electrode])
    if _DATE.fullmatch(sweep):
        raise InputError(
            f"line {line} has the date {sweep} for its sweeps. Spreadsheets turn 1-3 into a date, "
            "so format the column as text and type them again."
        )
    answer = cells.get(_TAKEN_BACK, "").casefold()
    if answer not in (*_YES, *_NO):
        raise InputError(f"line {line} has {answer!r} for taken_back. Write yes, or nothing.")
    if not (required["reason"] or answer in _YES):
        raise InputError(f"line {line} gives no reason. Say why {sweep or cell!r} is left out.")
    reason, table = _unguarded(required["reason"]), "" if _TAKEN_BACK in cells else table
    return Exclusion(line, cell, sweep, electrode, reason, answer in _YES, table)


def _unguarded(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return text[1:] if text[:1] == "'" and text[1:].lstrip().startswith(FORMULA_STARTS) else text
