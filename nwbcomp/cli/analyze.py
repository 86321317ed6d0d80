"""The command ``nwbcomp analyze``."""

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

_CSV = typer.Option(
    "--csv",
    metavar="FOLDER",
    help="Also write the tables of cells, sweeps, steps and spikes as CSV files in this folder.",
)
_THRESHOLD = typer.Option(
    "--threshold",
    metavar="VOLTAGE",
    help=(
        "The voltage that a spike must exceed, such as -20mV. By default, it is found from each "
        "sweep."
    ),
)
_CRITERION = typer.Option(
    "--criterion",
    metavar="SLOPE",
    help="The dV/dt that marks a spike's onset. The default is 10V/s.",
)
_RESTORE = typer.Option(
    "--restore-spikes",
    help="Undo the electrode's low-pass filtering before measuring spike shapes.",
)
_QC = typer.Option(
    "--qc",
    metavar="TOML",
    help=(
        "A TOML file that changes the quality control criteria, or the word allen for the Allen "
        "Institute's criteria."
    ),
)
_BY = panel_option(
    "Cells", "--by", "COLUMN", "Group the cells by this column of the manifest, such as genotype."
)
_CONDITION = panel_option(
    "Cells",
    "--condition",
    "COLUMN",
    "Give each cell a row for each value in this column of the manifest, such as drug.",
)
_REPORTS = panel_option(
    "Cells", "--reports/--no-reports", None, "With --csv, also write an HTML report for each cell."
)
_PRINTED = {
    "rest_mV": ("rest (mV)", ".1f"),
    "held_potential_mV": ("held at (mV)", ".1f"),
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
    """Measure the features of spikes, steps and cells, check their quality, and store them in NWB.

    A raw recording is compensated first, with the default method. With several files or cells,
    --csv writes one set of tables for all of them, a summary page (cohort.html) and a report for
    each cell. If you run the command again, it repeats only the cells that have changed.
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
        tables = f", and the tables with their data dictionary in {csv}" * bool(csv)
        note(f"Wrote {found.path}{tables}.")
        return

    from nwbcomp.pipeline.jobs.analyze import analyze_files

    with running(context, inputs, "Analysing") as batch:
        keywords: dict[str, Any] = batch | choices | asked
        cohort = analyze_files(by=by, reports=reports, store=True, on_outcome=_tell, **keywords)
    _print_cohort(cohort, csv, as_json)
    if any(map(_has_failed, cohort.outcomes)):
        raise typer.Exit(1)


def _has_failed(outcome: "Outcome") -> bool:
    """Return whether a cell failed. An error in a cell that the user excluded does not count."""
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
        outcomes = ("failed: " + causes).where(~cells["qc_passed"], "passed")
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
        note(
            f"Wrote the tables in the folder {folder}. Open {folder / PAGE} for a summary. The "
            f"quality control limits are in {folder / CRITERIA}."
        )
    else:
        note("To write the tables and a summary page, add --csv FOLDER.")
