"""How well spike trains agree: the coincidence factor (Kistler et al. 1997), and Md*."""

from collections.abc import Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import loaded
from nwbcomp.core.units import Array, magnitude, magnitudes

#: The precision of Badel et al. (2008).
PRECISION = 5 * pq.ms
_ROUNDING_S = 1e-9  # Rounding must not separate two spikes that are exactly the precision apart.


def coincidence_factor(
    recorded: neo.SpikeTrain, predicted: neo.SpikeTrain, precision: pq.Quantity = PRECISION
) -> float:
    """Return how well two spike trains agree: 1 if perfectly, and 0 if only by chance.

    With f the neuron's rate and Delta the precision (Badel et al. 2008, equation 1)::

        Gamma = (N_coinc - 2 f Delta N_neuron) / (0.5 (N_model + N_neuron)) / (1 - 2 f Delta)

    No spike counts in more than one coincidence. Only the time that both trains span is used.

    Parameters
    ----------
    recorded, predicted : neo.SpikeTrain
        The cell's spikes and the model's, in any unit of time.
    precision : Quantity
        How far apart two spikes may be and still coincide, in any unit of time. The default is
        5 ms.

    Returns
    -------
    float
        The coincidence factor. It is NaN if neither train has a spike, or if the cell fires so fast
        that any spike would coincide by chance.

    Examples
    --------
    >>> cell = neo.SpikeTrain([100, 300, 500, 700], units="ms", t_stop=1000)
    >>> model = neo.SpikeTrain([102, 297, 504, 900], units="ms", t_stop=1000)
    >>> round(coincidence_factor(cell, model), 2)
    0.74
    """
    (first,), (second,), duration = _shared_times([recorded], [predicted])
    return factor(tally(first, second, duration, precision_in_seconds(precision)))


def md_star(
    recorded: Sequence[neo.SpikeTrain],
    predicted: Sequence[neo.SpikeTrain] | neo.SpikeTrain,
    precision: pq.Quantity = PRECISION,
) -> float:
    """Return Md*, the share of a cell's repeatable spikes that a model predicts.

    A value of 1 means that the model predicts all of them (Naud et al. 2011).

    Each n is the mean number of pairs of spikes within the precision, between two trains. For n_dm
    these are a repeat and a run of the model, for n_dd two different repeats, and for n_mm two
    runs::

        Md* = 2 n_dm / (n_dd + n_mm)

    Chance is not subtracted. Only the time that all trains span is used.

    Parameters
    ----------
    recorded : sequence of neo.SpikeTrain
        The cell's spikes in two or more repeats of one current, all on the same clock.
    predicted : neo.SpikeTrain, or a sequence of them
        The one response of a deterministic model, or many runs of a stochastic one.
    precision : Quantity
        How far apart two spikes may be and still coincide, in any unit of time. The default is
        5 ms.

    Returns
    -------
    float
        Md*, which can exceed 1 by chance if there are few repeats. It is NaN if neither the cell
        nor the model ever repeats a spike.

    Examples
    --------
    >>> repeats = [[100, 300, 500], [101, 302, 700]]
    >>> cell = [neo.SpikeTrain(times, units="ms", t_stop=1000) for times in repeats]
    >>> md_star(cell, neo.SpikeTrain([99, 301, 900], units="ms", t_stop=1000))
    0.8
    """
    repeats, runs = (
        [trains] if isinstance(trains, neo.SpikeTrain) or not np.iterable(trains) else list(trains)
        for trains in (recorded, predicted)
    )
    if len(repeats) < 2 or not runs:
        raise InputError(
            f"There are {len(repeats)} recorded trains and {len(runs)} predicted trains. Md* "
            "needs a list of two or more repeats of one current, and at least one prediction."
        )
    cell, model, _ = _shared_times(repeats, runs)
    return factor(tally_md_star(cell, model, precision_in_seconds(precision)))


def _shared_times(
    recorded: Sequence[Any], predicted: Sequence[Any]
) -> tuple[list[Array], list[Array], float]:
    """Return the trains as sorted seconds within the time that all span, and that duration."""
    recorded, predicted = list(map(loaded, recorded)), list(map(loaded, predicted))
    for name, trains in (("recorded", recorded), ("predicted", predicted)):
        for train in trains:
            if not isinstance(train, neo.SpikeTrain):
                raise InputError(
                    f"The argument {name} is of type {type(train).__name__}, not a "
                    "neo.SpikeTrain. Pass the result of detect_spikes, or a response's spikes."
                )
    trains = [*recorded, *predicted]
    start = max(magnitude(train.t_start, pq.s, "t_start") for train in trains)
    stop = min(magnitude(train.t_stop, pq.s, "t_stop") for train in trains)
    if stop <= start:
        raise InputError("The spike trains share no time. Put them on one clock with time_shift.")
    seconds = [np.sort(magnitudes(train, pq.s, "a spike time")) for train in trains]
    shared = [times[(times >= start) & (times <= stop)] for times in seconds]
    return shared[: len(recorded)], shared[len(recorded) :], stop - start


def precision_in_seconds(precision: Any) -> float:
    """Check the user's precision, and return it in seconds."""
    seconds = magnitude(precision, pq.s, "precision")
    if seconds <= 0:
        raise InputError(
            f"The argument precision is {precision}. Give a time above zero, such as 5 ms."
        )
    return seconds


def tally(recorded: Array, predicted: Array, duration: float, precision: float) -> Array:
    """Return the factor's numerator and denominator for sorted times. They add up over sweeps."""
    coincident = position = 0
    reach = precision + _ROUNDING_S
    for time in recorded:
        position = max(position, int(np.searchsorted(predicted, time - reach)))
        if position < len(predicted) and predicted[position] <= time + reach:
            coincident, position = coincident + 1, position + 1
    chance = 2 * precision * len(recorded) / duration
    if chance >= 1:
        return np.zeros(2)
    mean_count = (len(recorded) + len(predicted)) / 2
    return np.array([coincident - chance * len(recorded), mean_count * (1 - chance)])


def tally_md_star(recorded: Sequence[Array], predicted: Sequence[Array], precision: float) -> Array:
    """Return Md*'s numerator and denominator for sorted times. They add up over currents."""
    reach = precision + _ROUNDING_S

    def pairs(first: Array, second: Array) -> int:
        ends = np.searchsorted(second, first + reach, "right")
        return int(np.sum(ends - np.searchsorted(second, first - reach)))

    def among(trains: Sequence[Array], pooled: Array) -> float:
        if len(trains) == 1:  # A deterministic model's second run would be the same.
            return pairs(pooled, pooled)
        different = pairs(pooled, pooled) - sum(pairs(train, train) for train in trains)
        return different / (len(trains) * (len(trains) - 1))

    cell, model = np.sort(np.concatenate(recorded)), np.sort(np.concatenate(predicted))
    n_dm = pairs(cell, model) / (len(recorded) * len(predicted))
    return np.array([2 * n_dm, among(recorded, cell) + among(predicted, model)])


def factor(total: Array) -> float:
    """Return a tally's quotient, or NaN if it counts nothing."""
    return float(total[0] / total[1]) if total[1] > 0 else np.nan
