"""Draw the manual's pictures of the tutorial, a step family, a spike and a membrane test.

    python scripts/draw_features.py "$NWBCOMP_TEST_DATA/recordings/one_cell" docs

The first folder holds pyABF's recordings of the neuron 171116sh (see docs/credits.md). Every mark
is placed at a value that nwbcomp measured.
"""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import analysis
from nwbcomp.pipeline.demo_lab import write_lab
from nwbcomp.report.style import ACCENT, COMPENSATED, RAW

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})


def new_figure(*widths):
    return plt.subplots(
        1, len(widths), figsize=(10, 3.8), width_ratios=widths, layout="constrained"
    )


def draw_trace(ax, signal, zero_s, colour=COMPENSATED, unit="mV", **style):
    """Draw a signal against the milliseconds since `zero_s`, and return both coordinates."""
    ms = 1e3 * (signal.times.rescale("s").magnitude - float(zero_s))
    values = signal.rescale(unit).magnitude[:, 0]
    ax.plot(ms, values, color=colour, **{"linewidth": 1, **style})
    return ms, values


def label(ax, text, point, offset):
    """Mark a point, and name it at an offset in typographic points."""
    ax.plot(*point, "o", color=ACCENT, markersize=4)
    side = "left" if offset[0] > 0 else "right"
    line = {"arrowstyle": "-", "color": RAW, "relpos": (offset[0] < 0, 0.5)}
    ax.annotate(text, point, offset, textcoords="offset points", ha=side, arrowprops=line)


def span(ax, text, start, stop, offset=(5, 0)):
    """Draw a double arrow, and name it beside its middle."""
    arrow = {"arrowstyle": "<->", "color": ACCENT, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", start, stop, arrowprops=arrow)
    middle = np.mean([start, stop], axis=0)
    ax.annotate(text, middle, offset, textcoords="offset points", va="center")


def draw_tutorial():
    with tempfile.TemporaryDirectory() as folder:
        lab = write_lab(Path(folder)).parent
        clogged, bumped = (nwbcomp.compensate(nwbcomp.read(lab / cell)) for cell in ("c2", "c3"))
    figure, (left, right) = new_figure(1, 1)
    sweep = bumped["steps_sweep_1"]
    draw_trace(left, sweep.raw, sweep.raw.t_start, RAW, label="raw")
    ms, mv = draw_trace(left, sweep.voltage, sweep.raw.t_start, label="compensated")
    label(left, "the bump", (ms[mv.argmax()], mv.max()), (25, -5))
    left.set(title="c3, steps_sweep_1", xlabel="Time (ms)", ylabel="Voltage (mV)")
    left.legend(loc="lower right")
    times = np.concatenate([one.resistance.times.rescale("s").magnitude for one in clogged])
    values = np.concatenate([one.resistance.magnitude[:, 0] for one in clogged])
    errors = np.concatenate([one.resistance_error.magnitude[:, 0] for one in clogged])
    right.plot([0, 2, 8, 11], [12, 12, 30, 30], color=ACCENT, label="simulated truth")
    right.errorbar(times, values, errors, fmt="o", color=COMPENSATED, label="estimate ± error")
    right.set(title="c2, whose electrode clogs", xlabel="Time (s)", ylabel="Resistance (MΩ)")
    right.legend(loc="upper left")
    return figure


def draw_steps(results, tables):
    figure, (left, middle, right) = new_figure(1.2, 1.2, 1)
    cell, steps = tables.cells.iloc[0], tables.steps[tables.steps.is_used]
    silent = steps.iloc[1]  # The first step is disturbed by synaptic potentials.
    ms, mv = draw_trace(left, results[silent.sweep].voltage, silent.start_s)
    end = 1e3 * (silent.stop_s - silent.start_s)
    left.hlines(silent.baseline_mV, 0, end, RAW, ":")
    label(left, "baseline", (-30, silent.baseline_mV), (15, 14))
    lowest = ms[np.where(ms < end, mv, np.inf).argmin()]
    label(left, "farthest voltage", (lowest, silent.farthest_mV), (15, -18))
    steady = 0.9 * end, silent.steady_state_mV
    span(left, "deflection", (0.9 * end, silent.baseline_mV), steady, (-54, 0))
    label(left, "steady state", steady, (-15, 14))
    left.set(title=f"A step of {silent.amplitude_pA:.0f} pA", xlim=(-80, end + 150))
    left.set(xlabel="Time (ms)", ylabel="Voltage (mV)")
    left.set_ylim(silent.farthest_mV - 2, silent.baseline_mV + 2)

    first = steps.loc[(steps.amplitude_pA - cell.rheobase_pA).abs().idxmin()]
    below = steps.loc[(steps.amplitude_pA - cell.silent_step_pA).abs().idxmin()]
    for step, colour in ((below, RAW), (first, COMPENSATED)):
        name = f"{step.amplitude_pA:.0f} pA"
        draw_trace(middle, results[step.sweep].voltage, step.start_s, colour, label=name)
    span(middle, "latency", (0, -25), (first.latency_ms, -25), (-18, 9))
    middle.set(title="The rheobase and the step below", xlabel="Time (ms)", xlim=(-80, end + 150))
    middle.legend(loc="upper left")

    rising = steps[steps.amplitude_pA > 0]
    right.plot(rising.amplitude_pA, rising.rate_Hz, "o", color=COMPENSATED)
    fitted = rising.loc[first.name : rising.rate_Hz.idxmax()]
    amplitudes = fitted.amplitude_pA
    line = fitted.rate_Hz.mean() + cell.fi_slope_Hz_per_pA * (amplitudes - amplitudes.mean())
    right.plot(amplitudes, line, color=ACCENT, label="f-I slope")
    label(right, "rheobase", (first.amplitude_pA, first.rate_Hz), (25, -8))
    right.set(title="The f-I curve", xlabel="Step (pA)", ylabel="Firing rate (Hz)")
    right.legend(loc="upper left")
    return figure


def draw_spike(results, tables):
    figure, (left, right) = new_figure(1.5, 1)
    spike = tables.spikes.dropna(subset="slow_trough_voltage_mV").iloc[0]
    for ax in (left, right):
        ms, mv = draw_trace(ax, results[spike.sweep].voltage, spike.peak_time_s)
    threshold, peak = spike.threshold_voltage_mV, spike.peak_mV
    label(
        left,
        "threshold",
        (1e3 * (spike.threshold_time_s - spike.peak_time_s), threshold),
        (-12, 14),
    )
    label(left, "peak", (0, peak), (-20, 0))
    near = np.flatnonzero(np.abs(ms) < 5)
    slopes = np.diff(mv[near])
    for name, k, side in (("upstroke", slopes.argmax(), -1), ("downstroke", slopes.argmin(), 1)):
        pair = near[k : k + 2]
        label(left, name, (ms[pair].mean(), mv[pair].mean()), (25 * side, 12))
    half = (threshold + peak) / 2
    rise, fall = ms[near][mv[near] > half][[0, -1]]
    span(left, "half-width", (rise, half), (fall, half), (-24, -10))
    left.hlines([threshold, peak], 0, 4.5, RAW, ":")
    span(left, "height", (4.5, threshold), (4.5, peak))
    left.set(title="A spike", xlim=(-2, 6), xlabel="Time from the peak (ms)", ylabel="Voltage (mV)")
    left.set_ylim(threshold - 12, peak + 6)

    slow = spike.slow_trough_delay_ms, spike.slow_trough_voltage_mV
    right.axhline(threshold, color=RAW, linestyle=":")
    right.annotate("threshold", (1.6 * slow[0], threshold + 0.4), ha="right")
    label(right, "fast trough", (spike.fast_trough_delay_ms, spike.fast_trough_mV), (30, -2))
    label(right, "slow trough", slow, (15, -18))
    span(right, "medium AHP", (slow[0], threshold), slow)
    right.set(title="The troughs after the spike", xlabel="Time from the peak (ms)")
    right.set(xlim=(-10, 1.7 * slow[0]), ylim=(slow[1] - 4, threshold + 6))
    return figure


def draw_membrane_test(test):
    figure, (left, right) = new_figure(1, 1)
    for ax in (left, right):
        ms, pa = draw_trace(ax, test.transient, 0, RAW, "pA", linewidth=3, label="mean current")
        draw_trace(ax, test.fitted, 0, unit="pA", label="fitted circuit")
        ax.set(xlabel="Time from the step (ms)")
    holding = float(test.holding_current)
    label(left, "holding current", (-3, holding), (25, 3))
    label(left, "steady current: input resistance", (75, np.interp(75, ms, pa)), (-1, -35))
    label(left, "charge in the transient: capacitance", (2, np.interp(2, ms, pa)), (20, -35))
    left.set(title=f"A step of {float(test.step_size):.0f} mV", ylabel="Current (pA)")
    left.set(xlim=(-6, 80), ylim=(pa.min() - 30, holding + 80))
    unfiltered = holding + float((test.step_size / test.access_resistance).rescale(pq.pA))
    label(right, "step / access resistance", (0, unfiltered), (20, -3))
    label(right, "recorded peak", (ms[pa.argmin()], pa.min()), (35, -8))
    right.set(title="The start of the transient", xlim=(-0.5, 4), ylim=(1.1 * unfiltered, 0))
    right.legend(loc="upper right")
    return figure


def main(recordings, output):
    results = nwbcomp.compensate(nwbcomp.read(recordings / "171116sh_0018.abf"))
    tables = analysis.tabulate(results)
    test = analysis.membrane_test(nwbcomp.read(recordings / "171116sh_0011.abf"))
    figures = {
        "tutorial": draw_tutorial(),
        "step_family": draw_steps(results, tables),
        "spike": draw_spike(results, tables),
        "membrane_test": draw_membrane_test(test),
    }
    for name, figure in figures.items():
        figure.savefig(output / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
