"""Detecting a file's format, by its first bytes if possible, or saying why it cannot be read."""

import pkgutil
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nwbcomp.core.errors import FileError, NwbcompError
from nwbcomp.io.formats.registry import BY_SUFFIX, FALLBACK, FORMATS, ZIP_SIGNATURE
from nwbcomp.io.nwb.pathless import Location

_HEAD_BYTES = 512  # This covers any signature, and distinguishes text from binary data.
_PACKED = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_AGAIN = "Copy or download it again."
# These formats are recognised but not read, so that the error can name them.
_FOREIGN_SIGNATURES = {
    b"DATA": "HEKA Pulse, or PatchMaster from before bundles",
    b"TDSm": "LabVIEW's TDMS",
    b"CEDFILE": "CED Signal's CFS",
    b"CLPX": "pCLAMP 5",
    b"FTCX": "pCLAMP 5",
}
_FOREIGN_SUFFIXES = {".ma": "an ACQ4 MetaArray", ".h5xp": "an Igor experiment in HDF5"}


def detect(path: Location) -> str:
    """Return the name under which the file's format is registered."""
    if not isinstance(path, Path):
        return "NWB"
    head, suffix = _first_bytes(path), path.suffix.lower()
    _refuse_wrappers(head, suffix)
    _refuse_foreign(head, suffix)
    if head.startswith(ZIP_SIGNATURE):
        _refuse_archive(path)
    found = [kind.name for kind in FORMATS.values() if head.startswith(kind.signatures)]
    found = found or [kind.name for kind in FORMATS.values() if kind.recognises(path, head)]
    if found and suffix == ".nwb" and found[0] != "NWB":
        raise FileError(
            f"The file is named .nwb, but its format is {found[0]}. Give it the suffix of that "
            "format."
        )
    if found:
        return found[0]
    named = BY_SUFFIX.get(suffix, FORMATS[FALLBACK])
    if not named.trusts_suffix:
        raise FileError(
            f"The file is named {suffix} but is not {named.name}: it begins with {head[:12]!r}. "
            f"{_AGAIN}"
        )
    return named.name


def find_companions(path: Location) -> list[Path]:
    """Return the other files that are read with a recording, such as its protocol's stimulus."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Opening it will say why.
        if isinstance(path, Path) and (finder := FORMATS[detect(path)].companions):
            return list(pkgutil.resolve_name(finder)(path))
    return []


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Put `file` before the message of any error, where several files could be at fault."""
    try:
        yield
    except NwbcompError as error:
        raise type(error)(f"{file}: {error}") from error


def damage(kind: str, error: Exception) -> FileError:
    """Return the error to show the user when a format's library fails on a file."""
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", cause):
        return _truncated(int(sizes[1]), int(sizes[2]))
    if "unable to lock" in cause.lower() or "already open" in cause:
        return FileError("The file is open for writing in another program. Close it there first.")
    return FileError(
        f"The file is truncated or damaged, and is not valid {kind} ({cause}). {_AGAIN}"
    )


def not_read_error(name: str) -> FileError:
    """Return the error for a file in the unsupported format `name`."""
    return FileError(
        f"The file is {name}, which nwbcomp cannot read. Export the sweeps as NWB, ABF, Igor "
        "waves, MATLAB arrays or text."
    )


def check_complete(size: int, declared: int) -> None:
    """Refuse a file of `size` bytes whose header declares more."""
    if declared > size:
        raise _truncated(size, declared)


def _truncated(size: int, declared: int) -> FileError:
    return FileError(
        f"The file is truncated: it has {size:,} bytes, but declares {declared:,}. {_AGAIN}"
    )


def _first_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            marks = (".zgroup", ".zattrs", "zarr.json")
            if path.suffix == ".zarr" or any((path / mark).exists() for mark in marks):
                raise FileError(
                    "This is a Zarr store. In Python, open it with hdmf-zarr and pass the "
                    "NWBFile. For the command line, export it to HDF5."
                )
            raise FileError("This is a folder. Name a recording in it.")
        if path.exists() and not path.is_file():
            raise FileError("This is a pipe or a device. Save the recording as a file first.")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except FileNotFoundError as error:
        raise FileError("There is no such file. Check its name and folder.") from error
    except OSError as error:
        raise FileError(f"The file cannot be opened: {error.strerror}.") from error
    if not head:
        raise FileError(f"The file is empty (0 bytes). {_AGAIN}")
    return head


def _refuse_wrappers(head: bytes, suffix: str) -> None:
    for mark, packer in _PACKED.items():
        if head.startswith(mark):
            raise FileError(
                f"The file is a {packer} stream. Unpack it first: {packer} -dc < FILE > UNPACKED."
            )
    if head.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise FileError(
            "The file is a placeholder for data that was not fetched. Run git lfs pull or "
            "datalad get."
        )
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise FileError("The file is a web page, not a recording. Download the recording itself.")
    if suffix in (".pkl", ".pickle"):
        raise FileError(
            "The file is a pickle, and loading one can run any code. Load it yourself and pass "
            "its signals to nwbcomp.compensate."
        )
    if suffix in (".xls", ".xlsx", ".ods"):
        raise FileError("The file is a spreadsheet. Save the sheet as CSV.")


def _refuse_foreign(head: bytes, suffix: str) -> None:
    for mark, name in _FOREIGN_SIGNATURES.items():
        if head.startswith(mark) and b"\0" in head:
            raise not_read_error(name)
    if suffix in _FOREIGN_SUFFIXES:
        raise not_read_error(_FOREIGN_SUFFIXES[suffix])


def _refuse_archive(path: Path) -> None:
    """Refuse a zip archive, unless it is a NumPy ``.npz`` file."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        raise damage("zip", error) from error
    if not any(name.endswith(".npy") for name in names):
        raise FileError("The file is a zip archive. Unpack it, and pass the recordings in it.")
