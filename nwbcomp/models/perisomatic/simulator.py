"""From a model's parameters and a current in SI units to the compiled loop, and back."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic import channels
from nwbcomp.models.perisomatic.cable import reduce_tree
from nwbcomp.models.perisomatic.genome import DECAY, GAMMA
from nwbcomp.models.perisomatic.lanes import WIDTH
from nwbcomp.models.perisomatic.stepper import Cell, Drive, integrate
from nwbcomp.models.perisomatic.tables import steady_state, tabulate, terms
from nwbcomp.morphology.tree import REGIONS, Morphology


@dataclass(frozen=True)
class Constants:
    """What a fit holds fixed, in the units of Allen's files.

    Attributes
    ----------
    resistivity : float
        Axial, in ohm cm.
    capacitance : tuple of float
        In uF/cm², for the soma, the axon, and the basal and apical dendrites.
    leak_reversal, sodium_reversal, potassium_reversal : float
        In mV. The model starts from `leak_reversal`.
    celsius : float
        The temperature.
    """

    resistivity: float
    capacitance: tuple[float, ...]
    leak_reversal: float
    sodium_reversal: float = 53.0
    potassium_reversal: float = -107.0
    celsius: float = 34.0

    def __post_init__(self) -> None:
        ranges = [
            ("the axial resistivity", self.resistivity, 1, 1e4, "ohm cm"),
            *(("a specific capacitance", c, 0.01, 100, "uF/cm2") for c in self.capacitance),
            *(("a reversal potential", e, -150, 150, "mV") for e in astuple(self)[2:5]),
            ("the temperature", self.celsius, 0, 45, "degrees Celsius"),
        ]
        for name, value, low, high, unit in ranges:
            if not low <= value <= high:
                raise InputError(
                    f"{name} is {value:g}, where {low:g} to {high:g} {unit} is expected. "
                    "Check its unit."
                )


class Accuracy(NamedTuple):
    """The longest that the shortest step may be, in ms, and the loop's tolerance in mV."""

    tick: float
    tolerance: float


#: For every result that the user sees.
FINE = Accuracy(0.00625, 0.0003)
#: For the search, where spikes may drift by a few parts in ten thousand.
COARSE = Accuracy(0.0125, 0.01)


class Stimulus(NamedTuple):
    """A current that holds each of `amperes` up to the sample in `ends`."""

    ends: np.ndarray
    amperes: Array
    rate: float

    @classmethod
    def sampled(cls, amperes: Array, rate: float, settling: int = 0) -> "Stimulus":
        """Samples, each held until the next. The first is held for `settling` samples more."""
        ends = np.append(np.flatnonzero(np.diff(amperes)) + 1, len(amperes))
        return cls(ends + settling, amperes[ends - 1], rate)


class Simulator:
    """One parameter set, reduced once and ready for any number of currents."""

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
            "h": channels.H_REVERSAL,
            "ca": 0.0,
        }
        lanes = np.zeros((3, WIDTH))
        for lane, (channel, _, _) in enumerate(terms(channel_set)):
            g = soma * genome[f"gbar_{channel.name}"] / max(len(channel.inactivation), 1)
            lanes[:, lane] = g, g * reversals[channel.ion], g * (channel.ion == "ca")
        self._cell = Cell(
            state=steady_state(channel_set, constants.leak_reversal),
            leak_reversal=float(constants.leak_reversal),
            rates=modes.rates * 1e-3,
            weights=modes.weights * 1e-9,
            terms=lanes,
            sk=soma * genome["gbar_SK"],
            potassium_reversal=float(constants.potassium_reversal),
            chain=soma * genome.get("gbar_NaV", 0.0),
            sodium_reversal=float(constants.sodium_reversal),
            influx=1e4 * genome[GAMMA] / (2 * channels.FARADAY * channels.SHELL_DEPTH * soma),
            removal=float(genome[DECAY]),
            nernst=500 * channels.GAS_CONSTANT * (constants.celsius + 273.15) / channels.FARADAY,
        )

    def run(self, stimulus: Stimulus) -> tuple[Array, Array]:
        """The soma's voltage at each sample, and the spike times from the first, in SI units."""
        period, count = 1e3 / stimulus.rate, int(stimulus.ends[-1])
        shift = max(math.ceil(math.log2(period / self._accuracy.tick) - 1e-3), 0)
        drive = Drive(
            stimulus.ends.astype(np.int64) << shift,
            stimulus.amperes * 1e9,
            period / 2**shift,
            shift,
        )
        tables = tabulate(self._channel_set, self._celsius, drive.tick)
        volts, spikes = np.empty(count), np.empty(int(2 * count * period) + 1)
        found = integrate(tables, self._cell, drive, self._accuracy.tolerance, volts, spikes)
        return volts, spikes[:found] * 1e-3
