"""A checked pair of voltage and current, on which every compensator and model works."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import check_magnitudes, recorded_length
from nwbcomp.core.stimulus import Stimulus
from nwbcomp.core.trace import Trace, as_trace, loaded, rate_of, start_of
from nwbcomp.core.units import magnitude, scale_to

#: The annotation that marks a signal as our output. Its value is the method's name.
COMPENSATED_BY = "compensated_by"
#: The annotation that gives the corner of a voltage's low-pass filter, as a quantity.
LOWPASS = "lowpass"
#: The electrode parameter that stores that corner, so that a replay uses the same value.
STATED_LOWPASS = "stated_lowpass"
#: The voltage's annotation, and the electrode parameter, for the bridge setting that a file states.
STATED_BRIDGE = "stated_bridge_balance"
#: The annotation that gives the liquid junction potential which a voltage is corrected for.
JUNCTION = "subtracted_junction_potential"
#: The electrode parameter that stores the junction potential subtracted from the raw voltage.
STATED_JUNCTION = "stated_junction_potential"
#: The annotation for a bias current that the file states and the stored current clearly lacks. The
#: bias is added, and the electrode estimate stores it in a parameter of the same name.
BIAS = "bias_current"
#: The annotation for a stated bias that the stored current may already include. It is not added.
UNCOUNTED_BIAS = "uncounted_bias_current"
#: The electrode parameter that stores the sweep's `Sweep.shift`.
COMMAND_SHIFT = "command_shift"
#: The annotation for the time that was subtracted from a signal's clock to make it start at zero.
ALIGNED_BY = "aligned_by"
#: These first samples are enough for a median, and few enough to come before the stimulus begins.
BASELINE_SAMPLES = 20

# A current that varies by less than this fraction of its size has only rounding errors.
_FLAT_SHARE = 1e-9

#: A sweep's voltage and current.
Pair = tuple[neo.AnalogSignal, neo.AnalogSignal]
Key = TypeVar("Key")
Item = TypeVar("Item")


class AccessMeasurement(NamedTuple):
    """A measurement of the whole access resistance from outside the sweeps being compensated.

    Attributes
    ----------
    time, resistance, error : float
        The time in seconds on the sweeps' clock, and the resistance and its error in ohms.
    is_test : bool
        Whether the measurement comes from a membrane test, and not from sweeps in current clamp.
    is_sound : bool
        False for a test that is too imprecise to be a prior. Such a test still reveals a wrong
        gain.
    input_resistance, capacitance : float
        The cell's input resistance and capacitance in a membrane test, in ohms and farads.
    cell : tuple of float
        The passive cell that was fitted in current clamp; see `Electrode`.
    """

    time: float
    resistance: float
    error: float
    is_test: bool = True
    is_sound: bool = True
    input_resistance: float = np.nan
    capacitance: float = np.nan
    cell: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Sweep:
    """One sweep's voltage and current, checked and in SI units.

    Parameters
    ----------
    voltage, current : Trace
        Two traces of equal length, which give volts and amperes when sliced. A compensation method
        receives the current that flowed, including any holding current.
    rate : float
        The sampling rate in hertz.
    start : float
        The time of the first sample in seconds.
    bridge_balance : float or None
        The amplifier's bridge setting in ohms, if the user gave it.
    has_minute_current : bool
        Whether the current was too small for any amplifier, and was replaced by zero.
    lowpass : float or None
        The corner of the voltage's filter in hertz, if its annotation ``lowpass`` states one.
    stated_bridge : float or None
        The bridge setting in ohms, if the voltage's annotation ``stated_bridge_balance`` gives one.
    measurements : tuple
        Other measurements of the access resistance, such as membrane tests. Each has a ``time`` in
        seconds, and a ``resistance`` and its ``error`` in ohms. Use a measurement as a prior only
        if it ``is_sound``.
    shift : float
        The seconds by which the stored current was delayed to align it with the voltage.
    stimulus : Stimulus or None
        The stimulus, once it has been recovered. `current` is then its clean waveform.

    Examples
    --------
    >>> voltage, current = nwbcomp.read("cell.nwb", sweeps=0).segments[0].analogsignals
    >>> sweep = Sweep.from_signals(voltage, current)
    >>> len(sweep), sweep.rate, round(float(sweep.current[:].min()) * 1e12)
    (20000, 20000.0, -200)
    """

    voltage: Trace
    current: Trace
    rate: float
    start: float = 0.0
    bridge_balance: float | None = None
    has_minute_current: bool = False
    lowpass: float | None = None
    stated_bridge: float | None = None
    measurements: tuple[AccessMeasurement, ...] = ()
    shift: float = 0.0
    stimulus: Stimulus | None = None

    def __len__(self) -> int:
        return len(self.voltage)

    @classmethod
    def from_signals(cls, voltage: Any, current: Any) -> "Sweep":
        """Check two Neo signals for units, alignment and plausible size.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal
            One channel each, at the same times, in any units of voltage and of current.
        """
        volts, amperes = check_pair(voltage, current)
        rate = rate_of(voltage)
        volts = replace(volts, recorded=recorded_length(volts, rate))
        if is_minute := check_magnitudes(volts, amperes):
            amperes = replace(amperes, samples=amperes.samples * 0)
        stated = lowpass_of(voltage), bridge_of(voltage)
        return cls(volts, amperes, rate, start_of(voltage), None, is_minute, *stated)

    def has_flat_current(self) -> bool:
        """Return whether the current never changes."""
        low, high = self.current.extent()
        return not high - low > _FLAT_SHARE * max(abs(low), abs(high))

    def gaps(self) -> np.ndarray:
        """Return the first and one-past-last sample of each gap in the voltage or the current."""
        edges: list[int] = []
        done, was_missing = 0, False
        for voltage, current in zip(self.voltage.chunks(), self.current.chunks(), strict=True):
            missing = np.isnan(voltage + current)
            edges.extend(done + np.flatnonzero(np.diff(missing, prepend=was_missing)))
            done, was_missing = done + len(missing), missing[-1]
        return np.array(edges + [done] * int(was_missing), dtype=int).reshape(-1, 2)

    def whole_parts(self, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the first and one-past-last sample of each stretch between the `gaps`.

        Parameters
        ----------
        gaps : ndarray, optional
            The result of `gaps`, if it has been computed already.
        """
        edges = (self.gaps() if gaps is None else gaps).ravel()
        bounds = np.concatenate([[0], edges, [len(self)]]).reshape(-1, 2)
        parts = bounds[bounds[:, 1] > bounds[:, 0]]
        return parts if len(parts) else bounds[:1]  # An all-missing sweep gets one empty stretch.

    def longest_whole_part(self) -> "Sweep":
        """Return the longest stretch of the sweep in which no sample is missing."""
        bounds = self.whole_parts()
        first, last = bounds[np.argmax(bounds[:, 1] - bounds[:, 0])]
        voltage, current = self.voltage.part(first, last), self.current.part(first, last)
        start = self.start + first / self.rate
        return replace(self, voltage=voltage, current=current, start=start, stimulus=None)


class OnDemand(Sequence[Item]):
    """A sequence that loads the item of a key each time it is asked for, and keeps none."""

    def __init__(self, load: Callable[[Key], Item], keys: Sequence[Key]) -> None:
        self._load: Callable[[Any], Item] = load
        self._keys: Sequence[Any] = keys

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return OnDemand(self._load, self._keys[position])
        return self._load(self._keys[position])


def same_rate(first: float, second: float) -> bool:
    """Return whether two rates are equal to the single precision in which files store them."""
    return bool(np.isclose(first, second, rtol=1e-6, atol=0))


def load_pair(pair: Sequence[Any]) -> Pair:
    """Return a voltage and a current, with their samples loaded if they were proxies."""
    return loaded(pair[0]), loaded(pair[1])


def inherited_annotations(signal: neo.AnalogSignal) -> dict[str, Any]:
    """Return a copy of a signal's annotations, for a new signal that is derived from it.

    NixIO treats two signals with the same ``nix_name`` as one, and writes only the first.
    """
    return copy.deepcopy({k: v for k, v in signal.annotations.items() if k != "nix_name"})


def check_pair(voltage: Any, current: Any) -> tuple[Trace, Trace]:
    """Check the units and times of two signals in either clamp mode, and return their traces."""
    voltage, current = load_pair((voltage, current))
    if _is_in(voltage, pq.A) and _is_in(current, pq.V):
        raise InputError(
            "The voltage is in amperes and the current in volts, so the arguments look "
            "swapped. Pass the voltage first."
        )
    volts, amperes = as_trace(voltage, pq.V, "voltage"), as_trace(current, pq.A, "current")
    _check_alignment(voltage, current)
    return volts, amperes


def lowpass_of(signal: Any) -> float | None:
    """Return the low-pass corner that `signal` states, in hertz."""
    return _stated(signal, LOWPASS, pq.Hz) or None


def bridge_of(voltage: Any) -> float | None:
    """Return the bridge setting that `voltage` states, in ohms."""
    return _stated(voltage, STATED_BRIDGE, pq.ohm)


def junction_of(voltage: Any) -> float | None:
    """Return the junction potential in volts that `voltage` is corrected for already."""
    return _stated(voltage, JUNCTION, pq.V, lowest=-np.inf) or None


def mark_junction(voltage: neo.AnalogSignal, volts: float | None) -> None:
    """Annotate `voltage` with the junction potential that it is corrected for, or with none."""
    voltage.annotations.pop(JUNCTION, None)
    if volts:
        voltage.annotations[JUNCTION] = pq.Quantity(volts, pq.V)


def bias_of(current: Any, name: str = BIAS) -> float | None:
    """Return the bias in amperes that `current` states under `name`."""
    return _stated(current, name, pq.A, lowest=-np.inf)


def aligned_by(signal: Any) -> float:
    """Return the seconds that put an aligned signal back on its recording's clock."""
    return _stated(signal, ALIGNED_BY, pq.s, lowest=-np.inf) or 0.0


def begins_at(baseline: np.ndarray, bias: float) -> bool:
    """Return whether a current with these first samples includes `bias`."""
    return bool(abs(np.median(baseline) - bias) <= abs(bias) / 2)


def _stated(signal: Any, name: str, unit: pq.Quantity, lowest: float = 0.0) -> float | None:
    """Return an annotation's value in `unit`. Annotations are free-form, so ignore any other."""
    stated = signal.annotations.get(name)
    if not (_is_in(stated, unit) and stated.size == 1 and lowest <= stated.item() < np.inf):
        return None
    return magnitude(stated, unit, name)


def _is_in(signal: Any, unit: pq.Quantity) -> bool:
    return isinstance(signal, pq.Quantity) and scale_to(signal, unit) is not None


def _check_alignment(voltage: Any, current: Any) -> None:
    rates = rate_of(voltage), rate_of(current)
    if not same_rate(*rates):
        raise InputError(
            f"The voltage is sampled at {rates[0]:g} Hz and the current at {rates[1]:g} Hz. "
            "They must share a sampling rate: pair the signals of one sweep, or resample one."
        )
    starts = start_of(voltage), start_of(current)
    if abs(starts[0] - starts[1]) * rates[0] > 0.5:
        raise InputError(
            f"The voltage starts at {starts[0]:.9g} s and the current at {starts[1]:.9g} s. "
            "They must start together: cut both to the same times with time_slice."
        )
    if len(voltage) != len(current):
        raise InputError(
            f"The voltage has {len(voltage)} samples and the current {len(current)}. "
            "They must have the same length: cut both to the same times with time_slice."
        )
