"""A lock that makes the writers of one file take turns, where the file system has locks.

The system lets go of it when its holder ends, however that happens. Lock libraries fall back on a
file's mere existence, and one that a killed run has left then blocks every later run.
"""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nwbcomp.core.errors import NwbcompWarning

_POLL_S = 0.05
_QUIET_POLLS = 40  # A longer wait would look like a hang, so it is announced.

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
    """Hold a lock on the file `marker` during the block, and tell whether one could be had.

    `waiting` is the warning that explains a long wait.
    """
    descriptor = _acquire(marker, waiting)
    try:
        yield descriptor is not None
    finally:
        # Windows removes no open file. Elsewhere the lock must outlast it, or two could hold it.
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
    """Another user's marker may be only readable, which is enough on a local disk."""
    for access in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):
        with suppress(OSError):
            return os.open(marker, access | getattr(os, "O_NOFOLLOW", 0), 0o666)
    return None
