"""Fitting circuits to a free-form kernel, allowing for what no circuit can describe.

The kernel is the circuit's plus a Gaussian process, the model discrepancy (Kennedy and O'Hagan
2001). Levenberg-Marquardt steps on the parameters alternate with MacKay's update of the
discrepancy's sizes, so a rig that follows the circuit is held to it, and one that rings is not.
Laplace's approximation then gives the evidence. Several circuits are fitted side by side, along the
first axis of every array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.chain import Frequencies
from nwbcomp.compensators.robust.circuit import CellModel, CircuitResponse
from nwbcomp.compensators.robust.features import StepFeatures
from nwbcomp.compensators.robust.priors import CircuitPrior, Hypothesis
from nwbcomp.compensators.robust.regression import ROUNDING_SHARE, Basis, NormalEquations
from nwbcomp.core.units import Array

# This share of the mean power keeps any frequency from being left out.
_SPECTRUM_FLOOR_SHARE = 1e-6
_JITTER_SHARE = 1e-13  # This share of a matrix's trace keeps rounding from making it indefinite.
# An absent kind of discrepancy has an expected misfit of zero, which must not be a divisor.
_LEAST_MISFIT = 1e-30


class Observation:
    """Normal equations recast as ``seen = view @ step_response + noise``.

    `noise` is the covariance of that noise. `discrepancies` holds the covariance of each kind of
    discrepancy.
    """

    def __init__(self, equations: NormalEquations, features: StepFeatures) -> None:
        self.equations, self.features, self.basis = equations, features, features.basis
        basis = features.basis
        powers, axes = np.linalg.eigh(equations.gram)
        known = powers > ROUNDING_SHARE * powers[-1]
        roots, axes = np.sqrt(powers[known, None]), axes.T[known]
        self.view = roots * axes @ basis.from_steps
        self.seen = axes @ equations.projection[:, None] / roots
        self.noise = np.eye(len(roots)) + self.view @ features.approximation @ self.view.T
        self.discrepancies = self.view @ features.discrepancies @ self.view.T
        self._frequencies = Frequencies(basis.hertz, basis.rate)
        self._to_steps = _nearest_kernel(equations.gram, basis) @ basis.steps(basis.knots).T

    def respond(self, cell: CellModel | None, values: Array) -> CircuitResponse:
        """Return the responses of the circuits in `values` at the basis's frequencies."""
        return CircuitResponse(cell, values, self._frequencies)

    def steps(self, responses: np.ndarray) -> Array:
        """Convert frequency responses, along the last axis, to step responses at the knots."""
        rows = responses.reshape(-1, responses.shape[-1]).view(float)
        return (rows @ self._to_steps).reshape(*responses.shape[:-1], -1)


def _nearest_kernel(gram: Array, basis: Basis) -> Array:
    """Return the matrix from a frequency response (real and imaginary parts in turn) to a kernel.

    No kernel of the basis matches a circuit exactly. Which kernel is nearest depends on how the
    recording weights the frequencies, so they are weighted here by Capon's estimate of its
    spectrum. That estimate is too high below the frequencies that the kernel's samples resolve, and
    is scaled down there.
    """
    taps, products = basis.spectra[: basis.taps], gram[: basis.taps, : basis.taps]
    products = products + _SPECTRUM_FLOOR_SHARE * np.trace(products) / basis.taps * np.eye(
        basis.taps
    )
    power = 1 / np.sum(taps.conj() * np.linalg.solve(products, taps), axis=0).real
    power *= np.minimum(2 * basis.taps * basis.hertz / basis.rate, 1)
    weights = np.repeat(np.sqrt(power * np.gradient(basis.hertz)), 2)
    return weights[:, None] * np.linalg.pinv(basis.spectra.view(float) * weights)


class FitStart(NamedTuple):
    """A fit to be made, with the parameters and the discrepancy's sizes to start from.

    `known` is a discrepancy of each kind, at the knots, that an earlier fit has found.
    """

    hypothesis: Hypothesis
    prior: CircuitPrior
    values: Array
    sizes: Sequence[float] | Array = tuning.FIRST_DISCREPANCY
    known: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class CircuitFit:
    """The posterior under one hypothesis.

    Attributes
    ----------
    z, values, covariance : ndarray
        The most probable parameters, standardised and in their own units, and the covariance of
        `values`.
    discrepancies : ndarray
        The step response minus the circuit's response at the knots, with a row for each kind of
        discrepancy.
    sizes : ndarray
        The relative size of each kind of discrepancy.
    log_evidence : float
        The log evidence, including the hypothesis's prior odds.
    """

    hypothesis: Hypothesis
    z: Array
    values: Array
    covariance: Array
    discrepancies: Array
    sizes: Array
    log_evidence: float

    @property
    def log_credence(self) -> float:
        """The log weight in the estimate, where a rare hypothesis counts less than in the error."""
        return self.log_evidence + tuning.ODDS_OF_RARE * self.hypothesis.is_rare


def fit_circuits(
    cell: CellModel,
    observation: Observation,
    trials: Sequence[FitStart],
    rival: float | None = None,
) -> list[CircuitFit]:
    """Fit each trial. Given a `rival` log evidence, stop early the fits that lag far behind."""
    prior, rows = CircuitPrior.stack([trial.prior for trial in trials]), np.arange(len(trials))
    z = prior.standardised(np.array([trial.values for trial in trials]))
    point, variances = (
        _Iterate.at(cell, observation, prior, z),
        np.array([t.sizes for t in trials]) ** 2,
    )
    kinds = observation.features.discrepancies
    is_rare = np.array([trial.hypothesis.is_rare for trial in trials])
    known = np.array([np.broadcast_to(trial.known, kinds.shape[:2]) for trial in trials])
    unknown = observation.seen - observation.view @ known.sum(axis=1)[..., None]
    damping, last, fits = np.ones(len(rows)), np.full(len(rows), -np.inf), {}
    for round_ in range(1, tuning.MOST_ROUNDS + 1):
        whitening, log_noise = _whitening(observation, variances)
        seen, view = whitening @ unknown[rows], whitening @ observation.view
        at = partial(_Iterate.at, cell, observation, prior)
        for _ in range(tuning.STEPS_PER_ROUND):
            damping = _step(point, seen, view, damping, at)

        misfit, jacobian = point.misfit(seen, view), point.jacobian(view)
        root, log_hessian = _inverse_roots(_hessian(jacobian, np.zeros(len(rows))))
        covariance, pull = _transposed(root) @ root, _transposed(whitening) @ misfit[:, :-1]
        evidence = prior.log_odds - (point.cost(misfit) + log_noise + log_hessian) / 2
        gain = np.abs(evidence - last)
        done = (gain < tuning.CONVERGED) | (round_ == tuning.MOST_ROUNDS)
        if rival is not None:
            rival = max(rival, (evidence + tuning.ODDS_OF_RARE * is_rare[rows]).max())
            done |= evidence + tuning.PATIENCE * gain < rival - tuning.HOPELESS
        for k in np.flatnonzero(done):
            loading = prior.loading[k]
            fits[rows[k]] = CircuitFit(
                trials[rows[k]].hypothesis,
                point.z[k].copy(),
                prior.mean[k] + loading @ point.z[k],
                loading @ covariance[k] @ loading.T,
                known[rows[k]]
                + variances[k, :, None] * (kinds @ (pull[k, :, 0] @ observation.view)),
                np.sqrt(variances[k]),
                float(evidence[k]),
            )
        if done.all():
            break
        explained = _transposed(whitening) @ jacobian[:, :-1] @ _transposed(root)
        variances = _updated(variances, observation, whitening, pull, explained)
        rows, variances, damping, last = (a[~done] for a in (rows, variances, damping, evidence))
        point, prior = (
            _Iterate(*(a[~done] for a in point)),
            CircuitPrior(*(a[~done] for a in prior)),
        )
    return [fits[row] for row in range(len(trials))]


class _Iterate(NamedTuple):
    """Standardised parameters `z`, with the step responses and the excess capacitance at `z`.

    Each of the last two comes with its Jacobian by `z`.
    """

    z: Array
    response: Array
    slopes: Array
    excess: Array
    excess_slopes: Array

    @classmethod
    def at(
        cls,
        cell: CellModel,
        observation: Observation,
        prior: CircuitPrior,
        z: Array,
        slopes: bool = True,
    ) -> "_Iterate":
        values = prior.mean + (prior.loading @ z[..., None])[..., 0]
        circuits = observation.respond(cell, values)
        response = observation.steps(circuits.voltage())[..., None]
        if not slopes:
            return cls(z, response, np.empty(0), *prior.excess(values))
        by_values = observation.steps(circuits.derivatives()).transpose(1, 2, 0)
        return cls(z, response, by_values @ prior.loading, *prior.excess(values))

    def misfit(self, seen: Array, view: Array) -> Array:
        return np.concatenate([seen - view @ self.response, -self.excess], axis=1)

    def jacobian(self, view: Array) -> Array:
        return np.concatenate([view @ self.slopes, self.excess_slopes], axis=1)

    def cost(self, misfit: Array) -> Array:
        """Return twice the negative log posterior, up to a constant."""
        return (misfit[..., 0] ** 2).sum(axis=1) + (self.z**2).sum(axis=1)


def _hessian(jacobian: Array, damping: Array) -> Array:
    """Return the Gauss-Newton Hessian of half the cost. The prior adds one to the diagonal."""
    hessian = _transposed(jacobian) @ jacobian
    _diagonals(hessian)[:] += 1 + damping[:, None]
    return hessian


def _step(
    point: _Iterate, seen: Array, view: Array, damping: Array, at: Callable[..., _Iterate]
) -> Array:
    """Take a Levenberg-Marquardt step for each circuit that it improves, and return the damping."""
    misfit, jacobian = point.misfit(seen, view), point.jacobian(view)
    factors = [
        lapack.dpotrf(matrix.T, clean=0, overwrite_a=1)[0] for matrix in _hessian(jacobian, damping)
    ]

    def step_for(left: Array, pull: Array | float) -> Array:
        downhill = (_transposed(left) @ jacobian)[:, 0] + pull
        step = np.array([lapack.dpotrs(*pair)[0] for pair in zip(factors, downhill, strict=True)])
        return step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / tuning.LONGEST_STEP, 1)

    step = step_for(misfit, -point.z)
    # The posterior's ridges are curved. A second-order correction follows them.
    expected = misfit - jacobian @ step[..., None]
    step += step_for(at(point.z + step, slopes=False).misfit(seen, view) - expected, 0.0)
    trial = at(point.z + step)
    better = trial.cost(trial.misfit(seen, view)) < point.cost(misfit)
    for old, new in zip(point, trial, strict=True):
        old[better] = new[better]
    raised = np.maximum(tuning.DAMPING_RISE * damping, tuning.LEAST_RAISED_DAMPING)
    return np.where(better, damping / tuning.DAMPING_FALL, raised)


def _whitening(observation: Observation, variances: Array) -> tuple[Array, Array]:
    """Return the matrices that whiten noise plus discrepancy, and the log determinants."""
    kinds = observation.discrepancies
    added = (variances @ kinds.reshape(len(kinds), -1)).reshape(-1, *kinds.shape[1:])
    return _inverse_roots(observation.noise + added)


def _inverse_roots(matrices: Array) -> tuple[Array, Array]:
    """Return each matrix's inverse Cholesky factor and log determinant, overwriting `matrices`."""
    diagonals = _diagonals(matrices)
    diagonals += _JITTER_SHARE * diagonals.sum(axis=1, keepdims=True)
    roots = np.array([lapack.dtrtri(lapack.dpotrf(m, lower=1)[0], lower=1)[0] for m in matrices])
    return roots, -2 * np.log(_diagonals(roots)).sum(axis=1)


def _updated(
    variances: Array, observation: Observation, whitening: Array, pull: Array, explained: Array
) -> Array:
    """Scale each variance by the ratio of the observed to the expected misfit of its kind."""
    unexplained = _transposed(whitening) @ whitening - explained @ _transposed(explained)
    kinds = observation.discrepancies.reshape(len(observation.discrepancies), -1).T
    found = (pull * _transposed(pull)).reshape(len(pull), -1) @ kinds
    expected = unexplained.reshape(len(pull), -1) @ kinds
    most = tuning.LARGEST_VARIANCE_FACTOR
    factor = np.clip(found / np.maximum(expected, _LEAST_MISFIT), 1 / most, most)
    return np.clip(variances * factor, np.square(tuning.LEAST_DISCREPANCY), 1)


def _diagonals(matrices: Array) -> Array:
    """Return the diagonals as a writable view."""
    return np.einsum("fii->fi", matrices)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
