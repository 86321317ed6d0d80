"""The passive dendritic tree, as seen from the soma. All numbers are SI.

With a uniform leak reversal and no channels outside the soma, the tree is a linear one-port whose
impedance is a sum of first-order modes. A dozen modes, found by projecting on the tree's responses
at a few real frequencies, match hundreds of compartments.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.morphology.tree import Morphology

# The reduced tree is exact at these real frequencies, which reach from rest to beyond a spike's.
# With the soma they give twelve modes. More modes would be more exact, and would slow each step.
_SHIFTS_PER_S = 2 * np.pi * np.concatenate([[0.0], np.geomspace(20.0, 8000.0, 10)])
# A response with less than this share of its squared length left is rounding, not a new direction.
_NEW_DIRECTION_SHARE = 1e-20


class Modes(NamedTuple):
    """The impedance ``sum(weights / (s + rates))``.

    When the whole tree is at one potential, `uniform` has each mode's share of that potential.
    """

    rates: Array
    weights: Array
    uniform: Array = np.empty(0)

    def behind(self, resistance: float, capacitance: float) -> "Modes":
        """Return the modes seen through a series resistance, from a node with a capacitance."""
        coupling = np.sqrt(np.append(self.weights, 1 / capacitance))
        coupling[-1] *= -1
        matrix = np.diag(np.append(self.rates, 0.0)) + np.outer(coupling, coupling) / resistance
        rates, vectors = np.linalg.eigh(matrix)
        return Modes(rates, vectors[-1] ** 2 / capacitance)


def reduce_tree(
    morphology: Morphology, capacitance: ArrayLike, leak: ArrayLike, resistivity: float
) -> Modes:
    """Return up to twelve modes with the tree's input impedance. `Morphology.circuit` has units."""
    circuit = morphology.circuit(capacitance, leak, resistivity)
    basis = _responses(morphology.parent, *circuit, _SHIFTS_PER_S)
    basis = basis[: _orthonormalise(basis, circuit[0])]
    drops = basis - basis[:, morphology.parent]
    conductance = (basis * circuit[1]) @ basis.T + (drops * circuit[2]) @ drops.T
    rates, vectors = np.linalg.eigh(conductance)
    at_soma = basis[:, 0] @ vectors
    return Modes(rates, at_soma**2, at_soma * (basis @ circuit[0] @ vectors))


@compiled()
def _responses(
    parent: NDArray[np.int64], capacitance: Array, leak: Array, axial: Array, shifts: Array
) -> Array:
    """Return the soma's unit vector, then the tree's voltages at each shift with the soma at 1."""
    voltages = np.zeros((len(shifts) + 1, len(parent)))
    load = np.zeros((len(parent), len(shifts)))
    for node in range(len(parent) - 1, 0, -1):
        for k in range(len(shifts)):
            own = load[node, k] + leak[node] + shifts[k] * capacitance[node]
            voltages[k + 1, node] = axial[node] / (own + axial[node])
            load[parent[node], k] += own * voltages[k + 1, node]
    for row in range(len(voltages)):
        voltages[row, 0] = 1.0
    for node in range(1, len(parent)):
        for row in range(1, len(voltages)):
            voltages[row, node] *= voltages[row, parent[node]]
    return voltages


@compiled(fastmath={"reassoc", "contract"})
def _orthonormalise(basis: Array, weight: Array) -> int:
    """Apply Gram-Schmidt in place, and return the number of directions (fewer in a small tree)."""
    found = 0
    for row in range(len(basis)):
        vector = basis[row]
        before = _inner(vector, vector, weight)
        for other in range(2 * found):  # Nearly parallel rows need two passes.
            known = basis[other % found]
            overlap = _inner(vector, known, weight)
            for node in range(len(weight)):
                vector[node] -= overlap * known[node]
        after = _inner(vector, vector, weight)
        if after > _NEW_DIRECTION_SHARE * before:
            scale = 1 / np.sqrt(after)
            for node in range(len(weight)):
                basis[found, node] = vector[node] * scale
            found += 1
    return found


@compiled(fastmath={"reassoc", "contract"})
def _inner(first: Array, second: Array, weight: Array) -> float:
    total = 0.0
    for node in range(len(weight)):
        total += first[node] * second[node] * weight[node]
    return total
