"""The acquisition chain: from a continuous impedance to the kernel between two sampled signals.

The command is held over each sample, and the response is delayed, filtered by F and sampled. With
T the sampling interval, a continuous Z(s) then acts on the samples with the frequency response

    N(w) = sum over k of Z(s) F(s) (1 - exp(-s T)) / (s T),    s = i (w + 2 pi k / T)

A recorded current passes through the same chain with the monitor's filter, which gives D(w). The
monitor's noise never reached the cell, so a regression on this current finds the Wiener estimate of
N / D:

    H(w) = N(w) conj(D(w)) / (|D(w)|^2 + noise / signal)
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.units import Array
from nwbcomp.traces.bessel import bessel_poles

_PARAMETERS = 7  # The chain's parameters are the first entries of `circuit.Place`.
_ONES = np.ones(2 * tuning.ALIASES + 1, complex)
_GRID_STEP, _GRID_START, _GRID_STOP = 0.01, -16.0, 8.0  # In log(frequency / corner).
_NEGLIGIBLE = np.log(2e-5)  # An alias with less weight is lost in any recording's noise.


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Frequencies between zero and half the sampling `rate`, in hertz, and their aliases."""

    hertz: Array
    rate: float

    @cached_property
    def s(self) -> np.ndarray:
        """The Laplace variable, with a row per frequency and a column per alias."""
        aliases = np.arange(-tuning.ALIASES, tuning.ALIASES + 1) * self.rate
        return 2j * np.pi * (self.hertz[:, None] + aliases)

    @cached_property
    def negative(self) -> np.ndarray:
        """One for each alias whose frequency is negative, and otherwise zero."""
        return (self.s.imag < 0).astype(int)

    @cached_property
    def unit_delay(self) -> np.ndarray:
        """The response of a delay by one sample."""
        return np.exp(-2j * np.pi * self.hertz / self.rate)

    @cached_property
    def difference_power(self) -> Array:
        """The squared gain of the difference between successive samples."""
        return np.abs(1 - self.unit_delay) ** 2

    @cached_property
    def log_hold(self) -> np.ndarray:
        """The logarithm of the response of holding the command for a sample."""
        return np.log(-np.expm1(-self.s / self.rate) * self.rate / self.s)

    @cached_property
    def log_hertz(self) -> Array:
        """The logarithm of each alias's frequency."""
        return np.log(np.abs(self.s) / (2 * np.pi))


class AcquisitionChain:
    """The acquisition chain for each row of `values`, which holds a circuit's first parameters.

    N is the sum over the aliases of `weights` times the impedance, and `wiener` is H / N.
    """

    def __init__(self, values: Array, frequencies: Frequencies) -> None:
        delay, corner, poles, recorded, slowness, later, noise = values.T
        self._filters = _BesselFilters(frequencies, delay, corner, poles)
        self.weights = self._filters.weights
        self.wiener = np.ones(self.weights.shape[:2], complex)
        self._recorded = rows = recorded.nonzero()[0]
        if not len(rows):
            return
        settings = (delay + later)[rows], (corner - slowness)[rows], poles[rows]
        self._monitors = _BesselFilters(frequencies, *settings)
        self._monitor = sum_aliases(self._monitors.weights)
        # The power of steps and of filtered noise falls as the square of the frequency. The
        # monitor's noise has passed through a filter like the voltage's, except for the share that
        # the converter adds.
        unfiltered = np.exp(noise[rows, None]) * frequencies.difference_power
        self._filtered = unfiltered * np.abs(self.weights[rows, :, tuning.ALIASES]) ** 2
        self._noise = self._filtered + tuning.UNFILTERED_NOISE_SHARE * unfiltered
        self._power = np.abs(self._monitor) ** 2 + self._noise
        self.wiener[rows] = self._monitor.conj() / self._power

    def derivatives(self, terms: np.ndarray) -> np.ndarray:
        """Return H's derivatives by the chain's parameters, divided by `wiener`.

        N is the sum of `terms`.
        """
        found, rows = np.zeros((_PARAMETERS, *terms.shape[:2]), complex), self._recorded
        slopes = self._filters.log_gradient()
        found[:3] = sum_aliases(terms * slopes)
        if len(rows):
            monitor, power = self._monitor, self._power
            own = sum_aliases(self._monitors.weights * self._monitors.log_gradient())
            own = (own / monitor).conj() - 2 * (monitor.conj() * own).real / power
            by_noise = -2 * self._filtered * slopes[..., tuning.ALIASES][:, rows].real / power
            of_wiener = [*own + by_noise, 0 * power, -own[1], own[0], -self._noise / power]
            found[:, rows] += np.array(of_wiener) * sum_aliases(terms)[rows]
        return found


def sum_aliases(terms: np.ndarray) -> np.ndarray:
    """Sum along the last axis by a matrix product, which is several times faster for few terms."""
    return (terms.reshape(-1, len(_ONES)) @ _ONES).reshape(terms.shape[:-1])


def filter_delay(log_corner: float, log_poles: float) -> float:
    """Return the mean delay of a Bessel filter, in seconds."""
    radians = -(log_poles ** np.arange(3)) @ _bessel_table()[::2, 0].imag
    return float(radians / (2 * np.pi * np.exp(_GRID_START + log_corner)))


class _BesselFilters:
    """The combined response of the hold, delay and filter, as `weights` (zero where negligible)."""

    def __init__(self, frequencies: Frequencies, delay: Array, corner: Array, poles: Array) -> None:
        self._s, self._poles = frequencies.s, poles[:, None, None]
        place = (frequencies.log_hertz - (corner + _GRID_START)[:, None, None]) / _GRID_STEP
        place = np.minimum(np.maximum(place, 0), (_GRID_STOP - _GRID_START) / _GRID_STEP)
        nearest = np.floor(place)
        self._entries = _bessel_table().take(2 * nearest.astype(int) + frequencies.negative, axis=1)
        parts = self._entries.view(float)
        logs, self._rise = (
            parts[0:2] + self._poles * (parts[2:4] + self._poles * parts[4:6])
        ).view(complex)
        logs += frequencies.log_hold
        counts = logs.real >= _NEGLIGIBLE
        counts[..., tuning.ALIASES] = True
        logs += (place - nearest) * self._rise
        logs.imag -= self._s.imag * delay[:, None, None]
        self.weights = np.zeros(logs.shape, complex)
        self.weights[counts] = np.exp(logs[counts])

    def log_gradient(self) -> np.ndarray:
        """Return the derivatives of the log weights by the delay, the corner and the poles."""
        slopes = np.empty((3, *self.weights.shape), complex)
        slopes[0], slopes[1] = -self._s, self._rise * (-1 / _GRID_STEP)
        slopes[2] = self._entries[2] + (2 + 0j) * self._poles * self._entries[4]
        return slopes


@cache
def _bessel_table() -> np.ndarray:
    """Tabulate the log response as a parabola in log2(poles / 4), through 2, 4 and 8 poles.

    Each coefficient has one row for its value and one for its rise to the next point of the grid.
    Each point has one column for the positive frequency and one for the negative.
    """
    s = 1j * np.exp(np.arange(_GRID_START, _GRID_STOP + 2 * _GRID_STEP, _GRID_STEP))[:, None]
    two, four, eight = (-np.log(1 - s / bessel_poles(count)).sum(axis=1) for count in (2, 4, 8))
    parabola = np.array([four, (eight - two) / 2, (eight + two) / 2 - four])
    table = np.stack([parabola[:, :-1], np.diff(parabola)], axis=1)
    return np.stack([table, table.conj()], axis=-1).reshape(6, -1)
