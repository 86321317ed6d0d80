"""The real cells and the table of scores for the benchmarks of integrate-and-fire models."""

import os
import re
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import quantities as pq

import nwbcomp
from benchmarks.tables import print_header, print_row
from nwbcomp.models import evaluate


class RealCell(NamedTuple):
    """A real cell. A model is fitted to each of `trainings`, and scored on `tests` from `start`."""

    title: str
    trainings: list
    tests: list
    start: pq.Quantity
    precision: pq.Quantity  # The precision at which the recording's authors computed Md*.


def print_table(title, header, rows):
    print_header(title, *header)
    for row in rows:
        print_row(*row)


def span(values, form):
    """Format the mean of the values, followed by their range if they differ."""
    mean, low, high = (format(float(f(values)), form) for f in (np.mean, np.min, np.max))
    return mean if low == high else f"{mean} ({low} to {high})"


@contextmanager
def noting(notes, label):
    """Count in `notes` the warnings that a user would get from the block, by their first clause."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nwbcomp.NwbcompWarning)
        yield
    notes.update((label, re.split("[,.;] ", str(one.message))[0].rstrip(".")) for one in caught)


def print_warnings(notes):
    labels = {}
    for (label, text), count in notes.items():
        labels.setdefault(text, []).append(label if count == 1 else f"{label}, {count} times")
    print("\nWarnings:\n" if labels else "\nThere were no warnings.")
    for text, where in labels.items():
        print(f'- "{text}" ({"; ".join(where)})')


def cortex(folder):
    trainings, tests = [], []
    for path in sorted(folder.glob("*Test_ch2_*.ibw")):
        block = nwbcomp.read(path, current_file=path.with_name(path.name.replace("ch2", "ch3")))
        (result,) = nwbcomp.compensate(block)
        tests.append(result)
        halves = (s.time_slice(None, s.t_start + 10 * pq.s) for s in (result.raw, result.injected))
        trainings.append(nwbcomp.compensate(*halves))
    title = f"Real cortical cell: fitted to the first 10 s of each of {len(tests)} repeats"
    title += ", tested on the last 10 s"
    return RealCell(title, trainings, tests, 10 * pq.s, 4 * pq.ms)


def raphe(folder, name):
    training, tests = (
        list(nwbcomp.compensate(nwbcomp.read(folder / f"{name}_5ht_{part}.abf")))
        for part in ("training", "test")
    )
    title = f"Real raphe cell {name}: fitted to 60 s, tested on {len(tests)} repeats of 10 s"
    return RealCell(title, training, tests, 0 * pq.s, 8 * pq.ms)


def real_cells():
    """Yield each real cell, with the warnings of its compensation."""
    if not (data := os.environ.get("NWBCOMP_TEST_DATA")):
        print("\nSet NWBCOMP_TEST_DATA to include the real cells.")
        return
    for load, *names in (cortex,), (raphe, "DRN157"), (raphe, "DRN165"):
        with noting(notes := Counter(), "compensation"):
            cell = load(Path(data, "recordings", load.__name__), *names)
        yield cell, notes


def print_scores(cell, notes, fits, described, units):
    """Print the scores of each of `fits`, and the parameters of the fit named `described`."""
    signals = [r.voltage for r in cell.tests], [r.injected for r in cell.tests]
    rows, models = [], {}
    for name, fit in fits.items():
        with noting(notes, name):
            models[name] = [fit(training) for training in cell.trainings]
        found = [evaluate(model, *signals, start=cell.start) for model in models[name]]
        similar = [
            evaluate(model, *signals, start=cell.start, precision=cell.precision).md_star
            for model in models[name]
        ]
        rows.append(
            [
                name,
                span(similar, ".2f"),
                f"{np.mean([one.coincidence for one in found]):.2f}",
                span([one.ratio for one in found], ".0%"),
                f"{np.mean([one.subthreshold_error for one in found]):.1f}",
                f"{np.mean([one.predicted_rate for one in found]):.1f}",
                f"{np.mean([one.overlap for one in found]):.0%}",
            ]
        )
    errors = f"{float(found[0].repeat_error):.1f}", f"{float(found[0].rate):.1f}"
    rows.append(
        ["The cell against its own repeats", "", f"{found[0].reliability:.2f}", "", *errors, ""]
    )
    header = ["Model", f"Md\\*, {float(cell.precision):g} ms", "Coincidence factor, 5 ms"]
    header += [
        "Share of the cell's reliability",
        "Voltage error, mV RMS",
        "Firing rate, Hz",
        "Overlap of the voltages",
    ]
    print_table(cell.title, header, rows)
    parts = [
        f"{name.replace('_', ' ')} {span([getattr(m, name) for m in models[described]], '.1f')} "
        f"{unit}"
        for name, unit in units.items()
    ]
    print(f"\nThe parameters of the {described}: {'; '.join(parts)}.")
    print_warnings(notes)
