"""The flags that say how to read a recording, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from nwbcomp.core.errors import InputError
from nwbcomp.io.metadata import KEYS
from nwbcomp.io.options import ReadOptions


def _flag(
    flag: str, metavar: str | None, text: str, kind: Any = str | None, default: Any = None
) -> inspect.Parameter:
    option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading")
    return inspect.Parameter(
        flag.strip("-").replace("-", "_"),
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, option],
    )


_FLAGS = [
    _flag("--sweeps", "LIST", "Sweeps to use, by number, range, name or pattern: 0-3,7,noise*."),
    _flag("--electrode", "LIST", "Electrodes to use, by number, name or pattern."),
    _flag("--voltage-unit", "UNIT", "The voltage's true unit, such as mV, or 0.1mV."),
    _flag("--current-unit", "UNIT", "The current's true unit, such as pA."),
    _flag("--rate", "RATE", "The true sampling rate, such as 20kHz."),
    _flag("--time-unit", "UNIT", "The true unit of the file's times, such as ms."),
    _flag("--voltage-channel", "LIST", "The voltage's channel, column, array or NWB series."),
    _flag("--current-channel", "LIST", "Likewise for the current; 'command' for an ABF protocol."),
    _flag("--current-file", "FILE", "A second file that holds the current.", Path | None),
    _flag("--swap", None, "Take the file's voltage as the current, and the reverse.", bool, False),
    _flag(
        "--pairing",
        "RULE",
        "For NWB: table, number, order, previous or next.",
        str,
        "auto",
    ),
    _flag("--encoding", "NAME", "A text file's character encoding, such as cp1252."),
    _flag("--decimal", "MARK", "A text file's decimal mark: '.' or ','."),
    _flag(
        "--metadata",
        "KEY=VALUE",
        f"A fact for the NWB file that another format becomes. Keys: {', '.join(KEYS)}.",
        list[str] | None,
    ),
]


def reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the reading flags in place of its parameter `reading`, a `ReadOptions`."""

    @functools.wraps(command)
    def with_flags(*arguments: Any, **keywords: Any) -> None:
        flags = {flag.name: keywords.pop(flag.name, flag.default) for flag in _FLAGS}
        command(*arguments, **keywords, reading=_options(**flags))

    signature = inspect.signature(command, eval_str=True)
    own = [parameter for name, parameter in signature.parameters.items() if name != "reading"]
    vars(with_flags)["__signature__"] = signature.replace(parameters=[*own, *_FLAGS])
    with_flags.__annotations__ = {p.name: p.annotation for p in [*own, *_FLAGS]}
    return with_flags


def _options(electrode: str | None, metadata: list[str] | None, **flags: Any) -> ReadOptions:
    entries = [entry.partition("=") for entry in metadata or []]
    if not all(equals for _, equals, _ in entries):
        raise typer.BadParameter("write each like subject_id=m12.", param_hint="--metadata")
    facts = {key.strip(): value.strip() for key, _, value in entries}
    try:
        return ReadOptions(electrodes=electrode, metadata=facts, **flags)
    except InputError as error:
        raise typer.BadParameter(str(error)) from error
