"""The dynamic I-V method: recovery of a known cell, prediction of real ones, and speed."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import quantities as pq

import nwbcomp
from benchmarks.tables import least_time, print_header, print_row
from nwbcomp import simulation as sim
from nwbcomp.models import evaluate, fit_eif

SEEDS = range(10)
CELL = sim.RefractoryEIFCell()
PIPETTES = {
    "20 MOhm, 3 pF": sim.Pipette(resistance=20 * pq.MOhm, capacitance=3 * pq.pF),
    "40 MOhm, 6 pF": sim.Pipette(resistance=40 * pq.MOhm, capacitance=6 * pq.pF),
}
SCORES = ["Coincidence", "Of the reliability", "RMS error, mV", "Rate, Hz", "Overlap"]


def print_table(title, header, rows):
    print_header(title, *header)
    for row in rows:
        print_row(*row)


def span(values, form):
    """The mean, and the range if there are several values."""
    mean, low, high = (format(float(f(values)), form) for f in (np.mean, np.min, np.max))
    return mean if low == high else f"{mean} ({low} to {high})"


def noise(seconds, seed):
    return sim.two_timescale_noise(seconds * pq.s, mean=120 * pq.pA, seed=seed)


def recovery():
    rows, counts = [], []
    for name, pipette in PIPETTES.items():
        rig, errors = sim.Rig(CELL, pipette), {"compensated": [], "raw": []}
        unseen = rig.record(noise(20, seed=100))
        for seed in SEEDS:
            recording = rig.record(noise(10, seed), seed=seed)
            counts.append(len(recording.spikes))
            compensated = nwbcomp.compensate(recording.voltage, recording.current).voltage
            for kind, voltage in (("compensated", compensated), ("raw", recording.voltage)):
                model = fit_eif(voltage, recording.current)
                errors[kind].append(
                    [
                        100 * float(model.capacitance / CELL.capacitance) - 100,
                        100 * float(model.time_constant / CELL.time_constant) - 100,
                        float(model.threshold - CELL.threshold),
                        evaluate(model, unseen.membrane, unseen.current).coincidence,
                    ]
                )
        for kind, values in errors.items():
            forms = "+.1f", "+.1f", "+.2f", ".2f"
            rows.append([name, kind, *map(span, np.transpose(values), forms)])
    print_table(
        f"Simulated cell, 10 s with {min(counts)} to {max(counts)} spikes, {len(SEEDS)} seeds",
        ["Pipette", "Trace", "Capacitance, %", "Time constant, %", "Threshold, mV", "Coincidence"],
        rows,
    )


def variants(voltage, raw, current):
    """Each kind of model that the tables compare, fitted to one recording."""
    model = fit_eif(voltage, current)
    return {
        "rEIF": model,
        "rEIF, spike at 0 mV": replace(model, onset_margin=-model.threshold, rise_time=0 * pq.ms),
        "rEIF, uncompensated": fit_eif(raw, current),
        "EIF": fit_eif(voltage, current, refractory=False),
        "rEIF, refined": fit_eif(voltage, current, refine=True),
        "EIF, refined": fit_eif(voltage, current, refractory=False, refine=True),
    }


def print_scores(title, fits, results, start=None):
    rows = []
    for name in fits[0]:
        voltages, currents = [r.voltage for r in results], [r.current for r in results]
        found = [evaluate(fit[name], voltages, currents, start=start) for fit in fits]
        rows.append(
            [
                name,
                f"{np.mean([one.coincidence for one in found]):.2f}",
                span([one.ratio for one in found], ".0%"),
                f"{np.mean([one.subthreshold_error for one in found]):.1f}",
                f"{np.mean([one.predicted_rate for one in found]):.1f}",
                f"{np.mean([one.overlap for one in found]):.0%}",
            ]
        )
    cell = found[0]
    errors = f"{float(cell.repeat_error):.1f}", f"{float(cell.rate):.1f}"
    rows.append(["The cell's repeats", f"{cell.reliability:.2f}", "", *errors, ""])
    print_table(title, ["Model", *SCORES], rows)
    models = [fit["rEIF"] for fit in fits]
    units = {"capacitance": "pF", "time_constant": "ms", "threshold": "mV", "slope_factor": "mV"}
    parts = [
        f"{name.replace('_', ' ')} {span([getattr(m, name) for m in models], '.1f')} {unit}"
        for name, unit in units.items()
    ]
    print(f"\nThe rEIF: {'; '.join(parts)}.")


def cortex(folder):
    results, fits = [], []
    for path in sorted(folder.glob("*Test_ch2_*.ibw")):
        block = nwbcomp.read(path, current_file=path.with_name(path.name.replace("ch2", "ch3")))
        (result,) = nwbcomp.compensate(block)
        results.append(result)
        raw, current = (
            s.time_slice(None, s.t_start + 10 * pq.s) for s in (result.raw, result.current)
        )
        fits.append(variants(nwbcomp.compensate(raw, current).voltage, raw, current))
    title = f"Cortical cell: the first 10 s of each of {len(fits)} repeats predict the last 10 s"
    print_scores(title, fits, results, start=10 * pq.s)


def raphe(folder, cell):
    (training,) = nwbcomp.compensate(nwbcomp.read(folder / f"{cell}_5ht_training.abf"))
    tests = nwbcomp.compensate(nwbcomp.read(folder / f"{cell}_5ht_test.abf"))
    fit = variants(training.voltage, training.raw, training.current)
    print_scores(f"Raphe cell {cell}: 60 s predict {len(tests)} repeats of 10 s", [fit], tests)


def speed():
    recording, current = sim.Rig(CELL).record(noise(10, seed=0)), noise(60, seed=1)
    signals = recording.ideal, recording.current
    model = fit_eif(*signals)
    rows = [
        ["`simulate`", f"{60 / least_time(lambda: model.simulate(current)):.0f} times real time"],
        ["`fit_eif` on 10 s", f"{least_time(lambda: fit_eif(*signals)):.1f} s"],
        ["With `refine=True`", f"{least_time(lambda: fit_eif(*signals, refine=True)):.1f} s"],
    ]
    print_table("Processor time at 20 kHz", ["Call", "Speed"], rows)


def main():
    # The raw traces are fitted on purpose.
    warnings.simplefilter("ignore", nwbcomp.NwbcompWarning)
    speed()
    recovery()
    if data := os.environ.get("NWBCOMP_TEST_DATA"):
        cortex(Path(data, "recordings/cortex"))
        for cell in ("DRN157", "DRN165"):
            raphe(Path(data, "recordings/raphe"), cell)
    else:
        print("\nSet NWBCOMP_TEST_DATA for the real cells.")


if __name__ == "__main__":
    main()
