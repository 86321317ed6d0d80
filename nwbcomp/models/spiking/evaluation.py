"""How well a model predicts a recording, by the measures of Badel et al. (2008) and by Md*."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import neo
import numpy as np
import pandas as pd
import quantities as pq
from numpy.typing import NDArray

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, magnitudes
from nwbcomp.models.spiking.checks import seed_generator
from nwbcomp.models.spiking.coincidence import (
    PRECISION,
    factor,
    precision_in_seconds,
    tally,
    tally_md_star,
)
from nwbcomp.models.spiking.sweeps import (
    SpikingSweep,
    as_spiking_sweeps,
    group_repeats,
    times_within,
)

# These times are left out before and after each peak. The subthreshold error leaves out the paper's
# 50 ms. The distribution leaves out only the spike itself, which the model draws but does not
# predict.
_SUBTHRESHOLD_S, _SPIKE_S = (0.05, 0.05), (5e-4, 3e-3)
# These bins, which match the I-V curve's, cover any membrane potential.
_BIN_EDGES_V = np.arange(-200, 101) * 1e-3
# A stochastic model is run this often for Md*, as by Pozzorini et al. (2015), and this often on
# each sweep for the other scores, which need its voltage too.
_MD_STAR_RUNS, _SCORED_RUNS = 500, 10


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A model's scores over all sweeps, from `evaluate`. A score that lacks data is NaN.

    Parameters
    ----------
    coincidence : float
        The coincidence factor of the model's spikes with the cell's.
    reliability : float
        The coincidence factor between the cell's responses to repeats of one current. It needs
        repeats, as do `ratio` and `repeat_error`.
    ratio : float
        The model's coincidence factor on the repeated sweeps, divided by the reliability.
    subthreshold_error, repeat_error : Quantity
        The RMS difference in voltage between the cell and the model, and between repeats, in mV.
        Only samples at least 50 ms from any spike count.
    rate, predicted_rate : Quantity
        The cell's and the model's firing rate, in Hz.
    overlap : float
        The share that the two voltage distributions have in common.
    distribution : pandas.DataFrame
        The share of time in each 1 mV bin, ``recorded`` and ``predicted``, without the spikes.
    sweeps : pandas.DataFrame
        The scores of each sweep. The columns' names end in their unit.
    md_star : float
        `md_star` of the model with the repeats, over all currents that were repeated.
    precision : Quantity
        How far apart two spikes could be and still coincide, in ms.

    Examples
    --------
    A model predicts itself perfectly, and one sweep cannot give a reliability:

    >>> from nwbcomp.models import EIF
    >>> cell = EIF(capacitance=200 * pq.pF, time_constant=20 * pq.ms, rest=-65 * pq.mV,
    ...            threshold=-50 * pq.mV, slope_factor=1.5 * pq.mV, reset=-60 * pq.mV)
    >>> noise = nwbcomp.simulation.two_timescale_noise(3 * pq.s, mean=100 * pq.pA)
    >>> scores = evaluate(cell, cell.simulate(noise).voltage, noise)
    >>> print(round(scores.coincidence, 2), scores.subthreshold_error.round(2), scores.reliability)
    1.0 0.0 mV nan
    """

    coincidence: float
    reliability: float
    ratio: float
    subthreshold_error: pq.Quantity
    repeat_error: pq.Quantity
    rate: pq.Quantity
    predicted_rate: pq.Quantity
    overlap: float
    distribution: pd.DataFrame
    sweeps: pd.DataFrame
    md_star: float = np.nan
    precision: pq.Quantity = field(default_factory=PRECISION.copy)

    def __repr__(self) -> str:
        text = f"coincidence {self.coincidence:.2f}"
        if not np.isnan(self.ratio):
            text += f" ({self.ratio:.0%} of the cell's {self.reliability:.2f})"
        if not np.isnan(self.md_star):
            text += f", Md* {self.md_star:.2f}"
        return (
            f"<Evaluation: {text}, {float(self.subthreshold_error):.2f} mV below threshold, "
            f"{float(self.predicted_rate):.1f} Hz for {float(self.rate):.1f} Hz>"
        )


def evaluate(
    model: Any,
    voltage: Any,
    current: Any,
    *,
    start: pq.Quantity | None = None,
    precision: pq.Quantity = PRECISION,
    seed: int = 0,
) -> Evaluation:
    """Score a model on sweeps, ideally on sweeps that it was not fitted to.

    Parameters
    ----------
    model : EIF, GIF, or any model with ``simulate``
        The model to score. A stochastic model, which has ``spike_trains``, is run 500 times for Md*
        and 10 times on each sweep for the other scores.
    voltage, current : neo.AnalogSignal, or lists of them
        The compensated sweeps, in any units. Sweeps with the same current count as repeats, and
        give the cell's own reliability and Md*.
    start : Quantity, optional
        The time after each sweep's beginning from which it is scored, in any unit of time. Give one
        time, or one for each sweep. The model is still run from the beginning.
    precision : Quantity
        How far apart two spikes may be and still coincide, in any unit of time. The default is
        5 ms.
    seed : int
        The seed for a stochastic model. The same seed gives the same scores.

    Returns
    -------
    Evaluation
        The coincidence factor, Md*, the error below threshold in mV, and the firing rates in Hz.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from nwbcomp.models import EIF
    >>> cell = EIF(capacitance=200 * pq.pF, time_constant=20 * pq.ms, rest=-65 * pq.mV,
    ...            threshold=-50 * pq.mV, slope_factor=1.5 * pq.mV, reset=-60 * pq.mV)
    >>> noise = nwbcomp.simulation.two_timescale_noise(3 * pq.s, mean=100 * pq.pA)
    >>> model = replace(cell, threshold=-48 * pq.mV)
    >>> evaluate(model, cell.simulate(noise).voltage, noise)
    <Evaluation: coincidence 0.59, 0.44 mV below threshold, 9.7 Hz for 13.3 Hz>
    """
    if not hasattr(model, "simulate"):
        raise InputError(
            f"The model is of type {type(model).__name__}, which cannot be simulated. "
            "Pass the result of fit_eif or fit_gif first, then the voltage and the current."
        )
    sweeps = as_spiking_sweeps(voltage, current)
    starts = np.zeros(1) if start is None else magnitudes(start, pq.s, "start").ravel()
    if len(starts) not in (1, len(sweeps)):
        raise InputError(
            f"The argument start holds {len(starts)} times. Give one time, or one for each sweep."
        )
    return evaluate_sweeps(model, sweeps, np.resize(starts, len(sweeps)), precision, seed)


def evaluate_sweeps(
    model: Any,
    sweeps: Sequence[SpikingSweep],
    starts: Array,
    precision: pq.Quantity = PRECISION,
    seed: int = 0,
) -> Evaluation:
    """Run `evaluate` on checked sweeps, with each sweep's start in seconds."""
    within = precision_in_seconds(precision)
    cells = [
        _ScoredResponse.of_cell(sweep, start) for sweep, start in zip(sweeps, starts, strict=True)
    ]
    by_model, by_repeat = np.zeros((2, len(sweeps), 2, 2))
    histograms, counts = np.zeros((2, len(_BIN_EDGES_V) - 1)), np.zeros((len(sweeps), 2))
    generator, predicted = seed_generator(seed), []
    runs = _SCORED_RUNS if is_stochastic(model) else 1
    for position, (sweep, cell) in enumerate(zip(sweeps, cells, strict=True)):
        histograms[0] += cell.histogram()
        counts[position, 0] = len(cell.spikes())
        for _ in range(runs):
            prediction = _ScoredResponse.of_model(model, sweep, cell.scored, generator)
            by_model[position] += cell.compare(prediction, within) / runs
            histograms[1] += prediction.histogram()
            counts[position, 1] += len(prediction.spikes()) / runs
        predicted.append([prediction.times])
    repeated, similarity = np.zeros(len(sweeps), dtype=bool), np.zeros(2)
    for group in (group for group in group_repeats(sweeps) if len(group) > 1):
        for position in group:
            others = [cells[position].compare(cells[k], within) for k in group if k != position]
            by_repeat[position], repeated[position] = np.mean(others, axis=0), True
        sweep, trains = sweeps[group[0]], predicted[group[0]]
        if is_stochastic(model):
            drawn = model.spike_trains(_stimulus(sweep), _MD_STAR_RUNS, seed=_draw_seed(generator))
            trains = [magnitudes(train, pq.s, "spikes") for train in drawn]
        shared = np.logical_and.reduce([cells[k].scored for k in group])
        trains = [times_within(times, shared, sweep.rate) for times in trains]
        similarity += tally_md_star([cells[k].spikes(shared) for k in group], trains, within)
    durations = np.array([cell.scored.sum() / cell.rate for cell in cells])
    rates = counts.sum(axis=0) / durations.sum()
    reliability = factor(by_repeat[:, 0].sum(axis=0))
    shares = histograms / np.maximum(histograms.sum(axis=1, keepdims=True), 1)
    distribution = {"voltage_mV": _BIN_EDGES_V[:-1] * 1e3 + 0.5, "recorded": shares[0]}
    table = {
        "start_ms": starts * 1e3,
        "duration_ms": durations * 1e3,
        "coincidence": [factor(row) for row in by_model[:, 0]],
        "reliability": [factor(row) for row in by_repeat[:, 0]],
        "subthreshold_error_mV": [_millivolts(row) for row in by_model[:, 1]],
        "rate_Hz": counts[:, 0] / durations,
        "predicted_rate_Hz": counts[:, 1] / durations,
    }
    on_repeats = factor(by_model[repeated, 0].sum(axis=0))
    return Evaluation(
        coincidence=factor(by_model[:, 0].sum(axis=0)),
        reliability=reliability,
        ratio=on_repeats / reliability if reliability > 0 else np.nan,
        subthreshold_error=_millivolts(by_model[:, 1].sum(axis=0)) * pq.mV,
        repeat_error=_millivolts(by_repeat[:, 1].sum(axis=0)) * pq.mV,
        rate=rates[0] * pq.Hz,
        predicted_rate=rates[1] * pq.Hz,
        overlap=float(shares.min(axis=0).sum()),
        distribution=pd.DataFrame(distribution | {"predicted": shares[1]})[
            shares.any(axis=0)
        ].reset_index(drop=True),
        sweeps=pd.DataFrame(table),
        md_star=factor(similarity),
        precision=within * 1e3 * pq.ms,
    )


def is_stochastic(model: Any) -> bool:
    """Return whether a model's responses to one current vary, so that it takes a seed."""
    return hasattr(model, "spike_trains")


def _stimulus(sweep: SpikingSweep) -> neo.AnalogSignal:
    return neo.AnalogSignal(sweep.held_current, units=pq.A, sampling_rate=sweep.rate * pq.Hz)


def _draw_seed(generator: np.random.Generator) -> int:
    return int(generator.integers(2**63))


@dataclass(frozen=True, eq=False)
class _ScoredResponse:
    """One response to a current, the cell's or the model's, and which samples of it count."""

    voltage: Array
    times: Array
    rate: float
    scored: NDArray[np.bool_]

    @classmethod
    def of_cell(cls, sweep: SpikingSweep, start: float) -> "_ScoredResponse":
        scored = sweep.recorded & (np.arange(len(sweep.voltage)) >= round(start * sweep.rate))
        if start < 0 or not scored.any():
            raise InputError(
                f"The argument start is {start:g} s, but a sweep has only {sweep.duration:g} s to "
                "score. Give a time within every sweep, counted from its beginning."
            )
        return cls(sweep.voltage, sweep.peaks / sweep.rate, sweep.rate, scored)

    @classmethod
    def of_model(
        cls,
        model: Any,
        sweep: SpikingSweep,
        scored: NDArray[np.bool_],
        generator: np.random.Generator,
    ) -> "_ScoredResponse":
        seeding = {"seed": _draw_seed(generator)} if is_stochastic(model) else {}
        response = model.simulate(_stimulus(sweep), **seeding)
        volts = magnitudes(response.voltage, pq.V, "the model's voltage")[:, 0]
        return cls(volts, magnitudes(response.spikes, pq.s, "spikes"), sweep.rate, scored)

    def spikes(self, among: NDArray[np.bool_] | None = None) -> Array:
        return times_within(self.times, self.scored if among is None else among, self.rate)

    def away_from_spikes(self, before: float, after: float) -> NDArray[np.bool_]:
        away = self.scored.copy()
        for time in self.times:
            first, last = round((time - before) * self.rate), round((time + after) * self.rate)
            away[max(first, 0) : last + 1] = False
        return away

    def histogram(self) -> Array:
        between = self.voltage[self.away_from_spikes(*_SPIKE_S)]
        return np.histogram(between, _BIN_EDGES_V)[0] / self.rate

    def compare(self, other: "_ScoredResponse", precision: float) -> Array:
        """Return the tallies of the coincidences and of the squared subthreshold error."""
        both = self.scored & other.scored
        duration = max(both.sum(), 1) / self.rate
        quiet = self.away_from_spikes(*_SUBTHRESHOLD_S) & other.away_from_spikes(*_SUBTHRESHOLD_S)
        squares = np.sum((self.voltage[quiet] - other.voltage[quiet]) ** 2)
        spikes = tally(self.spikes(both), other.spikes(both), duration, precision)
        return np.array([spikes, [squares / self.rate, quiet.sum() / self.rate]])


def _millivolts(total: Array) -> float:
    return float(np.sqrt(factor(total)) * 1e3)
