"""NWB's icephys tables, which pair the series of a sweep and tie it to its file and protocol."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import h5py
import numpy as np
import pynwb

from nwbcomp.io.cell import by_column
from nwbcomp.io.metadata import OF_THE_MANIFEST, SOURCE_FILE
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb import hdf5
from nwbcomp.io.nwb.hdf5_values import text_attribute, text_in
from nwbcomp.io.nwb.nodes import Columns, Data, LinkTarget, Node, Stretch, column, texts, with_index
from nwbcomp.io.nwb.series import ICEPHYS
from nwbcomp.io.recording import RawSweep

_ABOUT_SOURCE = "The name of the file in which this row was recorded."


class RecordingRow(NamedTuple):
    """A sweep that has been written. A missing `stimulus` is None."""

    sweep: RawSweep
    electrode: LinkTarget
    response: Stretch
    stimulus: Stretch | None


def icephys_tables(rows: Sequence[RecordingRow]) -> list[Node]:
    """Return the recordings table and, for sweeps of several files, two tables that group it.

    Sweeps with the same number form a simultaneous recording. Consecutive simultaneous recordings
    of one file and one protocol form a sequential recording, which also gets the columns of the
    file's row in a manifest.
    """
    recordings, sweeps = _recordings(rows), [row.sweep for row in rows]
    if not any(sweep.source for sweep in sweeps):
        return [recordings]
    together: list[list[int]] = []
    runs: list[list[int]] = []
    firsts: list[RawSweep] = []
    keys = [(sweep.source, sweep.protocol, sweep.columns) for sweep in sweeps]
    for _, run in groupby(range(len(rows)), keys.__getitem__):
        numbers: dict[int, list[int]] = {}
        for k in run:
            numbers.setdefault(sweeps[k].number, []).append(k)
        runs.append(list(range(len(together), len(together) + len(numbers))))
        together += numbers.values()
        firsts.append(sweeps[together[-1][0]])

    columns = _regions("recordings", together, recordings, "The sweeps that were recorded at once.")
    simultaneous = _table(
        "SimultaneousRecordingsTable", "simultaneous_recordings", columns, together
    )
    columns = [
        *_regions(
            "simultaneous_recordings",
            runs,
            simultaneous,
            "The consecutive recordings of one file under one protocol.",
        ),
        column(
            "stimulus_type",
            texts(one.protocol or "N/A" for one in firsts),
            "The name of the stimulus protocol.",
        ),
        column(SOURCE_FILE, texts(sweep.source for sweep in firsts), _ABOUT_SOURCE),
    ]
    manifest = by_column([sweep.columns for sweep in firsts])
    columns += _manifest_columns(manifest, [one.name for one in columns])
    sequential = _table("SequentialRecordingsTable", "sequential_recordings", columns, runs)
    return [recordings, simultaneous, sequential]


def replace_manifest(file: h5py.File, manifest: Mapping[str, Sequence[str]]) -> None:
    """Replace the manifest's columns in the sequential recordings of a file that nwbcomp joined."""
    table = file[f"{ICEPHYS}/sequential_recordings"]
    names = list(map(text_in, table.attrs["colnames"]))
    for name in names:
        if text_attribute(table[name], "description").startswith(OF_THE_MANIFEST):
            del table[name]
    kept, columns = [name for name in names if name in table], _manifest_columns(manifest, table)
    for one in columns:
        hdf5.write(table, one)
    listed = texts([*kept, *(one.name for one in columns)])
    table.attrs.create("colnames", listed, dtype=h5py.string_dtype())


def _manifest_columns(manifest: Mapping[str, Sequence[str]], others: Iterable[str]) -> list[Data]:
    taken = {*dir(pynwb.icephys.SequentialRecordingsTable), "namespace", "neurodata_type", *others}
    columns = []
    for header, values in manifest.items():
        # A name that ends in _index would be taken for another column's index.
        name = free_name(f"{header}_" if header.endswith("_index") else header, taken)
        taken.add(name)
        columns.append(column(name, texts(values), f"{OF_THE_MANIFEST}{header}."))
    return columns


def _recordings(rows: Sequence[RecordingRow]) -> Node:
    def stretches(name: str, data: list[Stretch]) -> list[Data]:
        about = {"description": f"The samples of the sweep's {name}."}
        return [Data("TimeSeriesReferenceVectorData", name, about, data=data)]

    electrodes = [column("electrode", [row.electrode for row in rows], "The sweep's electrode.")]
    # NWB's convention for a missing stimulus is the response with a count of -1.
    stimuli = stretches("stimulus", [row.stimulus or (-1, -1, row.response[2]) for row in rows])
    responses = stretches("response", [row.response for row in rows])
    parts: list[Node] = [
        _table("IntracellularElectrodesTable", "electrodes", electrodes, rows),
        _table("IntracellularStimuliTable", "stimuli", stimuli, rows),
        _table("IntracellularResponsesTable", "responses", responses, rows),
    ]
    categories = texts(part.name for part in parts)
    if any(row.sweep.source for row in rows):
        parts.append(column(SOURCE_FILE, texts(row.sweep.source for row in rows), _ABOUT_SOURCE))
    kind, name = "IntracellularRecordingsTable", "intracellular_recordings"
    return _table(kind, name, parts, rows, categories=categories)


def _regions(name: str, rows: list[list[int]], table: Node, description: str) -> list[Data]:
    """Return a column that gives each row some rows of another `table`, and its index."""
    about = {"description": description, "table": table.target}
    return with_index(Data("DynamicTableRegion", name, about, data=np.concatenate(rows)), rows)


def _table(kind: str, name: str, members: Sequence[Node], rows: Sequence, **more: object) -> Node:
    about = {"description": _description(kind), **more}
    return Columns(kind, name, about, children=members, rows=len(rows))


@cache
def _description(kind: str) -> str:
    """Return the description that NWB fixes for a type of table, or else the schema's doc."""
    spec = pynwb.get_type_map().namespace_catalog.get_spec("core", kind)
    return spec.get_attribute("description").value or spec.doc
