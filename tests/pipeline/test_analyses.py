"""Features and integrate-and-fire models, from the command line into NWB and back."""

import json
import shutil

import numpy as np
import pandas as pd
import pynwb
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from tests.validity import validate


def test_spikes_are_stored_with_their_traces_and_exported(cli, raw_file, sweeps, tmp_path):
    result = cli("analyze", raw_file, "-o", tmp_path / "out.nwb", "--csv", tmp_path / "tables")
    assert result.exit_code == 0
    true = np.concatenate([sweep.spikes.magnitude for sweep in sweeps])
    exported = pd.read_csv(tmp_path / "tables/cell_spikes.csv")
    assert exported["peak_time_s"].to_numpy() == pytest.approx(true, abs=4e-4)
    with pynwb.NWBHDF5IO(tmp_path / "out.nwb") as io:
        stored = io.read().processing["icephys"]["features"]
        spikes = stored.compensated_analysis_tables["spikes"]
        assert spikes["peak"][:] * 1e3 == pytest.approx(exported["peak_mV"].to_numpy())
        assert (spikes["peak"].unit, spikes["trace"][0].name) == ("volts", "s1_compensated")
        assert (stored.compensation.name, stored.provenance.sequence) == ("compensation", 2)


def test_python_gets_the_tables_without_writing(done_file, sweeps):
    tables = nwbcomp.analyze_file(done_file, sweeps="s1")
    assert tables.steps["spike_count"].tolist() == [len(sweeps[1].spikes)]
    assert list(done_file.parent.iterdir()) == [done_file]


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_a_population_of_models(cli, write_nwb, originals, tmp_path):
    cell, rate = sim.RefractoryEIFCell(), 10 * pq.kHz
    recordings = [
        sim.Rig(cell, amplifier=sim.Amplifier(cutoff=4 * pq.kHz)).record(
            sim.two_timescale_noise(seconds * pq.s, mean=150 * pq.pA, rate=rate, seed=seconds),
            seed=k,
        )
        for k, seconds in enumerate((12, 4, 4))
    ]
    write_nwb(tmp_path / "a.nwb", recordings)
    shutil.copy(originals[0], tmp_path / "few_spikes.nwb")
    flags = "--sweeps", "s*", "--csv", tmp_path / "models.csv", "--json"
    result = cli("fit", "eif", tmp_path, *flags)
    assert (result.exit_code, len(json.loads(result.stdout)["files"])) == (1, 2)
    fitted, failed = pd.read_csv(tmp_path / "models.csv").to_dict("records")
    assert fitted["capacitance_pF"] == pytest.approx(float(cell.capacitance), rel=0.05)
    assert (fitted["held_out_s"], fitted["reliability"]) == pytest.approx((8, 1), abs=0.01)
    assert fitted["ratio"] > 0.85
    assert "spikes" in failed["error"]

    output = tmp_path / "a_eif.nwb"
    assert float(nwbcomp.load_eif(output).threshold) == pytest.approx(fitted["threshold_mV"])
    assert validate(output) == []
    assert "Badel" in nwbcomp.write_report(output).read_text(encoding="utf-8")
