"""Reading a PatchMaster file's sweeps. Each amplifier in each group is a separate electrode."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.detection import check_complete
from nwbcomp.io.formats.filtering import plausible_lowpass
from nwbcomp.io.formats.heka.records import HekaRecord, read_trees
from nwbcomp.io.formats.heka.stimulus import (
    ANALOGUE,
    LEVEL_SIZES,
    HekaSegment,
    draw,
    sweep_segments,
)
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.formats.timing import SINGLE_PRECISION_SHARE, round_rate
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import VoltageClamp

# These are bits of a trace's kind.
_IS_LITTLE_ENDIAN, _IS_DERIVED, _IS_MONITOR = 0b1, 0b110, 0b11000
_SAMPLE_TYPES = "i2", "i4", "f4", "f8"
_WHOLE_CELL, _CURRENT_CLAMP, _NO_MODE = 3, 4, 6  # A trace's modes.
_WHOLE_CELL_MODES = 3, 5  # In the other modes of voltage clamp a patch is held, and no cell.
_CLAMPS_VOLTAGE, _CLAMPS_CURRENT = 1, 2  # An amplifier's modes.
# HEKA's local time is the seconds since 1904, with this offset added, wrapped to 32 bits.
_EPOCH, _TIME_OFFSET_S, _TIME_WRAP_S = datetime(1904, 1, 1), 1_580_947_200, 2**32


@dataclass(frozen=True)
class _SweepPlace:
    """A sweep's record, with the records of its series, its stimulus and its amplifiers' states."""

    sweep: HekaRecord
    series: HekaRecord
    stimulus: HekaRecord | None
    states: HekaRecord | None

    def state_for(self, trace: HekaRecord) -> HekaRecord | None:
        """Return the state of the amplifier that recorded a trace, or None if it is not HEKA's."""
        if not trace["kind"] & _IS_MONITOR:
            return None
        state = self.states and self.states.child(trace["amplifier"])
        if state and state["version"]:
            return state
        amplifiers = {one["amplifier"] for one in self.sweep.children if one["kind"] & _IS_MONITOR}
        return self.series if self.series["version"] and len(amplifiers) == 1 else None

    def mode_of(self, trace: HekaRecord) -> int:
        """Return a trace's mode, preferring the amplifier's, since the trace's can be stale."""
        state, mode = self.state_for(trace), trace["mode"]
        if state and state["mode"] == _CLAMPS_CURRENT:
            return _CURRENT_CLAMP
        if state and state["mode"] == _CLAMPS_VOLTAGE and mode in (_CURRENT_CLAMP, _NO_MODE):
            return _WHOLE_CELL
        return mode

    def junction_of(self, trace: HekaRecord) -> float | None:
        """Return the junction potential that PatchMaster subtracted from the stored voltage."""
        state = self.state_for(trace)
        return state["junction"] if state and 0 < abs(state["junction"]) < np.inf else None

    def output_for(self, trace: HekaRecord) -> HekaRecord | None:
        """Return the channel that drove the trace's amplifier. It need not be the recording one."""
        if self.stimulus is None:
            raise InputError("is missing from the file")
        driving = [one for one in self.stimulus.children if one["output_mode"] == ANALOGUE]
        if state := self.state_for(trace):
            return next((one for one in driving if one["output"] == state["output"]), None)
        # Without a state, only the channels' own links remain.
        named = (self.stimulus.child(trace[f"{way}_channel"]) for way in ("source", "linked"))
        return next((one for one in named if one in driving), None)


def read_heka(path: Path, options: ReadOptions) -> Source:
    """Return a frame for each amplifier in each sweep, without reading any samples."""
    trees = read_trees(path)
    root, stimuli, states = trees[".pul"], trees.get(".pgf"), trees.get(".amp")
    sweeps = {
        (g, s, k): _SweepPlace(
            sweep,
            series,
            stimuli and stimuli.child(sweep["stimulus"]),
            states and states.child(series["amplifiers"]),
        )
        for g, group in enumerate(root.children, 1)
        for s, series in enumerate(group.children, 1)
        for k, sweep in enumerate(series.children, 1)
    }
    origin = min((place.sweep["time"] for place in sweeps.values()), default=0.0)
    labels, size = _group_labels(root), path.stat().st_size
    frames = []
    for number, ((g, s, k), place) in enumerate(sweeps.items()):
        amplifiers, protocol = _by_amplifier(place.sweep), place.series["label"]
        for amplifier, traces in amplifiers.items():
            start = place.sweep["time"] - origin
            junction = place.junction_of(traces[0])
            channels = [_channel(path, size, trace, start, junction) for trace in traces]
            parts = [f"{g}_{s}_{k}", protocol, f"amp{amplifier}" * (len(amplifiers) > 1)]
            frame = Frame(channels, name="_".join(filter(None, parts)), number=number)
            frame = replace(frame, electrode=f"{labels[g]}_amp{amplifier}", protocol=protocol)
            frames.append(_with_amplifier(frame, traces, place))
        limits.check_sweep_count(len(frames))
    limits.check_total(sum(c.count for frame in frames for c in frame.channels), size)
    metadata = {"session_start_time": _local_time(origin), "notes": root["text"]}
    return Source("HEKA", frames, metadata=metadata, is_archive=True)


def _local_time(stored: float) -> datetime | None:
    seconds = (stored - _TIME_OFFSET_S) % _TIME_WRAP_S
    return _EPOCH + timedelta(seconds=seconds) if stored and np.isfinite(stored) else None


def _group_labels(root: HekaRecord) -> dict[int, str]:
    """Return each group's label, with the group's number appended if the label is not unique."""
    labels = {g: group["label"] for g, group in enumerate(root.children, 1)}
    counts = Counter(labels.values())
    return {g: text if text and counts[text] == 1 else f"{text}{g}" for g, text in labels.items()}


def _by_amplifier(sweep: HekaRecord) -> dict[int, list[HekaRecord]]:
    """Return the traces of each HEKA amplifier, or all traces together if there is none."""
    recorded = [trace for trace in sweep.children if not trace["kind"] & _IS_DERIVED]
    amplifiers = defaultdict(list)
    for trace in recorded:
        if trace["kind"] & _IS_MONITOR:
            amplifiers[max(trace["amplifier"], 1)].append(trace)
    return amplifiers or ({1: recorded} if recorded else {})


def _channel(
    path: Path, size: int, trace: HekaRecord, start: float, junction: float | None
) -> Channel:
    count, interval, start = trace["points"], trace["interval"], start + trace["start"]
    if count < 0 or not interval > 0 or not np.isfinite([interval, start, trace["scale"]]).all():
        raise ValueError(f"the trace {trace['label']!r} has no valid length, time or scale")
    limits.check_sweep_length(count, trace["label"])
    kind = np.dtype(_SAMPLE_TYPES[trace["format"]])
    kind = kind.newbyteorder("<" if trace["kind"] & _IS_LITTLE_ENDIAN else ">")
    # A long trace may be stored in blocks, with those of the other traces between them.
    block, stride = trace["block_bytes"] // kind.itemsize, trace["block_stride"]
    if block <= 0 or stride < trace["block_bytes"]:
        block, stride = max(count, 1), 0
    blocks, rest = divmod(max(count - 1, 0), block)
    check_complete(size, trace["data"] + blocks * stride + min(rest + 1, count) * kind.itemsize)
    return Channel(
        trace["label"] or "trace",
        trace["unit"],
        partial(_read, path, kind, (trace["data"], block, stride)),
        count,
        round_rate(1 / interval, SINGLE_PRECISION_SHARE),
        start,
        trace["scale"],
        lowpass=plausible_lowpass(trace["bandwidth"]),
        junction=junction,
    )


def _read(
    path: Path, kind: np.dtype, layout: tuple[int, int, int], first: int, last: int
) -> np.ndarray:
    (offset, block, stride), samples, done = layout, np.empty(last - first, kind), 0
    with path.open("rb") as file:
        while done < len(samples):
            number, within = divmod(first + done, block)
            part = samples[done : done + block - within]
            file.seek(offset + number * stride + within * kind.itemsize)
            if file.readinto(part.view(np.uint8).data) < part.nbytes:
                raise OSError("the file ends early")
            done += len(part)
    return samples


def _with_amplifier(frame: Frame, traces: list[HekaRecord], place: _SweepPlace) -> Frame:
    """Return `frame` with the amplifier's clamp mode, settings and command."""
    mode = place.mode_of(traces[0])
    is_clamped = mode not in (_CURRENT_CLAMP, _NO_MODE)
    base, measured = ("V", "A") if is_clamped else ("A", "V")
    k = next((k for k, channel in enumerate(frame.channels) if channel.holds(measured)), 0)
    trace, holding = traces[k], traces[k]["holding"]
    ohms = trace["compensated_resistance"]
    if is_clamped:
        siemens, farads = trace["series_conductance"], trace["slow_capacitance"]
        clamp = VoltageClamp(ohms * siemens, farads, 1 / siemens if farads and siemens else None)
        frame = replace(frame, clamp=clamp)
    elif mode == _CURRENT_CLAMP and trace["kind"] & _IS_MONITOR:
        frame = replace(frame, bridge_balance=ohms)
    if is_clamped and mode not in _WHOLE_CELL_MODES:
        return frame
    try:
        segments: list[HekaSegment] = []
        if (output := place.output_for(trace)) and place.stimulus:
            segments = sweep_segments(place.stimulus, output, place.sweep["count"] - 1, trace, base)
            holding = holding or output["holding"] * LEVEL_SIZES[base]
    except InputError as error:
        fault = f"The protocol {error}, so its command cannot be rebuilt. Record the current too."
        return replace(frame, command_fault=fault)
    command = replace(
        frame.channels[k], name="command", unit=base, read=partial(draw, segments), conversion=1.0
    )
    # A holding current may be left over from a change of mode, so it is stated and not added.
    command = replace(command, offset=holding if is_clamped else 0.0, lowpass=None)
    return replace(frame, commands=[command], bias_current=None if is_clamped else holding)
