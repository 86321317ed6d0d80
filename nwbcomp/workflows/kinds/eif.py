"""An exponential integrate-and-fire model for each cell of a file, with its scores."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.registry import as_method
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import FileError, InputError, warn
from nwbcomp.io.destination import Destination
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import listing
from nwbcomp.io.store.analysis import Analysis
from nwbcomp.io.tables import TableLayout, customary_quantity, label_of, si_number
from nwbcomp.models.eif.dynamics import Parameters
from nwbcomp.models.eif.evaluation import Evaluation
from nwbcomp.models.eif.measurement import COLUMNS, Measurement
from nwbcomp.models.eif.model import EIF, MEANINGS, as_quantity
from nwbcomp.report.sections import Section
from nwbcomp.workflows.compensated import CompensatedFile, sweep_names
from nwbcomp.workflows.eif_fit import EIFFit, fit_cell, whole_current
from nwbcomp.workflows.kinds.base import AnalysisKind, fit_each_cell

_LARGEST_HELD_OUT_SHARE = 0.9  # Something must be left to fit.
# These are not fitted by the regression, so they have no standard error.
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
}
_COLUMNS = {
    "sweep": ("", "The sweep's name."),
    "start": ("seconds", "The start of the time slice after a peak, or of the part of the sweep."),
    "stop": ("seconds", "The end of the time slice after a peak, or of the part of the sweep."),
    "duration": ("seconds", "The time that was scored."),
    "voltage": ("volts", "The membrane potential of the bin."),
    "current": ("amperes", "The mean membrane current, outward positive."),
    "error": ("amperes", "The standard error of that mean."),
    "spread": ("amperes", "The standard deviation of single samples of the membrane current."),
    "dwell": ("seconds", "The time spent in the bin."),
    "since_spike": ("seconds", "The mean time since the last peak, counting at most 2 s."),
    "spikes": ("", "The number of spikes that began in the slice."),
    "time_constant": ("seconds", "The membrane time constant."),
    "rest": ("volts", "The resting potential."),
    "threshold": ("volts", "The threshold; NaN if fewer than three spikes began in the slice."),
    "time_constant_error": ("seconds", "The standard error of the time constant."),
    "rest_error": ("volts", "The standard error of the resting potential."),
    "threshold_error": ("volts", "The standard error of the threshold."),
    "capacitance": ("farads", "The trial capacitance."),
    "variance": ("", "The variance as a multiple of its minimum."),
    "recorded": ("", "The share of time that the cell spent in the bin."),
    "predicted": ("", "The share of time that the model spent in the bin."),
    "coincidence": ("", "The coincidence factor of the model with the cell."),
    "reliability": ("", "The coincidence factor of the sweep with its repeats."),
    "subthreshold_error": ("volts", "The model's RMS error, 50 ms or more from any spike."),
    "rate": ("hertz", "The cell's firing rate."),
    "predicted_rate": ("hertz", "The model's firing rate."),
}
_TABLES = {
    "curve": "The dynamic I-V curve of the recovered cell, in 1 mV bins.",
    "post_spike_curves": "The dynamic I-V curve in each time slice after the spikes' peaks.",
    "relaxation": "The exponential form fitted to each slice's curve on its own.",
    "variance": "The variance of I/C - dV/dt at a fixed voltage, for trial capacitances.",
    "training": "The parts of the sweeps that were fitted.",
    "validation": "The scores on each held-out part.",
    "distribution": "The held-out voltages.",
}
_LABELS = COLUMNS | {
    "training": ["sweep", "start_ms", "stop_ms"],
    "validation": ["sweep", "start_ms", "duration_ms", *map(label_of, _SCORES, _SCORES.values())],
    "distribution": ["voltage_mV", "recorded", "predicted"],
}


def fit_eif_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    refractory: bool = True,
    refine: bool = False,
    hold_out: float = 0.3,
    validate: str | None = None,
    method: str | Compensator = "robust",
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    run: str | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    **reading: Any,
) -> list[EIFFit]:
    """Compensate a file if that has not been done, then fit, validate and store its models.

    Parameters
    ----------
    source : path
        A recording in any format that `read` takes. Its sweeps with spikes are used, and of
        those only the ones with a fluctuating current, if there are any.
    output : path, optional
        The NWB file to write, or a folder. By default ``<name>_eif.nwb`` beside the source.
    refractory : bool
        Let the leak, the rest and the threshold relax after each spike (the rEIF).
    refine : bool
        Then adjust the threshold to the spike times.
    hold_out : float
        The share of the stimulus that the fit does not see: whole sweeps if there are different
        currents, and otherwise the end of each sweep. With 0 the model is not validated.
    validate : str, optional
        The sweeps to hold out instead, by number, range, name or pattern: ``"1-10"``.
    method : str or Compensator
        For a file that holds no compensation yet.
    junction_potential, holding_current : Quantity, optional
        In any unit of voltage and of current, as for `compensate`. A stored
        compensation that lacks them is not used.
    run : str, optional
        The stored compensation to use. By default, the latest.
    in_place, overwrite : bool
        Whether to add to the source itself, and whether an existing output may be replaced.
    **reading
        As for `read`, such as ``sweeps`` and ``electrodes``.

    Returns
    -------
    list of EIFFit
        One for each electrode: its ``model``, the ``evaluation`` on held-out data, and its
        ``name`` in the file.

    Examples
    --------
    >>> (fit,) = nwbcomp.fit_eif_file("cell.nwb", sweeps="noise_0,noise_1", refractory=False)
    >>> fit.name, round(float(fit.model.capacitance), -1), list(fit.evaluation.sweeps["sweep"])
    ('eif', 100.0, ['noise_1'])
    """
    settings = _settings(refractory, refine, hold_out, validate)
    fits = KIND.run(
        source,
        Destination(output, in_place, overwrite),
        settings,
        run=run,
        method=as_method(method),
        corrections=Corrections.from_quantities(junction_potential, holding_current),
        reading=ReadOptions.of(**reading),
    ).results
    warn(text for fit in fits for text in fit.measurement.warnings)
    return fits


def load_eif(path: str | os.PathLike[str], name: str | None = None) -> EIF:
    """Load a model that ``nwbcomp fit eif`` or `fit_eif_file` stored.

    Parameters
    ----------
    path : path
        The NWB file.
    name : str, optional
        The model's name in it, such as ``eif_2``. By default the latest, if all are of one cell.

    Returns
    -------
    EIF
        With its ``measurement``, and ready to ``simulate``.

    Examples
    --------
    >>> _ = nwbcomp.fit_eif_file("cell.nwb", sweeps="noise_0", refractory=False, hold_out=0)
    >>> round(float(nwbcomp.load_eif("cell_eif.nwb").capacitance), -1)  # pF
    100.0
    """
    fits = {str(fit.name): fit for fit in KIND.load(path)}
    if not fits:
        raise FileError(f"{path} holds no integrate-and-fire model. Run nwbcomp fit eif on it.")
    if name is None and len({fit.electrode for fit in fits.values()}) == 1:
        name = list(fits)[-1]
    if name not in fits:
        found = "models of several electrodes" if name is None else f"no model {name!r}"
        raise InputError(f"{path} holds {found}. Name one of {listing(list(fits))}.")
    return fits[name].model


def _settings(
    refractory: bool, refine: bool, hold_out: float, validate: str | None
) -> dict[str, Any]:
    if not (isinstance(hold_out, int | float) and 0 <= hold_out <= _LARGEST_HELD_OUT_SHARE):
        raise InputError(
            f"the share to hold out is {hold_out!r}. Give 0 to {_LARGEST_HELD_OUT_SHARE}."
        )
    fitting = {"refractory": bool(refractory), "refine": bool(refine)}
    return {**fitting, "hold_out": hold_out, "validate": validate}


def _measure(file: CompensatedFile, settings: Mapping[str, Any]) -> Iterator[Analysis]:
    chosen = settings["validate"]
    held_out = None if chosen is None else sweep_names(file.source, file.reading, chosen)
    return map(_to_analysis, fit_each_cell(file, lambda cell: fit_cell(cell, settings, held_out)))


def _to_analysis(fit: EIFFit) -> Analysis:
    measured, evaluation = fit.measurement, fit.evaluation
    errors = {name: si_number(e) for name, e in measured.errors.items() if np.isfinite(e)}
    model = {
        name: {
            "value": value,
            "error": errors.get(name),
            "unit": MEANINGS[name].si_unit,
            "description": MEANINGS[name].description,
        }
        for name, value in fit.model.si._asdict().items()
    }
    parameters = {
        "model": model,
        "electrode": fit.electrode,
        "recovery_s": si_number(measured.recovery),
        "lag_s": si_number(measured.lag),
        "duration_s": si_number(measured.duration),
        "spike_count": measured.spike_count,
        "refined": list(measured.refined),
        "warnings": list(measured.warnings),
    }
    frames = {name: getattr(measured, name) for name in COLUMNS} | {"training": fit.training}
    sweeps, scores = list(fit.training["sweep"]), {}
    if evaluation:
        frames |= {"validation": evaluation.sweeps, "distribution": evaluation.distribution}
        sweeps += list(evaluation.sweeps["sweep"])
        scores = {name: si_number(getattr(evaluation, name)) for name in _SCORES}
    tables = {name: KIND.tables[name].to_si(frame) for name, frame in frames.items()}
    return Analysis(fit.settings, parameters, scores, tables, sweeps=list(dict.fromkeys(sweeps)))


def _restore(analysis: Analysis) -> EIFFit:
    facts, frames = analysis.parameters, KIND.customary_tables(analysis)
    entries = {name: facts["model"][name] for name in MEANINGS}
    measurement = Measurement(
        **{name: frames[name] for name in COLUMNS},
        errors={
            name: as_quantity(name, float(entry["error"]))
            for name, entry in entries.items()
            if entry["error"] is not None
        },
        recovery=customary_quantity(facts["recovery_s"], "seconds"),
        lag=customary_quantity(facts["lag_s"], "seconds"),
        spike_count=int(facts["spike_count"]),
        duration=float(facts["duration_s"]) * pq.s,
        refined=tuple(map(str, facts["refined"])),
        warnings=tuple(map(str, facts["warnings"])),
    )
    values = Parameters._make(float(entry["value"]) for entry in entries.values())
    evaluation = None
    if analysis.scores:
        scores = {k: customary_quantity(analysis.scores[k], unit) for k, unit in _SCORES.items()}
        evaluation = Evaluation(
            **scores, distribution=frames["distribution"], sweeps=frames["validation"]
        )
    origin = facts["electrode"], analysis.settings, analysis.name, analysis.run
    return EIFFit(EIF.from_si(values, measurement), evaluation, frames["training"], *origin)


def _summary(fit: EIFFit) -> dict[str, Any]:
    """One model as plain values, each name ending in its unit; NaN for what it does not have."""
    measured, parameters = fit.measurement, fit.model.parameters
    row: dict[str, Any] = {
        "name": fit.name,
        "electrode": fit.electrode,
        "run": fit.run,
        "model": "rEIF" if fit.model.refractory else "EIF",
        "refined": bool(measured.refined),
        "fitted_spikes": measured.spike_count,
        "fitted_s": float(measured.duration),
        "held_out_s": fit.evaluation.sweeps["duration_ms"].sum() / 1e3 if fit.evaluation else 0.0,
    }
    for name, meaning in MEANINGS.items():
        row[f"{name}_{meaning.unit}"] = float(parameters.get(name, np.nan))
        if name not in _WITHOUT_ERROR:
            row[f"{name}_error_{meaning.unit}"] = float(measured.errors.get(name, np.nan))
    for name, unit in _SCORES.items():
        row[label_of(name, unit)] = float(getattr(fit.evaluation, name, np.nan))
    return row | {"warnings": list(measured.warnings)}


def _section(fit: EIFFit, file: CompensatedFile, label: str | None) -> Section:
    from nwbcomp.report.eif_section import model_section

    validation = None
    if fit.evaluation:
        first = fit.evaluation.sweeps.iloc[0]
        result = file.result(first["sweep"])
        held_out = result.voltage, whole_current(result), first["start_ms"] * pq.ms
        validation = fit.evaluation, held_out
    label = label and f"{label}, {fit.electrode}"
    return model_section(fit.model, fit.measurement, validation, label)


def _layout(table: str) -> TableLayout:
    columns = {k: v for k, v in _COLUMNS.items() if label_of(k, v[0]) in _LABELS[table]}
    return TableLayout(_TABLES[table], columns)


KIND: AnalysisKind = AnalysisKind(
    name="eif",
    version=1,
    description="An exponential integrate-and-fire model from the dynamic I-V method (Badel et al. "
    "2008). The scores are on held-out data, in SI units.",
    tables={name: _layout(name) for name in _TABLES},
    settings=_settings,
    measure=_measure,
    restore=_restore,
    summary=_summary,
    section=_section,
    model="integrate-and-fire",
)
