"""The flags that choose a compensation method, and the command ``nwbcomp methods``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli.options import naming, wrong_call
from nwbcomp.cli.terminal import print_table, say

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator


def choose_method(
    name: str | None,
    settings: Sequence[str],
    flags: Mapping[str, str | None],
    morphology: Path | None,
    rig: Path | None,
    stored: str | None,
) -> "Compensator":
    """Build the method from ``--method``, ``--set``, the settings' own `flags` and any files.

    A value on the command line takes precedence over the rig file.
    """
    typed = {key: text for key, text in flags.items() if text is not None}
    if stored is not None:
        if name or settings or typed or morphology or rig:
            raise typer.BadParameter(
                "The compensated file supplies the method and its settings. Leave out the other "
                "method flags.",
                param_hint="--compensator",
            )
        from nwbcomp.pipeline.reading import load_compensator

        with naming(stored) as file:
            return load_compensator(file)

    from nwbcomp.compensators.registry import method_class

    entries = [entry.partition("=") for entry in settings]
    if not all(equals for _, equals, _ in entries):
        raise typer.BadParameter(
            "Write each setting as NAME=VALUE, such as window=500ms.", param_hint="--set"
        )
    with wrong_call("--method"):
        cls = method_class(name or "robust")
    texts = {key.strip().replace("-", "_"): text.strip() for key, _, text in entries}
    hints = {key: f"--{key.replace('_', '-')}" for key in typed}
    files = {"morphology": morphology and "--morphology", "current_lead": rig and "--rig"}
    for key, hint in [*hints.items(), *files.items()]:
        if hint and key not in cls.declared_settings():
            raise typer.BadParameter(
                f"The method {cls.name} does not accept {hint}.", param_hint=hint
            )
    if twice := typed.keys() & texts.keys():
        raise typer.BadParameter(
            "This setting is also given with --set. Give it only once.",
            param_hint=hints[min(twice)],
        )
    with wrong_call(" or ".join([*["--set"] * bool(texts), *hints.values()])):
        method = cls.from_text(texts | typed)
    if morphology:
        from nwbcomp.morphology.tree import as_morphology

        changes: dict[str, Any] = {"morphology": as_morphology(morphology)}
        method = replace(method, **changes)
    if rig:
        from nwbcomp.pipeline.rig import RigMeasurement

        with wrong_call("--rig"):
            measured = RigMeasurement.load(rig).settings
            method = replace(
                method, **{k: v for k, v in measured.items() if k not in texts | typed}
            )
    return method


def methods(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="The method to show. By default, all are shown."),
    ] = None,
) -> None:
    """List the compensation methods, and the settings that `compensate --set` takes for each."""
    from nwbcomp.compensators.registry import method_class, method_names

    with wrong_call():
        classes = [method_class(one) for one in ([name] if name else method_names())]
    for cls in classes:
        default = cls()
        rows = [
            (key, _as_typed(getattr(default, key)), declared.help + _choices(declared.choices))
            for key, declared in cls.declared_settings().items()
        ]
        summary = (cls.__doc__ or "").strip().partition("\n")[0]
        print_table(["setting", "default", "meaning"], rows, f"{cls.name}: {summary}")
        say()


def _as_typed(value: Any) -> str:
    if hasattr(value, "dimensionality"):
        return ",".join(f"{x:g}{value.dimensionality.string}" for x in value.magnitude.flat)
    return "" if value is None else str(value).lower()


def _choices(choices: Sequence[str]) -> str:
    return f" The choices are: {', '.join(choices)}." if choices else ""
