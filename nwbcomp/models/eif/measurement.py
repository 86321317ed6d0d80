"""The curves that the dynamic I-V method measures while fitting a model, with their errors."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.core.units import Array
from nwbcomp.models.eif import regression
from nwbcomp.models.eif.dynamics import Parameters, relaxing
from nwbcomp.models.eif.regression import STRETCH_S, CurveFit, CurvePoints
from nwbcomp.models.spiking.samples import SLICE_EDGES_S, Binning, Stretches, jackknife

# Neighbouring samples share their noise, so errors come from the scatter among episodes this long.
_EPISODE_S = 0.05
_FEWEST_EPISODES = 3  # The scatter among fewer episodes says nothing.
_FEWEST_BINS = 6  # This is twice the number of parameters in a slice's fit.
_FEWEST_SPIKES = 3  # With fewer, a slice's curve hardly reaches the threshold.
# This is fewer than for the whole fit, because every slice is refitted for each.
_JACKKNIFE_BLOCKS = 5
# These multiples of the best capacitance are enough to plot the minimum.
_TRIAL_CAPACITANCES = 2 ** np.linspace(-1, 1, 41)

_CURVE = ["voltage_mV", "current_pA", "error_pA", "spread_pA", "dwell_ms", "since_spike_ms"]
_SLICE = ["start_ms", "stop_ms"]
_RELAXING = ["since_spike_ms", "spikes", "time_constant_ms", "rest_mV", "threshold_mV"]
_RELAXING += ["time_constant_error_ms", "rest_error_mV", "threshold_error_mV"]
#: The columns of each table.
COLUMNS = {
    "curve": _CURVE,
    "post_spike_curves": _SLICE + _CURVE,
    "relaxation": _SLICE + _RELAXING,
    "variance": ["capacitance_pF", "variance"],
}


@dataclass(frozen=True, eq=False)
class Measurement:
    """The curves behind a fitted `EIF`. The names of the tables' columns end in their unit.

    Attributes
    ----------
    curve : pandas.DataFrame
        The dynamic I-V curve of the recovered cell. Each 1 mV bin has its mean membrane current
        (outward positive), that mean's standard error, the spread of single samples, the time
        spent in the bin and the mean time since a spike.
    post_spike_curves : pandas.DataFrame
        The I-V curve in each time slice after the spikes' peaks. It is empty for a plain EIF.
    relaxation : pandas.DataFrame
        Each slice's own time constant, resting potential and threshold, with standard errors. A
        slice in which fewer than three spikes start has no threshold. The table is empty for a
        plain EIF.
    variance : pandas.DataFrame
        Var[I/C - dV/dt] for trial capacitances, as a multiple of its minimum.
    errors : dict of Quantity
        Standard errors of the fitted parameters. They describe the scatter within this
        recording, and leave out any error of the compensation.
    recovery : Quantity
        The time after each spike that `curve` leaves out.
    lag : Quantity
        The time by which the voltage trails the current. Uncompensated resistance makes it
        negative.
    spike_count : int
        The number of spikes that were fitted.
    duration : Quantity
        The duration of the data that were fitted.
    refined : tuple of str
        The parameters that were adjusted to the spike times after the fit.
    warnings : tuple of str
        What to check before trusting the model.
    """

    curve: pd.DataFrame = field(repr=False)
    post_spike_curves: pd.DataFrame = field(repr=False)
    relaxation: pd.DataFrame = field(repr=False)
    variance: pd.DataFrame = field(repr=False)
    errors: dict[str, pq.Quantity] = field(repr=False)
    recovery: pq.Quantity
    lag: pq.Quantity
    spike_count: int
    duration: pq.Quantity
    refined: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def tables(found: CurveFit, refractory: bool) -> dict[str, Any]:
    """Return the four tables of a `Measurement`."""
    samples, capacitance = found.samples, found.parameters.capacitance
    curves, fits = [np.empty((0, len(_SLICE + _CURVE)))], []
    for start, stop, part in _slices(found) if refractory else ():
        curve = _curve(part, capacitance)
        curves.append(np.column_stack([np.tile([start, stop], (len(curve), 1)) * 1e3, curve]))
        if len(curve) >= _FEWEST_BINS:
            spikes = np.sum((found.spikes.interval >= start) & (found.spikes.interval < stop))
            fit = _slice_fit(part, found, bool(spikes))
            if spikes < _FEWEST_SPIKES:
                fit[[2, 5]] = np.nan
            fits.append([start * 1e3, stop * 1e3, part.since.mean() * 1e3, spikes, *fit * 1e3])
    trials = capacitance * _TRIAL_CAPACITANCES
    variance = found.charging.variance(trials)
    rows = {
        "curve": _curve(samples[samples.since >= found.recovery], capacitance),
        "post_spike_curves": np.concatenate(curves),
        "relaxation": fits,
        "variance": np.column_stack([trials * 1e12, variance / variance.min()]),
    }
    frames = {name: pd.DataFrame(rows[name], columns=COLUMNS[name], dtype=float) for name in rows}
    return frames | {"relaxation": frames["relaxation"].astype({"spikes": int})}


def _slices(found: CurveFit) -> Iterator[tuple[float, float, Stretches]]:
    edges = np.maximum(SLICE_EDGES_S, found.parameters.refractory_period)
    since = found.samples.since
    for (start, stop), shown in zip(pairwise(SLICE_EDGES_S), pairwise(edges), strict=True):
        if len(part := found.samples[(since >= start) & (since < stop)]):
            yield *shown, part


def _curve(samples: Stretches, capacitance: float) -> Array:
    """Return the columns of `_CURVE` for the bins with enough visits to have an error."""
    bins, membrane = samples.bins, samples.current - capacitance * samples.slope
    deviation = bins.centred(membrane)
    episodes = Binning(np.floor(samples.clock / _EPISODE_S))
    visits = Binning(episodes.index * len(bins.counts) + bins.index)
    owner = np.rint(visits.mean(bins.index.astype(np.float64))).astype(int)
    count = np.bincount(owner)
    squares = np.bincount(owner, (visits.mean(deviation) * visits.counts) ** 2)
    error = np.sqrt(squares * count / np.maximum(count - 1, 1)) / bins.counts
    columns = [
        bins.mean(samples.voltage) * 1e3,
        bins.mean(membrane) * 1e12,
        error * 1e12,
        np.sqrt(bins.mean(deviation**2)) * 1e12,
        bins.counts * STRETCH_S * 1e3,
        bins.mean(samples.since) * 1e3,
    ]
    return np.column_stack(columns)[count >= _FEWEST_EPISODES]


def _slice_fit(part: Stretches, found: CurveFit, has_spikes: bool) -> Array:
    """Return one slice's time constant, rest and threshold, followed by their errors.

    The slope factor is held fixed.
    """
    joint = found.parameters
    leak, rest, threshold = map(float, relaxing(joint, part.since.mean()))
    start = joint._replace(**Parameters._field_defaults)
    start = start._replace(time_constant=1 / leak, rest=rest, threshold=threshold)
    priors = regression.baseline(float(np.median(found.spikes.onset)))
    priors["threshold"] = priors["threshold"]._replace(low=-np.inf, high=np.inf)
    names = ["time_constant", "rest", "threshold"][: 3 if has_spikes else 2]

    def fit(samples: Stretches, start: Parameters) -> Parameters:
        points = CurvePoints.of(samples, joint.capacitance)
        return regression.regress(points, start, {name: priors[name] for name in names})

    whole = fit(part, start)
    fits = [whole, *(fit(part.without(span), whole) for span in part.blocks(_JACKKNIFE_BLOCKS))]
    rows = [[getattr(one, name) for name in names] + [np.nan] * (3 - len(names)) for one in fits]
    return np.append(rows[0], jackknife(rows[1:]))
