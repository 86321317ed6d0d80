"""The paper's equations 4 to 8, for sampled signals. All numbers are SI.

The paper's signals are continuous. A sampled current is held for one sample, and the amplifier
delays the voltage; at a kilohertz either turns enough of the electrode's large imaginary admittance
into its real part to swamp the cell. `Chain` takes both out, exactly so for an RC electrode.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum

_DELAYS = np.linspace(-0.3e-3, 0.5e-3, 81)


def fit_frequency(membrane_time_constant: float) -> float:
    """Where a passive cell's resistance has fallen to 1% (equation 4).

    >>> round(fit_frequency(2e-3))
    792
    """
    return float(np.sqrt(1 / 0.01 - 1) / (2 * np.pi * membrane_time_constant))


@dataclass(frozen=True)
class Chain:
    """The sampling rate and the amplifier's delay."""

    rate: float
    delay: float

    def advance(self, frequencies: Array) -> np.ndarray:
        """The factor that undoes the delay and half a sample."""
        return np.exp(2j * np.pi * frequencies * (self.delay + 0.5 / self.rate))

    def hold(self, frequencies: Array) -> Array:
        """What sampling leaves of a conductance."""
        return np.cos(np.pi * frequencies / self.rate)

    def admittance(self, frequencies: Array, impedances: np.ndarray) -> np.ndarray:
        """The circuit's admittance, from the ratio of sampled voltage to sampled current."""
        sampled = 1 / (impedances * self.advance(frequencies))
        held = np.sinc(frequencies / self.rate)
        return sampled.real / self.hold(frequencies) + 1j * sampled.imag / held


def capacitance(frequencies: Array, admittance: np.ndarray) -> float:
    """The regression of the imaginary part on ``2 pi f``, through the origin."""
    return float(frequencies @ admittance.imag / (2 * np.pi * frequencies @ frequencies))


def likeliest_delay(alone: Spectrum, rate: float) -> float:
    """The delay that makes the electrode most like one resistor and one capacitor."""

    def misfit(delay: float) -> float:
        admittance = Chain(rate, delay).admittance(alone.frequencies, alone.values)
        weights = np.abs(alone.values) ** 2
        slope = max(capacitance(alone.frequencies, admittance), 0)
        circuit = np.average(admittance.real, weights=weights)
        circuit += 2j * np.pi * alone.frequencies * slope
        return float(weights @ np.abs(admittance - circuit) ** 2)

    best, spacing = min(_DELAYS, key=misfit), _DELAYS[1] - _DELAYS[0]
    bounds = best - spacing, best + spacing
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-10}).x)


def conductance_shift(together: np.ndarray, alone: np.ndarray) -> float:
    """G_T, from the admittances with and without the cell at high frequencies (equation 5)."""
    return float(np.mean(together.real - alone.real))


def cell_impedance(
    frequencies: Array, together: np.ndarray, shifted: np.ndarray, parallel: float
) -> np.ndarray:
    """The cell behind the `shifted` electrode, of whose capacitance `parallel` goes to ground.

    That is all of it in a cell (equations 6 and 7), and the amplifier's alone in a model circuit
    that is wired in series with the bath (equation 8).
    """
    shunt = 2j * np.pi * frequencies * parallel
    return 1 / (together - shunt) - 1 / (shifted - shunt)
