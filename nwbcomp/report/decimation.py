"""Fewer points for drawing, with every peak and trough kept."""

import numpy as np
from numpy.typing import NDArray

from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array


def extremes(
    trace: Trace, bins: int, first: int = 0, last: int | None = None
) -> tuple[NDArray[np.intp], Array]:
    """Return the positions and values of the lowest and highest sample in each bin, in order.

    A short stretch is returned whole. A bin without any sample gives NaN.

    >>> extremes(Trace(np.array([0.0, 1, 9, 2, 3, -4, 3, 2])), 2)
    (array([0, 2, 4, 5]), array([ 0.,  9.,  3., -4.]))
    """
    last = len(trace) if last is None else last
    size = -(-(last - first) // bins)
    if size <= 2:
        return np.arange(first, last), trace[first:last]
    positions, values, stride = [], [], size * max(CHUNK // size, 1)
    for start in range(first, last, stride):
        part = trace[start : min(start + stride, last)]
        rows = np.pad(part, (0, -len(part) % size), "edge").reshape(-1, size)
        missing = np.isnan(rows)
        lowest = np.where(missing, np.inf, rows).argmin(axis=1)
        highest = np.where(missing, -np.inf, rows).argmax(axis=1)
        chosen = (np.sort([lowest, highest], axis=0) + size * np.arange(len(rows))).T.ravel()
        positions.append(start + chosen)
        values.append(part[chosen])
    return np.concatenate(positions), np.concatenate(values)
