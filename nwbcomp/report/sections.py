"""The parts of which a page is made. Their text is plain, and the page escapes it."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

#: The columns to show, by name: each one's header, and the format of its values.
Formats = Mapping[str, tuple[str, str]]

_DOTS_PER_INCH = 170  # Trades sharpness on a dense screen against the size of the page.


def formatted(value: Any, form: str) -> str:
    """``format``, with a dash for a number that is not known."""
    return "-" if isinstance(value, float) and math.isnan(value) else format(value, form)


@dataclass(frozen=True)
class Table:
    """Rows of values that are already formatted, for the page or the terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""

    @classmethod
    def of(cls, frame: "DataFrame", formats: Formats | None = None, caption: str = "") -> "Table":
        """Some columns of a data frame; by default all, under their names and to four digits."""
        formats = formats or {
            name: (name, ".4g" if cells.dtype.kind == "f" else "") for name, cells in frame.items()
        }
        rows = [
            [formatted(row[name], form) for name, (_, form) in formats.items()]
            for row in frame.to_dict("records")
        ]
        return cls([header for header, _ in formats.values()], rows, caption)


@dataclass(frozen=True)
class Picture:
    """A PNG image in base 64, with its caption."""

    data: str
    caption: str

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> "Picture":
        """A figure as a picture."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode("ascii"), caption)


@dataclass(frozen=True)
class Section:
    """A titled run of paragraphs, tables and pictures.

    Attributes
    ----------
    methods : str
        Sentences for the page's methods paragraph.
    citations : sequence of str
        The references that those sentences need.
    """

    title: str
    parts: Sequence[str | Table | Picture]
    methods: str = ""
    citations: Sequence[str] = ()
