"""The default method on strong steps, brief pulses, Purkinje cells and unusual pipettes."""

import os
import warnings
from collections import defaultdict
from pathlib import Path

import neo
import numpy as np
import quantities as pq

import nwbcomp
from benchmarks import neurons
from benchmarks.tables import print_header, print_row

RIGS_PER_PURKINJE_CELL = 4


def cases_of(cell, seed):
    record, random = neurons.simulator().record, np.random.default_rng(seed)
    yield "Fourteen steps, up to twelve times the rheobase", record(cell, "strong", seed)
    yield "Eight pulses of 2 nA for 2 ms", record(cell, "pulses", seed)
    if cell["group"] == "purkinje":
        for k in range(RIGS_PER_PURKINJE_CELL):
            yield "Purkinje cells under gentle steps", record(cell, "steps", 10 * seed + k)
    if seed % 3 == 0:
        pipette = {"pipette_MOhm": random.uniform(25, 70), "tip_pF": random.uniform(1.5, 4)}
        pipette |= {"pipette_pF": 9, "neutralised_pF": 3, "shank": random.uniform(0.3, 0.6)}
        case = record(cell, "noise", seed, bridge_MOhm=0, **pipette)
        yield "Pipettes with 1.5 to 4 pF near the tip, under noise", case


def resistances(results):
    return np.concatenate([result.resistance.magnitude[:, 0] for result in results])


def errors(case):
    """Return the relative error, error bar and variation, and the share of sweeps skipped."""
    results = neurons.compensated(case, "robust").values()
    if not results:
        return np.inf, 0, 0, 1
    found, skipped = resistances(results), 1 - len(results) / len(case["raw_mV"])
    middle, bar = np.median(found), neurons.megaohms(results, "resistance_error")
    megaohms = abs(middle - case["resistance_MOhm"]), bar, np.abs(found - middle).max()
    return *np.divide(megaohms, case["pipette_MOhm"]), skipped


def population():
    rows = defaultdict(list)
    for cell, seed in neurons.held_out_cells():
        for name, case in cases_of(cell, seed):
            rows[name].append(errors(case))
    columns = "Recordings", "Median error of the resistance"
    columns += "Median error bar", "Truth within two error bars"
    columns += "Recordings that vary by over 20%", "Sweeps skipped"
    print_header("Simulated: hard cases, with a pipette that does not change", "Case", *columns)
    for name, found in rows.items():
        miss, bar, variation, skipped = np.transpose(found)
        shares = np.median(miss), np.median(bar), np.mean(miss <= 2 * bar), np.mean(variation > 0.2)
        print_row(name, len(found), *(f"{share:.1%}" for share in (*shares, skipped.mean())))


def cultured(folder):
    variations, misses, skipped = [], [], 0
    for path in sorted(folder.glob("*.npz")):
        case = dict(np.load(path))
        results = neurons.compensated(case, "robust").values()
        found = resistances(results)
        variations.append(np.abs(found / np.median(found) - 1).max())
        skipped += len(case["raw_mV"]) - len(results)
        if case["seconds_after_test"] < 60:
            pair = (
                neo.AnalogSignal(np.float64(case[key]), unit, sampling_rate=case["rate_Hz"] * pq.Hz)
                for key, unit in (("test_command_mV", "mV"), ("test_current_pA", "pA"))
            )
            access = nwbcomp.analysis.membrane_test(*pair).access_resistance.rescale(pq.MOhm)
            misses.append(abs(np.median(found) / float(access) - 1))
    columns = "Cells", "Sweeps skipped"
    columns += "Median variation within a cell", "Cells that vary by over 30%"
    columns += (f"Difference from a membrane test, median of {len(misses)}",)
    print_header("Real: cultured neurons under steps up to depolarisation block", *columns)
    over = np.count_nonzero(np.array(variations) > 0.3)
    print_row(
        len(variations), skipped, f"{np.median(variations):.0%}", over, f"{np.median(misses):.1%}"
    )


def main():
    warnings.simplefilter("ignore")
    population()
    cultured(Path(os.environ["NWBCOMP_TEST_DATA"]) / "recordings/cultured")


if __name__ == "__main__":
    main()
