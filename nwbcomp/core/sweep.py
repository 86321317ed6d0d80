"""One checked pair of voltage and current: what every compensator and model works on."""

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
#: The parameter in which an electrode keeps that corner, so that a replay is given the same.
STATED_LOWPASS = "stated_lowpass"
#: The voltage's annotation, and likewise the parameter, for the bridge setting that a file states.
STATED_BRIDGE = "stated_bridge_balance"
#: The annotation that gives the liquid junction potential which a voltage is corrected for.
JUNCTION = "subtracted_junction_potential"
#: The parameter in which an electrode keeps that of the raw voltage.
STATED_JUNCTION = "stated_junction_potential"
#: The annotation of a current that plainly lacks the bias that its file states: that bias. It is
#: added, and the electrode keeps it in a parameter of this name.
BIAS = "bias_current"
#: The annotation instead, if it is in doubt whether the current lacks that bias. It is not added.
UNCOUNTED_BIAS = "uncounted_bias_current"
#: The parameter in which an electrode keeps its sweep's `Sweep.shift`.
COMMAND_SHIFT = "command_shift"
#: The annotation of a signal that was moved to start at zero: the time taken off its clock.
ALIGNED_BY = "aligned_by"
#: These first samples are enough for a median, and few enough to come before the stimulus begins.
BASELINE_SAMPLES = 20

# A current that varies by less than this share of its size has only rounding errors.
_FLAT_SHARE = 1e-9

#: A sweep's voltage and current.
Pair = tuple[neo.AnalogSignal, neo.AnalogSignal]
Key = TypeVar("Key")
Item = TypeVar("Item")


class AccessMeasurement(NamedTuple):
    """The whole access resistance at some moment, from outside the sweeps in hand.

    Attributes
    ----------
    time, resistance, error : float
        In seconds on the sweeps' clock, and in ohms.
    is_test : bool
        Whether it is a membrane test's, and not that of other sweeps in current clamp.
    is_sound : bool
        False for a test that is too coarse to be a prior. It still shows a wrong gain.
    input_resistance, capacitance : float
        The cell's in a test, in ohms and farads.
    cell : tuple of float
        The cell as current clamp showed it; see `Electrode`.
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
        Volts and amperes when sliced. They are equally long.
        A method is given the current that flowed, with any holding current.
    rate : float
        Samples per second.
    start : float
        Time of the first sample in seconds.
    bridge_balance : float or None
        The amplifier's bridge setting in ohms, if the user gave it.
    has_minute_current : bool
        Whether the current was too small for any amplifier, and was replaced by zero.
    lowpass : float or None
        The corner of the voltage's filter in hertz, if its annotation ``lowpass`` states one.
    stated_bridge : float or None
        The bridge setting in ohms, if the voltage's annotation ``stated_bridge_balance`` gives one.
    measurements : tuple
        What else the experiment shows of the access resistance, such as its membrane tests. Each
        has a ``time`` in seconds, and a ``resistance`` and its ``error`` in ohms. Only one that
        ``is_sound`` is fit to be a prior.
    shift : float
        The seconds by which the stored current was delayed to align it with the voltage.
    stimulus : Stimulus or None
        What was commanded, once it has been recovered. Its clean waveform is then `current`.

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
        """Whether the current never changes."""
        low, high = self.current.extent()
        return not high - low > _FLAT_SHARE * max(abs(low), abs(high))

    def gaps(self) -> np.ndarray:
        """The first and one-past-last sample of each stretch that lacks voltage or current."""
        edges: list[int] = []
        done, was_missing = 0, False
        for voltage, current in zip(self.voltage.chunks(), self.current.chunks(), strict=True):
            missing = np.isnan(voltage + current)
            edges.extend(done + np.flatnonzero(np.diff(missing, prepend=was_missing)))
            done, was_missing = done + len(missing), missing[-1]
        return np.array(edges + [done] * int(was_missing), dtype=int).reshape(-1, 2)

    def whole_parts(self, gaps: np.ndarray | None = None) -> np.ndarray:
        """The first and one-past-last sample of each stretch between the `gaps`.

        Parameters
        ----------
        gaps : ndarray, optional
            What `gaps` returned, if that is at hand.
        """
        edges = (self.gaps() if gaps is None else gaps).ravel()
        bounds = np.concatenate([[0], edges, [len(self)]]).reshape(-1, 2)
        parts = bounds[bounds[:, 1] > bounds[:, 0]]
        return parts if len(parts) else bounds[:1]  # A sweep without any sample has an empty one.

    def longest_whole_part(self) -> "Sweep":
        """The longest stretch in which no sample is missing."""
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
    """Equality up to the single precision in which files store rates."""
    return bool(np.isclose(first, second, rtol=1e-6, atol=0))


def load_pair(pair: Sequence[Any]) -> Pair:
    """Return a voltage and a current with their samples, if they were proxies."""
    return loaded(pair[0]), loaded(pair[1])


def inherited_annotations(signal: neo.AnalogSignal) -> dict[str, Any]:
    """Return a copy of a signal's annotations for another that is made from it.

    NixIO takes two signals with one ``nix_name`` for the same, and writes only the first.
    """
    return copy.deepcopy({k: v for k, v in signal.annotations.items() if k != "nix_name"})


def check_pair(voltage: Any, current: Any) -> tuple[Trace, Trace]:
    """Two Neo signals in either clamp mode as traces, if their units and their times agree."""
    voltage, current = load_pair((voltage, current))
    if _is_in(voltage, pq.A) and _is_in(current, pq.V):
        raise InputError(
            "the voltage is in amperes and the current in volts, so the arguments look "
            "swapped. Pass the voltage first."
        )
    volts, amperes = as_trace(voltage, pq.V, "voltage"), as_trace(current, pq.A, "current")
    _check_alignment(voltage, current)
    return volts, amperes


def lowpass_of(signal: Any) -> float | None:
    """The corner that `signal` states, in hertz."""
    return _stated(signal, LOWPASS, pq.Hz) or None


def bridge_of(voltage: Any) -> float | None:
    """The bridge setting that `voltage` states, in ohms."""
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
    """Annotations are free-form, so anything but one size in `unit` is not ours to read."""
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
            f"the voltage is sampled at {rates[0]:g} Hz and the current at {rates[1]:g} Hz. "
            "They must share a sampling rate: pair the signals of one sweep, or resample one."
        )
    starts = start_of(voltage), start_of(current)
    if abs(starts[0] - starts[1]) * rates[0] > 0.5:
        raise InputError(
            f"the voltage starts at {starts[0]:.9g} s and the current at {starts[1]:.9g} s. "
            "They must start together: cut both to the same times with time_slice."
        )
    if len(voltage) != len(current):
        raise InputError(
            f"the voltage has {len(voltage)} samples and the current {len(current)}. "
            "They must have the same length: cut both to the same times with time_slice."
        )
