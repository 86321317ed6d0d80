"""Organisms with their errors: what the optimisers pass from one generation to the next."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nwbcomp.core.units import Array


class Population(NamedTuple):
    """A row per organism: its `genes` between 0 and 1, and its signed `errors` in tolerances."""

    genes: Array
    errors: Array

    @classmethod
    def joined(cls, parts: Sequence["Population"]) -> "Population":
        """Several populations as one."""
        return cls(np.vstack([p.genes for p in parts]), np.vstack([p.errors for p in parts]))

    @property
    def scores(self) -> Array:
        """Each organism's mean error."""
        return np.abs(self.errors).mean(axis=1)

    def best(self, count: int) -> "Population":
        """The `count` best in order. A copy of an organism ranks below all that are distinct."""
        is_copy = np.ones(len(self.genes), dtype=bool)
        is_copy[np.unique(self.genes, axis=0, return_index=True)[1]] = False
        order = np.lexsort((self.scores, is_copy))[:count]
        return Population(self.genes[order], self.errors[order])


#: From genes, and the score that each organism must beat to matter, to a population.
Evaluate = Callable[[Array, Array], Population]
