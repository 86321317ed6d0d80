"""Rows of numbers as compressed bytes, which `scripts/traces.js` reads back.

A row is its length and its number of byte planes, as two little-endian 32-bit integers, and then
the planes, lowest first, of the differences between its integers, with the sign in the lowest bit.
Traces change little from sample to sample, so most planes are nearly empty.
"""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from nwbcomp.core.units import Array

#: The units of the packed integers. Both are finer than an amplifier's noise and the readout.
VOLTAGE_STEP_V, CURRENT_STEP_A = 1e-5, 1e-13
#: The integer that stands for a missing sample.
MISSING = -(2**31)


def to_integers(values: Array, step: float) -> np.ndarray:
    """Return the values as the nearest whole numbers of `step`.

    >>> to_integers(np.array([-0.065, np.nan]), VOLTAGE_STEP_V).tolist() == [-6500, MISSING]
    True
    """
    counts = np.rint(values / step).clip(MISSING + 1, -MISSING - 1)
    counts[np.isnan(counts)] = MISSING
    return counts.astype(np.int32)


def pack_rows(rows: Iterable[np.ndarray | Iterator[np.ndarray]]) -> bytes:
    """Pack rows of 32-bit integers as one zlib stream. A long row may come in pieces."""
    # Noise has no repeats to look for, and not looking is several times faster.
    stream, parts = zlib.compressobj(strategy=zlib.Z_RLE), []
    for row in rows:
        pieces = list(_split_planes([row] if isinstance(row, np.ndarray) else row))
        length, count = sum(p.shape[1] for p in pieces), max(map(len, pieces), default=0)
        parts.append(stream.compress(np.array([length, count], "<u4").tobytes()))
        for k in range(count):
            parts += [stream.compress(p[k] if k < len(p) else bytes(p.shape[1])) for p in pieces]
            # Each plane has statistics of its own, and so gets a code of its own.
            parts.append(stream.flush(zlib.Z_BLOCK))
    return b"".join([*parts, stream.flush()])


def _split_planes(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield for each piece of a row the byte planes that its differences need."""
    last = np.int32(0)
    for piece in filter(len, pieces):
        # A difference that overflows wraps around, and so does the sum that undoes it.
        integers = piece.astype(np.int32)
        changes, last = np.diff(integers, prepend=last), integers[-1]
        folded = ((changes << 1) ^ (changes >> 31)).astype("<u4")
        count = (int(folded.max()).bit_length() + 7) // 8
        yield folded.view(np.uint8).reshape(-1, 4).T[:count].copy()
