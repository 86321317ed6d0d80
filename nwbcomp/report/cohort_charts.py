"""The charts on the cohort's page: each feature's dots, and the f-I curves with their means."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from nwbcomp.analysis.family import fi_curve
from nwbcomp.core.units import Array

_TICKS = 4
_LEAST_SPAN = 1e-3  # Values closer than this fraction count as equal, and get a wider axis.
# A failed cell this many interquartile ranges beyond the quartiles would squeeze the others.
_FAR_OUT = 3
_BEYOND = 0.035  # How far outside its axis such a cell is drawn, as a share of the axis.
_MOST_CURRENTS = 60  # A mean f-I curve has no more points than this.
# The mean covers this fraction of the cells, so a few short curves cannot cut it short.
_LEAST_SHARE = 0.8
_REACH = 2  # The axis ends near this multiple of the strongest step in any mean curve.


@dataclass(frozen=True)
class Scale:
    """An axis with round ends."""

    ticks: list[float]

    @classmethod
    def of(cls, values: Sequence[float] | pd.Series) -> Self:
        """Return a scale that covers `values`."""
        low, high = np.round([np.min(values), np.max(values)], 9)
        if high - low <= _LEAST_SPAN * abs(high):
            low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
        ticks = MaxNLocator(_TICKS, steps=[1, 2, 5, 10]).tick_values(low, high)
        return cls([float(f"{tick:.9g}") + 0.0 for tick in np.round(ticks, 9)])

    def place(self, value: Any) -> Any:
        """Return a value's place on the axis: 0 at the first tick, and 1 at the last."""
        return (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])


def lay_out_dots(values: Array, series: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return a scale for one feature, and a row of dots for each of the `series` that has it.

    `values` follow the table of cells. A dot is its cell, its value, its place on the scale, and
    the place of that cell in the row above.
    """
    is_known = np.isfinite(values)
    counted = [[c["row"] for c in one["counted"] if is_known[c["row"]]] for one in series]
    low, high = np.quantile(values[is_known], [0.25, 0.75])
    is_near = np.abs(values - (low + high) / 2) <= (0.5 + _FAR_OUT) * (high - low)
    is_near[[row for own in counted for row in own]] = True
    scale = Scale.of(values[is_near].tolist())
    places = np.clip(scale.place(values), -_BEYOND, 1 + _BEYOND).tolist()
    rows, above = [], dict[str, float]()
    for one, own in zip(series, counted, strict=True):
        if cells := [cell for cell in one["cells"] if is_known[cell["row"]]]:
            dots = [(c, values[c["row"]], places[c["row"]], above.get(c["own"])) for c in cells]
            above = {cell["own"]: places[cell["row"]] for cell in cells}
            quartiles = np.quantile(values[own], [0.25, 0.5, 0.75]) if own else None
            rows.append({"series": one, "dots": dots, "quartiles": quartiles, "count": len(own)})
    return {"scale": scale, "rows": rows}


def lay_out_curves(
    cells: pd.DataFrame,
    steps: pd.DataFrame,
    series: Sequence[dict[str, Any]],
    condition: str | None,
) -> dict[str, Any]:
    """Return the f-I curve of each row of `cells` that has one, and the mean of each series."""
    labels = ["cell", "electrode", *filter(None, [condition])]
    used = steps[(steps["amplitude_pA"] > 0) & steps["is_used"].astype(bool)]
    own = dict(list(used[[*labels, "amplitude_pA", "rate_Hz", "is_used"]].groupby(labels)))
    keys = enumerate(cells[labels].itertuples(index=False, name=None))
    curves = {row: fi_curve(own[key]).to_numpy(float) for row, key in keys if key in own}
    if not curves:
        return {}
    lines = [
        (c, one, curves[c["row"]]) for one in series for c in one["cells"] if c["row"] in curves
    ]
    counted = [[curves[c["row"]] for c in one["counted"] if c["row"] in curves] for one in series]
    means = [
        (one, len(part), *average_curves(part))
        for one, part in zip(series, counted, strict=True)
        if part
    ]
    shown = [curve for part in counted for curve in part] or list(curves.values())
    points = np.concatenate([[[0, 0]], *shown])
    end = max((mean[-1, 0] for *_, mean in means if len(mean)), default=np.inf)
    x = Scale.of([0, min(points[:, 0].max(), _REACH * end)])
    return {
        "lines": sorted(lines, key=lambda line: line[0]["passed"]),
        "means": means,
        "x": x,
        "y": Scale.of([*points[points[:, 0].round() <= x.ticks[-1], 1], 1]),
        "is_cut": points[:, 0].max().round() > x.ticks[-1],
    }


def average_curves(curves: Sequence[Array]) -> tuple[int, Array]:
    """Return how many curves count, and rows of a current, their mean rate and its standard error.

    Cells get different steps, so each curve is interpolated between its own steps. The mean covers
    the widest range that most curves span, and uses only those curves. Otherwise it would jump
    wherever a curve ends.
    """
    # A cell that is silent in its weakest step is also silent below that step.
    curves = [curve if curve[0, 1] else np.vstack([[0, 0], curve]) for curve in curves]
    steps = [curve[:, 0].round() for curve in curves]  # Monitored currents vary slightly.
    firsts, lasts = np.array([own[[0, -1]] for own in steps]).T
    least = ceil(_LEAST_SHARE * len(curves))
    lows = np.unique(np.sort(firsts)[least - 1 :])
    highs = np.array([np.sort(lasts[firsts <= low])[-least] for low in lows])
    low, high = lows[best := np.argmax(highs - lows)], highs[best]
    if high < low:
        return 0, np.empty((0, 3))
    kept = np.flatnonzero((firsts <= low) & (lasts >= high))
    currents = np.unique(np.concatenate([steps[k] for k in kept]).clip(low, high))
    if len(currents) > _MOST_CURRENTS:
        currents = np.linspace(low, high, _MOST_CURRENTS)
    rates = pd.DataFrame([np.interp(currents, steps[k], curves[k][:, 1]) for k in kept])
    return len(kept), np.column_stack([currents, rates.mean(), rates.sem().fillna(0)])
