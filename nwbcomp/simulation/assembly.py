"""From a rig's parts to the integrator's chain of nodes, and its state at rest."""

from math import ceil

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.simulation import integrator as loop
from nwbcomp.simulation.hardware import Amplifier, Pipette
from nwbcomp.simulation.membrane import TABLE_POTENTIALS_V, Membrane

# Short enough for a spike, and for the pipette down to a time constant of 8 microseconds.
_LONGEST_STEP_S, _SHORTEST_STEP_S, _STEPS_PER_TIME_CONSTANT = 10e-6, 2e-6, 4
# A branch without inductance follows at once, and the integrator divides by its time constant.
_FEWEST_BRANCH_STEPS = 1e-12


def build_chain(
    membrane: Membrane, pipette: Pipette, amplifier: Amplifier, rate: float
) -> loop.NodeChain:
    """The chain of nodes from the amplifier to the dendrite's end."""
    fastest = pipette.si("resistance").min() * pipette.si("capacitance")
    longest = np.clip(fastest / _STEPS_PER_TIME_CONSTANT, _SHORTEST_STEP_S, _LONGEST_STEP_S)
    substeps = ceil(1 / (rate * longest) - 1e-6) or 1  # Rounding error must not add a step.
    step = 1 / (rate * substeps)

    stages = [(pipette.si("capacitance"), 0.0, 0.0)]
    if pipette.si("tip_resistance"):
        stages.append((pipette.si("tip_capacitance"), 0.0, 1 / pipette.si("tip_resistance")))
    cell = zip(membrane.capacitances, membrane.leaks, [*membrane.couplings, 0.0], strict=True)
    tables = membrane.tabulate_gates(step)
    channels, column = np.zeros((len(membrane.channels), 2 + tables.shape[1])), 3
    for row, channel in zip(channels, membrane.channels, strict=True):
        row[:2] = channel.conductance, channel.reversal
        row[column : column + len(channel.gates)] = [power for _, power in channel.gates]
        column += len(channel.gates)
    amplitudes, decays = np.transpose(membrane.relaxations)
    branch = 1 / (pipette.si("branch_resistance") or np.inf)
    return loop.NodeChain(
        step=step,
        substeps=substeps,
        soma=len(stages),
        rest=membrane.rest,
        firing=membrane.firing,
        nonlinearity=pipette.si("nonlinearity"),
        following=float(-np.expm1(-1 / (rate * pipette.si("nonlinearity_time")))),
        branch=branch,
        branch_steps=max(pipette.si("branch_inductance") * branch / step, _FEWEST_BRANCH_STEPS),
        nodes=np.array([*stages, *cell]).T.copy(),
        channels=channels,
        tables=tables,
        relaxations=np.array([amplitudes, np.exp(-step / decays)]),
        taps=amplifier.voltage_taps(step),
    )


def start_at_rest(
    chain: loop.NodeChain, membrane: Membrane, inputs: Array, current: float
) -> tuple[loop.ChainState, Array]:
    """The state of a resting cell whose pipette carries `current`, and room for the outputs.

    Their first row describes that state, and there is a further one for each row of `inputs`.
    """
    _, resistance, conductance, drive = inputs[0]
    cell = membrane.find_rest(conductance, drive)
    stages = [resistance, *1 / chain.nodes[2, 1 : chain.soma]]
    stages[-1] = 1 / (1 / stages[-1] + chain.branch)
    to_cell = np.cumsum(stages[::-1])[::-1]
    potentials = np.concatenate([cell[0] + current * to_cell, cell])
    gates = np.array([np.interp(cell[0], TABLE_POTENTIALS_V, s) for s in chain.tables[:, :, 0].T])
    scalars = np.zeros(loop.CURSOR + 1)
    scalars[loop.BRANCH_CURRENT] = current * stages[-1] * chain.branch
    history = np.outer([potentials[0], cell[0]], np.ones(2 * len(chain.taps)))
    relaxing, work = np.zeros(len(membrane.relaxations)), np.zeros((4, len(potentials)))

    outputs = np.zeros((len(inputs) + 1, loop.PEAK + 1))
    outputs[0, [loop.RAW, loop.MEMBRANE, loop.UNFILTERED]] = potentials[0], cell[0], cell[0]
    outputs[0, [loop.CELL_CURRENT, loop.RESISTANCE]] = current, to_cell[0]
    outputs[0, loop.THRESHOLD] = chain.firing.threshold + gates[0]
    return loop.ChainState(potentials, gates, relaxing, scalars, history, work), outputs
