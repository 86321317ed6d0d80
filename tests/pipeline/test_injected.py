"""Which current is taken as injected: a stated bias, a shifted command, a wrong gain, or none."""

import csv
import json
import re
import warnings
from dataclasses import replace

import h5py
import neo
import numpy as np
import pynwb
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators import grouping
from nwbcomp.compensators.registry import method_names
from tests.clamp import clamp_segments
from tests.pipeline.test_cells import write_sweeps, write_test
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

RATE, BIAS = 10 * pq.kHz, -100 * pq.pA
CELL = sim.PassiveCell(200 * pq.MOhm, 100 * pq.pF)
RIG = sim.Rig(CELL, sim.Pipette(40 * pq.MOhm), sim.Amplifier(cutoff=4 * pq.kHz))


def record(heights, holding=0 * pq.pA, rig=RIG):
    sweeps = []
    for k, height in enumerate(heights):
        current = sim.step(0.5 * pq.s, amplitude=height * pq.pA, holding=holding, rate=RATE)
        current.t_start = 2.0 * k * pq.s
        sweeps.append(rig.record(current, seed=k))
    return sweeps


def stored_as(sweeps, alter):
    """The recordings with another stored current, which `alter` makes from the picoamperes."""
    return [
        replace(s, current=s.current.duplicate_with_new_data(alter(s.current.magnitude)))
        for s in sweeps
    ]


def block_of(sweeps, before=()):
    block = neo.Block()
    block.segments.extend(list(before))
    for one in sweeps:
        block.segments.append(neo.Segment())
        block.segments[-1].analogsignals.extend([one.voltage[:], one.current[:]])
    return block


def assert_true(results, truth):
    for result, one in zip(results, truth, strict=True):
        error = (result.voltage - one.ideal).rescale(pq.mV).magnitude
        assert np.sqrt(np.mean(error**2)) < 0.5
        assert result.injected.rescale(pq.pA).magnitude == pytest.approx(
            one.current.magnitude, abs=1e-3
        )


def first_picoamperes(current):
    return round(float(current[0, 0].rescale(pq.pA)), 3)


def export(path, results, output):
    with pynwb.NWBHDF5IO(path) as io, pynwb.NWBHDF5IO(output, "w") as out:
        nwbcomp.add_to_nwbfile(nwbfile := io.read(), results)
        out.export(io, nwbfile)
    return output


def as_older_version(path):
    with h5py.File(path, "r+") as file:
        file["processing/icephys/compensation"].attrs.modify("method_version", 1)
    return path


@pytest.fixture(scope="module")
def steps():
    return record([-150, -100, 0, 100])


@pytest.fixture(scope="module")
def held():
    return record([-100, 150], BIAS)


@pytest.fixture
def biased_file(write_nwb, held, tmp_path):
    path = write_nwb(tmp_path / "biased.nwb", stored_as(held, lambda pA: pA - float(BIAS)))
    with h5py.File(path, "r+") as file:
        for name in ("s0", "s1"):
            file[f"acquisition/{name}/bias_current"] = float(BIAS.simplified)
    return path


def test_an_ordinary_current_is_neither_copied_nor_stored(steps, done_file):
    result = nwbcomp.compensate(steps[0].voltage, steps[0].current, holding_current=0 * pq.pA)
    assert result.corrected_current is None
    assert np.shares_memory(result.as_sweep().current.samples, steps[0].current.magnitude)
    with h5py.File(done_file) as file:
        assert "injected_current" not in file["processing/icephys/compensation/s0_compensated"]


def test_a_bias_that_the_stimulus_lacks_is_added_with_a_note(biased_file, held, cli):
    results = nwbcomp.compensate(nwbcomp.read(biased_file))
    assert_true(results, held)
    assert (results[0].warnings, first_picoamperes(results[0].current)) == ([], 0)
    assert "bias current of -100 pA was added" in " ".join(results[0].notes)
    assert nwbcomp.analysis.tabulate(results).cells["holding_current_pA"][0] == pytest.approx(-100)
    shown = " ".join(cli("compensate", biased_file).output.split())
    assert "bias current of -100 pA was added" in shown
    assert "warning" not in shown


def test_a_bias_is_never_counted_twice(biased_file, held):
    first, _ = nwbcomp.compensate(block := nwbcomp.read(biased_file))
    assert_true(nwbcomp.compensate(block, holding_current=BIAS), held)
    for current in (first.injected, first.current + BIAS):
        assert_true([nwbcomp.compensate(first.raw, current)], held[:1])
    overruled = nwbcomp.compensate(block, holding_current=0 * pq.pA)[0]
    assert first_picoamperes(overruled.injected) == 0


def test_a_bias_survives_files_conversion_and_replay(biased_file, held, tmp_path):
    block = nwbcomp.read(biased_file)
    scaled = nwbcomp.read(biased_file)
    for segment in scaled.segments:  # The file then lacks these samples, and the run copies them.
        segment.analogsignals[0] += 1e-3 * pq.mV
    outputs = [
        nwbcomp.compensate_file(biased_file).output,
        nwbcomp.compensate_file(biased_file, tmp_path / "fit.nwb", calibration=biased_file).output,
        export(biased_file, nwbcomp.compensate(block), tmp_path / "added.nwb"),
        export(biased_file, nwbcomp.compensate(scaled), tmp_path / "copied.nwb"),
    ]
    write_test(tmp_path / "test.nwb")
    joined = [tmp_path / "test.nwb", biased_file]
    outputs.append(nwbcomp.compensate_file(joined, tmp_path / "cell.nwb", insist=True).output)
    for output in outputs:
        found = [one.injected.rescale(pq.pA).magnitude for one in nwbcomp.read_results(output)]
        assert np.array(found) == pytest.approx(np.array([s.current.magnitude for s in held]))
        assert nwbcomp.verify(output).ok
        assert nwbcomp.verify(as_older_version(output)).ok
    assert "bias_current" not in nwbcomp.load_compensator(outputs[0]).electrode_.parameters


def test_an_older_run_that_left_the_bias_out_verifies(biased_file):
    output = nwbcomp.compensate_file(biased_file, holding_current=0 * pq.pA).output
    with h5py.File(as_older_version(output), "r+") as file:
        del file["processing/icephys/compensation"].attrs["holding_current"]
    assert nwbcomp.verify(output).ok
    assert first_picoamperes(nwbcomp.read_results(output)[0].injected) == 0


def test_a_bias_in_doubt_is_not_added_and_counts_against_the_verdict(biased_file):
    with h5py.File(biased_file, "r+") as file:
        file["stimulus/presentation/i0/data"][:] += 60e-12
    first = nwbcomp.compensate_file(biased_file).sweeps[0]
    assert (first.verdict, "was not added" in first.warnings[0]) == ("doubtful", True)
    assert first.leftover_mV == pytest.approx(40 * 0.1, rel=0.1)


def test_patchmasters_holding_current_stays_in_doubt_after_conversion(test_data, tmp_path):
    source = test_data / "recordings/heka/test_singleFP.dat"
    output = nwbcomp.compensate_file(source, tmp_path / "cell.nwb", sweeps="0-2").output
    for results in (nwbcomp.read_results(output), nwbcomp.compensate(nwbcomp.read(output))):
        assert first_picoamperes(results[0].injected) == 0
        assert "bias current of -891 pA, which was not added" in " ".join(
            results[0].quality.reasons
        )


def test_a_negative_junction_potential_gives_the_resulting_rest(write_nwb, steps, tmp_path, cli):
    rest = float(steps[0].membrane[0, 0].rescale(pq.mV))
    expected = f"raises the resting potential from {rest:.0f} to {rest + 14:.0f} mV"
    for arguments in ([block_of(steps)], [steps[0].voltage, steps[0].current]):
        with pytest.warns(nwbcomp.NwbcompWarning, match=expected) as caught:
            nwbcomp.compensate(*arguments, junction_potential=-14 * pq.mV)
        assert sum("junction" in str(one.message) for one in caught) == 1
    path = write_nwb(tmp_path / "cell.nwb", steps)
    (manifest := tmp_path / "cells.csv").write_text(
        "file,cell,junction potential\ncell.nwb,a,-14\n"
    )
    for k, words in enumerate(
        [
            ("compensate", path, "--junction-potential=-14mV"),
            ("analyze", path, "--junction-potential=-14mV"),
            ("compensate", "--cells", manifest),
            ("analyze", "--cells", manifest, "--no-reports"),
        ]
    ):
        output = tmp_path / (f"out{k}" if "--cells" in words else f"out{k}.nwb")
        assert " ".join(cli(*words, "-o", output).output.split()).count(expected) == 1


@pytest.mark.parametrize("method", method_names())
def test_without_a_current_the_voltage_passes_through(steps, method):
    rest = steps[2]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        alone = nwbcomp.compensate(rest.voltage, rest.current, method)
        for result in (alone, *nwbcomp.compensate(block_of([rest]), method=method)):
            np.testing.assert_array_equal(result.voltage.magnitude, rest.voltage.magnitude)
            assert np.isnan(result.resistance.magnitude).all()
            assert (result.quality.verdict, "no current" in repr(result)) == ("good", True)
            assert result.notes[0].startswith("No current was injected")


def test_a_recording_at_rest_is_stored_analysed_and_reported(write_nwb, tmp_path, cli):
    (tmp_path / "in").mkdir()
    write_nwb(tmp_path / "in/rest.nwb", record([0, 0]))
    done = cli("compensate", tmp_path / "in", "-o", tmp_path / "out", "--json")
    (file,) = json.loads(done.stdout)["files"]
    found = [(one["status"], one["resistance_MOhm"]) for one in file["sweeps"]]
    assert (done.exit_code, found) == (0, [("unchanged", None)] * 2)
    with next((tmp_path / "out").glob("*.csv")).open(encoding="utf-8-sig") as stream:
        assert next(csv.DictReader(stream))["resistance_MOhm"] == ""
    validate(output := file["output"])
    assert nwbcomp.verify(output).ok
    assert cli("analyze", output, "--in-place", "--restore-spikes").exit_code == 0
    assert cli("report", output, "-o", tmp_path / "page.html").exit_code == 0
    assert "No current was injected" in (tmp_path / "page.html").read_text(encoding="utf-8")
    nwbcomp.read_results(output)[0].plot()
    with pytest.raises(nwbcomp.InputError, match="holds no electrode"):
        nwbcomp.load_compensator(output)


def test_a_flat_current_is_good_only_near_zero(steps):
    def compensate(picoamperes):
        return nwbcomp.compensate(steps[2].voltage, steps[2].current + picoamperes * pq.pA)

    assert [compensate(level).quality.verdict for level in (-3, 15)] == ["good", "doubtful"]
    with pytest.raises(nwbcomp.EstimationError, match="holding current of -80 pA is unknown"):
        compensate(-80)
    with pytest.raises(nwbcomp.EstimationError, match="flat"):
        nwbcomp.Robust().fit(steps[2].voltage, steps[2].current)


def test_a_flat_sweep_among_steps_borrows_their_electrode(steps):
    flat = nwbcomp.compensate(block_of(steps))[2]
    assert (float(flat.resistance[0, 0]), flat.quality.verdict) == (pytest.approx(40, 0.1), "good")


@pytest.mark.parametrize("method", ["robust", nwbcomp.Bridge(40 * pq.MOhm)])
@pytest.mark.parametrize("height", [-60, 400])
def test_steps_beside_a_zero_command_are_never_good(method, height):
    sweeps = stored_as(record([height], rig=sim.Rig()), np.zeros_like)
    (result,) = nwbcomp.compensate(block_of(sweeps), method=method)
    assert result.quality.verdict == "doubtful"
    assert "square steps" in result.quality.reasons[0]


def test_real_cells_at_rest(test_data):
    for name in ("recordings/abf/2023_04_11_0018.abf", "drawn/no_stimulus.nwb"):
        results = nwbcomp.compensate(nwbcomp.read(test_data / name))
        assert {(r.quality.verdict, r.electrode.has_resistance) for r in results} == {
            ("good", False)
        }
    results = nwbcomp.compensate(nwbcomp.read(test_data / "recordings/heka/190604s1c2r1.dat"))
    assert len(results) == 96
    assert {r.electrode_name for r in results if r.electrode.has_resistance} == {"E-1_amp2"}


@pytest.fixture(scope="module")
def late(steps):
    return stored_as(steps, lambda pA: np.roll(pA, 250))


@pytest.mark.parametrize("method", ["robust", "bridge", "lp"])
@pytest.mark.parametrize("held_samples", [grouping.HELD_SAMPLES, 0])
def test_a_late_command_is_aligned(steps, late, method, held_samples, monkeypatch):
    monkeypatch.setattr(grouping, "HELD_SAMPLES", held_samples)
    with pytest.warns(nwbcomp.NwbcompWarning, match="about 25 ms before the current"):
        results = nwbcomp.compensate(block_of(late), method=method)
    expected = nwbcomp.compensate(block_of(steps), method=method)
    for result, aligned in zip(results, expected, strict=True):
        np.testing.assert_array_equal(result.injected.magnitude, aligned.current.magnitude)
        # The default method trusts the timing of an aligned command a little less.
        np.testing.assert_allclose(result.voltage.magnitude, aligned.voltage.magnitude, atol=0.05)
        assert result.quality.verdict == aligned.quality.verdict
        assert float(result.parameters["command_shift"][0, 0]) == pytest.approx(-25)
    found, true = (nwbcomp.analysis.tabulate(some).steps for some in (results, expected))
    columns = ["start_s", "stop_s", "amplitude_pA", "spike_count"]
    assert found[columns].equals(true[columns])


def test_a_lone_pair_and_a_fit_are_aligned(steps, late):
    pair = late[0].voltage, late[0].current
    assert_true([nwbcomp.compensate(*pair)], steps[:1])
    fitted = nwbcomp.Robust().fit(block_of(late))
    with pytest.warns(nwbcomp.NwbcompWarning, match="25 ms earlier"):
        assert np.abs((fitted.transform(*pair) - steps[0].ideal).magnitude).max() < 1
    assert_true(nwbcomp.compensate(block_of(steps), method=fitted), steps)


def test_plain_pynwb_reproduces_an_aligned_trace(write_nwb, steps, late, tmp_path):
    output = nwbcomp.compensate_file(write_nwb(tmp_path / "late.nwb", late)).output
    validate(output)
    with pynwb.NWBHDF5IO(output) as io:
        run = io.read().processing["icephys"]["compensation"]
        trace = run.sweeps["compensated"][0][2]
        current, raw = trace.injected_current.data[:], trace.raw_response.data[:]
        with h5py.File(output) as file:
            kernel = file[f"processing/icephys/compensation/{run.sweeps['track'][0]}/drop_kernel"]
            drop = np.convolve(current, kernel[0])[kernel.attrs["lead"] :][: len(raw)]
        assert raw - drop == pytest.approx(trace.data[:], abs=5e-5)
    assert_true(nwbcomp.read_results(output), steps)
    assert "out of step" not in " ".join(nwbcomp.load_compensator(output).electrode_.warnings)
    assert nwbcomp.verify(output).ok
    with h5py.File(output, "r+") as file:
        file["processing/icephys/compensation/s0_compensated/injected_current/data"][9] = 1e-10
    assert (
        "injected current differs from the replayed" in nwbcomp.verify(output).runs[0].problems[0]
    )
    assert not nwbcomp.verify(as_older_version(output)).ok


@pytest.mark.parametrize(("gain", "bridge"), [(10, 0), (5, 0), (2, 0), (0.1, 0), (10, 35)])
def test_a_gain_that_a_membrane_test_contradicts(gain, bridge):
    rig = replace(RIG, amplifier=sim.Amplifier(cutoff=4 * pq.kHz, bridge=bridge * pq.MOhm))
    sweeps = stored_as(record([-150, -100, 100], rig=rig), lambda pA: pA / gain)
    for method in ("robust", nwbcomp.Bridge(40 * pq.MOhm)):
        for result in nwbcomp.compensate(block_of(sweeps, clamp_segments(40e6)), method=method):
            assert result.quality.verdict == "doubtful"
            assert f"`current_unit='{gain}x'`" in result.quality.reasons[0]


@pytest.mark.parametrize("access", [4e6, 20e6, 80e6])
def test_a_change_of_access_is_no_gain(steps, access):
    results = nwbcomp.compensate(block_of(steps, clamp_segments(access)))
    assert "gain" not in " ".join(results[0].warnings)


@pytest.mark.parametrize("is_converted", [False, True])
def test_the_named_unit_mends_the_gain_and_spares_the_test(steps, tmp_path, cli, is_converted):
    write_test(tmp_path / "test.nwb")
    write_sweeps(tmp_path / "steps.abf", 20, stored_as(steps, lambda pA: pA / 10))
    words = "compensate", tmp_path / "test.nwb", tmp_path / "steps.abf", "--one-cell"
    shown = " ".join(cli(*words, "-o", tmp_path / "wrong.nwb").output.split())
    remedy = re.search(r"with (--current-unit \S+)", shown)[1].split()
    words = ("compensate", tmp_path / "wrong.nwb") if is_converted else words
    assert cli(*words, *remedy, "-o", tmp_path / "right.nwb").exit_code == 0
    first = nwbcomp.read_results(tmp_path / "right.nwb")[0]
    assert (float(first.resistance[0, 0]), first.quality.verdict) == (
        pytest.approx(40, 0.1),
        "good",
    )
    assert "A membrane test was combined" in " ".join(first.notes)
    assert nwbcomp.verify(tmp_path / "right.nwb").ok


def test_a_real_gain_shows_beside_a_coarse_test(test_data):
    files = sorted(test_data.glob("recordings/cultured/2024_11_14_01_000?.abf"))
    for result in nwbcomp.compensate(nwbcomp.read(files)):
        assert "`current_unit='10x'`" in result.quality.reasons[0]
    for result in nwbcomp.compensate(nwbcomp.read(files, current_unit="10x")):
        assert "gain looks wrong" not in " ".join(result.warnings)


def test_a_real_cell_with_the_right_gain_is_left_alone(test_data):
    block = nwbcomp.read(sorted(test_data.glob("recordings/one_cell/1*.abf")))
    assert not any("gain" in text for one in nwbcomp.compensate(block) for text in one.warnings)
