"""Finding a result's raw signals among the series of an ``NWBFile`` in memory."""

import bisect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import neo
import numpy as np
import pynwb
import quantities as pq
from pynwb.icephys import IntracellularElectrode, PatchClampSeries

from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Pair, same_rate
from nwbcomp.core.trace import Trace, as_trace, rate_of, start_of
from nwbcomp.core.units import Array
from nwbcomp.io.nwb.inputs import Inputs, checksum
from nwbcomp.io.nwb.nodes import LinkTarget, Stretch
from nwbcomp.io.nwb.outline import array_in
from nwbcomp.io.nwb.series import size_in_si

# Most series differ from a signal within this many samples, and need not be read whole.
_FIRST_SAMPLES = 32
# Two readings of one recording correlate this well despite rounding, and two recordings do not.
_SAME_NOISE = 0.9999


class Locator:
    """A search for signals in a file. A series matches only if it has the signal's values."""

    def __init__(self, nwbfile: pynwb.NWBFile) -> None:
        self._electrodes, self._rows = nwbfile.icephys_electrodes, nwbfile.intracellular_recordings
        self._acquired = _series_in(nwbfile.acquisition)
        self._series = self._acquired + _series_in(nwbfile.stimulus, nwbfile.stimulus_template)

    def is_foreign(self, voltage: neo.AnalogSignal) -> bool:
        """Return whether the file has intracellular recordings, and `voltage` is none of them.

        The voltage may have been read with another unit or on another clock, for example from the
        file that this one was converted from.
        """
        if not any(isinstance(series, PatchClampSeries) for series in self._acquired):
            return False
        trace, rows = as_trace(voltage, pq.V, "voltage"), self._rows
        listed = list(rows.category_tables["responses"]["response"].data[:]) if rows else []
        places = [(series, first) for first, _, series in listed if series in self._acquired]
        for series in self._series:
            places += [(series, first) for first in (0, *_starts(series, voltage))]
        return not any(_holds(*place, trace, _is_proportional) for place in places)

    def inputs(self, pair: Pair) -> Inputs | None:
        """Return where a voltage and a current are in the file, or None if it lacks either."""
        response, stimulus = self._find(pair[0], pq.V), self._find(pair[1], pq.A)
        if response is None or stimulus is None:
            return None
        first, second = (
            checksum(array_in(t.place.data), *span) for *span, t in (response, stimulus)
        )
        names = ("stimulus_description", "sweep_number", "gain")
        facts = {name: getattr(response[2].place, name, None) for name in names}
        return Inputs(response, stimulus, (first, second), facts)

    def electrode(self, inputs: Inputs, name: str | None, given: Any = None) -> LinkTarget:
        """Return the `given` electrode, or else the response's, the named one or the only one."""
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
            "The result matches no electrode in the NWB file "
            f"({', '.join(self._electrodes) or 'it has none'}). Create one with "
            "nwbfile.create_icephys_electrode, and pass it as electrode=..."
        )

    def _find(self, signal: neo.AnalogSignal, unit: pq.Quantity) -> Stretch | None:
        trace, base = as_trace(signal, unit, "signal"), unit.dimensionality.string
        hint = str(signal.annotations.get("nwb_series", signal.name)).rpartition("/")[2]
        for series in sorted(self._series, key=lambda series: series.name != hint):
            is_same = partial(_is_same, size_in_si(series.unit, base) or np.nan)
            firsts = list(_starts(series, signal))
            # A current takes its times from its voltage, so its own times (a template's, say) may
            # differ.
            if base == "A" and series.name == hint:
                firsts.append(int(signal.annotations.get("nwb_start", 0)))
            for first in firsts:
                if _holds(series, first, trace, is_same):
                    return first, len(trace), LinkTarget(series.name, series)
        return None


def _series_in(*folders: Mapping[str, Any]) -> list[pynwb.TimeSeries]:
    return [
        series
        for folder in folders
        for holder in folder.values()
        for series in holder.all_children()
        if isinstance(series, pynwb.TimeSeries)
    ]


def _starts(series: pynwb.TimeSeries, signal: neo.AnalogSignal) -> Iterator[int]:
    """Yield the index at which the series has the signal's first time, if the rates match there."""
    start, rate, count = start_of(signal), rate_of(signal), len(signal)
    if series.rate is not None:
        if same_rate(series.rate, rate):
            yield round((start - series.starting_time) * rate)
    elif (times := array_in(series.timestamps)) is not None:
        first = bisect.bisect_left(times, start - 0.5 / rate)
        if first <= len(times) - count:
            ends = times[first], times[first + count - 1]
            if np.allclose(ends, [start, start + (count - 1) / rate], rtol=0, atol=0.5 / rate):
                yield first


def _holds(
    series: pynwb.TimeSeries, first: int, trace: Trace, is_like: Callable[[Array, Array], bool]
) -> bool:
    """Return whether the series' values from an index on match `trace`, as `is_like` judges."""
    data = array_in(series.data)
    if (
        data is None
        or not 0 <= first <= len(data) - len(trace)
        or np.shape(data[0]) not in ((), (1,))
    ):
        return False
    for count in (min(_FIRST_SAMPLES, len(trace)), len(trace)):
        stored = np.asarray(data[first : first + count]).ravel()
        if stored.dtype.kind not in "fiu":
            return False
        if not is_like(stored.astype(float) * series.conversion + series.offset, trace[:count]):
            return False
    return True


def _is_same(size: float, stored: Array, given: Array) -> bool:
    """Return whether values are equal to single precision, in which a signal may have been held."""
    return size > 0 and np.allclose(stored * size, given, rtol=3e-7, atol=0, equal_nan=True)


def _is_proportional(stored: Array, given: Array) -> bool:
    """Return whether two signals differ only by a factor and an offset.

    The differences between successive samples are compared, since they hold the noise.
    """
    steps = np.nan_to_num(np.diff([stored, given]))
    if not steps.any(axis=1).all():
        return not steps.any()
    return abs(np.corrcoef(steps)[0, 1]) > _SAME_NOISE
