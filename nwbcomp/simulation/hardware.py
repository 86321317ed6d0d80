"""What stands between the cell and the file: the pipette and the amplifier."""

from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np
import quantities as pq
from scipy import signal

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array
from nwbcomp.simulation.parts import Part, quantity, whole


@dataclass(frozen=True, eq=False, repr=False)
class Pipette(Part):
    """An electrode: a capacitance to ground at the amplifier, and a resistance to the cell.

    Parameters
    ----------
    resistance : Quantity
        One value, or one for each of `times`.
    capacitance : Quantity
        What neutralisation has left. It stays as the resistance changes.
    times : Quantity, optional
        When the resistance has each value, on the clock of the injected current. It changes
        linearly in between, so two equal times make a jump.
    tip_resistance, tip_capacitance : Quantity
        A second stage, between the first and the cell.
    branch_resistance, branch_inductance : Quantity, optional
        In series with each other, across the last stage's resistance. They give the resonance
        that Rössert et al. (2009) found in sharp electrodes.
    nonlinearity : Quantity
        The change of resistance per unit of current: the lambda of Brette et al. (2008).
    nonlinearity_time : Quantity
        The time constant with which the resistance follows the current.
    """

    resistance: pq.Quantity = quantity(30, pq.MOhm, many=True)
    capacitance: pq.Quantity = quantity(3, pq.pF, "not negative")
    times: pq.Quantity | None = quantity(None, pq.s, "any", many=True)
    tip_resistance: pq.Quantity = quantity(0, pq.MOhm, "not negative")
    tip_capacitance: pq.Quantity = quantity(0, pq.pF, "not negative")
    branch_resistance: pq.Quantity | None = quantity(None, pq.MOhm)
    branch_inductance: pq.Quantity = quantity(0, pq.H, "not negative")
    nonlinearity: pq.Quantity = quantity(0, pq.MOhm / pq.nA, "any")
    nonlinearity_time: pq.Quantity = quantity(100, pq.ms)

    def __post_init__(self) -> None:
        super().__post_init__()
        count, times = len(self.si("resistance")), self.si("times")
        if not count or count != (1 if times is None else len(times)):
            raise InputError(
                f"resistance holds {count} values. Give one value, or one for each of times."
            )
        if times is not None and np.any(np.diff(times) < 0):
            raise InputError(f"times is {self.times}. Give them in increasing order.")
        if self.si("tip_capacitance") and not self.si("tip_resistance"):
            raise InputError("tip_capacitance is set, but a second stage needs a tip_resistance.")

    def resistance_at(self, times: Array) -> Array:
        """The first stage's ohms at `times` in seconds, with no current flowing."""
        known = self.si("times")
        return np.interp(times, [0.0] if known is None else known, self.si("resistance"))


@dataclass(frozen=True, eq=False, repr=False)
class Amplifier(Part):
    """The acquisition chain.

    Parameters
    ----------
    bridge : Quantity
        The bridge balance: this times the current is subtracted before the filter.
    cutoff : Quantity or None
        Where the Bessel low-pass is 3 dB down; None for no filter.
    poles : int
        The order of the Bessel filters.
    delay : Quantity
        How much later than the stored current the voltage is; any fraction of a sample.
    noise : Quantity
        The standard deviation of white noise on each sample of the voltage.
    monitor_cutoff, monitor_noise : Quantity, optional
        A filter and noise on the stored current, as when it is measured and not the command.
    """

    bridge: pq.Quantity = quantity(0, pq.MOhm, "not negative")
    cutoff: pq.Quantity | None = quantity(10, pq.kHz, optional=True)
    poles: int = 4
    delay: pq.Quantity = quantity(0, pq.ms, "not negative")
    noise: pq.Quantity = quantity(0.05, pq.mV, "not negative")
    monitor_cutoff: pq.Quantity | None = quantity(None, pq.kHz)
    monitor_noise: pq.Quantity = quantity(0, pq.pA, "not negative")

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.poles, "poles", 1, 8)

    @classmethod
    def perfect(cls) -> Self:
        """An amplifier with no filter, delay or noise."""
        return cls(cutoff=None, noise=0 * pq.mV)

    def voltage_taps(self, step: float) -> Array:
        """The filter and the delay, exact for a signal that is linear between its samples."""
        ramp = _response(self.si("cutoff"), self.poles, self.si("delay"), step, ramp=True)
        return np.diff(ramp, 2, prepend=[0, 0])[1:] / step

    def held_taps(self, step: float) -> Array:
        """The filter and the delay, exact for a signal that is held between its samples."""
        return np.diff(_response(self.si("cutoff"), self.poles, self.si("delay"), step), prepend=0)

    def monitor_taps(self, step: float) -> Array:
        """From the command to the stored current."""
        if self.monitor_cutoff is None:
            return np.ones(1)
        return np.diff(_response(self.si("monitor_cutoff"), self.poles, 0.0, step), prepend=0)


def _response(
    cutoff: float | None, poles: int, delay: float, step: float, ramp: bool = False
) -> Array:
    """A delayed Bessel filter's response to a unit step or ramp, until it has settled."""
    if cutoff is None:
        times = (np.arange(ceil(delay / step) + 3) - round(delay / step, 9)) * step
        return np.maximum(times, 0) if ramp else (times > 0).astype(float)
    _, roots, gain = signal.besselap(poles, norm="mag")
    residues = gain / np.prod(roots[:, None] - roots + np.eye(poles), axis=1)
    speed = 2 * np.pi * cutoff
    settled = delay + 25 / (speed * -roots.real.max())
    times = speed * np.maximum(np.arange(ceil(settled / step) + 3) * step - delay, 0)[:, None]
    risen = np.expm1(roots * times)
    terms = (risen / roots - times) / speed if ramp else risen
    return (terms @ (residues / roots)).real
