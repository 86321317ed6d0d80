"""Assembling a recording from the frames of a file that is not NWB."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.alignment import (
    LENGTH_TOLERANCE_SHARE,
    align_channels,
    align_clamped,
    skip_aborted,
)
from nwbcomp.io.formats.choice import ChannelChoice, choose_channels, choose_clamped, find_sizes
from nwbcomp.io.formats.clamp_mode import check_clamp_mode
from nwbcomp.io.formats.labels import NO_SIGNAL
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.names import nwb_name
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep, number_sweeps

_COMMANDED = (
    "No current was recorded, so the protocol's command is used as the current. The command does "
    "not include a holding current that was set on the amplifier; compensate with "
    "`holding_current=` to add it."
)
_STATED_CLAMP = (
    f"The cell was held in {SkipCause.VOLTAGE_CLAMP.reason}. If a unit is wrong, pass "
    "`voltage_channel=` and `voltage_unit=`."
)


def assemble(
    path: Path, source: Source, second: Source | None, options: ReadOptions
) -> OpenRecording:
    """Return `source` as a recording, with the currents from `second` if that is given."""
    if not source.frames or not source.frames[0].channels:
        raise FileError("The file holds no sampled signal. Check that it is the right file.")
    warnings = source.warnings + (second.warnings if second else [])
    others = _second_frames(source, second)
    sweeps: list[RawSweep] = []
    is_recorded = True
    for number, (frame, other) in enumerate(zip(source.frames, others, strict=True)):
        found, choice = _frame_sweeps(frame, other, source.is_table, options)
        is_recorded &= not (choice and choice.is_command)
        warnings += choice.warnings if choice else []
        if source.is_table and len(found) > 1:
            warnings.append(f"The {len(found)} voltages were taken as sweeps of one electrode.")
        for sweep in found:
            if source.is_table:
                number, sweep = len(sweeps), replace(sweep, electrode="electrode_0")
            is_shared = len(found) > 1 and not source.is_table
            name = f"sweep_{number}_{sweep.electrode}" if is_shared else f"sweep_{number}"
            sweep = replace(sweep, name=name, sweep_number=number, protocol=source.protocol)
            sweeps.append(_as_stated(sweep, frame, choice) if frame.electrode else sweep)
        limits.check_sweep_count(len(sweeps))
    if source.is_archive:
        labels = list(dict.fromkeys(label for frame in source.frames for label in _labels(frame)))
    else:
        labels = _labels(source.frames[0])
        if is_recorded:
            sweeps = check_clamp_mode(sweeps, options)
        elif options.current_channel is None and not all(sweep.skip_reason for sweep in sweeps):
            warnings.append(_COMMANDED)
    stated = {key: value for key, value in source.metadata.items() if value}
    return OpenRecording(
        path,
        source.format,
        number_sweeps(skip_aborted(sweeps)),
        options,
        {**stated, **options.metadata},
        list(dict.fromkeys(warnings)),
        labels,
        stimulus_files=source.stimulus_files,
        is_archive=source.is_archive,
    )


def _labels(frame: Frame) -> list[tuple[str, str]]:
    return [(c.name, "" if c.unit == NO_SIGNAL else c.unit) for c in frame.channels]


def _frame_sweeps(
    frame: Frame, second: Frame | None, is_table: bool, options: ReadOptions
) -> tuple[list[RawSweep], ChannelChoice | None]:
    """Return a frame's sweeps, and the choice of channels unless the frame is in voltage clamp."""
    is_overruled = options.voltage_channel or options.swap or second
    try:
        if not is_overruled and (clamped := _clamped_sweeps(frame, options)):
            return clamped, None
        choice = choose_channels(frame, second, is_table, options)
        return _sweeps(choice, frame, second is not None, options), choice
    except InputError as error:
        # Where frames are from different cells and protocols, one bad frame must not fail the rest.
        if frame.electrode is None:
            raise
        return _sweeps(ChannelChoice([], [], fault=str(error)), frame, False, options), None


def _as_stated(sweep: RawSweep, frame: Frame, choice: ChannelChoice | None) -> RawSweep:
    """Return `sweep` with what the file states about its frame, which holds one electrode."""
    sweep = replace(
        sweep,
        name=frame.name or sweep.name,
        electrode=nwb_name(str(frame.electrode)),
        sweep_number=frame.number,
        protocol=frame.protocol or None,
        bridge_balance=frame.bridge_balance,
        bias_current=frame.bias_current,
    )
    return sweep.with_bias_checked(may_be_stale=True) if choice and choice.is_command else sweep


def _second_frames(source: Source, second: Source | None) -> list[Frame] | list[None]:
    count = len(source.frames)
    if second is None:
        return [None] * count
    if len(second.frames) not in (1, count):
        raise InputError(
            f"The voltage's file has {count} sweeps, but the current's file has "
            f"{len(second.frames)}. Give a current for each sweep, or one current for all."
        )
    return second.frames * (count // len(second.frames))


def _sweeps(
    choice: ChannelChoice, frame: Frame, is_apart: bool, options: ReadOptions
) -> list[RawSweep]:
    if not choice.voltages:
        shown = frame.channels[0]
        sweep = RawSweep("", "unknown", start=shown.start, rate=shown.rate, count=shown.count)
        return [replace(sweep, skip_reason=choice.fault)]
    sweeps = []
    for k, voltage in enumerate(choice.voltages):
        limits.check_sweep_length(voltage.count, voltage.name)
        sweep = RawSweep("", nwb_name(voltage.name), skip_reason=choice.fault)
        if choice.fault:
            volts, _ = find_sizes(voltage, None, options)
            voltage = _apply_timing(voltage.in_si("V", volts), voltage, options)
            sweeps.append(align_channels(replace(sweep, voltage=voltage)))
            continue
        current = choice.currents[k % len(choice.currents)]
        voltage, current = (
            _apply_timing(voltage, current, options),
            _apply_timing(current, voltage, options),
        )
        lacks_rate = np.isnan((current if options.swap else voltage).rate)
        volts, amperes = find_sizes(voltage, current, options, lacks_rate)
        amperes *= options.current_gain
        if options.swap:
            voltage, current = current, voltage
        if is_apart:
            if abs(voltage.count - current.count) > LENGTH_TOLERANCE_SHARE * voltage.count:
                sweep = sweep.warned(
                    f"The voltage has {voltage.count} samples and the current {current.count}. "
                    "Check that the two files belong together."
                )
            current = replace(current, start=voltage.start) if not current.start else current
        voltage, current = voltage.in_si("V", volts), current.in_si("A", amperes)
        sweeps.append(align_channels(replace(sweep, voltage=voltage, current=current)))
    return sweeps


def _clamped_sweeps(frame: Frame, options: ReadOptions) -> list[RawSweep]:
    """Return the sweeps of a frame that the file marks as voltage clamp."""
    if frame.clamp is None:
        return []

    sweeps = []
    for command, current in choose_clamped(frame, options):
        volts, amperes = find_sizes(command, current, options)
        command = command and _apply_timing(command, command, options).in_si("V", volts)
        current = _apply_timing(current, current, options).in_si("A", amperes)
        sweeps.append(RawSweep("", nwb_name(current.name), command, current))
    return [align_clamped(sweep, frame.clamp, _STATED_CLAMP) for sweep in sweeps]


def _apply_timing(channel: Channel, partner: Channel, options: ReadOptions) -> Channel:
    """Return `channel` at the user's rate, or, lacking a rate, at an equally long partner's."""
    if rate := options.size_of("rate"):
        return replace(channel, rate=rate)
    if (
        np.isnan(channel.rate)
        and abs(channel.count - partner.count) <= LENGTH_TOLERANCE_SHARE * partner.count
    ):
        return replace(channel, rate=partner.rate, start=partner.start)
    return channel
