"""Fitting one circuit to free-form kernels, allowing for what no such circuit can do.

The kernels are those of one electrode at several levels of resistance. Each is the circuit's plus
a random departure. Levenberg-Marquardt steps on the parameters alternate with MacKay's update of
the departures' sizes, so a rig that follows the circuit is held to it, and one that rings is not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from nwbcomp.compensators.robust.circuit import BRIDGE, R1, R2, Circuit
from nwbcomp.compensators.robust.outline import OF_THE_CELL, Outline
from nwbcomp.compensators.robust.priors import Prior
from nwbcomp.compensators.robust.regression import Evidence
from nwbcomp.core.units import Array

# The departures' relative sizes: where they start, and the least that is ever assumed.
_FIRST_SIZES, _LEAST_SIZES = np.array([0.02, 0.002, 0.005, 0.1]), np.array([1e-2, 2e-4, 1e-3, 1e-2])
_MOST_STEPS = 40
_HOPELESS = 30  # in log evidence


class Kernels:
    """Evidence recast, per level, as ``seen = view @ step_response + unit white noise``."""

    def __init__(self, levels: Sequence[Evidence], outline: Outline) -> None:
        self.outline = outline
        powers, axes = np.linalg.eigh([level.gram for level in levels])
        known = powers > 1e-12 * powers[:, -1:]
        roots = np.sqrt(np.where(known, powers, 1))[..., None]
        axes = _turned(axes) * known[..., None]
        self.view = roots * axes @ outline.basis.from_steps
        self.seen = axes @ np.array([level.projection for level in levels])[..., None] / roots
        self.departures = self.view[:, None] @ outline.departures @ _turned(self.view)[:, None]


@dataclass(frozen=True, eq=False)
class Fit:
    """A circuit fitted to each level.

    Attributes
    ----------
    values : ndarray
        The parameters, a row per level.
    error : ndarray
        The standard error of the resistance, if this circuit is the right one.
    departure : ndarray
        What the electrode's step response has at the knots beyond the circuit's.
    sizes : ndarray
        The relative size of each kind of departure.
    """

    circuit: Circuit
    values: Array
    error: Array
    departure: Array
    sizes: Array
    log_evidence: float

    @property
    def resistance(self) -> Array:
        """Less the bridge, per level."""
        return self.circuit.resistance(self.values) - 1e6 * self.values[:, BRIDGE]


def fit_circuit(
    circuit: Circuit, kernels: Kernels, prior: Prior, start: Array, rival: float = -np.inf
) -> Fit:
    """The most probable parameters; given up early if far from the log evidence `rival`."""
    basis = kernels.outline.basis

    def evaluate(point: Array) -> tuple[Array, Array]:
        values = prior.values(point)
        rows = circuit.response(values, basis.knots, basis.rate)
        misfit = kernels.seen - kernels.view @ rows[0, ..., None]
        return misfit, kernels.view @ rows[1:].transpose(1, 2, 0) @ prior.slopes(values)

    point, variances = prior.point(start), _FIRST_SIZES**2
    misfit, jacobian = evaluate(point)
    unit, damping, last = np.eye(len(point)), 1.0, -np.inf
    for step in range(_MOST_STEPS):
        whitening, volume = _whitening(kernels, variances)
        white, slopes = whitening @ misfit, whitening @ jacobian
        excess, lever = prior.excess(prior.values(point))
        cost = np.sum(white**2) + point @ point + excess**2
        curvature = (_turned(slopes) @ slopes).sum(0) + unit + np.outer(lever, lever)
        covariance = np.linalg.inv(curvature)
        log_evidence = -(cost + volume + np.linalg.slogdet(curvature)[1]) / 2
        gain, last = abs(log_evidence - last), log_evidence
        lost = step > 5 and log_evidence + 20 * gain < rival - _HOPELESS
        if (step > 3 and gain < 0.03) or lost or step == _MOST_STEPS - 1:
            break
        downhill = (_turned(slopes) @ white).sum(0)[:, 0] - point - excess * lever
        for _ in range(6):
            change = np.linalg.solve(curvature + damping * unit, downhill)
            trial = point + change / max(1, np.abs(change).max())
            found = evaluate(trial)
            unlikely = trial @ trial + prior.excess(prior.values(trial))[0] ** 2
            if np.sum((whitening @ found[0]) ** 2) + unlikely < cost:
                point, (misfit, jacobian), damping = trial, found, damping / 5
                break
            damping = max(10 * damping, 1.0)
        variances = _updated(variances, kernels, whitening, misfit, slopes, covariance)
    values = prior.values(point)
    pull = _turned(kernels.view) @ _turned(whitening) @ white
    early = np.tensordot(variances[:OF_THE_CELL], kernels.outline.departures[:OF_THE_CELL], 1)
    error = _resistance_error(circuit, values, prior, covariance)
    return Fit(circuit, values, error, (early @ pull)[..., 0], np.sqrt(variances), log_evidence)


def _whitening(kernels: Kernels, variances: Array) -> tuple[Array, float]:
    """The matrices that whiten noise plus departures, and their covariance's log determinant."""
    covariance = np.einsum("k,gkij->gij", variances, kernels.departures)
    floor = 1 + 1e-13 * np.einsum("gii->", covariance)
    lower = np.linalg.cholesky(covariance + floor * np.eye(covariance.shape[1]))
    inverses = np.array([lapack.dtrtri(matrix, lower=1)[0] for matrix in lower])
    return inverses, 2 * np.log(np.einsum("gii->gi", lower)).sum()


def _updated(
    variances: Array,
    kernels: Kernels,
    whitening: Array,
    misfit: Array,
    slopes: Array,
    covariance: Array,
) -> Array:
    """Each variance times the misfit of its kind that is found, over that which is expected."""
    inverse, slopes = _turned(whitening) @ whitening, _turned(whitening) @ slopes
    pull = inverse @ misfit
    found, expected = (
        np.einsum("gij,gkij->k", products, kernels.departures)
        for products in (pull * _turned(pull), inverse - slopes @ covariance @ _turned(slopes))
    )
    factor = np.clip(found / np.maximum(expected, 1e-30), 0.1, 10)
    return np.clip(variances * factor, _LEAST_SIZES**2, 1)


def _resistance_error(circuit: Circuit, values: Array, prior: Prior, covariance: Array) -> Array:
    gradient = np.zeros_like(values)
    gradient[:, BRIDGE] = -1e6
    gradient[:, R1] = np.exp(values[:, R1])
    gradient[:, R2] = np.exp(values[:, R2])
    lever = np.einsum("gp,gpu->gu", gradient, prior.slopes(values))
    return np.sqrt(np.einsum("gi,ij,gj->g", lever, covariance, lever))


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
