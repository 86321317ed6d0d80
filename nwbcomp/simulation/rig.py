"""A simulated rig, and its recordings with their ground truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil, isfinite

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import convolve
from nwbcomp.core.plausibility import LARGEST_CURRENT
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.core.units import Array
from nwbcomp.simulation import integrator as loop
from nwbcomp.simulation.cells import Background, CorticalCell, SimulatedCell
from nwbcomp.simulation.hardware import Amplifier, Pipette
from nwbcomp.simulation.membrane import GROUND, TABLE_POTENTIALS_V, Membrane
from nwbcomp.simulation.parts import to_seconds
from nwbcomp.simulation.stimuli import RATE, count_samples, seed_generator

# Steps are short enough for a spike, and for a pipette with a time constant of 8 microseconds.
_LONGEST_STEP_S, _SHORTEST_STEP_S, _STEPS_PER_TIME_CONSTANT = 10e-6, 2e-6, 4
# A branch without inductance follows at once, and the integrator divides by its time constant.
_FEWEST_BRANCH_STEPS = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A simulated recording: the signals that a rig would store, and the ground truth.

    Voltages are in mV, currents in pA, the resistance in MOhm and times in seconds.

    Parameters
    ----------
    voltage, current : neo.AnalogSignal
        The signals that a file would hold. Sample k of the voltage is taken just before sample k of
        the current begins to flow.
    command : neo.AnalogSignal
        The injected current. It differs from `current` if that comes from a monitor.
    membrane : neo.AnalogSignal
        The soma's potential as the amplifier would record it, with the same noise as `voltage`.
    ideal : neo.AnalogSignal
        `voltage` minus the electrode's own response, which is the best that a subtraction can give.
        It equals `membrane` smoothed by the electrode.
    unfiltered : neo.AnalogSignal
        The soma's potential itself.
    cell_current : neo.AnalogSignal
        The current that entered the cell.
    resistance : neo.AnalogSignal
        The electrode's resistance to a steady current, minus the bridge balance.
    threshold : neo.AnalogSignal or None
        The threshold of an integrate-and-fire cell.
    spikes : neo.SpikeTrain
        The times of the spikes' peaks.

    Examples
    --------
    The voltage drop across the electrode is 30 MOhm times 100 pA.

    >>> from nwbcomp import simulation as sim
    >>> recording = sim.Rig(sim.PassiveCell()).record(sim.step(0.2 * pq.s))
    >>> round(float((recording.voltage - recording.membrane).max()), 1)
    3.0
    """

    voltage: neo.AnalogSignal
    current: neo.AnalogSignal
    command: neo.AnalogSignal
    membrane: neo.AnalogSignal
    ideal: neo.AnalogSignal
    unfiltered: neo.AnalogSignal
    cell_current: neo.AnalogSignal
    resistance: neo.AnalogSignal
    threshold: neo.AnalogSignal | None
    spikes: neo.SpikeTrain

    def __repr__(self) -> str:
        rate = rate_of(self.voltage)
        seconds = len(self.voltage) / rate
        return f"<Recording: {seconds:g} s at {rate / 1e3:g} kHz, {len(self.spikes)} spikes>"


@dataclass(frozen=True, eq=False)
class Rig:
    """A simulated cell behind an electrode and an amplifier.

    Parameters
    ----------
    cell : a simulated cell, or None
        The cell; by default a `CorticalCell`. With None, the pipette is in the bath.
    pipette : Pipette
        The electrode; by default 30 MOhm and 3 pF.
    amplifier : Amplifier
        The amplifier; by default with a filter at 10 kHz, a little noise and no bridge balance.
    background : Background, optional
        Synaptic activity in the cell.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> recording = sim.Rig(sim.PassiveCell()).record(sim.step(1 * pq.s, amplitude=100 * pq.pA))
    >>> recording
    <Recording: 1 s at 20 kHz, 0 spikes>
    >>> round(float(recording.unfiltered.max()), 1)
    -60.0
    """

    cell: SimulatedCell | None = field(default_factory=CorticalCell)
    pipette: Pipette = field(default_factory=Pipette)
    amplifier: Amplifier = field(default_factory=Amplifier)
    background: Background | None = None

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("cell", SimulatedCell | None, "CorticalCell"),
            ("pipette", Pipette, "Pipette"),
            ("amplifier", Amplifier, "Amplifier"),
            ("background", Background | None, "Background"),
        ):
            if not isinstance(part := getattr(self, name), kind):
                raise InputError(f"{name} is {part!r}. Give a part such as simulation.{example}().")

    def record(
        self, current: neo.AnalogSignal, *, seed: int = 0, lead_in: pq.Quantity = 0 * pq.s
    ) -> Recording:
        """Inject `current`, holding each sample until the next.

        Parameters
        ----------
        current : neo.AnalogSignal
            The current to inject, in any unit of current. The recording has the same sampling rate
            and start.
        seed : int
            The seed of the noise and the background.
        lead_in : Quantity
            The time for which the first sample's current flows into the resting cell before the
            recording starts. Any unit of time; by default zero.

        Returns
        -------
        Recording
            The signals that a file would hold, and the ground truth.
        """
        command = as_trace(current, pq.A, "current")[:]
        if not np.all(np.abs(command) <= LARGEST_CURRENT):
            raise InputError(
                "The current has missing samples or exceeds a microampere. Check its unit."
            )
        rate = rate_of(current)
        early = round(to_seconds(lead_in, "lead_in", "not negative") * rate)
        start = start_of(current) - early / rate
        inputs, noise = self._draw(early + len(command), start, rate, seed)
        inputs[:, loop.COMMAND] = np.pad(command, (early, 0), mode="edge")
        outputs = self._integrate(self._membrane, inputs, rate, command[0])
        return self._digitise(inputs, outputs, noise, rate, command[0], early, start_of(current))

    def closed_loop(
        self,
        feedback: Callable[[float, float], float],
        duration: pq.Quantity,
        *,
        rate: pq.Quantity = RATE,
        seed: int = 0,
    ) -> Recording:
        """Inject what `feedback` asks for, sample by sample, as in a dynamic clamp.

        Parameters
        ----------
        feedback : callable
            A function that takes the time in seconds and the recorded voltage in volts, and returns
            the current in amperes to inject until the next sample. The amplifier limits it to 1 uA.
        duration : Quantity
            The duration of the recording, in any unit of time.
        rate : Quantity
            The sampling rate. Any unit of frequency; by default 20 kHz.
        seed : int
            The seed of the noise and the background.

        Returns
        -------
        Recording
            The signals that a file would hold, and the ground truth.
        """
        count, hertz = count_samples(duration, rate)
        inputs, noise = self._draw(count, 0.0, hertz, seed)
        chain = build_chain(self._membrane, self.pipette, self.amplifier, hertz)
        state, outputs = start_at_rest(chain, self._membrane, inputs, 0.0)
        bridge = self.amplifier.si("bridge") * self.amplifier.held_taps(1 / hertz)[:0:-1]
        injected = np.zeros(len(bridge) + count)
        for k in range(count):
            voltage = outputs[k, loop.RAW] + noise[0, k] - bridge @ injected[k : k + len(bridge)]
            asked = feedback(k / hertz, float(voltage))
            if isinstance(asked, pq.Quantity) or not isfinite(asked):
                raise InputError(f"feedback returned {asked}. Return amperes as a finite float.")
            given = min(max(asked, -LARGEST_CURRENT), LARGEST_CURRENT)
            inputs[k, loop.COMMAND] = injected[k + len(bridge)] = given
            loop.advance(chain, state, inputs[k : k + 1], outputs[k + 1 : k + 2])
        return self._digitise(inputs, outputs[:-1], noise, hertz, earlier=0.0)

    @property
    def _membrane(self) -> Membrane:
        return GROUND if self.cell is None else self.cell.membrane()

    def _draw(self, count: int, start: float, rate: float, seed: int) -> tuple[Array, Array]:
        """Return the integrator's inputs without the command, and the noise on both signals."""
        # Spawning makes the noise independent of a stimulus that was given the same seed.
        synaptic, electronic = seed_generator(seed).spawn(2)
        inputs = np.zeros((count, 4))
        middles = start + (np.arange(count) + 0.5) / rate
        inputs[:, loop.SET_RESISTANCE] = self.pipette.resistance_at(middles)
        if self.background is not None:
            inputs[:, loop.SYNAPTIC_CONDUCTANCE :] = self.background.draw(count, rate, synaptic)
        sizes = [[self.amplifier.si("noise")], [self.amplifier.si("monitor_noise")]]
        return inputs, electronic.standard_normal((2, count)) * sizes

    def _integrate(self, membrane: Membrane, inputs: Array, rate: float, earlier: float) -> Array:
        """Return the outputs just before each row of `inputs`, after a steady current `earlier`."""
        chain = build_chain(membrane, self.pipette, self.amplifier, rate)
        state, outputs = start_at_rest(chain, membrane, inputs, earlier)
        loop.advance(chain, state, inputs, outputs[1:])
        return outputs[:-1]

    def _digitise(
        self,
        inputs: Array,
        outputs: Array,
        noise: Array,
        rate: float,
        earlier: float,
        lead_in: int = 0,
        start: float = 0.0,
    ) -> Recording:
        """Return the samples after `lead_in` as signals. `earlier` flowed before the inputs."""
        command, membrane, amplifier = inputs[:, loop.COMMAND], self._membrane, self.amplifier

        def filtered(taps: Array) -> Array:
            return convolve(np.append(np.full(len(taps) - 1, earlier), command), taps[None])[0]

        def signal(name: str, values: Array, unit: pq.Quantity, per_si: float) -> neo.AnalogSignal:
            timing = {"sampling_rate": rate * pq.Hz, "t_start": start * pq.s}
            return neo.AnalogSignal(values[lead_in:, None] * per_si, unit, name=name, **timing)

        def volts(name: str, values: Array) -> neo.AnalogSignal:
            return signal(name, values, pq.mV, 1e3)

        raw = outputs[:, loop.RAW] + noise[0]
        alone = self._integrate(GROUND, inputs, rate, earlier)[:, loop.RAW]
        balance = amplifier.si("bridge") * filtered(amplifier.held_taps(1 / rate))
        stored = filtered(amplifier.monitor_taps(1 / rate)) + noise[1]
        remaining = outputs[:, loop.RESISTANCE] - amplifier.si("bridge")
        has_threshold = membrane.firing.slope_factor > 0
        since_peak = outputs[lead_in:, loop.PEAK] * bool(membrane.channels or has_threshold)
        samples = np.flatnonzero(since_peak[1:]) + 1
        peaks = start + np.maximum(samples / rate - since_peak[samples], 0)
        return Recording(
            voltage=volts("voltage", raw - balance),
            current=signal("current", stored, pq.pA, 1e12),
            command=signal("command", command, pq.pA, 1e12),
            membrane=volts("membrane", outputs[:, loop.MEMBRANE] + noise[0]),
            ideal=volts("ideal", raw - alone),
            unfiltered=volts("unfiltered", outputs[:, loop.UNFILTERED]),
            cell_current=signal("cell_current", outputs[:, loop.CELL_CURRENT], pq.pA, 1e12),
            resistance=signal("resistance", remaining, pq.MOhm, 1e-6),
            threshold=volts("threshold", outputs[:, loop.THRESHOLD]) if has_threshold else None,
            spikes=neo.SpikeTrain(peaks, start + len(since_peak) / rate, "s", t_start=start),
        )


def build_chain(
    membrane: Membrane, pipette: Pipette, amplifier: Amplifier, rate: float
) -> loop.NodeChain:
    """Return the chain of nodes from the amplifier to the dendrite's end."""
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
    """Return the state of a resting cell whose pipette carries `current`, and an output array.

    The array's first row describes that state, and it has a further row for each row of `inputs`.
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
