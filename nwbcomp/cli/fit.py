"""The ``fit`` commands, and those among them for integrate-and-fire models."""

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
    help="Fit a neuron model to a recording, compensating it first if that has not been done.",
    no_args_is_help=True,
    rich_markup_mode="markdown",
)

_REFRACTORY = typer.Option(help="Let leak, rest and threshold relax after each spike (rEIF).")
_REFINE = typer.Option("--refine", help="Then adjust the threshold to the spike times.")
_COUPLED = typer.Option("--coupled", help="Let the threshold follow the voltage (iGIF).")
_PAUSE = typer.Option(metavar="TIME", help="From a spike's peak to the reset. By default measured.")
_SEED = typer.Option(help="For the model's runs on the held-out data.")
_PRECISION = typer.Option(metavar="TIME", help="How far apart two spikes may be and coincide.")
_HOLD_OUT = typer.Option(metavar="SHARE", help="The share of the stimulus kept to validate.")
_VALIDATE = typer.Option(metavar="LIST", help="The sweeps to keep instead: 1-10,test*.")
_CSV = typer.Option(metavar="FILE", help="Write every model as a row of this table.")
_STORED = typer.Option("--stored", help="Fit nothing: list the models that the files hold.")
_METHOD = typer.Option(metavar="NAME", help="How to compensate a file that is not yet.")

# The flags that go to `fit_files` as they are.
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
    "ratio": ("of reliability", ".0%"),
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

    It needs about 50 spikes under a fluctuating current. Each electrode's model is scored on
    held-out data and stored with its curves; `nwbcomp report` draws them.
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

    It needs 20 spikes under a fluctuating current, and about 200 for a good fit. Each electrode's
    model is scored on held-out data and stored; `nwbcomp report` draws it. To fit one file and
    score on another, join them with --one-cell and name the second with --validate.
    """
    pause = options.quantity(refractory_period, "--refractory-period")
    printed = {"softness_mV": ("softness (mV)", ".2f")}
    _fit(context, "gif", printed, coupled=coupled, refractory_period=pause, seed=seed)


def _fit(context: typer.Context, model: str, printed: Formats, **own: Any) -> None:
    """Fit with the flags that both commands have, and print the parameters and the scores."""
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
        note(f"Wrote {flags['csv']}")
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
    cls=ReadingCommand, short_help="Fit a biophysical model on the cell's morphology (perisomatic)."
)(perisomatic)
