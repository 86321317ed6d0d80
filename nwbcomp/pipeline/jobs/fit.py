"""The job of ``fit``: models for many recordings or cells, with their parameters in one table."""

import inspect
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.tables import csv_text
from nwbcomp.pipeline.compensated_file import ExcludedError, load_analyses
from nwbcomp.pipeline.discover import PathLike, Paths, Recordings, Sources, Wanted
from nwbcomp.pipeline.excluding import list_names
from nwbcomp.pipeline.jobs.measure import MeasuredFile, MeasureJob, plan_measurements
from nwbcomp.pipeline.kinds import import_kind
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.pipeline.outputs import check_output, write_text
from nwbcomp.pipeline.plan import Destination, Task, claim_for_all, name_stale_outputs, plan_tasks
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job, Outcome, check_not_all_refused, run_job

_MODELS = ("eif", "gif", "perisomatic")


class _NoModel(FileError):
    """A file holds no model of the requested type."""


@dataclass(frozen=True)
class _StoredModels(Job[MeasuredFile]):
    """The job that returns the latest stored model of each electrode."""

    kind: AnalysisKind

    def run(self, task: Task, progress: Progress | None = None) -> MeasuredFile:
        stored = [one for file in task.given.files for one in load_analyses(file, self.kind.name)]
        if not (latest := {one.parameters.get("electrode"): one for one in stored}):
            raise _NoModel(
                f"The file holds no {self.kind.model} model. Leave out `stored=True` to fit one."
            )
        found = MeasuredFile(self.kind, task.path, list(latest.values()))
        _ = found.results  # A damaged model must fail here, not when the table is made.
        return found


def fit_files(
    model: str,
    inputs: Recordings,
    output: PathLike | None = None,
    *,
    cells: PathLike | None = None,
    one_cell: bool = False,
    csv: PathLike | None = None,
    exclude: Paths | None = None,
    stored: bool = False,
    in_place: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
    progress: Progress | None = None,
    on_outcome: Callable[[Outcome[MeasuredFile]], None] | None = None,
    **options: Any,
) -> list[Outcome[MeasuredFile]]:
    """Fit and store a model for each recording or cell. Calling again resumes a batch.

    Parameters
    ----------
    model : {"eif", "gif", "perisomatic"}
        The type of model.
    inputs : path, URL or open NWB file; or a list of them
        Files, and folders, which are searched to any depth.
    output : path, optional
        A folder for the NWB files. By default each goes beside its input.
    cells, one_cell : optional
        Which files belong to one cell, as for `compensate_files`.
    csv : path, optional
        A CSV table to write, with a row for each model and each failure. Its column ``cell``
        matches that of `analyze_files`.
    exclude : path or paths, optional
        Tables of cells and sweeps to leave out, with the columns ``cell``, ``sweep`` and
        ``reason``.
    stored : bool
        Return the models that are stored in the files, without fitting.
    in_place : bool
        Add to each input itself, which must be NWB.
    overwrite : bool
        Repeat work that is already done, and replace existing outputs of nwbcomp.
    executor : concurrent.futures.Executor, optional
        Where the work is done, as for `compensate_files`. Perisomatic models are fitted one after
        another, and the executor runs each model's search.
    progress : callable, optional
        Called as ``progress(done, total)``, in files or cells.
    on_outcome : callable, optional
        Called with each `Outcome` as soon as it is known.
    **options
        As for `fit_eif_file`, `fit_gif_file` or `fit_perisomatic_file`. A ``morphology`` may be a
        folder with an SWC or ``.asc`` file named after each cell.

    Returns
    -------
    list of Outcome
        The outcome for each recording or cell. Its ``result.results`` is what the function for one
        file, such as `fit_eif_file`, returns.

    Examples
    --------
    >>> (outcome,) = nwbcomp.fit_files("eif", ".", sweeps="noise_0", refractory=False, hold_out=0)
    >>> outcome.output.name, round(float(outcome.result.results[0].model.capacitance), -1)
    ('cell_eif.nwb', 100.0)
    """
    if model not in _MODELS:
        raise InputError(f"There is no model {model!r}. Use {' or '.join(_MODELS)}.")
    if stored and (output or in_place):
        raise InputError(
            "With `stored=True` no NWB file is written. Leave out `output=` and `in_place=True`."
        )
    if csv is not None and Path(csv).suffix.lower() != ".csv":
        raise InputError(f"The table {csv} is not named .csv. Name a CSV file.")
    kind = import_kind(model)
    job: Job[MeasuredFile]
    if model == "perisomatic" and not stored:
        from nwbcomp.pipeline.jobs.perisomatic import PerisomaticJob

        (job, options), executor = PerisomaticJob.of(executor=executor, **options), None
    else:
        chosen = options.keys() & inspect.getfullargspec(kind.settings).args
        settings = kind.settings(**{key: options.pop(key) for key in chosen})
        job = _StoredModels(kind) if stored else MeasureJob(kind, settings)
    wanted = Wanted.RESULTS if stored else Wanted.RECORDINGS
    sources, request = Sources.of(inputs, cells, one_cell, wanted=wanted), Request.of(**options)
    place = Destination(output, in_place, overwrite, resumes=sources.is_batch)
    tasks = (
        [replace(task, names=tuple(list_names(task))) for task in plan_tasks(sources, request)]
        if stored
        else plan_measurements(kind, sources, request, place, exclude)
    )
    if tasks[1:] and getattr(job, "searching", {}).get("checkpoint"):
        raise InputError("Each cell keeps its own checkpoint. Leave out `checkpoint=`.")
    if csv is not None:
        check_output(Path(csv), claim_for_all(model, tasks, overwrite))

    def is_wanted(outcome: Outcome[MeasuredFile]) -> bool:
        """Return whether to report an outcome. Files in a folder need not hold a model."""
        return not isinstance(outcome.error, _NoModel) or outcome.task.path in sources.paths

    def tell(outcome: Outcome[MeasuredFile]) -> None:
        if on_outcome and is_wanted(outcome):
            on_outcome(outcome)

    if not (outcomes := list(filter(is_wanted, run_job(job, tasks, executor, progress, tell)))):
        raise FileError(
            f"No file holds any {kind.model} model. Leave out `stored=True` to fit them."
        )
    name_stale_outputs(model, tasks, output)
    if csv is not None:
        check_not_all_refused(outcomes, csv)
        table = csv_text(tabulate_models(outcomes))
        write_text(Path(csv), table, claim_for_all(model, tasks, overwrite))
    return outcomes


def describe_fits(outcome: Outcome[MeasuredFile]) -> dict[str, Any]:
    """Return one recording's outcome as plain values, with a summary of each model."""
    found = outcome.result
    return {
        "input": outcome.task.path,
        "cell": outcome.task.names[0],
        "output": outcome.output,
        "status": outcome.status,
        "models": list(map(found.kind.to_json, found.results)) if found else [],
        "warnings": list(found.warnings) if found else [],
        "error": outcome.error and str(outcome.error),
        "excluded": isinstance(outcome.error, ExcludedError),
    }


def tabulate_models(outcomes: Sequence[Outcome[MeasuredFile]]) -> pd.DataFrame:
    """Return a row for each model, and a row with the error for each recording that gave none."""
    frame = pd.DataFrame(
        {"file": outcome.label, "cell": file["cell"]}
        | {k: v for k, v in model.items() if pd.api.types.is_scalar(v)}
        | {"warnings": " ".join([*file["warnings"], *model.get("warnings", ())])}
        | {"error": file["error"]}
        for outcome, file in zip(outcomes, map(describe_fits, outcomes), strict=True)
        for model in file["models"] or [{}]
    )
    last = ["warnings", "error"]
    return frame[[*frame.columns.drop(last), *last]]
