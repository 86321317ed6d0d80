"""Tables of text: CSV, TSV, Axon text files and columns set apart by spaces."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path

import numpy as np

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.text_files import as_text
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.labels import NO_SIGNAL, role_of, tidy
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.formats.tables import cut_into_frames
from nwbcomp.io.formats.text_layout import COMMENT_MARKS, TextLayout, find_layout, is_comment, split
from nwbcomp.io.formats.text_numbers import is_number, number
from nwbcomp.io.options import ReadOptions

# The layout is judged from these lines, so a header must take well under half of them.
_HEAD_LINES = 2_000
_BATCH_CHARACTERS = 1 << 17  # One odd row makes this much of the file be parsed slowly.
_LONGEST_FOOTER_LINES = 20  # More lines after the table's end mean that it has a faulty row.
_LONGEST_LINE_CHARACTERS = 1 << 20  # A row of ten thousand sweeps is shorter than this.
_SEARCHED_CHARACTERS = 500  # Only so much of a line is searched for a rate, to bound the time.
_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|rate|fs)\b[\W_]*(?:(k?Hz)\W*)?(\d+(?:\.\d{1,2})?)"
    r"(?![.,]?\d)\W*(k?Hz)?",
    re.IGNORECASE,
)


def read_text(path: Path, options: ReadOptions) -> Source:
    """Return the table in a text file, cut into sweeps."""
    warnings: list[str] = []
    with as_text(path.read_bytes(), options.encoding) as file:
        head = [_clean(line) for line in islice(file, _HEAD_LINES)]
        layout = find_layout(head, options.decimal)
        preamble = head[: layout.first]
        table = _TextTable(layout, preamble)
        table.add(head[layout.first :])
        while text := file.read(_BATCH_CHARACTERS) + file.readline():
            table.add(text.removesuffix("\n").split("\n"))
    if table.stray:
        warnings.append(f"The table ends before line {table.stray[0]}; the rest was not read.")
    columns = [
        Channel.of(name, unit if is_numeric else NO_SIGNAL, samples)
        for (name, unit), is_numeric, samples in zip(
            layout.labels, layout.numeric, np.concatenate(table.batches).T, strict=True
        )
    ]
    frames = cut_into_frames(columns, _stated_rate(preamble), options, warnings)
    if preamble and preamble[0].lstrip('"').startswith("ATF"):
        return Source("ATF", _with_sweep_starts(frames, preamble), True, warnings=warnings)
    return Source("text", frames, True, warnings=warnings)


def _clean(line: str) -> str:
    if len(line) >= _LONGEST_LINE_CHARACTERS:
        raise FileError(
            f"A line is longer than the limit of {_LONGEST_LINE_CHARACTERS:,} characters. "
            "Save the samples in columns, with a row for each time."
        )
    return line.strip("\n\ufeff\x1a\0")


class _TextTable:
    """A converter of lines into rows of numbers, which works a batch at a time."""

    def __init__(self, layout: TextLayout, preamble: list[str]) -> None:
        self._layout, self._width = layout, len(layout.numeric)
        self._repeated = {line for line in preamble if line and not is_number(line)}
        self._next_line = layout.first + 1
        self._sweep_names: dict[str, int] = {}
        self._word_readers: dict[int | str, Callable[[str], float]] = {
            k: lru_cache(partial(self._code_word, role_of(name) == "sweep"))
            for k, (name, _) in enumerate(layout.labels)
            if not layout.numeric[k]
        }
        self.batches: list[np.ndarray] = []
        #: The first row that does not hold samples. Only a footer may follow it.
        self.stray: tuple[int, str] | None = None

    def add(self, lines: list[str]) -> None:
        """Convert the file's next lines."""
        values = self._read_plain(lines)
        self.batches.append(self._read_row_by_row(lines) if values is None else values)
        self._next_line += len(lines)

    def _read_plain(self, lines: list[str]) -> np.ndarray | None:
        """Convert the lines with NumPy's parser, or return None unless each is a plain row."""
        layout, text, count = self._layout, "\n".join(lines), len(lines) - lines.count("")
        if self.stray or not count or not self._repeated.isdisjoint(lines):
            return None
        if self._word_readers and any(mark in text for mark in COMMENT_MARKS):
            return None
        if layout.decimal == "," and "." in text:
            return None
        if layout.decimal == "," != layout.delimiter:
            lines = text.replace(",", ".").split("\n")
        try:
            values = np.loadtxt(
                lines,
                delimiter=None if layout.is_spaced else layout.delimiter,
                converters=self._word_readers,
                comments=None,
                quotechar='"',
                encoding=None,
                ndmin=2,
            )
        except ValueError:
            return None
        return values if values.shape == (count, self._width) else None

    def _read_row_by_row(self, lines: list[str]) -> np.ndarray:
        blank = f" \t\xa0{self._layout.delimiter}" + ('"' if self._width > 1 else "")
        rows = [
            self._row(place, next(split([line], self._layout.delimiter)))
            for place, line in enumerate(map(_clean, lines), self._next_line)
            if line.strip(blank) and line not in self._repeated and not is_comment(line)
        ]
        return np.array([row for row in rows if row], dtype=float).reshape(-1, self._width)

    def _code_word(self, names_sweeps: bool, cell: str) -> float:
        """Return a number that codes a sweep's name, or NaN for any other word."""
        if not names_sweeps:
            return np.nan
        # The two ways of reading leave different quotation marks and commas in a word.
        word = tidy(cell).strip('"').replace(",", ".")
        return self._sweep_names.setdefault(word, len(self._sweep_names))

    def _row(self, place: int, cells: list[str]) -> list[float | None] | None:
        layout, width, words = self._layout, self._width, self._word_readers
        padded = [*cells, *[""] * width][:width]
        values = [
            words[k](cell) if k in words else number(cell, layout.decimal)
            for k, cell in enumerate(padded)
        ]
        is_short = layout.is_spaced and any(layout.numeric[len(cells) :])
        fault = ""
        if None in values:
            fault = f"{padded[values.index(None)].strip()[:40]!r} is not a number"
        elif is_short or any(map(is_number, cells[width:])):
            fault = f"there are {len(cells)} cells but the other rows have {width}"
        elif self.stray is None:
            return values
        self.stray = self.stray or (place, fault)
        if not fault or place - self.stray[0] > _LONGEST_FOOTER_LINES:
            raise InputError(
                f"Line {self.stray[0]}: {self.stray[1]}. Correct or delete that line, or pass "
                f"`decimal=` if the decimal mark is not {layout.decimal!r}."
            )
        return None


def _stated_rate(preamble: list[str]) -> float | None:
    """Return the rate in a line above the table, such as ``Sampling rate: 20 kHz``."""
    for line in preamble:
        if (found := _STATED_RATE.search(line[:_SEARCHED_CHARACTERS])) and (
            unit := found[1] or found[3]
        ):
            return float(found[2]) * (1e3 if unit[0] in "kK" else 1.0)
    return None


def _with_sweep_starts(frames: list[Frame], preamble: list[str]) -> list[Frame]:
    """Return an ATF file's columns, starting at the times that its header gives their sweeps."""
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
