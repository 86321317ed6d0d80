"""Voltage clamp of an RC cell behind a resistor and a Bessel filter, by SciPy alone."""

import neo
import numpy as np
import quantities as pq
from scipy import signal

RATE, FINE = 20_000, 20


def rc_current(command, access, membrane, capacitance):
    """In amperes, for a command in volts at `FINE` times the rate that starts at rest."""
    tau = membrane * capacitance
    above, below = [tau, 1], [access * tau, access + membrane]
    return signal.lfilter(*signal.bilinear(above, below, FINE * RATE), command - command[0])


def clamp_sweeps(
    access=20e6,
    membrane=200e6,
    capacitance=100e-12,
    *,
    lowpass=3000,
    count=5,
    start=0.0,
    step=-0.01,
    alter=lambda current, command: current,
):
    """Commands and currents, a second apart. `alter` acts before the filter."""
    command = -0.07 + step * np.repeat([0, 1, 0], [400, 1000, 600])
    fine = np.repeat(command, FINE)
    current = alter(rc_current(fine, access, membrane, capacitance), fine)
    bessel = signal.bessel(4, lowpass, fs=FINE * RATE, norm="mag", output="sos")
    clean, rng = signal.sosfilt(bessel, current)[::FINE] - 50e-12, np.random.default_rng(0)
    commands, currents = [], []
    for k in range(count):
        timing = {"sampling_rate": RATE * pq.Hz, "t_start": (start + k) * pq.s}
        commands.append(neo.AnalogSignal(command, "V", **timing))
        noisy = clean + 2e-12 * rng.standard_normal(len(clean))
        currents.append(neo.AnalogSignal(noisy, "A", lowpass=lowpass * pq.Hz, **timing))
    return commands, currents


def clamp_segments(*arguments, **options):
    """The same as segments that are marked as voltage clamp."""
    segments = []
    for pair in zip(*clamp_sweeps(*arguments, **options), strict=True):
        segments.append(neo.Segment(name=f"clamp at {float(pair[0].t_start):g}", clamp="voltage"))
        segments[-1].analogsignals.extend(pair)
    return segments
