"""A generalized integrate-and-fire model for each cell of a file, with its scores."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.units import check_integer
from nwbcomp.io.nwb.analysis import Analysis
from nwbcomp.io.nwb.pathless import FileLike
from nwbcomp.models.gif.fitting import fit_sweeps, pause_in_seconds
from nwbcomp.models.gif.measurement import COLUMNS, GIFMeasurement
from nwbcomp.models.gif.model import GIF
from nwbcomp.models.spiking.coincidence import PRECISION
from nwbcomp.pipeline.compensated_file import CompensatedFile
from nwbcomp.pipeline.discover import Paths, Recordings
from nwbcomp.pipeline.kinds import spiking
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.pipeline.kinds.held_out import ValidatedModel
from nwbcomp.pipeline.plan import Destination
from nwbcomp.report.sections import Section

# The summary gives eta and gamma at these times after the peak. Their exponential terms partly
# cancel, so the terms themselves cannot be compared between cells.
_SUMMARY_TIMES_MS = (10, 30, 100, 300, 1000)
_FIT_SCORES = ("explained_variance", "information")

_COLUMNS = {
    "since_spike": ("seconds", "The time since a spike's peak."),
    "eta": ("amperes", "The outward current that one spike triggers (eta)."),
    "eta_error": ("amperes", "The standard error of the spike-triggered current."),
    "gamma": ("volts", "The rise of the threshold that one spike triggers (gamma)."),
    "gamma_error": ("volts", "The standard error of the spike-triggered rise of the threshold."),
    "voltage": ("volts", "The model's membrane potential."),
    "threshold": ("volts", "The steady threshold at this membrane potential, long after a spike."),
    "threshold_error": ("volts", "The standard error of the steady threshold."),
    "couplings": (
        "",
        "The number of couplings between threshold and voltage in the model, including the one "
        "being tried.",
    ),
    "decay": ("seconds", "The time constant that was tried for the coupling."),
    "evidence": (
        "",
        "The model's log marginal likelihood, minus that of the model without coupling.",
    ),
}
_TABLES = {
    "kernels": (
        "The current and the rise of the threshold that one spike triggers, against the time "
        "since the spike."
    ),
    "coupling": "The threshold's coupling to the voltage, summed over its time constants.",
    "scan": "The time constants that were tried for the coupling of the threshold to the voltage.",
}


def fit_gif_file(
    source: Recordings,
    output: str | os.PathLike[str] | None = None,
    *,
    coupled: bool = False,
    refractory_period: pq.Quantity | None = None,
    hold_out: float = 0.3,
    validate: str | None = None,
    precision: pq.Quantity = PRECISION,
    seed: int = 0,
    method: str | Compensator = "robust",
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    run: str | None = None,
    exclude: Paths | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    **reading: Any,
) -> list[ValidatedModel]:
    """Fit a generalized integrate-and-fire model to each cell in a file, and store it.

    A raw recording is compensated first. Each model is validated on held-out data.

    Parameters
    ----------
    source : path, URL or open NWB file
        A recording with spikes under a fluctuating current.
    output : path, optional
        The NWB file to write, or a folder. By default ``<name>_gif.nwb`` beside the source.
    coupled : bool
        Let the threshold follow the voltage (the iGIF).
    refractory_period : Quantity, optional
        The time from a spike's peak to the reset, in any unit. By default it is measured.
    hold_out, validate, precision : optional
        As for `fit_eif_file`.
    seed : int
        The random seed for simulating the model on the held-out data. The fit is not random.
    method, junction_potential, holding_current, run, exclude, in_place, overwrite : optional
        As for `fit_eif_file`.
    **reading
        As for `read`, such as ``sweeps`` and ``electrodes``.

    Returns
    -------
    list of ValidatedModel
        A result for each electrode, as from `fit_eif_file`.

    Examples
    --------
    >>> (fit,) = nwbcomp.fit_gif_file("cell.nwb", sweeps="noise_0,noise_1")
    >>> fit.name, round(float(fit.model.capacitance), -1), list(fit.evaluation.sweeps["sweep"])
    ('gif', 100.0, ['noise_1'])
    """
    settings = _settings(coupled, refractory_period, hold_out, validate, precision, seed)
    return spiking.fit_file(
        KIND,
        source,
        Destination(output, in_place, overwrite),
        settings,
        exclude=exclude,
        run=run,
        method=method,
        junction_potential=junction_potential,
        holding_current=holding_current,
        **reading,
    )


def load_gif(path: FileLike, name: str | None = None) -> GIF:
    """Load a model that ``nwbcomp fit gif`` or `fit_gif_file` stored.

    Parameters
    ----------
    path : path, URL or open NWB file
        The NWB file.
    name : str, optional
        The model's name in the file, such as ``gif_2``. The default is the latest model, if all are
        of one cell.

    Returns
    -------
    GIF
        The model, with its ``measurement``, ready to ``simulate``.

    Examples
    --------
    >>> _ = nwbcomp.fit_gif_file("cell.nwb", sweeps="noise_0", hold_out=0)
    >>> nwbcomp.load_gif("cell_gif.nwb").coupled
    False
    """
    return KIND.load_one(path, name).model


def _settings(
    coupled: bool = False,
    refractory_period: pq.Quantity | None = None,
    hold_out: float = 0.3,
    validate: str | None = None,
    precision: pq.Quantity = PRECISION,
    seed: int = 0,
) -> dict[str, Any]:
    return {
        "coupled": bool(coupled),
        "refractory_period_s": pause_in_seconds(refractory_period),
        **spiking.validation_settings(hold_out, validate, precision),
        "seed": check_integer(seed, "seed", 0),
    }


def _measure(file: CompensatedFile, settings: Mapping[str, Any]) -> Iterator[Analysis]:
    fit = partial(fit_sweeps, coupled=settings["coupled"], pause=settings["refractory_period_s"])
    for found in spiking.fit_cells(file, settings, fit):
        facts = {name: getattr(found.measurement, name) for name in _FIT_SCORES}
        yield spiking.to_analysis(KIND, found, **facts)


def _restore(analysis: Analysis) -> ValidatedModel:
    facts: dict[str, Any] = {name: float(analysis.parameters[name]) for name in _FIT_SCORES}
    return spiking.restore(KIND, analysis, GIF, partial(GIFMeasurement, **facts))


def _summary(fit: ValidatedModel) -> dict[str, Any]:
    model, more = fit.model, {"leak_nS": float(fit.model.leak)}
    kernels = model.adaptation(np.array(_SUMMARY_TIMES_MS) * pq.ms)
    for label, values in zip(("eta_{}ms_pA", "gamma_{}ms_mV"), kernels, strict=True):
        more |= dict(zip(map(label.format, _SUMMARY_TIMES_MS), map(float, values), strict=True))
    return spiking.summarise(
        fit,
        {"model": "iGIF" if model.coupled else "GIF"},
        **more,
        couplings=len(model.coupling_decays),
        coupling_decay_ms=float(model.coupling_decays[0]) if model.coupled else np.nan,
        explained_variance=fit.measurement.explained_variance,
        information_bits=fit.measurement.information,
    )


def _section(fit: ValidatedModel, file: CompensatedFile, label: str | None) -> Section:
    from nwbcomp.report.gif import gif_section

    return spiking.report_section(gif_section, fit, file, label)


KIND: AnalysisKind = AnalysisKind(
    name="gif",
    version=1,
    description=(
        "A generalized integrate-and-fire model (Pozzorini et al. 2015; Mensi et al. 2016). The "
        "scores were measured on data held out of the fit, and are in SI units."
    ),
    tables=spiking.table_layouts(_TABLES, COLUMNS, _COLUMNS),
    settings=_settings,
    measure=_measure,
    restore=_restore,
    summary=_summary,
    section=_section,
    model="generalized integrate-and-fire",
)
