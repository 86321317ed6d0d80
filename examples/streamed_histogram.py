"""Stream the repeats of one stimulus from an NWB file on the web, and plot when the cell fired.

python streamed_histogram.py https://api.dandiarchive.org/api/assets/IDENTIFIER/download/ 10-19
"""

import sys

import matplotlib.pyplot as plt
import quantities as pq
from elephant import statistics

import nwbcomp

url, repeats = sys.argv[1:]
results = nwbcomp.compensate(nwbcomp.read(url, sweeps=repeats))  # Only those sweeps are fetched.
trials = results.to_block(align=True).segments
trains = [trial.spiketrains[0] for trial in trials]
rate = statistics.time_histogram(trains, 20 * pq.ms, output="rate").rescale(pq.Hz)

figure, (raster, histogram) = plt.subplots(2, sharex=True, layout="constrained")
raster.eventplot([train.rescale(pq.s).magnitude for train in trains], color="black")
histogram.bar(rate.times.rescale(pq.s).magnitude, rate.magnitude[:, 0], 0.02, align="edge")
raster.set(ylabel="Trial")
histogram.set(xlabel="Time (s)", ylabel="Firing rate (Hz)")
figure.savefig("streamed_histogram.png")
print(f"In {len(trains)} trials the cell fired at a mean of {float(rate.mean()):.1f} Hz.")
