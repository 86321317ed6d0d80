"""The report's description of the cell: its rows of the table ``cells``, and its failed sweeps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from nwbcomp.analysis.cell_columns import FEATURE_COLUMNS, GROUPS
from nwbcomp.analysis.columns import Columns, label_of, unit_of
from nwbcomp.analysis.family import StepFamily
from nwbcomp.analysis.tables import Tables
from nwbcomp.report.grouping import NOT_GIVEN
from nwbcomp.report.sections import Picture, significant

_SPELLINGS = {"fi": "f\N{EN DASH}I", "ahp": "AHP", "adp": "ADP"}


class CellSummary(NamedTuple):
    """A `row` of the table ``cells``, with its `features` as text under their groups' titles.

    Its `label` is empty unless the page has other electrodes or conditions.
    """

    label: str
    row: Mapping[str, Any]
    features: dict[str, list[tuple[str, str]]]
    pictures: Sequence[Picture]


@dataclass(frozen=True)
class CellTables:
    """The `tables` in customary units, and the name of their column of conditions, if any."""

    tables: Tables
    condition: str | None = None

    @property
    def is_complete(self) -> bool:
        """Whether the tables have every column that a report shows. Early versions lack some."""
        _, sweeps, steps, cells = self.tables
        return "qc_passed" in sweeps and "qc_notes" in cells and "is_used" in steps

    def list_failures(self) -> dict[str, str]:
        """Return the reasons of each sweep that failed quality control, by its name."""
        rows = self.tables.sweeps[["sweep", "qc_passed", "qc_reasons"]].to_numpy()
        return {name: reasons for name, passed, reasons in rows if not passed}

    def summarise(self) -> Iterator[CellSummary]:
        """Yield a summary of each electrode in each condition."""
        from nwbcomp.report.steps import draw_family  # This imports Matplotlib.

        cells, condition = self.tables.cells, self.condition
        for row in cells.to_dict("records"):
            steps = self.tables.steps[self.tables.steps["electrode"] == row["electrode"]]
            steps = steps[steps[condition] == row[condition]] if condition else steps
            groups = {title: list(_list_features(row, group)) for title, group in GROUPS.items()}
            yield CellSummary(
                label_cell(row, condition) if condition or len(cells) > 1 else "",
                row,
                {title: features for title, features in groups.items() if features},
                draw_family(StepFamily.of(row, steps)),
            )


def label_cell(row: Mapping[str, Any], condition: str | None) -> str:
    """Return the electrode of a row of the table ``cells``, with any condition."""
    return row["electrode"] + (f", {condition} {row[condition] or NOT_GIVEN}" if condition else "")


def _list_features(row: Mapping[str, Any], group: Columns) -> Iterator[tuple[str, str]]:
    """Yield the name of each feature that is known, and its value with any error and its unit."""
    for name in group:
        value, error = (row.get(label_of(key, group), math.nan) for key in (name, f"{name}_error"))
        if pd.isna(value) or name.endswith(("_count", "_error")):
            continue
        words = " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))
        spread = f" ± {significant(error, 2)}" if pd.notna(error) else ""
        unit = unit_of(name, FEATURE_COLUMNS).replace("MOhm", "MΩ")
        yield words, f"{significant(value)}{spread} {unit}".strip()
