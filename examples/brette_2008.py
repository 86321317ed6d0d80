"""How AEC's error grows as the electrode slows, and how AEC restores the cell's power spectrum.

This reproduces figures 3C and S1D of Brette et al. (2008).
"""

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators.aec import check_spectrum

# These are the resistances of the paper's figure 2A, with a membrane time constant of 10 ms.
ELECTRODE, MEMBRANE, TIME_CONSTANT = 76 * pq.MOhm, 31 * pq.MOhm, 10 * pq.ms

cell = sim.PassiveCell(MEMBRANE, TIME_CONSTANT / MEMBRANE)
noise = sim.white_noise(5 * pq.s, amplitude=0.5 * pq.nA, rate=10 * pq.kHz, silence=20 * pq.ms)
figure, (kernels, errors, spectra) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")

speeds, percents = [100, 50, 20, 10, 7], []
for speed in speeds:
    pipette = sim.Pipette(ELECTRODE, TIME_CONSTANT / speed / ELECTRODE)
    recording = sim.Rig(cell, pipette).record(noise)
    aec = nwbcomp.AEC(tail=5 * pq.ms).fit(recording.voltage, recording.current)  # As in the paper.
    percents.append(100 * abs(float(aec.resistance_ / ELECTRODE) - 1))
    paper = " (paper: about 10%)" if speed == 10 else ""
    print(f"Electrode {speed:3} times faster than the cell: {percents[-1]:4.1f}% error{paper}")
    for warning in aec.electrode_.warnings:
        print(f"  Warning: {warning}")
    kernels.plot(aec.kernel_.times.rescale(pq.ms), aec.kernel_, label=f"{speed} times faster")

recording = sim.Rig(cell, sim.Pipette(ELECTRODE, 0.1 * pq.ms / ELECTRODE)).record(noise)
compensated = nwbcomp.compensate(recording.voltage, noise, "aec").voltage
for name, voltage in (("Raw", recording.voltage), ("AEC", compensated)):
    check = check_spectrum(voltage, noise, resistance=MEMBRANE, capacitance=cell.capacitance)
    print(f"{name}: up to 500 Hz, the spectrum is {check.error_dB:.1f} dB from the passive cell's.")
    spectra.loglog(check.frequencies, check.power, label=name)
spectra.loglog(check.frequencies, check.expected_power, "k:", label="passive cell")
spectra.set(title="Response to white noise", xlabel="Frequency (Hz)", ylabel="Power (mV²/Hz)")
spectra.legend()

kernels.set(title="Electrode kernels", xlabel="Lag (ms)", ylabel="Kernel coefficient (MΩ)")
kernels.legend()
errors.plot(1 / np.array(speeds), percents, "o-", label="nwbcomp")
errors.plot(0.1, 10, "k*", markersize=12, label="paper")
errors.set(
    title="Error of the resistance",
    xlabel="Electrode's time constant / membrane's",
    ylabel="Error (%)",
)
errors.legend()
figure.savefig("brette_2008.png")
