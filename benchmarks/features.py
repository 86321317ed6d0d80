"""The errors of a cell's features, measured on raw, compensated and restored traces."""

import warnings
from itertools import islice

import neo
import numpy as np
import pandas as pd
import quantities as pq

from benchmarks import neurons
from benchmarks.tables import print_header, print_row
from nwbcomp.analysis import tabulate
from nwbcomp.core.electrode import Electrode, Kernel, Parameter
from nwbcomp.core.result import Compensation, Recipe

EVERY = 2
FEATURES = {
    "Threshold, mV": ("spike_threshold_mV", "spike_threshold_error_mV"),
    "Spike height, mV": ("spike_height_mV", "spike_height_error_mV"),
    "Half-width, %": ("half_width_from_threshold_ms", None),
    "Input resistance, %": ("input_resistance_MOhm", "input_resistance_error_MOhm"),
    "Time constant, %": ("time_constant_ms", "time_constant_error_ms"),
    "Capacitance, %": ("capacitance_pF", "capacitance_error_pF"),
}
# Restoring the spikes leaves these as they are.
PASSIVE = "Input resistance, %", "Time constant, %", "Capacitance, %"


def untouched(case, name):
    """Yield the traces called `name` as results, without compensating them."""
    rate, zero = case["rate_Hz"], np.zeros(1)
    kernels, parameters = {"drop": Kernel(zero[None])}, {"resistance": Parameter(zero, "ohms")}
    electrode = Electrode(rate, zero, kernels, parameters)
    for volts, amperes in zip(case[name], case["current_pA"], strict=True):
        voltage = neo.AnalogSignal(volts, "mV", sampling_rate=rate * pq.Hz)
        current = neo.AnalogSignal(amperes, "pA", sampling_rate=rate * pq.Hz)
        yield Compensation(voltage, voltage, current, electrode, Recipe("none", 1, {}))


def errors(case):
    """Yield the error and the error bar of each feature, for each kind of trace."""
    results = list(neurons.compensated(case, "robust").values())
    if not results:
        return
    # The limits on noise are off, so that the same sweeps count for each kind of trace.
    qc = {"max_noise_mV": None, "max_slow_noise_mV": None}
    truth = tabulate(untouched(case, "membrane_mV"), qc=qc).cells.iloc[0]
    raw = "Raw, bridge on" if case["bridge_MOhm"] else "Raw, bridge off"
    tables = {
        raw: tabulate(untouched(case, "raw_mV"), qc=qc),
        "Compensated": tabulate(results, qc=qc),
        "Compensated and restored": tabulate(results, restore_spikes=True, qc=qc),
    }
    for trace, found in tables.items():
        cell = found.cells.iloc[0]
        for feature, (name, error) in FEATURES.items():
            if np.isfinite(truth[name]):
                scale = 100 / truth[name] if "%" in feature else 1
                miss = np.nan_to_num((cell[name] - truth[name]) * scale, nan=np.inf)
                yield feature, trace, miss, cell[error] * scale if error else np.nan


def main():
    warnings.simplefilter("ignore")
    rows, count = [], 0
    for cell, seed in islice(neurons.held_out_cells(), 0, None, EVERY):
        rows += errors(neurons.simulator().record(cell, "steps", seed))
        count += 1
    table = pd.DataFrame(rows, columns=["feature", "trace", "miss", "bar"])
    columns = "Cells", "Bias", "Median error", "90th percentile", "Median error bar"
    title = f"Simulated: eight steps in {count} reconstructed neurons"
    print_header(title, "Feature", "Voltage", *columns, "Truth within two error bars")
    for feature in FEATURES:
        for trace in (
            "Raw, bridge off",
            "Raw, bridge on",
            "Compensated",
            "Compensated and restored",
        ):
            own = table[(table["feature"] == feature) & (table["trace"] == trace)]
            if feature in PASSIVE and "restored" in trace:
                continue
            size, bar = own["miss"].abs(), own["bar"].median()
            covered = (
                ["", ""]
                if np.isnan(bar)
                else [f"{bar:.1f}", f"{(size <= 2 * own['bar']).mean():.0%}"]
            )
            spread = (f"{size.quantile(share, 'nearest'):.1f}" for share in (0.5, 0.9))
            label = feature if "off" in trace else ""
            print_row(label, trace, len(own), f"{own['miss'].median():+.1f}", *spread, *covered)
    return table


if __name__ == "__main__":
    main()
