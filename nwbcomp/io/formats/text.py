"""Tables of text: CSV, TSV, Axon text files and columns set apart by spaces."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.text_files import find_encoding
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.labels import NO_SIGNAL, role_of, tidy
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.formats.tables import cut_into_frames
from nwbcomp.io.formats.text_layout import TextLayout, find_layout, is_comment, split
from nwbcomp.io.formats.text_numbers import is_number, number, numbers
from nwbcomp.io.options import ReadOptions

_HEAD_LINES = 2_000  # The layout is judged from these, so a header must be well under half of them.
_BATCH_CELLS = 200_000  # Converted at once: more are faster, and take more memory as text.
_LONGEST_FOOTER_LINES = 20  # More lines after the table's end mean that it has a faulty row.
_LONGEST_LINE_CHARACTERS = 1 << 20  # A row of ten thousand sweeps is shorter than this.
_ENCODING_SAMPLE_BYTES = 1 << 16  # Enough to hold the header, where unusual characters are.
_SEARCHED_CHARACTERS = 500  # Of a line, for a stated rate. This bounds the pattern's time.
_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|rate|fs)\b[\W_]*(?:(k?Hz)\W*)?(\d+(?:\.\d{1,2})?)"
    r"(?![.,]?\d)\W*(k?Hz)?",
    re.IGNORECASE,
)

_NumberedCells = tuple[int, list[str]]


def read_text(path: Path, options: ReadOptions) -> Source:
    """The table in the file, with its times and sweeps."""
    warnings: list[str] = []
    with path.open(encoding=options.encoding or _encoding(path), errors="replace") as file:
        lines = _lines(iter(lambda: file.readline(_LONGEST_LINE_CHARACTERS), ""))
        head = list(islice(lines, _HEAD_LINES))
        layout = find_layout(head, options.decimal)
        preamble = head[: layout.first]
        body = enumerate(chain(head[layout.first :], lines), layout.first + 1)
        table = _TextTable(layout, preamble).read(body, warnings)
    columns = [
        Channel.of(name, unit if is_numeric else NO_SIGNAL, samples)
        for (name, unit), is_numeric, samples in zip(
            layout.labels, layout.numeric, table, strict=True
        )
    ]
    frames = cut_into_frames(columns, _stated_rate(preamble), options, warnings)
    if preamble and preamble[0].lstrip('"').startswith("ATF"):
        return Source("ATF", _with_sweep_starts(frames, preamble), True, warnings=warnings)
    return Source("text", frames, True, warnings=warnings)


def _encoding(path: Path) -> str:
    """Digits are the same in every code page, so a wrong one can only garble a column's name."""
    with path.open("rb") as file:
        return find_encoding(file.read(_ENCODING_SAMPLE_BYTES))


def _lines(raw: Iterable[str]) -> Iterator[str]:
    for line in raw:
        if len(line) >= _LONGEST_LINE_CHARACTERS:
            raise FileError(
                f"a line is longer than the limit of {_LONGEST_LINE_CHARACTERS:,} characters. "
                "Save the samples in columns, with a row for each time."
            )
        yield line.strip("\n\ufeff\x1a\0")


class _TextTable:
    """Turns rows of cells into columns of numbers, a batch at a time."""

    def __init__(self, layout: TextLayout, preamble: list[str]) -> None:
        self._layout, self._width = layout, len(layout.numeric)
        self._repeated = {line for line in preamble if not is_number(line)}
        self._words: dict[str, int] = {}
        #: The first row that is not one of samples. Only a footer may follow it.
        self._stray: tuple[int, str] | None = None

    def read(self, lines: Iterable[tuple[int, str]], warnings: list[str]) -> np.ndarray:
        """An array with a row for each column of the file."""
        rows = self._rows(lines)
        size = max(_BATCH_CELLS // self._width, 1)
        batches = [self._batch(batch) for batch in iter(lambda: list(islice(rows, size)), [])]
        if self._stray:
            warnings.append(f"The table ends before line {self._stray[0]}; the rest was not read.")
        return np.concatenate(batches).T

    def _rows(self, lines: Iterable[tuple[int, str]]) -> Iterator[_NumberedCells]:
        blank = f" \t\xa0{self._layout.delimiter}" + ('"' if self._width > 1 else "")
        for place, line in lines:
            if line.strip(blank) and line not in self._repeated and not is_comment(line):
                yield place, next(split([line], self._layout.delimiter))

    def _batch(self, rows: list[_NumberedCells]) -> np.ndarray:
        layout = self._layout
        if not self._stray and all(len(cells) == self._width for _, cells in rows):
            columns = [
                numbers(cells, layout.decimal) if is_numeric else self._code_words(k, cells)
                for k, is_numeric in enumerate(layout.numeric)
                for cells in [[row[k] for _, row in rows]]
            ]
            if all(column is not None for column in columns):
                return np.array(columns).T
        values = [found for row in rows if (found := self._row(*row)) is not None]
        return np.array(values, dtype=float).reshape(-1, self._width)

    def _code_words(self, column: int, cells: list[str]) -> np.ndarray:
        """Words as numbers, for a column that names sweeps; other words are of no use."""
        if role_of(self._layout.labels[column][0]) != "sweep":
            return np.full(len(cells), np.nan)
        return np.array([self._words.setdefault(tidy(cell), len(self._words)) for cell in cells])

    def _row(self, place: int, cells: list[str]) -> list[float | None] | None:
        layout, width = self._layout, self._width
        padded = [*cells, *[""] * width][:width]
        values = [
            number(cell, layout.decimal) if is_numeric else self._code_words(k, [cell])[0]
            for k, (cell, is_numeric) in enumerate(zip(padded, layout.numeric, strict=True))
        ]
        needed = max(k for k in range(width) if layout.numeric[k]) + 1
        fault = ""
        if None in values:
            fault = f"{padded[values.index(None)].strip()[:40]!r} is not a number"
        elif any(map(is_number, cells[width:])) or (len(cells) < needed and layout.is_spaced):
            fault = f"there are {len(cells)} cells where the other rows have {width}"
        elif self._stray is None:
            return values
        self._stray = self._stray or (place, fault)
        if not fault or place - self._stray[0] > _LONGEST_FOOTER_LINES:
            raise InputError(
                f"line {self._stray[0]}: {self._stray[1]}. Correct or delete that line, or pass "
                f"--decimal if the decimal mark is not {layout.decimal!r}."
            )
        return None


def _stated_rate(preamble: list[str]) -> float | None:
    """The rate in a line above the table, such as ``Sampling rate: 20 kHz``."""
    for line in preamble:
        if (found := _STATED_RATE.search(line[:_SEARCHED_CHARACTERS])) and (
            unit := found[1] or found[3]
        ):
            return float(found[2]) * (1e3 if unit[0] in "kK" else 1.0)
    return None


def _with_sweep_starts(frames: list[Frame], preamble: list[str]) -> list[Frame]:
    """An ATF file's columns at the times that its header gives their sweeps."""
    listed = [line.partition("=")[2] for line in preamble if "SweepStartTimesMS=" in line]
    starts = [number(cell, ".") for cell in "".join(listed).strip('"\t ').split(",")]
    if len(frames) > 1 or None in starts:
        return frames
    seen, timed = Counter[str](), []
    for channel in frames[0].channels:
        # Each signal has a column for each sweep, under one name.
        start = starts[seen[channel.name]] if seen[channel.name] < len(starts) else 0.0
        seen[channel.name] += 1
        delay = float(np.nan_to_num(start or 0.0)) / 1e3
        timed.append(replace(channel, start=channel.start + delay))
    return [Frame(timed)]
