"""The job of ``membrane-test``: the membrane tests in many recordings or cells."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import quantities as pq

from nwbcomp.analysis.membrane.command import NO_TEST_STEP
from nwbcomp.analysis.membrane.measurement import checked_lowpass
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.errors import EstimationError
from nwbcomp.io.formats import open_recording
from nwbcomp.pipeline.discover import PathLike, Recordings, Sources
from nwbcomp.pipeline.membrane_tests import find_membrane_tests
from nwbcomp.pipeline.plan import Task, plan_tasks
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job, Outcome, run_job

Tests = tuple[MembraneTestRecord, ...]


@dataclass(frozen=True)
class _MembraneTestJob(Job[Tests]):
    lowpass: pq.Quantity | None

    def run(self, task: Task, progress: Progress | None = None) -> Tests:
        with open_recording(task.source, task.request.reading) as recording:
            sweeps = recording.sweeps
            # A table of numbers does not say which clamp mode it is in.
            is_marked = any(sweep.clamp for sweep in sweeps)
            if found := find_membrane_tests(sweeps, self.lowpass, tries_all=not is_marked):
                return found
        if not any(sweep.voltage and sweep.current for sweep in sweeps):
            raise EstimationError(
                "The file lacks the voltage command or the current, and a membrane test needs both."
            )
        raise EstimationError(
            "This does not look like voltage clamp. " * (not is_marked) + NO_TEST_STEP
        )


def measure_membrane_tests(
    inputs: Recordings,
    *,
    cells: PathLike | None = None,
    one_cell: bool = False,
    lowpass: pq.Quantity | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[Outcome[Tests]], None] | None = None,
    **reading: Any,
) -> list[Outcome[Tests]]:
    """Measure the membrane tests in each recording or cell. Nothing is written.

    Parameters
    ----------
    inputs : path, URL or open NWB file; or a list of them
        Files, and folders, which are searched to any depth.
    cells, one_cell : optional
        Which files belong to one cell, as for `compensate_files`.
    lowpass : Quantity, optional
        The corner frequency of the current's filter, in any unit. By default it is read from the
        file, or else fitted.
    executor, progress, on_outcome : optional
        As for `compensate_files`, but `on_outcome` is given each `Outcome`.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    list of Outcome
        The outcome for each recording or cell. Its ``result`` lists the tests. A test has its
        measured values in ``figures``, such as ``access_resistance``, in SI units. A test that
        cannot be used has a ``reason`` instead.

    Examples
    --------
    >>> nwbcomp.measure_membrane_tests("cell.nwb", sweeps="step_0")
    [<cell.nwb: failed. This does not look like voltage clamp. ...>]
    """
    checked_lowpass(lowpass)
    tasks = plan_tasks(Sources.of(inputs, cells, one_cell), Request.of(**reading))
    return run_job(_MembraneTestJob(lowpass), tasks, executor, progress, on_outcome)
