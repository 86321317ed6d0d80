"""The vector of a circuit's parameters, and the figures that follow from it.

Every circuit has all of them. A part that it lacks has a value too small to matter.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.units import Array


class Place(IntEnum):
    """The places in the vector. Units are SI, and logarithms natural unless stated."""

    #: From the command to the recorded signals, apart from the filters' own delay.
    DELAY = 0
    #: The voltage's Bessel filter: where it is 3 dB down, and log2(poles / 4).
    LOG_CORNER = auto()
    LOG_POLES = auto()
    #: One if the stored current comes from a monitor, and zero if it is the command.
    RECORDED = auto()
    #: The voltage's corner over the monitor's, and the monitor's further delay.
    LOG_MONITOR_SLOWNESS = auto()
    MONITOR_DELAY = auto()
    #: The variance of the monitor's noise, over that of the command's change per sample.
    LOG_MONITOR_NOISE = auto()
    #: The amplifier's and the electrode's parameters begin here.
    LEAD = auto()
    LOG_BRIDGE = auto()
    #: The whole electrode's, the shares of any second stage included.
    LOG_RESISTANCE = auto()
    LOG_CAPACITANCE = auto()
    LOG_NEUTRALISED = auto()
    #: The neutralisation follows the voltage through 1 / (1 + s lag + RESONANCE (s lag)^2).
    LOG_LOOP_LAG = auto()
    LOOP_RESONANCE = auto()
    LOGIT_TIP_SHARE = auto()
    LOG_TIP_TIME = auto()
    LOGIT_SERIES_SHARE = auto()
    LOG_SERIES_TIME = auto()
    #: The cell's begin here.
    CELL = auto()


class RigParts(NamedTuple):
    """The amplifier's and the electrode's parameters, in ohms, farads and seconds."""

    lead: Array
    bridge: Array
    resistance: Array
    shank: Array
    capacitance: Array
    neutralised: Array
    loop_lag: Array
    loop_resonance: Array
    tip: Array
    tip_capacitance: Array
    series: Array
    series_time: Array

    @classmethod
    def of(cls, values: Array) -> "RigParts":
        """From vectors along the last axis."""
        values = np.moveaxis(values[..., : Place.CELL], -1, 0)
        sizes = np.exp(values)
        resistance = sizes[Place.LOG_RESISTANCE]
        tip = resistance * expit(values[Place.LOGIT_TIP_SHARE])
        series = resistance * expit(values[Place.LOGIT_SERIES_SHARE])
        return cls(
            values[Place.LEAD],
            sizes[Place.LOG_BRIDGE],
            resistance,
            resistance - tip - series,
            sizes[Place.LOG_CAPACITANCE],
            sizes[Place.LOG_NEUTRALISED],
            sizes[Place.LOG_LOOP_LAG],
            values[Place.LOOP_RESONANCE],
            tip,
            sizes[Place.LOG_TIP_TIME] / tip,
            series,
            sizes[Place.LOG_SERIES_TIME],
        )


def pipette_resistance(values: Array) -> Array:
    """The electrode's own resistance, before the bridge."""
    return np.exp(values[..., Place.LOG_RESISTANCE])


def net_resistance(values: Array) -> Array:
    """What the bridge leaves of it."""
    return pipette_resistance(values) - np.exp(values[..., Place.LOG_BRIDGE])


def clogged(values: Array, change: Array | float) -> Array:
    """With the resistance higher by about `change`. The capacitances stay."""
    furthest, values = tuning.FURTHEST_EXTRAPOLATION, values.copy()
    factors = np.clip(1 + change / pipette_resistance(values), 1 / furthest, furthest)
    values[..., [Place.LOG_RESISTANCE, Place.LOG_TIP_TIME]] += np.log(factors)[..., None]
    return values


def capacitance(values: Array) -> Array:
    """That of the pipette's stages together."""
    parts = RigParts.of(values)
    return parts.capacitance + parts.tip_capacitance


def time_constant(values: Array) -> Array:
    """The mean delay of the low-pass through which the pipette shows the cell."""
    parts = RigParts.of(values)
    return (parts.shank + parts.tip) * parts.capacitance + parts.tip * parts.tip_capacitance
