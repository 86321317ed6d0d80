"""The command ``nwbcomp impedance``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli import options
from nwbcomp.cli.kinds import measure_one, print_result
from nwbcomp.cli.options import InPlace, Json, Output, Overwrite, Run
from nwbcomp.cli.terminal import note, print_json, say, warn
from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few

_METHOD = typer.Option(metavar="NAME", help="The compensation method for a raw recording.")
_HIGHEST = typer.Option(metavar="FREQUENCY", help="The highest frequency to report.")
_CSV = typer.Option(help="Also write the impedance profiles to this CSV file.", readable=False)


def impedance(
    context: typer.Context,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A recording, raw or compensated.")],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    run: Run = None,
    method: Annotated[str, _METHOD] = "robust",
    highest: Annotated[str, _HIGHEST] = "300Hz",
    csv: Annotated[Path | None, _CSV] = None,
    as_json: Json = False,
) -> None:
    """Measure the cell's impedance and resonance from noise, chirps or multi-sines.

    Each sweep with such a stimulus gives one profile of impedance against frequency. Two sweeps
    with opposite currents give one profile together. The profiles are stored in the NWB file.
    """
    import quantities as pq

    from nwbcomp.core.units import magnitude
    from nwbcomp.io.nwb.pathless import locate

    top = options.quantity(highest, "--highest")
    with options.wrong_call():
        if magnitude(top, pq.Hz, "--highest") <= 0:
            raise InputError(f"--highest is {highest}. Give a frequency above zero.")
    place, choices = (output, in_place, overwrite), {"highest": top}
    found = measure_one(
        context, "impedance", file, choices, *place, run=run, method=method, csv=csv
    )
    name = found.analyses[0].name
    if as_json:
        skipped = [{"name": skip.name, "reason": skip.reason} for skip in found.skipped]
        paths = {"input": locate(file), "output": found.path, "analysis": name}
        print_json(
            {"files": [{**paths, **found.kind.to_json(found.results[0]), "skipped": skipped}]}
        )
        return
    print_result(found, as_json)
    for names, profile in found.results[0].items():
        for warning in profile.warnings:
            warn(f"{names[0]}: {warning}")
    for reason in dict.fromkeys(skip.reason for skip in found.skipped):
        left_out = [str(skip.name) for skip in found.skipped if skip.reason == reason]
        note(f"Left out {first_few(left_out, 1)}: {reason}")
    say(f"The impedance is stored as {name} in {found.path}.")
