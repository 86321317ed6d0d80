"""Any other format that Neo has a raw reader for: AxoGraph, Spike2 and more.

The raw readers give samples lazily and units as text. Neo's other readers hand that text to
``quantities``, which evaluates it.
"""

import struct
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio

from nwbcomp.core.errors import FileError
from nwbcomp.io.channel import Channel
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.registry import FALLBACK, FORMATS
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.options import ReadOptions

# These readers make data up, or interpret any bytes as samples at a default rate.
_NO_FORMAT = {"ExampleRawIO", "RawBinarySignalRawIO"}
_SPIKE2_TIME_OFFSET = 52


def read_with_neo(path: Path, options: ReadOptions) -> Source:
    """Return a frame for each segment of each block."""
    reader = _parse_header(path)
    limits.check_sweep_count(sum(reader.header["nb_segment"]))
    frames = [
        Frame(_channels(reader, block, segment))
        for block in range(reader.block_count())
        for segment in range(reader.segment_count(block))
    ]
    total = sum(channel.count for frame in frames for channel in frame.channels)
    limits.check_total(total, path.stat().st_size if reader.rawmode == "one-file" else total)
    return Source(
        type(reader).__name__.removesuffix("RawIO"),
        [frame for frame in frames if frame.channels],
        metadata={"session_start_time": _start_time(reader, path)},
    )


def _start_time(reader: Any, path: Path) -> datetime | None:
    block = reader.raw_annotations["blocks"][0]
    for stated in (one.get("rec_datetime") for one in (block, *block["segments"][:1])):
        if isinstance(stated, datetime):
            return stated
    return _spike2_time(path) if isinstance(reader, rawio.Spike2RawIO) else None


def _spike2_time(path: Path) -> datetime | None:
    """Return a Spike2 file's start time, which Neo ignores. Versions before 6 leave it zero."""
    with path.open("rb") as file:
        hundredths, *fields = struct.unpack_from("<6BH", file.read(64), _SPIKE2_TIME_OFFSET)
    with suppress(ValueError):
        second, minute, hour, day, month, year = fields
        return datetime(year, month, day, hour, minute, second, 10_000 * hundredths)
    return None


def _parse_header(path: Path) -> Any:
    suffix = path.suffix.lower().lstrip(".")
    kinds = [
        kind
        for kind in rawio.rawiolist
        if suffix and suffix in map(str.lower, kind.extensions) and kind.__name__ not in _NO_FORMAT
    ]
    failures = []
    for kind in kinds:
        try:
            reader = kind(str(path.parent if kind.rawmode == "one-dir" else path))
            reader.parse_header()
        except Exception as error:
            cause = " ".join(str(error).split())[:120] or type(error).__name__
            failures.append(f"{kind.__name__.removesuffix('RawIO')} ({cause})")
        else:
            return reader
    # A suffix that several formats share says nothing of which one was meant.
    if len(failures) == 1:
        raise FileError(
            f"Neo cannot read the file as {failures[0]}. Install any package named there; "
            "otherwise the file is truncated, damaged or of another format."
        )
    *others, last = (name for name in FORMATS if name != FALLBACK)
    kind_of = "this kind of " if failures else ""
    raise FileError(
        f"The file is not {', '.join(others)} or {last}, and Neo has no reader for "
        f"{kind_of}{path.suffix or 'it'}. Export the recording in one of those formats."
    )


def _channels(reader: Any, block: int, segment: int) -> list[Channel]:
    channels, described = [], reader.header["signal_channels"]
    for stream, identifier in enumerate(reader.header["signal_streams"]["id"]):
        count = int(reader.get_signal_size(block, segment, stream))
        start = float(reader.get_signal_t_start(block, segment, stream))
        channels += [
            Channel(
                str(entry["name"]).strip() or f"channel {entry['id']}",
                str(entry["units"]).strip(),
                partial(_read, reader, (block, segment, stream, position)),
                count,
                float(entry["sampling_rate"]),
                start,
                float(entry["gain"]),
                float(entry["offset"]),
            )
            for position, entry in enumerate(described[described["stream_id"] == identifier])
        ]
    return channels


def _read(reader: Any, where: tuple[int, int, int, int], first: int, last: int) -> np.ndarray:
    block, segment, stream, position = where
    try:
        samples = reader.get_analogsignal_chunk(block, segment, first, last, stream, [position])
    except (ValueError, IndexError) as error:
        raise OSError(str(error)) from error
    if len(samples) < last - first:
        raise OSError("the file ends early")
    return np.array(samples[:, 0])
