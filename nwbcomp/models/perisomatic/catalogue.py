"""A summary of the sweeps, made in one pass, which holds what the fit needs but no traces."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.analysis.steps import BIN_S
from nwbcomp.core.corrections import SAME_JUNCTION_V
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import bin_means
from nwbcomp.core.sweep import same_rate
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.pulses import OnsetAverage, PulseAverage
from nwbcomp.models.perisomatic.target import NoiseRepeats, RecordedStep, highest_plateau
from nwbcomp.models.perisomatic.trials import Trial
from nwbcomp.models.repeats import group_alike

# Repeats of a noise differ by their monitor's noise, which is less than this share of the variance.
_REPEAT_VARIANCE_SHARE = 0.01


class SweepCatalogue:
    """The measurements that the fit takes from the trials. All numbers are SI.

    Attributes
    ----------
    names, kinds : list of str
        Each trial's name, and its kind of stimulus.
    steps : list of RecordedStep
    pulses : PulseAverage
    onsets : OnsetAverage
    noises : list of NoiseRepeats
    blur : float
        The longest time constant by which an electrode still smooths the spikes of a step.
    junction_potential : float
    """

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.names: list[str] = []
        self.kinds: list[str] = []
        self.steps: list[RecordedStep] = []
        self.pulses, self.onsets = PulseAverage(), OnsetAverage()
        self.blur = self.junction_potential = 0.0
        noises: dict[int, tuple[Array, float]] = {}
        plateaus: dict[int, float] = {}
        for index in range(len(trials)):
            trial = trials[index]
            self.names.append(trial.name)
            self.kinds.append(kind := trial.kind())
            if index and abs(trial.junction_potential - self.junction_potential) > SAME_JUNCTION_V:
                raise InputError(
                    f"The junction potential is {self.junction_potential * 1e3:g} mV in "
                    f"{self.names[-2]} and {trial.junction_potential * 1e3:g} mV in {trial.name}. "
                    "Compensate again with the true value as `junction_potential=`, which corrects "
                    "all sweeps alike."
                )
            self.junction_potential = trial.junction_potential
            if trial.step:
                self.steps.append(RecordedStep.of(trial, trial.step))
                # Only a sweep's first step is sure to start from rest.
                self.onsets.add(trial, trial.protocol.steps[0])
                self.blur = max(self.blur, _blur(trial))
            elif kind == "pulses":
                self.pulses.add(trial)
            elif kind == "noise":
                noises[index] = (
                    bin_means(trial.amperes, max(round(BIN_S * trial.rate), 1)),
                    trial.rate,
                )
                plateaus[index] = highest_plateau(trial.volts, trial.rate)
        self.noises = [
            NoiseRepeats(group, float(noises[group[0]][0].max()), max(plateaus[k] for k in group))
            for group in group_alike(noises, lambda a, b: _same_noise(*noises[a], *noises[b]))
        ]


def _blur(trial: Trial) -> float:
    electrode = trial.compensation.electrode if trial.compensation else None
    if electrode is None or "deconvolution" in electrode.kernels:
        return 0.0
    delay = electrode.parameters.get("time_constant")
    return float(np.median(delay.values)) if delay else 0.0


def _same_noise(first: Array, rate: float, second: Array, other_rate: float) -> bool:
    if len(first) != len(second) or not same_rate(other_rate, rate):
        return False
    return bool(np.mean((second - first) ** 2) < _REPEAT_VARIANCE_SHARE * first.var())
