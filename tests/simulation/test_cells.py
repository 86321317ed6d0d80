"""The cells against their equations, written out again and solved by SciPy."""

import numpy as np
import pytest
import quantities as pq
from scipy.integrate import solve_ivp
from scipy.special import expit

from nwbcomp import simulation as sim


def inject(cell, picoamperes, milliseconds):
    """A constant current from time zero, through a pipette that takes none of it."""
    current = sim.step(milliseconds * pq.ms, amplitude=0 * pq.pA, holding=picoamperes * pq.pA)
    pipette = sim.Pipette(100 * pq.MOhm, 0 * pq.pF)
    return sim.Rig(cell, pipette, sim.Amplifier.perfect()).record(current)


def spike_times(recording):
    return recording.spikes.rescale("ms").magnitude


def rothman_manis_gates(v):
    u = v + 60
    steady = expit([(v + 38) / 7, -(v + 65) / 6, (v + 15) / 5, (v + 23) / 6, -(v + 76) / 7])
    steady[2] **= 0.5
    return steady, [
        10 / (5 * np.exp(u / 18) + 36 * np.exp(-u / 25)) + 0.04,
        100 / (7 * np.exp(u / 11) + 10 * np.exp(-u / 25)) + 0.6,
        100 / (11 * np.exp(u / 24) + 21 * np.exp(-u / 23)) + 0.7,
        100 / (4 * np.exp(u / 32) + 5 * np.exp(-u / 22)) + 5,
        1e5 / (237 * np.exp(u / 12) + 17 * np.exp(-u / 14)) + 25,
    ]


def test_rothman_manis_cell_fires_when_its_equations_do():
    def slopes(_, state):
        v, m, h, n, p, r = state
        outward = 2 * (v + 65) + 1000 * m**3 * h * (v - 55) + 0.5 * r * (v + 43)
        outward += 150 * (0.85 * n**2 + 0.15 * p) * (v + 70)
        steady, taus = rothman_manis_gates(v)
        return [(50 - outward) / 12, *(steady - state[1:]) / taus]

    recording = inject(sim.RothmanManisCell(), 50, 60)
    rest = float(recording.unfiltered[0, 0])
    times = np.arange(0, 60, 0.005)
    start = [rest, *rothman_manis_gates(rest)[0]]
    v = solve_ivp(slopes, (0, 60), start, "LSODA", times, rtol=1e-7, atol=1e-9).y[0]
    peaks = np.flatnonzero((v[1:-1] > v[:-2]) & (v[1:-1] > v[2:]) & (v[1:-1] > 0)) + 1
    assert rest == pytest.approx(-63.9, abs=0.05)
    assert len(peaks) >= 3
    assert spike_times(recording) == pytest.approx(times[peaks], abs=0.05)
    assert float(recording.unfiltered.max()) == pytest.approx(v.max(), abs=0.5)


def time_of_escape(slopes, start, level):
    def escaped(_, state):
        return state[0] - level

    escaped.terminal = True
    return solve_ivp(slopes, (0, 500), start, events=escaped, rtol=1e-8, max_step=0.2)


def test_adaptive_threshold_follows_the_potential():
    def steady(v):
        return -67 + 4.3 * np.log1p(np.exp((v + 69) / 5))

    def slopes(_, state):
        v, theta = state
        return [(-70 - v + np.exp(min(v - theta, 9)) + 15) / 5, (steady(v) - theta) / 5]

    recording = inject(sim.AdaptiveThresholdCell(), 150, 20)
    solved = time_of_escape(slopes, [-70, steady(-70)], -45)
    assert spike_times(recording)[0] == pytest.approx(solved.t[-1] + 0.25, abs=0.1)
    early = solved.t < solved.t[-1] - 0.5
    threshold = np.interp(solved.t[early], np.arange(400) / 20, recording.threshold.magnitude[:, 0])
    assert threshold == pytest.approx(solved.y[1, early], abs=0.02)


def test_refractory_cell_has_the_interval_of_its_relaxations():
    def slopes(time, state):
        since = time + 2
        rest = -57 + 49.8 * np.exp(-since / 32.8) - 42.7 * np.exp(-since / 42.9)
        threshold = -42 + 18.4 * np.exp(-since / 14)
        onset = 1.51 * np.exp(min((state[0] - threshold) / 1.51, 12))
        return [(rest - state[0] + onset) * (1 / 17.2 + 0.05 * np.exp(-since / 20)) + 450 / 260]

    interval = time_of_escape(slopes, [-38], -25).t[-1] + 2
    intervals = np.diff(spike_times(inject(sim.RefractoryEIFCell(), 450, 200)))
    assert len(intervals) >= 3
    assert intervals == pytest.approx(interval + 0.2, abs=0.15)


def test_a_fine_dendrite_has_the_input_resistance_of_a_sealed_cable():
    dendrite = sim.Dendrite(200 * pq.pF, 100 * pq.MOhm, compartments=200)
    potential = inject(sim.PassiveCell(dendrite=dendrite), 100, 120).unfiltered
    cable = np.tanh(np.sqrt(100 / 50)) / np.sqrt(100 * 50)
    assert float(potential[-1, 0]) + 70 == pytest.approx(0.1 / (1 / 100 + cable), rel=5e-3)


def test_cortical_cell_rests_and_adapts():
    assert np.ptp(inject(sim.CorticalCell(), 0, 100).unfiltered.magnitude) < 1e-3
    recording = inject(sim.CorticalCell(), 350, 400)
    intervals = np.diff(spike_times(recording))
    assert intervals[-1] > 3 * intervals[0]
    upward = np.diff((recording.unfiltered.magnitude[:, 0] > 0).astype(int)) == 1
    assert upward.sum() == len(recording.spikes) > 5
