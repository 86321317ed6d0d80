"""Perisomatic models of real neurons, fitted by the commands that a user would type.

Only the first cell has its own reconstruction. The others borrow that of a similar cell.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tables import print_header, print_row

LAYER_5, ALLEN = "recordings/layer5/C060114A5.swc", "allen/Scnn1a_473845048_m.swc"
#: Each cell's files and its morphology.
CELLS = {
    "C060114A5": ("recordings/layer5/C060114A5-SR-C1", LAYER_5),
    "C060109A1": ("recordings/layer5/C060109A1-SR-C1", LAYER_5),
    "C061128A3": ("recordings/layer5/C061128A3-SR-C1", LAYER_5),
    "171116sh": ("recordings/one_cell/171116sh_*.abf", ALLEN),
}
OWN = "C060114A5"
SEEDS = 0, 1, 2


def run(*arguments):
    """Return what a command prints, and the elapsed and the processor seconds that it takes."""
    before, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    command = [sys.executable, "-m", "nwbcomp", *map(str, arguments)]
    printed = subprocess.check_output(command, encoding="utf-8")
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return printed, time.perf_counter() - start, used


def fit(cell, folder, *flags):
    """Return the fit's JSON, with the seconds that it took. The cell is compensated only once."""
    data, (pattern, swc) = Path(os.environ["NWBCOMP_TEST_DATA"]), CELLS[cell]
    if not (source := Path(folder, f"{cell}.nwb")).exists():
        run("compensate", *sorted(data.glob(pattern)), "--one-cell", "-o", source)
    flags += "--morphology", data / swc, "--junction-potential", "14mV", "--json"
    flags += "-o", Path(tempfile.mkdtemp(dir=folder), "model.nwb"), *["--borrowed"] * (cell != OWN)
    printed, elapsed, used = run("fit", "perisomatic", source, *flags)
    return json.loads(printed) | {"elapsed": elapsed, "used": used}


def errors(fits, column):
    """Return the held-out errors of the model or of the cell, with the fits side by side."""
    counts, volts = (
        [f["validation"][row][column] for f in fits] for row in ("spike_count", "negative_steps")
    )
    return ", ".join(f"{x:.0f}%" for x in counts), ", ".join(f"{x:.1f}" for x in volts) + " mV"


def rheobases(fits):
    """Return the cell's rheobase and those of the models."""
    models = ", ".join(f"{f['rheobase_pA']['model'] or float('nan'):.0f}" for f in fits)
    return "{cell_above:.0f} to {cell_at_most:.0f}".format(**fits[0]["rheobase_pA"]), models


def own_morphology(folder):
    fits = {
        name: fit(OWN, folder, "--objective", name, "--jobs", 2) for name in ("behaviour", "paper")
    }
    columns = "Error of the spike counts", "RMS error of the negative steps", "Rheobase, pA"
    title = f"{OWN} with its own morphology, on the default budget"
    print_header(title, "Prediction", *columns, "Time on two cores", "Processor time")
    for name, found in fits.items():
        times = (f"{found[key] / 60:.1f} min" for key in ("elapsed", "used"))
        print_row(f"`--objective {name}`", *errors([found], "model"), rheobases([found])[1], *times)
    print_row("The cell's other steps", *errors([found], "cell"), rheobases([found])[0], "", "")

    step = "{amplitude_pA:.0f} pA for {duration_s:.2g} s".format(**found["target"])
    print_header(
        f"The features of its target step, {step}", "Feature", "Cell", *map("`{}`".format, fits)
    )
    for name, row in found["features"].items():
        values = row["cell"], *(one["features"][name]["model"] for one in fits.values())
        print_row(name.replace("_", " "), *(f"{x:.3g} {row['unit']}".strip() for x in values))


def all_cells(folder):
    columns = "Error of the spike counts", "Cell's own", "RMS error of the negative steps"
    columns += "Cell's own", "Rheobase, pA", "Cell's own"
    print_header("Four cells on the quick budget, with three seeds", "Cell", "Morphology", *columns)
    for cell in CELLS:
        fits = [fit(cell, folder, "--budget", "quick", "--seed", k, "--jobs", 1) for k in SEEDS]
        pairs = zip(errors(fits, "model"), errors(fits[:1], "cell"), strict=True)
        values = [*(value for pair in pairs for value in pair), *rheobases(fits)[::-1]]
        print_row(cell, "its own" if cell == OWN else "borrowed", *values)


def main():
    with tempfile.TemporaryDirectory() as folder:
        own_morphology(folder)
        all_cells(folder)


if __name__ == "__main__":
    main()
