"""A fitted integrate-and-fire model as an analysis in an NWB file, and back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.units import parse_unit
from nwbcomp.io.selection import listing
from nwbcomp.io.store.analysis import Analysis, Table
from nwbcomp.models.eif.dynamics import Parameters
from nwbcomp.models.eif.evaluation import Evaluation
from nwbcomp.models.eif.measurement import COLUMNS, Measurement
from nwbcomp.models.eif.model import EIF, MEANINGS, SI_UNITS, as_quantity
from nwbcomp.workflows.compensated import load_analyses

KIND, VERSION = "eif", 1

#: Each score with its customary unit.
SCORES = {
    "coincidence": "",
    "reliability": "",
    "ratio": "",
    "subthreshold_error": "mV",
    "repeat_error": "mV",
    "rate": "Hz",
    "predicted_rate": "Hz",
    "overlap": "",
}
_MEASURED = {
    "curve": "The dynamic I-V curve of the recovered cell, in 1 mV bins.",
    "post_spike_curves": "The dynamic I-V curve in each time slice after the spikes' peaks.",
    "relaxation": "The exponential form fitted to each slice's curve on its own.",
    "variance": "The variance of I/C - dV/dt at a fixed voltage, for trial capacitances.",
}
_DESCRIPTIONS = {
    "sweep": "The sweep's name.",
    "start": "The start of the time slice after a peak, or of the part of the sweep.",
    "stop": "The end of the time slice after a peak, or of the part of the sweep.",
    "duration": "The time that was scored.",
    "voltage": "The membrane potential of the bin.",
    "current": "The mean membrane current, outward positive.",
    "error": "The standard error of that mean.",
    "spread": "The standard deviation of single samples of the membrane current.",
    "dwell": "The time spent in the bin.",
    "since_spike": "The mean time since the last peak, counting at most 2 s.",
    "spikes": "The number of spikes that began in the slice.",
    "time_constant": "The membrane time constant.",
    "rest": "The resting potential.",
    "threshold": "The threshold; NaN if fewer than three spikes began in the slice.",
    "time_constant_error": "The standard error of the time constant.",
    "rest_error": "The standard error of the resting potential.",
    "threshold_error": "The standard error of the threshold.",
    "capacitance": "The trial capacitance.",
    "variance": "The variance as a multiple of its minimum.",
    "recorded": "The share of time that the cell spent in the bin.",
    "predicted": "The share of time that the model spent in the bin.",
    "coincidence": "The coincidence factor of the model with the cell.",
    "reliability": "The coincidence factor of the sweep with its repeats.",
    "subthreshold_error": "The model's RMS error, 50 ms or more from any spike.",
    "rate": "The cell's firing rate.",
    "predicted_rate": "The model's firing rate.",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """One cell's model, with what it was fitted to and how it did on the rest.

    Attributes
    ----------
    model : EIF
    evaluation : Evaluation or None
        The scores on held-out data, if any was held out. Its table of sweeps names them.
    training : pandas.DataFrame
        The parts of the sweeps that were fitted.
    electrode : str or None
    settings : mapping
        What was asked for.
    name, run : str or None
        The model's name in the file, and that of the compensation beneath it.
    """

    model: EIF
    evaluation: Evaluation | None
    training: pd.DataFrame
    electrode: str | None
    settings: Mapping[str, Any]
    name: str | None = None
    run: str | None = None

    @property
    def measurement(self) -> Measurement:
        """The model's measurement, which a fitted one always has."""
        if self.model.measurement is None:
            raise InputError("this model was not fitted, so it has no curves. Use fit_eif.")
        return self.model.measurement


def to_analysis(fit: Fit) -> Analysis:
    """`fit` for storing, in SI units."""
    measured, evaluation = fit.measurement, fit.evaluation
    parameters = {
        name: {
            "value": value,
            "error": _error(measured, name),
            "unit": MEANINGS[name].si_unit,
            "description": MEANINGS[name].description,
        }
        for name, value in fit.model.si._asdict().items()
    }
    facts = {
        "electrode": fit.electrode,
        "recovery_s": _si(measured.recovery),
        "lag_s": _si(measured.lag),
        "duration_s": _si(measured.duration),
        "spike_count": measured.spike_count,
        "refined": list(measured.refined),
        "warnings": list(measured.warnings),
    }
    tables = {name: _table(getattr(measured, name), text) for name, text in _MEASURED.items()}
    tables["training"] = _table(fit.training, "The parts of the sweeps that were fitted.")
    sweeps, scores = list(fit.training["sweep"]), {}
    if evaluation:
        tables["validation"] = _table(evaluation.sweeps, "The scores on each held-out part.")
        tables["distribution"] = _table(evaluation.distribution, "The held-out voltages.")
        sweeps += list(evaluation.sweeps["sweep"])
        scores = {name: _si(getattr(evaluation, name)) for name in SCORES}
    return Analysis(
        KIND,
        "An exponential integrate-and-fire model from the dynamic I-V method (Badel et al. 2008). "
        "The scores are on held-out data, in SI units.",
        VERSION,
        fit.settings,
        {"model": parameters, **facts},
        scores,
        tables,
        sweeps=list(dict.fromkeys(sweeps)),
    )


def from_analysis(stored: Analysis) -> Fit:
    """The inverse of `to_analysis`."""
    if stored.version > VERSION:
        raise FileError(f"the model {stored.name!r} is from a newer nwbcomp. Upgrade to read it.")
    try:
        return _restored(stored)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise FileError(
            f"the stored model {stored.name!r} is damaged ({error}). Fit it again."
        ) from None


def stored_fits(path: str | os.PathLike[str]) -> list[Fit]:
    """Every integrate-and-fire model in a file with its scores, oldest first."""
    return [from_analysis(stored) for stored in load_analyses(path, KIND)]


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
    """
    fits = {str(fit.name): fit for fit in stored_fits(path)}
    if not fits:
        raise FileError(f"{path} holds no integrate-and-fire model. Run nwbcomp fit eif on it.")
    if name is None and len({fit.electrode for fit in fits.values()}) == 1:
        name = list(fits)[-1]
    if name not in fits:
        found = "models of several electrodes" if name is None else f"no model {name!r}"
        raise InputError(f"{path} holds {found}. Name one of {listing(list(fits))}.")
    return fits[name].model


def _restored(stored: Analysis) -> Fit:
    facts = stored.parameters
    frames = {name: _frame(table) for name, table in stored.tables.items()}
    entries = {name: facts["model"][name] for name in MEANINGS}
    measurement = Measurement(
        **{name: frames[name][COLUMNS[name]] for name in _MEASURED},
        errors={
            name: as_quantity(name, float(entry["error"]))
            for name, entry in entries.items()
            if entry["error"] is not None
        },
        recovery=float(facts["recovery_s"]) * 1e3 * pq.ms,
        lag=float(facts["lag_s"]) * 1e3 * pq.ms,
        spike_count=int(facts["spike_count"]),
        duration=float(facts["duration_s"]) * pq.s,
        refined=tuple(map(str, facts["refined"])),
        warnings=tuple(map(str, facts["warnings"])),
    )
    values = Parameters._make(float(entry["value"]) for entry in entries.values())
    evaluation = None
    if stored.scores:
        scores: dict[str, Any] = {
            name: stored.scores[name] / _size(unit) * (getattr(pq, unit) if unit else 1)
            for name, unit in SCORES.items()
        }
        evaluation = Evaluation(
            **scores, distribution=frames["distribution"], sweeps=frames["validation"]
        )
    model = EIF.from_si(values, measurement)
    origin = facts["electrode"], stored.settings, stored.name, stored.run
    return Fit(model, evaluation, frames["training"], *origin)


def _error(measured: Measurement, name: str) -> float | None:
    error = _si(measured.errors.get(name, np.nan))
    return error if np.isfinite(error) else None


def _si(value: Any) -> float:
    return float(value.simplified.magnitude if isinstance(value, pq.Quantity) else value)


def _size(unit: str) -> float:
    return float(parse_unit(unit).magnitude)


def _table(frame: pd.DataFrame, description: str) -> Table:
    """`frame` in SI units, which move from the ends of the columns' names to their attributes."""
    columns, units = {}, {}
    for label, cells in frame.items():
        name, _, unit = label.rpartition("_")
        if unit in SI_UNITS:
            columns[name], units[name] = cells * _size(unit), SI_UNITS[unit]
        else:
            columns[label] = cells
    descriptions = {name: _DESCRIPTIONS[name] for name in columns}
    return Table(pd.DataFrame(columns), description, units, descriptions)


def _frame(table: Table) -> pd.DataFrame:
    customary = {si: unit for unit, si in SI_UNITS.items()}
    columns = {}
    for name, cells in table.frame.items():
        unit = customary.get(table.units.get(name, ""))
        columns[f"{name}_{unit}" if unit else name] = cells / _size(unit) if unit else cells
    return pd.DataFrame(columns)
