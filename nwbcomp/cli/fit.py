"""The command group ``nwbcomp fit``, and its commands for integrate-and-fire models."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli import options
from nwbcomp.cli.batch import Inputs, ReadingBatchCommand, running
from nwbcomp.cli.fit_perisomatic import perisomatic
from nwbcomp.cli.kinds import print_parts, tell_fit
from nwbcomp.cli.options import Exclude, InPlace, Json, Output, Overwrite, Run
from nwbcomp.cli.reading import ReadingCommand
from nwbcomp.cli.terminal import note, print_json
from nwbcomp.report.sections import Formats, Table

if TYPE_CHECKING:
    from pandas import DataFrame


app = typer.Typer(
    help="Fit a neuron model to a recording. A raw recording is compensated first.",
    no_args_is_help=True,
    rich_markup_mode="markdown",
)

_REFRACTORY = typer.Option(
    help="Let the leak, resting potential and threshold relax after each spike (the rEIF model)."
)
_REFINE = typer.Option(
    "--refine", help="After the fit, adjust the threshold to match the spike times."
)
_COUPLED = typer.Option("--coupled", help="Let the threshold follow the voltage (the iGIF model).")
_PAUSE = typer.Option(
    metavar="TIME", help="The time from a spike's peak to the reset. By default, it is measured."
)
_SEED = typer.Option(help="The random seed for simulating the model on the held-out data.")
_PRECISION = typer.Option(
    metavar="TIME", help="The largest time between two spikes that count as coincident."
)
_HOLD_OUT = typer.Option(
    metavar="SHARE",
    help="The fraction of the stimulus that is held out of the fit, to validate the model.",
)
_VALIDATE = typer.Option(
    metavar="LIST", help="Hold out these sweeps instead of a fraction, such as 1-10,test*."
)
_CSV = typer.Option(metavar="FILE", help="Write a CSV table with a row for each model.")
_STORED = typer.Option(
    "--stored", help="List the models that are stored in the files, without fitting."
)
_METHOD = typer.Option(metavar="NAME", help="The compensation method for a raw recording.")

# These flags are passed to `fit_files` unchanged.
_SHARED = (
    "output",
    "in_place",
    "overwrite",
    "hold_out",
    "validate",
    "csv",
    "stored",
    "method",
    "run",
    "exclude",
)
_PARAMETERS = {
    "capacitance_pF": ("C (pF)", ".0f"),
    "time_constant_ms": ("tau (ms)", ".1f"),
    "rest_mV": ("rest (mV)", ".1f"),
    "threshold_mV": ("threshold (mV)", ".1f"),
}
_SCORES = {
    "md_star": ("Md*", ".2f"),
    "coincidence": ("coincidence", ".2f"),
    "ratio": ("coincidence / reliability", ".0%"),
    "subthreshold_error_mV": ("RMS (mV)", ".2f"),
    "predicted_rate_Hz": ("model (Hz)", ".1f"),
    "rate_Hz": ("cell (Hz)", ".1f"),
}


@app.command(
    cls=ReadingBatchCommand,
    short_help="Fit an exponential integrate-and-fire model (dynamic I-V method).",
)
def eif(
    context: typer.Context,
    inputs: Inputs = None,
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    refractory: Annotated[bool, _REFRACTORY] = True,
    refine: Annotated[bool, _REFINE] = False,
    hold_out: Annotated[float, _HOLD_OUT] = 0.3,
    validate: Annotated[str | None, _VALIDATE] = None,
    precision: Annotated[str, _PRECISION] = "5ms",
    csv: Annotated[Path | None, _CSV] = None,
    stored: Annotated[bool, _STORED] = False,
    method: Annotated[str, _METHOD] = "robust",
    junction_potential: options.JunctionPotential = None,
    holding_current: options.HoldingCurrent = None,
    run: Run = None,
    exclude: Exclude = None,
    as_json: Json = False,
) -> None:
    """Fit an exponential integrate-and-fire model by the dynamic I-V method (Badel et al. 2008).

    The fit needs about 50 spikes evoked by a fluctuating current. Each electrode's model is scored
    on held-out data and stored with its I-V curves, which `nwbcomp report` plots.
    """
    printed = {"slope_factor_mV": ("slope factor (mV)", ".2f")}
    _fit(context, "eif", printed, refractory=refractory, refine=refine)


@app.command(
    cls=ReadingBatchCommand, short_help="Fit a generalized integrate-and-fire model (GIF or iGIF)."
)
def gif(
    context: typer.Context,
    inputs: Inputs = None,
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    coupled: Annotated[bool, _COUPLED] = False,
    refractory_period: Annotated[str | None, _PAUSE] = None,
    hold_out: Annotated[float, _HOLD_OUT] = 0.3,
    validate: Annotated[str | None, _VALIDATE] = None,
    precision: Annotated[str, _PRECISION] = "5ms",
    seed: Annotated[int, _SEED] = 0,
    csv: Annotated[Path | None, _CSV] = None,
    stored: Annotated[bool, _STORED] = False,
    method: Annotated[str, _METHOD] = "robust",
    junction_potential: options.JunctionPotential = None,
    holding_current: options.HoldingCurrent = None,
    run: Run = None,
    exclude: Exclude = None,
    as_json: Json = False,
) -> None:
    """Fit a generalized integrate-and-fire model (Pozzorini et al. 2015; Mensi et al. 2016).

    The fit needs at least 20 spikes evoked by a fluctuating current, and a good fit needs about
    200. Each electrode's model is scored on held-out data and stored, and `nwbcomp report` plots
    it. To fit one file and score the model on another, join the files with --one-cell and name the
    second file's sweeps with --validate.
    """
    pause = options.quantity(refractory_period, "--refractory-period")
    printed = {"softness_mV": ("softness (mV)", ".2f")}
    _fit(context, "gif", printed, coupled=coupled, refractory_period=pause, seed=seed)


def _fit(context: typer.Context, model: str, printed: Formats, **own: Any) -> None:
    """Fit a model with the flags that both commands share, and print its parameters and scores."""
    from nwbcomp.pipeline.jobs.fit import describe_fits, fit_files, tabulate_models

    flags = context.params
    own |= {name: flags[name] for name in _SHARED}
    own |= options.corrections(flags["junction_potential"], flags["holding_current"])
    own["precision"] = options.quantity(flags["precision"], "--precision")
    with running(context, flags["inputs"], "Fitting") as batch:
        outcomes = fit_files(model, on_outcome=tell_fit, **own, **batch)
    files, table = list(map(describe_fits, outcomes)), tabulate_models(outcomes)
    if flags["as_json"]:
        print_json({"files": files})
    elif len(fitted := table[table["error"].isna()]):
        parts = {"Parameters": _PARAMETERS | dict(printed), "\nOn held-out data": _SCORES}
        for title, formats in parts.items():
            if fitted[list(formats)].notna().any(axis=None):
                print_parts([_with_mean(fitted, formats, title)])
    if flags["csv"]:
        note(f"Wrote {flags['csv']}.")
    if any(file["error"] and not file["excluded"] for file in files):
        raise typer.Exit(1)


def _with_mean(models: "DataFrame", formats: Formats, title: str) -> Table:
    import pandas as pd

    labels = ["file", *(["electrode"] if models["file"].duplicated().any() else []), "model"]
    if len(models) > 1:
        spread = models[list(formats)].agg(["mean", "std"]).assign(file=["mean", "SD"])
        models = pd.concat([models, spread]).fillna(dict.fromkeys(labels, ""))
    return Table.of(models, {**{label: (label, "") for label in labels}, **formats}, title)


app.command(
    cls=ReadingCommand, short_help="Fit a biophysical (perisomatic) model on the cell's morphology."
)(perisomatic)
