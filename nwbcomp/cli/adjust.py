"""The command ``nwbcomp adjust``."""

from typing import Annotated

import typer

from nwbcomp.cli import options
from nwbcomp.cli.options import quantity
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import print_json, say, warn

_INPUTS = typer.Argument(metavar="INPUT", help="A recording, or the files of one cell.")
_SWEEP = typer.Option("--sweep", metavar="NAME", help="The sweep to adjust, by name or number.")
_RESISTANCE = typer.Option(
    "--resistance",
    metavar="RESISTANCE",
    help="The resistance to subtract from that sweep, such as 9.8MOhm.",
)
_ONE_CELL = typer.Option(
    "--one-cell", help="Treat the input as the files of one cell, even if there is only one."
)


def adjust(
    context: typer.Context,
    inputs: Annotated[list[str], _INPUTS],
    sweep: Annotated[str, _SWEEP],
    resistance: Annotated[str, _RESISTANCE],
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    run: options.Run = None,
    one_cell: Annotated[bool, _ONE_CELL] = False,
    as_json: options.Json = False,
    junction_potential: options.JunctionPotential = None,
    holding_current: options.HoldingCurrent = None,
    bridge_balance: options.BridgeBalance = None,
) -> None:
    """Store a compensation in which one sweep uses a resistance that you choose.

    Use the report's slider to find the resistance. The input is not changed. Each call adds a run
    (a stored compensation) to the output, and keeps your earlier adjustments of other sweeps.
    """
    from nwbcomp.core.units import magnitude, parse_unit
    from nwbcomp.pipeline.jobs.adjust import adjust_file

    chosen = quantity(resistance, "--resistance")
    with options.wrong_call("--resistance"):
        magnitude(chosen, parse_unit("ohms"), "resistance")
    file = adjust_file(
        inputs if one_cell or inputs[1:] else inputs[0],
        output,
        sweep=sweep,
        resistance=chosen,
        overwrite=overwrite,
        run=run,
        bridge_balance=quantity(bridge_balance, "--bridge-balance"),
        **options.corrections(junction_potential, holding_current),
        **vars(reading_options(context)),
    )
    (one,) = file.sweeps
    for reason in one.verdict_reasons:
        warn(f"{one.name}: {reason}")
    if as_json:
        print_json({"files": [file.to_json()]})
    else:
        stored = "was already stored" if file.status == "done" else "is stored"
        say(
            f"With {one.resistance_MOhm:.2f} MOhm, the verdict on {one.name} is {one.verdict}. "
            f"The result {stored} in {file.output}, in the run {file.run}."
        )
