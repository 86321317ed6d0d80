"""Fit the default method's prior over cells to a population of reconstructed neurons.

    python scripts/fit_cell_prior.py cells.jsonl nwbcomp/traces/population.json

Each line of the input is a cell whose admittance at the soma is

    Y(s) = leak_nS + s soma_pF + sum over k of s branches_pF[k] / (1 + s 0.004 ms 2^k)

The prior is a Gaussian over the logarithms of the method's own, coarser parameters. Many sets of
those parameters give nearly the same admittance, so the Gaussian is fitted by
expectation-maximisation: each cell is fitted under the present prior, and the prior is then fitted
to the cells' posteriors.
"""

import json
import sys
from pathlib import Path

import numpy as np

from nwbcomp.compensators.robust.circuit import PassiveTree
from nwbcomp.traces.cell_prior import CHARGING_TIMES_S

CREDIT = (
    "Fitted to reconstructions of the Allen Institute for Brain Science (Gouwens et al. 2018), "
    "through OpenSourceBrain/AllenInstituteNeuroML, and of the Markram, Ascoli, Dusart, Martone "
    "and Dendritica archives of NeuroMorpho.Org (Ascoli et al. 2007), through "
    "Nevermore520/NeuronTools."
)
FREQUENCIES = 2j * np.pi * np.geomspace(1, 10e3, 25)  # These cover all that a recording can show.
TOLERANCE = 0.005  # Each cell is matched more closely than a recording determines its admittance.
SEAL_S = 0.25e-9  # A recorded cell leaks through its seal too, here of 4 GOhm.
SOMA_RADIANS = 2 * np.pi * 1e3  # At this frequency little but the soma charges.
ARBOR_SHARE, SHRINKING_CELLS = 0.05, 2
ROUNDS, STEPS = 40, 4


def admittance_of(cell):
    s, times = FREQUENCIES[:, None], 4e-6 * 2.0 ** np.arange(len(cell["branches_pF"]))
    picofarads = cell["soma_pF"] + (cell["branches_pF"] / (1 + s * times)).sum(axis=1)
    return SEAL_S + 1e-9 * cell["leak_nS"] + 1e-12 * FREQUENCIES * picofarads


def fit_prior(cells):
    """Return the priors for all cells and for the most branched, as in `population.json`."""
    wanted = np.array([admittance_of(cell) for cell in cells])
    capacitances = wanted.imag / FREQUENCIES.imag
    trees = capacitances[:, 0] / capacitances[:, np.searchsorted(FREQUENCIES.imag, SOMA_RADIANS)]
    return {
        "credit": CREDIT,
        "cells": len(cells),
        "parameters": "natural logarithms of the soma's farads, the leak's siemens, and the farads "
        "that charge with each of the charging times",
        "charging_times_s": CHARGING_TIMES_S.round(12).tolist(),
        "population": fit_gaussian(wanted),
        "arbor": fit_gaussian(wanted[trees >= np.quantile(trees, 1 - ARBOR_SHARE)]),
    }


def fit_gaussian(wanted):
    mean = np.log([10e-12, 5e-9, *np.full(len(CHARGING_TIMES_S), 5e-12)])
    covariance, logs = np.eye(len(mean)), np.tile(mean, (len(wanted), 1))
    for _ in range(ROUNDS):
        logs, posteriors = fit_cells(wanted, logs, mean, covariance)
        mean = logs.mean(axis=0)
        covariance = np.cov(logs.T) + posteriors.mean(axis=0)
    # A few dozen cells understate how independently the parameters can vary.
    covariance += np.diag(np.diag(covariance)) * SHRINKING_CELLS / len(wanted)
    return {"mean": mean.round(4).tolist(), "covariance": covariance.round(5).tolist()}


def fit_cells(wanted, logs, mean, covariance):
    """Return each cell's parameters under the prior (by Gauss-Newton), and their covariance."""
    precision = np.linalg.inv(covariance)
    for _ in range(STEPS):
        found = PassiveTree().admittance(FREQUENCIES[:, None], logs)
        gradient = PassiveTree().gradient(FREQUENCIES[:, None], logs, 1 / found)
        misfit = np.log(wanted / found[..., 0]) / TOLERANCE
        slopes = gradient.transpose(1, 0, 2) / TOLERANCE
        posteriors = np.linalg.inv((slopes.conj() @ slopes.transpose(0, 2, 1)).real + precision)
        downhill = np.einsum("cpf,cf->cp", slopes.conj(), misfit).real - (logs - mean) @ precision
        step = np.einsum("cpq,cq->cp", posteriors, downhill)
        logs = logs + step / np.maximum(2 * np.abs(step).max(axis=1, keepdims=True), 1)
    return logs, posteriors


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    source, output = map(Path, sys.argv[1:])
    prior = fit_prior([json.loads(line) for line in source.read_text().splitlines()])
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in prior.items()]
    output.write_text("{\n" + ",\n".join(lines).replace("], [", "],\n  [") + "\n}\n")
