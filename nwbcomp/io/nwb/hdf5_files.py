"""Opening an HDF5 file on any file system, and finding the files that it links to."""

import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

#: For each open dataset, as in HDF5 1. Version 2's default of 8 MB takes four times that.
CHUNK_CACHE_BYTES = 1 << 20


def open_hdf5(path: str | os.PathLike[str], **settings: Any) -> h5py.File:
    """The file for reading. HDF5 itself gives up where a mount refuses locks."""
    settings["rdcc_nbytes"] = CHUNK_CACHE_BYTES
    try:
        return h5py.File(path, "r", **settings)
    except OSError as error:
        if "unable to lock" not in str(error) or f"errno = {errno.EAGAIN}," in str(error):
            raise
    return h5py.File(path, "r", locking=False, **settings)


def is_hdf5(path: Path, head: bytes) -> bool:
    """Return whether the file that begins with `head` is HDF5, even a truncated one."""
    return head.startswith(b"\x89HDF\r\n\x1a\n") or h5py.is_hdf5(path)


def linked_file(holder: str | os.PathLike[str], name: str) -> Path | None:
    """The regular file that a link in the file `holder` means by `name`, if there is one.

    Like HDF5, this looks beside the holder for a file whose absolute path has gone, and beside
    the holder's target if it is a symbolic link. Unlike HDF5, it ignores the working folder.
    """
    beside = Path(name).name if Path(name).is_absolute() else name
    folders = Path(holder).parent, Path(os.path.realpath(holder)).parent
    places = [folders[0] / name, *(folder / beside for folder in folders)]
    return next((place for place in places if _is_file(place)), None)


def _is_file(path: Path) -> bool:
    """Reading a pipe would never end, and a name from a file may be no valid path."""
    with suppress(OSError, ValueError):
        return path.is_file()
    return False
