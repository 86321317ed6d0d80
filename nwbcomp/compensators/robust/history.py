"""An electrode's history: its shape and its changes, each estimated given the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.cells import Cell
from nwbcomp.compensators.robust.fitting import Kernels
from nwbcomp.compensators.robust.outline import Outline
from nwbcomp.compensators.robust.pooling import pool
from nwbcomp.compensators.robust.regression import Evidence
from nwbcomp.compensators.robust.responses import tangents
from nwbcomp.compensators.robust.splitting import Split, circuits_for, split
from nwbcomp.compensators.robust.tracking import Track, track
from nwbcomp.core.units import Array

# How far one window's step response may stray from the others', relative to its size: late, as
# the cell's conductances change, and early, as the electrode changes in more than resistance.
_CELL_VARIES, _ELECTRODE_VARIES = 0.3, 0.02
# Windows share a level while the pipette's resistance stays within this much, as a logarithm.
_LEVEL_WIDTH, _MOST_LEVELS = 0.18, 7
_MOST_ROUNDS = 3
_MOST_POOLED = 600  # Further windows would cost memory, and no longer sharpen the split.


@dataclass(frozen=True, eq=False)
class Gauge:
    """Reads a window's resistance from how it differs from the free-form kernel of its level."""

    resistances: Array
    kernels: Array
    tangents: Array
    nuisance: Array

    def read(self, evidence: Evidence, level: int) -> tuple[float, float]:
        """The resistance and its standard error."""
        evidence, tangent = evidence.loosened(self.nuisance), self.tangents[level]
        information = max(tangent @ evidence.gram @ tangent, 1e-20)
        pull = tangent @ (evidence.projection - evidence.gram @ self.kernels[level])
        return self.resistances[level] + pull / information, information**-0.5

    def kernel(self, level: int, resistance: float) -> Array:
        """The whole kernel, the cell's part included, at a resistance near the level's."""
        return self.kernels[level] + (resistance - self.resistances[level]) * self.tangents[level]


@dataclass(frozen=True, eq=False)
class History:
    """The split at each level of resistance; and per window its level, reading and track."""

    outline: Outline
    split: Split
    gauge: Gauge
    levels: np.ndarray
    readings: Array
    track: Track


def reconstruct(
    windows: Sequence[Evidence], times: Array, basis: Basis, cell: Cell | None, bridge: float | None
) -> History:
    """From the evidence of windows at `times`, in seconds."""
    sample = windows[:: 1 + len(windows) // 40]
    cell_varies = Outline.of(pool(sample), basis).shapes(cell=_CELL_VARIES)

    def pool_of(members: np.ndarray) -> Evidence:
        chosen = members[:: 1 + len(members) // _MOST_POOLED]
        return pool([windows[k].loosened(cell_varies) for k in chosen])

    pooled = [pool_of(np.arange(len(windows)))]
    outline = Outline.of(pooled[0], basis)
    # The cell varies both in the window and in the kernel that it is compared with.
    nuisance = np.hstack([outline.shapes(settling=_ELECTRODE_VARIES), np.sqrt(2) * cell_varies])
    circuits = circuits_for(cell, outline)
    levels, changes = np.zeros(len(windows), int), np.zeros(1)
    typical = earlier = None
    for round_ in range(_MOST_ROUNDS):
        found = split(circuits, Kernels(pooled, outline), changes, bridge)
        kernels = np.array([evidence.best() for evidence in pooled])
        gauge = Gauge(found.resistance, kernels, tangents(found, basis), nuisance)
        readings, errors = np.transpose(list(map(gauge.read, windows, levels)))
        pipette = np.maximum(found.pipette, np.maximum(found.error, 0.3 * outline.size))[levels]
        # Jumps are found while there is one level, since between levels the gauge itself jumps.
        course = earlier = track(times, readings, errors, pipette, earlier)
        sizes = np.maximum(pipette + course.values - found.resistance[levels], 0.3 * pipette)
        regrouped = _levels(np.log(sizes), course.trusted)
        if np.array_equal(regrouped, levels) or round_ == _MOST_ROUNDS - 1:
            break
        levels, typical = regrouped, found.resistance[0] if typical is None else typical
        members = [np.flatnonzero((levels == k) & course.trusted) for k in range(levels.max() + 1)]
        pooled = list(map(pool_of, members))
        changes = np.array([course.values[member].mean() - typical for member in members])
    return History(outline, found, gauge, levels, readings, course)


def _levels(logs: Array, trusted: np.ndarray) -> np.ndarray:
    """Each window's level, numbered from the lowest. Every level has a trusted window."""
    low, high = logs[trusted].min(), logs[trusted].max()
    count = int(np.clip(np.ceil((high - low) / _LEVEL_WIDTH), 1, _MOST_LEVELS))
    bins = np.digitize(logs, np.linspace(low, high, count + 1)[1:-1])
    used = np.unique(bins[trusted])
    return np.abs(bins[:, None] - used).argmin(axis=1)
