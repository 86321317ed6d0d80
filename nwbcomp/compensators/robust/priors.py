"""What is known of rigs before any recording, and where a fit should start."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust.circuit import (
    BRIDGE,
    CELL,
    DELAY,
    FILTER,
    R1,
    R2,
    TAU1,
    TAU2,
    Circuit,
)
from nwbcomp.compensators.robust.outline import Outline
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False)
class Prior:
    """The parameters of each level are ``mean + loading @ point``, for a standard normal point."""

    mean: Array
    loading: Array

    def values(self, point: Array) -> Array:
        """The parameters at `point`, a row per level."""
        return self.mean + self.loading @ point

    def point(self, values: Array) -> Array:
        """The point that comes nearest to `values`."""
        loading = self.loading.reshape(-1, self.loading.shape[2])
        return np.linalg.lstsq(loading, (values - self.mean).ravel(), rcond=None)[0]


def prior_for(circuit: Circuit, rate: float, levels: int, bridge: float | None) -> Prior:
    """Wide enough for patch and sharp electrodes. `bridge` is the amplifier's setting, if known."""
    table = {  # mean and standard deviation
        DELAY: (3e-5 * rate, 0.7 + 1e-4 * rate),
        FILTER: (np.log(3e-5), 1.3),
        BRIDGE: (10.0, 30.0) if circuit.bridged else (0.0, 0.0),
        R1: (np.log(30e6), 1.3),
        TAU1: (np.log(3e-5 if circuit.two_stages else 1e-4), 1.0),
        R2: (np.log(10e6), 1.2 * circuit.two_stages),
        TAU2: (np.log(2.5e-4), 0.5 * circuit.two_stages),
    }
    if bridge is not None and not circuit.bridged:
        table[BRIDGE] = (bridge / 1e6, 0.03 * bridge / 1e6)
    means, spreads = zip(*(table[place] for place in range(CELL)), strict=True)
    mean = np.array([*means, *np.log(circuit.cell.typical)])
    shared = np.diag([*spreads, *circuit.cell.spread])
    shared[TAU1, R1] = 0.4 * shared[R1, R1]  # Higher resistances come with longer time constants.
    blocks = [np.kron(np.ones((levels, 1)), shared)]
    if levels > 1:
        # As a pipette clogs its capacitance stays, so its time constant follows its resistance.
        own = np.zeros((len(mean), 4))
        tip, rest = (R2, R1) if circuit.two_stages else (R1, R2)
        own[tip : tip + 2, 0] = 0.7
        own[rest : rest + 2, 1] = 0.5 * circuit.two_stages
        own[tip + 1, 2] = 0.2
        own[BRIDGE, 3] = 0.1 * table[BRIDGE][1]
        blocks.append(np.kron(np.eye(levels), own))
    loading = np.hstack(blocks)
    return Prior(mean, loading[:, loading.any(axis=0)].reshape(levels, len(mean), -1))


def first_guess(circuit: Circuit, prior: Prior, outline: Outline, changes: Array) -> Array:
    """Parameters to start from, for levels whose resistance exceeds the outline's by `changes`."""
    values = np.tile(prior.mean, (len(changes), 1))
    # A wide filter lets the fit feel its way to the true onset, and a narrow one does not.
    values[:, DELAY] = outline.onset + 0.2
    values[:, FILTER] = np.log(1 / outline.basis.rate)
    if circuit.bridged:
        values[:, BRIDGE] = max(1.3 * outline.dip, 0.1 * outline.size) / 1e6
    whole = max(outline.intercept + 1e6 * values[0, BRIDGE], 0.1 * outline.size)
    growth = np.log(np.maximum(1 + changes / whole, 0.2))
    values[:, R1] = np.log(whole) + growth
    values[:, TAU1] += growth
    if circuit.two_stages:
        values[:, R2] = values[:, R1] + np.log(0.4)
        values[:, R1] += np.log(0.6)
    if circuit.cell.typical:
        values[:, CELL] += np.log(circuit.cell.charging_rate() / outline.slope)
    return values
