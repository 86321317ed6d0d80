"""Differential evolution, guided by a local linear model of each feature's error.

A score says only how wrong an organism is. Its signed errors say which way each feature is off,
and the organisms tried nearby say how the genes move the features. Most children are corrected by
that knowledge before they are simulated.
"""

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.population import Evaluate, Population

_GUIDED_SHARE = 0.7
_NEIGHBOURS_PER_GENE = 4


def guided_generation(
    parents: Population, recent: Population, evaluate: Evaluate, random: np.random.Generator
) -> Population:
    """Give each parent one child, which replaces it unless it is worse.

    `recent` holds the organisms of the last generations that fired a train of spikes.
    """
    genes, scores = parents.genes, parents.scores
    count, size = genes.shape
    # "current-to-pbest" (Zhang and Sanderson 2009): towards one of the best, plus a difference.
    leaders = np.argsort(scores, kind="stable")[random.integers(max(count // 6, 2), size=count)]
    first = random.integers(count, size=count)
    differences = genes[first] - genes[(first + random.integers(1, count, size=count)) % count]
    moves = random.uniform(0.3, 0.9, (count, 1)) * (genes[leaders] - genes + differences)
    children = genes + moves * (random.random(genes.shape) < random.uniform(0.7, 1, (count, 1)))

    if len(recent.genes) > _NEIGHBOURS_PER_GENE * size:
        # Guesses near a parent keep the population from collapsing on its leaders.
        nearby = genes + random.uniform(0.1, 0.5, (count, 1)) * differences
        stays = (random.random(count) < 0.5) & (scores <= recent.scores.max())
        guesses = np.clip(np.where(stays[:, None], nearby, children), 0, 1)
        for k in np.flatnonzero(random.random(count) < _GUIDED_SHARE):
            children[k] = corrected(guesses[k], recent, caution=random.uniform(0.02, 1))

    children = np.where(children < 0, genes / 2, np.where(children > 1, (1 + genes) / 2, children))
    born = evaluate(children, scores)
    wins = (born.scores <= scores)[:, None]
    return Population(np.where(wins, children, genes), np.where(wins, born.errors, parents.errors))


def corrected(guess: Array, known: Population, caution: float) -> Array:
    """`guess`, moved to where its neighbours among the `known` suggest that the errors vanish.

    The neighbours' genes and errors are taken as jointly normal, and conditioned on zero errors.
    The move thus stays within the directions that have been explored, and a feature counts for
    less, by `caution`, as far as the genes fail to explain it.
    """
    count = _NEIGHBOURS_PER_GENE * len(guess)
    nearest = np.argsort(np.sum((known.genes - guess) ** 2, axis=1), kind="stable")[:count]
    offsets, errors = known.genes[nearest] - guess, known.errors[nearest]
    weights = 1 / (np.abs(errors).mean(axis=1) + 0.1)
    weights /= np.linalg.norm(weights)
    centre, mean_error = weights**2 @ offsets, weights**2 @ errors
    x, y = (offsets - centre) * weights[:, None], (errors - mean_error) * weights[:, None]

    spread = x.T @ x
    spread += np.eye(len(guess)) * (1e-3 * np.trace(spread) / len(guess) + 1e-15)
    slopes = np.linalg.solve(spread, x.T @ y)
    unexplained = np.diag(caution * np.sum((y - x @ slopes) ** 2, axis=0) + 1e-4)
    expected = mean_error - centre @ slopes
    pull = np.linalg.solve(slopes.T @ spread @ slopes + unexplained, expected)
    return guess - spread @ slopes @ pull
