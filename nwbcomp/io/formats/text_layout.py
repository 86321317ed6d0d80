"""Where a text file's table begins, what separates its cells, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.formats.labels import is_other_unit, is_unit, split_label, tidy
from nwbcomp.io.formats.text_numbers import decimal_mark, is_number, number

COMMENT_MARKS = "#", "%", "//", "```"

_SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)
_SAMPLE_ROWS = 200  # This is enough for a majority to outvote a few odd rows.
_FEWEST_ROWS = 3  # Fewer lines with digits are a note, not a table.
_DELIMITED_SHARE = 0.9  # A delimiter is in more than this share of rows. The rest may be damaged.
# This many further rows distinguish the first samples from a header of numbers.
_CONFIRMING_ROWS = 3
# Names and units are within this many rows of the samples. Anything above is a title.
_HEADER_ROWS = 3
_DASHES = re.compile(r"[\s(\[:]*[-=\u2010-\u2015\u2212]+[\s)\]:]*")


@dataclass(frozen=True)
class TextLayout:
    """The shape of a table.

    Attributes
    ----------
    first : int
        The index of the first line of samples.
    numeric : list of bool
        For each column, whether it holds numbers.
    labels : list of (str, str)
        Each column's name and unit.
    """

    delimiter: str
    decimal: str
    first: int
    numeric: list[bool]
    labels: list[tuple[str, str]]

    @property
    def is_spaced(self) -> bool:
        """Whether spaces separate the cells, so that an empty cell cannot be seen."""
        return self.delimiter == _SPACES


def find_layout(lines: list[str], decimal: str | None) -> TextLayout:
    """Return the layout of a file that begins with `lines`."""
    filled = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    body = filled[len(filled) // 2 :][:_SAMPLE_ROWS]
    delimiter = _delimiter(body, lines, decimal)
    sample = list(split(body, delimiter))
    width = max(Counter(map(len, sample)).most_common(1)[0][0], 1) if sample else 0
    numeric = [_is_numeric([row[k] for row in sample if k < len(row)]) for k in range(width)]
    if not any(numeric) or len(filled) < _FEWEST_ROWS:
        example = f", but lines such as {body[0][:40]!r}" if body else ""
        raise FileError(
            f"The file holds no columns of numbers{example}. Save plain numbers with a row for "
            "each sample, or pass `encoding=` if the text has an unusual encoding."
        )
    rows = list(split(lines, delimiter))
    first = _first_row(rows, lines, numeric)
    # A sweep that is shorter than the others may have ended before the sampled rows.
    numeric += [is_number(cell) for cell in rows[first][width:]]
    numeric = [
        was or (k < len(rows[first]) and is_number(rows[first][k]) and _is_empty(sample, k))
        for k, was in enumerate(numeric)
    ]
    cells = [cell for row in [*rows[first : first + _SAMPLE_ROWS], *sample] for cell in row]
    labels = _labels(lines[:first], delimiter, numeric)
    for k, (name, unit) in enumerate(labels):
        spoilt = [row[k] for row in sample if k < len(row) and number(row[k], ".") is None]
        if is_unit(unit) and spoilt and not numeric[k]:
            raise InputError(
                f"The column {name!r} holds {spoilt[0].strip()[:40]!r}, which is not a number. "
                "Save plain numbers, such as -70.5."
            )
    return TextLayout(delimiter, decimal or decimal_mark(cells), first, numeric, labels)


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each line. A quotation mark that is never closed ends with its line."""
    for line in lines:
        if '"' in line:
            cells = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
            yield next(cells, [])
        else:
            yield line.split(None if delimiter == _SPACES else delimiter)


def is_comment(line: str) -> bool:
    """Return whether the line is a comment, as opposed to a row that begins with #N/A."""
    line = line.lstrip()
    return line.startswith(COMMENT_MARKS) and not re.match(r"#(N/A|NV|[A-Z/0]+[!?])", line)


def _delimiter(body: list[str], lines: list[str], decimal: str | None) -> str:
    def score(delimiter: str) -> float:
        """Return the share of the text that parses as numbers, rounded so that near ties tie."""
        cells = [cell.strip() for row in split(body, delimiter) for cell in row]
        size = sum(len(cell) for cell in cells if is_number(cell))
        return round(size / max(sum(map(len, cells)), 1), 1)

    def is_everywhere(delimiter: str) -> bool:
        return sum(len(row) > 1 for row in split(body, delimiter)) > _DELIMITED_SHARE * len(body)

    present = [delimiter for delimiter in _DELIMITERS if body and is_everywhere(delimiter)]
    if not present:
        return "\t"
    if present[0] not in (",", _SPACES):
        return present[0]
    if "," in present and all(is_number(line) for line in body):
        return _comma_or_one_column(body[0], lines, decimal)
    return max(present, key=score)


def _comma_or_one_column(example: str, lines: list[str], decimal: str | None) -> str:
    """Decide whether lines such as ``-70,5`` are one number or two, by `decimal` or a header."""
    header = [line for line in lines[:_SAMPLE_ROWS] if line.strip() and not is_number(line)]
    if decimal is None and not header:
        raise InputError(
            f"{example.strip()!r} may be one number with a decimal comma, or two. "
            "Pass `decimal=','` or `decimal='.'` to say which."
        )
    is_one = decimal == "," if decimal else len(next(split(header[-1:], ","))) == 1
    return "\t" if is_one else ","


def _is_numeric(cells: list[str]) -> bool:
    count = sum(map(is_number, cells))
    return count > sum(number(cell, ".") is None and not is_number(cell) for cell in cells)


def _is_empty(rows: list[list[str]], column: int) -> bool:
    return all(number(row[column], ".") is not None for row in rows if column < len(row))


def _first_row(rows: list[list[str]], lines: list[str], numeric: list[bool]) -> int:
    """Return the first row that has numbers in the numeric columns, as the next rows do too."""

    def is_data(row: list[str]) -> bool:
        cells = [cell for cell, wanted in zip(row, numeric, strict=False) if wanted]
        count = sum(map(is_number, cells))
        missing = sum(number(cell, ".") is not None and not is_number(cell) for cell in cells)
        is_marked = missing == sum(numeric) and all(len(cell.strip()) > 1 for cell in cells)
        # A row with one bad cell counts as data, so that it is reported and not ignored.
        is_spoilt = len(cells) == sum(numeric) and count > sum(numeric) / 2
        return (count > 0 and count + missing == sum(numeric)) or is_marked or is_spoilt

    filled = [k for k, row in enumerate(rows) if "".join(row).strip() and not is_comment(lines[k])]
    for place, k in enumerate(filled):
        # pandas heads columns that have no names with their numbers, and ATF counts its header.
        numbering = [cell.strip() for cell in rows[k] if cell.strip()]
        is_heading = len(numbering) > 1 and numbering == [str(n) for n in range(len(numbering))]
        is_count = k == 1 and lines[0].lstrip('"').startswith("ATF")
        is_rule = len(numbering) > 1 and all(map(_DASHES.fullmatch, numbering))
        if is_data(rows[k]) and not (is_heading or is_count or is_rule):
            following = [
                is_data(rows[later]) for later in filled[place + 1 : place + 1 + _CONFIRMING_ROWS]
            ]
            if all(following[:1]) or sum(following) > 1 < sum(numeric):
                return k
    raise FileError(
        "The file's rows differ in their columns. Save a single table with a row for each sample."
    )


def _labels(preamble: list[str], delimiter: str, numeric: list[bool]) -> list[tuple[str, str]]:
    """Return names and units from the last header rows that have a cell for each column."""
    width = len(numeric)
    rows = [_header_cells(line, delimiter, width) for line in preamble]
    signals = next((row for row in rows if row and row[0].startswith("Signals=")), None)
    least = min(sum(numeric), max(2, sum(numeric) - 1))
    rows = [row for row in rows if sum(map(bool, row)) >= least and not any(row[width:])]
    # A dash says that a column has no unit, and a row of them may underline the names.
    rows = [["" if _DASHES.fullmatch(cell) else cell for cell in row] for row in rows]
    rows = [row for row in rows if any(row)]
    # R leaves out the header cell above its row names.
    rows = [[""] * (len(row) == width - 1 and numeric[-1]) + row + [""] * width for row in rows]

    units = [""] * width
    for row in rows[-2:][::-1]:
        bare = [cell.strip("()[] ") for cell in row[:width]]
        known = sum(map(is_unit, bare))
        known += sum(map(is_other_unit, bare)) if known else 0
        if known and (known == sum(map(bool, bare)) or 2 * known > sum(map(bool, bare)) > 2):
            # Above a column of volts, a lone V is a name unless other units stand beside it.
            if known > 1 or len(rows) > 1 or max(map(len, bare)) > 1:
                units = [unit if is_unit(unit) or is_other_unit(unit) else "" for unit in bare]
                rows.remove(row)
            break
    with_units = [row for row in rows[-_HEADER_ROWS:] if any(split_label(cell)[1] for cell in row)]
    names = (with_units or rows or [[""] * width])[-1]
    labels = [split_label(cell) for cell in names[:width]]
    if signals is not None and len(signals) >= width:
        labels = [(signals[k] if k else name, unit) for k, (name, unit) in enumerate(labels)]
    return [(name or f"column {k}", units[k] or unit) for k, (name, unit) in enumerate(labels)]


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    line = re.sub(r"^\s*(#+|%+|//) *", "", line)
    if width == 1:
        return [tidy(line).strip('"')]
    if delimiter != _SPACES or '"' in line:
        return [tidy(cell) for cell in next(split([line], delimiter))]
    wide = re.split(r"\s{2,}|\s*[,;\t]\s*", line.strip())
    cells = wide if len(wide) == width else line.split()
    if len(cells) > width:
        cells = re.split(r"\s+(?![\s(\[])", line.strip())
    return [tidy(cell) for cell in cells]
