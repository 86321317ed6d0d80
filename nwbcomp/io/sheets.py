"""Small tables that users keep in a spreadsheet, read however that saved them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.text_files import find_encoding

_DELIMITERS = ",;\t|"
_LARGEST_BYTES = 50_000_000  # Far more than a million sweeps take, and less than most recordings.
_TITLE_ROWS = 50  # The header is looked for in so many rows.
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How the archives of Office begin.
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\xad\x1a\0]")
_QUOTED_TEXT = re.compile(r'="(.*)"')  # How spreadsheets are made to keep leading zeros.


class SheetRow(NamedTuple):
    """A row's `line` in the file, its `required` cells by name, and its `others` by header."""

    line: int
    required: dict[str, str]
    others: dict[str, str]


def read_sheet(
    path: Path, required: Mapping[str, Sequence[str]], encoding: str | None = None
) -> list[SheetRow]:
    """The rows below the header. Each `required` column may have one of several headers."""
    text = _read(path, encoding)
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        for k, (_, header) in enumerate(rows[:_TITLE_ROWS]):
            if places := _find_columns(header, required):
                _check_header(header)
                body = [row for row in rows[k + 1 :] if row[1] != header and row[1][0][:1] != "#"]
                return [_row(line, cells, header, places) for line, cells in body]
    first = next(iter(text.strip().splitlines()), "")
    raise InputError(
        f"no row names the columns {' and '.join(required)}; the first is {first[:80]!r}. "
        "Add such a header."
    )


def key_of(header: str) -> str:
    """A header as it is compared.

    >>> key_of(" Junction potential (mV)"), key_of("SubjectID")
    ('junction_potential_mv', 'subject_id')
    """
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)
    return "_".join(re.findall(r"[^\W_]+", parted.casefold()))


def _read(path: Path, encoding: str | None) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise FileError(f"it cannot be read: {error.strerror}. Check the path.") from None
    if content.startswith(_WORKBOOKS):
        raise FileError("it is a workbook. Save the sheet as CSV.")
    if len(content) > _LARGEST_BYTES:
        raise FileError(
            "it is too large for a table of this kind. Check that it is the right file."
        )
    return content.decode(encoding or find_encoding(content), errors="replace")


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Those that are not blank, with their lines, and without empty cells at their ends."""
    stream = io.StringIO(_INVISIBLE.sub("", text), newline=None)
    reader, rows = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), []
    try:
        for row in reader:
            cells = [_cell(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            rows += [(reader.line_num, cells)] * bool(cells)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Save the sheet again as CSV.") from None
    return rows


def _cell(text: str) -> str:
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()
    return found[1] if (found := _QUOTED_TEXT.fullmatch(text)) else text


def _find_columns(header: list[str], required: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The place of each required column; nothing unless all are there."""
    keys = [key_of(cell) for cell in header]
    found = {name: [keys.index(k) for k in known if k in keys] for name, known in required.items()}
    return {name: places[0] for name, places in found.items()} if all(found.values()) else {}


def _check_header(header: list[str]) -> None:
    name, count = Counter(key_of(cell) or cell for cell in header if cell).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} columns are headed {name!r}. Rename or delete one.")


def _row(line: int, cells: list[str], header: list[str], places: dict[str, int]) -> SheetRow:
    if len(cells) > len(header):
        raise InputError(
            f"line {line} has {len(cells)} cells and the header {len(header)}. Give each column "
            "a header, or put quotation marks around a cell that holds the separator."
        )
    if any("\n" in cells[k] for k in places.values() if k < len(cells)):
        raise InputError(f"a quotation mark before line {line} is not closed. Close or delete it.")
    cells = cells + [""] * (len(header) - len(cells))
    others = {name: cells[k] for k, name in enumerate(header) if name and k not in places.values()}
    return SheetRow(line, {name: cells[k] for name, k in places.items()}, others)
