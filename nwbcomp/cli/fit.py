"""The ``fit`` commands, and the first of them: the integrate-and-fire model."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from nwbcomp.cli.fit_perisomatic import perisomatic
from nwbcomp.cli.options import (
    InPlace,
    Json,
    Output,
    Overwrite,
    Run,
    destination,
    quantity,
    wrong_call,
)
from nwbcomp.cli.reading import ReadingCommand, reading_options
from nwbcomp.cli.terminal import fail, note, print_json, print_table, progress_bar, warn
from nwbcomp.core.errors import InputError

app = typer.Typer(
    help="Fit a neuron model to a recording, compensating it first if that has not been done.",
    no_args_is_help=True,
    rich_markup_mode="markdown",
)

_PARAMETERS = {
    "capacitance_pF": ("C (pF)", ".0f"),
    "time_constant_ms": ("tau (ms)", ".1f"),
    "rest_mV": ("rest (mV)", ".1f"),
    "threshold_mV": ("threshold (mV)", ".1f"),
    "slope_factor_mV": ("slope factor (mV)", ".2f"),
}
_SCORES = {
    "coincidence": ("coincidence", ".2f"),
    "ratio": ("of reliability", ".0%"),
    "subthreshold_error_mV": ("RMS (mV)", ".2f"),
    "predicted_rate_Hz": ("model (Hz)", ".1f"),
    "rate_Hz": ("cell (Hz)", ".1f"),
}


@app.command(
    cls=ReadingCommand,
    short_help="Fit an exponential integrate-and-fire model (dynamic I-V method).",
)
def eif(
    context: typer.Context,
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="Recordings, or folders of them.")
    ],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    refractory: Annotated[
        bool, typer.Option(help="Let leak, rest and threshold relax after each spike (rEIF).")
    ] = True,
    refine: Annotated[
        bool, typer.Option("--refine", help="Then adjust the threshold to the spike times.")
    ] = False,
    hold_out: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of the stimulus kept to validate.")
    ] = 0.3,
    validate: Annotated[
        str | None, typer.Option(metavar="LIST", help="The sweeps to keep instead: 1-10,test*.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every model as a row of this table.")
    ] = None,
    stored: Annotated[
        bool, typer.Option("--stored", help="Fit nothing: list the models that the files hold.")
    ] = False,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="How to compensate a file that is not yet.")
    ] = "robust",
    junction_potential: Annotated[
        str | None, typer.Option(metavar="VOLTAGE", help="As for compensate: 14mV.")
    ] = None,
    holding_current: Annotated[
        str | None, typer.Option(metavar="CURRENT", help="As for compensate: -50pA.")
    ] = None,
    run: Run = None,
    as_json: Json = False,
) -> None:
    """Fit an exponential integrate-and-fire model by the dynamic I-V method (Badel et al. 2008).

    It needs about 50 spikes under a fluctuating current. Each electrode's model is scored on
    held-out data and stored with its curves; `nwbcomp report` draws them.
    """
    reading = reading_options(context)
    from nwbcomp.compensators.registry import as_method
    from nwbcomp.core.corrections import Corrections
    from nwbcomp.io.tables import write_csv
    from nwbcomp.workflows import eif_population as cells
    from nwbcomp.workflows.eif import Settings, fit_file
    from nwbcomp.workflows.request import Request

    target = destination(output, in_place, overwrite)
    with wrong_call():
        settings = Settings(refractory, refine, hold_out, validate)
        corrections = Corrections.from_quantities(
            quantity(junction_potential, "--junction-potential"),
            quantity(holding_current, "--holding-current"),
        )
        request = Request(as_method(method), corrections, reading)
        if stored and (output or in_place):
            raise InputError("--stored writes no NWB file. Leave out -o and --in-place.")
        if csv:
            cells.check_table(csv, inputs, overwrite)
        tasks = [] if stored else cells.tasks(inputs, target, csv)
    outcomes = []
    for source in cells.fitted_files(inputs) if stored else ():
        outcomes.append(cells.Outcome.of(source, partial(cells.latest_fits, source)))
        _tell(outcomes[-1])
    with progress_bar("Fitting") as progress:
        for task in tasks:
            progress(len(outcomes), len(tasks))
            work = partial(fit_file, task.source, task.destination, settings, request, run)
            outcome = cells.Outcome.of(task.source, work)
            if outcome.models:
                outcome.output = task.destination.path_for(task.source)
            outcomes.append(outcome)
            _tell(outcome)
    table = cells.population(outcomes)
    if as_json:
        print_json({"files": [vars(outcome) for outcome in outcomes]})
    elif len(fitted := table[table["error"].isna()]):
        _print_models(fitted, "Parameters", _PARAMETERS)
        if fitted["held_out_s"].any():
            _print_models(fitted, "\nOn held-out data", _SCORES)
    if csv:
        write_csv(table, csv, overwrite)
        note(f"Wrote {csv}")
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)


def _tell(outcome: Any) -> None:
    doubts = [*outcome.warnings, *(text for model in outcome.models for text in model["warnings"])]
    for doubt in dict.fromkeys(doubts):
        warn(f"{outcome.input}: {doubt}")
    if outcome.error:
        fail(f"{outcome.input}: {outcome.error}")
    elif outcome.output:
        note(f"Wrote {outcome.output}")


def _print_models(table: Any, title: str, columns: dict[str, tuple[str, str]]) -> None:
    def cells(values: Any) -> list[str]:
        return [
            "-" if math.isnan(values[name]) else format(values[name], form)
            for name, (_, form) in columns.items()
        ]

    labels = ["file", *(["electrode"] if table["file"].duplicated().any() else []), "model"]
    rows = [[*row[labels], *cells(row)] for _, row in table.iterrows()]
    if len(rows) > 1:
        numbers, blank = table[list(columns)], [""] * (len(labels) - 1)
        rows += [["mean", *blank, *cells(numbers.mean())], ["SD", *blank, *cells(numbers.std())]]
    print_table([*labels, *(header for header, _ in columns.values())], rows, title)


app.command(
    cls=ReadingCommand, short_help="Fit a biophysical model on the cell's morphology (perisomatic)."
)(perisomatic)
