"""The spike detector on drawn spikes, on what only looks like one, and on real recordings."""

import neo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import nwbcomp
from nwbcomp.traces import peaks
from nwbcomp.traces.spikes import find_spikes

RATE = 20e3
rates = st.sampled_from([10e3, 20e3, 50e3])
all_rates = st.sampled_from([4e3, 10e3, 20e3, 50e3])
offsets = st.floats(-20, 20)
phases = st.floats(0, 0.25)


def clock(rate=RATE, duration_ms=600):
    return np.arange(round(duration_ms * rate / 1e3)) * 1e3 / rate


def bell(ms, time, width, height):
    return height * 0.5 ** ((2 * (ms - time) / width) ** 2)


def charge(ms, start, duration, tau):
    """The response of a first-order system to a unit pulse."""
    on, off = (np.exp(-np.maximum(ms - edge, 0) / tau) for edge in (start, start + duration))
    return off - on


def filtered(fine, rate):
    """Pass a trace of 200 kHz through an amplifier's filter, and sample it."""
    sections = signal.bessel(4, min(rate / 3, 10e3), fs=200e3, norm="mag", output="sos")
    return signal.sosfilt(sections, fine)[:: round(200e3 / rate)]


def spike_times(millivolts, rate=RATE, noise=0.15, threshold=None):
    noisy = millivolts + np.random.default_rng(0).normal(0, noise, len(millivolts))
    return find_spikes(noisy / 1e3, rate, threshold).peaks * 1e3 / rate


@given(rate=rates, octaves=st.floats(0, np.log2(150)), offset=offsets, phase=phases)
def test_spikes_of_every_width_count(rate, octaves, offset, phase):
    ms, width, times = clock(rate), 0.2 * 2**octaves, np.array([100, 300, 500]) + phase
    volts = offset - 55 + sum(bell(ms, time, width, 80) for time in times)
    assert spike_times(volts, rate) == pytest.approx(times, abs=0.1 + width / 10)


@given(phase=phases)
def test_a_spike_of_two_samples_counts_by_its_afterhyperpolarisation(phase):
    ms = clock(4e3)
    volts = -45 + bell(ms, 100 + phase, 0.45, 80) - 40 * charge(ms, 100.2 + phase, 1, 2)
    assert len(spike_times(volts, 4e3)) == 1


@given(rate=all_rates, height=st.floats(-500, 500), samples=st.integers(1, 2), at=st.floats(1, 590))
def test_a_glitch_changes_no_count(rate, height, samples, at):
    ms = clock(rate)
    volts = -60 + bell(ms, 300, 20, 85)
    volts[round(at * rate / 1e3) :][:samples] += height
    assert len(spike_times(volts, rate)) == 1


@given(rate=st.sampled_from([20e3, 50e3]), height=st.floats(-500, 500), samples=st.integers(1, 2))
def test_a_filtered_glitch_is_no_spike(rate, height, samples):
    fine = np.zeros(20000)
    fine[10003:][: round(samples * 200e3 / rate)] = height
    assert not len(spike_times(filtered(fine, rate) - 60, rate))


@given(
    rate=all_rates,
    drop=st.floats(-40, 40),
    tau=st.floats(0.03, 0.5),
    duration=st.floats(2, 100),
    sign=st.sampled_from([-1, 1]),
)
def test_the_transients_of_a_bridge_are_no_spikes(rate, drop, tau, duration, sign):
    ms = clock(200e3, 200)
    bridge = drop * (charge(ms, 50, duration, tau) - charge(ms, 50, duration, 1e-3))
    membrane = 20 * sign * charge(ms, 50, duration, 15)
    assert not len(spike_times(filtered(membrane + bridge, rate) - 65, rate))


@given(rate=all_rates, duration=st.floats(1, 50), tau=st.floats(5, 40), height=st.floats(10, 48))
def test_a_passive_response_is_no_spike(rate, duration, tau, height):
    shape = charge(clock(rate), 100, duration, tau)
    assert not len(spike_times(height * shape / shape.max() - 70, rate))


@pytest.mark.parametrize("kind", ["epsp", "sag", "rebound", "chirp", "noise", "hiss"])
def test_subthreshold_traces_have_no_spikes(kind):
    ms, white = clock(duration_ms=3000), np.random.default_rng(1).normal(size=60000)
    sag = charge(ms, 100, 500, 10) - 0.5 * charge(ms, 100, 500, 40)
    shape, size = {
        "epsp": (charge(ms, 100, 1e4, 1) - charge(ms, 100, 1e4, 15), 35),
        "sag": (sag, 45),
        "rebound": (-sag, 70),
        "chirp": (np.sin(np.pi * 2e-5 * ms**2), 25),
        "noise": (signal.lfilter([1], np.poly([0.995, 0.95]), white), 35),
        "hiss": (np.convolve(white, np.hanning(15), "same"), 30),
    }[kind]
    assert not len(spike_times(size * shape / np.abs(shape).max() - 65))


@given(first=st.floats(50, 130), offset=offsets)
def test_spikes_count_into_block_however_tall_the_first_is(first, offset):
    ms, times = clock(), 100 + 15 * np.arange(9)
    heights, widths = [first, 45, 33, 24, 18, 14, 8, 6, 4], np.linspace(1.5, 5, 9)
    volts = offset - 65 + 30 * charge(ms, 50, 400, 10)
    volts += sum(bell(ms, *spike) for spike in zip(times, widths, heights, strict=True))
    assert spike_times(volts) == pytest.approx(times[:6], abs=0.5)


@pytest.mark.parametrize(("width", "period"), [(0.3, 2), (1, 4), (15, 45)])
def test_firing_may_fill_a_sweep(width, period):
    ms = clock(duration_ms=20 * period)
    assert len(spike_times(bell(ms % period, period / 2, width, 70) - 55)) == 20


@given(at=st.floats(-1, 3), height=st.floats(-35, 35))
def test_a_spike_on_an_edge_counts_once(at, height):
    ms = clock()
    edge = height * (charge(ms, 100 + at, 1e3, 0.05) - charge(ms, 100 + at, 1e3, 0.3))
    assert len(spike_times(bell(ms, 100, 2, 80) + edge - 50)) == 1


@pytest.mark.parametrize("gap", [(299.8, 340), (260, 300.2), (299.9, 300.1), (300.3, 301)])
def test_a_spike_that_a_gap_cuts_counts_once(gap):
    ms = clock()
    volts = np.where((ms > gap[0]) & (ms < gap[1]), np.nan, bell(ms, 300, 1.5, 90) - 60)
    assert spike_times(volts) == pytest.approx([300], abs=0.3)


@pytest.mark.parametrize("samples", [[0.0], [np.nan] * 500, [-60.0] * 500])
def test_a_missing_or_flat_trace_has_no_threshold(samples):
    found = find_spikes(np.array(samples) / 1e3, RATE)
    assert not len(found.peaks)
    assert np.isnan(found.threshold)


def test_a_threshold_replaces_the_judgement_of_shapes():
    ms = clock()
    volts = bell(ms, 100, 1, 90) + bell(ms, 300, 10, 20) - 65
    assert spike_times(volts) == pytest.approx([100], abs=0.1)
    assert spike_times(volts, threshold=-0.05) == pytest.approx([100, 300], abs=1)
    assert not len(spike_times(volts, threshold=0.03))


@pytest.mark.parametrize("chunk", [2000, 2010, 6001])
def test_chunks_give_the_same_spikes(monkeypatch, chunk):
    ms = clock()
    volts = bell(ms, 100, 1, 90) + bell(ms, 300, 30, 80) + bell(ms, 500, 0.3, 70) - 60
    whole = spike_times(volts)
    monkeypatch.setattr(peaks, "CHUNK", chunk)
    assert spike_times(volts).tolist() == whole.tolist()
    assert len(whole) == 3


def count_in_file(path):
    results = nwbcomp.compensate(nwbcomp.read(path))
    return [len(nwbcomp.analysis.detect_spikes(result.voltage)) for result in results]


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("recordings/abf/19221014.abf", [0] * 9 + [1]),
        # The first sweep ends in a rebound spike, and the seventh has a glitch.
        ("recordings/abf/96711008.abf", [1] + [0] * 11 + [4, 5, 6, 8]),
        ("recordings/abf/File_axon_6.abf", [1] * 32),
        ("drawn/broad_spikes.nwb", [0, 0, 0, 5, 9]),
        ("drawn/glitch.nwb", [0, 0, 0, 0, 0, 12, 23]),
        ("drawn/breakdown.nwb", [0, 0, 0, 0, 0, 0, 21]),
        ("drawn/spike_on_edge.nwb", [0, 3, 7, 11, 15, 22, 25, 28]),
    ],
)
def test_counts_in_files(test_data, name, counts):
    assert count_in_file(test_data / name) == counts


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_the_transients_of_real_pulses_are_no_spikes(test_data):
    paths = sorted(test_data.glob("recordings/layer5/C061128A3-SR-C1/*_SpikeRec_*.ibw"))
    assert count_in_file(paths) == [1, 2, 2, 2, 1, 1]


@pytest.mark.parametrize("protocol", ["IDthresh", "IV", "APThreshold"])
def test_layer_5_spikes_are_those_that_stay_high_for_longer_than_a_transient(test_data, protocol):
    paths = sorted(test_data.glob(f"recordings/layer5/*/*_{protocol}_ch1_*.ibw"))
    assert paths
    for path in paths:
        voltage = neo.io.IgorIO(str(path)).read_analogsignal()
        volts, rate = voltage.magnitude[:, 0], float(voltage.sampling_rate.rescale("Hz"))
        starts, stops = np.flatnonzero(np.diff(volts > -0.01)).reshape(-1, 2).T
        # The bridge leaves a transient of up to 40 mV at the end of a step.
        expected = np.sum(stops - starts > 1.1e-3 * rate)
        found = len(find_spikes(volts, rate).peaks)
        assert found == expected, path.name


@pytest.mark.parametrize("rate", [2e3, 1e4, 5e4])
@pytest.mark.parametrize("rise", [[], [-0.04, -0.02]], ids=["leaky", "exponential"])
def test_a_models_spike_of_one_sample_counts_since_it_resets_the_voltage(rate, rise):
    cycle = np.r_[np.linspace(-0.058, -0.05, round(0.02 * rate)), rise, 0.03]
    volts = np.tile(cycle, 21)[:-10]
    volts += np.random.default_rng(0).normal(0, 1e-4, len(volts))
    assert find_spikes(volts, rate).peaks.tolist() == [k * len(cycle) - 1 for k in range(1, 21)]


def test_a_small_spike_that_starts_at_a_kink_counts_if_it_is_round():
    ms = np.arange(4000) / 20 - 100
    rise, fall = np.sin(np.pi / 2 * ms / 0.45), np.cos(np.pi / 2 * (ms - 0.45) / 1.6) ** 2
    volts = -0.03 + 0.035 * np.select([ms < 0, ms < 0.45, ms < 2.05], [0, rise, fall])
    assert find_spikes(volts, 2e4).peaks.tolist() == [2009]
