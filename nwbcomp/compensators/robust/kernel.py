"""Stage 1, the one pass over the samples: each window's normal equations for a free-form kernel.

    V(t) = constant + sum over k of h[k] I(t - k) + noise

The cell's own activity is slow and large while the electrode is fast, so both sides are whitened by
an autoregressive model of the residual, and disturbed moments are weighed down.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.monitor import MonitorNoise
from nwbcomp.compensators.robust.noise import block_weights, whitening_filter
from nwbcomp.compensators.robust.regression import NormalEquations, fir, regress
from nwbcomp.compensators.robust.samples import WindowSamples, cut_window
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False)
class Window:
    """The samples from `start` up to `stop` of one sweep.

    Attributes
    ----------
    centre : float
        The sample on which the information centres.
    current, spread : float
        The middle of the current's range, and its standard deviation.
    fluctuates : bool
        Whether the current moves all the time, and not only at edges.
    upper : NormalEquations or None
        The part of `equations` from where the current is above its mean, if that was taken.
    """

    sweep: int
    start: int
    stop: int
    centre: float
    current: float
    spread: float
    fluctuates: bool
    equations: NormalEquations
    upper: NormalEquations | None = None


@dataclass(eq=False)
class ScannedSweep:
    """What is kept of a sweep.

    Attributes
    ----------
    monitor : MonitorNoise or None
        The noise of a recorded current, if it was told from a stimulus.
    shifts : list of float
        In some windows, the lag in seconds at which the voltage moves most with the current.
    smoothness : list of float
        In those windows, the correlation of successive changes of the current. A filter raises it.
    """

    start: float
    duration: float
    lowpass: float | None
    monitor: MonitorNoise | None
    windows: list[Window] = field(default_factory=list)
    shifts: list[float] = field(default_factory=list)
    smoothness: list[float] = field(default_factory=list)


def scan_sweeps(sweeps: Sequence[Sweep], basis: Basis, seconds: float) -> list[ScannedSweep]:
    """Each sweep's windows, of about `seconds`, in which the current moves quickly."""
    # An odd stride also reaches both kinds of sweep in a protocol that alternates.
    stride = len(sweeps) // tuning.CHECKED_SWEEPS | 1
    return [_scan(sweep, k, basis, seconds, k % stride == 0) for k, sweep in enumerate(sweeps)]


def _scan(sweep: Sweep, index: int, basis: Basis, seconds: float, checked: bool) -> ScannedSweep:
    low, high = sweep.current.extent()
    monitor = MonitorNoise.of(sweep)
    # Gaussian noise alone spans twice this root, in standard deviations.
    if monitor and high - low < 3 * np.sqrt(2 * np.log(len(sweep))) * monitor.size:
        monitor = replace(monitor, roughness=0.0)  # Nothing stands out: it may be the stimulus.
    scan = ScannedSweep(sweep.start, len(sweep) / sweep.rate, sweep.lowpass, monitor)
    count = max(1, round(scan.duration / seconds))
    blocks = (len(sweep) - basis.before) // basis.block
    bounds = np.unique(np.linspace(0, max(blocks, 0), count + 1).astype(int)) * basis.block
    least_move = min(tuning.LEAST_MOVE_A, tuning.LEAST_MOVE_SHARE * (high - low))
    fitter, before, stride = _WindowFitter(basis), None, max(1, count // tuning.CHECKED_WINDOWS)
    for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
        samples, before = cut_window(sweep, basis, start, stop, before, monitor, least_move)
        if samples is None:
            continue
        equations, weights = fitter.fit(samples)
        information = weights * samples.moves
        centre = start + basis.block * (information @ np.arange(len(weights)) / information.sum())
        current = (samples.current.min() + samples.current.max()) / 2
        spread, upper = samples.block_currents[samples.usable, ::4].std(), None
        if checked and samples.fluctuates and len(scan.windows) % stride == 0:
            upper = fitter.upper_half(samples, weights)
        if checked and len(scan.shifts) < tuning.SHIFTS_PER_SWEEP:
            scan.shifts.append(_shift(samples))
            changes = np.diff(samples.current)
            scan.smoothness.append(changes[1:] @ changes[:-1] / (changes @ changes))
        scan.windows.append(
            Window(index, start, stop, centre, current, spread, samples.fluctuates, equations, upper)
        )
    return scan


class _WindowFitter:
    """Iteratively reweighted least squares, starting from the last window's kernel and noise."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.kernel = np.zeros(len(basis))
        self.whitening = np.concatenate([[1.0, -1.0], np.zeros(basis.order - 1)])
        self.age = tuning.WHITENING_LASTS

    def fit(self, samples: WindowSamples) -> tuple[NormalEquations, Array]:
        """The normal equations, and the weights of the blocks."""
        columns, moves = None, samples.moves
        for round_ in range(tuning.MOST_REWEIGHTINGS):
            residual = samples.residual(self.kernel)[1:]
            weights = self._weigh(residual, samples)
            if self.kernel.any() and (round_ or self.age >= tuning.WHITENING_LASTS):
                self.whitening = whitening_filter(residual, weights, self.basis.order)
                self.age, columns = 0, None
                weights = self._weigh(residual, samples)
            columns = columns or samples.whitened(self.whitening)
            equations = regress(*columns, self.basis.decays, weights)
            step = equations.solve() - self.kernel
            self.kernel += step
            # An edge that was fitted badly has little weight, so a small step alone proves nothing.
            heard = weights @ moves > tuning.HEARD_SHARE * weights.max() * moves.sum()
            settled = step @ equations.gram @ step < tuning.SETTLED_SHARE * len(residual)
            if heard and settled and self.age < tuning.WHITENING_LASTS:
                break
        self.age += 1
        return equations, weights

    def upper_half(self, samples: WindowSamples, weights: Array) -> NormalEquations | None:
        """The normal equations from where a fluctuating current is above its mean."""
        levels = samples.block_currents.mean(axis=1)
        weights = weights * (levels > levels.mean())
        if not weights.any():
            return None
        return regress(*samples.whitened(self.whitening), self.basis.decays, weights)

    def _weigh(self, residual: Array, samples: WindowSamples) -> Array:
        whitened = fir(residual, self.whitening)
        order, rate = self.basis.order, self.basis.rate
        return block_weights(residual[order:], whitened, samples.usable, rate)


def _shift(samples: WindowSamples) -> float:
    """The peak of the cross-correlation of the two signals' changes, away from sure spikes."""
    basis = samples.basis
    voltage = np.diff(samples.voltage)
    voltage[basis.order :] *= np.repeat(samples.usable, basis.block)
    current = np.diff(samples.current[basis.after : -basis.before])
    reach = min(round(tuning.LONGEST_SHIFT_S * basis.rate), len(voltage) // 2)
    size = fft.next_fast_len(len(voltage) + reach, real=True)
    products = fft.irfft(fft.rfft(voltage, size) * fft.rfft(current, size).conj(), size)
    lags = np.arange(-reach, reach + 1)
    return lags[np.abs(products[lags]).argmax()] / basis.rate
