"""The compiled time loop. Units are mV, ms, nA, microsiemens and mM.

The gates live half a step away from the voltage, which makes the scheme second order: gates
advance exactly at a fixed voltage, then the voltage advances by the trapezoidal rule at fixed
conductances. A step is a power of two of ticks, chosen from how fast the voltage moves and bends.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.channels import (
    CALCIUM_OUTSIDE,
    CALCIUM_REST,
    SK_HALF,
    SK_HILL,
    SK_TAU,
)
from nwbcomp.models.perisomatic.lanes import WIDTH, lane, load, total
from nwbcomp.models.perisomatic.tables import HIGHEST, LEVELS, LOWEST, OPEN, POINTS, SPACING, Tables

SPIKE_LEVEL = -20.0

# Per ms. Even a straight rise needs short steps, since the gates bend where the voltage does not.
_PACE = 0.3
_LOG_OUTSIDE, _LOG_HALF = np.log(CALCIUM_OUTSIDE), np.log(SK_HALF)


class Cell(NamedTuple):
    """One model, as the loop needs it."""

    state: Array  # At the leak's reversal, from `steady_state`.
    leak_reversal: float
    rates: Array  # The passive tree's modes.
    weights: Array
    terms: Array  # Each lane's conductance; that times its fixed reversal; that if it is calcium's.
    sk: float
    potassium_reversal: float
    chain: float
    sodium_reversal: float
    influx: float  # The rise of calcium per charge.
    removal: float
    nernst: float  # RT/2F


class Drive(NamedTuple):
    """A current that holds each of `currents` until the tick in `ends`.

    A sample is ``2 ** shift`` ticks, and a tick lasts `tick`.
    """

    ends: NDArray[np.int64]
    currents: Array
    tick: float
    shift: int


@compiled(fastmath={"contract", "arcp"})
def integrate(
    tables: Tables, cell: Cell, drive: Drive, tolerance: float, volts: Array, spikes: Array
) -> int:
    """Fill `volts` with the soma's voltage at each sample, in volts, and count the spikes.

    Their times, at which the voltage rises through `SPIKE_LEVEL`, go into `spikes` while they fit.
    `tolerance` limits how far, in mV, a step may end from where the step before was heading.
    """
    gates, chain, chain_lead, powers = tables
    ends, currents, tick, shift = drive
    terms = cell.terms

    keep, gain = np.zeros((LEVELS + 1, WIDTH)), np.zeros((LEVELS + 1, WIDTH))
    relax = np.zeros((LEVELS + 1, 2))
    for level in range(LEVELS + 1):
        h = tick * (1 << level)
        relax[level, 0] = -np.expm1(-h / 2 / cell.removal)
        relax[level, 1] = -np.expm1(-h / 2 / SK_TAU)
        for k in range(len(cell.rates)):
            keep[level, k] = (1 - cell.rates[k] * h / 2) / (1 + cell.rates[k] * h / 2)
            gain[level, k] = cell.weights[k] * h / (1 + cell.rates[k] * h / 2)

    v, slope = cell.leak_reversal, 0.0
    activation, inactivation = load(cell.state, 0), load(cell.state, 1)
    occupancy = load(cell.state, 2)
    modes = 0.0 * occupancy
    calcium, calcium_g, calcium_reversal = CALCIUM_REST, 0.0, 0.0
    sk = sk_steady = 1 / (1 + (SK_HALF / CALCIUM_REST) ** SK_HILL)
    anchor, log_anchor, sk_anchor = 0.0, 0.0, 0.0
    now, piece, written, count, level, previous = 0, 0, 1, 0, 0, 0
    volts[0] = v * 1e-3

    while written < len(volts):
        if now == ends[piece]:
            piece += 1
            jump = abs(currents[piece] - currents[piece - 1])
            while level and jump * total(load(gain, level)) > 4 * tolerance:
                level -= 1
        while now + (1 << level) > ends[piece]:
            level -= 1
        h = tick * (1 << level)

        place = ((min(v, HIGHEST) if v > LOWEST else LOWEST) - LOWEST) / SPACING
        point = int(place)
        far = place - point
        near = 1 - far
        # Equal steps share one update of the gates. Otherwise each contributes its half.
        for half in range(1 if level == previous else 2):
            row = level + 1 if level == previous else level if half else previous
            at = 6 * (row * POINTS + point)
            steady = near * load(gates, at) + far * load(gates, at + 6)
            share = near * load(gates, at + 1) + far * load(gates, at + 7)
            activation = activation + share * (steady - activation)
            steady = near * load(gates, at + 3) + far * load(gates, at + 9)
            share = near * load(gates, at + 4) + far * load(gates, at + 10)
            inactivation = inactivation + share * (steady - inactivation)

            if len(chain):
                at = WIDTH * (row * POINTS + point)
                below = lane(occupancy, 0) * load(chain, at)
                above = lane(occupancy, 0) * load(chain, at + WIDTH)
                for k in range(1, WIDTH):
                    below = below + lane(occupancy, k) * load(chain, at + k)
                    above = above + lane(occupancy, k) * load(chain, at + WIDTH + k)
                # The factor keeps the tables' rounding from adding up.
                occupancy = occupancy * (2 - total(occupancy)) + near * below + far * above

            inflow = cell.influx * calcium_g * (calcium_reversal - v)
            calcium += relax[row, 0] * (CALCIUM_REST + inflow * cell.removal - calcium)
            calcium = max(calcium, 1e-7)
            # Calcium moves slowly, so its logarithm and power are series about a recent value.
            x = calcium * anchor - 1
            if abs(x) > 0.01:
                anchor, log_anchor, x = 1 / calcium, np.log(calcium), 0.0
                sk_anchor = np.exp(SK_HILL * (_LOG_HALF - log_anchor))
            x -= x * x / 2
            calcium_reversal = cell.nernst * (_LOG_OUTSIDE - log_anchor - x)
            before = sk_steady
            sk_steady = 1 / (1 + sk_anchor * (1 - SK_HILL * x * (1 - SK_HILL * x / 2)))
            sk += relax[row, 1] * ((before + sk_steady) / 2 - sk)

        at = (level + 1) * POINTS + point
        m = activation + slope * load(gates, 6 * at + 2)
        less = m - 1.0
        opened = (m * (1.0 + load(powers, 0) * less)) * (
            (1.0 + load(powers, 1) * less) * (1.0 + load(powers, 2) * less)
        )
        opened = opened * (inactivation + slope * load(gates, 6 * at + 5))
        calcium_g = total(opened * load(terms, 2))
        g = total(opened * load(terms, 0)) + cell.sk * sk
        source = currents[piece] + cell.sk * sk * cell.potassium_reversal
        source += total(opened * load(terms, 1)) + calcium_g * calcium_reversal
        if len(chain):
            lead = max(1 + slope * chain_lead[level + 1, point], 0.0)
            sodium_g = cell.chain * lane(occupancy, OPEN) * lead
            g += sodium_g
            source += sodium_g * cell.sodium_reversal

        modes = modes * load(keep, level)
        resistance = total(load(gain, level))
        new = cell.leak_reversal + total(modes) + resistance * (source - g * v / 2)
        new /= 1 + resistance * g / 2
        modes = modes + load(gain, level) * (source - g * (v + new) / 2)

        change, later = new - v, now + (1 << level)
        bend = abs(change - slope * h) + _PACE * abs(change) * h
        slope = change * (1 / h)
        while written < len(volts) and written << shift <= later:
            volts[written] = (v + slope * tick * ((written << shift) - now)) * 1e-3
            written += 1
        if v < SPIKE_LEVEL <= new:
            if count < len(spikes):
                spikes[count] = now * tick + (SPIKE_LEVEL - v) / slope
            count += 1

        v, now, previous = new, later, level
        if bend < tolerance / 6:
            level = min(level + 1, LEVELS - 1)
        while level and bend > tolerance:
            level, bend = level - 1, bend / 4
    return count
