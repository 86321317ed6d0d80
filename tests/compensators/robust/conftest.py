import neo
import numpy as np
import pytest
import quantities as pq
from scipy import signal

S = np.polynomial.Polynomial([0, 1])


def impedance(ohms=10.0, pipette=3.0, soma=32.0, membrane=500.0, lead=0.0, bridge=0.0, trunk=None):
    """A pipette on a cell, as polynomials above and below: in ms, megaohms and picofarads.

    `trunk` is the resistance and the capacitance of a dendrite.
    """
    admittance, below = 1 / membrane + S * soma / 1e3, S**0
    if trunk:
        below = 1 + S * trunk[0] * trunk[1] / 1e3
        admittance = admittance * below + S * trunk[1] / 1e3
    above = ohms * admittance + below
    below = admittance + S * pipette / 1e3 * above
    return (1 + S * lead) * above - bridge * below, below


def filtered(above, below, kilohertz):
    """As a system of SciPy's, behind a Bessel filter of four poles."""
    gain, poles = signal.bessel(4, 2 * np.pi * kilohertz, analog=True, norm="mag")
    return np.polymul(above.coef[::-1], gain), np.polymul(below.coef[::-1], poles)


@pytest.fixture(scope="session")
def system():
    return lambda kilohertz, **parts: filtered(*impedance(**parts), kilohertz)


@pytest.fixture(scope="session")
def recorded(system):
    """Records pulses on such a circuit with SciPy alone, and gives the voltage and the command."""

    def record(kilohertz=6.0, rate=50.0, seconds=1.0, noise=0.03, **parts):
        random, ms = np.random.default_rng(0), np.arange(int(seconds * 1e3 * rate)) / rate
        nanoamperes = np.array([0, -0.3, 0, 0.3])[(ms // 20).astype(int) % 4]
        volts = signal.lsim(system(kilohertz, **parts), nanoamperes, ms, interp=False)[1]
        volts += random.normal(-65, noise, len(ms))
        pair = (volts, "mV"), (nanoamperes, "nA")
        return [neo.AnalogSignal(*one, sampling_rate=rate * pq.kHz) for one in pair]

    return record
