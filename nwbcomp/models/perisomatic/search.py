"""The two stages of the search, over seeds and channel sets, and its checkpoint on disk.

Each generation draws its random numbers from the seed and its own place in the search, and each
candidate is evaluated on its own. So neither the number of workers nor an interruption can change
the result.
"""

import hashlib
import json
import math
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nwbcomp.core.errors import FileError
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.budget import Budget
from nwbcomp.models.perisomatic.channels import CHANNEL_SETS
from nwbcomp.models.perisomatic.objective import BLOCKED, STAGE_FEATURES, Objective
from nwbcomp.models.perisomatic.optimisers import Population, genetic_generation, guided_generation
from nwbcomp.models.perisomatic.simulator import COARSE, FINE, Accuracy

#: Increase this whenever the same data, settings and seed would give another model.
VERSION = 3

# The guided optimiser learns from this many generations. Older ones lie far from the population.
_REMEMBERED_GENERATIONS = 10
# This many candidates are scored again at a time, so that coarse scores seldom hide the best one.
_FINALISTS = 20
# A generation goes to the workers in parts: enough to occupy many, but each worth its overhead.
_MOST_TASKS, _FEWEST_PER_TASK = 128, 5
_SAVE_EVERY_S = 15.0  # This trades the work that a crash can lose against the time spent writing.


class RunState(NamedTuple):
    """The state of one search. `history` has the best score of each generation so far."""

    population: Population
    recent: Population
    history: Array


class Checkpoint:
    """The latest state of each search, by name. Without a `path` it is kept only in memory.

    `fingerprint` is a digest of everything on which the search depends.
    """

    def __init__(self, path: str | os.PathLike[str] | None, fingerprint: str) -> None:
        self._path = None if path is None else Path(path)
        self._fingerprint, self._saved = fingerprint, 0.0
        self.runs: dict[str, RunState] = {}
        if self._path is not None and self._path.exists():
            self._load(self._path)
        self.save()  # A path that cannot be written should fail before the work, not after it.

    def update(self, name: str, state: RunState) -> None:
        """Record the state of one search, and save the checkpoint if that is due."""
        self.runs[name] = state
        if time.monotonic() - self._saved > _SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        """Replace the file in one step, so that a crash leaves the older state."""
        if self._path is None:
            return
        arrays: dict = {"fingerprint": np.array(self._fingerprint)}
        for name, (population, recent, history) in self.runs.items():
            arrays |= {f"{name}/{k}": a for k, a in enumerate([*population, *recent, history])}
        temporary = self._path.with_name(f".{self._path.name}.{os.getpid()}.tmp")
        try:
            with temporary.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(self._path)
        except OSError as error:
            raise FileError(
                f"The checkpoint {self._path} cannot be written: {error.strerror}. "
                "Choose another place for it."
            ) from None
        finally:
            if os.path.lexists(temporary):
                temporary.unlink()
        self._saved = time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                fingerprint = str(file["fingerprint"])
                for name in {key.partition("/")[0] for key in file if "/" in key}:
                    genes, errors, *recent, history = (file[f"{name}/{k}"] for k in range(5))
                    self.runs[name] = RunState(
                        Population(genes, errors), Population(*recent), history
                    )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise FileError(
                f"{path} exists, but is not a readable checkpoint. Name another checkpoint file."
            ) from None
        if fingerprint != self._fingerprint:
            raise FileError(
                f"{path} is the checkpoint of a fit with other data or settings. To resume that "
                "fit, use the same data and settings. To start afresh, delete the file."
            )


def fingerprint(objectives: Sequence[Objective], budget: Budget, seed: int) -> str:
    """Return a digest of everything on which a search depends."""
    problems = [asdict(o) | {"morphology": o.morphology.to_json()} for o in objectives]
    text = json.dumps([VERSION, problems, asdict(budget), seed], default=lambda x: x.tolist())
    return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True)
class GenomeSearch:
    """A search for each of `objectives`, evaluated through the `executor`'s ``submit``."""

    objectives: Sequence[Objective]
    budget: Budget
    seed: int
    executor: Any
    checkpoint: Checkpoint
    progress: Callable[[int, int], None] | None = None

    def run(self) -> None:
        """Continue each search from its checkpoint to its last generation."""
        try:
            for objective in self.objectives:
                for stage in range(len(STAGE_FEATURES)):
                    for run in range(self.budget.seeds):
                        self._evolve(objective, stage, run)
        finally:
            self.checkpoint.save()

    def states(self, objective: Objective, stage: int) -> list[RunState]:
        """Return the state of each seed's search in a stage."""
        runs = range(self.budget.seeds)
        return [self.checkpoint.runs[_name(objective, stage, run)] for run in runs]

    def finalists(self) -> Iterator[tuple[Objective, dict[str, float]]]:
        """Yield the candidates of all searches that neither fail nor block, best first.

        They are scored again at full accuracy, `_FINALISTS` at a time.
        """
        candidates = [
            (score, index, tuple(genes))
            for index, objective in enumerate(self.objectives)
            for state in self.states(objective, 1)
            for score, genes in zip(state.population.scores, state.population.genes, strict=True)
        ]
        ranked = sorted({entry for entry in candidates if entry[0] < BLOCKED})
        for start in range(0, len(ranked), _FINALISTS):
            rescored = []
            for index, objective in enumerate(self.objectives):
                genes = np.array(
                    [g for _, k, g in ranked[start : start + _FINALISTS] if k == index]
                )
                if len(genes):
                    scores = self._evaluate(objective, 1, genes, np.inf, FINE).scores
                    genomes = objective.genomes(genes)
                    rescored += [(s, objective, g) for s, g in zip(scores, genomes, strict=True)]
            for score, objective, genome in sorted(rescored, key=lambda entry: entry[0]):
                if score < BLOCKED:
                    yield objective, genome

    def _evolve(self, objective: Objective, stage: int, run: int) -> None:
        name, size = _name(objective, stage, run), self.budget.population
        state = self.checkpoint.runs.get(name)
        born: list[Population] = []

        def evaluate(genes: Array, to_beat: Array | float) -> Population:
            born[:] = [self._evaluate(objective, stage, genes, to_beat, COARSE)]
            return born[0]

        place = [self.seed, list(CHANNEL_SETS).index(objective.channel_set), stage, run]
        last = self.budget.generations[stage]
        for generation in range(len(state.history) if state else 0, last + 1):
            random = np.random.default_rng([*place, generation])
            if state is None:
                population = evaluate(self._founders(objective, stage, run, random), np.inf)
            elif self.budget.optimiser == "genetic":
                population = genetic_generation(state.population, evaluate, random)
            else:
                population = guided_generation(state.population, state.recent, evaluate, random)
            recent = Population.joined([state.recent, *born] if state else born)
            kept = np.flatnonzero(recent.scores < BLOCKED)[-_REMEMBERED_GENERATIONS * size :]
            if self.budget.optimiser == "genetic" or generation == last:
                kept = kept[:0]
            history = np.append(state.history if state else [], population.scores.min())
            state = RunState(population, recent.take(kept), history)
            self.checkpoint.update(name, state)
            if self.progress:
                done = size * sum(len(run.history) for run in self.checkpoint.runs.values())
                self.progress(done, self.budget.simulations * len(self.objectives))

    def _founders(
        self, objective: Objective, stage: int, run: int, random: np.random.Generator
    ) -> Array:
        if stage == 0:
            return random.random((self.budget.population, len(objective.genes.names)))
        states = self.states(objective, 0)
        if self.budget.optimiser == "genetic":
            return min(states, key=lambda state: state.history[-1]).population.genes
        # Each guided search matches the first seven features in its own way. It is not yet known
        # which of those ways can match the other five too, so every search continues.
        return states[run].population.genes

    def _evaluate(
        self,
        objective: Objective,
        stage: int,
        genes: Array,
        to_beat: Array | float,
        accuracy: Accuracy,
    ) -> Population:
        limits = np.broadcast_to(to_beat, len(genes))
        size = max(math.ceil(len(genes) / _MOST_TASKS), _FEWEST_PER_TASK)
        futures = [
            self.executor.submit(
                objective.errors, genes[k : k + size], stage, limits[k : k + size], accuracy
            )
            for k in range(0, len(genes), size)
        ]
        try:
            return Population(genes, np.vstack([future.result() for future in futures]))
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _name(objective: Objective, stage: int, run: int) -> str:
    return f"{objective.channel_set}-{stage}-{run}"
