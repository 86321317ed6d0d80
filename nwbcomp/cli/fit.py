"""The ``fit`` commands, and the first of them: the integrate-and-fire model."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli import options
from nwbcomp.cli.fit_perisomatic import perisomatic
from nwbcomp.cli.kinds import fit_population
from nwbcomp.cli.options import InPlace, Json, Output, Overwrite, Run
from nwbcomp.cli.reading import ReadingCommand, reading_options

app = typer.Typer(
    help="Fit a neuron model to a recording, compensating it first if that has not been done.",
    no_args_is_help=True,
    rich_markup_mode="markdown",
)

_INPUTS = typer.Argument(metavar="INPUT...", help="Recordings, or folders of them.")
_REFRACTORY = typer.Option(help="Let leak, rest and threshold relax after each spike (rEIF).")
_REFINE = typer.Option("--refine", help="Then adjust the threshold to the spike times.")
_HOLD_OUT = typer.Option(metavar="SHARE", help="The share of the stimulus kept to validate.")
_VALIDATE = typer.Option(metavar="LIST", help="The sweeps to keep instead: 1-10,test*.")
_CSV = typer.Option(metavar="FILE", help="Write every model as a row of this table.")
_STORED = typer.Option("--stored", help="Fit nothing: list the models that the files hold.")
_METHOD = typer.Option(metavar="NAME", help="How to compensate a file that is not yet.")
_JUNCTION = typer.Option(metavar="VOLTAGE", help="As for compensate: 14mV.")
_HOLDING = typer.Option(metavar="CURRENT", help="As for compensate: -50pA.")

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
    inputs: Annotated[list[Path], _INPUTS],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    refractory: Annotated[bool, _REFRACTORY] = True,
    refine: Annotated[bool, _REFINE] = False,
    hold_out: Annotated[float, _HOLD_OUT] = 0.3,
    validate: Annotated[str | None, _VALIDATE] = None,
    csv: Annotated[Path | None, _CSV] = None,
    stored: Annotated[bool, _STORED] = False,
    method: Annotated[str, _METHOD] = "robust",
    junction_potential: Annotated[str | None, _JUNCTION] = None,
    holding_current: Annotated[str | None, _HOLDING] = None,
    run: Run = None,
    as_json: Json = False,
) -> None:
    """Fit an exponential integrate-and-fire model by the dynamic I-V method (Badel et al. 2008).

    It needs about 50 spikes under a fluctuating current. Each electrode's model is scored on
    held-out data and stored with its curves; `nwbcomp report` draws them.
    """
    from nwbcomp.core.corrections import Corrections

    reading, place = reading_options(context), options.destination(output, in_place, overwrite)
    with options.wrong_call():
        corrections = Corrections.from_quantities(
            options.quantity(junction_potential, "--junction-potential"),
            options.quantity(holding_current, "--holding-current"),
        )
    choices = {
        "refractory": refractory,
        "refine": refine,
        "hold_out": hold_out,
        "validate": validate,
    }
    opening = {"run": run, "method": options.compensator(method), "corrections": corrections}
    printed = {"Parameters": _PARAMETERS, "\nOn held-out data": _SCORES}
    fit_population(
        "eif", inputs, place, choices, csv, stored, as_json, printed, reading=reading, **opening
    )


app.command(
    cls=ReadingCommand, short_help="Fit a biophysical model on the cell's morphology (perisomatic)."
)(perisomatic)
