"""Whatever happens, the input and any earlier output stay whole."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nwbcomp
from nwbcomp import FileError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals, links and modes")

BRIDGE = ["-m", "bridge", "-s", "resistance=40MOhm"]
KILL = """
import os, pkgutil, signal, sys
from nwbcomp.cli import main
owner, _, name = sys.argv.pop(1).rpartition(".")
setattr(pkgutil.resolve_name(owner), name, lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL))
main()
"""
FULL = """
import resource, signal, sys
from nwbcomp.cli import main
sys.dont_write_bytecode = True  # Python would keep a file that the limit has cut short.
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
limit = int(sys.argv.pop(1))
resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
main()
"""


def python(*words):
    return subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def runs(path):
    return list(nwbcomp.read(path).annotations.get("runs", ()))


@pytest.mark.parametrize(
    "moment",
    [
        "nwbcomp.pipeline.compensation.assess",
        "nwbcomp.io.nwb.draft:Draft.validate",
        "pathlib:Path.replace",
    ],
    ids=["writing", "validating", "renaming"],
)
def test_a_kill_changes_nothing_and_does_not_block_the_next_run(cli, done_file, moment):
    before = done_file.read_bytes()
    assert (
        python("-c", KILL, moment, "compensate", done_file, "--in-place", *BRIDGE).returncode == -9
    )
    assert done_file.read_bytes() == before
    assert cli("compensate", done_file, "--in-place", *BRIDGE).exit_code == 0
    assert runs(done_file) == ["compensation", "compensation_2"]
    assert list(done_file.parent.iterdir()) == [done_file]


@pytest.mark.parametrize("room", [0.5, 1.05], ids=["copying", "appending"])
def test_a_full_disk(raw_file, done_file, room):
    before, limit = snapshot(raw_file.parent), int(room * raw_file.stat().st_size)
    run = python("-c", FULL, limit, "compensate", raw_file, "-o", done_file, "--overwrite", *BRIDGE)
    assert (run.returncode, run.stderr.count("\n")) == (1, 1), run.stderr
    assert "no room" in run.stderr
    assert snapshot(raw_file.parent) == before


def test_a_full_disk_while_converting(sweeps, tmp_path):
    np.savez(tmp_path / "a.npz", v_mV=sweeps[2].voltage.magnitude, i_pA=sweeps[2].current.magnitude)
    run = python("-c", FULL, 100_000, "compensate", tmp_path / "a.npz", "--rate", "10kHz", *BRIDGE)
    assert (run.returncode, "no room" in run.stderr, "Traceback" in run.stderr) == (1, True, False)
    assert list(snapshot(tmp_path)) == ["a.npz"]


def test_a_read_only_folder(raw_file, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    before = snapshot(raw_file.parent)
    with monkeypatch.context() as patch:
        raw_file.parent.chmod(0o500)
        if os.geteuid() == 0:  # Modes do not bind root.
            patch.setattr(Path, "mkdir", refuse)
            patch.setattr(os, "access", lambda path, mode: path != raw_file.parent)
        with pytest.raises(FileError, match=r"folder .* is read-only"):
            nwbcomp.compensate_file(raw_file, in_place=True)
    raw_file.parent.chmod(0o700)
    assert snapshot(raw_file.parent) == before


def test_two_runs_at_once_are_both_stored(raw_file):
    command = [sys.executable, "-m", "nwbcomp", "compensate", raw_file, "--in-place", *BRIDGE]
    processes = [subprocess.Popen([*command, "--name", name]) for name in "ab"]
    assert [process.wait(120) for process in processes] == [0, 0]
    assert sorted(runs(raw_file)) == ["a", "b"]


def test_in_place_keeps_permissions_and_follows_a_link(raw_file, tmp_path):
    raw_file.chmod(0o640)
    (link := tmp_path / "link.nwb").symlink_to(raw_file)
    nwbcomp.compensate_file(link, in_place=True)
    assert (link.is_symlink(), stat.S_IMODE(raw_file.stat().st_mode)) == (True, 0o640)
    assert runs(raw_file) == ["compensation"]


def test_nothing_is_replaced_unasked(raw_file, done_file, tmp_path):
    (link := tmp_path / "link.nwb").symlink_to(raw_file)
    raw_file.chmod(0o444)
    before = snapshot(tmp_path)
    for options, cause in [
        ({"output": done_file}, "exists already"),
        ({"output": link, "overwrite": True}, "is one of the inputs"),
        ({"in_place": True}, "read-only"),
    ]:
        with pytest.raises(FileError, match=cause):
            nwbcomp.compensate_file(raw_file, **options)
    assert snapshot(tmp_path) == before


def test_no_output_is_left_when_nothing_can_be_compensated(cli, raw_file):
    result = cli("compensate", raw_file, "--voltage-unit", "kV")
    assert (result.exit_code, list(raw_file.parent.iterdir())) == (1, [raw_file])
