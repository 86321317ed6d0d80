from dataclasses import replace

import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators import Kernel
from nwbcomp.compensators.aec import Stream, kernel_text

RATE = 5 * pq.kHz
RIG = sim.Rig(sim.PassiveCell(40 * pq.MOhm, 250 * pq.pF), sim.Pipette(80 * pq.MOhm, 1.5 * pq.pF))


def in_si(recording):
    return recording.voltage.magnitude[:, 0] / 1e3, recording.current.magnitude[:, 0] / 1e12


@pytest.fixture(scope="module")
def calibration():
    return RIG.record(sim.white_noise(2 * pq.s, holding=-100 * pq.pA, rate=RATE))


@pytest.fixture(scope="module")
def aec(calibration):
    return nwbcomp.AEC().fit(calibration.voltage, calibration.current)


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 10_000), max_size=12))
def test_the_accumulated_kernel_is_the_offline_one_however_it_is_cut(calibration, aec, cuts):
    accumulator = nwbcomp.AEC().accumulator(RATE)
    for block in np.split(np.array(in_si(calibration)), sorted(cuts), axis=1):
        accumulator.add(*block)
    taps = accumulator.electrode().kernels["drop"].taps
    np.testing.assert_allclose(taps / 1e6, aec.kernel_.magnitude.T, atol=1e-5)


def test_single_samples_and_quantities_and_a_look_midway(calibration, aec):
    accumulator = nwbcomp.AEC().accumulator(RATE)
    for voltage, current in zip(*(trace[:2500] for trace in in_si(calibration)), strict=True):
        accumulator.add(voltage, current)
    assert accumulator.electrode().resistance == pytest.approx(80e6, rel=0.05)
    accumulator.add(calibration.voltage[2500:], calibration.current[2500:])
    assert accumulator.electrode().resistance == pytest.approx(aec.electrode_.resistance)


@pytest.mark.parametrize("milliseconds", [10, 120])
def test_the_full_kernel_of_a_known_filter_comes_back_on_coloured_noise(milliseconds):
    """The filter outlasts the shorter kernel, and each sweep is cut from a longer recording."""
    lags = np.arange(3000)
    true = 30e6 * 0.5**lags + 1e6 * np.exp(-lags / 100)
    accumulator = nwbcomp.AEC(length=milliseconds * pq.ms).accumulator(RATE)
    for sweep in range(2):
        noise = sim.ornstein_uhlenbeck(1 * pq.s, mean=100 * pq.pA, rate=RATE, seed=sweep)
        current = noise.magnitude[:, 0] / 1e12
        voltage = signal.fftconvolve(current, true)[:5000] - 0.07 - 0.01 * sweep
        accumulator.add(voltage[2000:], current[2000:5000])
        accumulator.interrupt()
    found = accumulator.full_kernel().magnitude[:, 0]
    np.testing.assert_allclose(found, true[: 5 * milliseconds] / 1e6, atol=2e-3)


def test_an_accumulator_refuses_what_is_no_calibration(calibration):
    voltage, current = in_si(calibration)
    accumulator = nwbcomp.AEC().accumulator(RATE)
    with pytest.raises(nwbcomp.EstimationError, match="too short"):
        accumulator.electrode()
    for bad in [(voltage * 1e3, current), (voltage, current * np.nan), (voltage, current[1:])]:
        with pytest.raises(nwbcomp.InputError):
            accumulator.add(*bad)
    with pytest.raises(nwbcomp.InputError, match="order of the arguments"):
        accumulator.add(calibration.current, calibration.voltage)
    accumulator.add(voltage, current[::-1])
    with pytest.raises(nwbcomp.EstimationError, match="does not measurably follow"):
        accumulator.electrode()
    # The regression refuses it by itself too, without the check against the edges.
    rate = float(RATE.simplified)
    charged = round(5e-3 * rate) + 1
    with pytest.raises(nwbcomp.EstimationError, match="than chance would"):
        nwbcomp.AEC()._regress(accumulator._sweeps(), rate, charged, 0.0)


def test_the_accumulator_and_the_stream_pass_on_the_warnings_of_the_offline_fit():
    clogging = sim.Pipette([40, 90] * pq.MOhm, times=[0, 2] * pq.s)
    recording = replace(RIG, pipette=clogging).record(sim.white_noise(2 * pq.s, rate=RATE))
    offline = nwbcomp.AEC().fit(recording.voltage, recording.current).electrode_
    accumulator = nwbcomp.AEC().accumulator(RATE)
    for block in np.split(np.array(in_si(recording)), 10, axis=1):
        accumulator.add(*block)
    with pytest.warns(nwbcomp.NwbcompWarning, match="within this sweep") as caught:
        Stream(accumulator.electrode())
    assert tuple(str(warning.message) for warning in caught) == offline.warnings


def test_an_accumulator_refuses_a_slow_current_as_the_offline_fit_does():
    accumulator = nwbcomp.AEC().accumulator(RATE)
    accumulator.add(*in_si(RIG.record(sim.chirp(2 * pq.s, rate=RATE))))
    with pytest.raises(nwbcomp.EstimationError, match="too slowly"):
        accumulator.electrode()


@pytest.mark.filterwarnings("ignore:.*missing:nwbcomp.NwbcompWarning")
@given(
    cuts=st.lists(st.integers(0, 200), max_size=8),
    gaps=st.lists(st.integers(0, 199), max_size=3),
    by_sample=st.booleans(),
)
def test_any_mix_of_samples_and_blocks_equals_the_offline_result(
    calibration, aec, cuts, gaps, by_sample
):
    voltage, current = calibration.voltage[:200], calibration.current[:200].copy()
    current.magnitude[gaps] = np.nan
    offline = aec.transform(voltage, current).magnitude[:, 0] / 1e3
    samples = np.array([voltage.magnitude[:, 0] / 1e3, current.magnitude[:, 0] / 1e12])
    stream, pieces = aec.stream(), []
    stream.step(0.0, 1e-9)
    stream.reset()
    for index, block in enumerate(np.split(samples, sorted(cuts), axis=1)):
        stepwise = index % 2 == by_sample
        pieces.append([stream.step(*s) for s in block.T] if stepwise else stream.process(*block))
    np.testing.assert_allclose(np.concatenate(pieces), offline, atol=1e-12)


def test_a_closed_loop_imposes_a_conductance_far_beyond_the_bridges_limit(calibration):
    flowing = np.roll(calibration.current.magnitude, 1)
    aec = nwbcomp.AEC().fit(
        calibration.voltage, calibration.current.duplicate_with_new_data(flowing)
    )
    stream, command = aec.stream(), 0.0

    def feedback(time, raw):
        nonlocal command
        command = 100e-9 * (-0.05 - stream.step(raw, command))
        return command

    settled = RIG.closed_loop(feedback, 50 * pq.ms, rate=RATE).unfiltered.magnitude[-50:]
    np.testing.assert_allclose(settled, (100 * -50 + 25 * -70) / 125, atol=0.4)


@pytest.mark.parametrize("use", [Stream, kernel_text])
def test_a_kernel_that_looks_ahead_cannot_run_in_real_time(aec, use):
    ahead = replace(aec.electrode_, kernels={"drop": Kernel(np.ones((1, 5)), lead=2)})
    with pytest.raises(nwbcomp.InputError, match="only the current so far"):
        use(ahead)
