"""The command ``nwbcomp compensate``."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.batch import Inputs, is_batch, running
from nwbcomp.cli.method_flags import choose_method
from nwbcomp.cli.options import (
    BridgeBalance,
    HoldingCurrent,
    InPlace,
    Json,
    JunctionPotential,
    Output,
    Overwrite,
    corrections,
    panel_option,
    quantity,
)
from nwbcomp.cli.summaries import print_file, print_missing_metadata, print_totals
from nwbcomp.cli.terminal import print_json

_NAME = panel_option(
    "Options", "--name", "NAME", "The name of this run (the stored compensation) in the NWB file."
)
_METHOD = panel_option(
    "Method",
    "--method",
    "NAME",
    "The compensation method: robust (the default), bridge, lp, aec, badel or pnec.",
    "-m",
)
_SET = panel_option(
    "Method",
    "--set",
    "NAME=VALUE",
    "A setting of the method, such as window=500ms. `nwbcomp methods` lists them.",
    "-s",
)
_MORPHOLOGY = panel_option(
    "Method", "--morphology", "FILE", "The cell's morphology (.swc or .asc), for the method robust."
)
_CALIBRATION = panel_option(
    "Method",
    "--calibration",
    "SWEEPS|FILE",
    "Estimate the electrode from these sweeps or this file, and apply that estimate to all sweeps.",
)
_CALIBRATION_SWEEPS = panel_option(
    "Method", "--calibration-sweeps", "LIST", "The sweeps to use in the calibration file."
)
_STORED = panel_option(
    "Method",
    "--compensator",
    "FILE",
    "Apply the electrode estimate from the latest run in this compensated file.",
)
_TOLERANCE = panel_option(
    "Options",
    "--tolerance",
    "VOLTAGE",
    "A sweep is good if the upper bound of its residual error is within this voltage. The default "
    "is 1mV.",
)
_RIG = panel_option(
    "Rig",
    "--rig",
    "FILE",
    "A file from `nwbcomp rig`, with the amplifier's current lead and filter.",
)
_LOWPASS = panel_option(
    "Rig",
    "--lowpass",
    "FREQUENCY",
    "The corner frequency of the amplifier's filter, such as 10kHz. By default, it is read from "
    "the file.",
)
_LEAD = panel_option(
    "Rig",
    "--current-lead",
    "TIME",
    "The time by which the amplifier's current runs ahead of its command, such as 0.17ms.",
)
_RESISTANCE = panel_option(
    "Rig",
    "--resistance",
    "RESISTANCE",
    "The access resistance that you measured, before any bridge balance, such as 15MOhm.",
)
_RESISTANCE_ERROR = panel_option(
    "Rig",
    "--resistance-error",
    "RESISTANCE",
    "The standard error of --resistance. The default is 15% of that resistance.",
)
_clamp_option = partial(panel_option, "Voltage clamp")
_VOLTAGE_CLAMP = _clamp_option(
    "--voltage-clamp", None, "Also correct sweeps in voltage clamp for the series resistance."
)
_REVERSAL = _clamp_option(
    "--reversal",
    "VOLTAGE",
    "The reversal potential of the currents, such as 0mV. With it, the driving force is corrected "
    "too.",
)
_TARGET = _clamp_option(
    "--target",
    "RESISTANCE",
    "The series resistance that should remain after the correction. The default is zero.",
)
_BANDWIDTH = _clamp_option(
    "--bandwidth",
    "FREQUENCY",
    "The bandwidth of the correction, such as 2kHz. By default, it is chosen from the noise.",
)
_SERIES_COMPENSATION = _clamp_option(
    "--series-compensation",
    "PERCENT",
    "The amplifier's series resistance compensation during the recording, such as 70%.",
)
_WHOLE_CELL = _clamp_option(
    "--whole-cell-capacitance",
    "CAPACITANCE",
    "The amplifier's whole-cell capacitance setting, such as 30pF.",
)
_CLAMP_METHOD = _clamp_option(
    "--clamp-method",
    "NAME",
    "The correction method: transient (the default), or traynelis, which treats the cell as one "
    "compartment.",
)
_SUMMARY = panel_option(
    "Batch",
    "--summary",
    "CSV",
    "Write a table with a row for each file. By default, a batch writes summary.csv beside its "
    "outputs.",
)


def compensate(
    context: typer.Context,
    inputs: Inputs = None,
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    name: Annotated[str | None, _NAME] = None,
    as_json: Json = False,
    tolerance: Annotated[str | None, _TOLERANCE] = None,
    method: Annotated[str | None, _METHOD] = None,
    settings: Annotated[list[str] | None, _SET] = None,
    morphology: Annotated[Path | None, _MORPHOLOGY] = None,
    calibration: Annotated[str | None, _CALIBRATION] = None,
    calibration_sweeps: Annotated[str | None, _CALIBRATION_SWEEPS] = None,
    stored: Annotated[str | None, _STORED] = None,
    junction_potential: JunctionPotential = None,
    holding_current: HoldingCurrent = None,
    bridge_balance: BridgeBalance = None,
    rig: Annotated[Path | None, _RIG] = None,
    lowpass: Annotated[str | None, _LOWPASS] = None,
    current_lead: Annotated[str | None, _LEAD] = None,
    resistance: Annotated[str | None, _RESISTANCE] = None,
    resistance_error: Annotated[str | None, _RESISTANCE_ERROR] = None,
    voltage_clamp: Annotated[bool, _VOLTAGE_CLAMP] = False,
    reversal: Annotated[str | None, _REVERSAL] = None,
    target: Annotated[str | None, _TARGET] = None,
    bandwidth: Annotated[str | None, _BANDWIDTH] = None,
    series_compensation: Annotated[str | None, _SERIES_COMPENSATION] = None,
    whole_cell_capacitance: Annotated[str | None, _WHOLE_CELL] = None,
    clamp_method: Annotated[str | None, _CLAMP_METHOD] = None,
    summary: Annotated[Path | None, _SUMMARY] = None,
) -> None:
    """Remove the voltage drop across the electrode, and store the result and recording as NWB.

    For each sweep, the command prints the electrode's resistance, the estimated residual error of
    the compensated voltage with its upper bound, and a verdict: good, doubtful or bad.

    With several files or a folder, it continues after a file that fails, and skips files that are
    already done. With --one-cell or --cells, the files of a cell are joined into one NWB file. The
    electrode's resistance is then followed across those files, with the help of any membrane tests.
    """
    flags = {
        "lowpass": lowpass,
        "current_lead": current_lead,
        "resistance": resistance,
        "resistance_error": resistance_error,
    }
    compensator = choose_method(method, settings or [], flags, morphology, rig, stored)

    from nwbcomp.pipeline.jobs.compensate import compensate_files
    from nwbcomp.pipeline.plan import Destination

    is_named = output is not None and not Destination(output).folder
    several = not is_named and is_batch(context, inputs)
    if several and summary is None:
        summary = (output or _common_folder(inputs or [], context.obj["cells"])) / "summary.csv"
    with running(context, inputs, "Compensating") as batch:
        files = compensate_files(
            output=output,
            method=compensator,
            in_place=in_place,
            overwrite=overwrite,
            summary=summary,
            on_outcome=partial(print_file, quiet=as_json, brief=several),
            resume=several,
            ignore=filter(None, [stored, morphology, rig]),
            calibration=calibration,
            calibration_sweeps=calibration_sweeps,
            name=name,
            bridge_balance=quantity(bridge_balance, "--bridge-balance"),
            tolerance=quantity(tolerance, "--tolerance"),
            voltage_clamp=voltage_clamp,
            reversal=quantity(reversal, "--reversal"),
            target=quantity(target, "--target"),
            bandwidth=quantity(bandwidth, "--bandwidth"),
            series_compensation=_share(series_compensation),
            whole_cell_capacitance=quantity(whole_cell_capacitance, "--whole-cell-capacitance"),
            clamp_method=clamp_method,
            **corrections(junction_potential, holding_current),
            **batch,
        )
    print_missing_metadata(files)
    if as_json:
        print_json({"files": [file.to_json() for file in files]})
    if summary:
        print_totals(files, summary)
    if any(file.error for file in files):
        raise typer.Exit(1)


def _share(text: str | None) -> float | None:
    """Convert a percentage such as 70%, or a fraction such as 0.7, to a fraction."""
    try:
        return (
            None
            if text is None
            else float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        )
    except ValueError:
        raise typer.BadParameter(
            "Give a percentage, such as 70%.", param_hint="--series-compensation"
        ) from None


def _common_folder(inputs: list[str], cells: str | None) -> Path:
    """Return the manifest's folder, or the inputs' common folder, or else the working folder."""
    from nwbcomp.io.nwb.pathless import locate_all
    from nwbcomp.pipeline.discover import is_folder

    if cells not in (None, "folders"):
        return Path(str(cells)).parent
    folders = {path if is_folder(path) else path.parent for path in locate_all(inputs)}
    return next((one for one in folders if all(f.is_relative_to(one) for f in folders)), Path())
