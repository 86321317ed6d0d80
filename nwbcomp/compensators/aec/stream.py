"""Compensation during the recording, as a dynamic clamp needs.

The voltage drop across the electrode is ``U_e(n) = sum over p of K_e(p) I_e(n - p)`` (Brette et al.
2008, equation 1).
"""

import math
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError, warn
from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.core.trace import loaded
from nwbcomp.core.units import Array, scale_to


class Stream:
    """Compensation sample by sample or block by block, with the same result as offline.

    Plain numbers are volts and amperes, at the calibration's sampling rate. Pair each voltage with
    its current as the calibration did. In a closed loop, that current is the command that was
    flowing when the voltage was sampled.

    Parameters
    ----------
    electrode : Electrode
        An estimate with one window, whose only kernel is a causal voltage drop, such as
        ``aec.electrode_``. Its warnings are issued once, when the stream is created.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> noise = sim.Rig(sim.PassiveCell()).record(sim.white_noise(1 * pq.s))  # Through 30 MOhm.
    >>> stream = Stream(nwbcomp.AEC().fit(noise.voltage, noise.current).electrode_)
    >>> round(stream.step(-0.062, 100e-12), 3)
    -0.065
    """

    def __init__(self, electrode: Electrode) -> None:
        if not is_causal(electrode):
            raise InputError(
                "A stream needs an estimate with a single kernel that uses only the current so "
                "far. Calibrate with AEC, and pass its electrode_."
            )
        warn(electrode.warnings)
        self._reversed = electrode.kernels["drop"].taps[0, ::-1].copy()
        # Each current is kept twice, so that the latest are always one unbroken slice.
        self._currents = np.zeros(2 * len(self._reversed))
        self._oldest, self._started = 0, False

    def step(self, voltage: float, current: float) -> float:
        """Return the membrane potential in volts for one sample.

        Parameters
        ----------
        voltage, current : float
            The sample, in volts and amperes. A missing current gives NaN.
        """
        currents, count = self._currents, len(self._reversed)
        if not math.isfinite(current):
            if self._started:
                self.step(voltage, currents[self._oldest + count - 1])
            return math.nan
        if not self._started:
            currents[:], self._started = current, True
        currents[self._oldest] = currents[self._oldest + count] = current
        self._oldest = oldest = (self._oldest + 1) % count
        return voltage - float(self._reversed.dot(currents[oldest : oldest + count]))

    def process(self, voltage: Any, current: Any) -> Array:
        """Return the membrane potential in volts for a block of samples.

        Parameters
        ----------
        voltage, current : Quantity or array_like
            Blocks of equal length. Plain numbers are taken as volts and amperes.
        """
        voltage, current = paired_blocks(voltage, current)
        known, count = np.isfinite(current), len(self._reversed)
        if not (len(current) and (self._started or known.any())):
            return np.full(len(current), np.nan)
        past = self._currents[self._oldest :][:count] if self._started else np.full(count, np.nan)
        recent = hold_over_gaps(np.concatenate([past, np.where(known, current, np.nan)]))
        self._currents[:count] = self._currents[count:] = recent[-count:]
        self._oldest, self._started = 0, True
        return np.where(known, voltage - np.correlate(recent[1:], self._reversed), np.nan)

    def reset(self) -> None:
        """Forget the past current, as before a new sweep."""
        self._started = False


def is_causal(electrode: Electrode) -> bool:
    """Return whether the estimate is a single kernel that uses only the current so far."""
    looks_ahead = electrode.kernels["drop"].lead or "deconvolution" in electrode.kernels
    return len(electrode.times) == 1 and not looks_ahead


def paired_blocks(voltage: Any, current: Any) -> tuple[Array, Array]:
    """Return a block's samples in volts and amperes. Plain numbers are taken to be in SI units."""
    volts, amperes = _in_unit(voltage, pq.V, "voltage"), _in_unit(current, pq.A, "current")
    if len(volts) != len(amperes):
        raise InputError(
            f"The block has {len(volts)} voltages and {len(amperes)} currents. Give one current "
            "for each voltage."
        )
    return volts, amperes


def _in_unit(samples: Any, unit: pq.Quantity, name: str) -> Array:
    samples = loaded(samples)
    scale = scale_to(samples, unit) if isinstance(samples, pq.Quantity) else 1.0
    values = np.asarray(samples, dtype=float)
    if scale is None or values.size not in (1, *values.shape):
        raise InputError(
            f"The {name} must be one channel in {unit.dimensionality.string}, or in a unit that "
            "converts to it. Check the order of the arguments."
        )
    return values.ravel() * scale
