"""``nwbcomp kernel``: the electrode's kernel as text, for acquisition software."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Overwrite, naming, wrong_call
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, say, warn


def kernel(
    context: typer.Context,
    file: Annotated[str, typer.Argument(help="A calibration, or a compensated file.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The text file to write.", readable=False),
    ] = None,
    overwrite: Overwrite = False,
    run: Annotated[
        str | None, typer.Option("--run", metavar="NAME", help="The stored run to export.")
    ] = None,
    unit: Annotated[
        str, typer.Option("--unit", metavar="UNIT", help="The taps' unit; MOhm suits mV and nA.")
    ] = "ohm",
    header: Annotated[bool, typer.Option(help="Begin with comments that start with #.")] = True,
) -> None:
    """Print the electrode's kernel, one tap on each line, for use in acquisition software.

    The kernel is that of the file's latest run of AEC. If there is none, or sweeps are selected,
    AEC is fitted on the file, which should then hold white noise.
    """
    reading = reading_options(context)
    from nwbcomp.compensators.aec.export import kernel_text, ohms_in
    from nwbcomp.pipeline.kernel import electrode_of
    from nwbcomp.pipeline.outputs import Claim, write_text

    with wrong_call("--unit"):
        ohms_in(unit)
    with naming(file) as path:
        electrode = electrode_of(path, run, reading)
        text = kernel_text(electrode, unit, header)
    for warning in electrode.warnings:
        warn(warning)
    if output is None:
        for line in text.splitlines():
            say(line)
        return
    write_text(output, text, Claim("kernel", overwrite, [path, *reading.current_files]))
    note(f"Wrote {output}: {electrode.resistance[0] / 1e6:.1f} MOhm, for {electrode.rate:g} Hz.")
