"""The raw signals that nwbcomp's results in an NWB file refer to, or hold as copies."""

from contextlib import closing
from dataclasses import replace

import h5py
import neo
import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.io.nwb import series as nwb
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.hdf5_values import member
from nwbcomp.io.nwb.series import NwbSeries, SeriesPair, SeriesReader, in_si, part_of
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import RawSweep, SeriesSlice

RESULTS = "/processing/icephys"


def load_pair(
    file: Hdf5File,
    response: SeriesSlice,
    stimulus: SeriesSlice,
    options: ReadOptions,
    lean: bool = False,
) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    """Load the voltage and the current that a sweep's references lead to, without any pairing."""
    reader = SeriesReader(file, options)
    with closing(reader.tree):
        recorded, given = (_series_at(reader, where) for where in (response, stimulus))
        voltage, current = in_si(recorded.channel, "V", options), in_si(given.channel, "A", options)
        stating = given if given.kind == nwb.VOLTAGE and recorded.kind != nwb.VOLTAGE else recorded
        sweep = RawSweep(
            recorded.name,
            "",
            voltage,
            replace(
                current.in_si("A", options.current_gain), start=voltage.start, rate=voltage.rate
            ),
            count=voltage.count,
            bridge_balance=stating.bridge_balance,
            bias_current=stating.bias_current,
        )
        return sweep.with_bias_checked(stating.may_have_stale_bias).load(lean)


def _series_at(reader: SeriesReader, where: SeriesSlice) -> NwbSeries:
    group = member(reader.file, where.path)
    if not isinstance(group, h5py.Group):
        raise InputError(f"The file has no series {where.path!r}. Use the complete file.")
    series = part_of(reader.describe(where.path, group), where.start, where.count)
    series = reader.stretches(series)[0]
    if series.fault or series.channel.count != where.count:
        raise InputError(series.fault or f"The timestamps of {series.name!r} have gaps.")
    return series


def stored_pairs(reader: SeriesReader) -> list[SeriesPair]:
    """Return the raw signals that compensated traces link to, once each even if runs share them."""
    series = {one.path: one for one in reader.below(RESULTS)}

    def linked(trace: NwbSeries, name: str) -> NwbSeries | None:
        group = member(reader.file, f"{trace.path}/{name}")
        path = reader.tree.path_to(group.id) if isinstance(group, h5py.Group) else None
        return series.get(path) if path else None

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
