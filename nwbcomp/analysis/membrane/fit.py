"""The fit of circuits to a transient, and their average weighted by their evidence.

The measured transient is a circuit's response, plus noise, plus a model discrepancy (Kennedy and
O'Hagan 2001) whose size is fitted too but has a floor. Levenberg-Marquardt steps find each
hypothesis's most probable parameters, and Laplace's approximation gives their covariance and the
evidence.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from nwbcomp.analysis.membrane import circuit
from nwbcomp.analysis.membrane.circuit import ClampPlace
from nwbcomp.analysis.membrane.priors import (
    CELL_KINDS,
    Acquisition,
    ClampHypothesis,
    FirstGuess,
    Lowpass,
    clamp_prior,
)
from nwbcomp.analysis.membrane.transient import Transient
from nwbcomp.core.units import Array
from nwbcomp.traces.cell_prior import CellKind

# These sizes of discrepancy are tried, as multiples of the least. Their odds fall as the square.
_MISFITS = np.geomspace(1, 100, 21)
_MOST_STEPS = 40  # Most fits take a dozen.
_CONVERGED = 0.02  # This gain in twice the log posterior changes a weight by 1%.
_LONGEST_STEP = 1.5  # The linearisation holds for this many standard deviations of the prior.
_DAMPING_FALL, _DAMPING_RISE, _MOST_DAMPING = 5, 8, 1e6  # The unit is the prior's precision.
_CONTENDER = 8.0  # A cell within this log evidence of the best is tried on the other rigs.
# A fit is abandoned if this many more steps would still leave it this far behind in log evidence.
_PATIENCE, _HOPELESS = 10, 10.0
_START_SHARE = 0.8  # A filter leaves about this fraction of the initial current.
_BRIEF_PEAK_SHARE = 0.75  # A peak is brief if the shoulder after it is below this fraction of it.
_WORTH_RESTARTING = 1.5  # A fit that needs this multiple of the least discrepancy may be stuck.
_COMMONEST_FILTERS = Lowpass.BESSEL_4, Lowpass.BESSEL_8
_SUSPECT = 0.05  # Above this probability of a hidden transient, other causes are sought.
# A starting point is matched to this precision in logarithms, so that it stays near the prior.
_START_RIDGE = 0.1
_ABRUPT_SAMPLES = 1.5  # Without a filter, the current peaks within this many samples.
_STEP = 1e-4  # This is the step for finite differences, in standard deviations of the prior.
# No fit sees these errors: the error of the amplifier's gain, and the factor by which Laplace's
# approximation is too narrow on a curved ridge.
_GAIN_ERROR, _LAPLACE_WIDENING = 0.01, 1.15
# A single compartment charges with one time constant, which the dendritic components only
# approximate. In models with two compartments, the access resistance is then off by this fraction.
_ANY_TREE_ERROR = 0.15


class ClampFit(NamedTuple):
    """The posterior under one hypothesis.

    Attributes
    ----------
    values : ndarray
        The most probable parameters.
    figures, variances : ndarray
        See `circuit.figures`.
    misfit : float
        The discrepancy's size, as a multiple of the least discrepancy.
    log_evidence : float
        The log evidence, including the hypothesis's prior odds.
    """

    hypothesis: ClampHypothesis
    values: Array
    figures: Array
    variances: Array
    misfit: float
    log_evidence: float

    @property
    def corner(self) -> float:
        """The filter's corner in hertz."""
        return np.exp(self.values[ClampPlace.LOG_CORNER])


def fit_transient(
    transient: Transient, acquisition: Acquisition, any_tree: bool = False
) -> list[ClampFit]:
    """Return the fits, best first. Each kind of cell is tried on two rigs, and the best on all.

    An unusual cell can be mistaken for a hidden transient. With `any_tree`, such a cell is tried
    too when a hidden transient is suspected.
    """
    fitter = _Fitter(transient, acquisition)
    is_abrupt = transient.peak_time * transient.rate < _ABRUPT_SAMPLES
    for cell in CELL_KINDS:
        fitter.fit(ClampHypothesis(cell))
        fitter.fit(ClampHypothesis(cell, odd=True))
        if is_abrupt and acquisition.is_timed and not acquisition.corner:
            fitter.fit(ClampHypothesis(cell, Lowpass.NONE, nulled=True))
    guesses = [FirstGuess.PIPETTE_PEAKS] * (transient.shoulder < _BRIEF_PEAK_SHARE * transient.peak)
    guesses += [FirstGuess.USUAL_TIMING] * bool(fitter.ranked()[0].misfit > _WORTH_RESTARTING)
    for guess, cell, lowpass in product(guesses, CELL_KINDS, _COMMONEST_FILTERS):
        fitter.fit(ClampHypothesis(cell, lowpass, start=guess))
    filters = [kind for kind in Lowpass if kind is not Lowpass.NONE]
    for parent in fitter.contenders():
        for lowpass, nulled in product(filters, (True, False)):
            if not (nulled and parent.hypothesis.start is FirstGuess.PIPETTE_PEAKS):
                varied = parent.hypothesis._replace(lowpass=lowpass, nulled=nulled, odd=False)
                fitter.fit(varied, parent)
        if parent.hypothesis.odd:
            fitter.fit(parent.hypothesis._replace(nulled=True), parent)
    best = fitter.ranked()[0]
    for cell in CELL_KINDS[:3]:
        fitter.fit(best.hypothesis._replace(cell=cell, odd=False, hiding=True))
    fits = fitter.ranked()
    if any_tree and weights_of(fits) @ [fit.hypothesis.hiding for fit in fits] > _SUSPECT:
        for lowpass, nulled in product(_COMMONEST_FILTERS, (True, False)):
            fitter.fit(ClampHypothesis(CellKind.ANY_TREE, lowpass, nulled, best.hypothesis.odd))
    return fitter.ranked()


def averaged(fits: list[ClampFit]) -> tuple[Array, Array]:
    """Return the weighted mean of `circuit.figures` over all `fits`, and its standard errors."""
    weights = weights_of(fits)
    figures = np.array([fit.figures for fit in fits])
    mean = weights @ figures
    within = _LAPLACE_WIDENING**2 * np.array([fit.variances for fit in fits])
    is_unusual = [fit.hypothesis.cell is CellKind.ANY_TREE for fit in fits]
    within[:, 0] += np.multiply(is_unusual, _ANY_TREE_ERROR**2)
    of_gain = _GAIN_ERROR * np.array([1, mean[1], 1])
    return mean, np.sqrt(weights @ (within + (figures - mean) ** 2) + of_gain**2)


def weights_of(fits: list[ClampFit]) -> Array:
    """Return the posterior probability of each fit."""
    evidence = np.array([fit.log_evidence for fit in fits])
    weights = np.exp(evidence - evidence.max())
    return weights / weights.sum()


class _Fitter:
    """A fitter in coordinates in which the noise is white and the discrepancy is independent."""

    def __init__(self, transient: Transient, acquisition: Acquisition) -> None:
        self._transient, self._acquisition = transient, acquisition
        # Differences between bins do not depend on the holding current.
        differences = np.diff(np.eye(len(transient.seen)), axis=0)
        root = np.linalg.cholesky(differences @ transient.noise @ differences.T)
        whitening = np.linalg.solve(root, differences)
        powers, axes = np.linalg.eigh(whitening @ transient.discrepancy @ whitening.T)
        self._seen, self._view = (axes.T @ whitening @ x for x in (transient.seen, transient.view))
        self._precisions = 1 / (1 + _MISFITS[:, None] ** 2 * np.maximum(powers, 0))
        self._penalties = 4 * np.log(_MISFITS) - np.log(self._precisions).sum(axis=1)
        self._fits: dict[ClampHypothesis, ClampFit] = {}

    def ranked(self) -> list[ClampFit]:
        return sorted(self._fits.values(), key=lambda fit: -fit.log_evidence)

    def contenders(self) -> list[ClampFit]:
        """Return the best filtered fit of each kind of cell that is still plausible."""
        fits = [fit for fit in self.ranked() if fit.hypothesis.lowpass is not Lowpass.NONE]
        least = self.ranked()[0].log_evidence - _CONTENDER
        fits = [fit for fit in reversed(fits) if fit.log_evidence > least]
        best = {(fit.hypothesis.cell, fit.hypothesis.start): fit for fit in fits}
        return list(best.values())[::-1]

    def fit(self, hypothesis: ClampHypothesis, parent: ClampFit | None = None) -> None:
        if parent and parent.hypothesis == hypothesis:
            return
        mean, loading = clamp_prior(hypothesis, self._acquisition)
        poles, times = hypothesis.poles, self._transient.times
        free = np.flatnonzero(loading.any(axis=1))
        rival = max((fit.log_evidence for fit in self._fits.values()), default=-np.inf)

        def judge(z: Array) -> tuple[float, Array, int]:
            """Return twice the negative log posterior, the residuals and the best discrepancy."""
            left = self._seen - self._view @ circuit.step_response(mean + loading @ z, poles, times)
            costs = self._precisions @ left**2 + self._penalties
            return costs.min() + z @ z, left, int(costs.argmin())

        z = self._start(hypothesis, mean, loading, parent)
        (cost, left, size), damping, gain = judge(z), 1.0, np.inf
        for steps in range(_MOST_STEPS + 1):
            slopes = circuit.response_slopes(mean + loading @ z, poles, times, free)
            jacobian = self._view @ slopes @ loading[free]
            weighted = jacobian.T * self._precisions[size]
            powers, axes = np.linalg.eigh(weighted @ jacobian)
            powers = np.maximum(powers, 0) + 1
            evidence = hypothesis.log_odds - (cost + np.log(powers).sum()) / 2
            downhill = axes.T @ (weighted @ left - z)
            promised = downhill**2 @ (1 / powers)
            is_hopeless = evidence + max(_PATIENCE * gain, promised) / 2 < rival - _HOPELESS
            if min(promised, _PATIENCE * gain) < _CONVERGED or is_hopeless or steps == _MOST_STEPS:
                break
            gain = 0.0
            while not gain and damping < _MOST_DAMPING:
                inverse = axes / (powers + damping)
                step = inverse @ downhill
                step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
                # The posterior's ridges are curved. A second-order correction follows them.
                unforeseen = judge(z + step)[1] - left + jacobian @ step
                bend = inverse @ (axes.T @ (weighted @ unforeseen))
                step += bend / max(np.abs(bend).max() / _LONGEST_STEP, 1)
                trial = judge(z + step)
                if trial[0] < cost:
                    gain, z, (cost, left, size) = cost - trial[0], z + step, trial
                damping = damping / _DAMPING_FALL if gain else max(damping, 1) * _DAMPING_RISE

        values = mean + loading @ z
        moves = _STEP * (loading @ (axes / np.sqrt(powers))).T
        figures = circuit.figures(np.vstack([values, values + moves]), self._transient.duration)
        variances = (((figures[1:] - figures[0]) / _STEP) ** 2).sum(axis=0)
        fit = ClampFit(hypothesis, values, figures[0], variances, _MISFITS[size], evidence)
        if evidence >= self._fits.get(hypothesis, fit).log_evidence:
            self._fits[hypothesis] = fit

    def _start(
        self, hypothesis: ClampHypothesis, mean: Array, loading: Array, parent: ClampFit | None
    ) -> Array:
        """Return standardised parameters near the `parent`'s, or near a simple first guess."""
        transient, values = self._transient, (parent.values if parent else mean).copy()
        spreads = np.linalg.norm(loading, axis=1)
        if parent:
            lag = circuit.filter_delay(parent.hypothesis.poles, parent.corner)
            middle = values[ClampPlace.DELAY] + lag
        elif hypothesis.start is FirstGuess.PIPETTE_PEAKS:
            # The pipette's current peaks where a step would be half way through the filter.
            middle, values[ClampPlace.PIPETTE] = transient.peak_time, transient.peak_charge
            values[ClampPlace.LOG_RESISTANCE] = np.log(_START_SHARE / transient.shoulder)
        else:
            middle = transient.rise_time
            values[ClampPlace.PIPETTE] = 0
            values[ClampPlace.LOG_RESISTANCE] = np.log(_START_SHARE / transient.peak)
            if hypothesis.hiding:
                values[ClampPlace.LOG_RESISTANCE] -= np.log(2)
                hidden = values[ClampPlace.LOG_RESISTANCE] + np.log(2)
                values[ClampPlace.LOG_HIDDEN_RESISTANCE] = hidden
        # The rise is timed by the filter's corner or by the delay, whichever is less constrained.
        lag = circuit.filter_delay(hypothesis.poles, np.exp(values[ClampPlace.LOG_CORNER]))
        is_timed = parent or hypothesis.start is not FirstGuess.USUAL_TIMING
        if is_timed and spreads[ClampPlace.DELAY] > lag * spreads[ClampPlace.LOG_CORNER]:
            values[ClampPlace.DELAY] = middle - lag
        elif is_timed and spreads[ClampPlace.DELAY] and not self._acquisition.corner:
            values[ClampPlace.DELAY] = mean[ClampPlace.DELAY]
            values[ClampPlace.LOG_CORNER] += np.log(
                lag / max(middle - mean[ClampPlace.DELAY], middle / 2, lag / 10)
            )
        scales = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
        scaled = scales[:, None] * loading
        products = scaled.T @ scaled + _START_RIDGE**4 * np.eye(loading.shape[1])
        return np.linalg.solve(products, scaled.T @ (scales * (values - mean)))
