"""Stage 1: one pass over the samples gives each window's normal equations for a free-form kernel.

    V(t) = constant + sum over k of h[k] I(t - k) + noise

The cell's own activity is slow and large while the electrode is fast, so both sides are whitened by
an autoregressive model of the residual, and disturbed samples get less weight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.noise import block_weights, in_sure_spikes, whitening_filter
from nwbcomp.compensators.robust.regression import (
    Basis,
    NormalEquations,
    low_pass_matrices,
    low_passes,
    regress,
    toeplitz,
)
from nwbcomp.compensators.robust.windows import WindowSpan, choose_windows
from nwbcomp.core.filtering import bin_means, frames, hold_over_gaps
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.stimulus import stimulus_of, with_stimulus


@dataclass(frozen=True, eq=False)
class WindowSamples:
    """A window's samples, preceded by as many as the kernel and the whitening reach back.

    Attributes
    ----------
    rows : ndarray
        For each block, everything that affects it: the exponentials' states and the current, both
        minus the current's first sample, and the voltage. Every filter is a matrix that acts on
        these rows.
    usable : ndarray of bool
        Whether each block is clear of gaps, unmistakable spikes and the sweep's start.
    moves : ndarray
        The mean square change of the current from sample to sample, in each usable block.
    """

    basis: Basis
    voltage: Array
    current: Array
    rows: Array
    usable: np.ndarray
    moves: Array

    @property
    def own_current(self) -> Array:
        """The window's own current, without what precedes and follows it."""
        basis = self.basis
        return self.current[basis.order + basis.after + 1 : -basis.before]

    @property
    def spread(self) -> float:
        """The standard deviation of the current in the usable blocks."""
        blocks = self.own_current.reshape(-1, self.basis.block)
        some = blocks.T[:: tuning.SPREAD_STRIDE].compress(self.usable, axis=1).ravel()
        some -= some.sum() / len(some)
        return math.sqrt(some @ some / len(some))

    @cached_property
    def fluctuates(self) -> bool:
        """Whether the current moves all the time, and not only at edges."""
        count = np.count_nonzero(self.usable)
        least = tuning.STILL_SHARE * self.moves.sum() / count
        return bool(np.count_nonzero(self.moves > least) > count / 2)

    def residual(self, kernel: Array) -> Array:
        """Return the voltage that `kernel` leaves unexplained."""
        matrix, reach = self._to_residual(kernel), self.basis.order + 1
        own = self.rows @ matrix[:, reach:]
        residual = np.concatenate([self.rows[0] @ matrix[:, :reach], own.ravel()])
        return residual - residual.mean()

    def weights(self, kernel: Array, whitening: "_Whitening") -> Array:
        """Return the blocks' weights, computed from the residual that `kernel` leaves."""
        filtered = self.rows @ (self._to_residual(kernel) @ whitening.of_residual)
        squares = np.einsum("bn,bn->b", filtered[:, 2:], filtered[:, 2:]) / self.basis.block
        return block_weights(filtered[:, 0], filtered[:, 1], squares, self.usable, self.basis)

    def _to_residual(self, kernel: Array) -> Array:
        """Return the matrix that maps a row to the residual at each of its voltage samples."""
        basis, count = self.basis, self.basis.order + 1 + self.basis.block
        states, matrix = (
            len(basis.decays),
            np.eye(self.rows.shape[1], count, count - self.rows.shape[1]),
        )
        matrix[states + 1 : -count] = toeplitz(-kernel[: basis.taps], count)
        matrix[: states + count] -= (
            kernel[basis.taps :] @ low_pass_matrices(basis.decays, count)
        ).T
        return matrix


class _Whitening:
    """A whitening filter, as the matrices that apply it to the rows of `WindowSamples`."""

    def __init__(self, taps: Array, basis: Basis) -> None:
        self._of_states = (taps[::-1] @ low_pass_matrices(basis.decays, len(taps)).swapaxes(0, 1)).T
        self._of_current = toeplitz(taps, basis.block + basis.taps)
        self._of_voltage = toeplitz(taps, basis.block)
        #: This matrix gives a block's mean, its whitened mean and its whitened samples.
        self.of_residual = np.zeros((len(taps) + basis.block, 2 + basis.block))
        self.of_residual[len(taps) :, 0] = 1 / basis.block
        self.of_residual[1:, 1] = self._of_voltage.mean(axis=1)
        self.of_residual[1:, 2:] = self._of_voltage

    def apply(self, rows: Array) -> Array:
        """Return the whitened rows, in the form that `regress` takes."""
        (early, states), (source, width) = self._of_states.shape, self._of_current.shape
        target, block = self._of_voltage.shape
        whitened = np.empty((len(rows), states + width + block + 1))
        np.matmul(rows[:, :early], self._of_states, out=whitened[:, :states])
        current = rows[:, states + 1 : states + 1 + source]
        np.matmul(current, self._of_current, out=whitened[:, states : states + width])
        np.matmul(rows[:, -target:], self._of_voltage, out=whitened[:, -block - 1 : -1])
        whitened[:, -1] = 1
        return whitened


def cut_window(
    sweep: Sweep,
    basis: Basis,
    span: WindowSpan,
    before: Array | None = None,
    least_move: float = 0.0,
) -> tuple[WindowSamples | None, Array]:
    """Return the samples of `span`, or None unless the current moves by more than `least_move`.

    The second return value is the state of the exponentials, which the next window takes as
    `before`.
    """
    start, stop = span.start, span.stop
    first = start - basis.order - 1
    voltage = sweep.voltage.padded(first, stop)
    current = sweep.current.padded(first - basis.after, stop + basis.before)
    usable = np.ones((stop - start) // basis.block, bool)
    reach = tuning.UNKNOWN_PAST_S * basis.rate + basis.order + basis.after
    settling = math.ceil(reach / basis.block)
    usable[: max(math.ceil((reach - start) / basis.block), 0)] = False
    if math.isnan(voltage @ voltage + current @ current):
        missing = np.isnan(voltage + current[basis.taps :] + current[: len(voltage)])
        blocks = np.unique((np.flatnonzero(missing) - basis.order - 1) // basis.block)
        usable[np.clip(blocks[:, None] + np.arange(-1, settling), 0, len(usable) - 1)] = False
        voltage, current = hold_over_gaps(voltage), hold_over_gaps(current)
    own = basis.order + 1
    if not span.is_edge:
        usable &= ~in_sure_spikes(
            voltage[own:], current[own + basis.after :], basis.block, basis.rate
        )
    if before is None:
        remembered = min(round(tuning.MEMORY_S * basis.rate), start) // basis.block + 1
        past = first - basis.after - remembered * basis.block
        earlier = hold_over_gaps(sweep.current.padded(past, first - basis.after))
        before = low_passes(
            earlier, basis.decays, np.full(len(basis.decays), earlier[0]), basis.block
        )[:, -1]
    states = low_passes(current[: stop - start], basis.decays, before, basis.block)
    after = states[:, -1].copy()
    changes = np.diff(current[basis.order + basis.after : -basis.before])
    moves = bin_means(changes**2, basis.block) * usable
    moving = math.sqrt(moves.max()) * basis.block > least_move
    if not moving or np.count_nonzero(usable) < tuning.LEAST_BLOCKS:
        return None, after
    rows = np.concatenate(
        [
            states.T[:-1] - current[0],
            frames(current - current[0], own + basis.block + basis.taps, basis.block),
            frames(voltage, own + basis.block, basis.block),
        ],
        axis=1,
    )
    return WindowSamples(basis, voltage, current, rows, usable, moves), after


@dataclass(frozen=True, eq=False)
class ScannedWindow:
    """The information about the kernel in one `span` of a sweep.

    Attributes
    ----------
    centre : float
        The sample on which the information centres.
    current, spread : float
        The middle of the current's range, and its standard deviation.
    fluctuates : bool
        Whether the current moves all the time, and not only at edges.
    upper : NormalEquations or None
        The part of `equations` where the current is above its mean, if that part was computed.
    """

    sweep: int
    span: WindowSpan
    centre: float
    current: float
    spread: float
    fluctuates: bool
    equations: NormalEquations
    upper: NormalEquations | None = None


@dataclass(eq=False)
class ScannedSweep:
    """The summary that is kept of a sweep.

    Attributes
    ----------
    height : float
        The current's largest departure from its starting value, with its sign.
    lowpass, bridge : float or None
        The filter and the bridge setting that the sweep's file states.
    is_recorded, is_shifted : bool
        Whether the current shows a monitor's noise, and whether it had to be aligned.
    smoothness : list of float
        The correlation of successive changes of the current, in a few windows. A filter raises this
        correlation.
    """

    start: float
    duration: float
    height: float
    lowpass: float | None
    bridge: float | None
    is_recorded: bool
    is_shifted: bool
    windows: list[ScannedWindow] = field(default_factory=list)
    smoothness: list[float] = field(default_factory=list)


def scan_sweeps(sweeps: Sequence[Sweep], basis: Basis, seconds: float) -> list[ScannedSweep]:
    """Scan each sweep for windows, of about `seconds`, in which the current changes quickly."""
    # An odd stride also reaches both kinds of sweep in a protocol that alternates.
    stride = len(sweeps) // tuning.CHECKED_SWEEPS | 1
    fitter = _WindowFitter(basis)
    return [_scan(sweep, k, fitter, seconds, k % stride == 0) for k, sweep in enumerate(sweeps)]


def _scan(
    sweep: Sweep, index: int, fitter: "_WindowFitter", seconds: float, checked: bool
) -> ScannedSweep:
    sweep, basis = with_stimulus(sweep), fitter.basis
    stimulus = stimulus_of(sweep)
    low, high = sweep.current.extent()
    rest = stimulus.epochs[0].start
    height = float(np.nan_to_num(max(low - rest, high - rest, key=abs)))
    stated = sweep.lowpass, sweep.stated_bridge, stimulus.noise > 0, bool(sweep.shift)
    scan = ScannedSweep(sweep.start, len(sweep) / sweep.rate, height, *stated)
    spans = choose_windows(sweep, stimulus, basis, seconds)
    least_move = min(tuning.LEAST_MOVE_A, tuning.LEAST_MOVE_SHARE * (high - low))
    state, done, stride = None, 0, max(1, len(spans) // tuning.CHECKED_WINDOWS)
    for span in spans:
        samples, state = cut_window(
            sweep, basis, span, state if span.start == done else None, least_move
        )
        done = span.stop
        if samples is None:
            continue
        equations, weights = fitter.fit(samples)
        information = weights * samples.moves
        centre = span.start + basis.block * (
            information @ np.arange(len(weights), dtype=float) / information.sum()
        )
        current = (samples.current.min() + samples.current.max()) / 2
        spread, upper = samples.spread, None
        if checked and samples.fluctuates and len(scan.windows) % stride == 0:
            upper = fitter.upper_half(samples, weights)
        if checked and len(scan.smoothness) < tuning.FEWEST_COMPARED:
            changes = np.diff(samples.current)
            scan.smoothness.append(float(changes[1:] @ changes[:-1] / (changes @ changes)))
        scan.windows.append(
            ScannedWindow(
                index, span, centre, current, spread, samples.fluctuates, equations, upper
            )
        )
    return scan


class _WindowFitter:
    """Iteratively reweighted least squares, starting from the last window's kernel and noise."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.kernel = np.zeros(len(basis))
        self.whitening = _Whitening(np.concatenate([[1, -1], np.zeros(basis.order - 1)]), basis)
        self.age = tuning.WHITENING_LASTS

    def fit(self, samples: WindowSamples) -> tuple[NormalEquations, Array]:
        """Return the window's normal equations and the weights of its blocks."""
        basis, moves = self.basis, samples.moves
        for round_ in range(tuning.MOST_REWEIGHTINGS):
            weights = samples.weights(self.kernel, self.whitening)
            renews = (round_ or self.age >= tuning.WHITENING_LASTS) and self.kernel.any()
            if renews:
                taps = whitening_filter(samples.residual(self.kernel)[1:], weights, basis.order)
                self.whitening, self.age = _Whitening(taps, basis), 0
                weights = samples.weights(self.kernel, self.whitening)
            if renews or not round_:
                self._rows = self.whitening.apply(samples.rows)
            equations = regress(self._rows, basis.block, basis.decays, weights)
            step = equations.solve() - self.kernel
            self.kernel += step
            # An edge that was fitted badly has little weight, so a small step alone proves nothing.
            heard = weights @ moves > tuning.HEARD_SHARE * weights.max() * moves.sum()
            gain = step @ equations.gram @ step / (len(samples.voltage) - 1)
            if heard and gain < tuning.SETTLED_SHARE and self.age < tuning.WHITENING_LASTS:
                break
        self.age += 1
        return equations, weights

    def upper_half(self, samples: WindowSamples, weights: Array) -> NormalEquations | None:
        """Return the last fitted window's equations for where the current is above its mean."""
        levels = bin_means(samples.own_current, self.basis.block)
        weights = weights * (levels > levels.mean())
        if not weights.any():
            return None
        return regress(self._rows, self.basis.block, self.basis.decays, weights)
