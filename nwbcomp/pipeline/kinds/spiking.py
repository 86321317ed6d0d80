"""Code that the integrate-and-fire models share: settings, stored scores, rows and loading."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.core.errors import InputError, warn
from nwbcomp.io.nwb.analysis import Analysis
from nwbcomp.io.tables import TableLayout, customary_quantity, label_of, si_number
from nwbcomp.models.spiking.coincidence import precision_in_seconds
from nwbcomp.models.spiking.evaluation import Evaluation
from nwbcomp.models.spiking.parameters import as_quantities, meanings_of, si_values
from nwbcomp.models.spiking.sweeps import SpikingSweep
from nwbcomp.pipeline.compensated_file import CompensatedFile
from nwbcomp.pipeline.discover import Recordings
from nwbcomp.pipeline.jobs.measure import measure_file
from nwbcomp.pipeline.kinds.base import AnalysisKind, fit_each_cell
from nwbcomp.pipeline.kinds.held_out import ValidatedModel, fit_cell
from nwbcomp.pipeline.plan import Destination
from nwbcomp.report.sections import Section

#: Each column's SI unit and description.
Descriptions = Mapping[str, tuple[str, str]]

_LARGEST_HELD_OUT_SHARE = 0.9  # Something must be left to fit.
# These are read off the spikes, so they have no standard error.
_WITHOUT_ERROR = ("reset", "refractory_period", "onset_margin", "rise_time", "peak")

_SCORES = {
    "coincidence": "",
    "reliability": "",
    "ratio": "",
    "subthreshold_error": "volts",
    "repeat_error": "volts",
    "rate": "hertz",
    "predicted_rate": "hertz",
    "overlap": "",
    "md_star": "",
    "precision": "seconds",
}
_SWEEP = "", "The sweep's name."
_START = "seconds", "The start of this part, measured from the start of the sweep."
_TABLES = {
    "training": TableLayout(
        "The parts of the sweeps to which the model was fitted.",
        {
            "sweep": _SWEEP,
            "start": _START,
            "stop": ("seconds", "The end of this part, measured from the start of the sweep."),
        },
    ),
    "validation": TableLayout(
        "The model's scores on each part of a sweep that was held out of the fit.",
        {
            "sweep": _SWEEP,
            "start": _START,
            "duration": ("seconds", "The duration of the data that were scored."),
            "coincidence": (
                "",
                "The coincidence factor between the model's spikes and the cell's spikes.",
            ),
            "reliability": (
                "",
                "The coincidence factor between the cell's spikes in this sweep and in repeats of "
                "the same current.",
            ),
            "subthreshold_error": (
                "volts",
                "The RMS error of the model's voltage, 50 ms or more from any spike.",
            ),
            "rate": ("hertz", "The cell's firing rate in this part."),
            "predicted_rate": ("hertz", "The model's firing rate in this part."),
        },
    ),
    "distribution": TableLayout(
        "The distributions of the cell's and the model's membrane potential in the held-out data.",
        {
            "voltage": ("volts", "The membrane potential of the voltage bin."),
            "recorded": ("", "The fraction of the time that the cell spent in the voltage bin."),
            "predicted": ("", "The fraction of the time that the model spent in the voltage bin."),
        },
    ),
}


def table_layouts(
    tables: Mapping[str, str], labels: Mapping[str, list[str]], columns: Descriptions
) -> dict[str, TableLayout]:
    """Return the layouts of `tables`, whose `labels` pick from `columns`, and of the validation."""
    own = {
        name: TableLayout(
            text, {k: v for k, v in columns.items() if label_of(k, v[0]) in labels[name]}
        )
        for name, text in tables.items()
    }
    return own | _TABLES


def validation_settings(
    hold_out: float, validate: str | None, precision: pq.Quantity
) -> dict[str, Any]:
    """Check and return the settings for which data are held out and how they are scored."""
    if not (isinstance(hold_out, int | float) and 0 <= hold_out <= _LARGEST_HELD_OUT_SHARE):
        raise InputError(
            f"The share to hold out (`hold_out=`) is {hold_out!r}. Give a value from 0 to "
            f"{_LARGEST_HELD_OUT_SHARE}."
        )
    seconds = precision_in_seconds(precision)
    return {"hold_out": hold_out, "validate": validate, "precision_s": seconds}


def fit_file(
    kind: AnalysisKind,
    source: Recordings,
    place: Destination,
    settings: Mapping[str, Any],
    **options: Any,
) -> list[ValidatedModel]:
    """Fit and store a recording's models, and raise their warnings."""
    fits = measure_file(kind, source, place, settings, **options).results
    warn(text for fit in fits for text in fit.measurement.warnings)
    return fits


def fit_cells(
    file: CompensatedFile, settings: Mapping[str, Any], fit: Callable[[Sequence[SpikingSweep]], Any]
) -> list[ValidatedModel]:
    """Return each electrode's model from `fit`, validated as the settings specify."""
    chosen = settings["validate"]
    held_out = None if chosen is None else file.select(chosen)
    return fit_each_cell(file, lambda cell: fit_cell(cell, fit, settings, held_out))


def to_analysis(kind: AnalysisKind, fit: ValidatedModel, **facts: Any) -> Analysis:
    """Return a model in its stored form, with the `facts` that are specific to its type."""
    measured, evaluation, meanings = fit.measurement, fit.evaluation, meanings_of(fit.model)
    errors = {name: si_number(e) for name, e in measured.errors.items() if np.isfinite(e)}
    model = {
        name: {
            "value": np.asarray(value).tolist(),
            "error": errors.get(name),
            "unit": meanings[name].si_unit,
            "description": meanings[name].description,
        }
        for name, value in si_values(fit.model).items()
    }
    parameters = {
        "model": model,
        "electrode": fit.electrode,
        **facts,
        "lag_s": si_number(measured.lag),
        "duration_s": si_number(measured.duration),
        "spike_count": measured.spike_count,
        "warnings": list(measured.warnings),
    }
    frames = {name: getattr(measured, name) for name in kind.tables if name not in _TABLES}
    frames["training"] = fit.training
    sweeps, scores = list(fit.training["sweep"]), {}
    if evaluation:
        frames |= {"validation": evaluation.sweeps, "distribution": evaluation.distribution}
        sweeps += list(evaluation.sweeps["sweep"])
        scores = {name: si_number(getattr(evaluation, name)) for name in _SCORES}
    tables = {name: kind.tables[name].to_si(frame) for name, frame in frames.items()}
    return Analysis(fit.settings, parameters, scores, tables, sweeps=list(dict.fromkeys(sweeps)))


def restore(
    kind: AnalysisKind, analysis: Analysis, model: type, measurement: Callable[..., Any]
) -> ValidatedModel:
    """Undo `to_analysis`. `measurement` is called with the fields that all model types have."""
    facts, frames = analysis.parameters, kind.customary_tables(analysis)
    entries = {name: facts["model"][name] for name in meanings_of(model)}
    errors = {
        k: float(entry["error"]) for k, entry in entries.items() if entry["error"] is not None
    }
    measured = measurement(
        **{name: frames[name] for name in kind.tables if name not in _TABLES},
        errors=as_quantities(model, errors),
        lag=customary_quantity(facts["lag_s"], "seconds"),
        spike_count=int(facts["spike_count"]),
        duration=float(facts["duration_s"]) * pq.s,
        warnings=tuple(map(str, facts["warnings"])),
    )
    values = as_quantities(model, {name: entry["value"] for name, entry in entries.items()})
    origin = facts["electrode"], analysis.settings, analysis.name, analysis.run
    evaluation = _evaluation(analysis.scores, frames)
    return ValidatedModel(
        model(**values, measurement=measured), evaluation, frames["training"], *origin
    )


def _evaluation(
    stored: Mapping[str, float], frames: Mapping[str, pd.DataFrame]
) -> Evaluation | None:
    if not stored:
        return None
    # The first stored EIFs have neither Md* nor a precision, and the defaults are right for them.
    scores = {k: customary_quantity(stored[k], unit) for k, unit in _SCORES.items() if k in stored}
    return Evaluation(**scores, distribution=frames["distribution"], sweeps=frames["validation"])


def summarise(fit: ValidatedModel, labels: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Return a model as plain values. Each name ends in its unit, and missing values are NaN.

    `labels` say which model it is, and `more` follows its single-valued parameters.
    """
    measured, parameters = fit.measurement, fit.model.parameters
    row: dict[str, Any] = {
        "name": fit.name,
        "electrode": fit.electrode,
        "run": fit.run,
        **labels,
        "fitted_spikes": measured.spike_count,
        "fitted_s": float(measured.duration),
        "held_out_s": fit.evaluation.sweeps["duration_ms"].sum() / 1e3 if fit.evaluation else 0.0,
    }
    for name, meaning in meanings_of(fit.model).items():
        if not meaning.is_array:
            row[f"{name}_{meaning.unit}"] = float(parameters.get(name, np.nan))
            if name not in _WITHOUT_ERROR:
                row[f"{name}_error_{meaning.unit}"] = float(measured.errors.get(name, np.nan))
    row |= more
    for name, unit in _SCORES.items():
        row[label_of(name, unit)] = float(getattr(fit.evaluation, name, np.nan))
    return row | {"warnings": list(measured.warnings)}


def report_section(
    draw: Callable[..., Section], fit: ValidatedModel, file: CompensatedFile, label: str | None
) -> Section:
    """Return the section that `draw` makes of a model, its scores and its first held-out sweep."""
    from nwbcomp.report.prediction import Validation

    validation = None
    if fit.evaluation:
        result = file.result(fit.evaluation.sweeps["sweep"].iloc[0])
        validation = Validation(fit.evaluation, result.voltage, result.injected)
    return draw(fit.model, fit.measurement, validation, label and f"{label}, {fit.electrode}")
