"""A view of a Neo signal as numbers in SI units, which avoids copying the whole signal."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import neo
import numpy as np
import quantities as pq
from neo.io.proxyobjects import BaseProxy

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, scale_to

#: The number of samples processed at a time (2 MB), which keeps temporary arrays small.
CHUNK = 1 << 18
_MANY_SAMPLES = 8 * CHUNK  # Above this size, releasing memory is worth its time.


@dataclass(frozen=True, eq=False)
class Trace:
    """Samples that become float64 in SI units when sliced: ``trace[:]`` or ``trace[a:b]``.

    Every slice is a new array. Missing samples are NaN, and so are all samples from `recorded` on.
    """

    samples: np.ndarray
    scale: float = 1.0
    offset: float = 0.0
    recorded: int | None = None

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, span: slice) -> Array:
        values = np.multiply(self.samples[span], self.scale, dtype=np.float64)
        if self.offset:
            values += self.offset
        if not np.isfinite(values).all():
            values[~np.isfinite(values)] = np.nan
        if self.recorded is not None:
            values[np.arange(*span.indices(len(self))) >= self.recorded] = np.nan
        return values

    def chunks(self) -> Iterator[Array]:
        """Yield the whole trace in chunks of limited size."""
        return (self[start : start + CHUNK] for start in range(0, len(self), CHUNK))

    def part(self, first: int, last: int) -> "Trace":
        """Return the samples from `first` to just before `last`, without a copy."""
        recorded = None if self.recorded is None else max(self.recorded - first, 0)
        return replace(self, samples=self.samples[first:last], recorded=recorded)

    def padded(self, start: int, stop: int) -> Array:
        """Return a slice that may reach past the ends, where the nearest sample is repeated."""
        first = min(max(start, 0), len(self) - 1)
        last = max(min(stop, len(self)), first + 1)
        values = self[first:last]
        if (first, last) == (start, stop):
            return values
        return values[np.clip(np.arange(start, stop), first, last - 1) - first]

    def extent(self) -> tuple[float, float]:
        """Return the lowest and the highest sample; NaN if all samples are missing."""
        ends = np.array([(np.fmin.reduce(part), np.fmax.reduce(part)) for part in self.chunks()])
        return float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))


def allocate(samples: int, dtype: type = float) -> np.ndarray:
    """Return an empty array for a whole sweep.

    glibc keeps up to 100 MB of freed temporary arrays, and cannot reuse them for so large an array.
    """
    if samples > _MANY_SAMPLES and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Other C libraries lack it.
    return np.empty(samples, dtype)


def free_garbage(samples: int) -> None:
    """Collect the garbage now, if it may hold many `samples`.

    PyNWB and Matplotlib leave their callers' frames in reference cycles, which keeps arrays alive.
    """
    if samples > _MANY_SAMPLES:
        gc.collect()


def loaded(signal: Any) -> Any:
    """Load a Neo proxy, and return any other object as it is."""
    if not isinstance(signal, BaseProxy):
        return signal
    try:
        return signal.load()
    except (LookupError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"The samples of {signal.name!r} cannot be loaded ({error}). Keep their file open "
            "while its lazy block is in use."
        ) from error


def as_trace(signal: Any, unit: pq.Quantity, name: str) -> Trace:
    """Return the user's argument `name`, a one-channel signal or proxy, as a trace in `unit`."""
    symbol, signal = unit.dimensionality.string, loaded(signal)
    if isinstance(signal, neo.Block | neo.Segment):
        raise InputError(
            f"The {name} is a whole neo.{type(signal).__name__}, but a single signal is expected. "
            "Pass one of its analog signals, or compensate it and pass a result's voltage."
        )
    if not isinstance(signal, neo.AnalogSignal):
        raise InputError(
            f"The {name} is of type {type(signal).__name__}, not a neo.AnalogSignal, so its unit "
            f"or sampling rate is unknown. Wrap it: neo.AnalogSignal(samples, units={symbol!r}, "
            "sampling_rate=20 * quantities.kHz), with your own unit and rate."
        )
    scale = scale_to(signal, unit)
    if scale is None:
        raise InputError(
            f"The {name} is in {signal.dimensionality.string}, which does not convert to "
            f"{symbol}. Check that it is the right channel and has the right unit."
        )
    if signal.shape[1] != 1:
        raise InputError(
            f"The {name} has {signal.shape[1]} channels, but one is expected. "
            "Select one with signal[:, k]; time must be the first dimension."
        )
    if len(signal) == 0 or signal.dtype.kind not in "fiu":
        raise InputError(f"The {name} holds no real-valued samples. Check how it was loaded.")
    if not 0 < rate_of(signal) < np.inf:
        raise InputError(
            f"The {name} has a sampling rate of {signal.sampling_rate}. Give it a positive one."
        )
    return Trace(signal.magnitude[:, 0], scale)


def rate_of(signal: neo.AnalogSignal) -> float:
    """Return a signal's sampling rate in hertz."""
    if signal.sampling_rate is None:
        raise InputError(
            "The signal has no sampling rate; Neo drops it in some arithmetic, such as -signal. "
            "Write signal * -1, or wrap the samples in a new neo.AnalogSignal."
        )
    scale = scale_to(signal.sampling_rate, pq.Hz)
    if scale is None:
        raise InputError(f"The sampling rate {signal.sampling_rate} is not a frequency. Use Hz.")
    return float(signal.sampling_rate.magnitude) * scale


def start_of(signal: neo.AnalogSignal) -> float:
    """Return the time of a signal's first sample in seconds."""
    scale = scale_to(signal.t_start, pq.s)
    if scale is None:
        raise InputError(f"The signal starts at {signal.t_start}, which is not a time. Use s.")
    return float(signal.t_start.magnitude) * scale
