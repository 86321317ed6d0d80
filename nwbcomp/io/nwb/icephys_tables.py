"""NWB's icephys tables, which pair the series of a sweep and tie it to its file and protocol."""

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pynwb

from nwbcomp.io.metadata import OF_THE_MANIFEST, SOURCE_FILE
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb.nodes import Columns, Data, LinkTarget, Node, Stretch, column, texts, with_index
from nwbcomp.io.recording import RawSweep

_ABOUT_SOURCE = "The name of the file that this was recorded in."


class RecordingRow(NamedTuple):
    """A sweep that has been written. A missing `stimulus` is None."""

    sweep: RawSweep
    electrode: LinkTarget
    response: Stretch
    stimulus: Stretch | None


def icephys_tables(rows: Sequence[RecordingRow]) -> list[Node]:
    """The recordings table; and for sweeps of several files, the two that group its rows.

    Sweeps with one number are a simultaneous recording. A file's run of those under one protocol is
    a sequential recording, which also gets the columns of the file's row in a manifest.
    """
    recordings, sweeps = _recordings(rows), [row.sweep for row in rows]
    if not any(sweep.source for sweep in sweeps):
        return [recordings]
    together: list[list[int]] = []
    runs: list[list[int]] = []
    firsts: list[RawSweep] = []
    for _, run in groupby(range(len(rows)), lambda k: (sweeps[k].source, sweeps[k].protocol)):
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
        *_regions("simultaneous_recordings", runs, simultaneous, "A file's run of one protocol."),
        column("stimulus_type", texts(one.protocol or "N/A" for one in firsts), "The protocol."),
        column(SOURCE_FILE, texts(sweep.source for sweep in firsts), _ABOUT_SOURCE),
    ]
    for header in dict.fromkeys(header for sweep in firsts for header in sweep.columns):
        taken = {*dir(pynwb.icephys.SequentialRecordingsTable), *(one.name for one in columns)}
        # A name that ends in _index would be taken for another column's index.
        wanted = f"{header}_" if header.endswith("_index") else header
        name = free_name(wanted, taken | {"namespace", "neurodata_type"})
        cells = texts(sweep.columns.get(header, "") for sweep in firsts)
        columns.append(column(name, cells, f"{OF_THE_MANIFEST}{header}."))
    sequential = _table("SequentialRecordingsTable", "sequential_recordings", columns, runs)
    return [recordings, simultaneous, sequential]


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
    """A column that gives each row some rows of another `table`, and its index."""
    about = {"description": description, "table": table.target}
    return with_index(Data("DynamicTableRegion", name, about, data=np.concatenate(rows)), rows)


def _table(kind: str, name: str, members: Sequence[Node], rows: Sequence, **more: object) -> Node:
    about = {"description": _description(kind), **more}
    return Columns(kind, name, about, children=members, rows=len(rows))


@cache
def _description(kind: str) -> str:
    """The one that NWB fixes for the `kind`, or else the schema's own."""
    spec = pynwb.get_type_map().namespace_catalog.get_spec("core", kind)
    return spec.get_attribute("description").value or spec.doc
