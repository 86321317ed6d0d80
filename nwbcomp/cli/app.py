"""The list of commands, and the handling of errors that are caused by the user's input."""

import pkgutil
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from nwbcomp.cli.terminal import fail, say, warn
from nwbcomp.core.errors import NwbcompError, NwbcompWarning
from nwbcomp.core.version import __version__

#: Each command's function (or group of subcommands), and its summary in the help.
COMMANDS = {
    "demo": ("nwbcomp.cli.demo:demo", "Try nwbcomp on a simulated recording."),
    "compensate": (
        "nwbcomp.cli.compensate:compensate",
        "Remove the voltage drop across the electrode.",
    ),
    "info": ("nwbcomp.cli.info:info", "List a file's sweeps and stored results."),
    "membrane-test": (
        "nwbcomp.cli.membrane_test:membrane_test",
        "Measure the access resistance in voltage clamp.",
    ),
    "methods": (
        "nwbcomp.cli.method_flags:methods",
        "List the compensation methods and their settings.",
    ),
    "rig": ("nwbcomp.cli.rig:rig", "Measure an amplifier's timing and filter on a model cell."),
    "report": ("nwbcomp.cli.report:report", "Write an HTML report on a compensation."),
    "adjust": ("nwbcomp.cli.adjust:adjust", "Store a sweep with a resistance that you choose."),
    "analyze": ("nwbcomp.cli.analyze:analyze", "Make tables of spike, sweep and cell features."),
    "impedance": ("nwbcomp.cli.impedance:impedance", "Measure the cell's impedance and resonance."),
    "fit": ("nwbcomp.cli.fit:app", "Fit a neuron model: eif, gif or perisomatic."),
    "stimulus": ("nwbcomp.cli.stimulus:stimulus", "Write a stimulus current to play on a rig."),
    "kernel": (
        "nwbcomp.cli.kernel:kernel",
        "Export the electrode's kernel for acquisition software.",
    ),
    "verify": (
        "nwbcomp.cli.verify:verify",
        "Recompute stored compensations and report any difference.",
    ),
}
#: The class of each command that has the shared flags for reading, for batches, or both.
_CLASSES = {
    **dict.fromkeys(["info", "rig", "impedance", "kernel", "adjust"], "ReadingCommand"),
    **dict.fromkeys(["compensate", "membrane-test", "report", "analyze"], "ReadingBatchCommand"),
    "verify": "BatchCommand",
}


class _Commands(TyperGroup):
    """A group that imports a command only when it is called, so that the help appears at once."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name, (_, summary) in COMMANDS.items():
            self.add_command(TyperCommand(name, short_help=summary))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if name in COMMANDS:
            _hide_types(command := _imported(name), ctx)
        return name, command, rest

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _hide_types(self, ctx)
        super().format_help(ctx, formatter)

    def invoke(self, ctx: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", NwbcompWarning)
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except NwbcompError as error:
                fail(str(error))
            except OSError as error:
                fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
            raise typer.Exit(1)


def _imported(name: str) -> Any:
    from nwbcomp.cli import batch

    target = pkgutil.resolve_name(COMMANDS[name][0])
    holder = typer.Typer(add_completion=False, rich_markup_mode="markdown")
    if isinstance(target, typer.Typer):
        holder.add_typer(target, name=name)
    else:
        holder.command(name, cls=getattr(batch, _CLASSES[name]) if name in _CLASSES else None)(
            target
        )
    return typer.main.get_group(holder).commands[name]


def _hide_types(command: Any, ctx: Any) -> None:
    """Make the help name each option's value, where Typer would show a type such as <bool>."""
    for param in command.get_params(ctx):
        takes_value = param.param_type_name == "option" and not param.is_flag
        label = (param.metavar or param.name.upper()) if takes_value else None
        param.display_type_rich = lambda ctx, label=label: label
    for inner in getattr(command, "commands", {}).values():
        _hide_types(inner, ctx)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"nwbcomp {__version__}")
        raise typer.Exit()


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback()
def _nwbcomp(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Remove the voltage drop across the electrode from current-clamp recordings.

    To see an example, run: nwbcomp demo
    """
