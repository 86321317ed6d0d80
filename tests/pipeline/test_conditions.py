"""A row for each cell and condition, which tells a change of access from one of the membrane."""

import gzip
import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pynwb
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.io.nwb.convert import write_signals
from nwbcomp.pipeline.compensated_file import load_analyses
from tests.pipeline.test_cells import write_test
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

DRUG = "=<b>TTX</b>"
QC = {"max_access_resistance_MOhm": False, "max_access_ratio": False}
# The drug's files come first here, and were recorded last.
MANIFEST = f"""file,cell,genotype,drug,dose,condition,protocol
clogged.nwb,access,,{DRUG},10,healthy,b
before.nwb,access,wild,saline,,healthy,a
rested.nwb,membrane,wild,saline,,healthy,a
blocked.nwb,membrane,wild,{DRUG},10,healthy,b
"""


def write_steps(path, minute, access=15, membrane=100, amplitudes=(-100, -50, 50)):
    cell, amplifier = sim.PassiveCell(membrane * pq.MOhm), sim.Amplifier(cutoff=4 * pq.kHz)
    rig, pairs = sim.Rig(cell, sim.Pipette(access * pq.MOhm), amplifier), []
    for k, size in enumerate(amplitudes):
        current = sim.step(0.5 * pq.s, amplitude=size * pq.pA, rate=10 * pq.kHz)
        current.t_start = k * pq.s
        pairs.append((rig.record(current, seed=10 * minute + k).voltage, current))
    start = datetime(2024, 3, 1, tzinfo=UTC) + timedelta(minutes=minute)
    write_signals(path, pairs, metadata={"session_start_time": start})


def analyze(cli, folder, *flags):
    given = "--cells", folder / "cells.txt", "--qc", folder / "qc.toml", "--csv", folder / "out"
    return cli("analyze", *given, *flags)


def table(folder, name):
    return pd.read_csv(folder / f"out/{name}.csv", keep_default_na=False)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, cli):
    """Under the drug, one cell's access doubles, and the other's membrane gains as much."""
    folder = tmp_path_factory.mktemp("lab")
    write_steps(folder / "before.nwb", 1)
    write_steps(folder / "clogged.nwb", 5, access=30)
    write_steps(folder / "rested.nwb", 11)
    write_steps(folder / "blocked.nwb", 15, membrane=115)
    (folder / "cells.txt").write_text(MANIFEST)
    (folder / "qc.toml").write_text("".join(f"{name} = false\n" for name in QC))
    result = analyze(cli, folder, "--condition", "Drug")
    assert result.exit_code == 0, result.stderr
    return folder, result


@pytest.fixture
def lab(first_run, tmp_path):
    return Path(shutil.copytree(first_run[0], tmp_path / "lab"))


def rerun(lab, **options):
    given = {"cells": lab / "cells.txt", "csv": lab / "out", "qc": QC, "reports": False}
    return nwbcomp.analyze_files([], **given, **options)


def test_the_table_tells_the_access_from_the_membrane(first_run):
    cells = table(first_run[0], "cells")
    assert cells[["cell", "drug", "genotype", "dose", "condition"]].to_numpy().tolist() == [
        [cell, drug, "wild", dose, "healthy"]
        for cell in ("access", "membrane")
        for drug, dose in (("saline", ""), (f"'{DRUG}", "10"))
    ]
    assert cells["access_resistance_MOhm"].tolist() == pytest.approx([15, 30, 15, 15], abs=1.5)
    assert cells["input_resistance_MOhm"].tolist() == pytest.approx([100, 100, 100, 115], abs=2)
    groups = table(first_run[0], "groups").set_index(["feature", "reference"]).sort_index()
    (change,) = groups.loc[[("access_resistance_MOhm", "saline")]].to_dict("records")
    assert (change["group"], change["condition"], change["count"]) == ("all cells", f"'{DRUG}", 2)
    assert float(change["mean"]) == pytest.approx(7.5, abs=1)


def test_the_condition_is_in_every_table_and_page(first_run):
    folder, result = first_run
    described = table(folder, "dictionary").groupby("table")["column"].agg(list)
    for name in ("cells", "sweeps", "steps", "spikes", "groups"):
        assert described[name] == list(table(folder, name))
        assert name == "groups" or described[name][:2] == ["cell", "drug"]
    for name in ("sweeps", "steps"):
        rows = table(folder, name)
        assert (rows["drug"] == "saline").equals(rows["sweep"].str.match("before|rested"))
    assert DRUG in result.stdout
    for page in ("cohort.html", "reports/access.html"):
        text = (folder / "out" / page).read_text("utf-8")
        assert ("=&lt;b&gt;TTX" in text, DRUG in text) == (True, False)
    assert 'class="pair"' in (folder / "out/cohort.html").read_text("utf-8")
    with pynwb.NWBHDF5IO(folder / "out/nwb/access.nwb") as io:
        stored = io.read().processing["icephys"]["features"].compensated_analysis_tables
        assert stored["cells"]["condition"][:].tolist() == ["saline", DRUG]


@pytest.mark.parametrize(
    ("condition", "column", "values"),
    [
        (None, "drug", [f"{DRUG}; saline"]),
        ("condition", "condition", ["healthy"]),
        ("dose", "dose", ["", "10"]),
        ("protocol", "manifest_protocol", ["a", "b"]),
    ],
)
def test_another_column_keeps_the_compensation(lab, condition, column, values):
    cohort = rerun(lab, condition=condition)
    assert cohort.cells[column][cohort.cells["cell"] == "access"].tolist() == values
    assert set(cohort.cells["condition"]) == {"healthy"}
    assert set(cohort.sweeps["protocol"]) == {"step"}
    old, new = load_analyses(lab / "out/nwb/access.nwb", "features")
    assert new.run == old.run


def test_a_corrected_manifest_keeps_the_compensation_and_is_stored(lab):
    assert {one.status for one in rerun(lab, condition="Drug").outcomes} == {"done"}
    (lab / "cells.txt").write_text(MANIFEST.replace("saline", "none").replace("dose", "amount"))
    cells = rerun(lab, condition="drug").cells
    assert (cells["drug"].tolist(), "dose" in cells) == (["none", DRUG] * 2, False)
    output = lab / "out/nwb/access.nwb"
    old, new = load_analyses(output, "features")
    assert (new.run, validate(output)) == (old.run, [])
    with pynwb.NWBHDF5IO(output) as io:
        runs = io.read().icephys_sequential_recordings
        assert (list(runs["drug"][:]), list(runs["amount"][:])) == (["none", DRUG], ["", "10"])
        assert "dose" not in runs.colnames


def test_compensated_files_hold_their_conditions(lab, cli):
    columns = ["cell", "genotype", "dose", "input_resistance_MOhm"]
    expected = rerun(lab, condition="Drug").cells
    again = nwbcomp.analyze_files(lab / "out/nwb", condition="drug", qc=QC).cells
    pd.testing.assert_frame_equal(again[columns], expected[columns])

    (lab / "layers.csv").write_text("file,cell,layer\nout/nwb/access.nwb,access,L5\n")
    cohort = nwbcomp.analyze_files([], cells=lab / "layers.csv", condition="drug", by="layer")
    assert cohort.cells[["drug", "layer"]].to_numpy().tolist() == [["saline", "L5"], [DRUG, "L5"]]

    flags = "--condition", "drug", "-o", lab / "one.nwb", "--csv", lab / "one", "--json"
    rows = json.loads(cli("analyze", lab / "out/nwb/access.nwb", *flags).stdout)["cells"]
    assert [(row["cell"], row["drug"]) for row in rows] == [("access", "saline"), ("access", DRUG)]
    described = pd.read_csv(lab / "one/access_dictionary.csv").query("table == 'steps'")
    assert described["column"].tolist() == list(pd.read_csv(lab / "one/access_steps.csv"))


def test_a_column_that_is_not_there_is_refused(lab, cli):
    result = analyze(cli, lab, "--condition", "durg")
    assert (result.exit_code, "'drug'" in result.stderr) == (2, True)
    with pytest.raises(nwbcomp.InputError, match="No manifest gives"):
        nwbcomp.analyze_files([lab / "before.nwb", lab / "rested.nwb"], condition="drug")


def test_a_condition_without_usable_sweeps_has_its_row(tmp_path):
    write_test(tmp_path / "test.nwb")
    write_steps(tmp_path / "steps.nwb", 1, access=40)
    write_steps(tmp_path / "flat.nwb", 2, access=40)
    for name in ("broken", "lost"):
        (tmp_path / f"{name}.nwb").write_bytes((tmp_path / "steps.nwb").read_bytes()[:3000])
    with pynwb.NWBHDF5IO(tmp_path / "flat.nwb", "r+") as io:
        for series in io.read().acquisition.values():
            series.data[:] = 0

    def analyze_with(first):
        rows = f"test.nwb,a,{first}\nsteps.nwb,a,\nflat.nwb,a,flat\nbroken.nwb,a,wash\nlost.nwb,b,"
        (tmp_path / "cells.txt").write_text(f"file,cell,drug\n{rows}\n")
        return rerun(tmp_path, condition="drug")

    cohort = analyze_with("break-in")
    test, steps, flat, broken, lost = cohort.cells.to_dict("records")
    assert cohort.cells["drug"].tolist() == ["break-in", "", "flat", "wash", ""]
    assert cohort.cells["qc_passed"].tolist() == [False, True, False, False, False]
    assert ("in current clamp" in test["qc_reasons"], flat["skipped_sweep_count"]) == (True, 3)
    assert test["access_resistance_MOhm"] == pytest.approx(40, rel=0.1)
    assert (test["clamp_capacitance_pF"] > 0, pd.isna(steps["clamp_capacitance_pF"])) == (
        True,
        True,
    )
    assert ("could be read" in broken["qc_reasons"], lost["cell"]) == (True, "b")
    assert cohort.sweeps["drug"].tolist() == [""] * 3 + ["flat"] * 3
    assert analyze_with("").cells["clamp_capacitance_pF"][0] == test["clamp_capacitance_pF"]


def test_the_models_tables_join_that_of_the_cells(tmp_path, write_nwb, cli):
    current = sim.two_timescale_noise(8 * pq.s, mean=150 * pq.pA, rate=10 * pq.kHz, seed=1)
    rig = sim.Rig(sim.RefractoryEIFCell(), amplifier=sim.Amplifier(cutoff=4 * pq.kHz))
    write_nwb(tmp_path / "noise.nwb", [rig.record(current)])
    (tmp_path / "gone.nwb").write_text("not a recording")
    (tmp_path / "cells.txt").write_text("file,cell\nnoise.nwb,day 1/c1\ngone.nwb,c2\n")
    cells = rerun(tmp_path).cells
    calls = {
        "eif": ["--cells", tmp_path / "cells.txt", "-o", tmp_path / "eif"],
        "gif": [tmp_path / "out/nwb/day 1_c1.nwb", "-o", tmp_path / "gif.nwb"],
    }
    for model, words in calls.items():
        for k, given in enumerate([words, [words[-1], "--stored"]]):
            path = tmp_path / f"{model}{k}.csv"
            printed = json.loads(cli("fit", model, *given, "--csv", path, "--json").stdout)
            models = pd.read_csv(path)
            joined = cells.merge(models, on="cell", validate="1:1", suffixes=("", "_model"))
            assert joined["cell"].tolist() == [file["cell"] for file in printed["files"]]
            assert (len(joined), joined["capacitance_pF_model"][0] > 0) == (len(models), True)


def test_a_stored_perisomatic_model_joins_too(tmp_path):
    packed = Path(__file__).parents[1] / "formats/2_perisomatic.nwb.gz"
    (path := tmp_path / "c7_perisomatic.nwb").write_bytes(gzip.decompress(packed.read_bytes()))
    nwbcomp.fit_files("perisomatic", path, stored=True, csv=tmp_path / "models.csv")
    joined = nwbcomp.analyze_file(path).cells.merge(pd.read_csv(tmp_path / "models.csv"), on="cell")
    assert (joined["cell"].tolist(), joined["score"][0] > 0) == (["c7"], True)
