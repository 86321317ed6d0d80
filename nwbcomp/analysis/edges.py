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
_MOST_ROWS = 5000
# Where the current changes less than this share of its most, a monitor's noise would dominate.
_ACTIVE_SHARE = 0.03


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
        The current that it was measured with, at the same interval.
    """

    interval: float
    raw: Array
    compensated: Array
    covariance: Array
    current: Array

    @property
    def times(self) -> Array:
        """Seconds from the step."""
        return (np.arange(len(self.raw)) - LEAD) * self.interval


def edge_response(
    sweep: Sweep, potential: Trace, peaks: np.ndarray, span: slice
) -> EdgeResponse | None:
    """Regress the changes of voltage in `span` on those of the current, away from spike `peaks`.

    No shape is assumed. The result is None if the current does not change there.
    """
    size = max(int(sweep.rate / _RATE + 1e-3), 1)
    interval = size / sweep.rate
    count = LEAD + max(round(_LENGTH / interval), 1)
    current, raw, compensated = (
        _binned(trace[span], size) for trace in (sweep.current, sweep.voltage, potential)
    )
    if len(current) < 3 * count:
        return None
    changes = np.diff(current)
    # Row n is the change from bin n + count - LEAD - 1 to the next.
    targets = np.diff([raw, compensated])[:, count - LEAD - 1 : -LEAD]
    usable = ~np.isnan(targets.sum(axis=0)) & (_running_sum(np.isnan(changes), count) == 0)
    for peak in peaks[(peaks > span.start - sweep.rate) & (peaks < span.stop + sweep.rate)]:
        row = (peak - span.start) / size - (count - LEAD)
        first, last = row - _BEFORE_SPIKE / interval, row + _AFTER_SPIKE / interval
        usable[max(int(first), 0) : max(int(last), 0)] = False
    changes = np.nan_to_num(changes)
    activity = _running_sum(changes**2, count) * usable
    rows = np.flatnonzero(activity > _ACTIVE_SHARE * activity.max())
    if len(rows) < count or activity.max() < 1e-26:
        return None
    fluctuating, rows = len(rows) > max(usable.sum() / 3, 10 * count), rows[:_MOST_ROWS]
    design, measured = sliding_window_view(changes, count)[:, ::-1][rows], targets[:, rows].T
    if fluctuating:
        # The cell is still answering the earlier current, on which the later changes depend.
        earlier = current[rows, None] - current[rows].mean()
        earlier /= max(np.linalg.norm(earlier), 1e-30)
        design -= earlier * (earlier.T @ design)
        measured -= earlier * (earlier.T @ measured)
    powers, axes = linalg.eigh(design.T @ design, check_finite=False)
    root = axes / np.sqrt(np.maximum(powers, 1e-9 * powers[-1])) @ axes.T
    taps = root @ root @ (design.T @ measured)
    noise = measured[:, 1] - design @ taps[:, 1]
    if len(rows) < 10 * count:  # Too few edges to leave a residual: take the noise beside them.
        noise = np.append(noise * 2, targets[1, _beside(rows, usable, 5 * count)])
    spread = np.cumsum(root, axis=0)
    covariance = spread @ linalg.toeplitz(_autocovariance(noise, count)) @ spread.T
    return EdgeResponse(interval, *np.cumsum(taps, axis=0).T, covariance, current)


def _binned(samples: Array, size: int) -> Array:
    return samples[: len(samples) // size * size].reshape(-1, size) @ np.full(size, 1 / size)


def _running_sum(values: np.ndarray, count: int) -> Array:
    total = np.concatenate([[0], np.cumsum(values)])
    return total[count:] - total[:-count]


def _beside(rows: np.ndarray, usable: np.ndarray, reach: int) -> np.ndarray:
    earlier = np.setdiff1d(rows[:, None] - np.arange(0, reach, 20), rows)
    earlier = earlier[earlier >= 0]
    return earlier[usable[earlier]]


def _autocovariance(noise: Array, count: int) -> Array:
    return np.correlate(np.pad(noise, (0, count - 1)), noise) / len(noise)
