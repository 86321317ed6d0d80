"""The cohort's summary page: its features by group and condition, and the cells that failed.

The charts are SVG, so that each cell's dot links to its report and the page needs no script.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nwbcomp.analysis.cell_columns import FEATURE_COLUMNS, GROUPS
from nwbcomp.analysis.columns import label_of, unit_of
from nwbcomp.analysis.criteria import Criteria, count_causes
from nwbcomp.report.cohort_charts import lay_out_curves, lay_out_dots
from nwbcomp.report.grouping import ALL_CELLS, Grouping
from nwbcomp.report.templating import load_template

# Okabe and Ito's palette, which colour-blind readers can distinguish.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c7a00")
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread dots evenly, and the same way every time.
# The page opens with the first few of these features that its cells have.
_MAIN_COUNT = 6
_MAIN = (
    "rest",
    "input_resistance",
    "time_constant",
    "rheobase",
    "spike_threshold",
    "access_resistance",
    "held_potential",
    "spontaneous_rate",
    "half_width_from_threshold",
    "capacitance",
)
# The titles of the features whose column names do not read well as titles.
_TITLES = {
    "rest": "Resting potential",
    "peak_input_resistance": "Input resistance at the peak",
    "time_constant": "Membrane time constant",
    "sag": "Sag ratio",
    "silent_step": "Step below the rheobase",
    "fi_slope": "Slope of the f-I curve",
    "rheobase_latency": "Latency at the rheobase",
    "latency": "Latency above the rheobase",
    "adaptation": "Adaptation index",
    "adaptation_step": "Step used for the adaptation index",
    "highest_rate": "Highest firing rate",
    "pause_share": "Fraction of a step spent in pauses",
    "spike_blunting": "Blunting by the electrode",
    "half_width_from_threshold": "Half-width from the threshold",
    "half_width_from_trough": "Half-width from the trough",
    "upstroke_downstroke_ratio": "Upstroke/downstroke ratio",
    "fast_ahp": "Fast afterhyperpolarisation",
    "medium_ahp": "Medium afterhyperpolarisation",
    "deepest_ahp": "Deepest afterhyperpolarisation",
    "adp": "Afterdepolarisation",
    "ramp_threshold": "Threshold on a ramp",
    "ramp_rheobase": "Rheobase on a ramp",
    "pulse_threshold": "Threshold in a short pulse",
    "access_change": "Relative change of access resistance",
    "rest_change": "Change of resting potential",
    "clamp_capacitance": "Capacitance in voltage clamp",
}


def render_cohort(
    cells: pd.DataFrame,
    sweeps: pd.DataFrame,
    steps: pd.DataFrame,
    groups: pd.DataFrame,
    links: Mapping[str, str],
    grouping: Grouping,
    criteria: Criteria,
) -> str:
    """Return the page of the joined tables. `links` lead from each cell's name to its report."""
    about = _describe_cells(cells, links, grouping)
    series = _split(about, grouping)
    charts: dict[str, dict[str, Any]] = {}
    for name, (_, definition) in FEATURE_COLUMNS.items():
        label = label_of(name, FEATURE_COLUMNS)
        values = cells[label].astype(float).to_numpy()
        if np.isfinite(values).any() and not name.endswith(("_error", "_count")):
            charts[name] = lay_out_dots(values, series) | {
                "label": label,
                "title": _TITLES.get(name, name.replace("_", " ").capitalize()),
                "unit": unit_of(name, FEATURE_COLUMNS).replace("Ohm", "Ω"),
                "definition": definition,
            }
    # A feature that only failed cells have would open the page with nothing but hollow dots.
    telling = [n for n in _MAIN if n in charts and any(row["count"] for row in charts[n]["rows"])]
    main = [charts.pop(name) for name in telling[:_MAIN_COUNT]]
    sections = {title: [charts[n] for n in own if n in charts] for title, own in GROUPS.items()}
    return load_template("cohort.html").render(
        cells=about,
        passed=sum(cell["passed"] for cell in about),
        grouping=grouping,
        cell_count=len({cell["own"] for cell in about}),
        series=series,
        main=main,
        sections={title: own for title, own in sections.items() if own},
        curves=lay_out_curves(cells, steps, series, grouping.condition),
        summaries=_summarise(groups, grouping),
        worded=_word_value,
        sweep_count=len(sweeps),
        causes=count_causes(sweeps["qc_reasons"]),
        criteria=criteria.describe(),
        sources=sorted(set(cells["spike_source"]) - {""}),
    )


def _describe_cells(
    cells: pd.DataFrame, links: Mapping[str, str], grouping: Grouping
) -> list[dict[str, Any]]:
    """Return each row of `cells`. Its ``own`` name is the same in all the cell's conditions."""
    rows = grouping.rows
    is_shared = cells.groupby("cell")["electrode"].transform("nunique") > 1
    names = cells["cell"].where(~is_shared, cells["cell"] + ", " + cells["electrode"])
    return rows.assign(
        row=range(len(rows)),
        own=names,
        name=names + ", " + rows["condition"] if grouping.condition else names,
        link=[links.get(name, "") for name in cells["cell"]],
        reasons=cells["qc_reasons"],
        notes=cells["qc_notes"],
        spread=pd.factorize(names)[0] * _GOLDEN % 1,
    ).to_dict("records")


def _split(about: list[dict[str, Any]], grouping: Grouping) -> list[dict[str, Any]]:
    """Return the cells of each group in each condition, which have one colour throughout."""
    # If no cell passed, all cells are counted, so that the page is not empty.
    has_passed = any(cell["passed"] for cell in about)
    series: list[dict[str, Any]] = []
    for key in product(grouping.groups, grouping.conditions):
        if own := [cell for cell in about if (cell["group"], cell["condition"]) == key]:
            series.append(
                {
                    "name": _word_series(*key, grouping),
                    "colour": _COLOURS[len(series) % len(_COLOURS)],
                    "cells": sorted(own, key=lambda cell: cell["passed"]),
                    "counted": [cell for cell in own if cell["passed"] or not has_passed],
                }
            )
    return series


def _summarise(groups: pd.DataFrame, grouping: Grouping) -> list[tuple[str, dict[str, Any]]]:
    """Return each group, condition and difference in the table of groups, with its features."""
    parts = groups.groupby(["group", "condition", "reference"], sort=False)
    return [
        (
            _word_series(group, f"{later} minus {earlier}" if earlier else later, grouping),
            own.drop_duplicates("feature", keep="last").set_index("feature").to_dict("index"),
        )
        for (group, later, earlier), own in parts
    ]


def _word_series(group: str, condition: str, grouping: Grouping) -> str:
    return ", ".join(filter(None, [group if grouping.by else "", condition])) or ALL_CELLS


def _word_value(value: float, digits: int = 3) -> str:
    """Format a value with `digits` significant digits, without an exponent."""
    text = np.format_float_positional(round(value, 9) + 0.0, digits, False, False, "-")
    return text.replace("-", "\N{MINUS SIGN}")
