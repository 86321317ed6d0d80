"""The result of a perisomatic fit, and its warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nwbcomp.analysis.allen import FEATURES
from nwbcomp.analysis.quality import assess
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.experiment import Experiment
from nwbcomp.models.perisomatic.held_out import summarise_held_out, tabulate_held_out
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.objective import in_tolerances
from nwbcomp.models.perisomatic.passive import PassiveFit
from nwbcomp.models.perisomatic.simulator import Constants
from nwbcomp.models.perisomatic.target import MINIMUM_TOLERANCES, Target
from nwbcomp.models.perisomatic.trials import Trial
from nwbcomp.models.response import Response

# Each limit for a warning trades false alarms against missed faults.
_MEAN_TOLERANCES, _WORST_TOLERANCES = 1, 5
_MISSED_SPIKES_SHARE, _MISSED_SPIKES = 0.3, 5  # The count protects cells that hardly fire.
_NEAR_POTASSIUM_MV = 3  # No cell rests below potassium's reversal.
_NEAR_SODIUM_MV = 10  # A peak so near sodium's reversal takes several times the usual density.
_SILENT_ERROR_V = 5e-3  # This is the RMS error over a whole sweep.
_HOLDING_A = 10e-12  # A smaller holding current may be the monitor's offset.
_BLUR_SHARE = 0.2  # The electrode's time constant may be this share of the spikes' width.
_PEAK = list(FEATURES).index("peak")


@dataclass(frozen=True, eq=False, repr=False)
class PerisomaticFit:
    """A fitted model, and how well it matches the cell. Get one from `fit_perisomatic`.

    Parameters
    ----------
    model : Perisomatic
        The best model that the search found.
    target : Target
        The step that was fitted and the cell's features, in SI units.
    model_features : ndarray
        The model's features, in SI units. `features` has both sets in the usual units.
    passive : PassiveFit
        The capacitances in uF/cm² and the axial resistivity in ohm cm, as from `fit_passive`.
    experiment : Experiment
        The model's response to the current of every sweep, as from `virtual_experiment`.
    history : mapping of str to ndarray
        For each channel set tried, the best error in tolerances of each seed (rows) in each
        generation of the first stage and then the second.
    settings : mapping
        The objective, budget, seed and channels, and whether the morphology is ``borrowed``.
    warnings : tuple of str
        What to check before trusting the model.
    held_out : pandas.DataFrame
        A row for each step that was left out of the fit, in SI units. `validation` summarises it.
    rheobases : tuple of float
        In amperes, the two steps between which the cell's rheobase lies, and the model's rheobase.

    Examples
    --------
    >>> from nwbcomp.models.perisomatic import Budget, fit_perisomatic
    >>> bridge = nwbcomp.Bridge(resistance=25 * pq.MOhm)
    >>> block = nwbcomp.read("cell.nwb")
    >>> steps = nwbcomp.compensate(block, method=bridge, junction_potential=14 * pq.mV)[:6]
    >>> tiny = Budget(population=24, generations=(5, 3), seeds=1)  # A real fit takes far more.
    >>> fit = fit_perisomatic(steps, morphology="cell.swc", channels="wide", budget=tiny)
    >>> rate = fit.features.loc["rate"]
    >>> print(f"{rate.cell:.1f} {rate.unit}, fitted with a tolerance of {rate.tolerance:.1f}")
    16.7 Hz, fitted with a tolerance of 0.8
    """

    model: Perisomatic
    target: Target
    model_features: Array
    passive: PassiveFit
    experiment: Experiment
    history: Mapping[str, Array]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    held_out: pd.DataFrame = field(default_factory=tabulate_held_out)
    rheobases: tuple[float, ...] = (np.nan,) * 3

    @property
    def objective(self) -> str:
        """What the model was fitted to: ``"behaviour"`` or ``"paper"``."""
        return str(self.settings["objective"])

    @property
    def validation(self) -> pd.DataFrame:
        """The errors on the held-out steps, beside the cell's own repeatability.

        The row ``spike_count`` has the summed error of the counts, as a percentage of the cell's
        spikes. The row ``negative_steps`` has the mean RMS error in mV. The column ``model`` has
        the model's error, and ``cell`` the error of interpolating between the cell's fitted steps.
        A row is missing if there were too few steps of its kind to hold any out, and
        ``spike_count`` is missing too if the cell fired in none of the held-out steps.
        """
        return summarise_held_out(self.held_out)

    @property
    def borrowed(self) -> bool:
        """Whether the morphology was said to be another cell's."""
        return bool(self.settings.get("borrowed"))

    @property
    def errors(self) -> Array:
        """Each feature's error, in the white paper's minimum tolerances."""
        return np.abs(in_tolerances(self.model_features, self.target, MINIMUM_TOLERANCES))

    @property
    def score(self) -> float:
        """The mean of `errors`, by which Allen's models are compared. Lower is better."""
        return float(self.errors.mean())

    @property
    def features(self) -> pd.DataFrame:
        """A table of each feature's ``unit``, ``cell``, ``model``, ``tolerance`` and ``error``."""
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

    def simulate(self, *arguments: Any, **keywords: Any) -> Response:
        """Simulate the model's response to a current.

        Parameters
        ----------
        *arguments, **keywords
            The arguments of `Perisomatic.simulate`.
        """
        return self.model.simulate(*arguments, **keywords)

    def doubts(self) -> list[str]:
        """Return the warnings about where the model falls short of the cell."""
        errors = np.abs(in_tolerances(self.model_features, self.target, self.target.tolerances))
        found = []
        if errors.mean() > _MEAN_TOLERANCES or errors.max() > _WORST_TOLERANCES:
            found.append(
                f"The model misses the features of the target step by {errors.mean():.1f} "
                f"tolerances on average, and {list(FEATURES)[errors.argmax()]} by "
                f"{errors.max():.1f}. Check the junction potential, the temperature and the "
                "reversal potentials, or try a larger budget or both channel sets."
            )
        others = self.experiment.sweeps[~self.experiment.sweeps["sweep"].isin(self.target.sweeps)]
        missed = (others["model_spikes"] - others["cell_spikes"]).abs().sum()
        if missed > max(_MISSED_SPIKES_SHARE * others["cell_spikes"].sum(), _MISSED_SPIKES):
            found.append(
                f"Outside the target step, the model's spike counts are off by {missed} in all, "
                f"where the cell fired {others['cell_spikes'].sum()} spikes. Check the replayed "
                "sweeps to see for which currents the model can be trusted."
            )
        silent = others[others["cell_spikes"] + others["model_spikes"] == 0]
        if (error := silent["voltage_error"].max()) > _SILENT_ERROR_V:
            found.append(
                f"In sweeps without spikes, the model's voltage is up to {error * 1e3:.0f} mV off "
                "(RMS). Check the replayed sweeps before you rely on its subthreshold responses."
            )
        return found

    def __repr__(self) -> str:
        step = f"{self.target.amplitude * 1e12:.0f} pA for {self.target.duration:g} s"
        text = f"{self.model.channel_set} channels, score {self.score:.2f} on {step}"
        text += ", borrowed morphology" if self.borrowed else ""
        for name, (count, unit, model, cell) in self.validation.iterrows():
            errors = f"{model:.1f} {unit} (the cell itself {cell:.1f} {unit})"
            text += f"\n  {name}: error of {errors} on {count} held-out step{'s' * (count != 1)}"
        text += "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<PerisomaticFit: {text}>"


def list_data_warnings(
    trials: Sequence[Trial], catalogue: SweepCatalogue, target: Target, constants: Constants
) -> list[str]:
    """Return the warnings that the recording gives cause for, before the search starts."""
    found = []
    for name in target.sweeps:
        result = trials[catalogue.names.index(name)].compensation
        if result and (reasons := (getattr(result, "quality", None) or assess(result)).reasons):
            found.append(f"The compensation of the target sweep {name} is in doubt. {reasons[0]}")
            break
    if catalogue.junction_potential < 0:
        found.append(
            "The junction potential is negative, so subtracting it raises the voltage, and the "
            f"cell rests at {constants.leak_reversal:.0f} mV. Check the sign: a value that Allen's "
            "files give as -14 mV is 14 mV in nwbcomp."
        )
    if constants.leak_reversal < constants.potassium_reversal + _NEAR_POTASSIUM_MV:
        found.append(
            f"After a junction potential of {catalogue.junction_potential * 1e3:g} mV is "
            f"subtracted, the cell rests at {constants.leak_reversal:.0f} mV, which is near the "
            "potassium reversal potential. If the recording is already corrected, give 0 mV as "
            "`junction_potential=`."
        )
    highest = 1e3 * np.nanmax([firing.features[_PEAK] for firing in catalogue.steps])
    if highest > constants.sodium_reversal - _NEAR_SODIUM_MV:
        found.append(
            f"The cell's spikes reach {highest:.0f} mV, and the sodium reversal potential is set "
            f"to {constants.sodium_reversal:g} mV. To reach such peaks, the model needs so much "
            "sodium current that its threshold and troughs fall. Give the value for your solutions "
            "as `sodium_reversal=`, and check the junction potential."
        )
    if abs(target.holding) > _HOLDING_A:
        found.append(
            f"The cell was held with {target.holding * 1e12:.0f} pA, and the model rests at the "
            "held potential without any current. Give the model currents relative to that holding "
            "current."
        )
    if catalogue.blur > _BLUR_SHARE * target["width"]:
        found.append(
            f"The electrode's time constant of {catalogue.blur * 1e3:.2g} ms lowers and widens the "
            f"spikes, which are {target['width'] * 1e3:.2g} ms wide, and the model will copy that "
            "distortion. Compensate with `restore_spikes=True` to undo it."
        )
    return found
