"""Compare PNEC, AEC and the bridge on a resonant electrode (Rössert et al. 2009, figure 3E)."""

import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis import impedance_profile

# The paper's RMS errors in MOhm and degrees, for a cell of 10 and of 100 MOhm.
PAPER = {
    "PNEC": {10: (0.2, 3.4), 100: (1.6, 3.5)},
    "AEC": {10: (0.8, 6.7), 100: (5.5, 7.2)},
    "Bridge": {10: (10.5, 20.1), 100: (7.6, 21.0)},
}
TIME_CONSTANT, HIGHEST, PERFECT = 2 * pq.ms, 988.8 * pq.Hz, sim.Amplifier.perfect()
# Warnings are printed among the results. The small cell's large responses are mistaken for spikes.
warnings.simplefilter("always", nwbcomp.NwbcompWarning)
warnings.showwarning = lambda message, *_: print(f"Warning: {message}")

outside = sim.Pipette(
    14.5 * pq.MOhm,
    4.9 * pq.pF,
    tip_resistance=55.5 * pq.MOhm,
    tip_capacitance=2.8 * pq.pF,
    branch_resistance=2200 * pq.MOhm,
    branch_inductance=100e6 * pq.H,
)
inside = replace(outside, tip_resistance=53.5 * pq.MOhm)
# For AEC and the bridge, the paper neutralises the capacitance that the amplifier can reach.
neutralised = replace(inside, capacitance=0 * pq.pF)

runs = [sim.multisine(6 * pq.s, highest=HIGHEST, inverted=sign) for sign in (False, True)]
noise = sim.white_noise(2 * pq.s)
alone = [sim.Rig(None, outside, PERFECT).record(run).voltage for run in runs]
pnec = nwbcomp.PNEC(delay=0 * pq.ms).fit(alone, runs)

figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")
print("RMS error of the cell's impedance from 0.2 to 989 Hz, in magnitude and in phase:")
for (magnitude, phase), megaohms in zip(axes.T, (10, 100), strict=True):
    cell = sim.PassiveCell(megaohms * pq.MOhm, TIME_CONSTANT / (megaohms * pq.MOhm))
    raw = [sim.Rig(cell, inside, PERFECT).record(run).voltage for run in runs]
    profiles = {"PNEC": pnec.impedance(raw, runs, highest=HIGHEST)}

    rig = sim.Rig(cell, neutralised, PERFECT)
    recording = rig.record(runs[0])
    aec = nwbcomp.AEC(length=10 * pq.ms, tail=1.5 * pq.ms).fit(rig.record(noise).voltage, noise)
    balanced = replace(rig, amplifier=replace(PERFECT, bridge=recording.resistance.max()))
    for name, voltage in (
        ("AEC", aec.transform(recording.voltage, runs[0])),
        ("Bridge", balanced.record(runs[0]).voltage),
    ):
        profiles[name] = impedance_profile(voltage, runs[0], highest=HIGHEST)

    for name, profile in profiles.items():
        hertz, found = profile.frequencies.magnitude, profile.impedance.magnitude
        true = megaohms / (1 + 2j * np.pi * hertz * float(TIME_CONSTANT.rescale(pq.s)))
        errors = np.abs(found) - np.abs(true), np.angle(found / true, deg=True)
        ohms, degrees = np.sqrt(np.mean(np.square(errors), axis=1))
        paper = "(paper: {:4.1f} MOhm, {:4.1f} deg)".format(*PAPER[name][megaohms])
        print(f"{megaohms:3} MOhm cell, {name:6}: {ohms:5.2f} MOhm, {degrees:4.1f} deg {paper}")
        magnitude.semilogx(hertz, profile.magnitude, label=name)
        phase.semilogx(hertz, profile.phase)
    magnitude.semilogx(hertz, np.abs(true), "k:", label="true")
    phase.semilogx(hertz, np.angle(true, deg=True), "k:")
    magnitude.set(title=f"A cell of {megaohms} MΩ", ylabel="Impedance (MΩ)")
    phase.set(xlabel="Frequency (Hz)", ylabel="Phase (°)")
axes[0, 0].legend()
figure.savefig("rossert_2009.png")
