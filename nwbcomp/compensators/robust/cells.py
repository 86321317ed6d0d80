"""Passive models of the cell behind the electrode, with logarithms as parameters."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from nwbcomp.core.units import Array

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.morphology import Morphology


class Cell(ABC):
    """A family of admittances. The first parameter scales every capacitance.

    The prior is ``typical + spread @ standard normal numbers``.
    """

    typical: Array
    spread: Array

    @abstractmethod
    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """In siemens, at the complex frequencies `s`."""

    def with_gradient(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """The admittance, followed by its derivative by each of `logs`."""
        step = 1e-6
        trials = logs + step * np.eye(len(logs) + 1, len(logs), -1)
        rows = np.array([self.admittance(s, trial) for trial in trials])
        rows[1:] = (rows[1:] - rows[0]) / step
        return rows

    def impedance_at(self, seconds: Array | float, logs: Array) -> Array:
        """About what a step response has reached after `seconds`."""
        return 1 / self.admittance(1 / np.atleast_1d(seconds) + 0j, logs).real


class NoCell(Cell):
    """The bath, or a bare resistor."""

    typical, spread = np.empty(0), np.empty((0, 0))

    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """See `Cell.admittance`."""
        return np.full(s.shape, 1e3 + 0j)


class Tree(Cell):
    """A soma, and shares of membrane that charge from it with the time constants `charging`.

    Any passive tree has this form. The parameters are the soma's capacitance, the membrane's time
    constant, and each share's capacitance relative to the soma's.
    """

    def __init__(self, charging: Array, typical: Array, spread: Array) -> None:
        self.charging, self.typical, self.spread = charging, typical, spread

    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """See `Cell.admittance`."""
        return self.with_gradient(s, logs)[0]

    def with_gradient(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """See `Cell.with_gradient`."""
        capacitance, leak = np.exp(logs[0]), np.exp(-logs[1])
        shifted = s + leak
        reached = 1 / (1 + np.multiply.outer(self.charging, shifted))
        shares = (reached.T * (capacitance * np.exp(logs[2:]))).T
        rows = np.empty((len(logs) + 1, *s.shape), complex)
        rows[3:] = shares * shifted
        rows[:2] = capacitance * shifted + rows[3:].sum(axis=0)
        rows[2] = -leak * (capacitance + (shares * reached).sum(axis=0))
        return rows


class Reconstructed(Cell):
    """A known morphology.

    The parameters are the specific capacitance, the spines' factor on it in the dendrites, the
    membrane's time constant, the axial resistivity, and a leak at the soma.
    """

    typical = np.log([0.012, 1.3, 20e-3, 1.3, 1e-9])
    spread = np.diag([0.5, 0.5, 1.0, 0.7, 1.5])

    def __init__(self, morphology: "Morphology") -> None:
        self.morphology = morphology

    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """See `Cell.admittance`."""
        specific, spines, tau, resistivity, leak = np.exp(logs)
        dendrites = specific * spines
        return leak + self.morphology.admittance(
            s, specific, dendrites, specific / tau, resistivity
        )


def _dendritic() -> Tree:
    """In a cable the shares grow as the root of their time constant, up to the cable's own.

    Reconstructed trees follow that law closely at short times, a little more steeply.
    """
    charging = 40e-6 * 2.5 ** np.arange(8)
    octave = np.log(charging / 0.5e-3)
    shares = np.log(0.35) + 0.6 * octave - np.log1p((charging / 10e-3) ** 2)
    spread = np.zeros((10, 12))
    spread[:, 0] = [1.0, 0.0, *[-0.7] * 8]
    spread[1, 1] = 1.0
    spread[2:, 2], spread[2:, 3] = 1.0, 0.25 * octave
    spread[2:, 4:] = np.diag(np.interp(octave, [1, 3], [0.25, 1.2]))
    return Tree(charging, np.array([np.log(25e-12), np.log(12e-3), *shares]), spread)


NO_CELL = NoCell()
COMPACT = Tree(np.empty(0), np.log([80e-12, 12e-3]), np.diag([1.5, 1.0]))
DENDRITIC = _dendritic()
