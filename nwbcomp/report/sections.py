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

#: The columns to show, by name, each with its header and the format of its values.
Formats = Mapping[str, tuple[str, str]]

_DOTS_PER_INCH = 170  # Trades sharpness on a dense screen against the size of the page.
_LOSSLESS = {"lossless": True, "method": 1, "quality": 20}  # As fast as PNG, and half its size.
# A smaller error is below 0.1 MOhm at two decimals, so it is printed with both.
_SMALL_ERROR_OHM = 0.095e6


def formatted(value: Any, form: str) -> str:
    """Format a value, with a dash for a number that is not known."""
    return "-" if isinstance(value, float) and math.isnan(value) else format(value, form)


@dataclass(frozen=True)
class Table:
    """Rows of values that are already formatted, for the page or the terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""

    @classmethod
    def of(cls, frame: "DataFrame", formats: Formats | None = None, caption: str = "") -> "Table":
        """Return a table of some columns of a frame; by default all of them, to four digits."""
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
        """Render a figure as a picture."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg  # Only reports need this.

        buffer = io.BytesIO()
        figure.set_dpi(_DOTS_PER_INCH)
        # savefig would draw the figure twice.
        FigureCanvasAgg(figure).print_webp(buffer, pil_kwargs=dict(_LOSSLESS))
        return cls(base64.b64encode(buffer.getvalue()).decode("ascii"), caption)


@dataclass(frozen=True)
class Section:
    """A titled sequence of paragraphs, tables and pictures.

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
    """Return a count with its noun, in the plural if needed.

    >>> counted(1, "sweep"), counted(3, "sweep")
    ('1 sweep', '3 sweeps')
    """
    return f"{count} {noun}{'' if count == 1 else 's'}"


def number(value: float, digits: int = 1, unit: str = "") -> str:
    """Format a value with its unit, or return a dash if it is unknown."""
    if not math.isfinite(value):
        return "\N{EN DASH}"
    return f"{value:z.{digits}f} {unit}".strip().replace("-", "\N{MINUS SIGN}")


def significant(value: float, figures: int = 3) -> str:
    """Format a value to `figures` significant digits, keeping all digits before the point.

    >>> significant(1612.4), significant(9.466), significant(2.0), significant(0.0761, 2)
    ('1612', '9.47', '2', '0.076')
    """
    exponent = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    text = number(value, max(figures - 1 - exponent, 0))
    return text.rstrip("0").rstrip(".") if "." in text else text


def megaohms(value: float, error: float = math.nan, unit: str = "MΩ") -> str:
    """Format a resistance in ohms as megaohms, with its standard error if it has one."""
    if math.isnan(error):
        return number(value / 1e6, 1, unit)
    digits = 2 if error < _SMALL_ERROR_OHM else 1
    return f"{number(value / 1e6, digits)} ± {number(error / 1e6, digits, unit)}"


def as_sentence(text: str) -> str:
    """Return a reason or a note with a capital letter and a full stop, if it lacks them.

    >>> as_sentence("the table was bumped"), as_sentence("step_0 is flat.")
    ('The table was bumped.', 'step_0 is flat.')
    """
    word = text.partition(" ")[0].rstrip(":,")
    start = text[:1].upper() if word.isalpha() and word.islower() else text[:1]  # Names stay.
    return text and f"{start}{text[1:]}".removesuffix(".") + "."


def prose(text: object) -> str:
    """Return a terminal message with the symbols that a report uses, such as MΩ and ±."""
    return str(text).replace(" MOhm", "\N{NO-BREAK SPACE}MΩ").replace(" +- ", " ± ")
