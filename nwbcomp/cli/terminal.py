"""Printing to the terminal. Results go to standard output, and messages to standard error.

Names and messages come from users' files, so nothing here is read as markup or as a control code.
"""

import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import typer

from nwbcomp.core.messages import show_flags

# This matches control codes other than tab and newline, the marks that reorder text, and
# undecodable bytes.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_SECRETS = re.compile(r"(https?:/+)(?:[^/\s]*@)?([^\s?]*)(?:\?\S*)?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\.?\d[-+.,\deE %]*(\+- [\d.]+)?|-|")
_LOG_COLUMNS = 1000  # A log file has no width, and rows that wrap cannot be searched.


def printable(text: object) -> str:
    """Return `text` with a question mark for each control code or unencodable character.

    A URL loses its credentials and its query, even if it was given in place of a path. A
    keyword that a message names becomes its flag.
    """
    text = _SECRETS.sub(r"\1\2", show_flags(str(text)))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return _UNPRINTABLE.sub("?", str(text)).encode(encoding, "replace").decode(encoding)


def say(text: object = "") -> None:
    """Print a result."""
    print(printable(text), flush=True)


def note(text: object) -> None:
    """Print a message."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: object) -> None:
    """Print a warning."""
    _labelled("warning", "yellow", text)


def fail(text: object) -> None:
    """Print an error."""
    _labelled("error", "red", text)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """Print rows under their headers, with columns of numbers aligned to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [["" if cell is None else printable(cell) for cell in row] for row in rows]
    console = Console(width=None if sys.stdout.isatty() else _LOG_COLUMNS)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        numeric = all(_NUMBER.fullmatch(row[column]) for row in cells)
        table.add_column(
            Text(printable(header)), justify="right" if numeric else "left", overflow="fold"
        )
    for row in cells:
        table.add_row(*map(Text, row))
    if title:
        say(title)
    if (
        console.measure(table, options=console.options.update_width(_LOG_COLUMNS))[1]
        > console.width
    ):
        # Long headers wrap first, or Rich would break the names and numbers beneath them.
        for own, header, *texts in zip(table.columns, headers, *cells, strict=False):
            own.max_width = max(map(len, ["-", *header.split(), *texts]))
    console.print(table)


def print_json(data: Any) -> None:
    """Print `data` as strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(data), indent=2, allow_nan=False), flush=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """Yield a function ``progress(done, total)`` that moves a progress bar on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(escape(printable(label)), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _labelled(label: str, colour: str, text: object) -> None:
    prefix = typer.style(f"{label}:", fg=colour) if sys.stderr.isatty() else f"{label}:"
    print(prefix, printable(text), file=sys.stderr, flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        return show_flags(value)
    return value if isinstance(value, int | float | None) else str(value)
