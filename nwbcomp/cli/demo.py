"""``nwbcomp demo``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Overwrite
from nwbcomp.cli.summaries import print_file
from nwbcomp.cli.terminal import note, say


def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Where to put the files.", file_okay=False)
    ] = Path("nwbcomp-demo"),
    overwrite: Overwrite = False,
    lab: Annotated[
        bool, typer.Option("--lab", help="Instead write a folder of three cells, for the tutorial.")
    ] = False,
) -> None:
    """Simulate a clogging electrode, compensate the recording, and compare it with the truth."""
    if lab:
        from nwbcomp.pipeline.demo_lab import write_lab

        say(f"Simulated three cells. Their manifest: {write_lab(folder, overwrite)}")
        return
    note("Simulating and compensating. The first run also compiles code, which takes some seconds.")
    from nwbcomp.pipeline.demo import run_demo

    done = run_demo(folder, overwrite)
    print_file(done.summary)
    say()
    say("Error against the simulation's true membrane potential (RMS, away from spikes)")
    say(f"  before compensation: {done.before_mV:6.2f} mV")
    say(f"  after compensation:  {done.after_mV:6.2f} mV")
    say(f"Error of the resistance, as it rose from 25 to 60 MOhm: {done.resistance_percent:.1f}%")
    say()
    say(f"Raw recording: {done.summary.input}")
    say(f"Compensated:   {done.summary.output}")
    say(f"Plot:          {done.plot}")
    say(f"Report:        {done.report}")
    say("Now try your own: nwbcomp compensate FILE")
