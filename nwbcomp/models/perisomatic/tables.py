"""The channels' kinetics, tabulated over voltage for each size of step. Units are mV and ms.

Each product of an activation and an inactivation gate is a *term*, and takes one vector lane.

A gate that is fast beside the step settles at the voltage where the step began, and so trails a
changing voltage by more than its time constant. The *lead* makes up for that: it is what must be
added to the gate, per unit slope of the voltage, to get a ramp right at any size of step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic import channels
from nwbcomp.models.perisomatic.channels import CHAIN_STATES, CHANNEL_SETS, Channel, Gate
from nwbcomp.models.perisomatic.lanes import WIDTH

LOWEST, HIGHEST, SPACING = -160.0, 90.0, 0.125
#: One point beyond the highest voltage, so that interpolation there has a neighbour.
POINTS = round((HIGHEST - LOWEST) / SPACING) + 2
#: Steps are 1, 2, 4, ... ticks long.
LEVELS = 9
OPEN = CHAIN_STATES.index("O")

_VOLTAGES = LOWEST + SPACING * np.arange(POINTS)
_NO_GATE = Gate(lambda v: (1.0, None))


class Tables(NamedTuple):
    """What advances the channels by half a tick, one tick, two ticks, and so on.

    The first two axes of the first three arrays are that duration and the voltage.

    Attributes
    ----------
    gates : ndarray
        For activation, then inactivation: the steady state, the share of the way to it, the lead.
    chain : ndarray
        The sodium chain's transition matrix, less the identity. Empty if the set has none.
    chain_lead : ndarray
        The lead of its open state, relative to that state.
    powers : ndarray
        Whether each term's activation has a second, a third and a fourth factor.
    """

    gates: NDArray[np.float32]
    chain: NDArray[np.float32]
    chain_lead: Array
    powers: Array


def terms(channel_set: str) -> list[tuple[Channel, Gate, Gate]]:
    """Each lane's channel, activation and inactivation."""
    return [
        (channel, channel.activation, inactivation)
        for channel in CHANNEL_SETS[channel_set]
        if channel.activation
        for inactivation in channel.inactivation or [_NO_GATE]
    ]


@lru_cache(maxsize=4)
def tabulate(channel_set: str, celsius: float, tick: float) -> Tables:
    """The tables of one channel set."""
    durations = tick / 2 * 2.0 ** np.arange(LEVELS + 1)[:, None]
    gates = np.zeros((LEVELS + 1, POINTS, 2, 3, WIDTH), dtype=np.float32)
    powers = np.zeros((3, WIDTH))
    for lane, (channel, *pair) in enumerate(terms(channel_set)):
        powers[: channel.power - 1, lane] = 1
        for side, gate in enumerate(pair):
            steady, tau = gate.kinetics(_VOLTAGES)
            steady = np.broadcast_to(steady, POINTS)
            speed = 1e12 if tau is None else channels.speedup(gate.measured_at, celsius) / tau
            gates[:, :, side, 0, lane] = steady
            gates[:, :, side, 1, lane] = -np.expm1(-durations * speed)
            gates[:, :, side, 2, lane] = np.gradient(steady, SPACING) * _lead(durations, speed)
    if all(channel.name != "NaV" for channel in CHANNEL_SETS[channel_set]):
        return Tables(gates, np.zeros((0, 0, 0, 0), np.float32), np.zeros((0, 0)), powers)

    rates = chain_rates(_VOLTAGES, celsius)
    chain = np.empty((LEVELS + 1, *rates.shape), dtype=np.float32)
    transition = expm(durations[0] * rates)
    for row in chain:
        row[:] = transition - np.eye(WIDTH)
        transition = transition @ transition
    return Tables(gates, chain, _chain_lead(rates, durations), powers)


def chain_rates(v: Array, celsius: float) -> Array:
    """The sodium chain's rates per ms at each voltage, from the row's state to the column's."""
    rates = np.zeros((len(v), WIDTH, WIDTH))
    for source, target, forward, backward in channels.sodium_chain(v):
        i, j = CHAIN_STATES.index(source), CHAIN_STATES.index(target)
        rates[:, i, j], rates[:, j, i] = forward, backward
    rates -= rates.sum(axis=2, keepdims=True) * np.eye(WIDTH)
    return rates * channels.speedup(channels.CHAIN_MEASURED_AT, celsius)


def stationary(rates: Array) -> Array:
    """The occupancies at which the chain rests, for each matrix of `rates`."""
    balance = rates.transpose(0, 2, 1).copy()
    balance[:, 0] = 1.0
    return np.asarray(np.linalg.inv(balance)[:, :, 0], dtype=float)


@lru_cache(maxsize=16)
def steady_state(channel_set: str, v: float) -> Array:
    """The activations, the inactivations and the chain's occupancies after a long time at `v`."""
    state = np.zeros((3, WIDTH))
    for lane, (_, *pair) in enumerate(terms(channel_set)):
        state[:2, lane] = [gate.kinetics(v)[0] for gate in pair]
    state[2] = stationary(chain_rates(np.array([v]), channels.CHAIN_MEASURED_AT))[0]
    return state


def _lead(duration: Array, speed: Array | float) -> Array:
    """By how long a stepped gate trails a ramp, less the ``1 / speed`` by which it should."""
    x = np.maximum(duration * speed / 2, 1e-4)
    return duration / 2 * (1 / np.tanh(x) - 1 / x)


def _chain_lead(rates: Array, durations: Array) -> Array:
    """`_lead` for each of the chain's relaxations, summed as they reach the open state."""
    # Far from the voltages at which it opens, the chain's modes are too ill-conditioned to use.
    near = np.abs(_VOLTAGES + 25) < 65
    steady = stationary(rates[near])
    values, vectors = np.linalg.eig(rates[near].transpose(0, 2, 1))
    excited = np.linalg.solve(vectors, np.gradient(steady, SPACING, axis=0)[..., None])[..., 0]
    shares = (vectors[:, OPEN] * excited).real / steady[:, OPEN, None]
    lead = np.zeros((len(durations), POINTS))
    lead[:, near] = np.sum(shares * _lead(durations[..., None], -values.real), axis=-1)
    return lead
