"""The raw sweeps of an NWB 2 file, from any writer."""

from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT
from nwbcomp.io.formats import nwb_pairing as pairing
from nwbcomp.io.formats import nwb_series as nwb
from nwbcomp.io.formats.hdf5_values import child, dataset_text, text_attribute
from nwbcomp.io.formats.nwb_pairing import SeriesPair
from nwbcomp.io.formats.nwb_series import NwbSeries, SeriesReader
from nwbcomp.io.formats.nwb_sweeps import sweeps_of
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording
from nwbcomp.io.selection import listing, select

# Sweeps that are parts of one long series share chunks, which this saves from being unpacked again.
_CHUNK_CACHE_BYTES = 32 << 20
# Enough samples to tell volts from amperes by their size, and few enough to read while opening.
_MONITOR_SAMPLES = 5000
# Far above any injected current, and far below any membrane potential in volts.
_LARGEST_MONITOR_A = LARGEST_CURRENT / 10
_RESPONSES = (nwb.VOLTAGE, nwb.I_ZERO, nwb.CLAMPED, nwb.PATCH)


def open_nwb(path: Path, options: ReadOptions) -> OpenRecording:
    """Describe the sweeps of the file, which stays open for loading them."""
    if options.current_file is not None:
        raise InputError("an NWB file must hold its own current. Leave out --current-file.")
    with ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES))
        version = _version(file)
        reader = SeriesReader(file, options)
        series = [*reader.below("/acquisition"), *reader.below("/stimulus/presentation")]
        series = _with_listed_numbers(series, reader)
        pairs, warnings = _pairs(reader, series, options)
        if not pairs:
            raise FileError(
                "the file holds no intracellular recording (no CurrentClampSeries under "
                "acquisition). If another series holds one, name it with --voltage-channel."
            )
        if options.pairing in pairing.SHIFTS:
            pairs = pairing.shifted(pairs, pairing.SHIFTS[options.pairing])
        sweeps = sweeps_of(pairs, reader, options)
        if options.metadata:
            warnings.append("The file is NWB and keeps its own metadata; --metadata is not used.")
        return OpenRecording(
            path,
            f"NWB {version}",
            sweeps,
            options,
            _metadata(file),
            warnings,
            [(one.name, one.channel.unit) for one in series],
            file,
            stack.pop_all().close,
        )


def _version(file: h5py.File) -> str:
    version = text_attribute(file, "nwb_version") or dataset_text(child(file, "nwb_version"))
    version = version.removeprefix("NWB-")
    if version.startswith("1") or "neurodata_version" in file:
        raise FileError(
            "the file is NWB 1, and only NWB 2 is read. Export it again as NWB 2 from the program "
            "that recorded it (MIES can), or pass the original recording."
        )
    if not version:
        raise FileError(
            "the file is HDF5 but not NWB (it has no nwb_version). Pass an NWB 2 file or the "
            "original recording."
        )
    return version


def _metadata(file: h5py.File) -> dict[str, Any]:
    found: dict[str, Any] = {
        key: dataset_text(child(file, key)) for key in ("session_description", "identifier")
    }
    for key in ("session_start_time", "timestamps_reference_time"):
        with suppress(ValueError):
            found[key] = datetime.fromisoformat(dataset_text(child(file, key)))
    return {key: value for key, value in found.items() if value}


def _with_listed_numbers(series: list[NwbSeries], reader: SeriesReader) -> list[NwbSeries]:
    if all(one.number is not None for one in series):
        return series
    numbers = pairing.listed_numbers(reader)
    return [replace(s, number=numbers.get(s.path)) if s.number is None else s for s in series]


def _pairs(
    reader: SeriesReader, series: list[NwbSeries], options: ReadOptions
) -> tuple[list[SeriesPair], list[str]]:
    """Every response with its stimulus, and what to say about series that are not sweeps."""
    rows = []
    if options.pairing not in ("number", "order"):
        rows = pairing.table_pairs(reader, {one.path: one for one in series})
        if options.pairing == "table" and not rows:
            raise InputError("the file has no recordings table. Leave out --pairing table.")
    responses = [s for s in series if s.kind in _RESPONSES and s.path.startswith("/acquisition")]
    stimuli = [s for s in series if s.kind == nwb.CURRENT or _is_plain_stimulus(s)]
    if options.voltage_channel is not None:
        responses = _named(options.voltage_channel, series)
        wanted = {one.path for one in responses}
        rows = [row for row in rows if row.response.path in wanted]

    listed = {one.path for row in rows for one in (row.response, row.stimulus) if one}
    pairs = rows + [
        SeriesPair(one)
        for one in responses
        if one.path not in listed and options.pairing != "table"
    ]
    if options.current_channel is not None:
        return _with_named_currents(pairs, _named(options.current_channel, series), options), []
    if options.pairing != "table":
        pairs = _completed(pairs, [one for one in stimuli if one.path not in listed], options)
    return _with_monitors(pairs, series)


def _is_plain_stimulus(series: NwbSeries) -> bool:
    is_plain = series.kind in (nwb.PATCH, "TimeSeries")
    return is_plain and series.path.startswith("/stimulus") and series.channel.holds("A")


def _named(terms: str, series: list[NwbSeries]) -> list[NwbSeries]:
    """The series with these names. A response and its stimulus can share one, but not a path."""
    names = [one.path if "/" in terms else one.name for one in series]
    return [series[index] for index in select(terms, names, "series")]


def _completed(
    pairs: list[SeriesPair], stimuli: list[NwbSeries], options: ReadOptions
) -> list[SeriesPair]:
    """`pairs` with stimuli for the current-clamp responses that the table gives none."""
    lacking = [
        pair.response
        for pair in pairs
        if pair.stimulus is None
        and pair.response.kind != nwb.I_ZERO
        and (pair.response.kind != nwb.CLAMPED or options.voltage_channel is not None)
    ]
    if options.pairing != "order":
        matches = pairing.matched(lacking, stimuli)
    elif (ordered := pairing.in_order(lacking, stimuli)) is not None:
        matches = ordered
    else:
        raise InputError(
            f"there are {len(lacking)} responses and {len(stimuli)} stimuli, so order cannot pair "
            "them. Narrow them with --voltage-channel and --current-channel."
        )
    found = {match.response: match for match in matches}
    return [replace(found.get(pair.response, pair), row=pair.row) for pair in pairs]


def _with_named_currents(
    pairs: list[SeriesPair], currents: list[NwbSeries], options: ReadOptions
) -> list[SeriesPair]:
    taken = {one.path for one in currents}
    pairs = [pair for pair in pairs if pair.response.path not in taken]
    unpaired = [SeriesPair(pair.response, row=pair.row) for pair in pairs]
    if len(currents) == 1:
        return [replace(p, stimulus=_alongside(currents[0], p.response)) for p in unpaired]
    kept = [
        pair if pair.stimulus and pair.stimulus.path in taken else bare
        for pair, bare in zip(pairs, unpaired, strict=True)
    ]
    used = {pair.stimulus.path for pair in kept if pair.stimulus}
    return _completed(kept, [one for one in currents if one.path not in used], options)


def _alongside(current: NwbSeries, response: NwbSeries) -> NwbSeries:
    """The part of a long series that goes with a part of another; or all of one that is reused."""
    first, count = response.channel.first, response.channel.count
    is_long = first and current.channel.count >= first + count
    return nwb.part_of(current, first, count) if is_long else current


def _with_monitors(
    pairs: list[SeriesPair], series: list[NwbSeries]
) -> tuple[list[SeriesPair], list[str]]:
    """Take current monitors for what they are, though the file stores them as responses.

    An electrode is in one mode at a time, so a current that was recorded during a current-clamp
    sweep is the injected one, unless the file says that it answers a voltage command.
    """
    commanded = {(s.electrode, s.number) for s in series if s.kind == nwb.CLAMP_COMMAND}
    candidates = defaultdict(list)
    for one in series:
        is_clamped = one.kind == nwb.CLAMPED and (one.electrode, one.number) in commanded
        if one.path.startswith("/acquisition") and one.kind != nwb.CURRENT and not is_clamped:
            candidates[pairing.moment(one), one.channel.count, one.number].append(one)

    whole = {one.path: one for one in series}
    monitors, completed = {}, []
    for pair in pairs:
        own = whole.get(pair.response.path, pair.response)
        keys = {(pairing.moment(own), own.channel.count, number) for number in (own.number, None)}
        beside = [s for key in keys for s in candidates.get(key, [])]
        beside = [s for s in beside if s.electrode in (own.electrode, None)]
        if own.kind == nwb.VOLTAGE and len(beside) == 2 and own in beside:
            other = beside[beside[0] is own]
            if _is_monitor(other) and not _is_monitor(own):
                monitors[other.path] = other.name
                if pair.stimulus is None:
                    warning = "The current is a recorded one, which the file stores as a response."
                    pair = replace(pair, stimulus=_alongside(other, pair.response), warning=warning)
        completed.append(pair)
    notes = [
        f"These series hold the current during other sweeps, and are no sweeps themselves: "
        f"{listing(list(monitors.values()), 3)}."
    ]
    return [p for p in completed if p.response.path not in monitors], notes if monitors else []


def _is_monitor(series: NwbSeries) -> bool:
    if series.fault or series.channel.holds("A"):
        return not series.fault
    if series.kind != nwb.VOLTAGE:
        return False
    # PyNWB labels every CurrentClampSeries volts, so only the size can give a current away.
    head = np.abs(series.channel.part(0, min(series.channel.count, _MONITOR_SAMPLES)).values())
    return bool(head.size and head.max() < _LARGEST_MONITOR_A)
