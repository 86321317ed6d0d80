"""The input admittance of a passive tree, seen from the soma."""

import numpy as np
from numpy.typing import NDArray

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array


@compiled()
def input_admittance(
    parent: NDArray[np.int64],
    capacitance: Array,
    leak: Array,
    axial: Array,
    s_real: Array,
    s_imaginary: Array,
) -> tuple[Array, Array]:
    """Return the real and imaginary admittance at node 0, by folding each node into its parent."""
    real = np.zeros((len(parent), len(s_real)))
    imaginary = np.zeros((len(parent), len(s_real)))
    for node in range(len(parent) - 1, -1, -1):
        above, g = parent[node], axial[node]
        for k in range(len(s_real)):
            real[node, k] += leak[node] + s_real[k] * capacitance[node]
            imaginary[node, k] += s_imaginary[k] * capacitance[node]
        if node:
            for k in range(len(s_real)):
                a, b = real[node, k], imaginary[node, k]
                scale = g / ((a + g) * (a + g) + b * b)
                real[above, k] += scale * (a * (a + g) + b * b)
                imaginary[above, k] += scale * b * g
    return real[0], imaginary[0]
