"""One generation of each optimiser: Allen's genetic algorithm, and a guided one.

The white paper names no operators for the genetic algorithm, so they and their rates are from
Allen's software.

The guided optimiser is differential evolution with a local linear model of each error. A score says
only how wrong a candidate is. Its signed errors say in which direction each feature is wrong, and
the candidates that were tried nearby show how the parameters move the features. Most children are
corrected with that knowledge before they are simulated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nwbcomp.core.units import Array

# In the genetic algorithm, these shares of the pairs cross and of the parameters mutate.
_CROSSING_SHARE, _MUTATION_SHARE = 0.1, 0.35
_POWER = 11.0  # One more than the distribution index eta. More keeps children nearer their parents.

# In the guided optimiser each child draws its own settings from these ranges, so that no single
# value has to suit all cells. Larger scales and more leaders explore more, and converge later.
_LEADERS_ONE_IN = 6
_MOVE_SCALES, _NEARBY_SCALES = (0.3, 0.9), (0.1, 0.5)
_CROSSOVER_SHARES = (0.7, 1.0)  # These are high because the parameters act together.
_GUIDED_SHARE = 0.7  # The rest go uncorrected, in case the linear model misleads.
_CAUTIONS = (0.02, 1.0)
_NEIGHBOURS_PER_GENE = 4  # More neighbours make the linear model steadier, but less local.
# These keep a neighbour's weight finite, and the two matrices of `_correct` invertible.
_LEAST_SCORE, _RIDGE_SHARE, _LEAST_UNEXPLAINED = 0.1, 1e-3, 1e-4


class Population(NamedTuple):
    """The candidates' scaled parameters (`genes`, from 0 to 1) and their signed `errors`."""

    genes: Array
    errors: Array

    @classmethod
    def joined(cls, parts: Sequence["Population"]) -> "Population":
        """Join several populations into one."""
        return cls(np.vstack([p.genes for p in parts]), np.vstack([p.errors for p in parts]))

    @property
    def scores(self) -> Array:
        """Each candidate's mean error."""
        return np.abs(self.errors).mean(axis=1)

    def best(self, count: int) -> "Population":
        """Return the `count` best candidates in order. Duplicates rank below all the others."""
        is_copy = np.ones(len(self.genes), dtype=bool)
        is_copy[np.unique(self.genes, axis=0, return_index=True)[1]] = False
        return self.take(np.lexsort((self.scores, is_copy))[:count])

    def take(self, rows: np.ndarray) -> "Population":
        """Return the candidates in `rows`."""
        return Population(self.genes[rows], self.errors[rows])


#: Takes candidates and the score that each must beat to be kept, and returns their population.
Evaluate = Callable[[Array, Array], Population]


def genetic_generation(
    parents: Population, evaluate: Evaluate, random: np.random.Generator
) -> Population:
    """Breed `parents`, which are in order of merit, and keep the best of both generations."""
    genes = parents.genes.copy()
    pairs = 2 * np.flatnonzero(random.random(len(genes) // 2) < _CROSSING_SHARE)
    genes[pairs], genes[pairs + 1] = crossed(genes[pairs], genes[pairs + 1], random)
    children = evaluate(mutated(genes, random), np.full(len(genes), parents.scores.max()))
    return Population.joined([parents, children]).best(len(genes))


def crossed(first: Array, second: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Apply bounded simulated binary crossover (Deb and Agrawal 1995) to half of the genes."""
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
    """Apply bounded polynomial mutation (Deb and Goyal 1996)."""
    chosen, u = random.random((2, *genes.shape))
    downwards = u < 0.5
    tail, room = 2 * np.minimum(u, 1 - u), np.where(downwards, genes, 1 - genes)
    size = 1 - (tail + (1 - tail) * (1 - room) ** _POWER) ** (1 / _POWER)
    return np.clip(genes + (chosen < _MUTATION_SHARE) * np.where(downwards, -size, size), 0, 1)


def guided_generation(
    parents: Population, recent: Population, evaluate: Evaluate, random: np.random.Generator
) -> Population:
    """Give each parent one child, which replaces it unless it is worse.

    `recent` holds the candidates of the last generations that fired a train of spikes.
    """
    genes, scores = parents.genes, parents.scores
    count, size = genes.shape
    # "current-to-pbest" (Zhang and Sanderson 2009): towards one of the best, plus a difference.
    ranks = random.integers(max(count // _LEADERS_ONE_IN, 2), size=count)
    leaders = np.argsort(scores, kind="stable")[ranks]
    first = random.integers(count, size=count)
    differences = genes[first] - genes[(first + random.integers(1, count, size=count)) % count]
    moves = random.uniform(*_MOVE_SCALES, (count, 1)) * (genes[leaders] - genes + differences)
    moving = random.random(genes.shape) < random.uniform(*_CROSSOVER_SHARES, (count, 1))
    children = genes + moves * moving

    if len(recent.genes) > _NEIGHBOURS_PER_GENE * size:
        # Guesses near a parent keep the population from collapsing on its leaders.
        nearby = genes + random.uniform(*_NEARBY_SCALES, (count, 1)) * differences
        stays = (random.random(count) < 0.5) & (scores <= recent.scores.max())
        guesses = np.clip(np.where(stays[:, None], nearby, children), 0, 1)
        for k in np.flatnonzero(random.random(count) < _GUIDED_SHARE):
            children[k] = _correct(guesses[k], recent, caution=random.uniform(*_CAUTIONS))

    children = np.where(children < 0, genes / 2, np.where(children > 1, (1 + genes) / 2, children))
    born = evaluate(children, scores)
    wins = (born.scores <= scores)[:, None]
    return Population(np.where(wins, children, genes), np.where(wins, born.errors, parents.errors))


def _correct(guess: Array, known: Population, caution: float) -> Array:
    """Move `guess` to where its neighbours among the `known` suggest that the errors vanish.

    The neighbours' genes and errors are taken as jointly normal, and conditioned on zero errors.
    The move thus stays within the directions that have been explored, and a feature counts for
    less, by `caution`, as far as the genes fail to explain it.
    """
    count = _NEIGHBOURS_PER_GENE * len(guess)
    nearest = np.argsort(np.sum((known.genes - guess) ** 2, axis=1), kind="stable")[:count]
    offsets, errors = known.genes[nearest] - guess, known.errors[nearest]
    weights = 1 / (np.abs(errors).mean(axis=1) + _LEAST_SCORE)
    weights /= np.linalg.norm(weights)
    centre, mean_error = weights**2 @ offsets, weights**2 @ errors
    x, y = (offsets - centre) * weights[:, None], (errors - mean_error) * weights[:, None]

    spread = x.T @ x
    spread += np.eye(len(guess)) * (_RIDGE_SHARE * np.trace(spread) / len(guess) + 1e-15)
    slopes = np.linalg.solve(spread, x.T @ y)
    unexplained = np.diag(caution * np.sum((y - x @ slopes) ** 2, axis=0) + _LEAST_UNEXPLAINED)
    expected = mean_error - centre @ slopes
    pull = np.linalg.solve(slopes.T @ spread @ slopes + unexplained, expected)
    return guess - spread @ slopes @ pull
