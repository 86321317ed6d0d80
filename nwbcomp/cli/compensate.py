"""``nwbcomp compensate``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.method_flags import choose_method
from nwbcomp.cli.options import (
    Cells,
    HoldingCurrent,
    InPlace,
    Insist,
    Jobs,
    Json,
    JunctionPotential,
    OneCell,
    Output,
    Overwrite,
    Scheduler,
    check_cells,
    check_workers,
    destination,
    panel_option,
    quantity,
    workers,
    wrong_call,
)
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.summaries import print_file, print_missing_metadata, print_totals
from nwbcomp.cli.terminal import print_json, progress_bar

_INPUTS = typer.Argument(metavar="INPUT", help="Recordings, or folders of them.", readable=False)
_NAME = panel_option("Options", "--name", "NAME", "What to call the run in the file.")
_METHOD = panel_option(
    "Method", "--method", "NAME", "robust (the default), bridge, lp, aec, badel or pnec.", "-m"
)
_SET = panel_option(
    "Method", "--set", "NAME=VALUE", "A setting, such as window=500ms; see `nwbcomp methods`.", "-s"
)
_MORPHOLOGY = panel_option("Method", "--morphology", "SWC", "The cell's morphology, for robust.")
_CALIBRATION = panel_option(
    "Method",
    "--calibration",
    "SWEEPS|FILE",
    "Fit on these sweeps, or on this file, and apply that.",
)
_CALIBRATION_SWEEPS = panel_option(
    "Method", "--calibration-sweeps", "LIST", "The sweeps of the calibration file to fit on."
)
_STORED = panel_option(
    "Method", "--compensator", "FILE", "Apply the electrode of this compensated file's latest run."
)
_TOLERANCE = panel_option(
    "Options", "--tolerance", "VOLTAGE", "The largest error of a good sweep; by default 1mV."
)
_BRIDGE = panel_option(
    "Rig", "--bridge-balance", "RESISTANCE", "The amplifier's bridge setting: 10MOhm."
)
_RIG = panel_option("Rig", "--rig", "FILE", "The lead and the filter that `nwbcomp rig` measured.")
_LOWPASS = panel_option(
    "Rig", "--lowpass", "FREQUENCY", "The filter's corner: 10kHz. By default, what the file states."
)
_LEAD = panel_option("Rig", "--current-lead", "TIME", "The current's lead on its command: 0.17ms.")
_RESISTANCE = panel_option(
    "Rig", "--resistance", "RESISTANCE", "A measured access resistance, before the bridge: 15MOhm."
)
_RESISTANCE_ERROR = panel_option(
    "Rig", "--resistance-error", "RESISTANCE", "Its standard error. By default, 15% of it."
)
_SUMMARY = panel_option(
    "Batch", "--summary", "CSV", "A line for each file. For a batch, summary.csv by the outputs."
)


def compensate(
    context: typer.Context,
    inputs: Annotated[list[Path] | None, _INPUTS] = None,
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    name: Annotated[str | None, _NAME] = None,
    as_json: Json = False,
    tolerance: Annotated[str | None, _TOLERANCE] = None,
    one_cell: OneCell = False,
    cells: Cells = None,
    insist: Insist = False,
    method: Annotated[str | None, _METHOD] = None,
    settings: Annotated[list[str] | None, _SET] = None,
    morphology: Annotated[Path | None, _MORPHOLOGY] = None,
    calibration: Annotated[str | None, _CALIBRATION] = None,
    calibration_sweeps: Annotated[str | None, _CALIBRATION_SWEEPS] = None,
    stored: Annotated[Path | None, _STORED] = None,
    junction_potential: JunctionPotential = None,
    holding_current: HoldingCurrent = None,
    bridge_balance: Annotated[str | None, _BRIDGE] = None,
    rig: Annotated[Path | None, _RIG] = None,
    lowpass: Annotated[str | None, _LOWPASS] = None,
    current_lead: Annotated[str | None, _LEAD] = None,
    resistance: Annotated[str | None, _RESISTANCE] = None,
    resistance_error: Annotated[str | None, _RESISTANCE_ERROR] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    summary: Annotated[Path | None, _SUMMARY] = None,
) -> None:
    """Remove the electrode's voltage drop, and store the result with the recording as NWB.

    Given several files or a folder, it carries on past a bad file and skips those that are done.
    With --one-cell or --cells, the files of a cell become one NWB file, and its electrode is
    followed across them with the help of its membrane tests.
    """
    inputs, reading = inputs or [], replace(reading_options(context), insist=insist)
    check_cells(inputs, one_cell, cells)
    target = destination(output, in_place, overwrite)
    check_workers(jobs, scheduler)
    flags = {
        "lowpass": lowpass,
        "current_lead": current_lead,
        "resistance": resistance,
        "resistance_error": resistance_error,
    }
    compensator = choose_method(method, settings or [], flags, morphology, rig, stored)

    from nwbcomp.core.corrections import Corrections
    from nwbcomp.core.result import checked_tolerance
    from nwbcomp.pipeline.batch import Batch, default_summary, plan_tasks
    from nwbcomp.pipeline.cells import one_cell as join_inputs
    from nwbcomp.pipeline.planning import is_batch, plan_cells
    from nwbcomp.pipeline.request import Request, split_calibration

    with wrong_call():
        corrections = Corrections.from_quantities(
            quantity(junction_potential, "--junction-potential"),
            quantity(holding_current, "--holding-current"),
            quantity(bridge_balance, "--bridge-balance"),
        )
        fit_on = split_calibration(calibration, calibration_sweeps)
        volts = checked_tolerance(quantity(tolerance, "--tolerance"))
        request = Request(compensator, corrections, reading, *fit_on, name, volts)
        spared = list(filter(None, [stored, morphology, rig]))
        if one_cell:
            tasks = plan_cells([join_inputs(inputs, request.side_files + spared)], target)
        else:
            tasks = plan_tasks(inputs, cells, target, request, spared)
        is_named = output is not None and not target.is_folder
        several = not (one_cell or is_named) and (cells is not None or is_batch(inputs))
        if several and summary is None:
            summary = default_summary(tasks, output)
        batch = Batch.of(tasks, request, summary)

    show = partial(print_file, quiet=as_json, brief=several)
    pool = workers(min(jobs, len(batch.tasks)), scheduler)
    with pool as executor, progress_bar("Compensating") as progress:
        files = batch.run(executor, progress, resume=several, show=show)
    print_missing_metadata(files)
    if as_json:
        print_json({"files": [file.to_json() for file in files]})
    if batch.summary:
        batch.summarize(files)
        print_totals(files, batch.summary)
    if any(file.status == "failed" for file in files):
        raise typer.Exit(1)
