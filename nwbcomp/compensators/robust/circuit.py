"""The rig as a circuit: its step response, and how that depends on each parameter.

    Z(s) = F(s) * (1 / (s C1 + 1 / (R1 + 1 / (s C2 + 1 / (R2 + Zm(s))))) - Rb)

F is a delay and a Bessel filter, Rb the amplifier's bridge, and Zm the cell. A pipette with one
stage has no R2 and C2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust.cells import Cell
from nwbcomp.core.units import Array

# The places in a vector of parameters; the cell's follow. DELAY is the mean delay in samples, the
# filter's included. BRIDGE is in MOhm. The others are logarithms of SI values.
DELAY, FILTER, BRIDGE, R1, TAU1, R2, TAU2, CELL = range(8)

# Talbot's contour for the inverse Laplace transform, as tuned by Trefethen, Weideman and
# Schmelzer (2006). A step response at time t is the real part of sum(_WEIGHTS * Z(_NODES / t)).
_ANGLES = np.pi * (np.arange(12) + 0.5) / 12
_NODES = 24 * (0.5017 * _ANGLES / np.tan(0.6407 * _ANGLES) - 0.6122 + 0.2645j * _ANGLES)
_SLOPES = (
    0.5017 / np.tan(0.6407 * _ANGLES)
    - 0.5017 * 0.6407 * _ANGLES / np.sin(0.6407 * _ANGLES) ** 2
    + 0.2645j
)
_WEIGHTS = -2j * np.exp(_NODES) * _SLOPES / _NODES


class Frequencies(NamedTuple):
    """Where the impedance is needed for the step response at some lags, and with what weight."""

    s: np.ndarray
    weights: np.ndarray
    by_filter: np.ndarray

    def step(self, impedance: np.ndarray) -> Array:
        """The step response of `impedance` as the rig's filter and delay let it be recorded."""
        return np.einsum("...ij,ij->...i", impedance, self.weights).real


def frequencies(values: Array, lags: np.ndarray, rate: float) -> Frequencies:
    """The contour for each of `lags`, under the delay and filter in `values`."""
    smoothing = np.exp(values[FILTER])
    times = (lags - values[DELAY]) / rate + smoothing
    s = _NODES / np.maximum(times, 1e-4 / rate)[:, None]
    x = s * smoothing
    bessel = 105 + x * (105 + x * (45 + x * (10 + x)))
    slope = x * (105 + x * (90 + x * (30 + 4 * x)))
    return Frequencies(s, (times > 0)[:, None] * (105 * _WEIGHTS) / bessel, x - slope / bessel)


@dataclass(frozen=True)
class Circuit:
    """One explanation of a kernel: which parts the rig has, and what kind of cell."""

    cell: Cell
    bridged: bool = False
    two_stages: bool = False

    def stages(self, values: Array) -> list[tuple[Array, Array]]:
        """Each stage's resistance and capacitance, from the cell outwards."""
        places = [(R2, TAU2), (R1, TAU1)] if self.two_stages else [(R1, TAU1)]
        logs = values[..., None, None, :]
        return [(np.exp(logs[..., r]), np.exp(logs[..., t] - logs[..., r])) for r, t in places]

    def response(self, values: Array, lags: np.ndarray, rate: float) -> Array:
        """Step responses at `lags` for rows of `values` that differ only in the electrode.

        The first axis holds the response and then its derivative by each parameter.
        """
        contour = frequencies(values[0], lags, rate)
        s = contour.s
        admittance = self.cell.with_gradient(s, values[0, CELL:])
        rows = np.zeros((1 + values.shape[1], len(values), *s.shape), complex)
        gradient = rows[1:]
        impedance = 1 / admittance[0]
        gradient[CELL:] = (-(impedance**2) * admittance[1:])[:, None]
        for place, (resistance, capacitance) in zip(
            [R2, R1][not self.two_stages :], self.stages(values), strict=True
        ):
            series, shunt = resistance + impedance, s * capacitance
            passed = 1 / (1 + shunt * series)
            impedance = series * passed
            gradient[place + 2 :] *= passed**2
            gradient[place + 1] = -shunt * impedance**2
            gradient[place] = resistance * passed**2 - gradient[place + 1]
        rows[0] = impedance - 1e6 * values[:, BRIDGE, None, None]
        gradient[BRIDGE] = -1e6
        gradient[DELAY] = -s / rate * rows[0]
        gradient[FILTER] = contour.by_filter * rows[0]
        return contour.step(rows)

    def resistance(self, values: Array) -> Array:
        """The pipette's own resistance, before the bridge."""
        return sum(resistance for resistance, _ in self.stages(values))[..., 0, 0]

    def alone(self, values: Array, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the tip grounded: the impedance less the bridge, and the share of current passed."""
        impedance, share = 0 * s, 1 + 0 * s
        for resistance, capacitance in self.stages(values):
            passed = 1 / (1 + s * capacitance * (resistance + impedance))
            impedance, share = (resistance + impedance) * passed, share * passed
        return impedance - 1e6 * values[BRIDGE], share
