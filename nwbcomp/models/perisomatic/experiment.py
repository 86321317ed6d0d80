"""The virtual experiment: every stimulus of a recording, replayed on the model.

For the explained variance the white paper refers to Allen's GLIF models (Teeter et al. 2018).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, magnitude
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.simulator import Simulator
from nwbcomp.models.perisomatic.target import REST_S
from nwbcomp.models.perisomatic.trials import Trial, as_trials
from nwbcomp.models.spiking.coincidence import (
    PRECISION,
    factor,
    precision_in_seconds,
    tally,
    tally_md_star,
)
from nwbcomp.traces.spikes import find_spikes

_SMOOTHING_S = 0.01  # The standard deviation of the Gaussian of Teeter et al. (2018).
_SMOOTHING_REACH = 5  # In standard deviations. Beyond, the Gaussian is a few millionths.
# The voltage's error leaves out each spike's upstroke and its fast afterhyperpolarisation.
_BEFORE_SPIKE_S, _AFTER_SPIKE_S = 3e-3, 15e-3


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """How a model compares with the cell on each stimulus. All numbers are SI.

    Attributes
    ----------
    sweeps : pandas.DataFrame
        A row for each sweep. It gives the ``sweep``, the kind of ``stimulus``, and a step's
        ``amplitude`` and ``duration``. ``cell_spikes`` and ``model_spikes`` count the whole sweep,
        and ``cell_rate`` and ``model_rate`` only the step. ``voltage_error`` is the RMS difference
        between the spikes.
    noise : pandas.DataFrame
        A row for each noise stimulus that made the cell fire. It gives the last ``sweep``, the
        number of ``repeats``, the explained variances ``cell`` and ``model``, their ``ratio``, and
        the ``coincidence`` factor and ``md_star`` at 5 ms. With one repeat the cell's variability
        is unknown, so the ratio understates the model and ``md_star`` is NaN.
    spikes : pandas.DataFrame
        A row for each of the model's spikes, with its ``sweep`` and its ``time`` in that sweep.
    """

    sweeps: pd.DataFrame
    noise: pd.DataFrame
    spikes: pd.DataFrame

    @property
    def explained_variance_ratio(self) -> float:
        """The mean ``ratio`` over the noise stimuli, as a fraction. It is NaN if there are none."""
        return float(self.noise["ratio"].mean())

    def __repr__(self) -> str:
        ratio = f", explained variance {self.explained_variance_ratio:.0%}"
        return f"<Experiment: {len(self.sweeps)} sweeps{ratio if len(self.noise) else ''}>"


def virtual_experiment(
    model: Perisomatic,
    voltage: Any,
    current: Any = None,
    *,
    junction_potential: pq.Quantity | None = None,
    holding_current: pq.Quantity = 0 * pq.pA,
) -> Experiment:
    """Give a model the current of each sweep, and compare its responses with the cell's.

    Parameters
    ----------
    model : Perisomatic
        The model to test.
    voltage, current : Compensation or neo.AnalogSignal, or lists of them
        The sweeps, in any form that `fit_perisomatic` takes.
    junction_potential : Quantity, optional
        The liquid junction potential to subtract, in any unit of voltage. It is required unless
        the compensation or the file gives it.
    holding_current : Quantity
        The holding current at which the model was fitted, in any unit of current (by default
        0 pA). It is subtracted from each stimulus.

    Returns
    -------
    Experiment
        The tables ``sweeps`` (spike counts, and the voltage's RMS error), ``noise`` (explained
        variances, the coincidence factor and Md*) and ``spikes``, in SI units, and the
        ``explained_variance_ratio``.

    Examples
    --------
    >>> from nwbcomp.models.perisomatic import Budget, fit_perisomatic
    >>> bridge = nwbcomp.Bridge(resistance=25 * pq.MOhm)
    >>> block = nwbcomp.read("cell.nwb")
    >>> *steps, noise = nwbcomp.compensate(block, method=bridge, junction_potential=14 * pq.mV)[:7]
    >>> tiny = Budget(population=24, generations=(5, 3), seeds=1)  # A real fit takes far more.
    >>> fit = fit_perisomatic(steps, morphology="cell.swc", channels="wide", budget=tiny)
    >>> result = virtual_experiment(fit.model, noise)
    >>> result.sweeps[["sweep", "stimulus", "cell_spikes"]]  # It has model_spikes too.
         sweep stimulus  cell_spikes
    0  noise_0    noise           73
    """
    trials = as_trials(voltage, current, junction_potential)
    holding = magnitude(holding_current, pq.A, "holding_current")
    return experiment_on(model.simulator(), trials, SweepCatalogue(trials), lambda _: holding)


def replay(cell: Simulator, trial: Trial, holding: float) -> tuple[Array, Array]:
    """Return the model's voltage and spike times for a trial's current, after a second of rest."""
    onset = trial.step.first if trial.step else 0
    settling = max(round(REST_S * trial.rate) - onset, 0)
    # A noise has no level at which to rest. A ramp may go on from where the sweep before ended.
    before = holding if trial.kind() == "noise" else trial.protocol.holding
    return cell.respond(trial.amperes - holding, trial.rate, settling, before - holding)


def experiment_on(
    cell: Simulator,
    trials: Sequence[Trial],
    catalogue: SweepCatalogue,
    holding: Callable[[Trial], float],
) -> Experiment:
    """Run the virtual experiment on trials that have been catalogued."""
    rows, trains, times = [], [], []
    for index, kind in enumerate(catalogue.kinds):
        trial = trials[index]
        volts, spikes = replay(cell, trial, holding(trial))
        recorded = find_spikes(trial.volts, trial.rate).peaks / trial.rate
        step = trial.step
        amplitude = step.amplitude if step else np.nan
        duration = (step.last - step.first) / trial.rate if step else np.nan
        error = _rms_between(volts - trial.volts, [*recorded, *spikes], trial.rate)
        rates = [_rate_in_step(train, trial) for train in (recorded, spikes)]
        counts = len(recorded), len(spikes)
        rows.append((trial.name, kind, amplitude, duration, *counts, error, *rates))
        trains.append((recorded, spikes, len(volts) / trial.rate, trial.rate))
        times += [(trial.name, trial.start + time) for time in spikes]

    noises = []
    for group, *_ in catalogue.noises:
        repeats, last = [trains[k][0] for k in group], group[-1]
        if any(map(len, repeats)):
            own, model = explained_variance(repeats, *trains[last][1:])
            timing = _score_timing(repeats, *trains[last][1:3])
            noises.append((catalogue.names[last], len(repeats), own, model, model / own, *timing))
    names = ["sweep", "stimulus", "amplitude", "duration"]
    names += ["cell_spikes", "model_spikes", "voltage_error", "cell_rate", "model_rate"]
    columns = {"sweep": str, "repeats": int, "cell": float, "model": float, "ratio": float}
    columns |= {"coincidence": float, "md_star": float}
    return Experiment(
        pd.DataFrame(rows, columns=names),
        pd.DataFrame(noises, columns=list(columns)).astype(columns),
        pd.DataFrame(times, columns=["sweep", "time"]).astype({"sweep": str, "time": float}),
    )


def explained_variance(
    repeats: Sequence[Array], predicted: Array, duration: float, rate: float
) -> tuple[float, float]:
    """Return the share of the repeats' variance that their mean explains, and that of `predicted`.

    The spike times, in seconds, are smoothed by a Gaussian of 10 ms (Teeter et al. 2018). For two
    such series the explained variance is ``1 - var(x - y) / (var(x) + var(y))``.
    """
    if not len(repeats):
        raise InputError(
            "There are no repeats. Give the cell's spike times for at least one sweep."
        )
    reach, count = round(_SMOOTHING_REACH * _SMOOTHING_S * rate), round(duration * rate)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (_SMOOTHING_S * rate)) ** 2)

    def smoothed(times: Array) -> Array:
        series = np.zeros(count + 2 * reach)
        for sample in np.clip(np.round(times * rate).astype(int), 0, count - 1):
            series[sample : sample + len(bell)] += bell
        return series[reach : reach + count]

    def explained(series: Array) -> float:
        shares = []
        for repeat in map(smoothed, repeats):
            left = np.var(repeat - series)
            shares.append(1 - left / (repeat.var() + series.var()) if left else 1.0)
        return float(np.mean(shares))

    mean = smoothed(np.concatenate(repeats)) / len(repeats)
    return explained(mean), explained(smoothed(predicted))


def _score_timing(repeats: list[Array], predicted: Array, duration: float) -> tuple[float, float]:
    """Return the coincidence factor over all `repeats`, and Md* if there are several."""
    precision = precision_in_seconds(PRECISION)
    total = np.sum([tally(repeat, predicted, duration, precision) for repeat in repeats], axis=0)
    if len(repeats) < 2:
        return factor(total), np.nan
    return factor(total), factor(tally_md_star(repeats, [predicted], precision))


def _rate_in_step(spikes: Array, trial: Trial) -> float:
    """Return the firing rate within the step, without the spikes of a rebound or another step."""
    if trial.step is None:
        return np.nan
    start, stop = trial.step.first / trial.rate, trial.step.last / trial.rate
    return np.count_nonzero((spikes >= start) & (spikes < stop)) / (stop - start)


def _rms_between(difference: Array, spikes: Sequence[float], rate: float) -> float:
    away = np.ones(len(difference), dtype=bool)
    for time in spikes:
        first, last = int((time - _BEFORE_SPIKE_S) * rate), int((time + _AFTER_SPIKE_S) * rate)
        away[max(first, 0) : last] = False
    return float(np.sqrt(np.mean(difference[away] ** 2))) if away.any() else np.nan
