"""Axon Binary Files, versions 1 and 2. pyABF parses the header; samples are read sweep by sweep."""

import struct
from datetime import datetime, timedelta
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pyabf

from nwbcomp.core.errors import FileError
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.abf_command import V1_LONG_HEADER_BYTES, AbfCommands
from nwbcomp.io.formats.detection import check_complete
from nwbcomp.io.formats.filtering import combine_lowpasses
from nwbcomp.io.formats.labels import tidy
from nwbcomp.io.formats.source import Frame, Source, read_interleaved
from nwbcomp.io.formats.timing import SINGLE_PRECISION_SHARE, round_rate
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import VoltageClamp

# These values are from the format's specification.
_BLOCK_BYTES = 512
_V2_SECTION_COUNT, _V2_STRINGS_SECTION = 18, 9
_VARIABLE_LENGTH_MODE = 1
_LEAST_SWEEP_BYTES = 16  # No protocol records fewer than eight samples.
_V1_OLD_TELEGRAPH_OFFSET = 262
# These are telegraph codes. Only a MultiClamp's are trusted: other amplifiers send no mode, and
# send the capacitance dial's position even when whole-cell compensation is off.
_MULTICLAMP, _VOLTAGE_CLAMP_MODE = 24, 0
# Two filters may follow the amplifier's: Clampex's own (or a signal conditioner's), and Clampfit's.
# Each has a corner and a type, given here as the field's name in version 2 and its offset in
# version 1.
_LOW_PASSES = (
    {"fSignalLowpassFilter": 1178, "nLowpassFilterType": 1988},
    {"fPostProcessLowpassFilter": 5934, "nPostProcessLowpassFilterType": 5998},
)
_V1_INPUTS = 16
_V1_FIRST_WITH_FILTER_TYPES = 1.4
_LAST_UNSET_YEAR = 1980  # No recording is this old, so such a date was never set.


def read_abf(path: Path, options: ReadOptions) -> Source:
    """Return the recorded channels and the commands of every sweep in an ABF file."""
    abf = _open(path)
    recorded = _recorded_channels(abf, path)
    clamp = _find_voltage_clamp(abf, recorded[0])
    commands = AbfCommands(abf, path, _stimulus_sweeps, "V" if clamp else "A")
    others = [] if clamp else _find_other_cell(abf, recorded[0])
    frames = [
        Frame(
            channels,
            commands.during(number, channels[0]),
            commands.fault,
            clamp,
            of_other_cell=[channels[k] for k in others],
        )
        for number, channels in enumerate(recorded)
    ]
    protocol = None if abf.protocol == "None" else abf.protocol
    metadata = {
        "session_start_time": _start_time(abf),
        "notes": tidy(abf.abfFileComment.partition("\0")[0]),
        "protocol": protocol,
    }
    kind, played = f"ABF {abf.abfVersion['major']}", commands.stimulus_files
    return Source(kind, frames, protocol=protocol, metadata=metadata, stimulus_files=played)


def find_stimulus_files(path: Path) -> list[Path]:
    """Return the files beside a recording that its protocol played."""
    return read_abf(path, ReadOptions()).stimulus_files


def _open(path: Path) -> pyabf.ABF:
    _check_declared_sizes(path)
    abf = pyabf.ABF(path, loadData=False)
    limits.check_sweep_length(abf.sweepPointCount, path.name)
    end = abf.dataByteStart + abf.dataPointCount * abf.dataPointByteSize
    check_complete(path.stat().st_size, end)
    if abf.abfVersion["major"] == 1 and abf.dataByteStart < V1_LONG_HEADER_BYTES:
        _correct_short_header(abf, path)
    return abf


def _correct_short_header(abf: pyabf.ABF, path: Path) -> None:
    """Correct a header from before version 1.6, whose later fields pyABF reads from the samples."""
    header = abf._headerV1
    with path.open("rb") as file:
        is_sent, sent_for, _, sent = struct.unpack_from(
            "<3hf", file.read(_BLOCK_BYTES), _V1_OLD_TELEGRAPH_OFFSET
        )
    for k, adc in enumerate(header.nADCSamplingSeq[: abf.channelCount]):
        gain = header.fInstrumentScaleFactor[adc] * header.fSignalGain[adc]
        gain *= header.fADCProgrammableGain[adc] * (sent if is_sent and sent_for == adc else 1)
        abf._dataGain[k] = header.fADCRange / header.lADCResolution / gain
    abf.abfFileComment, abf.protocol = header.sFileCommentOld, "None"


def _check_declared_sizes(path: Path) -> None:
    """Check the header's counts against the file's size, since pyABF allocates lists that long."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_BLOCK_BYTES)
    check_complete(size, _BLOCK_BYTES)
    if header.startswith(b"ABF2"):
        (sweeps,) = struct.unpack_from("<I", header, 12)
        sections = [
            struct.unpack_from("<IIq", header, 76 + 16 * k) for k in range(_V2_SECTION_COUNT)
        ]
        # The strings' entry gives their total size, and how many there are.
        block, total, strings = sections[_V2_STRINGS_SECTION]
        sections[_V2_STRINGS_SECTION] = (block, 1, max(total, strings))
    else:
        (sweeps,) = struct.unpack_from("<i", header, 16)
        tag_block, tags = struct.unpack_from("<ii", header, 44)
        sections = [(tag_block, 64, tags)]
    limits.check_sweep_count(sweeps)
    end = max(block * _BLOCK_BYTES + max(entry, 1) * count for block, entry, count in sections)
    check_complete(size, max(end, _LEAST_SWEEP_BYTES * sweeps))


def _recorded_channels(abf: pyabf.ABF, path: Path) -> list[list[Channel]]:
    """Return the channels of each sweep."""
    is_new = abf.abfVersion["major"] == 2
    # pyABF truncates the rate to a whole number, so 30 us per sample would become 33333 Hz.
    period = (
        abf._protocolSection.fADCSequenceInterval
        if is_new
        else abf._headerV1.fADCSampleInterval * abf.channelCount
    )
    rate = round_rate(1e6 / period, SINGLE_PRECISION_SHARE)
    kind = np.dtype(abf._dtype).newbyteorder("<")
    is_scaled = kind.kind == "f"
    filters = _find_lowpasses(abf, path)
    return [
        [
            Channel(
                _label(abf.adcNames[k]) or f"channel {k}",
                _label(abf.adcUnits[k]),
                partial(read_interleaved, path, kind, abf.dataByteStart, abf.channelCount, k),
                count,
                rate,
                start,
                conversion=1.0 if is_scaled else abf._dataGain[k],
                offset=0.0 if is_scaled else abf._dataOffset[k],
                first=first,
                lowpass=filters[k],
            )
            for k in range(abf.channelCount)
        ]
        for first, count, start in _sweep_spans(abf, path, rate)
    ]


def _telegraphed(abf: pyabf.ABF, field: str) -> list[Any]:
    """Return a setting for each channel, or None where the amplifier did not telegraph it."""
    if abf.abfVersion["major"] == 2:
        header, inputs = abf._adcSection, range(abf.channelCount)
    elif abf.dataByteStart < V1_LONG_HEADER_BYTES:
        return [None] * abf.channelCount
    else:
        header, inputs = abf._headerV1, abf._headerV1.nADCSamplingSeq[: abf.channelCount]
    return [getattr(header, field)[k] if header.nTelegraphEnable[k] else None for k in inputs]


def _find_lowpasses(abf: pyabf.ABF, path: Path) -> list[float | None]:
    """Return each channel's corner frequency. A filter of type zero is off, whatever its corner."""
    corners = [[hertz or 0.0] for hertz in _telegraphed(abf, "fTelegraphFilter")]
    for fields in _LOW_PASSES:
        for found, (hertz, kind) in zip(corners, _read_filter(abf, path, fields), strict=False):
            found += [hertz] if kind not in (0, "\0") else []
    return list(map(combine_lowpasses, corners))


def _read_filter(abf: pyabf.ABF, path: Path, fields: dict[str, int]) -> list[tuple[float, Any]]:
    """Return a filter's corner and type for each channel, if the header is long enough for them."""
    if abf.abfVersion["major"] == 2:
        return list(zip(*(getattr(abf._adcSection, name) for name in fields), strict=True))
    with path.open("rb") as file:
        header = file.read(min(abf.dataByteStart, V1_LONG_HEADER_BYTES))
    of_corners, of_types = fields.values()
    if len(header) < of_types + _V1_INPUTS:
        return []
    corners = struct.unpack_from(f"<{_V1_INPUTS}f", header, of_corners)
    # Axon's library takes every filter of an older file for a signal conditioner's.
    is_old = round(abf._headerV1.fFileVersionNumber, 2) < _V1_FIRST_WITH_FILTER_TYPES
    inputs = abf._headerV1.nADCSamplingSeq[: abf.channelCount]
    return [(corners[k], is_old or header[of_types + k]) for k in inputs]


def _find_clamped(abf: pyabf.ABF) -> list[int]:
    """Return the channels that a MultiClamp says are in voltage clamp."""
    told = (_telegraphed(abf, field) for field in ("nTelegraphInstrument", "nTelegraphMode"))
    states = enumerate(zip(*told, strict=True))
    return [k for k, state in states if state == (_MULTICLAMP, _VOLTAGE_CLAMP_MODE)]


def _find_other_cell(abf: pyabf.ABF, channels: list[Channel]) -> list[int]:
    """Return the channels in voltage clamp, if another one holds a cell's potential."""
    clamped, modes = _find_clamped(abf), _telegraphed(abf, "nTelegraphMode")
    # An input that is idle, or carries a trigger, is left in plain volts.
    has_potential = any(
        k not in clamped and channel.holds("V") and (modes[k] or unit_size(channel.unit, "V") != 1)
        for k, channel in enumerate(channels)
    )
    return clamped if has_potential else []


def _find_voltage_clamp(abf: pyabf.ABF, channels: list[Channel]) -> VoltageClamp | None:
    """Return the amplifier's settings if the recording is in voltage clamp, or else None.

    The first output must be a voltage. In addition, the amplifier must report voltage clamp, or no
    voltage was recorded.
    """
    currents = [k for k, channel in enumerate(channels) if channel.holds("A")]
    if not currents or not unit_size(_label(abf.dacUnits[0]), "V"):
        return None
    modes = _telegraphed(abf, "nTelegraphMode")
    voltages = [k for k, channel in enumerate(channels) if channel.holds("V")]
    if voltages and (currents[0] not in _find_clamped(abf) or any(modes[k] for k in voltages)):
        return None
    is_multiclamp = _telegraphed(abf, "nTelegraphInstrument")[currents[0]] == _MULTICLAMP
    picofarads = _telegraphed(abf, "fTelegraphMembraneCap")[currents[0]] if is_multiclamp else None
    return VoltageClamp(whole_cell_capacitance=picofarads and picofarads * 1e-12)


def _sweep_spans(abf: pyabf.ABF, path: Path, rate: float) -> list[tuple[int, int, float]]:
    """Return each sweep's first sample, its number of samples and its start in seconds."""
    starts, lengths, tick = _synchronisation(abf, path)
    counts = [abf.sweepPointCount] * abf.sweepCount
    times = [k * abf.sweepIntervalSec for k in range(abf.sweepCount)]
    if len(starts) == abf.sweepCount and min(starts) >= 0:
        times = [start * (tick or 1e6 / rate / abf.channelCount) / 1e6 for start in starts]
    if lengths and min(lengths) > 0 and sum(lengths) == abf.dataPointCount:
        if len(lengths) == abf.sweepCount:
            counts = [length // abf.channelCount for length in lengths]
    elif abf.nOperationMode == _VARIABLE_LENGTH_MODE and abf.sweepCount > 1:
        raise FileError(
            "The lengths of the sweeps do not add up to the length of the file. Copy the file "
            "again."
        )
    return list(zip(accumulate([0, *counts[:-1]]), counts, times, strict=True))


def _synchronisation(abf: pyabf.ABF, path: Path) -> tuple[list[int], list[int], float]:
    """Return the sweeps' starts in ticks, their lengths, and a tick in microseconds.

    A tick of 0 means one sample.
    """
    if abf.abfVersion["major"] == 2:
        section = abf._synchArraySection
        return section.lStart, section.lLength, abf._protocolSection.fSynchTimeUnit
    header = abf._headerV1
    entries = header.lSynchArraySize if header.lSynchArraySize == abf.sweepCount else 0
    if entries and 0 < header.lSynchArrayPtr * _BLOCK_BYTES <= path.stat().st_size - 8 * entries:
        table = np.fromfile(path, "<i4", 2 * entries, offset=header.lSynchArrayPtr * _BLOCK_BYTES)
        return table[0::2].tolist(), table[1::2].tolist(), header.fSynchTimeUnit
    return [], [], 0.0


def _stimulus_sweeps(path: Path, physical_channel: int) -> list[Channel]:
    """Return one channel of a stimulus file, sweep by sweep."""
    if path.suffix.lower() != ".abf":
        from nwbcomp.io.formats.text import read_text

        # An ATF file has the time, then a column for each sweep.
        return read_text(path, ReadOptions()).frames[0].channels[1:]
    abf = _open(path)
    is_new = abf.abfVersion["major"] == 2
    inputs = list(abf._adcSection.nADCNum if is_new else abf._headerV1.nADCSamplingSeq)
    inputs = inputs[: abf.channelCount]
    channel = inputs.index(physical_channel) if physical_channel in inputs else 0
    return [channels[channel] for channels in _recorded_channels(abf, path)]


def _start_time(abf: Any) -> datetime | None:
    start = abf.abfDateTime
    if abf.abfVersion["major"] == 1:
        # If the year has two digits or is missing, pyABF gives the date of the local copy instead.
        header = abf._headerV1
        year, month_and_day = divmod(header.lFileStartDate, 10_000)
        year += 0 if year >= 100 else 1900 if year >= _LAST_UNSET_YEAR % 100 else 2000
        try:
            start = datetime(year, month_and_day // 100, month_and_day % 100) + timedelta(
                seconds=header.lFileStartTime, milliseconds=header.nFileStartMillisecs
            )
        except (ValueError, OverflowError):
            return None
    return start if start.year > _LAST_UNSET_YEAR else None


def _label(text: str) -> str:
    return text.strip("\0 ?")
