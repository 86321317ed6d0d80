"""Results as Neo blocks, and Neo's segments, proxies and NixIO as their way in and out."""

import copy
import json
import pickle
from functools import partial

import h5py
import neo
import numpy as np
import pytest
import quantities as pq
from elephant import statistics, trials
from hypothesis import given, settings
from hypothesis import strategies as st
from neo.io.proxyobjects import AnalogSignalProxy

import nwbcomp
from nwbcomp import analysis, models
from nwbcomp import simulation as sim
from nwbcomp.compensators import grouping
from nwbcomp.core.clamp import MembraneTestRecord, pack_tests

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


class Proxy(AnalogSignalProxy):
    """Stands for a signal, and notes in `log` when it is loaded. A log of None is a closed file."""

    def __init__(self, signal, log):
        self.signal, self.log, self.segment = signal, log, None
        for name in ("name", "units", "shape", "sampling_rate", "t_start", "annotations"):
            setattr(self, name, getattr(signal, name))

    def load(self):
        if self.log is None:
            raise OSError("the file is closed")
        self.log.append(self.name)
        return copy.deepcopy(self.signal)


def lazy(block, log):
    made = neo.Block()
    for segment in block.segments:
        made.segments.append(neo.Segment(name=segment.name, **segment.annotations))
        made.segments[-1].analogsignals.extend([Proxy(s, log) for s in segment.analogsignals])
    return made


def assert_same(results, others, tolerance=0):
    assert [one.name for one in results] == [one.name for one in others]
    for one, other in zip(results, others, strict=True):
        np.testing.assert_allclose(one.voltage.magnitude, other.voltage.magnitude, 0, tolerance)


def through_nix(block, path):
    with neo.io.NixIO(str(path), "ow") as io:
        io.write_block(block)
        return io.read_block()


@pytest.fixture(scope="module")
def block(originals):
    return nwbcomp.read(originals[0])


@pytest.fixture(scope="module")
def results(block):
    return nwbcomp.compensate(block)


def test_a_segment_holds_the_sweep_and_what_was_simulated(results, sweeps):
    segments = results.to_block().segments
    for segment, truth in zip(segments, sweeps, strict=True):
        raw, current, voltage = segment.analogsignals
        assert raw.rescale(pq.mV).magnitude == pytest.approx(truth.voltage.magnitude)
        assert current.rescale(pq.pA).magnitude == pytest.approx(truth.current.magnitude)
        assert np.std(voltage.rescale(pq.mV).magnitude - truth.ideal.magnitude) < 0.3
        assert segment.filter(name="resistance")[0].magnitude == pytest.approx(40, rel=0.03)
        (train,) = segment.spiketrains
        assert train.magnitude == pytest.approx(truth.spikes.magnitude, abs=1e-3)
        assert (train.t_start, train.t_stop) == (raw.t_start, raw.t_stop)
    assert [s.epochs[0].labels.tolist() for s in segments] == [["step"]] * 2 + [["noise"]] * 2
    (step,) = segments[1].epochs
    assert [step.times.item(), step.durations.item()] == pytest.approx([2.06, 0.36])
    assert step.array_annotations["amplitude"].rescale(pq.pA).item() == pytest.approx(400)
    assert not len(results.to_block(threshold=200 * pq.mV).segments[1].spiketrains[0])


def test_aligned_segments_are_elephants_trials(results, sweeps):
    aligned = results[2:].to_block(align=True)
    assert {float(o.t_start) for s in aligned.segments for o in s.analogsignals} == {0}
    assert aligned.segments[1].filter(name="resistance")[0].times.max() < 1 * pq.s
    trains = trials.TrialsFromBlock(aligned).get_spiketrains_from_trial_as_list
    counts = statistics.time_histogram([trains(k)[0] for k in range(2)], 0.5 * pq.s)
    expected, _ = np.histogram(sweeps[3].spikes.magnitude - 6, [0, 0.5, 1])
    assert counts.magnitude.ravel().tolist() == expected.tolist()


def test_a_train_ends_with_the_recorded_samples(block):
    segment = copy.deepcopy(block.segments[3])
    segment.analogsignals[0][8000:] = np.nan * pq.V
    (made,) = nwbcomp.compensate([segment]).to_block().segments
    assert float(made.spiketrains[0].t_stop) == pytest.approx(6.8)


def test_the_inputs_stay_as_they_were(block, results, tmp_path):
    def state():
        signals = [s for one in results for s in (one.raw, one.current, one.voltage)]
        return pickle.dumps((block, signals))

    before = state()
    made = results.to_block(align=True)
    through_nix(made, tmp_path / "a.nix")
    for signal in made.segments[0].analogsignals:
        signal *= 2
    assert state() == before


@settings(max_examples=4)
@given(st.lists(st.floats(1, 300), min_size=4, max_size=4), st.booleans())
def test_a_block_of_results_compensates_to_the_same(block, pauses, align):
    moved = copy.deepcopy(block)
    for segment, start in zip(moved.segments, np.cumsum(pauses), strict=True):
        for signal in segment.analogsignals:
            signal.t_start = start * pq.s
    first = nwbcomp.compensate(moved)
    second = nwbcomp.compensate(first.to_block(align=align))
    assert_same(first, second)
    assert_same(first, nwbcomp.compensate(second.to_block(align=align)))
    assert float(second[3].voltage.t_start) == (0 if align else pytest.approx(sum(pauses)))


def test_a_block_of_results_keeps_the_membrane_tests(block, results, tmp_path):
    figures = {"access_resistance": 41e6, "access_resistance_error": 1e5}
    figures |= {"input_resistance": 1e8, "capacitance": 1e-10}
    tested = copy.deepcopy(block)
    test = MembraneTestRecord("pipette", None, "test", 5, 1.0, figures)
    tested.annotate(membrane_tests=pack_tests([test]))
    first = nwbcomp.compensate(tested)
    assert first[0].resistance[0] != results[0].resistance[0]
    again = nwbcomp.compensate(through_nix(first.to_block(), tmp_path / "a.nix"))
    assert_same(first, again, 1e-9)


def test_results_by_name_and_in_slices(block):
    broken = copy.deepcopy(block)
    broken.segments[0].annotate(skip_reason="it was bumped.")
    broken.segments[3].name = "s2"
    results = nwbcomp.compensate(broken)
    assert results["s1"] is results[0] and "s1" in results and results[0] in results
    assert isinstance(results[1:], nwbcomp.Results) and list(results[1:]) == list(results)[1:]
    for name, why in {"s0": "bumped", "s2": "2 sweeps are called", "s9": "one of 's1'"}.items():
        with pytest.raises(KeyError, match=why):
            results[name]
    frame = results.to_dataframe()
    assert frame["status"].tolist() == ["compensated"] * 3 + ["skipped"]
    assert frame["resistance_MOhm"].tolist() == pytest.approx(
        [40] * 3 + [np.nan], 0.03, nan_ok=True
    )
    assert results[:0].to_dataframe().empty and not len(results[:0].to_block().segments)


def test_the_dataframe_is_what_the_command_prints(results, raw_file, cli):
    printed = json.loads(cli("compensate", raw_file, "--json").stdout)["files"][0]["sweeps"]
    frame = results.to_dataframe()
    assert list(frame) == list(printed[0])
    assert frame["verdict"].tolist() == [row["verdict"] for row in printed]
    for name in ("resistance_MOhm", "leftover_mV"):
        assert frame[name].tolist() == pytest.approx([row[name] for row in printed], rel=1e-4)


def test_an_analysed_file_reads_as_its_results_do(done_file, results):
    assert not nwbcomp.read(done_file).filter(objects=neo.SpikeTrain)
    nwbcomp.analyze_file(done_file, in_place=True)
    stored = nwbcomp.read(done_file)
    for one, other in zip(stored.segments, results.to_block().segments, strict=True):
        assert one.size == other.size
        assert [o.name for o in one.data_children] == [o.name for o in other.data_children]
        for read, made in zip(one.data_children[3:], other.data_children[3:], strict=True):
            assert read.annotations.keys() == {"run", *made.annotations}
            assert read.times.magnitude == pytest.approx(made.times.magnitude)
            for name, values in made.array_annotations.items():
                found = read.array_annotations[name].magnitude
                assert found == pytest.approx(values.magnitude, abs=1e-3, nan_ok=True)
    assert_same(nwbcomp.compensate(stored), results)
    (segment,) = nwbcomp.read(done_file, sweeps="s1").segments
    assert segment.spiketrains[0].tolist() == stored.segments[1].spiketrains[0].tolist()


def test_only_the_latest_analysis_is_read_and_an_excluded_sweep_has_no_train(done_file, tmp_path):
    nwbcomp.analyze_file(done_file, in_place=True)
    (table := tmp_path / "exclude.csv").write_text("sweep,reason\ns1,bumped\n")
    nwbcomp.analyze_file(done_file, in_place=True, exclude=table, threshold=200 * pq.mV)
    segments = nwbcomp.read(done_file).segments
    assert [list(map(len, s.spiketrains)) for s in segments] == [[0], [], [0], [0]]


@pytest.mark.parametrize("fault", ["newer", "damaged"])
def test_an_unreadable_analysis_does_not_cost_the_recording(done_file, fault):
    nwbcomp.analyze_file(done_file, in_place=True)
    with h5py.File(done_file, "r+") as file:
        if fault == "newer":
            file["processing/icephys/features"].attrs["kind_version"] = 99
        else:
            del file["processing/icephys/features/spikes/peak_time"]
    with pytest.warns(nwbcomp.NwbcompWarning, match=f"{fault}.*spikes were left out"):
        assert len(nwbcomp.read(done_file).segments[0].analogsignals) == 3


def test_a_ramp_that_was_analysed_raw_has_its_spikes(write_nwb, tmp_path):
    ramp = neo.AnalogSignal(np.linspace(0, 400, 20_000), "pA", sampling_rate=10 * pq.kHz)
    truth = sim.Rig(amplifier=sim.Amplifier(cutoff=4 * pq.kHz)).record(ramp)
    nwbcomp.analyze_file(path := write_nwb(tmp_path / "ramp.nwb", [truth]), in_place=True)
    (segment,) = nwbcomp.read(path).segments
    assert len(segment.analogsignals) == 2
    assert segment.spiketrains[0].magnitude == pytest.approx(truth.spikes.magnitude, abs=1e-3)
    assert segment.epochs[0].labels.tolist() == ["ramp"]


def test_blocks_survive_nix(done_file, results, tmp_path, caplog):
    with h5py.File(done_file, "r+") as file:  # A run need not have verdicts.
        del file["processing/icephys/compensation/sweeps/verdict"]
    nwbcomp.analyze_file(done_file, in_place=True, sweeps="0-1")
    for block in (nwbcomp.read(done_file, sweeps="0-1"), results[:2].to_block(align=True)):
        again = through_nix(block, tmp_path / "a.nix")
        for one, other in zip(block.segments, again.segments, strict=True):
            for old, new in zip(one.data_children, other.data_children, strict=True):
                assert (old.name, old.units) == (new.name, new.units)
                np.testing.assert_array_equal(old.magnitude, new.magnitude)
        assert_same(nwbcomp.compensate(again), nwbcomp.compensate(block), 1e-9)
    assert not caplog.records


def test_a_trace_from_nix_signals_is_written_beside_them(block, tmp_path):
    stored = through_nix(copy.deepcopy(block), tmp_path / "a.nix")
    result = nwbcomp.compensate(stored.segments[1], method=nwbcomp.Robust(cell_current=True))
    stored.segments[1].analogsignals.extend([result.voltage, result.cell_current])
    signals = through_nix(stored, tmp_path / "b.nix").segments[1].analogsignals
    assert len(signals) == 4
    np.testing.assert_array_equal(signals[2].magnitude, result.voltage.magnitude)


def test_a_segment_is_a_sweep(block):
    segment = block.segments[3]
    result, expected = nwbcomp.compensate(segment), nwbcomp.compensate(*segment.analogsignals)
    assert (result.name, result.electrode_name) == ("s3", "pipette")
    np.testing.assert_array_equal(result.voltage, expected.voltage)
    trace = nwbcomp.Robust().fit(segment).transform(segment)
    np.testing.assert_allclose(trace.magnitude, expected.voltage.magnitude)
    assert [one.name for one in nwbcomp.compensate(block.segments[:2])] == ["s0", "s1"]
    with pytest.raises(nwbcomp.InputError, match="holds its own currents"):
        nwbcomp.compensate(segment, "bridge")
    with pytest.raises(nwbcomp.InputError, match="transform takes one"):
        nwbcomp.Robust().fit(segment).transform(block)


@pytest.mark.parametrize("function", [analysis.impedance_profile, models.fit_eif])
def test_what_needs_the_membrane_potential_refuses_a_segments_raw_voltage(results, function):
    with pytest.raises(nwbcomp.InputError, match=r"[Cc]ompensate (it|the recording)"):
        function(results.to_block().segments[2], None)


def test_a_lazy_block_is_loaded_a_sweep_at_a_time(block, results, monkeypatch):
    monkeypatch.setattr(grouping, "HELD_SAMPLES", 0)
    assert_same(nwbcomp.compensate(given := lazy(block, log := [])), results, 1e-9)
    assert log == [f"{kind}{k}" for k in range(4) for kind in "si"] * 2
    assert all(isinstance(s, Proxy) for one in given.segments for s in one.analogsignals)


def test_results_outlive_the_file_and_an_unreadable_sweep_is_skipped(block):
    given = lazy(block, [])
    given.segments[2].analogsignals[0].log = None
    results = nwbcomp.compensate(given, method="bridge")
    assert "cannot be loaded (the file is closed)" in results.skipped[0].reason
    for segment in given.segments:
        segment.analogsignals[0].log = None
    expected = nwbcomp.compensate([block.segments[k] for k in (0, 1, 3)], method="bridge")
    assert results["s0"].quality.leftover == expected["s0"].quality.leftover


def fitted(voltage, current):
    return nwbcomp.Robust().fit(voltage, current)


@pytest.mark.parametrize(
    ("sweep", "function"),
    [
        (1, lambda v, i: nwbcomp.compensate(v, i).voltage),
        (1, lambda v, i: fitted(v, i).transform(v, i)),
        (1, lambda v, i: analysis.detect_spikes(v)),
        (1, lambda v, i: analysis.spike_shapes(v, current=i)),
        (1, lambda v, i: analysis.phase_plane(v)[0]),
        (1, lambda v, i: analysis.step_features(v, 2.06 * pq.s, 2.42 * pq.s)["peak"]),
        (0, lambda v, i: analysis.step_family([v], [i]).input_resistance),
        (2, lambda v, i: analysis.impedance_profile(v, i).magnitude),
        (2, lambda v, i: nwbcomp.AEC().fit(v, i).stream().process(v, i)),
        (0, lambda v, i: sim.Rig(sim.PassiveCell()).record(i).voltage),
        (0, lambda v, i: nwbcomp.report.plot_trace(v).lines[0].get_ydata()[:100]),
    ],
)
def test_proxies_stand_for_their_signals(block, sweep, function):
    signals = block.segments[sweep].analogsignals
    found = function(*map(partial(Proxy, log=[]), signals))
    np.testing.assert_array_equal(np.asarray(found), np.asarray(function(*signals)))


def test_neos_own_lazy_reader(test_data):
    reader = neo.io.AxonIO(str(test_data / "recordings/raphe/DRN157_5ht_aec.abf"))
    assert_same(*(nwbcomp.compensate(reader.read_block(lazy=flag)) for flag in (True, False)))
