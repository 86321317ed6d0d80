"""The flags that say how to read a recording, shared by every command that reads one."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from nwbcomp.cli.options import panel_option
from nwbcomp.cli.terminal import printable
from nwbcomp.core.errors import InputError
from nwbcomp.io.metadata import KEYS
from nwbcomp.io.options import ReadOptions

_Text = str | None


def _flag(flag: str, metavar: str, text: str) -> Any:
    return panel_option("Reading", flag, metavar, text)


_SWEEPS = _flag(
    "--sweeps",
    "LIST",
    "The sweeps to use, by number, range, name or pattern, such as 0-3,7,noise*.",
)
_ELECTRODE = _flag("--electrode", "LIST", "The electrodes to use, by number, name or pattern.")
_VOLTAGE_UNIT = _flag(
    "--voltage-unit", "UNIT", "The true unit of the stored voltage, such as mV or 0.1mV."
)
_CURRENT_UNIT = _flag(
    "--current-unit",
    "UNIT",
    "The true unit of the stored current, such as pA. A factor such as 10x scales only the sweeps "
    "in current clamp.",
)
_RATE = _flag("--rate", "RATE", "The true sampling rate, such as 20kHz.")
_TIME_UNIT = _flag("--time-unit", "UNIT", "The true unit of the file's times, such as ms.")
_VOLTAGE = _flag(
    "--voltage-channel", "LIST", "The channel, column, array or NWB series that holds the voltage."
)
_CURRENT = _flag(
    "--current-channel",
    "LIST",
    "The channel, column, array or NWB series that holds the current. Give 'command' to use an "
    "ABF file's protocol.",
)
_CURRENT_FILE = _flag(
    "--current-file",
    "FILE",
    "A separate file that holds the current. With several inputs, give one for each, in the same "
    "order.",
)
_SWAP = _flag("--swap", "", "Swap the file's voltage and current.")
_PAIRING = _flag(
    "--pairing",
    "RULE",
    "How to pair each response with its stimulus in an NWB file: table, number, order, previous "
    "or next.",
)
_ENCODING = _flag("--encoding", "NAME", "A text file's character encoding, such as cp1252.")
_DECIMAL = _flag("--decimal", "MARK", "A text file's decimal mark: '.' or ','.")
_INSIST = _flag("--insist", "", "Join the files even if they seem to come from different cells.")
_METADATA = _flag(
    "--metadata",
    "KEY=VALUE",
    f"Metadata to store when another format is converted to NWB. The keys are: {', '.join(KEYS)}.",
)


def _flags(
    sweeps: Annotated[_Text, _SWEEPS] = None,
    electrodes: Annotated[_Text, _ELECTRODE] = None,
    voltage_unit: Annotated[_Text, _VOLTAGE_UNIT] = None,
    current_unit: Annotated[_Text, _CURRENT_UNIT] = None,
    rate: Annotated[_Text, _RATE] = None,
    time_unit: Annotated[_Text, _TIME_UNIT] = None,
    voltage_channel: Annotated[_Text, _VOLTAGE] = None,
    current_channel: Annotated[_Text, _CURRENT] = None,
    current_file: Annotated[list[Path] | None, _CURRENT_FILE] = None,
    swap: Annotated[bool, _SWAP] = False,
    pairing: Annotated[str, _PAIRING] = "auto",
    encoding: Annotated[_Text, _ENCODING] = None,
    decimal: Annotated[_Text, _DECIMAL] = None,
    metadata: Annotated[list[str] | None, _METADATA] = None,
    insist: Annotated[bool, _INSIST] = False,
) -> None:
    """Declare the reading flags to Typer, under the names of the fields of `ReadOptions`."""


class CommandWithFlags(TyperCommand):
    """A command with the extra flags of its `declarations`, whose values go in ``context.obj``."""

    declarations: tuple[Callable[..., None], ...] = ()

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._shared = []
        for declaration in self.declarations:
            holder = typer.Typer(add_completion=False)
            holder.command()(declaration)
            self._shared += typer.main.get_command(holder).params
        self.params = [*self.params, *self._shared]

    def invoke(self, ctx: Any) -> Any:
        ctx.obj = {flag.name: ctx.params.pop(flag.name) for flag in self._shared}
        return super().invoke(ctx)


class ReadingCommand(CommandWithFlags):
    """A command that has the reading flags as well as its own. `reading_options` reads them."""

    declarations = (_flags,)


def reading_options(context: typer.Context) -> ReadOptions:
    """Return the options that the reading flags of a `ReadingCommand` ask for."""
    entries = [entry.partition("=") for entry in context.obj["metadata"] or []]
    if not all(equals for _, equals, _ in entries):
        raise typer.BadParameter(
            "Write each item as KEY=VALUE, such as subject_id=m12.", param_hint="--metadata"
        )
    facts = {key.strip(): value.strip() for key, _, value in entries}
    try:
        given: dict[str, Any] = {
            entry.name: context.obj[entry.name] for entry in fields(ReadOptions)
        }
        given["metadata"] = facts
        return ReadOptions(**given)
    except InputError as error:
        raise typer.BadParameter(printable(error)) from error
