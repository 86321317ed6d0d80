"""An exponential integrate-and-fire model for each cell of a file, with its scores."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.io.nwb.analysis import Analysis
from nwbcomp.io.nwb.pathless import FileLike
from nwbcomp.io.tables import customary_quantity, si_number
from nwbcomp.models.eif.fitting import fit_sweeps
from nwbcomp.models.eif.measurement import COLUMNS, Measurement
from nwbcomp.models.eif.model import EIF
from nwbcomp.models.spiking.coincidence import PRECISION
from nwbcomp.pipeline.compensated_file import CompensatedFile
from nwbcomp.pipeline.discover import Paths, Recordings
from nwbcomp.pipeline.kinds import spiking
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.pipeline.kinds.held_out import ValidatedModel
from nwbcomp.pipeline.plan import Destination
from nwbcomp.report.sections import Section

_COLUMNS = {
    "start": ("seconds", "The start of the time slice, measured from a spike's peak."),
    "stop": ("seconds", "The end of the time slice, measured from a spike's peak."),
    "voltage": ("volts", "The membrane potential of the voltage bin."),
    "current": (
        "amperes",
        "The mean membrane current in the voltage bin. Outward current is positive.",
    ),
    "error": ("amperes", "The standard error of the mean membrane current."),
    "spread": ("amperes", "The standard deviation of single samples of the membrane current."),
    "dwell": ("seconds", "The time that the membrane potential spent in the voltage bin."),
    "since_spike": (
        "seconds",
        "The mean time since the last spike's peak. Times over 2 s count as 2 s.",
    ),
    "spikes": ("", "The number of spikes that began in the slice."),
    "time_constant": ("seconds", "The membrane time constant in the time slice."),
    "rest": ("volts", "The resting potential in the time slice."),
    "threshold": (
        "volts",
        "The spike threshold in the time slice. It is NaN if fewer than three spikes began in the "
        "slice.",
    ),
    "time_constant_error": ("seconds", "The standard error of the time constant."),
    "rest_error": ("volts", "The standard error of the resting potential."),
    "threshold_error": ("volts", "The standard error of the threshold."),
    "capacitance": ("farads", "The membrane capacitance that was tried."),
    "variance": (
        "",
        "The variance of I/C - dV/dt at this capacitance, as a multiple of its minimum.",
    ),
}
_TABLES = {
    "curve": "The cell's dynamic I-V curve after it has recovered from a spike, in 1 mV bins.",
    "post_spike_curves": "The dynamic I-V curve in each time slice after the spikes' peaks.",
    "relaxation": (
        "The parameters of the exponential model, fitted separately to the I-V curve of each time "
        "slice after a spike."
    ),
    "variance": (
        "The variance of I/C - dV/dt at a fixed voltage, for a range of capacitances C. Its "
        "minimum gives the cell's capacitance."
    ),
}


def fit_eif_file(
    source: Recordings,
    output: str | os.PathLike[str] | None = None,
    *,
    refractory: bool = True,
    refine: bool = False,
    hold_out: float = 0.3,
    validate: str | None = None,
    precision: pq.Quantity = PRECISION,
    method: str | Compensator = "robust",
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity | None = None,
    run: str | None = None,
    exclude: Paths | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    **reading: Any,
) -> list[ValidatedModel]:
    """Fit an exponential integrate-and-fire model to each cell in a file, and store it.

    A raw recording is compensated first. Each model is validated on held-out data.

    Parameters
    ----------
    source : path, URL or open NWB file
        A recording in any format that `read` takes. Only sweeps with spikes are used. If any of
        them has a fluctuating current, the others are left out.
    output : path, optional
        The NWB file to write, or a folder. By default ``<name>_eif.nwb`` beside the source.
    refractory : bool
        Let the leak, resting potential and threshold relax after each spike (the rEIF model).
    refine : bool
        After the fit, adjust the threshold to match the spike times.
    hold_out : float
        The fraction of the stimulus that is held out of the fit. Whole sweeps are held out if their
        currents differ, and otherwise the end of each sweep. With 0 the model is not validated.
    validate : str, optional
        The sweeps to hold out instead, by number, range, name or pattern: ``"1-10"``.
    precision : Quantity
        The largest time between two spikes that count as coincident, for the coincidence factor and
        Md*. Any unit of time; by default 5 ms.
    method : str or Compensator
        The compensation method for a raw recording.
    junction_potential, holding_current : Quantity, optional
        In any unit of voltage and of current, as for `compensate`. A stored
        compensation that lacks them is not used.
    run : str, optional
        The stored compensation to use. By default, the latest.
    exclude : path, optional
        A CSV table of sweeps to leave out, with the columns ``cell``, ``sweep`` and ``reason``.
    in_place, overwrite : bool
        Whether to add to the source itself, and whether an existing output may be replaced.
    **reading
        As for `read`, such as ``sweeps`` and ``electrodes``.

    Returns
    -------
    list of ValidatedModel
        A result for each electrode, with its ``model``, the ``evaluation`` on held-out data, and
        its ``name`` in the file.

    Examples
    --------
    >>> (fit,) = nwbcomp.fit_eif_file("cell.nwb", sweeps="noise_0,noise_1", refractory=False)
    >>> fit.name, round(float(fit.model.capacitance), -1), list(fit.evaluation.sweeps["sweep"])
    ('eif', 100.0, ['noise_1'])
    """
    settings = _settings(refractory, refine, hold_out, validate, precision)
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


def load_eif(path: FileLike, name: str | None = None) -> EIF:
    """Load a model that ``nwbcomp fit eif`` or `fit_eif_file` stored.

    Parameters
    ----------
    path : path, URL or open NWB file
        The NWB file.
    name : str, optional
        The model's name in the file, such as ``eif_2``. The default is the latest model, if all are
        of one cell.

    Returns
    -------
    EIF
        The model, with its ``measurement``, ready to ``simulate``.

    Examples
    --------
    >>> _ = nwbcomp.fit_eif_file("cell.nwb", sweeps="noise_0", refractory=False, hold_out=0)
    >>> round(float(nwbcomp.load_eif("cell_eif.nwb").capacitance), -1)  # pF
    100.0
    """
    return KIND.load_one(path, name).model


def _settings(
    refractory: bool = True,
    refine: bool = False,
    hold_out: float = 0.3,
    validate: str | None = None,
    precision: pq.Quantity = PRECISION,
) -> dict[str, Any]:
    fitting = {"refractory": bool(refractory), "refine": bool(refine)}
    return fitting | spiking.validation_settings(hold_out, validate, precision)


def _measure(file: CompensatedFile, settings: Mapping[str, Any]) -> Iterator[Analysis]:
    fit = partial(fit_sweeps, refractory=settings["refractory"], refine=settings["refine"])
    for found in spiking.fit_cells(file, settings, fit):
        recovery, refined = si_number(found.measurement.recovery), list(found.measurement.refined)
        yield spiking.to_analysis(KIND, found, recovery_s=recovery, refined=refined)


def _restore(analysis: Analysis) -> ValidatedModel:
    measurement = partial(
        Measurement,
        recovery=customary_quantity(analysis.parameters["recovery_s"], "seconds"),
        refined=tuple(map(str, analysis.parameters["refined"])),
    )
    return spiking.restore(KIND, analysis, EIF, measurement)


def _summary(fit: ValidatedModel) -> dict[str, Any]:
    kind = "rEIF" if fit.model.refractory else "EIF"
    return spiking.summarise(fit, {"model": kind, "refined": bool(fit.measurement.refined)})


def _section(fit: ValidatedModel, file: CompensatedFile, label: str | None) -> Section:
    from nwbcomp.report.eif import eif_section

    return spiking.report_section(eif_section, fit, file, label)


KIND: AnalysisKind = AnalysisKind(
    name="eif",
    version=2,  # In version 1 the curves ended at 10 V/s, which enlarged the slope factor.
    description=(
        "An exponential integrate-and-fire model, fitted by the dynamic I-V method (Badel et al. "
        "2008). The scores were measured on data held out of the fit, and are in SI units."
    ),
    tables=spiking.table_layouts(_TABLES, COLUMNS, _COLUMNS),
    settings=_settings,
    measure=_measure,
    restore=_restore,
    summary=_summary,
    section=_section,
    model="integrate-and-fire",
)
