from dataclasses import replace

import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from nwbcomp import InputError
from nwbcomp.analysis import detect_spikes
from nwbcomp.models import EIF

PLAIN = EIF(
    capacitance=200 * pq.pF,
    time_constant=20 * pq.ms,
    rest=-65 * pq.mV,
    threshold=-50 * pq.mV,
    slope_factor=1.5 * pq.mV,
    reset=-60 * pq.mV,
)
# The simulator's cell, whose jumps count from the peak and so 2 ms earlier than a model's.
PAPER = EIF(
    capacitance=260 * pq.pF,
    time_constant=17.2 * pq.ms,
    rest=-57 * pq.mV,
    threshold=-42 * pq.mV,
    slope_factor=1.51 * pq.mV,
    reset=-38 * pq.mV,
    leak_jump=0.05 * np.exp(-2 / 20) / pq.ms,
    leak_decay=20 * pq.ms,
    rest_jump=49.8 * np.exp(-2 / 32.8) * pq.mV,
    rest_decay=32.8 * pq.ms,
    sag=-42.7 * np.exp(-2 / 42.9) * pq.mV,
    sag_decay=42.9 * pq.ms,
    threshold_jump=18.4 * np.exp(-2 / 14) * pq.mV,
    threshold_decay=14 * pq.ms,
)


@pytest.mark.parametrize("rate", [0.5, 10, 50])
def test_a_small_step_charges_the_membrane_at_any_rate(signal, rate):
    response = PLAIN.simulate(signal(np.full(int(100 * rate), -100), "pA", rate))
    times = response.voltage.times.rescale("ms").magnitude
    expected = -65 - 10 * (1 - np.exp(-times / 20))
    np.testing.assert_allclose(response.voltage.magnitude[:, 0], expected, atol=0.01)
    assert len(response.spikes) == 0


def test_the_interval_is_the_integral_of_the_inverse_slope(signal):
    def slope(v):
        return (-65 - v + 1.5 * np.exp((v + 50) / 1.5)) / 20 + 1

    expected = integrate.quad(lambda v: 1 / slope(v), -60, -20)[0] + 2
    spikes = PLAIN.simulate(signal(np.full(5000, 200), "pA")).spikes
    np.testing.assert_allclose(np.diff(spikes.magnitude) * 1e3, expected, rtol=0.01)


def test_the_relaxations_agree_with_the_simulated_rig(training):
    response = PAPER.simulate(training.cell_current)
    ours, theirs = response.spikes.magnitude, training.spikes.rescale("s").magnitude
    nearest = np.abs(ours[:, None] - theirs).min(axis=0)
    assert abs(len(ours) - len(theirs)) <= 1
    assert np.quantile(nearest, 0.8) < 1e-3
    assert np.median(np.abs(response.voltage.magnitude - training.unfiltered.magnitude)) < 0.1


@given(st.sampled_from(["A", "nA", "pA"]), st.floats(-50, 1e4))
def test_units_and_the_clock_do_not_matter(signal, unit, start):
    plain = PLAIN.simulate(signal(np.full(2000, 250), "pA"))
    moved = PLAIN.simulate(signal(np.full(2000, 250), "pA", start=start).rescale(unit))
    np.testing.assert_allclose(moved.voltage.magnitude, plain.voltage.magnitude, atol=1e-6)
    np.testing.assert_allclose(moved.spikes.magnitude - start, plain.spikes.magnitude, atol=1e-9)
    assert moved.voltage.t_start == start * pq.s


def test_spikes_are_drawn_where_they_are_reported(signal):
    model = replace(PLAIN, onset_margin=8 * pq.mV, rise_time=0.6 * pq.ms)
    response = model.simulate(signal(np.full(10000, 200), "pA", 20))
    found = detect_spikes(response.voltage)
    assert len(found) > 10
    np.testing.assert_allclose(found.magnitude, response.spikes.magnitude, atol=1e-9)
    assert response.voltage.max() == pytest.approx(30)


def test_a_reset_above_the_onset_fires_once_per_refractory_period(signal):
    spikes = replace(PLAIN, reset=0 * pq.mV).simulate(signal(np.full(1000, 1e4), "pA")).spikes
    np.testing.assert_allclose(np.diff(spikes.magnitude), 2.05e-3)


def test_the_membrane_current_is_ohmic_below_threshold_and_greatest_there():
    assert PLAIN.membrane_current(-75 * pq.mV) == pytest.approx(-100, abs=0.01)
    voltages = np.arange(-60, -40, 0.1)
    assert voltages[PLAIN.membrane_current(voltages * pq.mV).argmax()] == pytest.approx(-50)
    early = PAPER.membrane_current([-70, -69] * pq.mV, since_spike=2 * pq.ms)
    assert np.diff(early)[0] == pytest.approx(260 * (1 / 17.2 + 0.05 * np.exp(-0.1)))


def test_a_plain_model_lists_no_relaxations():
    assert (PLAIN.refractory, PAPER.refractory) == (False, True)
    assert "sag" in PAPER.parameters and "sag" not in PLAIN.parameters
    assert "capacitance       200 pF" in repr(PLAIN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rest": -65}, "rest has no unit"),
        ({"rest": -65 * pq.V}, "Check its unit"),
        ({"capacitance": 1 * pq.ms}, "does not convert"),
        ({"slope_factor": 0 * pq.mV}, "above zero"),
        ({"rise_time": -1 * pq.ms}, "zero or more"),
        ({"leak_jump": -100 * pq.Hz}, "must stay above"),
        ({"threshold": np.nan * pq.mV}, "not finite"),
    ],
)
def test_impossible_parameters_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(PLAIN, **change)


@pytest.mark.parametrize(
    ("values", "unit", "message"),
    [([0, np.nan], "pA", "missing"), ([0, 100], "A", "its unit"), ([0, 1], "mV", "not convert")],
)
def test_an_unusable_current_is_refused(signal, values, unit, message):
    with pytest.raises(InputError, match=message):
        PLAIN.simulate(signal(values, unit))
