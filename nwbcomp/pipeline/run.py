"""The runner, which runs a job on each task that is not up to date, even after a failure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from nwbcomp.core.errors import FileError, NwbcompError
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.pipeline.outputs import OutputInTheWay
from nwbcomp.pipeline.plan import Task
from nwbcomp.pipeline.request import Progress

Product = TypeVar("Product")

# The errors that Pebble and Dask raise when a worker dies. Names avoid importing either package.
_WORKER_DIED = ("ProcessExpired", "KilledWorker")


class Job(ABC, Generic[Product]):
    """The work that a command does on one recording or cell. It may be sent to other processes."""

    @abstractmethod
    def run(self, task: Task, progress: Progress | None = None) -> Product:
        """Do the work, and write the task's output if it has one."""

    def find(self, task: Task) -> Product | None:
        """Return what `run` would give, if the task's output holds that already."""
        return None


@dataclass(frozen=True, repr=False)
class Outcome(Generic[Product]):
    """The outcome for one recording or cell in a batch.

    Parameters
    ----------
    task : Task
        The task. The properties `label`, `inputs` and `output` describe it.
    status : str
        ``new``; ``done``, if an earlier call had done the work; or ``failed``.
    result : object or None
        The function's result for this recording or cell, or None if it failed.
    error : NwbcompError or None
        The error, if it failed.

    Examples
    --------
    >>> nwbcomp.verify_files(["cell.nwb"])
    [<cell.nwb: failed. ... holds no compensation. ...>]
    """

    task: Task
    status: str
    result: Product | None = None
    error: NwbcompError | None = None

    @property
    def label(self) -> str:
        """The name used in messages: the cell's name, or else the file's path."""
        return self.task.cell or str(self.task.path)

    @property
    def inputs(self) -> tuple[Location, ...]:
        """The files of the recording or the cell."""
        return self.task.given.files

    @property
    def output(self) -> Path | None:
        """The file that holds the result, if there is one."""
        return None if self.error else self.task.output

    def __repr__(self) -> str:
        return f"<{self.label}: {self.status}{f'. {self.error}' if self.error else ''}>"


def run_job(
    job: Job[Product],
    tasks: Sequence[Task],
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[Outcome[Product]], None] | None = None,
) -> list[Outcome[Product]]:
    """Return the tasks' outcomes in order. `on_outcome` is called with each as it finishes."""
    report, outcomes = progress or (lambda done, total: None), {}

    def within(before: int, done: float, total: float) -> None:
        report(before + done / total, len(tasks))

    here = ((k, _attempt(job, task, partial(within, k))) for k, task in enumerate(tasks))
    with closing(_on_workers(job, tasks, executor) if executor else here) as finishing:
        for index, outcome in finishing:
            tasks[index].digests.update(outcome.task.digests)
            outcomes[index] = replace(outcome, task=tasks[index])
            if on_outcome:
                on_outcome(outcomes[index])
            report(len(outcomes), len(tasks))
    return [outcomes[index] for index in range(len(tasks))]


def check_not_all_refused(outcomes: Sequence[Outcome[Product]], table: object) -> None:
    """Raise an error if every output was refused, so that the existing table is not replaced."""
    if all(isinstance(outcome.error, OutputInTheWay) for outcome in outcomes):
        raise FileError(
            f"{table} is left as it was, because no output could be written. {outcomes[0].error}"
        )


def _on_workers(
    job: Job[Product], tasks: Sequence[Task], executor: Executor
) -> Generator[tuple[int, Outcome[Product]], None, None]:
    """Yield each task's index and outcome. Closing the generator cancels the remaining tasks."""
    futures = {}
    try:
        for index, task in enumerate(tasks):
            # Finished tasks are detected here, since that is quicker than starting a worker.
            if task.output and task.output.exists() and (done := _find_done(job, task)):
                yield index, done
            else:
                futures[executor.submit(_attempt, job, task.with_absolute_paths(), None)] = index
        for future in as_completed(futures):
            index = futures[future]
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _failure(tasks[index], error)
            yield index, outcome
    finally:
        for future in futures:
            future.cancel()


def _attempt(job: Job[Product], task: Task, progress: Progress | None) -> Outcome[Product]:
    try:
        if done := _find_done(job, task):
            return done
        return Outcome(task, "new", job.run(task, progress))
    except OutputInTheWay as error:
        # Another run of the same command may have done the work meanwhile.
        return _find_done(job, task) or _failure(task, error)
    except Exception as error:
        return _failure(task, error)


def _find_done(job: Job[Product], task: Task) -> Outcome[Product] | None:
    with suppress(Exception):  # Whatever is wrong will show when the job runs.
        if task.resumes and (result := job.find(task)) is not None:
            return Outcome(task, "done", result)
    return None


def _failure(task: Task, error: Exception) -> Outcome[Product]:
    """Return a failed outcome with a readable error, and no traceback to keep samples in memory."""
    if isinstance(error, NwbcompError):
        error.__cause__ = error.__context__ = None
        return Outcome(task, "failed", error=error.with_traceback(None))
    if isinstance(error, BrokenExecutor) or type(error).__name__ in _WORKER_DIED:
        cause = "The worker was killed, perhaps for lack of memory. Run again with fewer jobs."
    elif isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename or 'Reading or writing failed'}: {error.strerror}."
    elif isinstance(error, MemoryError):
        cause = "There is not enough memory for the longest sweep. Use a larger machine."
    else:
        cause = f"An unexpected {type(error).__name__} occurred ({error}). Please report this."
    return Outcome(task, "failed", error=NwbcompError(" ".join(cause.split())))
