"""The command ``nwbcomp report``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nwbcomp.cli.batch import Inputs, is_batch, running
from nwbcomp.cli.options import Overwrite, Run
from nwbcomp.cli.terminal import fail, note, say

if TYPE_CHECKING:
    from nwbcomp.pipeline.run import Outcome

_OUTPUT = typer.Option(
    "--output",
    "-o",
    metavar="PAGE.html",
    help=(
        "The HTML file to write, by default beside the input. For several inputs, give a folder; "
        "the default is ./reports."
    ),
    readable=False,
)


def report(
    context: typer.Context,
    inputs: Inputs = None,
    output: Annotated[Path | None, _OUTPUT] = None,
    overwrite: Overwrite = False,
    run: Run = None,
) -> None:
    """Write a self-contained HTML report on a compensation, in which you can explore every sweep.

    With several files or a folder, each recording gets a report, and an index lists them. A raw
    recording is compensated with the default method for its report, and that result is not stored.
    """
    from nwbcomp.pipeline.jobs.report import INDEX, write_reports

    with running(context, inputs, "Writing pages") as batch:
        outcomes = write_reports(
            output=output, run=run, overwrite=overwrite, on_outcome=_tell, **batch
        )
    if is_batch(context, inputs):
        note(f"Wrote the index {(output or Path('reports')) / INDEX}.")
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)


def _tell(outcome: "Outcome") -> None:
    if outcome.result:
        failure = outcome.result.failure
        failure = failure and f" The cell fails quality control. {failure}"
        say(f"{outcome.output}: {outcome.result.headline}.{failure}")
    else:
        fail(f"{outcome.label}: {outcome.error}")
