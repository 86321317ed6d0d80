"""Synaptic activity that the experimenter does not control."""

from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.core.units import Array
from nwbcomp.simulation.parts import Part, quantity
from nwbcomp.simulation.stimuli import draw_fluctuations

# The reversal potential in volts and the time constant in seconds of each kind of synapse.
_SYNAPSES = {"excitation": (0.0, 2.7e-3), "inhibition": (-0.075, 10.5e-3)}


@dataclass(frozen=True, eq=False, repr=False)
class Background(Part):
    """Two fluctuating conductances at the soma, by default as strong as in an active cortex.

    Each is an Ornstein-Uhlenbeck process, cut off at zero. Excitation reverses at 0 mV and has a
    time constant of 2.7 ms; inhibition has -75 mV and 10.5 ms.

    Parameters
    ----------
    excitation, inhibition : Quantity
        The mean conductances. Any unit of conductance; by default 12 and 57 nS.
    excitation_std, inhibition_std : Quantity
        Their standard deviations. Any unit of conductance; by default 3 and 6.6 nS.

    Examples
    --------
    A cell that would rest at -70 mV is depolarised, and fluctuates.

    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(), background=sim.Background())
    >>> potential = rig.record(sim.step(1 * pq.s, amplitude=0 * pq.pA)).unfiltered
    >>> round(float(potential.mean())), round(float(potential.std()))
    (-63, 2)
    """

    excitation: pq.Quantity = quantity(12, pq.nS, "not negative")
    inhibition: pq.Quantity = quantity(57, pq.nS, "not negative")
    excitation_std: pq.Quantity = quantity(3, pq.nS, "not negative")
    inhibition_std: pq.Quantity = quantity(6.6, pq.nS, "not negative")

    def draw(self, count: int, rate: float, random: np.random.Generator) -> Array:
        """Per sample, the total conductance and the current that it passes at 0 V.

        Parameters
        ----------
        count : int
            How many samples.
        rate : float
            The sampling rate in hertz.
        random : numpy.random.Generator
            The source of the fluctuations.

        Returns
        -------
        ndarray
            A row for each sample, of siemens and amperes.
        """
        total = np.zeros((count, 2))
        for name, (reversal, time_constant) in _SYNAPSES.items():
            fluctuations = draw_fluctuations(count, time_constant * rate, random)
            conductance = np.maximum(self.si(name) + self.si(f"{name}_std") * fluctuations, 0)
            total += np.outer(conductance, [1, reversal])
        return total
