"""A monitor's noise, in currents whose stimulus and noise are known."""

import numpy as np
import pytest
from scipy import signal

from nwbcomp.core.trace import Trace
from nwbcomp.traces.monitor import (
    MonitorNoise,
    exceed_noise,
    find_lasting_changes,
    measure_changes,
)

RATE = 1e4
NOISE = np.random.default_rng(0).normal(0, 2e-12, 10_000)
STEP = np.repeat([0, 100e-12, 0], [3000, 4000, 3000])


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        pytest.param(STEP + NOISE, True, id="a recorded step"),
        pytest.param(STEP, False, id="a command"),
        pytest.param(signal.lfilter([1], [1, -0.98], NOISE), False, id="a faint slow stimulus"),
        pytest.param(50 * NOISE, False, id="a white stimulus"),
    ],
)
def test_both_measurements_tell_noise_from_a_stimulus(current, expected):
    assert (MonitorNoise.of(Trace(current), RATE) is not None) == expected
    assert measure_changes(current, 1 / RATE)[1] == expected


def test_the_noise_is_measured_and_removed_from_a_step():
    monitor, voltage = MonitorNoise.of(Trace(STEP + NOISE), RATE), np.zeros(len(STEP))
    assert monitor.size == pytest.approx(2e-12, rel=0.1, abs=0)
    assert np.std(monitor.edges_only(STEP + NOISE, voltage) - STEP) < 0.4e-12
    assert monitor.edges_only(NOISE, voltage) is None


def test_only_the_edges_of_a_step_stand_out():
    current = STEP + NOISE
    noise = measure_changes(current, 1 / RATE)[0]
    assert noise == pytest.approx(np.sqrt(2) * 2e-12, rel=0.1, abs=0)
    assert np.flatnonzero(find_lasting_changes(current, noise, 1 / RATE)).tolist() == [2999, 6999]
    assert np.flatnonzero(exceed_noise(np.abs(np.diff(current)), 5e-12)).tolist() == [2999, 6999]
