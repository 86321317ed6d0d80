"""The whole perisomatic fit, on NEURON's traces of two published models."""

import time
import warnings
from dataclasses import replace

import numpy as np
import quantities as pq

import nwbcomp
from benchmarks.perisomatic import published
from benchmarks.tables import print_header, print_row
from nwbcomp.models import fit_perisomatic
from nwbcomp.models.perisomatic import Budget

QUICK = Budget.named("quick")
GENETIC = replace(QUICK, optimiser="genetic", logarithmic=False)
#: Each search's objective, its budget's name, that budget, and its seeds.
SEARCHES = [
    ("behaviour", "default", Budget(), [0]),
    ("behaviour", "quick", QUICK, [0, 1, 2]),
    ("paper", "quick", QUICK, [0, 1, 2]),
    ("paper", "quick, with Allen's algorithm", GENETIC, [0, 1, 2]),
]
# The unseen steps, as multiples of the negative step and of the weaker firing step.
NEGATIVE_MULTIPLE, FIRING_MULTIPLES = 2, (0.8, 1.3, 2)


def unseen_errors(true, found, currents):
    """Return the error of the spike counts in three new steps, and of a new negative step."""
    steps = [currents[2] * NEGATIVE_MULTIPLE, *(currents[0] * k for k in FIRING_MULTIPLES)]
    theirs, ours = ([model.simulate(step) for step in steps] for model in (true, found))
    counts = np.array([[len(one.spikes) for one in side] for side in (theirs, ours)])
    volts = (theirs[0].voltage - ours[0].voltage).magnitude[20_000:40_000]
    return np.abs(counts[0] - counts[1]).sum() / counts[0].sum(), np.sqrt(np.mean(volts**2))


def fit_once(model, voltages, currents, **settings):
    """Return the score and the errors on unseen steps, as text."""
    settings |= {"morphology": model.morphology, "channels": model.channel_set, "workers": 1}
    try:
        with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
            fit = fit_perisomatic(voltages, currents, junction_potential=0 * pq.mV, **settings)
    except nwbcomp.EstimationError:
        return "no model", "-", "-"
    share, millivolts = unseen_errors(model, fit.model, currents)
    return f"{fit.score:.2f}", f"{share:.0%}", f"{millivolts:.1f}"


def main():
    columns = "Channels", "Objective", "Budget", "Score, by seed", "Error of unseen spike counts"
    columns += "RMS error of an unseen negative step, mV", "Processor time"
    print_header("Fits to three steps of a published model", *columns)
    for *recording, _ in published():
        for objective, name, budget, seeds in SEARCHES:
            start = time.process_time()
            found = [
                fit_once(*recording, objective=objective, budget=budget, seed=k) for k in seeds
            ]
            seconds = (time.process_time() - start) / len(seeds)
            cells = map(", ".join, zip(*found, strict=True))
            print_row(recording[0].channel_set, objective, name, *cells, f"{seconds:.0f} s")


if __name__ == "__main__":
    main()
