"""How far an organism's response to the target step is from the cell's.

The white paper gives a feature's error, the two stages and the idea of a test for block. It says
nothing of a failed trace: those rules and every penalty are from Allen's software (AllenSDK).
"""

from dataclasses import dataclass

import numpy as np

from nwbcomp.analysis.allen import FEATURES, features_of, find_train
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.genome import Genes
from nwbcomp.models.perisomatic.simulator import Accuracy, Constants, HeldCurrent, Simulator
from nwbcomp.models.perisomatic.target import DEPOLARISED_V, REST_S, Target, block_level, lasts
from nwbcomp.morphology.tree import Morphology

#: How many of the features each stage fits: the paper's first seven, then all.
STAGE_FEATURES = (7, len(FEATURES))
#: The error of every feature of an organism that blocks; one that fails has at least as much.
BLOCKED = 75.0

_UNDEFINED = 20.0  # The error of a feature that cannot be measured: bad, but better than a block.
# An organism that fires no train has this error, less this much per mV² of its voltage's variance,
# which leads the search from silent cells towards those that at least do something.
_FAILED, _REWARD_PER_MV2 = 250.0, 0.1
# In a regular train, the peaks' mean distance from the cell's is at most this many times their mean
# offset, and the voltage returns to within the slack of rest. Ours: the offset counts as at least
# the slack or the cell's own scatter, and the cell's own afterpotential is added to the slack.
_PEAK_SCATTER_RATIO, _SLACK_V = 3, 2e-3
# A model is stuck too if it sinks below this voltage during a strong step, and stays there. Ours:
# the level keeps this far below the cell's own troughs, or the cell would fail itself.
_HYPERPOLARISED_V, _BELOW_TROUGH_V = -0.075, 5e-3


@dataclass(frozen=True)
class Objective:
    """One cell and one channel set. It pickles, so any executor can evaluate it."""

    morphology: Morphology
    channel_set: str
    constants: Constants
    target: Target
    logarithmic: bool

    @property
    def genes(self) -> Genes:
        """What an organism consists of."""
        return Genes.of(self.channel_set, self.morphology.has_apical)

    def genomes(self, organisms: Array) -> list[dict[str, float]]:
        """Each organism's parameters by name."""
        genes = self.genes
        values = genes.express(organisms, self.logarithmic).tolist()
        return [dict(zip(genes.names, row, strict=True)) for row in values]

    def errors(self, organisms: Array, stage: int, to_beat: Array, accuracy: Accuracy) -> Array:
        """Each organism's signed error in each of the stage's features, in tolerances.

        The test for depolarisation block can only raise an error, so it is spared for an organism
        whose mean error is already above its `to_beat`.
        """
        errors = np.empty((len(organisms), STAGE_FEATURES[stage]))
        for row, genome, limit in zip(errors, self.genomes(organisms), to_beat, strict=True):
            cell = Simulator(self.morphology, self.channel_set, self.constants, genome, accuracy)
            row[:] = feature_errors(cell, self.target)[: len(row)]
            error = np.abs(row).mean()
            if stage and error < BLOCKED and error <= limit and blocks_on_step(cell, self.target):
                row[:] = BLOCKED
        return errors


def step_stimulus(target: Target, amplitude: float) -> tuple[HeldCurrent, int, int]:
    """A step as long as the target's between two rests, and its first and last sample."""
    first = round(REST_S * target.rate)
    last = first + round(target.duration * target.rate)
    ends, amperes = np.array([first, last, last + first]), np.array([0.0, amplitude, 0.0])
    return HeldCurrent(ends, amperes, target.rate), first, last


def model_features(cell: Simulator, target: Target) -> Array:
    """The twelve features of a model's response to the target's step."""
    stimulus, first, last = step_stimulus(target, target.amplitude)
    trace = Trace(cell.run(stimulus)[0])
    return features_of(trace, target.rate, first, last, find_train(trace, target.rate, first, last))


def in_tolerances(features: Array, target: Target, tolerances: Array) -> Array:
    """The signed errors of `features`."""
    return np.nan_to_num((features - target.features) / tolerances, nan=_UNDEFINED)


def feature_errors(cell: Simulator, target: Target) -> Array:
    """The twelve signed errors; or, for anything but a train of spikes, a penalty for each."""
    stimulus, first, last = step_stimulus(target, target.amplitude)
    # A cell that fires at rest is by far the dearest to simulate, and is known by the step's onset.
    volts, early = cell.run(stimulus._replace(ends=np.array([first + 1])))
    if not len(early):
        volts, _ = cell.run(stimulus)
        train = find_train(Trace(volts), target.rate, first, last, is_compiled=True)
        if len(train) >= 2 and _is_regular(volts, first, train["peak"], target):
            features = features_of(Trace(volts), target.rate, first, last, train)
            return in_tolerances(features, target, target.tolerances)
    variance = 1e6 * volts[first - first // 10 : max(first, last // 2)].var()
    return np.full(len(FEATURES), max(_FAILED - _REWARD_PER_MV2 * np.nan_to_num(variance), BLOCKED))


def _is_regular(volts: Array, first: int, peaks: np.ndarray, target: Target) -> bool:
    """Whether the voltage returns to rest, and the spikes' heights do not just average out.

    Both rules make room for what the cell itself does, or they would reject a perfect model.
    """
    offsets = peaks - target["peak"]
    allowed = _PEAK_SCATTER_RATIO * max(abs(offsets.mean()), target.peak_scatter, _SLACK_V)
    returned = abs(volts[-1] - volts[:first].mean()) <= _SLACK_V + target.after_potential
    return bool(returned and np.abs(offsets).mean() <= allowed)


def blocks_on_step(cell: Simulator, target: Target) -> bool:
    """Whether a step stronger than any that the cell bore leaves the model stuck."""
    if target.block_amplitude <= target.amplitude:
        return False
    stimulus, first, last = step_stimulus(target, target.block_amplitude)
    volts, _ = cell.run(stimulus)
    if not volts.max() > DEPOLARISED_V or stays_depolarised(volts, target.rate, target):
        return True
    trough = target["fast_trough"] - target["slow_trough"]
    low = volts[first:last] < min(_HYPERPOLARISED_V, trough - _BELOW_TROUGH_V)
    return lasts(low[np.argmin(low) :], target.rate)


def stays_depolarised(volts: Array, rate: float, target: Target) -> bool:
    """Whether the voltage ever fails to repolarise."""
    return lasts(volts > block_level(target["fast_trough"]), rate)
