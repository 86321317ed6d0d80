"""What joining a cell's files gains in accuracy on reconstructed neurons, and what it costs."""

import shutil
import tempfile
import warnings
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

import h5py
import neo
import numpy as np
import quantities as pq

import nwbcomp
from benchmarks import clamp, files, neurons
from benchmarks.tables import print_header, print_row
from nwbcomp.core.causes import Topic, select_remarks

PAUSE_S, EVERY = 30, 2
FILES, SWEEPS_PER_FILE = 100, 10
SHARED = "pipette_pF", "tip_pF", "shank", "seal_nS"


def segments(voltages, currents, start, **annotations):
    """Return a segment for each sweep. They begin at `start` seconds, one second apart."""
    made = []
    for k, pair in enumerate(zip(voltages, currents, strict=True)):
        made.append(neo.Segment(name=str(start + k), **annotations))
        for signal in (signal[:] for signal in pair):
            signal.t_start = (start + k) * pq.s
            made[-1].analogsignals.append(signal)
    return made


def steps(case, start):
    timing = {"sampling_rate": case["rate_Hz"] * pq.Hz}
    voltages = [neo.AnalogSignal(row, "mV", **timing) for row in case["raw_mV"]]
    currents = [neo.AnalogSignal(row, "pA", **timing) for row in case["current_pA"]]
    return segments(voltages, currents, start)


def membrane_test(cell, case, seed, factor=1.0):
    """Record a membrane test through the pipette of `case`, with `factor` times its resistance."""
    rng = np.random.default_rng(seed)
    rig = clamp.random_rig(rng) | {name: case[name] for name in SHARED}
    rig["access_MOhm"] = factor * case["pipette_MOhm"]
    return segments(*clamp.record(cell, rig, rng), 0, clamp="voltage")


def compensated(*parts):
    block = neo.Block()
    block.segments.extend([segment for part in parts for segment in part])
    try:
        return nwbcomp.compensate(block)
    except nwbcomp.EstimationError:
        return []


def outcome(results, case):
    """Return the relative error and error bar, and whether a membrane test disagreed."""
    miss = neurons.megaohms(results) - case["resistance_MOhm"]
    bar = neurons.megaohms(results, "resistance_error")
    disagrees = any(select_remarks(result.warnings, Topic.TEST_DISAGREES) for result in results)
    return miss / case["pipette_MOhm"], bar / case["pipette_MOhm"], disagrees


def outcomes(cell, seed):
    """Yield a label and an outcome for each kind of recording that may precede the steps."""
    record = neurons.simulator().record
    case = record(cell, "steps", seed)
    family = steps(case, PAUSE_S)
    yield "Alone", outcome(compensated(family), case)
    factors = {"": 1, " at half the resistance": 0.5, " at twice the resistance": 2}
    for label, factor in factors.items():
        results = compensated(membrane_test(cell, case, seed, factor), family)
        yield f"After a membrane test{label}", outcome(results, case)

    rate = 50_000 if case["rate_Hz"] < 50_000 else 10_000
    other = record(cell, "steps", seed, rate_Hz=rate, filter_Hz=rate / 5)
    results = compensated(steps(other, 0), family)
    own = [result for result in results if int(result.name) >= PAUSE_S]
    yield "After steps at another rate and filter", outcome(own, case)

    bridge = 0.0 if case["bridge_MOhm"] else 0.8 * case["pipette_MOhm"]
    results = compensated(steps(record(cell, "steps", seed, bridge_MOhm=bridge), 0), family)
    own = [result for result in results if int(result.name) >= PAUSE_S]
    label = "After steps with the bridge switched the other way"
    yield label, (*outcome(own, case)[:2], any(len(result.jumps) for result in own[:1]))


def print_accuracy():
    rows = {}
    for cell, seed in islice(neurons.held_out_cells(), 0, None, EVERY):
        for label, row in outcomes(cell, seed):
            rows.setdefault(label, []).append(row)
    columns = "Median error of the resistance", "90th percentile"
    columns += "Median error bar", "Truth within two error bars"
    title = f"Simulated: eight steps in {len(rows['Alone'])} reconstructed neurons"
    print_header(title, "How the steps were recorded", *columns, "What nwbcomp reported")
    for label, found in rows.items():
        miss, bar, flagged = np.transpose(found)
        size = np.abs(miss)
        shares = np.median(size), np.percentile(size, 90, method="nearest"), np.median(bar)
        covered = np.mean(np.isfinite(size) & (size <= 2 * bar))
        what = "a jump" if "bridge" in label else "a disagreement" * ("test" in label)
        reported = what and f"{what} in {np.mean(flagged):.0%}"
        print_row(label, *(f"{share:.1%}" for share in shares), f"{covered:.0%}", reported)


def write_cell(folder):
    """Write copies of one file of noise sweeps, which start a minute apart."""
    files.write_recording(first := Path(folder, "0.nwb"), SWEEPS_PER_FILE)
    for k in range(FILES):
        path = shutil.copyfile(first, Path(folder, f"{k}.nwb")) if k else first
        start = datetime(2024, 3, 1, tzinfo=UTC) + timedelta(minutes=k)
        with h5py.File(path, "r+") as file:
            for name in ("session_start_time", "timestamps_reference_time"):
                file[name][()] = start.isoformat()


def write_text_cell(folder):
    """Write the first sweep of each NWB file as a CSV file, a format that is read whole."""
    voltage, current = nwbcomp.read(Path(folder, "0.nwb")).segments[0].analogsignals
    columns = [voltage.times.magnitude, voltage.magnitude[:, 0], current.magnitude[:, 0]]
    for k in range(FILES):
        path, header = Path(folder, f"{k}.csv"), "time (s),voltage (V),current (A)"
        np.savetxt(path, np.transpose(columns), "%.7g", ",", header=header, comments="")


def print_cost():
    columns = "As separate files, in one batch", "As one cell", "Ratio", "Memory, as one cell"
    print_header(f"Compensating {FILES} files with sweeps of 3 s at 20 kHz", "Files", *columns)
    with tempfile.TemporaryDirectory() as folder:
        write_cell(folder)
        write_text_cell(folder)
        for label, suffix in (
            (f"NWB, {SWEEPS_PER_FILE} sweeps each", "nwb"),
            ("CSV, one sweep each", "csv"),
        ):
            paths = [Path(folder, f"{k}.{suffix}") for k in range(FILES)]
            command = "-m", "nwbcomp", "compensate", *paths, "-o", Path(folder, suffix)
            apart, _ = files.measure(*command)
            joined, memory = files.measure(*command, "--one-cell")
            print_row(
                label,
                f"{apart:.0f} s",
                f"{joined:.0f} s",
                f"{joined / apart:.2f}",
                f"{memory:.0f} MB",
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_accuracy()
    print_cost()
