"""The tables of many cells, joined, with the manifest's columns and a row for each failure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from nwbcomp.analysis.tables import COLUMNS, labels_of
from nwbcomp.core.causes import SkipCause
from nwbcomp.io.cell import by_column
from nwbcomp.io.manifest import is_of_the_cell, join_values
from nwbcomp.io.nwb.remarks import recover
from nwbcomp.pipeline.conditions import CONDITION, find_column, name_column
from nwbcomp.pipeline.groups import GROUP_COLUMNS
from nwbcomp.pipeline.jobs.measure import MeasuredFile
from nwbcomp.pipeline.kinds.features import condition_column, describe_columns
from nwbcomp.pipeline.run import Outcome

TABLES = ("cells", "sweeps", "steps", "spikes")

_OF_THE_RUN = {
    "analysis_error": (
        "The error that prevented the analysis of the cell. It is empty if the cell was analysed."
    )
}
_NOT_ANALYSED = {"qc_passed": False, "missing_reasons": "all: the cell was not analysed"}
_UNREAD = "not analysed: none of its sweeps could be read, or none was selected"
_FIRST = ["qc_passed", "qc_reasons"]


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """The tables of many cells, as `analyze_files` makes them. A column's name ends in its unit.

    Parameters
    ----------
    cells : pandas.DataFrame
        A row for every cell, including those that failed. The columns are ``cell``, the manifest's
        columns, ``qc_passed``, ``qc_reasons`` and the features. With conditions, a cell has a row
        for each condition.
    sweeps, steps, spikes : pandas.DataFrame
        A row for each sweep in current clamp, step and spike, each with its ``cell``.
    dictionary : pandas.DataFrame
        Each column's ``table``, ``unit`` and ``definition``.
    manifest_columns : list of str
        The columns of `cells` that came from a manifest.
    outcomes : list of Outcome
        The outcome for each cell, with its ``output`` or its ``error``.
    reports : dict
        The path of each cell's report, by the cell's name.
    groups : pandas.DataFrame
        Each feature's count, median, mean and confidence interval in each group and condition. With
        conditions, the same statistics are given for the paired differences between them.
    condition : str or None
        The name of the column of conditions in `cells`, `sweeps`, `steps` and `spikes`.

    Examples
    --------
    >>> cohort = nwbcomp.analyze_files(["cell.nwb"], sweeps="step_0")
    >>> cohort.dictionary.set_index("column").loc["capacitance_pF", ["table", "unit"]].tolist()
    ['cells', 'pF']
    """

    cells: pd.DataFrame
    sweeps: pd.DataFrame
    steps: pd.DataFrame
    spikes: pd.DataFrame
    dictionary: pd.DataFrame
    manifest_columns: list[str]
    outcomes: Sequence[Outcome[MeasuredFile]] = ()
    reports: Mapping[str, Path] = field(default_factory=dict)
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    condition: str | None = None

    def __repr__(self) -> str:
        passed = self.cells["qc_passed"].sum()
        rows = f"rows by {self.condition}" if self.condition else "cells"
        return f"<Cohort of {len(self.cells)} {rows}, of which {passed} passed quality control>"


def join_tables(outcomes: Sequence[Outcome[MeasuredFile]], header: str | None = None) -> Cohort:
    """Join the cells' tables in order. `header` names the manifest's column of conditions."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    manifests = list(map(_manifest_of, outcomes))
    condition = header and name_column(header, set().union(*manifests))
    headers: dict[str, None] = dict.fromkeys(filter(None, [condition]))
    for outcome, manifest in zip(outcomes, manifests, strict=True):
        own = header and find_column(header, manifest)
        tables = _tables_of(outcome, list(dict.fromkeys(manifest[own])) if own else [], condition)
        facts = _manifest_cells(manifest, own, tables["cells"][condition] if condition else None)
        headers |= dict.fromkeys(facts)
        tables["cells"] = tables["cells"].assign(**facts, analysis_error=str(outcome.error or ""))
        for name, frame in tables.items():
            parts[name] += [frame.assign(cell=outcome.task.names[0])] * bool(len(frame))
    order = {name: ["cell", *filter(None, [condition]), *labels_of(name)] for name in TABLES}
    order["cells"] = list(
        dict.fromkeys(["cell", *headers, *_FIRST, *labels_of("cells"), *_OF_THE_RUN])
    )
    joined = {name: _joined(parts[name], order[name], name, list(headers)) for name in TABLES}
    return Cohort(
        **joined,
        dictionary=_dictionary(order, headers, condition),
        manifest_columns=list(headers),
        outcomes=outcomes,
        condition=condition,
    )


def _tables_of(
    outcome: Outcome[MeasuredFile], conditions: list[str], column: str | None
) -> dict[str, pd.DataFrame]:
    """Return a cell's tables, with a row for every electrode in each of its `conditions`."""

    def label(condition: str) -> dict[str, str]:
        return {column: condition} if column else {}

    if not (found := outcome.result):
        return {"cells": pd.DataFrame(_failed(outcome) | label(one) for one in conditions or [""])}
    tables, skips = found.results[0]._asdict(), _skipped(found.analyses[0].parameters)
    # A sweep without an electrode estimate may still have a row.
    measured = set(tables["sweeps"]["sweep"])
    skips = [skip for skip in skips if skip["name"] not in measured]
    if own := condition_column(found.results[0]):  # Stored manifests may differ in its spelling.
        tables = {name: frame.rename(columns={own: column}) for name, frame in tables.items()}
    skipped = [
        {"sweep": skip["name"], "electrode": skip["electrode_name"] or "", "qc_passed": False}
        | {"qc_reasons": f"not compensated: {skip['reason']}", **label(skip.get(CONDITION, ""))}
        for skip in skips
    ]
    cells, first_reasons = tables["cells"], {s["electrode"]: s["qc_reasons"] for s in skipped[::-1]}
    # An electrode may have no compensated sweep, and a condition no file that could be read.
    lost = [
        _NOT_ANALYSED | {"electrode": name, "qc_reasons": first_reasons[name]} | label(one)
        for name in sorted(first_reasons.keys() - set(cells["electrode"]))
        for one in conditions or [""]
    ]
    lost += [
        _NOT_ANALYSED | {"electrode": name, "qc_reasons": _UNREAD} | label(one)
        for name in cells["electrode"].unique()
        for one in conditions
        if one not in set(cells[column])
    ]
    for name, rows in (("sweeps", skipped), ("cells", lost)):
        if rows:
            tables[name] = pd.concat([tables[name], pd.DataFrame(rows)], ignore_index=True)
    return tables


def _joined(
    frames: list[pd.DataFrame], order: list[str], table: str, headers: list[str]
) -> pd.DataFrame:
    """Join the frames, leaving missing text empty and keeping counts as integers."""
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    frame = frame.reindex(columns=order)
    texts = {*headers, *(name for name, (unit, _) in COLUMNS[table].items() if not unit)}
    for name in texts.intersection(order) - {"qc_passed", "is_used"}:
        frame[name] = frame[name].astype(object).where(frame[name].notna(), "").astype(str)
    counts = [name for name in labels_of(table) if name.endswith("_count")]
    return frame.astype(dict.fromkeys(counts, "Int64"))


def _failed(outcome: Outcome[MeasuredFile]) -> dict[str, Any]:
    excuses = [
        f"excluded: {row.reason}" for row in outcome.task.exclusions or () if row.is_whole_cell
    ]
    reasons = "; ".join([*excuses, f"not analysed: {outcome.error}"])
    return _NOT_ANALYSED | {"qc_reasons": reasons}


def _skipped(parameters: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [
        skip
        for skip in parameters.get("skipped", ())
        if recover(SkipCause, skip.get("cause"), skip["reason"]) is not SkipCause.VOLTAGE_CLAMP
    ]


def _manifest_of(outcome: Outcome[MeasuredFile]) -> Mapping[str, list[str]]:
    """Return each column's values over the cell's files, including those that cannot be read."""
    listed = by_column(list(outcome.task.manifest_rows.values()))
    stored = outcome.result.analyses[0].parameters.get("manifest", {}) if outcome.result else {}
    return listed if len(outcome.task.manifest_rows) > 1 else stored or listed


def _manifest_cells(
    manifest: Mapping[str, list[str]], own: str | None, conditions: pd.Series | None
) -> dict[str, Any]:
    """Return the manifest's columns for rows in these `conditions`, which column `own` gives."""
    columns: dict[str, Any] = {}
    for header, texts in (item for item in manifest.items() if item[0] != own):
        name = name_column(header, manifest, ["cells"])
        if own is None or conditions is None or is_of_the_cell(header):
            columns[name] = join_values(texts)
        else:
            files = list(zip(manifest[own], texts, strict=True))
            columns[name] = [join_values([t for c, t in files if c == one]) for one in conditions]
    return columns


def _dictionary(
    order: Mapping[str, list[str]], headers: Mapping[str, None], condition: str | None
) -> pd.DataFrame:
    known = describe_columns(condition).set_index(["table", "column"]).to_dict("index")
    known |= {("groups", name): {"definition": text} for name, text in GROUP_COLUMNS.items()}
    others = _OF_THE_RUN | dict.fromkeys(
        headers,
        "This column is copied from the manifest. If a cell's files have different values, the "
        "values are joined.",
    )
    return pd.DataFrame(
        {"table": table, "column": name, "unit": ""}
        | (known.get((table, name)) or {"definition": others[name]})
        for table, names in {**order, "groups": list(GROUP_COLUMNS)}.items()
        for name in names
    )
