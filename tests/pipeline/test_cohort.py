"""From a folder of cells to one table, and what a rerun does."""

import csv
import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import pandas as pd
import pynwb
import pytest
import quantities as pq

import nwbcomp
from nwbcomp.pipeline.compensated_file import load_analyses
from tests.tasks import open_run
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

MARKUP = "<b>#1</b>"
MANIFEST = f"""File;Cell;Genotyp;Sag;Drug
a.nwb;a;=1+1 Größe;-50;
b.nwb;{MARKUP};<script>x</script>;;
broken.nwb;c;=1+1 Größe;;
"""


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, write_nwb, sweeps, cli):
    """Two cells with steps of -100 and 400 pA behind 40 MOhm, and one that cannot be read."""
    folder = tmp_path_factory.mktemp("lab")
    shutil.copy(write_nwb(folder / "a.nwb", sweeps[:2]), folder / "b.nwb")
    (folder / "broken.nwb").write_bytes((folder / "a.nwb").read_bytes()[:3000])
    (folder / "cells.txt").write_text(MANIFEST, "cp1252")
    (folder / "qc.toml").write_text("max_access_resistance_MOhm = 50\nmax_access_ratio = false\n")
    return folder, analyze(cli, folder)


@pytest.fixture
def lab(first_run, tmp_path):
    return Path(shutil.copytree(first_run[0], tmp_path / "lab"))


def analyze(cli, folder, *flags):
    given = "--cells", folder / "cells.txt", "--qc", folder / "qc.toml", "--csv", folder / "out"
    return cli("analyze", folder, *given, "--json", *flags)


def statuses(result):
    return [file["status"] for file in json.loads(result.stdout)["files"]]


def table(folder, name):
    with (folder / f"out/{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_every_cell_has_a_row_and_text_stays_text(first_run, sweeps):
    folder, result = first_run
    assert (result.exit_code, statuses(result)) == (1, ["analysed", "analysed", "failed"])
    a, b, c = table(folder, "cells")
    assert list(a)[:6] == ["cell", "Genotyp", "manifest_Sag", "Drug", "qc_passed", "qc_reasons"]
    assert (a["Genotyp"], a["manifest_Sag"], b["cell"]) == ("'=1+1 Größe", "-50", MARKUP)
    assert (a["qc_passed"], float(a["rheobase_pA"])) == ("True", pytest.approx(400))
    assert float(a["access_resistance_MOhm"]) == pytest.approx(40, rel=0.1)
    assert (c["qc_passed"], c["rheobase_pA"], "truncated" in c["qc_reasons"]) == ("False", "", True)
    assert len(table(folder, "spikes")) == 2 * len(sweeps[1].spikes)
    assert validate(folder / "out/nwb/a.nwb") == []


def test_the_dictionary_has_each_column_with_its_unit(first_run):
    folder, described = first_run[0], table(first_run[0], "dictionary")
    for name in ("cells", "sweeps", "steps", "spikes"):
        assert [row["column"] for row in described if row["table"] == name] == list(
            table(folder, name)[0]
        )
    assert all(row["definition"] for row in described)
    assert all(row["column"].endswith(row["unit"].replace("/", "_per_")) for row in described)


def test_the_page_splits_the_cells_and_links_to_their_reports(first_run):
    tags, links, texts = set(), set(), []

    class Reader(HTMLParser):
        handle_data = texts.append

        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.update(v for k, v in attributes if k == "href" and not v.startswith("#"))

    Reader().feed((first_run[0] / "out/cohort.html").read_text("utf-8"))
    assert "script" not in tags
    assert {"<script>x</script>", "=1+1 Größe", MARKUP, "f-I curves"} <= set(map(str.strip, texts))
    assert any("truncated" in text for text in texts)
    assert len([link for link in links if "reports/" in link]) == 2
    assert all((first_run[0] / "out" / unquote(link)).is_file() for link in links)


def test_a_rerun_redoes_only_what_changed(lab, cli, write_nwb, sweeps):
    before = table(lab, "cells")[:2]
    assert statuses(analyze(cli, lab)) == ["done", "done", "failed"]
    assert table(lab, "cells")[:2] == before

    write_nwb(lab / "b.nwb", sweeps[:1])
    (lab / "rejected.csv").write_text("cell,sweep,reason\nA,1,=touched\nc,,lost\ntypo,,none\n")
    result = analyze(cli, lab, "--exclude", lab / "rejected.csv", "--no-reports")
    assert (result.exit_code, statuses(result)) == (0, ["analysed", "analysed", "failed"])
    assert "'typo'" in result.stderr
    a, b, c = table(lab, "cells")
    assert (a["rheobase_pA"], a["excluded_sweep_count"], b["rheobase_pA"]) == ("", "1", "")
    assert c["qc_reasons"].startswith("excluded: lost")
    assert (table(lab, "sweeps")[1]["qc_reasons"], table(lab, "spikes")) == (
        "excluded: =touched",
        [],
    )
    # The compensation was kept, and the exclusions are stored.
    old, new = load_analyses(lab / "out/nwb/a.nwb", "features")
    assert (new.run, old.excluded, new.excluded) == (old.run, {}, {"a_s1": "=touched"})
    with pynwb.NWBHDF5IO(lab / "out/nwb/a.nwb") as io:
        stored = io.read().processing["icephys"][new.name].compensated_analysis_tables
        assert stored["exclusions"]["reason"][:].tolist() == ["=touched"]


def test_a_rerun_loses_no_edit_and_no_later_result(lab, cli, write_nwb, sweeps):
    (lab / "out/cells.csv").write_text("my own notes")
    result = analyze(cli, lab)
    assert (result.exit_code, "has been changed" in result.stderr) == (1, True)
    assert (lab / "out/cells.csv").read_text() == "my own notes"

    (lab / "out/cells.csv").unlink()
    nwbcomp.compensate_file(lab / "out/nwb/a.nwb", method="bridge", in_place=True)
    kept = (lab / "out/nwb/a.nwb").read_bytes()
    write_nwb(lab / "a.nwb", sweeps[:1])
    assert "would be lost" in analyze(cli, lab, "--no-reports").stderr
    assert (lab / "out/nwb/a.nwb").read_bytes() == kept


def test_a_manifest_is_never_replaced_by_the_table(lab, cli):
    (lab / "cells.txt").rename(lab / "cells.csv")
    result = cli("analyze", "--cells", lab / "cells.csv", "--csv", lab, "--overwrite")
    assert (result.exit_code, "one of the inputs" in result.stderr) == (1, True)


def test_the_stored_files_give_the_same_table_without_writing(first_run):
    folder, before = first_run[0], sorted(first_run[0].rglob("*"))

    class Sending(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Sending(1) as executor:
        cohort = nwbcomp.analyze_files(folder / "out/nwb", qc=folder / "qc.toml", executor=executor)
    written = pd.read_csv(folder / "out/cells.csv", index_col="cell").loc[cohort.cells["cell"]]
    for column in ("input_resistance_MOhm", "spike_threshold_mV", "qc_passed"):
        assert cohort.cells[column].tolist() == pytest.approx(written[column].tolist())
    assert set(cohort.cells["Genotyp"]) == {"=1+1 Größe", "<script>x</script>"}
    assert sorted(folder.rglob("*")) == before


def test_outputs_and_sheets_in_a_folder_are_no_cells(lab):
    (lab / "rejected.csv").write_text("sweep,reason\ns1,noisy\n")
    for name in ("cells.txt", "b.nwb"):
        (lab / name).unlink()
    (lab / "day 2").mkdir()
    (lab / "broken.nwb").rename(lab / "day 2/a.nwb")
    cohort = nwbcomp.analyze_files(lab, sweeps="s0")
    assert cohort.cells["cell"].tolist() == ["a.nwb", "day 2/a.nwb"]


def test_an_output_counts_only_where_its_recording_is_not_given(write_nwb, sweeps, tmp_path):
    write_nwb(tmp_path / "a.nwb", sweeps[:2])
    output = nwbcomp.compensate_file(tmp_path / "a.nwb", tmp_path / "results", sweeps="s0").output
    nwbcomp.analyze_file(output, tmp_path / "results/tables.nwb")
    for folder, left_out in ((tmp_path, [False, False]), (output.parent, [False, True])):
        reasons = nwbcomp.analyze_files(folder).sweeps["qc_reasons"]
        assert reasons.str.contains("left it out").tolist() == left_out

    (output.parent / "notes.csv").write_text("what,when\nbreak-in,noon\n")
    assert nwbcomp.analyze_files(output.parent).cells["cell"].tolist() == ["a", "notes"]

    (tmp_path / "a.nwb").rename(tmp_path / "b.nwb")
    with pytest.warns(nwbcomp.NwbcompWarning, match=r"passed over: .*a\.nwb"):
        assert nwbcomp.analyze_files(tmp_path, sweeps="s0").cells["cell"][0] == "b"


def test_an_electrode_without_a_usable_sweep_has_a_row(write_nwb, sweeps, tmp_path):
    flat = SimpleNamespace(voltage=sweeps[0].voltage, current=sweeps[0].current * 0 - 80 * pq.pA)
    write_nwb(tmp_path / "a.nwb", [sweeps[0], flat], electrodes=["e0", "e1"])
    _, lost = nwbcomp.analyze_files(tmp_path).cells.to_dict("records")
    assert (lost["electrode"], lost["qc_passed"], "flat" in lost["qc_reasons"]) == (
        "e1",
        False,
        True,
    )


def test_what_a_fit_is_given(done_file, tmp_path):
    def used(text):
        (tmp_path / "rejected.csv").write_text(f"cell,sweep,reason\n{text}\n")
        with open_run(done_file, tmp_path / "rejected.csv") as file:
            return [record.name for record in file.records]

    assert used("done.nwb,s1,x\n,2-3,y\nanother,s0,z\n,unknown,z") == ["s0"]
    with pytest.raises(
        nwbcomp.InputError, match=r"line 2 of the exclusions\. [Nn]o sweep matches 's9'"
    ):
        used("done,s9,x")
    with pytest.raises(nwbcomp.InputError, match=r"excluded \(dead\)"):
        used("done,,dead")


def test_a_real_pacemaker_has_no_rheobase(test_data):
    tables = nwbcomp.analyze_file(test_data / "recordings/abf/17o05028_ic_steps.abf", sweeps="3-7")
    (cell,) = tables.cells.to_dict("records")
    assert (pd.isna(cell["rheobase_pA"]), 2 < cell["spontaneous_rate_Hz"] < 8) == (True, True)
