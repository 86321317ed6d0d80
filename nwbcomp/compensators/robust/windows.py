"""The one pass over a sweep's samples: each window's evidence on the free-form kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from nwbcomp.compensators.robust import loops, noise
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.monitor import Monitor
from nwbcomp.compensators.robust.pieces import Piece, cut
from nwbcomp.compensators.robust.regression import Evidence, regress
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_MOST_ROUNDS = 6
_WHITENING_LASTS = 6  # windows
# Alignment and linearity are checked in about this many sweeps, and windows of each.
_CHECKED_SWEEPS, _CHECKED_WINDOWS = 16, 8
# A current that moves less from one block to the next, in amperes or as a share of its range,
# shows only the cell.
_LEAST_MOVE, _LEAST_SHARE = 0.5e-12, 0.01
_LONGEST_SHIFT = 50e-3


@dataclass(frozen=True, eq=False)
class Window:
    """The samples from `start` up to `stop` of one sweep.

    Attributes
    ----------
    centre : float
        The sample on which the information centres.
    level, spread : float
        The middle of the current's range, and its standard deviation.
    fluctuates : bool
        Whether the current moves all the time, and not only at edges.
    upper : Evidence or None
        The part of `evidence` from where the current is above its mean, if that was taken.
    """

    sweep: int
    start: int
    stop: int
    centre: float
    level: float
    spread: float
    fluctuates: bool
    evidence: Evidence
    upper: Evidence | None = None


@dataclass(eq=False)
class Scan:
    """What is kept of a sweep.

    Attributes
    ----------
    shifts : list of float
        In some windows, the lag in seconds at which the voltage moves most with the current.
    monitor : Monitor or None
        The noise of a recorded current, if it was told from a stimulus.
    """

    start: float
    duration: float
    monitor: Monitor | None
    windows: list[Window] = field(default_factory=list)
    shifts: list[float] = field(default_factory=list)


def scan_sweeps(sweeps: Sequence[Sweep], basis: Basis, seconds: float) -> list[Scan]:
    """Each sweep's windows, of about `seconds`, in which the current moves quickly."""
    # An odd stride also reaches both kinds of sweep in a protocol that alternates.
    stride = len(sweeps) // _CHECKED_SWEEPS | 1
    return [_scan(sweep, k, basis, seconds, k % stride == 0) for k, sweep in enumerate(sweeps)]


def _scan(sweep: Sweep, index: int, basis: Basis, seconds: float, checked: bool) -> Scan:
    low, high = sweep.current.extent()
    monitor = Monitor.of(sweep)
    if monitor and high - low < 3 * np.sqrt(2 * np.log(len(sweep))) * monitor.size:
        monitor = replace(monitor, roughness=0.0)  # Nothing stands out: it may be the stimulus.
    scan = Scan(sweep.start, len(sweep) / sweep.rate, monitor)
    count = max(1, round(scan.duration / seconds))
    blocks = (len(sweep) - basis.lead) // basis.block
    bounds = np.unique(np.linspace(0, max(blocks, 0), count + 1).astype(int)) * basis.block
    least = min(_LEAST_MOVE, _LEAST_SHARE * (high - low))
    fitter, before = _Fitter(basis), None
    for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
        piece, before = cut(sweep, basis, start, stop, before, monitor, least)
        if piece is None:
            continue
        evidence, weights = fitter.fit(piece)
        information = weights * piece.moves
        centre = start + basis.block * (information @ np.arange(len(weights)) / information.sum())
        level = (piece.current.min() + piece.current.max()) / 2
        spread, upper = piece.current[::4].std(), None
        fluctuates = np.mean(piece.moves > 0.05 * piece.moves.mean()) > 0.5
        if checked and fluctuates and len(scan.windows) % max(1, count // _CHECKED_WINDOWS) == 0:
            upper = fitter.upper_half(piece, weights)
        if checked and len(scan.shifts) < 3:
            scan.shifts.append(_shift(piece))
        scan.windows.append(
            Window(index, start, stop, centre, level, spread, fluctuates, evidence, upper)
        )
    return scan


class _Fitter:
    """Fits one window after another, each starting from the last one's kernel and whitening."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.kernel = np.zeros(len(basis))
        self.whitening = np.concatenate([[1.0, -1.0], np.zeros(basis.order - 1)])
        self.age = _WHITENING_LASTS

    def fit(self, piece: Piece) -> tuple[Evidence, Array]:
        """The evidence, and the weights of the blocks."""
        columns = None
        for round_ in range(_MOST_ROUNDS):
            residual = piece.residual(self.kernel)[1:]
            weights = self._weigh(residual, piece)
            if self.kernel.any() and (round_ or self.age >= _WHITENING_LASTS):
                self.whitening = noise.whitening_filter(residual, weights, self.basis.order)
                self.age, columns = 0, None
                weights = self._weigh(residual, piece)
            columns = columns or piece.whitened(self.whitening)
            evidence = regress(*columns, self.basis.decays, weights)
            step = evidence.best() - self.kernel
            self.kernel += step
            # An edge that was fitted badly has little weight, so a small step alone proves nothing.
            heard = weights @ piece.moves > 0.2 * weights.max() * piece.moves.sum()
            settled = step @ evidence.gram @ step < 0.1 * len(residual)
            if heard and settled and self.age < _WHITENING_LASTS:
                break
        self.age += 1
        return evidence, weights

    def upper_half(self, piece: Piece, weights: Array) -> Evidence | None:
        """The evidence from where a fluctuating current is above its mean."""
        levels = loops.block_moments(
            piece.current[-len(weights) * self.basis.block :], self.basis.block
        )[0]
        weights = weights * (levels > levels.mean())
        if not weights.any():
            return None
        return regress(*piece.whitened(self.whitening), self.basis.decays, weights)

    def _weigh(self, residual: Array, piece: Piece) -> Array:
        whitened = loops.fir(residual, self.whitening)
        order, rate = self.basis.order, self.basis.rate
        return noise.block_weights(residual[order:], whitened, piece.usable, rate)


def _shift(piece: Piece) -> float:
    basis = piece.basis
    voltage = np.diff(piece.voltage)
    current = np.diff(piece.current[basis.onset : -basis.lead])
    reach = min(round(_LONGEST_SHIFT * basis.rate), len(voltage) // 2)
    size = fft.next_fast_len(len(voltage) + reach, real=True)
    products = fft.irfft(fft.rfft(voltage, size) * fft.rfft(current, size).conj(), size)
    lags = np.arange(-reach, reach + 1)
    return lags[np.abs(products[lags]).argmax()] / basis.rate
