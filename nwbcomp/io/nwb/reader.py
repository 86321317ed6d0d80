"""The raw sweeps of an NWB 2 file, from any writer."""

from bisect import bisect_right
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.alignment import align_channels, align_clamped, skip_aborted
from nwbcomp.io.formats.clamp_mode import check_clamp_mode
from nwbcomp.io.formats.detection import not_read_error
from nwbcomp.io.metadata import OF_THE_MANIFEST, SESSION_KEYS, SOURCE_FILE, SUBJECT_KEYS
from nwbcomp.io.names import nwb_name
from nwbcomp.io.nwb import series as nwb
from nwbcomp.io.nwb.hdf5_files import open_hdf5
from nwbcomp.io.nwb.hdf5_values import (
    child,
    dataset_text,
    member,
    text_attribute,
    text_in,
)
from nwbcomp.io.nwb.pairing import TEMPLATES, find_pairs
from nwbcomp.io.nwb.pathless import Location, PathlessFile
from nwbcomp.io.nwb.series import NwbSeries, SeriesPair, SeriesReader, read_column
from nwbcomp.io.nwb.stored_traces import stored_pairs
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps
from nwbcomp.io.selection import listing, natural_order

_FOLDERS = "/acquisition", "/stimulus/presentation", TEMPLATES
_FOREIGN_MEMBERS = {
    "header/AcquisitionSampleRate": "WaveSurfer",
    "header/Acquisition": "WaveSurfer",
    "header/VersionString": "WaveSurfer",
    "Packed Data": "an Igor experiment in HDF5",
    "info/0": "an ACQ4 MetaArray",
}


def open_nwb(path: Location, options: ReadOptions) -> OpenRecording:
    """Describe the sweeps of the file, which stays open for loading them."""
    if options.current_file is not None:
        raise InputError("An NWB file must hold its own current. Leave out `current_file=`.")
    with ExitStack() as stack:
        file = stack.enter_context(open_hdf5(path))
        version = _version(file)
        reader = SeriesReader(file, options)
        stack.callback(reader.tree.close)
        series = [one for folder in _FOLDERS for one in reader.below(folder)]
        pairs, warnings = find_pairs(reader, series, options)
        pairs = pairs or stored_pairs(reader)
        broken = _describe_broken_links(reader.tree.broken_links)
        if not pairs:
            raise FileError(
                broken
                or "The file holds no intracellular recording (no CurrentClampSeries under "
                "acquisition). If another series holds one, name it with `voltage_channel=`."
            )
        pairs = _with_electrodes(pairs, series, reader.electrodes)
        sweeps = _make_sweeps(pairs, reader, options)
        if broken:
            warnings.append(broken)
        if options.metadata:
            warnings.append("The file is NWB and keeps its own metadata; `metadata=` is not used.")
        return OpenRecording(
            path,
            f"NWB {version}",
            sweeps,
            options,
            read_metadata(file, reader.electrodes),
            warnings,
            [(one.name, one.channel.unit) for one in series],
            file,
            stack.pop_all().close,
            is_archive=isinstance(path, PathlessFile),
        )


def _refuse_foreign(file: h5py.File) -> None:
    """Raise `FileError` if an HDF5 file's members show that it is in another known format."""
    if "symphonyVersion" in file.attrs:
        raise not_read_error("Symphony")
    for path, name in _FOREIGN_MEMBERS.items():
        if member(file, path) is not None:
            raise not_read_error(name)
    if "header" in file and any(str(name).startswith(("sweep_", "trial_")) for name in file):
        raise not_read_error("WaveSurfer")


def _version(file: h5py.File) -> str:
    version = text_attribute(file, "nwb_version") or dataset_text(child(file, "nwb_version"))
    version = version.removeprefix("NWB-")
    if version.startswith("1") or "neurodata_version" in file:
        raise FileError(
            "The file is NWB 1, and only NWB 2 is read. Export it again as NWB 2 from the program "
            "that recorded it (MIES can), or pass the original recording."
        )
    if not version:
        _refuse_foreign(file)
        raise FileError(
            "The file is HDF5 but not NWB (it has no nwb_version). Pass an NWB 2 file or the "
            "original recording."
        )
    return version


def _describe_broken_links(links: dict[str, str]) -> str | None:
    if not links:
        return None
    names, files = list(links), list(dict.fromkeys(links.values()))
    return (
        f"The links {listing(names, 3)} lead to files that are missing or do not hold the linked "
        f"data ({listing(files, 3)}), so those data are left out. {nwb.RESTORE_LINKED}"
    )


def _with_electrodes(
    pairs: list[SeriesPair], series: list[NwbSeries], electrodes: list[str]
) -> list[SeriesPair]:
    """Give an electrode to each response that links to none, unless that is ambiguous.

    Neo's blocks, and the voltages in one of its segments, may be from different cells.
    """
    if all(pair.response.electrode for pair in pairs):
        return pairs
    segments = defaultdict(list)
    for one in sorted(series, key=lambda one: natural_order(one.name)):
        if one.segment and one.channel.holds("V"):
            segments[one.segment].append(one.path)
    has_blocks = len({block for block, _ in segments}) > 1
    names = {
        path: nwb_name(f"{block}_electrode_{rank}" if has_blocks else f"electrode_{rank}")
        for (block, _), paths in segments.items()
        for rank, path in enumerate(paths)
    }
    are_several = len(set(names.values())) > 1

    def electrode(response: NwbSeries) -> str | None:
        if response.electrode is None and (are_several or not electrodes):
            return f"{nwb.ICEPHYS}/{names.get(response.path, 'electrode_0')}"
        return response.electrode or (electrodes[0] if len(electrodes) == 1 else None)

    return [
        replace(p, response=replace(p.response, electrode=electrode(p.response))) for p in pairs
    ]


def missing_electrodes(recording: OpenRecording) -> list[str]:
    """Return the paths of the electrodes that sweeps were assigned to and that the file lacks."""
    paths = dict.fromkeys(sweep.electrode_path for sweep in recording.sweeps)
    return [path for path in paths if path and member(recording.file, path) is None]


def manifest_columns(file: h5py.File) -> dict[str, list[str]]:
    """Return the values that a manifest gave the cell's files, under each of its headers."""
    table, columns = member(file, f"{nwb.ICEPHYS}/sequential_recordings"), {}
    for name in map(text_in, table.attrs.get("colnames", ())) if table is not None else ():
        about = text_in(getattr(member(table, name), "attrs", {}).get("description", ""))
        if about.startswith(OF_THE_MANIFEST):
            cells = read_column(file, f"sequential_recordings/{name}")
            columns[about.removeprefix(OF_THE_MANIFEST)[:-1]] = list(map(text_in, cells))
    return columns


def sequential_sources(file: h5py.File) -> list[str]:
    """Return the file in which each sequential recording was made, where several were joined."""
    return list(map(text_in, read_column(file, f"sequential_recordings/{SOURCE_FILE}")))


def sequential_rows(file: h5py.File) -> dict[int | None, int]:
    """Return the sequential recording to which each row of the recordings table belongs."""

    def owners(path: str) -> dict[int, int]:
        members, ends = read_column(file, path), read_column(file, f"{path}_index")
        return {row: bisect_right(ends, place) for place, row in enumerate(members)}

    runs = owners("sequential_recordings/simultaneous_recordings")
    together = owners("simultaneous_recordings/recordings")
    return {row: runs[group] for row, group in together.items() if group in runs}


def cell_ids(file: h5py.File) -> list[str]:
    """Return the identifier of the cell, if the file has one electrode and that states it."""
    group = member(file, nwb.ICEPHYS)
    found = [member(file, f"{nwb.ICEPHYS}/{name}/cell_id") for name in group or ()]
    names = {dataset_text(one) for one in found if one is not None}
    return list(filter(None, names)) if len(names) == 1 else []


def read_metadata(file: h5py.File, electrodes: list[str]) -> dict[str, Any]:
    """Return the metadata of the session, its subject and, if there is only one, its electrode."""
    places = {key: f"general/{key}" for key in SESSION_KEYS}
    places |= {key: key for key in ("session_description", "identifier")}
    places |= {key: f"general/subject/{key}" for key in SUBJECT_KEYS}
    if len(electrodes) == 1:
        places |= {key: f"{electrodes[0]}/{key}" for key in ("cell_id", "location")}
    found: dict[str, Any] = {key: dataset_text(member(file, at)) for key, at in places.items()}
    for key in ("session_start_time", "timestamps_reference_time"):
        with suppress(ValueError):
            found[key] = datetime.fromisoformat(dataset_text(child(file, key)))
    return {key: value for key, value in found.items() if value}


def _make_sweeps(
    pairs: list[SeriesPair], reader: SeriesReader, options: ReadOptions
) -> list[RawSweep]:
    """Return a sweep for each pair, or several where the timestamps show gaps, in order."""
    parts = []
    for pair in pairs:
        responses = reader.stretches(pair.response)
        stimuli = reader.stretches(pair.stimulus) if pair.stimulus else []
        for k, response in enumerate(responses):
            stimulus = _stimulus_during(response, stimuli, k if len(responses) > 1 else None)
            parts.append(replace(pair, response=response, stimulus=stimulus))
        limits.check_sweep_count(len(parts))

    shares, seen, sweeps = Counter(part.response.path for part in parts), Counter[str](), []
    # Only a recording that was joined from several files has this column.
    files = read_column(reader.file, f"intracellular_recordings/{SOURCE_FILE}")
    sources: dict[int | None, str] = dict(enumerate(map(text_in, files)))
    for part in parts:
        path, name = part.response.path, part.response.name
        name = f"{name}_{seen[path]}" if shares[path] > 1 else name
        seen[path] += 1
        sweep = _sweep(name, part, options)
        sweeps.append(replace(sweep, source=sources.get(part.row)) if sources else sweep)
    limits.check_total(sum(sweep.count for sweep in sweeps), reader.size)
    if all(part.response.kind == nwb.PLAIN for part in parts):
        sweeps = check_clamp_mode(sweeps, options)
    return number_sweeps(skip_aborted(_in_order_of_recording(sweeps)))


def _stimulus_during(
    response: NwbSeries, stimuli: list[NwbSeries], part: int | None
) -> NwbSeries | None:
    if not stimuli or (part is None and len(stimuli) == 1):
        return stimuli[0] if stimuli else None
    if part is not None and part < len(stimuli):
        is_beside = stimuli[part].channel.first == response.channel.first
        if is_beside or stimuli[part].start_us == response.start_us:
            return stimuli[part]
    fault = "The timestamps of the voltage and the current have different gaps. Resample them."
    return replace(stimuli[0], fault=fault)


def _sweep(name: str, pair: SeriesPair, options: ReadOptions) -> RawSweep:
    response, stimulus = pair.response, pair.stimulus
    if stimulus and (response.kind, stimulus.kind) == (nwb.CURRENT, nwb.VOLTAGE):
        response, stimulus = stimulus, response
    if stimulus is None and response.kind == nwb.I_ZERO:  # By definition, it has no current.
        stimulus = replace(response, kind=nwb.CURRENT, channel=_no_current(response.channel))
    electrode = response.electrode or pair.response.electrode
    is_swapped = options.swap and stimulus is not None
    is_clamped = _is_current(response) and options.voltage_channel is None and not is_swapped
    sweep = RawSweep(
        name,
        (electrode or "unknown").rpartition("/")[2],
        start=response.channel.start,
        rate=response.channel.rate,
        count=response.channel.count,
        skip_reason=_reason_to_skip(response, stimulus, is_clamped, options),
        warnings=(pair.warning,) if pair.warning else (),
        bridge_balance=response.bridge_balance,
        bias_current=response.bias_current,
        protocol=response.protocol,
        sweep_number=response.number,
        electrode_path=electrode,
        row=pair.row,
    )
    if electrode is None:
        sweep = sweep.skipped(f"{response.name!r} links to no electrode. Add one to the file.")
    voltage, current = (stimulus, response) if is_clamped or is_swapped else (response, stimulus)
    channels: dict[str, Any] = {}
    unknown_units = []
    for role, one, base in (("voltage", voltage, "V"), ("current", current, "A")):
        try:
            if one is not None and not one.fault:
                channels[role] = nwb.in_si(one.channel, base, options)
        except InputError as error:
            unknown_units.append(str(error))
    sweep = replace(sweep.skipped(" ".join(unknown_units)) if unknown_units else sweep, **channels)
    if is_clamped and sweep.skip_reason:
        return align_clamped(sweep, response.clamp, sweep.skip_reason)
    sweep = replace(sweep, current=sweep.current and sweep.current.in_si("A", options.current_gain))
    return align_channels(sweep).with_bias_checked(response.may_have_stale_bias)


def _no_current(voltage: Channel) -> Channel:
    zeros = np.broadcast_to(0.0, voltage.count)
    return Channel.of("no current", "A", zeros, rate=voltage.rate, start=voltage.start)


def _is_current(response: NwbSeries) -> bool:
    is_in_amperes = response.kind != nwb.VOLTAGE and response.channel.holds("A")
    return response.kind == nwb.CLAMPED or is_in_amperes


def _reason_to_skip(
    response: NwbSeries, stimulus: NwbSeries | None, is_clamped: bool, options: ReadOptions
) -> str | None:
    if is_clamped:
        return (
            f"The response is a {response.kind}, so this is {SkipCause.VOLTAGE_CLAMP.reason}. If "
            "the type is wrong, name the series with `voltage_channel=` and `current_channel=`."
        )
    if stimulus is None:
        return response.fault or (
            "No stimulus could be paired with this response, so the current is unknown. "
            "Name the series with `voltage_channel=` and `current_channel=`, or try "
            "`pairing='order'`."
        )
    is_named = options.swap or options.voltage_channel or options.current_channel
    if stimulus.kind == nwb.CLAMP_COMMAND and not is_named:
        return (
            f"The stimulus is a {stimulus.kind} in volts, but a current is expected. If the type "
            "is wrong, name the series with `current_channel=`."
        )
    return response.fault or stimulus.fault


def _in_order_of_recording(sweeps: list[RawSweep]) -> list[RawSweep]:
    """Sort sweeps by start time or, if times repeat, by sweep number or table row."""
    starts = {(sweep.electrode, sweep.start) for sweep in sweeps}
    is_timed = len(starts) == len(sweeps)
    numbers = {(sweep.electrode, sweep.sweep_number) for sweep in sweeps}
    is_numbered = len(numbers) == len(sweeps)
    return sorted(
        sweeps,
        key=lambda sweep: (
            sweep.start if is_timed else 0,
            (sweep.sweep_number or 0) if is_numbered else 0,
            np.inf if sweep.row is None else sweep.row,
            natural_order(sweep.name),
        ),
    )
