"""Options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from nwbcomp.cli.terminal import printable
from nwbcomp.core.errors import InputError, NwbcompError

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
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Redo what is done, and replace outputs of nwbcomp.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Run = Annotated[
    str | None,
    typer.Option(
        "--run", metavar="NAME", help="The stored compensation to use. By default, the latest."
    ),
]
Exclude = Annotated[
    list[Path] | None,
    typer.Option(
        "--exclude",
        metavar="TABLE",
        help="What to leave out: a table with the columns cell, sweep and reason, or a folder of "
        "those that reports saved. Repeatable.",
        readable=False,
    ),
]


def panel_option(
    panel: str, flag: str, metavar: str | None, text: str, *aliases: str, **more: Any
) -> Any:
    """An option that ``--help`` lists under the heading `panel`."""
    return typer.Option(flag, *aliases, metavar=metavar, help=text, rich_help_panel=panel, **more)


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
BridgeBalance = Annotated[
    str | None,
    panel_option(
        "Rig", "--bridge-balance", "RESISTANCE", "The amplifier's bridge setting: 10MOhm."
    ),
]


@contextmanager
def wrong_call(option: str | None = None) -> Iterator[None]:
    """Within this block an `InputError` is the fault of the command line, and exits with 2."""
    try:
        yield
    except InputError as error:
        raise typer.BadParameter(printable(str(error)), param_hint=option) from None


@contextmanager
def naming(source: str) -> Iterator[Any]:
    """Give the place of a file. Within this block an error's message starts with that."""
    from nwbcomp.io.nwb.pathless import locate

    path = locate(source)
    try:
        yield path
    except NwbcompError as error:
        raise NwbcompError(f"{path}: {error}") from None


def corrections(junction_potential: str | None, holding_current: str | None) -> dict[str, Any]:
    """Return the values of those two flags as keywords."""
    return {
        "junction_potential": quantity(junction_potential, "--junction-potential"),
        "holding_current": quantity(holding_current, "--holding-current"),
    }


def quantity(text: str | None, option: str) -> Any:
    """The value of `option`, such as ``100ms``, as a quantity; None if it was not given."""
    if text is None:
        return None
    from nwbcomp.core.units import parse_quantity

    with wrong_call(option):
        return parse_quantity(text)
