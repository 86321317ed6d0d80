"""Plots of the electrode: its resistance over time, and its kernel."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.electrode import ACCESS, Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.trace import start_of
from nwbcomp.report.style import ACCENT, COMPENSATED, CURRENT, RAW, add_legend, axes_or_new
from nwbcomp.voltage_clamp.result import ClampResult

# A sweep that fills less of the axis than this would hardly show, and its band not at all.
_SLIVER_SHARE = 0.002
# A smaller bridge balance is within the estimate's allowance for any rig, and is not drawn.
_LEAST_BRIDGE_SHARE = 0.2
# Sweeps that follow each other without a pause may seem to overlap by this much, from rounding.
_OVERLAP_SHARE = 0.001
# When sweeps are drawn side by side, each fills this much of its slot, which leaves a gap.
_PLACE_SHARE = 0.8
# The axis reaches at least this far either way. On a narrow scale, a steady electrode would seem to
# vary wildly.
_LEAST_REACH_SHARE, _LEAST_REACH_MOHM = 0.2, 1.0
# Kernels whose resistances differ by less than either of these would be drawn on top of each other.
_DISTINCT_SHARE, _DISTINCT_OHM = 0.05, 0.5e6
# The axis ends a little after this much of a kernel's area, so that a faint tail does not set it.
_SHOWN_AREA_SHARE = 0.98
_SOUND_TEST = "membrane test"


class TimedElectrode(NamedTuple):
    """The electrode estimate for a sweep that began at `start` and lasted `duration` seconds."""

    electrode: Electrode
    start: float
    duration: float

    @classmethod
    def of(cls, result: Compensation | ClampResult) -> "TimedElectrode":
        """Return a result's electrode estimate and timing, without its traces."""
        return cls(result.electrode, start_of(result.raw), len(result.raw) / result.electrode.rate)


class ResistanceLayout(NamedTuple):
    """The resistance over an experiment, as points with a position on the axis and megaohms.

    Attributes
    ----------
    is_sparse : bool
        Whether some sweeps are too short to be seen on the axis.
    lines, bands, wholes : list of ndarray
        Each sweep's resistance, the outline of two standard errors around it, and the resistance
        before any bridge.
    tests : dict
        The reliable and the doubtful membrane tests, each with two standard errors as a third
        number.
    """

    on_clock: bool
    is_sparse: bool
    lines: list[np.ndarray]
    bands: list[np.ndarray]
    wholes: list[np.ndarray]
    jumps: list[float]
    tests: dict[str, list[tuple[float, float, float]]]

    @property
    def label(self) -> str:
        """The label of the horizontal axis."""
        return "Time (s)" if self.on_clock else "Compensated sweeps, in order"


def plot_resistance(results: Compensation | Iterable[Compensation], ax: Axes | None = None) -> Axes:
    """Draw the resistance over one or many sweeps, with a band of two standard errors each way.

    Any membrane tests are drawn beside it. Sweeps that share no clock are put side by side.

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
    timed: list[TimedElectrode] = []
    tests: list[MembraneTestRecord] = []
    for result in sweeps:
        timed.append(TimedElectrode.of(result))
        tests = tests_of(result.recipe, result.electrode_name)
    if not timed:
        raise InputError("There is no sweep to plot. Give one result or more.")
    ax, layout = axes_or_new(ax), lay_out_resistance(timed, tests)
    on_clock, is_sparse, lines, bands, wholes, jumps, points = layout
    if bands:
        label = "\N{PLUS-MINUS SIGN}2 standard errors"
        band = PolyCollection(bands, color=COMPENSATED, alpha=0.2, lw=1.5 * is_sparse, label=label)
        ax.add_collection(band)
    width = 3 if is_sparse else None
    ax.add_collection(LineCollection(lines, color=COMPENSATED, capstyle="round", lw=width))
    if wholes:
        label = "before the bridge"
        ax.add_collection(
            LineCollection(wholes, color=RAW, capstyle="round", lw=width, label=label)
        )
    for label, own in points.items():
        if own:
            x, y, error = np.transpose(own)
            fill = CURRENT if label == _SOUND_TEST else "white"
            ax.errorbar(x, y, error, fmt="D", c=CURRENT, mfc=fill, ms=4, lw=0.8, label=label)
    for k, jump in enumerate(jumps):
        ax.axvline(jump, color=ACCENT, linestyle=":", label=None if k else "jump")
    ax.margins(x=0.02 if tests or is_sparse else 0, y=0.1)
    ax.autoscale_view()
    ax.set(ylim=widen_resistances(*ax.get_ylim()), xlabel=layout.label, ylabel="Resistance (MΩ)")
    if not on_clock:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return add_legend(ax) if ax.get_legend_handles_labels()[0] else ax


def plot_kernel(result: Compensation, ax: Axes | None = None) -> Axes:
    """Draw the kernel: the voltage drop after a brief current pulse. Its area is the resistance.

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


def tests_of(recipe: Recipe, electrode: str | None) -> list[MembraneTestRecord]:
    """Return the membrane tests of one electrode of a run."""
    return [test for test in recipe.membrane_tests if (test.electrode or "") == (electrode or "")]


def lay_out_resistance(
    sweeps: Sequence[TimedElectrode], tests: Sequence[MembraneTestRecord]
) -> ResistanceLayout:
    """Place the sweeps on the recording's clock, or side by side if they share no clock."""
    starts, durations = np.array([(sweep.start, sweep.duration) for sweep in sweeps]).T
    tested = np.array([test.time for test in tests])
    on_clock = bool(np.all(np.diff(starts) >= (1 - _OVERLAP_SHARE) * durations[:-1]))
    is_sparse = on_clock and durations.min() < _SLIVER_SHARE * np.ptp([*starts, *tested])
    scales = np.ones(len(sweeps)) if on_clock else _PLACE_SHARE / durations
    origins = starts if on_clock else np.arange(1, len(sweeps) + 1) - _PLACE_SHARE / 2
    # When sweeps are side by side, a test is placed between the sweeps before and after it.
    places = tested if on_clock else np.searchsorted(np.sort(starts), tested) + 0.5
    layout = ResistanceLayout(on_clock, is_sparse, [], [], [], [], _place_tests(tests, places))
    for (electrode, _, duration), origin, scale in zip(sweeps, origins, scales, strict=True):
        times, rows = find_corners(electrode, duration)
        x = origin + scale * times
        y, error = electrode.resistance[rows] / 1e6, 2 * electrode.resistance_error[rows] / 1e6
        layout.lines.append(np.column_stack([x, y]))
        if np.isfinite(error).all():
            outline = np.r_[x, x[::-1]], np.r_[y - error, (y + error)[::-1]]
            layout.bands.append(np.column_stack(outline))
        if (access := electrode.parameters.get(ACCESS)) and tests:
            whole = access.values[rows] / 1e6
            if np.any(whole - y > _LEAST_BRIDGE_SHARE * whole):
                layout.wholes.append(np.column_stack([x, whole]))
        layout.jumps.extend(origin + scale * electrode.jumps)
    return layout


def widen_resistances(low: float, high: float) -> tuple[float, float]:
    """Return the limits of an axis that must show this range of megaohms."""
    low, high = np.nan_to_num([low, high])  # Without a current, the resistances are NaN.
    middle = (low + high) / 2
    half = max(high - middle, _LEAST_REACH_SHARE * abs(middle), _LEAST_REACH_MOHM)
    return middle - half, middle + half


def _place_tests(
    tests: Sequence[MembraneTestRecord], places: np.ndarray
) -> dict[str, list[tuple[float, float, float]]]:
    return {
        label: [
            (place, test.figures[ACCESS] / 1e6, 2 * test.figures[f"{ACCESS}_error"] / 1e6)
            for test, place in zip(tests, places, strict=True)
            if test.figures and test.is_sound == is_sound
        ]
        for is_sound, label in ((True, _SOUND_TEST), (False, "doubtful test"))
    }


def draw_kernels(electrodes: Sequence[Electrode], ax: Axes) -> Axes:
    """Draw the kernel with the median resistance, and the lowest and highest if they differ."""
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


def find_corners(electrode: Electrode, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which the applied resistance bends, and the window in force at each."""
    after = np.searchsorted(electrode.times, electrode.jumps).clip(0, len(electrode.times) - 1)
    times = np.r_[0, electrode.jumps, electrode.jumps, electrode.times, duration]
    last = len(electrode.times) - 1
    rows = np.r_[0, np.maximum(after - 1, 0), after, np.arange(last + 1), last]
    order = np.argsort(times, kind="stable")
    return times[order], rows[order]
