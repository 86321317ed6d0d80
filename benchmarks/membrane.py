"""Membrane tests on reconstructed neurons that were left out of the cell prior's fit."""

import time
import warnings

import numpy as np

import nwbcomp
from benchmarks import clamp, neurons
from benchmarks.tables import print_header, print_row
from nwbcomp.analysis import membrane_test

MEASUREMENTS = "access_resistance", "input_resistance", "capacitance"


def errors(commands, currents, truth):
    """Return each measurement's relative error and error bar. A refusal is an infinite error."""
    try:
        test = membrane_test(commands, currents)
    except nwbcomp.EstimationError:
        return [(np.inf, np.nan)] * len(MEASUREMENTS)
    return [
        (
            float(getattr(test, name)) / truth[name] - 1,
            float(getattr(test, f"{name}_error")) / truth[name],
        )
        for name in MEASUREMENTS
    ]


def peak_error(currents, rig):
    """Return the error of the usual estimate: the step divided by the transient's peak."""
    mean = np.mean([current.magnitude[:, 0] for current in currents], axis=0) - rig["holding_pA"]
    return 1e3 / (mean / rig["step_mV"]).max() / rig["access_MOhm"] - 1, np.nan


def summarise(rows):
    miss, bar = np.transpose(rows)
    size = np.abs(miss)
    shares = np.median(size), np.percentile(size, 90, method="nearest")
    cells = [*(f"{share:.1%}" for share in shares), f"{np.median(miss):+.1%}"]
    if np.isnan(bar).all():
        return [*cells, "", "", ""]
    refused, covered = int(np.isnan(bar).sum()), np.mean((size <= 2 * bar)[np.isfinite(bar)])
    return [*cells, f"{np.nanmedian(bar):.1%}", f"{covered:.0%}", refused]


def main():
    warnings.simplefilter("ignore")
    stated, unstated, peaks, seconds = [], [], [], []
    for cell, seed in neurons.held_out_cells():
        rng = np.random.default_rng(seed)
        rig = clamp.random_rig(rng)
        commands, currents = clamp.record(cell, rig, rng)
        start = time.process_time()
        stated.append(errors(commands, currents, clamp.truth(cell, rig)))
        seconds.append(time.process_time() - start)
        for current in currents:
            del current.annotations["lowpass"]
        unstated.append(errors(commands, currents, clamp.truth(cell, rig))[0])
        peaks.append(peak_error(currents, rig))

    columns = "Median error", "90th percentile"
    columns += "Bias", "Median error bar", "Truth within two error bars"
    title = f"Simulated: membrane tests of {len(stated)} reconstructed neurons"
    print_header(title, "Measurement", *columns, "Tests refused")
    access, resistance, capacitance = np.swapaxes(stated, 0, 1)
    print_row("**Access resistance**", *summarise(access))
    print_row("Access resistance, if the file does not state its filter", *summarise(unstated))
    print_row("Access resistance, from the transient's peak alone", *summarise(peaks))
    print_row("Input resistance", *summarise(resistance))
    print_row("Capacitance", *summarise(capacitance))
    print(f"\nFitting one test takes {np.median(seconds):.1f} s.")


if __name__ == "__main__":
    main()
