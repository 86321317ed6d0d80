"""What the icephys tables of an NWB file say about its series."""

from dataclasses import replace

import h5py

from nwbcomp.io.formats import limits
from nwbcomp.io.nwb.hdf5_values import member
from nwbcomp.io.nwb.series import ICEPHYS, NwbSeries, SeriesPair, SeriesReader, part_of

_COLUMNS = "responses/response", "stimuli/stimulus", "stimuli/stimulus_template"


def read_table(
    reader: SeriesReader, series: list[NwbSeries]
) -> tuple[list[SeriesPair], dict[int | None, NwbSeries]]:
    """The rows of the recordings table that have a response, and the templates by row."""
    known = {one.path: one for one in series}

    def referred(column: list, row: int) -> NwbSeries | None:
        if row >= len(column):
            return None
        first, count, reference = column[row]
        if first < 0 or count < 0 or (path := reader.tree.path_of(reference)) is None:
            return None
        if path not in known:
            if (
                not isinstance(group := member(reader.file, path), h5py.Group)
                or "data" not in group
            ):
                return None
            known[path] = reader.describe(path, group)
        return part_of(known[path], first, count)

    responses, stimuli, templates, electrodes = (
        read_column(reader.file, f"intracellular_recordings/{name}")
        for name in (*_COLUMNS, "electrodes/electrode")
    )
    pairs = []
    by_row: dict[int | None, NwbSeries] = {}
    for row in range(len(responses)):
        if (response := referred(responses, row)) is None:
            continue
        if response.electrode is None and row < len(electrodes):
            response = replace(response, electrode=reader.tree.path_of(electrodes[row]))
        stimulus, template = (
            None if one is None or one.path == response.path else one
            for one in (referred(stimuli, row), referred(templates, row))
        )
        pairs.append(SeriesPair(response, stimulus, row))
        if template:
            by_row[row] = template
    return pairs, by_row


def with_listed_numbers(series: list[NwbSeries], reader: SeriesReader) -> list[NwbSeries]:
    """`series` with the sweep numbers that an older file keeps in its sweep table."""
    if all(one.number is not None for one in series):
        return series
    references, ends, numbers = (
        read_column(reader.file, f"sweep_table/{name}")
        for name in ("series", "series_index", "sweep_number")
    )
    listed = {
        reader.tree.path_of(reference): int(number)
        for first, last, number in zip([0, *ends], ends, numbers, strict=False)
        for reference in references[first:last]
    }
    return [replace(s, number=listed.get(s.path)) if s.number is None else s for s in series]


def read_column(file: h5py.File, path: str) -> list:
    """A column of one of the icephys tables; empty if the file has none."""
    item = member(file, f"{ICEPHYS}/{path}")
    if not isinstance(item, h5py.Dataset):
        return []
    limits.check_sweep_count(item.size)
    return item[()].tolist()
