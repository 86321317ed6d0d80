"""The group and the condition of each row of a cohort, for both its page and its statistics."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from nwbcomp.io.manifest import SEPARATOR, join_values

ALL_CELLS, NOT_GIVEN = "all cells", "not given"
_MOST_GROUPS = 8  # The page has this many colours.


@dataclass(frozen=True, eq=False)
class Grouping:
    """How the rows of the table of cells are split.

    Attributes
    ----------
    by, condition : str or None
        The columns that give the groups and the conditions.
    rows : pandas.DataFrame
        Each row's ``cell``, ``electrode``, ``group`` and ``condition``, and whether it ``passed``.
    conditions : list of str
        The conditions in the order of recording. Without a column of conditions, this is one empty
        string.
    others : list of str
        The other columns that would divide the cells into a few groups.
    """

    by: str | None
    condition: str | None
    rows: pd.DataFrame
    conditions: list[str]
    others: list[str]

    @classmethod
    def of(
        cls, cells: pd.DataFrame, headers: Sequence[str], by: str | None, condition: str | None
    ) -> Self:
        """Group by the column `by`. Without it or conditions, use the first suitable header."""
        values = {name: _join_by_cell(cells, name) for name in headers if name != condition}
        is_first = ~cells.duplicated(["cell", "electrode"])
        usable = [name for name, own in values.items() if _can_split(own[is_first])]
        by = by if by in values else None if condition else next(iter(usable), None)
        rows = cells[["cell", "electrode"]].assign(
            group=values[by].replace("", NOT_GIVEN) if by else ALL_CELLS,
            condition=cells[condition].replace("", NOT_GIVEN) if condition else "",
            passed=cells["qc_passed"].astype(bool),
        )
        others = [name for name in usable if name != by]
        return cls(by, condition, rows, _order_conditions(rows), others)

    @property
    def groups(self) -> list[str]:
        """The groups' names, in alphabetical order."""
        return sorted(self.rows["group"].unique(), key=str.casefold)


def _join_by_cell(cells: pd.DataFrame, name: str) -> pd.Series:
    """Join each cell's values, so that it stays in one group and its conditions can be paired."""
    by_cell = cells.groupby("cell")[name]
    return by_cell.transform(lambda own: join_values(SEPARATOR.join(own).split(SEPARATOR)))


def _can_split(values: pd.Series) -> bool:
    count = values.nunique()
    return 1 < count <= _MOST_GROUPS and (count < len(values) or len(values) == 2)


def _order_conditions(rows: pd.DataFrame) -> list[str]:
    """Order the conditions. If cells differ, the longest and then the commonest sequence wins."""
    order: list[str] = []
    # The rows that passed come first, since a file that cannot be read has no time.
    for part in (rows[rows["passed"]], rows):
        courses = Counter(
            tuple(own.unique()) for _, own in part.groupby("cell", sort=False)["condition"]
        )
        for course in sorted(courses, key=lambda one: (-len(one), -courses[one])):
            for k, name in enumerate(course):
                if name not in order:
                    later = [order.index(one) for one in course[k:] if one in order]
                    order.insert(min(later, default=len(order)), name)
    return order
