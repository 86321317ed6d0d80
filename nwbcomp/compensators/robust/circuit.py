"""The rig as a circuit: its step response, and how that depends on each parameter.

    Z(s) = F(s) * (1 / (s C1 + 1 / (R1 + 1 / (s C2 + 1 / (R2 + Zm(s))))) - Rb)

F is a delay and a Bessel filter, divided by the filter of a slower current monitor. Rb is
the amplifier's bridge, and Zm the cell. A pipette with one stage has no R2 and C2; see `Second`.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust.cells import Cell
from nwbcomp.core.units import Array

# The places in a vector of parameters; the cell's follow. DELAY is the mean delay in samples, the
# filter's included. BRIDGE is in MOhm. The others are logarithms of SI values.
DELAY, FILTER, MONITOR, BRIDGE, R1, TAU1, R2, TAU2, CELL = range(9)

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
    by_monitor: np.ndarray

    def step(self, impedance: np.ndarray) -> Array:
        """The step response of `impedance` as the rig's filter and delay let it be recorded."""
        return np.einsum("...ij,ij->...i", impedance, self.weights).real


def frequencies(values: Array, lags: np.ndarray, rate: float) -> Frequencies:
    """The contour for each of `lags`, under the delay and filter in `values`."""
    smoothing, slowness = np.exp(values[[FILTER, MONITOR]])
    times = (lags - values[DELAY]) / rate + smoothing - slowness
    s = _NODES / np.maximum(times, 1e-4 / rate)[:, None]
    x = s * smoothing
    bessel = 105 + x * (105 + x * (45 + x * (10 + x)))
    slope = x * (105 + x * (90 + x * (30 + 4 * x)))
    y = s * slowness
    monitor = 3 + y * (3 + y)
    weights = (times > 0)[:, None] * (35 * _WEIGHTS) * monitor / bessel
    return Frequencies(s, weights, x - slope / bessel, y * (3 + 2 * y) / monitor - y)


class Second(Enum):
    """What R2 and TAU2 stand for."""

    #: A stage of the pipette nearer to the cell, whose capacitance filters the cell's response too.
    STAGE = auto()
    #: A further drop that settles by itself, as imperfect neutralisation and the bath can add.
    DROP = auto()


@dataclass(frozen=True)
class Circuit:
    """One explanation of a kernel: which parts the rig has, and what kind of cell.

    Voltage and current are `in_step` if both were recorded through the same filter.
    """

    cell: Cell
    balanced: bool = False
    second: Second | None = None
    in_step: bool = False

    @property
    def places(self) -> list[int]:
        """Where each stage's resistance is among the parameters, from the cell outwards."""
        return [R2, R1] if self.second is Second.STAGE else [R1]

    def resistance(self, values: Array) -> Array:
        """The electrode's own resistance, before the bridge."""
        return np.exp(values[..., R1]) + np.exp(values[..., R2]) * (self.second is not None)

    def capacitance(self, values: Array) -> Array:
        """That of all stages together."""
        return self._capacitances(values).sum(axis=-1)

    def time_constant(self, values: Array) -> Array:
        """The mean delay of the pipette's low-pass."""
        behind = np.cumsum(np.exp(values[..., self.places]), axis=-1)
        return np.sum(behind * self._capacitances(values), axis=-1)

    def _capacitances(self, values: Array) -> Array:
        return np.exp(values[..., np.add(self.places, 1)] - values[..., self.places])

    def response(self, values: Array, lags: np.ndarray, rate: float) -> Array:
        """Step responses at `lags` for rows of `values` that differ only in the electrode.

        The first axis holds the response and then its derivative by each parameter.
        """
        contour = frequencies(values[0], lags, rate)
        s, columns = contour.s, values.T[..., None, None]
        admittance = self.cell.with_gradient(s, values[0, CELL:])
        rows = np.zeros((1 + CELL, len(values), *s.shape), complex)
        gradient = rows[1:]
        impedance = 1 / admittance[0]
        by_admittance = -(impedance**2)
        for place in self.places:
            resistance = np.exp(columns[place])
            series, shunt = resistance + impedance, s * (np.exp(columns[place + 1]) / resistance)
            passed = 1 / (1 + shunt * series)
            impedance, passed = series * passed, passed**2
            by_admittance = by_admittance * passed
            gradient[place + 2 :] *= passed
            gradient[place + 1] = -shunt * impedance**2
            gradient[place] = resistance * passed - gradient[place + 1]
        rows[0] = impedance - 1e6 * columns[BRIDGE]
        if self.second is Second.DROP:
            lagging = s * np.exp(columns[TAU2])
            gradient[R2] = np.exp(columns[R2]) / (1 + lagging)
            gradient[TAU2] = -gradient[R2] * lagging / (1 + lagging)
            rows[0] += gradient[R2]
        gradient[BRIDGE] = -1e6
        gradient[DELAY] = -s / rate * rows[0]
        gradient[FILTER] = contour.by_filter * rows[0]
        gradient[MONITOR] = contour.by_monitor * rows[0]
        cell = np.einsum("pij,gij->pgi", admittance[1:], by_admittance * contour.weights).real
        return np.concatenate([contour.step(rows), cell])

    def alone(self, values: Array, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the tip grounded: the impedance less the bridge, and the share of current passed."""
        impedance, share = 0 * s, 1 + 0 * s
        for place in self.places:
            resistance, tau = np.exp(values[place : place + 2])
            passed = 1 / (1 + s * tau * (1 + impedance / resistance))
            impedance, share = (resistance + impedance) * passed, share * passed
        if self.second is Second.DROP:
            impedance += np.exp(values[R2]) / (1 + s * np.exp(values[TAU2]))
        return impedance - 1e6 * values[BRIDGE], share
