"""Fitting a perisomatic model to each cell, with that cell's morphology."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.robust import Robust
from nwbcomp.core.errors import FileError, warn
from nwbcomp.io.names import file_name_for
from nwbcomp.models.perisomatic.fit import fit_perisomatic
from nwbcomp.models.perisomatic.outcome import PerisomaticFit
from nwbcomp.morphology.tree import Morphology, as_morphology
from nwbcomp.pipeline.discover import Paths, Recordings, Sources
from nwbcomp.pipeline.jobs.measure import MeasuredFile, MeasureJob, plan_measurements
from nwbcomp.pipeline.kinds.perisomatic import KIND, checkpoint_beside
from nwbcomp.pipeline.plan import Destination, Task
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job

_ENDINGS = "swc", "SWC", "asc", "ASC"


def fit_perisomatic_file(
    source: Recordings,
    output: str | os.PathLike[str] | None = None,
    *,
    morphology: Any,
    method: str | Compensator | None = None,
    run: str | None = None,
    exclude: Paths | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> PerisomaticFit:
    """Compensate a file if that has not been done, then fit and store a perisomatic model.

    Parameters
    ----------
    source : path, URL or open NWB file
        One cell's recording, in any format that `read` takes, or its files or folder.
    output : path, optional
        The NWB file to write, or a folder. By default ``<name>_perisomatic.nwb`` beside the source.
    morphology : path or Morphology
        The cell's reconstruction in micrometres, as an SWC file or a Neurolucida ``.asc`` file.
    method : str or Compensator, optional
        The compensation method for a file that holds no compensation yet. The default is `Robust`,
        which uses the morphology unless that is ``borrowed``.
    run : str, optional
        The stored compensation to use. By default, the latest.
    exclude : path, optional
        A table of sweeps to leave out, with the columns ``cell``, ``sweep`` and ``reason``. They
        are neither fitted nor replayed, and the reasons are stored with the model.
    in_place, overwrite : bool
        Whether to add to the source itself, and whether an existing output may be replaced.
    **options
        The keywords of `models.fit_perisomatic`, such as ``junction_potential``, and of `read`,
        such as ``electrodes``. Unless you name a ``checkpoint``, a checkpoint is kept beside the
        output until the model is stored, so that the same call resumes an interrupted fit.

    Returns
    -------
    PerisomaticFit
        The ``model``, its errors on held-out steps (``validation``), and the table of ``features``.

    Examples
    --------
    >>> fit = nwbcomp.fit_perisomatic_file(
    ...     "cell.nwb", morphology="cell.swc", sweeps="step_5", channels="wide", budget="quick",
    ...     junction_potential=14 * pq.mV,
    ... )
    >>> fit.target.sweeps, round(fit.target.amplitude * 1e12)
    (('step_5',), 500)
    """
    job, options = PerisomaticJob.of(morphology=morphology, method=method, **options)
    progress, place = options.pop("progress", None), Destination(output, in_place, overwrite)
    request = Request.of(run=run, **options)
    (task,) = plan_measurements(KIND, Sources.single(source), request, place, exclude)
    found = job.run(task, progress)
    warn(found.warnings)
    return found.results[0]


@dataclass(frozen=True)
class PerisomaticJob(Job[MeasuredFile]):
    """A fit of each cell on its morphology. The workers share one cell's search at a time.

    Attributes
    ----------
    morphology : Morphology or Path
        The morphology of every cell, or a folder with an SWC or ``.asc`` file named after each.
    is_method_given : bool
        Whether the user chose a method. The default method uses the cell's own morphology.
    fitting, searching : mapping
        The arguments of `fit_perisomatic` that shape the model, and those that do not.
    """

    morphology: Morphology | Path
    is_method_given: bool
    fitting: Mapping[str, Any]
    searching: Mapping[str, Any]

    @classmethod
    def of(cls, morphology: Any = None, method: Any = None, **options: Any) -> tuple[Self, Any]:
        """Return the job, and the options that are left for a `Request`."""
        searching = {key: options.pop(key, None) for key in ("workers", "executor", "checkpoint")}
        keywords = set(inspect.getfullargspec(fit_perisomatic).kwonlyargs) - {"progress"}
        fitting = {key: options.pop(key) for key in sorted(keywords & options.keys())}
        is_folder = isinstance(morphology, str | os.PathLike) and Path(morphology).is_dir()
        tree = Path(morphology) if is_folder else as_morphology(morphology)
        job = cls(tree, method is not None, fitting, searching)
        return job, options | {"method": method or "robust"}

    def find(self, task: Task) -> MeasuredFile | None:
        job, task = self._prepare(task, None)
        return job.find(task)

    def run(self, task: Task, progress: Progress | None = None) -> MeasuredFile:
        job, task = self._prepare(task, progress)
        found = job.run(task)
        if not self.searching["checkpoint"]:
            checkpoint_beside(found.path).unlink(missing_ok=True)
        return found

    def _prepare(self, task: Task, progress: Progress | None) -> tuple[MeasureJob, Task]:
        if isinstance(tree := self.morphology, Path):
            paths = [
                tree / f"{file_name_for(name)}.{end}" for name in task.names for end in _ENDINGS
            ]
            if not (found := next(filter(Path.is_file, paths), None)):
                raise FileError(
                    f"There is no morphology {paths[0]} or {paths[0].with_suffix('.asc').name}. "
                    "Name each morphology after its cell."
                )
            tree = as_morphology(found)
        if not (self.is_method_given or self.fitting.get("borrowed")):
            task = replace(task, asked=replace(task.asked, method=Robust(morphology=tree)))
        # The traced points enter the digest that shows whether an output is up to date.
        settings = {**self.fitting, "morphology": tree.to_json(points=True)}
        means = {**self.searching, "morphology": tree, "progress": progress}
        return MeasureJob(KIND, settings, means=means), task
