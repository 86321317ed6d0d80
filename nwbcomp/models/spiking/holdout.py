"""Which data a fit may see, and which are kept to validate it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.models.spiking.sweeps import SpikingSweep, group_repeats

_FEWEST_HELD_OUT_SPIKES = 10  # With fewer, a score is mostly chance.


@dataclass(frozen=True)
class Split:
    """For each sweep, the number of leading samples that are fitted. The rest is held out."""

    cuts: tuple[int, ...]

    @classmethod
    def by_sweep(cls, sweeps: Sequence[SpikingSweep], held_out: Sequence[int]) -> "Split":
        """Hold out the whole sweeps at the positions `held_out`."""
        return cls(tuple(0 if k in held_out else len(s.voltage) for k, s in enumerate(sweeps)))

    @classmethod
    def by_share(cls, sweeps: Sequence[SpikingSweep], share: float) -> "Split":
        """Hold out about `share` of the stimulus, and never a current that the fit also sees.

        Whole currents go if they can, the most repeated first, since repeats give the cell's
        reliability. Otherwise the end of every sweep goes.
        """
        groups = sorted(group_repeats(sweeps), key=lambda group: (-len(group), -group[0]))
        sizes = [float(np.mean([len(sweeps[k].peaks) for k in group])) for group in groups]
        wanted, taken, held_out = share * sum(sizes), 0.0, []
        for group, size in zip(groups, sizes, strict=True):
            if abs(taken + size - wanted) < abs(taken - wanted) and taken + size < sum(sizes):
                taken += size
                held_out += group
        if taken >= _FEWEST_HELD_OUT_SPIKES:
            return cls.by_sweep(sweeps, held_out)
        return cls(tuple(round(len(sweep.voltage) * (1 - share)) for sweep in sweeps))

    def training(self, sweeps: Sequence[SpikingSweep]) -> list[SpikingSweep]:
        """The parts that are fitted."""
        return [
            replace(
                s, voltage=s.voltage[:cut], current=s.current[:cut], peaks=s.peaks[s.peaks < cut]
            )
            for s, cut in zip(sweeps, self.cuts, strict=True)
            if cut > 1
        ]

    def validation(self, sweeps: Sequence[SpikingSweep]) -> dict[int, float]:
        """The position of each sweep with a held-out part, and that part's start in seconds."""
        return {
            position: cut / sweep.rate
            for position, (sweep, cut) in enumerate(zip(sweeps, self.cuts, strict=True))
            if sweep.recorded[cut:].any()
        }
