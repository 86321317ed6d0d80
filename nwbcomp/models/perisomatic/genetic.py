"""The white paper's genetic algorithm: crossover, mutation, and survival of the best."""

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.population import Evaluate, Population

_CROSSING, _MUTATION = 0.1, 0.35
_POWER = 11.0  # One more than the operators' crowding degree.


def genetic_generation(
    parents: Population, evaluate: Evaluate, random: np.random.Generator
) -> Population:
    """Breed `parents`, which are in order of merit, and keep the best of both generations."""
    genes = parents.genes.copy()
    pairs = 2 * np.flatnonzero(random.random(len(genes) // 2) < _CROSSING)
    genes[pairs], genes[pairs + 1] = crossed(genes[pairs], genes[pairs + 1], random)
    children = evaluate(mutated(genes, random), np.full(len(genes), parents.scores.max()))
    return Population.joined([parents, children]).best(len(genes))


def crossed(first: Array, second: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Bounded simulated binary crossover (Deb and Agrawal 1995), of half of the genes."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    chosen, u, swap = random.random((3, *first.shape))
    acts = (chosen < 0.5) & (high - low > 1e-14)
    gap = np.where(acts, high - low, 1.0)

    def spread(room: Array) -> Array:
        x = u * (2 - (1 + 2 * room / gap) ** -_POWER)
        return gap * np.where(x <= 1, x, 1 / (2 - x)) ** (1 / _POWER)

    below = np.clip((low + high - spread(low)) / 2, 0, 1)
    above = np.clip((low + high + spread(1 - high)) / 2, 0, 1)
    return (
        np.where(acts, np.where(swap < 0.5, above, below), first),
        np.where(acts, np.where(swap < 0.5, below, above), second),
    )


def mutated(genes: Array, random: np.random.Generator) -> Array:
    """Bounded polynomial mutation (Deb and Goyal 1996)."""
    chosen, u = random.random((2, *genes.shape))
    downwards = u < 0.5
    tail, room = 2 * np.minimum(u, 1 - u), np.where(downwards, genes, 1 - genes)
    size = 1 - (tail + (1 - tail) * (1 - room) ** _POWER) ** (1 / _POWER)
    return np.clip(genes + (chosen < _MUTATION) * np.where(downwards, -size, size), 0, 1)
