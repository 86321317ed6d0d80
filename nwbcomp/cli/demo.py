"""The command ``nwbcomp demo``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Overwrite
from nwbcomp.cli.summaries import print_file
from nwbcomp.cli.terminal import note, say


def demo(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The folder in which to write the files.", file_okay=False
        ),
    ] = Path("nwbcomp-demo"),
    overwrite: Overwrite = False,
    lab: Annotated[
        bool, typer.Option("--lab", help="Write the tutorial's three simulated cells instead.")
    ] = False,
) -> None:
    """Simulate a recording with a clogging electrode, compensate it, and check the result.

    The simulation knows the true membrane potential, so the command can print the true error.
    """
    if lab:
        from nwbcomp.pipeline.demo_lab import write_lab

        say(
            "Simulated three cells. The manifest that lists their files is "
            f"{write_lab(folder, overwrite)}"
        )
        return
    note(
        "Simulating a recording and compensating it. The first run also compiles code, which "
        "takes a few seconds."
    )
    from nwbcomp.pipeline.demo import run_demo

    done = run_demo(folder, overwrite)
    print_file(done.summary)
    say()
    say("The residual error in the table is nwbcomp's own estimate of the error that remains")
    say("in the compensated voltage. A good sweep has an upper bound of 1 mV or less.")
    say()
    say("The true error, against the simulated membrane potential (RMS, away from spikes), is:")
    say(f"  before compensation: {done.before_mV:6.2f} mV")
    say(f"  after compensation:  {done.after_mV:6.2f} mV")
    off = f"{done.resistance_percent:.1f}%"
    say(f"The true resistance rose from 25 to 60 MOhm, and its estimate was {off} off (RMS).")
    say()
    say(f"Raw recording: {done.summary.input}")
    say(f"Compensated:   {done.summary.output}")
    say(f"Plot:          {done.plot}")
    say(f"Report:        {done.report}")
    say("To compensate your own recording, run: nwbcomp compensate FILE")
