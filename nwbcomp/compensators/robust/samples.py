"""A window's samples, made ready for regression."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.monitor import MonitorNoise
from nwbcomp.compensators.robust.noise import in_sure_spikes
from nwbcomp.compensators.robust.regression import block_moments, fir, low_passes
from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False)
class WindowSamples:
    """A window's samples, preceded by as many as the kernel and the whitening reach back.

    Attributes
    ----------
    slow : ndarray
        The current through each of the basis's exponentials, beside `voltage`.
    usable : ndarray of bool
        Per block: whether it is clear of gaps, sure spikes and the sweep's start.
    moves : ndarray
        Per usable block: the mean square change of the current from sample to sample.
    """

    basis: Basis
    voltage: Array
    current: Array
    slow: Array
    usable: np.ndarray
    moves: Array

    @property
    def block_currents(self) -> Array:
        """The window's own current, with a row per block."""
        basis = self.basis
        return self.current[basis.order + basis.after + 1 : -basis.before].reshape(-1, basis.block)

    @cached_property
    def fluctuates(self) -> bool:
        """Whether the current moves all the time, and not only at edges."""
        moves = self.moves[self.usable]
        return bool(np.mean(moves > tuning.STILL_SHARE * moves.mean()) > 0.5)

    def residual(self, kernel: Array) -> Array:
        """The voltage that `kernel` leaves unexplained."""
        taps = self.basis.taps
        residual = self.voltage - fir(self.current[1:], kernel[:taps])
        residual -= kernel[taps:] @ self.slow
        residual -= residual.mean()
        return residual

    def whitened(self, whitening: Array) -> tuple[Array, Array, Array]:
        """The voltage, the current and its low-passed copies through `whitening`, for `regress`."""
        decays, level = self.basis.decays, self.current[0]
        voltage = fir(self.voltage[1:], whitening)
        current = fir(self.current - level, whitening)
        first = (self.slow[:, : len(whitening)] - level) @ whitening[::-1]
        before = current[0] + (first - current[0]) / decays
        return voltage, current[1:], low_passes(current[: len(voltage) + 1], decays, before)


def cut_window(
    sweep: Sweep,
    basis: Basis,
    start: int,
    stop: int,
    before: Array | None = None,
    monitor: MonitorNoise | None = None,
    least_move: float = 0.0,
) -> tuple[WindowSamples | None, Array]:
    """The samples from `start` to `stop`, or None unless the current moves by over `least_move`.

    The second value is the state of the exponentials, which the next window takes as `before`.
    """
    first = start - basis.order - 1
    voltage = sweep.voltage.padded(first, stop)
    current = sweep.current.padded(first - basis.after, stop + basis.before)
    usable = np.ones((stop - start) // basis.block, bool)
    reach = tuning.UNKNOWN_PAST_S * basis.rate + basis.order + basis.after
    settling = int(np.ceil(reach / basis.block))
    if start == 0:
        usable[:settling] = False
    if np.isnan(voltage.sum() + current.sum()):
        missing = np.isnan(voltage + current[basis.taps :] + current[: len(voltage)])
        blocks = np.unique((np.flatnonzero(missing) - basis.order - 1) // basis.block)
        usable[np.clip(blocks[:, None] + np.arange(-1, settling), 0, len(usable) - 1)] = False
        voltage, current = hold_over_gaps(voltage), hold_over_gaps(current)
    own = basis.order + 1
    usable &= ~in_sure_spikes(voltage[own:], current[own + basis.after :], basis.block, basis.rate)
    silent = False
    if monitor and monitor.is_all_there_is(current):
        cleaned = monitor.edges_only(current, np.pad(voltage, (basis.after, basis.before), "edge"))
        silent, current = cleaned is None, current if cleaned is None else cleaned
    if before is None:
        before = np.full(len(basis.decays), current[0])
    slow = low_passes(current[: len(voltage)], basis.decays, before)
    after = slow[:, stop - start - 1].copy()
    changes = np.diff(current[basis.order + basis.after : -basis.before])
    moves = block_moments(changes, basis.block)[1] * usable
    moving = np.sqrt(moves.max()) * basis.block > least_move
    if silent or not moving or usable.sum() < tuning.LEAST_BLOCKS:
        return None, after
    return WindowSamples(basis, voltage, current, slow, usable, moves), after
