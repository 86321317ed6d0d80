import math

import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from nwbcomp import EstimationError, InputError, NwbcompWarning
from nwbcomp import simulation as sim
from nwbcomp.analysis import detect_spikes
from nwbcomp.models import evaluate, fit_gif, md_star
from nwbcomp.models.gif.likelihood import SpikeLikelihood


def steady_shift(voltage):
    return 0.6 * 3 * math.log1p(math.exp((voltage + 50) / 3))


@pytest.fixture(scope="module")
def cell(signal):
    """The papers' equations in Euler steps (mV, ms, pA, pF), with kernels outside our basis."""

    def record(seconds, seed=0, rate=5, coupled=False, noise=0.0, stimulus=None):
        current = sim.ornstein_uhlenbeck(
            seconds * pq.s,
            mean=(300 if coupled else 200) * pq.pA,
            std=250 * pq.pA,
            rate=rate * pq.kHz,
            seed=seed if stimulus is None else stimulus,
        )
        rng, dt = np.random.default_rng(seed + 99), 1 / rate
        drive = current.rescale("pA").magnitude[:, 0] + rng.normal(0, noise, len(current))
        v, eta, gamma, theta, pause, voltage = -65.0, 0.0, 0.0, 0.0, 0, []
        for i, chance in zip(drive.tolist(), rng.random(len(drive)).tolist(), strict=True):
            voltage.append(30.0 if pause == 4 * rate else v)
            eta, gamma = eta * (1 - dt / 50), gamma * (1 - dt / 20)
            if pause:
                pause -= 1
                if not pause:
                    eta, gamma = eta + 60, gamma + 8
            elif chance > math.exp(-dt / 1e3 * math.exp(v + 50 - gamma - theta)):
                v, theta, pause = -58.0, 0.0, 4 * rate
            else:
                theta += dt / 8 * (steady_shift(v) - theta) if coupled else 0
                v += dt / 200 * (-10 * (v + 65) + i - eta)
        return signal(voltage, "mV", rate), current

    return record


@pytest.fixture(scope="module")
def plain(cell):
    recording = cell(30)
    return recording, fit_gif(*recording)


def assert_is_the_cell(model, threshold=1.0):
    found = [float(model.capacitance), float(model.time_constant)]
    assert found == pytest.approx([200, 20], rel=0.03)
    assert [float(model.rest), float(model.reset)] == pytest.approx([-65, -58], abs=0.3)
    assert float(model.refractory_period) == pytest.approx(4)
    assert float(model.softness) == pytest.approx(1, rel=0.2)
    assert float(model.threshold) == pytest.approx(-50, abs=threshold)


def test_a_gif_comes_back_within_its_errors(plain):
    model = plain[1]
    assert_is_the_cell(model)
    for name, truth in ("threshold", -50), ("softness", 1):
        error = float(model.measurement.errors[name])
        assert abs(float(getattr(model, name)) - truth) < 3 * error < 1.5
    kernels = model.measurement.kernels.query("15 < since_spike_ms < 1000")
    elapsed = kernels.since_spike_ms - 4
    np.testing.assert_allclose(kernels.eta_pA, 60 * np.exp(-elapsed / 50), atol=2.5)
    missed = (kernels.gamma_mV - 8 * np.exp(-elapsed / 20)).abs()
    assert (missed < 3 * kernels.gamma_error_mV).mean() > 0.9 and missed.max() < 0.7
    assert model.measurement.explained_variance > 0.99
    assert not model.coupled and model.measurement.scan.empty


def test_the_fit_predicts_new_repeats_as_well_as_they_do_each_other(plain, cell):
    voltages, currents = zip(*(cell(2, seed, stimulus=50) for seed in range(6)), strict=True)
    scores = evaluate(plain[1], voltages, currents, precision=2 * pq.ms)
    assert (scores.md_star, scores.ratio) == pytest.approx((1, 1), abs=0.08)
    assert scores.reliability < 0.8
    assert float(scores.predicted_rate / scores.rate) == pytest.approx(1, abs=0.08)
    again, other = (evaluate(plain[1], voltages[0], currents[0], seed=s) for s in (0, 1))
    assert again.coincidence == evaluate(plain[1], voltages[0], currents[0]).coincidence
    assert again.coincidence != other.coincidence


def test_an_igif_comes_back_with_its_one_coupling(cell):
    model = fit_gif(*cell(30, coupled=True), coupled=True)
    assert_is_the_cell(model, threshold=2)
    assert model.coupling_decays.magnitude == pytest.approx([8])
    curve = model.measurement.coupling.query("-55 < voltage_mV < -35")
    truth = [-50 + steady_shift(voltage) for voltage in curve.voltage_mV]
    assert len(curve) > 3
    np.testing.assert_allclose(curve.threshold_mV, truth, atol=1)
    found = model.steady_threshold(curve.voltage_mV.to_numpy() * pq.mV)
    np.testing.assert_allclose(found.magnitude, curve.threshold_mV)


def test_a_cell_without_coupling_is_given_next_to_none(plain):
    model = fit_gif(*(trace[:50_000] for trace in plain[0]), coupled=True)
    assert model.measurement.scan.evidence.max() < 3
    assert np.ptp(model.steady_threshold([-60, -50, -45] * pq.mV).magnitude) < 1


def test_noise_gaps_and_mixed_rates_do_not_bias_the_membrane_and_the_input_is_kept(cell):
    voltages, currents = zip(*(cell(8, r, rate=r, noise=150) for r in (4, 10)), strict=True)
    voltages[0][9000:12_000] = np.nan * pq.mV
    currents[1][30_000:30_100] = np.nan * pq.pA
    before = voltages[0].magnitude.copy()
    model = fit_gif(voltages, currents)
    found = [float(model.capacitance), float(model.time_constant)]
    assert found == pytest.approx([200, 20], rel=0.04)
    assert float(model.rest) == pytest.approx(-65, abs=0.5)
    assert float(model.measurement.duration) == pytest.approx(15.24)
    np.testing.assert_array_equal(voltages[0].magnitude, before)


@settings(max_examples=2)
@given(st.integers(-15, 15), st.sampled_from([0.1, 3.0]), st.floats(0, 1e3))
def test_offset_gain_units_and_clock_carry_through(plain, signal, offset, gain, start):
    (voltage, current), model = plain
    moved = fit_gif(
        signal((voltage.magnitude + offset) / 1e3, "V", 5, start),
        signal(current.rescale("nA").magnitude * gain, "nA", 5, start),
    )
    assert float(moved.capacitance / model.capacitance) == pytest.approx(gain)
    assert float(moved.threshold - model.threshold) == pytest.approx(offset, abs=1e-3)
    np.testing.assert_allclose(moved.eta.magnitude, model.eta.magnitude * gain, atol=1e-3)


def test_newtons_method_finds_what_a_general_optimiser_does():
    rng = np.random.default_rng(0)
    features, widths = np.vstack([np.ones(500), rng.normal(size=(2, 500))]), np.array([9, 9, 0.1])
    fired = rng.random(500) > np.exp(-0.1 * np.exp([1, 2, -1] @ features))

    def cost(weights):
        silent = np.exp(-0.1 * np.exp(weights @ features))
        return np.sum((weights / widths) ** 2) / 2 - np.log(np.abs(fired - silent)).sum()

    found = SpikeLikelihood(features, np.full(500, 0.1), fired).maximise(np.zeros(3), widths, [])
    best = optimize.minimize(cost, np.zeros(3), method="Nelder-Mead").x
    np.testing.assert_allclose(found.weights, best, atol=0.02)
    for step in np.eye(3) * 1e-3:
        curvature = (
            cost(found.weights + step) + cost(found.weights - step) - 2 * cost(found.weights)
        )
        assert step @ np.linalg.inv(found.covariance) @ step == pytest.approx(curvature, rel=0.02)


def test_a_raw_trace_is_warned_of(training):
    with pytest.warns(NwbcompWarning) as caught:
        fit_gif(training.voltage, training.current)
    assert "drop across an electrode" in str(caught[0].message)


def test_what_cannot_be_fitted_is_refused(plain, signal):
    voltage, current = (trace[:50_000] for trace in plain[0])
    with pytest.raises(EstimationError, match=r"hold \d+ spikes\. The iGIF needs at least 20"):
        fit_gif(voltage[:3000], current[:3000], coupled=True)
    with pytest.raises(EstimationError, match="does not follow the current"):
        fit_gif(voltage, current * -1)
    with pytest.raises(InputError, match=r"Give 0\.5 to 100 ms"):
        fit_gif(voltage, current, refractory_period=4 * pq.s)
    quiet = plain[1].simulate(current * 0.3).voltage
    for lag, height in enumerate([-10, 30, 0, -30]):
        quiet[np.arange(1000, 49_000, 1000) + lag] = height * pq.mV
    with pytest.raises(EstimationError, match="no threshold to fit"):
        fit_gif(quiet, current)


def test_ten_seconds_of_a_real_cortical_cell_predict_the_next_ten(cortex):
    voltages, currents = cortex
    model = fit_gif(voltages[0][:100_000], currents[0][:100_000], coupled=True)
    cell = [detect_spikes(voltage[100_000:]) for voltage in voltages]
    assert md_star(cell, model.spike_trains(currents[0], 20), 4 * pq.ms) > 0.85
