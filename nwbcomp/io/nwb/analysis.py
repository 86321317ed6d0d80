"""Storing and reading analyses and models of compensated traces, which share one layout."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import h5py
import numpy as np
import pandas as pd

from nwbcomp.core.errors import FileError
from nwbcomp.io.exclusions import WHOLE_CELL
from nwbcomp.io.names import nwb_name
from nwbcomp.io.nwb.nodes import FEATURES, Columns, Data, LinkTarget, Node, column, texts
from nwbcomp.io.nwb.provenance import Provenance, kind_of, stored_groups
from nwbcomp.io.nwb.values import (
    LARGEST_LIST,
    children,
    read_array,
    read_json,
    read_list,
    read_member,
    reading,
    text_of,
    to_json,
)
from nwbcomp.io.tables import TableLayout

#: The parameter under which an analysis may keep the name of its cell.
CELL_NAME = "cell_name"
#: The parameter that identifies, for each exclusion, the table that listed it.
LISTED_IN = "exclusion_tables"
#: The version of the analysis `FEATURES`. From 4 on, spikes and steps are in NWB's own types too.
FEATURES_VERSION = 4

# These names are reserved in an analysis beside its tables, and in a table beside its columns.
_MEMBERS = {"compensation", "parameters", "provenance", "settings", "sweep_names", "table_layouts"}
_MEMBERS |= {"score_names", "scores", "exclusions"}
_TABLE_MEMBERS = {"colnames", "columns", "description", "id", "name", "trace"}
_EXCLUSIONS = TableLayout(
    "The sweeps, or the whole cell, that the user excluded from this analysis.",
    {
        "sweep_name": (
            "",
            "The name of the excluded sweep, or empty if the whole cell is excluded.",
        ),
        "reason": ("", "The reason for the exclusion, in the user's words."),
    },
)


@dataclass(frozen=True)
class AnalysisLayout:
    """The layout that all stored results of one analysis have in common.

    Attributes
    ----------
    name : str
        The analysis's name, such as ``eif``. A result is stored under this name, with a number
        appended if the name is taken.
    version : int
        A number that is increased whenever the stored contents, or their meaning, change.
    """

    name: str
    version: int
    description: str
    tables: Mapping[str, TableLayout]

    def __post_init__(self) -> None:
        columns = {name for table in self.tables.values() for name in table.columns}
        invalid = {name for name in (*self.tables, *columns) if name != nwb_name(name)}
        if wrong := invalid | (_MEMBERS & set(self.tables)) | (_TABLE_MEMBERS & columns):
            raise ValueError(f"{min(wrong)!r} is reserved, or not valid in NWB. Rename it.")


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array of real numbers of any shape, with its unit and description."""

    data: np.ndarray
    unit: str
    description: str


@dataclass(frozen=True, eq=False)
class Analysis:
    """Measurements on the traces of one run, or a model fitted to them, in SI units.

    Attributes
    ----------
    settings, parameters : mapping
        The settings that were requested and the values that were found, in a form that JSON holds.
    sweeps : sequence of str
        The sweeps that were used; by default, all that are compensated.
    excluded : mapping
        The reason for each sweep that the user excluded. The key "" means the whole cell.
    kind, version, name, run, created, provenance
        These are set when the analysis is stored. They are its layout's name and version, its own
        name, its run's name, the time of writing, and the software that was used.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    scores: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    arrays: Mapping[str, StoredArray] = field(default_factory=dict)
    sweeps: Sequence[str] = ()
    kind: str = ""
    version: int = 0
    name: str = ""
    run: str = ""
    created: str = ""
    excluded: Mapping[str, str] = field(default_factory=dict)
    provenance: Provenance | None = None


def analysis_node(
    layout: AnalysisLayout,
    analysis: Analysis,
    run: LinkTarget,
    traces: Mapping[str, LinkTarget],
    provenance: Provenance,
) -> Node:
    """Return the node that stores `analysis`. `traces` maps sweep names to the run's traces."""
    members, incomplete, scores = [provenance.node()], {}, analysis.scores
    for name, frame in analysis.tables.items():
        # NWB's best practices allow neither an empty table nor a column of NaN.
        filled = frame.dropna(axis="columns", how="all")
        if not filled.empty:
            members.append(_table_node(name, filled, layout.tables[name], traces))
        if filled.empty or filled.shape != frame.shape:
            incomplete[name] = _describe_table(frame, layout.tables[name])
    if analysis.excluded:
        rows = pd.DataFrame(list(analysis.excluded.items()), columns=list(_EXCLUSIONS.columns))
        members.append(_table_node("exclusions", rows, _EXCLUSIONS, traces))
    for name, array in analysis.arrays.items():
        about = {"description": array.description, "unit": array.unit}
        members.append(Data("QuantityArray", name, about, data=array.data))
    attributes = {
        "description": layout.description,
        "kind": layout.name,
        "kind_version": np.int32(layout.version),
    }
    datasets = {
        "settings": to_json(dict(analysis.settings)),
        "parameters": to_json(dict(analysis.parameters)),
        "sweep_names": texts(analysis.sweeps or traces),
        "score_names": texts(scores) if scores else None,
        "scores": np.array(list(scores.values()), dtype=float) if scores else None,
        "table_layouts": to_json(incomplete) if incomplete else None,
    }
    links = {"compensation": run}
    return Node("CompensatedAnalysis", analysis.name, attributes, datasets, links, members)


def stored_analyses(
    file: h5py.File, kind: str | None = None, source: str | None = None
) -> list[Analysis]:
    """Return the analyses in an open NWB file, or only those named by `kind`, oldest first.

    If `source` gives the digest of an input, only the analyses of the latest request for that input
    are returned.
    """
    groups = [g for g in stored_groups(file, "CompensatedAnalysis") if kind in (None, kind_of(g))]
    if source is not None:
        made = ((group, Provenance.read(group)) for group in groups)
        asked = [(group, one.request_sha256) for group, one in made if one.source_sha256 == source]
        groups = [g for g, _ in takewhile(lambda one: one[1] == asked[-1][1], asked[::-1])][::-1]
    return list(map(_read, groups))


def read_spikes(file: h5py.File) -> tuple[str, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """Return the run of a file's latest features, and the spikes of each sweep that they used.

    Each sweep has two arrays. The first holds the times and the voltages of the peaks. The second
    holds the detection level, the hit rate and the false-alarm rate.
    """
    *_, group = (g for g in stored_groups(file, "CompensatedAnalysis") if kind_of(g) == FEATURES)
    analysis = _read(group)
    if analysis.version > FEATURES_VERSION:
        raise FileError(
            f"The analysis {analysis.name!r} is from a newer nwbcomp. Upgrade nwbcomp to read it."
        )
    with reading(group):
        spikes, sweeps = analysis.tables["spikes"], analysis.tables["sweeps"]
        peaks, rows = spikes[["peak_time", "peak"]].to_numpy(float), spikes.groupby("sweep").indices
        level = "threshold" if analysis.version < 3 else "detection_level"
        levels = sweeps[[level, "hit_rate", "false_alarm_rate"]].to_numpy(float)
        return analysis.run, {
            name: (peaks[rows.get(name, [])].T, own)
            for name, own in zip(sweeps["sweep"], levels, strict=True)
            if not {name, WHOLE_CELL} & analysis.excluded.keys()
        }


def stored_exclusions(file: h5py.File) -> dict[str, str]:
    """Return the exclusions of the latest features and later models, without reading results."""
    latest: dict[str, h5py.Group] = {}
    for group in stored_groups(file, "CompensatedAnalysis"):
        latest = ({} if kind_of(group) == FEATURES else latest) | {kind_of(group): group}
    return {name: why for group in latest.values() for name, why in _excluded(group).items()}


def lasting_exclusions(file: h5py.File) -> dict[str, tuple[str, str]]:
    """Return the latest features' exclusions, each with its reason and the table that listed it."""
    groups = [g for g in stored_groups(file, "CompensatedAnalysis") if kind_of(g) == FEATURES]
    if not (groups and (excluded := _excluded(groups[-1]))):
        return {}
    with reading(groups[-1]):
        tables = dict(read_json(groups[-1], "parameters").get(LISTED_IN, {}))
    return {name: (reason, str(tables.get(name, ""))) for name, reason in excluded.items()}


def stored_cell(file: h5py.File) -> str:
    """Return the name that the file's cell was last given for a table, if any."""
    for group in stored_groups(file, "CompensatedAnalysis")[::-1]:
        with suppress(FileError), reading(group):
            if name := read_json(group, "parameters").get(CELL_NAME):
                return str(name)
    return ""


def _excluded(group: h5py.Group) -> dict[str, str]:
    with reading(group):
        rows = _read_table(group["exclusions"]).to_numpy() if "exclusions" in group else ()
        return {str(name): str(reason) for name, reason in rows}


def _describe_table(frame: pd.DataFrame, layout: TableLayout) -> dict[str, Any]:
    """Return what a reader needs to restore the columns that cannot be stored."""
    return {
        "description": layout.description,
        "rows": len(frame),
        "columns": {name: cells.dtype.kind for name, cells in frame.items()},
        "units": {name: unit for name, (unit, _) in layout.columns.items() if unit},
        "descriptions": {name: text for name, (_, text) in layout.columns.items()},
    }


def _table_node(
    name: str, frame: pd.DataFrame, layout: TableLayout, traces: Mapping[str, LinkTarget]
) -> Columns:
    columns = []
    for label, cells in frame.infer_objects().items():
        data, (unit, description) = cells.to_numpy(), layout.columns[label]
        if data.dtype.kind not in "fiub":
            data = texts(cells.fillna(""))
        elif data.dtype.kind in "iu" and np.abs(data).max() <= np.iinfo(np.int8).max:
            data = data.astype(np.int8)
        columns.append(column(label, data, description, unit or None))
        # A sweep may be measured without a compensated trace.
        if label == "sweep" and cells.isin(traces).all():
            targets = [traces[sweep] for sweep in cells]
            columns.append(column("trace", targets, "The compensated trace of this row's sweep."))
    about = {"description": layout.description}
    return Columns("CompensatedAnalysisTable", name, about, children=columns, rows=len(frame))


def _read(group: h5py.Group) -> Analysis:
    with reading(group):
        stored = children(group, "CompensatedAnalysisTable")
        tables = {name: _read_table(table) for name, table in stored.items()}
        tables.pop("exclusions", None)
        for name, described in read_json(group, "table_layouts").items():
            tables[name] = _complete_table(tables.get(name), described)
        arrays = {
            name: StoredArray(
                read_array(data), text_of(data.attrs["unit"]), text_of(data.attrs["description"])
            )
            for name, data in children(group, "QuantityArray").items()
        }
        scores = zip(read_list(group, "score_names"), read_list(group, "scores"), strict=True)
        provenance = Provenance.read(group)
        return Analysis(
            read_json(group, "settings"),
            read_json(group, "parameters"),
            dict(scores),
            tables,
            arrays,
            tuple(read_list(group, "sweep_names")),
            kind=text_of(group.attrs["kind"]),
            version=int(group.attrs["kind_version"]),
            name=group.name.rpartition("/")[2],
            run=group.get("compensation", getlink=True).path.rpartition("/")[2],
            created=provenance.created,
            excluded=_excluded(group),
            provenance=provenance,
        )


def _read_table(group: h5py.Group) -> pd.DataFrame:
    names = [name for name in map(text_of, group.attrs["colnames"]) if name != "trace"]
    columns = {name: read_member(group, name) for name in names}
    return pd.DataFrame(
        {k: v.astype(np.int64) if v.dtype == np.int8 else v for k, v in columns.items()}
    )


def _complete_table(frame: pd.DataFrame | None, described: Mapping[str, Any]) -> pd.DataFrame:
    rows, columns = described["rows"], described["columns"]
    if not 0 <= rows * len(columns) <= LARGEST_LIST:
        raise ValueError(f"a table declares {rows} rows")
    frame = pd.DataFrame(index=range(rows)) if frame is None else frame
    frame = frame.reindex(columns=list(columns))
    if frame.empty:
        kinds = {"f": float, "i": np.int64, "u": np.int64, "b": bool}
        frame = frame.astype({name: kinds.get(kind, str) for name, kind in columns.items()})
    return frame
