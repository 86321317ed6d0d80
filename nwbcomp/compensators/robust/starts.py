"""Where the fits of the circuits start, so that none is lost in a local optimum."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from nwbcomp.compensators.robust.cells import COMPACT
from nwbcomp.compensators.robust.circuit import BRIDGE, CELL, DELAY, FILTER, R1, R2, TAU1, Circuit
from nwbcomp.compensators.robust.fitting import Fit, Kernels, fit_circuit
from nwbcomp.compensators.robust.outline import Outline
from nwbcomp.compensators.robust.priors import Prior, prior_for
from nwbcomp.core.units import Array

# In log evidence: how far behind the best a fit is worth a second start.
_BEHIND, _FAR_BEHIND = 3, 15
_evidence = attrgetter("log_evidence")


def fit_all(
    circuits: Sequence[Circuit], kernels: Kernels, changes: Array, bridge: float | None
) -> list[Fit]:
    """Fit each circuit, for levels whose resistance exceeds the outline's by `changes`.

    The first is tried from a smooth and from a sharp onset, and the others from the better one.
    """
    outline = kernels.outline
    priors = [prior_for(circuit, outline, len(changes), bridge) for circuit in circuits]
    fits: list[Fit] = []

    def fitted(k: int, start: Array) -> Fit:
        rival = max(map(_evidence, fits), default=-np.inf)
        return fit_circuit(circuits[k], kernels, priors[k], start, rival)

    def guess(k: int, sharp: bool) -> Array:
        return _first_guess(circuits[k], priors[k], outline, changes, sharp)

    fits.append(fitted(0, guess(0, sharp=False)))
    other = fitted(0, guess(0, sharp=True))
    if sharp := other.log_evidence > fits[0].log_evidence + 1:
        fits[0] = other
    for k in range(1, len(circuits)):
        fits.append(fitted(k, guess(k, sharp)))
    best = max(fits, key=_evidence)
    for k, fit in enumerate(fits):
        if borrowed := _worth_borrowing(fit, best):
            start = guess(k, sharp)
            start[:, :borrowed] = best.values[:, :borrowed]
            fits[k] = max(fit, fitted(k, start), key=_evidence)
    return fits


def _worth_borrowing(fit: Fit, best: Fit) -> int:
    """How many of the best fit's first parameters `fit` should start again from."""
    behind = best.log_evidence - fit.log_evidence
    # A tree can mimic a compact cell, so one that does far worse has missed the electrode.
    if behind > 2 * _BEHIND and replace(fit.circuit, cell=COMPACT) == best.circuit:
        return CELL
    elsewhere = abs(fit.values[0, DELAY] - best.values[0, DELAY]) > 0.5
    return BRIDGE if elsewhere and _BEHIND < behind < _FAR_BEHIND else 0


def _first_guess(
    circuit: Circuit, prior: Prior, outline: Outline, changes: Array, sharp: bool
) -> Array:
    """Parameters to start from, a row per level.

    A wide filter lets the fit feel its way to the true onset, but can trap it if the recording's
    onset is `sharp`.
    """
    values = np.tile(prior.mean, (len(changes), 1))
    values[:, DELAY] = outline.onset + (-0.2 if sharp else 0.2) * (not outline.monitored)
    values[:, FILTER] = np.log((0.25 if sharp else 1) / outline.basis.rate)
    if circuit.balanced:
        values[:, BRIDGE] = max(1.3 * outline.dip, 0.5 * outline.size) / 1e6
    whole = max(outline.intercept + 1e6 * values[0, BRIDGE], 0.1 * outline.size)
    growth = np.log(np.maximum(1 + changes / whole, 0.2))
    values[:, R1] = np.log(whole) + growth
    values[:, TAU1] += growth
    if circuit.second:
        values[:, R2] = values[:, R1] + np.log(0.4)
        values[:, R1] += np.log(0.6)
    if len(circuit.cell.typical):
        reached = circuit.cell.impedance_at(3e-3, circuit.cell.typical)
        values[:, CELL] += np.log(reached / (3e-3 * outline.slope))
    return values
