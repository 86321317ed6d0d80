import json
import re
import subprocess
import sys

import pytest

import nwbcomp
from nwbcomp.cli.app import COMMANDS


def test_a_table_on_standard_output(cli, raw_file):
    result = cli("compensate", raw_file)
    rows = [line.split() for line in result.stdout.splitlines() if " pipette " in line]
    assert [(row[0], row[2], row[-1]) for row in rows] == [
        (f"s{k}", "compensated", "good") for k in range(4)
    ]
    assert [float(row[3]) for row in rows] == pytest.approx([40] * 4, rel=0.03)
    assert (result.exit_code, result.stderr) == (0, "")


def test_the_rigs_flags_reach_the_provenance(cli, raw_file):
    flags = "--junction-potential", "14mV", "--holding-current=-20 pA", "--bridge-balance", "0MOhm"
    (file,) = json.loads(
        cli("compensate", raw_file, *flags, "-s", "window=200ms", "--json").stdout
    )["files"]
    result = nwbcomp.read_results(file["output"])[3]
    assert list(vars(result.recipe.corrections).values()) == pytest.approx([0.014, -2e-11, 0])
    assert len(result.resistance) == 5


@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "magic"],
        ["--set", "p=1"],
        ["--set", "window"],
        ["--junction-potential", "14"],
        ["--in-place", "-o", "a.nwb"],
        ["--jobs", "0"],
    ],
)
def test_a_wrong_call(cli, raw_file, flags):
    assert cli("compensate", raw_file, *flags).exit_code == 2
    assert list(raw_file.parent.iterdir()) == [raw_file]


def test_names_are_not_taken_for_markup(cli, write_nwb, sweeps, tmp_path):
    path = write_nwb(tmp_path / "a.nwb", sweeps[2:3], ["[bold]x\x1b[2J"])
    assert "[bold]x_[2J" in cli("compensate", path).stdout


def test_the_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "nwbcomp", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert " typer\n" in imports
    assert not [name for name in ("numpy", "pynwb", "numba") if f" {name}\n" in imports]


@pytest.mark.parametrize("command", ["", *COMMANDS, "fit eif", "fit gif", "fit perisomatic"])
def test_the_help_shows_no_python_types(cli, command):
    result = cli(*command.split(), "--help")
    assert result.exit_code == 0
    assert not re.search(r"<[a-z]|\.\.\.\W\.\.\.", result.stdout)


def test_the_demo_can_be_run_twice(cli, tmp_path):
    cli("demo", tmp_path)
    result = cli("demo", tmp_path)
    assert "warning" not in result.stderr
    before, after = (
        float(line.split()[-2]) for line in result.stdout.splitlines() if "compensation:" in line
    )
    assert after < 0.3 < 5 < before
    names = ".nwbcomp cell.nwb cell_compensated.nwb demo.png report.html"
    assert sorted(path.name for path in tmp_path.iterdir()) == names.split()


def test_the_demo_keeps_the_last_copy_of_a_users_recording(cli, raw_file):
    before = nwbcomp.compensate_file(raw_file).output.read_bytes()
    raw_file.unlink()
    cli("demo", raw_file.parent)
    assert raw_file.with_name("cell_compensated.kept.nwb").read_bytes() == before


def test_the_demo_leaves_a_users_file_alone(cli, raw_file):
    before = raw_file.read_bytes()
    assert cli("demo", raw_file.parent).exit_code == 1
    assert raw_file.read_bytes() == before
