"""The job of ``verify``: replaying the stored runs of many files."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import quantities as pq

from nwbcomp.core.errors import FileError
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.pipeline.discover import PathLike, Recordings, Sources, Wanted
from nwbcomp.pipeline.plan import Task, plan_tasks
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job, Outcome, run_job
from nwbcomp.pipeline.verification import Verification, tolerance_in_volts, verify


@dataclass(frozen=True)
class _VerifyJob(Job[Verification]):
    tolerance: pq.Quantity | None

    def run(self, task: Task, progress: Progress | None = None) -> Verification:
        if not task.given.files:
            raise FileError(
                "None of the cell's files holds a result. Name the folder of the outputs."
            )
        return verify(task.path, task.asked.run, tolerance=self.tolerance, progress=progress)


def verify_files(
    inputs: Recordings,
    run: str | None = None,
    *,
    cells: PathLike | None = None,
    one_cell: bool = False,
    tolerance: pq.Quantity | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[Outcome[Verification]], None] | None = None,
) -> list[Outcome[Verification]]:
    """Replay the runs of many files, as `verify` does for one. Nothing is written.

    Parameters
    ----------
    inputs : path, URL or open NWB file; or a list of them
        Files, and folders, from which every NWB file that holds a result is taken.
    run : str, optional
        The name of the run to check. By default, all are checked.
    cells, one_cell : optional
        Which files belong to one cell, as for `compensate_files`. Each file is checked by itself.
    tolerance : Quantity, optional
        The largest difference allowed between a stored and a replayed trace; by default 0.01 mV.
    executor, progress, on_outcome : optional
        As for `compensate_files`, but `on_outcome` is given each `Outcome`.

    Returns
    -------
    list of Outcome
        The outcome for each file. Its ``result`` is true if the file passed every check.

    Examples
    --------
    >>> _ = nwbcomp.compensate_file("cell.nwb", sweeps="0-1")
    >>> [(outcome.label, outcome.result.ok) for outcome in nwbcomp.verify_files(".")]
    [('cell_compensated.nwb', True)]
    """
    tolerance_in_volts(tolerance)
    sources = Sources.of(inputs, cells, one_cell, wanted=Wanted.RESULTS)
    tasks = plan_tasks(sources, Request.of(run=run))
    files = [[replace(t, given=FilePair(file)) for file in t.given.files] or [t] for t in tasks]
    tasks = [task for own in files for task in own]
    return run_job(_VerifyJob(tolerance), tasks, executor, progress, on_outcome)
