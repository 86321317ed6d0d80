"""The AEC compensator, and its calibration block by block."""

import tempfile
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.aec.correlations import KernelEquations, kernel_equations, lag_basis
from nwbcomp.compensators.aec.separation import fit_tail, separate
from nwbcomp.compensators.aec.stream import Stream, paired_blocks
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.edge_check import EdgeCheck
from nwbcomp.compensators.estimating import estimate_together
from nwbcomp.compensators.injected import injected_sweep
from nwbcomp.compensators.published import in_si
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_VOLTAGE
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude

# A shorter kernel shows too little of the membrane's decay to fit it.
_LEAST_LENGTH_IN_TAILS = 1.5

# At any sampling rate, the electrode and the membrane's tail get at least this many samples.
_FEWEST_ELECTRODE_TAPS, _FEWEST_TAIL_TAPS = 3, 6
# The tail begins at this multiple of the electrode's charging time, but not before the earliest
# time, to allow for a pipette's slower parts. A later start counts more of the dendrites and the
# noise as electrode.
_TAIL_IN_CHARGINGS, _EARLIEST_TAIL_S = 1.5, 1e-3
# The edge check follows the charging only up to `_LONGEST_CHARGING_S`. If the electrode charges for
# that long, the tail begins at `_LATEST_TAIL_S`.
_LONGEST_CHARGING_S, _LATEST_TAIL_S = 4e-3, 10e-3
_ROWS_PER_TAP = 5  # With fewer samples than this per coefficient, the kernel is mostly noise.


@dataclass(eq=False, repr=False)
class AEC(Compensator):
    """Active electrode compensation (Brette et al. 2008).

    The kernel ``K`` of electrode and cell is the least-squares filter from the current to the
    voltage. Its tail is fitted as the membrane's kernel ``K_m``, and ``K = K_e + K_m * K_e / R_e``
    is solved for the electrode's kernel ``K_e``, whose sum is the resistance ``R_e``.

    The method is meant to be fitted on 5 to 20 s of white noise that causes no spikes, and then
    applied to other sweeps, offline or in a closed loop. It fits a single kernel to all the sweeps.

    Parameters
    ----------
    length : Quantity
        The duration of the full kernel, in any unit of time. The default is 20 ms.
    tail : Quantity, optional
        The lag from which the full kernel belongs to the membrane alone. By default it is 1.5 times
        the electrode's measured charging time, and at least 1 ms. The paper uses 5 ms.
    membrane : {"soma", "dendrite"}
        Where the electrode is. The tail is ``exp(-t / tau)`` at a soma, and
        ``exp(-t / tau) / sqrt(t)`` in a dendrite.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(), sim.Pipette(50 * pq.MOhm))
    >>> noise = rig.record(sim.white_noise(1 * pq.s))
    >>> round(float(AEC().fit(noise.voltage, noise.current).resistance_), -1)
    50.0
    """

    name = "aec"
    version = 3
    citation = (
        "Brette R, Piwkowska Z, Monier C, Rudolph-Lilith M, Fournier J, Levy M, Fregnac Y, Bal T, "
        "Destexhe A (2008). High-resolution intracellular recordings using a real-time "
        "computational model of the electrode. Neuron 59: 379-391. doi:10.1016/j.neuron.2008.06.021"
    )

    length: pq.Quantity = setting(20 * pq.ms, "The full kernel's duration.", "s", positive=True)
    tail: pq.Quantity | None = setting(
        None,
        "The lag at which the membrane's tail begins (default: measured).",
        "s",
        positive=True,
    )
    membrane: str = setting(
        "soma", "Where on the cell the electrode is.", str, choices=("soma", "dendrite")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if in_si(self, "length") < _LEAST_LENGTH_IN_TAILS * (in_si(self, "tail") or 0):
            raise InputError(
                f"A kernel of length {self.length} leaves too little of a tail that begins at "
                f"{self.tail}. Make the length at least one and a half times the tail."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        edges = EdgeCheck(sweeps)
        stimulated = (sweeps[index] for index in edges.stimulated)
        electrode = self._regress(stimulated, edges.rate, len(edges.taps), edges.bridge_balance)
        advice = (
            "AEC needs white noise that causes no spikes. For other stimuli, use the robust method."
        )
        return edges.apply_to_all(electrode, advice)

    def accumulator(self, sampling_rate: pq.Quantity) -> "KernelAccumulator":
        """Return a calibration with these settings that takes its samples block by block.

        Parameters
        ----------
        sampling_rate : Quantity
            The sampling rate of the samples to come, in any unit of frequency.
        """
        rate = magnitude(sampling_rate, pq.Hz, "sampling_rate")
        if rate <= 0:
            raise InputError(
                f"The argument sampling_rate is {sampling_rate}. Give a rate above zero."
            )
        return KernelAccumulator(rate, *self._in_samples(rate), self.membrane)

    def stream(self) -> Stream:
        """Return a `Stream` for the fitted electrode, and issue the fit's warnings."""
        return Stream(self.electrode_)

    def _regress(
        self, sweeps: Iterable[Sweep], rate: float, charged: int, bridge: float
    ) -> Electrode:
        """Estimate an electrode that charges in `charged` samples, behind `bridge` ohms."""
        length, given_tail = self._in_samples(rate)
        basis, tail = lag_basis(length), given_tail or _tail_after(charged, length, rate)
        full = fit_tail(_equations(sweeps, basis), basis, tail, rate, self.membrane)
        found = separate(full, charged, rate, bridge)
        note = (
            f"The membrane's tail of the kernel was taken to begin at {tail / rate * 1e3:.3g} ms."
        )
        return found if given_tail else replace(found, notes=(*found.notes, note))

    def _in_samples(self, rate: float) -> tuple[int, int | None]:
        """Return the kernel's length, and the lag of its tail if that is given, in samples."""
        length, tail = in_si(self, "length"), in_si(self, "tail")
        first = max(round((tail or 0) * rate), _FEWEST_ELECTRODE_TAPS)
        least = max(first + _FEWEST_TAIL_TAPS, int(_LEAST_LENGTH_IN_TAILS * first) + 1)
        return max(round(length * rate), least), first if tail else None


class KernelAccumulator:
    """An AEC calibration that takes its samples as they are acquired, in constant memory.

    `AEC.accumulator` creates it. However the samples are cut into blocks, the kernel, its warnings
    and any refusal are the same as from `AEC.fit`. The checks need the samples, so these are kept
    in a temporary file, at 16 bytes for each pair of voltage and current.

    Parameters
    ----------
    rate : float
        The sampling rate in hertz.
    length, tail : int
        The settings of `AEC`, in samples. If `tail` is None, it is measured.
    membrane : {"soma", "dendrite"}
        Where the electrode is, as for `AEC`.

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
        self._rate, self._length, self._tail, self._membrane = rate, length, tail, membrane
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it is closed with this object)
        weakref.finalize(self, self._file.close)
        self._starts, self._samples = [0], 0

    def add(self, voltage: Any, current: Any) -> None:
        """Add the next block of samples.

        Parameters
        ----------
        voltage, current : Quantity or array_like
            Blocks of equal length. Plain numbers are taken as volts and amperes.
        """
        block = np.array(paired_blocks(voltage, current))
        if not np.all(np.abs(block) <= [[LARGEST_VOLTAGE], [LARGEST_CURRENT]]):
            raise InputError(
                "The block holds missing samples, or values too large for volts and amperes. "
                "Convert the units, or leave the block out and call interrupt()."
            )
        self._file.write(block.T.tobytes())
        self._samples += block.shape[1]

    def interrupt(self) -> None:
        """Mark a break before the next block, such as the pause between two sweeps."""
        self._starts.append(self._samples)

    def full_kernel(self) -> neo.AnalogSignal:
        """Return the kernel of electrode and cell together, in MOhm, from the samples so far."""
        sweeps, basis = self._sweeps(), lag_basis(self._length)
        taps = basis @ _equations(sweeps, basis).solve()
        return neo.AnalogSignal(taps / 1e6, units=pq.MOhm, sampling_rate=self._rate * pq.Hz)

    def electrode(self) -> Electrode:
        """Return the estimate so far, with its warnings, for `Stream` or `kernel_text`."""
        sweeps, sample = self._sweeps(), pq.s / self._rate
        method = AEC(self._length * sample, self._tail and self._tail * sample, self._membrane)
        return Calibration.of((), sweeps, estimate_together(method, sweeps)).typical

    def _sweeps(self) -> list[Sweep]:
        """Return each unbroken stretch so far, mapped from the file."""
        if self._samples < self._length:
            raise _too_short(self._length)
        self._file.flush()
        pairs = np.memmap(self._file, float, "r", shape=(self._samples, 2))
        rate, sweeps = self._rate * pq.Hz, []
        for start, stop in pairwise([*self._starts, self._samples]):
            if stop > start:
                voltage = neo.AnalogSignal(pairs[start:stop, :1], pq.V, sampling_rate=rate)
                current = neo.AnalogSignal(pairs[start:stop, 1:], pq.A, sampling_rate=rate)
                sweeps.append(injected_sweep((voltage, current)))
        return sweeps


def _tail_after(charged: int, length: int, rate: float) -> int:
    """Return the tail's first lag, for an electrode that charges in `charged` samples."""
    wanted = max(_TAIL_IN_CHARGINGS * charged, _EARLIEST_TAIL_S * rate)
    if charged > round(_LONGEST_CHARGING_S * rate):
        wanted = max(wanted, _LATEST_TAIL_S * rate)
    latest = min(length / _LEAST_LENGTH_IN_TAILS, length - _FEWEST_TAIL_TAPS)
    return max(round(min(wanted, latest)), _FEWEST_ELECTRODE_TAPS)


def _equations(sweeps: Iterable[Sweep], basis: Array) -> KernelEquations:
    equations = kernel_equations(sweeps, basis)
    if equations.rows < _ROWS_PER_TAP * len(basis):
        raise _too_short(len(basis))
    return equations


def _too_short(length: int) -> EstimationError:
    """Return the error for a recording that is too short for a kernel of `length` samples."""
    return EstimationError(
        f"The recording is too short for a kernel of {length} samples. Record several seconds of "
        "white noise, or shorten the kernel's length."
    )
