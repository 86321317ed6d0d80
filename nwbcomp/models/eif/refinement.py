"""Adjusting a fitted model's threshold to the training spikes. This is not part of the paper."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.eif.dynamics import Parameters
from nwbcomp.models.eif.sweeps import SpikingSweep

#: What may change in the rEIF and in the EIF, each with its step.
STEPS_V = {
    True: {"threshold": 5e-4, "onset_margin": 7e-4, "threshold_jump": 2e-3},
    False: {"threshold": 7e-4, "onset_margin": 7e-4, "reset": 3e-3},
}
# The evolution strategy. More trials find the plateau more surely, and each is a simulation.
_GENERATIONS, _PAIRS, _PARENTS = 16, 8, 4
_PRECISION_S = 3e-3  # A Gaussian this wide is a soft form of the paper's 5 ms either way.
# The costs, in units of coincidence, of an e-fold error in the rate, and in spikes of one step.
_RATE_COST, _STEP_COST = 0.5, 0.1


def refine(start: Parameters, sweeps: Sequence[SpikingSweep], refractory: bool) -> Parameters:
    """`start` moved to where its spikes agree best with the cell's.

    The agreement is rugged, and its highest point is luck. An evolution strategy whose steps never
    shrink finds the middle of a broad plateau instead, which carries over to new data.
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
        matched = predicted = 0.0
        for sweep in sweeps:
            spikes = sweep.predict_spikes(moved(offsets))
            matched += _matched(sweep.peaks / sweep.rate, spikes, sweep.duration)
            predicted += len(spikes)
        rate_error = abs(np.log((predicted + 1) / (count + 1)))
        distance = float(offsets @ offsets) / count
        return 2 * matched / (count + predicted) - _RATE_COST * rate_error - _STEP_COST * distance

    # One fixed pattern of trial steps, so that the same data always give the same model.
    pattern = np.random.default_rng(0).normal(size=(_GENERATIONS, _PAIRS, len(steps)))
    path = [np.zeros(len(steps))]
    for shifts in pattern:
        trials = path[-1] + np.concatenate([shifts, -shifts])
        best = np.argsort([merit(trial) for trial in trials])[-_PARENTS:]
        path.append(trials[best].mean(axis=0))
    return moved(np.mean(path[_GENERATIONS // 2 :], axis=0))


def _matched(recorded: Array, predicted: Array, duration: float) -> float:
    """Recorded spikes that have a predicted one nearby, counted with soft edges, less chance."""
    padded = np.concatenate([[-np.inf], predicted, [np.inf]])
    after = np.searchsorted(padded, recorded)
    distance = np.minimum(padded[after] - recorded, recorded - padded[after - 1])
    chance = np.sqrt(2 * np.pi) * _PRECISION_S * len(recorded) * len(predicted) / duration
    return float(np.exp(-0.5 * (distance / _PRECISION_S) ** 2).sum() - chance)
