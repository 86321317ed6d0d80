import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pebble
import pytest

import nwbcomp
from nwbcomp.pipeline.executors import process_executor


@pytest.fixture
def folder(originals, tmp_path):
    for name in ("a.nwb", "day2/a.nwb", "=b.nwb"):
        (tmp_path / "raw" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(originals[0], tmp_path / "raw" / name)
    (tmp_path / "raw/cut.nwb").write_bytes(originals[0].read_bytes()[:50_000])
    return tmp_path / "raw"


def statuses(result):
    return [file["status"] for file in json.loads(result.stdout)["files"]]


def test_it_carries_on_past_a_bad_file_and_resumes(cli, folder, monkeypatch):
    monkeypatch.chdir(folder)
    first = cli("compensate", ".", "-o", "../out", "--jobs", 2, "--json")
    assert (first.exit_code, statuses(first)) == (
        1,
        [*["compensated"] * 2, "failed", "compensated"],
    )
    assert "truncated" in first.stderr
    summary = pd.read_csv("../out/summary.csv")
    assert summary["input"][0] == "'=b.nwb"
    assert summary["resistance_MOhm"].dropna().tolist() == pytest.approx([40] * 3, rel=0.03)

    (folder / "../out/day2/a.nwb").unlink()
    (folder / "cut.nwb").unlink()
    second = cli("compensate", ".", "-o", "../out", "--json")
    assert (second.exit_code, statuses(second)) == (0, ["done", "done", "compensated"])
    other = cli("compensate", ".", "-o", "../out", "-m", "bridge", "--json")
    assert statuses(other) == ["failed"] * 3


def test_outputs_beside_the_inputs_are_not_inputs_the_next_time(folder):
    with ThreadPoolExecutor(2) as pool:
        first = nwbcomp.compensate_files(folder, executor=pool)
    second = nwbcomp.compensate_files(folder)
    assert [file.output for file in second] == [file.output for file in first]
    assert [file.status for file in second] == ["done", "done", "failed", "done"]


def test_a_process_that_dies_fails_only_its_own_task():
    with process_executor(1) as pool:
        dying, following = pool.submit(os._exit, 1), pool.submit(abs, -3)
        assert isinstance(dying.exception(), pebble.ProcessExpired)
        assert following.result() == 3


@pytest.fixture
def midway(folder, tmp_path):
    """The command with two jobs, and its workers, once one of them is writing."""
    psutil = pytest.importorskip("psutil")
    if os.name != "posix":
        pytest.skip("needs signals")
    (folder / "cut.nwb").unlink()
    words = "compensate", folder, "-o", tmp_path / "out", "--jobs", "2", "--json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # The background jobs of a shell ignore Ctrl-C, and the command would inherit that.
    heed = "from signal import *; signal(SIGINT, default_int_handler)"
    start = f"{heed}; from nwbcomp.cli import main; main()"
    with subprocess.Popen([sys.executable, "-c", start, *words], **pipes) as command:
        while not any(tmp_path.glob("out/**/*.partial/*.nwb")):
            assert command.poll() is None
            time.sleep(0.01)
        children = psutil.Process(command.pid).children()
        yield command, [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        command.kill()


def test_a_killed_worker_fails_only_its_own_file(midway):
    command, workers = midway
    # A worker closes its draft between the stages of its work.
    while not (busy := [w for w in workers if any(".partial" in f.path for f in w.open_files())]):
        assert command.poll() is None
        time.sleep(0.01)
    busy[0].kill()
    output, messages = command.communicate(timeout=300)
    found = sorted(file["status"] for file in json.loads(output)["files"])
    assert found == ["compensated", "compensated", "failed"]
    assert "The worker was killed" in messages


def test_ctrl_c_leaves_no_traceback_and_no_draft(midway, tmp_path):
    command, workers = midway
    for process in (*workers, command):  # As a terminal does.
        process.send_signal(signal.SIGINT)
    messages = command.communicate(timeout=300)[1]
    assert (command.returncode, messages.strip()) == (130, "")
    assert not list(tmp_path.glob("out/**/*.partial"))


def test_the_workers_end_with_a_killed_command(midway, tmp_path):
    command, workers = midway
    command.kill()
    command.communicate(timeout=300)  # The workers hold these pipes until they end.
    assert len(workers) == 2
    assert any(tmp_path.glob("out/**/*.partial"))


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker(cli, folder, tmp_path):
    distributed = pytest.importorskip("distributed")
    (folder / "cut.nwb").unlink()
    out, killed = tmp_path / "out", []
    place = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with distributed.LocalCluster(2, 1, **place) as cluster, cluster.get_client() as client:
        processes = client.run(os.getpid)

        def kill_one_midway():
            deadline = time.monotonic() + 120
            while not any(out.rglob("*.partial")) and time.monotonic() < deadline:
                time.sleep(0.01)
            killed.append(next(address for address, tasks in client.processing().items() if tasks))
            os.kill(processes[killed[0]], 9)

        killer = threading.Thread(target=kill_one_midway)
        killer.start()
        result = cli("compensate", folder, "-o", out, "--scheduler", cluster.scheduler_address)
        killer.join()
        assert killed[0] not in client.run(os.getpid)
    assert result.exit_code == 0, result.stderr
    assert [nwbcomp.verify(path).ok for path in out.rglob("*.nwb")] == [True] * 3
    assert {path.name for path in out.rglob(".*")} == {".nwbcomp"}
