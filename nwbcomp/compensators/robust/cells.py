"""Passive models of the cell behind the electrode: admittances with logarithmic parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nwbcomp.core.units import Array

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.morphology import Morphology


@dataclass(frozen=True)
class Cell:
    """A family of admittances.

    Attributes
    ----------
    admittance : callable
        Of complex frequencies and the parameters, the first of which scales the capacitance.
    typical, spread : tuple of float
        The prior: each parameter's median, and the standard deviation of its logarithm.
    """

    name: str
    admittance: Callable[..., np.ndarray]
    typical: tuple[float, ...]
    spread: tuple[float, ...]

    def charging_rate(self) -> float:
        """Roughly the slope of the typical cell's step response after 3 ms, in ohms per second."""
        s = np.array([1 / 3e-3 + 0j])
        return float((s / self.admittance(s, *self.typical))[0].real)

    def with_gradient(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """The admittance at `s`, followed by its derivative by each of `logs`."""
        step = 1e-6
        values = np.exp(logs + step * np.eye(len(logs) + 1, len(logs), -1))
        rows = np.array([self.admittance(s, *row) for row in values])
        rows[1:] = (rows[1:] - rows[0]) / step
        return rows


def _compact(s: np.ndarray, capacitance: float, tau: float) -> np.ndarray:
    return capacitance * (s + 1 / tau)


def _cable(
    s: np.ndarray, capacitance: float, tau: float, corner: float, charging: float, cable_tau: float
) -> np.ndarray:
    """A soma and a sealed cable, which loads it as much as its own membrane does at 1 / corner."""
    root = np.sqrt(s + 1 / cable_tau)
    cable = root * np.tanh(root * np.sqrt(charging)) / np.sqrt(corner)
    return capacitance * (s + 1 / tau + cable)


NO_CELL = Cell("no cell", lambda s: np.full(s.shape, 1e3 + 0j), (), ())
COMPACT = Cell("compact", _compact, (80e-12, 12e-3), (1.5, 1.0))
CABLE = Cell("cable", _cable, (40e-12, 10e-3, 1e-3, 15e-3, 15e-3), (1.2, 1.2, 1.5, 1.2, 0.8))


def reconstructed(morphology: "Morphology") -> Cell:
    """The passive tree of a reconstruction, with its specific parameters left to the fit."""

    def admittance(
        s: np.ndarray,
        capacitance: float,
        spines: float,
        tau: float,
        resistivity: float,
        shunt: float,
    ) -> np.ndarray:
        tree = morphology.admittance(
            s, capacitance, capacitance * spines, capacitance / tau, resistivity
        )
        return tree + shunt

    return Cell(
        "reconstructed", admittance, (0.01, 1.3, 20e-3, 1.3, 1e-9), (0.4, 0.4, 1.0, 0.7, 1.5)
    )
