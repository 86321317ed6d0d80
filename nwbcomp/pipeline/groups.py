"""Each feature's statistics over the groups of a cohort, and its changes between conditions."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from nwbcomp.analysis.cell_columns import GROUPS
from nwbcomp.analysis.columns import label_of, unit_of
from nwbcomp.report.grouping import ALL_CELLS, Grouping

_CONFIDENCE = 0.95

#: The definition of each column of the table.
GROUP_COLUMNS = {
    "feature": "The column of the table of cells.",
    "unit": "The unit of the median, the mean and its interval.",
    "group": "The cells' value in the column that splits them, or all cells.",
    "condition": "The condition. It is empty unless conditions were asked for.",
    "reference": "If it is filled, the row is about each cell's value in the condition minus that "
    "in this earlier one.",
    "count": "The cells that passed quality control and have the feature, in both conditions of a "
    "difference. The statistics rest on these alone.",
    "failed_count": "The cells that are left out since they failed quality control or are "
    "excluded, in either condition of a difference.",
    "missing_count": "The cells that passed, and are left out since they lack the feature.",
    "median": "The median over the cells.",
    "mean": "The mean over the cells.",
    "ci_low": "The lower end of the mean's 95% confidence interval, by Student's t. It needs two "
    "cells.",
    "ci_high": "The upper end of that interval.",
}


def summarise_groups(cells: pd.DataFrame, grouping: Grouping, pools: bool) -> pd.DataFrame:
    """Return a row for each feature, group, and condition or pair of conditions.

    If it `pools`, all the cells together come before any groups.
    """
    units = {
        label_of(name, columns): unit_of(name, columns)
        for columns in GROUPS.values()
        for name in columns
        if not name.endswith(("_error", "_count"))
    }
    rows = grouping.rows.join(cells[list(units)].astype(float).replace([np.inf, -np.inf], np.nan))
    groups = [(ALL_CELLS, rows)] if pools and grouping.by else []
    groups += [(name, rows[rows["group"] == name]) for name in grouping.groups]
    parts = [
        _describe(values, passed).assign(group=name, condition=condition, reference=reference)
        for name, own in groups
        for condition, reference, values, passed in _samples(own, list(units), grouping.conditions)
    ]
    table = pd.concat(parts).loc[list(units)].reset_index(names="feature")
    return table.assign(unit=table["feature"].map(units))[list(GROUP_COLUMNS)]


def _samples(
    rows: pd.DataFrame, features: list[str], conditions: list[str]
) -> Iterator[tuple[str, str, pd.DataFrame, pd.Series]]:
    """Yield a condition, any reference, the cells' values or differences, and which passed."""
    rows = rows.set_index(["cell", "electrode"])
    parts = {name: own for name in conditions if len(own := rows[rows["condition"] == name])}
    for name, own in parts.items():
        yield name, "", own[features], own["passed"]
    for earlier, later in combinations(parts, 2):
        before, after = parts[earlier].align(parts[later], join="inner", axis="index")
        if len(before):
            differences = after[features] - before[features]
            yield later, earlier, differences, before["passed"] & after["passed"]


def _describe(values: pd.DataFrame, passed: pd.Series) -> pd.DataFrame:
    """Return a row for each of the columns of `values`."""
    kept = values[passed]
    count, mean = kept.count(), kept.mean()
    # The interval is mean +- t(n - 1) s / sqrt(n).
    margin = stdtrit((count - 1).where(count > 1), (1 + _CONFIDENCE) / 2) * kept.sem()
    return pd.DataFrame(
        {
            "count": count,
            "failed_count": len(values) - len(kept),
            "missing_count": len(kept) - count,
            "median": kept.median(),
            "mean": mean,
            "ci_low": mean - margin,
            "ci_high": mean + margin,
        }
    )
