"""The page on a cohort: who failed, each figure's distribution, and the f-I curves.

The charts are SVG, so that each cell's dot links to its report and the page needs no script.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from nwbcomp.analysis.cell_columns import GROUPS
from nwbcomp.analysis.columns import label_of, unit_of
from nwbcomp.analysis.criteria import Criteria, count_causes
from nwbcomp.analysis.family import fi_curve
from nwbcomp.report.grouping import Grouping
from nwbcomp.report.templating import load_template

# Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c7a00")
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread dots evenly, and the same way every time.
_TICKS = 4
_LEAST_SPAN = 1e-3  # As a share of the values: a scale for figures that are all but equal.


@dataclass(frozen=True)
class Scale:
    """An axis with round ends."""

    ticks: list[float]

    @classmethod
    def of(cls, values: Sequence[float] | pd.Series) -> "Scale":
        """Covering `values`."""
        low, high = np.round([np.min(values), np.max(values)], 9)
        if high - low <= _LEAST_SPAN * abs(high):
            low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
        ticks = MaxNLocator(_TICKS, steps=[1, 2, 5, 10]).tick_values(low, high)
        return cls([float(f"{tick:.9g}") + 0.0 for tick in np.round(ticks, 9)])

    def place(self, value: float) -> float:
        """From 0 at its first tick to 1 at its last."""
        return (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])


def render_cohort(
    cells: pd.DataFrame,
    sweeps: pd.DataFrame,
    steps: pd.DataFrame,
    links: Mapping[str, str],
    grouping: Grouping,
    criteria: Criteria,
) -> str:
    """The page, from the joined tables. `links` lead from each cell's name to its report."""
    rows, condition = grouping.rows, grouping.condition
    is_shared = cells.groupby("cell")["electrode"].transform("nunique") > 1
    names = cells["cell"].where(~is_shared, cells["cell"] + ", " + cells["electrode"])
    about = rows.assign(
        name=names + ", " + rows["condition"] if condition else names,
        link=[links.get(name, "") for name in cells["cell"]],
        reasons=cells["qc_reasons"],
        notes=cells["qc_notes"],
        spread=pd.factorize(names)[0] * _GOLDEN % 1,
    )
    # With conditions, the colours tell those apart, and are the same in every group.
    coloured = grouping.conditions if condition else grouping.groups
    colours = {name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(coloured)}
    about["colour"] = about["condition" if condition else "group"].map(colours)
    # Where no cell passed, medians over none would leave the page empty.
    about["counts"] = about["passed"] | (not about["passed"].any())
    sections = {
        title: list(_distributions(cells, about, columns, grouping))
        for title, columns in GROUPS.items()
    }
    return load_template("cohort.html").render(
        cells=about.to_dict("records"),
        passed=int(about["passed"].sum()),
        grouping=grouping,
        cell_count=names.nunique(),
        colours=colours,
        sizes=names.groupby(about["group"]).nunique().to_dict(),
        sections={title: charts for title, charts in sections.items() if charts},
        curves=_fi_curves(cells, about, steps, condition),
        sweep_count=len(sweeps),
        causes=count_causes(sweeps["qc_reasons"]),
        criteria=criteria.describe(),
        sources=sorted(set(cells["spike_source"]) - {""}),
    )


def _distributions(
    cells: pd.DataFrame,
    about: pd.DataFrame,
    columns: Mapping[str, tuple[str, str]],
    grouping: Grouping,
) -> Iterator[dict[str, Any]]:
    for name, (_, definition) in columns.items():
        values = cells[label_of(name, columns)].astype(float)
        known = about.assign(value=values)[np.isfinite(values)]
        if known.empty or name.endswith(("_error", "_count")):
            continue
        groups: list[dict[str, Any]] = []
        parts = dict(list(known.groupby(["group", "condition"])))
        for key in filter(parts.__contains__, product(grouping.groups, grouping.conditions)):
            own = parts[key]
            counted = own["value"][own["counts"]]
            quartiles = counted.quantile([0.25, 0.5, 0.75]).tolist() if len(counted) else None
            # A line joins each dot to that of the same cell in the row above.
            above = groups[-1]["dots"] if groups else []
            before = {(dot["cell"], dot["electrode"]): dot["value"] for dot in above}
            dots = [
                dot | {"before": before.get((dot["cell"], dot["electrode"]))}
                for dot in own.sort_values("passed").to_dict("records")
            ]
            label = ", ".join(filter(None, key if grouping.by else key[1:]))
            groups.append(
                {"name": label, "dots": dots, "quartiles": quartiles, "count": len(counted)}
            )
        yield {
            "title": name.replace("_", " "),
            "unit": unit_of(name, columns).replace("Ohm", "\N{GREEK CAPITAL LETTER OMEGA}"),
            "definition": definition,
            "scale": Scale.of(known["value"]),
            "groups": groups,
        }


def _fi_curves(
    cells: pd.DataFrame, about: pd.DataFrame, steps: pd.DataFrame, condition: str | None
) -> dict[str, Any]:
    labels = ["cell", "electrode", *filter(None, [condition])]
    used = steps[(steps["amplitude_pA"] > 0) & steps["is_used"].astype(bool)]
    own = dict(list(used.groupby(labels)))
    keys = cells[labels].itertuples(index=False, name=None)
    lines = [
        cell | {"points": fi_curve(own[key]).to_numpy().tolist()}
        for key, cell in zip(keys, about.to_dict("records"), strict=True)
        if key in own
    ]
    if not lines:
        return {}
    amplitudes, rates = np.concatenate([[[0, 0]], *(line["points"] for line in lines)]).T
    return {"lines": lines, "x": Scale.of(amplitudes), "y": Scale.of([*rates, 1])}
