"""The errors of a candidate model, which the search minimises.

The white paper defines a feature's error and the two stages, and mentions a test for depolarisation
block. The rules for a failed trace, and all penalties, are from Allen's software (AllenSDK).
"""

from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.analysis.allen import FEATURES, features_of, find_train
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.behaviour import Behaviour
from nwbcomp.models.perisomatic.genome import Genes
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.simulator import Accuracy, Constants, Simulator
from nwbcomp.models.perisomatic.target import (
    DEPOLARISED_V,
    Target,
    block_level,
    lasts,
    step_stimulus,
)
from nwbcomp.morphology.tree import Morphology

#: How many of the features each stage fits: the paper's first seven, then all.
STAGE_FEATURES = (7, len(FEATURES))
#: Every error of a candidate that goes into block. A candidate without a train has at least this.
BLOCKED = 75.0

# The default objective weighs the features, the subthreshold responses and the firing in this way.
# With equal weights, models of real cells matched the target step and missed the f-I curve.
_WEIGHTS = np.array([1.0, 1.5, 3.0])
# Beyond this many tolerances, a feature's error grows only as its logarithm. Somatic channels
# cannot give every cell's troughs or width, and such a feature must not outweigh the others.
_SOFT_TOLERANCES = 3.0
_UNDEFINED = 20.0  # A feature that cannot be measured has this error, which is less than BLOCKED.
# A candidate that fires no train has this error, less this much per mV² of its voltage's variance.
# The reward leads the search from silent candidates towards those that respond to the step.
_FAILED, _REWARD_PER_MV2 = 250.0, 0.1
# In a regular train, the peaks' mean distance from the cell's is at most this many times their mean
# offset, and the voltage returns to within the slack of rest. Unlike Allen's software, we count
# the offset as at least the slack or the cell's own scatter, and add the cell's afterpotential.
_PEAK_SCATTER_RATIO, _SLACK_V = 3, 2e-3
# A model also fails if it sinks below this voltage during a strong step, and stays there. We keep
# the level this far below the cell's own troughs, since otherwise the cell itself could fail.
_HYPERPOLARISED_V, _BELOW_TROUGH_V = -0.075, 5e-3


@dataclass(frozen=True)
class Objective:
    """The errors of candidates for one cell and one channel set. Any executor can pickle it.

    Without a `behaviour` this is the white paper's objective, whose leak reverses at the cell's
    resting potential. With one, each candidate's leak reverses where it makes the model rest there.
    """

    morphology: Morphology
    channel_set: str
    constants: Constants
    target: Target
    logarithmic: bool
    behaviour: Behaviour | None = None

    @property
    def genes(self) -> Genes:
        """The parameters that the search varies."""
        return Genes.of(self.channel_set, self.morphology.has_apical)

    def genomes(self, candidates: Array) -> list[dict[str, float]]:
        """Return each candidate's parameters by name."""
        genes = self.genes
        values = genes.express(candidates, self.logarithmic).tolist()
        return [dict(zip(genes.names, row, strict=True)) for row in values]

    def model(self, genome: dict[str, float]) -> Perisomatic:
        """Return the model that has a candidate's parameters."""
        model = Perisomatic(self.morphology, self.channel_set, self.constants, genome)
        if self.behaviour is None:
            return model
        leak = model.simulator().balance_leak()
        return replace(
            model,
            constants=replace(
                self.constants, leak_reversal=leak, initial_potential=self.constants.start
            ),
        )

    def errors(self, candidates: Array, stage: int, to_beat: Array, accuracy: Accuracy) -> Array:
        """Return a row of signed errors for each candidate, in tolerances.

        The test for depolarisation block can only raise an error, so it is skipped for a candidate
        whose mean error is already above its `to_beat`.
        """
        sizes = [STAGE_FEATURES[stage], *(self.behaviour.sizes() if self.behaviour else ())]
        # The mean of a row is then the weighted mean of its parts, however many errors each has.
        weights = np.repeat(_WEIGHTS[: len(sizes)] / np.maximum(sizes, 1), sizes)
        errors = np.empty((len(candidates), len(weights)))
        for row, genome, limit in zip(errors, self.genomes(candidates), to_beat, strict=True):
            cell = Simulator(self.morphology, self.channel_set, self.constants, genome, accuracy)
            if self.behaviour:
                cell.balance_leak()
            found = feature_errors(cell, self.target)
            if isinstance(found, float):
                row[:] = found
                continue
            found = found[: sizes[0]]
            if self.behaviour:
                firing = self.behaviour.firing_errors(cell, block_level(self.target["fast_trough"]))
                if firing is None:
                    row[:] = BLOCKED
                    continue
                features = _SOFT_TOLERANCES * np.arcsinh(found / _SOFT_TOLERANCES)
                parts = features, self.behaviour.subthreshold_errors(cell), firing
                found = np.concatenate(parts) * weights / weights.mean()
            row[:], error = found, np.abs(found).mean()
            if stage and error < BLOCKED and error <= limit and blocks_on_step(cell, self.target):
                row[:] = BLOCKED
        return errors


def model_features(cell: Simulator, target: Target) -> Array:
    """Return the twelve features of a model's response to the target step."""
    stimulus, first, last = step_stimulus(target.amplitude, target.duration, target.rate)
    trace = Trace(cell.run(stimulus)[0])
    return features_of(trace, target.rate, first, last, find_train(trace, target.rate, first, last))


def in_tolerances(features: Array, target: Target, tolerances: Array) -> Array:
    """Return the signed errors of `features`, less what the sampling rate cannot resolve."""
    difference = features - target.features
    difference -= np.clip(difference, -target.margins, target.margins)
    return np.nan_to_num(difference / tolerances, nan=_UNDEFINED)


def feature_errors(cell: Simulator, target: Target) -> Array | float:
    """Return the twelve signed errors, or one penalty if the model fires no regular train."""
    stimulus, first, last = step_stimulus(target.amplitude, target.duration, target.rate)
    # A model that fires at rest is by far the slowest to simulate, so its run ends at the onset.
    volts, early = cell.run(stimulus._replace(ends=np.array([first + 1])))
    if not len(early):
        volts, _ = cell.run(stimulus)
        train = find_train(Trace(volts), target.rate, first, last, is_compiled=True)
        if len(train) >= 2 and _is_regular(volts, first, train["peak"], target):
            features = features_of(Trace(volts), target.rate, first, last, train)
            return in_tolerances(features, target, target.tolerances)
    variance = 1e6 * volts[first - first // 10 : max(first, last // 2)].var()
    return float(max(_FAILED - _REWARD_PER_MV2 * np.nan_to_num(variance), BLOCKED))


def _is_regular(volts: Array, first: int, peaks: np.ndarray, target: Target) -> bool:
    """Return whether the voltage comes back to rest, and the spikes have similar heights.

    Both rules allow for what the cell itself does, since otherwise they could reject a true model.
    """
    offsets = peaks - target["peak"]
    allowed = _PEAK_SCATTER_RATIO * max(abs(offsets.mean()), target.peak_scatter, _SLACK_V)
    returned = abs(volts[-1] - volts[:first].mean()) <= _SLACK_V + target.after_potential
    return bool(returned and np.abs(offsets).mean() <= allowed)


def blocks_on_step(cell: Simulator, target: Target) -> bool:
    """Return whether the model goes into block just above the strongest step the cell tolerated."""
    if target.block_amplitude <= target.amplitude:
        return False
    stimulus, first, last = step_stimulus(target.block_amplitude, target.duration, target.rate)
    volts, _ = cell.run(stimulus)
    if not volts.max() > DEPOLARISED_V or stays_depolarised(volts, target.rate, target):
        return True
    trough = target["fast_trough"] - target["slow_trough"]
    low = volts[first:last] < min(_HYPERPOLARISED_V, trough - _BELOW_TROUGH_V)
    return lasts(low[np.argmin(low) :], target.rate)


def stays_depolarised(volts: Array, rate: float, target: Target) -> bool:
    """Return whether the voltage ever fails to repolarise."""
    return lasts(volts > block_level(target["fast_trough"]), rate)
