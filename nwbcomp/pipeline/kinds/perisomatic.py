"""How a perisomatic model is stored in NWB, loaded and shown."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.allen import FEATURE_COLUMNS, FEATURES
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.io.nwb.analysis import Analysis, StoredArray
from nwbcomp.io.nwb.pathless import FileLike, Location
from nwbcomp.io.selection import listing
from nwbcomp.io.tables import TableLayout
from nwbcomp.models.perisomatic.experiment import Experiment
from nwbcomp.models.perisomatic.fit import fit_perisomatic
from nwbcomp.models.perisomatic.held_out import tabulate_held_out
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.outcome import PerisomaticFit
from nwbcomp.models.perisomatic.passive import PassiveFit
from nwbcomp.models.perisomatic.search import VERSION as SEARCH_VERSION
from nwbcomp.models.perisomatic.target import Target
from nwbcomp.models.perisomatic.trials import as_trials
from nwbcomp.morphology.tree import Morphology
from nwbcomp.pipeline.compensated_file import CompensatedFile
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.report.perisomatic_tables import (
    describe_model,
    describe_passive,
    feature_table,
    noise_table,
    sweep_table,
    validation_parts,
)
from nwbcomp.report.sections import Section, Table

_PASSIVE = {
    "capacitance": ("uF_per_cm2", pq.uF / pq.cm**2),
    "membrane_resistivity": ("ohm_cm2", pq.ohm * pq.cm**2),
    "resistivity": ("ohm_cm", pq.ohm * pq.cm),
    "soma_capacitance": ("uF_per_cm2", pq.uF / pq.cm**2),
    "dendrite_capacitance": ("uF_per_cm2", pq.uF / pq.cm**2),
}
_FEATURES = {
    "feature": ("", "The name of a feature of the response to the target step."),
    "feature_unit": ("", "The unit of this row's cell, model, tolerance and margin."),
    "cell": (
        "",
        "The cell's mean value over the target sweeps, corrected for the junction potential.",
    ),
    "model": ("", "The model's value of the feature."),
    "tolerance": ("", "The difference that counted as an error of 1 during the fit."),
    "margin": ("", "The difference that the sampling rate cannot resolve, which is ignored."),
    "error": (
        "",
        "The difference between the model and the cell beyond the margin, in units of the minimum "
        "tolerance that the Allen Institute's white paper gives for the feature.",
    ),
}
_EXPERIMENT = {
    "sweep": ("", "The name of the sweep whose current was replayed on the model."),
    "stimulus": ("", "The kind of current: step, pulses, noise (or a chirp), flat or other."),
    "amplitude": ("amperes", "The amplitude of the sweep's step, from the holding current."),
    "duration": ("seconds", "The duration of the sweep's step."),
    "cell_spikes": ("", "The number of spikes that the cell fired in the whole sweep."),
    "model_spikes": ("", "The number of spikes that the model fired in the whole sweep."),
    "voltage_error": (
        "volts",
        "The RMS difference between the model's and the cell's voltage, away from their spikes.",
    ),
    "cell_rate": ("hertz", "The cell's firing rate during the step."),
    "model_rate": ("hertz", "The model's firing rate during the step."),
}
_EXPERIMENT_TABLE = TableLayout(
    "The responses of the cell and the model to the current of each sweep.", _EXPERIMENT
)
_HELD_OUT = {
    "sweep": ("", "The name of a sweep whose step was left out of the fit."),
    "amplitude": ("amperes", "The amplitude of the step."),
    "cell_spikes": ("", "The number of spikes that the cell fired during the step."),
    "model_spikes": ("", "The number of spikes that the model fired during the step."),
    "interpolated_spikes": ("", "The spike count interpolated between the cell's fitted steps."),
    "model_error": ("volts", "The RMS error of the model's voltage during a negative step."),
    "interpolated_error": (
        "volts",
        "The RMS error of the voltage interpolated between the cell's fitted negative steps.",
    ),
}
_HELD_OUT_TABLE = TableLayout(
    "The steps that were left out of the fit. Each is predicted by the model, and by interpolating "
    "between the cell's fitted steps, which shows how repeatable the cell is.",
    _HELD_OUT,
)
_NOISE = {
    "sweep": ("", "The name of the last sweep with this noise stimulus."),
    "repeats": ("", "The number of sweeps that repeat this noise stimulus."),
    "cell": (
        "",
        "The fraction of the variance of each repeat's smoothed spike train that the mean of the "
        "repeats explains.",
    ),
    "model": (
        "",
        "The fraction of the variance of each repeat's smoothed spike train that the model's spike "
        "train explains.",
    ),
    "ratio": ("", "The variance that the model explains, divided by what the cell explains."),
    "coincidence": ("", "The coincidence factor of the model's spikes with the cell's, at 5 ms."),
    "md_star": ("", "The similarity Md* of the model's spikes to the cell's repeats, at 5 ms."),
}
_SPIKES = {
    "sweep": ("", "The name of the sweep whose current was replayed on the model."),
    "time": (
        "seconds",
        "The time at which the model's voltage rose through -20 mV, from the sweep's first sample.",
    ),
}


def load_perisomatic(path: FileLike, name: str | None = None) -> PerisomaticFit:
    """Load a model that ``nwbcomp fit perisomatic`` or `fit_perisomatic_file` stored.

    Parameters
    ----------
    path : path, URL or open NWB file
        The NWB file.
    name : str, optional
        The model's name in the file, such as ``perisomatic_2``. By default, the latest.

    Returns
    -------
    PerisomaticFit
        The whole fit. Its ``model`` can be simulated and exported.

    Examples
    --------
    >>> _ = nwbcomp.fit_perisomatic_file(
    ...     "cell.nwb", morphology="cell.swc", sweeps="step_5", channels="wide", budget="quick",
    ...     junction_potential=14 * pq.mV,
    ... )
    >>> nwbcomp.load_perisomatic("cell_perisomatic.nwb").model.channel_set
    'wide'
    """
    return KIND.load_one(path, name)


def checkpoint_beside(output: Location) -> Path:
    """Return the file in which the search for `output` is saved as it goes."""
    return output.parent / f"{output.name}.checkpoint"


def _measure(file: CompensatedFile, fitting: Mapping[str, Any]) -> Iterator[Analysis]:
    """Fit a model to the file. `fitting` holds the arguments of `fit_perisomatic`."""
    if len(electrodes := list(map(str, file.by_electrode()))) > 1:
        raise InputError(
            f"The file holds the electrodes {listing(electrodes)}, but a morphology describes one "
            "cell. Select that cell's electrode with `electrodes=`."
        )
    if isinstance(chosen := fitting.get("target_sweeps"), str):
        fitting = {**fitting, "target_sweeps": file.select(chosen)}
    named, ours = fitting.get("checkpoint"), checkpoint_beside(file.path)
    try:
        fit = fit_perisomatic(file.results, **{**fitting, "checkpoint": named or ours})
    except EstimationError:  # The search is over, so there is nothing to resume.
        if not named:
            ours.unlink(missing_ok=True)
        raise
    yield _to_analysis(fit)


def _to_analysis(fit: PerisomaticFit) -> Analysis:
    target, passive = asdict(fit.target), fit.passive
    features = {
        "feature": list(FEATURES),
        "feature_unit": [FEATURE_COLUMNS[name][0] for name in FEATURES],
        "cell": target.pop("features"),
        "model": fit.model_features,
        "tolerance": target.pop("tolerances"),
        "margin": target.pop("margins"),
        "error": fit.errors,
    }
    arrays = {
        f"history_{name}": StoredArray(
            history.T,
            "1",
            "The best candidate model's mean error in tolerances, for each generation of the "
            "search (rows) and each seed (columns).",
        )
        for name, history in fit.history.items()
    }
    if passive.sweeps:
        arrays["pulse_times"] = StoredArray(
            passive.curves[0],
            "seconds",
            "The time of each row of pulse_responses, from the current's onset.",
        )
        arrays["pulse_responses"] = StoredArray(
            passive.curves[1:].T,
            "volts",
            f"The mean voltage response to the {passive.stimulus} that set the capacitance. The "
            "first column is the recorded response, and the second is the fitted one.",
        )
    values = {f"{k}_{suffix}": float(getattr(passive, k)) for k, (suffix, _) in _PASSIVE.items()}
    return Analysis(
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
                "stimulus": passive.stimulus,
            },
            "rheobases_A": [None if np.isnan(value) else value for value in fit.rheobases],
            "warnings": fit.warnings,
        },
        scores={
            "mean_feature_error": fit.score,
            "explained_variance_ratio": fit.experiment.explained_variance_ratio,
        },
        tables={
            "features": pd.DataFrame(features),
            "experiment": fit.experiment.sweeps,
            "held_out": fit.held_out,
            "noise": fit.experiment.noise,
            "model_spikes": fit.experiment.spikes,
        },
        arrays=arrays,
    )


def _restore(analysis: Analysis) -> PerisomaticFit:
    found, arrays, frames = analysis.parameters, analysis.arrays, analysis.tables
    features, passive, settings = frames["features"], found["passive"], analysis.settings
    sweeps, noise, curves = frames["experiment"], frames["noise"], np.empty((3, 0))
    if analysis.version == 1:  # This version has only the spike counts of whole sweeps.
        rates = {f"{k}_rate": sweeps[f"{k}_spikes"] / sweeps["duration"] for k in ("cell", "model")}
        sweeps, noise = sweeps.assign(**rates), noise.assign(coincidence=np.nan, md_star=np.nan)
    if analysis.version in (1, 2):  # These models were fitted only to the twelve features.
        settings, features = {**settings, "objective": "paper"}, features.assign(margin=0.0)
    if passive["sweeps"]:
        curves = np.vstack([arrays["pulse_times"].data, arrays["pulse_responses"].data.T])
    return PerisomaticFit(
        # The fit must be a dict, since text would be taken for a path.
        Perisomatic.from_allen(dict(found["allen_fit"]), Morphology.from_json(found["morphology"])),
        Target(
            **{**found["target"], "sweeps": tuple(found["target"]["sweeps"])},
            features=features["cell"].to_numpy(),
            tolerances=features["tolerance"].to_numpy(),
            margins=features["margin"].to_numpy(),
        ),
        features["model"].to_numpy(),
        PassiveFit(
            **{k: (passive[f"{k}_{end}"] or np.nan) * unit for k, (end, unit) in _PASSIVE.items()},
            electrode=passive["electrode"],
            sweeps=tuple(passive["sweeps"]),
            curves=curves,
            warnings=tuple(passive["warnings"]),
            stimulus=passive.get("stimulus", "pulses"),
        ),
        Experiment(sweeps, noise, frames["model_spikes"]),
        {
            name.removeprefix("history_"): values.data.T
            for name, values in arrays.items()
            if name.startswith("history_")
        },
        settings,
        tuple(found["warnings"]),
        frames.get("held_out", tabulate_held_out()),
        tuple(np.array(found.get("rheobases_A", [None] * 3), dtype=float).tolist()),
    )


def _summary(fit: PerisomaticFit) -> dict[str, Any]:
    target = fit.target
    return {
        "channel_set": fit.model.channel_set,
        "borrowed": fit.borrowed,
        "objective": fit.objective,
        "score": fit.score,
        "validation": fit.validation.to_dict("index"),
        "held_out": _HELD_OUT_TABLE.to_customary(fit.held_out).to_dict("records"),
        "rheobase_pA": dict(
            zip(
                ("cell_above", "cell_at_most", "model"),
                np.multiply(fit.rheobases, 1e12).tolist(),
                strict=True,
            )
        ),
        "explained_variance_ratio": fit.experiment.explained_variance_ratio,
        "target": {
            "sweeps": target.sweeps,
            "amplitude_pA": target.amplitude * 1e12,
            "duration_s": target.duration,
        },
        "junction_potential_mV": fit.model.junction_potential,
        "features": fit.features.to_dict("index"),
        "sweeps": _EXPERIMENT_TABLE.to_customary(fit.experiment.sweeps).to_dict("records"),
        "noise": fit.experiment.noise.to_dict("records"),
        "allen_fit": fit.model.to_allen(),
        "warnings": fit.warnings,
    }


def _text(fit: PerisomaticFit) -> Iterator[str | Table]:
    yield describe_model(fit)
    yield describe_passive(fit)
    yield from validation_parts(fit)
    yield feature_table(fit, f"\nThe target step's features have a score of {fit.score:.2f}")
    yield sweep_table(fit, "\nEach sweep's current, replayed on the model")
    if len(fit.experiment.noise):
        yield noise_table(fit, "\nExplained variance and spike timing under noise")


def _section(fit: PerisomaticFit, file: CompensatedFile, label: str | None) -> Section:
    from nwbcomp.report.perisomatic import perisomatic_section

    junction = fit.model.junction_potential * pq.mV
    title = f"Perisomatic model ({label})" if label else "Perisomatic model"
    return perisomatic_section(fit, lambda k: as_trials(file.result(k), None, junction)[0], title)


KIND = AnalysisKind(
    name="perisomatic",
    version=3,
    description="A biophysical model with passive dendrites and an active soma, after the Allen "
    "Institute's perisomatic models.",
    tables={
        "features": TableLayout(
            "Twelve features of the cell's and the model's response to the target step.", _FEATURES
        ),
        "experiment": _EXPERIMENT_TABLE,
        "held_out": _HELD_OUT_TABLE,
        "noise": TableLayout(
            "How well the model predicts the cell's spikes under each noise stimulus.", _NOISE
        ),
        "model_spikes": TableLayout(
            "The times of the model's spikes in each replayed sweep.", _SPIKES
        ),
    },
    settings=lambda: {},  # `PerisomaticJob` gathers them.
    measure=_measure,
    restore=_restore,
    summary=_summary,
    text=_text,
    section=_section,
    model="perisomatic",
)
