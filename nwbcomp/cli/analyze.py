"""``nwbcomp analyze``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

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
from nwbcomp.cli.reading import reading_flags
from nwbcomp.cli.terminal import note, print_json, print_table, progress_bar, say
from nwbcomp.io.options import ReadOptions

if TYPE_CHECKING:
    from nwbcomp.analysis.tables import Tables

_FILE = typer.Argument(metavar="FILE", help="A recording, compensated or not.", readable=False)
_CSV = typer.Option("--csv", metavar="FOLDER", help="Also write the four tables there as CSV.")
_THRESHOLD = typer.Option(
    "--threshold", metavar="VOLTAGE", help="What a spike must exceed: -20mV. By default automatic."
)
_CRITERION = typer.Option(
    "--criterion", metavar="SLOPE", help="The dV/dt of a spike's onset. By default 10V/s."
)

_CELL = {
    "rest_mV": "rest {:.1f} mV",
    "input_resistance_MOhm": "input resistance {:.0f} MOhm",
    "time_constant_ms": "time constant {:.1f} ms",
    "sag": "sag {:.0%}",
    "rheobase_pA": "rheobase {:.0f} pA",
    "fi_slope_Hz_per_pA": "f-I slope {:.3f} Hz/pA",
}


@reading_flags
def analyze(
    file: Annotated[Path, _FILE],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    csv: Annotated[Path | None, _CSV] = None,
    run: Run = None,
    threshold: Annotated[str | None, _THRESHOLD] = None,
    criterion: Annotated[str | None, _CRITERION] = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Measure spikes and responses to steps, and store them as NWB tables with the recording.

    A recording without a stored compensation is compensated first, with the default method.
    """
    target = destination(output, in_place, overwrite)
    levels = quantity(threshold, "--threshold"), quantity(criterion, "--criterion")

    from nwbcomp.pipeline.analyze import csv_paths, export, measure_file, settings_of

    with wrong_call():
        settings = settings_of(*levels)
    paths = csv_paths(file, csv, overwrite)
    with progress_bar("Analysing") as progress:
        tables, written = measure_file(file, target, settings, run, reading, progress)
    export(tables, paths, overwrite)
    if as_json:
        records = {name: frame.to_dict("records") for name, frame in tables._asdict().items()}
        print_json({"input": file, "output": written, "csv": list(paths.values()), **records})
    else:
        _print_tables(tables)
    note(f"Wrote {written}" + (f", and {len(paths)} CSV files in {csv}" if paths else ""))


def _print_tables(tables: "Tables") -> None:
    shapes = tables.spikes.groupby("sweep")[["onset_mV", "peak_mV", "width_ms"]].median()
    steps = tables.steps.groupby("sweep")["amplitude_pA"]
    sweeps = tables.sweeps.join(shapes, on="sweep").join(steps.first(), on="sweep")
    columns = {
        "step pA": ("amplitude_pA", 0),
        "spikes": ("spike_count", 0),
        "interval CV": ("interval_cv", 2),
        "onset mV": ("onset_mV", 1),
        "peak mV": ("peak_mV", 1),
        "width ms": ("width_ms", 2),
    }
    shown = {header: rule for header, rule in columns.items() if sweeps[rule[0]].notna().any()}
    rows = [
        [row["sweep"], row["verdict"], *(_number(row[n], digits) for n, digits in shown.values())]
        for row in sweeps.to_dict("records")
    ]
    print_table(["sweep", "verdict", *shown], rows)
    for cell in tables.cells.to_dict("records"):
        known = [
            text.format(cell[name]) for name, text in _CELL.items() if cell[name] == cell[name]
        ]
        say(f"\n{cell['electrode']}: {', '.join(known)}")


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"
