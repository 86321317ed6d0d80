"""The default method on reconstructed neurons that were left out of its prior's fit."""

import warnings

import numpy as np
import quantities as pq

import nwbcomp
from benchmarks import neurons
from benchmarks.tables import print_header, print_row


def errors(case, **settings):
    """Return the resistance's relative error and error bar, and the error of the spikes' peaks."""
    results = neurons.compensated(case, nwbcomp.Robust(restore_spikes=True, **settings))
    ms = case["rate_Hz"] // 1000
    peaks = [
        result.voltage.magnitude[max(0, at - ms) : at + ms].max() - case["membrane_mV"][k][at]
        for k, result in results.items()
        for at in neurons.true_spikes(case, k)
    ]
    miss = neurons.megaohms(results.values()) - case["resistance_MOhm"]
    bar = neurons.megaohms(results.values(), "resistance_error")
    peak = abs(np.median(peaks)) if peaks else np.nan
    return miss / case["pipette_MOhm"], bar / case["pipette_MOhm"], peak


def error_of_a_change(cell, seed, first):
    """Return the error of a measured 50% rise before the last one, two or four of eight steps."""
    cut, change = (7, 6, 4)[seed % 3], first["pipette_MOhm"] / 2
    second = neurons.simulator().record(cell, "steps", seed, pipette_MOhm=3 * change)
    joined = {name: np.r_[first[name][:cut], second[name][cut:]] for name in neurons.ARRAYS}
    results = neurons.compensated(first | joined, "robust")
    before = neurons.megaohms(result for k, result in results.items() if k < cut)
    after = neurons.megaohms(result for k, result in results.items() if k >= cut)
    return abs((after - before) / change - 1)


def summarise(rows):
    miss, bar, peak = np.transpose(rows)
    size = np.abs(miss)
    shares = np.median(size), np.percentile(size, 90, method="nearest")
    covered = np.mean(np.isfinite(size) & (size <= 2 * bar))
    peaks = peak[np.isfinite(peak)]
    return (
        *(f"{share:.1%}" for share in shares),
        f"{np.median(miss):+.1%} | {np.median(bar):.1%} | {covered:.0%}",
        f"{np.percentile(peaks, 90):.1f} mV" if len(peaks) >= 10 else "",
    )


def main():
    warnings.simplefilter("ignore")
    blind, told, groups, changes = [], [], [], []
    for cell, seed in neurons.held_out_cells():
        cases = neurons.both_protocols(cell, seed)
        changes.append(error_of_a_change(cell, seed, cases[0]))
        for case in cases:
            rig = {"lowpass": case["filter_Hz"] * pq.Hz, "current_lead": case["lead_ms"] * pq.ms}
            blind.append(errors(case))
            told.append(errors(case, **rig))
            groups.append(cell["group"])

    columns = "Median error of the resistance", "90th percentile", "Bias", "Median error bar"
    columns += "Truth within two error bars", "Error of restored spike peaks, 90th percentile"
    print_header(f"Simulated: {len(changes)} reconstructed neurons", "Recordings", *columns)
    print_row(f"**All {len(blind)}, with default settings**", *summarise(blind))
    print_row("All, given the filter and the current lead", *summarise(told))
    for group in sorted(set(groups)):
        rows = np.array(blind)[np.array(groups) == group]
        print_row(f"{len(rows)} of the group `{group}`, with default settings", *summarise(rows))
    found = np.mean(np.array(changes) <= 0.25)
    print("\nWhen the pipette's resistance rises by 50% between two steps, the error of the")
    print(f"measured change is at most a quarter of that change in {found:.0%} of the cells.")


if __name__ == "__main__":
    main()
