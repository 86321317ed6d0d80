"""What is known of rigs before any recording."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nwbcomp.compensators.robust.circuit import (
    BRIDGE,
    CELL,
    DELAY,
    FILTER,
    MONITOR,
    R1,
    R2,
    TAU1,
    TAU2,
    Circuit,
    Second,
)
from nwbcomp.compensators.robust.outline import Outline
from nwbcomp.core.units import Array

_LARGE_CAPACITANCE = 20e-12


@dataclass(frozen=True, eq=False)
class Prior:
    """The parameters of each level are ``mean + loading @ point``, for a standard normal point.

    If `balanced`, the bridge is counted from the pipette's resistance, which someone tuned it to.
    """

    mean: Array
    loading: Array
    balanced: bool

    def values(self, point: Array) -> Array:
        """The parameters at `point`, a row per level."""
        values = self.mean + self.loading @ point
        values[:, BRIDGE] += self._balance(values)
        return values

    def slopes(self, values: Array) -> Array:
        """The derivative of the parameters by the point."""
        slopes = self.loading.copy()
        slopes[:, BRIDGE] += self._balance(values) * self.loading[:, R1].mean(axis=0)
        return slopes

    def excess(self, values: Array) -> tuple[float, Array]:
        """A misfit that grows with a capacitance that no pipette has, and its gradient."""
        excess = np.exp(2 * np.mean(values[:, TAU1] - values[:, R1])) / _LARGE_CAPACITANCE**2
        return excess, 2 * excess * np.mean(self.loading[:, TAU1] - self.loading[:, R1], axis=0)

    def point(self, values: Array) -> Array:
        """The point that comes nearest to `values`."""
        offsets = values - self.mean
        offsets[:, BRIDGE] -= self._balance(values)
        loading = self.loading.reshape(-1, self.loading.shape[2])
        return np.asarray(np.linalg.lstsq(loading, offsets.ravel(), rcond=None)[0], np.float64)

    def _balance(self, values: Array) -> float:
        return self.balanced * np.exp(values[:, R1].mean()) / 1e6


def prior_for(circuit: Circuit, outline: Outline, levels: int, bridge: float | None) -> Prior:
    """Wide enough for patch and sharp electrodes. `bridge` is the amplifier's setting, if known."""
    second, known = circuit.second is not None, (bridge or 0.0) / 1e6
    rate = outline.basis.rate
    table = {  # mean and standard deviation
        DELAY: (3e-5 * rate, 0.7 + 1e-4 * rate),
        FILTER: (np.log(min(0.7 / rate, 5e-5)), 1.3),
        MONITOR: (np.log(1 / rate), 0.7) if outline.onset < -1 else (np.log(1e-12), 0.0),
        BRIDGE: (0.0, 10.0) if circuit.balanced else (known, 0.03 * known),
        R1: (np.log(25e6), 1.6),
        # A pipette that overshoots at once is no slow one, whatever its ringing hides afterwards.
        TAU1: (np.log(min(4e-5 if second else 1e-4, outline.overshoot / 2)), 1.0),
        R2: (np.log(10e6), 1.2 * second),
        TAU2: (np.log(1e-4 if circuit.second is Second.DROP else 2.5e-4), 0.5 * second),
    }
    if circuit.in_step:
        # The circuit's current is held over each sample, half a sample later than the real one.
        table[DELAY] = (-0.5, 0.04)
    means, spreads = zip(*(table[place] for place in range(CELL)), strict=True)
    mean = np.array([*means, *circuit.cell.typical])
    shared = block_diag(np.diag(spreads), circuit.cell.spread)
    shared[TAU1, R1] = 0.4 * shared[R1, R1]  # Higher resistances come with longer time constants.
    blocks = [np.kron(np.ones((levels, 1)), shared)]
    if levels > 1:
        # As a pipette clogs its capacitance stays, so its time constant follows its resistance.
        own = np.zeros((len(mean), 4))
        own[R1 : R1 + 2, 0] = 0.7
        own[R2 : R2 + 2, 1] = 0.7 * second
        own[TAU1, 2], own[TAU2, 2] = 0.15, 0.15 * second
        own[BRIDGE, 3] = 0.2 * table[BRIDGE][1]
        blocks.append(np.kron(np.eye(levels), own))
    loading = np.hstack(blocks)
    loading = loading[:, loading.any(axis=0)].reshape(levels, len(mean), -1)
    return Prior(mean, loading, circuit.balanced)
