"""The command ``nwbcomp verify``."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from nwbcomp.cli.batch import Inputs, is_batch, running
from nwbcomp.cli.options import Json, quantity
from nwbcomp.cli.terminal import fail, print_json, say
from nwbcomp.report.sections import counted

if TYPE_CHECKING:
    from nwbcomp.pipeline.run import Outcome


def verify(
    context: typer.Context,
    inputs: Inputs = None,
    run: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The run (stored compensation) to check. By default, all are checked.",
        ),
    ] = None,
    tolerance: Annotated[
        str,
        typer.Option(
            metavar="VOLTAGE",
            help="The largest difference allowed between a stored and a recomputed trace.",
        ),
    ] = "0.01mV",
    as_json: Json = False,
) -> None:
    """Check that the raw samples are unchanged, and replay (recompute) each stored compensation.

    If a run was made by an older version of its method, its stored electrode estimate is applied
    again instead. The command exits with status 1 if anything differs or cannot be recomputed.
    """
    from nwbcomp.pipeline.jobs.verify import verify_files

    allowed, several = (
        quantity(tolerance, "--tolerance"),
        context.obj["one_cell"] or is_batch(context, inputs),
    )
    tell = partial(_tell, quiet=as_json, several=several)
    with running(context, inputs, "Replaying") as batch:
        outcomes = verify_files(run=run, tolerance=allowed, on_outcome=tell, **batch)
    files = [
        {"ok": False, "runs": []}
        | (outcome.result.to_json() if outcome.result is not None else {})
        | {"file": outcome.label, "error": outcome.error and str(outcome.error)}
        for outcome in outcomes
    ]
    if as_json:
        print_json({"files": files} if several else files[0])
    if not all(file["ok"] for file in files):
        raise typer.Exit(1)


def _tell(outcome: "Outcome", quiet: bool, several: bool) -> None:
    if outcome.result is None:
        fail(f"{outcome.label}: {outcome.error}")
        return
    for check in [] if quiet else outcome.result.runs:
        line = f"{outcome.label}: " * several
        line += f"{check.name}{f' ({check.method})' if check.method else ''}: "
        if check.ok:
            how = "replayed" if check.estimate_repeated else "rebuilt from the stored estimate"
            line += (
                f"ok. The checksums match, and {counted(check.replayed, 'sweep')} could be {how} "
                "to within "
            )
            say(f"{line}{check.largest_difference_mV or 0:.1g} mV.")
        else:
            say(f"{line}FAILED.")
        for text in (*check.problems, *check.notes):
            say(f"  {text}")
