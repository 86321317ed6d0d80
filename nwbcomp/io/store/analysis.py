"""Analyses and models of compensated traces, all stored in one way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np
import pandas as pd

from nwbcomp.core.errors import InputError
from nwbcomp.io.store.nodes import Columns, Data, Node, Target, column, free_name, texts
from nwbcomp.io.store.provenance import Provenance, stored_groups
from nwbcomp.io.store.values import (
    LARGEST_LIST,
    children,
    read_array,
    read_json,
    read_list,
    reading,
    text_of,
    to_json,
)

_RESERVED = {
    "compensation",
    "parameters",
    "provenance",
    "score_names",
    "scores",
    "settings",
    "sweep_names",
    "table_layouts",
}
_RESERVED_COLUMNS = {"colnames", "columns", "description", "id", "name", "trace"}


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, truth values or text, with a unit and a description for each.

    A column ``sweep`` of sweep names links each row to that compensated trace.
    """

    frame: pd.DataFrame
    description: str
    units: Mapping[str, str] = field(default_factory=dict)
    descriptions: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Values:
    """Real numbers of any shape."""

    data: np.ndarray
    unit: str
    description: str


@dataclass(frozen=True, eq=False)
class Analysis:
    """Measurements on the traces of one run, or a model fitted to them.

    Attributes
    ----------
    kind : str
        What it is, such as ``spikes`` or ``eif``. It is stored under this name, numbered if taken.
    version : int
        Raised whenever the contents of this kind, or their meaning, change.
    settings, parameters : mapping
        What was asked for and what was found, ready for JSON.
    sweeps : sequence of str
        The sweeps that were used; by default, all that are compensated.
    name, run, provenance
        Of one that was read from a file: its name there, that of its run, and its origin.
    """

    kind: str
    description: str
    version: int = 1
    settings: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    scores: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    arrays: Mapping[str, Values] = field(default_factory=dict)
    sweeps: Sequence[str] = ()
    name: str | None = None
    run: str | None = None
    provenance: Provenance | None = None


def analysis_node(
    analysis: Analysis, name: str, run: Target, traces: Mapping[str, Target], provenance: Provenance
) -> Node:
    """`analysis` for writing. `traces` are those of its run, by their sweeps' names."""
    _check_names([*analysis.tables, *analysis.arrays], _RESERVED)
    _traces_of(analysis.sweeps, traces)
    tables = analysis.tables.items()
    layouts = {key: _layout(t) for key, t in tables if len(_filled(t)) < max(t.frame.shape[1], 1)}
    scores = analysis.scores
    attributes = {
        "description": analysis.description,
        "kind": analysis.kind,
        "kind_version": np.int32(analysis.version),
    }
    datasets = {
        "settings": to_json(dict(analysis.settings)),
        "parameters": to_json(dict(analysis.parameters)),
        "sweep_names": texts(analysis.sweeps or traces),
        "score_names": texts(scores) if scores else None,
        "scores": np.array(list(scores.values()), dtype=float) if scores else None,
        "table_layouts": to_json(layouts) if layouts else None,
    }
    members = [
        provenance.node(),
        *(_table_node(key, table, traces) for key, table in tables if _filled(table)),
        *(_array_node(key, values) for key, values in analysis.arrays.items()),
    ]
    return Node("CompensatedAnalysis", name, attributes, datasets, {"compensation": run}, members)


def stored_analyses(file: h5py.File, kind: str | None = None) -> list[Analysis]:
    """The analyses in an open NWB file, or those of one kind, oldest first."""
    groups = stored_groups(file, "CompensatedAnalysis")
    return [_read(g) for g in groups if kind in (None, text_of(g.attrs.get("kind", "")))]


def _check_names(names: Sequence[str], reserved: set[str]) -> None:
    for index, name in enumerate(names):
        if name != free_name(str(name), {*reserved, *names[:index]}):
            raise InputError(f"{name!r} is reserved, repeated or not valid in NWB. Rename it.")


def _traces_of(names: Sequence[str], traces: Mapping[str, Target]) -> list[Target]:
    if unknown := sorted(set(names) - traces.keys()):
        raise InputError(f"the run has no compensated sweep {unknown[0]!r}. Use its sweeps' names.")
    return [traces[name] for name in names]


def _filled(table: Table) -> list[str]:
    """NWB's best practices allow neither an empty table nor a column of NaN."""
    return [name for name, cells in table.frame.items() if cells.notna().any()]


def _layout(table: Table) -> dict[str, Any]:
    return {
        "description": table.description,
        "rows": len(table.frame),
        "columns": {name: cells.dtype.kind for name, cells in table.frame.items()},
        "units": dict(table.units),
        "descriptions": dict(table.descriptions),
    }


def _table_node(name: str, table: Table, traces: Mapping[str, Target]) -> Columns:
    _check_names(list(table.frame), _RESERVED_COLUMNS)
    about = {"description": table.description}
    columns = list(_columns(table, traces))
    return Columns("CompensatedAnalysisTable", name, about, children=columns, rows=len(table.frame))


def _columns(table: Table, traces: Mapping[str, Target]) -> Iterator[Data]:
    for name in _filled(table):
        cells = table.frame[name].infer_objects()
        data = cells.to_numpy()
        if data.dtype.kind not in "fiub":
            data = texts(cells.fillna(""))
        elif data.dtype.kind in "iu" and np.abs(data).max() < 128:
            data = data.astype(np.int8)
        description = table.descriptions.get(name) or f"The {name.replace('_', ' ')}."
        yield column(name, data, description, table.units.get(name))
        if name == "sweep":
            yield column("trace", _traces_of(list(cells), traces), "The row's compensated trace.")


def _array_node(name: str, values: Values) -> Data:
    data = np.asarray(values.data)
    if data.dtype.kind not in "fiub":
        raise InputError(f"the array {name!r} holds {data.dtype} values. Give real numbers.")
    about = {"description": values.description, "unit": values.unit}
    return Data("QuantityArray", name, about, data=data)


def _read(group: h5py.Group) -> Analysis:
    with reading(group):
        provenance = Provenance.read(group)
        stored = children(group, "CompensatedAnalysisTable")
        tables = {name: _read_table(table) for name, table in stored.items()}
        for name, layout in read_json(group, "table_layouts").items():
            tables[name] = _completed(tables.get(name), layout)
        arrays = {
            name: Values(
                read_array(data), *(text_of(data.attrs[k]) for k in ("unit", "description"))
            )
            for name, data in children(group, "QuantityArray").items()
        }
        scores = zip(read_list(group, "score_names"), read_list(group, "scores"), strict=True)
        return Analysis(
            text_of(group.attrs["kind"]),
            text_of(group.attrs["description"]),
            int(group.attrs["kind_version"]),
            read_json(group, "settings"),
            read_json(group, "parameters"),
            dict(scores),
            tables,
            arrays,
            tuple(read_list(group, "sweep_names")),
            group.name.rpartition("/")[2],
            group.get("compensation", getlink=True).path.rpartition("/")[2],
            provenance,
        )


def _read_table(group: h5py.Group) -> Table:
    names = [name for name in map(text_of, group.attrs["colnames"]) if name != "trace"]
    columns = {name: read_array(group[name]) for name in names}
    frame = pd.DataFrame(
        {n: data.astype(np.int64) if data.dtype == np.int8 else data for n, data in columns.items()}
    )
    units, descriptions = (
        {name: text_of(group[name].attrs[key]) for name in names if key in group[name].attrs}
        for key in ("unit", "description")
    )
    return Table(frame, text_of(group.attrs["description"]), units, descriptions)


def _completed(table: Table | None, layout: Mapping[str, Any]) -> Table:
    if not 0 <= layout["rows"] * len(layout["columns"]) <= LARGEST_LIST:
        raise ValueError(f"a table declares {layout['rows']} rows")
    frame = table.frame if table else pd.DataFrame(index=range(layout["rows"]))
    frame = frame.reindex(columns=list(layout["columns"]))
    if frame.empty:
        kinds = {"f": float, "i": np.int64, "u": np.int64, "b": bool}
        frame = frame.astype({n: kinds.get(kind, str) for n, kind in layout["columns"].items()})
    return Table(frame, layout["description"], layout["units"], layout["descriptions"])
