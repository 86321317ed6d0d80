"""The AEC compensator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import quantities as pq

from nwbcomp.compensators.aec.regression import LEAST_LENGTH_IN_TAILS, KernelRegression
from nwbcomp.compensators.aec.stream import Stream
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.edge_check import EdgeCheck
from nwbcomp.compensators.published import in_si
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude

if TYPE_CHECKING:
    from nwbcomp.compensators.aec.accumulator import KernelAccumulator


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
    tail : Quantity, optional
        The lag from which the full kernel is the membrane's alone. By default it is half as late
        again as the electrode is seen to have charged, and at least 1 ms. The paper's is 5 ms.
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
    version = 3
    citation = (
        "Brette R, Piwkowska Z, Monier C, Rudolph-Lilith M, Fournier J, Levy M, Fregnac Y, Bal T, "
        "Destexhe A (2008). High-resolution intracellular recordings using a real-time "
        "computational model of the electrode. Neuron 59: 379-391. doi:10.1016/j.neuron.2008.06.021"
    )

    length: pq.Quantity = setting(20 * pq.ms, "The full kernel's duration.", "s", positive=True)
    tail: pq.Quantity | None = setting(
        None,
        "The lag from which the kernel is the membrane's; measured if not given.",
        "s",
        positive=True,
    )
    membrane: str = setting("soma", "Where the electrode sits.", str, choices=("soma", "dendrite"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if in_si(self, "length") < LEAST_LENGTH_IN_TAILS * (in_si(self, "tail") or 0):
            raise InputError(
                f"a kernel of length {self.length} leaves too little of a tail from {self.tail} "
                "on. Make the length at least one and a half times the tail."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        edges = EdgeCheck(sweeps)
        stimulated = (sweeps[index] for index in edges.stimulated)
        electrode = self._regression(edges.rate).electrode(
            stimulated, len(edges.taps), edges.bridge_balance
        )
        advice = "AEC needs white noise that causes no spikes; otherwise use the robust method."
        return edges.apply_to_all(electrode, advice)

    def accumulator(self, sampling_rate: pq.Quantity) -> "KernelAccumulator":
        """A calibration with these settings that takes its samples block by block.

        Parameters
        ----------
        sampling_rate : Quantity
            Of the samples to come, in any unit of frequency.
        """
        from nwbcomp.compensators.aec.accumulator import KernelAccumulator

        rate = magnitude(sampling_rate, pq.Hz, "sampling_rate")
        if rate <= 0:
            raise InputError(f"sampling_rate is {sampling_rate}. Give a rate above zero.")
        regression = self._regression(rate)
        return KernelAccumulator(rate, regression.length, regression.tail, self.membrane)

    def stream(self) -> Stream:
        """The fitted electrode, to compensate sample by sample. It issues the fit's warnings."""
        return Stream(self.electrode_)

    def _regression(self, rate: float) -> KernelRegression:
        return KernelRegression.of(rate, in_si(self, "length"), in_si(self, "tail"), self.membrane)
