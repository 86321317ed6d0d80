"""Running a batch's tasks, here or on an executor, past any that fails."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from typing import Protocol, Self, TypeVar

from nwbcomp.core.errors import NwbcompError
from nwbcomp.pipeline.request import Progress

# What Pebble and Dask raise for a task whose worker died. Neither need be imported here.
_WORKER_DIED = ("ProcessExpired", "KilledWorker")


class _Sendable(Protocol):
    def anchored(self) -> Self: ...


Job = TypeVar("Job", bound=_Sendable)
Outcome = TypeVar("Outcome")


def run_tasks(
    work: Callable[[Job, Progress | None], Outcome],
    tasks: Sequence[Job],
    executor: Executor | None,
    progress: Progress | None,
) -> Generator[tuple[int, Outcome | Exception], None, None]:
    """Each task's place and its outcome as it finishes, or what became of its worker.

    Closing the generator cancels the rest.
    """
    report = progress or (lambda done, total: None)
    if executor is None:
        for index, task in enumerate(tasks):

            def within(done: float, total: float, before: int = index) -> None:
                report(before + done / total, len(tasks))

            yield index, work(task, within)
            report(index + 1, len(tasks))
        return
    futures = {executor.submit(work, one.anchored(), None): k for k, one in enumerate(tasks)}
    try:
        for count, future in enumerate(as_completed(futures), start=1):
            outcome: Outcome | Exception
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome
            report(count, len(tasks))
    finally:
        for future in futures:
            future.cancel()


def word_failure(error: Exception) -> str:
    """Why a task failed and what to do, on one line."""
    if isinstance(error, NwbcompError):
        cause = str(error)
    elif isinstance(error, BrokenExecutor) or type(error).__name__ in _WORKER_DIED:
        cause = "its worker was killed, perhaps for lack of memory. Run again with fewer jobs."
    elif isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename or 'reading or writing failed'}: {error.strerror}."
    elif isinstance(error, MemoryError):
        cause = "there is not enough memory for its longest sweep. Use a larger machine."
    else:
        cause = f"unexpected {type(error).__name__} ({error}). Please report this."
    return " ".join(cause.split())
