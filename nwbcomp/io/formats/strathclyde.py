"""WinWCP and WinEDR files. Both begin with lines of text, which follow the computer's locale."""

import re
import struct
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
from dateutil import parser

from nwbcomp.io.channel import Channel
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.detection import check_complete
from nwbcomp.io.formats.source import Frame, Source, read_interleaved
from nwbcomp.io.formats.timing import SINGLE_PRECISION_SHARE, round_rate
from nwbcomp.io.options import ReadOptions

_SAMPLE = np.dtype("<i2")
_SECTOR_BYTES = 512
_LEAST_HEADER_BYTES, _MOST_HEADER_BYTES = 1024, 32_768
_PADDING_BYTES = 16
_MOST_CHANNELS = 128
_LONGEST_DATE_CHARACTERS = 80
_REJECTED = "The record is marked as rejected in WinWCP. To use it, accept it there."


class _KeywordHeader:
    """The lines ``KEY=value`` at a file's start. If a key is repeated, its first value is used.

    Some versions of both programs write ``KEY==value``.
    """

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(_MOST_HEADER_BYTES)
        # A comment may hold any byte, and keys may follow it, so only padding ends the text.
        text = head.partition(bytes(_PADDING_BYTES))[0].decode("cp1252", "replace")
        self.fields = dict(reversed(re.findall(r"^(\w+)==?([^\r\n\0]*)", text, re.MULTILINE)))
        self.channels = range(int(self.number("NC")))
        if not 0 < len(self.channels) <= _MOST_CHANNELS:
            raise ValueError(f"it declares {self.fields['NC']} channels")
        places = [int(self.number(f"YO{k}", k)) for k in self.channels]
        self._places = places if sorted(places) == list(self.channels) else list(self.channels)
        #: For each channel, the stored value that means zero.
        self.zero_levels = [self.number(f"YZ{k}", 0) for k in self.channels]

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.fields and default is None:
            raise ValueError(f"its header lacks {key}")
        value = float(self.fields.get(key, str(default)).replace(",", "."))
        if not np.isfinite(value):
            raise ValueError(f"its {key} is not a number")
        return value

    def channel(
        self, k: int, path: Path, offset: int, count: int, scale: float, rate: float, start: float
    ) -> Channel:
        """Return channel `k` of the `count` interleaved samples at `offset`."""
        name, unit = (self.fields.get(f"{key}{k}", "").strip() for key in ("YN", "YU"))
        read = partial(read_interleaved, path, _SAMPLE, offset, len(self.channels), self._places[k])
        limits.check_sweep_length(count, name)
        zero = self.zero_levels[k] * scale
        return Channel(name or f"channel {k}", unit, read, count, rate, start, scale, -zero or 0.0)

    def source(self, kind: str, frames: list[Frame]) -> Source:
        # The zero level is a cursor that can be dragged by mistake, so the user is told about it.
        warnings = [
            f"The file sets the zero level of {one.name!r} at {-one.offset:.3g} {one.unit}, which "
            f"was subtracted. If that is not the true zero, reset it and save the file."
            for frame in frames[:1]
            for one in frame.channels
            if one.offset
        ]
        texts = (self.fields.get(key, "").strip() for key in ("RTIME", "CTIME", "CREATED"))
        start = next(filter(None, (_parse_date(text, warnings) for text in texts if text)), None)
        metadata = {"session_start_time": start, "notes": self.fields.get("ID", "").strip()}
        return Source(kind, frames, metadata=metadata, warnings=warnings)


def read_wcp(path: Path, options: ReadOptions) -> Source:
    """Return a frame for each record of a WinWCP file, with its own time, rate and range."""
    header = _KeywordHeader(path)
    width, records = len(header.channels), int(header.number("NR"))
    analysis, data = (_SECTOR_BYTES * int(header.number(key)) for key in ("NBA", "NBD"))
    first = int(header.number("NBH", _LEAST_HEADER_BYTES))
    first *= _SECTOR_BYTES if first < _SECTOR_BYTES else 1  # Older versions count it in sectors.
    # A record begins with its status, type and group, and then its time, interval and ranges.
    layout = struct.Struct(f"<8s8x{2 + width}f")
    if min(first, data) <= 0 or analysis < layout.size:
        raise ValueError("its blocks have no valid sizes")
    limits.check_sweep_count(records)
    check_complete(path.stat().st_size, first + records * (analysis + data))
    room = data // (2 * width)
    count = min(max(int(header.number("NP", 0)), 0) or room, room)
    scales = [header.number("ADCMAX") * header.number(f"YG{k}") for k in header.channels]
    # A zero level that is taken from each record's samples, from the index YR on, only removes the
    # baseline for display. YZ then holds that of whichever record was shown last.
    header.zero_levels = [
        zero if header.number(f"YR{k}", -1) < 0 else 0 for k, zero in enumerate(header.zero_levels)
    ]
    frames: list[Frame] = []
    with path.open("rb") as file:
        for offset in range(first, first + records * (analysis + data), analysis + data):
            file.seek(offset)
            status, start, interval, *ranges = layout.unpack(file.read(layout.size))
            if not (interval > 0 and np.isfinite([start, interval, *ranges]).all()):
                raise ValueError(f"record {len(frames) + 1} has no valid time or range")
            rate, place = round_rate(1 / interval, SINGLE_PRECISION_SHARE), offset + analysis
            channels = [
                header.channel(k, path, place, count, ranges[k] / scales[k], rate, start)
                for k in header.channels
            ]
            is_rejected = status.upper() == b"REJECTED"
            frames.append(Frame(channels, fault=_REJECTED if is_rejected else None))
    return header.source("WinWcp", frames)


def read_edr(path: Path, options: ReadOptions) -> Source:
    """Return the single continuous recording in a WinEDR file."""
    header = _KeywordHeader(path)
    offset, count = int(header.number("NBH")), int(header.number("NP")) // len(header.channels)
    interval = header.number("DT") * (1e-3 if header.fields.get("TU") == "ms" else 1)
    if min(offset, count) < 0 or interval <= 0:
        raise ValueError("it has no valid length or sampling interval")
    check_complete(path.stat().st_size, offset + 2 * count * len(header.channels))
    rate, channels = round_rate(1 / interval, SINGLE_PRECISION_SHARE), []
    for k in header.channels:
        gain = header.number(f"YCF{k}") * header.number(f"YAG{k}") * (header.number("ADCMAX") + 1)
        scale = header.number("AD") / gain
        channels.append(header.channel(k, path, offset, count, scale, rate, 0.0))
    return header.source("WinEdr", [Frame(channels)])


def _parse_date(text: str, warnings: list[str]) -> datetime | None:
    """Parse a local date. Windows writes the month first only where it also writes AM and PM."""
    text = text[:_LONGEST_DATE_CHARACTERS]
    # Some locales write 21.11.2014 14.18.28, or 2014. 11. 21. 14:18:28.
    plain = re.sub(r"(\s\d{1,2})\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)
    plain = re.sub(r"^(\d+)\. ?(\d+)\. ?(\d+)\.?", r"\1/\2/\3", plain)
    plain = re.sub(r"[\u5e74\u6708]", "/", plain).replace("\u65e5", " ")
    is_american = bool(re.search(r"[ap]\.?m\b", plain, re.IGNORECASE))
    day_first = not (is_american or re.match(r"\d{4}", plain))
    try:
        # A text that lacks a part of the date would be completed from the default.
        found, again, swapped = (
            parser.parse(plain, default=datetime(year, year % 12, 1), dayfirst=order, ignoretz=True)
            for year, order in ((2001, day_first), (2002, day_first), (2001, not day_first))
        )
    except (ValueError, OverflowError):
        found = again = None
    if found is None or found != again:
        warnings.append(f"The date {text!r} is not understood, and was not used.")
        return None
    if found != swapped and not re.match(r"\d{4}", plain):
        warnings.append(
            f"The date {text!r} was taken as {found:%d %B %Y}. If day and month are the other way "
            "round, give the date with `metadata={'session_start_time': 'YYYY-MM-DD'}`."
        )
    return found
