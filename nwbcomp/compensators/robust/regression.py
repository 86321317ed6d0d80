"""A free-form kernel: the shapes that it is built from, and its weighted least-squares fit.

Filters and sums over blocks of samples are written as matrix products. BLAS runs those as fast as a
compiled loop over the samples, and needs no compiler to be loaded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import frames
from nwbcomp.core.units import Array

#: An eigenvalue below this share of the largest is a rounding error.
ROUNDING_SHARE = 1e-12
# A ridge of this share of the first entry outweighs the sums' rounding errors.
_RIDGE_SHARE = 1e-11
# This floor, per square ohm, keeps the error finite for a window without information.
_LEAST_INFORMATION = 1e-20

# One row of a product yields this many decaying sums. Fewer leave BLAS idle, and more waste time on
# multiplying zeros.
_RUN = 32
_FORGOTTEN = 1e-30  # Smaller powers of a decay are set to zero, since subnormal numbers are slow.


def toeplitz(taps: Array, count: int) -> Array:
    """Return the matrix that filters a row of ``count + len(taps) - 1`` samples into `count`."""
    zeros = np.zeros(count - 1)
    return frames(np.concatenate([zeros, taps, zeros]), count)[::-1].copy()


def low_passes(samples: Array, decays: Array, before: Array, block: int = 1) -> Array:
    """Return a row per unit-gain low-pass filter: `before`, then its state after each block."""
    blocks = samples[: len(samples) // block * block].reshape(-1, block)
    added = low_pass_matrices(decays, block)[-1, :, len(decays) :] @ blocks.T
    return _decaying_sums(np.concatenate([before[:, None], added], axis=1), decays**block)


def low_pass_matrices(decays: Array, count: int) -> Array:
    """Return, for each sample, the matrix from the initial states and the samples to the states."""
    return _low_pass_matrices(tuple(decays.tolist()), count)


@lru_cache(maxsize=32)
def _low_pass_matrices(decays: tuple[float, ...], count: int) -> Array:
    factors, powers = np.array(decays), _powers(decays, count).transpose(2, 0, 1)
    of_states = (powers[..., 0] * factors)[..., None] * np.eye(len(decays))
    return np.concatenate([of_states, (1 - factors[:, None]) * powers], axis=2)


@lru_cache(maxsize=32)
def _powers(decays: tuple[float, ...], count: int) -> Array:
    """Return, for each decay d, the matrix with ``d ** (j - i)`` in row i and column j >= i."""
    lags = np.abs(np.arange(count) - np.arange(count)[:, None])
    powers = np.triu(np.array(decays)[:, None, None] ** lags)
    return powers * (powers > _FORGOTTEN)


def _decaying_sums(added: Array, decays: Array) -> Array:
    """Compute ``sums[n] = decay * sums[n - 1] + added[n]`` along each row, with its own decay."""
    rows, count = added.shape
    runs = np.concatenate([added, np.zeros((rows, -count % _RUN))], axis=1).reshape(rows, -1, _RUN)
    powers = _powers(tuple(decays.tolist()), _RUN)
    if count > _RUN:  # The sums at the runs' ends obey the same equation, and start the next runs.
        ends = _decaying_sums((runs[:, :-1] @ powers[..., -1:])[..., 0], decays**_RUN)
        runs[:, 1:, 0] += decays[:, None] * ends
    return (runs @ powers).reshape(rows, -1)[:, :count]


@dataclass(frozen=True, eq=False)
class Basis:
    """The shapes from which a free-form kernel is built.

    The shapes are single samples at the lags from ``-before`` up to `after`, followed by
    exponentials of unit area. A kernel is a vector with one resistance for each shape.
    """

    rate: float
    before: int
    after: int
    time_constants: Array

    @property
    def taps(self) -> int:
        """The number of shapes that are single samples."""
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
        """The lags at which the values of a step response determine its kernel."""
        last = tuning.LAST_KNOT_TIME_CONSTANTS * self.time_constants[-1] * self.rate
        count = int(tuning.KNOTS_PER_EXPONENTIAL * len(self.time_constants))
        later = np.unique(np.geomspace(1, last, count).round().astype(int))
        return np.concatenate([np.arange(-self.before, self.after), self.after - 1 + later])

    @cached_property
    def knot_times(self) -> Array:
        """The lags of the knots, in seconds."""
        return self.knots / self.rate

    def steps(self, lags: np.ndarray) -> Array:
        """Return each shape's response to a unit step, with a row per lag."""
        taps = lags[:, None] >= np.arange(-self.before, self.after)
        return np.hstack([taps, 1 - self.decays ** np.maximum(lags[:, None] - self.after + 1, 0)])

    def steps_at(self, *seconds: float) -> Array:
        """Return each shape's response to a unit step, with a row for each time in `seconds`."""
        return self.steps(np.round(np.array(seconds) * self.rate))

    @cached_property
    def hertz(self) -> Array:
        """The frequencies that determine a kernel: an even grid, and lower ones for the decays."""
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
    """Return the basis for a sampling rate."""
    if rate < tuning.LOWEST_RATE_HZ:
        raise InputError(
            f"The sampling rate is {rate:g} Hz, which is too low to distinguish an electrode from "
            "a cell. Check its unit. At least 1 kHz is needed, and 10 kHz is better."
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
    """The normal equations for a kernel ``h``, or a stack of them along a first axis.

    The samples' squared error, in units of the noise's variance, is a constant plus
    ``h @ gram @ h - 2 * h @ projection``.
    """

    gram: Array
    projection: Array

    @classmethod
    def stack(cls, parts: Sequence["NormalEquations"]) -> "NormalEquations":
        """Stack several sets of equations along a new first axis."""
        return cls(np.array([p.gram for p in parts]), np.array([p.projection for p in parts]))

    def __sub__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.gram - other.gram, self.projection - other.projection)

    def summed(self, weights: Array) -> "NormalEquations":
        """Return the weighted sum of a stack of independent equations."""
        gram = np.dot(weights[None], self.gram.reshape(len(weights), -1))
        return NormalEquations(gram.reshape(self.gram.shape[1:]), weights @ self.projection)

    def precision(self, spread: float = tuning.LARGEST_KERNEL_PART_OHMS) -> Array:
        """Return the inverse covariance of a kernel whose entries hardly exceed `spread`."""
        precision = self.gram.copy()
        diagonal = precision.reshape(*precision.shape[:-2], -1)[..., :: precision.shape[-1] + 1]
        diagonal += spread**-2 + _RIDGE_SHARE * diagonal[..., :1]
        return precision

    def solve(self, spread: float = tuning.LARGEST_KERNEL_PART_OHMS) -> Array:
        """Return the kernel that fits best."""
        return np.asarray(np.linalg.solve(self.precision(spread), self.projection), np.float64)

    def measure(self, rows: Array) -> tuple[Array, Array]:
        """Return the estimates and standard errors of ``rows @ kernel``."""
        solved = np.linalg.solve(self.precision(), rows.T)
        return self.projection @ solved, np.sqrt(np.abs(np.einsum("ij,ji->i", rows, solved)))

    def along(self, directions: Array, starts: Array) -> tuple[Array, Array]:
        """Return how far each stacked kernel is from its start along its direction, and the error.

        The error grows with the misfit that remains after this move, because such a misfit suggests
        a disturbance.
        """
        pulls = self.projection - (self.gram @ starts[..., None])[..., 0]
        weighed = (self.gram @ directions[..., None])[..., 0]
        information = np.maximum(np.sum(weighed * directions, axis=1), _LEAST_INFORMATION)
        moves = np.sum(pulls * directions, axis=1) / information
        left = pulls - moves[:, None] * weighed
        solved = np.linalg.solve(self.precision(), left[..., None])[..., 0]
        misfits = np.sum(left * solved, axis=1) / self.gram.shape[-1]
        return moves, np.sqrt(np.maximum(misfits, 1) / information)

    def marginalised(self, shapes: Array) -> "NormalEquations":
        """Return the stack after allowing for a standard normal amount of each of `shapes`."""
        seen = shapes.swapaxes(1, 2) @ self.gram
        absorbed = np.linalg.solve(np.eye(shapes.shape[-1]) + seen @ shapes, seen).swapaxes(1, 2)
        lost = absorbed @ (self.projection[:, None] @ shapes).swapaxes(1, 2)
        return NormalEquations(self.gram - absorbed @ seen, self.projection - lost[..., 0])


def combine(parts: NormalEquations) -> NormalEquations:
    """Sum a stack, giving outliers less weight and scaling the errors to the parts' scatter."""
    count = len(parts.gram)
    if count == 1:
        return parts.summed(np.ones(1))
    covariances = np.linalg.inv(parts.precision())
    freedom = np.maximum(np.einsum("wij,wij->w", covariances, parts.gram), 1)
    # No part starts with more than the median information, so that a strong but wrong part cannot
    # dominate.
    weights = np.minimum(1, _median(parts.gram[:, 0, 0]) / parts.gram[:, 0, 0])
    for _ in range(tuning.COMBINING_ROUNDS):
        pulls = parts.projection - parts.gram @ parts.summed(weights).solve()
        misfits = np.einsum("wi,wi->w", pulls, (covariances @ pulls[..., None])[..., 0]) / freedom
        usual = max(1.0, _median(misfits) * count / (count - 1))
        weights = 1 / np.maximum(usual, misfits / tuning.TOLERATED_DISAGREEMENT)
    return parts.summed(weights)


def _median(values: Array) -> float:
    """Return the median, ten times faster than ``np.median`` for a few values."""
    ordered = np.sort(values)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def regress(rows: Array, block: int, decays: Array, weights: Array) -> NormalEquations:
    """Return the equations for a target as a filtered source plus a constant, weighted by block.

    `rows` has a row for each block of samples. A row holds the states of the source's low-pass
    filters before the block, the source from one sample before the longest lag to the shortest lag,
    the target, and a one.

    At each sample of a block, each column of the design matrix is a fixed combination of the
    block's row. So the products of the columns follow from those of the rows, which are far fewer.
    """
    weighted = rows * np.sqrt(weights)[:, None]
    products, states = weighted.T @ weighted, len(decays)
    width = len(products)
    # These are the positions in a row at a block's first sample.
    oldest, target = states + 1, width - block - 1
    taps = target - states - block
    # These are the columns' products with the rows at each sample, with the longest lag first.
    matrices = low_pass_matrices(decays, block)
    of_slow = matrices.reshape(-1, states + block) @ products[: states + block]
    of_slow = of_slow.reshape(block, states, width)
    # From one sample to the next, the lagged source and the target move on by one place in the row.
    by_taps = _shifted_sum(products[oldest:], block, taps, 1)
    sums = np.concatenate([by_taps[::-1], _shifted_sum(of_slow, block, states, states)])
    gram = np.empty((len(sums), len(sums)))
    gram[:, :taps] = sums[:, oldest : oldest + taps][:, ::-1]
    gram[:taps, taps:] = gram[taps:, :taps].T
    gram[taps:, taps:] = (of_slow[..., : states + block] @ matrices.swapaxes(1, 2)).sum(axis=0)
    of_taps = frames(products[-1, oldest:target], taps).sum(axis=0)[::-1]
    totals = np.concatenate([of_taps, of_slow[..., -1].sum(axis=0)])
    means = totals / (block * products[-1, -1])
    gram -= means[:, None] * totals
    return NormalEquations(gram, sums[:, target] - means * products[-1, target:-1].sum())


def _shifted_sum(products: Array, count: int, height: int, hop: int) -> Array:
    """Sum `count` matrices of `height` rows, each `hop` rows and one column after the last."""
    width = products.shape[-1]
    flat = np.concatenate([products.ravel(), np.zeros(count)])
    return frames(flat, height * width, hop * width + 1)[:count].sum(axis=0).reshape(height, width)
