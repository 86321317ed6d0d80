"""The first milliseconds of the response to a step, measured from any current that changes fast."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array

#: How many points of a response precede the step: a monitor of the current can lag the voltage.
LEAD = 3

_LENGTH = 4e-3
_RATE = 1e4
_BEFORE_SPIKE, _AFTER_SPIKE = 4e-3, 15e-3
# Of more rows than this, runs are taken at even distances.
_MOST_ROWS, _RUN = 5000, 250
# Where the current changes less than this share of its most, there is little to learn.
_ACTIVE_SHARE = 0.03
_MONITOR_NOISE, _NEAR, _FAR = 30e-12, 0.4e-3, 3e-3


@dataclass(frozen=True, eq=False)
class EdgeResponse:
    """The change of voltage per ampere after a step of current, in ohms.

    Attributes
    ----------
    interval : float
        Seconds between the points, of which `LEAD` precede the step.
    raw, compensated : ndarray
        The response of either trace.
    covariance : ndarray
        That of `compensated`, from the noise in the trace.
    current : ndarray
        The current that it was measured with, at the same interval and with gaps.
    """

    interval: float
    raw: Array
    compensated: Array
    covariance: Array
    current: Array

    @property
    def times(self) -> Array:
        """Seconds from the step."""
        return (np.arange(len(self.raw), dtype=np.float64) - LEAD) * self.interval


def edge_response(
    sweep: Sweep, potential: Trace, peaks: np.ndarray, span: slice
) -> EdgeResponse | None:
    """Regress the changes of voltage in `span` on those of the current, away from spike `peaks`.

    No shape is assumed. The result is None if the current does not change there.
    """
    size = max(int(sweep.rate / _RATE + 1e-3), 1)
    interval, amperes = size / sweep.rate, sweep.current[span]
    count = LEAD + max(round(_LENGTH / interval), 1)
    if len(amperes) < 3 * count * size or not np.fmax.reduce(amperes) > np.fmin.reduce(amperes):
        return None
    current = _binned(amperes, size, [0])
    floor, noisy = _floor(current, interval)
    fluctuating = floor > 0 and not noisy
    # An edge in the middle of a bin leaves the fastest part of the response undetermined, so edges
    # are binned a second time, half a bin later.
    phases = [0] if fluctuating or size == 1 else [0, size // 2]
    current = _binned(amperes, size, phases)
    changes = np.diff(current)
    volts = _without_spikes(potential[span], peaks - span.start, sweep.rate)
    # Row n is the change from bin n + count - LEAD - 1 to the next.
    raw, compensated = (
        np.diff(_binned(samples, size, phases))[count - LEAD - 1 : -LEAD]
        for samples in (sweep.voltage[span], volts)
    )
    usable = ~np.isnan(raw + compensated) & (_running_sum(np.isnan(changes), count) == 0)
    changes[~_edges(current, floor, interval) if noisy else np.isnan(changes)] = 0
    rows = _active_rows(changes, usable, count)
    if len(rows) < count * len(phases):
        return None
    design = sliding_window_view(changes, count)[:, ::-1][rows]
    measured, many = np.column_stack([raw[rows], compensated[rows]]), len(rows) > 20 * count
    if fluctuating and many:
        # The cell is still answering the earlier current, on which the later changes depend.
        earlier = current[rows] - current[rows].mean()
        earlier /= max(np.linalg.norm(earlier), 1e-30)
        design -= np.outer(earlier, earlier @ design)
        measured -= np.outer(earlier, earlier @ measured)
    powers, axes = np.linalg.eigh(design.T @ design)
    root = axes / np.sqrt(np.maximum(powers, 1e-9 * powers[-1])) @ axes.T
    taps = root @ root @ (design.T @ measured)
    noise = measured[:, 1] - design @ taps[:, 1]
    if not many:
        noise = np.append(noise, compensated[usable & _ahead_of(rows, 5 * count, len(usable))])
    spread = np.cumsum(root, axis=0)
    covariance = len(phases) * spread @ linalg.toeplitz(_autocovariance(noise, count)) @ spread.T
    steps = np.cumsum(taps, axis=0)
    return EdgeResponse(interval, steps[:, 0], steps[:, 1], covariance, current)


def _without_spikes(volts: Array, peaks: np.ndarray, rate: float) -> Array:
    before, after = round(_BEFORE_SPIKE * rate), round(_AFTER_SPIKE * rate)
    for peak in peaks[(peaks > -after) & (peaks < len(volts) + before)]:
        volts[max(peak - before, 0) : peak + after] = np.nan
    return volts


def _active_rows(changes: Array, usable: np.ndarray, count: int) -> np.ndarray:
    activity = _running_sum(changes**2, count) * usable
    rows = np.flatnonzero(activity > max(_ACTIVE_SHARE * activity.max(), 1e-28))
    return rows[np.arange(len(rows)) // _RUN % (len(rows) // _MOST_ROWS + 1) == 0]


def _binned(samples: Array, size: int, phases: list[int]) -> Array:
    """The means of `size` samples from each phase on, phase after phase, with NaN between."""
    count, weights = (len(samples) - phases[-1]) // size, np.full(size, 1 / size)
    means = np.full((len(phases), count + 1), np.nan)
    for row, phase in enumerate(phases):
        means[row, :-1] = samples[phase : phase + count * size].reshape(-1, size) @ weights
    return means.ravel()


def _floor(current: Array, interval: float) -> tuple[float, bool]:
    """How much the current typically changes, and whether that is only noise in its record.

    Such noise never reached the cell. It is small, and no larger over milliseconds than over a
    fraction of one.
    """
    near, far = (_typical_change(current, max(round(t / interval), 1)) for t in (_NEAR, _FAR))
    return far, 0 < far < min(1.5 * near, _MONITOR_NOISE)


def _edges(current: Array, floor: float, interval: float) -> np.ndarray:
    """Which changes of a noisy current stand out, and last."""
    reach = max(round(_NEAR / interval), 1)
    sums = _running_sum(np.pad(np.nan_to_num(current), reach - 1, "edge"), reach)
    lasting = np.abs(sums[reach:] - sums[:-reach]) / reach > 5 * floor
    return lasting & (np.abs(np.diff(current)) > 3 * _typical_change(current, 1))


def _typical_change(current: Array, lag: int) -> float:
    """The standard deviation of the changes over `lag`, unswayed by steps."""
    stride = len(current) // 2000 + 1
    changes = np.abs(current[lag::stride] - current[:-lag:stride])
    changes = np.sort(changes[~np.isnan(changes)])
    return 1.4826 * float(changes[len(changes) // 2]) if len(changes) else 0.0


def _running_sum(values: np.ndarray, count: int) -> Array:
    total = np.concatenate([[0], np.cumsum(values)])
    return total[count:] - total[:-count]


def _ahead_of(rows: np.ndarray, reach: int, length: int) -> np.ndarray:
    """The rows before each edge, which show the noise where the edges are too few to."""
    ahead = np.zeros(length, dtype=bool)
    for start in rows[np.diff(rows, prepend=-2) > 1]:
        ahead[max(start - reach, 0) : start] = True
    ahead[rows] = False
    return ahead


def _autocovariance(noise: Array, count: int) -> Array:
    return np.correlate(np.pad(noise, (0, count - 1)), noise) / len(noise)
