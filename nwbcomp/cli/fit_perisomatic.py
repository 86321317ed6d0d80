"""``nwbcomp fit perisomatic``."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nwbcomp.cli import options
from nwbcomp.cli.kinds import print_result
from nwbcomp.cli.options import Exclude, InPlace, Json, Output, Overwrite, Run, panel_option
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, progress_bar, say
from nwbcomp.core.errors import FileError

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.outcome import PerisomaticFit

_FILE = typer.Argument(
    metavar="FILE", help="One cell's recording or folder, with steps.", readable=False
)
_cell, _search = partial(panel_option, "Cell"), partial(panel_option, "Search")
_MORPHOLOGY = _cell("--morphology", "SWC", "The cell's reconstruction.", readable=False)
_BORROWED = _cell("--borrowed", None, "The reconstruction is another cell's: size it to this one.")
_SPINY = _cell("--spiny/--aspiny", None, "By default, spiny if it has an apical dendrite.")
_JUNCTION = _cell(
    "--junction-potential",
    "VOLTAGE",
    "To subtract, unless the compensation did. By default the white paper's 14mV.",
)
_CELSIUS = _cell("--celsius", "DEGREES", "The recording's temperature.", min=0, max=45)
_SODIUM = _cell("--sodium-reversal", "VOLTAGE", "From your solutions.")
_POTASSIUM = _cell("--potassium-reversal", "VOLTAGE", "From your solutions.")
_CHANNELS = _search("--channels", "SET", "auto, wide, narrow or both.")
_TARGET = _search("--target", "SWEEPS", "The repeats of the step to fit: 12-14.")
_BUDGET = _search("--budget", "NAME", "quick, default, or paper (hours).")
_SEED = _search("--seed", "N", "The same seed gives the same model.", min=0)
_JOBS = _search("--jobs", "N", "How many threads. By default, one a core.", "-j", min=1)
_SCHEDULER = _search("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.")
_CHECKPOINT = _search(
    "--checkpoint", "FILE", "Where to keep the search. By default, beside the output."
)
_EXPORT = typer.Option(metavar="FOLDER", help="Also write Allen-style JSON and NEURON files.")


def perisomatic(
    context: typer.Context,
    file: Annotated[Path, _FILE],
    morphology: Annotated[Path, _MORPHOLOGY],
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
    if scheduler and jobs:
        raise typer.BadParameter("a cluster sets its own number of workers.", param_hint="--jobs")

    from nwbcomp.core.corrections import Corrections
    from nwbcomp.models.perisomatic.budget import Budget
    from nwbcomp.models.perisomatic.fit import check_channels, check_reversals
    from nwbcomp.pipeline.executors import dask_executor
    from nwbcomp.pipeline.kinds.perisomatic import fit_and_store
    from nwbcomp.pipeline.plan import Destination

    junction = options.quantity(junction_potential, "--junction-potential")
    sodium = options.quantity(sodium_reversal, "--sodium-reversal")
    potassium = options.quantity(potassium_reversal, "--potassium-reversal")
    with options.wrong_call():
        check_reversals(sodium, potassium)
        Corrections.from_quantities(junction)
        check_channels(channels)
        plan, place = Budget.named(budget), Destination(output, in_place, overwrite)
    if export:
        _check_export(export, overwrite)
    with ExitStack() as stack:
        fitting = {
            "borrowed": borrowed,
            "spiny": spiny,
            "channels": channels,
            "junction_potential": junction,
            "celsius": celsius,
            "sodium_reversal": sodium,
            "potassium_reversal": potassium,
            "target_sweeps": target,
            "budget": plan,
            "seed": seed,
            "workers": jobs,
            "executor": stack.enter_context(dask_executor(scheduler)) if scheduler else None,
            "checkpoint": checkpoint,
            "progress": stack.enter_context(_progress()),
        }
        found = fit_and_store(
            file, place, morphology, run=run, exclude=exclude, **fitting, **vars(reading)
        )
    print_result(found, as_json, input=file, name=found.analyses[0].name)
    if not as_json:
        say(f"\nStored in {found.path} as {found.analyses[0].name}.")
    if export:
        _export(found.results[0], export, overwrite)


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
    from nwbcomp.models.perisomatic.hoc import neuron_files
    from nwbcomp.pipeline.outputs import Claim, write_text

    texts = neuron_files(fit.model) | {
        "fit.json": json.dumps(fit.model.to_allen(), indent=2) + "\n"
    }
    for name, text in texts.items():
        write_text(folder / name, text, Claim("export", overwrite))
    note(f"Exported to {folder}.")
