"""``nwbcomp report``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Overwrite, Run
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import fail, note, progress_bar, say
from nwbcomp.io.destination import Destination

_INPUTS = typer.Argument(metavar="FILE...", help="Recordings, or folders of them.", readable=False)
_OUTPUT = typer.Option(
    "--output",
    "-o",
    metavar="PAGE.html",
    help="The page, by default beside the file. For a batch, a folder; by default ./reports.",
    readable=False,
)


def report(
    context: typer.Context,
    inputs: Annotated[list[Path], _INPUTS],
    output: Annotated[Path | None, _OUTPUT] = None,
    overwrite: Overwrite = False,
    run: Run = None,
) -> None:
    """Write a self-contained HTML page on a compensation, in which every sweep can be explored.

    Several files or a folder get a page each, and an index. A recording without a stored
    compensation is compensated for its page, with the default method.
    """
    reading = reading_options(context)
    from nwbcomp.pipeline.pages import INDEX, SUFFIXES, write_batch, write_page
    from nwbcomp.pipeline.planning import is_batch

    into_folder = Destination(output).is_folder
    if not is_batch(inputs):
        name = f"{inputs[0].stem}.html"
        page = output / name if output and into_folder else output or inputs[0].with_name(name)
        if page.suffix.lower() not in SUFFIXES:
            raise typer.BadParameter("name a page that ends in .html.", param_hint="--output")
        say(f"{page}: {write_page(inputs[0], page, run, reading, overwrite).headline}.")
        return
    if output and not into_folder:
        raise typer.BadParameter("a batch has several pages: name a folder.", param_hint="--output")
    folder = output or Path("reports")
    with progress_bar("Writing pages") as progress:
        entries = write_batch(inputs, folder, run, reading, overwrite, progress)
    for entry in entries:
        if entry.error:
            fail(f"{entry.title}: {entry.error}")
        else:
            say(f"{folder / entry.link}: {entry.headline}.")
    note(f"Wrote the index {folder / INDEX}")
    if any(entry.error for entry in entries):
        raise typer.Exit(1)
