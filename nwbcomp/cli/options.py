"""Options that several commands share."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from nwbcomp.cli.terminal import printable
from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.io.destination import Destination

Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        help="The NWB file to write, or a folder. By default, a new file beside the input.",
        show_default=False,
        readable=False,
    ),
]
InPlace = Annotated[bool, typer.Option("--in-place", help="Add the result to the input file.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Run = Annotated[
    str | None,
    typer.Option(
        "--run", metavar="NAME", help="The stored compensation to use. By default, the latest."
    ),
]
Exclude = Annotated[
    Path | None,
    typer.Option(
        "--exclude",
        metavar="CSV",
        help="Sweeps or cells to leave out: a table with the columns cell, sweep and reason.",
        readable=False,
    ),
]


def panel_option(
    panel: str, flag: str, metavar: str | None, text: str, *aliases: str, **more: Any
) -> Any:
    """An option that ``--help`` lists under the heading `panel`."""
    return typer.Option(flag, *aliases, metavar=metavar, help=text, rich_help_panel=panel, **more)


OneCell = Annotated[
    bool, panel_option("Cells", "--one-cell", None, "Join all the inputs into one recording.")
]
Cells = Annotated[
    str | None,
    panel_option(
        "Cells",
        "--cells",
        "folders|CSV",
        "Make a cell of each folder, or as a table with the columns file and cell says.",
    ),
]
Insist = Annotated[
    bool,
    panel_option("Cells", "--insist", None, "Join files even if they seem not to be one cell's."),
]
JunctionPotential = Annotated[
    str | None,
    panel_option(
        "Rig", "--junction-potential", "VOLTAGE", "A liquid junction potential to subtract: 14mV."
    ),
]
HoldingCurrent = Annotated[
    str | None,
    panel_option(
        "Rig",
        "--holding-current",
        "CURRENT",
        "A constant current that the stimulus leaves out: -50pA.",
    ),
]
Jobs = Annotated[
    int, panel_option("Batch", "--jobs", "N", "How many files to work on at once.", "-j", min=1)
]
Scheduler = Annotated[
    str | None,
    panel_option("Batch", "--scheduler", "ADDRESS", "Run on this Dask scheduler's workers."),
]


@contextmanager
def wrong_call(option: str | None = None) -> Iterator[None]:
    """Within this block an `InputError` is the fault of the command line, and exits with 2."""
    try:
        yield
    except InputError as error:
        raise typer.BadParameter(printable(str(error)), param_hint=option) from None


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Within this block an error's message starts with the file that it is about."""
    try:
        yield
    except NwbcompError as error:
        raise NwbcompError(f"{path}: {error}") from None


def destination(output: Path | None, in_place: bool, overwrite: bool) -> Destination:
    """Where the three output options say that a result goes."""
    with wrong_call():
        return Destination(output, in_place, overwrite)


def check_cells(inputs: list[Path], one_cell: bool, cells: str | None) -> None:
    """Refuse flags for cells that do not go together. Only a manifest can do without inputs."""
    if one_cell and cells is not None:
        raise typer.BadParameter("give either this or --cells.", param_hint="--one-cell")
    if not inputs and cells in (None, "folders"):
        raise typer.BadParameter("name a recording, or a folder of them.", param_hint="INPUT")


def check_workers(jobs: int, scheduler: str | None) -> None:
    """Refuse both ways of working in parallel at once."""
    if scheduler and jobs > 1:
        raise typer.BadParameter("a cluster sets its own number of workers.", param_hint="--jobs")


def workers(jobs: int, scheduler: str | None) -> AbstractContextManager[Executor | None]:
    """The executor that ``--jobs`` and ``--scheduler`` ask for; None to work in this process."""
    if jobs <= 1 and not scheduler:
        return nullcontext()
    from nwbcomp.pipeline.executors import dask_executor, process_executor

    return dask_executor(scheduler) if scheduler else process_executor(jobs)


def compensator(name: str) -> Any:
    """The method that ``--method`` names, with its default settings."""
    from nwbcomp.compensators.registry import as_method

    with wrong_call():
        return as_method(name)


def quantity(text: str | None, option: str) -> Any:
    """The value of `option`, such as ``100ms``, as a quantity; None if it was not given."""
    if text is None:
        return None
    from nwbcomp.core.units import parse_quantity

    with wrong_call(option):
        return parse_quantity(text)
