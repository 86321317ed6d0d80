"""Voltage clamp in files: corrected, stored, read back and replayed."""

import json
import shutil
from datetime import UTC, datetime

import h5py
import neo
import numpy as np
import nwbinspector
import pandas as pd
import pynwb
import pytest
import quantities as pq
from pynwb import icephys

import nwbcomp
from nwbcomp import simulation as sim
from tests.pipeline.test_blocks import Proxy
from tests.validity import validate
from tests.voltage_clamp.rig import ideal_peak, peak, record

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
REVERSAL = {"voltage_clamp": True, "reversal": 0 * pq.mV}


def write(path, clamped, free=(), **amplifier):
    """Write sweeps v0, v1… in voltage clamp, and then c0, c1… in current clamp, with PyNWB."""
    file = pynwb.NWBFile("A simulated cell.", path.stem, datetime(2024, 3, 1, tzinfo=UTC))
    pipette = file.create_icephys_electrode(
        name="pipette",
        description="Glass.",
        device=file.create_device(name="amplifier", description="Simulated."),
        filtering="Low-pass at 5 kHz",
    )

    def series(kind, name, signal, **more):
        timing = {
            "rate": float(signal.sampling_rate.simplified),
            "starting_time": float(signal.t_start),
        }
        data = signal.simplified.magnitude[:, 0]
        return kind(name=name, data=data, electrode=pipette, gain=1.0, **timing, **more)

    for k, (command, current, *_) in enumerate(clamped):
        given = (
            {}
            if command is None
            else {"stimulus": series(icephys.VoltageClampStimulusSeries, f"u{k}", command)}
        )
        file.add_intracellular_recording(
            response=series(icephys.VoltageClampSeries, f"v{k}", current, **amplifier), **given
        )
    for k, one in enumerate(free):
        file.add_intracellular_recording(
            response=series(icephys.CurrentClampSeries, f"c{k}", one.voltage),
            stimulus=series(icephys.CurrentClampStimulusSeries, f"i{k}", one.current),
        )
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path


@pytest.fixture(scope="module")
def clamped():
    return [record(15 + k, seed=k, start=5 * k) for k in range(3)]


@pytest.fixture(scope="module")
def free():
    current = sim.ornstein_uhlenbeck(1 * pq.s, std=100 * pq.pA, rate=20 * pq.kHz)
    rig = sim.Rig(sim.PassiveCell(), sim.Pipette(17 * pq.MOhm), sim.Amplifier(cutoff=5 * pq.kHz))
    return [rig.record(current.time_shift(15 * pq.s))]


@pytest.fixture(scope="module")
def outputs(tmp_path_factory, clamped, free):
    folder = tmp_path_factory.mktemp("clamp")
    sources = write(folder / "alone.nwb", clamped), write(folder / "both.nwb", clamped, free)
    return {one.stem: nwbcomp.compensate_file(one, **REVERSAL).output for one in sources}


@pytest.mark.parametrize("name", ["alone", "both"])
def test_plain_pynwb_finds_the_current_of_a_perfect_clamp(outputs, clamped, name):
    assert validate(outputs[name]) == []
    with pynwb.NWBHDF5IO(outputs[name]) as reader:
        file = reader.read()
        run = file.processing["icephys"]["series_resistance"]
        assert json.loads(run.settings)["reversal"] == 0
        for k, (_, raw, soma) in enumerate(clamped):
            series = run.sweeps["compensated"][k][2]
            assert isinstance(series, icephys.VoltageClampSeries)
            assert series.raw_response is file.acquisition[f"v{k}"]
            assert series.raw_stimulus is file.stimulus[f"u{k}"]
            current = neo.AnalogSignal(series.get_data_in_units(), "A", sampling_rate=20 * pq.kHz)
            assert peak(current) == pytest.approx(ideal_peak(), rel=0.06)
            assert peak(raw) != pytest.approx(ideal_peak(), rel=0.25)
            assert series.soma_voltage.data[1500:] * 1e3 == pytest.approx(soma[1500:], abs=0.4)
        track = run.electrode_tracks["pipette_track"].electrode_parameter_series["resistance"]
        assert track.data[:] / 1e6 == pytest.approx([15, 16, 17], rel=0.08)
        assert np.all(run.sweeps["check_noise_growth"][:] > 1)


def test_the_inspector_finds_nothing_new(outputs):
    def remarks(path):
        found = nwbinspector.inspect_nwbfile(path, skip_validate=True)
        return {one.check_function_name for one in found} - {"check_single_row"}

    assert remarks(outputs["alone"]) <= remarks(outputs["alone"].with_name("alone.nwb"))


@pytest.mark.parametrize("name", ["alone", "both"])
def test_a_file_gives_what_the_function_gives_for_its_block(outputs, name):
    block = nwbcomp.read(outputs[name])
    stored = nwbcomp.read_results(outputs[name], "series_resistance")
    again = nwbcomp.correct_series_resistance(block, reversal=0 * pq.mV)
    for segment, old, new in zip(block.segments[:3], stored, again, strict=True):
        assert old.current.magnitude == pytest.approx(new.current.magnitude, rel=1e-5, abs=1e-15)
        assert old.quality.verdict == new.quality.verdict
        assert old.quality.figures == pytest.approx(new.quality.figures, nan_ok=True)
        assert np.array_equal(old.raw, new.raw)
        current, voltage = segment.analogsignals[2:]
        assert np.array_equal(current, old.current) and np.array_equal(voltage, old.voltage)
        assert segment.filter(name="resistance")[0].annotations["run"] == "series_resistance"
    latest = nwbcomp.read_results(outputs[name])
    assert [one.name for one in latest] == (["c0"] if name == "both" else ["v0", "v1", "v2"])


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("acquisition/v1/data", "raw current has changed"),
        ("stimulus/presentation/u1/data", "raw command has changed"),
        ("processing/icephys/series_resistance/v1_corrected/data", "stored corrected current"),
        ("processing/icephys/series_resistance/v1_corrected/soma_voltage/data", "stored trace"),
    ],
)
def test_verify_finds_a_change(outputs, tmp_path, place, words):
    path = shutil.copy(outputs["both"], tmp_path)
    assert [(run.ok, run.replayed) for run in nwbcomp.verify(path).runs] == [(True, 1), (True, 3)]
    with h5py.File(path, "r+") as file:
        file[place][2210] *= 1.1
    free, corrected = nwbcomp.verify(path).runs
    assert free.ok
    assert any(words in problem and "v1" in problem for problem in corrected.problems)


def test_results_are_found_by_name_and_proxies_are_taken(outputs):
    results = nwbcomp.read_results(outputs["alone"])
    assert results["v1"] is results[1]
    command, current = results["v1"].command, results["v1"].raw
    lazy = nwbcomp.correct_series_resistance([command], [Proxy(current, [])])
    assert np.array_equal(
        lazy[0].current, nwbcomp.correct_series_resistance(command, current).current
    )


def test_without_the_flag_voltage_clamp_is_left_and_pointed_to(outputs, cli, tmp_path):
    refused = cli("compensate", outputs["alone"].with_name("alone.nwb"), "-o", tmp_path / "a.nwb")
    assert (refused.exit_code, "--voltage-clamp" in refused.stderr) == (1, True)
    assert "--voltage-clamp" in cli("info", outputs["alone"]).stdout
    plain = nwbcomp.compensate_file(outputs["both"].with_name("both.nwb"), tmp_path / "b.nwb")
    assert list(nwbcomp.read(plain.output).annotations["runs"]) == ["compensation"]
    assert np.array_equal(
        *(nwbcomp.read_results(f)[0].voltage for f in (plain.output, outputs["both"]))
    )
    wrong = cli("compensate", plain.input, "--reversal", "0mV")
    assert (wrong.exit_code, "--voltage-clamp" in wrong.stderr) == (2, True)


def test_a_batch_resumes_and_a_flag_is_another_option(cli, clamped, free, tmp_path):
    (folder := tmp_path / "day").mkdir()
    write(folder / "alone.nwb", clamped), write(folder / "both.nwb", clamped, free)
    words = "compensate", folder, "-o", tmp_path / "out", "--voltage-clamp", "--json"
    first, second = (json.loads(cli(*words).stdout)["files"] for _ in range(2))
    assert [file["status"] for file in first + second] == ["compensated"] * 2 + ["done"] * 2
    assert [file["sweeps"] for file in first] == [file["sweeps"] for file in second]
    assert [(file["run"], file["correction"]) for file in second] == [
        ("series_resistance", "series_resistance"),
        ("compensation", "series_resistance"),
    ]
    errors = [np.abs(soma - command.magnitude[:, 0])[2000:].max() for command, _, soma in clamped]
    assert [one["voltage_error_mV"] for one in first[0]["sweeps"]] == pytest.approx(errors, rel=0.1)
    assert pd.read_csv(tmp_path / "out/summary.csv")["compensated"].tolist() == [3, 4]
    assert "other options" in cli(*words, "--target", "10MOhm").stderr


def test_a_cells_current_clamp_gives_the_access_and_is_replayed(free, tmp_path):
    bare = write(tmp_path / "a.nwb", [record(17, pulse=0, start=5)])
    with pytest.raises(nwbcomp.EstimationError, match="Record a test pulse"):
        nwbcomp.compensate_file(bare, voltage_clamp=True)
    cell = [bare, write(tmp_path / "b.nwb", [], free)]
    summary = nwbcomp.compensate_file(cell, voltage_clamp=True, insist=True)
    assert summary.sweeps[0].resistance_MOhm == pytest.approx(17, rel=0.1)
    assert nwbcomp.verify(summary.output).ok


def test_a_sweep_without_a_command_does_not_fail_the_file(clamped, tmp_path):
    path = write(tmp_path / "a.nwb", [(None, clamped[0][1]), *clamped[1:]])
    summary = nwbcomp.compensate_file(path, voltage_clamp=True)
    assert [one.status for one in summary.sweeps] == ["skipped", "compensated", "compensated"]
    assert "voltage command" in nwbcomp.read_results(summary.output).skipped[0].reason
    assert nwbcomp.verify(summary.output).ok


def test_the_amplifiers_compensation_is_taken_from_the_file_or_the_flags(cli, tmp_path):
    sweeps = [record(share=0.6, hidden=30, seed=k, start=5 * k) for k in range(2)]
    stated = {"resistance_comp_correction": 60.0, "whole_cell_capacitance_comp": 30e-12}
    stated["whole_cell_series_resistance_comp"] = 15e6
    common = "--voltage-clamp", "--reversal", "0mV"
    flags = (
        "--series-compensation",
        "60%",
        "--whole-cell-capacitance",
        "30pF",
        "--resistance",
        "15MOhm",
    )
    for name, facts, more in (("stated", stated, ()), ("given", {}, flags)):
        done = cli("compensate", write(tmp_path / f"{name}.nwb", sweeps, **facts), *common, *more)
        assert "2 of 2 sweeps in voltage clamp corrected" in done.stdout
        output = tmp_path / f"{name}_compensated.nwb"
        assert peak(nwbcomp.read_results(output)[0].current) == pytest.approx(
            ideal_peak(), rel=0.08
        )
        assert nwbcomp.verify(output).ok
    unstated = cli(
        "compensate", tmp_path / "given.nwb", "--voltage-clamp", "-o", tmp_path / "c.nwb"
    )
    assert (unstated.exit_code, "--whole-cell-capacitance" in unstated.stderr) == (1, True)


def test_a_junction_potential_moves_the_soma_and_the_reversal_alike(outputs, tmp_path):
    options = {"voltage_clamp": True, "reversal": -14 * pq.mV, "junction_potential": 14 * pq.mV}
    source = outputs["alone"].with_name("alone.nwb")
    output = nwbcomp.compensate_file(source, tmp_path / "out.nwb", **options).output
    moved, plain = (nwbcomp.read_results(file)[0] for file in (output, outputs["alone"]))
    assert (plain.voltage - moved.voltage).magnitude == pytest.approx(0.014, abs=1e-6)
    assert moved.current.magnitude == pytest.approx(plain.current.magnitude, abs=1e-13)
    assert nwbcomp.verify(output).ok


def test_correcting_an_output_again_starts_from_the_raw_currents(outputs, tmp_path):
    path = shutil.copy(outputs["alone"], tmp_path)
    assert nwbcomp.compensate_file(path, in_place=True, **REVERSAL).run == "series_resistance_2"
    old, new = (nwbcomp.read_results(path, run)[0] for run in ("series_resistance", None))
    assert np.array_equal(old.current, new.current)


def test_sweeps_in_a_linked_file_are_copied_for_the_replay(clamped, tmp_path):
    part = write(tmp_path / "part.nwb", clamped)
    with h5py.File(shutil.copy(part, tmp_path / "main.nwb"), "r+") as file:
        del file["general/intracellular_ephys/intracellular_recordings"]
        for place in ("acquisition/v1", "stimulus/presentation/u1"):
            del file[place]
            file[place] = h5py.ExternalLink("part.nwb", place)
    output = nwbcomp.compensate_file(
        tmp_path / "main.nwb", junction_potential=5 * pq.mV, **REVERSAL
    ).output
    assert [len(one.analogsignals) for one in nwbcomp.read(output).segments] == [4, 4, 4]
    part.unlink()
    assert [(run.ok, run.replayed) for run in nwbcomp.verify(output).runs] == [(True, 3)]


def test_what_needs_current_clamp_says_so(outputs):
    with pytest.raises(nwbcomp.InputError, match="needs current clamp"):
        nwbcomp.load_compensator(outputs["alone"])
    with pytest.raises(nwbcomp.EstimationError, match="voltage clamp"):
        nwbcomp.analyze_file(outputs["alone"])
    assert nwbcomp.analyze_file(outputs["both"]).sweeps["sweep"].tolist() == ["c0"]
    results, refused = nwbcomp.read_results(outputs["alone"]), "voltage_clamp=True"
    with pynwb.NWBHDF5IO(outputs["alone"]) as io, pytest.raises(nwbcomp.InputError, match=refused):
        nwbcomp.add_to_nwbfile(io.read(), results)
