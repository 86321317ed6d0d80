"""A free-form kernel: the shapes that it is built from, and its weighted least-squares fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.errors import InputError
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

_FAST = {"reassoc", "contract", "nsz", "arcp"}
#: An eigenvalue below this share of the largest is a rounding error.
ROUNDING_SHARE = 1e-12
_RIDGE_SHARE = (
    1e-11  # A ridge of this share of the first entry outweighs the sums' rounding errors.
)


@dataclass(frozen=True, eq=False)
class Basis:
    """Taps at the lags from ``-before`` up to `after`, and exponentials of unit area from there.

    A kernel is a vector with one resistance for each of these shapes.
    """

    rate: float
    before: int
    after: int
    time_constants: Array

    @property
    def taps(self) -> int:
        """The number of single taps."""
        return self.before + self.after

    @cached_property
    def block(self) -> int:
        """The number of samples that share a weight."""
        return max(tuning.LEAST_BLOCK, round(tuning.BLOCK_S * self.rate))

    @cached_property
    def order(self) -> int:
        """The order of the noise's autoregressive model."""
        return max(tuning.LEAST_WHITENING_ORDER, round(tuning.WHITENING_S * self.rate))

    def __len__(self) -> int:
        return self.taps + len(self.time_constants)

    @cached_property
    def decays(self) -> Array:
        """Each exponential's factor per sample."""
        return np.exp(-1 / (self.rate * self.time_constants))

    @cached_property
    def knots(self) -> np.ndarray:
        """Lags at which a step response fixes its kernel."""
        last = tuning.LAST_KNOT_TIME_CONSTANTS * self.time_constants[-1] * self.rate
        count = int(tuning.KNOTS_PER_EXPONENTIAL * len(self.time_constants))
        later = np.unique(np.geomspace(1, last, count).round().astype(int))
        return np.concatenate([np.arange(-self.before, self.after), self.after - 1 + later])

    @cached_property
    def knot_times(self) -> Array:
        """The same in seconds."""
        return self.knots / self.rate

    def steps(self, lags: np.ndarray) -> Array:
        """Each shape's response to a unit step, with a row per lag."""
        taps = lags[:, None] >= np.arange(-self.before, self.after)
        return np.hstack([taps, 1 - self.decays ** np.maximum(lags[:, None] - self.after + 1, 0)])

    def steps_at(self, *seconds: float) -> Array:
        """Like `steps`, at times."""
        return self.steps(np.round(np.array(seconds) * self.rate))

    @cached_property
    def hertz(self) -> Array:
        """Frequencies at which a response fixes its kernel: even for the taps, and lower ones."""
        count = self.taps + 2
        even = (np.arange(count) + tuning.FREQUENCY_OFFSET) / count * self.rate / 2
        lowest = 1 / (2 * np.pi * self.time_constants[-1])
        return np.concatenate([np.geomspace(lowest, even[0], len(self.decays) - 1)[:-1], even])

    @cached_property
    def spectra(self) -> np.ndarray:
        """Each shape's frequency response, as a row."""
        delay, decays = np.exp(-2j * np.pi * self.hertz / self.rate), self.decays[:, None]
        taps = delay ** np.arange(-self.before, self.after)[:, None]
        return np.vstack([taps, delay**self.after * (1 - decays) / (1 - decays * delay)])

    @cached_property
    def from_steps(self) -> Array:
        """The matrix that turns a step response at `knots` into a kernel."""
        return np.asarray(np.linalg.pinv(self.steps(self.knots)), np.float64)


@lru_cache(maxsize=8)
def basis_for(rate: float) -> Basis:
    """The basis for a sampling rate."""
    if rate < tuning.LOWEST_RATE_HZ:
        raise InputError(
            f"the sampling rate is {rate:g} Hz, too low to tell an electrode from a cell. "
            "Check its unit; at least 1 kHz is needed, and 10 kHz is better."
        )
    fastest = max(tuning.FASTEST_EXPONENTIAL_S, tuning.FASTEST_EXPONENTIAL_SAMPLES / rate)
    return Basis(
        rate,
        max(tuning.LEAST_TAPS_BEFORE, round(tuning.TAPS_BEFORE_S * rate)),
        max(tuning.LEAST_TAPS_AFTER, round(tuning.TAPS_AFTER_S * rate)),
        np.geomspace(fastest, tuning.SLOWEST_EXPONENTIAL_S, tuning.EXPONENTIALS),
    )


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """All that some samples say about a kernel ``h``; or a stack of such, along a first axis.

    Their squared error, in units of the noise's variance, is a constant plus
    ``h @ gram @ h - 2 * h @ projection``.
    """

    gram: Array
    projection: Array

    @classmethod
    def stack(cls, parts: Sequence["NormalEquations"]) -> "NormalEquations":
        """Several as one stack."""
        return cls(np.array([p.gram for p in parts]), np.array([p.projection for p in parts]))

    def __sub__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.gram - other.gram, self.projection - other.projection)

    def summed(self, weights: Array) -> "NormalEquations":
        """Those of a stack's independent parts together."""
        gram = np.dot(weights[None], self.gram.reshape(len(weights), -1))
        return NormalEquations(gram.reshape(self.gram.shape[1:]), weights @ self.projection)

    def precision(self, spread: float = tuning.LARGEST_KERNEL_PART_OHMS) -> Array:
        """The inverse covariance of a kernel whose entries are not much larger than `spread`."""
        precision = self.gram.copy()
        diagonal = precision.reshape(*precision.shape[:-2], -1)[..., :: precision.shape[-1] + 1]
        diagonal += spread**-2 + _RIDGE_SHARE * diagonal[..., :1]
        return precision

    def solve(self, spread: float = tuning.LARGEST_KERNEL_PART_OHMS) -> Array:
        """The kernel that fits best; not for a stack."""
        return np.asarray(np.linalg.solve(self.precision(spread), self.projection), np.float64)

    def measure(self, rows: Array) -> tuple[Array, Array]:
        """The estimates and standard errors of ``rows @ kernel``."""
        solved = np.linalg.solve(self.precision(), rows.T)
        return self.projection @ solved, np.sqrt(np.abs(np.einsum("ij,ji->i", rows, solved)))

    def marginalised(self, shapes: Array) -> "NormalEquations":
        """What remains known if a random amount, of unit variance, of each column was added."""
        seen = shapes.T @ self.gram
        absorbed = np.linalg.solve(np.eye(shapes.shape[1]) + seen @ shapes, seen).swapaxes(-1, -2)
        lost = absorbed @ (self.projection @ shapes)[..., None]
        return NormalEquations(self.gram - absorbed @ seen, self.projection - lost[..., 0])


def combine(parts: NormalEquations) -> NormalEquations:
    """A stack together, with outliers weighed down and errors that match the parts' scatter."""
    count = len(parts.gram)
    if count == 1:
        return parts.summed(np.ones(1))
    covariances = np.linalg.inv(parts.precision())
    freedom = np.maximum(np.einsum("wij,wij->w", covariances, parts.gram), 1)
    # No part starts with more than the median say, so that a loud wrong one cannot take the lead.
    weights = np.minimum(1, _median(parts.gram[:, 0, 0]) / parts.gram[:, 0, 0])
    for _ in range(tuning.COMBINING_ROUNDS):
        pulls = parts.projection - parts.gram @ parts.summed(weights).solve()
        misfits = np.einsum("wi,wi->w", pulls, (covariances @ pulls[..., None])[..., 0]) / freedom
        usual = max(1.0, _median(misfits) * count / (count - 1))
        weights = 1 / np.maximum(usual, misfits / tuning.TOLERATED_DISAGREEMENT)
    return parts.summed(weights)


def _median(values: Array) -> float:
    """Like ``np.median``, in a tenth of the time for a few values."""
    ordered = np.sort(values)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def regress(
    target: Array, source: Array, slow: Array, decays: Array, weights: Array
) -> NormalEquations:
    """For `target` as a filter of `source`, with a constant left free.

    There is one weight for each block of samples. That makes the cost per sample proportional to
    the number of columns and not to its square; see `_complete_gram`.
    """
    (first_row, projection, totals), ends = _column_products(target, source, slow, weights)
    steps = np.concatenate([weights, [0.0]])
    steps[1:] -= weights
    gram = _complete_gram(first_row, (ends * steps) @ ends.T, decays)
    block, weight = len(target) // len(weights), weights.sum()
    mean = weights @ block_moments(target, block)[0] / weight
    centred = gram - totals[:, None] * (totals / (block * weight))
    return NormalEquations(centred, projection - mean * totals)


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
    # Four at a time, since each one alone would wait for its own last result. Where fewer are left,
    # the last is computed more than once.
    last = len(decays) - 1
    for i in range(0, len(decays), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = before[i], before[j], before[k], before[m]
        p, q, r, s = decays[i], decays[j], decays[k], decays[m]
        for n in range(len(samples)):
            x = samples[n]
            a, b, c, d = x + p * (a - x), x + q * (b - x), x + r * (c - x), x + s * (d - x)
            out[i, n], out[j, n], out[k, n], out[m, n] = a, b, c, d
    return out


@compiled(fastmath=_FAST)
def _column_products(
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
def _complete_gram(first_row: Array, changes: Array, decays: Array) -> Array:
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
