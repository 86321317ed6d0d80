"""The passive tree as its soma sees it. All numbers are SI.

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

# The real frequencies at which the reduced tree is exact: from rest to beyond a spike's. With the
# soma they give twelve modes. More would follow the tree more closely, and slow each step.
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
        """As seen through a series resistance, from a node with a capacitance to ground."""
        coupling = np.sqrt(np.append(self.weights, 1 / capacitance))
        coupling[-1] *= -1
        matrix = np.diag(np.append(self.rates, 0.0)) + np.outer(coupling, coupling) / resistance
        rates, vectors = np.linalg.eigh(matrix)
        return Modes(rates, vectors[-1] ** 2 / capacitance)


def reduce_tree(
    morphology: Morphology, capacitance: ArrayLike, leak: ArrayLike, resistivity: float
) -> Modes:
    """At most twelve modes with the tree's input impedance. See `Morphology.circuit` for units."""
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
    """The soma's unit vector, then the tree's voltages at each shift when the soma is at 1."""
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
    """Gram-Schmidt in place. A small tree runs out of directions: returns how many were found."""
    found = 0
    for row in range(len(basis)):
        vector = basis[row]
        before = _inner(vector, vector, weight)
        for other in range(2 * found):  # Twice over, as the rows are nearly parallel.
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
