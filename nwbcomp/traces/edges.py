"""The voltage's response to the current's abrupt changes: steps, or each sample of a noise.

A bridge is balanced on this response. It assumes no circuit, so the other published methods use it
to check their stimulus and their result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array
from nwbcomp.traces.spike_mask import near_tall_peaks

#: The current's changes are measured over this many seconds, which span a filtered edge.
PACE = 5e-4
# Rows span from before an edge, for the baseline, to after it, for the cell's charging. Each span
# is given in seconds, and as a least number of samples.
_BEFORE_S, _LEAST_BEFORE, _AFTER_S, _LEAST_AFTER = 2e-3, 4, 8e-3, 12
_MEMORY_S = 60e-3  # The cell still responds to a current this old.
_LEAD_SAMPLES = 2  # A monitored current can trail the voltage by this many samples.
# The kernel has a column for each early lag, and wider ones up to `_AFTER_S` and to `_MEMORY_S`.
_SINGLE_LAGS, _MIDDLE_LAGS, _LATE_LAGS = 7, 14, 4
_MOST_ROWS, _LEAST_RUNS = 40_000, 4  # These limit the memory, but keep a few whole edges per chunk.
_LEAST_PARTS = 4  # With fewer sweeps, each is cut into parts that can be compared.
_LEAST_EDGE_SHARE = 1 / 50  # An edge below this fraction of the largest is not worth using.
_ROUNDING_SHARE = 1e-9  # A smaller change of the current is a rounding error.
# The power of the current's second differences over that of its changes is 2 for steps and filtered
# noise, and has this value for a sine of 160 Hz.
_LEAST_BEND = 0.25
# No samples are left out around spikes if they would be over this fraction of the trace, or if no
# edge of this relative size would remain.
_MOST_MASKED_SHARE, _LEAST_UNMASKED_SHARE = 0.5, 1 / 20

_REWEIGHTINGS = 5  # More rounds cost time, and change the weights little.
# A row's weight is halved where the residual power over this many rows is this many times usual.
_POWER_ROWS, _HALVING_POWER = 9, 4
# These floors avoid a division by zero for a noise-free or flat signal, and set the design's rank.
_LEAST_A, _LEAST_POWER_V2, _LEAST_FALL_OHMS, _RANK_SHARE = 1e-18, 1e-12, 1e-9, 1e-13

# The time constant is measured over a fall by this factor, which is above the noise.
_FALL_FACTOR = 5
_SETTLING_TIME_CONSTANTS = 5  # Under 1% of the electrode's charging is left by then.
_LEAST_SETTLING_S = 5e-4  # Amplifiers ring, and pipettes have slower components, for this long.
_USUAL_TIME_CONSTANT_S = 1e-4  # This is the time constant of 25 MOhm and 4 pF.
_LARGEST_CAPACITANCE_F = 40e-12  # A larger capacitance belongs to the cell, and not to a pipette.
# The parabola ends at this multiple of its start. A longer one averages more noise, but fits the
# cell worse.
_PARABOLA_REACH = 3


@dataclass(frozen=True, eq=False)
class Edges:
    """The samples around the edges of one electrode's sweeps, as the rows of a regression.

    Attributes
    ----------
    lags : ndarray
        The bounds of the ranges of lags, in samples, that the columns of `currents` sum over.
    currents, increments : ndarray
        For each row, the recent current and the voltage's change since the sample before.
    parts : ndarray
        The sweep, and the part of that sweep, that each row is from.
    sizes : ndarray
        The size of the edge that each row is near.
    lengths : list of int
        The number of samples in each sweep.
    """

    rate: float
    lags: np.ndarray
    currents: Array
    increments: Array
    parts: np.ndarray
    sizes: Array
    lengths: list[int]

    @classmethod
    def of(cls, sweeps: Sequence[Sweep]) -> "Edges":
        """Collect a limited number of rows, or raise an error if the current has no edges."""
        rate = sweeps[0].rate
        after = max(round(_AFTER_S * rate), _LEAST_AFTER)
        later = np.geomspace(after, max(_MEMORY_S * rate, 2 * after), _LATE_LAGS)
        middle = np.geomspace(_SINGLE_LAGS, after, _MIDDLE_LAGS)
        lags = np.unique(np.r_[-_LEAD_SAMPLES:_SINGLE_LAGS, middle, later].round()).astype(int)
        chunks, lengths = [], []
        for index, sweep in enumerate(sweeps):
            lengths.append(len(sweep))
            bounds = np.linspace(0, len(sweep), -(-_LEAST_PARTS // len(sweeps)) + 1)
            for rows, *columns in _rows(sweep, lags, after, _MOST_ROWS // len(sweeps)):
                part = np.searchsorted(bounds, rows, side="right") - 1
                chunks.append((*columns, np.c_[np.full(len(rows), index), part]))
        if chunks:
            sizes, bends, currents, increments, parts = (
                np.concatenate(column) for column in zip(*chunks, strict=True)
            )
            kept = sizes > _LEAST_EDGE_SHARE * sizes.max()
            change, bend = np.sum(bends[kept] ** 2, axis=0)
            if bend > _LEAST_BEND * change and kept.sum() >= 2 * len(lags):
                return cls(
                    rate, lags, currents[kept], increments[kept], parts[kept], sizes[kept], lengths
                )
        raise EstimationError(
            "The current changes too slowly or too briefly to separate the electrode from the "
            "cell, so this stimulus cannot reveal the electrode. Use a recording with steps or "
            "noise, or estimate the electrode from a calibration sweep."
        )

    def without(self, sweeps: Sequence[int]) -> "Edges":
        """Return the edges without the rows of these `sweeps`."""
        kept = ~np.isin(self.parts[:, 0], sweeps)
        columns = self.currents, self.increments, self.parts, self.sizes
        currents, increments, parts, sizes = (column[kept] for column in columns)
        return Edges(self.rate, self.lags, currents, increments, parts, sizes, self.lengths)

    def response(self, rows: np.ndarray | slice = slice(None)) -> "StepResponse":
        """Regress the `rows`, weighting down stretches that the current leaves unexplained."""
        increments = self.increments[rows]
        scale = np.sqrt(np.mean(self.currents[rows] ** 2, axis=0)) + _LEAST_A
        design = np.c_[self.currents[rows] / scale, np.ones(len(increments))]
        weights = np.ones(len(increments))
        for _ in range(_REWEIGHTINGS):
            weighted = design.T * weights
            inverse = np.linalg.pinv(weighted @ design, _RANK_SHARE, hermitian=True)
            residuals = increments - design @ (inverse @ (weighted @ increments))
            used = weights
            power = np.abs(ndimage.uniform_filter1d(residuals**2, _POWER_ROWS))
            weights = 1 / (1 + power / (_HALVING_POWER * np.median(power) + _LEAST_POWER_V2))
        # The coefficients are the kernel's slopes, and two running sums turn them into a step
        # response.
        slopes = np.repeat(np.diag(1 / scale), np.diff(self.lags), axis=0)
        span = _LEAD_SAMPLES + max(round(_AFTER_S * self.rate), _LEAST_AFTER)
        summing = slopes[:span].cumsum(axis=0).cumsum(axis=0)[_LEAD_SAMPLES:] @ inverse[:-1]
        values = summing @ (weighted @ increments)
        return StepResponse(self.rate, values, summing, design.T * used**0.5, residuals * used**0.5)


@dataclass(frozen=True, eq=False)
class StepResponse:
    """The response of electrode and cell to a unit step, in ohms at each sample from its onset."""

    rate: float
    values: Array
    _summing: Array
    _design: Array
    _residuals: Array

    @cached_property
    def charging(self) -> tuple[int, float]:
        """The sample at which the electrode charges fastest, and its time constant in samples."""
        kernel = np.diff(self.values, prepend=0)
        # The electrode is sought in the first quarter, and the second shows the cell's slope.
        excess = kernel - np.median(kernel[len(kernel) // 4 : len(kernel) // 2])
        peak = int(np.argmax(excess[: len(kernel) // 4]))
        level = excess[peak] / _FALL_FACTOR
        fallen = peak + max(int(np.argmax(excess[peak:] <= level)), 1)
        upper, lower = excess[fallen - 1 : fallen + 1]
        crossing = fallen - np.clip((level - lower) / max(upper - lower, _LEAST_FALL_OHMS), 0, 1)
        constant = (crossing - peak) / np.log(_FALL_FACTOR)
        # An electrode that is too fast to resolve, or hidden by a bridge, is assumed to be usual.
        visible = fallen > peak + 1 and excess[peak] * self.rate > 1 / _LARGEST_CAPACITANCE_F
        return peak, constant if visible else min(constant, _USUAL_TIME_CONSTANT_S * self.rate)

    def extrapolation(self, settling: float | None = None) -> Array:
        """Return the weights that turn `values` into the jump at the edge.

        The weights fit a parabola to the cell's charging once the electrode has settled, and
        extrapolate it back to the moment at which the current reached the cell.
        """
        peak, constant = self.charging
        settled = max(peak + _SETTLING_TIME_CONSTANTS * constant, _LEAST_SETTLING_S * self.rate)
        first = round(settled if settling is None else settling * self.rate)
        first = int(np.clip(first, 2, len(self.values) // 2))
        times = np.arange(first, min(_PARABOLA_REACH * first + 2, len(self.values)))
        arrival = min(peak - 1 + 2 * constant, first / 2)
        weights = np.zeros(len(self.values))
        weights[times] = np.vander([arrival], 3) @ np.linalg.pinv(np.vander(times, 3))
        return weights

    def error(self, weights: Array) -> float:
        """Return the standard error of ``weights @ values``, for noise of any spectrum.

        The error is the spread of the same regression applied to its residuals, shifted in time.
        """
        size = fft.next_fast_len(len(self._residuals), real=True)
        influence = fft.rfft(weights @ self._summing @ self._design, size)
        return float(np.std(fft.irfft(influence.conj() * fft.rfft(self._residuals, size), size)))

    def electrode_taps(self, weights: Array) -> Array:
        """Return the electrode's rough kernel: the response until it settles, minus the cell's."""
        times = np.flatnonzero(weights)
        cell = np.polyval(np.polyfit(times, self.values[times], 2), np.arange(times[0]))
        cell -= weights @ self.values
        own = self.values[: times[0]] - (np.maximum(cell, 0) if cell[-1] > 0 else 0)
        return np.diff(own, prepend=0, append=weights @ self.values)


def changes(current: Array, rate: float) -> Array:
    """Return the current's change at each sample within the last `PACE` seconds."""
    pace = max(round(PACE * rate), 1)
    return np.r_[np.zeros(min(pace, len(current))), current[pace:] - current[:-pace]]


def _rows(sweep: Sweep, lags: np.ndarray, after: int, most: int) -> Iterator[tuple[Array, ...]]:
    """Yield each chunk's sample numbers, edge sizes, bends, currents and increments."""
    before, pace = (
        max(round(_BEFORE_S * sweep.rate), _LEAST_BEFORE),
        max(round(PACE * sweep.rate), 1),
    )
    run, history = before + after, lags[-1] + 1
    for start in range(1, len(sweep), CHUNK):
        stop = min(start + CHUNK, len(sweep))
        current = sweep.current.padded(start - history, stop + before)
        level = np.abs(current).max()
        current -= sweep.current[:1]
        change = changes(current, sweep.rate)
        voltage = sweep.voltage[start - 1 : stop]
        sizes, spiking = np.abs(change), near_tall_peaks(voltage[1:], sweep.rate)
        # A monitored current may jump with each spike. But if no other edge is left, the apparent
        # spikes were the electrode's response to strong pulses.
        own = sizes[history:-before]
        spiking &= (
            spiking.mean() < _MOST_MASKED_SHARE
            and np.max(own * ~spiking) > _LEAST_UNMASKED_SHARE * own.max()
        )
        own[spiking] = 0
        reach = run - pace
        sizes = ndimage.maximum_filter1d(sizes, reach, origin=reach // 2 - before)[history:-before]
        least = max(_LEAST_EDGE_SHARE * sizes.max(), _ROUNDING_SHARE * level)
        rows = np.flatnonzero((sizes > least) & ~spiking)
        quota = max(most * (stop - start) // len(sweep), _LEAST_RUNS * run)
        rows = rows[np.arange(len(rows)) // run % max(-(-len(rows) // quota), 1) == 0]
        if len(rows):
            places = rows + history
            bends = np.c_[change[places], change[places] - change[places - pace]]
            sums = -np.diff(np.cumsum(current)[places[:, None] - lags])
            increments = np.diff(voltage)[rows]
            yield rows + start, sizes[rows], bends, sums, increments
