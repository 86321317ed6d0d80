"""Draw the README's picture: a real neuron's steps, raw and compensated.

    python scripts/draw_readme.py path/to/171116sh_0019.abf

The recording is from swharden/pyABF on GitHub (MIT licence). Its bridge was off.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

import nwbcomp

OUTPUT = Path(__file__).parents[1] / "docs/raw_and_compensated.png"
SWEEP = "sweep_11"  # A step of 1 nA.
RAW, COMPENSATED = "#c8553d", "#1f5fa8"

result = nwbcomp.compensate(nwbcomp.read(sys.argv[1]))[SWEEP]
picoamperes = result.current.rescale(pq.pA).magnitude[:, 0]
raw, compensated = (one.rescale(pq.mV).magnitude[:, 0] for one in (result.raw, result.voltage))
onset = np.argmax(picoamperes > picoamperes.max() / 2)
times = (result.raw.times - result.raw.times[onset]).rescale(pq.ms).magnitude
megaohms, error = (float(one.mean()) for one in (result.resistance, result.resistance_error))

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 11})
figure, (whole, start) = plt.subplots(
    1, 2, figsize=(10, 3.2), width_ratios=(3, 2), layout="constrained"
)
for axes, width in (whole, 1.0), (start, 2.0):
    axes.plot(times, raw, color=RAW, linewidth=width, label="Raw")
    axes.plot(times, compensated, color=COMPENSATED, linewidth=width, label="Compensated")
    axes.set(xlabel="Time from the step's onset (ms)", ylabel="Voltage (mV)")
whole.set_xlim(-40, 600)
whole.set_title(f"A step of {picoamperes.max() / 1e3:g} nA, with the bridge off", loc="left")
whole.legend(loc="upper right", bbox_to_anchor=(1, 1.04), ncols=2, frameon=False)

start.set(xlim=(-1.5, 3.5), ylim=(-70, -30))
start.set_title("The onset, enlarged", loc="left")
at = np.searchsorted(times, 1)
start.annotate("", (1, raw[at]), (1, compensated[at]), arrowprops={"arrowstyle": "<->"})
start.annotate(
    f"The voltage drop across the\nelectrode ({megaohms:.1f} ± {error:.1f} MΩ)",
    (1, raw[at]),
    (-1.3, -38),
    arrowprops={"arrowstyle": "-", "color": "0.5", "relpos": (0.5, 0)},
)
figure.savefig(OUTPUT, dpi=120)
