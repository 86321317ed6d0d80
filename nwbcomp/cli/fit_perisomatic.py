"""``nwbcomp fit perisomatic``."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli.options import (
    InPlace,
    Json,
    Output,
    Overwrite,
    Run,
    destination,
    panel_option,
    quantity,
    wrong_call,
)
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, print_json, print_table, progress_bar, say
from nwbcomp.core.errors import FileError

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.outcome import PerisomaticFit

_FILE = typer.Argument(metavar="FILE", help="One cell's recording, with steps.", readable=False)
_MORPHOLOGY = panel_option(
    "Cell", "--morphology", "SWC", "The cell's reconstruction.", readable=False
)
_SPINY = panel_option(
    "Cell", "--spiny/--aspiny", None, "By default, spiny if it has an apical dendrite."
)
_JUNCTION = panel_option(
    "Cell",
    "--junction-potential",
    "VOLTAGE",
    "To subtract, unless the compensation did. By default the white paper's 14mV.",
)
_CELSIUS = panel_option(
    "Cell", "--celsius", "DEGREES", "The recording's temperature.", min=0, max=45
)
_CHANNELS = panel_option("Search", "--channels", "SET", "auto, wide, narrow or both.")
_TARGET = panel_option("Search", "--target", "SWEEPS", "The repeats of the step to fit: 12-14.")
_BUDGET = panel_option("Search", "--budget", "NAME", "quick, default, or paper (hours).")
_SEED = panel_option("Search", "--seed", "N", "The same seed gives the same model.", min=0)
_JOBS = panel_option(
    "Search", "--jobs", "N", "How many threads. By default, one a core.", "-j", min=1
)
_SCHEDULER = panel_option(
    "Search", "--scheduler", "ADDRESS", "Run on this Dask scheduler's workers."
)
_CHECKPOINT = panel_option(
    "Search", "--checkpoint", "FILE", "Where to keep the search. By default, beside the output."
)
_EXPORT = panel_option(
    "Options", "--export", "FOLDER", "Also write Allen-style JSON and NEURON files."
)


def perisomatic(
    context: typer.Context,
    file: Annotated[Path, _FILE],
    morphology: Annotated[Path, _MORPHOLOGY],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    export: Annotated[Path | None, _EXPORT] = None,
    run: Run = None,
    as_json: Json = False,
    spiny: Annotated[bool | None, _SPINY] = None,
    junction_potential: Annotated[str | None, _JUNCTION] = None,
    celsius: Annotated[float, _CELSIUS] = 34.0,
    channels: Annotated[str, _CHANNELS] = "auto",
    target: Annotated[str | None, _TARGET] = None,
    budget: Annotated[str, _BUDGET] = "default",
    seed: Annotated[int, _SEED] = 0,
    jobs: Annotated[int | None, _JOBS] = None,
    scheduler: Annotated[str | None, _SCHEDULER] = None,
    checkpoint: Annotated[Path | None, _CHECKPOINT] = None,
) -> None:
    """Fit a biophysical model with the cell's dendrites and an active soma, and store it.

    It takes a few minutes. If it is interrupted, the same command resumes it.
    """
    reading = reading_options(context)
    place = destination(output, in_place, overwrite)
    if scheduler and jobs:
        raise typer.BadParameter("a cluster sets its own number of workers.", param_hint="--jobs")

    from nwbcomp.core.corrections import Corrections
    from nwbcomp.io.formats import open_recording
    from nwbcomp.models.perisomatic.budget import Budget
    from nwbcomp.models.perisomatic.fit import check_channels
    from nwbcomp.workflows.executors import dask_executor
    from nwbcomp.workflows.perisomatic import fit_file

    junction = quantity(junction_potential, "--junction-potential")
    with wrong_call():
        Corrections.from_quantities(junction)
        check_channels(channels)
        plan = Budget.named(budget)
    if export:
        _check_export(export, overwrite)
    names = None
    if target is not None:
        with open_recording(file, reading) as recording:
            names = [sweep.name for sweep in recording.select(target)]

    with ExitStack() as stack:
        fit, path, name = fit_file(
            file,
            place,
            morphology,
            None,
            run,
            reading,
            checkpoint,
            spiny=spiny,
            channels=channels,
            junction_potential=junction,
            celsius=celsius,
            target_sweeps=names,
            budget=plan,
            seed=seed,
            workers=jobs,
            executor=stack.enter_context(dask_executor(scheduler)) if scheduler else None,
            progress=stack.enter_context(_progress()),
        )
    if as_json:
        print_json({"input": file, "output": path, "name": name, **_summary(fit)})
    else:
        _print_fit(fit)
        say(f"\nStored in {path} as {name}.")
    if export:
        _export(fit, export, overwrite)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line at every tenth of the way in a log."""
    tenths = 0

    def report(done: int, total: int) -> None:
        nonlocal tenths
        bar(done, total)
        if not sys.stderr.isatty() and 10 * done // total > tenths:
            tenths = 10 * done // total
            note(f"{done} of {total} organisms evaluated")

    with progress_bar("Fitting") as bar:
        yield report


def _check_export(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileError(f"{folder} is a file. Name a folder to export to.")
    if not overwrite and folder.exists() and any(folder.iterdir()):
        raise FileError(f"{folder} is not empty. Name another folder, or pass --overwrite.")


def _export(fit: "PerisomaticFit", folder: Path, overwrite: bool) -> None:
    from nwbcomp.io.staging import staged

    fit.model.to_neuron(folder, overwrite)
    with staged(folder / "fit.json", overwrite) as draft:
        draft.write_text(json.dumps(fit.model.to_allen(), indent=2) + "\n", encoding="utf-8")
    note(f"Exported to {folder}.")


def _summary(fit: "PerisomaticFit") -> dict[str, Any]:
    target = fit.target
    return {
        "channel_set": fit.model.channel_set,
        "score": fit.score,
        "explained_variance_ratio": fit.experiment.explained_variance_ratio,
        "target": {
            "sweeps": target.sweeps,
            "amplitude_pA": target.amplitude * 1e12,
            "duration_s": target.duration,
        },
        "junction_potential_mV": fit.model.junction_potential,
        "features": fit.features.to_dict("index"),
        "allen_fit": fit.model.to_allen(),
        "warnings": fit.warnings,
    }


def _print_fit(fit: "PerisomaticFit") -> None:
    from nwbcomp.report.perisomatic_tables import feature_table, noise_table, sweep_table

    target, passive = fit.target, fit.passive
    say(
        f"Fitted the {fit.model.channel_set}-spike channels to {target.amplitude * 1e12:.0f} pA "
        f"for {target.duration:g} s ({', '.join(target.sweeps)}), less a junction potential of "
        f"{fit.model.junction_potential:g} mV."
    )
    say(
        f"Capacitance {float(passive.soma_capacitance):.2f} uF/cm2 in the soma and "
        f"{float(passive.dendrite_capacitance):.2f} in the dendrites, axial resistivity "
        f"{float(passive.resistivity):.0f} ohm cm: "
        + ("fitted to pulses." if passive.sweeps else "standard values, for want of pulses.")
    )
    print_table(*feature_table(fit), title=f"\nScore (mean error): {fit.score:.2f} tolerances")
    print_table(*sweep_table(fit), title="\nEvery sweep, replayed")
    if len(fit.experiment.noise):
        print_table(*noise_table(fit), title="\nExplained variance")
