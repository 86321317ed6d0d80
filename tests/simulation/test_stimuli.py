import inspect
import json

import numpy as np
import pyabf
import pynwb
import pytest
import quantities as pq
from scipy import stats

from nwbcomp import InputError
from nwbcomp import simulation as sim

RANDOM = [
    sim.white_noise,
    sim.ornstein_uhlenbeck,
    sim.two_timescale_noise,
    sim.current_a,
    sim.current_b,
    sim.multisine,
]


def picoamperes(current):
    return current.rescale(pq.pA).magnitude[:, 0]


@pytest.mark.parametrize("make", [*RANDOM, sim.chirp, sim.pulses, sim.step])
def test_length_units_and_seeds(make):
    current = make(1500 * pq.ms, rate=10 * pq.kHz)
    assert (len(current), current.sampling_rate) == (15000, 10 * pq.kHz)
    assert np.array_equal(picoamperes(current), picoamperes(make(1.5 * pq.s, rate=1e4 * pq.Hz)))
    if "seed" in inspect.signature(make).parameters:
        other = make(1.5 * pq.s, rate=1e4 * pq.Hz, seed=1)
        assert not np.allclose(picoamperes(current), picoamperes(other))
    with pytest.raises(InputError, match="duration"):
        make(1.5)


def test_white_noise_is_uniform_and_uncorrelated():
    samples = picoamperes(sim.white_noise(2 * pq.s, amplitude=0.5 * pq.nA))
    assert stats.kstest(samples, stats.uniform(-500, 1000).cdf).pvalue > 0.01
    assert abs(np.corrcoef(samples[1:], samples[:-1])[0, 1]) < 0.02


def test_the_moments_of_the_coloured_noises():
    one = picoamperes(sim.ornstein_uhlenbeck(100 * pq.s, mean=50 * pq.pA, rate=2 * pq.kHz))
    assert (one.mean(), one.std()) == pytest.approx((50, 100), abs=5)
    assert np.corrcoef(one[20:], one[:-20])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)
    two = picoamperes(sim.two_timescale_noise(100 * pq.s, rate=2 * pq.kHz))
    covariance = 180**2 * np.exp(-5 / 3) + 125**2 * np.exp(-5 / 10)
    assert np.cov(two[10:], two[:-10])[0] == pytest.approx([180**2 + 125**2, covariance], rel=0.06)


def test_a_multisine_has_its_lines_and_a_low_crest():
    samples, opposite = (
        picoamperes(sim.multisine(2 * pq.s, count=40, settling=0 * pq.s, inverted=sign))
        for sign in (False, True)
    )
    sizes = np.abs(np.fft.rfft(samples))
    lines = sizes[sizes > 1e-6 * sizes.max()]
    assert lines == pytest.approx(np.full(40, sizes.max()))
    # Random phases give about 3.8.
    assert np.ptp(samples) / 2 / samples.std() < 3
    np.testing.assert_allclose(opposite, -samples)


def test_a_chirp_has_its_number_of_cycles():
    samples = picoamperes(sim.chirp(4 * pq.s, lowest=2 * pq.Hz, highest=20 * pq.Hz))
    assert np.sum((samples[1:] < 0) & (samples[:-1] >= 0)) == 44


@pytest.mark.parametrize("suffix", ["atf", "csv", "nwb"])
def test_other_programs_read_the_files(cli, tmp_path, suffix):
    path = tmp_path / f"noise.{suffix}"
    flags = "--duration", "0.1s", "--amplitude", "0.2nA", "--seed", 3, "-o", path, "--json"
    assert json.loads(cli("stimulus", "white-noise", *flags).stdout)
    if suffix == "atf":
        found = pyabf.ATF(str(path)).sweepY
    elif suffix == "csv":
        found = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]
    else:
        with pynwb.NWBHDF5IO(path) as io:
            file = io.read()
            (series,) = [*file.stimulus.values(), *file.stimulus_template.values()]
            found = series.get_data_in_units() * 1e12
    expected = sim.white_noise(0.1 * pq.s, amplitude=200 * pq.pA, seed=3)
    np.testing.assert_allclose(found, picoamperes(expected), atol=0.01)
    assert cli("stimulus", "white-noise", *flags).exit_code == 1


@pytest.mark.parametrize(
    "words", [["noise"], ["step", "--std", "5pA"], ["step", "--amplitude", "5"]]
)
def test_a_wrong_call(cli, tmp_path, words):
    assert cli("stimulus", *words, "-o", tmp_path / "a.atf").exit_code == 2
