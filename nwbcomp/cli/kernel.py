"""The command ``nwbcomp kernel``, which exports the electrode's kernel as text."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Overwrite, naming, wrong_call
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, say, warn


def kernel(
    context: typer.Context,
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A calibration recording, or a compensated file.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The text file to write.", readable=False),
    ] = None,
    overwrite: Overwrite = False,
    run: Annotated[
        str | None,
        typer.Option(
            "--run", metavar="NAME", help="The run (stored compensation) whose kernel is exported."
        ),
    ] = None,
    unit: Annotated[
        str,
        typer.Option(
            "--unit",
            metavar="UNIT",
            help="The unit of the kernel. Use MOhm for software that works in mV and nA.",
        ),
    ] = "ohm",
    header: Annotated[
        bool, typer.Option(help="Begin with comment lines that start with #.")
    ] = True,
) -> None:
    """Print the electrode's kernel, one sample on each line, for use in acquisition software.

    The kernel is the electrode's response to a brief pulse of current. It comes from the file's
    latest run of active electrode compensation (AEC). If the file has no such run, or if you select
    sweeps, AEC is fitted to the recording, which should then contain white noise.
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
    note(
        f"Wrote {output}: a kernel of {electrode.resistance[0] / 1e6:.1f} MOhm, sampled at "
        f"{electrode.rate:g} Hz."
    )
