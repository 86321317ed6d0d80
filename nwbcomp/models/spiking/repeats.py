"""Which sweeps repeat the same current."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.core.filtering import bin_means
from nwbcomp.core.sweep import same_rate
from nwbcomp.models.repeats import group_alike
from nwbcomp.models.spiking.sweeps import SpikingSweep

# A recorded current differs between repeats by its noise, which averages out within this many bins.
_BINS = 1000
_REPEAT_SHARE = 0.03  # The RMS difference that may be left, beside the current's own deviation.


def group_repeats(sweeps: Sequence[SpikingSweep]) -> list[list[int]]:
    """The positions of the sweeps, grouped by their current, in the order of first appearance."""
    binned = [bin_means(s.held_current, max(len(s.current) // _BINS, 1)) for s in sweeps]

    def same(a: int, b: int) -> bool:
        return (
            len(sweeps[a].current) == len(sweeps[b].current)
            and same_rate(sweeps[a].rate, sweeps[b].rate)
            and np.mean((binned[a] - binned[b]) ** 2) <= _REPEAT_SHARE**2 * np.var(binned[a])
        )

    return group_alike(range(len(sweeps)), same)
