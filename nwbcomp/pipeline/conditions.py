"""The conditions of a cell, such as a drug and its control, from a column of the manifest."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nwbcomp.analysis.tables import COLUMNS, SweepContext, Tables, labels_of
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.errors import InputError
from nwbcomp.io.nwb.reader import sequential_rows
from nwbcomp.io.recording import RawSweep
from nwbcomp.io.selection import listing
from nwbcomp.io.sheets import key_of
from nwbcomp.pipeline.compensated_file import CompensatedFile

#: The column's name in the stored tables. Users see it under the manifest's header.
CONDITION = "condition"
ABOUT_CONDITION = "The experimental condition during the recording, from the manifest."

_NO_SWEEP = "no sweep in current clamp was analysed"
# The features that a membrane test gives by itself, each with its name in the test.
_OF_TESTS = {
    "access_resistance": "access_resistance",
    "access_resistance_error": "access_resistance_error",
    "clamp_capacitance": "capacitance",
}


def find_column(wanted: str, headers: Collection[str]) -> str | None:
    """Return the header that matches `wanted`, ignoring case and spaces."""
    keys = key_of(wanted), key_of(f"manifest_{wanted}")
    alike = (name for name in headers if key_of(name) in keys)
    return wanted if wanted in headers else next(alike, None)


def find_condition(wanted: str, headers: Collection[str]) -> str:
    """Return the header of the conditions, or raise `InputError`."""
    if header := find_column(wanted, headers):
        return header
    if headers:
        raise InputError(
            f"The manifest has no column {wanted!r}. Take the conditions from one of "
            f"{listing(list(headers))}."
        )
    raise InputError(
        f"No manifest gives the files a column {wanted!r}. List the files in a table with the "
        f"columns file, cell and {wanted}, and give it to a batch analysis as `cells=`."
    )


def name_column(header: str, headers: Collection[str], tables: Iterable[str] = COLUMNS) -> str:
    """Return a manifest column's name in the `tables`, with a prefix if it clashes with ours."""
    ours = [label for table in tables for label in labels_of(table)]
    is_ours = key_of(header) in map(key_of, [*ours, "cell", "analysis_error", "self"])
    name = f"manifest_{header}" if is_ours else header
    while is_ours and name in headers:
        name += "_"
    return name


def find_conditions(
    file: CompensatedFile, header: str, sweeps: Mapping[str, RawSweep]
) -> dict[str, str]:
    """Return the condition of each of a file's `sweeps`, by its name."""
    values, places = file.manifest[header], sequential_rows(file.run.file)
    if len(set(values)) == 1:
        return dict.fromkeys(sweeps, values[0])
    by_place = dict(enumerate(values))
    return {name: by_place.get(places.get(sweep.row, -1), "") for name, sweep in sweeps.items()}


def add_conditions(
    tables: Tables, context: SweepContext, tests: Sequence[MembraneTestRecord]
) -> Tables:
    """Return SI tables with each row's condition, and a cell's row for every condition."""
    measured = {(row["electrode"], row[CONDITION]): row for row in tables.cells.to_dict("records")}
    cells = [
        measured.get((electrode, condition)) or _unmeasured(electrode, condition, context, tests)
        for electrode in tables.cells["electrode"].unique()
        for condition in dict.fromkeys(context.conditions.values())
    ]
    others = {
        name: frame.assign(**{CONDITION: frame["sweep"].map(context.condition_of)})
        for name, frame in tables._asdict().items()
        if name != "cells"
    }
    return Tables(**others, cells=pd.DataFrame(cells, columns=tables.cells.columns))


def _unmeasured(
    electrode: str, condition: str, context: SweepContext, tests: Sequence[MembraneTestRecord]
) -> dict[str, Any]:
    """Return the row of a condition that has no compensated sweep, with any membrane tests."""
    row: dict[str, Any] = {
        name: 0 if name.endswith("_count") else np.nan if unit else ""
        for name, (unit, _) in COLUMNS["cells"].items()
    }
    own = [test for test in tests if (test.electrode or "") == electrode and test.is_sound]
    if sound := [t.figures for t in own if context.condition_of(t.first_sweep) == condition]:
        row |= {ours: np.median([one[its] for one in sound]) for ours, its in _OF_TESTS.items()}
        row["qc_notes"] = "the access resistance comes from the membrane tests"
    skipped = context.skipped_in(electrode, condition)
    reason = f"not compensated: {skipped[0].reason}" if skipped else _NO_SWEEP
    return row | {
        "electrode": electrode,
        CONDITION: condition,
        "skipped_sweep_count": len(skipped),
        "qc_passed": False,
        "qc_reasons": reason,
        "missing_reasons": f"all{' others' * bool(sound)}: no sweep was compensated",
    }
