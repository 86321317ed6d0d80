"""Plots of the electrode: its resistance over time, and its kernel."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from nwbcomp.core.electrode import Electrode
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import start_of
from nwbcomp.report.style import ACCENT, COMPENSATED, RAW, add_legend, axes_or_new

# Sweeps that fill less of the recording than this would be drawn as slivers on its clock.
_LEAST_FILLED_SHARE = 0.02
# Sweeps that follow each other without a pause may seem to overlap by this much, from rounding.
_OVERLAP_SHARE = 0.001
# Side by side, each sweep fills this much of its place, so that a gap parts it from the next.
_PLACE_SHARE = 0.8
# The axis reaches at least this far either way: on a narrow scale, a steady electrode would look
# as if it swung wildly.
_LEAST_REACH_SHARE, _LEAST_REACH_MOHM = 0.2, 1.0
# Kernels whose resistances differ by less than either of these would be drawn on top of each other.
_DISTINCT_SHARE, _DISTINCT_OHM = 0.05, 0.5e6
# The axis ends a little after this much of a kernel's area, so that a faint tail does not set it.
_SHOWN_AREA_SHARE = 0.98


class TimedElectrode(NamedTuple):
    """The electrode during a sweep that began at `start` and lasted `duration`, in seconds."""

    electrode: Electrode
    start: float
    duration: float

    @classmethod
    def of(cls, result: Compensation) -> "TimedElectrode":
        """That of a result, without its traces."""
        return cls(result.electrode, start_of(result.raw), len(result.raw) / result.electrode.rate)


def plot_resistance(results: Compensation | Iterable[Compensation], ax: Axes | None = None) -> Axes:
    """Draw the resistance over one or many sweeps, with a band of two standard errors each way.

    Sweeps that share no clock, or lie far apart on it, are put side by side.

    Parameters
    ----------
    results : Compensation, or an iterable of them
        Compensated sweeps of one electrode.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in MOhm against seconds or against the sweeps' order.

    Examples
    --------
    >>> results = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps=["step_0", "step_1"]))
    >>> ax = nwbcomp.report.plot_resistance(results)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('Time (s)', 'Resistance (MΩ)')
    """
    sweeps = [results] if isinstance(results, Compensation) else results
    return draw_resistance([TimedElectrode.of(result) for result in sweeps], axes_or_new(ax))


def plot_kernel(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the drop that follows a brief pulse of current. Its area is the resistance.

    Parameters
    ----------
    result : Compensation
        One compensated sweep.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, in MOhm per ms against the lag in ms.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> lags, kernel = nwbcomp.report.plot_kernel(result).lines[0].get_data()
    >>> round(kernel.sum() * (lags[1] - lags[0]))  # The simulated electrode has 25 MOhm.
    25
    """
    return draw_kernels([result.electrode], axes_or_new(ax))


def draw_resistance(sweeps: Sequence[TimedElectrode], ax: Axes) -> Axes:
    """`plot_resistance` without the traces."""
    starts, durations = np.array([(sweep.start, sweep.duration) for sweep in sweeps]).T
    in_order = np.all(np.diff(starts) >= (1 - _OVERLAP_SHARE) * durations[:-1])
    span = np.ptp(starts) + durations[-1]
    on_clock = in_order and durations.sum() >= _LEAST_FILLED_SHARE * span
    scales = np.ones(len(sweeps)) if on_clock else _PLACE_SHARE / durations
    origins = starts if on_clock else np.arange(1, len(sweeps) + 1) - _PLACE_SHARE / 2
    lines, bands, jumps = [], [], []
    for (electrode, _, duration), origin, scale in zip(sweeps, origins, scales, strict=True):
        times, rows = _find_corners(electrode, duration)
        x = origin + scale * times
        y, error = electrode.resistance[rows] / 1e6, 2 * electrode.resistance_error[rows] / 1e6
        lines.append(np.column_stack([x, y]))
        if np.isfinite(error).all():
            bands.append(np.column_stack([np.r_[x, x[::-1]], np.r_[y - error, (y + error)[::-1]]]))
        jumps.extend(origin + scale * electrode.jumps)
    if bands:
        label = "\N{PLUS-MINUS SIGN}2 standard errors"
        ax.add_collection(PolyCollection(bands, color=COMPENSATED, alpha=0.2, lw=0, label=label))
    ax.add_collection(LineCollection(lines, color=COMPENSATED, capstyle="round"))
    for k, jump in enumerate(jumps):
        ax.axvline(jump, color=ACCENT, linestyle=":", label=None if k else "jump")
    ax.margins(x=0, y=0.1)
    ax.autoscale_view()
    low, high = ax.get_ylim()
    middle = (low + high) / 2
    half = max(high - middle, _LEAST_REACH_SHARE * abs(middle), _LEAST_REACH_MOHM)
    ax.set(ylim=(middle - half, middle + half), ylabel="Resistance (MΩ)")
    ax.set_xlabel("Time (s)" if on_clock else "Compensated sweeps, in order")
    if not on_clock:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return add_legend(ax) if bands or jumps else ax


def draw_kernels(electrodes: Sequence[Electrode], ax: Axes) -> Axes:
    """The kernel of the window with the median resistance, and the extremes if they differ."""
    windows = [(electrode, row) for electrode in electrodes for row in range(len(electrode.times))]
    resistances = np.concatenate([electrode.resistance for electrode in electrodes])
    order = np.argsort(resistances)
    shown = [(order[len(order) // 2], COMPENSATED, "median")]
    if np.ptp(resistances) > max(_DISTINCT_SHARE * np.abs(resistances).max(), _DISTINCT_OHM):
        shown = [(order[0], RAW, "lowest"), (order[-1], ACCENT, "highest"), *shown]
    end_ms = 1.0
    for index, color, label in shown:
        electrode, row = windows[index]
        kernel, per_ms = electrode.kernels["drop"], electrode.rate / 1e3
        taps = np.pad(kernel.taps[row], (2, max(round(per_ms), 2))) / 1e6 * per_ms
        lags = (np.arange(len(taps)) - kernel.lead - 2) / per_ms
        ax.plot(lags, taps, ".-", color=color, markersize=3, linewidth=1, label=label)
        area = np.cumsum(np.abs(taps))
        end_ms = max(end_ms, 1.3 * lags[np.searchsorted(area, _SHOWN_AREA_SHARE * area[-1])])
    ax.axhline(0, color="#dddddd", linewidth=0.8, zorder=0)
    ax.set(xlim=(max(lags[0], -end_ms / 2), end_ms), xlabel="Lag (ms)", ylabel="Kernel (MΩ/ms)")
    return add_legend(ax) if len(shown) > 1 else ax


def _find_corners(electrode: Electrode, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which the applied resistance bends, and the window that holds at each."""
    after = np.searchsorted(electrode.times, electrode.jumps).clip(0, len(electrode.times) - 1)
    times = np.r_[0, electrode.jumps, electrode.jumps, electrode.times, duration]
    last = len(electrode.times) - 1
    rows = np.r_[0, np.maximum(after - 1, 0), after, np.arange(last + 1), last]
    order = np.argsort(times, kind="stable")
    return times[order], rows[order]
