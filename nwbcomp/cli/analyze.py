"""``nwbcomp analyze``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli import options
from nwbcomp.cli.batch import Inputs, is_batch, running
from nwbcomp.cli.kinds import measure_one, print_result
from nwbcomp.cli.options import panel_option, quantity
from nwbcomp.cli.terminal import fail, note, print_json, print_table, warn

if TYPE_CHECKING:
    from nwbcomp.pipeline.cohort_tables import Cohort
    from nwbcomp.pipeline.run import Outcome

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
    "--qc", metavar="TOML", help="Changes to the criteria of quality control, or allen for Allen's."
)
_BY = panel_option("Cells", "--by", "COLUMN", "The manifest's column that groups the cells.")
_CONDITION = panel_option(
    "Cells",
    "--condition",
    "COLUMN",
    "The manifest's column, such as a drug, for each of whose values a cell gets a row.",
)
_REPORTS = panel_option(
    "Cells", "--reports/--no-reports", None, "With --csv, a report for each cell."
)
_PRINTED = {
    "rest_mV": ("rest (mV)", ".1f"),
    "held_potential_mV": ("held (mV)", ".1f"),
    "input_resistance_MOhm": ("input (MOhm)", ".0f"),
    "rheobase_pA": ("rheobase (pA)", ".0f"),
    "spike_threshold_mV": ("threshold (mV)", ".1f"),
    "access_resistance_MOhm": ("access (MOhm)", ".1f"),
    "qc_reasons": ("quality control", ""),
}


def analyze(
    context: typer.Context,
    inputs: Inputs = None,
    output: options.Output = None,
    in_place: options.InPlace = False,
    overwrite: options.Overwrite = False,
    csv: Annotated[Path | None, _CSV] = None,
    run: options.Run = None,
    threshold: Annotated[str | None, _THRESHOLD] = None,
    criterion: Annotated[str | None, _CRITERION] = None,
    restore_spikes: Annotated[bool, _RESTORE] = False,
    qc: Annotated[str | None, _QC] = None,
    exclude: options.Exclude = None,
    as_json: options.Json = False,
    by: Annotated[str | None, _BY] = None,
    condition: Annotated[str | None, _CONDITION] = None,
    reports: Annotated[bool, _REPORTS] = True,
    junction_potential: options.JunctionPotential = None,
    holding_current: options.HoldingCurrent = None,
) -> None:
    """Measure spikes, sweeps, steps and cells, with quality control, and store them in NWB.

    What is raw is compensated first, with the default method. Given several files, a folder or
    cells, --csv gets one set of tables for them all, a page on the cohort and each cell's report;
    running again redoes only what has changed.
    """
    choices = {
        "threshold": quantity(threshold, "--threshold"),
        "criterion": quantity(criterion, "--criterion"),
        "restore_spikes": restore_spikes,
        "qc": qc,
        "condition": condition,
    }
    asked: dict[str, Any] = {"output": output, "in_place": in_place, "overwrite": overwrite}
    asked |= {"csv": csv, "exclude": exclude, "run": run}
    asked |= options.corrections(junction_potential, holding_current)
    if inputs and not (context.obj["one_cell"] or is_batch(context, inputs)):
        from nwbcomp.io.nwb.pathless import locate

        found = measure_one(context, "features", inputs[0], choices, **asked)
        print_result(found, as_json, input=locate(inputs[0]), csv=found.csv)
        note(f"Wrote {found.path}" + f", and the tables with their dictionary in {csv}" * bool(csv))
        return

    from nwbcomp.pipeline.jobs.analyze import analyze_files

    with running(context, inputs, "Analysing") as batch:
        keywords: dict[str, Any] = batch | choices | asked
        cohort = analyze_files(by=by, reports=reports, store=True, on_outcome=_tell, **keywords)
    _print_cohort(cohort, csv, as_json)
    if any(map(_has_failed, cohort.outcomes)):
        raise typer.Exit(1)


def _has_failed(outcome: "Outcome") -> bool:
    """A cell that the user has excluded need not be readable."""
    rows = outcome.task.exclusions or ()
    return bool(outcome.error) and not any(row.is_whole_cell for row in rows)


def _tell(outcome: "Outcome") -> None:
    name = outcome.task.names[0]
    for text in dict.fromkeys(outcome.result.warnings if outcome.result else ()):
        warn(f"{name}: {text}")
    if _has_failed(outcome):
        fail(f"{name}: {outcome.error}")


def _print_cohort(cohort: "Cohort", folder: Path | None, as_json: bool) -> None:
    from nwbcomp.analysis.criteria import count_causes
    from nwbcomp.pipeline.jobs.analyze import CRITERIA, CSV_NAMES, PAGE
    from nwbcomp.report.sections import Table

    cells = cohort.cells
    statuses = ["analysed" if one.status == "new" else one.status for one in cohort.outcomes]
    if as_json:
        files = [
            {"cell": one.task.names[0], "inputs": one.inputs, "status": status}
            | {"output": one.output, "report": cohort.reports.get(one.task.names[0])}
            | {"error": one.error and str(one.error)}
            | {"warnings": one.result.warnings if one.result else []}
            for one, status in zip(cohort.outcomes, statuses, strict=True)
        ]
        written = {
            "csv": [folder / name for name in CSV_NAMES] if folder else [],
            "page": folder and folder / PAGE,
        }
        rows = {
            name: frame.astype(object).where(frame.notna(), None).to_dict("records")
            for name, frame in (("cells", cells), ("groups", cohort.groups))
        }
        print_json({"files": files, **written, **rows})
    else:
        causes = cells["qc_reasons"].map(lambda text: ", ".join(count_causes([text])))
        labels = {name: (name, "") for name in ("cell", cohort.condition) if name}
        outcomes = causes.where(~cells["qc_passed"], "passed")
        shown = {name: form for name, form in _PRINTED.items() if cells[name].notna().any()}
        table = Table.of(cells.assign(qc_reasons=outcomes), labels | shown)
        print_table(table.header, table.rows)
    counts = [statuses.count(status) for status in ("analysed", "done", "failed")]
    note(
        "Cells: {} analysed, {} done earlier, {} failed. ".format(*counts)
        + f"Passed quality control: {cells['qc_passed'].sum()} of {len(cells)}"
        + (" rows, one for each cell and condition." if cohort.condition else ".")
    )
    if folder:
        note(f"Wrote the tables in {folder}. Open {folder / PAGE}; the limits are in {CRITERIA}.")
    else:
        note("To get the tables and a page on the cohort, add --csv FOLDER.")
