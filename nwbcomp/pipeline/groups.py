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

#: The definition of each column of the table of groups.
GROUP_COLUMNS = {
    "feature": "The feature that this row summarises, named as its column in the table of cells.",
    "unit": "The unit of the median, the mean and the confidence interval.",
    "group": "The group of cells: their value in the column that groups them, or 'all cells'.",
    "condition": "The experimental condition. It is empty unless conditions were requested.",
    "reference": (
        "The earlier condition of a paired difference. If it is given, the row summarises each "
        "cell's value in 'condition' minus that cell's value in 'reference'."
    ),
    "count": (
        "The number of cells on which the statistics are based. These cells passed quality "
        "control and have the feature (in both conditions, for a difference)."
    ),
    "failed_count": (
        "The number of cells left out because they failed quality control or are excluded (in "
        "either condition, for a difference)."
    ),
    "missing_count": (
        "The number of cells that passed quality control but are left out because they lack the "
        "feature."
    ),
    "median": "The median of the feature over the cells.",
    "mean": "The mean of the feature over the cells.",
    "ci_low": (
        "The lower end of the 95% confidence interval of the mean, from Student's t distribution. "
        "It needs at least two cells."
    ),
    "ci_high": "The upper end of the 95% confidence interval of the mean.",
}


def summarise_groups(cells: pd.DataFrame, grouping: Grouping, pools: bool) -> pd.DataFrame:
    """Return a row for each feature, group, and condition or pair of conditions.

    With `pools`, rows for all the cells together come before the rows for the groups.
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
