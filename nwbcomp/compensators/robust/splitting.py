"""Splitting kernels into electrode and cell: several circuits, weighed by their evidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust.cells import CABLE, COMPACT, NO_CELL, Cell
from nwbcomp.compensators.robust.circuit import BRIDGE, CELL, Circuit
from nwbcomp.compensators.robust.fitting import Fit, Kernels, fit_circuit
from nwbcomp.compensators.robust.priors import first_guess, prior_for
from nwbcomp.core.units import Array

# A second stage of the electrode can always pass for the first part of a dendrite, and subtracting
# a part of the cell is the worse mistake. So it needs this much more log evidence to be believed,
# and a little more to widen the error bar.
_TO_BELIEVE, _TO_SUSPECT = 8.0, 3.0
# Errors that no fit sees: a share of the pipette's resistance, and a share of what the cell adds
# to the step response while the electrode is still settling.
_GAIN_ERROR, _OVERLAP_ERROR = 0.007, 0.15


@dataclass(frozen=True, eq=False)
class Split:
    """The circuits that explain the kernels, the most probable first, and their `weights`."""

    fits: Sequence[Fit]
    weights: Array
    resistance: Array
    error: Array

    @property
    def pipette(self) -> Array:
        """The resistance before the bridge, per level."""
        return self.weights @ [fit.circuit.resistance(fit.values) for fit in self.fits]


def circuits_for(cell: Cell | None, slope: float) -> list[Circuit]:
    """The candidates, for a known family of `cell` or for any. The first is the most general."""
    cells = [cell] if cell else [CABLE, COMPACT]
    if not cell and slope < 1 / 2e-9:
        cells.append(NO_CELL)
    kinds = [(True, False), (False, False), (False, True)]
    return [Circuit(cell, *kind) for kind in kinds for cell in cells]


def split(
    circuits: Sequence[Circuit], kernels: Kernels, changes: Array, bridge: float | None
) -> Split:
    """Fit each circuit. `changes` is each level's resistance, roughly, less the typical one."""
    fits: list[Fit] = []
    for circuit in circuits:
        prior = prior_for(circuit, kernels.outline.basis.rate, len(changes), bridge)
        start = first_guess(circuit, prior, kernels.outline, changes)
        rival = max((fit.log_evidence for fit in fits), default=-np.inf)
        fits.append(fit_circuit(circuit, kernels, prior, start, rival))
    weights, suspicions = (_weights(fits, bridge, odds) for odds in (_TO_BELIEVE, _TO_SUSPECT))
    resistances = np.array([fit.resistance for fit in fits])
    order = [k for k in np.argsort(-weights) if weights[k] > 0.01]
    chosen = weights[order] / weights[order].sum()
    resistance = chosen @ resistances[order]
    spreads = (resistances - resistance) ** 2 + [fit.error**2 for fit in fits]
    unseen = chosen @ [_unseen_variance(fits[k], kernels.outline.basis.rate) for k in order]
    return Split(
        [fits[k] for k in order], chosen, resistance, np.sqrt(suspicions @ spreads + unseen)
    )


def _weights(fits: Sequence[Fit], bridge: float | None, penalty: float) -> Array:
    scores = np.array([fit.log_evidence for fit in fits])
    for k, fit in enumerate(fits):
        # A bridge below the amplifier's stands for a first stage that is too fast to resolve.
        hidden_stage = fit.values[:, BRIDGE].mean() < 0.9 * (bridge or 0.0) / 1e6
        scores[k] -= penalty * (fit.circuit.two_stages or (fit.circuit.bridged and hidden_stage))
    weights = np.exp(np.nan_to_num(scores - np.nanmax(scores), nan=-np.inf))
    return weights / weights.sum()


def _unseen_variance(fit: Fit, rate: float) -> Array:
    circuit, values = fit.circuit, fit.values
    settling = sum(r * c for r, c in circuit.stages(values))[:, 0, 0] + 0.5 / rate
    s = 1 / settling + 0j
    overlap = (1 / circuit.cell.admittance(s, *np.exp(values[0, CELL:]))).real
    return (_GAIN_ERROR * circuit.resistance(values)) ** 2 + (_OVERLAP_ERROR * overlap) ** 2
