"""The simulator, which prepares a model and a current in SI units for the compiled time loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic import channels
from nwbcomp.models.perisomatic.cable import reduce_tree
from nwbcomp.models.perisomatic.genome import DECAY, GAMMA
from nwbcomp.models.perisomatic.stepper import Drive, ReducedCell, integrate
from nwbcomp.models.perisomatic.tables import COLUMNS, FACTORS, OPEN, TERMS, steady_state, tabulate
from nwbcomp.morphology.tree import REGIONS, Morphology

_MOST_SPIKES_PER_MS = 2  # No neuron fires as fast.
_HIGHEST_LEAK_MV = 0.0  # A leak reverses between potassium's reversal and that of a poor seal.


@dataclass(frozen=True)
class Constants:
    """The constants of a model, in the units of Allen's files.

    Attributes
    ----------
    resistivity : float
        The axial resistivity in ohm cm.
    capacitance : tuple of float
        The specific capacitance in uF/cm² of the soma, axon, basal and apical dendrites.
    leak_reversal, sodium_reversal, potassium_reversal : float
        The reversal potentials in mV.
    celsius : float
        The temperature in degrees Celsius.
    initial_potential : float, optional
        The potential in mV from which the whole cell starts. By default, `leak_reversal`.
    """

    resistivity: float
    capacitance: tuple[float, ...]
    leak_reversal: float
    sodium_reversal: float = 53.0
    potassium_reversal: float = -107.0
    celsius: float = 34.0
    initial_potential: float | None = None

    @property
    def start(self) -> float:
        """The potential in mV from which a simulation starts."""
        return self.leak_reversal if self.initial_potential is None else self.initial_potential

    def __post_init__(self) -> None:
        if np.shape(self.capacitance) != (len(REGIONS),):
            raise InputError(
                f"The capacitance is {self.capacitance!r}. "
                f"Give one for each of {', '.join(REGIONS)}."
            )
        reversals = self.leak_reversal, self.sodium_reversal, self.potassium_reversal
        ranges = [
            ("The axial resistivity", self.resistivity, 1, 1e4, "ohm cm"),
            *(("A specific capacitance", c, 0.01, 100, "uF/cm2") for c in self.capacitance),
            *(("A reversal potential", e, -150, 150, "mV") for e in reversals),
            ("The initial potential", self.start, -150, 150, "mV"),
            ("The temperature", self.celsius, 0, 45, "degrees Celsius"),
        ]
        for name, value, low, high, unit in ranges:
            if not low <= value <= high:
                raise InputError(
                    f"{name} is {value:g}, where {low:g} to {high:g} {unit} is expected. "
                    "Check its unit."
                )


class Accuracy(NamedTuple):
    """The upper limit in ms of the shortest time step, and the time loop's tolerance in mV."""

    tick: float
    tolerance: float


#: The accuracy of every reported result. In the benchmark, spikes stay within 0.1 ms of NEURON's.
FINE = Accuracy(0.00625, 0.0003)
#: The accuracy of the search, where spikes may drift by a few parts in ten thousand.
COARSE = Accuracy(0.0125, 0.01)


class HeldCurrent(NamedTuple):
    """A current that holds each of `amperes` up to the sample in `ends`."""

    ends: np.ndarray
    amperes: Array
    rate: float


class Simulator:
    """A simulator of one model. It reduces the dendritic tree once, for any number of currents."""

    def __init__(
        self,
        morphology: Morphology,
        channel_set: str,
        constants: Constants,
        genome: Mapping[str, float],
        accuracy: Accuracy = FINE,
    ) -> None:
        self._channel_set, self._celsius, self._accuracy = channel_set, constants.celsius, accuracy
        modes = reduce_tree(
            morphology,
            np.multiply(constants.capacitance, 1e-2),
            [1e4 * genome.get(f"g_pas_{region}", 0.0) for region in REGIONS],
            constants.resistivity * 1e-2,
        )
        soma = morphology.area[0] * 1e-2  # From S/cm2 to uS, and from mA/cm2 to nA.
        reversals = {
            "na": constants.sodium_reversal,
            "k": constants.potassium_reversal,
            "h": channels.H_REVERSAL_MV,
            "ca": 0.0,
        }
        conductances, powers = np.zeros((3, COLUMNS)), np.zeros((FACTORS, COLUMNS))
        for term, (channel, _, _) in enumerate(TERMS[channel_set]):
            g = soma * genome[f"gbar_{channel.name}"] / max(len(channel.inactivation), 1)
            conductances[:, term] = g, g * reversals[channel.ion], g * (channel.ion == "ca")
            powers[: channel.power - 1, term] = 1
        self._cell = ReducedCell(
            *steady_state(channel_set, constants.start),
            start=float(constants.start),
            leak_reversal=float(constants.leak_reversal),
            rates=modes.rates * 1e-3,
            weights=modes.weights * 1e-9,
            uniform=modes.uniform,
            terms=conductances,
            powers=powers,
            sk=soma * genome["gbar_SK"],
            potassium_reversal=float(constants.potassium_reversal),
            chain=soma * genome.get("gbar_NaV", 0.0),
            sodium_reversal=float(constants.sodium_reversal),
            influx=1e4 * genome[GAMMA] / (2 * channels.FARADAY * channels.SHELL_DEPTH_UM * soma),
            removal=float(genome[DECAY]),
            nernst=500 * channels.GAS_CONSTANT * (constants.celsius + 273.15) / channels.FARADAY,
        )

    def balance_leak(self) -> float:
        """Set the leak's reversal so that the model rests where it starts, and return it in mV.

        At rest the soma's channels carry a current I, which holds the soma I Z(0) above the leak's
        reversal. The currents of calcium and SK are left out, as they are minute at rest.
        """
        cell = self._cell
        activation, inactivation = cell.gates
        opened = activation ** (1 + cell.powers.sum(axis=0)) * inactivation
        conductance, source, calcium = cell.terms @ opened
        sodium = cell.chain * cell.occupancy[OPEN] * (cell.sodium_reversal - cell.start)
        current = source - (conductance - calcium) * cell.start + sodium
        reversal = cell.start - current * np.sum(cell.weights / cell.rates)
        reversal = float(np.clip(reversal, cell.potassium_reversal, _HIGHEST_LEAK_MV))
        self._cell = cell._replace(leak_reversal=reversal)
        return reversal

    def run(self, stimulus: HeldCurrent) -> tuple[Array, Array]:
        """Return the soma's voltage at each sample and the spike times, in SI units."""
        period, count = 1e3 / stimulus.rate, int(stimulus.ends[-1])
        # A rate that is off its nominal value by a rounding error should not halve the tick.
        shift = max(math.ceil(math.log2(period / self._accuracy.tick) - 1e-3), 0)
        tick, ends = period / 2**shift, stimulus.ends.astype(np.int64) << shift
        tables = tabulate(self._channel_set, self._celsius, tick)
        drive = Drive(ends, stimulus.amperes * 1e9, tick, shift)
        volts, spikes = np.empty(count), np.empty(int(_MOST_SPIKES_PER_MS * count * period) + 1)
        found = integrate(tables, self._cell, drive, self._accuracy.tolerance, volts, spikes)
        return volts, spikes[:found] * 1e-3

    def respond(
        self, amperes: Array, rate: float, settling: int, level: float | None = None
    ) -> tuple[Array, Array]:
        """Simulate a sampled current, after `settling` samples at `level` or at its first value."""
        ends = np.append(np.flatnonzero(np.diff(amperes)) + 1, len(amperes))
        held = amperes[ends - 1]
        if settling and level is not None:
            ends, held = np.append(0, ends), np.append(level, held)
        volts, spikes = self.run(HeldCurrent(ends + settling, held, rate))
        spikes -= settling / rate
        return volts[settling:], spikes[spikes >= 0]
