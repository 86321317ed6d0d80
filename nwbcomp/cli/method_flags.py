"""The method that the command line asks for, and ``nwbcomp methods``, which lists the choices."""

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
    """From ``--method``, ``--set``, the settings that have `flags` of their own, and the files.

    What is typed takes precedence over the rig file.
    """
    typed = {key: text for key, text in flags.items() if text is not None}
    if stored is not None:
        if name or settings or typed or morphology or rig:
            raise typer.BadParameter(
                "it brings its own method and settings. Leave out the others.",
                param_hint="--compensator",
            )
        from nwbcomp.pipeline.reading import load_compensator

        with naming(stored) as file:
            return load_compensator(file)

    from nwbcomp.compensators.registry import method_class

    entries = [entry.partition("=") for entry in settings]
    if not all(equals for _, equals, _ in entries):
        raise typer.BadParameter("write each like window=500ms.", param_hint="--set")
    with wrong_call("--method"):
        cls = method_class(name or "robust")
    texts = {key.strip().replace("-", "_"): text.strip() for key, _, text in entries}
    hints = {key: f"--{key.replace('_', '-')}" for key in typed}
    files = {"morphology": morphology and "--morphology", "current_lead": rig and "--rig"}
    for key, hint in [*hints.items(), *files.items()]:
        if hint and key not in cls.declared_settings():
            raise typer.BadParameter(f"{cls.name} has no use for one.", param_hint=hint)
    if twice := typed.keys() & texts.keys():
        raise typer.BadParameter("--set gives it too. Give it once.", param_hint=hints[min(twice)])
    with wrong_call(" or ".join([*["--set"] * bool(texts), *hints.values()])):
        method = cls.from_text(texts | typed)
    if morphology:
        from nwbcomp.morphology.tree import Morphology

        changes: dict[str, Any] = {"morphology": Morphology.from_swc(morphology)}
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
    name: Annotated[str | None, typer.Argument(help="One method; by default all.")] = None,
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
    return f" One of: {', '.join(choices)}." if choices else ""
