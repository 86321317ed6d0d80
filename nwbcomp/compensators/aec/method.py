"""The AEC compensator."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import quantities as pq

from nwbcomp.compensators.aec.accumulator import KernelAccumulator
from nwbcomp.compensators.aec.stream import Stream
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.settings import setting
from nwbcomp.compensators.survey import Survey
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError, NwbcompWarning
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude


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
        The duration of the full kernel.
    tail : Quantity
        The lag from which the full kernel is the membrane's alone.
    membrane : {"soma", "dendrite"}
        The tail is ``exp(-t / tau)`` at a soma, and ``exp(-t / tau) / sqrt(t)`` in a dendrite.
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
        if magnitude(self.length, pq.s, "length") < 1.5 * magnitude(self.tail, pq.s, "tail"):
            raise InputError(
                f"a kernel of length {self.length} leaves too little of a tail from {self.tail} "
                "on. Make the length at least one and a half times the tail."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """One kernel from all the sweeps."""
        survey = Survey(sweeps)
        accumulator = self._accumulator(survey.rate, survey.bridge_balance)
        for index in survey.stimulated:
            sweep = sweeps[index]
            for block in zip(sweep.voltage.chunks(), sweep.current.chunks(), strict=True):
                accumulator.add(*block)
            accumulator.interrupt()
        advice = "AEC needs white noise that causes no spikes; otherwise use the robust method."
        return survey.checked(accumulator.unchecked_electrode(), advice)

    def accumulator(self, sampling_rate: pq.Quantity) -> KernelAccumulator:
        """A calibration with these settings that takes its samples block by block."""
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
        tail = max(round(magnitude(self.tail, pq.s, "tail") * rate), 3)
        length = max(round(magnitude(self.length, pq.s, "length") * rate), tail + 6)
        return KernelAccumulator(rate, length, tail, self.membrane, bridge)
