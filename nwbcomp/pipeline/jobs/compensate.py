"""Many files: compensated side by side, past any that fails, and skipped if they are done."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.io.cell import Cell
from nwbcomp.io.destination import Destination
from nwbcomp.io.store.draft import open_stored
from nwbcomp.io.store.runs import stored_runs
from nwbcomp.io.store.writing import NothingCompensated
from nwbcomp.pipeline.cells import find_cells
from nwbcomp.pipeline.files import request_for, run_task
from nwbcomp.pipeline.planning import Paths, Task, plan, plan_cells
from nwbcomp.pipeline.request import Progress
from nwbcomp.pipeline.request import Request, source_digest
from nwbcomp.pipeline.scheduling import run_tasks, word_failure
from nwbcomp.pipeline.summary import FileSummary, SweepSummary, check_summary, write_summary


def compensate_files(
    inputs: Paths,
    output: str | os.PathLike[str] | None = None,
    method: str | Compensator = "robust",
    *,
    cells: str | os.PathLike[str] | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
    summary: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[FileSummary]:
    """Compensate many recordings. One that fails does not stop the others.

    A file whose output already holds this very run of this very input is left alone, so calling
    again resumes a batch that was interrupted.

    Parameters
    ----------
    inputs : path, or paths
        Files, and folders, which are searched to any depth.
    output : path, optional
        A folder, which mirrors the folders of the input. By default each result goes beside its
        input, as ``<name>_compensated.nwb``.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted one is applied and not refitted.
    cells : path or "folders", optional
        Join the files of each cell into one output, with the cell's name. Either each folder is a
        cell, or this is a manifest: a table with the columns ``file`` and ``cell``, and any further
        ones for metadata. With a manifest, `inputs` may be empty; any that are given narrow it.
    in_place : bool
        Add to each input itself, which must be NWB.
    overwrite : bool
        Compensate again what is done, and replace existing outputs.
    executor : concurrent.futures.Executor, optional
        Where the files are compensated: a pool of processes, or Dask's ``client.get_executor()``.
        Its workers must see the same paths. By default, one after another in this process.
    summary : path, optional
        A CSV file to write, with a line for each input.
    progress : callable, optional
        Called as ``progress(done, total)``, in files.
    **options : optional
        As for `compensate_file`: ``calibration``, ``junction_potential``, ``sweeps`` and so on.

    Returns
    -------
    list of FileSummary
        In the order of the inputs, each with its ``status``, its ``output`` and its ``sweeps``,
        whose resistances are in MOhm and whose errors in mV. Failures and warnings are reported
        there, and are not raised.

    Examples
    --------
    >>> (file,) = nwbcomp.compensate_files(["cell.nwb"], "compensated", sweeps="step_0")
    >>> file.status, file.output.name, round(file.sweeps[0].resistance_MOhm)
    ('compensated', 'cell.nwb', 25)
    >>> nwbcomp.compensate_files(["cell.nwb"], "compensated", sweeps="step_0")[0].status
    'done'
    """
    request = Request.of(method, **options)
    tasks = plan_tasks(inputs, cells, Destination(output, in_place, overwrite), request)
    batch = Batch.of(tasks, request, summary)
    files = batch.run(executor, progress)
    batch.summarize(files)
    return files


def plan_tasks(
    inputs: Paths,
    cells: str | os.PathLike[str] | None,
    destination: Destination,
    request: Request,
    spared: Iterable[Path] = (),
) -> list[Task]:
    """Find the files or the cells, other than the files that are `spared`, and their outputs."""
    spared = [*request.side_files, *spared]
    if cells is None:
        return plan(inputs, destination, request.reading, spared)
    if request.reading.current_files[1:]:
        raise InputError(
            "several current files cannot be shared out among cells. Give one or none."
        )
    if destination.output is not None and destination.is_folder:
        spared.append(Path(destination.output))
    return plan_cells(find_cells(inputs, cells, spared, request.reading.encoding), destination)


@dataclass(frozen=True)
class Batch:
    """One request for many files, and where their summary goes, if anywhere."""

    request: Request
    tasks: list[Task]
    summary: Path | None

    @classmethod
    def of(
        cls, tasks: list[Task], request: Request, summary: str | os.PathLike[str] | None
    ) -> "Batch":
        """Refuses a place for the summary that would do harm."""
        if summary is None:
            return cls(request, tasks, None)
        inputs = [*(file for task in tasks for file in task.files), *request.side_files]
        check_summary(Path(summary), tasks[0].destination.overwrite, inputs)
        return cls(request, tasks, Path(summary))

    def run(
        self,
        executor: Executor | None,
        progress: Progress | None,
        *,
        resume: bool = True,
        show: Callable[[FileSummary], None] = lambda file: None,
    ) -> list[FileSummary]:
        """Each task's summary, in their order. `show` is given each as it finishes."""
        request = self.request if executor is None else self.request.anchored()
        work, files = partial(_attempt, request=request, resume=resume), {}
        with closing(run_tasks(work, self.tasks, executor, progress)) as finishing:
            for index, outcome in finishing:
                task = self.tasks[index]
                file = _failure(task, outcome) if isinstance(outcome, Exception) else outcome
                files[index] = replace(file, output=file.output and task.output).about(task.source)
                show(files[index])
        return [files[index] for index in range(len(self.tasks))]

    def summarize(self, files: list[FileSummary]) -> None:
        """Write the summary, if there is to be one."""
        if self.summary is not None:
            write_summary(files, self.summary)


def default_summary(tasks: list[Task], output: str | os.PathLike[str] | None) -> Path:
    """In the `output` folder, or the inputs' one folder; or else in the working folder."""
    if output:
        return Path(output, "summary.csv")
    if folders := [t.given.folder.absolute() for t in tasks if isinstance(t.given, Cell)]:
        return Path(os.path.commonpath(folders), "summary.csv")
    parents = {task.files[0].parent for task in tasks}
    common = (one for one in parents if all(other.is_relative_to(one) for other in parents))
    return next(common, Path()) / "summary.csv"


def _attempt(task: Task, progress: Progress | None, request: Request, resume: bool) -> FileSummary:
    try:
        if resume and not task.destination.overwrite and (done := _find_finished(task, request)):
            return done
        return run_task(task, request, progress)
    except Exception as error:
        return _failure(task, error)


def _find_finished(task: Task, request: Request) -> FileSummary | None:
    """The summary of the same run of the same input, if the output holds one."""
    output = task.output
    with suppress(NwbcompError, OSError), open_stored(output) as file:
        wanted = request_for(task, request).digest()
        runs = (
            [r for r in stored_runs(file) if r.provenance.request_sha256 == wanted] if file else []
        )
        if runs and not task.destination.in_place:
            source = source_digest(task.source)
            runs = [run for run in runs if run.provenance.source_sha256 == source]
        for run in runs[-1:]:
            sweeps = [SweepSummary.of(record) for record in run.sweeps]
            done = FileSummary.of(task.source, output, "done", run.name, run.recipe.method)
            return replace(done, sweeps=sweeps, membrane_tests=run.recipe.membrane_tests)
    return None


def _failure(task: Task, error: Exception) -> FileSummary:
    records = error.sweeps if isinstance(error, NothingCompensated) else []
    sweeps = [SweepSummary.of(record) for record in records]
    return FileSummary.of(task.source, None, "failed", error=word_failure(error), sweeps=sweeps)
