"""The sweeps of an NWB file that holds them only as the copies stored with our own results."""

from dataclasses import replace

import h5py
import numpy as np

from nwbcomp.io.formats import nwb_series as nwb
from nwbcomp.io.formats.hdf5_values import member
from nwbcomp.io.formats.nwb_series import NwbSeries, SeriesPair, SeriesReader

RESULTS = "/processing/icephys"


def stored_pairs(reader: SeriesReader) -> list[SeriesPair]:
    """The raw signals that compensated traces link to, once each however many runs hold them."""
    series = {one.path: one for one in reader.below(RESULTS)}

    def linked(trace: NwbSeries, name: str) -> NwbSeries | None:
        group = member(reader.file, f"{trace.path}/{name}")
        return series.get(reader.path_to(group.id)) if isinstance(group, h5py.Group) else None

    alike: dict[tuple, list[SeriesPair]] = {}
    for trace in series.values():
        response, stimulus = linked(trace, "raw_response"), linked(trace, "raw_stimulus")
        if not (response and stimulus):
            continue
        channel = replace(response.channel, name=trace.name.removesuffix("_compensated"))
        pair = SeriesPair(replace(trace, path=response.path, channel=channel), stimulus)
        earlier = alike.setdefault((channel.name, channel.count, trace.electrode), [])
        if trace.kind == nwb.VOLTAGE and not any(_is_same(pair, other) for other in earlier):
            earlier.append(pair)
    return [pair for pairs in alike.values() for pair in pairs]


def _is_same(pair: SeriesPair, other: SeriesPair) -> bool:
    return all(
        one and two and np.array_equal(one.channel.stored(), two.channel.stored(), equal_nan=True)
        for one, two in ((pair.response, other.response), (pair.stimulus, other.stimulus))
    )
