"""The command ``nwbcomp fit perisomatic``."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli import options
from nwbcomp.cli.batch import CELLS, Inputs
from nwbcomp.cli.kinds import print_result, tell_fit
from nwbcomp.cli.options import Exclude, InPlace, Json, Output, Overwrite, Run, panel_option
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, print_json, progress_bar, say
from nwbcomp.core.errors import FileError

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.outcome import PerisomaticFit
    from nwbcomp.pipeline.jobs.measure import MeasuredFile
    from nwbcomp.pipeline.run import Outcome

_cell, _search = partial(panel_option, "Cell"), partial(panel_option, "Search")
_MORPHOLOGY = _cell(
    "--morphology",
    "FILE",
    "The reconstruction (.swc or .asc), or a folder with one named after each cell.",
    readable=False,
)
_BORROWED = _cell(
    "--borrowed", None, "Record in the result that the reconstruction is of another cell."
)
_SPINY = _cell(
    "--spiny/--aspiny",
    None,
    "Whether the dendrites have spines. By default, a cell with an apical dendrite is spiny.",
)
_JUNCTION = _cell(
    "--junction-potential",
    "VOLTAGE",
    "The liquid junction potential to subtract, such as 14mV, or 0mV for a corrected recording. "
    "It is required unless the file or its compensation gives it.",
)
_CELSIUS = _cell(
    "--celsius", "DEGREES", "The temperature of the recording, in degrees Celsius.", min=0, max=45
)
_SODIUM = _cell("--sodium-reversal", "VOLTAGE", "The Nernst potential of sodium in your solutions.")
_POTASSIUM = _cell(
    "--potassium-reversal", "VOLTAGE", "The Nernst potential of potassium in your solutions."
)
_CHANNELS = _search(
    "--channels", "SET", "The channel set, named after its spikes: auto, wide, narrow or both."
)
_TARGET = _search(
    "--target",
    "SWEEPS",
    "The sweeps that repeat the step whose features are fitted, such as 12-14.",
)
_OBJECTIVE = _search(
    "--objective",
    "NAME",
    "What to match: behaviour (all steps, the default) or paper (twelve features of one step, the "
    "default with --budget paper).",
)
_BUDGET = _search(
    "--budget", "NAME", "The size of the search: quick, default, or paper (which takes hours)."
)
_SEED = _search(
    "--seed", "N", "The search's random seed. The same seed gives the same model.", min=0
)
_JOBS = _search("--jobs", "N", "The number of threads. By default, one for each core.", "-j", min=1)
_SCHEDULER = _search("--scheduler", "ADDRESS", "Run the search on this Dask scheduler's workers.")
_CHECKPOINT = _search(
    "--checkpoint",
    "FILE",
    "The file from which an interrupted search resumes. By default, it is beside the output.",
)
_EXPORT = typer.Option(metavar="FOLDER", help="Also write Allen-style JSON and NEURON files.")


def perisomatic(
    context: typer.Context,
    morphology: Annotated[Path, _MORPHOLOGY],
    inputs: Inputs = None,
    cells: Annotated[str | None, CELLS] = None,
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    export: Annotated[Path | None, _EXPORT] = None,
    run: Run = None,
    exclude: Exclude = None,
    as_json: Json = False,
    borrowed: Annotated[bool, _BORROWED] = False,
    spiny: Annotated[bool | None, _SPINY] = None,
    junction_potential: Annotated[str | None, _JUNCTION] = None,
    celsius: Annotated[float, _CELSIUS] = 34.0,
    sodium_reversal: Annotated[str, _SODIUM] = "53mV",
    potassium_reversal: Annotated[str, _POTASSIUM] = "-107mV",
    channels: Annotated[str, _CHANNELS] = "auto",
    target: Annotated[str | None, _TARGET] = None,
    objective: Annotated[str | None, _OBJECTIVE] = None,
    budget: Annotated[str, _BUDGET] = "default",
    seed: Annotated[int, _SEED] = 0,
    jobs: Annotated[int | None, _JOBS] = None,
    scheduler: Annotated[str | None, _SCHEDULER] = None,
    checkpoint: Annotated[Path | None, _CHECKPOINT] = None,
) -> None:
    """Fit a biophysical model with the cell's dendrites and an active soma, and store it.

    Without --cells, all the inputs belong to one cell. A cell takes several minutes. If the command
    is interrupted, run it again to resume the fit.
    """
    if not inputs and cells in (None, "folders"):
        raise typer.BadParameter("Name a recording, or a folder of recordings.", param_hint="INPUT")
    if scheduler and jobs:
        raise typer.BadParameter(
            "A cluster sets its own number of workers. Leave out --jobs.", param_hint="--jobs"
        )

    from nwbcomp.core.corrections import Corrections
    from nwbcomp.io.nwb.pathless import locate_all
    from nwbcomp.models.perisomatic.budget import Budget
    from nwbcomp.models.perisomatic.fit import check_channels, check_reversals, choose_objective
    from nwbcomp.pipeline.discover import is_folder
    from nwbcomp.pipeline.executors import dask_executor
    from nwbcomp.pipeline.jobs.fit import fit_files

    junction = options.quantity(junction_potential, "--junction-potential")
    sodium = options.quantity(sodium_reversal, "--sodium-reversal")
    potassium = options.quantity(potassium_reversal, "--potassium-reversal")
    with options.wrong_call():
        check_reversals(sodium, potassium)
        Corrections.from_quantities(junction)
        check_channels(channels)
        plan = Budget.named(budget)
        choose_objective(objective, plan)
    if export:
        _check_export(export, overwrite or cells is not None)
    with ExitStack() as stack, options.wrong_call():
        fitting: dict[str, Any] = {
            "morphology": morphology,
            "borrowed": borrowed,
            "spiny": spiny,
            "channels": channels,
            "junction_potential": junction,
            "celsius": celsius,
            "sodium_reversal": sodium,
            "potassium_reversal": potassium,
            "target_sweeps": target,
            "objective": objective,
            "budget": plan,
            "seed": seed,
            "workers": jobs,
            "executor": stack.enter_context(dask_executor(scheduler)) if scheduler else None,
            "checkpoint": checkpoint,
            "progress": stack.enter_context(_progress()),
        }
        fitting |= {"cells": cells, "run": run, "exclude": exclude} | vars(reading_options(context))
        given = locate_all(inputs)
        is_one = cells is None and (len(given) > 1 or any(map(is_folder, given)))
        fitting |= {"in_place": in_place, "overwrite": overwrite, "one_cell": is_one}
        # In a batch the warnings are repeated, since only then do they name their cell.
        tell = partial(tell_fit, has_warned=cells is None)
        outcomes = fit_files("perisomatic", inputs or [], output, on_outcome=tell, **fitting)
    _print(outcomes, cells is not None, as_json)
    for outcome in outcomes:
        if export and outcome.result:
            folder = export / outcome.result.path.stem if cells else export
            _export(outcome.result.results[0], folder, overwrite, outcome.task.given.files)
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)


def _print(outcomes: "list[Outcome[MeasuredFile]]", is_batch: bool, as_json: bool) -> None:
    from nwbcomp.pipeline.jobs.fit import describe_fits

    if is_batch and as_json:
        print_json({"files": list(map(describe_fits, outcomes))})
        return
    for outcome in outcomes:
        if found := outcome.result:
            name = found.analyses[0].name
            print_result(
                found, as_json, input=outcome.task.path, cell=outcome.task.names[0], name=name
            )
            if not as_json:
                say(f"\nThe model is stored in {found.path} as {name}.")


@contextmanager
def _progress() -> Iterator[Callable[[float, float], None]]:
    """Show progress as a bar on a terminal, or as a line for every tenth of the way in a log."""
    tenths = 0

    def report(done: float, total: float) -> None:
        nonlocal tenths
        bar(done, total)
        if not sys.stderr.isatty() and 10 * done // total > tenths:
            tenths = int(10 * done // total)
            note(f"{10 * tenths}% of the search is done.")

    with progress_bar("Fitting") as bar:
        yield report


def _check_export(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileError(f"{folder} is a file. Name a folder to export to.")
    if not overwrite and folder.exists() and any(folder.iterdir()):
        raise FileError(f"{folder} is not empty. Name another folder, or pass --overwrite.")


def _export(fit: "PerisomaticFit", folder: Path, overwrite: bool, inputs: Sequence[Any]) -> None:
    from nwbcomp.models.perisomatic.neuron_export import neuron_files
    from nwbcomp.pipeline.outputs import Claim, write_text

    texts = neuron_files(fit.model) | {
        "fit.json": json.dumps(fit.model.to_allen(), indent=2) + "\n"
    }
    for name, text in texts.items():
        write_text(folder / name, text, Claim("export", overwrite, inputs, options=""))
    note(f"Exported the model to {folder}.")
