"""Opening an HDF5 file on any file system, to read it with its links or to write it.

After a failed write, the HDF5 library cannot close its file and crashes the process. Failures are
therefore hidden from it: the data that did not fit are kept in memory, and this module raises the
error. tests/io/nwb/test_writable.py notices when HDF5 can do without this.
"""

import errno
import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

if TYPE_CHECKING:
    from nwbcomp.io.nwb.pathless import Location

# Each open dataset keeps a few unpacked chunks, however large. The sweeps of one long series share
# chunks of many megabytes, and a cache that filled up with small ones would only take memory.
_CHUNK_CACHE = {"rdcc_nbytes": 32 << 20, "rdcc_nslots": 3}


class Hdf5File(h5py.File):
    """A file that is open for reading.

    Attributes
    ----------
    source : Path or PathlessFile
        The file's location, so that it can be opened again or copied.
    samples : mapping
        For the outline of an ``NWBFile``, the arrays that belong in its empty datasets, by path.
    """

    def __init__(
        self,
        what: Any,
        source: "Location",
        on_close: Callable[[], object] = lambda: None,
        samples: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(what, "r", **_CHUNK_CACHE, **options)
        self.source, self.samples, self._on_close = source, samples or {}, on_close

    def close(self) -> None:
        super().close()
        self._on_close()


def open_hdf5(source: "Location") -> Hdf5File:
    """Open a file for reading, even on a file system that refuses HDF5's locks."""
    if not isinstance(source, Path):
        return source.open()
    try:
        return Hdf5File(source, source)
    except OSError as error:
        if "unable to lock" not in str(error) or f"errno = {errno.EAGAIN}," in str(error):
            raise
    return Hdf5File(source, source, locking=False)


def is_on_disk(file: h5py.File) -> bool:
    """Return whether a file is local. Any other file is untrusted, and its links are ignored."""
    return file.driver not in ("fileobj", "ros3")


def is_hdf5(path: Path, head: bytes) -> bool:
    """Return whether the file that begins with `head` is HDF5, even a truncated one."""
    return head.startswith(b"\x89HDF\r\n\x1a\n") or h5py.is_hdf5(path)


def linked_file(holder: str | os.PathLike[str], name: str) -> Path | None:
    """Return the regular file that `name` refers to in a link of the file `holder`, or None.

    Like HDF5, this looks beside the holder for a file whose absolute path has gone, and beside
    the holder's target if it is a symbolic link. Unlike HDF5, it ignores the working folder.
    """
    beside = Path(name).name if Path(name).is_absolute() else name
    folders = Path(holder).parent, Path(os.path.realpath(holder)).parent
    places = [folders[0] / name, *(folder / beside for folder in folders)]
    return next((place for place in places if _is_file(place)), None)


def _is_file(path: Path) -> bool:
    """Return whether a path is a regular file, and not a pipe (which never ends) or invalid."""
    with suppress(OSError, ValueError):
        return path.is_file()
    return False


@contextmanager
def writable(path: Path, mode: str) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield a file opened with ``"w"`` or ``"r+"``, and a function that raises any write error.

    Call the function after each large write, so that little is kept in memory.
    """
    with _Forgiving(path, "w+" if mode == "w" else mode) as stream:
        with h5py.File(stream, mode, **_CHUNK_CACHE) as file:
            yield file, stream.check
        stream.check()


def write_nwbfile(path: Path, nwbfile: Any) -> None:
    """Write a ``pynwb.NWBFile`` as a new file, and raise `OSError` if it does not fit."""
    from pynwb import NWBHDF5IO

    with writable(path, "w") as (file, _), NWBHDF5IO(mode="w", file=file) as writer:
        writer.write(nwbfile)


class _Forgiving(io.FileIO):
    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._kept: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while not self._error and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self._error = error.with_traceback(None)
        if self._error:
            self._kept.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view, done = self.tell(), memoryview(buffer).cast("B"), 0
        while done < len(view) and (count := super().readinto(view[done:])):
            done += count
        view[done:] = bytes(len(view) - done)
        for place, data in self._kept:
            first, last = max(place, start), min(place + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - place : last - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
            return size or 0
