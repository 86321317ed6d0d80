"""A Neo signal seen as SI numbers, without a copy of the whole."""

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

#: Samples worked on at a time: 2 MB, so that temporary arrays stay small however long a sweep is.
CHUNK = 1 << 18
_MANY_SAMPLES = 8 * CHUNK  # From here on, giving memory back is worth the time that it takes.


@dataclass(frozen=True, eq=False)
class Trace:
    """Samples that become float64 in SI units when sliced: ``trace[:]`` or ``trace[a:b]``.

    Every slice is a new array. Missing samples are NaN, as are all from `recorded` on.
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
        """The whole trace, in pieces of bounded size."""
        return (self[start : start + CHUNK] for start in range(0, len(self), CHUNK))

    def part(self, first: int, last: int) -> "Trace":
        """Return the samples from `first` to just before `last`, without a copy."""
        recorded = None if self.recorded is None else max(self.recorded - first, 0)
        return replace(self, samples=self.samples[first:last], recorded=recorded)

    def padded(self, start: int, stop: int) -> Array:
        """A slice that may reach past the ends, where the nearest sample is repeated."""
        first = min(max(start, 0), len(self) - 1)
        last = max(min(stop, len(self)), first + 1)
        values = self[first:last]
        if (first, last) == (start, stop):
            return values
        return values[np.clip(np.arange(start, stop), first, last - 1) - first]

    def extent(self) -> tuple[float, float]:
        """The lowest and the highest sample; NaN if all are missing."""
        ends = np.array([(np.fmin.reduce(part), np.fmax.reduce(part)) for part in self.chunks()])
        return float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))


def allocate(samples: int, dtype: type = float) -> np.ndarray:
    """Return an empty array for a whole sweep.

    glibc keeps up to 100 MB of freed temporary arrays, and cannot use them for one so large.
    """
    if samples > _MANY_SAMPLES and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Other C libraries lack it.
    return np.empty(samples, dtype)


def free_garbage(samples: int) -> None:
    """Collect the garbage now, if it may hold many `samples`.

    PyNWB and Matplotlib leave their callers' frames in cycles, and with them the callers' arrays.
    """
    if samples > _MANY_SAMPLES:
        gc.collect()


def loaded(signal: Any) -> Any:
    """Return what one of Neo's proxies stands for, and anything else as it is."""
    if not isinstance(signal, BaseProxy):
        return signal
    try:
        return signal.load()
    except (LookupError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"the samples of {signal.name!r} cannot be loaded ({error}). Keep their file open "
            "while its lazy block is in use."
        ) from error


def as_trace(signal: Any, unit: pq.Quantity, name: str) -> Trace:
    """The user's argument `name`, a one-channel AnalogSignal or its proxy, as a trace of `unit`."""
    symbol, signal = unit.dimensionality.string, loaded(signal)
    if isinstance(signal, neo.Block | neo.Segment):
        raise InputError(
            f"the {name} is a whole neo.{type(signal).__name__}, and one signal is expected. Pass "
            "one of its analog signals; or compensate it, and pass a result's voltage."
        )
    if not isinstance(signal, neo.AnalogSignal):
        raise InputError(
            f"the {name} is of type {type(signal).__name__}, not a neo.AnalogSignal, so its unit "
            f"or sampling rate is unknown. Wrap it: neo.AnalogSignal(samples, units={symbol!r}, "
            "sampling_rate=20 * quantities.kHz), with your own unit and rate."
        )
    scale = scale_to(signal, unit)
    if scale is None:
        raise InputError(
            f"the {name} is in {signal.dimensionality.string}, which does not convert to "
            f"{symbol}. Check that it is the right channel and has the right unit."
        )
    if signal.shape[1] != 1:
        raise InputError(
            f"the {name} has {signal.shape[1]} channels, and one is expected. "
            "Select one with signal[:, k]; time must be the first dimension."
        )
    if len(signal) == 0 or signal.dtype.kind not in "fiu":
        raise InputError(f"the {name} holds no real-valued samples. Check how it was loaded.")
    if not 0 < rate_of(signal) < np.inf:
        raise InputError(
            f"the {name} has a sampling rate of {signal.sampling_rate}. Give it a positive one."
        )
    return Trace(signal.magnitude[:, 0], scale)


def rate_of(signal: neo.AnalogSignal) -> float:
    """The sampling rate in hertz."""
    if signal.sampling_rate is None:
        raise InputError(
            "the signal has no sampling rate; Neo drops it in some arithmetic, such as -signal. "
            "Write signal * -1, or wrap the samples in a new neo.AnalogSignal."
        )
    scale = scale_to(signal.sampling_rate, pq.Hz)
    if scale is None:
        raise InputError(f"the sampling rate {signal.sampling_rate} is not a frequency. Use Hz.")
    return float(signal.sampling_rate.magnitude) * scale


def start_of(signal: neo.AnalogSignal) -> float:
    """The time of the first sample in seconds."""
    scale = scale_to(signal.t_start, pq.s)
    if scale is None:
        raise InputError(f"the signal starts at {signal.t_start}, which is not a time. Use s.")
    return float(signal.t_start.magnitude) * scale
