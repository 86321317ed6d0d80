"""Placing a jump at its sample, once the kernels on both sides are known."""

import numpy as np

from nwbcomp.compensators.robust import loops, noise
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.monitor import Monitor
from nwbcomp.compensators.robust.pieces import cut
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_LONGEST = 1 << 19  # samples that are searched
_SETTLED = 1e-3


def locate_jump(
    sweep: Sweep, basis: Basis, span: tuple[int, int], kernels: Array, monitor: Monitor | None
) -> float:
    """The sample in `span` at which the first of two `kernels` gives way to the second."""
    start, stop = span
    piece = None if stop - start > _LONGEST else cut(sweep, basis, start, stop, None, monitor)[0]
    if piece is None:
        return (start + stop) / 2
    before, after = (piece.residual(kernel)[1:] for kernel in kernels)
    half = len(before) // 2
    joined = np.concatenate([before[:half] - before[half], after[half:] - after[half]])
    weights = noise.block_weights(
        joined[basis.order :], np.diff(joined)[basis.order - 1 :], piece.usable, basis.rate
    )
    whitening = noise.whitening_filter(joined, weights, basis.order)
    costs = _costs(loops.fir(before, whitening), loops.fir(after, whitening))
    costs = np.cumsum((costs[0] - costs[1]) * np.repeat(piece.usable, basis.block))
    # Under a steady current the kernels fit equally well, but the drop itself steps at the jump.
    gap = max(2, round(_SETTLED * basis.rate))
    step = (kernels[1] - kernels[0]).sum() * piece.current[-len(costs) :]
    moved = np.pad(before[basis.order :], gap, "edge")
    moved = moved[2 * gap :] - moved[gap - gap // 4 - 1 : -gap - gap // 4 - 1]
    stays, switches = _costs(moved, moved - step, scale=np.median(np.abs(moved)))
    costs += 4 * np.minimum(switches - stays, 0)
    return start + float(np.median(np.flatnonzero(costs < costs.min() + 1)))


def _costs(first: Array, second: Array, scale: float | None = None) -> Array:
    """Cauchy's loss of two explanations' errors."""
    errors = np.abs([first, second])
    if scale is None:
        scale = np.median(errors.min(axis=0))
    return np.log1p((errors / (3 * max(scale, noise.QUIETEST))) ** 2)
