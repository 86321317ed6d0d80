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

#: In a mapping from sweeps to reasons, this key means the whole cell.
WHOLE_CELL = ""

_REASON = {"reason": ("reason", "reasons", "why", "comment", "note")}
_COLUMNS = {
    "cell": ("cell", "cell_name", "cell_id", "cells", "file", "file_name", "filename"),
    "sweep": ("sweep", "sweeps", "sweep_name"),
    "electrode": ("electrode",),
}
_LIKE_SWEEP = "sweep", "trace", "trial", "episode"
# A table with this column, such as one that a report saves, lists changes to the exclusions.
_TAKEN_BACK, _YES, _NO = "taken_back", ("yes", "true"), ("", "no", "false")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Exclusion(NamedTuple):
    """One row of a table of exclusions.

    An empty `cell` matches any cell, and an empty `sweep` or `electrode` matches all of them.

    Attributes
    ----------
    line : int
        The row's line number in its table, or 0 if an earlier analysis stored the exclusion.
    table : str
        The identifier of the row's table, if that table is a complete list and not a list of
        changes.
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
        """Whether the row excludes every sweep of every electrode."""
        return not (self.sweep or self.electrode or self.is_taken_back)

    def is_about(self, names: Collection[str]) -> bool:
        """Return whether the row applies to the cell that has these names."""
        return not self.cell or self.cell.casefold() in {name.casefold() for name in names}


def read_exclusions(path: str | os.PathLike[str], encoding: str | None = None) -> list[Exclusion]:
    """Return the rows of a table with the column ``reason``, and ``cell`` or ``sweep`` or both."""
    with naming(f"The table of exclusions {path}"):
        sheet = read_sheet(Path(path), "exclusions", _REASON, encoding)
        rows = [_row(*row, identify_table(Path(path))) for row in sheet]
    return [row for row in rows if row]


def identify_table(path: Path) -> str:
    """Return a digest of a table's path, since a stored result must not contain a local path."""
    return hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:16]


def find_tables(paths: Iterable[Path]) -> list[Path]:
    """Return the named tables, replacing each folder by its tables in the order they were saved."""
    tables = []
    for path in paths:
        if not path.is_dir():
            tables.append(path)
            continue
        named = (one for one in path.iterdir() if re.match(r"(?![.~]).*exclusions", one.name))
        if not (found := list(filter(may_be_sheet, named))):
            raise InputError(
                f"The folder {path} holds no table with 'exclusions' in its name. Give the path "
                "of the table itself."
            )
        # A report puts the time after "exclusions". The user may have retyped the name before it.
        tables += sorted(found, key=lambda one: (one.stem.rpartition("exclusions")[2], one.name))
    return tables


def is_exclusions(path: Path) -> bool:
    """Return whether a file that was found in a folder is a table of exclusions."""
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
        raise InputError(
            "The table has neither a column 'cell' nor a column 'sweep'. Add one of them, or both."
        )
    unknown = [
        key for key in cells if "sweep" in key or get_close_matches(key, _LIKE_SWEEP, 1, 0.75)
    ]
    if unknown and not found["sweep"]:
        # Every row would otherwise reject a whole cell.
        raise InputError(
            f"The column {unknown[0]!r} may list sweeps. If it does, rename it 'sweep'."
        )
    cell, sweep, electrode = (next(iter(texts), "") for texts in found.values())
    if not (cell or sweep):
        return None  # The row is only a comment.
    check_names(line, [cell, sweep, electrode])
    if _DATE.fullmatch(sweep):
        raise InputError(
            f"Line {line} has the date {sweep} in place of its sweeps. Spreadsheets turn 1-3 into "
            "a date, so format the column as text and type the sweeps again."
        )
    answer = cells.get(_TAKEN_BACK, "").casefold()
    if answer not in (*_YES, *_NO):
        raise InputError(
            f"Line {line} has {answer!r} in the column taken_back. Write yes, or leave it empty."
        )
    if not (required["reason"] or answer in _YES):
        raise InputError(f"Line {line} gives no reason. Say why {sweep or cell!r} is left out.")
    reason, table = _unguarded(required["reason"]), "" if _TAKEN_BACK in cells else table
    return Exclusion(line, cell, sweep, electrode, reason, answer in _YES, table)


def _unguarded(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running the text as a formula."""
    return text[1:] if text[:1] == "'" and text[1:].lstrip().startswith(FORMULA_STARTS) else text
