"""Fitting a perisomatic model to the cell of a file, and keeping it there."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.io.destination import Destination
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import listing
from nwbcomp.io.store.analysis import Analysis
from nwbcomp.workflows.compensated import load_analyses, open_compensated

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.outcome import PerisomaticFit
    from nwbcomp.report.sections import Section

#: The kind of analysis, and the end of a default output's name.
KIND = "perisomatic"


def fit_perisomatic_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    morphology: Any,
    method: str | Compensator | None = None,
    run: str | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> "PerisomaticFit":
    """Compensate a file if that has not been done, then fit and store a perisomatic model.

    Parameters
    ----------
    source : path
        One cell's recording, in any format that `read` takes.
    output : path, optional
        The NWB file to write, or a folder. By default ``<name>_perisomatic.nwb`` beside the source.
    morphology : path or Morphology
        The cell's SWC reconstruction.
    method : str or Compensator, optional
        For a file that holds no compensation yet. By default `Robust`, with the morphology.
    run : str, optional
        The stored compensation to use. By default, the latest.
    in_place, overwrite : bool
        Whether to add to the source itself, and whether an existing output may be replaced.
    **options
        Those of `models.fit_perisomatic`, and those of `read`, such as ``electrodes``. Unless a
        ``checkpoint`` is named, one is kept beside the output until the model is stored, so that
        the same call resumes an interrupted fit.
    """
    from nwbcomp.models.perisomatic.fit import fit_perisomatic

    fitting = {
        key: options.pop(key) for key in fit_perisomatic.__kwdefaults__ or () if key in options
    }
    destination, reading = Destination(output, in_place, overwrite), ReadOptions.of(**options)
    return fit_file(Path(source), destination, morphology, method, run, reading, **fitting)[0]


def fit_file(
    source: Path,
    destination: Destination,
    morphology: Any,
    method: str | Compensator | None,
    run: str | None,
    reading: ReadOptions,
    checkpoint: str | os.PathLike[str] | None = None,
    **fitting: Any,
) -> tuple["PerisomaticFit", Path, str]:
    """`fit_perisomatic_file` with its arguments sorted. Adds the output, and the name in it."""
    from nwbcomp.compensators.robust import Robust
    from nwbcomp.models.perisomatic.fit import fit_perisomatic
    from nwbcomp.models.perisomatic.model import as_morphology
    from nwbcomp.workflows.perisomatic_storage import fit_as_analysis

    cell = as_morphology(morphology)
    method = method or Robust(morphology=cell)
    with open_compensated(
        source, destination, suffix=KIND, run=run, method=method, reading=reading
    ) as file:
        electrodes = list(dict.fromkeys(str(record.electrode_name) for record in file.records))
        if len(electrodes) > 1:
            raise InputError(
                f"the file holds the electrodes {listing(electrodes)}, and a morphology is of one "
                "cell. Select its electrode with --electrode."
            )
        ours = file.path.with_name(f"{file.path.name}.checkpoint")
        try:
            fit = fit_perisomatic(
                file.results, morphology=cell, checkpoint=checkpoint or ours, **fitting
            )
        except EstimationError:  # The search is over, so there is nothing to resume.
            if not checkpoint:
                ours.unlink(missing_ok=True)
            raise
        name = file.add(fit_as_analysis(fit, KIND, file.names))
    if not checkpoint:
        ours.unlink(missing_ok=True)
    return fit, file.path, name


def load_perisomatic(path: str | os.PathLike[str], name: str | None = None) -> "PerisomaticFit":
    """A stored perisomatic fit, whose ``model`` simulates and exports. By default, the latest."""
    from nwbcomp.workflows.perisomatic_storage import fit_from_analysis

    stored = load_analyses(path, KIND)
    if not stored:
        raise InputError(f"{path} holds no perisomatic model. Run nwbcomp fit perisomatic on it.")
    chosen = [analysis for analysis in stored if name in (None, analysis.name)]
    if not chosen:
        names = listing([str(analysis.name) for analysis in stored])
        raise InputError(f"{path} holds no model named {name!r}. Choose among {names}.")
    return fit_from_analysis(chosen[-1])


def report_sections(path: Path) -> list["Section"]:
    """A section of the report for each stored model."""
    stored = load_analyses(path, KIND)
    title = "Perisomatic model"
    return [_section(path, a, f"{title} ({a.name})" if len(stored) > 1 else title) for a in stored]


def _section(path: Path, analysis: Analysis, title: str) -> "Section":
    from nwbcomp.models.perisomatic.trials import as_trials
    from nwbcomp.report.perisomatic import perisomatic_section
    from nwbcomp.workflows.perisomatic_storage import fit_from_analysis

    fit = fit_from_analysis(analysis)
    junction = fit.model.junction_potential * pq.mV
    with open_compensated(path, run=analysis.run) as file:
        return perisomatic_section(
            fit,
            lambda name: as_trials(file.results[file.names.index(name)], None, junction)[0],
            title,
        )
