"""Bridge balance: the electrode as a plain resistor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.bridge_edges import Edges, StepResponse
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Kernel, Parameter, Skipped
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude


@dataclass(eq=False, repr=False)
class Bridge(Compensator):
    """Subtract ``resistance * current``, as an amplifier's bridge does.

    Parameters
    ----------
    resistance : Quantity, optional
        The resistance to subtract.
    settling : Quantity, optional
        The time after an edge by which the electrode has charged.
    """

    name = "bridge"

    resistance: pq.Quantity | None = setting(
        None, "The resistance to subtract; estimated from the current's edges if not given.", "ohms"
    )
    settling: pq.Quantity | None = setting(
        None,
        "The time that the electrode takes to charge; measured if not given.",
        "s",
        positive=True,
    )

    @property
    def needs_stimulus(self) -> bool:
        """Only an estimated resistance needs a stimulus."""
        return self.resistance is None

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """One resistance for all the sweeps."""
        rate = sweeps[0].rate
        if self.resistance is not None:
            ohms = magnitude(self.resistance, pq.ohm, "resistance")
        else:
            settling = None if self.settling is None else magnitude(self.settling, pq.s, "settling")
            ohms = StepResponse.of(Edges.of(sweeps), settling).resistance
        kernels = {"drop": Kernel(np.array([[ohms]]))}
        parameters = {"resistance": Parameter(np.array([ohms]), "ohms")}
        return [Electrode(rate, np.array([len(s) / rate / 2]), kernels, parameters) for s in sweeps]
