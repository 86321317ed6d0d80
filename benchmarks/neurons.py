"""Simulated recordings of reconstructed neurons, each under a prior that was fitted without it."""

import os
import runpy
import sys
from pathlib import Path
from unittest import mock

import neo
import numpy as np
import quantities as pq
from scipy import signal

import nwbcomp
from nwbcomp.compensators.robust.priors import prior_for
from nwbcomp.traces import cell_prior

FOLDS = 5
SEED = 50_000  # The method was developed on other seeds.
ARRAYS = "current_pA", "raw_mV", "ideal_mV", "membrane_mV"


def simulator():
    """Return the data folder's simulator, which shares no code with nwbcomp."""
    sys.path.append(str(Path(os.environ["NWBCOMP_TEST_DATA"]) / "tools"))
    import population

    return population


def held_out_cells():
    """Yield each cell with a seed, while nwbcomp's prior is one fitted to the other folds."""
    fit_prior = runpy.run_path(Path(__file__).parents[1] / "scripts/fit_cell_prior.py")["fit_prior"]
    cells = simulator().load_cells()
    for fold in range(FOLDS):
        prior = fit_prior([cell for k, cell in enumerate(cells) if k % FOLDS != fold])
        with mock.patch.object(cell_prior, "population", return_value=prior):
            cell_prior.cell_prior.cache_clear()
            prior_for.cache_clear()
            for k in range(fold, len(cells), FOLDS):
                yield cells[k], SEED + 2 * k


def both_protocols(cell, seed):
    return [simulator().record(cell, one, seed + k) for k, one in enumerate(("steps", "noise"))]


def compensated(case, method):
    """Compensate a simulated recording, and return the results by sweep number."""
    block, rate = neo.Block(), case["rate_Hz"] * pq.Hz
    for k, pair in enumerate(zip(case["raw_mV"], case["current_pA"], strict=True)):
        block.segments.append(neo.Segment(name=str(k)))
        for samples, unit in zip(pair, ("mV", "pA"), strict=True):
            trace = neo.AnalogSignal(samples, unit, sampling_rate=rate, t_start=k * pq.s)
            block.segments[-1].analogsignals.append(trace)
    try:
        return {int(result.name): result for result in nwbcomp.compensate(block, method=method)}
    except nwbcomp.EstimationError:
        return {}


def megaohms(results, name="resistance"):
    """Return the median of a parameter over the results, or infinity if there are none."""
    return np.median(np.concatenate([getattr(r, name).magnitude for r in results] or [[np.inf]]))


def true_spikes(case, sweep):
    return signal.find_peaks(case["membrane_mV"][sweep], height=-20, prominence=30)[0]
