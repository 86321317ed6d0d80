"""The method that the command line asks for, and ``nwbcomp methods``, which lists the choices."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli.options import naming, wrong_call
from nwbcomp.cli.terminal import print_table, say

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator


def choose_method(
    name: str | None, settings: Sequence[str], morphology: Path | None, stored: Path | None
) -> "Compensator":
    """From ``--method``, ``--set``, ``--morphology`` and ``--compensator``."""
    if stored is not None:
        if name or settings or morphology:
            raise typer.BadParameter(
                "it brings its own method and settings. Leave out the others.",
                param_hint="--compensator",
            )
        from nwbcomp.pipeline.stored import load_compensator

        with naming(stored):
            return load_compensator(stored)

    from dataclasses import replace

    from nwbcomp.compensators.registry import method_class

    entries = [entry.partition("=") for entry in settings]
    if not all(equals for _, equals, _ in entries):
        raise typer.BadParameter("write each like window=500ms.", param_hint="--set")
    with wrong_call("--method"):
        cls = method_class(name or "robust")
    with wrong_call("--set"):
        method = cls.from_text({k.strip().replace("-", "_"): v.strip() for k, _, v in entries})
    if morphology is None:
        return method
    if "morphology" not in cls.declared_settings():
        raise typer.BadParameter(f"{cls.name} has no use for one.", param_hint="--morphology")
    from nwbcomp.models.perisomatic.morphology import Morphology

    changes: dict[str, Any] = {"morphology": Morphology.from_swc(morphology)}
    return replace(method, **changes)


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
