"""Reproduce figures 3A, 4B, 4C and 7 of Rossant et al. (2012) with the Lp method."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim

RATE = 10 * pq.kHz
# Some of these fits are poor on purpose, so nwbcomp's warnings about them are turned off.
warnings.simplefilter("ignore", nwbcomp.NwbcompWarning)


def record(cell, current, megaohms, milliseconds=0.1, times=None):
    capacitance = 1e3 * milliseconds / np.min(megaohms) * pq.pF
    pipette = sim.Pipette(megaohms * pq.MOhm, capacitance, times=times)
    return sim.Rig(cell, pipette, sim.Amplifier.perfect()).record(current)


def fit(recording, **settings):
    return nwbcomp.compensate(recording.voltage, recording.current, nwbcomp.Lp(**settings))


def median_resistance(result):
    return float(np.median(result.resistance.magnitude))


figure, ((recovery, exponent), (jump, dendrite)) = plt.subplots(
    2, 2, figsize=(10, 7), layout="constrained"
)
cochlear = sim.RothmanManisCell()
currents = {
    "filtered noise": sim.ornstein_uhlenbeck(1 * pq.s, std=13 * pq.pA, rate=RATE, seed=1),
    "synaptic": sim.current_b(1 * pq.s, amplitude=5 * pq.pA, rate=RATE, seed=1),
    "strong synaptic": sim.current_b(1 * pq.s, amplitude=14 * pq.pA, rate=RATE, seed=1),
}

print("Figure 4B. The paper recovers 50 to 500 MOhm, and finds 480 for 500 with a strong current.")
true = [50, 100, 200, 500]
for (name, current), marker in zip(currents.items(), "o+x", strict=True):
    recordings = [record(cochlear, current, megaohms) for megaohms in true]
    found = [median_resistance(fit(recording)) for recording in recordings]
    print(f"  ours, {name} ({len(recordings[0].spikes)} Hz):", *(f"{r:.0f}" for r in found))
    recovery.plot(true, found, marker, label=name, fillstyle="none")
recovery.axline((0, 0), slope=1, color="gray", linestyle="--")
recovery.set(title="Recovery", xlabel="True resistance (MΩ)", ylabel="Fitted resistance (MΩ)")
recovery.legend()

print("Figure 4C, 100 MOhm. In the paper, p = 2 is clearly worse, and p under 0.5 gains nothing.")
recording = record(cochlear, currents["filtered noise"], 100)
exponents = [0.25, 0.5, 1.0, 1.5, 2.0]
found = [median_resistance(fit(recording, p=p)) for p in exponents]
print("  ours:", ", ".join(f"{r:.0f} at p = {p:g}" for p, r in zip(exponents, found, strict=True)))
exponent.plot(exponents, found, "o-")
exponent.axhline(100, color="gray", linestyle="--")
exponent.set(title="The exponent", xlabel="p", ylabel="Fitted resistance (MΩ)")

print("Figure 3A. The paper follows a jump from 100 to 300 MOhm, and the membrane stays constant.")
noise = sim.ornstein_uhlenbeck(20 * pq.s, std=13 * pq.pA, rate=RATE, seed=2)
recording = record(cochlear, noise, [100, 300], times=[10, 10] * pq.s)
result = fit(recording)
for name, marker in (("resistance", "x"), ("membrane_resistance", ".")):
    series, label = result.parameters[name], name.replace("_", " ")
    before, after = np.median(series.magnitude.reshape(2, -1), axis=1)
    print(f"  ours, {label}: {before:.0f}, then {after:.0f}")
    jump.plot(series.times, series, marker, label=label)
jump.plot(recording.resistance.times, recording.resistance, "--", color="gray")
jump.set(title="A jump", xlabel="Time (s)", ylabel="Resistance (MΩ)", ylim=0)
jump.legend()

print("Figure 7, 200 MOhm. The paper finds 171, or 192 if the model includes the cell's dendrite.")
pyramidal = sim.CorticalCell(dendrite=sim.Dendrite(axial_resistance=60 * pq.MOhm, compartments=1))
noise = sim.ornstein_uhlenbeck(2 * pq.s, std=120 * pq.pA, rate=RATE, seed=3)
recording = record(pyramidal, noise, 200, milliseconds=0.2)
for model in ("rc", "dendrite"):
    result = fit(recording, model=model)
    print(f"  ours, model={model!r}: {median_resistance(result):.0f}")
    error = result.voltage - recording.ideal
    dendrite.plot(error.times, error, linewidth=0.5, label=f"model={model!r}")
dendrite.set(title="A dendrite", xlabel="Time (s)", ylabel="Residual error (mV)")
dendrite.legend()

figure.savefig("rossant_2012.png")
