"""The loops over samples, compiled."""

import numpy as np

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

_FAST = {"reassoc", "contract", "nsz", "arcp"}


@compiled(fastmath=_FAST)
def fir(samples: Array, taps: Array) -> Array:
    """`samples` through `taps`, only where all taps overlap them."""
    out = np.zeros(len(samples) - len(taps) + 1)
    for lag in range(len(taps)):
        tap, shifted = taps[lag], samples[len(taps) - 1 - lag :]
        for n in range(len(out)):
            out[n] += tap * shifted[n]
    return out


@compiled(fastmath=_FAST)
def low_passes(samples: Array, decays: Array, before: Array) -> Array:
    """`samples` through low-passes of unit gain, a row each, that stood at `before`."""
    out = np.empty((len(decays), len(samples)))
    # Four at a time, since each one alone would wait for its own last result.
    for k in range(0, len(decays), 4):
        a, b, c, d = before[k], before[k + 1], before[k + 2], before[k + 3]
        p, q, r, s = decays[k], decays[k + 1], decays[k + 2], decays[k + 3]
        for n in range(len(samples)):
            x = samples[n]
            a, b, c, d = x + p * (a - x), x + q * (b - x), x + r * (c - x), x + s * (d - x)
            out[k, n], out[k + 1, n], out[k + 2, n], out[k + 3, n] = a, b, c, d
    return out


@compiled(fastmath=_FAST)
def column_products(
    target: Array, source: Array, slow: Array, weights: Array
) -> tuple[Array, Array]:
    """Weighted sums over samples of every column times three others, and the columns at the
    ends of blocks.

    The columns are delayed copies of `source`, newest first, and then the rows of `slow`. Both
    begin one sample before `target`. The three others are the first column, `target` and one.
    """
    count, block = len(target), len(target) // len(weights)
    taps = len(source) - count
    weight, first, aim = np.empty(count), np.empty(count), np.empty(count)
    for b in range(len(weights)):
        for n in range(b * block, (b + 1) * block):
            weight[n] = weights[b]
    newest = source[taps:]
    for n in range(count):
        first[n], aim[n] = weight[n] * newest[n], weight[n] * target[n]
    sums = np.empty((3, taps + len(slow)))
    ends = np.empty((taps + len(slow), len(weights) + 1))
    for k in range(len(ends)):
        column = source[taps - 1 - k :] if k < taps else slow[k - taps]
        values, x, y, z = column[1:], 0.0, 0.0, 0.0
        for n in range(count):
            x += first[n] * values[n]
            y += aim[n] * values[n]
            z += weight[n] * values[n]
        sums[0, k], sums[1, k], sums[2, k] = x, y, z
        for b in range(len(weights) + 1):
            ends[k, b] = column[b * block]
    return sums, ends


@compiled()
def complete_gram(first_row: Array, changes: Array, decays: Array) -> Array:
    """All products of the columns, from those with the first.

    Each column follows from itself and its parent one sample earlier. So each product follows
    from its parents' products, and from what a shift of the weights by one sample `changes`.
    """
    size = len(first_row)
    taps = size - len(decays)
    earlier = changes.copy()  # The products one sample earlier.
    gram = np.empty((size, size))
    for i in range(size):
        for j in range(i, size):
            if i == 0:
                value = first_row[j]
            else:
                a, p = (0.0, i - 1) if i < taps else (decays[i - taps], taps - 1)
                b, q = (0.0, j - 1) if j < taps else (decays[j - taps], taps - 1)
                value = a * b * changes[i, j] + (1 - a) * (1 - b) * earlier[p, q]
                value += a * (1 - b) * earlier[i, q] + (1 - a) * b * earlier[p, j]
                value /= 1 - a * b
            gram[i, j] = gram[j, i] = value
            earlier[i, j] = earlier[j, i] = value + changes[i, j]
    return gram


@compiled(fastmath=_FAST)
def block_moments(samples: Array, block: int) -> Array:
    """The mean and the mean square of each block, as two rows."""
    out = np.empty((2, len(samples) // block))
    for b in range(out.shape[1]):
        values, total, squares = samples[b * block :], 0.0, 0.0
        for n in range(block):
            total += values[n]
            squares += values[n] * values[n]
        out[0, b], out[1, b] = total / block, squares / block
    return out


@compiled()
def around_peaks(values: Array, height: float, before: int, after: int) -> np.ndarray:
    """True from `before` to `after` each peak that rises and falls by `height` in that span."""
    near = np.zeros(len(values), np.bool_)
    for n in range(len(values)):
        first, last = max(n - before, 0), min(n + after + 1, len(values))
        rise = fall = 0.0
        for k in range(first, n):
            rise = max(rise, values[n] - values[k])
        if rise > height or n < 2:
            for k in range(n, min(n + 2 * before, len(values))):
                fall = max(fall, values[n] - values[k])
            if fall > height or n > len(values) - 2 * before:
                for k in range(first, last):
                    near[k] = True
    return near
