"""The viewer's plots, without data. The script finds their parts by name, and fills them."""

from functools import cache
from typing import Any

from bokeh import models
from bokeh.embed import json_item

from nwbcomp.report.style import ACCENT, COMPENSATED, CURRENT, RAW

# Colour-blind readers can distinguish these and the colours in `style`. Marks also differ in shape.
_AMBER, _SKY, _BAND, _STEP, _STEP_EDGE = "#e69f00", "#a3d3f2", "#b6cbdf", "#faf6e4", "#e3d9a8"
#: Each entry of the legends: its symbol and its colour.
LEGEND = {
    "raw": ("━", RAW),
    "compensated": ("━", COMPENSATED),
    "±2 standard errors": ("█", _BAND),
    "at the slider": ("━", ACCENT),
    "family overlaid": ("━", _SKY),
    "spike": ("▼", CURRENT),
    "threshold": ("◆", _AMBER),
    "step": ("█", _STEP_EDGE),
    "cursor 1": ("╏", "#7b3294"),
    "cursor 2": ("┋", "#007a5a"),
    "good": ("●", COMPENSATED),
    "doubtful": ("▲", _AMBER),
    "bad": ("✖", ACCENT),
    "excluded": ("○", RAW),
    "membrane test": ("◆", CURRENT),
    "doubtful test": ("◇", CURRENT),
    "before the bridge": ("━", RAW),
    "jump": ("┊", ACCENT),
}
_LEFT_BORDER_PX = 76  # Room for any tick's label, so that the plots' time axes stay aligned.


@cache
def build_figures() -> dict[str, Any]:
    """Return the plots of the traces and the resistance, in the form that Bokeh's script embeds."""
    return {"traces": json_item(_build_traces()), "resistance": json_item(_build_resistance())}


def _build_traces() -> Any:
    time = models.Range1d(start=0, end=1, name="time")
    main, lower = _new_plot("main", time, ticks=6), _new_plot("lower", time, ticks=3)
    lower.styles = {"flex": "0 0 max(120px, 27%)"}
    main.below[0].visible = False
    # The axis reads a range of its own, which the script keeps in seconds or in milliseconds.
    lower.extra_x_ranges = {"labelled": models.Range1d(start=0, end=1, name="lower labelled")}
    lower.below[0].x_range_name = "labelled"
    # As overlays, the cursors move without the traces being drawn again.
    upright = {"dimension": "height", "level": "overlay"}
    cursors = [models.Span(name="pointer", line_alpha=0.4, **upright)]
    for name, dash in (("cursor 1", "dashed"), ("cursor 2", "dotted")):
        look = {"line_color": LEGEND[name][1], "line_width": 2, "line_dash": dash}
        cursors.append(models.Span(name=name, visible=False, **look, **upright))
    for plot in (main, lower):
        window = models.VStrip(fill_color=_STEP, line_color=_STEP_EDGE)
        _add(plot, f"{plot.name} steps", window, "x0", "x1")
        plot.center += cursors
        pan = models.PanTool(name=f"{plot.name} pan", dimensions="width")
        wheel = models.WheelZoomTool(dimensions="width", modifiers={"ctrl": True}, speed=1 / 300)
        wheel.maintain_focus = False  # Otherwise it could not zoom out near a sweep's end.
        plot.add_tools(pan, wheel)
        plot.toolbar.active_scroll = wheel
    _add(main, "overlaid raw", models.Line(line_color=RAW, line_alpha=0.35))
    _add(main, "overlaid compensated", models.Line(line_color=_SKY))
    _add(lower, "overlaid lower", models.Line(line_color=_SKY))
    _add(main, "band", models.Patch(fill_color=_BAND, line_color=None))
    for plot, name, colour in (
        (main, "raw", RAW),
        (main, "trial", ACCENT),
        (main, "compensated", COMPENSATED),
        (lower, "lower trace", CURRENT),
    ):
        _add(plot, name, models.Line(line_color=colour))
        _add(plot, f"{name} samples", _new_marker("circle", 3.5, colour))
    _add(main, "spikes", _new_marker("inverted_triangle", 8, CURRENT))
    _add(main, "thresholds", _new_marker("diamond", 10, _AMBER, line_color=CURRENT))
    return models.Column(children=[main, lower], sizing_mode="stretch_both")


def _build_resistance() -> Any:
    clock = models.Range1d(start=0, end=1, name="clock")
    plot = _new_plot("resistance", clock, ticks=4)
    plot.left[0].axis_label = "Resistance (MΩ)"
    _add(plot, "errors", models.Patch(fill_color=_BAND, line_color=_BAND))
    _add(plot, "courses", models.Line(line_color=COMPENSATED))
    _add(plot, "wholes", models.Line(line_color=RAW, line_width=3, line_cap="round"))
    jump = models.VSpan(line_color=ACCENT, line_dash="dotted", line_width=2)
    _add(plot, "jumps", jump, "x")
    _add(plot, "good", _new_marker("circle", 6, COMPENSATED))
    _add(plot, "doubtful", _new_marker("triangle", 8, _AMBER))
    _add(plot, "bad", _new_marker("x", 8, None, line_color=ACCENT, line_width=2.5))
    _add(plot, "excluded", _new_marker("circle", 7, "white", line_color=RAW))
    _add(plot, "test errors", models.Line(line_color=CURRENT))
    _add(plot, "membrane test", _new_marker("diamond", 11, CURRENT))
    _add(plot, "doubtful test", _new_marker("diamond", 11, "white", line_color=CURRENT))
    ring = _new_marker("circle", 17, None, line_color="black", line_width=2)
    _add(plot, "chosen", ring).level = "overlay"
    return plot


def _new_plot(name: str, times: Any, ticks: int) -> Any:
    zoom = models.BoxZoomTool(name=f"{name} zoom", dimensions="auto")
    plot = models.Plot(
        name=name,
        sizing_mode="stretch_both",
        x_range=times,
        y_range=models.Range1d(start=0, end=1),
        toolbar=models.Toolbar(tools=[zoom], active_drag=zoom),
        toolbar_location=None,
        min_border_left=_LEFT_BORDER_PX,
        min_border_right=14,
        outline_line_color=None,
        lod_threshold=None,  # Bokeh's own thinning would drop spikes while panning.
    )
    for side, count in (("below", 5), ("left", ticks)):
        axis = models.LinearAxis(
            axis_label_text_font_style="normal",
            ticker=models.BasicTicker(desired_num_ticks=count, num_minor_ticks=0),
            formatter=models.BasicTickFormatter(use_scientific=False),
        )
        plot.add_layout(axis, side)
    plot.add_layout(models.Grid(dimension=1, axis=plot.left[0], grid_line_color="#00000010"))
    return plot


def _new_marker(shape: str, size: float, fill: str | None, **outline: Any) -> Any:
    return models.Scatter(
        marker=shape, size=size, fill_color=fill, **{"line_color": None} | outline
    )


def _add(plot: Any, name: str, glyph: Any, *columns: str) -> Any:
    """Add a layer that is hidden until it is filled. Its columns are x and y by default."""
    columns = columns or ("x", "y")
    glyph.update(**{column: column for column in columns})
    source = models.ColumnDataSource(data={column: [] for column in columns})
    # Nothing is ever selected, and Bokeh would build a further glyph for each such state.
    unused = dict.fromkeys(["selection_glyph", "nonselection_glyph", "muted_glyph"])
    return plot.add_glyph(source, glyph, name=name, visible=False, **unused)
