"""What a fit returns, and the reasons to doubt it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nwbcomp.analysis.allen import FEATURES
from nwbcomp.analysis.quality import assess
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.experiment import Experiment
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.objective import in_tolerances
from nwbcomp.models.perisomatic.passive import PassiveFit
from nwbcomp.models.perisomatic.simulator import Constants
from nwbcomp.models.perisomatic.survey import Survey
from nwbcomp.models.perisomatic.target import MINIMUM_TOLERANCES, Target
from nwbcomp.models.perisomatic.trials import Trial


@dataclass(frozen=True, eq=False, repr=False)
class PerisomaticFit:
    """A fitted model, with the evidence for it.

    Attributes
    ----------
    model : Perisomatic
    target : Target
        The step that was fitted and the cell's features, in SI units.
    model_features : ndarray
        The model's, likewise. `features` has both in the usual units.
    passive : PassiveFit
    experiment : Experiment
        Every sweep, replayed on the model.
    history : mapping
        For each channel set tried, the best error of each seed (rows) in each generation of the
        first stage and then the second.
    settings : mapping
        The budget, the seed and the choice of channels.
    warnings : tuple of str
    """

    model: Perisomatic
    target: Target
    model_features: Array
    passive: PassiveFit
    experiment: Experiment
    history: Mapping[str, Array]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...] = ()

    @property
    def errors(self) -> Array:
        """Each feature's error, in the paper's minimum tolerances."""
        return np.abs(in_tolerances(self.model_features, self.target, MINIMUM_TOLERANCES))

    @property
    def score(self) -> float:
        """The mean of `errors`: the figure by which Allen's models are compared."""
        return float(self.errors.mean())

    @property
    def features(self) -> pd.DataFrame:
        """A row per feature: ``unit``, ``cell``, ``model``, the fit's ``tolerance``, ``error``."""
        sizes = np.array([float((1.0 * unit).simplified.magnitude) for unit in FEATURES.values()])
        units = [unit.dimensionality.string for unit in FEATURES.values()]
        columns = {
            "unit": [unit.replace("dimensionless", "") for unit in units],
            "cell": self.target.features / sizes,
            "model": self.model_features / sizes,
            "tolerance": self.target.tolerances / sizes,
            "error": self.errors,
        }
        return pd.DataFrame(columns, index=pd.Index(list(FEATURES), name="feature"))

    def simulate(self, *arguments: Any, **keywords: Any) -> Any:
        """The model's response to a current: see `Perisomatic.simulate`."""
        return self.model.simulate(*arguments, **keywords)

    def doubts(self) -> list[str]:
        """Where the model falls short of the cell."""
        errors = np.abs(in_tolerances(self.model_features, self.target, self.target.tolerances))
        doubts = []
        if errors.mean() > 1 or errors.max() > 5:
            doubts.append(
                f"the model misses the cell's features by {errors.mean():.1f} tolerances on "
                f"average, and {list(FEATURES)[errors.argmax()]} by {errors.max():.1f}. Check the "
                "junction potential and the temperature, or try both channel sets."
            )
        others = self.experiment.sweeps[~self.experiment.sweeps["sweep"].isin(self.target.sweeps)]
        missed = (others["model_spikes"] - others["cell_spikes"]).abs().sum()
        if missed > max(0.3 * others["cell_spikes"].sum(), 5):
            doubts.append(
                f"on the sweeps that were not fitted, the model's spike counts are off by {missed} "
                f"in all, where the cell fired {others['cell_spikes'].sum()}. Trust it only for "
                "currents like the target step."
            )
        return doubts

    def __repr__(self) -> str:
        step = f"{self.target.amplitude * 1e12:.0f} pA for {self.target.duration:g} s"
        text = f"{self.model.channel_set} channels, score {self.score:.2f} on {step}"
        text += "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<PerisomaticFit: {text}>"


def doubts_about_data(
    trials: Sequence[Trial], survey: Survey, target: Target, constants: Constants
) -> list[str]:
    """What is worth knowing before the search starts."""
    doubts = []
    for name in target.sweeps:
        result = trials[survey.names.index(name)].compensation
        if result and (reasons := (getattr(result, "quality", None) or assess(result)).reasons):
            doubts.append(f"the compensation of the target {name} is in doubt: {reasons[0]}")
            break
    if survey.junction_potential < 0:
        doubts.append(
            "the junction potential is negative, and subtracting it raises the voltage. What "
            "Allen's files give as -14 mV is 14 mV here."
        )
    if constants.leak_reversal < constants.potassium_reversal + 3:
        doubts.append(
            f"the cell rests at {constants.leak_reversal:.0f} mV once a junction potential of "
            f"{survey.junction_potential * 1e3:g} mV is subtracted, near potassium's reversal. "
            "If the recording was corrected already, give a junction potential of 0 mV."
        )
    if abs(target.holding) > 10e-12:
        doubts.append(
            f"the cell was held with {target.holding * 1e12:.0f} pA, and the model rests as the "
            "held cell did. Give it currents as measured from that level."
        )
    if survey.blur > 0.2 * target["width"]:
        doubts.append(
            f"the electrode's time constant of {survey.blur * 1e3:.2g} ms lowers and widens spikes "
            f"of {target['width'] * 1e3:.2g} ms, and the model will copy that. Compensate with "
            "restore_spikes to undo it."
        )
    return doubts
