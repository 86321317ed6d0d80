"""The cells' tables as one set, with the manifest's columns and a row for whatever has failed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from nwbcomp.analysis.columns import label_of
from nwbcomp.analysis.tables import COLUMNS
from nwbcomp.core.causes import SkipCause
from nwbcomp.io.cell import Cell
from nwbcomp.io.formats.text_numbers import is_missing
from nwbcomp.io.nwb.remarks import recover
from nwbcomp.io.sheets import key_of
from nwbcomp.pipeline.jobs.measure import MeasuredFile
from nwbcomp.pipeline.kinds.features import describe_columns
from nwbcomp.pipeline.plan import Task
from nwbcomp.pipeline.run import Outcome

TABLES = ("cells", "sweeps", "steps", "spikes")

_CELL = {"cell": "The cell's name: in the manifest, or that of its folder or its file."}
_OF_THE_RUN = {"analysis_error": "Why the cell could not be analysed at all."}
_NOT_ANALYSED = {"qc_passed": False, "missing_reasons": "all: it was not analysed"}
_FIRST = ["qc_passed", "qc_reasons"]


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """The tables of many cells, as `analyze_files` makes them. A column's name ends in its unit.

    Parameters
    ----------
    cells : pandas.DataFrame
        A row for every cell, failed ones included: ``cell``, the manifest's columns, ``qc_passed``,
        ``qc_reasons`` and the figures.
    sweeps, steps, spikes : pandas.DataFrame
        A row for each sweep in current clamp, step and spike, each with its ``cell``.
    dictionary : pandas.DataFrame
        Each column's ``table``, ``unit`` and ``definition``.
    manifest_columns : list of str
        Those of `cells` that came from a manifest.
    outcomes : list of Outcome
        What became of each cell, with its ``output`` or its ``error``.
    reports : dict
        The page of each cell that has one.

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

    def __repr__(self) -> str:
        passed = self.cells["qc_passed"].sum()
        return f"<Cohort of {len(self.cells)} cells, of which {passed} passed quality control>"


def join_tables(outcomes: Sequence[Outcome[MeasuredFile]]) -> Cohort:
    """Return the cells' tables, joined in their order."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    headers: dict[str, None] = {}
    for outcome in outcomes:
        task, found = outcome.task, outcome.result
        tables = found.results[0]._asdict() if found else {"cells": _failed(outcome)}
        parameters = found.analyses[0].parameters if found else {}
        if skipped := _skipped(parameters):
            tables["sweeps"] = pd.concat([tables["sweeps"], pd.DataFrame(skipped)])
            tables["cells"] = pd.concat([tables["cells"], *_lost(skipped, tables["cells"])])
        facts = _manifest_row(task, parameters)
        headers |= dict.fromkeys(facts)
        tables["cells"] = tables["cells"].assign(**facts, analysis_error=str(outcome.error or ""))
        for name, frame in tables.items():
            parts[name] += [frame.assign(cell=task.names[0])] * bool(len(frame))
    order = {name: ["cell", *_labels(name)] for name in TABLES}
    order["cells"] = list(
        dict.fromkeys(["cell", *headers, *_FIRST, *_labels("cells"), *_OF_THE_RUN])
    )
    joined = {name: _joined(parts[name], order[name], name, list(headers)) for name in TABLES}
    return Cohort(
        **joined,
        dictionary=_dictionary(order, headers),
        manifest_columns=list(headers),
        outcomes=outcomes,
    )


def _labels(table: str) -> list[str]:
    return [label_of(name, COLUMNS[table]) for name in COLUMNS[table]]


def _joined(
    frames: list[pd.DataFrame], order: list[str], table: str, headers: list[str]
) -> pd.DataFrame:
    """Text that is missing is empty, and counts stay whole numbers beside the missing ones."""
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    frame = frame.reindex(columns=order)
    texts = {*headers, *(name for name, (unit, _) in COLUMNS[table].items() if not unit)}
    for name in texts.intersection(order) - {"qc_passed", "is_used"}:
        frame[name] = frame[name].astype(object).where(frame[name].notna(), "").astype(str)
    counts = [name for name in _labels(table) if name.endswith("_count")]
    return frame.astype(dict.fromkeys(counts, "Int64"))


def _failed(outcome: Outcome[MeasuredFile]) -> pd.DataFrame:
    excuses = [
        f"excluded: {row.reason}"
        for row in outcome.task.exclusions or ()
        if not (row.sweep or row.electrode)
    ]
    reasons = "; ".join([*excuses, f"not analysed: {outcome.error}"])
    return pd.DataFrame([_NOT_ANALYSED | {"qc_reasons": reasons}])


def _skipped(parameters: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [
        {"sweep": skip["name"], "electrode": skip["electrode_name"], "qc_passed": False}
        | {"qc_reasons": f"not compensated: {skip['reason']}"}
        for skip in parameters.get("skipped", ())
        if recover(SkipCause, skip.get("cause"), skip["reason"]) is not SkipCause.VOLTAGE_CLAMP
    ]


def _lost(skipped: list[dict[str, Any]], cells: pd.DataFrame) -> list[pd.DataFrame]:
    """A row for each electrode of which no sweep was compensated."""
    reasons = {row["electrode"] or "": row["qc_reasons"] for row in skipped[::-1]}
    return [
        pd.DataFrame([_NOT_ANALYSED | {"electrode": name, "qc_reasons": reasons[name]}])
        for name in sorted(reasons.keys() - set(cells["electrode"]))
    ]


def _manifest_row(task: Task, parameters: Mapping[str, Any]) -> dict[str, str]:
    """Each column's values over the cell's files. One that has a name of ours gets a prefix."""
    values: Mapping[str, list[str]] = parameters.get("manifest", {})
    if isinstance(cell := task.given, Cell) and cell.columns:
        rows = list(cell.columns.values())
        values = {key: [row.get(key, "") for row in rows] for row in rows for key in row}
    ours = {key_of(name) for name in (*_CELL, *_labels("cells"), *_OF_THE_RUN, "self")}
    row = {}
    for header, texts in values.items():
        known = [text for text in texts if not is_missing(text)] or [text for text in texts if text]
        name = f"manifest_{header}" if key_of(header) in ours else header
        while name != header and name in values:
            name += "_"
        row[name] = "; ".join(dict.fromkeys(known))
    return row


def _dictionary(order: Mapping[str, list[str]], headers: Mapping[str, None]) -> pd.DataFrame:
    known = describe_columns().set_index(["table", "column"]).to_dict("index")
    others = (
        _CELL
        | _OF_THE_RUN
        | dict.fromkeys(headers, "From the manifest. Values that differ between files are joined.")
    )
    return pd.DataFrame(
        {"table": table, "column": name}
        | (known.get((table, name)) or {"unit": "", "definition": others[name]})
        for table, names in order.items()
        for name in names
    )
