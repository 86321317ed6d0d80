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
_LEAST_FILLED = 0.02


class Track(NamedTuple):
    """The electrode during a sweep that began at `start` and lasted `duration`, in seconds."""

    electrode: Electrode
    start: float
    duration: float

    @classmethod
    def of(cls, result: Compensation) -> "Track":
        """The track of a result, which holds none of its traces."""
        return cls(result.electrode, start_of(result.raw), len(result.raw) / result.electrode.rate)


def plot_resistance(results: Compensation | Iterable[Compensation], ax: Axes | None = None) -> Axes:
    """Draw the resistance over one or many sweeps, with a band of two standard errors each way.

    Sweeps that share no clock, or lie far apart on it, are put side by side.
    """
    sweeps = [results] if isinstance(results, Compensation) else results
    return draw_tracks([Track.of(result) for result in sweeps], axes_or_new(ax))


def plot_kernel(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the drop that follows a brief pulse of current. Its area is the resistance."""
    return draw_kernels([result.electrode], axes_or_new(ax))


def draw_tracks(tracks: Sequence[Track], ax: Axes) -> Axes:
    """`plot_resistance` for tracks."""
    starts, durations = np.array([track[1:] for track in tracks]).T
    in_order = np.all(np.diff(starts) >= 0.999 * durations[:-1])
    on_clock = in_order and durations.sum() >= _LEAST_FILLED * (np.ptp(starts) + durations[-1])
    scales = np.ones(len(tracks)) if on_clock else 0.8 / durations
    origins = starts if on_clock else np.arange(len(tracks)) + 0.6
    lines, bands, jumps = [], [], []
    for (electrode, _, duration), origin, scale in zip(tracks, origins, scales, strict=True):
        times, rows = _corners(electrode, duration)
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
    # On a narrow scale, a steady electrode would look as if it swung wildly.
    low, high = ax.get_ylim()
    middle, half = (low + high) / 2, max((high - low) / 2, 0.1 * abs(low + high), 1.0)
    ax.set(ylim=(middle - half, middle + half), ylabel="Resistance (MΩ)")
    ax.set_xlabel("Time (s)" if on_clock else "Compensated sweeps, in order")
    if not on_clock:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if bands or jumps:
        add_legend(ax)
    return ax


def draw_kernels(electrodes: Sequence[Electrode], ax: Axes) -> Axes:
    """The kernel of the window with the median resistance, and the extremes if they differ."""
    windows = [(electrode, row) for electrode in electrodes for row in range(len(electrode.times))]
    resistances = np.concatenate([electrode.resistance for electrode in electrodes])
    order = np.argsort(resistances)
    shown = [(order[len(order) // 2], COMPENSATED, "median")]
    if np.ptp(resistances) > max(0.05 * np.abs(resistances).max(), 0.5e6):
        shown = [(order[0], RAW, "lowest"), (order[-1], ACCENT, "highest"), *shown]
    end = 1.0
    for index, color, label in shown:
        electrode, row = windows[index]
        kernel, per_ms = electrode.kernels["drop"], electrode.rate / 1e3
        taps = np.pad(kernel.taps[row], (2, max(round(per_ms), 2))) / 1e6 * per_ms
        lags = (np.arange(len(taps)) - kernel.lead - 2) / per_ms
        ax.plot(lags, taps, ".-", color=color, markersize=3, linewidth=1, label=label)
        area = np.cumsum(np.abs(taps))
        end = max(end, 1.3 * lags[np.searchsorted(area, 0.98 * area[-1])])
    ax.axhline(0, color="#dddddd", linewidth=0.8, zorder=0)
    ax.set(xlim=(max(lags[0], -end / 2), end), xlabel="Lag (ms)", ylabel="Kernel (MΩ/ms)")
    if len(shown) > 1:
        add_legend(ax)
    return ax


def _corners(electrode: Electrode, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which the applied resistance bends, and the window that holds at each."""
    after = np.searchsorted(electrode.times, electrode.jumps).clip(0, len(electrode.times) - 1)
    times = np.r_[0, electrode.jumps, electrode.jumps, electrode.times, duration]
    last = len(electrode.times) - 1
    rows = np.r_[0, np.maximum(after - 1, 0), after, np.arange(last + 1), last]
    order = np.argsort(times, kind="stable")
    return times[order], rows[order]
