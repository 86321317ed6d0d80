"""Outputs on disks that are shared, have no locks, or follow Windows' rules."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import nwbcomp
from nwbcomp import FileError
from nwbcomp.io.staging import staged

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs flock and modes")

# Leaves a draft behind as one user, then writes the same output as another.
TWO_USERS = """
import os, sys
from nwbcomp.io.staging import staged
os.chdir(sys.argv[1])
os.chroot(".")
for user, umask in ((1001, int(sys.argv[2], 8)), (1002, 0o022)):
    if not os.fork():
        os.umask(umask)
        os.setuid(user)
        with staged("out.txt") as draft:
            draft.write_text(str(user))
            if user == 1001:
                os._exit(0)
        os._exit(0)
    os.wait()
"""


def refuse_locks(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_the_later_of_two_writers_is_refused(tmp_path, monkeypatch, code):
    refuse_locks(monkeypatch, code)
    path = tmp_path / "out.txt"
    with pytest.raises(FileError, match="written by another"), staged(path, True) as slow:
        slow.write_text("slow")
        with staged(path) as quick:
            quick.write_text("quick")
        assert slow.read_text() == "slow"
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "quick")


def test_without_locks_an_old_draft_is_cleared(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.ENOSYS)
    with staged(tmp_path / "out.txt") as draft:
        draft.touch()
    draft.parent.mkdir()
    os.utime(draft.parent, (0, 0))
    with staged(tmp_path / "out.txt", True) as again:
        again.touch()
    assert not draft.parent.exists()


def test_hdf5_files_open_where_locks_are_refused(raw_file, monkeypatch):
    opening = h5py.File.__init__

    def refusing(self, name, *arguments, locking=None, **settings):
        if isinstance(name, str | Path) and locking is not False:
            raise OSError(37, "Unable to open file (unable to lock file, errno = 37, ...)")
        opening(self, name, *arguments, **settings)

    monkeypatch.setattr(h5py.File, "__init__", refusing)
    output = nwbcomp.compensate_file(raw_file, method="bridge", sweeps=0).output
    assert len(nwbcomp.read_results(output)) == 1


@pytest.mark.skipif(os.name == "posix" and os.geteuid() != 0, reason="needs two users")
@pytest.mark.parametrize(("mode", "umask"), [(0o777, "022"), (0o1777, "077")])
def test_another_users_abandoned_draft_does_not_block(tmp_path, mode, umask):
    tmp_path.chmod(mode)
    subprocess.run([sys.executable, "-c", TWO_USERS, tmp_path, umask], check=True)
    assert (tmp_path / "out.txt").read_text() == "1002"


def test_an_output_is_like_any_file_made_in_its_folder(tmp_path):
    if os.geteuid() == 0:
        os.chown(tmp_path, -1, 1234)
    tmp_path.chmod(0o2775)
    umask = os.umask(0o002)
    try:
        (tmp_path / "plain").touch()
        with staged(tmp_path / "ours") as draft:
            draft.touch()
            assert stat.S_IMODE(draft.parent.stat().st_mode) & 0o777 == 0o775
    finally:
        os.umask(umask)
    ours, plain = ((tmp_path / name).stat() for name in ("ours", "plain"))
    assert (ours.st_mode, ours.st_gid) == (plain.st_mode, plain.st_gid)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs the list of open files")
@pytest.mark.parametrize("command", ["compensate", "analyze"])
def test_nothing_is_open_at_the_rename(cli, raw_file, monkeypatch, command):
    rename, still_open = Path.replace, []

    def watched(draft, target):
        files = [Path(os.path.realpath(link)) for link in Path("/proc/self/fd").iterdir()]
        still_open.append([file for file in files if file == target or file.parent == draft.parent])
        return rename(draft, target)

    monkeypatch.setattr(Path, "replace", watched)
    assert cli(command, raw_file, "--in-place", "--sweeps", "0-1").exit_code == 0
    assert still_open == [[]]


def test_an_output_that_another_program_holds(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(FileError, match="open in another"), staged(tmp_path / "a") as draft:
        draft.touch()
    assert not list(tmp_path.iterdir())
