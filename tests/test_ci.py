"""``.ci/browser``, on a PATH whose apt-get, id and sudo are mocks."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a shell")

SCRIPT = Path(__file__).parents[1] / ".ci/browser"
INSTALLING = 'case "$*" in *install*chromium*) cp bin/id bin/chromium;; esac'


@pytest.fixture
def provide(tmp_path):
    """Runs the script among such programs, and gives its outcome and the calls to them."""

    def run(programs, **variables):
        (folder := tmp_path / "bin").mkdir()
        (calls := tmp_path / "calls").touch()
        for name in ("cp", "env"):
            (folder / name).symlink_to(shutil.which(name))
        for name, body in ({"id": "echo 0", "sudo": '"$@"', "firefox": ""} | programs).items():
            if body is None:
                continue
            (folder / name).write_text(f"#!/bin/sh\necho {name} >>calls\n{body}\n")
            (folder / name).chmod(0o755)
        place = {"cwd": tmp_path, "env": {"PATH": str(folder), **variables}}
        command = [shutil.which("bash"), SCRIPT]
        done = subprocess.run(command, capture_output=True, text=True, **place)
        return done, calls.read_text().split()

    return run


@pytest.mark.parametrize(
    ("programs", "variables"), [({"google-chrome": ""}, {}), ({}, {"NWBCOMP_BROWSER": "/a/b"})]
)
def test_a_browser_that_is_there_is_enough(provide, programs, variables):
    done, calls = provide({"apt-get": INSTALLING, **programs}, **variables)
    assert (done.returncode, calls) == (0, [])


@pytest.mark.parametrize(("user", "sudos"), [(0, 0), (1000, 2)])
def test_chromium_is_installed(provide, user, sudos):
    done, calls = provide({"apt-get": INSTALLING, "id": f"echo {user}"})
    assert (done.returncode, calls.count("apt-get"), calls.count("sudo")) == (0, 2, sudos)


@pytest.mark.parametrize("status", [0, 100])
def test_firefox_is_installed_if_it_can_be(provide, status):
    done, calls = provide({"apt-get": f"exit {status}", "chromium": "", "firefox": None})
    assert (done.returncode, calls.count("apt-get")) == (0, 2)
    assert ("Chromium alone" in done.stdout) == bool(status)


@pytest.mark.parametrize(
    ("programs", "cause"),
    [
        ({}, "No such file"),
        ({"apt-get": "echo no candidate >&2; exit 100"}, "no candidate"),
        ({"apt-get": "echo nothing to do"}, "nothing to do"),
    ],
)
def test_no_browser_is_a_failure_with_its_cause_and_remedy(provide, programs, cause):
    done, _ = provide(programs)
    assert (done.returncode, cause in done.stderr) == (1, True)
    assert "set NWBCOMP_BROWSER" in done.stderr
