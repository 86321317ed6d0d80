"""Small tables that users keep in a spreadsheet, as a workbook or as text of any dialect."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.text_files import as_text
from nwbcomp.io.formats.registry import ZIP_SIGNATURE
from nwbcomp.io.formats.text_numbers import is_formula_error

_DELIMITERS = ",;\t|"
_SUFFIXES = ".csv", ".tsv", ".xlsx"
# This is more than a million sweeps need, and less than most recordings.
_LARGEST_BYTES = 50_000_000
_LARGEST_FOUND_BYTES = 1_000_000  # A larger table in a folder is assumed to be a recording.
_TITLE_ROWS = 50  # The header must be within this many rows of the top.
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\xad\x1a\0]")
_QUOTED_TEXT = re.compile(r'="(.*)"')  # This form makes a spreadsheet keep leading zeros.
_REMARK = re.compile(r"#+(\s|$)")  # The space distinguishes a comment from a name such as #3.

_Columns = Mapping[str, Sequence[str]]
_Rows = list[tuple[int, list[str]]]  # Each row is its first line's number and its cells.

#: The placeholder for a formula that was saved without its value, as scripts save formulas.
UNCOMPUTED = "#UNCOMPUTED!"

# openpyxl holds an object for every cell, so these bound its time and memory.
_LARGEST_UNPACKED_BYTES, _MOST_CELLS = 20_000_000, 1_000_000
_FILLED_RANGE = re.compile(rb"""<(?:\w+:)?(?:mergeCell|hyperlink)\s[^<>]*?\bref=["']([\w:$]+)""")
_TOO_LARGE = (
    "The workbook is too large, perhaps because many empty cells are formatted or merged. Copy "
    "the table into a new workbook, or save it as CSV."
)


class SheetRow(NamedTuple):
    """A row's `line` in the file, its `required` cells by name, and its `others` by header."""

    line: int
    required: dict[str, str]
    others: dict[str, str]


def read_sheet(
    path: Path, title: str, required: _Columns, encoding: str | None = None
) -> list[SheetRow]:
    """Return the rows below the header. Each `required` column may have one of several headers.

    Where several worksheets have those columns, the one that is called `title` is read.
    """
    content = _read_bytes(path)
    if content.startswith(ZIP_SIGNATURE):
        rows = _read_workbook(content, title, required)
    else:
        rows = _read_delimited(_INVISIBLE.sub("", as_text(content, encoding).read()), required)
    if not (table := _from_header(rows, required)):
        first = ", ".join(rows[0][1]) if rows else ""
        raise InputError(
            f"No row names the columns {' and '.join(required)}; the first row is {first[:80]!r}. "
            "Add a header row with those names."
        )
    header = table[0][1]
    _check_header(header)
    places = _find_columns(header, required)
    return [
        _row(line, cells, header, places)
        for line, cells in table
        if cells != header and not (len(cells) == 1 and _REMARK.match(cells[0]))
    ]


def may_be_sheet(path: Path) -> bool:
    """Return whether a file in a folder has the suffix and the size of a small table."""
    return path.suffix.lower() in _SUFFIXES and path.stat().st_size < _LARGEST_FOUND_BYTES


def check_names(line: int, names: Iterable[str]) -> None:
    """Refuse a name of a file, a cell or a sweep that the spreadsheet has corrupted."""
    for name in names:
        if is_formula_error(name):
            raise InputError(f"Line {line} has {name} in place of a name. Correct its formula.")
        if "\n" in name:
            raise InputError(
                f"Line {line} has a line break in the name {name[:80]!r}. Delete the line break."
            )


def key_of(header: str) -> str:
    """Return a header in the normalised form in which headers are compared.

    >>> key_of(" Junction potential (mV)"), key_of("SubjectID")
    ('junction_potential_mv', 'subject_id')
    """
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)
    return "_".join(re.findall(r"[^\W_]+", parted.casefold()))


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise FileError(f"The file cannot be read: {error.strerror}. Check the path.") from None
    if content.startswith(_OLD_OFFICE_SIGNATURE):
        raise FileError(
            "The file is an .xls workbook, or has a password. Save it as .xlsx without a "
            "password, or as CSV."
        )
    if len(content) > _LARGEST_BYTES:
        raise FileError(
            f"The file is larger than {_LARGEST_BYTES // 10**6} MB, which is too large for such a "
            "table. Check that it is the right file."
        )
    return content


def _read_workbook(content: bytes, title: str, required: _Columns) -> _Rows:
    sheets = {name: _tidy(enumerate(rows, 1)) for name, rows in read_worksheets(content).items()}
    fitting = [name for name, rows in sheets.items() if _from_header(rows, required)]
    names = [name for name in fitting if key_of(name) == title] or fitting or list(sheets)[:1]
    if len(names) > 1:
        raise InputError(
            f"The worksheets {' and '.join(map(repr, names))} each have a table with the required "
            f"columns. Join them, or rename the right one {title!r}."
        )
    return sheets[names[0]] if names else []


def _read_delimited(text: str, required: _Columns) -> _Rows:
    """Return the rows, split at the first separator with which the header is found."""
    lines = [f"{line}\n" for line in text.split("\n")]
    for delimiter in _DELIMITERS:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            ends, cells = zip(*((reader.line_num, row) for row in reader), strict=True)
        except csv.Error as error:
            raise InputError(
                f"Line {reader.line_num} cannot be read ({error}). Save the sheet again as CSV."
            ) from None
        starts = [0, *ends[:-1]]
        rows = _tidy(zip((start + 1 for start in starts), cells, strict=True))
        if _from_header(rows, required):
            for start, end in zip(starts, ends, strict=True):
                _check_quotes(lines[start:end], start + 1, delimiter)
            return rows
    return _tidy((k, [line]) for k, line in enumerate(lines, 1))


def _check_quotes(lines: list[str], first: int, delimiter: str) -> None:
    """Refuse a row whose stray quotation mark would swallow the rows after it."""
    try:
        if len(lines) > 1:
            next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(
            f"A quotation mark on line {first} is not closed. Close or delete it."
        ) from None


def _tidy(rows: Iterable[tuple[int, list[str]]]) -> _Rows:
    """Return the rows that are not blank, without the empty cells at their ends."""
    kept = []
    for line, row in rows:
        cells = [_cell(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append((line, cells))
    return kept


def _cell(text: str) -> str:
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ").strip()
    return found[1] if (found := _QUOTED_TEXT.fullmatch(text)) else text


def _from_header(rows: _Rows, required: _Columns) -> _Rows:
    """Return the header and the rows below it, or none if there is no header."""
    headers = (k for k, (_, row) in enumerate(rows[:_TITLE_ROWS]) if _find_columns(row, required))
    return rows[next(headers, len(rows)) :]


def _find_columns(header: list[str], required: _Columns) -> dict[str, int]:
    """Return the position of each required column, or an empty mapping if any is missing."""
    keys = [key_of(cell) for cell in header]
    found = {name: [keys.index(k) for k in known if k in keys] for name, known in required.items()}
    return {name: places[0] for name, places in found.items()} if all(found.values()) else {}


def _check_header(header: list[str]) -> None:
    name, count = Counter(key_of(cell) or cell for cell in header if cell).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} columns have the header {name!r}. Rename or delete all but one.")


def _row(line: int, cells: list[str], header: list[str], places: dict[str, int]) -> SheetRow:
    if len(cells) > len(header):
        raise InputError(
            f"Line {line} has {len(cells)} cells, but the header has {len(header)}. Give each "
            "column a header, or put quotation marks around a cell that contains the separator."
        )
    if UNCOMPUTED in cells:
        raise InputError(
            f"Line {line} has a formula whose value was never computed. Open the workbook in a "
            "spreadsheet program, and save it."
        )
    cells = cells + [""] * (len(header) - len(cells))
    others = {name: cells[k] for k, name in enumerate(header) if name and k not in places.values()}
    return SheetRow(line, {name: cells[k] for name, k in places.items()}, others)


def read_worksheets(content: bytes) -> dict[str, list[list[str]]]:
    """Return the rows of each worksheet that is not hidden, under its name."""
    import openpyxl

    try:
        _check_size(content)
        # The warnings concern styles and extensions.
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), data_only=only, keep_links=False)
                for only in (True, False)
            )
        shown = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
        if sum(sheet.max_row * sheet.max_column for sheet in shown) > _MOST_CELLS:
            raise FileError(_TOO_LARGE)
        return {sheet.title: _read_rows(sheet, formulas[sheet.title]) for sheet in shown}
    except FileError:
        raise
    except Exception as error:  # openpyxl raises errors of every type for a damaged file.
        raise FileError(
            "The file is damaged, or is not an .xlsx workbook "
            f"({' '.join(str(error).split())[:200]}). Save it again as .xlsx, or as CSV."
        ) from error


def _check_size(content: bytes) -> None:
    """Refuse a workbook that would fill the memory while it is loaded."""
    from openpyxl.worksheet.cell_range import CellRange

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > _LARGEST_UNPACKED_BYTES:
            raise FileError(_TOO_LARGE)
        ranges = [found for part in parts for found in _FILLED_RANGE.findall(archive.read(part))]
    sizes = (CellRange(found.decode()).size for found in ranges)
    if sum(size["rows"] * size["columns"] for size in sizes) > _MOST_CELLS:
        raise FileError(_TOO_LARGE)


def _read_rows(values: Any, formulas: Any) -> list[list[str]]:
    rows = [
        [_cell_text(cell, formulas.cell(cell.row, cell.column).data_type == "f") for cell in row]
        for row in values.iter_rows()
    ]
    # A cell that is merged downwards applies to each of its rows, as it appears to on the screen.
    for merged in values.merged_cells.ranges:
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _cell_text(cell: Any, is_formula: bool) -> str:
    value = cell.value
    if value is None:
        # A formula that gave an empty text has the type of text.
        return UNCOMPUTED if is_formula and cell.data_type == "n" else ""
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        # Spreadsheets keep 15 digits, and the format 000 shows the number 7 as the name 007.
        width = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
        return f"{value:.15g}".zfill(width)
    return str(value)
