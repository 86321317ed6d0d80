"""Files that released versions wrote keep opening, whole. They are never regenerated.

All are simulated: an integrate-and-fire cell of 260 pF, and the tests'
perisomatic model.
"""

import gzip
import json
from pathlib import Path

import h5py
import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp.pipeline.compensated_file import load_analyses
from nwbcomp.pipeline.kinds import import_kind
from tests.voltage_clamp.rig import peak


@pytest.fixture
def unpacked(tmp_path):
    def unpack(name):
        packed = Path(__file__).with_name(f"{name}.nwb.gz").read_bytes()
        (tmp_path / "old.nwb").write_bytes(gzip.decompress(packed))
        return tmp_path / "old.nwb"

    return unpack


def test_version_1_runs_and_analyses(unpacked, cli):
    path = unpacked("1_runs")
    assert list(nwbcomp.read(path).annotations["runs"]) == ["compensation", "calibrated"]
    results = nwbcomp.read_results(path, "compensation")
    assert [one.name for one in [*results, *results.skipped]] == ["weak", "strong", "wrong"]
    strong = results[1]
    assert strong.resistance.magnitude == pytest.approx(40, abs=0.1)
    assert (strong.quality.verdict, strong.recipe.corrections.junction_potential) == ("good", 0.005)
    drop = np.mean((strong.raw - strong.voltage).magnitude) - 0.005
    assert drop == pytest.approx(40e6 * strong.current.magnitude.mean(), rel=0.01)

    (calibrated,) = nwbcomp.read_results(path, "calibrated")
    assert calibrated.cell_current.shape == calibrated.raw.shape
    assert float(nwbcomp.load_compensator(path).resistance_) == pytest.approx(40, abs=1)
    assert float(nwbcomp.load_eif(path).capacitance) == pytest.approx(258.7, abs=0.05)
    assert float(nwbcomp.load_impedance(path)["weak",].magnitude[0]) == pytest.approx(
        65.2, abs=0.05
    )
    assert "features" in cli("info", path).stdout
    assert cli("report", path, "--run", "compensation").exit_code == 0


def test_a_version_1_eif_simulates_as_it_did(unpacked, cli):
    path = unpacked("1_runs")
    step = neo.AnalogSignal(np.full(3000, 400.0), units="pA", sampling_rate=10 * pq.kHz)
    spikes = nwbcomp.load_eif(path).simulate(step).spikes.magnitude
    assert spikes == pytest.approx(0.02075 + 0.0238 * np.arange(12))
    (row,) = json.loads(cli("fit", "eif", path, "--stored", "--json").stdout)["files"][0]["models"]
    assert (row["slope_factor_mV"], row["coincidence"]) == pytest.approx((1.465, 1), abs=1e-3)
    assert (row["md_star"], row["precision_ms"]) == (None, 5)


def test_a_version_2_eif_and_a_version_1_gif(unpacked):
    path = unpacked("2_eif_1_gif")
    step = neo.AnalogSignal(np.full(1000, 400.0), units="pA", sampling_rate=10 * pq.kHz)
    spikes = nwbcomp.load_eif(path).simulate(step).spikes.magnitude
    assert spikes == pytest.approx([0.02025, 0.0445, 0.06875, 0.093])
    (fit,) = import_kind("gif").load(path)
    assert fit.evaluation.md_star == pytest.approx(0.8595, abs=1e-4)
    assert fit.model.coupling.shape == (1, 9) and len(fit.measurement.scan) >= 9
    assert fit.model.simulate(step).spikes.magnitude == pytest.approx([0.0279, 0.0526, 0.0794])


def test_a_run_of_an_older_method_verifies_from_its_stored_electrode(unpacked, cli):
    path = unpacked("1_runs")
    result = cli("verify", path, "--run", "compensation")
    assert result.exit_code == 0
    assert "estimate was not repeated" in " ".join(result.output.split())
    (check,) = nwbcomp.verify(path, "compensation").runs
    assert (check.replayed, check.estimate_repeated) == (2, False)

    with h5py.File(path, "r+") as file:
        file["acquisition/strong/data"][100] *= 2
    problems = " ".join(nwbcomp.verify(path, "compensation").runs[0].problems)
    assert "checksum differs" in problems
    assert "from the replayed one" in problems


def test_features_of_version_2_with_an_exclusion(unpacked):
    (stored,) = load_analyses(path := unpacked("2_features"), "features")
    spikes, sweeps, steps, cells = import_kind("features").result(stored)
    assert "slow_trough_mV" in spikes and {"slow_trough_mV", "width_ms"} <= set(steps)
    assert (stored.version, stored.excluded) == (2, {"sweep_1": "the table was bumped"})
    assert sweeps["qc_passed"].tolist() == [False, True]
    assert cells["rheobase_pA"].tolist() == pytest.approx([100])
    assert spikes["threshold_voltage_mV"][0] == pytest.approx(-44.7, abs=0.1)
    assert nwbcomp.verify(path).ok


def test_version_1_perisomatic_model(unpacked):
    path = unpacked("1_perisomatic")
    fit = nwbcomp.load_perisomatic(path)
    assert fit.score == pytest.approx(0.26, abs=0.005)
    assert len(fit.simulate(nwbcomp.read_results(path)[0].current).spikes) == 16
    assert nwbcomp.verify(path).ok


def test_verdicts_stored_without_a_leftover_read_as_they_were(unpacked):
    path, stored = unpacked("1_runs"), []
    with h5py.File(path) as file:
        file.visititems(lambda name, node: stored.append(name))
        (name,) = (name for name in stored if name.endswith("compensation/sweeps/verdict"))
        verdicts = [verdict for verdict in file[name].asstr()[:] if verdict]
    qualities = [result.quality for result in nwbcomp.read_results(path, "compensation")]
    assert [quality.verdict for quality in qualities] == verdicts
    assert all(np.isnan(quality.leftover) for quality in qualities)


@pytest.mark.parametrize(
    ("name", "counts"), [("1_runs", [0, 176]), ("2_features", [1]), ("3_features", [0, 6])]
)
def test_every_version_of_the_features_gives_its_spike_trains(unpacked, name, counts):
    block = nwbcomp.read(unpacked(name))
    assert [len(train) for one in block.segments for train in one.spiketrains] == counts
    assert len(block.filter(objects=neo.Epoch)) == len(counts)


@pytest.mark.filterwarnings("ignore:the compensation of 1 of 2 sweeps is doubtful")
@pytest.mark.parametrize("name", ["3_features", "4_features"])
def test_features_of_versions_3_and_4_have_one_units_table_after_another_analysis(unpacked, name):
    times = [2.0382, 2.046, 2.0551, 2.0693, 2.1177, 2.1755]
    path = unpacked(name)
    assert nwbcomp.read(path).segments[1].spiketrains[0].magnitude == pytest.approx(times)
    nwbcomp.analyze_file(path, in_place=True)
    with h5py.File(path) as file:
        assert file["units/spike_times"][:] == pytest.approx(times)
        assert list(file["intervals"]) == ["current_steps"]
        assert "intracellular_units" not in file["processing/icephys"]


def test_version_1_of_a_correction_of_voltage_clamp_from_a_url(unpacked, cli):
    path = unpacked("1_voltage_clamp")
    first, second = nwbcomp.read_results(path)
    assert (peak(first.raw), peak(first.current)) == pytest.approx((-246.3, -424.2), abs=0.1)
    assert float(second.resistance[0, 0]) == pytest.approx(15.7, abs=0.05)
    assert float(second.quality.voltage_error) == pytest.approx(3.8, abs=0.05)
    assert (second.quality.verdict, float(second.bandwidth)) == ("good", 1000)
    assert [len(one.analogsignals) for one in nwbcomp.read(path).segments] == [4, 4]
    assert cli("report", path).exit_code == 0
    with h5py.File(path) as file:
        origin = file["processing/icephys/series_resistance/provenance"].attrs["source_url"]
    assert origin.endswith("/cell.nwb")
