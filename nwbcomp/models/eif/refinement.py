"""Adjusting a fitted model to the training spikes. This is not part of the paper."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.eif.dynamics import Parameters, respond
from nwbcomp.models.spiking.sweeps import SpikingSweep, times_within

#: The parameters that may change in the rEIF (True) and in the EIF (False), with their steps.
STEPS_V = {
    True: {"threshold": 5e-4, "onset_margin": 7e-4, "threshold_jump": 2e-3},
    False: {"threshold": 7e-4, "onset_margin": 7e-4, "reset": 3e-3},
}
# These values size the evolution strategy. More trials find the plateau more reliably, but each
# trial costs a simulation.
_GENERATIONS, _PAIRS, _PARENTS = 16, 8, 4
_PRECISION_S = 3e-3  # A Gaussian this wide is a soft form of the paper's 5 ms either way.
# An e-fold error in the rate has the first cost, in units of the coincidence factor. A move by one
# step has the second cost, in spikes.
_RATE_COST, _STEP_COST = 0.5, 0.1
_MARGINS = 5  # With more trial margins, neighbouring ones would differ only by chance.


def predict_spikes(parameters: Parameters, sweep: SpikingSweep) -> Array:
    """Return the model's spike times, in seconds, on the recorded part of a sweep's current."""
    times = respond(parameters, sweep.held_current, sweep.rate)[1]
    return times_within(times, sweep.recorded, sweep.rate)


def choose_margin(start: Parameters, sweeps: Sequence[SpikingSweep]) -> Parameters:
    """Return `start` with the best onset margin between its own and one slope factor.

    A real threshold varies, and a sharp exponential at its mean can linger where the cell fired.
    """
    margins = np.linspace(start.onset_margin, start.slope_factor, _MARGINS)
    trials = [start._replace(onset_margin=float(margin)) for margin in margins]
    return max(trials, key=lambda trial: _agreement(trial, sweeps))


def refine(start: Parameters, sweeps: Sequence[SpikingSweep], refractory: bool) -> Parameters:
    """Return `start` moved to where its spikes agree best with the cell's.

    The agreement is rugged, and its highest point is due to chance. An evolution strategy whose
    steps never shrink finds the middle of a broad plateau instead, which carries over to new data.
    """
    steps = STEPS_V[refractory]
    count = sum(len(sweep.peaks) for sweep in sweeps)

    def moved(offsets: Array) -> Parameters:
        values = {
            name: getattr(start, name) + float(offset) * step
            for (name, step), offset in zip(steps.items(), offsets, strict=True)
        }
        values["onset_margin"] = max(values["onset_margin"], start.slope_factor)
        return start._replace(**values)

    def merit(offsets: Array) -> float:
        return _agreement(moved(offsets), sweeps) - _STEP_COST * float(offsets @ offsets) / count

    # The pattern of trial steps is fixed, so that the same data always give the same model.
    pattern = np.random.default_rng(0).normal(size=(_GENERATIONS, _PAIRS, len(steps)))
    path = [np.zeros(len(steps))]
    for shifts in pattern:
        trials = path[-1] + np.concatenate([shifts, -shifts])
        best = np.argsort([merit(trial) for trial in trials])[-_PARENTS:]
        path.append(trials[best].mean(axis=0))
    return moved(np.mean(path[_GENERATIONS // 2 :], axis=0))


def _agreement(parameters: Parameters, sweeps: Sequence[SpikingSweep]) -> float:
    """Return a soft coincidence factor, minus the cost of a wrong rate."""
    matched = predicted = count = 0.0
    for sweep in sweeps:
        spikes = predict_spikes(parameters, sweep)
        matched += _matched(sweep.peaks / sweep.rate, spikes, sweep.duration)
        predicted, count = predicted + len(spikes), count + len(sweep.peaks)
    rate_error = abs(np.log((predicted + 1) / (count + 1)))
    return 2 * matched / (count + predicted) - _RATE_COST * rate_error


def _matched(recorded: Array, predicted: Array, duration: float) -> float:
    """Count the recorded spikes near a predicted spike, with soft edges and minus chance."""
    padded = np.concatenate([[-np.inf], predicted, [np.inf]])
    after = np.searchsorted(padded, recorded)
    distance = np.minimum(padded[after] - recorded, recorded - padded[after - 1])
    chance = np.sqrt(2 * np.pi) * _PRECISION_S * len(recorded) * len(predicted) / duration
    return float(np.exp(-0.5 * (distance / _PRECISION_S) ** 2).sum() - chance)
