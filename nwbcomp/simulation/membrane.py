"""The description of a cell that the integrator uses. All numbers are in SI units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.core.units import Array

#: The potentials at which gates are tabulated; beyond them a gate keeps its last rates. The rows
#: span -150 to 100 mV, and lie far closer than the few millivolts over which a gate changes.
TABLE_LOWEST_V, TABLE_SPACING_V, TABLE_ROWS = -0.15, 5e-5, 5001
TABLE_POTENTIALS_V = TABLE_LOWEST_V + TABLE_SPACING_V * np.arange(TABLE_ROWS, dtype=float)

#: A variable's steady state and its time constant in ms, for potentials in mV.
Kinetics = Callable[[Array], tuple[Array, Array]]


class GatedChannel(NamedTuple):
    """A conductance times the product of its gates, each raised to a power."""

    conductance: float
    reversal: float
    gates: Sequence[tuple[Kinetics, int]]


class ExponentialFiring(NamedTuple):
    """An exponential spike current with a reset; off if the slope factor is zero."""

    slope_factor: float = 0.0
    threshold: float = 0.0
    reset: float = 0.0
    refractory: float = 0.0


@dataclass(frozen=True)
class Membrane:
    """A soma with channels, and a chain of passive compartments behind it.

    Attributes
    ----------
    capacitances, leaks : sequence of float
        The capacitance and the leak conductance of each compartment, starting with the soma.
    couplings : sequence of float
        The conductance from each compartment to the next.
    rest : float
        The leak's reversal potential.
    threshold_shift : Kinetics or None
        A voltage-dependent addition to the threshold, in volts.
    relaxations : sequence of (amplitude, time constant)
        What a spike adds to the soma's leak, to `rest` (two terms) and to the threshold.
    """

    capacitances: Sequence[float]
    leaks: Sequence[float]
    couplings: Sequence[float]
    rest: float
    channels: Sequence[GatedChannel] = ()
    firing: ExponentialFiring = ExponentialFiring()  # noqa: RUF009 (a tuple is immutable)
    threshold_shift: Kinetics | None = None
    relaxations: Sequence[tuple[float, float]] = ((0.0, 1.0),) * 4

    def tabulate_gates(self, step: float) -> Array:
        """Return each variable's steady state and its relaxation per step, at each potential.

        The variables are the threshold's shift and then every channel's gates.
        """
        variables = [self.threshold_shift, *(k for c in self.channels for k, _ in c.gates)]
        tables = np.zeros((TABLE_ROWS, len(variables), 2))
        for column, kinetics in enumerate(variables):
            if kinetics is not None:
                steady, milliseconds = kinetics(TABLE_POTENTIALS_V * 1e3)
                tables[:, column, 0] = steady
                tables[:, column, 1] = -np.expm1(-step * 1e3 / milliseconds)
        return tables

    def find_rest(self, conductance: float, drive: float) -> Array:
        """Return each compartment's rest, with ``drive - conductance * V`` added at the soma."""
        links = np.array(self.couplings, dtype=float)
        matrix = np.diag(self.leaks + np.append(links, 0) + np.append(0, links))
        matrix -= np.diag(links, 1) + np.diag(links, -1)
        transfer, volts = np.linalg.inv(matrix)[0], TABLE_POTENTIALS_V
        outward = (volts - self.rest) / transfer[0] + conductance * volts - drive
        for channel in self.channels:
            opened = np.prod([k(volts * 1e3)[0] ** power for k, power in channel.gates], 0)
            outward += channel.conductance * opened * (volts - channel.reversal)
        # The soma rests at the lowest potential at which the net current turns outward.
        above = max(int(np.argmax(outward > 0)), 1)
        soma = np.interp(0, outward[above - 1 : above + 1], volts[above - 1 : above + 1])
        return self.rest + (soma - self.rest) * transfer / transfer[0]


#: The bath, whose capacitance and conductance are so large that no current moves it from zero.
GROUND = Membrane([1.0], [1e6], [], 0.0)
