"""Fitting, validating and storing an integrate-and-fire model for each cell of a file."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import neo
import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.registry import as_method
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import EstimationError, InputError, NwbcompWarning
from nwbcomp.io.destination import Destination
from nwbcomp.io.formats import open_recording
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import listing
from nwbcomp.models.eif.evaluation import Evaluation, evaluate_sweeps
from nwbcomp.models.eif.fitting import fit_sweeps
from nwbcomp.models.eif.holdout import Split
from nwbcomp.models.eif.repeats import group_repeats
from nwbcomp.models.eif.sweeps import SpikingSweep
from nwbcomp.workflows.compensated import CompensatedFile, open_compensated
from nwbcomp.workflows.eif_storage import Fit, stored_fits, to_analysis
from nwbcomp.workflows.request import Request
from nwbcomp.workflows.signals import Result

if TYPE_CHECKING:
    from nwbcomp.report.sections import Section

#: The end of a default output's name.
SUFFIX = "eif"
_LEAST_COINCIDENCE = 0.1


@dataclass(frozen=True)
class Settings:
    """What to fit and what to hold out; see `fit_eif_file`."""

    refractory: bool = True
    refine: bool = False
    hold_out: float = 0.3
    validate: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.hold_out, int | float) and 0 <= self.hold_out <= 0.9):
            raise InputError(f"the share to hold out is {self.hold_out!r}. Give 0 to 0.9.")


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
) -> list[Fit]:
    """Compensate a file if that has not been done, then fit, validate and store its models.

    Parameters
    ----------
    source : path
        A recording in any format that `read` takes. Its sweeps with spikes are used, and of
        those only the ones with a fluctuating current, if there are any.
    output : path, optional
        The NWB file to write, or a folder. By default ``<name>_eif.nwb`` beside the source.
    refractory, refine : bool
        As for `models.fit_eif`.
    hold_out : float
        The share of the stimulus that the fit does not see: whole sweeps if there are different
        currents, and otherwise the end of each sweep. With 0 the model is not validated.
    validate : str, optional
        The sweeps to hold out instead, by number, range, name or pattern: ``"1-10"``.
    method : str or Compensator
        For a file that holds no compensation yet.
    junction_potential, holding_current : Quantity, optional
        As for `compensate`. A stored compensation that lacks them is not used.
    run : str, optional
        The stored compensation to use. By default, the latest.
    in_place, overwrite : bool
        Whether to add to the source itself, and whether an existing output may be replaced.
    **reading
        As for `read`, such as ``sweeps`` and ``electrodes``.

    Returns
    -------
    list of Fit
        One for each electrode, with ``model`` and ``evaluation``.
    """
    settings = Settings(bool(refractory), bool(refine), hold_out, validate)
    destination = Destination(output, in_place, overwrite)
    corrections = Corrections.from_quantities(junction_potential, holding_current)
    request = Request(as_method(method), corrections, ReadOptions.of(**reading))
    fits = fit_file(Path(source), destination, settings, request, run)
    for doubt in dict.fromkeys(doubt for fit in fits for doubt in fit.measurement.warnings):
        warnings.warn(doubt, NwbcompWarning, stacklevel=2)
    return fits


def fit_file(
    source: Path, destination: Destination, settings: Settings, request: Request, run: str | None
) -> list[Fit]:
    """`fit_eif_file` with its arguments checked, keeping each model's warnings in its fit."""
    held_out = None
    if settings.validate is not None:
        with open_recording(source, request.reading) as recording:
            held_out = {sweep.name for sweep in recording.select(settings.validate)}
    with open_compensated(
        source,
        destination,
        suffix=SUFFIX,
        run=run,
        method=request.method,
        corrections=request.corrections,
        reading=request.reading,
    ) as file:
        fits, failures = [], []
        electrodes = list(dict.fromkeys(record.electrode_name for record in file.records))
        for electrode in electrodes:
            try:
                fit = _fit_cell(file, electrode, settings, held_out)
            except EstimationError as error:
                failures.append(f"{electrode}: {error}" if len(electrodes) > 1 else str(error))
            else:
                fits.append(replace(fit, name=file.add(to_analysis(fit)), run=file.run.name))
        if not fits:
            raise EstimationError(" ".join(failures))
    for failure in failures:
        warnings.warn(f"no model for {failure}", NwbcompWarning, stacklevel=3)
    return fits


def report_sections(path: Path) -> list["Section"]:
    """A section of the report for each stored model."""
    fits = stored_fits(path)
    if not fits:
        return []
    from nwbcomp.report.eif_section import model_section

    sections = []
    for fit in fits:
        validation = None
        if fit.evaluation:
            first = fit.evaluation.sweeps.iloc[0]
            with open_compensated(path, run=fit.run) as file:
                result = file.results[file.names.index(first["sweep"])]
            held_out = result.voltage, _whole_current(result), first["start_ms"] * pq.ms
            validation = fit.evaluation, held_out
        label = f"{fit.name}, {fit.electrode}" if len(fits) > 1 else None
        sections.append(model_section(fit.model, fit.measurement, validation, label))
    return sections


def _fit_cell(
    file: CompensatedFile, electrode: str | None, settings: Settings, held_out: set[str] | None
) -> Fit:
    by_name, doubts = _spiking_sweeps(file, electrode)
    names, sweeps = list(by_name), list(by_name.values())
    if held_out is None:
        split = Split.by_share(sweeps, settings.hold_out)
    else:
        chosen = [k for k, name in enumerate(names) if name in held_out]
        if len(chosen) in (0, len(names)):
            raise EstimationError(
                f"{'all' if chosen else 'none'} of the sweeps with spikes ({listing(names)}) are "
                "named for validation. Name some of them."
            )
        split = Split.by_sweep(sweeps, chosen)
        if any(0 < len(set(group) & set(chosen)) < len(group) for group in group_repeats(sweeps)):
            doubts.append(
                "a validation sweep repeats a current that was fitted, so the scores flatter the "
                "model. Hold out every repeat of that current."
            )
    model = fit_sweeps(split.training(sweeps), settings.refractory, settings.refine)
    evaluation = None
    if starts := split.validation(sweeps):
        scored = [sweeps[position] for position in starts]
        evaluation = evaluate_sweeps(model, scored, np.array(list(starts.values())))
        evaluation.sweeps.insert(0, "sweep", [names[position] for position in starts])
        doubts += _validation_doubts(evaluation)
    parts = zip(names, sweeps, split.cuts, strict=True)
    training = pd.DataFrame(
        [(name, 0.0, cut / sweep.rate * 1e3) for name, sweep, cut in parts if cut],
        columns=["sweep", "start_ms", "stop_ms"],
    )
    fit = Fit(model, evaluation, training, electrode, asdict(settings))
    measurement = replace(fit.measurement, warnings=(*fit.measurement.warnings, *doubts))
    return replace(fit, model=replace(model, measurement=measurement))


def _spiking_sweeps(
    file: CompensatedFile, electrode: str | None
) -> tuple[dict[str, SpikingSweep], list[str]]:
    """One electrode's sweeps with spikes, without steps if there is noise, and any doubts."""
    sweeps = {}
    for position, record in enumerate(file.records):
        if record.electrode_name == electrode:
            result = file.results[position]
            sweep = SpikingSweep.from_signals(result.voltage, _whole_current(result))
            if len(sweep.peaks) and np.nanmax(sweep.current) > np.nanmin(sweep.current):
                sweeps[record.name] = sweep
    if not sweeps:
        raise EstimationError(
            "no compensated sweep has spikes under a changing current. The method needs about 50 "
            "spikes, evoked by a fluctuating one (see nwbcomp stimulus)."
        )
    if any(sweep.fluctuates for sweep in sweeps.values()):
        sweeps = {name: sweep for name, sweep in sweeps.items() if sweep.fluctuates}
    doubts, records = [], [record for record in file.records if record.name in sweeps]
    bad = [record for record in records if record.verdict == "bad"]
    if 0 < len(bad) < len(records):
        names = [record.name for record in bad]
        doubts.append(f"{listing(names)} failed the compensation's checks and went unused.")
        sweeps = {name: sweep for name, sweep in sweeps.items() if name not in names}
    if unsure := [r for r in records if r.name in sweeps and r.verdict in ("doubtful", "bad")]:
        doubts.append(
            f"the model rests on a compensation that is in doubt in "
            f"{listing([record.name for record in unsure])}: {' '.join(unsure[0].quality_reasons)}"
        )
    return sweeps, doubts


def _whole_current(result: Result) -> neo.AnalogSignal:
    holding = result.recipe.corrections.holding_current
    return result.current + holding * pq.A if holding else result.current


def _validation_doubts(evaluation: Evaluation) -> Iterator[str]:
    if not evaluation.rate > 0:
        yield "the held-out data have no spikes, so the model's firing is not validated."
    elif not evaluation.coincidence >= _LEAST_COINCIDENCE:
        yield (
            "the model predicts the held-out spikes hardly better than chance (coincidence "
            f"{evaluation.coincidence:.2f}). Check that the current fluctuates and that the cell "
            "is stable."
        )
