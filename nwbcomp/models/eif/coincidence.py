"""The coincidence factor of two spike trains (Kistler et al. 1997; Badel et al. 2008)."""

from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, magnitude, magnitudes

#: The paper's precision.
PRECISION = 5 * pq.ms


def coincidence_factor(
    recorded: neo.SpikeTrain, predicted: neo.SpikeTrain, precision: pq.Quantity = PRECISION
) -> float:
    """How well two spike trains agree: 1 if perfectly, and 0 if no better than by chance.

    With f the neuron's rate and Delta the precision (Badel et al. 2008, equation 1)::

        Gamma = (N_coinc - 2 f Delta N_neuron) / (0.5 (N_model + N_neuron)) / (1 - 2 f Delta)

    No spike counts in more than one coincidence. Only the time that both trains span is used.

    Parameters
    ----------
    recorded, predicted : neo.SpikeTrain
        The cell's spikes and the model's, in any unit of time.
    precision : Quantity
        Any unit of time; by default 5 ms. How far apart two spikes may be and still coincide.

    Returns
    -------
    float
        NaN if neither train has a spike, or the cell fires so fast that chance explains anything.

    Examples
    --------
    >>> cell = neo.SpikeTrain([100, 300, 500, 700], units="ms", t_stop=1000)
    >>> model = neo.SpikeTrain([102, 297, 504, 900], units="ms", t_stop=1000)
    >>> round(coincidence_factor(cell, model), 2)
    0.74
    """
    trains = {"recorded": recorded, "predicted": predicted}
    for name, train in trains.items():
        if not isinstance(train, neo.SpikeTrain):
            raise InputError(
                f"{name} is of type {type(train).__name__}, not a neo.SpikeTrain. "
                "Pass the result of detect_spikes, or a response's spikes."
            )
    start = max(magnitude(train.t_start, pq.s, "t_start") for train in trains.values())
    stop = min(magnitude(train.t_stop, pq.s, "t_stop") for train in trains.values())
    if stop <= start:
        raise InputError("the two spike trains share no time. Shift one with time_shift.")
    first, second = (np.sort(magnitudes(train, pq.s, name)) for name, train in trains.items())
    first, second = (times[(times >= start) & (times <= stop)] for times in (first, second))
    return factor(tally(first, second, stop - start, precision_in_seconds(precision)))


def precision_in_seconds(precision: Any) -> float:
    """The user's precision, checked."""
    seconds = magnitude(precision, pq.s, "precision")
    if seconds <= 0:
        raise InputError(f"precision is {precision}. Give a time above zero, such as 5 ms.")
    return seconds


def tally(recorded: Array, predicted: Array, duration: float, precision: float) -> Array:
    """The factor's numerator and denominator for sorted times. Tallies of sweeps can be added."""
    coincident = position = 0
    reach = precision + 1e-9  # Rounding must not part two spikes that are just that far apart.
    for time in recorded:
        position = max(position, int(np.searchsorted(predicted, time - reach)))
        if position < len(predicted) and predicted[position] <= time + reach:
            coincident, position = coincident + 1, position + 1
    chance = 2 * precision * len(recorded) / duration
    if chance >= 1:
        return np.zeros(2)
    mean_count = (len(recorded) + len(predicted)) / 2
    return np.array([coincident - chance * len(recorded), mean_count * (1 - chance)])


def factor(total: Array) -> float:
    """A tally's quotient, or NaN if it counts nothing."""
    return float(total[0] / total[1]) if total[1] > 0 else np.nan
