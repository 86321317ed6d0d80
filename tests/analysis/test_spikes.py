import neo
import numpy as np
import pytest
import quantities as pq
from elephant import statistics
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis import detect_spikes, phase_plane, spike_shapes, threshold_dependence
from nwbcomp.analysis.landmarks import find_landmarks
from nwbcomp.core.trace import Trace
from nwbcomp.traces.spikes import find_spikes

MS = np.arange(20000) / 20


def trace(times, heights=90, noise=0.2, width=0.5):
    """Gaussian spikes on slow waves."""
    heights = np.broadcast_to(heights, len(times))
    volts = -65 + noise * (10 * np.sin(MS / 17) + np.random.default_rng(0).normal(size=len(MS)))
    for time, height in zip(times, heights, strict=True):
        volts = volts + height * np.exp(-0.5 * ((MS - time) / width) ** 2)
    return neo.AnalogSignal(volts, "mV", sampling_rate=20 * pq.kHz)


@pytest.mark.parametrize(
    ("times", "heights"),
    [
        ([], 90),
        ([500], 90),
        ([100, 104, 108, 113, 600, 604], [95, 70, 55, 45, 95, 70]),
        ([200, 400, 600], 25),
        ([0.1, 500, 999.9], 90),
    ],
    ids=["none", "one", "bursts", "small", "edges"],
)
def test_awkward_trains(times, heights):
    found = detect_spikes(trace(times, heights)).rescale(pq.ms).magnitude
    assert found == pytest.approx(times, abs=0.15)


@pytest.mark.parametrize(
    "current", [sim.step(1 * pq.s, amplitude=500 * pq.pA), sim.ornstein_uhlenbeck(2 * pq.s)]
)
def test_a_passive_cell_has_no_spikes(current):
    assert not len(detect_spikes(sim.Rig(sim.PassiveCell()).record(current).membrane))


def test_the_simulators_spikes_as_a_train_for_elephant(spiking):
    train = detect_spikes(nwbcomp.compensate(spiking.voltage, spiking.current).voltage)
    assert train.magnitude == pytest.approx(spiking.spikes.magnitude, abs=3e-4)
    assert float(statistics.mean_firing_rate(train)) == pytest.approx(len(train) / 3)
    assert train.annotations["hit_rate"] > 0.999
    assert train.annotations["false_alarm_rate"] < 1e-3


def test_the_hit_rate_is_the_normal_tail():
    heights = np.linspace(60, 100, 19)
    train = detect_spikes(trace(np.arange(50, 1000, 50), heights, 0), threshold=-10 * pq.mV)
    expected = stats.norm.sf(-10, heights.mean() - 65, heights.std())
    assert train.annotations["hit_rate"] == pytest.approx(expected, abs=1e-3)


@given(start=st.floats(-10, 1e3), unit=st.sampled_from(["V", "uV"]), shift=st.floats(-20, 20))
def test_units_offsets_and_the_clock_carry_through(start, unit, shift):
    voltage = (trace([100, 300, 320]) + shift * pq.mV).rescale(unit)
    voltage.t_start = start * pq.s
    assert detect_spikes(voltage).magnitude - start == pytest.approx([0.1, 0.3, 0.32], abs=1e-4)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_counts_on_the_shared_cases(test_data, truth_case, truth_result):
    for path in sorted(test_data.glob("truth/*.npz")):
        above = truth_case(path.stem)[2]["membrane_mV"] > -20
        found = len(detect_spikes(truth_result(path.stem).voltage))
        assert found == pytest.approx(np.sum(above[1:] & ~above[:-1]), rel=0.02), path.stem


@given(offset=st.floats(0, 0.05))
def test_the_shape_of_a_gaussian_between_samples(offset):
    (shape,) = spike_shapes(trace([500 + offset], noise=0)).to_dict("records")
    before = np.linspace(0.5, 3, 10001)
    bell = 90 * np.exp(-2 * before**2)
    onset = np.argmax(4 * before * bell < 10)
    half = (90 + shape["threshold_voltage_mV"] + 65) / 2
    assert shape["peak_time_s"] * 1e3 == pytest.approx(500 + offset, abs=0.026)
    assert shape["peak_mV"] == pytest.approx(25, abs=0.12)
    assert shape["onset_mV"] == pytest.approx(bell[onset] - 65, abs=0.05)
    width = np.sqrt(2 * np.log(90 / half))
    assert shape["half_width_from_threshold_ms"] == pytest.approx(width, abs=2e-3)
    assert shape["upstroke_V_per_s"] == pytest.approx(180 * np.exp(-0.5), rel=0.01)


def test_the_phase_plane_of_a_gaussian():
    (volts,), (slopes,) = (part.magnitude for part in phase_plane(trace([500], noise=0)))
    height = np.maximum(volts + 65, 1e-9)
    assert np.abs(slopes) == pytest.approx(2 * height * np.sqrt(2 * np.log(90 / height)), abs=4)


def test_fast_depolarisations_lower_an_adaptive_threshold():
    current = sim.ornstein_uhlenbeck(10 * pq.s, mean=100 * pq.pA, std=200 * pq.pA)
    shapes = spike_shapes(sim.Rig(sim.AdaptiveThresholdCell()).record(current).unfiltered)
    assert threshold_dependence(shapes)["correlation"] < -0.3
    with pytest.raises(nwbcomp.EstimationError, match="needs three"):
        threshold_dependence(shapes[:2])


@pytest.mark.parametrize("sd", [0.1, 0.5, 2, 5, 12])
def test_landmarks_of_narrow_and_broad_spikes_in_noise(sd):
    volts = -60 + 90 * np.exp(-0.5 * ((MS - 500) / sd) ** 2)
    volts += np.random.default_rng(0).normal(0, 0.05, len(MS))
    voltage = neo.AnalogSignal(volts, "mV", sampling_rate=20 * pq.kHz)
    (shape,) = spike_shapes(voltage, [500] * pq.ms).to_dict("records")
    # A Gaussian's slope is 5% of its greatest at 3.035 standard deviations, where it is 1% high.
    assert shape["threshold_voltage_mV"] == pytest.approx(-59.1, abs=1)
    assert shape["half_width_from_threshold_ms"] == pytest.approx(2.34 * sd, rel=0.03)
    assert shape["upstroke_V_per_s"] == pytest.approx(90 * np.exp(-0.5) / sd, rel=0.12)


def test_compiled_landmarks_are_the_same(spiking):
    volts = Trace(spiking.membrane.rescale("V").magnitude[:, 0])
    peaks = find_spikes(volts, 4e4).peaks
    plain, fast = (find_landmarks(volts, 4e4, peaks, None, 10, flag) for flag in (False, True))
    assert len(peaks) > 10
    np.testing.assert_allclose(fast.tolist(), plain.tolist(), rtol=1e-9, atol=1e-9)
