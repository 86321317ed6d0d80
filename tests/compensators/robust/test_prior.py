"""The script that fits the prior over cells."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from nwbcomp.traces.cell_prior import CHARGING_TIMES_S, population

SCRIPT = runpy.run_path(Path(__file__).parents[3] / "scripts/fit_cell_prior.py")


def test_cells_that_differ_only_in_size():
    sizes = np.exp(np.random.default_rng(0).normal(0, 0.5, 40))
    branches = 30.0 * (np.arange(16) == 8)
    cells = [{"soma_pF": 15 * k, "leak_nS": 50 * k, "branches_pF": k * branches} for k in sizes]
    prior = SCRIPT["fit_gaussian"](np.array(list(map(SCRIPT["admittance_of"], cells))))
    typical = np.exp(np.log(sizes).mean())
    soma, leak, *shares = np.exp(prior["mean"])
    s = 2j * np.pi * np.array([10, 100, 1000])
    found = leak + s * (soma + (shares / (1 + np.outer(s, CHARGING_TIMES_S))).sum(axis=1))
    expected = 50e-9 + s * (15e-12 + 30e-12 / (1 + s * 1.024e-3))
    assert found == pytest.approx(typical * expected, rel=0.03)
    widening = 1 + SCRIPT["SHRINKING_CELLS"] / len(cells)
    assert prior["covariance"][1][1] == pytest.approx(
        np.log(sizes).var(ddof=1) * widening, rel=0.05
    )


def test_the_shipped_prior_is_the_scripts(test_data):
    lines = (test_data / "population/cells.jsonl").read_text().splitlines()
    prior = SCRIPT["fit_prior"](list(map(json.loads, lines)))
    for kind in ("population", "arbor"):
        for name in ("mean", "covariance"):
            np.testing.assert_allclose(prior[kind][name], population()[kind][name], atol=0.01)
