"""Writing a file so that it appears whole or not at all, whatever happens meanwhile."""

import errno
import hashlib
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from nwbcomp.core.errors import FileError, NwbcompWarning

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_ALLOWED = (errno.EACCES, errno.EPERM, errno.EROFS)
_QUIET_WAIT_S = 2  # A longer wait for a lock would look like a hang, so it is announced.

_open_folders: set[Path] = set()


@contextmanager
def staged(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` if the block ends without an error.

    A second writer of the same path waits for the first. A symbolic link is followed, and a file
    that is replaced passes its permissions on. The draft has the suffix of `path`, and lies in a
    hidden folder beside it, where the block may keep other scratch files.
    """
    target = Path(os.path.realpath(path))
    _check_target(path, target, overwrite)
    # A digest, since the name itself may already be as long as the file system allows.
    stem = f".nwbcomp-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    folder = target.with_name(f"{stem}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with _locked(folder.with_suffix(".lock"), path):
            _check_target(path, target, overwrite)
            # Whatever is there was left by a writer that was killed: a live one holds the lock.
            shutil.rmtree(folder, ignore_errors=True)
            _open_folders.add(folder)
            try:
                folder.mkdir(mode=0o700)
                yield folder / target.name
                _publish(folder / target.name, target)
            finally:
                shutil.rmtree(folder, ignore_errors=True)
                _open_folders.discard(folder)
    except (OSError, RuntimeError) as error:
        raise _explained(error, path, target.parent) from None


def discard_drafts() -> None:
    """Remove all that this process is writing, just before it ends without leaving its blocks."""
    for folder in list(_open_folders):
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.with_suffix(".lock").unlink()


def _check_target(path: str | os.PathLike[str], target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target):
        return
    if not target.is_file():
        raise FileError(f"{path} is not a regular file. Name a file to write.")
    if not overwrite:
        raise FileError(f"{path} exists already. Name another output, or pass --overwrite.")
    # A rename would succeed, but a recording is made read-only to keep it as it is.
    if not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise FileError(f"{path} is read-only. Name another output with -o, or make it writable.")


@contextmanager
def _locked(marker: Path, path: str | os.PathLike[str]) -> Iterator[None]:
    lock = FileLock(marker)
    while not _acquire(lock, marker, path):
        lock.release()
    try:
        yield
    finally:
        with suppress(OSError):
            marker.unlink()
        lock.release()


def _acquire(lock: FileLock, marker: Path, path: str | os.PathLike[str]) -> bool:
    """Wait for the lock. It counts only if its file was not removed by the last holder."""
    with marker.open("a") as witness:
        try:
            lock.acquire(timeout=_QUIET_WAIT_S)
        except Timeout:
            message = f"waiting for another run that writes {path}."
            warnings.warn(message, NwbcompWarning, stacklevel=1)
            lock.acquire()
        return marker.exists() and os.path.samestat(os.fstat(witness.fileno()), marker.stat())


def _publish(draft: Path, target: Path) -> None:
    with draft.open("rb+") as stream:
        os.fsync(stream.fileno())
    if target.exists():
        _copy_permissions(target, draft)
    draft.replace(target)
    # Makes the rename itself survive a power cut, where a folder can be opened.
    with suppress(OSError):
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    if hasattr(os, "chown"):
        # Only root may give a file away, but any member may give it to the group.
        for owner in (-1, status.st_uid):
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
    # Some network drives have no permissions to set.
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)


def _explained(error: Exception, path: str | os.PathLike[str], folder: Path) -> Exception:
    def caused_by(codes: tuple[int, ...]) -> bool:
        # HDF5 gives the system's error only within its message.
        return any(getattr(error, "errno", 0) == c or f"errno = {c}," in str(error) for c in codes)

    if caused_by(_NO_ROOM):
        return FileError(
            f"there is no room to write {path}, and nothing was changed. Free some space, or "
            "name an output on another disk with -o."
        )
    if caused_by(_NOT_ALLOWED) and not os.access(folder, os.W_OK):
        return FileError(
            f"the folder of {path} is read-only, and nothing was changed. Name an output in "
            "another folder with -o."
        )
    return error
