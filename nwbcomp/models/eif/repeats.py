"""Which sweeps repeat the same current."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.core.sweep import same_rate
from nwbcomp.models.eif.sweeps import SpikingSweep

# A recorded current differs between repeats by its noise, which averages out over this many parts.
_PARTS = 1000
_TOLERANCE = 0.03


def group_repeats(sweeps: Sequence[SpikingSweep]) -> list[list[int]]:
    """The positions of the sweeps, grouped by their current, in the order of first appearance."""
    outlines = []
    for sweep in sweeps:
        size = max(len(sweep.current) // _PARTS, 1)
        whole = hold_over_gaps(sweep.current)[: len(sweep.current) // size * size]
        outlines.append(whole.reshape(-1, size).mean(axis=1))

    def same(a: int, b: int) -> bool:
        return (
            len(sweeps[a].current) == len(sweeps[b].current)
            and same_rate(sweeps[a].rate, sweeps[b].rate)
            and np.mean((outlines[a] - outlines[b]) ** 2) <= _TOLERANCE**2 * np.var(outlines[a])
        )

    groups: list[list[int]] = []
    for position in range(len(sweeps)):
        group = next((group for group in groups if same(group[0], position)), None)
        if group is None:
            groups.append([position])
        else:
            group.append(position)
    return groups
