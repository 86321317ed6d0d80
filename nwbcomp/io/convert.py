"""Writing raw sweeps to a new NWB file, one at a time."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq
from hdmf.backends.hdf5 import H5DataIO
from pynwb import NWBFile, icephys
from pynwb.file import Subject

from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.core.version import __version__
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.filtering import BY_SERIES, describe_lowpass
from nwbcomp.io.formats.nwb import open_nwb
from nwbcomp.io.icephys_tables import add_file_tables
from nwbcomp.io.metadata import (
    ELECTRODE_KEYS,
    SESSION_KEYS,
    SUBJECT_KEYS,
    check_metadata,
    session_start,
)
from nwbcomp.io.names import nwb_name
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps
from nwbcomp.io.store.writable import writable, write_nwbfile

_CHUNK_SAMPLES = 1 << 16  # Half a megabyte at most, which fits HDF5's default chunk cache.
_MOST_NAMES = 3  # Of the files that a description lists. The notes have them all.
_GZIP_LEVEL = 1  # The fastest, at the price of a somewhat larger file.


def convert(recording: OpenRecording, path: str | PathLike) -> OpenRecording:
    """Write every sweep of `recording` to a new NWB file, and open that.

    The samples are stored as the source holds them, with the factor to SI units beside them.

    Returns
    -------
    OpenRecording
        The same sweeps, under the same names and with the same selection, in the new file.
    """
    if all(sweep.skip_reason for sweep in recording.sweeps):
        raise InputError(recording.sweeps[0].skip_reason)
    files = [f"{one.path.name} ({one.format})" for one in recording.parts or [recording]]
    kept = [sweep for sweep in recording.all_sweeps if _recorded(sweep)]
    kind = "Intracellular" if any(sweep.clamp for sweep in kept) else "Current-clamp"
    described = f"{kind} sweeps from {first_few(files, _MOST_NAMES)}."
    metadata = {"session_description": described, **recording.metadata}
    origin = f"Converted from {', '.join(files)} by nwbcomp {__version__}."
    # A sweep that cannot be read shows only when the file is all but written.
    faults: dict[RawSweep, str] = {}
    while found := _write(Path(path), [s for s in kept if s not in faults], metadata, origin):
        faults |= found
        if len(faults) == len(kept):
            raise InputError(next(iter(faults.values())))

    converted = open_nwb(Path(path), ReadOptions(pairing="table"))
    written = {sweep.name: sweep for sweep in converted.all_sweeps}
    sweeps = [
        _as_written(s, written[s.name])
        if s.name in written
        else replace(s.skipped(faults.get(s, "")), voltage=None, current=None)
        for s in recording.all_sweeps
    ]
    warnings = list(recording.warnings)
    if "session_start_time" not in metadata:
        warnings.append(
            "The source gives no start time, so the NWB file holds 1970-01-01 and a note that it "
            "is unknown. Give it with --metadata session_start_time=2024-03-01T14:30+01:00."
        )
    options = ReadOptions(sweeps=recording.options.sweeps, electrodes=recording.options.electrodes)
    return replace(converted, all_sweeps=sweeps, options=options, warnings=warnings)


def _recorded(sweep: RawSweep) -> Channel | None:
    """What the amplifier measured, if there is any of it to store."""
    channel = sweep.current if sweep.clamp else sweep.voltage
    return channel if channel and channel.count and channel.rate > 0 else None


def _as_written(sweep: RawSweep, written: RawSweep) -> RawSweep:
    reason = sweep.skip_reason or written.skip_reason
    return replace(written, index=sweep.index, warnings=sweep.warnings, skip_reason=reason)


def write_signals(
    path: str | PathLike,
    pairs: Sequence[tuple[neo.AnalogSignal, neo.AnalogSignal]],
    *,
    names: Sequence[str] | None = None,
    electrode: str = "electrode_0",
    protocol: str | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write one electrode's sweeps, each a voltage and a current, as a new NWB file.

    Parameters
    ----------
    names : sequence of str, optional
        The sweeps' names; ``sweep_0`` and so on by default.
    protocol : str, optional
        What the stimulus is called.
    metadata : mapping, optional
        Facts about the session, under the keys in `nwbcomp.io.metadata.KEYS`.
    """
    names = names or [f"sweep_{index}" for index in range(len(pairs))]
    sweeps = number_sweeps(
        RawSweep(
            name,
            electrode,
            _channel(voltage, pq.V, "voltage"),
            _channel(current, pq.A, "current"),
            protocol=protocol,
        )
        for name, (voltage, current) in zip(names, pairs, strict=True)
    )
    facts = {"session_description": "Current-clamp sweeps.", **check_metadata(metadata or {})}
    _write(Path(path), sweeps, facts, f"Written by nwbcomp {__version__}.")


def _channel(signal: neo.AnalogSignal, unit: pq.Quantity, role: str) -> Channel:
    trace = as_trace(signal, unit, role)
    return Channel.of(
        signal.name or role,
        unit.dimensionality.string,
        trace.samples,
        rate=rate_of(signal),
        start=start_of(signal),
        conversion=trace.scale,
    )


def _write(
    path: Path, sweeps: list[RawSweep], metadata: Mapping[str, Any], origin: str
) -> dict[RawSweep, str]:
    """Write the file, which is of no use if any sweeps cannot be read. Those are returned."""
    nwbfile = _session(metadata, origin)
    device = nwbfile.create_device(
        name="amplifier",
        description=metadata.get("device", "The amplifier, which the source does not name."),
    )
    filtering = _describe_filtering(sweeps)
    electrodes = {
        name: nwbfile.create_icephys_electrode(
            name=nwb_name(name),
            description=f"The electrode that the source calls {name}.",
            device=device,
            **{"filtering": text} | _among(metadata, ELECTRODE_KEYS),
        )
        for name, text in filtering.items()
    }
    pending, faults = {}, {}
    for sweep in sweeps:
        try:
            pending[sweep] = _add_sweep(nwbfile, sweep, electrodes[sweep.electrode])
        except InputError as error:
            faults[sweep] = str(error)
    if faults:
        return faults
    if any(sweep.source for sweep in sweeps):
        add_file_tables(nwbfile, sweeps)
    write_nwbfile(path, nwbfile)
    # PyNWB has made the datasets empty. Filling them here keeps one sweep in memory at a time.
    with writable(path, "r+") as (file, check):
        for sweep, channels in pending.items():
            try:
                for where, channel in channels.items():
                    file[where]["data"][:] = channel.stored()
            except InputError as error:
                faults[sweep] = str(error)
            check()
    return faults


def _describe_filtering(sweeps: list[RawSweep]) -> dict[str, str | None]:
    """Each electrode's field of that name, from the filters that its sweeps state."""
    texts: dict[str, str | None] = {}
    for sweep in sweeps:
        text = describe_lowpass(sweep.lowpass) if sweep.lowpass else None
        texts[sweep.electrode] = text if texts.get(sweep.electrode, text) == text else BY_SERIES
    return texts


def _session(metadata: Mapping[str, Any], origin: str) -> NWBFile:
    start, caveat = session_start(metadata)
    facts = {"identifier": str(uuid.uuid4()), **_among(metadata, SESSION_KEYS)}
    facts["notes"] = " ".join(filter(None, [metadata.get("notes"), origin, caveat]))
    subject = _among(metadata, SUBJECT_KEYS)
    return NWBFile(
        session_start_time=start, subject=Subject(**subject) if subject else None, **facts
    )


def _add_sweep(nwbfile: NWBFile, sweep: RawSweep, electrode: Any) -> dict[str, Channel]:
    """Add the sweep's series and its row, and tell where each channel's samples belong."""
    recorded = _recorded(sweep)
    assert recorded is not None
    if clamp := sweep.clamp:
        share = clamp.series_compensation
        response = icephys.VoltageClampSeries(
            name=sweep.name,
            resistance_comp_correction=share and 100 * share,
            whole_cell_capacitance_comp=clamp.whole_cell_capacitance,
            **_series_fields(sweep, recorded, "Recorded current", electrode),
        )
        given, kind, role = sweep.voltage, icephys.VoltageClampStimulusSeries, "Voltage"
    else:
        response = icephys.CurrentClampSeries(
            name=sweep.name,
            bridge_balance=sweep.bridge_balance,
            bias_current=sweep.bias_current,
            **_series_fields(sweep, recorded, "Recorded voltage", electrode),
        )
        given, kind, role = sweep.current, icephys.CurrentClampStimulusSeries, "Current"
    places, stimulus = {f"acquisition/{response.name}": recorded}, None
    if given and given.count and given.rate > 0:
        fields = _series_fields(sweep, given, role, electrode)
        stimulus = kind(name=f"{sweep.name}_stimulus", **fields)
        places[f"stimulus/presentation/{stimulus.name}"] = given
    nwbfile.add_intracellular_recording(electrode=electrode, response=response, stimulus=stimulus)
    return places


def _series_fields(sweep: RawSweep, channel: Channel, role: str, electrode: Any) -> dict[str, Any]:
    """What a response and its stimulus have alike, with room for the samples."""
    in_file = f" in {nwb_name(sweep.source)}" if sweep.source else ""
    description = f"{role}, from the source's {nwb_name(channel.name)}{in_file}."
    if electrode.filtering == BY_SERIES and channel.lowpass:
        description += f" {describe_lowpass(channel.lowpass)}"
    return {
        "description": description,
        "comments": " ".join(sweep.warnings) or "no comments",
        "data": H5DataIO(
            shape=(channel.count,),
            dtype=channel.stored_type().newbyteorder("="),
            chunks=(min(channel.count, _CHUNK_SAMPLES),),
            compression="gzip",
            compression_opts=_GZIP_LEVEL,
            shuffle=True,
        ),
        "conversion": float(channel.conversion),
        "offset": float(channel.offset),
        "rate": float(channel.rate),
        "starting_time": float(channel.start),
        "electrode": electrode,
        "sweep_number": np.uint32(
            sweep.index if sweep.sweep_number is None else sweep.sweep_number
        ),
        "stimulus_description": sweep.protocol or "N/A",
    }


def _among(metadata: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: metadata[key] for key in keys if key in metadata}
