"""Each version of a stored perisomatic model keeps opening. The files are never regenerated.

They hold the tests' own model, simulated through 20 MOhm. Version 2 has two steps, and two repeats
of a noise. Version 3 has three negative, one silent and four firing steps, sampled at 5 kHz.
"""

import gzip
from pathlib import Path

import pytest
import quantities as pq

import nwbcomp


def load(version, folder):
    packed = Path(__file__).with_name(f"{version}_perisomatic.nwb.gz").read_bytes()
    (path := folder / "old.nwb").write_bytes(gzip.decompress(packed))
    return nwbcomp.load_perisomatic(path), path


def test_version_3(tmp_path):
    fit, path = load(3, tmp_path)
    assert (fit.objective, fit.model.junction_potential) == ("behaviour", pytest.approx(14))
    assert list(1e12 * fit.held_out["amplitude"]) == pytest.approx([-40, 170])
    assert list(fit.validation.index) == ["spike_count", "negative_steps"]
    assert list(fit.validation["model"]) == pytest.approx([12.5, 0.5], abs=0.01)
    assert [1e12 * one for one in fit.rheobases] == pytest.approx([80.0, 140.0, 119.8], abs=0.1)
    assert "width" in fit.features.index[fit.target.margins > 0]
    assert fit.model.constants.start != pytest.approx(fit.model.constants.leak_reversal, abs=0.05)
    firing = fit.held_out.iloc[-1]
    (result,) = (one for one in nwbcomp.read_results(path) if one.name == firing["sweep"])
    assert len(fit.simulate(result.current, settle=1 * pq.s).spikes) == firing["model_spikes"]
    assert "Errors on steps that were left out" in nwbcomp.write_report(path).read_text("utf-8")
    assert nwbcomp.verify(path).ok


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_versions_have_the_papers_objective_and_no_held_out_steps(version, tmp_path):
    fit, path = load(version, tmp_path)
    assert (fit.objective, fit.validation.empty, fit.held_out.empty) == ("paper", True, True)
    assert "There are no held-out steps" in nwbcomp.write_report(path).read_text("utf-8")


def test_version_2(tmp_path):
    fit, path = load(2, tmp_path)
    assert (fit.borrowed, fit.passive.stimulus) == (True, "steps")
    assert float(fit.passive.capacitance) == pytest.approx(1, rel=0.15)
    assert fit.experiment.sweeps["cell_rate"][1] == pytest.approx(fit.target["rate"])
    assert fit.experiment.noise["repeats"].tolist() == [2]
    assert fit.experiment.noise[["coincidence", "md_star"]].notna().all(axis=None)
    assert nwbcomp.verify(path).ok


def test_version_1_gains_the_newer_columns(tmp_path):
    (old, _), (new, _) = load(1, tmp_path), load(2, tmp_path)
    assert not old.borrowed
    assert old.experiment.sweeps["cell_rate"][0] == pytest.approx(old.target["rate"])
    for table in ("sweeps", "noise"):
        assert list(getattr(old.experiment, table)) == list(getattr(new.experiment, table))
