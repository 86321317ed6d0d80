"""One pass over the sweeps, which keeps what the fit needs and none of the traces."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nwbcomp.core.sweep import same_rate
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.pulses import PulseAverage
from nwbcomp.models.perisomatic.target import Firing
from nwbcomp.models.perisomatic.trials import Trial


@dataclass(eq=False)
class Protocol:
    """The `trials`, by index, that repeat one noise."""

    outline: Array
    rate: float
    trials: list[int] = field(default_factory=list)

    def matches(self, outline: Array, rate: float) -> bool:
        """Whether a current is this one again, but for the noise of its monitor."""
        if len(outline) != len(self.outline) or not same_rate(rate, self.rate):
            return False
        return bool(np.mean((outline - self.outline) ** 2) < 0.01 * self.outline.var())


class Survey:
    """What the trials hold.

    Attributes
    ----------
    names, kinds : list of str
        Each trial's name, and its kind of stimulus.
    steps : list of Firing
    pulses : PulseAverage
    noises : list of Protocol
    blur : float
        The longest time constant by which an electrode still smooths the spikes of a step.
    junction_potential : float
    """

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.kinds: list[str] = []
        self.steps: list[Firing] = []
        self.pulses = PulseAverage()
        self.noises: list[Protocol] = []
        self.names: list[str] = []
        self.blur = self.junction_potential = 0.0
        for index in range(len(trials)):
            self._add(index, trials[index])

    @property
    def highest_noise(self) -> float:
        """The largest current, over a millisecond, in any noise."""
        return max((float(protocol.outline.max()) for protocol in self.noises), default=-np.inf)

    def _add(self, index: int, trial: Trial) -> None:
        self.names.append(trial.name)
        self.kinds.append(trial.kind())
        self.junction_potential = trial.junction_potential
        electrode = trial.compensation.electrode if trial.compensation else None
        if trial.step:
            self.steps.append(Firing.of(trial, trial.step))
            if electrode and "deconvolution" not in electrode.kernels:
                delay = electrode.parameters.get("time_constant")
                self.blur = max(self.blur, float(np.median(delay.values)) if delay else 0.0)
        elif self.kinds[-1] == "pulses":
            self.pulses.add(trial)
        elif self.kinds[-1] == "noise":
            outline = trial.outline()
            protocol = next((p for p in self.noises if p.matches(outline, trial.rate)), None)
            if protocol is None:
                self.noises.append(protocol := Protocol(outline, trial.rate))
            protocol.trials.append(index)
