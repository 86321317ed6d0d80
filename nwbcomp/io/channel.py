"""One signal during one sweep, whose samples are read only when they are needed."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import JUNCTION, LOWPASS
from nwbcomp.core.trace import allocate
from nwbcomp.core.units import Array, magnitude, parse_unit

_UNITS = {"V": pq.V, "A": pq.A}
_READ_SAMPLES = 1 << 20  # A read of this size takes at most 8 MB, and spans several HDF5 chunks.
# NWB has no field for a junction potential, so a series' description holds it in these words. They
# are parsed on reading, and must not change.
_CORRECTED = "It is corrected for a liquid junction potential of {} mV."
_CORRECTED_PATTERN = re.compile(_CORRECTED.format(r"(-?\d+(?:\.\d+)?(?:e[+-]\d\d)?)"))


@dataclass(frozen=True, eq=False)
class Channel:
    """Samples whose values, in `unit`, are ``stored * conversion + offset``.

    Attributes
    ----------
    unit : str
        The unit as the file spells it, or empty if the file states none.
    read : callable
        A function that returns the stored samples from one index up to another.
    count, first : int
        How many samples belong to the sweep, and the index of the first.
    rate, start : float
        The sampling rate in hertz (NaN if unknown), and the time of the first sample in seconds.
    path : str or None
        The path of the series, if the channel is in an NWB file.
    lowpass : float or None
        The corner frequency of the low-pass filter in hertz, if the file states one.
    junction : float or None
        The liquid junction potential in volts that was subtracted before a voltage was stored.
    """

    name: str
    unit: str
    read: Callable[[int, int], np.ndarray]
    count: int
    rate: float = np.nan
    start: float = 0.0
    conversion: float = 1.0
    offset: float = 0.0
    first: int = 0
    path: str | None = None
    lowpass: float | None = None
    junction: float | None = None

    @classmethod
    def of(cls, name: str, unit: str, samples: np.ndarray, **details: Any) -> Self:
        """Return a channel for samples that are in memory or in a memory-mapped file."""
        return cls(name, unit, lambda first, last: samples[first:last], len(samples), **details)

    @property
    def is_sampled(self) -> bool:
        """Whether the channel has both samples and a sampling rate, as a usable signal must."""
        return bool(self.count and self.rate > 0)

    def holds(self, base: str) -> bool:
        """Return whether the channel's unit is a multiple of `base` (V, A or s)."""
        return unit_size(self.unit, base) is not None

    def in_si(self, base: str, size: float) -> Self:
        """Return this channel in the unit `base`, where its own unit is `size` times `base`."""
        return replace(
            self, unit=base, conversion=self.conversion * size, offset=self.offset * size
        )

    def part(self, skip: int, count: int) -> Self:
        """Return the part of the channel that has the `count` samples after the first `skip`."""
        if not skip and count == self.count:
            return self
        start = self.start + skip / self.rate if skip else self.start
        return replace(self, first=self.first + skip, count=count, start=start)

    def stored(self) -> np.ndarray:
        """Return the samples as the file holds them."""
        try:
            return self.read(self.first, self.first + self.count)
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"The samples of {self.name!r} cannot be read ({error}). The file is damaged, or "
                "needs a compression filter that is not installed. Copy the file again."
            ) from error

    def in_memory(self) -> Self:
        """Return this channel with its samples in memory, so that the file can be closed."""
        # Outside NWB, the samples may be a view of a mapped file.
        held, shift = self.stored() if self.path else np.array(self.stored()), self.first
        return replace(self, read=lambda first, last: held[first - shift : last - shift])

    def values(self) -> Array:
        """Return the samples in `unit`, as a new array."""
        # Only the NWB reader is sure to return a part without reading or computing the whole.
        values, size = allocate(self.count), _READ_SAMPLES if self.path else max(self.count, 1)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, self.count, size):
                piece = values[first : first + size]
                stored = self.part(first, len(piece)).stored()
                np.multiply(stored, self.conversion, out=piece, dtype=np.float64)
        if self.offset:
            values += self.offset
        return values

    def head(self, count: int) -> Array:
        """Return the first `count` values, or none if reading fails (loading reports why)."""
        try:
            return self.part(0, count).values()
        except InputError:
            return np.empty(0)

    def signal(self, lean: bool = False) -> neo.AnalogSignal:
        """Return the channel, which must be in SI units, as a Neo signal.

        With `lean`, the signal keeps the stored samples, which may take less memory, and its unit
        includes the conversion factor.
        """
        unit = _UNITS[self.unit]
        if lean := lean and not self.offset and 0 < self.conversion < np.inf:
            unit = pq.CompoundUnit(f"{float(self.conversion)!r}*{self.unit}")
        annotations: dict[str, Any] = {}
        if self.path is not None:
            annotations |= {"nwb_series": self.path, "nwb_start": self.first}
        if self.lowpass and self.unit == "V":
            annotations[LOWPASS] = pq.Quantity(self.lowpass, pq.Hz)
        if self.junction and self.unit == "V":
            annotations[JUNCTION] = pq.Quantity(self.junction, pq.V)
        return neo.AnalogSignal(
            (self.stored() if lean else self.values())[:, None],
            units=unit,
            sampling_rate=pq.Quantity(self.rate, pq.Hz),
            t_start=pq.Quantity(self.start, pq.s),
            name=self.name,
            **annotations,
        )


def note_junction(description: str, volts: float | None) -> str:
    """Return a series' description, with a note of any junction potential that was subtracted."""
    return f"{description} {_CORRECTED.format(f'{volts * 1e3:.12g}')}" if volts else description


def noted_junction(description: str) -> float | None:
    """Return the junction potential, in volts, that `note_junction` added to a description.

    >>> noted_junction(note_junction("Recorded voltage.", 0.014)), noted_junction("Voltage.")
    (0.014, None)
    """
    found = _CORRECTED_PATTERN.search(description)
    return float(found[1]) / 1e3 if found else None


@lru_cache(maxsize=256)
def unit_size(text: str, base: str) -> float | None:
    """Return the size of the unit `text` in the unit `base`, or None if it does not convert.

    Case is ignored where a recording allows only one meaning: nobody means megavolts.

    >>> unit_size("PA", "A"), unit_size("mV", "A")
    (1e-12, None)
    """
    text = text.strip()
    if len(text) <= 2 and text[-1:].lower() == base.lower():
        text = text[:-1].lower() + base
    try:
        return magnitude(parse_unit(text), parse_unit(base), "the unit")
    except InputError:
        return None
