"""Rebuilding the command that PatchMaster's pulse generator played during a sweep."""

from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.heka.records import HekaRecord

#: A channel's output mode if it drives an analogue output. Others only record.
ANALOGUE = 1

_CONSTANT, _RAMP, _CONTINUOUS = 0, 1, 2
_NOT_DRAWN = {3: "sine wave", 4: "square wave", 5: "chirp"}
_STORED = 1
_FROM_VALUE, _FROM_HOLDING = 0, 1
# The last is added to one of the others.
_INCREASE, _DECREASE, _ALTERNATE, _LOGARITHMIC = 0, 1, 4, 5
_IS_SCALED, _IS_RELATIVE, _IS_TEMPLATE = 1, 2, 4  # These are bits of a channel's conversion.
#: The size of a level in its channel's unit. Currents are stored in nanoamperes.
LEVEL_SIZES = {"V": 1.0, "A": 1e-9}


class HekaSegment(NamedTuple):
    """`length` samples that go from the level `first` to `last`."""

    length: int
    first: float
    last: float


def sweep_segments(
    stimulus: HekaRecord, channel: HekaRecord, sweep: int, trace: HekaRecord, base: str
) -> list[HekaSegment]:
    """Return the command's segments during `trace`, in `base` and relative to the holding level.

    `sweep` counts from 0. If the segments cannot be rebuilt, `InputError` gives the cause as a
    clause whose subject is the protocol.
    """
    conversion = channel["conversion"]
    if conversion & _IS_TEMPLATE:
        raise InputError("plays a template from another file")
    if not conversion & _IS_SCALED or channel["unit"] != base:
        raise InputError("does not scale its output for the amplifier's mode")
    zero = 0.0 if conversion & _IS_RELATIVE else channel["holding"]
    place, segments = (sweep, stimulus["sweeps"]), []
    before = seconds = 0.0
    for segment in channel.children:
        duration = max(_stepped(segment, "duration", *place), 0.0)
        if not duration:
            continue
        if segment["shape"] not in (_CONSTANT, _RAMP, _CONTINUOUS):
            raise InputError(
                f"has a {_NOT_DRAWN.get(segment['shape'], 'segment of unknown shape')}"
            )
        if segment["level_source"] not in (_FROM_VALUE, _FROM_HOLDING):
            raise InputError("takes a level from a parameter whose value is not stored")
        level = 0.0
        if segment["level_source"] == _FROM_VALUE:
            level = (_stepped(segment, "level", *place) - zero) * LEVEL_SIZES[base]
        if segment["storage"] == _STORED:
            ends = np.round(np.array([seconds, seconds + duration]) / trace["interval"])
            if not np.isfinite([*ends, level]).all():
                raise InputError("has a level or a duration that is not a number")
            if ends[1] > limits.MOST_SAMPLES_IN_SWEEP:
                raise InputError("lasts longer than any sweep can")
            first = before if segment["shape"] == _RAMP else level
            segments.append(HekaSegment(int(ends[1] - ends[0]), first, level))
            seconds += duration
        before = level
    return _within(segments, stimulus, channel, trace["points"])


def draw(segments: list[HekaSegment], first: int, last: int) -> np.ndarray:
    """Return the command's samples from one index up to another."""
    samples, start = np.zeros(last - first), 0
    for count, begins, ends in segments:
        steps = np.arange(max(first - start, 0), min(last - start, count))
        samples[steps + start - first] = begins + (ends - begins) * (steps + 1) / max(count, 1)
        start += count
    return samples


def _stepped(segment: HekaRecord, what: str, sweep: int, sweeps: int) -> float:
    """Return a segment's level or duration in one sweep."""
    value, increment = segment[what], segment[f"{what}_increment"]
    order, factor = segment[f"{what}_order"], segment[f"{what}_factor"]
    is_logarithmic = order >= _LOGARITHMIC
    # PatchMaster applies a factor to the value or to the increment, and no known field says which.
    if factor != 1 and (value or increment) and sweeps != 1:
        raise InputError(f"changes a {what} by a factor")
    if not increment:
        return value
    steps = {
        _INCREASE: sweep,
        _DECREASE: sweeps - 1 - sweep,
        _ALTERNATE: sweeps - 1 - sweep // 2 if sweep % 2 else sweep // 2,
    }.get(order % _LOGARITHMIC)
    # The default order for durations is logarithmic with a factor of 1, and their sum is checked.
    if steps is None or not 0 <= sweep < sweeps or (is_logarithmic and what == "level"):
        raise InputError(f"changes a {what} in an interleaved or unknown order")
    return value + steps * increment


def _within(
    segments: list[HekaSegment], stimulus: HekaRecord, channel: HekaRecord, points: int
) -> list[HekaSegment]:
    """Return `segments` from the trace's first sample on, if their length matches the trace."""
    spare = sum(segment.length for segment in segments) - points
    is_late = stimulus["start_segment"] or stimulus["start_time"]
    is_unsure = any(segment["duration_source"] for segment in channel.children)
    # Durations are rounded to samples, and a sweep that was stopped is short of its last ones.
    if spare < -len(segments) or (is_unsure and not is_late and spare > len(segments)):
        raise InputError(f"lasts {points + spare} samples but the sweep has {points}")
    # Storing may begin after the stimulus has. A negative count moves all that follows earlier.
    return [HekaSegment(-spare, 0.0, 0.0)] * bool(is_late and spare > 0) + segments
