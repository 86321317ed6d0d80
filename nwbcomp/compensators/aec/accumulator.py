"""The calibration of AEC, block by block."""

import tempfile
import weakref
from itertools import pairwise
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.aec.method import AEC
from nwbcomp.compensators.aec.regression import KernelRegression, too_short
from nwbcomp.compensators.aec.stream import paired_blocks
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.estimating import estimate_together
from nwbcomp.compensators.injected import injected_sweep
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_VOLTAGE
from nwbcomp.core.sweep import Sweep


class KernelAccumulator:
    """Takes a calibration as it is acquired, in constant memory. Get one from `AEC.accumulator`.

    However the samples are cut into blocks, the kernel, its warnings and any refusal are those of
    `AEC.fit`. Its checks need the samples, so these wait in a temporary file, at 16 bytes a pair.

    Parameters
    ----------
    rate : float
        The sampling rate in hertz.
    length, tail : int
        The settings of `AEC`, in samples. With a `tail` of None it is measured.
    membrane : {"soma", "dendrite"}
        As for `AEC`.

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

    def __init__(self, rate: float, length: int, tail: int | None, membrane: str) -> None:
        self._regression = KernelRegression(rate, length, tail, membrane)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it is closed with this object)
        weakref.finalize(self, self._file.close)
        self._starts, self._samples = [0], 0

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
        self._file.write(block.T.tobytes())
        self._samples += block.shape[1]

    def interrupt(self) -> None:
        """Say that the next block does not follow on from the last, as between two sweeps."""
        self._starts.append(self._samples)

    def full_kernel(self) -> neo.AnalogSignal:
        """The kernel of electrode and cell together, in MOhm, from the samples so far."""
        taps, rate = self._regression.full_kernel(self._sweeps()), self._regression.rate
        return neo.AnalogSignal(taps / 1e6, units=pq.MOhm, sampling_rate=rate * pq.Hz)

    def electrode(self) -> Electrode:
        """The electrode so far, with its warnings, for `Stream` or `kernel_text`."""
        sweeps, given = self._sweeps(), self._regression
        sample = pq.s / given.rate
        method = AEC(given.length * sample, given.tail and given.tail * sample, given.membrane)
        return Calibration.of((), sweeps, estimate_together(method, sweeps)).typical

    def _sweeps(self) -> list[Sweep]:
        """Each unbroken stretch so far, mapped from the file."""
        if self._samples < self._regression.length:
            raise too_short(self._regression.length)
        self._file.flush()
        pairs = np.memmap(self._file, float, "r", shape=(self._samples, 2))
        rate = self._regression.rate * pq.Hz
        return [
            injected_sweep(
                (
                    neo.AnalogSignal(pairs[start:stop, :1], pq.V, sampling_rate=rate),
                    neo.AnalogSignal(pairs[start:stop, 1:], pq.A, sampling_rate=rate),
                )
            )
            for start, stop in pairwise([*self._starts, self._samples])
            if stop > start
        ]
