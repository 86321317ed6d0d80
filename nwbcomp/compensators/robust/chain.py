"""The acquisition chain: from a continuous impedance to the kernel between two sampled signals.

The command is held over each sample, and the response is delayed, filtered by F and sampled. With
T the sampling interval, a continuous Z(s) then acts on the samples with the frequency response

    N(w) = sum over k of Z(s) F(s) (1 - exp(-s T)) / (s T),    s = i (w + 2 pi k / T)

A recorded current has gone the same way, through the monitor's filter, which gives D(w). Its noise
never reached the cell, so a regression on it finds Wiener's estimate of N / D:

    H(w) = N(w) conj(D(w)) / (|D(w)|^2 + noise / signal)
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

# The filter's table, in log(frequency / corner): fine enough to interpolate linearly, from where
# the filter does nothing to where it passes nothing.
_GRID_STEP, _GRID_START, _GRID_STOP = 0.01, -16.0, 8.0
_NEGLIGIBLE = np.log(2e-5)  # An alias with less weight is lost in any recording's noise.
# For a corner at 1 rad/s, as from scipy.signal.besselap, which takes half a second to import.
_BESSEL_POLES = (
    [-1.101601 + 0.63601j],
    [-0.995209 + 1.257106j, -1.370068 + 0.41025j],
    [-0.89287 + 1.998326j, -1.373841 + 1.388357j, -1.636939 + 0.822796j, -1.757408 + 0.272868j],
)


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
    def unit_delay(self) -> np.ndarray:
        """The response of a delay by one sample."""
        return np.exp(-2j * np.pi * self.hertz / self.rate)

    @cached_property
    def log_hold(self) -> np.ndarray:
        """The logarithm of the response of holding the command for a sample."""
        return np.log(-np.expm1(-self.s / self.rate) * self.rate / self.s)

    @cached_property
    def log_hertz(self) -> Array:
        """The logarithm of each alias's frequency."""
        return np.log(np.abs(self.s) / (2 * np.pi))


class AcquisitionChain(NamedTuple):
    """The chain of each of several circuits, at each frequency.

    Attributes
    ----------
    weights : ndarray
        N is the sum, over the aliases, of these times the impedance. Negligible ones are zero.
    by_filter : ndarray
        The derivatives of their logarithm by the first three parameters, along a last axis.
    wiener, by_monitor : ndarray
        H / N, and the derivatives of its logarithm by each of the chain's parameters.
    """

    weights: np.ndarray
    by_filter: np.ndarray
    wiener: np.ndarray
    by_monitor: np.ndarray

    @classmethod
    def of(cls, values: Array, frequencies: Frequencies) -> "AcquisitionChain":
        """For each row of `values`, which has the first places of a circuit's parameters."""
        grid = frequencies.s, frequencies.log_hold, frequencies.log_hertz, _bessel_table()
        delay, corner, poles, recorded, slowness, later, noise = values.T.copy()
        weights, by_filter = _filtered(*grid, delay, corner, poles)
        wiener = np.ones(weights.shape[:2], complex)
        by_monitor = np.zeros((*wiener.shape, values.shape[1]), complex)
        rows = np.flatnonzero(recorded)
        if not len(rows):
            return cls(weights, by_filter, wiener, by_monitor)

        terms, slopes = _filtered(
            *grid, (delay + later)[rows], (corner - slowness)[rows], poles[rows]
        )
        monitor, by_own = terms.sum(axis=-1)[..., None], (terms[..., None, :] @ slopes)[..., 0, :]
        # The power of steps and of filtered noise falls as the square of the frequency. The
        # monitor's noise has passed a filter like the voltage's, but for the converter's share.
        falling = 4 * np.sin(np.pi * frequencies.hertz / frequencies.rate) ** 2
        unfiltered = (np.exp(noise[rows, None]) * falling)[..., None]
        filtered = unfiltered * np.abs(weights[rows, :, tuning.ALIASES, None]) ** 2
        ratio = filtered + tuning.UNFILTERED_NOISE_SHARE * unfiltered
        power = np.abs(monitor) ** 2 + ratio
        wiener[rows] = (monitor.conj() / power)[..., 0]
        by_own = (by_own / monitor).conj() - 2 * (monitor.conj() * by_own).real / power
        by_noise = -2 * filtered * by_filter[rows, :, tuning.ALIASES].real / power
        columns = by_own + by_noise, 0 * power, -by_own[..., 1:2], by_own[..., :1], -ratio / power
        by_monitor[rows] = np.concatenate(columns, axis=-1)
        return cls(weights, by_filter, wiener, by_monitor)


def filter_delay(log_corner: float, log_poles: float) -> float:
    """The mean delay of a Bessel filter, in seconds."""
    radians = -(log_poles ** np.arange(3)) @ _bessel_table()[:, 0].imag
    return float(radians / (2 * np.pi * np.exp(_GRID_START + log_corner)))


@compiled(fastmath=True)
def _filtered(
    s: np.ndarray,
    log_hold: np.ndarray,
    log_hertz: Array,
    table: np.ndarray,
    delay: Array,
    corner: Array,
    poles: Array,
) -> tuple[np.ndarray, np.ndarray]:
    """The hold, the delay and the filter together, and the gradient of their logarithm."""
    rows, (count, aliases) = len(delay), s.shape
    weights = np.zeros((rows, count, aliases), np.complex128)
    gradient = np.zeros((rows, count, aliases, 3), np.complex128)
    for row in range(rows):
        p = poles[row]
        for f in range(count):
            for k in range(aliases):
                place = min(max(log_hertz[f, k] - corner[row], _GRID_START), _GRID_STOP)
                place = (place - _GRID_START) / _GRID_STEP
                n = int(place)
                below = table[0, n] + p * (table[1, n] + p * table[2, n])
                if below.real + log_hold[f, k].real < _NEGLIGIBLE and k != aliases // 2:
                    continue
                rise = table[0, n + 1] + p * (table[1, n + 1] + p * table[2, n + 1]) - below
                log, by_poles = below + (place - n) * rise, table[1, n] + 2 * p * table[2, n]
                if s[f, k].imag < 0:
                    log, rise, by_poles = log.conjugate(), rise.conjugate(), by_poles.conjugate()
                weights[row, f, k] = np.exp(log + log_hold[f, k] - s[f, k] * delay[row])
                gradient[row, f, k, 0] = -s[f, k]
                gradient[row, f, k, 1] = -rise / _GRID_STEP
                gradient[row, f, k, 2] = by_poles
    return weights, gradient


@cache
def _bessel_table() -> np.ndarray:
    """The logarithm of the response as a parabola in log2(poles / 4), through 2, 4 and 8 poles."""
    s = 1j * np.exp(np.arange(_GRID_START, _GRID_STOP + 2 * _GRID_STEP, _GRID_STEP))[:, None]
    roots = ([*poles, *np.conj(poles)] for poles in _BESSEL_POLES)
    two, four, eight = (-np.log(1 - s / each).sum(axis=1) for each in roots)
    return np.array([four, (eight - two) / 2, (eight + two) / 2 - four])
