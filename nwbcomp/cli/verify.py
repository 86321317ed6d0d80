"""``nwbcomp verify``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Json, naming, quantity, wrong_call
from nwbcomp.cli.terminal import print_json, progress_bar, say


def verify(
    file: Annotated[Path, typer.Argument(help="A compensated NWB file.", readable=False)],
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
    from nwbcomp.pipeline import verification

    allowed = quantity(tolerance, "--tolerance")
    with wrong_call("--tolerance"):
        verification.tolerance_in_volts(allowed)
    with naming(file), progress_bar("Replaying") as progress:
        outcome = verification.verify(file, run, tolerance=allowed, progress=progress)
    if as_json:
        print_json(outcome.to_json())
    for check in [] if as_json else outcome.runs:
        line = f"{check.name}{f' ({check.method})' if check.method else ''}: "
        if check.ok:
            how = "replay" if check.estimate_repeated else "follow from their stored electrode"
            line += f"ok. The checksums match, and {check.replayed} sweeps {how} to within "
            say(f"{line}{check.largest_difference_mV or 0:.1g} mV.")
        else:
            say(f"{line}FAILED.")
        for text in (*check.problems, *check.notes):
            say(f"  {text}")
    if not outcome.ok:
        raise typer.Exit(1)
