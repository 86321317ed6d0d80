"""The first milliseconds of the step response, measured from any current that changes fast."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from nwbcomp.core.filtering import bin_means
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.spike_mask import mask_around

#: This many points of a response precede the step, since a current monitor can lag the voltage.
LEAD = 3

# This is long enough to show the membrane charging after any usable electrode has.
_LENGTH_S = 4e-3
_BINNED_RATE_HZ = 1e4  # Faster sampling would add columns, but no information on a resistance.
_BEFORE_SPIKE_S, _AFTER_SPIKE_S = 4e-3, 15e-3  # The spike's own currents flow for this long.
# To save time, longer data are sampled in evenly spaced runs of rows.
_MOST_ROWS, _RUN_ROWS = 5000, 250
_ACTIVE_SHARE = 0.03  # Rows with less than this fraction of the largest power are uninformative.
_ROUNDING_A2 = 1e-28  # Changes with less power are rounding errors.
_RANK_SHARE = 1e-9  # Components below this fraction of the largest power are not amplified further.
# These are multiples of the response's length: the shortest usable stretch, the number of rows that
# is enough to estimate the noise, and the baseline before each edge that is used otherwise.
_LEAST_LENGTHS, _MANY_LENGTHS, _BASELINE_LENGTHS = 3, 20, 5


@dataclass(frozen=True, eq=False)
class EdgeResponse:
    """The change of voltage per ampere after a step of current, in ohms.

    Attributes
    ----------
    interval : float
        The time between points in seconds. `LEAD` points precede the step.
    raw, compensated : ndarray
        The responses of the raw and of the compensated voltage.
    covariance : ndarray
        The covariance of `compensated`, from the noise in the trace.
    current : ndarray
        The current from which the response was measured, at the same interval and with gaps.
    """

    interval: float
    raw: Array
    compensated: Array
    covariance: Array
    current: Array

    @property
    def times(self) -> Array:
        """The time of each point after the step, in seconds."""
        return (np.arange(len(self.raw), dtype=np.float64) - LEAD) * self.interval


def edge_response(
    sweep: Sweep, potential: Trace, peaks: np.ndarray, span: slice
) -> EdgeResponse | None:
    """Regress the voltage's changes in `span` on the current's changes, away from spike `peaks`.

    No shape is assumed. The result is None if the current does not change there.
    """
    size = max(int(sweep.rate / _BINNED_RATE_HZ + 1e-3), 1)
    interval, amperes = size / sweep.rate, sweep.current[span]
    count = LEAD + max(round(_LENGTH_S / interval), 1)
    if len(amperes) < _LEAST_LENGTHS * count * size or not np.fmax.reduce(amperes) > np.fmin.reduce(
        amperes
    ):
        return None
    current = _binned(amperes, size, [0])
    fluctuating = np.mean(np.abs(np.diff(current)) > 0) > 1 / 2
    # An edge in the middle of a bin leaves the fastest part of the response undetermined, so edges
    # are binned a second time, half a bin later.
    phases = [0] if fluctuating or size == 1 else [0, size // 2]
    if len(phases) > 1:
        current = _binned(amperes, size, phases)
    changes = np.diff(current)
    before, after = round(_BEFORE_SPIKE_S * sweep.rate), round(_AFTER_SPIKE_S * sweep.rate)
    volts = potential[span]
    volts[mask_around(peaks - span.start, before, after, len(volts))] = np.nan
    # Row n is the change from bin n + count - LEAD - 1 to the next.
    raw, compensated = (
        np.diff(_binned(samples, size, phases))[count - LEAD - 1 : -LEAD]
        for samples in (sweep.voltage[span], volts)
    )
    usable = ~np.isnan(raw + compensated) & (_running_sum(np.isnan(changes), count) == 0)
    changes[np.isnan(changes)] = 0
    rows = _active_rows(changes, usable, count)
    if len(rows) < count * len(phases):
        return None
    # The latest lag comes first. Reversing the 1-D array lets whole rows be copied.
    design = sliding_window_view(changes[::-1].copy(), count)[::-1][rows]
    measured, many = np.array([raw[rows], compensated[rows]]).T, len(rows) > _MANY_LENGTHS * count
    # With a fluctuating current, the cell is still responding to the earlier current, which is
    # correlated with the later changes. The earlier current is therefore projected out.
    earlier = current[rows] - current[rows].mean() if fluctuating and many else np.zeros(len(rows))
    earlier /= np.linalg.norm(earlier) or 1
    shared = earlier @ design
    measured -= np.outer(earlier @ measured, earlier).T
    powers, axes = np.linalg.eigh(design.T @ design - np.outer(shared, shared))
    root = axes / np.sqrt(np.maximum(powers, _RANK_SHARE * powers[-1])) @ axes.T
    taps = root @ root @ np.transpose([column @ design for column in measured.T])
    noise = measured[:, 1] - design @ taps[:, 1] + earlier * (shared @ taps[:, 1])
    if not many:
        noise = np.append(
            noise, compensated[usable & _ahead_of(rows, _BASELINE_LENGTHS * count, len(usable))]
        )
    spread = np.cumsum(root, axis=0)
    covariance = len(phases) * spread @ linalg.toeplitz(_autocovariance(noise, count)) @ spread.T
    steps = np.cumsum(taps, axis=0)
    return EdgeResponse(interval, steps[:, 0], steps[:, 1], covariance, current)


def _active_rows(changes: Array, usable: np.ndarray, count: int) -> np.ndarray:
    activity = _running_sum(changes**2, count) * usable
    rows = np.flatnonzero(activity > max(_ACTIVE_SHARE * activity.max(), _ROUNDING_A2))
    return rows[np.arange(len(rows)) // _RUN_ROWS % (len(rows) // _MOST_ROWS + 1) == 0]


def _binned(samples: Array, size: int, phases: list[int]) -> Array:
    """Return the means of `size` samples for each phase in turn, with NaN between the phases."""
    count = (len(samples) - phases[-1]) // size
    means = np.full((len(phases), count + 1), np.nan)
    for row, phase in enumerate(phases):
        means[row, :-1] = bin_means(samples[phase:], size)[:count]
    return means.ravel()


def _running_sum(values: np.ndarray, count: int) -> Array:
    total = np.concatenate([[0], np.cumsum(values)])
    return total[count:] - total[:-count]


def _ahead_of(rows: np.ndarray, reach: int, length: int) -> np.ndarray:
    """Return the rows before each edge, which give the noise when there are few edges."""
    ahead = mask_around(rows[np.diff(rows, prepend=-2) > 1], reach, 0, length)
    ahead[rows] = False
    return ahead


def _autocovariance(noise: Array, count: int) -> Array:
    return np.correlate(np.pad(noise, (0, count - 1)), noise) / len(noise)
