"""The simulated hardware between the cell and the file: the pipette and the amplifier."""

from dataclasses import dataclass
from functools import cache
from math import ceil
from typing import Self

import numpy as np
import quantities as pq
from scipy import signal

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, check_integer
from nwbcomp.simulation.parts import Part, quantity

# The filters of patch-clamp rigs have up to eight poles.
_MOST_POLES = 8
# After this many of its slowest time constants, a filter has settled to a part in 1e10.
_SETTLED_TIME_CONSTANTS = 25


@dataclass(frozen=True, eq=False, repr=False)
class Pipette(Part):
    """An electrode: a capacitance to ground at the amplifier, and a resistance to the cell.

    Parameters
    ----------
    resistance : Quantity
        The resistance: one value, or one for each of `times`. Any unit of resistance; by default 30
        MOhm.
    capacitance : Quantity
        The capacitance that remains after neutralisation, which is constant. Any unit of
        capacitance; by default 3 pF.
    times : Quantity, optional
        The times at which the resistance has each value, on the clock of the injected current. The
        resistance changes linearly in between, so two equal times make a jump. Any unit of time.
    tip_resistance, tip_capacitance : Quantity
        A second stage, between the first and the cell. Any units of resistance and capacitance;
        by default there is none.
    branch_resistance, branch_inductance : Quantity, optional
        A resistance and an inductance in series, connected across the last stage's resistance. They
        give the resonance that Rössert et al. (2009) found in sharp electrodes. Any units of
        resistance and inductance.
    nonlinearity : Quantity
        The change of resistance per unit of current: the lambda of Brette et al. (2008). Any
        unit of resistance per current; by default zero.
    nonlinearity_time : Quantity
        The time constant with which the resistance follows the current. Any unit of time; by
        default 100 ms.

    Examples
    --------
    A pipette that clogs from 20 to 60 MOhm in four seconds:

    >>> from nwbcomp import simulation as sim
    >>> pipette = sim.Pipette([20, 60] * pq.MOhm, times=[0, 4] * pq.s)
    >>> pipette.resistance_at(np.array([0.0, 1.0, 10.0])) / 1e6
    array([20., 30., 60.])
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
        """Return the first stage's resistance while no current flows.

        Parameters
        ----------
        times : ndarray
            The times in seconds.

        Returns
        -------
        ndarray
            The resistance in ohms at each time.
        """
        known = self.si("times")
        return np.interp(times, [0.0] if known is None else known, self.si("resistance"))


@dataclass(frozen=True, eq=False, repr=False)
class Amplifier(Part):
    """The simulated acquisition chain: bridge balance, filter, delay and noise.

    Parameters
    ----------
    bridge : Quantity
        The bridge balance. This resistance times the current is subtracted before the filter. Any
        unit of resistance; by default zero.
    cutoff : Quantity or None
        The frequency at which the Bessel low-pass is 3 dB down, or None for no filter. Any unit of
        frequency; by default 10 kHz.
    poles : int
        The order of the Bessel filters, from 1 to 8.
    delay : Quantity
        The delay of the voltage behind the stored current, which may be any fraction of a sample.
        Any unit of time; by default zero.
    noise : Quantity
        The standard deviation of white noise on each sample of the voltage. Any unit of
        voltage; by default 0.05 mV.
    monitor_cutoff, monitor_noise : Quantity, optional
        The filter and the noise on the stored current, which make it a monitor of the current
        instead of the command. Any units of frequency and current.

    Examples
    --------
    A bridge of 20 MOhm leaves 10 of the pipette's 30, so 100 pA into the bath show as 1 mV.

    >>> from nwbcomp import simulation as sim
    >>> amplifier = sim.Amplifier(bridge=20 * pq.MOhm, noise=0 * pq.mV)
    >>> recording = sim.Rig(None, amplifier=amplifier).record(sim.step(0.1 * pq.s))
    >>> round(float(recording.voltage.magnitude[1000, 0]), 2)
    1.0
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
        check_integer(self.poles, "poles", 1, _MOST_POLES)

    @classmethod
    def perfect(cls) -> Self:
        """Return an amplifier with no filter, delay or noise."""
        return cls(cutoff=None, noise=0 * pq.mV)

    def voltage_taps(self, step: float) -> Array:
        """Return the kernel of the filter and the delay, for a linearly interpolated signal.

        Parameters
        ----------
        step : float
            The time between samples, in seconds.

        Returns
        -------
        ndarray
            The kernel's coefficient at each lag from zero on. The coefficients sum to one.
        """
        ramp = _sample_filter(self.si("cutoff"), self.poles, self.si("delay"), step, ramp=True)
        return np.diff(ramp, 2, prepend=[0, 0])[1:] / step

    def held_taps(self, step: float) -> Array:
        """Return the kernel of the filter and the delay, for a signal held between samples.

        Parameters
        ----------
        step : float
            The time between samples, in seconds.
        """
        return np.diff(
            _sample_filter(self.si("cutoff"), self.poles, self.si("delay"), step), prepend=0
        )

    def monitor_taps(self, step: float) -> Array:
        """Return the kernel from the command, held between samples, to the stored current.

        Parameters
        ----------
        step : float
            The time between samples, in seconds.
        """
        if self.monitor_cutoff is None:
            return np.ones(1)
        return np.diff(_sample_filter(self.si("monitor_cutoff"), self.poles, 0.0, step), prepend=0)


def _sample_filter(
    cutoff: float | None, poles: int, delay: float, step: float, ramp: bool = False
) -> Array:
    """Return a delayed Bessel filter's response to a unit step or ramp, until it has settled."""
    if cutoff is None:
        times = (np.arange(ceil(delay / step) + 3) - round(delay / step, 9)) * step
        return np.maximum(times, 0) if ramp else (times > 0).astype(float)
    roots, residues = _expand_bessel(poles)
    speed = 2 * np.pi * cutoff
    settled = delay + _SETTLED_TIME_CONSTANTS / (speed * -roots.real.max())
    times = speed * np.maximum(np.arange(ceil(settled / step) + 3) * step - delay, 0)[:, None]
    risen = np.expm1(roots * times)
    terms = (risen / roots - times) / speed if ramp else risen
    return (terms @ (residues / roots)).real


@cache
def _expand_bessel(poles: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the poles of a Bessel filter with its corner at 1 rad/s, and their residues."""
    _, roots, gain = signal.besselap(poles, norm="mag")
    return roots, gain / np.prod(roots[:, None] - roots + np.eye(poles), axis=1)
