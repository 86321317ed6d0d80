"""The numerical stages, against plain and slow ways to get the same."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nwbcomp.compensators.robust.cells import COMPACT, DENDRITIC
from scipy import signal

from nwbcomp.compensators.robust import circuit as parts
from nwbcomp.compensators.robust import loops
from nwbcomp.compensators.robust.circuit import Circuit, Second
from nwbcomp.compensators.robust.regression import regress
from nwbcomp.compensators.robust.tracking import track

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
    evidence = regress(target, source, slow, decays, weights)
    np.testing.assert_allclose(evidence.gram, design.T * each @ design, atol=1e-8)
    np.testing.assert_allclose(evidence.projection, design.T * each @ target, atol=1e-8)


def test_the_filters_are_scipys():
    samples, decays = np.random.default_rng(0).normal(size=200), np.array([0.1, 0.5, 0.9, 0.99])
    np.testing.assert_allclose(loops.fir(samples, decays), np.convolve(samples, decays, "valid"))
    expected = [signal.lfilter([1 - d], [1, -d], samples) for d in decays]
    np.testing.assert_allclose(loops.low_passes(samples, decays, np.zeros(4)), expected)


def values_for(cell):
    logs = np.log([4e-5, 1e-12, 1.0, 30e6, 1e-4, 10e6, 3e-4])
    return np.array([[1.3, *logs, *cell.typical]])


def test_the_step_response_is_that_of_the_differential_equations():
    values = values_for(COMPACT)
    values[0, [parts.DELAY, parts.BRIDGE]] = 4e-5 * RATE, 12.0
    # In milliseconds, megaohms and nanofarads.
    s = np.polynomial.Polynomial([0, 1])
    cell = 0.08 * (s + 1 / 12)
    above = 30 * cell + 1
    below = s * 0.1 / 30 * above + cell
    x = 0.04 * s
    bessel = 1 + x + 45 / 105 * x**2 + 10 / 105 * x**3 + x**4 / 105
    system = (above - 12 * below).coef[::-1], (below * bessel).coef[::-1]
    lags = np.arange(400)
    expected = signal.step(system, T=lags / RATE * 1e3)[1]
    found = Circuit(COMPACT).response(values, lags, RATE)[0, 0] / 1e6
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("second", [None, *Second])
def test_the_gradient_is_that_of_finite_differences(second):
    circuit, values, lags = Circuit(DENDRITIC, False, second), values_for(DENDRITIC), np.arange(60)
    values[0, parts.MONITOR] = np.log(2e-5)
    response, *gradient = circuit.response(values, lags, RATE)
    for slope, step in zip(gradient, 1e-5 * np.eye(values.shape[1]), strict=True):
        moved = circuit.response(values + step, lags, RATE)[0]
        np.testing.assert_allclose(slope, (moved - response) / 1e-5, atol=1e5)


def tracked(truth):
    estimates = truth + np.random.default_rng(0).normal(0, 0.5, len(truth))
    return track(np.arange(len(truth)) / 2, estimates, np.full(len(truth), 0.5), truth)


def test_a_steady_electrode_gets_the_mean_of_its_windows():
    found = tracked(np.full(100, 30.0))
    assert np.ptp(found.values) < 1e-6
    assert found.errors == pytest.approx(0.05, rel=0.25)


def test_a_jump_is_kept_and_a_lone_outlier_is_not():
    truth = np.repeat([30.0, 50.0], 20)
    found = tracked(truth + 15 * (np.arange(40) == 8))
    assert np.array_equal(found.stretches, truth > 40)
    assert found.values == pytest.approx(truth, abs=0.4)
    assert np.flatnonzero(found.dissent(truth + 15 * (np.arange(40) == 8), 30.0)).tolist() == [8]


@pytest.mark.parametrize(("change", "believed"), [(8, False), (30, True)])
def test_a_last_window_needs_more_evidence_for_a_jump(change, believed):
    assert tracked(np.append(np.full(12, 30.0), 30 + change)).stretches[-1] == believed
