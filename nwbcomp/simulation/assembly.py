"""From a rig's parts to the integrator's circuit and its state at rest."""

from math import ceil

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.simulation import integrator as loop
from nwbcomp.simulation.hardware import Amplifier, Pipette
from nwbcomp.simulation.membrane import POTENTIALS, Membrane

# Short enough for a spike, and for the pipette down to a time constant of 8 microseconds.
_LONGEST_STEP, _SHORTEST_STEP, _STEPS_PER_TIME_CONSTANT = 10e-6, 2e-6, 4


def build_circuit(
    membrane: Membrane, pipette: Pipette, amplifier: Amplifier, rate: float
) -> loop.Circuit:
    """The chain of nodes from the amplifier to the dendrite's end."""
    fastest = pipette.si("resistance").min() * pipette.si("capacitance")
    longest = np.clip(fastest / _STEPS_PER_TIME_CONSTANT, _SHORTEST_STEP, _LONGEST_STEP)
    substeps = ceil(1 / (rate * longest) - 1e-6) or 1
    step = 1 / (rate * substeps)

    stages = [(pipette.si("capacitance"), 0.0, 0.0)]
    if pipette.si("tip_resistance"):
        stages.append((pipette.si("tip_capacitance"), 0.0, 1 / pipette.si("tip_resistance")))
    cell = zip(membrane.capacitances, membrane.leaks, [*membrane.couplings, 0.0], strict=True)
    tables = membrane.tables(step)
    channels, column = np.zeros((len(membrane.channels), 2 + tables.shape[1])), 3
    for row, channel in zip(channels, membrane.channels, strict=True):
        row[:2] = channel.conductance, channel.reversal
        row[column : column + len(channel.gates)] = [power for _, power in channel.gates]
        column += len(channel.gates)
    amplitudes, decays = np.transpose(membrane.relaxations)
    branch = 1 / (pipette.si("branch_resistance") or np.inf)
    return loop.Circuit(
        step=step,
        substeps=substeps,
        soma=len(stages),
        rest=membrane.rest,
        firing=membrane.firing,
        nonlinearity=pipette.si("nonlinearity"),
        following=float(-np.expm1(-1 / (rate * pipette.si("nonlinearity_time")))),
        branch=branch,
        branch_steps=max(pipette.si("branch_inductance") * branch / step, 1e-12),
        nodes=np.array([*stages, *cell]).T.copy(),
        channels=channels,
        tables=tables,
        relaxations=np.array([amplitudes, np.exp(-step / decays)]),
        taps=amplifier.voltage_taps(step),
    )


def at_rest(circuit: loop.Circuit, membrane: Membrane, inputs: Array) -> tuple[loop.State, Array]:
    """The state and outputs of a resting cell whose pipette carries the current in `inputs`."""
    current, resistance, conductance, drive = inputs
    cell = membrane.resting_potentials(conductance, drive)
    stages = [resistance, *1 / circuit.nodes[2, 1 : circuit.soma]]
    stages[-1] = 1 / (1 / stages[-1] + circuit.branch)
    to_cell = np.cumsum(stages[::-1])[::-1]
    potentials = np.concatenate([cell[0] + current * to_cell, cell])
    gates = np.array([np.interp(cell[0], POTENTIALS, s) for s in circuit.tables[:, :, 0].T])
    scalars = np.zeros(loop.CURSOR + 1)
    scalars[loop.BRANCH_CURRENT] = current * stages[-1] * circuit.branch
    history = np.outer([potentials[0], cell[0]], np.ones(2 * len(circuit.taps)))
    work = np.zeros((4, len(potentials)))

    outputs = loop.empty_outputs(1)[0]
    outputs[[loop.RAW, loop.MEMBRANE, loop.UNFILTERED]] = potentials[0], cell[0], cell[0]
    outputs[[loop.CELL_CURRENT, loop.RESISTANCE]] = current, to_cell[0]
    outputs[loop.THRESHOLD] = circuit.firing.threshold + gates[0]
    return loop.State(potentials, gates, np.zeros(4), scalars, history, work), outputs
