"""The least-squares kernel from correlations, which are summed without keeping the samples.

The full kernel ``K`` minimises the error of ``V(n) = V_0 + sum over p of K(p) I(n - p)`` (Brette et
al. 2008), so it solves ``sum over p of <I(n - q) I(n - p)> K(p) = <I(n - q) V(n)>`` for each lag q.

The paper's regression is extended in two ways, because whatever it leaves unexplained correlates
with the noise stimulus by chance. First, the current from before the longest lag gets its own
regressors. Second, both signals pass through the same high-pass filter, which leaves ``K``
unchanged and removes the cell's slow activity.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from scipy import fft, linalg, signal

from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_MOST_FREE_TAPS = 512  # The time to solve grows as the cube of this. It allows 20 ms at 25 kHz.
_KNOTS = 128  # A longer kernel has this many free samples, and as many knots after them.
_MOST_TAPS = 50_000  # The basis alone then takes 100 MB.
_WEAKEST_SHARE = 1e-11  # The current does not excite eigenvalues below this share of the largest.
# These time constants for the older current, in kernel lengths, can follow any membrane's decay.
_OLDER_LENGTHS = np.array([0.5, 2, 8])
_MOST_DECAYS = 50  # An exponential is held after this many time constants, since underflow is slow.
# A membrane's activity falls with frequency up to about this corner. White noise dominates above.
_HIGH_PASS_S = 2e-4
_STEADY_PARTS = 10  # A noise stimulus changes within the first tenth of a kernel's length.


def lag_basis(count: int) -> Array:
    """Return the shapes, as columns, from which a kernel of `count` samples is made.

    Each kernel sample is free, as in the papers, unless a high sampling rate gives very many. Then
    the later samples, where a kernel is smooth, are interpolated.
    """
    if count > _MOST_TAPS:
        raise InputError(
            f"The kernel's length amounts to {count} samples, and the limit is {_MOST_TAPS}. Give "
            "about one membrane time constant, such as 20 ms."
        )
    if count <= _MOST_FREE_TAPS:
        return np.eye(count)
    knots = np.r_[:_KNOTS, np.geomspace(_KNOTS, count - 2, _KNOTS).round(), count - 1]
    return np.column_stack([np.interp(np.arange(count), knots, one) for one in np.eye(len(knots))])


@dataclass(frozen=True, eq=False)
class KernelEquations:
    """Normal equations of a voltage on lagged currents, without means. They can be summed."""

    gram: Array = field(default_factory=lambda: np.zeros(1))
    moments: Array = field(default_factory=lambda: np.zeros(1))
    energy: float = 0.0
    rows: int = 0

    def __add__(self, other: "KernelEquations") -> "KernelEquations":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return KernelEquations(*(ours + theirs for ours, theirs in pairs))

    def of_combinations(self, shapes: Array) -> "KernelEquations":
        """Return the regression on the weighted sums of regressors in the columns of `shapes`."""
        return replace(self, gram=shapes.T @ self.gram @ shapes, moments=self.moments @ shapes)

    def given_the_others(self, kept: np.ndarray) -> "KernelEquations":
        """Return the regression on the regressors marked in `kept`, with the others fitted too."""
        inverse, cross = _invert(self.gram[~kept][:, ~kept]), self.gram[kept][:, ~kept]
        others = inverse @ self.moments[~kept]
        return KernelEquations(
            self.gram[kept][:, kept] - cross @ inverse @ cross.T,
            self.moments[kept] - cross @ others,
            self.energy - self.moments[~kept] @ others,
            self.rows,
        )

    def solve(self) -> Array:
        """Return the coefficients, with zero for components that the current does not excite."""
        return _invert(self.gram) @ self.moments


def kernel_equations(sweeps: Iterable[Sweep], basis: Array) -> KernelEquations:
    """Return the normal equations of all `sweeps`, for a kernel that is made of `basis`."""
    count, history = basis.shape[1], len(basis) - 1
    size = count + len(_OLDER_LENGTHS)
    total = KernelEquations(np.zeros((size, size)), np.zeros(size))
    for sweep in sweeps:
        if len(sweep) <= history:
            continue
        chunks = _high_passed(sweep)
        voltage, current = next(chunks)
        # A current that starts out steady was presumably so before. Otherwise the first voltages
        # follow from an unknown past, and are left out.
        unknown = history if current[: history // _STEADY_PARTS + 2].any() else 0
        sums = _Correlations(basis, current[:history] if unknown else np.zeros(history))
        for chunk in chain([(voltage[unknown:], current[unknown:])], chunks):
            sums.add(*chunk)
        total += sums.equations()
    return total.given_the_others(np.arange(size) < count)


def _high_passed(sweep: Sweep) -> Iterator[tuple[Array, Array]]:
    """Yield the high-pass filtered voltage and current, chunk by chunk."""
    pole, state = np.exp(-1 / (_HIGH_PASS_S * sweep.rate)), np.zeros((2, 1))
    first = np.array([sweep.voltage[:1], sweep.current[:1]])
    for chunk in zip(sweep.voltage.chunks(), sweep.current.chunks(), strict=True):
        (voltage, current), state = signal.lfilter([1, -1], [1, -pole], chunk - first, zi=state)
        yield voltage, current


class _Correlations:
    """The running sums of one unbroken stretch of recording.

    The regressors are the columns of `basis` applied to the recent current, and then the older
    current through each exponential. `past` is the current before the first voltage, and is one
    sample shorter than the kernel.
    """

    def __init__(self, basis: Array, past: Array) -> None:
        self._basis, self._head, self._tail = basis, past.copy(), past
        self._auto = _correlate(np.r_[np.zeros(len(past)), past], past[None])[0]
        self._decays = np.exp(-1 / (_OLDER_LENGTHS * len(basis)))
        self._states, self._rows = np.zeros((len(self._decays), 1)), 0
        # This counts the signals other than the current, as `add` lists them.
        count = 2 * len(self._decays) + 2
        self._cross, self._products = np.zeros((count, len(basis))), np.zeros((count, count))

    def add(self, voltage: Array, current: Array) -> None:
        """Add the next samples to the sums."""
        recent, older = np.r_[self._tail, current], np.empty((len(self._decays), len(current)))
        for k, decay in enumerate(self._decays):
            older[k], self._states[k] = signal.lfilter(
                [0, 1 - decay], [1, -decay], recent[: len(current)], zi=self._states[k]
            )
        # What flowed before the recording decays by the same exponentials, from unknown sizes.
        decayed = np.outer(np.log(self._decays), self._rows + np.arange(len(current)))
        unrecorded = np.exp(np.maximum(decayed, -_MOST_DECAYS))
        others = np.vstack([older, voltage, unrecorded, np.ones(len(current))])
        self._auto += _correlate(recent, current[None])[0]
        self._cross += _correlate(recent, others)
        self._products += others @ others.T
        self._tail = recent[len(current) :]
        self._rows += len(current)

    def equations(self) -> KernelEquations:
        """Return the exact normal equations.

        The paper's Toeplitz matrix holds for a current that begins and ends at zero. Any other
        current adds rows at both ends for which there is no voltage, and these rows are removed.
        """
        basis, count = self._basis, len(self._head)
        ends = np.vstack(
            [
                signal.fftconvolve(self._head[:, None], basis, axes=0)[:count],
                signal.fftconvolve(self._tail[:, None], basis, axes=0)[count:],
            ]
        )
        lagged = basis.T @ linalg.matmul_toeplitz(self._auto, basis) - ends.T @ ends
        cross = self._cross @ basis
        sums = np.block([[lagged, cross.T], [cross, self._products]])
        # The unknown sizes and the offset belong to this stretch alone, so they are eliminated
        # before stretches are added.
        own = len(lagged) + len(self._decays) + 1
        sums = sums[:own, :own] - sums[:own, own:] @ _invert(sums[own:, own:]) @ sums[own:, :own]
        return KernelEquations(sums[:-1, :-1], sums[-1, :-1], sums[-1, -1], self._rows)


def _correlate(recent: Array, signals: Array) -> Array:
    """Return the correlation of each row of `signals` with the `recent` current at each lag."""
    size, lags = fft.next_fast_len(len(recent), real=True), len(recent) - signals.shape[1] + 1
    spectrum = fft.rfft(recent, size)
    return np.array(
        [
            fft.irfft(spectrum * fft.rfft(row, size).conj(), size)[:lags][::-1].copy()
            for row in signals
        ]
    )


def _invert(gram: Array) -> Array:
    scales = np.sqrt(np.abs(np.diag(gram))) + 1e-30
    scale = np.outer(scales, scales)
    return np.linalg.pinv(gram / scale, _WEAKEST_SHARE, hermitian=True) / scale
