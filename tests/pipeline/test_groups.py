"""The statistics of groups and of paired differences, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nwbcomp.analysis.cell_columns import GROUPS
from nwbcomp.analysis.columns import label_of
from nwbcomp.pipeline.groups import summarise_groups
from nwbcomp.report.grouping import Grouping

FEATURES = [label_of(name, columns) for columns in GROUPS.values() for name in columns]
ACCESS = "access_resistance_MOhm"


def cohort(*rows):
    """Each row has a cell, its layer, its drug, whether it passed, and its access resistance."""
    cells = pd.DataFrame(rows, columns=["cell", "layer", "drug", "qc_passed", ACCESS])
    return cells.reindex(columns=list(dict.fromkeys([*cells, *FEATURES]))).assign(electrode="e")


def summarise(cells, by=None, condition="drug"):
    table = summarise_groups(cells, Grouping.of(cells, ["layer", "drug"], by, condition), not by)
    return table[table["feature"] == ACCESS].set_index(["group", "condition", "reference"])


def test_intervals_are_students_and_differences_are_paired():
    before, after = np.random.default_rng(0).normal([[10], [14]], 2, (2, 6))
    cells = cohort(
        *((f"c{k}", "L5", "saline", True, value) for k, value in enumerate(before)),
        *((f"c{k}", "L5", "TTX", True, after[k]) for k in range(5, -1, -1)),
        ("lost", "L5", "saline", True, 10.0),
        ("lost", "L5", "TTX", False, 90.0),
        ("unknown", "L5", "saline", True, np.nan),
        ("unknown", "L5", "TTX", True, np.inf),
        ("unpaired", "L5", "saline", True, 12.0),
    )
    saline, ttx, change = summarise(cells).reset_index().to_dict("records")
    assert (change["group"], change["condition"], change["reference"]) == (
        "all cells",
        "TTX",
        "saline",
    )
    values = [*before, 10, 12]
    for row, sample, test, counts in (
        (saline, values, stats.ttest_1samp(values, 0), (8, 0, 1)),
        (ttx, after, stats.ttest_1samp(after, 0), (6, 1, 1)),
        (change, after - before, stats.ttest_rel(after, before), (6, 1, 1)),
    ):
        assert (row["count"], row["failed_count"], row["missing_count"]) == counts
        assert (row["median"], row["mean"]) == pytest.approx((np.median(sample), np.mean(sample)))
        assert (row["ci_low"], row["ci_high"]) == pytest.approx(tuple(test.confidence_interval()))


def test_every_feature_has_a_row_and_one_cell_has_no_interval():
    cells = cohort(("a", "L5", "", True, 10.0))
    table = summarise_groups(cells, Grouping.of(cells, [], None, None), True).set_index("feature")
    assert list(table.index) == [k for k in FEATURES if "_error" not in k and "_count" not in k]
    assert table.loc[ACCESS, ["unit", "count", "mean"]].tolist() == ["MOhm", 1, 10]
    assert table[["ci_low", "ci_high"]].isna().all(axis=None)


def test_a_cell_stays_in_its_group_and_the_conditions_in_their_order():
    cells = cohort(
        ("late", "L2", "drug", True, 5.0),
        ("late", "", "wash", True, 6.0),
        ("early", "L5", "", True, 1.0),
        ("early", "NA", "drug", True, 3.0),
    )
    assert summarise(cells, "layer")["mean"].to_dict() == {
        ("L2", "drug", ""): 5,
        ("L2", "wash", ""): 6,
        ("L2", "wash", "drug"): 1,
        ("L5", "not given", ""): 1,
        ("L5", "drug", ""): 3,
        ("L5", "drug", "not given"): 2,
    }


def test_cells_in_the_other_order_are_subtracted_alike():
    values = {"control": 1.0, "drug": 4.0}
    courses = {"a": ["drug", "control"], "b": ["control", "drug"], "c": ["control", "drug"]}
    cells = cohort(*((c, "", d, True, values[d]) for c, own in courses.items() for d in own))
    assert summarise(cells).loc[("all cells", "drug", "control"), ["count", "mean"]].tolist() == [
        3,
        3,
    ]


def test_the_groups_that_the_page_chooses_follow_all_cells():
    cells = cohort(*((f"c{k}", f"L{k // 2}", "", True, k) for k in range(4)))
    means = summarise(cells, condition=None)["mean"].droplevel([1, 2])
    assert list(means.items()) == [("all cells", 1.5), ("L0", 0.5), ("L1", 2.5)]
