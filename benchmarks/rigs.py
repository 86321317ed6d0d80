"""Random rigs with known truth: cells, electrodes, amplifiers, stimuli and sampling rates."""

import numpy as np
import quantities as pq

from nwbcomp import simulation as sim

KINDS = (
    "compact",
    "dendrite",
    "small cell",
    "sharp, in vivo",
    "steps",
    "bridge on",
    "recorded current",
    "two stages",
    "clogging",
    "jump",
)
SECONDS = 5


def random_recording(kind, seed):
    """Return a rig of one of `KINDS` and its recording. All other properties are random."""
    random = np.random.default_rng([KINDS.index(kind), seed])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    rate, duration = random.choice([10, 20, 20, 50]) * pq.kHz, SECONDS * pq.s
    dendrite = sim.Dendrite(between(60, 250) * pq.pF, between(60, 300) * pq.MOhm)
    has_dendrite = kind == "dendrite" or (kind != "compact" and random.random() < 0.5)
    cell = sim.CorticalCell(dendrite=dendrite if has_dendrite else None)
    resistance, capacitance = between(10, 60), between(1.5, 7)
    mean, spread, background = between(60, 200), between(80, 220), None
    pipette = {}
    amplifier = {
        "cutoff": min(between(3, 12) * pq.kHz, rate / 2),
        "poles": int(random.choice([2, 4, 4, 8])),
        "delay": random.uniform(0, 0.1) * pq.ms,
        "noise": between(0.03, 0.2) * pq.mV,
    }
    if kind == "small cell":
        cell, mean, spread = sim.RothmanManisCell(), 5.0, between(15, 30)
        resistance, capacitance = between(50, 400), between(0.3, 1)
    elif kind == "sharp, in vivo":
        resistance, capacitance, background = between(60, 150), between(1, 4), sim.Background()
    elif kind == "bridge on":
        amplifier["bridge"] = resistance * random.uniform(0.5, 1.4) * pq.MOhm
    elif kind == "recorded current":
        amplifier["monitor_cutoff"] = amplifier["cutoff"] * random.choice([1, 1, 0.6])
        amplifier["monitor_noise"] = between(0.5, 4) * pq.pA
    elif kind == "two stages":
        tip = between(8, 25)
        pipette = {"tip_resistance": tip * pq.MOhm}
        pipette["tip_capacitance"] = between(200, 400) / tip * pq.pF
        capacitance = between(0.5, 2)
    elif kind in ("clogging", "jump"):
        moment = random.uniform(1, SECONDS - 1)
        pipette["times"] = ([moment, moment] if kind == "jump" else [0, SECONDS]) * pq.s
        resistance = np.array([1, between(1.4, 2.5)]) * resistance
    if kind == "steps":
        amplitude, width = random.choice([-1, 1]) * between(50, 250) * pq.pA, 500 * pq.ms
        current = sim.pulses(duration, rate=rate, amplitude=amplitude, width=width, period=1 * pq.s)
    else:
        current = sim.ornstein_uhlenbeck(
            duration,
            rate=rate,
            mean=mean * pq.pA,
            std=spread * pq.pA,
            time_constant=between(2, 10) * pq.ms,
            seed=seed,
        )
    electrode = sim.Pipette(resistance * pq.MOhm, capacitance * pq.pF, **pipette)
    rig = sim.Rig(cell, electrode, sim.Amplifier(**amplifier), background)
    return rig, rig.record(current, seed=seed)


def trace_error(voltage, recording):
    """Return the error in mV RMS away from spikes, against the nearer of the two true traces."""
    times = voltage.times.rescale(pq.ms).magnitude
    kept = times > times[0] + 20
    for spike in recording.spikes.rescale(pq.ms).magnitude:
        kept &= (times < spike - 2) | (times > spike + 8)
    truths = recording.membrane, recording.ideal
    return min(np.sqrt(np.mean((voltage - truth).magnitude[kept] ** 2)) for truth in truths)


def true_and_found(recording, result):
    """Return each window's true resistance, its estimate and its standard error, in MOhm."""
    samples = (result.electrode.times * result.electrode.rate).astype(int)
    signals = recording.resistance.magnitude[samples], result.resistance, result.resistance_error
    return np.array(signals)[..., 0]
