"""The icephys tables that tie the sweeps of a cell to their files and protocols."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from pynwb import NWBFile

from nwbcomp.io.metadata import SOURCE_FILE
from nwbcomp.io.names import free_name
from nwbcomp.io.recording import RawSweep
from nwbcomp.io.store.nodes import storable

_ABOUT_SOURCE = "The name of the file that this was recorded in."


def add_file_tables(nwbfile: NWBFile, sweeps: Sequence[RawSweep]) -> None:
    """`sweeps` are the rows of the recordings table.

    Those with one number are a simultaneous recording. A file's run of them under one protocol is a
    sequential recording, which also gets the columns of the file's row in a manifest.
    """
    _add_column(nwbfile.intracellular_recordings, SOURCE_FILE, [s.source for s in sweeps])
    firsts = []
    for _, run in groupby(enumerate(sweeps), lambda item: (item[1].source, item[1].protocol)):
        rows = dict(run)
        together: dict[int | None, list[int]] = {}
        for row, sweep in rows.items():
            together.setdefault(sweep.sweep_number, []).append(row)
        firsts.append(next(iter(rows.values())))
        nwbfile.add_icephys_sequential_recording(
            simultaneous_recordings=[
                nwbfile.add_icephys_simultaneous_recording(recordings=alike)
                for alike in together.values()
            ],
            stimulus_type=storable(firsts[-1].protocol or "N/A"),
        )
    table = nwbfile.icephys_sequential_recordings
    _add_column(table, SOURCE_FILE, [sweep.source for sweep in firsts])
    for header in dict.fromkeys(header for sweep in firsts for header in sweep.columns):
        # A name that ends in _index would be taken for another column's index.
        taken = {*dir(table), *table.colnames, "namespace", "neurodata_type"}
        name = free_name(f"{header}_" if header.endswith("_index") else header, taken)
        about = f"The manifest's column {storable(header)}."
        _add_column(table, name, [sweep.columns.get(header) for sweep in firsts], about)


def _add_column(
    table: Any, name: str, texts: Sequence[str | None], description: str = _ABOUT_SOURCE
) -> None:
    table.add_column(name=name, description=description, data=[storable(t or "") for t in texts])
