"""The calibration of AEC, block by block."""

from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.aec.correlations import Correlations, Regression, lag_basis
from nwbcomp.compensators.aec.separation import separate
from nwbcomp.compensators.aec.stream import paired_blocks
from nwbcomp.compensators.survey import steady_electrode
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_VOLTAGE
from nwbcomp.core.units import Array

# Small blocks are gathered until the correlations of this many kernel lengths can be taken at once.
_BATCH = 16


class KernelAccumulator:
    """Takes a calibration as it is acquired, in constant memory. Get one from `AEC.accumulator`.

    However the samples are cut into blocks, the kernel is that of `AEC.fit`.
    """

    def __init__(self, rate: float, length: int, tail: int, membrane: str, bridge: float) -> None:
        self._rate, self._tail, self._membrane, self._bridge = rate, tail, membrane, bridge
        self._basis = lag_basis(length)
        self._waiting = np.empty((2, _BATCH * length))
        self._count = self._samples = 0
        self._open: Correlations | None = None
        self._closed: list[Regression] = []

    def add(self, voltage: Any, current: Any) -> None:
        """Take in the next samples: quantities, or plain numbers in volts and amperes."""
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
        self._closed = self._regressions()
        self._open, self._count = None, 0

    def full_kernel(self) -> neo.AnalogSignal:
        """The kernel of electrode and cell together, from the samples so far."""
        taps = self._full_kernel()
        return neo.AnalogSignal(taps / 1e6, units=pq.MOhm, sampling_rate=self._rate * pq.Hz)

    def electrode(self) -> Electrode:
        """The electrode from the samples so far, for `Stream` or `kernel_text`.

        Without the samples it cannot be checked as `AEC.fit` does, so it carries a warning unless
        the current was white.
        """
        electrode, regression = self.unchecked_electrode(), self._regressions()[0]
        lag = min(max(round(1e-3 * self._rate), 1), len(regression.gram) // 4)
        if regression.gram[0, lag] <= 0.2 * regression.gram[0, 0]:
            return electrode
        return electrode.warned(
            "The current was not white, and under a slower one the cell distorts the kernel. "
            "Calibrate on white noise, or fit the whole recording, which checks the result."
        )

    def unchecked_electrode(self) -> Electrode:
        """The same without regard to the current, for a caller that has other checks."""
        kernel = self._full_kernel()
        kernel[0] += self._bridge
        parts = separate(kernel, self._tail, self._rate, self._membrane)
        taps = np.r_[parts.taps[0] - self._bridge, parts.taps[1:]]
        electrode = steady_electrode(self._rate, taps, parts.membrane, parts.notes)
        return electrode.shifted(self._samples / self._rate / 2).warned(*parts.warnings)

    def _correlate(self, block: Array) -> None:
        voltage, current = block
        if self._open is None:
            history = len(self._basis) - 1
            if len(current) <= history:
                return
            # A current that starts out steady was presumably so before. Otherwise the first
            # voltages follow from an unknown past, and are left out.
            if np.ptp(current[: history // 10 + 2]) == 0:
                past = np.full(history, current[0])
            else:
                past, voltage, current = current[:history], voltage[history:], current[history:]
            self._open = Correlations(self._basis, past, voltage.mean())
        if len(current):
            self._open.add(voltage, current)
        self._count = 0

    def _regressions(self) -> list[Regression]:
        """The sum of all stretches so far, if there are any."""
        self._correlate(self._waiting[:, : self._count])
        parts = [*self._closed, *([self._open.regression()] if self._open else [])]
        return [sum(parts[1:], parts[0])] if parts else []

    def _full_kernel(self) -> Array:
        found = self._regressions()
        if not found or found[0].rows < 5 * len(self._basis):
            raise EstimationError(
                f"the recording is too short for a kernel of {len(self._basis)} taps. Record "
                "several seconds of white noise, or shorten the kernel's length."
            )
        coefficients = found[0].solve()
        explained = coefficients @ found[0].moments
        if not explained > 2 * found[0].energy * len(coefficients) / found[0].rows:
            raise EstimationError(
                "the current explains no more of the voltage than chance would. Check that it is "
                "the one that was injected, and that it is a noise."
            )
        return self._basis @ coefficients
