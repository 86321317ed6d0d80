"""The cells of an .xlsx workbook as text."""

import io
import re
import warnings
import zipfile
from datetime import datetime
from typing import Any

from nwbcomp.core.errors import FileError

#: The text of a formula that was saved without its value, as scripts save them.
UNCOMPUTED = "#UNCOMPUTED!"

# openpyxl holds an object for every cell, so these bound its time and memory.
_LARGEST_UNPACKED_BYTES, _MOST_CELLS = 20_000_000, 1_000_000
_FILLED_RANGE = re.compile(rb"""<(?:\w+:)?(?:mergeCell|hyperlink)\s[^<>]*?\bref=["']([\w:$]+)""")
_TOO_LARGE = (
    "the workbook is too large, perhaps through cells that are only formatted or merged. Copy the "
    "table into a new workbook, or save it as CSV."
)


def read_worksheets(content: bytes) -> dict[str, list[list[str]]]:
    """Return the rows of each worksheet that is not hidden, under its name."""
    import openpyxl

    try:
        _check_size(content)
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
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
    except Exception as error:  # The library answers a damaged file with errors of every type.
        raise FileError(
            f"it is damaged, or is no .xlsx workbook ({' '.join(str(error).split())[:200]}). "
            "Save it again as .xlsx, or as CSV."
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
    # A cell that is merged downwards speaks for each of its rows, as it seems to on the screen.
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
