"""A dynamic clamp through one sharp electrode (Brette et al. 2008, figures 1, 4 and 5).

The loop injects ``sum(g * (E - V))``, with V from a bridge, from discontinuous current clamp (DCC)
or from streaming AEC. Each loop is compared with the same conductances placed in the cell itself.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import neo
import numpy as np
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators.aec import check_square_wave

ELECTRODE, MEMBRANE, CAPACITANCE, REST = 80e6, 50e6, 200e-12, -0.07
RATE, SECONDS, LARGEST_CURRENT = 10_000, 0.1, 5e-9
# The bridge and DCC are circuits in the amplifier, and so run faster than the computer's loop.
# DCC switches at 1.7 kHz and passes current for a third of each cycle.
ANALOG_RATE, DCC_CYCLE = 60_000, 36
TIMES = np.arange(round(SECONDS * RATE)) / RATE

rig = sim.Rig(
    sim.PassiveCell(MEMBRANE * pq.ohm, CAPACITANCE * pq.F, REST * pq.V),
    sim.Pipette(ELECTRODE * pq.ohm, 0.07 * pq.ms / (ELECTRODE * pq.ohm)),
    sim.Amplifier(noise=0.02 * pq.mV),
)
calibration = rig.record(sim.white_noise(5 * pq.s, amplitude=0.5 * pq.nA, rate=RATE * pq.Hz))


class Clamp:
    """A dynamic clamp with two conductances, which also records the voltages that it was given."""

    def __init__(self, conductances, reversals):
        self.total, self.drive = conductances.sum(axis=0), reversals @ conductances
        self.seen, self.current = np.full(len(TIMES), REST), 0.0

    def command(self, time, potential):
        sample = int(time * RATE + 1e-6)
        self.seen[sample : sample + DCC_CYCLE] = potential
        wanted = self.drive[sample] - self.total[sample] * potential
        self.current = min(max(wanted, -LARGEST_CURRENT), LARGEST_CURRENT)
        return self.current

    def ideal(self):
        potentials = [REST]
        for total, drive in zip(self.total + 1 / MEMBRANE, self.drive, strict=True):
            target = (drive + REST / MEMBRANE) / total
            decay = np.exp(-total / CAPACITANCE / RATE)
            potentials.append(target + (potentials[-1] - target) * decay)
        return np.array(potentials[:-1])


def bridge(clamp):
    balanced = replace(rig, amplifier=replace(rig.amplifier, bridge=ELECTRODE * pq.ohm))
    balanced.closed_loop(clamp.command, SECONDS * pq.s, rate=ANALOG_RATE * pq.Hz)


def dcc(clamp):
    def feedback(time, raw):
        phase = round(time * ANALOG_RATE) % DCC_CYCLE
        current = clamp.command(time, raw) if phase == 0 else clamp.current
        return 3 * current if phase < DCC_CYCLE // 3 else 0.0

    rig.closed_loop(feedback, SECONDS * pq.s, rate=ANALOG_RATE * pq.Hz)


# In the loop a voltage comes with the command that was already flowing, which is the previous
# sample's, so the calibration is paired in the same way.
flowing = calibration.current.duplicate_with_new_data(np.roll(calibration.current.magnitude, 1))
calibrated = nwbcomp.AEC().fit(calibration.voltage, flowing)


def aec(clamp):
    stream = calibrated.stream()

    def feedback(time, raw):
        return clamp.command(time, stream.step(raw, clamp.current))

    rig.closed_loop(feedback, SECONDS * pq.s, rate=RATE * pq.Hz)


def square(siemens, hertz):
    first_half = (TIMES * hertz + 1e-9) % 1 < 0.5
    return siemens * np.array([first_half, ~first_half]), REST + np.array([0.01, -0.01])


def fluctuating():
    noises = [
        sim.ornstein_uhlenbeck(
            SECONDS * pq.s, std=1 * pq.pA, time_constant=tau * pq.ms, rate=RATE * pq.Hz, seed=seed
        ).magnitude[:, 0]
        for seed, tau in enumerate([2.7, 10.5])
    ]
    conductances = np.array([[12e-9], [57e-9]]) + np.array([[3e-9], [6.6e-9]]) * noises
    return conductances.clip(0), np.array([0.0, -0.075])


def run(loop, protocol):
    """Return the voltage that the loop measured and the ideal voltage, in mV."""
    clamp = Clamp(*protocol)
    loop(clamp)
    return clamp.seen * 1e3, clamp.ideal() * 1e3


def critical_conductance(loop):
    """Find the conductance above which the loop's oscillation grows, by bisection."""
    stable, unstable = 1e-9, 1e-5
    for _ in range(10):
        trial = np.sqrt(stable * unstable)
        seen, ideal = run(loop, square(trial, 1))
        rings = np.abs(seen - ideal)[-100:].max() > 1
        stable, unstable = (stable, trial) if rings else (trial, unstable)
    return stable


print("The loop oscillates above this conductance:")
print(f"  bridge: {critical_conductance(bridge) * 1e9:.0f} nS", end=" ")
print(f"(paper: about 1 / R_e = {1e9 / ELECTRODE:.1f} nS)")
print(f"  AEC: {critical_conductance(aec) * 1e9:.0f} nS", end=" ")
print(f"(paper's limit: tau_m * rate / (4 R_m) = {CAPACITANCE * RATE / 4 * 1e9:.0f} nS)")

print("Square-wave test at 50 nS and 250 Hz (error of the side, error of the tilt, distance):")
for name, loop, paper in (("DCC", dcc, "67%, 14.6, 0.43"), ("AEC", aec, "21%, 5.7, 0.20")):
    seen, _ = run(loop, square(50e-9, 250))
    check = check_square_wave(
        neo.AnalogSignal(seen, pq.mV, sampling_rate=RATE * pq.Hz),
        frequency=250 * pq.Hz,
        amplitude=50 * pq.nS,
        resistance=MEMBRANE * pq.ohm,
        capacitance=CAPACITANCE * pq.F,
    )
    print(f"  {name}: {check.side_error:+.0%}, {float(check.tilt_error):+.1f} degrees,", end=" ")
    print(f"{float(check.distance):.2f} mV (paper's means in real cells: {paper})")

protocols = {
    "Square, 50 nS, 50 Hz": square(50e-9, 50),
    "Square, 50 nS, 500 Hz": square(50e-9, 500),
    "Fluctuating": fluctuating(),
}
loops = {"Bridge": bridge, "DCC": dcc, "AEC": aec}
figure, grid = plt.subplots(3, 3, figsize=(12, 7), sharex="col", layout="constrained")
print("RMS error as a share of the response (paper: DCC is worse than AEC at high frequencies):")
for column, (title, protocol) in zip(grid.T, protocols.items(), strict=True):
    verdicts = []
    for axes, (name, loop) in zip(column, loops.items(), strict=True):
        seen, ideal = run(loop, protocol)
        share = np.sqrt(np.mean((seen - ideal)[200:] ** 2)) / ideal[200:].std()
        verdicts.append(f"{name} {share:.0%}" if share < 10 else f"{name} oscillates")
        axes.plot(TIMES * 1e3, seen, linewidth=0.8, drawstyle="steps-post", label="measured")
        axes.plot(TIMES * 1e3, ideal, "k", linewidth=0.8, label="ideal")
        axes.set(ylabel=f"{name} (mV)")
    column[0].set(title=title, xlim=(0, 20 if "500" in title else 100))
    column[-1].set(xlabel="Time (ms)")
    print(f"  {title}:", ", ".join(verdicts))
grid[-1, 0].legend(loc="lower right", ncols=2)
figure.savefig("dynamic_clamp.png")
