"""The two shapes of an analysis's command: one file, or a population of cells.

A command declares its flags and passes their values here. Nothing heavy is imported until then.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from nwbcomp.cli.options import wrong_call
from nwbcomp.cli.terminal import fail, note, print_json, print_table, progress_bar, say, warn
from nwbcomp.core.errors import InputError
from nwbcomp.io.destination import Destination
from nwbcomp.report.sections import Formats, Table
from nwbcomp.pipeline.kinds import import_kind

if TYPE_CHECKING:
    from pandas import DataFrame

    from nwbcomp.pipeline.kinds.base import MeasuredFile
    from nwbcomp.pipeline.population import FileModels


def measure_file(
    name: str,
    file: Path,
    destination: Destination,
    choices: Mapping[str, Any],
    csv: Path | None = None,
    label: str = "Analysing",
    **opening: Any,
) -> "MeasuredFile":
    """Run the kind `name` on one file. `opening` is passed to `open_compensated`."""
    kind, overwrite = import_kind(name), destination.overwrite
    with wrong_call():
        settings = kind.settings(**choices)
        paths = kind.csv_paths(csv, file, destination, overwrite)
    with progress_bar(label) as progress:
        return kind.run(file, destination, settings, paths, overwrite, progress=progress, **opening)


def print_result(found: "MeasuredFile", as_json: bool, **entries: Any) -> None:
    """Print a file's result as text, or as JSON after its paths and any further `entries`."""
    if as_json:
        print_json({"input": found.source, "output": found.path, **entries, **found.to_json()})
    else:
        _print_parts(found.to_text())


def fit_population(
    name: str,
    inputs: Sequence[Path],
    destination: Destination,
    choices: Mapping[str, Any],
    csv: Path | None,
    stored: bool,
    as_json: bool,
    printed: Mapping[str, Formats],
    **opening: Any,
) -> None:
    """Fit the kind `name` to each file, or list what is `stored`, and print the `printed` tables.

    The kind's summary of a model holds at least its ``electrode``, ``model`` and ``warnings``.
    """
    from nwbcomp.io.tables import write_csv
    from nwbcomp.pipeline import population
    from nwbcomp.pipeline.excluding import checked_exclusions

    kind = import_kind(name)
    with wrong_call():
        settings = kind.settings(**choices)
        if stored and (destination.output or destination.in_place):
            raise InputError("--stored writes no NWB file. Leave out -o and --in-place.")
        if csv:
            population.check_table(csv, inputs, destination.overwrite)
        reading, exclude = opening["reading"], opening.get("exclude")
        tasks = (
            []
            if stored
            else population.plan_fits(kind, inputs, destination, reading, [csv, exclude])
        )
        if tasks:
            opening["exclude"] = checked_exclusions(exclude, [task.files[0] for task in tasks])
    outcomes = []
    for source in population.fitted_files(kind, inputs) if stored else ():
        outcomes.append(_tell(population.stored_models(kind, source)))
    with progress_bar("Fitting") as progress:
        for task in tasks:
            progress(len(outcomes), len(tasks))
            outcomes.append(_tell(population.fit_models(kind, task, settings, **opening)))
    table = population.tabulate_models(outcomes)
    if as_json:
        print_json({"files": [vars(outcome) for outcome in outcomes]})
    elif len(fitted := table[table["error"].isna()]):
        for title, formats in printed.items():
            if fitted[list(formats)].notna().any(axis=None):
                _print_parts([_with_mean(fitted, formats, title)])
    if csv:
        write_csv(table, csv, destination.overwrite)
        note(f"Wrote {csv}")
    if any(outcome.error and not outcome.excluded for outcome in outcomes):
        raise typer.Exit(1)


def _print_parts(parts: Iterable[str | Table]) -> None:
    for part in parts:
        if isinstance(part, Table):
            print_table(part.header, part.rows, part.caption)
        else:
            say(part)


def _tell(outcome: "FileModels") -> "FileModels":
    texts = [*outcome.warnings, *(text for model in outcome.models for text in model["warnings"])]
    for text in dict.fromkeys(texts):
        warn(f"{outcome.input}: {text}")
    if outcome.error:
        (note if outcome.excluded else fail)(f"{outcome.input}: {outcome.error}")
    elif outcome.output:
        note(f"Wrote {outcome.output}")
    return outcome


def _with_mean(models: "DataFrame", formats: Formats, title: str) -> Table:
    import pandas as pd

    labels = ["file", *(["electrode"] if models["file"].duplicated().any() else []), "model"]
    if len(models) > 1:
        spread = models[list(formats)].agg(["mean", "std"]).assign(file=["mean", "SD"])
        models = pd.concat([models, spread]).fillna(dict.fromkeys(labels, ""))
    return Table.of(models, {**{label: (label, "") for label in labels}, **formats}, title)
