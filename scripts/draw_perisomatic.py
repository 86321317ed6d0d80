"""Draw the manual's picture of a perisomatic model beside its cell.

Give it the file that `nwbcomp fit perisomatic` wrote for C060114A5 (see docs/credits.md).
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp.models.perisomatic.experiment import replay
from nwbcomp.models.perisomatic.trials import as_trials
from nwbcomp.report.style import ACCENT, COMPENSATED

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})


def main(path):
    fit = nwbcomp.load_perisomatic(path)
    results = {result.name: result for result in nwbcomp.read_results(path)}
    figure = plt.figure(figsize=(10, 3), layout="constrained")
    sag, train, curve = figure.subplots(1, 3, width_ratios=[1, 1.5, 1])

    def overlay(ax, name):
        (trial,) = as_trials(results[name], None, fit.model.junction_potential * pq.mV)
        volts, _ = replay(fit.model.simulator(), trial, fit.target.holding_for(trial))
        times = (np.arange(len(volts)) - trial.step.first) / trial.rate
        ax.plot(times, 1e3 * trial.volts, color=COMPENSATED, linewidth=0.7)
        ax.plot(times, 1e3 * volts, color=ACCENT, linewidth=0.7)
        ax.set(xlabel="Time (s)", ylabel="Voltage (mV)", xlim=(-0.05, times[-1]))

    negative, firing = (fit.held_out.query(f"amplitude {sign} 0") for sign in "<>")
    for name in negative["sweep"]:
        overlay(sag, name)
    middle = firing.iloc[len(firing) // 2]
    overlay(train, middle["sweep"])
    for name, marker, colour in (("cell", "o", COMPENSATED), ("model", "x", ACCENT)):
        curve.plot(
            1e12 * firing["amplitude"], firing[f"{name}_spikes"], marker, c=colour, label=name
        )
    sag.set_title("Negative steps", loc="left")
    train.set_title(f"A step of {1e12 * middle['amplitude']:.0f} pA", loc="left")
    curve.set_title("The f-I curve", loc="left")
    curve.set(xlabel="Step (pA)", ylabel="Spikes")
    curve.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/perisomatic.png", dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
