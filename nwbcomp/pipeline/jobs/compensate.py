"""The job of ``compensate``: removing the voltage drop from recordings, and storing the result."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.clamp import unused_tests
from nwbcomp.core.errors import InputError, warn
from nwbcomp.io.nwb.clamp_runs import StoredCorrection, all_runs
from nwbcomp.io.nwb.draft import open_stored
from nwbcomp.io.nwb.writing import NothingCompensated
from nwbcomp.io.tables import csv_text
from nwbcomp.pipeline.compensation import add_run
from nwbcomp.pipeline.discover import PathLike, Paths, Recordings, Sources
from nwbcomp.pipeline.outputs import check_output, listed_details, write_text
from nwbcomp.pipeline.plan import Destination, Task, claim_for_all, name_stale_outputs, plan_tasks
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job, Outcome, run_job
from nwbcomp.pipeline.summary import FileSummary, SweepSummary, summarise_sweeps

# A resumed batch reads these from the list of outputs, since the NWB file does not hold them.
_NOTED = "warnings", "missing_for_dandi"


class CompensateJob(Job[FileSummary]):
    """The job that stores a recording with a new run."""

    def find(self, task: Task) -> FileSummary | None:
        assert task.output
        with open_stored(task.output) as file:
            runs = [run for run in (all_runs(file) if file else ()) if task.stamp.is_of(run)]
            compensations = [run for run in runs if not isinstance(run, StoredCorrection)][-1:]
            corrections = [run for run in runs if isinstance(run, StoredCorrection)][-1:]
            if not runs:
                return None
            first = (compensations or corrections)[0]
            records = (own[0].sweeps if own else [] for own in (compensations, corrections))
            noted = listed_details(task.output)
            return FileSummary(
                task.path,
                task.output,
                "done",
                first.name,
                first.recipe.method,
                sweeps=summarise_sweeps(*records),
                membrane_tests=first.recipe.membrane_tests,
                correction=corrections[0].name if corrections else None,
                **{key: noted.get(key, ()) for key in _NOTED},
            )

    def run(self, task: Task, progress: Progress | None = None) -> FileSummary:
        request, stamp, noted = task.request, task.stamp, dict[str, Any]()
        with task.drafting(task.claim("compensate", task.asked.digest(), noted)) as draft:
            summary = add_run(task.source, draft, request, stamp, progress)
            noted |= {key: getattr(summary, key) for key in _NOTED}
        return summary


def compensate_file(
    source: Recordings,
    output: PathLike | None = None,
    method: str | Compensator = "robust",
    *,
    in_place: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> FileSummary:
    """Compensate a recording's sweeps, and store the result with the recording as NWB.

    The output is written completely or not at all. Memory use depends on the longest sweep, not on
    the size of the file.

    Parameters
    ----------
    source : path, URL or open NWB file; or a list of them
        An NWB file, which is copied and added to, or any other format that `read` takes. A list of
        files, or a folder, is one cell. Its files are joined as by `read`, but a file that cannot
        be read is left out with a warning.
    output : path, optional
        A file or a folder. By default, ``<name>_compensated.nwb`` beside the source.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted instance is not fitted again.
    in_place : bool
        Add to the source itself, beside any earlier run.
    overwrite : bool
        Replace an existing output of nwbcomp. No other file is ever replaced.
    progress : callable, optional
        Called as ``progress(done, total)``.
    **options
        ``calibration``: another file, or sweeps of this file such as ``"0-2"``, from which the
        electrode is estimated for all the sweeps. ``calibration_sweeps``: the sweeps to use in that
        file. ``name``: the name of the run; by default ``compensation``, numbered if that name is
        taken. ``junction_potential``, ``holding_current``, ``bridge_balance`` and ``tolerance``:
        quantities, as for `compensate`. The options of `read` are accepted too, such as ``sweeps``.

        ``voltage_clamp=True`` also corrects the sweeps in voltage clamp for the series resistance.
        ``reversal``, ``target``, ``series_compensation`` and ``whole_cell_capacitance`` are then as
        for `correct_series_resistance`. That function's ``lowpass`` and ``method`` are called
        ``bandwidth`` and ``clamp_method`` here. The default method's ``resistance`` and ``lowpass``
        apply to both clamp modes.

    Returns
    -------
    FileSummary
        The `output`, and each sweep's status, resistance in megaohms, verdict and warnings.

    Raises
    ------
    FileError
        If the source cannot be read, or the output exists or cannot be written.
    EstimationError
        If no sweep can be compensated. Nothing is written then.

    Warns
    -----
    NwbcompWarning
        For each distinct warning, and each sweep in current clamp that is skipped.

    Examples
    --------
    >>> summary = nwbcomp.compensate_file("cell.nwb", sweeps="0-1")
    >>> summary.output.name, [round(sweep.resistance_MOhm) for sweep in summary.sweeps]
    ('cell_compensated.nwb', [25, 25])
    """
    place, request = Destination(output, in_place, overwrite), Request.of(method, **options)
    (task,) = plan_tasks(Sources.single(source), request, place, "compensated")
    summary = _summarise(Outcome(task, "new", CompensateJob().run(task, progress)))
    texts = [*summary.warnings, *unused_tests(summary.membrane_tests)]
    for sweep in (sweep for sweep in summary.sweeps if not sweep.is_clamped):
        texts += [f"{sweep.name} was skipped. {sweep.reason}"] if sweep.reason else sweep.warnings
    warn(texts)
    return summary


def compensate_files(
    inputs: Recordings,
    output: PathLike | None = None,
    method: str | Compensator = "robust",
    *,
    cells: PathLike | None = None,
    one_cell: bool = False,
    in_place: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
    summary: PathLike | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[FileSummary], None] | None = None,
    resume: bool = True,
    ignore: Paths | None = None,
    **options: Any,
) -> list[FileSummary]:
    """Compensate many recordings. A recording that fails does not stop the others.

    An output that is up to date is left alone, so calling again resumes a batch that was
    interrupted. An output is written again if its recording or manifest has changed.

    Parameters
    ----------
    inputs : path, URL or open NWB file; or a list of them
        Files, and folders, which are searched to any depth.
    output : path, optional
        A folder for the results, in which the input's subfolders are recreated. By default each
        result goes beside its input, as ``<name>_compensated.nwb``.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted instance is not fitted again.
    cells : path or "folders", optional
        Join the files of each cell into one output, named after the cell. With ``"folders"``, each
        folder is a cell. Otherwise this is a manifest: a table with the columns ``file`` and
        ``cell``, and any further columns for metadata. With a manifest, `inputs` may be empty. If
        inputs are given, only the cells with a file among them are used.
    one_cell : bool
        Join all the inputs into one output.
    in_place : bool
        Add to each input itself, which must be NWB.
    overwrite : bool
        Repeat work that is already done, and replace existing outputs of nwbcomp.
    executor : concurrent.futures.Executor, optional
        Where the files are compensated: a pool of processes, or Dask's ``client.get_executor()``.
        Its workers must see the same paths. By default, one after another in this process.
    summary : path, optional
        A CSV file to write, with a line for each input.
    progress : callable, optional
        Called as ``progress(done, total)``, in files.
    on_outcome : callable, optional
        Called with each `FileSummary` as soon as it is known.
    resume : bool
        If false, an existing output is an error, and with `in_place` another run is added.
    ignore : path or paths, optional
        Other input files, such as a rig file. They are never read as recordings or replaced.
    **options : optional
        As for `compensate_file`: ``calibration``, ``junction_potential``, ``sweeps`` and so on.

    Returns
    -------
    list of FileSummary
        A summary for each input, in order, with its ``status``, ``output`` and ``sweeps``.
        Resistances are in MOhm and residual errors in mV. Failures and warnings are reported in the
        summaries, and are not raised.

    Examples
    --------
    >>> (file,) = nwbcomp.compensate_files(["cell.nwb"], "compensated", sweeps="step_0")
    >>> file.status, file.output.name, round(file.sweeps[0].resistance_MOhm)
    ('compensated', 'cell.nwb', 25)
    >>> nwbcomp.compensate_files(["cell.nwb"], "compensated", sweeps="step_0")[0].status
    'done'
    """
    place, request = Destination(output, in_place, overwrite, resume), Request.of(method, **options)
    tasks = plan_tasks(Sources.of(inputs, cells, one_cell, ignore), request, place, "compensated")
    if summary is not None:
        if Path(summary).suffix.lower() != ".csv":
            raise InputError(f"The summary {summary} is not named .csv. Name a CSV file.")
        # Several batches may share a folder. The summary then describes the latest batch.
        check_output(Path(summary), claim_for_all("summary", tasks, overwrite=True))

    def tell(outcome: Outcome[FileSummary]) -> None:
        if on_outcome:
            on_outcome(_summarise(outcome))

    files = list(map(_summarise, run_job(CompensateJob(), tasks, executor, progress, tell)))
    name_stale_outputs("compensate", tasks, output)
    if summary is not None:
        import pandas as pd

        table = csv_text(pd.DataFrame([file.row() for file in files]))
        write_text(Path(summary), table, claim_for_all("summary", tasks, overwrite=True))
    return files


def _summarise(outcome: Outcome[FileSummary]) -> FileSummary:
    """Return an outcome's summary, with the paths as the user gave them."""
    task, error = outcome.task, outcome.error
    records = error.sweeps if isinstance(error, NothingCompensated) else []
    failed = FileSummary(task.path, None, "failed", error=str(error))
    summary = outcome.result or replace(failed, sweeps=list(map(SweepSummary.of, records)))
    inputs = outcome.inputs if task.cell else (task.path,)
    return replace(summary, input=task.path, output=outcome.output, cell=task.cell, inputs=inputs)
