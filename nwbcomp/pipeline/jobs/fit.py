"""Models of one kind for many files, and their parameters as one table."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from nwbcomp.core.errors import FileError, InputError, NwbcompError, NwbcompWarning, warn
from nwbcomp.io.cell import Cell
from nwbcomp.io.destination import Destination
from nwbcomp.io.exclusions import is_exclusions
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.io.manifest import is_manifest
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.tables import refuse_existing
from nwbcomp.pipeline.cells import is_made_from, source_digests
from nwbcomp.pipeline.compensated_file import ExcludedError
from nwbcomp.pipeline.excluding import plain_stem
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.pipeline.planning import Task, find_inputs, plan


@dataclass
class FileModels:
    """What became of one file: the summary of each model, or why there is none."""

    input: Path
    output: Path | None = None
    models: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    excluded: bool = False


def fit_models(kind: AnalysisKind, task: Task, settings: Any, **opening: Any) -> FileModels:
    """Fit and store one file's models. `opening` is passed to `open_compensated`."""
    pair = task.given
    assert isinstance(pair, FilePair)
    with _outcome_of(pair.path) as outcome:
        opening["reading"] = pair.reading(opening["reading"])
        found = kind.run(pair.path, task.destination, settings, **opening)
        outcome.models, outcome.output = list(map(kind.to_json, found.results)), found.path
    return outcome


def stored_models(kind: AnalysisKind, path: Path) -> FileModels:
    """The latest stored model of each electrode."""
    with _outcome_of(path) as outcome:
        latest = {model.get("electrode"): model for model in map(kind.to_json, kind.load(path))}
        if not latest:
            raise FileError(f"it holds no {kind.model} model. Leave out --stored to fit one.")
        outcome.models = list(latest.values())
    return outcome


def plan_fits(
    kind: AnalysisKind,
    inputs: Sequence[Path],
    destination: Destination,
    reading: ReadOptions,
    others: Iterable[Path | None],
) -> list[Task]:
    """Each recording once, with its output. A cell must not enter a population twice.

    Of a recording and the outputs beside it, the compensated one is taken, or else the recording.
    The `others`, and manifests and exclusions in a folder, are no recordings.
    """
    families, namesakes = defaultdict(list), defaultdict[str, list[Path]](list)
    spared = list(filter(None, others))
    folder = [Path(destination.output)] if destination.output and destination.is_folder else []
    for path in find_inputs(inputs, spared + folder):
        if path not in inputs and (is_manifest(path) or is_exclusions(path)):
            spared.append(path)
        else:
            families[path.with_name(plain_stem(path))].append(path)
    for root, paths in families.items():
        compensated = [path for path in paths if path.name == f"{root.name}_compensated.nwb"]
        raw = [path for path in paths if path.stem == root.name]
        if compensated and raw and not any(is_made_from(compensated[0], one) for one in raw):
            warn([f"{compensated[0]} was not made from {raw[0]} as that is now, and is not used."])
            compensated = []
        kept = compensated or raw or paths[:1]
        spared += [path for path in paths if path not in kept]
        namesakes[root.name] += kept
    # An output may also lie in another folder of the inputs.
    for paths in namesakes.values():
        outputs = [path for path in paths if paths[1:] and source_digests(path)]
        spared += [p for p in paths if p not in inputs and any(is_made_from(o, p) for o in outputs)]
    planned = plan([path for path in inputs if path not in spared], destination, reading, spared)
    return renamed_outputs(planned, destination, kind.suffix)


def renamed_outputs(planned: list[Task], destination: Destination, suffix: str) -> list[Task]:
    """A plan names an output beside its input as a compensation's. These end in `suffix`."""
    is_named = destination.output is not None and not destination.is_folder
    return planned if is_named else [_renamed(task, suffix) for task in planned]


def fitted_files(kind: AnalysisKind, inputs: Sequence[Path]) -> list[Path]:
    """The files that are named, and those in the folders that hold a model or cannot be read."""

    def is_wanted(path: Path) -> bool:
        try:
            return path in inputs or (path.suffix.lower() == ".nwb" and bool(kind.load(path)))
        except NwbcompError:
            return True

    if found := list(filter(is_wanted, find_inputs(inputs))):
        return found
    article = "an" if kind.model[0] in "aeiou" else "a"
    raise FileError(f"no file holds {article} {kind.model} model. Leave out --stored to fit them.")


def check_table(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, a place where the table must not go."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"the table {path} is not named .csv. Name a CSV file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the table {path} is one of the inputs. Name another file.")
    refuse_existing([path], overwrite, "table")


def tabulate_models(outcomes: Sequence[FileModels]) -> pd.DataFrame:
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


def _renamed(task: Task, suffix: str) -> Task:
    if task.destination.output is None:
        return task
    output = Path(task.destination.output)
    beside = task.given.folder if isinstance(task.given, Cell) else task.files[0].parent
    if output.parent.resolve() == beside.resolve():
        output = output.with_stem(re.sub("_compensated$", f"_{suffix}", output.stem))
    return replace(task, destination=replace(task.destination, output=output))


@contextmanager
def _outcome_of(source: Path) -> Iterator[FileModels]:
    """Keep the failure or the warnings of the block, so that the other files go on."""
    outcome = FileModels(source)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NwbcompWarning)
        try:
            yield outcome
        except (NwbcompError, OSError) as error:
            outcome.error, outcome.excluded = str(error), isinstance(error, ExcludedError)
    outcome.warnings = [str(warning.message) for warning in caught]
