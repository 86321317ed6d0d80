"""The priors on a passive cell, which both clamp modes use.

    Y(s) = s C + G + sum over j of s Cj / (1 + s tau_j)

is the admittance of any passive dendritic tree at its soma. Each kind of cell has a Gaussian prior
over the logarithms of C, G and each Cj. The numbers for the population of reconstructed neurons are
in ``population.json``.

A pair of constants is a typical value and one standard deviation of its natural logarithm. Odds are
natural logarithms of probability ratios, against a cell of the population.
"""

import json
from enum import Enum, auto
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from nwbcomp.core.units import Array

#: The time constants with which the components of a dendritic tree charge from the soma. A factor
#: of 2.5 between them fits any reconstructed morphology to within a percent.
CHARGING_TIMES_S = 16e-6 * 2.5 ** np.arange(9)
#: The logarithm, or logit, that represents an absent part.
ABSENT = -60.0

# The population has no channels at rest, and other preparations have larger and smaller cells.
POPULATION_LEAK_SPREAD, POPULATION_SIZE_SPREAD = 0.7, 0.3
# The 5% of cells with the smallest somata for their trees, mostly Purkinje cells, have their own
# prior.
ODDS_OF_ARBOR = -0.8
MEMBRANE_TIME_S = (12e-3, 1.0)  # The cells below have time constants from about 2 to 90 ms.
# Compact cells are cultured cells, dissociated cells and model cells.
COMPACT_F, ODDS_OF_COMPACT = (50e-12, 1.3), -1.0
# A lumped cell is a large soma with dendrites that charge only slowly, as behind a thin trunk and
# in reduced models. Each dendritic component is given relative to the soma.
LUMPED_F = (110e-12, 0.45)
LUMPED_FASTEST_S, LUMPED_SHARE, ODDS_OF_LUMPED = 1e-3, (0.15, 1.5), 0.3
# Fast cells are lumped cells that charge in about a millisecond, as in the auditory brainstem.
FAST_F, FAST_TIME_S, ODDS_OF_FAST = (22e-12, 0.6), (1e-3, 0.6), 0.0
ODDS_OF_NO_CELL = -1.0  # The absence of a cell is tried only if the response is flat.
# This covers any passive tree, such as a model with a few compartments. The pairs are for the soma,
# the leak and each dendritic component.
ANY_TREE, ODDS_OF_ANY_TREE = ((30e-12, 1.0), (5e-9, 1.2), (2e-12, 2.5)), -1.0
# With a morphology, the parameters are the specific capacitance in F/m2, the spine factor, the time
# constant in s, the axial resistivity in ohm m, and the soma's leak.
RECONSTRUCTION = ((0.012, 0.5), (1.3, 0.5), (20e-3, 1.0), (1.3, 0.7), (1e-9, 1.5))


class CellKind(Enum):
    """The kinds of prior on a cell. The constants above describe them."""

    POPULATION = auto()
    ARBOR = auto()
    LUMPED = auto()
    COMPACT = auto()
    FAST = auto()
    ANY_TREE = auto()
    NONE = auto()
    RECONSTRUCTION = auto()


TREES = CellKind.POPULATION, CellKind.ARBOR
CELL_ODDS = {
    CellKind.ARBOR: ODDS_OF_ARBOR,
    CellKind.LUMPED: ODDS_OF_LUMPED,
    CellKind.COMPACT: ODDS_OF_COMPACT,
    CellKind.FAST: ODDS_OF_FAST,
    CellKind.ANY_TREE: ODDS_OF_ANY_TREE,
    CellKind.NONE: ODDS_OF_NO_CELL,
}


@cache
def population() -> dict[str, Any]:
    """Return the priors that ``scripts/fit_cell_prior.py`` has fitted to reconstructed neurons."""
    return json.loads((resources.files(__package__) / "population.json").read_text("utf-8"))


@cache
def cell_prior(kind: CellKind) -> tuple[Array, Array]:
    """Return the mean of the cell's parameters, and a square root of their covariance."""
    if kind is CellKind.RECONSTRUCTION:
        typical, spreads = np.transpose(RECONSTRUCTION)
        return np.log(typical), np.diag(spreads)
    count = 2 + len(CHARGING_TIMES_S)
    if kind is CellKind.ANY_TREE:
        typical, spreads = np.repeat(ANY_TREE, [1, 1, count - 2], axis=0).T
        return np.log(typical), np.diag(spreads)
    if kind in TREES:
        fitted = population()[kind.name.lower()]
        mean = np.array(fitted["mean"])
        covariance = np.array(fitted["covariance"]) + POPULATION_SIZE_SPREAD**2
        covariance[1, 1] += POPULATION_LEAK_SPREAD**2
        return mean, np.linalg.cholesky(covariance).astype(np.float64)
    mean, loading = np.full(count, ABSENT), np.zeros((count, count))
    if kind is CellKind.NONE:
        mean[1] = 0.0  # A leak of one siemens represents a tip in the bath.
        return mean, loading
    (soma, of_size), (tau, of_leak) = {
        CellKind.COMPACT: (COMPACT_F, MEMBRANE_TIME_S),
        CellKind.LUMPED: (LUMPED_F, MEMBRANE_TIME_S),
        CellKind.FAST: (FAST_F, FAST_TIME_S),
    }[kind]
    mean[:2], loading[:, 0], loading[1, 1] = np.log([soma, soma / tau]), of_size, of_leak
    if kind is not CellKind.COMPACT:
        slow = 2 + np.flatnonzero(CHARGING_TIMES_S > LUMPED_FASTEST_S)
        share, spread = LUMPED_SHARE
        mean[slow], loading[slow, slow] = np.log(soma * share), spread
    return mean, loading
