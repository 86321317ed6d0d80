"""Convolution of a sweep with an electrode's kernels, in chunks that join exactly."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from nwbcomp.core.electrode import Electrode
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK, Trace, allocate
from nwbcomp.core.units import Array

#: The coefficients of the derivative per sample, by central differences, which add no delay.
SLOPE = np.array([-1, 9, -45, 0, 45, -9, 1])[::-1] / 60

# Overlap-save is most efficient with FFTs several kernels long. Short FFTs are mostly overhead.
_FFT_KERNELS, _SHORTEST_FFT = 6, 1024


def membrane_potential(sweep: Sweep, electrode: Electrode) -> Array:
    """Return the voltage minus the electrode's drop, in volts, after any deconvolution kernel."""
    potential = allocate(len(sweep))
    for span, drop in filtered(sweep.current, electrode, "drop"):
        np.subtract(sweep.voltage[span], drop, out=potential[span])
    if "deconvolution" not in electrode.kernels:
        return potential
    restored = np.empty(len(sweep))
    for span, values in filtered(Trace(potential), electrode, "deconvolution"):
        restored[span] = values
    return restored


def cell_current(sweep: Sweep, electrode: Electrode) -> Array | None:
    """Return the current that entered the cell in amperes, or None without a shunt kernel."""
    if "shunt" not in electrode.kernels:
        return None
    current = np.empty(len(sweep))
    for span, values in filtered(sweep.current, electrode, "current_transfer"):
        current[span] = values
    for span, values in filtered(sweep.voltage, electrode, "shunt"):
        current[span] -= values
    return current


def filtered(trace: Trace, electrode: Electrode, name: str) -> Iterator[tuple[slice, Array]]:
    """Yield `trace` filtered by the electrode's kernel `name`, in consecutive chunks.

    Before its first sample, and across missing ones, the trace is taken to hold its value.
    """
    kernel = electrode.kernels[name]
    history = kernel.taps.shape[1] - 1 - kernel.lead
    for first, last, rows in stretches(electrode, len(trace)):
        if np.array_equal(kernel.taps[rows[0]], kernel.taps[rows[-1]]):
            rows = rows[:1]
        for start in range(first, last, CHUNK):
            stop = min(start + CHUNK, last)
            samples = trace.padded(start - history, stop + kernel.lead)
            held = hold_over_gaps(samples)
            outputs = convolve(held, kernel.taps[rows])
            values = outputs[0]
            if len(rows) == 2:
                left, right = electrode.times[rows] * electrode.rate
                outputs[1] -= values
                outputs[1] *= (np.arange(start, stop, dtype=float) - left) * (1 / (right - left))
                values += outputs[1]
            if held is not samples:
                values[np.isnan(samples[history : history + stop - start])] = np.nan
            yield slice(start, stop), values


def convolve(samples: Array, taps: Array) -> Array:
    """Convolve `samples` with each row of `taps` by overlap-save, where they overlap fully."""
    overlap = taps.shape[1] - 1
    if overlap == 0:
        return taps * samples
    count = len(samples) - overlap
    size = fft.next_fast_len(
        min(max(_FFT_KERNELS * overlap, _SHORTEST_FFT), len(samples)), real=True
    )
    step = size - overlap
    padded = np.zeros(-(-count // step) * step + overlap)
    padded[: len(samples)] = samples
    blocks = frames(padded, size, step)
    outputs = fft.irfft(fft.rfft(blocks) * fft.rfft(taps, size)[:, None], size)
    return outputs[:, :, overlap:].reshape(len(taps), -1)[:, :count]


def frames(samples: Array, length: int, hop: int = 1) -> Array:
    """Return a view of the last axis as overlapping rows of `length`, one every `hop` samples.

    This replaces ``sliding_window_view``, whose checks often take longer than the work itself.
    """
    samples = np.ascontiguousarray(samples)
    shape = *samples.shape[:-1], (samples.shape[-1] - length) // hop + 1, length
    strides = *samples.strides[:-1], hop * samples.itemsize, samples.itemsize
    return np.ndarray(shape, samples.dtype, samples, strides=strides)


def bin_means(samples: Trace | Array, size: int) -> Array:
    """Return the mean of each whole run of `size` samples."""
    if isinstance(samples, Trace):  # Working in chunks limits the memory.
        stride = CHUNK // size * size
        starts = range(0, len(samples), stride)
        return np.concatenate([bin_means(samples[k : k + stride], size) for k in starts])
    return samples[: len(samples) // size * size].reshape(-1, size) @ np.ones(size) / size


def find_runs(mask: np.ndarray) -> np.ndarray:
    """Return the first and one-past-last index of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def hold_over_gaps(samples: Array) -> Array:
    """Replace each NaN by the last value before it, or at the start by the first value after."""
    missing = np.isnan(samples)
    if not missing.any():
        return samples
    source = np.maximum.accumulate(np.where(missing, missing.argmin(), np.arange(len(samples))))
    return np.nan_to_num(samples[source])


def stretches(electrode: Electrode, length: int) -> Iterator[tuple[int, int, list[int]]]:
    """Yield ranges of samples, each with the window that applies or the two to interpolate."""

    def sample(time: float) -> int:
        return min(max(math.ceil(time * electrode.rate - 1e-6), 0), length)

    times, jumps = electrode.times, electrode.jumps
    yield 0, sample(times[0]), [0]
    for row in range(len(times) - 1):
        first, last = sample(times[row]), sample(times[row + 1])
        between = jumps[(jumps > times[row]) & (jumps <= times[row + 1])]
        if len(between):
            yield first, sample(between[0]), [row]
            yield sample(between[0]), last, [row + 1]
        else:
            yield first, last, [row, row + 1]
    yield sample(times[-1]), length, [len(times) - 1]
