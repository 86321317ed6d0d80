"""A compensated sweep, as the user sees it: Neo signals and quantities."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar
from uuid import UUID, uuid4

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.corrections import Corrections, JunctionCorrection
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few
from nwbcomp.core.plausibility import recorded_length
from nwbcomp.core.stimulus import Stimulus
from nwbcomp.core.sweep import BIAS, STATED_JUNCTION, Sweep
from nwbcomp.core.trace import Trace, as_trace, rate_of, start_of
from nwbcomp.core.units import Array, magnitude, parse_unit

_DISPLAY_UNITS = {"ohms": pq.MOhm, "farads": pq.pF, "seconds": pq.ms, "volts": pq.mV}
_WHOLE_CURRENT = "The stored current was taken as the whole current, any holding current included."
#: The default tolerance: the largest residual error of a good trace, in volts.
TOLERANCE = 1e-3
# A tolerance of a whole spike's height can only be a wrong unit.
_LARGEST_TOLERANCE_V = 0.1


def checked_tolerance(tolerance: pq.Quantity | None) -> float:
    """Check the user's tolerance, and return it in volts."""
    volts = TOLERANCE if tolerance is None else magnitude(tolerance, pq.V, "tolerance")
    if not 0 < volts <= _LARGEST_TOLERANCE_V:
        raise InputError(f"tolerance is {tolerance}. Give a voltage above 0 and up to 100 mV.")
    return volts


@dataclass(frozen=True)
class Recipe:
    """The method and settings that are needed to run a compensation again.

    Attributes
    ----------
    method : str
        The method's registered name.
    version : int
        The method's version, which increases whenever its results change.
    settings : mapping
        The method's settings, ready for JSON.
    corrections : Corrections
        The junction potential, holding current and bridge setting that the user gave.
    calibrated : bool
        Whether the electrode was fitted beforehand, and not on the sweeps themselves.
    tolerance : float
        The largest residual error of a good trace, in volts.
    call : UUID
        An identifier that the results of one call share. Only such results can have been estimated
        together.
    membrane_tests : tuple of MembraneTestRecord
        The membrane tests that were found among the sweeps of that call.
    pooled : tuple
        The electrode's name and the sweep's name for each result of that call, in order.
    is_partial : bool
        Whether a stored run lacks some of those sweeps, so that its estimate cannot be repeated.
    """

    method: str
    version: int
    settings: Mapping[str, Any]
    corrections: Corrections = field(default_factory=Corrections)
    calibrated: bool = False
    tolerance: float = TOLERANCE
    call: UUID = field(default_factory=uuid4, compare=False, repr=False)
    membrane_tests: tuple[MembraneTestRecord, ...] = field(default=(), compare=False, repr=False)
    pooled: tuple[tuple[str | None, str | None], ...] = field(default=(), compare=False, repr=False)
    is_partial: bool = field(default=False, compare=False, repr=False)

    def junction_for(self, electrode: Electrode) -> JunctionCorrection:
        """Return the junction-potential correction of the sweep that `electrode` belongs to."""
        stated = electrode.parameters.get(STATED_JUNCTION)
        volts = float(stated.values[0]) if stated else None
        return JunctionCorrection(volts, self.corrections.junction_potential)


@dataclass(frozen=True, eq=False, repr=False)
class Compensation:
    """One compensated sweep. `nwbcomp.Result` describes the fields, and adds the verdict."""

    voltage: neo.AnalogSignal
    raw: neo.AnalogSignal
    current: neo.AnalogSignal
    electrode: Electrode
    recipe: Recipe
    cell_current: neo.AnalogSignal | None = None
    name: str | None = None
    electrode_name: str | None = None
    find_reference: Callable[[], Electrode | Skipped] | None = None
    corrected_current: neo.AnalogSignal | None = None
    stimulus: Stimulus | None = None

    @property
    def injected(self) -> neo.AnalogSignal:
        """The current that flowed and caused the voltage drop, in the units of `current`."""
        return injected_signal(self._injected, self.current)

    @property
    def junction(self) -> JunctionCorrection:
        """The liquid junction potential that was subtracted, here or at acquisition, in volts."""
        return self.recipe.junction_for(self.electrode)

    def as_sweep(self, raw: bool = False) -> Sweep:
        """Return the compensated voltage and the injected current in SI units, without a copy.

        Parameters
        ----------
        raw : bool
            Whether to take the recorded voltage instead.
        """
        signal = self.raw if raw else self.voltage
        volts, rate = as_trace(signal, pq.V, "voltage"), rate_of(signal)
        volts = replace(volts, recorded=recorded_length(volts, rate))
        bridge, current = self.recipe.corrections.bridge_balance, self._injected
        stimulus = self.stimulus and replace(self.stimulus, waveform=current)
        return Sweep(volts, current, rate, start_of(signal), bridge, stimulus=stimulus)

    @property
    def _injected(self) -> Trace:
        if self.corrected_current is not None:
            return as_trace(self.corrected_current, pq.A, "current")
        holding = self.recipe.corrections.holding_current or 0.0
        return replace(as_trace(self.current, pq.A, "current"), offset=holding)

    @cached_property
    def reference(self) -> Electrode | Skipped:
        """The default method's estimate of the electrode, on which the verdict is based."""
        if self.find_reference is None:
            return Skipped(
                "The result lacks the default method's estimate of the electrode. Pass a "
                "result that nwbcomp.compensate returned."
            )
        return self.find_reference()

    @property
    def resistance(self) -> neo.IrregularlySampledSignal:
        """The resistance that was subtracted: one estimate per window, at the windows' centres."""
        return self._series("resistance", self.electrode.resistance, "ohms")

    @property
    def resistance_error(self) -> neo.IrregularlySampledSignal:
        """One standard error of `resistance`; NaN for a method that gives none."""
        return self._series("resistance_error", self.electrode.resistance_error, "ohms")

    @property
    def parameters(self) -> dict[str, neo.IrregularlySampledSignal]:
        """Each fitted parameter over time, by name, with any error under ``<name>_error``."""
        series = {}
        for name, parameter in self.electrode.parameters.items():
            for label, values in ((name, parameter.values), (f"{name}_error", parameter.errors)):
                if values is not None:
                    series[label] = self._series(label, values, parameter.unit)
        return series

    @property
    def capacitance(self) -> neo.IrregularlySampledSignal | None:
        """The electrode's capacitance after neutralisation, if the method estimates it."""
        return self.parameters.get("capacitance")

    @property
    def time_constant(self) -> neo.IrregularlySampledSignal | None:
        """The electrode's time constant, if the method estimates it."""
        return self.parameters.get("time_constant")

    @property
    def jumps(self) -> pq.Quantity:
        """The times at which the electrode changed suddenly."""
        return (self.electrode.jumps + start_of(self.raw)) * pq.s

    @property
    def kernel(self) -> neo.AnalogSignal:
        """The voltage drop per unit current at each lag: a channel per window, lags as times."""
        return self.electrode.drop_signal()

    @property
    def voltage_error(self) -> pq.Quantity:
        """The RMS standard error of `voltage` that follows from `resistance_error`.

        At each moment, the error is the resistance's error times the current. The RMS covers the
        whole sweep, including times without current. In contrast, ``quality.leftover`` is the
        residual error while current flows.
        """
        electrode, total, count, done = self.electrode, 0.0, 0, 0
        for current in self._injected.chunks():
            times = (done + np.arange(len(current))) / electrode.rate
            error = np.interp(times, electrode.times, electrode.resistance_error)
            known = ~np.isnan(current)
            total += float(np.sum((error * current)[known] ** 2))
            count, done = count + int(known.sum()), done + len(current)
        return np.sqrt(total / count) * 1e3 * pq.mV

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt this result."""
        return list(self.electrode.warnings)

    @property
    def notes(self) -> list[str]:
        """Notes on how this result was obtained, and on the corrections that it includes."""
        corrections = self.recipe.corrections
        is_whole = corrections.holding_current is None and BIAS not in self.electrode.parameters
        conventions = corrections.notes(self.junction.stated)
        return [*self.electrode.notes, *[_WHOLE_CURRENT] * is_whole, *conventions]

    def __repr__(self) -> str:
        resistance = self.electrode.resistance / 1e6
        error = np.median(self.electrode.resistance_error) / 1e6
        text = f"{self.recipe.method}, {np.median(resistance):.1f}"
        text += " MOhm" if np.isnan(error) else f" +- {error:.1f} MOhm"
        if not self.electrode.has_resistance:
            text = f"{self.recipe.method}, no current"
        if np.ptp(resistance) >= 0.1:
            text += f" ({resistance.min():.1f} to {resistance.max():.1f})"
        text += f", {len(self.voltage) / self.electrode.rate:g} s"
        text += "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<{type(self).__name__}{f' {self.name!r}' if self.name else ''}: {text}>"

    def _series(self, name: str, values: Array, unit: str) -> neo.IrregularlySampledSignal:
        quantity = values * parse_unit(unit)
        return neo.IrregularlySampledSignal(
            (self.electrode.times + start_of(self.raw)) * pq.s,
            quantity.rescale(_DISPLAY_UNITS.get(unit, quantity.units)),
            name=name,
        )


def injected_signal(current: Trace, stored: neo.AnalogSignal) -> neo.AnalogSignal:
    """Return `current` with the units and timing of `stored`, sharing its samples if it can.

    The new signal omits the annotations of `stored`, which may ask for a bias to be added.
    """
    scale = as_trace(stored, pq.A, "current").scale
    values = current.samples
    if current.offset or current.scale != scale:
        values = current[:]
        values /= scale
    return neo.AnalogSignal(
        values[:, None],
        units=stored.units,
        sampling_rate=stored.sampling_rate.copy(),
        t_start=stored.t_start.copy(),
        name=stored.name,
    )


class _Named(Protocol):
    @property
    def name(self) -> str | None: ...


Item = TypeVar("Item", bound=_Named)


class SweepList(list[Item]):
    """A list of results, with the `skipped` sweeps. A sweep's name can be used as an index."""

    def __init__(self, results: Iterable[Item] = (), skipped: Iterable[Skipped] = ()) -> None:
        super().__init__(results)
        self.skipped = list(skipped)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            found = super().__getitem__(key)
            return type(self)(found) if isinstance(key, slice) else found
        named = [result for result in self if result.name == key]
        if len(named) > 1:
            raise KeyError(f"{len(named)} sweeps are called {key!r}. Select one by its position.")
        if named:
            return named[0]
        for skip in self.skipped:
            if skip.name == key:
                raise KeyError(f"{key} was skipped: {skip.reason}")
        names = first_few([repr(result.name) for result in self])
        raise KeyError(f"No sweep is called {key!r}. Name one of {names}.")

    def __contains__(self, item: object) -> bool:
        if isinstance(item, str):
            return any(result.name == item for result in self)
        return super().__contains__(item)
