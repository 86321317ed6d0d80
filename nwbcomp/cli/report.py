"""``nwbcomp report``."""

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
    help="The page, by default beside the file. For a batch, a folder; by default ./reports.",
    readable=False,
)


def report(
    context: typer.Context,
    inputs: Inputs = None,
    output: Annotated[Path | None, _OUTPUT] = None,
    overwrite: Overwrite = False,
    run: Run = None,
) -> None:
    """Write a self-contained HTML page on a compensation, in which every sweep can be explored.

    Several files or a folder get a page each, and an index. A recording without a stored
    compensation is compensated for its page, with the default method.
    """
    from nwbcomp.pipeline.jobs.report import INDEX, write_reports

    with running(context, inputs, "Writing pages") as batch:
        outcomes = write_reports(
            output=output, run=run, overwrite=overwrite, on_outcome=_tell, **batch
        )
    if is_batch(context, inputs):
        note(f"Wrote the index {(output or Path('reports')) / INDEX}")
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)


def _tell(outcome: "Outcome") -> None:
    if outcome.result:
        failure = outcome.result.failure.removesuffix(".")
        failure = failure and f" The cell fails quality control: {failure}."
        say(f"{outcome.output}: {outcome.result.headline}.{failure}")
    else:
        fail(f"{outcome.label}: {outcome.error}")
