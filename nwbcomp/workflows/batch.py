"""Many files: compensated side by side, past any that fails, and skipped if they are done."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.errors import NwbcompError
from nwbcomp.io.destination import Destination
from nwbcomp.io.store.draft import open_stored
from nwbcomp.io.store.runs import stored_runs
from nwbcomp.io.store.writing import NothingCompensated
from nwbcomp.workflows.files import Progress, run_request
from nwbcomp.workflows.planning import Paths, Task, find_inputs, plan
from nwbcomp.workflows.request import Request, file_digest
from nwbcomp.workflows.summary import FileSummary, SweepSummary, check_summary, write_summary

__all__ = ["compensate_files", "find_inputs", "run_tasks"]


def compensate_files(
    inputs: Paths,
    output: str | os.PathLike[str] | None = None,
    method: str | Compensator = "robust",
    *,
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
    method, in_place, **options
        As for `compensate_file`.
    overwrite : bool
        Compensate again what is done, and replace existing outputs.
    executor : concurrent.futures.Executor, optional
        Where the files are compensated: a pool of processes, or Dask's ``client.get_executor()``.
        Its workers must see the same paths. By default, one after another in this process.
    summary : path, optional
        A CSV file to write, with a line for each input.
    progress : callable, optional
        Called as ``progress(done, total)``, in files.

    Returns
    -------
    list of FileSummary
        In the order of the inputs. Failures and warnings are reported there, and are not raised.
    """
    request = Request.of(method, **options)
    tasks = plan(inputs, Destination(output, in_place, overwrite), request.side_files)
    if summary is not None:
        check_summary(Path(summary), overwrite, [task.source for task in tasks])
    with closing(run_tasks(tasks, request, executor, progress=progress)) as finished:
        summaries = {one.input: one for one in finished}
    ordered = [summaries[task.source] for task in tasks]
    if summary is not None:
        write_summary(ordered, Path(summary))
    return ordered


def run_tasks(
    tasks: Sequence[Task],
    request: Request,
    executor: Executor | None = None,
    *,
    resume: bool = True,
    progress: Progress | None = None,
) -> Generator[FileSummary, None, None]:
    """Each task's summary, as it finishes."""
    report = progress or (lambda done, total: None)
    if executor is None:
        for index, task in enumerate(tasks):

            def within(done: float, total: float, before: int = index) -> None:
                report(before + done / total, len(tasks))

            yield _attempt(task, request, resume, within)
            within(1, 1)
        return
    anchored = request.anchored()
    futures = {executor.submit(_attempt, _anchored(t), anchored, resume): t for t in tasks}
    try:
        for done, future in enumerate(as_completed(futures), 1):
            task = futures[future]
            try:
                summary = future.result()
            except Exception as error:
                summary = _failure(task, error)
            output = summary.output and task.destination.path_for(task.source)
            yield replace(summary, input=task.source, output=output)
            report(done, len(tasks))
    finally:
        for future in futures:
            future.cancel()


def _anchored(task: Task) -> Task:
    """A worker may have another working folder."""
    output = task.destination.output
    destination = replace(task.destination, output=output and Path(output).absolute())
    return Task(task.source.absolute(), destination)


def _attempt(
    task: Task, request: Request, resume: bool, progress: Progress | None = None
) -> FileSummary:
    try:
        if resume and not task.destination.overwrite and (done := _finished(task, request)):
            return done
        return run_request(task.source, task.destination, request, progress)
    except Exception as error:
        return _failure(task, error)


def _finished(task: Task, request: Request) -> FileSummary | None:
    """The summary of the same run of the same input, if the output holds one."""
    output = task.destination.path_for(task.source)
    with suppress(NwbcompError, OSError), open_stored(output) as file:
        wanted = request.digest()
        runs = (
            [r for r in stored_runs(file) if r.provenance.request_sha256 == wanted] if file else []
        )
        if runs and not task.destination.in_place:
            source = file_digest(task.source)
            runs = [run for run in runs if run.provenance.source_sha256 == source]
        for run in runs[-1:]:
            sweeps = [SweepSummary.of(record) for record in run.sweeps]
            return FileSummary(
                task.source, output, "done", run.name, run.recipe.method, sweeps=sweeps
            )
    return None


def _failure(task: Task, error: Exception) -> FileSummary:
    sweeps = error.sweeps if isinstance(error, NothingCompensated) else []
    if isinstance(error, NwbcompError):
        cause = str(error)
    elif isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename or 'reading or writing failed'}: {error.strerror}."
    elif isinstance(error, MemoryError):
        cause = "there is not enough memory for its longest sweep. Use a larger machine."
    elif isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        cause = "its worker was killed, perhaps for lack of memory. Run again with fewer jobs."
    else:
        cause = f"unexpected {type(error).__name__} ({error}). Please report this."
    return FileSummary(
        task.source,
        None,
        "failed",
        error=" ".join(cause.split()),
        sweeps=[SweepSummary.of(record) for record in sweeps],
    )
