"""Draw the manual's pictures of verdicts, drift, restored spikes and models, from simulations."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import report
from nwbcomp import simulation as sim
from nwbcomp.pipeline.demo import write_recording
from nwbcomp.report.style import COMPENSATED, RAW, add_legend

DOCS = Path(__file__).parents[1] / "docs"
TRUTH = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "true"}

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})


def new_axes(*widths):
    figure = plt.figure(figsize=(10, 3), layout="constrained")
    return figure.subplots(1, len(widths), width_ratios=widths)


def save(name):
    plt.savefig(DOCS / name, dpi=100)
    plt.close()


def plot_around(ax, signal, centre, before_ms, after_ms, **style):
    ms = (signal.times - centre).rescale(pq.ms).magnitude
    shown = (ms >= -before_ms) & (ms <= after_ms)
    ax.plot(ms[shown], signal.magnitude[shown, 0], **style)


def draw_verdicts():
    # A small soma on a large dendrite charges fast, which leaves the resistance uncertain.
    dendrite = sim.Dendrite(250 * pq.pF, 60 * pq.MOhm)
    cell = sim.PassiveCell(500 * pq.MOhm, 30 * pq.pF, dendrite=dendrite)
    rig, edge = sim.Rig(cell, sim.Pipette(20 * pq.MOhm)), 0.1 * pq.s
    cases = (
        ("good", 150, nwbcomp.Robust(), "150 pA, default method"),
        ("doubtful", 900, nwbcomp.Robust(), "900 pA, default method"),
        ("bad", 600, nwbcomp.Bridge(resistance=8 * pq.MOhm), "600 pA, bridge too low"),
    )
    for ax, (verdict, picoamperes, method, title) in zip(new_axes(1, 1, 1), cases, strict=True):
        step = sim.step(0.3 * pq.s, amplitude=picoamperes * pq.pA, start=edge, stop=0.2 * pq.s)
        truth = rig.record(step)
        result = nwbcomp.compensate(truth.voltage, truth.current, method)
        print(result, result.quality)
        assert result.quality.verdict == verdict
        plot_around(ax, result.raw, edge, 1, 3, color=RAW, label="raw")
        plot_around(ax, result.voltage, edge, 1, 3, color=COMPENSATED, lw=2, label="compensated")
        plot_around(ax, truth.membrane, edge, 1, 3, **TRUTH)
        bound = float(result.quality.leftover_bound)
        ax.set_title(f"{verdict.title()}: upper bound {bound:.1f} mV\n{title}", loc="left")
        ax.set(xlabel="Time from the edge (ms)", ylabel="Voltage (mV)")
    plt.figlegend(handles=ax.get_lines(), loc="outside lower center", ncols=3, frameon=False)
    save("verdicts.png")


def draw_resistance(results, truths):
    ax = report.plot_resistance(results, new_axes(1))
    times = np.concatenate([truth.resistance.times.rescale(pq.s).magnitude for truth in truths])
    ax.plot(times, np.concatenate([truth.resistance.magnitude for truth in truths]), **TRUTH)
    add_legend(ax)
    save("resistance.png")


def draw_restored_spike():
    rig = sim.Rig(sim.CorticalCell(), sim.Pipette(50 * pq.MOhm, 5 * pq.pF))
    truth = rig.record(sim.ornstein_uhlenbeck(2 * pq.s, mean=200 * pq.pA))
    for ax, restore in zip(new_axes(1, 1), (False, True), strict=True):
        method = nwbcomp.Robust(restore_spikes=restore)
        voltage = nwbcomp.compensate(truth.voltage, truth.current, method).voltage
        plot_around(
            ax, voltage, truth.spikes[0], 2, 4, color=COMPENSATED, lw=2, label="compensated"
        )
        plot_around(ax, truth.membrane, truth.spikes[0], 2, 4, **TRUTH)
        ax.set_title("With restore_spikes" if restore else "By default", loc="left")
        ax.set(xlabel="Time from the peak (ms)", ylabel="Voltage (mV)")
        ax.legend(frameon=False)
    save("restored_spike.png")


def draw_models(training, test):
    voltages, currents = [r.voltage for r in training], [r.injected for r in training]
    for name, fit, plot_inside in (
        ("eif.png", nwbcomp.models.fit_eif, report.plot_dynamic_iv),
        ("gif.png", nwbcomp.models.fit_gif, report.plot_adaptation),
    ):
        model, (left, right) = fit(voltages, currents), new_axes(3, 2)
        report.plot_prediction(test.voltage, model.simulate(test.injected), left)
        start = float(test.voltage.t_start.rescale(pq.s))
        left.set_xlim(start + 1, start + 2)
        plot_inside(model, right)
        save(name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        truths = write_recording(Path(folder, "cell.nwb"))
        results = nwbcomp.compensate(nwbcomp.read(Path(folder, "cell.nwb")))
    draw_resistance(results, truths)
    draw_models(results[-4:-1], results[-1])
    draw_restored_spike()
    draw_verdicts()
