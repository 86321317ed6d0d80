"""Simulate noise and a step through a 50 MOhm electrode, and plot them raw and compensated."""

import matplotlib.pyplot as plt
import quantities as pq

import nwbcomp
from nwbcomp import report
from nwbcomp import simulation as sim

rig = sim.Rig(pipette=sim.Pipette(50 * pq.MOhm))
noise = sim.ornstein_uhlenbeck(1 * pq.s, mean=130 * pq.pA, std=200 * pq.pA, seed=3)
step = sim.step(1 * pq.s, amplitude=300 * pq.pA, start=50 * pq.ms, stop=200 * pq.ms)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, title, current in zip(axes, ("Noise", "A step"), (noise, step), strict=True):
    recording = rig.record(current)
    result = nwbcomp.compensate(recording.voltage, recording.current)
    print(f"{title} gives a resistance of {float(result.resistance.mean()):.1f} MOhm.")
    report.plot_compensation(result, ax).set_xlim(0, 0.3)
    ax.set_title(f"{title}, simulated", loc="left")
axes[1].set_ylabel("")
figure.savefig("raw_and_compensated.png", dpi=110)
