"""The channels' kinetics, tabulated over voltage for each size of step. Units are mV and ms.

Each product of an activation and an inactivation gate is a *term* of the soma's conductance.

A gate that is fast beside the step settles at the voltage where the step began, and so trails a
changing voltage by more than its time constant. The *lead* makes up for that: it is what must be
added to the gate, per unit slope of the voltage, to get a ramp right at any size of step.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic import channels
from nwbcomp.models.perisomatic.channels import CHAIN_STATES, CHANNEL_SETS, Gate

#: The channel, activation and inactivation of each term of each set.
TERMS = {
    name: [
        (channel, channel.activation, inactivation)
        for channel in members
        if channel.activation
        for inactivation in channel.inactivation or [Gate(lambda v: (1.0, None))]
    ]
    for name, members in CHANNEL_SETS.items()
}
#: Beyond these voltages the kinetics stay as at the ends. A finer spacing costs memory traffic.
LOWEST_MV, HIGHEST_MV, SPACING_MV = -160.0, 90.0, 0.125
#: Steps are 1, 2, 4, ... 256 ticks long.
LEVELS = 9
OPEN = CHAIN_STATES.index("O")
#: Rows of terms are padded to this length with terms that conduct nothing. Only the speed depends
#: on that: vector instructions take four numbers at a time.
COLUMNS = 4 * math.ceil(max(map(len, TERMS.values())) / 4)
#: How many further factors an activation can have: three for m ** 4.
FACTORS = max(channel.power for terms in TERMS.values() for channel, _, _ in terms) - 1
#: In a flat table entry, the activations' steady states, shares of the way to the steady state, and
#: leads begin at these offsets. The inactivations' values follow each of the three.
STEADY, SHARE, LEAD = 0, 2 * COLUMNS, 4 * COLUMNS

# One point beyond the highest voltage, so that interpolation there has a neighbour.
_VOLTAGES = LOWEST_MV + SPACING_MV * np.arange(round((HIGHEST_MV - LOWEST_MV) / SPACING_MV) + 2)
# Far from the voltages at which it opens, the chain's modes are too ill-conditioned to use.
_CHAIN_LEADS_MV = (-90.0, 40.0)
_INSTANT_PER_MS = 1e12  # The speed of a gate without delay: any step takes it all the way.


class KineticTables(NamedTuple):
    """The tables that advance the channels by half a tick, one tick, two ticks, and so on.

    The first two axes of each array are that duration and the voltage.

    Attributes
    ----------
    gates : ndarray
        The gates' kinetics, in the layout that `STEADY` describes.
    chain : ndarray
        The sodium chain's transition matrix, flat and less the identity. Empty if the set has none.
    chain_lead : ndarray
        The lead of the chain's open state, relative to that state.
    """

    gates: NDArray[np.float32]
    chain: NDArray[np.float32]
    chain_lead: Array


@lru_cache(maxsize=4)
def tabulate(channel_set: str, celsius: float, tick: float) -> KineticTables:
    """Return the tables of one channel set."""
    durations = tick / 2 * 2.0 ** np.arange(LEVELS + 1)[:, None]
    gates = np.zeros((LEVELS + 1, len(_VOLTAGES), LEAD + 2 * COLUMNS), dtype=np.float32)
    for term, (_, *pair) in enumerate(TERMS[channel_set]):
        for column, gate in zip((term, COLUMNS + term), pair, strict=True):
            steady, tau = gate.kinetics(_VOLTAGES)
            steady = np.broadcast_to(steady, _VOLTAGES.shape)
            speedup = channels.speedup(gate.measured_at, celsius)
            speed = _INSTANT_PER_MS if tau is None else speedup / tau
            gates[..., STEADY + column] = steady
            gates[..., SHARE + column] = -np.expm1(-durations * speed)
            gates[..., LEAD + column] = np.gradient(steady, SPACING_MV) * _lead(durations, speed)
    if all(channel.name != "NaV" for channel in CHANNEL_SETS[channel_set]):
        return KineticTables(gates, np.zeros((0, 0, 0), np.float32), np.zeros((0, 0)))

    rates = _chain_rates(_VOLTAGES, celsius)
    chain = np.empty((LEVELS + 1, len(rates), rates[0].size), dtype=np.float32)
    transition = expm(durations[0] * rates)
    for row in chain:
        row[:] = (transition - np.eye(len(CHAIN_STATES))).reshape(row.shape)
        transition = transition @ transition
    return KineticTables(gates, chain, _chain_lead(rates, durations))


@lru_cache(maxsize=16)
def steady_state(channel_set: str, v: float) -> tuple[Array, Array]:
    """Return the activations and inactivations, and the chain's occupancies, at a steady `v`."""
    gates = np.zeros((2, COLUMNS))
    for term, (_, *pair) in enumerate(TERMS[channel_set]):
        gates[:, term] = [gate.kinetics(v)[0] for gate in pair]
    return gates, _stationary(_chain_rates(np.array([v]), channels.CHAIN_MEASURED_AT))[0]


def _chain_rates(v: Array, celsius: float) -> Array:
    """Return the sodium chain's rates per ms, from the row's state to the column's."""
    rates = np.zeros((len(v), len(CHAIN_STATES), len(CHAIN_STATES)))
    for source, target, forward, backward in channels.sodium_chain(v):
        i, j = CHAIN_STATES.index(source), CHAIN_STATES.index(target)
        rates[:, i, j], rates[:, j, i] = forward, backward
    rates -= rates.sum(axis=2, keepdims=True) * np.eye(len(CHAIN_STATES))
    return rates * channels.speedup(channels.CHAIN_MEASURED_AT, celsius)


def _stationary(rates: Array) -> Array:
    """Return the occupancies at which the chain rests, for each matrix of `rates`."""
    balance = rates.transpose(0, 2, 1).copy()
    balance[:, 0] = 1.0
    return np.linalg.inv(balance)[:, :, 0].astype(float)


def _lead(duration: Array, speed: Array | float) -> Array:
    """Return how long a stepped gate trails a ramp, beyond its true lag of ``1 / speed``."""
    x = np.maximum(duration * speed / 2, 1e-4)  # Nearer to zero, the difference loses its digits.
    return duration / 2 * (1 / np.tanh(x) - 1 / x)


def _chain_lead(rates: Array, durations: Array) -> Array:
    """Sum the `_lead` of the chain's relaxations, each weighted by its share in the open state."""
    near = (_CHAIN_LEADS_MV[0] < _VOLTAGES) & (_CHAIN_LEADS_MV[1] > _VOLTAGES)
    steady = _stationary(rates[near])
    values, vectors = np.linalg.eig(rates[near].transpose(0, 2, 1))
    excited = np.linalg.solve(vectors, np.gradient(steady, SPACING_MV, axis=0)[..., None])[..., 0]
    shares = (vectors[:, OPEN] * excited).real / steady[:, OPEN, None]
    lead = np.zeros((len(durations), len(_VOLTAGES)))
    lead[:, near] = np.sum(shares * _lead(durations[..., None], -values.real), axis=-1)
    return lead
