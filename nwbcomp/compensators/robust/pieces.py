"""A window's samples, made ready for regression."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust import loops
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.monitor import Monitor
from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_SETTLING = 1e-3  # The current before a sweep or a gap is unknown.


@dataclass(frozen=True, eq=False)
class Piece:
    """A window's samples, preceded by as many as the kernel and the whitening reach back.

    Attributes
    ----------
    slow : ndarray
        The current through each of the basis's exponentials, beside `voltage`.
    usable : ndarray of bool
        Per block: whether it is clear of gaps and of the sweep's start.
    moves : ndarray
        Per block: the mean square change of the current from sample to sample.
    """

    basis: Basis
    voltage: Array
    current: Array
    slow: Array
    usable: np.ndarray
    moves: Array

    def residual(self, kernel: Array) -> Array:
        """The voltage that `kernel` leaves unexplained."""
        taps = self.basis.taps
        residual = self.voltage - loops.fir(self.current[1:], kernel[:taps])
        residual -= kernel[taps:] @ self.slow
        residual -= residual.mean()
        return residual

    def whitened(self, whitening: Array) -> tuple[Array, Array, Array]:
        """The voltage, the current and its low-passed copies through `whitening`, for `regress`."""
        decays, level = self.basis.decays, self.current[0]
        voltage = loops.fir(self.voltage[1:], whitening)
        current = loops.fir(self.current - level, whitening)
        first = (self.slow[:, : len(whitening)] - level) @ whitening[::-1]
        before = current[0] + (first - current[0]) / decays
        return voltage, current[1:], loops.low_passes(current[: len(voltage) + 1], decays, before)


def cut(
    sweep: Sweep,
    basis: Basis,
    start: int,
    stop: int,
    before: Array | None = None,
    monitor: Monitor | None = None,
    least: float = 0.0,
) -> tuple[Piece | None, Array]:
    """The piece from `start` to `stop`, or None unless its current moves by more than `least`.

    The second value is the state of the exponentials, which the next piece takes as `before`.
    """
    first = start - basis.order - 1
    voltage = sweep.voltage.padded(first, stop)
    current = sweep.current.padded(first - basis.onset, stop + basis.lead)
    usable = np.ones((stop - start) // basis.block, bool)
    settling = int(np.ceil((_SETTLING * basis.rate + basis.order + basis.onset) / basis.block))
    if start == 0:
        usable[:settling] = False
    if np.isnan(voltage.sum() + current.sum()):
        missing = np.isnan(voltage + current[basis.taps :] + current[: len(voltage)])
        blocks = np.unique((np.flatnonzero(missing) - basis.order - 1) // basis.block)
        usable[np.clip(blocks[:, None] + np.arange(-1, settling), 0, len(usable) - 1)] = False
        voltage, current = hold_over_gaps(voltage), hold_over_gaps(current)
    silent = False
    if monitor and monitor.is_all_there_is(current):
        cleaned = monitor.edges_only(current, np.pad(voltage, (basis.onset, basis.lead), "edge"))
        silent, current = cleaned is None, current if cleaned is None else cleaned
    if before is None:
        before = np.full(len(basis.decays), current[0])
    slow = loops.low_passes(current[: len(voltage)], basis.decays, before)
    after = slow[:, stop - start - 1].copy()
    changes = np.diff(current[basis.order + basis.onset : -basis.lead])
    moves = loops.block_moments(changes, basis.block)[1] * usable
    if silent or usable.sum() < 12 or not np.sqrt(moves.max()) * basis.block > least:
        return None, after
    return Piece(basis, voltage, current, slow, usable, moves), after
