"""NWB files that have no path: those at a URL, and those that the caller holds open."""

import hashlib
import io
import os
import re
import shutil
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, BinaryIO, Self, TypeAlias
from urllib.parse import unquote

import h5py

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.names import file_name_for
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.hdf5_values import child, dataset_text

if TYPE_CHECKING:
    from pynwb import NWBFile

#: The types that a user may give for one file.
FileLike: TypeAlias = "str | os.PathLike[str] | NWBFile | h5py.File | BinaryIO | PathlessFile"

# This matches the scheme, any credentials, and the host and path up to any parameters or query.
_URL = re.compile(r"\s*(https?://)(?:[^/?#]*@)?([^;?#]*)", re.IGNORECASE)


class PathlessFile(ABC):
    """An NWB file without a path. An output that would go beside it goes in the working folder.

    The class has the parts of `Path` that the pipeline uses on an input. It is deliberately not an
    `os.PathLike`, so that it can never be mistaken for a local file of the same name.

    Attributes
    ----------
    url : str or None
        The file's address, without credentials or query.
    """

    name, suffix, parent, parents = "recording.nwb", ".nwb", Path(), ()
    url: str | None = None

    @abstractmethod
    def open(self) -> Hdf5File:
        """Open the file for reading. Closing the result leaves the caller's own object open."""

    @abstractmethod
    def save(self, path: Path) -> None:
        """Write the whole file to `path`."""

    def digest(self) -> str:
        """Return a SHA-256 that identifies the file, without reading all of it."""
        with self.open() as file:
            return _digest(str(self), dataset_text(child(file, "identifier")))

    def is_versioned(self) -> bool:
        """Return whether the file's `digest` changes whenever its contents do."""
        return False

    @property
    def stem(self) -> str:
        return PurePath(self.name).stem

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def __str__(self) -> str:
        return self.url or self.name

    def __repr__(self) -> str:
        return f"<{self}>"


#: The location of a file.
Location: TypeAlias = Path | PathlessFile


def locate(source: Any) -> Location:
    """Return the location of a file that a user has given. Nothing is read yet."""
    if isinstance(source, PathlessFile):
        return source
    if isinstance(source, str | os.PathLike):
        return _RemoteFile(str(source).strip()) if is_url(source) else Path(source)
    if isinstance(source, h5py.File):
        return _OpenHdf5(source)
    # PyNWB is slow to import, and a caller who holds an NWBFile has imported it already.
    if "pynwb" in sys.modules and isinstance(source, sys.modules["pynwb"].NWBFile):
        reader = source.get_read_io()
        # Anything that was added since the file was read exists only in the object.
        file = getattr(reader, "_file", None)
        stored = _OpenHdf5(file) if isinstance(file, h5py.File) else None
        return stored if stored and not source.modified else _InMemory(source)
    if hasattr(source, "seek") and not isinstance(source, io.TextIOBase):
        return _Stream(source)
    raise InputError(
        f"A file is expected, but this is of type {type(source).__name__}. Give a path, a URL, a "
        "pynwb.NWBFile, an h5py.File or a stream that was opened in binary mode."
    )


def locate_all(sources: Any) -> list[Location]:
    """Return the locations of `sources`, which may be None, one file or several."""
    if sources is None:
        return []
    return [locate(sources)] if is_one_file(sources) else list(map(locate, sources))


def is_one_file(source: object) -> bool:
    """Return whether `source` is one file. Text, streams and HDF5 groups are iterable too."""
    is_iterable = isinstance(source, Iterable) and not hasattr(source, "read")
    return not is_iterable or isinstance(source, str | bytes | h5py.HLObject)


def resolve(location: Location) -> Location:
    """Return a location that is the same for every name of one file."""
    return Path(os.path.realpath(location)) if isinstance(location, Path) else location


def is_url(source: object) -> bool:
    """Return whether `source` is an http or https address."""
    return isinstance(source, str) and bool(_URL.match(source))


class _Stream(PathlessFile):
    def __init__(self, stream: Any) -> None:
        try:
            self._stream, self._place = stream, stream.seek(0, io.SEEK_CUR) or 0
        except (OSError, ValueError):
            raise InputError(
                "The stream is closed, or cannot seek. Give an open file, or an io.BytesIO."
            ) from None

    def open(self) -> Hdf5File:
        return _open_stream(self._stream, self, lambda: self._stream.seek(self._place))

    def save(self, path: Path) -> None:
        with self.open(), path.open("wb") as copy:
            self._stream.seek(0)
            shutil.copyfileobj(self._stream, copy)


class _OpenHdf5(PathlessFile):
    def __init__(self, file: h5py.File) -> None:
        if not file:
            raise InputError(
                "The file has been closed. Give it while it is open, or give its path."
            )
        self._file = file

    def open(self) -> Hdf5File:
        return Hdf5File(self._file.id.reopen(), self)

    def save(self, path: Path) -> None:
        self._file.flush()
        path.write_bytes(self._file.id.get_file_image())


class _InMemory(PathlessFile):
    def __init__(self, nwbfile: "NWBFile") -> None:
        self._nwbfile = nwbfile

    def open(self) -> Hdf5File:
        image, samples = self._outline
        return Hdf5File(image, self, samples=samples)

    def save(self, path: Path) -> None:
        from nwbcomp.io.nwb.outline import write_whole

        write_whole(self._nwbfile, path)

    @cached_property
    def _outline(self) -> tuple[BinaryIO, dict[str, Any]]:
        from nwbcomp.io.nwb.outline import write_outline  # Imports PyNWB, as the caller has.

        return write_outline(self._nwbfile)


class _RemoteFile(PathlessFile):
    def __init__(self, address: Any) -> None:
        from nwbcomp.io.remote import Download  # Imports requests, which takes long.

        self._address, self._download = address, Download(address)
        self.url = "".join(_URL.findall(address)[0])
        # DANDI's addresses all end in /download/, after the asset's identifier.
        last = self.url.rstrip("/").removesuffix("/download").rpartition("/")[2]
        self.name = f"{file_name_for(unquote(last).removesuffix('.nwb'))}.nwb"

    def open(self) -> Hdf5File:
        stream = self._download.open()

        def finish() -> None:
            """Close the stream and raise any failure, since the reader skips unreadable parts."""
            stream.close()
            self._download.check()

        return _open_stream(stream, self, finish)

    def save(self, path: Path) -> None:
        self._download.save(path)

    def digest(self) -> str:
        return _digest(super().digest(), self._download.edition())

    def is_versioned(self) -> bool:
        return bool(self._download.edition()[1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteFile) and other._address == self._address

    def __hash__(self) -> int:
        return hash(self._address)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _RemoteFile, (self._address,)


def _open_stream(stream: Any, source: PathlessFile, on_close: Callable[[], object]) -> Hdf5File:
    try:
        return Hdf5File(stream, source, on_close)
    except Exception as error:
        on_close()
        if "signature not found" in str(error):
            raise FileError(
                "This is not an NWB file in HDF5, and no other format can be read from a URL or a "
                "stream. Save the recording as a file, and give its path."
            ) from None
        raise


def _digest(*facts: Any) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()
