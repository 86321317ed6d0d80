"""``nwbcomp analyze``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nwbcomp.cli import options
from nwbcomp.cli.kinds import print_result
from nwbcomp.cli.options import panel_option, quantity, wrong_call
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import fail, note, print_json, print_table, progress_bar, warn

if TYPE_CHECKING:
    from nwbcomp.pipeline.cohort.analysing import CellOutcome
    from nwbcomp.pipeline.cohort.joining import Cohort
    from nwbcomp.pipeline.cohort.members import Member
    from nwbcomp.pipeline.cohort.running import CohortPlan

_INPUTS = typer.Argument(
    metavar="INPUT...", help="Recordings, compensated or not, or folders of them.", readable=False
)
_CSV = typer.Option("--csv", metavar="FOLDER", help="Also write the four tables there as CSV.")
_THRESHOLD = typer.Option(
    "--threshold", metavar="VOLTAGE", help="What a spike must exceed: -20mV. By default automatic."
)
_CRITERION = typer.Option(
    "--criterion", metavar="SLOPE", help="The dV/dt of a spike's onset. By default 10V/s."
)
_RESTORE = typer.Option(
    "--restore-spikes", help="Measure the spikes' shapes with the electrode's low-pass undone."
)
_QC = typer.Option(
    "--qc", metavar="TOML", help="Changes to the criteria of quality control.", readable=False
)
_BY = panel_option("Cells", "--by", "COLUMN", "The manifest's column by which the page is split.")
_REPORTS = panel_option(
    "Cells", "--reports/--no-reports", None, "With --csv, a report for each cell."
)
_PRINTED = {
    "cell": ("cell", ""),
    "rest_mV": ("rest (mV)", ".1f"),
    "input_resistance_MOhm": ("input (MOhm)", ".0f"),
    "rheobase_pA": ("rheobase (pA)", ".0f"),
    "spike_threshold_mV": ("threshold (mV)", ".1f"),
    "access_resistance_MOhm": ("access (MOhm)", ".1f"),
    "outcome": ("quality control", ""),
}


def analyze(
    context: typer.Context,
    inputs: Annotated[list[Path] | None, _INPUTS] = None,
    output: options.Output = None,
    in_place: options.InPlace = False,
    overwrite: options.Overwrite = False,
    csv: Annotated[Path | None, _CSV] = None,
    run: options.Run = None,
    threshold: Annotated[str | None, _THRESHOLD] = None,
    criterion: Annotated[str | None, _CRITERION] = None,
    restore_spikes: Annotated[bool, _RESTORE] = False,
    qc: Annotated[Path | None, _QC] = None,
    exclude: options.Exclude = None,
    as_json: options.Json = False,
    one_cell: options.OneCell = False,
    cells: options.Cells = None,
    insist: options.Insist = False,
    by: Annotated[str | None, _BY] = None,
    reports: Annotated[bool, _REPORTS] = True,
    junction_potential: options.JunctionPotential = None,
    holding_current: options.HoldingCurrent = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Measure spikes, sweeps, steps and cells, with quality control, and store them in NWB.

    What is raw is compensated first, with the default method. Given several files, a folder or
    cells, --csv gets one set of tables for them all, a page on the cohort and each cell's report;
    running again redoes only what has changed.
    """
    inputs, reading = inputs or [], replace(reading_options(context), insist=insist)
    options.check_cells(inputs, one_cell, cells)
    options.check_workers(jobs, scheduler)
    place = options.destination(output, in_place, overwrite)

    from nwbcomp.core.corrections import Corrections
    from nwbcomp.pipeline.kinds.features import KIND, analyze_one
    from nwbcomp.pipeline.planning import is_batch

    with wrong_call():
        levels = quantity(threshold, "--threshold"), quantity(criterion, "--criterion")
        settings = KIND.settings(*levels, restore_spikes, qc)
        corrections = Corrections.from_quantities(
            quantity(junction_potential, "--junction-potential"),
            quantity(holding_current, "--holding-current"),
        )
    if not (one_cell or cells is not None or is_batch(inputs)):
        opening = {"run": run, "reading": reading, "corrections": corrections}
        with progress_bar("Analysing") as progress:
            found = analyze_one(
                inputs[0], place, settings, csv, overwrite, exclude, progress=progress, **opening
            )
        print_result(found, as_json, csv=found.csv)
        note(
            f"Wrote {found.path}"
            + (f", and the tables with their dictionary in {csv}" if csv else "")
        )
        return

    from nwbcomp.pipeline.cohort.analysing import CohortRequest
    from nwbcomp.pipeline.cohort.running import CohortPlan
    from nwbcomp.pipeline.request import Request

    with wrong_call():
        request = Request(options.compensator("robust"), corrections, reading)
        asked = CohortRequest(request, settings, run, is_stored=True)
        plan = CohortPlan.of(inputs, cells, one_cell, place, asked, csv, exclude, qc, by, reports)
    pool = options.workers(min(jobs, len(plan.members)), scheduler)
    with pool as executor, progress_bar("Analysing") as progress:
        outcomes = plan.run(executor, progress, _tell)
    _print_cohort(plan, outcomes, plan.finish(outcomes), as_json)
    if any(map(_has_failed, plan.members, outcomes)):
        raise typer.Exit(1)


def _has_failed(member: "Member", outcome: "CellOutcome") -> bool:
    """A cell that the user has excluded need not be readable."""
    return bool(outcome.error) and all(
        row.sweep or row.electrode for row in member.exclusions or ()
    )


def _tell(member: "Member", outcome: "CellOutcome") -> None:
    for text in dict.fromkeys(outcome.warnings):
        warn(f"{member.name}: {text}")
    if _has_failed(member, outcome):
        fail(f"{member.name}: {outcome.error}")


def _print_cohort(
    plan: "CohortPlan", outcomes: Sequence["CellOutcome"], cohort: "Cohort", as_json: bool
) -> None:
    from nwbcomp.analysis.criteria import count_causes
    from nwbcomp.report.sections import Table
    from nwbcomp.pipeline.cohort.running import CRITERIA, CSV_NAMES, PAGE

    cells, folder = cohort.cells, plan.folder
    if as_json:
        files = [
            {"cell": member.name, "inputs": member.task.files, "status": outcome.status}
            | {"output": None if outcome.error else member.task.output}
            | {"report": member.page if outcome.has_page else None}
            | {"error": outcome.error, "warnings": outcome.warnings}
            for member, outcome in zip(plan.members, outcomes, strict=True)
        ]
        written = {
            "csv": [folder / name for name in CSV_NAMES] if folder else [],
            "page": folder and folder / PAGE,
        }
        rows = cells.astype(object).where(cells.notna(), None).to_dict("records")
        print_json({"files": files, **written, "cells": rows})
    else:
        causes = cells["qc_reasons"].map(lambda text: ", ".join(count_causes([text])))
        table = Table.of(
            cells.assign(outcome=causes.where(~cells["qc_passed"], "passed")), _PRINTED
        )
        print_table(table.header, table.rows)
    statuses = [outcome.status for outcome in outcomes]
    counts = [statuses.count(status) for status in ("analysed", "done", "failed")]
    note(
        "Cells: {} analysed, {} done earlier, {} failed. ".format(*counts)
        + f"Passed quality control: {cells['qc_passed'].sum()} of {len(cells)}."
    )
    if folder:
        note(f"Wrote the tables in {folder}. Open {folder / PAGE}; the limits are in {CRITERIA}.")
    else:
        note("To get the tables and a page on the cohort, add --csv FOLDER.")
