"""A perisomatic fit as a stored analysis, and back."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.allen import FEATURES
from nwbcomp.analysis.family import FEATURE_COLUMNS
from nwbcomp.core.errors import FileError
from nwbcomp.io.store.analysis import Analysis, Table, Values
from nwbcomp.models.perisomatic.experiment import Experiment
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.outcome import PerisomaticFit
from nwbcomp.models.perisomatic.passive import PassiveFit
from nwbcomp.models.perisomatic.search import VERSION as SEARCH_VERSION
from nwbcomp.models.perisomatic.target import Target
from nwbcomp.morphology.tree import Morphology

VERSION = 1

_PASSIVE = {
    "capacitance": ("uF_per_cm2", pq.uF / pq.cm**2),
    "membrane_resistivity": ("ohm_cm2", pq.ohm * pq.cm**2),
    "resistivity": ("ohm_cm", pq.ohm * pq.cm),
    "soma_capacitance": ("uF_per_cm2", pq.uF / pq.cm**2),
    "dendrite_capacitance": ("uF_per_cm2", pq.uF / pq.cm**2),
}
_COLUMNS = {
    "features": {
        "feature": "The feature of the response to the target step.",
        "feature_unit": "The unit of this row's cell, model and tolerance.",
        "cell": "The mean over the target sweeps, corrected for the junction potential.",
        "model": "The model's value.",
        "tolerance": "The unit of error during the fit.",
        "error": "The difference, in the white paper's minimum tolerances.",
    },
    "experiment": {
        "sweep": "The sweep whose current was replayed.",
        "stimulus": "The kind of current: step, pulses, noise, flat or other.",
        "amplitude": "The height of a step.",
        "duration": "The length of a step.",
        "cell_spikes": "How many spikes the cell fired.",
        "model_spikes": "How many spikes the model fired.",
        "voltage_error": "The RMS difference in voltage, away from the spikes of either.",
    },
    "noise": {
        "sweep": "The last sweep with this noise.",
        "repeats": "How many sweeps hold it.",
        "cell": "The share of each repeat's smoothed spike train that their mean explains.",
        "model": "The share that the model's explains.",
        "ratio": "The model's share over the cell's.",
    },
    "model_spikes": {
        "sweep": "The sweep whose current was replayed.",
        "time": "When the model rose through -20 mV, from the sweep's first sample.",
    },
}
_UNITS = {
    "amplitude": "amperes",
    "duration": "seconds",
    "voltage_error": "volts",
    "time": "seconds",
}


def fit_as_analysis(fit: PerisomaticFit, kind: str, sweeps: Sequence[str]) -> Analysis:
    """All of `fit`, which was made from the named `sweeps`."""
    target, passive = asdict(fit.target), fit.passive
    features = {
        "feature": list(FEATURES),
        "feature_unit": [FEATURE_COLUMNS[name][0] for name in FEATURES],
        "cell": target.pop("features"),
        "model": fit.model_features,
        "tolerance": target.pop("tolerances"),
        "error": fit.errors,
    }
    frames = {
        "features": (pd.DataFrame(features), "The twelve features of the cell and the model."),
        "experiment": (fit.experiment.sweeps, "Every sweep, replayed on the model."),
        "noise": (fit.experiment.noise, "The explained variance of the spikes in each noise."),
        "model_spikes": (fit.experiment.spikes, "The model's spikes in each replayed sweep."),
    }
    arrays = {
        f"history_{name}": Values(history.T, "1", "The best mean error by generation and seed.")
        for name, history in fit.history.items()
    }
    if passive.sweeps:
        arrays["pulse_times"] = Values(passive.curves[0], "seconds", "From the pulse's onset.")
        arrays["pulse_responses"] = Values(
            passive.curves[1:].T, "volts", "The mean response to a pulse: recorded, then fitted."
        )
    values = {f"{k}_{suffix}": float(getattr(passive, k)) for k, (suffix, _) in _PASSIVE.items()}
    return Analysis(
        kind,
        "A biophysical model with passive dendrites and an active soma, after the Allen "
        "Institute's perisomatic models.",
        VERSION,
        settings={**fit.settings, "search_version": SEARCH_VERSION},
        parameters={
            "channel_set": fit.model.channel_set,
            "allen_fit": fit.model.to_allen(),
            "morphology": fit.model.morphology.to_json(points=True),
            "target": target,
            "passive": {
                **{name: None if np.isnan(value) else value for name, value in values.items()},
                "electrode": passive.electrode,
                "sweeps": passive.sweeps,
                "warnings": passive.warnings,
            },
            "warnings": fit.warnings,
        },
        scores={
            "mean_feature_error": fit.score,
            "explained_variance_ratio": fit.experiment.explained_variance_ratio,
        },
        tables={
            name: Table(frame, about, {k: _UNITS[k] for k in frame if k in _UNITS}, _COLUMNS[name])
            for name, (frame, about) in frames.items()
        },
        arrays=arrays,
        sweeps=sweeps,
    )


def fit_from_analysis(analysis: Analysis) -> PerisomaticFit:
    """The fit that `fit_as_analysis` described."""
    if analysis.version > VERSION:
        raise FileError(f"the model {analysis.name!r} is in a newer layout. Upgrade nwbcomp.")
    try:
        return _restored(analysis)
    except (LookupError, TypeError, ValueError) as error:
        raise FileError(
            f"the stored model {analysis.name!r} is damaged ({error}). Fit it again."
        ) from None


def _restored(analysis: Analysis) -> PerisomaticFit:
    found, arrays = analysis.parameters, analysis.arrays
    frames = {name: table.frame for name, table in analysis.tables.items()}
    features, passive = frames["features"], found["passive"]
    curves = np.empty((3, 0))
    if passive["sweeps"]:
        curves = np.vstack([arrays["pulse_times"].data, arrays["pulse_responses"].data.T])
    return PerisomaticFit(
        # As a dict, since text here would be taken for a path.
        Perisomatic.from_allen(dict(found["allen_fit"]), Morphology.from_json(found["morphology"])),
        Target(
            **{**found["target"], "sweeps": tuple(found["target"]["sweeps"])},
            features=features["cell"].to_numpy(),
            tolerances=features["tolerance"].to_numpy(),
        ),
        features["model"].to_numpy(),
        PassiveFit(
            **{k: (passive[f"{k}_{end}"] or np.nan) * unit for k, (end, unit) in _PASSIVE.items()},
            electrode=passive["electrode"],
            sweeps=tuple(passive["sweeps"]),
            curves=curves,
            warnings=tuple(passive["warnings"]),
        ),
        Experiment(frames["experiment"], frames["noise"], frames["model_spikes"]),
        {
            name.removeprefix("history_"): values.data.T
            for name, values in arrays.items()
            if name.startswith("history_")
        },
        analysis.settings,
        tuple(found["warnings"]),
    )
