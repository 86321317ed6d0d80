"""The whole perisomatic fit, on NEURON's traces of two published models."""

import time
import warnings
from dataclasses import replace

import quantities as pq

import nwbcomp
from benchmarks.perisomatic import published
from benchmarks.tables import print_header, print_row
from nwbcomp.models import fit_perisomatic
from nwbcomp.models.perisomatic import Budget

QUICK = Budget.named("quick")
SEARCHES = {
    "default": (Budget(), [0]),
    "quick": (QUICK, [0, 1, 2]),
    "quick, the paper's algorithm": (
        replace(QUICK, optimiser="genetic", logarithmic=False),
        [0, 1, 2],
    ),
    "the same, logarithmic genes": (replace(QUICK, optimiser="genetic"), [0, 1, 2]),
}


def score(model, voltages, currents, budget, seed):
    try:
        fit = fit_perisomatic(
            voltages,
            currents,
            morphology=model.morphology,
            channels=model.channel_set,
            junction_potential=0 * pq.mV,
            budget=budget,
            seed=seed,
            workers=2,
        )
    except nwbcomp.EstimationError:
        return "no model"
    return f"{fit.score:.2f}"


def main():
    warnings.simplefilter("ignore", nwbcomp.NwbcompWarning)
    columns = "Channels", "Budget", "Simulations", "Mean feature error, by seed", "Time on 2 cores"
    print_header("The fit, from a published model's three steps", *columns)
    for model, voltages, currents, _ in published():
        for name, (budget, seeds) in SEARCHES.items():
            start = time.perf_counter()
            scores = [score(model, voltages, currents, budget, seed) for seed in seeds]
            seconds = (time.perf_counter() - start) / len(seeds)
            row = name, f"{budget.simulations:,}", ", ".join(scores), f"{seconds:.0f} s"
            print_row(model.channel_set, *row)


if __name__ == "__main__":
    main()
