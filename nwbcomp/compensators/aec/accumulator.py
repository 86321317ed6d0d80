"""The calibration of AEC, block by block."""

from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.aec.correlations import Correlations, KernelEquations, lag_basis
from nwbcomp.compensators.aec.separation import separate
from nwbcomp.compensators.aec.stream import paired_blocks
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_VOLTAGE
from nwbcomp.core.units import Array

# Small blocks are gathered until the correlations of this many kernel lengths can be taken at once.
_BATCH_KERNELS = 16
_ROWS_PER_TAP = 5  # With fewer samples than this for each tap, the kernel is mostly noise.
_CHANCE_FACTOR = 2  # The fit must explain this many times what as many random regressors would.
# A white current has lost all but this correlation after this time, or one of this many parts of
# a short kernel. A membrane is slower.
_WHITE_CORRELATION, _WHITE_LAG_S, _WHITE_PARTS = 0.2, 1e-3, 4
_STEADY_PARTS = 10  # Noise changes within the first of this many parts of a kernel's length.


class KernelAccumulator:
    """Takes a calibration as it is acquired, in constant memory. Get one from `AEC.accumulator`.

    However the samples are cut into blocks, the kernel is that of `AEC.fit`.

    Parameters
    ----------
    rate : float
        The sampling rate in hertz.
    length, tail : int
        The settings of `AEC`, in samples.
    membrane : {"soma", "dendrite"}
        As for `AEC`.
    bridge : float
        The amplifier's bridge balance in ohms; zero if it is off.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> noise = sim.Rig(sim.PassiveCell()).record(sim.white_noise(1 * pq.s))  # Through 30 MOhm.
    >>> accumulator = nwbcomp.AEC().accumulator(noise.voltage.sampling_rate)
    >>> for block in (slice(0, 5000), slice(5000, None)):
    ...     accumulator.add(noise.voltage[block], noise.current[block])
    >>> round(accumulator.electrode().resistance[0] / 1e6, -1).item()
    30.0
    """

    def __init__(self, rate: float, length: int, tail: int, membrane: str, bridge: float) -> None:
        self._rate, self._tail, self._membrane, self._bridge = rate, tail, membrane, bridge
        self._basis = lag_basis(length)
        self._waiting = np.empty((2, _BATCH_KERNELS * length))
        self._count = self._samples = 0
        self._open: Correlations | None = None
        self._closed = KernelEquations()

    def add(self, voltage: Any, current: Any) -> None:
        """Take in the next samples.

        Parameters
        ----------
        voltage, current : Quantity or array_like
            Equally many samples. Plain numbers are volts and amperes.
        """
        block = np.array(paired_blocks(voltage, current))
        if not np.all(np.abs(block) <= [[LARGEST_VOLTAGE], [LARGEST_CURRENT]]):
            raise InputError(
                "the block holds missing samples, or values too large for volts and amperes. "
                "Convert the units; or leave the block out, and call interrupt()."
            )
        self._samples += block.shape[1]
        stop = self._count + block.shape[1]
        if stop <= self._waiting.shape[1]:
            self._waiting[:, self._count : stop], self._count = block, stop
        else:
            self._correlate(np.hstack([self._waiting[:, : self._count], block]))

    def interrupt(self) -> None:
        """Say that the next block does not follow on from the last, as between two sweeps."""
        self._closed = self._equations()
        self._open, self._count = None, 0

    def full_kernel(self) -> neo.AnalogSignal:
        """The kernel of electrode and cell together, in MOhm, from the samples so far."""
        taps = self._full_kernel()
        return neo.AnalogSignal(taps / 1e6, units=pq.MOhm, sampling_rate=self._rate * pq.Hz)

    def electrode(self) -> Electrode:
        """The electrode from the samples so far, for `Stream` or `kernel_text`.

        Without the samples it cannot be checked as `AEC.fit` does, so it carries a warning unless
        the current was white.
        """
        electrode, autocovariance = self.unchecked_electrode(), self._equations().gram[0]
        lag = min(max(round(_WHITE_LAG_S * self._rate), 1), len(autocovariance) // _WHITE_PARTS)
        if autocovariance[lag] <= _WHITE_CORRELATION * autocovariance[0]:
            return electrode
        return electrode.warned(
            "The current was not white, and under a slower one the cell distorts the kernel. "
            "Calibrate on white noise, or fit the whole recording, which checks the result."
        )

    def unchecked_electrode(self) -> Electrode:
        """The same without regard to the current, for a caller that has other checks."""
        found = separate(self._full_kernel(), self._tail, self._rate, self._membrane, self._bridge)
        return found.shifted(self._samples / self._rate / 2)

    def _correlate(self, block: Array) -> None:
        voltage, current = block
        if self._open is None:
            history = len(self._basis) - 1
            if len(current) <= history:
                return
            # A current that starts out steady was presumably so before. Otherwise the first
            # voltages follow from an unknown past, and are left out.
            if np.ptp(current[: history // _STEADY_PARTS + 2]) == 0:
                past = np.full(history, current[0])
            else:
                past, voltage, current = current[:history], voltage[history:], current[history:]
            self._open = Correlations(self._basis, past, voltage.mean())
        if len(current):
            self._open.add(voltage, current)
        self._count = 0

    def _equations(self) -> KernelEquations:
        """The sum of all stretches so far."""
        self._correlate(self._waiting[:, : self._count])
        return self._closed + self._open.equations() if self._open else self._closed

    def _full_kernel(self) -> Array:
        equations = self._equations()
        if equations.rows < _ROWS_PER_TAP * len(self._basis):
            raise EstimationError(
                f"the recording is too short for a kernel of {len(self._basis)} taps. Record "
                "several seconds of white noise, or shorten the kernel's length."
            )
        coefficients = equations.solve()
        by_chance = equations.energy * len(coefficients) / equations.rows
        if not coefficients @ equations.moments > _CHANCE_FACTOR * by_chance:
            raise EstimationError(
                "the current explains no more of the voltage than chance would. Check that it is "
                "the one that was injected, and that it is a noise."
            )
        return self._basis @ coefficients
