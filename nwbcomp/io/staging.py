"""Writing a file so that it appears whole or not at all, whatever happens meanwhile.

Writers take turns through a lock that the operating system releases when its holder ends, even by a
crash. Lock libraries are not used, because they fall back on the mere existence of a file, and a
file that a killed process leaves behind then blocks every later run.
"""

import errno
import hashlib
import os
import secrets
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nwbcomp.core.errors import FileError, NwbcompWarning

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_ALLOWED = (errno.EACCES, errno.EPERM, errno.EROFS)
# Without locks, only the age of a temporary file shows that its writer is gone.
_ABANDONED_AFTER_S = 7 * 86_400

#: The folder of each temporary file that this process is writing, with the path of its lock.
_open_drafts: dict[Path, Path] = {}

_POLL_S = 0.05
_QUIET_POLLS = 40  # A longer wait would look like a hang, so it is announced.


@contextmanager
def staged(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary file to write, which replaces `path` if the block ends without an error.

    A second writer of the same path waits for the first. Where the file system has no locks, both
    write, and the one that ends later is refused. A symbolic link is followed, and the new file
    takes the permissions of the file that it replaces. The temporary file has the suffix of `path`,
    and is in a hidden folder beside it, where the block may keep other scratch files.
    """
    target = Path(os.path.realpath(path))
    _check_target(path, target, overwrite)
    # A digest is used, since the name itself may be as long as the file system allows.
    stem = f".nwbcomp-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    # No two writers share a folder, so none depends on a lock or on removing another's files.
    folder = target.with_name(f"{stem}.{secrets.token_hex(4)}.partial")
    marker = target.with_name(f"{stem}.lock")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with locked(marker, f"Waiting for another run that writes {path}.") as is_alone:
            _check_target(path, target, overwrite)
            _clear_abandoned(target.parent, stem, is_alone)
            before = _state(target)
            _open_drafts[folder] = marker
            try:
                _make_folder(folder, target)
                yield folder / target.name
                _flush(folder / target.name)
                if _state(target) != before:
                    raise FileError(
                        f"{path} was written by another program during this run, and that version "
                        "was kept. Run again when the other program has finished."
                    )
                _publish(folder / target.name, target, path)
            finally:
                shutil.rmtree(folder, ignore_errors=True)
                del _open_drafts[folder]
    except (OSError, RuntimeError) as error:
        raise _explained(error, path, folder) from None


def discard_drafts() -> None:
    """Remove this process's temporary files, just before it exits without the usual cleanup."""
    for folder, marker in list(_open_drafts.items()):
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            marker.unlink()


def _check_target(path: str | os.PathLike[str], target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target):
        return
    if not target.is_file():
        raise FileError(f"{path} is not a regular file. Name a file to write.")
    if not overwrite:
        raise FileError(f"{path} exists already. Name another output, or pass `overwrite=True`.")
    # A rename would succeed, but a recording is made read-only to keep it as it is.
    if not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise FileError(
            f"{path} is read-only. Name another output with `output=`, or make it writable."
        )


def _clear_abandoned(parent: Path, stem: str, is_alone: bool) -> None:
    """Remove the temporary files of writers that were killed, where this user is allowed to."""
    for folder in parent.glob(f"{stem}*.partial"):
        with suppress(OSError):
            if is_alone or time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_S:
                shutil.rmtree(folder)


def _make_folder(folder: Path, target: Path) -> None:
    """Make a folder that inherits its parent's group and access lists, as `mkdtemp` may not."""
    folder.mkdir()
    if target.exists() and os.name == "posix":
        # The target may be private, so the temporary file must not be readable by others.
        with suppress(OSError):
            folder.chmod(folder.stat().st_mode & ~0o077)


def _state(target: Path) -> tuple[int, int] | None:
    if not target.exists():
        return None
    status = target.stat()
    return status.st_size, status.st_mtime_ns


def _flush(draft: Path) -> None:
    with draft.open("rb+") as stream:
        os.fsync(stream.fileno())


def _publish(draft: Path, target: Path, path: str | os.PathLike[str]) -> None:
    if target.exists():
        _copy_permissions(target, draft)
    try:
        draft.replace(target)
    except PermissionError:
        raise FileError(
            f"{path} cannot be replaced, and nothing was changed. The file is open in another "
            "program, or belongs to another user. Close it there, or name another output with "
            "`output=`."
        ) from None
    # Syncing the folder, where it can be opened, makes the rename survive a power cut.
    with suppress(OSError):
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    if hasattr(os, "chown"):
        # Only root may change a file's owner, but any member of a group may assign that group.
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
            f"There is no room to write {path}, and nothing was changed. Free some space, or "
            "name an output on another disk with `output=`."
        )
    if caused_by(_NOT_ALLOWED) and not os.access(folder.parent, os.W_OK):
        return FileError(
            f"The folder of {path} is read-only, and nothing was changed. Name an output in "
            "another folder with `output=`."
        )
    if caused_by((errno.ENOENT, errno.ESTALE)) and folder.name in str(error):
        return FileError(
            f"The temporary file for {path} was removed during the run, and nothing was changed. "
            "Check that no other machine writes the same output, and run again."
        )
    return error


if sys.platform == "win32":
    import msvcrt

    def _try_lock(descriptor: int) -> bool:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
        return True

else:
    import fcntl

    def _try_lock(descriptor: int) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True


@contextmanager
def locked(marker: Path, waiting: str) -> Iterator[bool]:
    """Hold a lock on the file `marker` during the block, and yield whether locking was possible.

    `waiting` is the warning that explains a long wait.
    """
    descriptor = _acquire(marker, waiting)
    try:
        yield descriptor is not None
    finally:
        # Windows cannot remove an open file. Elsewhere the lock must be held until the file is
        # removed, or two processes could hold it at once.
        if descriptor is not None and sys.platform == "win32":
            os.close(descriptor)
        with suppress(OSError):
            marker.unlink()
        if descriptor is not None and sys.platform != "win32":
            os.close(descriptor)


def _acquire(marker: Path, waiting: str) -> int | None:
    polls = 0
    while (descriptor := _open(marker)) is not None:
        is_held = False
        try:
            # A lock counts only if its file was not removed by the last holder.
            is_held = _try_lock(descriptor) and os.path.samestat(
                os.fstat(descriptor), marker.stat()
            )
        except FileNotFoundError:
            pass
        except OSError:
            return None
        finally:
            if not is_held:
                os.close(descriptor)
        if is_held:
            return descriptor
        if (polls := polls + 1) == _QUIET_POLLS:
            warnings.warn(waiting, NwbcompWarning, stacklevel=1)
        time.sleep(_POLL_S)
    return None


def _open(marker: Path) -> int | None:
    """Open a lock file. Another user's may be read-only, which is enough on a local disk."""
    for access in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):
        with suppress(OSError):
            return os.open(marker, access | getattr(os, "O_NOFOLLOW", 0), 0o666)
    return None
