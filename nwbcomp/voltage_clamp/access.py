"""Stage 3: the time course of the whole access resistance, from all its measurements."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.smoothing import Readings, smooth
from nwbcomp.core.electrode import ACCESS, Electrode
from nwbcomp.core.sweep import AccessMeasurement
from nwbcomp.core.units import Array
from nwbcomp.voltage_clamp.kernels import PassiveSoma
from nwbcomp.voltage_clamp.sweeps import RigSetting, SweepSurvey
from nwbcomp.voltage_clamp.transients import DIAL_ERROR, CellFit

_LEAST_GAP_S = 1e-3  # The tracker divides by the gap between readings, so it must not be zero.
_OUTSIDE_SCATTER = 0.02  # Other measurements follow a change to within about this fraction.
_LEAK_SCALE = 0.1  # A change of the leak matters from this fraction of the access conductance.
_NO_SWEEP = -1


def measure_access(electrodes: Iterable[tuple[float, Electrode]]) -> list[AccessMeasurement]:
    """Return the access over time, from the start and the electrode estimate of each sweep."""
    return [
        AccessMeasurement(
            start + float(time), float(value), float(error), is_test=False, cell=electrode.cell
        )
        for start, electrode in electrodes
        if ACCESS in electrode.parameters
        for time, value, error in zip(
            electrode.times,
            electrode.parameters[ACCESS].values,
            electrode.errors_of(ACCESS),
            strict=True,
        )
    ]


@dataclass(frozen=True, eq=False)
class AccessSource:
    """Readings of the access in ohms, each with its own `scatter` and all with a shared `error`.

    The `offset` is what the comparison with the other sources adds to the `values`.
    """

    times: Array
    sweeps: np.ndarray
    values: Array
    scatter: Array
    error: float
    offset: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PulseSource(AccessSource):
    """The readings of test pulses against one `fit`."""

    fit: CellFit
    amplifier: RigSetting

    @classmethod
    def of(cls, fit: CellFit, surveys: Mapping[int, SweepSurvey]) -> Self:
        """Return a fit's readings as whole access resistances, before the amplifier's share."""
        sweeps = np.array([reading.sweep for reading in fit.readings])
        times = np.array([surveys[one.sweep].start + one.time for one in fit.readings])
        amplifier = surveys[sweeps[0]].amplifier
        read = np.transpose([(one.resistance, one.error) for one in fit.readings])
        # A transient that the amplifier altered is only as accurate as the amplifier's dials.
        whole = (fit.chain.dial if amplifier.hidden else fit.resistance) / amplifier.kept
        of_dial = DIAL_ERROR * whole * (1 if amplifier.hidden else 1 - amplifier.kept)
        error = np.hypot(fit.error * fit.resistance, of_dial)
        values, scatter = read / amplifier.kept
        return cls(
            times, sweeps, values, scatter, error / amplifier.kept, fit=fit, amplifier=amplifier
        )

    def cell_at(self, time: float) -> PassiveSoma:
        """Return the fitted cell with the leak of that time, which a drug may have changed."""
        excess = self.fit.cell.excess + self.offset * self.amplifier.kept
        return replace(self.fit.cell, leak=float(np.interp(time, *self._leaks)), excess=excess)

    @cached_property
    def _leaks(self) -> tuple[Array, Array]:
        first = np.flatnonzero([reading.is_onset for reading in self.fit.readings])
        leaks, errors = np.transpose([(r.leak, r.leak_error) for r in self.fit.readings])[:, first]
        scale = np.full(len(leaks), self.fit.cell.leak + _LEAK_SCALE / self.fit.resistance)
        values, _, _ = _smoothed(self.times[first], self.sweeps[first], leaks, errors, scale)
        return self.times[first], np.maximum(values, 0)


def outside_sources(measurements: Sequence[AccessMeasurement]) -> list[AccessSource]:
    """Return a source for each membrane test, and one for all of the current clamp."""
    clamp = sorted((one for one in measurements if not one.is_test), key=lambda one: one.time)
    sources = []
    for members in filter(None, [*([one] for one in measurements if one.is_test), clamp]):
        times, values, errors = np.transpose([one[:3] for one in members])
        least = float(errors.min())
        scatter = np.sqrt(errors**2 - least**2 + (_OUTSIDE_SCATTER * values) ** 2)
        sources.append(AccessSource(times, np.full(len(times), _NO_SWEEP), values, scatter, least))
    return sources


def reconcile(sources: Sequence[AccessSource]) -> list[AccessSource]:
    """Return each source with its offset and error after comparison with the other sources.

    Two sources are compared where they are nearest in time, allowing for drift. If they disagree,
    the access has changed. All sources misjudge the cell's fastest charging in the same way, so
    several together are no more certain than the best of them.
    """
    reconciled = []
    for source in sources:
        found = [(0.0, source.error)]
        for other in (one for one in sources if one is not source):
            places = np.interp(source.times, other.times, np.arange(len(other.times)))
            nearest = np.rint(places).astype(int)
            gaps = np.abs(source.times - other.times[nearest])
            here, there = gaps.argmin(), nearest[gaps.argmin()]
            drift = tuning.DRIFT_BETWEEN_FILES * other.values[there] * np.sqrt(gaps.min())
            error = np.linalg.norm([other.error, drift, source.scatter[here], other.scatter[there]])
            offset = other.values[there] - source.values[here]
            if abs(offset) < tuning.CLEAR_ERRORS * np.hypot(source.error, error):
                found.append((offset, float(error)))
        offsets, errors = np.transpose(found)
        offset = float(np.average(offsets, weights=errors**-2))
        reconciled.append(replace(source, offset=offset, error=float(errors.min())))
    return reconciled


class AccessTrack:
    """The whole access resistance at any time, from one source or more."""

    def __init__(self, sources: Sequence[AccessSource]) -> None:
        table = np.hstack(
            [
                (s.times, s.sweeps, s.values + s.offset, s.scatter, np.full(len(s.times), s.error))
                for s in sources
            ]
        )
        times, sweeps, values, scatter, shared = table[:, np.argsort(table[0], kind="stable")]
        smoothed, relative, trusted = _smoothed(times, sweeps, values, scatter, values)
        self._times, self._values = times[trusted], smoothed[trusted]
        self._errors, self._sweeps = np.hypot(relative, shared)[trusted], sweeps[trusted]
        self._aside, self._aside_by = sweeps[~trusted], np.abs(values - smoothed)[~trusted]

    def at(self, times: Array, sweep: int) -> tuple[Array, Array]:
        """Return the resistance and its standard error at `times` within a `sweep`."""
        values, errors = (np.interp(times, self._times, x) for x in (self._values, self._errors))
        after = np.searchsorted(self._times, times)
        sides = np.clip([after - 1, after], 0, len(self._times) - 1)
        distances = np.abs(times - self._times[sides])
        drift = tuning.DRIFT_BETWEEN_FILES * values * np.sqrt(distances.min(axis=0))
        # A change between two readings may have come at any moment.
        place = distances.min(axis=0) / np.maximum(distances.sum(axis=0), _LEAST_GAP_S)
        change = np.ptp(self._values[sides], axis=0) * np.sqrt(place * (1 - place))
        # If the tracker rejected all of a sweep's readings, they may still have been right.
        aside = self._aside_by[self._aside == sweep]
        doubt = aside.min() if len(aside) and sweep not in self._sweeps else 0.0
        return values, np.sqrt(errors**2 + drift**2 + change**2 + doubt**2)


def _smoothed(
    times: Array, sweeps: np.ndarray, values: Array, errors: Array, scale: Array
) -> tuple[Array, Array, np.ndarray]:
    """Return the tracker's values and errors for readings in order, and which it trusts."""
    if len(times) == 1:
        return values, errors, np.ones(1, bool)
    gaps = np.maximum(np.diff(times, prepend=times[0]), _LEAST_GAP_S)
    seen, bridges = np.minimum(gaps, tuning.LONGEST_PAUSE_S), np.full(len(times), np.nan)
    numbers = np.cumsum(np.diff(sweeps, prepend=sweeps[0]) != 0)
    track = smooth(Readings(np.cumsum(seen), numbers, values, errors, scale, bridges, gaps - seen))
    return track.values, track.errors, track.trusted
