import numpy as np
import pytest
import quantities as pq
from scipy import signal

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis import impedance_profile

RATE = 5 * pq.kHz
# A leak and a capacitance beside a slow inductive branch, in megaohms, nanofarads and seconds.
ABOVE = np.array([0.05, 1.0])
BELOW = np.polyadd(np.polymul([1e-4, 0.01], ABOVE), [0.02])


def resonant(current):
    millivolts = signal.lfilter(*signal.bilinear(ABOVE, BELOW, 5e3), current.magnitude[:, 0] / 1e3)
    noise = np.random.default_rng(0).normal(0, 0.02, len(millivolts))
    return current.duplicate_with_new_data(millivolts + noise - 65, units=pq.mV)


def exact(hertz):
    return np.polyval(ABOVE, 2j * np.pi * hertz) / np.polyval(BELOW, 2j * np.pi * hertz)


@pytest.mark.parametrize(
    "current",
    [
        sim.chirp(10 * pq.s, highest=60 * pq.Hz, rate=RATE),
        sim.ornstein_uhlenbeck(20 * pq.s, rate=RATE),
        sim.multisine(6 * pq.s, highest=200 * pq.Hz, rate=RATE),
    ],
    ids=["chirp", "noise", "multisine"],
)
def test_a_resonant_cell(current):
    profile = impedance_profile(resonant(current), current)
    hertz, fine = profile.frequencies.magnitude, np.linspace(0.1, 50, 5000)
    assert np.median(np.abs(profile.impedance.magnitude / exact(hertz) - 1)) < 0.02
    assert float(profile.resonance_frequency) == pytest.approx(fine[abs(exact(fine)).argmax()], 0.1)
    strength = abs(exact(fine)).max() / abs(exact(hertz[0]))
    assert profile.resonance_strength == pytest.approx(strength, rel=0.1)


def test_a_passive_cell_after_compensation_has_no_resonance():
    recording = sim.Rig(sim.PassiveCell()).record(sim.ornstein_uhlenbeck(5 * pq.s))
    result = nwbcomp.compensate(recording.voltage, recording.current)
    profile = impedance_profile(result.voltage, result.current)
    true = 100 / np.abs(1 + 2j * np.pi * profile.frequencies.magnitude * 0.0103)
    assert profile.magnitude.magnitude == pytest.approx(true, rel=0.1)
    assert profile.resonance_strength == 1


def test_opposite_runs_show_rectification():
    runs = [sim.multisine(2 * pq.s, rate=RATE, inverted=sign) for sign in (False, True)]
    linear = [resonant(run) for run in runs]
    bent = [v.duplicate_with_new_data(np.maximum(v.magnitude, -65.5)) for v in linear]
    assert impedance_profile(linear, runs).asymmetry < 0.05
    with pytest.warns(nwbcomp.NwbcompWarning):
        assert impedance_profile(bent, runs).asymmetry > 0.3
