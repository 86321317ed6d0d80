"""Writing raw sweeps to a new NWB file, one at a time.

PyNWB writes only the session's metadata. It would take several times as long to write the sweeps,
and would hold them all in memory.
"""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq
from pynwb import H5DataIO, NWBFile, TimeSeries
from pynwb.file import Subject

from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few
from nwbcomp.core.sweep import junction_of
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.core.units import Array
from nwbcomp.core.version import __version__
from nwbcomp.io.channel import Channel, note_junction
from nwbcomp.io.formats.filtering import BY_SERIES, describe_lowpass
from nwbcomp.io.metadata import (
    ELECTRODE_KEYS,
    SESSION_KEYS,
    SUBJECT_KEYS,
    check_metadata,
    session_start,
)
from nwbcomp.io.names import nwb_name
from nwbcomp.io.nwb import hdf5
from nwbcomp.io.nwb.hdf5_files import writable, write_nwbfile
from nwbcomp.io.nwb.icephys_tables import RecordingRow, icephys_tables
from nwbcomp.io.nwb.nodes import UNKNOWN_GAIN, LinkTarget, Series
from nwbcomp.io.nwb.reader import open_nwb
from nwbcomp.io.nwb.series import CLAMP_COMMAND, CLAMPED, CURRENT, ICEPHYS, VOLTAGE
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps

_MOST_NAMES = 3  # The session's description names at most this many files. The notes name them all.
_CLAMP_UNITS = {
    "resistance_comp_correction": "percent",
    "whole_cell_capacitance_comp": "farads",
    "whole_cell_series_resistance_comp": "ohms",
}


def convert(recording: OpenRecording, path: str | PathLike, also: Any = None) -> OpenRecording:
    """Write every sweep of `recording` to a new NWB file, and open the new file.

    The samples are stored as the source holds them, with the factor to SI units beside them. If the
    recording is an archive, only the selected sweeps are written, together with the sweeps that the
    selection `also` names.

    Returns
    -------
    OpenRecording
        The same sweeps, under the same names and with the same selection, in the new file.
    """
    if all(sweep.skip_reason and not sweep.clamp for sweep in recording.sweeps):
        raise InputError(recording.sweeps[0].skip_reason)
    files = [f"{one.path.name} ({one.format})" for one in recording.parts or [recording]]
    chosen = {*recording.sweeps, *(recording.select(also) if also is not None else ())}
    wanted = [s for s in recording.all_sweeps if s in chosen or not recording.is_archive]
    kept = [sweep for sweep in wanted if sweep.recorded and sweep.recorded.is_sampled]
    kind = "Intracellular" if any(sweep.clamp for sweep in kept) else "Current-clamp"
    described = f"{kind} sweeps from {first_few(files, _MOST_NAMES)}."
    metadata = {"session_description": described, **recording.metadata}
    if recording.is_nwb:  # An extract is a file of its own.
        metadata.pop("identifier", None)
    origin = f"Converted from {', '.join(files)} by nwbcomp {__version__}."
    faults = _write(Path(path), kept, metadata, origin)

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
            "The source gives no start time, so the NWB file holds 1970-01-01 and a note that the "
            "time is unknown. Give it with an option such as "
            "`metadata={'session_start_time': '2024-03-01T14:30+01:00'}`."
        )
    options = ReadOptions(sweeps=recording.options.sweeps, electrodes=recording.options.electrodes)
    return replace(converted, all_sweeps=sweeps, options=options, warnings=warnings)


def _as_written(sweep: RawSweep, written: RawSweep) -> RawSweep:
    reason = sweep.skip_reason or written.skip_reason
    return replace(written, index=sweep.index, warnings=sweep.warnings, skip_reason=reason)


def write_signals(
    path: str | PathLike,
    pairs: Sequence[tuple[neo.AnalogSignal, neo.AnalogSignal]],
    *,
    names: Sequence[str] | None = None,
    protocol: str | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write one electrode's sweeps, each a voltage and a current, as a new NWB file.

    Parameters
    ----------
    names : sequence of str, optional
        The sweeps' names; ``sweep_0`` and so on by default.
    protocol : str, optional
        The name of the stimulus protocol.
    metadata : mapping, optional
        Facts about the session, under the keys in `nwbcomp.io.metadata.KEYS`.
    """
    names = names or [f"sweep_{index}" for index in range(len(pairs))]
    sweeps = number_sweeps(
        RawSweep(
            name,
            "electrode_0",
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
        junction=junction_of(signal),
    )


def _write(
    path: Path, sweeps: list[RawSweep], metadata: Mapping[str, Any], origin: str
) -> dict[RawSweep, str]:
    """Write the file, and return the sweeps that could not be read, with the reasons."""
    nwbfile = _session(metadata, origin)
    device = nwbfile.create_device(
        name="amplifier",
        description=metadata.get("device", "The amplifier, which the source does not name."),
    )
    filtering = _describe_filtering(sweeps)
    for name, text in filtering.items():
        nwbfile.create_icephys_electrode(
            name=nwb_name(name),
            description=f"The electrode that the source recording calls {name}.",
            device=device,
            **{"filtering": text} | _among(metadata, ELECTRODE_KEYS),
        )
    write_nwbfile(path, nwbfile)
    electrodes = {name: LinkTarget(name, f"{ICEPHYS}/{nwb_name(name)}") for name in filtering}
    rows, faults = [], {}
    with writable(path, "r+") as (file, check):
        for sweep in sweeps:
            electrode = electrodes[sweep.electrode]
            by_series = filtering[sweep.electrode] == BY_SERIES
            try:
                response, stimulus = _as_series(sweep, electrode, by_series)
            except InputError as error:
                faults[sweep] = str(error)
                continue
            hdf5.write(file["acquisition"], response)
            if stimulus:
                hdf5.write(file["stimulus/presentation"], stimulus)
            check()
            whole = (0, len(response.data), response.target)
            given = (0, len(stimulus.data), stimulus.target) if stimulus else None
            rows.append(RecordingRow(sweep, electrode, whole, given))
        if not rows:
            raise InputError(next(iter(faults.values())))
        for table in icephys_tables(rows):
            hdf5.write(file[ICEPHYS], table)
    return faults


def _describe_filtering(sweeps: list[RawSweep]) -> dict[str, str | None]:
    """Return each electrode's ``filtering`` field, from the filters that its sweeps state."""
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
    facts |= _among(metadata, ["timestamps_reference_time"])
    return NWBFile(
        session_start_time=start, subject=Subject(**subject) if subject else None, **facts
    )


def _as_series(
    sweep: RawSweep, electrode: LinkTarget, states_filter: bool
) -> tuple[Series, Series | None]:
    """Return the series for a sweep's response and for any stimulus, with their samples read."""

    def series(kind: str, name: str, channel: Channel, role: str, **settings: Any) -> Series:
        in_file = f" in {nwb_name(sweep.source)}" if sweep.source else ""
        description = f"{role}, from the source's channel {nwb_name(channel.name)}{in_file}."
        if channel.unit == "V":
            description = note_junction(description, channel.junction)
        if states_filter and channel.lowpass:
            description += f" {describe_lowpass(channel.lowpass)}"
        attributes = {
            "description": description,
            "comments": " ".join(sweep.warnings) or "no comments",
            "sweep_number": np.uint32(sweep.number),
            "stimulus_description": sweep.protocol or "N/A",
        }
        samples = channel.stored()
        return Series(
            kind,
            name,
            attributes,
            {"gain": UNKNOWN_GAIN, **settings},
            {"electrode": electrode},
            data=samples.astype(samples.dtype.newbyteorder("="), copy=False),
            unit="volts" if channel.unit == "V" else "amperes",
            start=float(channel.start),
            rate=float(channel.rate),
            conversion=float(channel.conversion),
            offset=float(channel.offset),
            dataset_units=_CLAMP_UNITS,
        )

    recorded, clamp = sweep.recorded, sweep.clamp
    assert recorded is not None
    if clamp:
        percent = clamp.series_compensation and 100 * clamp.series_compensation
        stated = percent, clamp.whole_cell_capacitance, clamp.whole_cell_resistance
        settings = dict(zip(_CLAMP_UNITS, stated, strict=True))
        response = series(CLAMPED, sweep.name, recorded, "The recorded current", **settings)
        given, kind, role = sweep.voltage, CLAMP_COMMAND, "The voltage command"
    else:
        settings = {"bridge_balance": sweep.bridge_balance, "bias_current": sweep.bias_current}
        response = series(VOLTAGE, sweep.name, recorded, "The recorded voltage", **settings)
        given, kind, role = sweep.current, CURRENT, "The stimulus current"
    if given and given.is_sampled:
        return response, series(kind, f"{sweep.name}_stimulus", given, role)
    return response, None


def _among(metadata: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: metadata[key] for key in keys if key in metadata}


def write_templates(path: Path, picoamperes: Array, rate: float, description: str) -> None:
    """Write each column of `picoamperes` as a stimulus template in a new NWB file."""
    nwbfile = NWBFile(
        session_description="A stimulus to be played. Nothing was recorded.",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.now().astimezone(),
    )
    # A CurrentClampStimulusSeries would need an electrode, and there is none yet.
    for sweep, samples in enumerate(picoamperes.T):
        template = TimeSeries(
            name=f"current_{sweep + 1}",
            description=description,
            data=H5DataIO(samples, compression="gzip"),
            unit="amperes",
            conversion=1e-12,
            rate=rate,
        )
        nwbfile.add_stimulus_template(template)
    write_nwbfile(path, nwbfile)
