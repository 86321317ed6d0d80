"""The AEC compensator."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import quantities as pq

from nwbcomp.compensators.aec.accumulator import KernelAccumulator
from nwbcomp.compensators.aec.stream import Stream
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.edge_check import EdgeCheck
from nwbcomp.compensators.published import in_si
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError, NwbcompWarning
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude

_LEAST_LENGTH_IN_TAILS = 1.5  # A shorter kernel shows too little of the membrane's decay to fit it.
# However slow the sampling, the electrode gets this many taps, and the membrane's fit this many.
_FEWEST_ELECTRODE_TAPS, _FEWEST_TAIL_TAPS = 3, 6


@dataclass(eq=False, repr=False)
class AEC(Compensator):
    """Active electrode compensation (Brette et al. 2008).

    The kernel ``K`` of electrode and cell is the least-squares filter from the current to the
    voltage. Its tail is fitted as the membrane's kernel ``K_m``, and ``K = K_e + K_m * K_e / R_e``
    is solved for the electrode's kernel ``K_e``, whose sum is the resistance ``R_e``.

    It is meant to be fitted on 5 to 20 s of white noise that causes no spikes, and then applied to
    other sweeps, offline or in a closed loop. One kernel holds for all the sweeps.

    Parameters
    ----------
    length : Quantity
        The duration of the full kernel, in any unit of time; by default 20 ms.
    tail : Quantity
        The lag from which the full kernel is the membrane's alone; by default 5 ms.
    membrane : {"soma", "dendrite"}
        The tail is ``exp(-t / tau)`` at a soma, and ``exp(-t / tau) / sqrt(t)`` in a dendrite.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(), sim.Pipette(50 * pq.MOhm))
    >>> noise = rig.record(sim.white_noise(1 * pq.s))
    >>> round(float(AEC().fit(noise.voltage, noise.current).resistance_), -1)
    50.0
    """

    name = "aec"
    citation = (
        "Brette R, Piwkowska Z, Monier C, Rudolph-Lilith M, Fournier J, Levy M, Fregnac Y, Bal T, "
        "Destexhe A (2008). High-resolution intracellular recordings using a real-time "
        "computational model of the electrode. Neuron 59: 379-391. doi:10.1016/j.neuron.2008.06.021"
    )

    length: pq.Quantity = setting(20 * pq.ms, "The full kernel's duration.", "s", positive=True)
    tail: pq.Quantity = setting(
        5 * pq.ms, "The lag from which the kernel is the membrane's alone.", "s", positive=True
    )
    membrane: str = setting("soma", "Where the electrode sits.", str, choices=("soma", "dendrite"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if in_si(self, "length") < _LEAST_LENGTH_IN_TAILS * in_si(self, "tail"):
            raise InputError(
                f"a kernel of length {self.length} leaves too little of a tail from {self.tail} "
                "on. Make the length at least one and a half times the tail."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        edges = EdgeCheck(sweeps)
        accumulator = self._accumulator(edges.rate, edges.bridge_balance)
        for index in edges.stimulated:
            sweep = sweeps[index]
            for block in zip(sweep.voltage.chunks(), sweep.current.chunks(), strict=True):
                accumulator.add(*block)
            accumulator.interrupt()
        advice = "AEC needs white noise that causes no spikes; otherwise use the robust method."
        return edges.apply_to_all(accumulator.unchecked_electrode(), advice)

    def accumulator(self, sampling_rate: pq.Quantity) -> KernelAccumulator:
        """A calibration with these settings that takes its samples block by block.

        Parameters
        ----------
        sampling_rate : Quantity
            Of the samples to come, in any unit of frequency.
        """
        rate = magnitude(sampling_rate, pq.Hz, "sampling_rate")
        if rate <= 0:
            raise InputError(f"sampling_rate is {sampling_rate}. Give a rate above zero.")
        return self._accumulator(rate, 0.0)

    def stream(self) -> Stream:
        """The fitted electrode, ready to compensate sample by sample."""
        for warning in self.electrode_.warnings:
            warnings.warn(warning, NwbcompWarning, stacklevel=2)
        return Stream(self.electrode_)

    def _accumulator(self, rate: float, bridge: float) -> KernelAccumulator:
        tail = max(round(in_si(self, "tail") * rate), _FEWEST_ELECTRODE_TAPS)
        length = max(round(in_si(self, "length") * rate), tail + _FEWEST_TAIL_TAPS)
        return KernelAccumulator(rate, length, tail, self.membrane, bridge)
