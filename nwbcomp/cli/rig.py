"""The command ``nwbcomp rig``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Json, Overwrite, naming, quantity, wrong_call
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, print_json, say


def rig(
    context: typer.Context,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A recording of a model cell.")],
    resistance: Annotated[
        str,
        typer.Option(
            metavar="RESISTANCE", help="The model cell's electrode resistance, such as 10MOhm."
        ),
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The rig file to write.", readable=False)
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure the amplifier's current lead and its filter, for `compensate --rig`.

    The current lead is the time by which the amplifier's current runs ahead of its command.

    Record a model cell in current clamp with your usual filter. Use ten or more steps of a few
    hundred picoamperes, and sample at five times the filter's corner frequency or faster.
    """
    reading = reading_options(context)
    from nwbcomp.pipeline.outputs import Claim, writing
    from nwbcomp.pipeline.rig import checked_resistance, measure_rig

    given = quantity(resistance, "--resistance")
    with wrong_call("--resistance"):
        checked_resistance(given)
    with naming(file) as path:
        measured = measure_rig(path, resistance=given, **vars(reading))
    if output:
        with writing(output, Claim("rig", overwrite, [path, *reading.current_files])) as draft:
            measured.save(draft)
    if as_json:
        print_json(measured.to_json())
    else:
        say(repr(measured).strip("<>").replace("RigMeasurement: the", "The") + ".")
    if output:
        note(f"Wrote {output}. Apply it with: nwbcomp compensate --rig {output} ...")
