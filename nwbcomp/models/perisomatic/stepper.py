"""The compiled time loop. Units are mV, ms, nA, microsiemens and mM.

The gates are offset by half a step from the voltage, which makes the scheme second order: gates
advance exactly at a fixed voltage, then the voltage advances by the trapezoidal rule at fixed
conductances. A step is ``2 ** level`` ticks, chosen from how fast the voltage moves and bends.

The inner loops are written for LLVM to vectorise. Each takes its length from an array, since a loop
of constant length is unrolled into scalar code. Their rows lie in flat arrays at constant offsets,
since rows of a matrix would be checked for overlap at every step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.channels import (
    CALCIUM_OUTSIDE_MM,
    CALCIUM_REST_MM,
    CHAIN_STATES,
    SK_HALF_MM,
    SK_HILL,
    SK_TAU_MS,
)
from nwbcomp.models.perisomatic.tables import (
    COLUMNS,
    FACTORS,
    HIGHEST_MV,
    LEAD,
    LEVELS,
    LOWEST_MV,
    OPEN,
    SHARE,
    SPACING_MV,
    STEADY,
    KineticTables,
)

#: A spike's time is when the voltage rises through this.
SPIKE_LEVEL_MV = -20.0

# Even a straight rise needs short steps, since the gates bend where the voltage does not.
_PACE_PER_MS = 0.3
# A step's error grows as its length squared, so doubling is safe with a margin beyond four.
_DOUBLING_MARGIN = 6
# A jump of the current may move the voltage by this many tolerances within the next step.
_JUMP_TOLERANCES = 4
_LEAST_CALCIUM_MM = 1e-7  # An outward current must not take the logarithm's argument to zero.
# Within this share of a recent value, a series of second order is good to a few parts in 1e5.
_SERIES_RANGE = 0.01
_LOG_OUTSIDE, _LOG_HALF = np.log(CALCIUM_OUTSIDE_MM), np.log(SK_HALF_MM)
_STATES = len(CHAIN_STATES)
# Sums may be taken in any order, which lets them be vectorised.
_FASTMATH = {"contract", "arcp", "reassoc"}


class ReducedCell(NamedTuple):
    """One model, as the loop needs it."""

    gates: Array  # The gates and the occupancies start in their steady state at `start`.
    occupancy: Array
    start: float
    leak_reversal: float
    rates: Array  # This and the next two describe the modes of the passive tree.
    weights: Array
    uniform: Array
    # The rows are each term's conductance, that times its reversal, and its calcium conductance.
    terms: Array
    powers: Array  # Whether each term's activation has a second factor, a third, and so on.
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


@compiled(fastmath=_FASTMATH)
def integrate(
    tables: KineticTables,
    cell: ReducedCell,
    drive: Drive,
    tolerance: float,
    volts: Array,
    spikes: Array,
) -> int:
    """Fill `volts` with the soma's voltage at each sample, in volts, and count the spikes.

    Their times go into `spikes`, and the count stops when that is full.
    `tolerance` limits how far, in mV, a step may end from where the step before was heading.
    """
    ends, currents, tick, shift = drive
    kinetics, chain, chain_lead = tables
    terms, powers, columns = cell.terms.ravel(), cell.powers.ravel(), cell.terms.shape[1]
    # The trapezoidal rule: a mode keeps a share of its voltage, and gains some per unit of current.
    keep, gain = np.zeros((LEVELS + 1, len(cell.rates))), np.zeros((LEVELS + 1, len(cell.rates)))
    resistances, shares = np.zeros(LEVELS + 1), np.zeros((LEVELS + 1, 2))
    for level in range(LEVELS + 1):
        h = tick * (1 << level)
        shares[level, 0] = -np.expm1(-h / 2 / cell.removal)
        shares[level, 1] = -np.expm1(-h / 2 / SK_TAU_MS)
        for k in range(len(cell.rates)):
            keep[level, k] = (1 - cell.rates[k] * h / 2) / (1 + cell.rates[k] * h / 2)
            gain[level, k] = cell.weights[k] * h / (1 + cell.rates[k] * h / 2)
            resistances[level] += gain[level, k]

    v, slope, inflow = cell.start, 0.0, 0.0
    gates, occupancy, spare = cell.gates.flatten(), cell.occupancy.copy(), cell.occupancy.copy()
    modes = cell.uniform * (cell.start - cell.leak_reversal)
    calcium, calcium_g, calcium_reversal = CALCIUM_REST_MM, 0.0, 0.0
    sk = sk_steady = 1 / (1 + (SK_HALF_MM / CALCIUM_REST_MM) ** SK_HILL)
    anchor, log_anchor, sk_anchor = 0.0, 0.0, 0.0
    now, segment, written, count, level, previous = 0, 0, 1, 0, 0, 0
    volts[0] = v * 1e-3

    while written < len(volts):
        if now == ends[segment]:
            segment += 1
            jump = abs(currents[segment] - currents[segment - 1])
            while level and jump * resistances[level] > _JUMP_TOLERANCES * tolerance:
                level -= 1
        while now + (1 << level) > ends[segment]:
            level -= 1
        h = tick * (1 << level)

        place = ((min(v, HIGHEST_MV) if v > LOWEST_MV else LOWEST_MV) - LOWEST_MV) / SPACING_MV
        point = int(place)
        far = place - point
        # Equal steps share one update of the gates. Otherwise each contributes its half.
        for half in range(1 if level == previous else 2):
            row = level + 1 if level == previous else level if half else previous
            _advance_gates(gates, kinetics[row, point], kinetics[row, point + 1], far, columns)
            if len(chain):
                _advance_chain(occupancy, spare, chain[row, point], chain[row, point + 1], far)

            entry = cell.influx * calcium_g * (calcium_reversal - v)
            calcium += shares[row, 0] * (CALCIUM_REST_MM + entry * cell.removal - calcium)
            calcium = max(calcium, _LEAST_CALCIUM_MM)
            # Calcium moves slowly, so its logarithm and power are series about a recent value.
            x = calcium * anchor - 1
            if abs(x) > _SERIES_RANGE:
                anchor, log_anchor, x = 1 / calcium, np.log(calcium), 0.0
                sk_anchor = np.exp(SK_HILL * (_LOG_HALF - log_anchor))
            x -= x * x / 2
            calcium_reversal = cell.nernst * (_LOG_OUTSIDE - log_anchor - x)
            before = sk_steady
            sk_steady = 1 / (1 + sk_anchor * (1 - SK_HILL * x * (1 - SK_HILL * x / 2)))
            sk += shares[row, 1] * ((before + sk_steady) / 2 - sk)

        # The soma takes in the current source - g v.
        g, source, calcium_g = _sum_terms(
            gates, kinetics[level + 1, point], slope, terms, powers, columns
        )
        g += cell.sk * sk
        source += currents[segment] + cell.sk * sk * cell.potassium_reversal
        source += calcium_g * calcium_reversal
        if len(chain):
            lead = max(1 + slope * chain_lead[level + 1, point], 0.0)
            sodium_g = cell.chain * occupancy[OPEN] * lead
            g += sodium_g
            source += sodium_g * cell.sodium_reversal

        # The modes take in the last step's current, and then decay over this one.
        tree = 0.0
        for k in range(len(modes)):
            modes[k] = (modes[k] + gain[previous, k] * inflow) * keep[level, k]
            tree += modes[k]
        new = cell.leak_reversal + tree + resistances[level] * (source - g * v / 2)
        new /= 1 + resistances[level] * g / 2
        inflow = source - g * (v + new) / 2

        change, later = new - v, now + (1 << level)
        bend = abs(change - slope * h) + _PACE_PER_MS * abs(change) * h
        slope = change * (1 / h)
        while written < len(volts) and written << shift <= later:
            volts[written] = (v + slope * tick * ((written << shift) - now)) * 1e-3
            written += 1
        if v < SPIKE_LEVEL_MV <= new and count < len(spikes):
            spikes[count] = now * tick + (SPIKE_LEVEL_MV - v) / slope
            count += 1

        v, now, previous = new, later, level
        if bend < tolerance / _DOUBLING_MARGIN:
            level = min(level + 1, LEVELS - 1)
        while level and bend > tolerance:
            level, bend = level - 1, bend / 4
    return count


@compiled(fastmath=_FASTMATH, inline="always")
def _advance_gates(gates: Array, below: Array, above: Array, far: float, columns: int) -> None:
    """Move each gate towards its steady state, `far` of the way between two tabulated voltages."""
    for term in range(columns):
        for side in range(2):
            k = side * COLUMNS + term
            steady = (1 - far) * below[STEADY + k] + far * above[STEADY + k]
            share = (1 - far) * below[SHARE + k] + far * above[SHARE + k]
            gates[k] += share * (steady - gates[k])


@compiled(fastmath=_FASTMATH, inline="always")
def _advance_chain(occupancy: Array, spare: Array, below: Array, above: Array, far: float) -> None:
    """Multiply the sodium chain's occupancies by its interpolated transition matrix."""
    total = 0.0
    for j in range(_STATES):
        spare[j] = occupancy[j]
        total += occupancy[j]
    for k in range(len(occupancy)):
        low = high = 0.0
        for j in range(_STATES):
            low += spare[j] * below[j * _STATES + k]
            high += spare[j] * above[j * _STATES + k]
        # The factor keeps the tables' rounding from adding up.
        occupancy[k] = spare[k] * (2 - total) + (1 - far) * low + far * high


@compiled(fastmath=_FASTMATH, inline="always")
def _sum_terms(
    gates: Array, kinetics: Array, slope: float, terms: Array, powers: Array, columns: int
) -> tuple[float, float, float]:
    """Sum each row of `terms`, with the open fractions as weights."""
    g = source = calcium_g = 0.0
    for k in range(columns):
        m = gates[k] + slope * kinetics[LEAD + k]
        opened = m * (gates[COLUMNS + k] + slope * kinetics[LEAD + COLUMNS + k])
        for factor in range(FACTORS):
            opened *= 1 + powers[factor * COLUMNS + k] * (m - 1)
        g += opened * terms[k]
        source += opened * terms[COLUMNS + k]
        calcium_g += opened * terms[2 * COLUMNS + k]
    return g, source, calcium_g
