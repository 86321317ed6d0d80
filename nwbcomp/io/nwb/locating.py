"""Finding a result's raw signals among the series of an ``NWBFile`` in memory."""

import bisect
from collections.abc import Iterator
from typing import Any

import neo
import numpy as np
import pynwb
import quantities as pq
from pynwb.icephys import IntracellularElectrode

from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Pair, same_rate
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.io.channel import unit_size
from nwbcomp.io.nwb.inputs import Inputs, checksum
from nwbcomp.io.nwb.nodes import LinkTarget, Stretch

# Most series differ from a signal within this many samples, and need not be read whole.
_FIRST_SAMPLES = 32


class Locator:
    """A signal is taken to be in a series only if the series gives the same times and values."""

    def __init__(self, nwbfile: pynwb.NWBFile) -> None:
        self._electrodes = nwbfile.icephys_electrodes
        self._series = [
            series
            for holder in (*nwbfile.acquisition.values(), *nwbfile.stimulus.values())
            for series in holder.all_children()
            if isinstance(series, pynwb.TimeSeries) and _is_readable(series.data)
        ]

    def inputs(self, pair: Pair) -> Inputs | None:
        """Where a voltage and a current are; None if the file lacks either."""
        response, stimulus = self._find(pair[0], pq.V), self._find(pair[1], pq.A)
        if response is None or stimulus is None:
            return None
        first, second = (checksum(t.place.data, *span) for *span, t in (response, stimulus))
        names = ("stimulus_description", "sweep_number", "gain")
        facts = {name: getattr(response[2].place, name, None) for name in names}
        return Inputs(response, stimulus, (first, second), facts)

    def electrode(self, inputs: Inputs, name: str | None, given: Any = None) -> LinkTarget:
        """The electrode that the user gave, or the response's, or the one with a name or alone."""
        response = inputs.response[2].place if inputs.response else None
        alone = list(self._electrodes.values()) if len(self._electrodes) == 1 else []
        candidates = [
            getattr(response, "electrode", None),
            self._electrodes.get(name or ""),
            *alone,
        ]
        if given is not None:
            candidates = [self._electrodes.get(given) if isinstance(given, str) else given]
        for electrode in candidates:
            if isinstance(electrode, IntracellularElectrode) and (
                self._electrodes.get(electrode.name) is electrode
            ):
                return LinkTarget(electrode.name, electrode)
        raise InputError(
            "the result is of no electrode that the NWB file has "
            f"({', '.join(self._electrodes) or 'it has none'}). Create one with "
            "nwbfile.create_icephys_electrode, and pass it as electrode=..."
        )

    def _find(self, signal: neo.AnalogSignal, unit: pq.Quantity) -> Stretch | None:
        trace, base = as_trace(signal, unit, "signal"), unit.dimensionality.string
        hint = str(signal.annotations.get("nwb_series", signal.name)).rpartition("/")[2]
        for series in sorted(self._series, key=lambda series: series.name != hint):
            size = unit_size(series.unit, base)
            for first in _starts(series, signal) if size else ():
                if all(
                    _is_same(_values(series, first, count) * size, trace[:count])
                    for count in (min(_FIRST_SAMPLES, len(trace)), len(trace))
                ):
                    return first, len(trace), LinkTarget(series.name, series)
        return None


def _is_readable(data: Any) -> bool:
    """An iterator or a placeholder has no samples to compare yet."""
    if isinstance(data, pynwb.H5DataIO):
        data = data.data
    return hasattr(data, "__getitem__") and hasattr(data, "__len__")


def _starts(series: pynwb.TimeSeries, signal: neo.AnalogSignal) -> Iterator[int]:
    """The index at which the series has the signal's first time, if it has its rate there."""
    start, rate, count = start_of(signal), rate_of(signal), len(signal)
    if series.rate is not None:
        first = round((start - series.starting_time) * rate)
        if same_rate(series.rate, rate) and 0 <= first <= len(series.data) - count:
            yield first
        return
    first = bisect.bisect_left(series.timestamps, start - 0.5 / rate)
    if first <= len(series.data) - count:
        ends = series.timestamps[first], series.timestamps[first + count - 1]
        if np.allclose(ends, [start, start + (count - 1) / rate], rtol=0, atol=0.5 / rate):
            yield first


def _values(series: pynwb.TimeSeries, first: int, count: int) -> np.ndarray:
    stored = np.asarray(series.data[first : first + count], dtype=np.float64).reshape(-1)
    return stored * series.conversion + series.offset


def _is_same(stored: np.ndarray, given: np.ndarray) -> bool:
    """Equal up to single precision, in which a signal may have been held."""
    return stored.shape == given.shape and np.allclose(
        stored, given, rtol=3e-7, atol=0, equal_nan=True
    )
