"""Synaptic activity that the experimenter does not control."""

from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.core.units import Array
from nwbcomp.simulation.parts import Part, quantity
from nwbcomp.simulation.stimuli import unit_fluctuations

# The reversal potential and the time constant of each kind of synapse.
_SYNAPSES = {"excitation": (0.0, 2.7e-3), "inhibition": (-0.075, 10.5e-3)}


@dataclass(frozen=True, eq=False, repr=False)
class Background(Part):
    """Two fluctuating conductances at the soma, by default as strong as in an active cortex.

    Each is an Ornstein-Uhlenbeck process, cut off at zero. Excitation reverses at 0 mV and has a
    time constant of 2.7 ms; inhibition has -75 mV and 10.5 ms.

    Parameters
    ----------
    excitation, inhibition : Quantity
        The mean conductances.
    excitation_std, inhibition_std : Quantity
        Their standard deviations.
    """

    excitation: pq.Quantity = quantity(12, pq.nS, "not negative")
    inhibition: pq.Quantity = quantity(57, pq.nS, "not negative")
    excitation_std: pq.Quantity = quantity(3, pq.nS, "not negative")
    inhibition_std: pq.Quantity = quantity(6.6, pq.nS, "not negative")

    def draw(self, count: int, rate: float, random: np.random.Generator) -> Array:
        """Per sample, the total conductance and the current that it passes at 0 V."""
        total = np.zeros((count, 2))
        for name, (reversal, time_constant) in _SYNAPSES.items():
            fluctuations = unit_fluctuations(count, time_constant * rate, random)
            conductance = np.maximum(self.si(name) + self.si(f"{name}_std") * fluctuations, 0)
            total += np.outer(conductance, [1, reversal])
        return total
