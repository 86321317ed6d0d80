"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.io.formats.labels import tidy

_LONGEST_CELL_CHARACTERS = 100  # No number is longer, and this bounds the time of a match.
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "."}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|(?i:#N/A|#NV)")
_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u2019": "'"})
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}


def number(cell: str, decimal: str) -> float | None:
    """Return the value of `cell`: NaN if it marks a missing value, or None if it is not a number.

    >>> number("-1.234,5", ","), number("1.5", ","), number("n/a", ".")
    (-1234.5, None, nan)
    """
    if "_" not in cell and (decimal == "." or "." not in cell):
        with suppress(ValueError):  # Most cells are plain, and the patterns below are slow.
            return float(cell.replace(decimal, "."))
    text = tidy(cell[:_LONGEST_CELL_CHARACTERS]).translate(_SIGNS).lstrip("'")
    if is_missing(text):
        return np.nan
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_missing(text: str) -> bool:
    """Return whether `text` is empty, or one of the marks for a missing value."""
    return text.lower() in _MISSING or is_formula_error(text)


def is_formula_error(text: str) -> bool:
    """Return whether `text` is a spreadsheet's mark for a failed formula, such as #REF!."""
    return bool(_SPREADSHEET_ERROR.fullmatch(text))


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number under either decimal mark."""
    return any((value := number(cell, mark)) is not None and value == value for mark in ".,")


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark that the numbers among `cells` allow."""
    only = {".": 0, ",": 0}
    doubtful = None
    for cell in cells:
        point, comma = (number(cell, mark) for mark in ".,")
        if (point is None) != (comma is None):
            only["." if comma is None else ","] += 1
        elif point is not None and "," in cell:
            doubtful = cell
    if doubtful and not any(only.values()):
        raise InputError(
            f"The comma in {doubtful.strip()!r} may mark decimals or thousands. "
            "Pass `decimal=','` or `decimal='.'` to say which."
        )
    return "," if only[","] > only["."] else "."
