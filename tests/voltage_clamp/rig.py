"""A soma with dendrites in voltage clamp. It shares no code with nwbcomp.

The amplifier subtracts a whole-cell transient, feeds a share of the rest back, and predicts.
Units are mV, ms, pA, nS and pF.
"""

import neo
import numpy as np
import quantities as pq
from numba import njit
from scipy import signal

RATE, DT, PER_SAMPLE = 20_000, 0.002, 25
TIMES = np.arange(3200) / 20
EVENT_MS = 110
#: The dendrites' compartments, each joined to the soma: their pF, and their charging times.
FARADS, CHARGING = np.array([6.0, 15.0, 30.0, 40.0]), np.array([0.06, 0.3, 1.1, 3.0])


@njit
def _run(
    command, synapse, access, soma, dendrites, leak, reversal, sodium, share, hidden, dial, lead
):
    """Return the recorded current and the soma's potential. No access is a perfect clamp."""
    out, left = np.empty((2, len(command))), leak * access * (1 - share)
    near = (command[0] - 70 * left) / (1 + left)
    far, estimated, fed_back = np.full(4, near), command[0], leak * (near + 70)
    opened, available = 0.0, 1.0
    for n in range(len(command)):
        charging = (command[n] - estimated) / (dial * (1 - lead)) if hidden else 0.0
        estimated += DT * charging / hidden if hidden else 0.0
        pipette = command[n] + dial * (share * fed_back + lead * charging)
        gate = 1 / (1 + np.exp(-(near + 35) / 5)) if near > -60 else 0.0
        opened += DT * (gate - opened) / 0.1
        available += DT * (1 / (1 + np.exp((near + 50) / 6)) - available) / 0.8
        ionic = leak * (near + 70) + synapse[n] * (near - reversal)
        ionic += sodium * opened * available * (near - 50)
        for k in range(4):
            slope = (near - far[k]) / CHARGING[k]
            ionic += dendrites * FARADS[k] * slope
            far[k] += DT * slope
        current = (pipette - near) / access if access else ionic + soma * (pipette - near) / DT
        near += DT * (current - ionic) / soma
        fed_back += DT * (current - charging - fed_back) / 0.01
        out[0, n], out[1, n] = current - charging, near
    return out


def record(
    access=15.0,
    *,
    soma=30.0,
    dendrites=1.0,
    leak=5.0,
    holding=-70.0,
    pulse=-5.0,
    step=0.0,
    conductance=6.0,
    reversal=0.0,
    events=(EVENT_MS,),
    sodium=0.0,
    share=0.0,
    hidden=0.0,
    dial=None,
    predicts=True,
    noise=2.0,
    seed=0,
    start=0.0,
):
    """Return the command, the current and the soma's potential behind a filter of 5 kHz.

    The access and the dial are in MOhm. The test pulse is at 10 ms, and the step at 100 ms.
    """
    command = (
        holding + pulse * ((TIMES >= 10) & (TIMES < 50)) + step * ((TIMES >= 100) & (TIMES < 140))
    )
    since = np.maximum(np.arange(len(TIMES) * PER_SAMPLE)[:, None] * DT - np.array(events), 0)
    synapse = conductance / 0.72 * (np.exp(-since / 4) - np.exp(-since / 0.35)).sum(axis=1)
    cell = map(float, (access / 1e3, soma, dendrites, leak, reversal, sodium))
    amplifier = map(float, (share, hidden, (dial or access) / 1e3, share * predicts))
    fine = _run(np.repeat(command, PER_SAMPLE), synapse, *cell, *amplifier)
    bessel = signal.bessel(4, 5, fs=1 / DT, norm="mag", output="sos")
    current, potential = signal.sosfilt(bessel, fine - fine[:, :1])[:, ::PER_SAMPLE] + fine[:, :1]
    current = current + noise * np.random.default_rng(seed).standard_normal(len(TIMES))
    timing = {"sampling_rate": RATE * pq.Hz, "t_start": start * pq.s}
    return (
        neo.AnalogSignal(command, "mV", **timing),
        neo.AnalogSignal(current, "pA", lowpass=5 * pq.kHz, **timing),
        potential,
    )


def block_of(*sweeps, **shared):
    """Return sweeps 5 s apart, each with its own options and the `shared` ones."""
    block = neo.Block()
    for k, own in enumerate(sweeps):
        block.segments.append(neo.Segment(name=str(k), clamp="voltage"))
        block.segments[-1].analogsignals.extend(record(seed=k, start=5 * k, **shared | own)[:2])
    return block


def peak(current):
    """Return the synaptic current's peak in pA, as the mean over 0.25 ms."""
    samples = np.convolve(current.rescale("pA").magnitude[:, 0], np.ones(5) / 5, "same")
    event = samples[20 * EVENT_MS : 20 * EVENT_MS + 200]
    event = event - samples[20 * EVENT_MS - 80 : 20 * EVENT_MS - 20].mean()
    return event[np.abs(event).argmax()]


def ideal_peak(access=0.0, **options):
    """Return the peak behind this access, by default with a perfect clamp."""
    return peak(record(access, noise=0, **options)[1])
