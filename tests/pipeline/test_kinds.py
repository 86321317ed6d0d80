"""A new kind of analysis is one module and one registry line. This module is such a kind."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
import typer
from typer.testing import CliRunner

import nwbcomp
from nwbcomp.cli.kinds import measure_one, print_result
from nwbcomp.cli.reading import ReadingCommand
from nwbcomp.io.nwb.analysis import Analysis
from nwbcomp.io.tables import TableLayout
from nwbcomp.pipeline.jobs.measure import measure_file
from nwbcomp.pipeline.kinds import KINDS, import_kind
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.pipeline.plan import Destination
from nwbcomp.report.sections import Section, Table
from tests.validity import validate


def measure(file, settings):
    rows = [
        (result.name, np.quantile(result.voltage.simplified.magnitude, settings["share"]), np.nan)
        for result in file.each_result()
    ]
    frame = pd.DataFrame(rows, columns=["sweep", "level", "charging"])
    yield Analysis(settings, tables={"levels": frame})


LEVELS = {
    "sweep": ("", "The sweep."),
    "level": ("volts", "A quantile of the membrane potential."),
    "charging": ("seconds", "Never known."),
}
KIND = AnalysisKind(
    name="toy",
    version=1,
    description="Quantiles of the membrane potential.",
    tables={"levels": TableLayout("A row per sweep.", LEVELS)},
    measure=measure,
    section=lambda tables, file, label: Section("Toy levels", [Table.of(tables["levels"])]),
)


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(KINDS, "toy", (__name__, "levels"))
    return import_kind("toy")


@pytest.fixture
def toy_command(toy):
    app = typer.Typer()

    @app.command(cls=ReadingCommand)
    def levels(context: typer.Context, file: Path, csv: Path | None = None, as_json: bool = False):
        print_result(measure_one(context, "toy", file, {"share": 0.5}, csv=csv), as_json)

    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def true_mV(sweeps):
    return [np.median(sweep.membrane.rescale("mV").magnitude) for sweep in sweeps]


def test_a_new_kind_is_stored_listed_loaded_and_reported(toy, cli, raw_file, true_mV):
    path = measure_file(toy, raw_file, Destination(), {"share": 0.5}).path
    assert path.name == "cell_levels.nwb"
    assert validate(path) == []
    with pynwb.NWBHDF5IO(path) as io:
        table = io.read().processing["icephys"]["toy"].compensated_analysis_tables["levels"]
        assert table["level"][:] * 1e3 == pytest.approx(true_mV, abs=0.5)
        assert (table["level"].unit, table["trace"][1].name) == ("volts", "s1_compensated")

    (listed,) = json.loads(cli("info", path, "--json").stdout)["analyses"]
    assert (listed["name"], listed["kind"], listed["run"]) == ("toy", "toy", "compensation")

    (loaded,) = toy.load(path)
    assert list(loaded["levels"]) == ["sweep", "level_mV", "charging_ms"]
    assert loaded["levels"]["level_mV"].tolist() == pytest.approx(true_mV, abs=0.5)

    page = nwbcomp.write_report(path, sweeps="s0").read_text("utf-8")
    assert f"{-loaded['levels']['level_mV'][3]:.4g}" in page.partition("Toy levels")[2]


def test_a_new_kind_is_written_as_json_and_csv(toy_command, done_file, tmp_path, true_mV):
    printed = json.loads(toy_command(done_file, "--csv", tmp_path / "a.csv", "--as-json").stdout)
    assert printed["output"] == str(tmp_path / "done_levels.nwb")
    assert [row["level_mV"] for row in printed["levels"]] == pytest.approx(true_mV, abs=0.5)
    assert printed["levels"][0]["charging_ms"] is None
    assert pd.read_csv(tmp_path / "a.csv")["level_mV"].tolist() == pytest.approx(true_mV, abs=0.5)


def test_a_new_kind_is_printed(toy_command, done_file, true_mV):
    title, header, _, first, *_ = map(str.split, toy_command(done_file).stdout.splitlines())
    assert (title, header) == (["levels"], ["sweep", "level_mV", "charging_ms"])
    assert (first[0], float(first[1]), first[2]) == ("s0", pytest.approx(true_mV[0], abs=0.5), "-")


def test_a_table_in_the_way_is_refused_before_any_work(toy_command, done_file, tmp_path):
    with pytest.raises(nwbcomp.FileError, match="one of the inputs"):
        toy_command(done_file, "--csv", done_file)
    (tmp_path / "a.csv").write_text("kept")
    with pytest.raises(nwbcomp.FileError, match="exists already"):
        toy_command(done_file, "--csv", tmp_path / "a.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "done.nwb"]


def test_a_newer_or_damaged_analysis_is_refused(toy, done_file):
    measure_file(replace(toy, version=2), done_file, Destination(in_place=True), {"share": 0.5})
    with pytest.raises(nwbcomp.FileError, match="'toy' is from a newer nwbcomp"):
        toy.load(done_file)
    with h5py.File(done_file, "r+") as file:
        file["processing/icephys/toy"].attrs["kind_version"] = 1
        file["processing/icephys/toy"].move("levels", "other")
    with pytest.raises(nwbcomp.FileError, match="'toy' is damaged"):
        toy.load(done_file)


@pytest.mark.parametrize(("table", "column"), [("settings", "a"), ("a", "id"), ("a", "b/c")])
def test_a_name_that_nwb_cannot_take_is_refused_when_declared(table, column):
    with pytest.raises(ValueError, match="Rename it"):
        replace(KIND, tables={table: TableLayout("A table.", {column: ("", "A column.")})})


def test_units_convert_both_ways():
    units = {"v": "volts", "i": "amperes", "r": "ohms", "angle": "radians", "share": "1"}
    layout = TableLayout("A table.", {name: (unit, "") for name, unit in units.items()})
    si = pd.DataFrame([[-0.07, 2e-10, 4e7, np.pi / 2, 0.5]], columns=list(units))
    customary = layout.to_customary(si)
    expected = {"v_mV": -70, "i_pA": 200, "r_MOhm": 40, "angle_deg": 90, "share": 0.5}
    assert customary.iloc[0].to_dict() == pytest.approx(expected)
    pd.testing.assert_frame_equal(layout.to_si(customary), si, atol=0)


@pytest.mark.parametrize("name", list(KINDS))
def test_a_kind_is_registered_under_its_name(name):
    assert import_kind(name).name == name


def test_help_and_info_import_no_kind_and_no_plotting(done_file):
    script = """
import sys
from nwbcomp.cli.app import app
for words in ("--help", "analyze -h", "impedance -h", "fit eif -h", "compensate -h"):
    app(words.split(), standalone_mode=False)
app(["info", sys.argv[1]], standalone_mode=False)
heavy = ("matplotlib", "nwbcomp.models", "nwbcomp.pipeline.kinds.")
print([name for name in sys.modules if name.startswith(heavy)])
"""
    done = subprocess.run([sys.executable, "-c", script, done_file], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "[]", done.stderr
