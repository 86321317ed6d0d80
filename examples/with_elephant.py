"""Show with Elephant how the electrode alters a spike-triggered average, spectrum and coherence."""

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq
from elephant import spectral, sta

import nwbcomp
from nwbcomp import simulation as sim

current = sim.ornstein_uhlenbeck(10 * pq.s, mean=60 * pq.pA, std=120 * pq.pA, rate=10 * pq.kHz)
amplifier = sim.Amplifier(cutoff=4 * pq.kHz)
rig = sim.Rig(pipette=sim.Pipette(60 * pq.MOhm), amplifier=amplifier)
spiking, quiet = rig.record(current), rig.record(current - 300 * pq.pA)
results = [nwbcomp.compensate(one.voltage, one.current) for one in (spiking, quiet)]
spikes = nwbcomp.analysis.detect_spikes(results[0].voltage)

traces = {
    "raw": (spiking.voltage, quiet.voltage, {"color": "0.6"}),
    "compensated": (results[0].voltage, results[1].voltage, {"linewidth": 2.5}),
    "true": (spiking.membrane, quiet.membrane, {"linestyle": ":"}),
}
figure, (average, power, coherence) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
for name, (firing, subthreshold, style) in traces.items():
    mean = sta.spike_triggered_average(firing, spikes, (-30 * pq.ms, 10 * pq.ms))
    hertz, density = spectral.welch_psd(subthreshold, frequency_resolution=5 * pq.Hz)
    _, shared, _ = spectral.welch_coherence(subthreshold, current, frequency_resolution=5 * pq.Hz)
    average.plot(mean.times.rescale(pq.ms), mean, label=name, **style)
    power.loglog(hertz[1:], density[0, 1:], **style)
    coherence.semilogx(hertz[1:], shared[1:], **style)
    print(
        f"{name:11}: {float(mean[250, 0]):5.1f} mV at 5 ms before a spike; "
        f"{10 * np.log10(float(density[0, 20])):5.1f} dB at 100 Hz; "
        f"coherence {float(shared[200, 0]):.2f} at 1 kHz"
    )
average.set(title="Spike-triggered average", xlabel="Time (ms)", ylabel="Voltage (mV)")
power.set(title="Below threshold", xlabel="Frequency (Hz)", ylabel="Power (mV²/Hz)")
coherence.set(title="Voltage with current", xlabel="Frequency (Hz)", ylabel="Coherence")
average.legend()
figure.savefig("with_elephant.png")
