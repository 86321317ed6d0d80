"""Correct a synaptic current that seems to shrink because the access resistance rises.

The cell is simulated here: a soma and three compartments of dendrite, with a synapse on the soma.
"""

import matplotlib.pyplot as plt
import neo
import numpy as np
import quantities as pq
from scipy import signal

import nwbcomp

# The units are ms, mV, pA, nS and pF.
DT, EVERY = 0.01, 5  # The integration step, and the number of steps in a sample.
FARADS, LINKS, LEAK = np.array([25.0, 12, 30, 45]), np.array([100.0, 45, 15]), 5.0
TIMES = np.arange(0, 130, DT)
COMMAND = -70 - 5 * ((TIMES > 9.999) & (TIMES < 39.999))
SINCE = np.maximum(TIMES - 100, 0)
SYNAPSE = 12 * (np.exp(-SINCE / 4) - np.exp(-SINCE / 0.35))
BESSEL = signal.bessel(4, 4, fs=1 / DT, norm="mag", output="sos")


def record(megaohms):
    """Return the current for an array of access resistances, by Euler's method."""
    access, volts, current = 1e3 / megaohms, np.full((4, len(megaohms)), -70.0), []
    for command, synapse in zip(COMMAND, SYNAPSE, strict=True):
        onward = LINKS[:, None] * (volts[0] - volts[1:])
        inward = access * command - 70 * LEAK - onward.sum(axis=0)
        volts[0] = (FARADS[0] / DT * volts[0] + inward) / (FARADS[0] / DT + access + LEAK + synapse)
        volts[1:] += DT * onward / FARADS[1:, None]
        current.append(access * (command - volts[0]))
    return signal.sosfilt(BESSEL, np.transpose(current))[:, ::EVERY]


perfect, *currents = record(np.array([1e-3, *np.linspace(10, 24, 8)]))
block, rng = neo.Block(), np.random.default_rng(0)
for k, current in enumerate(currents):
    timing = {"sampling_rate": 20 * pq.kHz, "t_start": 30 * k * pq.s}
    noisy = current + rng.normal(0, 2, len(current))
    block.segments.append(neo.Segment(clamp="voltage"))
    block.segments[-1].analogsignals.append(neo.AnalogSignal(COMMAND[::EVERY], "mV", **timing))
    block.segments[-1].analogsignals.append(
        neo.AnalogSignal(noisy, "pA", lowpass=4 * pq.kHz, **timing)
    )

results = nwbcomp.correct_series_resistance(block, reversal=0 * pq.mV)
print(results)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
event = slice(1980, 2280)
since = TIMES[::EVERY][event] - 100
axes[0].plot(since, perfect[event], "k--", label="Perfect clamp", zorder=3)
axes[1].axhline(100, color="k", linestyle="--")
for name, field, colour in (("Recorded", "raw", "0.55"), ("Corrected", "current", "C0")):
    traces = np.array([getattr(result, field).magnitude[event, 0] for result in results])
    percent = 100 * traces.min(axis=1) / perfect[event].min()
    print(f"{name}: the peak goes from {percent[0]:.0f}% to {percent[-1]:.0f}% of the true peak.")
    axes[0].plot(since, traces[[0, -1]].T, color=colour, label=[name, None])
    axes[1].plot([float(result.resistance[0, 0]) for result in results], percent, "o", color=colour)
for result in results[0], results[-1]:
    axes[2].plot(since, result.voltage.magnitude[event, 0], color="C0")
axes[2].axhline(-70, color="k", linestyle="--")
axes[0].set(xlabel="Time (ms)", ylabel="Current (pA)", title="First and last sweep, simulated")
axes[1].set(
    xlabel="Measured access (MΩ)", ylabel="Peak (% of true)", ylim=(0, 115), title="Every sweep"
)
axes[2].set(xlabel="Time (ms)", ylabel="Potential (mV)", title="The soma, clamped at -70 mV")
axes[0].legend(frameon=False)
figure.savefig("voltage_clamp.png", dpi=110)
