"""The threshold, by the likelihood of the recorded spikes given the model's own voltage.

    log(lambda / lambda_0) = (V - V_T* - sum over past spikes of gamma(t - t_j) - theta) / Delta_V

This is linear in 1 / Delta_V and in the other unknowns over Delta_V, which are the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array
from nwbcomp.models.gif.dynamics import BASE_RATE_HZ, GIFParameters, history, relax, resets
from nwbcomp.models.gif.likelihood import Posterior, SpikeLikelihood
from nwbcomp.models.spiking.sweeps import SpikingSweep

# The coupling's trial time constants range from sodium inactivation to an A-current's.
_COUPLING_DECAYS_S = 2.0 ** np.arange(9) * 1e-3
# A further coupling must raise the log-evidence by this much, which is twentyfold odds. More than a
# few couplings could not be distinguished.
_LEAST_GAIN, _MOST_COUPLINGS = 3.0, 3
# The coupling may bend at this many voltages, evenly spaced from a low quantile of all voltages to
# a high quantile of the voltages at spikes. Outside that range, there are too few spikes to show a
# bend.
_BENDS, _LOW_QUANTILE, _HIGH_QUANTILE = 8, 0.1, 0.9
# Lambda is summed over every sample for this long before a spike, where it changes fastest.
# Elsewhere, samples at this spacing represent their neighbours. In a long recording the spacing
# grows, to keep to this many samples.
_APPROACH_S, _SPACING_S, _MOST_SAMPLES = 3e-3, 5e-4, 60_000
_UNIT_V = 1e-3  # Features count voltage in this unit, so that their weights are near 1.
# These are the priors' widths. The constant is practically free, and the voltage's width allows a
# softness of 0.02 mV. The widths for gamma and for a coupling are first guesses, which are then
# fitted.
_CONSTANT_WIDTH, _VOLTAGE_WIDTH, _GAMMA_WIDTH, _COUPLING_WIDTH = 1e3, 50.0, 3.0, 0.3
# Adaptation fades as a power of time, so a term's prior narrows with the square root of its time
# constant. At this time constant it has the width given above.
_TYPICAL_DECAY_S = 0.1
_LEAST_SIGNIFICANCE = 2.0  # The rate must rise with the voltage by this many standard errors.


@dataclass(frozen=True, eq=False)
class ThresholdFit:
    """A model's parameters with its threshold fitted, and how well that is known.

    Attributes
    ----------
    parameters : GIFParameters
    covariance : ndarray
        The covariance of the threshold, the softness, gamma, and the steady threshold at each
        coupling voltage.
    information : float
        The log-likelihood above that of a constant rate, in bits per spike.
    scan : ndarray
        A row for each coupling that was tried: how many the model then had, its time constant, and
        the log-evidence above the uncoupled model's.
    """

    parameters: GIFParameters
    covariance: Array
    information: float
    scan: Array


class _HazardSamples:
    """The samples of one sweep at which the model could have fired, thinned between spikes."""

    def __init__(self, p: GIFParameters, sweep: SpikingSweep, trace: Array, spacing: float) -> None:
        self.sweep, self.trace, self.pause = sweep, trace, p.refractory_period
        stride, approach = sweep.samples(spacing), sweep.samples(_APPROACH_S)
        counts = np.zeros(len(trace))
        counts[::stride] = stride
        for onset in sweep.onsets:
            counts[max(onset - approach, 0) : onset + 1] = 1
        for onset, peak in zip(sweep.onsets, sweep.peaks, strict=True):
            counts[onset + 1 : peak + sweep.samples(self.pause)] = 0
        self.at = np.flatnonzero(counts * sweep.known)
        self.exposure = counts[self.at] * BASE_RATE_HZ / sweep.rate
        self.fired = np.isin(self.at, sweep.onsets)

    def histories(self, decays: Array) -> Array:
        return np.array([history(self.sweep, self.pause, d)[self.at] for d in decays])

    def ramps(self, knots: Array, decay: float) -> Array:
        """Return the low-pass filtered voltage above each knot, capped at the last knot."""
        starts, rows = np.append(0, resets(self.sweep, self.pause)), []
        for knot in knots[:-1]:
            goal = (np.clip(self.trace, knot, knots[-1]) - knot) / _UNIT_V
            rows.append(relax(goal, decay * self.sweep.rate, starts, goal[starts], self.at))
        return np.array(rows)


def fit_threshold(
    p: GIFParameters, sweeps: Sequence[SpikingSweep], traces: Sequence[Array], coupled: bool
) -> ThresholdFit:
    """Fit the threshold of `p`, whose `forced_voltage` on the sweeps is `traces`."""
    spacing = max(_SPACING_S, sum(sweep.duration for sweep in sweeps) / _MOST_SAMPLES)
    parts = [_HazardSamples(p, *pair, spacing) for pair in zip(sweeps, traces, strict=True)]
    voltage = np.concatenate([part.trace[part.at] for part in parts])
    exposure = np.concatenate([part.exposure for part in parts])
    fired = np.concatenate([part.fired for part in parts])
    if not fired.any():
        raise EstimationError(
            "Every spike lies in a refractory period, beside missing samples or at a sweep's "
            "start or end. Pass longer sweeps, or give a shorter refractory period."
        )
    centre, sizes = voltage[fired].mean(), np.sqrt(_TYPICAL_DECAY_S / p.gamma_decays)
    histories = np.hstack([part.histories(p.gamma_decays) for part in parts]) * sizes[:, None]
    features = np.vstack([np.ones(len(voltage)), (voltage - centre) / _UNIT_V, histories])
    mean_rate = fired.sum() / exposure.sum()
    first = np.append(np.log(mean_rate), np.zeros(len(features) - 1))
    widths = np.array([_CONSTANT_WIDTH, _VOLTAGE_WIDTH, *[_GAMMA_WIDTH] * len(sizes)])
    likelihood = SpikeLikelihood(features, exposure, fired)
    best = likelihood.maximise(first, widths, [slice(2, len(features))])
    knots, decays, scan = np.empty(0), np.empty(0), np.empty((0, 3))
    if coupled:
        low, high = np.quantile(voltage, _LOW_QUANTILE), np.quantile(voltage[fired], _HIGH_QUANTILE)
        knots = np.linspace(low, max(high, low + _UNIT_V), _BENDS)
        knots = np.append(knots, max(voltage.max(), knots[-1] + _UNIT_V))
        ramps = {d: np.hstack([part.ramps(knots, d) for part in parts]) for d in _COUPLING_DECAYS_S}
        best, decays, scan = _add_couplings(likelihood, best, ramps)
    if not _follows_voltage(best):
        raise EstimationError(
            "The spikes do not occur when the model's voltage is high, so there is no threshold "
            "to fit. Check that the current evoked them, and that it fluctuates."
        )
    constant = np.log(mean_rate * exposure[fired]).sum() - fired.sum()
    information = float((best.log_likelihood - constant) / fired.sum() / np.log(2))
    fitted, covariance = _in_volts(p, best, centre, sizes, knots, decays)
    return ThresholdFit(fitted, covariance, information, scan)


def _follows_voltage(found: Posterior) -> bool:
    return found.weights[1] > _LEAST_SIGNIFICANCE * np.sqrt(found.covariance[1, 1])


def _add_couplings(
    likelihood: SpikeLikelihood, uncoupled: Posterior, ramps: dict[float, Array]
) -> tuple[Posterior, Array, Array]:
    """Add the coupling with the most evidence, then any more that the spikes call for."""
    features, best, groups = likelihood.features, uncoupled, [slice(2, len(uncoupled.weights))]
    chosen: list[float] = []
    scan: list[tuple[int, float, float]] = []
    while len(chosen) < _MOST_COUPLINGS:
        groups.append(slice(len(features), len(features) + _BENDS))
        features, trials = np.pad(features, ((0, _BENDS), (0, 0))), {}
        extended = SpikeLikelihood(features, likelihood.exposure, likelihood.fired)
        weights = np.append(best.weights, np.zeros(_BENDS))
        widths = np.append(best.widths, np.full(_BENDS, _COUPLING_WIDTH))
        for decay in (decay for decay in ramps if decay not in chosen):
            features[groups[-1]] = ramps[decay]
            trials[decay] = extended.maximise(weights, widths, groups)
            scan.append((len(chosen) + 1, decay, trials[decay].evidence - uncoupled.evidence))
        decay = max(trials, key=lambda d: (_follows_voltage(trials[d]), trials[d].evidence))
        is_better = trials[decay].evidence > best.evidence + _LEAST_GAIN
        if chosen and not (is_better and _follows_voltage(trials[decay])):
            break
        features[groups[-1]], best = ramps[decay], trials[decay]
        chosen.append(decay)
    return best, np.array(chosen), np.array(scan)


def _in_volts(
    p: GIFParameters, found: Posterior, centre: float, sizes: Array, knots: Array, decays: Array
) -> tuple[GIFParameters, Array]:
    """Return the parameters that the weights represent, and `ThresholdFit.covariance`."""
    weights, first_ramp = found.weights, 2 + len(sizes)
    softness = _UNIT_V / weights[1]
    # Each ramp's height at each knot.
    heights = np.maximum(knots[:, None] - knots[:-1], 0.0) / _UNIT_V
    coupling = -softness * weights[first_ramp:].reshape(len(decays), len(heights.T)) @ heights.T
    # Every parameter is linear in the weights, divided by the voltage's weight.
    linear = np.zeros((first_ramp + len(knots), len(weights)))
    linear[0, 0] = linear[first_ramp:, 0] = -1.0
    linear[2:first_ramp, 2:first_ramp] = -np.diag(sizes)
    linear[first_ramp:, first_ramp:] = -np.tile(heights, len(decays))
    values = softness * linear @ weights
    values[1] = softness
    jacobian = softness * linear
    jacobian[:, 1] = -values / weights[1]
    fitted = p._replace(
        threshold=centre + values[0],
        softness=softness,
        gamma=values[2:first_ramp],
        coupling=coupling,
        coupling_voltages=knots,
        coupling_decays=decays,
    )
    return fitted, jacobian @ found.covariance @ jacobian.T
