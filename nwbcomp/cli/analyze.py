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
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, print_json, print_table, progress_bar, say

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


def analyze(
    context: typer.Context,
    file: Annotated[Path, _FILE],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    csv: Annotated[Path | None, _CSV] = None,
    run: Run = None,
    threshold: Annotated[str | None, _THRESHOLD] = None,
    criterion: Annotated[str | None, _CRITERION] = None,
    as_json: Json = False,
) -> None:
    """Measure spikes and responses to steps, and store them as NWB tables with the recording.

    A recording without a stored compensation is compensated first, with the default method.
    """
    reading = reading_options(context)
    target = destination(output, in_place, overwrite)
    levels = quantity(threshold, "--threshold"), quantity(criterion, "--criterion")

    from nwbcomp.workflows.analyze import csv_paths, export, measure_file, settings_of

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
    sweeps = tables.sweeps.join(shapes, on="sweep")
    steps: dict[str, list[str]] = {}
    for name, amplitude in zip(tables.steps["sweep"], tables.steps["amplitude_pA"], strict=True):
        steps.setdefault(name, []).append(f"{amplitude:.0f}")
    columns = {
        "sweep": list(sweeps["sweep"]),
        "verdict": list(sweeps["verdict"]),
        "steps (pA)": [", ".join(steps.get(name, "-")) for name in sweeps["sweep"]],
        "spikes": list(sweeps["spike_count"]),
        "onset (mV)": [_number(value, 1) for value in sweeps["onset_mV"]],
        "peak (mV)": [_number(value, 1) for value in sweeps["peak_mV"]],
        "width (ms)": [_number(value, 2) for value in sweeps["width_ms"]],
    }
    shown = {header: cells for header, cells in columns.items() if set(cells) != {"-"}}
    print_table(list(shown), zip(*shown.values(), strict=True))
    for cell in tables.cells.to_dict("records"):
        known = [
            text.format(cell[name]) for name, text in _CELL.items() if cell[name] == cell[name]
        ]
        say(f"\n{cell['electrode']}: {', '.join(known)}")


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"
