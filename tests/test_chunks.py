"""Code that works through a long sweep in pieces gives what it gives for the whole."""

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation
from nwbcomp.analysis import blunting, findings, landmarks
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace, as_trace
from nwbcomp.io import channel
from nwbcomp.report.viewer import thinning
from nwbcomp.traces import pieces
from nwbcomp.traces.spikes import find_spikes
from tests.analysis.drawn import MS, with_spikes

RATE = 20e3


def noise(size, count):
    return np.random.default_rng(0).normal(0, size, count)


def test_a_part_of_a_trace_keeps_its_padding():
    whole = Trace(np.arange(10.0), 2.0, 1.0, recorded=6)
    for first, last in (0, 4), (3, 9), (7, 10):
        np.testing.assert_array_equal(whole.part(first, last)[:], whole[first:last])


@pytest.mark.parametrize("offset", [0.0, 0.01])
@pytest.mark.parametrize("lean", [False, True])
def test_a_channel_gives_the_same_values_however_it_is_read(monkeypatch, lean, offset):
    monkeypatch.setattr(channel, "_READ_SAMPLES", 7)
    stored, factor = np.arange(-20, 20, dtype=np.int16), 1e-3 / 32.768
    whole = channel.Channel.of(
        "v", "V", stored, rate=RATE, conversion=factor, offset=offset, path="/v"
    )
    volts = as_trace(whole.part(3, 30).signal(lean), pq.V, "voltage")[:]
    np.testing.assert_array_equal(volts, stored[3:33] * factor + offset)


@pytest.mark.parametrize("block", [3, 499, 500, 998])
def test_the_start_of_a_ramp_is_found_across_blocks(monkeypatch, block):
    means = np.maximum(np.arange(1000) - 500, 0) * 1e-13 + noise(1e-12, 1000)
    binned = pieces.BinnedCurrent(means, 4e3, 1e-12, 2e-12, np.zeros(1000))
    whole = binned.pieces()
    monkeypatch.setattr(pieces, "_SUMMED_BINS", block)
    assert len(whole) == 2
    assert binned.pieces() == whole


def test_landmarks_are_the_same_across_chunks(monkeypatch):
    volts = Trace(with_spikes(0 * MS - 50, range(100, 1400, 90)) / 1e3 + noise(5e-5, len(MS)))
    peaks = find_spikes(volts, RATE).peaks
    whole = landmarks.find_landmarks(volts, RATE, peaks, None, 10)
    monkeypatch.setattr(landmarks, "CHUNK", 1000)
    assert landmarks.find_landmarks(volts, RATE, peaks, None, 10).tobytes() == whole.tobytes()


def test_spikes_are_left_out_of_the_flow_across_chunks(monkeypatch):
    amperes = Trace(np.full(4000, 1e-10))
    monkeypatch.setattr(findings, "CHUNK", 1000)
    flow = findings.Flow.of(Sweep(amperes, amperes, RATE), np.array([990, 3010]))
    assert np.flatnonzero(~flow.counted).tolist() == [*range(950, 1150), *range(2970, 3170)]


@pytest.mark.parametrize("usual", [1e6, 3e3])
def test_a_sweep_is_packed_alike_in_pieces(monkeypatch, usual):
    volts, amperes = noise(1e-3, 20000), np.repeat([0, 1e-9], [9000, 11000])
    traces = thinning.SweepTraces(Trace(volts + 2e7 * amperes), Trace(amperes), Trace(volts))

    def pack():
        budget = thinning.PageBudget(20000, usual, usual)
        return thinning.pack_sweep(traces, RATE, [np.array([9000])], [], budget)

    whole = pack()
    monkeypatch.setattr(thinning, "CHUNK", 1000)
    assert pack() == whole


def test_blunting_is_that_of_the_whole_restored_trace(monkeypatch):
    amperes = np.repeat([0.0, 500, 0], [2000, 6000, 2000])
    current = neo.AnalogSignal(amperes, units="pA", sampling_rate=RATE * pq.Hz)
    recording = simulation.Rig(simulation.CorticalCell()).record(current, seed=0)
    result = nwbcomp.compensate(recording.voltage, recording.current)
    sweep = result.as_sweep()
    peaks = find_spikes(sweep.voltage, RATE).peaks
    near = peaks[:, None] + np.arange(-10, 11)
    restored = blunting.trace_for_shapes(result, sweep, peaks, True)[0][:][near]
    plain = sweep.voltage[:][near]
    monkeypatch.setattr(blunting.filtering, "CHUNK", 13)
    _, tops, lost = blunting.trace_for_shapes(result, sweep, peaks, True)
    assert len(peaks)
    np.testing.assert_array_equal(tops, near[:, 0] + restored.argmax(axis=1))
    np.testing.assert_allclose(lost, restored.max(axis=1) - plain.max(axis=1), atol=1e-12)
