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
_LOSSLESS = {"lossless": True, "method": 1, "quality": 20}  # As fast as PNG, and half its size.
# A smaller error is below 0.1 MOhm at two decimals, so it is printed with both.
_SMALL_ERROR_OHM = 0.095e6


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
    """A WebP image in base 64, with its caption."""

    data: str
    caption: str

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> "Picture":
        """A figure as a picture."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg  # The terminal does without.

        buffer = io.BytesIO()
        figure.set_dpi(_DOTS_PER_INCH)
        # savefig would draw the figure twice.
        FigureCanvasAgg(figure).print_webp(buffer, pil_kwargs=dict(_LOSSLESS))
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


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "sweep"), counted(3, "sweep")
    ('1 sweep', '3 sweeps')
    """
    return f"{count} {noun}{'' if count == 1 else 's'}"


def number(value: float, digits: int = 1, unit: str = "") -> str:
    """A value for reading, or a dash if it is unknown."""
    if not math.isfinite(value):
        return "\N{EN DASH}"
    return f"{value:z.{digits}f} {unit}".strip().replace("-", "\N{MINUS SIGN}")


def significant(value: float, figures: int = 3) -> str:
    """A value to so many significant figures, but with all those before the point.

    >>> significant(1612.4), significant(9.466), significant(2.0), significant(0.0761, 2)
    ('1612', '9.47', '2', '0.076')
    """
    exponent = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    text = number(value, max(figures - 1 - exponent, 0))
    return text.rstrip("0").rstrip(".") if "." in text else text


def megaohms(value: float, error: float = math.nan, unit: str = "MΩ") -> str:
    """A resistance in ohms, with its standard error if it has one."""
    if math.isnan(error):
        return number(value / 1e6, 1, unit)
    digits = 2 if error < _SMALL_ERROR_OHM else 1
    return f"{number(value / 1e6, digits)} ± {number(error / 1e6, digits, unit)}"


def prose(text: object) -> str:
    """A message for the terminal, as a page spells it."""
    return str(text).replace(" MOhm", "\N{NO-BREAK SPACE}MΩ").replace(" +- ", " ± ")
