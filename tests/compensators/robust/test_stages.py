"""The numerical stages, against plain and slow ways to get the same."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from nwbcomp.compensators.robust import chain, circuit, fit
from nwbcomp.compensators.robust.chain import Frequencies
from nwbcomp.compensators.robust.circuit import PassiveTree, Place
from nwbcomp.compensators.robust.priors import (
    Bridging,
    Givens,
    Hypothesis,
    SecondStage,
    Timing,
    prior_for,
)
from nwbcomp.compensators.robust.regression import low_passes, regress, toeplitz
from nwbcomp.compensators.robust.smoothing import Readings, kalman_smoother, smooth
from nwbcomp.core.filtering import frames
from nwbcomp.traces.cell_prior import CHARGING_TIMES_S, CellKind

RATE = 2e4


@given(seed=st.integers(0, 1000), taps=st.integers(1, 6), block=st.integers(2, 9))
def test_the_products_are_those_of_the_design_matrix(seed, taps, block):
    random = np.random.default_rng(seed)
    weights, decays = random.random(30), np.array([0.3, 0.8, 0.95, 0.99])
    count = len(weights) * block
    source, target = random.normal(size=count + taps), random.normal(size=count)
    oldest = source[: count + 1]
    slow = np.array([signal.lfilter([1 - d], [1, -d], oldest) for d in decays])
    # The exponentials begin one lag after the oldest tap.
    slow = np.hstack([np.zeros((4, 1)), slow[:, :-1]])
    design = np.vstack([*(source[taps - k :][:count] for k in range(taps)), slow[:, 1:]]).T
    each = np.repeat(weights, block)
    design -= np.average(design, axis=0, weights=each)
    parts = slow[:, :-1:block].T, frames(source, block + taps, block), target.reshape(-1, block)
    equations = regress(np.hstack([*parts, np.ones((len(weights), 1))]), block, decays, weights)
    np.testing.assert_allclose(equations.gram, design.T * each @ design, atol=1e-8)
    np.testing.assert_allclose(equations.projection, design.T * each @ target, atol=1e-8)


@pytest.mark.parametrize("count", [1, 4, 6])
def test_the_filters_are_scipys(count):
    samples, decays = np.random.default_rng(0).normal(size=200), np.linspace(0.1, 0.99, count)
    filtered = samples @ toeplitz(decays, len(samples) - count + 1)
    np.testing.assert_allclose(filtered, np.convolve(samples, decays, "valid"))
    expected = [signal.lfilter([1 - d], [1, -d], samples) for d in decays]
    np.testing.assert_allclose(low_passes(samples, decays, np.zeros(count))[:, 1:], expected)
    by_blocks = low_passes(samples, decays, np.zeros(count), 5)
    np.testing.assert_allclose(by_blocks[:, 1:], np.array(expected)[:, 4::5])


FREQUENCIES = Frequencies(np.geomspace(2, 9000, 30), RATE)


def test_the_frequency_response_is_that_of_the_sampled_differential_equations(system):
    givens = Givens(lowpass=5e3, current_lead=1e-4, resistance=30e6, bridge=12e6)
    plain = Hypothesis(CellKind.COMPACT, Timing.COMMAND, Bridging.KNOWN, leading=False)
    values = prior_for(plain, givens, RATE).mean
    values[[Place.DELAY, Place.LOG_POLES, Place.LOG_NEUTRALISED]] = 0, 0, -60
    values[[Place.LOG_CAPACITANCE, Place.CELL, Place.CELL + 1]] = np.log([3e-12, 80e-12, 5e-9])
    values[Place.CELL + 6] = np.log(50e-12)
    trunk = CHARGING_TIMES_S[4] / 50e-12 / 1e6, 50
    parts = {"ohms": 30, "soma": 80, "membrane": 200, "lead": 0.1, "bridge": 12, "trunk": trunk}
    a, b, c, d, _ = signal.cont2discrete(signal.tf2ss(*system(5.0, **parts)), 1e3 / RATE)
    shifts = 1 / FREQUENCIES.unit_delay[:, None, None]
    expected = (c @ np.linalg.solve(shifts * np.eye(len(a)) - a, b) + d)[:, 0, 0]
    found = circuit.CircuitResponse(PassiveTree(), values[None], FREQUENCIES).voltage()[0]
    np.testing.assert_allclose(found / 1e6, expected, atol=0.01)


@pytest.mark.parametrize("second", [None, *SecondStage])
@pytest.mark.parametrize("bridge", [Bridging.BALANCED, Bridging.FREE])
@pytest.mark.parametrize("timing", [Timing.COMMAND, Timing.OTHER_FILTER])
def test_the_gradient_is_that_of_finite_differences(second, timing, bridge, monkeypatch):
    monkeypatch.setattr(chain, "_NEGLIGIBLE", -np.inf)  # Or faint aliases would come and go.
    hypothesis = Hypothesis(CellKind.POPULATION, timing, bridge, True, second, unusual=True)
    prior, step = prior_for(hypothesis, Givens(), RATE), 1e-3
    moved = prior.mean + step * np.vstack([0 * prior.mean, prior.loading.T])
    circuits = circuit.CircuitResponse(PassiveTree(), moved, FREQUENCIES)
    expected = (circuits.voltage()[1:] - circuits.voltage()[0]) / step
    found = prior.loading.T @ circuits.derivatives()[:, 0]
    # The filter is interpolated from a table.
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=4e5)


@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_the_smoother_gives_the_gaussian_posterior(count):
    readings, noise, growth = np.random.default_rng(0).uniform(0.1, 2, (3, count))
    steps = np.diff(np.eye(count), axis=0)
    covariance = np.linalg.inv(np.diag(1 / noise) + steps.T / growth[1:] @ steps)
    found = kalman_smoother(readings, noise[None], growth[None])
    np.testing.assert_allclose(found.means[0], covariance @ (readings / noise))
    np.testing.assert_allclose(found.variances[0], np.diag(covariance))


def tracked(truth, sweeps=None):
    count = len(truth)
    values, errors = truth + np.random.default_rng(0).normal(0, 0.5, count), np.full(count, 0.5)
    sweeps = np.zeros(count, int) if sweeps is None else sweeps
    others = np.full((3, count), [[30.0], [np.nan], [0.0]])
    return smooth(Readings(np.arange(count) / 2, sweeps, values, errors, *others))


def test_a_steady_electrode_gets_the_mean_of_its_windows():
    found = tracked(np.full(100, 30.0))
    assert np.ptp(found.values) < 1e-6
    assert found.errors == pytest.approx(0.05, rel=0.25)


def test_a_jump_is_kept_and_a_lone_outlier_is_not():
    truth = np.repeat([30.0, 50.0], 20)
    found = tracked(truth + 15 * (np.arange(40) == 8))
    assert np.flatnonzero(found.jumps).tolist() == [20]
    assert found.values == pytest.approx(truth, abs=0.4)
    assert np.flatnonzero(~found.trusted).tolist() == [8]


@pytest.mark.parametrize("own_sweep", [False, True])
def test_a_last_window_that_differs_is_believed_if_it_is_a_sweep_of_its_own(own_sweep):
    found = tracked(np.append(np.full(12, 30.0), 38), np.arange(13) * own_sweep)
    assert found.values[-1] == pytest.approx(38 if own_sweep else 30, abs=1.5)


def test_a_singular_matrix_is_inverted_with_the_named_jitter(monkeypatch):
    monkeypatch.setattr(fit, "_JITTER_SHARE", 0.01)
    roots, _ = fit._inverse_roots(np.ones((1, 2, 2)))
    assert roots[0].T @ roots[0] == pytest.approx(np.linalg.inv(1 + 0.02 * np.eye(2)))
