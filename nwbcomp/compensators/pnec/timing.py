"""An admittance from sampled signals. All numbers are SI.

The paper's signals are continuous. A sampled current is held for one sample, and the amplifier
delays the voltage. At a kilohertz, either effect turns enough of the electrode's large imaginary
admittance into its real part to swamp the cell. Both effects are removed here, exactly so for an RC
electrode.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum

# These delays are tried. A filter makes the voltage late, and a slow current monitor makes it
# early.
_DELAYS_S = np.linspace(-0.3e-3, 0.5e-3, 81)


@dataclass(frozen=True)
class SampleTiming:
    """The sampling rate and the amplifier's delay."""

    rate: float
    delay: float

    def advance(self, frequencies: Array) -> np.ndarray:
        """Return the factor that undoes the delay and half a sample."""
        return np.exp(2j * np.pi * frequencies * (self.delay + 0.5 / self.rate))

    def hold(self, frequencies: Array) -> Array:
        """Return the factor by which sampling attenuates a conductance."""
        return np.cos(np.pi * frequencies / self.rate)

    def admittance(self, frequencies: Array, impedances: np.ndarray) -> np.ndarray:
        """Return the circuit's admittance, from the ratio of sampled voltage to sampled current."""
        sampled = 1 / (impedances * self.advance(frequencies))
        held = np.sinc(frequencies / self.rate)
        return sampled.real / self.hold(frequencies) + 1j * sampled.imag / held


def fit_rc(alone: Spectrum, timing: SampleTiming) -> tuple[np.ndarray, float, float]:
    """Return the electrode's admittance Y_e, and the G and the C of ``Y_e = G + j 2 pi f C``."""
    f = alone.frequencies
    admittance = timing.admittance(f, alone.values)
    conductance = np.average(admittance.real, weights=np.abs(alone.values) ** 2)
    return admittance, float(conductance), float(f @ admittance.imag / (2 * np.pi * f @ f))


def estimate_delay(alone: Spectrum, rate: float) -> float:
    """Return the delay that makes the electrode most like one resistor and one capacitor."""

    def misfit(delay: float) -> float:
        admittance, conductance, capacitance = fit_rc(alone, SampleTiming(rate, delay))
        circuit = conductance + 2j * np.pi * alone.frequencies * max(capacitance, 0)
        return float(np.abs(alone.values) ** 2 @ np.abs(admittance - circuit) ** 2)

    best, spacing = min(_DELAYS_S, key=misfit), _DELAYS_S[1] - _DELAYS_S[0]
    bounds = best - spacing, best + spacing
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-10}).x)
