"""The loop that steps a pipette and a cell through time. All numbers are SI.

The pipette's stages, the soma and the dendrite form one chain of nodes, so each implicit step is a
tridiagonal solve. The scheme is the two-stage, second-order, L-stable Runge-Kutta one: it does not
ring however small a capacitance is. Gates move half a step out of phase with the potentials.
"""

import math
from typing import NamedTuple

import numpy as np

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.simulation.membrane import LOWEST, POINTS, SPACING, Firing

#: The columns of the inputs, one row per sample.
COMMAND, SET_RESISTANCE, SYNAPTIC_CONDUCTANCE, SYNAPTIC_DRIVE = range(4)
#: The columns of the outputs. `PEAK` is how long before the sample a spike peaked, or zero.
RAW, MEMBRANE, UNFILTERED, CELL_CURRENT, RESISTANCE, THRESHOLD, PEAK = range(7)
#: The entries of `State.scalars`.
SLOW_CURRENT, BRANCH_CURRENT, CLAMPED_FOR, IN_SPIKE, CURSOR = range(5)

_GAMMA = 1 - math.sqrt(0.5)
# An integrate-and-fire cell's spike rises no faster than a real one, and to this height.
_STEEPEST, _SPIKE_HEIGHT = 300.0, 0.03
# A maximum above the first is a spike; the next needs a fall below the second.
_SPIKE_ABOVE, _SPIKE_ENDS = -0.01, -0.025
_SMALLEST_RESISTANCE = 1e3
_CLAMP_CONDUCTANCE = 1e3


class Circuit(NamedTuple):
    """What stays the same during a recording."""

    step: float
    substeps: int
    soma: int
    rest: float
    firing: Firing
    nonlinearity: float
    following: float  # The share of the way to the current that the nonlinearity goes in a sample.
    branch: float  # The inductive branch's conductance.
    branch_steps: float  # Its time constant, in steps.
    nodes: Array  # Rows: capacitance, leak, conductance to the next node.
    channels: Array  # Columns: conductance, reversal, then the power of each gate.
    tables: Array
    relaxations: Array  # Rows: amplitude, and what remains of it after a step.
    taps: Array


class State(NamedTuple):
    """What changes."""

    potentials: Array
    gates: Array
    relaxing: Array
    scalars: Array
    history: Array  # The first node and the soma, newest first from the cursor, written twice.
    work: Array


@compiled()
def advance(circuit: Circuit, state: State, inputs: Array, outputs: Array) -> None:
    """Hold each row of `inputs` for one sample, and write the values at its end to `outputs`."""
    v, gates, relaxing, scalars, history, work = state
    soma, firing, taps = circuit.soma, circuit.firing, circuit.taps
    capacitances, leaks = circuit.nodes[0], circuit.nodes[1]
    diagonal, sources, links = work[0], work[1], work[2]
    for node in range(len(v)):
        links[node] = circuit.nodes[2, node]
    decayed = 1 - math.exp(-1 / circuit.branch_steps)
    remembered = decayed * circuit.branch_steps
    cursor, tip = int(scalars[CURSOR]), soma - 1

    for k in range(len(inputs)):
        scalars[SLOW_CURRENT] += circuit.following * (inputs[k, COMMAND] - scalars[SLOW_CURRENT])
        resistance = inputs[k, SET_RESISTANCE] + circuit.nonlinearity * scalars[SLOW_CURRENT]
        links[0] = 1 / max(resistance, _SMALLEST_RESISTANCE)
        direct = links[0] if tip == 0 else circuit.nodes[2, tip]
        outputs[k, RESISTANCE] = 1 / (direct + circuit.branch) + tip / links[0]
        links[tip] = direct + (1 - remembered) * circuit.branch
        threshold = outputs[k, PEAK] = 0.0

        for substep in range(circuit.substeps):
            before = v[soma]
            conductance, drive = _channels(circuit.channels, circuit.tables, gates, before)
            for node in range(len(v)):
                diagonal[node], sources[node] = leaks[node], leaks[node] * circuit.rest
            if firing.slope_factor > 0:
                for term in range(4):
                    relaxing[term] *= circuit.relaxations[1, term]
                threshold = firing.threshold + gates[0] + relaxing[3]
                diagonal[soma] += relaxing[0]
                onset = firing.slope_factor * math.exp((before - threshold) / firing.slope_factor)
                sources[soma] = diagonal[soma] * (circuit.rest + relaxing[1] + relaxing[2])
                sources[soma] += min(diagonal[soma] * onset, capacitances[soma] * _STEEPEST)
                if before >= _SPIKE_HEIGHT and scalars[CLAMPED_FOR] <= 0:
                    scalars[CLAMPED_FOR] = firing.refractory
                    for term in range(4):
                        relaxing[term] = circuit.relaxations[0, term]
                if scalars[CLAMPED_FOR] > 0:
                    scalars[CLAMPED_FOR] -= circuit.step
                    left = max(scalars[CLAMPED_FOR], 0.0) / firing.refractory
                    conductance = _CLAMP_CONDUCTANCE
                    drive = conductance * (firing.reset + (_SPIKE_HEIGHT - firing.reset) * left**2)
            diagonal[soma] += conductance + inputs[k, SYNAPTIC_CONDUCTANCE]
            sources[soma] += drive + inputs[k, SYNAPTIC_DRIVE]
            sources[0] += inputs[k, COMMAND]
            sources[tip] -= remembered * scalars[BRANCH_CURRENT]
            sources[soma] += remembered * scalars[BRANCH_CURRENT]

            _solve(v, circuit.nodes, work, 1 / (_GAMMA * circuit.step))

            steady = circuit.branch * (v[tip] - v[soma])
            scalars[BRANCH_CURRENT] += decayed * (steady - scalars[BRANCH_CURRENT])
            if v[soma] < _SPIKE_ENDS:
                scalars[IN_SPIKE] = 0.0
            elif before > max(_SPIKE_ABOVE, v[soma]) and scalars[IN_SPIKE] == 0:
                scalars[IN_SPIKE] = 1.0
                outputs[k, PEAK] = (circuit.substeps - substep) * circuit.step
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
def _channels(channels: Array, tables: Array, gates: Array, v: float) -> tuple[float, float]:
    """Move the gates on; the channels' conductance, and the current that they pass at 0 V."""
    place = min(max((v - LOWEST) / SPACING, 0.0), POINTS - 1.001)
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
    """One step of the chain whose conductances, sources and links are the first rows of `work`."""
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


def empty_outputs(count: int) -> Array:
    """Room for `count` samples."""
    return np.zeros((count, PEAK + 1))
