"""How well the GIF and the iGIF recover known models and predict real cells, and how fast."""

from collections import Counter
from dataclasses import replace

import numpy as np
import quantities as pq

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
from nwbcomp.models import GIF, fit_gif, md_star

SEEDS = range(5)
# This model's time constants differ from all those that the fit uses.
PLAIN = GIF(
    capacitance=200 * pq.pF,
    time_constant=20 * pq.ms,
    rest=-65 * pq.mV,
    threshold=-50 * pq.mV,
    softness=1 * pq.mV,
    reset=-56 * pq.mV,
    eta=[80, 8] * pq.pA,
    eta_decays=[20, 200] * pq.ms,
    gamma=[10, 1] * pq.mV,
    gamma_decays=[15, 150] * pq.ms,
)
COUPLED = replace(
    PLAIN,
    coupling=[[0, 30]] * pq.mV,
    coupling_voltages=[-52, -2] * pq.mV,
    coupling_decays=[6] * pq.ms,
)
FITS = {
    "iGIF": lambda r: fit_gif(r.voltage, r.injected, coupled=True),
    "GIF": lambda r: fit_gif(r.voltage, r.injected),
    "iGIF, uncompensated": lambda r: fit_gif(r.raw, r.injected, coupled=True),
}
UNITS = {"capacitance": "pF", "time_constant": "ms", "softness": "mV"}


def noise(seconds, seed, rate=10):
    size = {"mean": 250 * pq.pA, "std": 250 * pq.pA}
    return sim.ornstein_uhlenbeck(seconds * pq.s, **size, rate=rate * pq.kHz, seed=seed)


def errors(model, truth, unseen):
    times, voltages = np.geomspace(20, 1000, 30) * pq.ms, np.arange(-50, -42) * pq.mV
    found, true = (one.adaptation(times) for one in (model, truth))
    steady = model.steady_threshold(voltages) - truth.steady_threshold(voltages)
    trains = truth.spike_trains(unseen, 100, seed=1), model.spike_trains(unseen, 100, seed=2)
    return {
        ("Capacitance, %", "+.1f"): 100 * (model.capacitance / truth.capacitance - 1),
        ("Time constant, %", "+.1f"): 100 * (model.time_constant / truth.time_constant - 1),
        ("Rest, mV", "+.2f"): model.rest - truth.rest,
        ("Threshold, mV", "+.2f"): model.threshold - truth.threshold,
        ("Steady threshold from -50 to -43 mV, mV RMS", ".2f"): np.sqrt(np.mean(steady**2)),
        ("Softness, %", "+.0f"): 100 * (model.softness / truth.softness - 1),
        ("Eta from 20 to 1000 ms, pA RMS", ".2f"): np.sqrt(np.mean((found[0] - true[0]) ** 2)),
        ("Gamma from 20 to 1000 ms, mV RMS", ".2f"): np.sqrt(np.mean((found[1] - true[1]) ** 2)),
        ("Md\\* at 4 ms on a new current", ".2f"): md_star(*trains, 4 * pq.ms),
        ("Spikes fitted", ".0f"): model.measurement.spike_count,
    }


def recovery():
    columns, notes, unseen = [], Counter(), noise(10, seed=100)
    for name, truth in ("GIF", PLAIN), ("iGIF", COUPLED):
        found = []
        for seed in SEEDS:
            current = noise(60, seed)
            voltage = truth.simulate(current, seed).voltage
            voltage += np.random.default_rng(seed).normal(0, 0.1, voltage.shape) * pq.mV
            with noting(notes, name):
                found.append(errors(fit_gif(voltage, current, truth.coupled), truth, unseen))
        columns.append([span([float(one[key]) for one in found], key[1]) for key in found[0]])
    title = f"Simulated GIF and iGIF: errors from 60 s with 0.1 mV of noise, {len(SEEDS)} seeds"
    labels = [label for label, _ in found[0]]
    print_table(title, ["", "GIF", "iGIF"], zip(labels, *columns, strict=True))
    print_warnings(notes)


def speed_row(name, voltage, current, coupled):
    model, fast = fit_gif(voltage, current, coupled), noise(60, seed=1, rate=20)
    return [
        f"{name}, {len(model.coupling_decays)} coupling{'s' * (len(model.coupling_decays) != 1)}",
        f"{least_time(lambda: fit_gif(voltage, current, coupled), 2):.1f} s",
        f"{60 / least_time(lambda: model.simulate(fast)):.0f} times faster than real time",
    ]


def main():
    rows, current = [], noise(60, seed=0, rate=20)
    for truth in PLAIN, COUPLED:
        voltage = truth.simulate(current).voltage
        rows.append(speed_row("Simulated at 20 kHz", voltage, current, truth.coupled))
    recovery()
    for cell, notes in real_cells():
        print_scores(cell, notes, FITS, "iGIF", UNITS)
        if "DRN157" in cell.title:
            (training,) = cell.trainings
            rows.append(speed_row("DRN157 at 10 kHz", training.voltage, training.injected, True))
    header = ["Cell", "`fit_gif` on 60 s", "`simulate` at 20 kHz"]
    print_table("Processor time of the GIF", header, rows)


if __name__ == "__main__":
    main()
