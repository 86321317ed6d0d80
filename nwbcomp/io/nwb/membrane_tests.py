"""A run's membrane tests, which are stored beside it as an analysis."""

from collections.abc import Sequence

import h5py
import numpy as np
import pandas as pd

from nwbcomp.core.clamp import TEST_FIGURES, MembraneTestRecord
from nwbcomp.io.metadata import SOURCE_FILE
from nwbcomp.io.nwb.analysis import Analysis, AnalysisLayout, analysis_node, stored_analyses
from nwbcomp.io.nwb.nodes import MEMBRANE_TESTS, LinkTarget, Node
from nwbcomp.io.nwb.provenance import Provenance
from nwbcomp.io.tables import TableLayout

_COLUMNS = {
    "electrode": ("", "The name of the electrode."),
    SOURCE_FILE: ("", "The name of the file that the test was recorded in."),
    "first_sweep": ("", "The name of the test's first sweep."),
    "sweep_count": ("", "The number of sweeps that were averaged."),
    "time": ("seconds", "The time of the test's middle, in seconds from the session's start."),
    **TEST_FIGURES,
    "warnings": (
        "",
        "The reasons to doubt the test, one per line. A test with any warning was not used.",
    ),
    "reason": ("", "The reason why the test gave no values."),
    "pool": (
        "",
        "The pool (set of sweeps estimated together) of the test's sweeps, if the run was made in "
        "several calls.",
    ),
}
_LAYOUT = AnalysisLayout(
    MEMBRANE_TESTS,
    1,
    "Membrane tests in voltage clamp, which the compensation weighed against its own estimate of "
    "the access resistance.",
    {"tests": TableLayout("The membrane tests, with a row for each test.", _COLUMNS)},
)


def tests_node(
    name: str, tests: Sequence[MembraneTestRecord], run: LinkTarget, provenance: Provenance
) -> Node:
    """Return the node that stores the membrane tests of a `run`."""
    rows = [
        {
            "electrode": test.electrode,
            SOURCE_FILE: test.source,
            "first_sweep": test.first_sweep,
            "sweep_count": test.sweep_count,
            "time": test.time,
            **{name: test.figures.get(name, np.nan) for name in TEST_FIGURES},
            "warnings": "\n".join(test.warnings) or None,
            "reason": test.reason,
            "pool": np.nan if test.group is None else test.group,
        }
        for test in tests
    ]
    sweeps = [test.first_sweep for test in tests]
    analysis = Analysis(tables={"tests": pd.DataFrame(rows)}, sweeps=sweeps, name=name)
    return analysis_node(_LAYOUT, analysis, run, {}, provenance)


def read_tests(file: h5py.File, run: str) -> tuple[MembraneTestRecord, ...]:
    """Return the stored membrane tests of the run with this name."""
    tables = [
        one.tables["tests"] for one in stored_analyses(file, MEMBRANE_TESTS) if one.run == run
    ]
    rows = (row.dropna() for table in tables for _, row in table.iterrows())
    return tuple(
        MembraneTestRecord(
            row.get("electrode") or None,
            row.get(SOURCE_FILE) or None,
            row["first_sweep"],
            int(row["sweep_count"]),
            float(row["time"]),
            {name: float(row[name]) for name in TEST_FIGURES if name in row},
            tuple(row.get("warnings", "").splitlines()),
            row.get("reason") or None,
            int(row["pool"]) if "pool" in row else None,
        )
        for row in rows
    )
