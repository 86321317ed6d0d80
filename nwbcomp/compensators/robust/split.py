"""Stage 3: separating the electrode from the cell in a kernel, by Bayesian model averaging."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.circuit import (
    CellModel,
    Place,
    bridge_resistance,
    cell_impedance,
    clogged,
    net_resistance,
    pipette_resistance,
    time_constant,
)
from nwbcomp.compensators.robust.fit import CircuitFit, FitStart, Observation, fit_circuits
from nwbcomp.compensators.robust.priors import SecondStage, prior_near
from nwbcomp.compensators.robust.regression import NormalEquations
from nwbcomp.compensators.robust.search import CircuitSearch
from nwbcomp.core.units import Array

Figure = Callable[[Array], Array]

# This grid, in standard deviations around each circuit's resistance, serves to interpolate the
# median.
_GRID_SD = np.linspace(-2, 2, 17)
# This finite-difference step is well above rounding and well within the linear range.
_STEP_SD = 1e-4

#: The values that can be given and are checked, each as a function of a circuit's parameters.
FIGURES: dict[str, Figure] = {
    "lowpass": lambda values: np.exp(values[..., Place.LOG_CORNER]),
    "current_lead": lambda values: values[..., Place.LEAD],
    "resistance": pipette_resistance,
}


@dataclass(frozen=True, eq=False)
class ElectrodeSplit:
    """A separation of the electrode from the cell, as a weighted set of fitted circuits.

    `resistance` is the net resistance, and `error` is its standard error. `pipette_error` is the
    error of the resistance before the bridge. `time_constant_error` is the error of the time
    constant of the pipette's low-pass filter.
    """

    cell: CellModel
    observation: Observation
    fits: Sequence[CircuitFit]
    weights: Array
    resistance: float
    error: float
    pipette_error: float
    time_constant_error: float

    @classmethod
    def of(cls, search: CircuitSearch, fits: Sequence[CircuitFit]) -> "ElectrodeSplit":
        """Weight the circuits by their probability near the posterior's median resistance.

        Where two very different separations explain the data, their mean would be wrong under both.
        The error still spans all the circuits, and gives more weight to rare kinds of cell and rig
        and to circuits that fit slightly worse.
        """
        values = np.array([fit.values for fit in fits])
        evidence = np.array([fit.log_credence for fit in fits])
        doubts = _softmax([fit.log_evidence / tuning.EVIDENCE_TEMPERATURE for fit in fits])
        probabilities, (means, variances) = _softmax(evidence), _linearised(fits, net_resistance)
        settling = probabilities @ time_constant(values) + 0.5 / search.observation.basis.rate
        overlap = cell_impedance(search.cell, values, np.array([settling]))[:, 0]
        in_block = search.givens.driven and search.observation.features.saturates
        spreads = np.sqrt(
            variances
            + (in_block * tuning.BLOCK_ERROR_OHMS) ** 2
            + (tuning.GAIN_ERROR * pipette_resistance(values)) ** 2
            + (tuning.OVERLAP_ERROR * overlap) ** 2
        )
        grid = np.sort((means + _GRID_SD[:, None] * spreads).ravel())
        median = np.interp(
            0.5, special.ndtr((grid[:, None] - means) / spreads) @ probabilities, grid
        )
        reach = np.hypot(spreads, tuning.NEAR_SPLITS * probabilities @ pipette_resistance(values))
        weights = _softmax(evidence - 0.5 * ((median - means) / reach) ** 2 - np.log(reach))
        kept = np.argsort(-weights)[: np.sum(weights > tuning.LEAST_WEIGHT)]
        weights = weights[kept] / weights[kept].sum()

        def error_of(means: Array, variances: Array) -> float:
            squares = variances + (means - weights @ means[kept]) ** 2
            return math.sqrt(max(doubts @ squares, probabilities @ squares))

        error = error_of(means, spreads**2)
        of_pipette = max(error, error_of(*_linearised(fits, pipette_resistance)))
        errors = error, of_pipette, error_of(*_linearised(fits, time_constant))
        resistance, fits = float(weights @ means[kept]), [fits[k] for k in kept]
        return cls(search.cell, search.observation, fits, weights, resistance, *errors)

    @cached_property
    def values(self) -> Array:
        """Each circuit's parameters."""
        return np.array([fit.values for fit in self.fits])

    @cached_property
    def pipette(self) -> float:
        """The resistance before the bridge."""
        return float(self.weights @ pipette_resistance(self.values))

    def cell_parts(self) -> tuple[float, ...]:
        """Return the likeliest circuit's cell, which for a `PassiveTree` is C, G and each Cj."""
        return tuple(np.exp(self.values[self.weights.argmax(), Place.CELL :]).tolist())

    @property
    def bridge(self) -> float:
        """The resistance that the amplifier's bridge had subtracted."""
        return float(self.weights @ bridge_resistance(self.values))

    def sensitivity(self) -> Array:
        """Return how the whole kernel changes per ohm as the pipette clogs."""
        slopes = self.observation.respond(self.cell, self.values).derivatives()
        slopes = self.observation.steps(slopes[Place.LOG_RESISTANCE] + slopes[Place.LOG_TIP_TIME])
        per_ohm = self.weights / pipette_resistance(self.values) @ slopes
        return self.observation.basis.from_steps @ per_ohm

    def at_level(self, equations: NormalEquations, change: float) -> "ElectrodeSplit":
        """Refit the same rig and cell to a kernel whose resistance is higher by about `change`.

        Either the pipette has changed or the bridge was turned. The circuits keep their weights, so
        that further levels cannot tip the choice between them with their small misfits.
        """
        observation = Observation(equations, self.observation.features)
        causes = [[_after_clogging(fit, change) for fit in self.fits]]
        if self.bridge > change / 2:
            causes.append([_after_turning_bridge(fit, change) for fit in self.fits])
        outcomes = [(trials, fit_circuits(self.cell, observation, trials)) for trials in causes]
        trials, fits = max(outcomes, key=lambda o: self.weights @ [f.log_evidence for f in o[1]])
        # This kernel also refines the parameters that both levels share, which must not count as a
        # change of resistance.
        count = self.values.shape[1]
        shared = [
            t.prior.loading[:, :count] @ f.z[:count] for t, f in zip(trials, fits, strict=True)
        ]
        before, after = self.values + shared, np.array([fit.values for fit in fits])
        change = float(self.weights @ (net_resistance(after) - net_resistance(before)))
        return replace(
            self,
            observation=observation,
            fits=fits,
            resistance=self.resistance + change,
            error=math.hypot(self.error, tuning.GAIN_ERROR * change),
            pipette_error=math.hypot(self.pipette_error, tuning.GAIN_ERROR * change),
        )


def _after_clogging(fit: CircuitFit, change: float) -> FitStart:
    clogging = tuning.LEVEL_RESISTANCE_SPREAD
    tip = clogging * (fit.hypothesis.second in (SecondStage.TIP, SecondStage.WALL))
    changing = {
        Place.LOG_RESISTANCE: clogging,
        Place.LOG_CAPACITANCE: tuning.LEVEL_CAPACITANCE_SPREAD,
        Place.LOGIT_TIP_SHARE: tip,
        Place.LOG_TIP_TIME: tip,
    }
    prior = prior_near(fit.values, fit.covariance, changing)
    return FitStart(fit.hypothesis, prior, clogged(fit.values, change), known=fit.discrepancies)


def _after_turning_bridge(fit: CircuitFit, change: float) -> FitStart:
    values = fit.values.copy()
    values[Place.FREE_BRIDGE] -= change
    # People turn the bridge because the pipette has changed, so its resistance may change too.
    spread = tuning.LEVEL_RESISTANCE_SPREAD
    turn = spread * max(abs(change), float(bridge_resistance(values)))
    changing = {Place.FREE_BRIDGE: turn, Place.LOG_RESISTANCE: spread}
    prior = prior_near(values, fit.covariance, changing)
    prior = prior._replace(log_odds=np.array(tuning.ODDS_OF_TURNED_BRIDGE))
    return FitStart(fit.hypothesis, prior, values, known=fit.discrepancies)


class Contradiction(NamedTuple):
    """A given value, by its name in `FIGURES`, and what the data show with its standard error."""

    name: str
    given: float
    found: float
    error: float


def checked_split(search: CircuitSearch) -> tuple[ElectrodeSplit, list[Contradiction]]:
    """Separate electrode and cell, ignoring the given values that the data contradict."""
    names = [name for name in FIGURES if getattr(search.givens, name) is not None]
    blind, contradictions = search.given(**dict.fromkeys(names)), []
    while names and explains_better(blind, search):
        freed = {name: search.given(**{name: None}) if names[1:] else blind for name in names}
        name = max(names, key=lambda name: log_evidence(freed[name]))
        if found := contradiction(search, freed[name], name):
            contradictions.append(found)
            search = freed[name]
        names.remove(name)
    return ElectrodeSplit.of(search, search.complete()), contradictions


def contradiction(search: CircuitSearch, free: CircuitSearch, name: str) -> Contradiction | None:
    """Return a contradiction if the search `free` of a given value clearly prefers another."""
    given, (found, error) = getattr(search.givens, name), posterior(free, name)
    differs = abs(found - given) > tuning.CLEAR_ERRORS * error
    if explains_better(free, search) and differs:
        return Contradiction(name, given, found, error)
    return None


def explains_better(free: CircuitSearch, search: CircuitSearch) -> bool:
    """Return whether `free` fits far better than `search`, even after `search` tries its optima."""
    if log_evidence(free) > log_evidence(search) + tuning.CONTRADICTED:
        search.learn_from(free)
    return log_evidence(free) > log_evidence(search) + tuning.CONTRADICTED


def log_evidence(search: CircuitSearch) -> float:
    """Return the log evidence of all the search's hypotheses together."""
    return float(np.logaddexp.reduce([fit.log_credence for fit in search.complete()]))


def posterior(search: CircuitSearch, name: str) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of one of the `FIGURES`."""
    fits = search.complete()
    means, variances = _linearised(fits, FIGURES[name])
    probabilities = _softmax([fit.log_credence for fit in fits])
    mean = probabilities @ means
    return float(mean), float(np.sqrt(probabilities @ (variances + (means - mean) ** 2)))


def _softmax(logs: Sequence[float] | Array) -> Array:
    return np.exp(logs - np.logaddexp.reduce(logs))


def _linearised(fits: Sequence[CircuitFit], figure: Figure) -> tuple[Array, Array]:
    """Return a function of the parameters for each fit, and its variance to first order."""
    values, covariances = np.array([f.values for f in fits]), np.array([f.covariance for f in fits])
    steps = _STEP_SD * np.sqrt(np.einsum("fpp->fp", covariances))
    moved = figure(values[:, None] + steps[..., None] * np.eye(steps.shape[1]))
    gradient = (moved - figure(values)[:, None]) / np.where(steps > 0, steps, 1)
    return figure(values), np.einsum("fp,fpq,fq->f", gradient, covariances, gradient)
