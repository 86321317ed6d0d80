"""A moving spike threshold is measurable only after compensation (Rossant et al. 2012, 8E-G)."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import analysis, report
from nwbcomp import simulation as sim

# The paper's electrode has 60 MOhm and 0.6 ms. nwbcomp would warn that it is slow.
warnings.simplefilter("ignore", nwbcomp.NwbcompWarning)
rig = sim.Rig(
    sim.AdaptiveThresholdCell(), sim.Pipette(60 * pq.MOhm, 10 * pq.pF), sim.Amplifier.perfect()
)
current = sim.ornstein_uhlenbeck(
    10 * pq.s, mean=60 * pq.pA, std=120 * pq.pA, time_constant=5 * pq.ms
)
recording = rig.record(current)
result = nwbcomp.compensate(recording.voltage, current, nwbcomp.Robust(restore_spikes=True))

figure, axes = plt.subplot_mosaic("EE;FG", figsize=(9, 7), layout="constrained")
shown = recording.spikes[10] - 60 * pq.ms, recording.spikes[10] + 90 * pq.ms
for signal, style in (
    (recording.voltage, {"label": "raw", "color": "0.6"}),
    (result.voltage, {"label": "compensated", "linewidth": 2}),
    (recording.unfiltered, {"label": "true", "color": "C1", "linestyle": ":"}),
    (recording.threshold, {"label": "threshold", "color": "k", "linestyle": "--"}),
):
    report.plot_trace(signal.time_slice(*shown), axes["E"], **style)
axes["E"].set(title="E", ylim=(-100, -20))
axes["E"].legend(ncols=4)

# As in the paper, each trace is read at the true spike times: where the cell passes its threshold.
above = (recording.unfiltered > recording.threshold).ravel()
crossings = np.flatnonzero(above[1:] & ~above[:-1])
peaks = (recording.spikes * current.sampling_rate).simplified.magnitude
onsets = crossings[np.searchsorted(crossings, peaks) - 1]
true = recording.threshold.magnitude[onsets, 0]
for panel, name, voltage, paper in (
    ("F", "Raw", recording.voltage, "cannot be measured"),
    ("G", "Compensated", result.voltage, "correctly estimated"),
):
    measured = voltage.magnitude[onsets, 0]
    error = np.sqrt(np.mean((measured - true) ** 2))
    print(f"{name:11}: {len(true)} thresholds have an error of {error:.2f} mV RMS (paper: {paper})")
    axes[panel].plot(true, measured, ".")
    axes[panel].axline((true.mean(), true.mean()), slope=1, color="k", linewidth=0.7)
    axes[panel].set(title=f"{panel}: {name}", xlabel="True threshold (mV)", ylabel="Measured (mV)")

line = analysis.threshold_dependence(analysis.spike_shapes(result.voltage, recording.spikes))
slope, correlation = line["slope"], float(line["correlation"])
print(f"Onset voltage against the preceding rate of rise: slope {slope:.1f}, r = {correlation:.2f}")
figure.savefig("spike_threshold.png")
