"""Integrate-and-fire models of many files, and their parameters as one table."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nwbcomp.core.errors import FileError, InputError, NwbcompError, NwbcompWarning
from nwbcomp.io.destination import Destination
from nwbcomp.models.eif.model import MEANINGS
from nwbcomp.workflows.eif import SUFFIX
from nwbcomp.workflows.eif_storage import SCORES, Fit, stored_fits
from nwbcomp.workflows.planning import Task, find_inputs, plan

# The endings that the commands give their outputs.
_DERIVED = re.compile(r"(_(compensated|analyzed|impedance|eif|perisomatic))+$")
_WITHOUT_ERROR = ("reset", "refractory_period", "onset_margin", "rise_time", "peak")


@dataclass
class Outcome:
    """What became of one file: a `summary` of each model, or why there is none."""

    input: Path
    output: Path | None = None
    models: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None

    @classmethod
    def of(cls, source: Path, work: Callable[[], Sequence[Fit]]) -> "Outcome":
        """Do `work`, keeping its failure or its warnings, so that the other files go on."""
        outcome = cls(source)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NwbcompWarning)
            try:
                outcome.models = [summary(fit) for fit in work()]
            except (NwbcompError, OSError) as error:
                outcome.error = str(error)
        outcome.warnings = [str(warning.message) for warning in caught]
        return outcome


def tasks(inputs: Sequence[Path], destination: Destination, table: Path | None) -> list[Task]:
    """Each recording once, with its output. A cell must not enter a population twice.

    Of a recording and the outputs beside it, the compensated one is taken, or else the recording.
    """
    families = defaultdict(list)
    for path in find_inputs(inputs):
        stem = _DERIVED.sub("", path.stem) if path.suffix == ".nwb" else path.stem
        families[path.with_name(stem or path.stem)].append(path)
    spared = [table] if table else []
    for root, paths in families.items():
        compensated = [path for path in paths if path.name == f"{root.name}_compensated.nwb"]
        kept = compensated or [path for path in paths if path.stem == root.name] or paths[:1]
        spared += [path for path in paths if path not in kept]
    planned = plan([path for path in inputs if path not in spared], destination, spared)
    is_named = destination.output is not None and not destination.is_folder
    return planned if is_named else [_renamed(task) for task in planned]


def fitted_files(inputs: Sequence[Path]) -> list[Path]:
    """The files that are named, and those in the folders that hold a model or cannot be read."""

    def is_wanted(path: Path) -> bool:
        try:
            return path in inputs or (path.suffix.lower() == ".nwb" and bool(stored_fits(path)))
        except NwbcompError:
            return True

    if found := list(filter(is_wanted, find_inputs(inputs))):
        return found
    raise FileError("no file holds an integrate-and-fire model. Leave out --stored to fit them.")


def latest_fits(path: Path) -> list[Fit]:
    """The latest stored model of each electrode."""
    if fits := {fit.electrode: fit for fit in stored_fits(path)}:
        return list(fits.values())
    raise FileError("it holds no integrate-and-fire model. Leave out --stored to fit one.")


def check_table(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, a place where the table must not go."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"the table {path} is not named .csv. Name a CSV file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the table {path} is one of the inputs. Name another file.")
    if path.exists() and not overwrite:
        raise FileError(f"{path} exists already. Name another table, or pass --overwrite.")


def summary(fit: Fit) -> dict[str, Any]:
    """One model as plain values, each name ending in its unit; NaN for what it does not have."""
    measured, parameters = fit.measurement, fit.model.parameters
    row: dict[str, Any] = {
        "name": fit.name,
        "electrode": fit.electrode,
        "run": fit.run,
        "model": "rEIF" if fit.model.refractory else "EIF",
        "refined": bool(measured.refined),
        "fitted_spikes": measured.spike_count,
        "fitted_s": float(measured.duration),
        "held_out_s": fit.evaluation.sweeps["duration_ms"].sum() / 1e3 if fit.evaluation else 0.0,
    }
    for name, meaning in MEANINGS.items():
        row[f"{name}_{meaning.unit}"] = float(parameters.get(name, np.nan))
        if name not in _WITHOUT_ERROR:
            row[f"{name}_error_{meaning.unit}"] = float(measured.errors.get(name, np.nan))
    for name, unit in SCORES.items():
        row[f"{name}_{unit}" if unit else name] = float(getattr(fit.evaluation, name, np.nan))
    return row | {"warnings": list(measured.warnings)}


def population(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """A row for each model, and one with the reason for each file that gave none."""
    frame = pd.DataFrame(
        {"file": str(outcome.input), **model}
        | {"warnings": " ".join([*outcome.warnings, *model.get("warnings", ())])}
        | {"error": outcome.error}
        for outcome in outcomes
        for model in outcome.models or [{}]
    )
    last = ["warnings", "error"]
    return frame[[*frame.columns.drop(last), *last]]


def _renamed(task: Task) -> Task:
    """The plan names an output beside its input as a compensation's."""
    if task.destination.output is None:
        return task
    output = Path(task.destination.output)
    if output.parent.resolve() == task.source.parent.resolve():
        output = output.with_stem(re.sub("_compensated$", f"_{SUFFIX}", output.stem))
    return replace(task, destination=replace(task.destination, output=output))
