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
        metavar="PATH",
        help=(
            "The NWB file to write, or a folder for it. By default, a new file is written beside "
            "the input."
        ),
        show_default=False,
        readable=False,
    ),
]
InPlace = Annotated[bool, typer.Option("--in-place", help="Add the result to the input file.")]
Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite",
        help="Repeat work that is already done, and replace files that nwbcomp wrote.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Run = Annotated[
    str | None,
    typer.Option(
        "--run",
        metavar="NAME",
        help="The run (stored compensation) to use. The default is the latest.",
    ),
]
Exclude = Annotated[
    list[Path] | None,
    typer.Option(
        "--exclude",
        metavar="TABLE",
        help=(
            "Leave out the cells and sweeps that this table lists. The table has the columns "
            "cell, sweep and reason. You can also give a folder of tables saved from reports, or "
            "repeat the flag."
        ),
        readable=False,
    ),
]


def panel_option(
    panel: str, flag: str, metavar: str | None, text: str, *aliases: str, **more: Any
) -> Any:
    """Return an option that ``--help`` lists under the heading `panel`."""
    return typer.Option(flag, *aliases, metavar=metavar, help=text, rich_help_panel=panel, **more)


JunctionPotential = Annotated[
    str | None,
    panel_option(
        "Rig",
        "--junction-potential",
        "VOLTAGE",
        "The liquid junction potential to subtract, such as 14mV.",
    ),
]
HoldingCurrent = Annotated[
    str | None,
    panel_option(
        "Rig",
        "--holding-current",
        "CURRENT",
        "A holding current that the stored stimulus does not include, such as -50pA.",
    ),
]
BridgeBalance = Annotated[
    str | None,
    panel_option(
        "Rig",
        "--bridge-balance",
        "RESISTANCE",
        "The amplifier's bridge balance during the recording, such as 10MOhm.",
    ),
]


@contextmanager
def wrong_call(option: str | None = None) -> Iterator[None]:
    """Report an `InputError` in this block as a wrong call, which exits with status 2."""
    try:
        yield
    except InputError as error:
        raise typer.BadParameter(printable(str(error)), param_hint=option) from None


@contextmanager
def naming(source: str) -> Iterator[Any]:
    """Yield a file's location, and put it before the message of any error in this block."""
    from nwbcomp.io.nwb.pathless import locate

    path = locate(source)
    try:
        yield path
    except NwbcompError as error:
        raise NwbcompError(f"{path}: {error}") from None


def corrections(junction_potential: str | None, holding_current: str | None) -> dict[str, Any]:
    """Return ``--junction-potential`` and ``--holding-current`` as keyword arguments."""
    return {
        "junction_potential": quantity(junction_potential, "--junction-potential"),
        "holding_current": quantity(holding_current, "--holding-current"),
    }


def quantity(text: str | None, option: str) -> Any:
    """Return an option's text, such as ``100ms``, as a quantity, or None if it was not given."""
    if text is None:
        return None
    from nwbcomp.core.units import parse_quantity

    with wrong_call(option):
        return parse_quantity(text)
