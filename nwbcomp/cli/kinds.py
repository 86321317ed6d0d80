"""Code shared by the commands that analyse one recording. Slow imports wait until needed."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from nwbcomp.cli.options import wrong_call
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import fail, note, print_json, print_table, progress_bar, say, warn
from nwbcomp.pipeline.kinds import import_kind
from nwbcomp.report.sections import Table

if TYPE_CHECKING:
    from nwbcomp.pipeline.jobs.measure import MeasuredFile
    from nwbcomp.pipeline.run import Outcome


def measure_one(
    context: typer.Context,
    name: str,
    file: str,
    choices: Mapping[str, Any],
    output: Path | None = None,
    in_place: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> "MeasuredFile":
    """Run the analysis `name` on one file and store it. `options` are passed to `measure_file`."""
    from nwbcomp.pipeline.jobs.measure import measure_file
    from nwbcomp.pipeline.plan import Destination
    from nwbcomp.pipeline.request import Request

    kind, tables = import_kind(name), {key: options.pop(key, None) for key in ("csv", "exclude")}
    options |= vars(reading_options(context))
    with wrong_call():
        settings, place = kind.settings(**choices), Destination(output, in_place, overwrite)
        Request.of(**options)
    with progress_bar("Analysing") as progress:
        options |= tables | {"overwrite": overwrite, "progress": progress}
        return measure_file(kind, file, place, settings, **options)


def tell_fit(outcome: "Outcome", has_warned: bool = False) -> None:
    """Print the warnings of one cell's fit, and then its error or its output.

    If the fit `has_warned` as it ran, a new model's warnings are not printed again.
    """
    from nwbcomp.pipeline.jobs.fit import describe_fits

    file = describe_fits(outcome)
    models = [] if has_warned and outcome.status == "new" else file["models"]
    texts = [*file["warnings"], *(text for model in models for text in model["warnings"])]
    for text in dict.fromkeys(texts):
        warn(f"{outcome.label}: {text}")
    if outcome.error:
        (note if file["excluded"] else fail)(f"{outcome.label}: {outcome.error}")
    elif outcome.output:
        is_new = outcome.status == "new"
        note(
            f"Wrote {outcome.output}." if is_new else f"Kept {outcome.output}, which is up to date."
        )


def print_result(found: "MeasuredFile", as_json: bool, **entries: Any) -> None:
    """Print a file's only result as text, or as JSON with its output path and any `entries`."""
    (result,) = found.results
    if as_json:
        print_json({**entries, "output": found.path, **found.kind.to_json(result)})
    else:
        print_parts(found.kind.to_text(result))


def print_parts(parts: Iterable[str | Table]) -> None:
    """Print lines and tables."""
    for part in parts:
        if isinstance(part, Table):
            print_table(part.header, part.rows, part.caption)
        else:
            say(part)
