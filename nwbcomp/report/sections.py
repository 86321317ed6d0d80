"""The parts of which a page is made. Their text is plain, and the page escapes it."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 170


@dataclass(frozen=True)
class Table:
    """Rows of values that are already formatted."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Picture:
    """A PNG image in base 64, with its caption."""

    data: str
    caption: str

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> "Picture":
        """A figure as a picture. The page is ten inches wide."""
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
