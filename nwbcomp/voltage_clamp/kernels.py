"""The cell and the recording chain as kernels."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import fft

from nwbcomp.analysis.membrane import circuit
from nwbcomp.analysis.membrane.priors import Acquisition, ClampHypothesis, clamp_prior
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.filtering import convolve
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.cell_prior import CHARGING_TIMES_S, CellKind, cell_prior

# A kernel reaches back by six of the slowest charging times, and forwards by the widest smoothing.
_MEMORY_S, _LEAD_S = 0.15, 8e-3
_TAPER_POWER = 8  # The taper costs 1.4% at a fifth of the sampling rate, and stops any ringing.
# A monitor trails by less than the first, and a filter settles within the second.
_CHAIN_LEAD_S, _CHAIN_TAIL_S = 1e-3, 5e-3
_PIECE = 1 << 15  # This many samples at a time stay in the processor's cache.
_DECAY_RATE_HZ, _DECAY_SAMPLES = 200e3, 1 << 14  # These resolve any transient, and outlast it.
_DECAYED = 10  # After this many time constants, an exponential is lost in any noise.


@dataclass(frozen=True, eq=False)
class PassiveSoma:
    """A cell's admittance at its soma, in SI units.

        Y(s) = 1 / (1 / (s C + G + sum over j of s Cj / (1 + s tau_j)) - excess)

    A test measures Rs + 1 / Y far better than it separates the two terms. If Rs is found to be
    higher by `excess` than in the test's fit, then the cell's impedance is lower by the same
    amount.
    """

    soma: float = 0.0
    leak: float = 0.0
    shares: Array = field(default_factory=lambda: np.zeros(len(CHARGING_TIMES_S)))
    excess: float = 0.0

    @classmethod
    def typical(cls, capacitance: float, leak: float) -> Self:
        """Return the population's typical morphology, scaled to this total capacitance."""
        parts = np.exp(np.delete(cell_prior(CellKind.POPULATION)[0], 1))
        parts *= capacitance / parts.sum()
        return cls(parts[0], leak, parts[1:])

    @property
    def capacitance(self) -> float:
        """The capacitance of the whole membrane."""
        return float(self.soma + self.shares.sum())

    def admittance(self, hertz: np.ndarray) -> np.ndarray:
        """Return Y at these frequencies."""
        s = 2j * np.pi * hertz
        tree = np.reciprocal(1 + s[:, None] * CHARGING_TIMES_S) @ self.shares
        own = self.leak + s * (self.soma + tree)
        return own / (1 - self.excess * own)

    def as_one_compartment(self, resistance: float) -> Self:
        """Return the capacitor that decays like this cell behind `resistance`, with its leak.

        The time constant is the time in which the transient falls to 1 / e. The transient's whole
        charge would give a capacitance that corrects far too much.
        """
        if not self.capacitance:
            return self
        hertz = fft.rfftfreq(_DECAY_SAMPLES, 1 / _DECAY_RATE_HZ)
        behind = 1 / (resistance + 1 / self.admittance(hertz + 1e-6))
        gain = (behind - behind[0]) * lowpass_gain(hertz, np.inf, _DECAY_RATE_HZ)
        transient = np.cumsum(np.roll(fft.irfft(gain), _DECAY_SAMPLES // 8))[_DECAY_SAMPLES // 8 :]
        first = 1 / resistance - behind[0].real
        samples = np.flatnonzero(transient > first / np.e).max(initial=0) + 0.5
        return type(self)((1 / resistance + self.leak) * samples / _DECAY_RATE_HZ, self.leak)


@dataclass(frozen=True, eq=False)
class RecordingChain:
    """The filter, the delays and the pipette of a membrane test's circuit, at a sampling `rate`.

    The whole-cell compensation subtracts the current of `hidden` farads behind `dial` ohms.
    """

    values: Array
    poles: np.ndarray
    rate: float
    hidden: float = 0.0
    dial: float = 0.0

    @classmethod
    def usual(cls, rate: float, corner: float | None) -> Self:
        """Return the commonest rig with this filter, and no current into the pipette."""
        hypothesis = ClampHypothesis(CellKind.COMPACT)
        values, _ = clamp_prior(hypothesis, Acquisition(rate, corner, is_timed=True))
        values[circuit.ClampPlace.PIPETTE : circuit.ClampPlace.GLASS + 1] = 0
        return cls(values, hypothesis.poles, rate)

    def hiding(self, farads: float | None, ohms: float) -> Self:
        """Return this chain with the whole-cell compensation at these settings."""
        return replace(self, hidden=farads or 0.0, dial=ohms)

    @property
    def corner(self) -> float:
        """The filter's corner in hertz."""
        return float(np.exp(self.values[circuit.ClampPlace.LOG_CORNER]))

    @property
    def delay(self) -> float:
        """The seconds by which the recorded current trails the command."""
        lag = circuit.filter_delay(self.poles, self.corner)
        return lag + abs(self.values[circuit.ClampPlace.DELAY])

    def hidden_response(self, times: Array) -> Array:
        """Return the conductance that whole-cell compensation subtracts from a step response."""
        if not self.hidden:
            return np.zeros(len(times))
        rate = 1 / (self.dial * self.hidden)
        return circuit.decay_response(rate, self.values, self.poles, times) / self.dial

    def pass_command(self, command: Array) -> tuple[Array, Array, Array]:
        """Return the command behind the filter, the pipette's current and the hidden current.

        A command is a staircase, so the samples of each step response give these exactly.
        """
        if not np.ptp(command):
            return command, np.zeros(len(command)), np.zeros(len(command))
        lead = round(_CHAIN_LEAD_S * self.rate)
        tail = _CHAIN_TAIL_S + _DECAYED * (self.dial * self.hidden + self.delay)
        times = np.arange(-lead, min(tail, _MEMORY_S) * self.rate) / self.rate
        steps = [
            circuit.decay_response(0, self.values, self.poles, times),
            circuit.pipette_response(self.values, self.poles, times),
            self.hidden_response(times),
        ]
        filtered, pipette, hidden = through(
            command - command[0], Kernel(np.diff(steps, prepend=0), lead)
        )
        return command[0] + filtered, pipette, hidden


class Band:
    """The frequencies at which a kernel is designed, and the low-pass filter of the correction."""

    def __init__(self, rate: float, corner: float) -> None:
        self._lead = round(_LEAD_S * rate)
        self._size = fft.next_fast_len(self._lead + round(_MEMORY_S * rate), real=True)
        self.hertz = fft.rfftfreq(self._size, 1 / rate)
        self.lowpass = lowpass_gain(self.hertz, corner, rate)

    def smooth(self, samples: Array) -> Array:
        """Return `samples` through the low-pass filter alone."""
        taps = np.roll(fft.irfft(self.lowpass, self._size), self._lead)[: 2 * self._lead + 1]
        return through(samples, Kernel(taps[None] / taps.sum(), self._lead))[0]

    def apply(self, samples: Array, *gains: np.ndarray) -> Array:
        """Return a row for `samples` through the low-pass filter and each of the `gains`."""
        taps = fft.irfft([self.lowpass * gain for gain in gains], self._size)
        return through(samples, Kernel(np.roll(taps, self._lead, axis=1), self._lead))


def lowpass_gain(hertz: Array, corner: float, rate: float) -> Array:
    """Return a Gaussian filter's gain, which neither delays nor rings. It ends at half the rate."""
    taper = 1 - np.sin(np.pi * hertz / rate) ** _TAPER_POWER
    return np.exp(-np.log(2) / 2 * (hertz / corner) ** 2) * taper


def through(samples: Array, kernel: Kernel) -> Array:
    """Filter `samples` with each row of `kernel`, holding their level beyond both ends."""
    history = kernel.taps.shape[1] - 1 - kernel.lead
    trace, outputs = Trace(samples), np.empty((len(kernel.taps), len(samples)))
    for start in range(0, len(samples), _PIECE):
        stop = min(start + _PIECE, len(samples))
        padded = trace.padded(start - history, stop + kernel.lead)
        if np.ptp(padded):
            outputs[:, start:stop] = convolve(padded, kernel.taps)
        else:  # A command is level for most of a long sweep.
            outputs[:, start:stop] = padded[0] * kernel.taps.sum(axis=1, keepdims=True)
    return outputs
