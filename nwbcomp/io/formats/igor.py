"""Igor Pro's binary waves and packed experiments, through igor2."""

import io
import logging
import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from igor2 import binarywave

from nwbcomp.core.errors import FileError
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats.detection import check_complete
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.formats.tables import guess_time_unit
from nwbcomp.io.formats.timing import SINGLE_PRECISION_SHARE, round_rate
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import natural_order

_EPOCH = datetime(1904, 1, 1)
_RECORD_HEAD_BYTES, _WAVE_RECORD = 8, 3
# Each version of a wave has its own layout for the sizes of its parts and its count of points.
_DECLARED = {1: "2xI44xI", 2: "2x2I48xI", 3: "2x3I48xI", 5: "4x13I20xI"}
# Without a handler, what igor2 logs about a damaged file would be printed beside the error.
logging.getLogger("igor2").addHandler(logging.NullHandler())


def read_igor(path: Path, options: ReadOptions) -> Source:
    """Return the numeric waves in a file. A two-dimensional wave has a sweep in each column."""
    contents = _packed_waves(path) if path.suffix.lower() == ".pxp" else [path.read_bytes()]
    channels: list[Channel] = []
    warnings: list[str] = []
    dates, failures = [], []
    for content in contents:
        try:
            wave = _load(content)
            channels += list(_channels(wave, options, warnings))
            dates.append(int(wave["wave_header"]["creationDate"]))
        except Exception as error:  # igor2 raises errors of every type for a damaged wave.
            failures.append(error)
    if failures and not channels:
        raise failures[0]
    if failures:
        warnings.append(
            f"Of the experiment's {len(dates) + len(failures)} waves, {len(failures)} cannot be "
            "read and had to be left out. Such a wave is damaged, or has a name of over 31 "
            "characters. If you need it, shorten its name in Igor and save the experiment again."
        )
    channels.sort(key=lambda channel: natural_order(channel.name))
    metadata: dict[str, Any] = {}
    if created := min(dates, default=0):
        metadata["session_start_time"] = _EPOCH + timedelta(seconds=created)
        metadata["notes"] = (
            "The source file gives no session start time, so the creation time of its first Igor "
            "wave is used."
        )
    frame = Frame(channels, lacks_channels=bool(failures))
    return Source("Igor", [frame], is_table=True, metadata=metadata, warnings=warnings)


def _packed_waves(path: Path) -> Iterator[bytes]:
    """Yield the wave records of an experiment. Each record begins with type, version and length."""
    size, order = path.stat().st_size, ""
    with path.open("rb") as file:
        while head := file.read(_RECORD_HEAD_BYTES):
            check_complete(len(head), _RECORD_HEAD_BYTES)
            # Types are small numbers, so the first one shows the byte order.
            order = order or ("<" if head[0] & 0x7F else ">")
            kind, _, length = struct.unpack(f"{order}HhI", head)
            check_complete(size, file.tell() + length)
            if kind == _WAVE_RECORD:
                yield file.read(length)
            else:
                file.seek(length, io.SEEK_CUR)


def _load(content: bytes) -> dict[str, Any]:
    """Load a wave, checking its declared sizes first, since igor2 allocates whatever they say."""
    order = "<" if content[:1] != b"\0" else ">"
    (version,) = struct.unpack_from(f"{order}h", content.ljust(2, b"\0"))
    if version not in _DECLARED:
        raise FileError(
            "The file is not an Igor binary wave of version 1 to 5. Save it again from Igor, "
            "under a name of at most 31 characters."
        )
    layout = struct.Struct(order + _DECLARED[version])
    check_complete(len(content), layout.size)
    check_complete(len(content), max(layout.unpack_from(content)))
    return binarywave.load(io.BytesIO(content))["wave"]


def _channels(wave: dict[str, Any], options: ReadOptions, warnings: list[str]) -> Iterator[Channel]:
    header, samples = wave["wave_header"], np.asarray(wave["wData"])
    if samples.dtype.kind not in "fiu" or samples.ndim > 2 or len(samples) < 2:
        return
    if "sfA" in header:
        step, start, axis = header["sfA"][0], header["sfB"][0], header["dimUnits"][0]
    else:
        step, start, axis = header["hsA"], header["hsB"], header["xUnits"]
    unit = _text(wave.get("data_units", b"")) or _text(header["dataUnits"])
    time_unit = _text(axis) or _text(wave.get("dimension_units", b""))
    second = options.size_of("time_unit") or unit_size(time_unit, "s")
    if second is None and options.rate is None:
        second = guess_time_unit(float(step), warnings)
    timing = {}
    if second and step > 0:
        timing = {
            "rate": round_rate(1 / (step * second), SINGLE_PRECISION_SHARE),
            "start": float(start * second),
        }
    for column in samples.reshape(len(samples), -1).T:
        yield Channel.of(_text(header["bname"]), unit, column, **timing)


def _text(value: Any) -> str:
    """Decode igor2's bytes, or its array of single bytes, up to the first null."""
    raw = value.tobytes() if isinstance(value, np.ndarray) else bytes(value)
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
