import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp.core.electrode import Electrode, Kernel, Parameter
from nwbcomp.core.filtering import membrane_potential
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK, Trace

RATE = 1000.0


def drop(current, taps, times, lead=0, jumps=()):
    taps = np.array(taps, float)
    parts = {"drop": Kernel(taps, lead)}, {"resistance": Parameter(taps.sum(axis=1), "ohms")}
    electrode = Electrode(RATE, np.array(times, float), *parts, np.array(jumps, float))
    return -membrane_potential(Sweep(Trace(0 * current), Trace(current), RATE), electrode)


@given(seed=st.integers(0, 99), length=st.integers(4, 300), lead=st.integers(0, 3))
def test_a_steady_electrode_is_a_convolution_across_chunks(seed, length, lead):
    random = np.random.default_rng(seed)
    current, taps = random.normal(size=CHUNK + 500), random.normal(size=length)
    expected = np.convolve(np.pad(current, (length - 1 - lead, lead), "edge"), taps, "valid")
    np.testing.assert_allclose(drop(current, [taps], [1.0], lead), expected, atol=1e-9)


def test_kernels_are_blended_linearly_between_windows():
    found = drop(np.ones(3000), [[10], [20], [40]], [0.5, 1.5, 2.5])
    expected = np.interp(np.arange(3000) / RATE, [0.5, 1.5, 2.5], [10, 20, 40])
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_each_kernel_holds_on_its_side_of_a_jump():
    found = drop(np.ones(2000), [[10], [20]], [0.5, 1.5], jumps=[1.2])
    assert found == pytest.approx(np.repeat([10, 20], [1200, 800]))


def test_a_missing_current_is_missing_in_the_result_and_nowhere_else():
    current = np.ones(1000)
    current[400:410] = np.nan
    found = drop(current, [[5, 5]], [0.5])
    assert np.array_equal(np.isnan(found), np.isnan(current))
    assert np.nanmax(np.abs(found - 10)) < 1e-9
