"""The loop that steps a pipette and a cell through time. All numbers are SI.

The pipette's stages, the soma and the dendrite form one chain of nodes, so each implicit step is a
tridiagonal solve. The scheme is the two-stage, second-order, L-stable Runge-Kutta one: it does not
ring however small a capacitance is. Gates move half a step out of phase with the potentials.
"""

import math
from typing import NamedTuple

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.simulation.membrane import (
    TABLE_LOWEST_V,
    TABLE_ROWS,
    TABLE_SPACING_V,
    ExponentialFiring,
)

#: The columns of the inputs, one row per sample.
COMMAND, SET_RESISTANCE, SYNAPTIC_CONDUCTANCE, SYNAPTIC_DRIVE = range(4)
#: The columns of the outputs. `PEAK` is how long before the sample a spike peaked, or zero.
RAW, MEMBRANE, UNFILTERED, CELL_CURRENT, RESISTANCE, THRESHOLD, PEAK = range(7)
#: The entries of `ChainState.scalars`.
SLOW_CURRENT, BRANCH_CURRENT, CLAMPED_FOR, IN_SPIKE, CURSOR = range(5)

# This weight makes the two stages second-order and L-stable.
_GAMMA = 1 - math.sqrt(0.5)
# An integrate-and-fire cell's spike rises no faster than a real one, and to this height.
_STEEPEST_RISE_V_PER_S, _PEAK_V = 300.0, 0.03
# A maximum above the first voltage is a spike. The next spike needs a fall below the second.
_SPIKE_ABOVE_V, _SPIKE_ENDS_V = -0.01, -0.025
# A strong current could take a nonlinear pipette's resistance to zero or below.
_SMALLEST_RESISTANCE_OHM = 1e3
# This far exceeds any other conductance, so that the soma follows the fall from peak to reset.
_CLAMP_SIEMENS = 1e3


class NodeChain(NamedTuple):
    """The constants of the simulated circuit during a recording."""

    step: float
    substeps: int  # The number of steps in a sample.
    soma: int  # The soma's position among the nodes. The nodes before it are the pipette's.
    rest: float
    firing: ExponentialFiring
    nonlinearity: float
    following: float  # The fraction by which the nonlinearity approaches the current in a sample.
    branch: float  # The inductive branch's conductance.
    branch_steps: float  # The branch's time constant, in steps.
    nodes: Array  # Rows: capacitance, leak, conductance to the next node.
    channels: Array  # Columns: conductance, reversal, then the power of each gate.
    tables: Array  # See `Membrane.tabulate_gates`.
    relaxations: Array  # Rows: amplitude, and what remains of it after a step.
    taps: Array  # The kernel of the amplifier's filter and delay, with one sample per step.


class ChainState(NamedTuple):
    """The state variables of the simulated circuit."""

    potentials: Array
    gates: Array  # The threshold's shift, then the channels' gates.
    relaxing: Array  # What remains of each of `Membrane.relaxations`.
    scalars: Array
    history: Array  # The first node and the soma, newest first from the cursor, written twice.
    work: Array  # Room for `_solve`, so that a step allocates nothing.


@compiled()
def advance(chain: NodeChain, state: ChainState, inputs: Array, outputs: Array) -> None:
    """Hold each row of `inputs` for one sample, and write the values at its end to `outputs`."""
    v, gates, relaxing, scalars, history, work = state
    soma, firing, taps = chain.soma, chain.firing, chain.taps
    capacitances, leaks = chain.nodes[0], chain.nodes[1]
    diagonal, sources, links = work[0], work[1], work[2]
    for node in range(len(v)):
        links[node] = chain.nodes[2, node]
    decayed = 1 - math.exp(-1 / chain.branch_steps)
    remembered = decayed * chain.branch_steps
    cursor, tip = int(scalars[CURSOR]), soma - 1

    for k in range(len(inputs)):
        scalars[SLOW_CURRENT] += chain.following * (inputs[k, COMMAND] - scalars[SLOW_CURRENT])
        resistance = inputs[k, SET_RESISTANCE] + chain.nonlinearity * scalars[SLOW_CURRENT]
        links[0] = 1 / max(resistance, _SMALLEST_RESISTANCE_OHM)
        direct = links[0] if tip == 0 else chain.nodes[2, tip]
        outputs[k, RESISTANCE] = 1 / (direct + chain.branch) + tip / links[0]
        links[tip] = direct + (1 - remembered) * chain.branch
        threshold = outputs[k, PEAK] = 0.0

        for substep in range(chain.substeps):
            before = v[soma]
            conductance, drive = _advance_gates(chain.channels, chain.tables, gates, before)
            for node in range(len(v)):
                diagonal[node], sources[node] = leaks[node], leaks[node] * chain.rest
            if firing.slope_factor > 0:
                # C dV/dt = g (E - V + D exp((V - T) / D)) + I, where g, E and T relax after a
                # spike (Badel et al. 2008).
                for term in range(len(relaxing)):
                    relaxing[term] *= chain.relaxations[1, term]
                threshold = firing.threshold + gates[0] + relaxing[3]
                diagonal[soma] += relaxing[0]
                onset = firing.slope_factor * math.exp((before - threshold) / firing.slope_factor)
                sources[soma] = diagonal[soma] * (chain.rest + relaxing[1] + relaxing[2])
                steepest = capacitances[soma] * _STEEPEST_RISE_V_PER_S
                sources[soma] += min(diagonal[soma] * onset, steepest)
                if before >= _PEAK_V and scalars[CLAMPED_FOR] <= 0:
                    scalars[CLAMPED_FOR] = firing.refractory
                    for term in range(len(relaxing)):
                        relaxing[term] = chain.relaxations[0, term]
                if scalars[CLAMPED_FOR] > 0:
                    scalars[CLAMPED_FOR] -= chain.step
                    left = max(scalars[CLAMPED_FOR], 0.0) / firing.refractory
                    conductance = _CLAMP_SIEMENS
                    drive = conductance * (firing.reset + (_PEAK_V - firing.reset) * left**2)
            diagonal[soma] += conductance + inputs[k, SYNAPTIC_CONDUCTANCE]
            sources[soma] += drive + inputs[k, SYNAPTIC_DRIVE]
            sources[0] += inputs[k, COMMAND]
            sources[tip] -= remembered * scalars[BRANCH_CURRENT]
            sources[soma] += remembered * scalars[BRANCH_CURRENT]

            _solve(v, chain.nodes, work, 1 / (_GAMMA * chain.step))

            steady = chain.branch * (v[tip] - v[soma])
            scalars[BRANCH_CURRENT] += decayed * (steady - scalars[BRANCH_CURRENT])
            if v[soma] < _SPIKE_ENDS_V:
                scalars[IN_SPIKE] = 0.0
            elif before > max(_SPIKE_ABOVE_V, v[soma]) and scalars[IN_SPIKE] == 0:
                scalars[IN_SPIKE] = 1.0
                outputs[k, PEAK] = (chain.substeps - substep) * chain.step
            cursor = (cursor if cursor > 0 else len(taps)) - 1
            history[0, cursor] = history[0, cursor + len(taps)] = v[0]
            history[1, cursor] = history[1, cursor + len(taps)] = v[soma]

        raw = membrane = 0.0
        for lag in range(len(taps)):
            raw += taps[lag] * history[0, cursor + lag]
            membrane += taps[lag] * history[1, cursor + lag]
        outputs[k, RAW], outputs[k, MEMBRANE] = raw, membrane
        outputs[k, UNFILTERED], outputs[k, THRESHOLD] = v[soma], threshold
        outputs[k, CELL_CURRENT] = direct * (v[tip] - v[soma]) + scalars[BRANCH_CURRENT]
    scalars[CURSOR] = cursor


@compiled(inline="always")
def _advance_gates(channels: Array, tables: Array, gates: Array, v: float) -> tuple[float, float]:
    """Advance the gates, and return the channels' conductance and their current at 0 V."""
    # The position stays short of the last row, so that there is a next row to interpolate with.
    place = min(max((v - TABLE_LOWEST_V) / TABLE_SPACING_V, 0.0), TABLE_ROWS - 1.001)
    row = int(place)
    above = place - row
    for gate in range(len(gates)):
        steady = (1 - above) * tables[row, gate, 0] + above * tables[row + 1, gate, 0]
        share = (1 - above) * tables[row, gate, 1] + above * tables[row + 1, gate, 1]
        gates[gate] += share * (steady - gates[gate])
    total = drive = 0.0
    for channel in range(len(channels)):
        conductance = channels[channel, 0]
        for gate in range(len(gates)):
            for _ in range(int(channels[channel, 2 + gate])):
                conductance *= gates[gate]
        total += conductance
        drive += conductance * channels[channel, 1]
    return total, drive


@compiled(inline="always")
def _solve(v: Array, nodes: Array, work: Array, speed: float) -> None:
    """Advance the chain by one step. `work` starts with its conductances, sources and links."""
    diagonal, sources, links, stage = 0, 1, 2, 3
    last = len(v) - 1
    carried = 0.0
    for node in range(last + 1):
        link = work[links, node]
        pivot = 1 / (work[diagonal, node] + speed * nodes[0, node] + link + carried)
        work[diagonal, node], carried = pivot, link * (1 - link * pivot)
    for second in range(2):
        carried = 0.0
        for node in range(last + 1):
            start = v[node]
            if second:
                start += (1 - _GAMMA) / _GAMMA * (work[stage, node] - start)
            charge = work[sources, node] + speed * nodes[0, node] * start + carried
            work[stage, node] = charge * work[diagonal, node]
            carried = work[links, node] * work[stage, node]
        for node in range(last - 1, -1, -1):
            work[stage, node] += work[links, node] * work[diagonal, node] * work[stage, node + 1]
    for node in range(last + 1):
        v[node] = work[stage, node]
