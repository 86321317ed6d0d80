"""Splitting kernels into electrode and cell: several circuits, weighed by their evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.compensators.robust.cells import COMPACT, DENDRITIC, NO_CELL, Cell
from nwbcomp.compensators.robust.circuit import BRIDGE, CELL, R1, R2, Circuit, Second
from nwbcomp.compensators.robust.fitting import Fit, Kernels
from nwbcomp.compensators.robust.outline import Outline
from nwbcomp.compensators.robust.starts import fit_all
from nwbcomp.core.units import Array

# A second stage of the electrode can always pass for the first part of a dendrite, and subtracting
# a part of the cell is the worse mistake. So it needs this much more log evidence to be believed,
# and a little more to widen the error bar.
_TO_BELIEVE, _TO_SUSPECT = 2.0, 1.3
_SOMA_ALONE = 20e-6  # For so long, a current charges hardly more than the soma.
_FOR_IN_STEP = 1.0  # Log odds, where that is a candidate. They do not narrow the error bar.
_SLOWEST_STAGE, _LEAST_AT_ONCE = 0.5e-3, 0.3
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


def circuits_for(cell: Cell | None, outline: Outline) -> list[Circuit]:
    """The candidates, for a known family of `cell` or for any."""
    cells: list[Cell] = [cell] if cell else [COMPACT, DENDRITIC]
    if not cell and outline.slope < 1 / 2e-9:
        cells.append(NO_CELL)
    kinds = [(False, None), (True, None), (False, Second.STAGE)]
    circuits = [Circuit(cell, *kind) for kind in kinds for cell in cells]
    if outline.monitored:
        circuits.append(Circuit(cell or DENDRITIC, False, Second.DROP))
    if -1 < outline.onset < 0:
        # So early an onset mostly means a monitor, but simulators also give one.
        in_step = [replace(circuit, in_step=True) for circuit in circuits]
        return in_step + circuits[: len(cells)]
    return circuits


def split(
    circuits: Sequence[Circuit], kernels: Kernels, changes: Array, bridge: float | None
) -> Split:
    """Fit each circuit. `changes` is each level's resistance, roughly, less the typical one."""
    fits = fit_all(circuits, kernels, changes, bridge)
    weights = _weights(fits, bridge, _TO_BELIEVE, _FOR_IN_STEP)
    suspicions = _weights(fits, bridge, _TO_SUSPECT, 0.0)
    resistances = np.array([fit.resistance for fit in fits])
    order = [k for k in np.argsort(-weights) if weights[k] > 0.01]
    chosen = weights[order] / weights[order].sum()
    resistance = chosen @ resistances[order]
    spreads = (resistances - resistance) ** 2 + [fit.error**2 for fit in fits]
    unseen = chosen @ [_unseen_variance(fits[k], kernels.outline.basis.rate) for k in order]
    return Split(
        [fits[k] for k in order], chosen, resistance, np.sqrt(suspicions @ spreads + unseen)
    )


def _weights(fits: Sequence[Fit], bridge: float | None, caution: float, in_step: float) -> Array:
    scores = np.array([fit.log_evidence - _implausibility(fit, bridge, caution) for fit in fits])
    scores += [in_step * fit.circuit.in_step for fit in fits]
    weights = np.exp(np.nan_to_num(scores - np.nanmax(scores), nan=-np.inf))
    return weights / weights.sum()


def _implausibility(fit: Fit, bridge: float | None, caution: float) -> float:
    """The log odds against a circuit, beyond what its parameters' priors say."""
    circuit, values = fit.circuit, fit.values.mean(axis=0)
    if circuit.second is Second.DROP:
        # It is told from a plain pipette only by a large part that comes at once.
        at_once = np.exp(values[R1]) / circuit.resistance(values)
        return 40 * max(0.0, _LEAST_AT_ONCE - at_once)
    if circuit.second is Second.STAGE:
        return _against_stage(circuit, values, R2, caution)
    # A bridge below the amplifier's stands for a first stage that is too fast to resolve.
    if circuit.balanced and values[BRIDGE] < 0.9 * (bridge or 0.0) / 1e6:
        return _against_stage(circuit, values, R1, caution)
    return 0.0


def _against_stage(circuit: Circuit, values: Array, stage: int, caution: float) -> float:
    """The log odds that the inner stage, whose resistance is at `stage`, is not the pipette's."""
    slowness = (np.exp(values[stage + 1]) / _SLOWEST_STAGE) ** 4
    return caution + slowness + _like_a_soma(circuit, values, stage)


def _like_a_soma(circuit: Circuit, values: Array, stage: int) -> float:
    """A stage with more capacitance than the soma behind it is more likely the soma itself."""
    if circuit.cell is NO_CELL:
        return 0.0
    soma = _SOMA_ALONE / circuit.cell.impedance_at(_SOMA_ALONE, values[CELL:])[0]
    return 2 * np.log1p((np.exp(values[stage + 1] - values[stage]) / soma) ** 2)


def _unseen_variance(fit: Fit, rate: float) -> Array:
    circuit, values = fit.circuit, fit.values
    overlap = circuit.cell.impedance_at(
        circuit.time_constant(values) + 0.5 / rate, values[0, CELL:]
    )
    return (_GAIN_ERROR * circuit.resistance(values)) ** 2 + (_OVERLAP_ERROR * overlap) ** 2
