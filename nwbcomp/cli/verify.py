"""``nwbcomp verify``."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from nwbcomp.cli.batch import Inputs, is_batch, running
from nwbcomp.cli.options import Json, quantity
from nwbcomp.cli.terminal import fail, print_json, say

if TYPE_CHECKING:
    from nwbcomp.pipeline.run import Outcome


def verify(
    context: typer.Context,
    inputs: Inputs = None,
    run: Annotated[
        str | None, typer.Option(metavar="NAME", help="One run to check; by default all.")
    ] = None,
    tolerance: Annotated[
        str, typer.Option(metavar="VOLTAGE", help="How far a replayed trace may differ.")
    ] = "0.01mV",
    as_json: Json = False,
) -> None:
    """Check the raw samples against their checksums, and replay each run from the file alone.

    A run of an older version of its method is checked with its stored electrode instead.
    Exits with 1 if anything differs or cannot be replayed.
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
            how = "replay" if check.estimate_repeated else "follow from their stored electrode"
            line += f"ok. The checksums match, and {check.replayed} sweeps {how} to within "
            say(f"{line}{check.largest_difference_mV or 0:.1g} mV.")
        else:
            say(f"{line}FAILED.")
        for text in (*check.problems, *check.notes):
            say(f"  {text}")
