import json

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from nwbcomp.cli.app import app


def run(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def table(tmp_path):
    """A 30 MOhm electrode on a passive cell, with millivolts labelled as volts."""
    rng = np.random.default_rng(0)
    current = rng.uniform(-200, 200, 4000)
    voltage = lfilter([0, 0.03], 1, current) + lfilter([0, 1e-3], [1, -0.99], current) - 70
    voltage += rng.normal(0, 0.02, 4000)
    header = "time (s),[red]Vm\x1b[2J (V),I (pA)"
    columns = np.column_stack([np.arange(4000) / 1e4, voltage, current])
    np.savetxt(tmp_path / "cell.csv", columns, "%.4f", ",", header=header, comments="")
    return tmp_path / "cell.csv"


def test_it_says_why_a_sweep_is_unusable_and_a_flag_mends_that(table):
    result = run("info", table)
    assert result.exit_code == 0
    assert "0 of 1 sweeps usable" in result.stdout
    assert "--voltage-unit mV" in result.stdout
    assert "1 [red]Vm?[2J (V)" in result.stdout
    (sweep,) = json.loads(run("info", table, "--voltage-unit", "mV", "--json").stdout)["sweeps"]
    assert (sweep["status"], sweep["rate_Hz"], sweep["duration_s"]) == ("usable", 1e4, 0.4)
    assert sweep["current_pA"] == pytest.approx([-200, 200], abs=1)


def test_text_goes_straight_to_nwb_and_the_run_is_listed(table, tmp_path):
    flags = "--voltage-unit", "mV", "--metadata", "session_start_time=2024-03-01T14:30+01:00"
    assert run("compensate", table, "-o", tmp_path / "out.nwb", *flags).exit_code == 0
    contents = json.loads(run("info", tmp_path / "out.nwb", "--json").stdout)
    assert contents["session_start_time"] == "2024-03-01T14:30:00+01:00"
    assert [sweep["status"] for sweep in contents["sweeps"]] == ["usable"]
    (stored,) = contents["runs"]
    assert (stored["method"], stored["compensated"]) == ("robust", 1)
    assert stored["resistance_MOhm"] == pytest.approx([30, 30], rel=0.03)
    assert "Stored run" in run("info", tmp_path / "out.nwb").stdout


def test_a_bad_file_gets_one_line(tmp_path):
    (tmp_path / "a.nwb").touch()
    result = run("info", tmp_path / "a.nwb")
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.count("\n") == 1
    assert "a.nwb: The file is empty" in result.stderr


@pytest.mark.parametrize("flag", [("--rate", "fast"), ("--metadata", "lab"), ("--pairing", "x")])
def test_a_malformed_flag_is_a_wrong_call(table, flag):
    assert run("info", table, *flag).exit_code == 2
