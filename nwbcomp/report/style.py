"""The look that all plots share, set on each axes so that the user's settings stay untouched."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

# These colours are distinct in greyscale, and to readers who are colour-blind.
RAW = "#9a9a9a"
COMPENSATED = "#0b5394"
CURRENT = "#333333"
ACCENT = "#d55e00"

_PAGE_WIDTH_INCHES = 10


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes in a pyplot figure, without the top and right borders."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def new_figure(height_inches: float) -> Figure:
    """Return a figure as wide as a page. It is made without pyplot, so it needs no display."""
    return Figure((_PAGE_WIDTH_INCHES, height_inches), layout="constrained")


def say_instead(ax: Axes, text: str) -> Axes:
    """Show only `text` on the axes, to explain why there is no plot."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color="#666666", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    ax.spines[["left", "bottom"]].set_color("#dddddd")
    return ax


def label_axes(ax: Axes, xlabel: str, ylabel: str, **properties: Any) -> Axes:
    """Finish a plot with its labels, its legend and any further properties of the axes."""
    ax.set(xlabel=xlabel, ylabel=ylabel, **properties)
    return add_legend(ax)


def label_log_axes(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Finish a plot as `label_axes` does, with plain numbers on a logarithmic x axis."""
    label_axes(ax, xlabel, ylabel, xscale="log")
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    return ax


def add_legend(ax: Axes) -> Axes:
    """Add a legend in one row above the axes, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=0.9,
    )
    return ax
