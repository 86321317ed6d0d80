"""How well the dynamic I-V method recovers a known cell and predicts real ones, and how fast."""

from collections import Counter
from dataclasses import replace

import numpy as np
import quantities as pq

import nwbcomp
from benchmarks.predictions import (
    noting,
    print_scores,
    print_table,
    print_warnings,
    real_cells,
    span,
)
from benchmarks.tables import least_time
from nwbcomp import simulation as sim
from nwbcomp.models import evaluate, fit_eif

SEEDS = range(10)
CELL = sim.RefractoryEIFCell()
PIPETTES = {
    "20 MOhm, 3 pF": sim.Pipette(resistance=20 * pq.MOhm, capacitance=3 * pq.pF),
    "40 MOhm, 6 pF": sim.Pipette(resistance=40 * pq.MOhm, capacitance=6 * pq.pF),
}
UNITS = {"capacitance": "pF", "time_constant": "ms", "threshold": "mV", "slope_factor": "mV"}


def noise(seconds, seed):
    return sim.two_timescale_noise(seconds * pq.s, mean=120 * pq.pA, seed=seed)


def recovery():
    rows, counts, notes = [], [], Counter()
    for name, pipette in PIPETTES.items():
        rig, errors = sim.Rig(CELL, pipette), {"compensated": [], "raw": []}
        unseen = rig.record(noise(20, seed=100))
        for seed in SEEDS:
            recording = rig.record(noise(10, seed), seed=seed)
            counts.append(len(recording.spikes))
            with noting(notes, "compensation"):
                compensated = nwbcomp.compensate(recording.voltage, recording.current).voltage
            for kind, voltage in (("compensated", compensated), ("raw", recording.voltage)):
                with noting(notes, kind):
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
        f"Simulated rEIF: 10 s with {min(counts)} to {max(counts)} spikes, {len(SEEDS)} seeds",
        [
            "Pipette",
            "Voltage",
            "Error of the capacitance, %",
            "Error of the time constant, %",
            "Error of the threshold, mV",
            "Coincidence factor",
        ],
        rows,
    )
    print_warnings(notes)


def spiking_at_zero(result):
    model = fit_eif(result.voltage, result.injected)
    return replace(model, onset_margin=-model.threshold, rise_time=0 * pq.ms)


FITS = {
    "rEIF": lambda r: fit_eif(r.voltage, r.injected),
    "rEIF, spike at 0 mV": spiking_at_zero,
    "rEIF, uncompensated": lambda r: fit_eif(r.raw, r.injected),
    "EIF": lambda r: fit_eif(r.voltage, r.injected, refractory=False),
    "rEIF, refined": lambda r: fit_eif(r.voltage, r.injected, refine=True),
    "EIF, refined": lambda r: fit_eif(r.voltage, r.injected, refractory=False, refine=True),
}


def speed():
    recording, current = sim.Rig(CELL).record(noise(10, seed=0)), noise(60, seed=1)
    signals = recording.ideal, recording.current
    model = fit_eif(*signals)
    rows = [
        [
            "`simulate`",
            f"{60 / least_time(lambda: model.simulate(current)):.0f} times faster than real time",
        ],
        ["`fit_eif` on 10 s", f"{least_time(lambda: fit_eif(*signals)):.1f} s"],
        [
            "`fit_eif` on 10 s, with `refine=True`",
            f"{least_time(lambda: fit_eif(*signals, refine=True)):.1f} s",
        ],
    ]
    print_table("Processor time of the EIF at 20 kHz", ["Call", "Speed"], rows)


def main():
    speed()
    recovery()
    for cell, notes in real_cells():
        print_scores(cell, notes, FITS, "rEIF", UNITS)


if __name__ == "__main__":
    main()
