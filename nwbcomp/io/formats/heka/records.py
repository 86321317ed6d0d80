"""The trees of records in a PatchMaster file, and the offsets of the fields that nwbcomp uses."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nwbcomp.core.errors import FileError
from nwbcomp.io.formats.detection import check_complete

#: Each field's offset in a record, and its format code for `struct`.
Fields = Mapping[str, tuple[int, str]]

_BUNDLE_BYTES, _BUNDLE_ITEMS = 256, 12
_NEXT_FORMAT = 2000  # This is PatchMaster Next's format, whose offsets have 64 bits.
_BYTE_ORDERS = {b"eerT": "<", b"Tree": ">"}
_MOST_LEVELS = 10  # This is HEKA's own limit.
_LEAST_RECORD_BYTES = 8  # This keeps a small file from declaring countless records.


def _amplifier(at: int) -> Fields:
    return {
        "version": (at, "8s"),
        "junction": (at + 136, "d"),
        "output": (at + 220, "h"),
        "mode": (at + 237, "B"),
    }


_SERIES = {"label": (4, "32s"), "amplifiers": (128, "i"), **_amplifier(472)}
_SWEEP = {"stimulus": (40, "i"), "count": (44, "i"), "time": (48, "d")}
_TRACE = {
    "label": (4, "32s"),
    "data": (40, "I"),
    "points": (44, "i"),
    "kind": (64, "H"),
    "mode": (68, "B"),
    "amplifier": (69, "B"),
    "format": (70, "B"),
    "scale": (72, "d"),
    "unit": (96, "8s"),
    "interval": (104, "d"),
    "start": (112, "d"),
    "bandwidth": (144, "d"),
    "slow_capacitance": (176, "d"),
    "series_conductance": (184, "d"),
    "compensated_resistance": (192, "d"),
    "linked_channel": (216, "i"),
    "source_channel": (240, "i"),
    "block_bytes": (292, "i"),
    "block_stride": (296, "i"),
    "holding": (408, "d"),
}
_STIMULUS = {"start_segment": (100, "i"), "start_time": (104, "d"), "sweeps": (144, "i")}
_CHANNEL = {
    "output": (28, "h"),
    "output_mode": (30, "B"),
    "unit": (40, "8s"),
    "holding": (48, "d"),
    "conversion": (76, "H"),
}
_SEGMENT = {
    "shape": (4, "B"),
    "storage": (5, "B"),
    "level_order": (6, "B"),
    "duration_order": (7, "B"),
    "level": (8, "d"),
    "level_source": (16, "i"),
    "level_factor": (20, "d"),
    "level_increment": (28, "d"),
    "duration": (36, "d"),
    "duration_source": (44, "i"),
    "duration_factor": (48, "d"),
    "duration_increment": (56, "d"),
}
#: The fields at each level of each tree, from its root down.
TREES: dict[str, Sequence[Fields]] = {
    ".pul": [{"text": (120, "400s")}, {"label": (4, "32s")}, _SERIES, _SWEEP, _TRACE],
    ".pgf": [{}, _STIMULUS, _CHANNEL, _SEGMENT],
    ".amp": [{}, {}, _amplifier(112)],
}


class HekaRecord:
    """A record, whose fields are read as ``record["label"]``, and the records below it."""

    def __init__(self, content: memoryview, order: str, fields: Fields) -> None:
        self._content, self._order, self._fields = content, order, fields
        self.children: list[HekaRecord] = []

    def __getitem__(self, name: str) -> Any:
        """Return a field. One that an older, shorter record lacks is zero, as HEKA specifies."""
        offset, code = self._fields[name]
        size = struct.calcsize(code)
        stored = bytes(self._content[offset : offset + size])
        (value,) = struct.unpack(self._order + code, stored if len(stored) == size else bytes(size))
        if isinstance(value, bytes):
            return value.partition(b"\0")[0].decode("cp1252", "replace").strip()
        return value

    def child(self, number: int) -> "HekaRecord | None":
        """Return the child record with this number, counted from 1."""
        return self.children[number - 1] if 0 < number <= len(self.children) else None


def read_trees(path: Path) -> dict[str, HekaRecord]:
    """Return the root of each of the `TREES` that is bundled in the file or stored beside it."""
    with path.open("rb") as file:
        header = file.read(_BUNDLE_BYTES)
    if header.startswith(b"DAT2"):
        parts = dict(_bundled(path, header))
    else:
        parts = {one.suffix.lower(): one.read_bytes() for one in find_tree_files(path)}
    if ".pul" not in parts:
        raise FileError(
            "The file lacks the list of its sweeps. PatchMaster writes that list when it closes "
            f"the file, or keeps it beside the file as {path.stem}.pul. Copy that file too, or "
            "let PatchMaster recover the recording."
        )
    return {suffix: _tree(content, TREES[suffix]) for suffix, content in parts.items()}


def find_tree_files(path: Path) -> list[Path]:
    """Return the files in which an unbundled recording keeps its trees."""
    beside = {one.name.lower(): one for one in path.parent.iterdir() if one.is_file()}
    return [beside[name] for suffix in TREES if (name := path.stem.lower() + suffix) in beside]


def _bundled(path: Path, header: bytes) -> Iterator[tuple[str, bytes]]:
    check_complete(len(header), _BUNDLE_BYTES)
    order = "<" if header[52] else ">"
    if struct.unpack_from(f"{order}i", header, 56) == (_NEXT_FORMAT,):
        raise FileError(
            "The file is in PatchMaster Next's format 2000, which nwbcomp cannot read. Save it in "
            "the older format 1000."
        )
    items = [struct.unpack_from(f"{order}II8s", header, 64 + 16 * k) for k in range(_BUNDLE_ITEMS)]
    with path.open("rb") as file:
        for start, length, name in items:
            if (suffix := name.partition(b"\0")[0].decode("latin-1")) in TREES and length:
                check_complete(path.stat().st_size, start + length)
                file.seek(start)
                yield suffix, file.read(length)


def _tree(content: bytes, levels: Sequence[Fields]) -> HekaRecord:
    """Parse a tree: a header with each level's size, then each record and its child count."""
    order, view = _BYTE_ORDERS.get(content[:4]), memoryview(content)
    depth = struct.unpack_from(f"{order}i", content, 4)[0] if order else 0
    if order is None or not len(levels) <= depth <= _MOST_LEVELS:
        raise ValueError("a tree of records has no valid head")
    sizes, place = struct.unpack_from(f"{order}{depth}i", content, 8), 8 + 4 * depth
    if min(sizes) < _LEAST_RECORD_BYTES:
        raise ValueError("its records are too short")

    def read(level: int) -> HekaRecord:
        nonlocal place
        fields = levels[level] if level < len(levels) else {}
        record = HekaRecord(view[place : place + sizes[level]], order, fields)
        (count,) = struct.unpack_from(f"{order}i", content, place + sizes[level])
        place += sizes[level] + 4
        if count < 0 or (count and level + 1 == depth):
            raise ValueError(f"a record declares {count} others")
        record.children += (read(level + 1) for _ in range(count))
        return record

    return read(0)
