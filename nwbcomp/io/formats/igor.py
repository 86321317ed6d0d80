"""Igor Pro's binary waves and packed experiments, through igor2."""

import logging
import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from igor2 import binarywave, packed
from igor2.record import WaveRecord

from nwbcomp.core.errors import FileError
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats.detection import check_complete
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.formats.tables import guess_time_unit
from nwbcomp.io.formats.timing import SINGLE_PRECISION_SHARE, round_rate
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import natural_order

_EPOCH = datetime(1904, 1, 1)
# Without a handler, what igor2 logs about a damaged file would be printed beside our message.
logging.getLogger("igor2").addHandler(logging.NullHandler())


def read_igor(path: Path, options: ReadOptions) -> Source:
    """The numeric waves of the file. A two-dimensional wave has a sweep in each column."""
    if path.suffix.lower() == ".pxp":
        records, _ = packed.load(str(path))
        waves = [record.wave["wave"] for record in records if isinstance(record, WaveRecord)]
        waves.sort(key=lambda wave: natural_order(_text(wave["wave_header"]["bname"])))
    else:
        _check_declared_size(path)
        waves = [binarywave.load(str(path))["wave"]]
    warnings: list[str] = []
    channels = [channel for wave in waves for channel in _channels(wave, options, warnings)]
    created = min((int(wave["wave_header"]["creationDate"]) for wave in waves), default=0)
    metadata: dict[str, Any] = {}
    if created:
        metadata["session_start_time"] = _EPOCH + timedelta(seconds=created)
        metadata["notes"] = "The source dates its first Igor wave, and not the session."
    return Source("Igor", [Frame(channels)], is_table=True, metadata=metadata, warnings=warnings)


def _check_declared_size(path: Path) -> None:
    with path.open("rb") as file:
        header = file.read(8).ljust(8, b"\0")
    order = "<" if header[0] else ">"
    (version,) = struct.unpack_from(f"{order}h", header)
    if version not in (1, 2, 3, 5):
        raise FileError(
            "the file is not an Igor binary wave of version 1 to 5. Save it again from Igor, "
            "under a name of at most 31 characters."
        )
    (declared,) = struct.unpack_from(f"{order}I", header, 4 if version == 5 else 2)
    check_complete(path.stat().st_size, declared)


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
    """Text that igor2 gives as bytes, or as an array of single bytes, up to its first null."""
    raw = value.tobytes() if isinstance(value, np.ndarray) else bytes(value)
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
