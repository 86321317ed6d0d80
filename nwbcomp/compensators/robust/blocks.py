"""Filters and sums over blocks of samples, written as matrix products.

BLAS runs those as fast as a compiled loop over the samples, and needs no compiler to be loaded.
"""

from functools import lru_cache

import numpy as np

from nwbcomp.core.filtering import frames
from nwbcomp.core.units import Array

# Decaying sums that one row of a product yields: fewer idle BLAS, and more multiply zeros.
_RUN = 32
_FORGOTTEN = 1e-30  # Smaller powers of a decay are set to zero, since subnormal numbers are slow.


def toeplitz(taps: Array, count: int) -> Array:
    """The matrix from ``count + len(taps) - 1`` samples, as a row, to `count` filtered ones."""
    zeros = np.zeros(count - 1)
    return frames(np.concatenate([zeros, taps, zeros]), count)[::-1].copy()


def low_passes(samples: Array, decays: Array, before: Array, block: int = 1) -> Array:
    """The states of low-passes of unit gain, a row each: `before`, and then after each block."""
    blocks = samples[: len(samples) // block * block].reshape(-1, block)
    added = low_pass_matrices(decays, block)[-1, :, len(decays) :] @ blocks.T
    return _decaying_sums(np.concatenate([before[:, None], added], axis=1), decays**block)


def low_pass_matrices(decays: Array, count: int) -> Array:
    """For each of `count` samples, from the earlier states and the samples to the states then."""
    return _low_pass_matrices(tuple(decays.tolist()), count)


@lru_cache(maxsize=32)
def _low_pass_matrices(decays: tuple[float, ...], count: int) -> Array:
    factors, powers = np.array(decays), _powers(decays, count).transpose(2, 0, 1)
    of_states = (powers[..., 0] * factors)[..., None] * np.eye(len(decays))
    return np.concatenate([of_states, (1 - factors[:, None]) * powers], axis=2)


@lru_cache(maxsize=32)
def _powers(decays: tuple[float, ...], count: int) -> Array:
    """For each decay d, the matrix with ``d ** (j - i)`` in row i and column j >= i."""
    lags = np.abs(np.arange(count) - np.arange(count)[:, None])
    powers = np.triu(np.array(decays)[:, None, None] ** lags)
    return powers * (powers > _FORGOTTEN)


def _decaying_sums(added: Array, decays: Array) -> Array:
    """``sums[n] = decay * sums[n - 1] + added[n]`` along each row, with that row's decay."""
    rows, count = added.shape
    runs = np.concatenate([added, np.zeros((rows, -count % _RUN))], axis=1).reshape(rows, -1, _RUN)
    powers = _powers(tuple(decays.tolist()), _RUN)
    if count > _RUN:  # The sums at the runs' ends obey the same equation, and start the next runs.
        ends = _decaying_sums((runs[:, :-1] @ powers[..., -1:])[..., 0], decays**_RUN)
        runs[:, 1:, 0] += decays[:, None] * ends
    return (runs @ powers).reshape(rows, -1)[:, :count]
