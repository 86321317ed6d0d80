"""A file's format, from its first bytes where they tell, or the one-line reason it has none."""

import re
import zipfile
from pathlib import Path

import h5py

from nwbcomp.core.errors import FileError

_TEXT = {".csv", ".tsv", ".txt", ".atf", ".asc", ".tab", ".text", ".prn"}
_IGOR = {".ibw", ".pxp"}
#: The files that are taken from a folder. Notes are kept as .txt, so those must be named.
SUFFIXES = frozenset(
    {".nwb", ".abf", ".atf", ".csv", ".tsv", ".npy", ".npz", ".mat", *_IGOR}
    | {".wcp", ".edr", ".axgd", ".axgx", ".smr"}
)
_SIGNATURES = {b"ABF ": "ABF", b"ABF2": "ABF", b"\x93NUMPY": "NumPy", b"MATLAB": "MATLAB"}
_PACKED = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NAMED = {".nwb": "NWB", ".abf": "ABF", ".npy": "NumPy", ".npz": "NumPy"}
_AGAIN = "Copy or download it again."


def detect(path: Path) -> str:
    """The format: NWB, ABF, Igor, MATLAB, NumPy, text, or Neo for any other that Neo may know."""
    head, suffix = _first_bytes(path), path.suffix.lower()
    _refuse_wrappers(head, suffix)
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    if head.startswith(b"PK\x03\x04"):
        kind = _zip_kind(path)
    elif kind is None and (head.startswith(_HDF5) or h5py.is_hdf5(path)):
        kind = "Neo" if suffix == ".nix" else "NWB"

    named = _NAMED.get(suffix)
    if named == "NWB" and kind not in (None, named):
        raise FileError(f"the file is named .nwb but is {kind}. Give it its own suffix.")
    if named and kind is None:
        raise FileError(
            f"the file is named {suffix} but is not {named}: it begins with {head[:12]!r}. {_AGAIN}"
        )
    if kind is not None:
        return kind
    if suffix in _IGOR:
        return "Igor"
    if suffix == ".mat":
        return "MATLAB"
    is_plain = suffix in ("", ".dat") and not re.search(rb"[\x00-\x08]", head)
    return "text" if suffix in _TEXT or is_plain else "Neo"


def damage(kind: str, error: Exception) -> FileError:
    """What to tell the user when a format's library fails on a file."""
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", cause):
        return truncated(int(sizes[1]), int(sizes[2]))
    if "unable to lock" in cause.lower() or "already open" in cause:
        return FileError("the file is open for writing in another program. Close it there first.")
    return FileError(
        f"the file is truncated or damaged, and is not valid {kind} ({cause}). {_AGAIN}"
    )


def truncated(size: int, declared: int) -> FileError:
    """The error for a file that is shorter than its header says."""
    return FileError(
        f"the file is truncated: it has {size:,} bytes and declares {declared:,}. {_AGAIN}"
    )


def _first_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            marks = (".zgroup", ".zattrs", "zarr.json")
            if path.suffix == ".zarr" or any((path / mark).exists() for mark in marks):
                raise FileError(
                    "this is a Zarr store, and only NWB in HDF5 is read. Export it with hdmf-zarr."
                )
            raise FileError("this is a folder. Name a recording in it.")
        if path.exists() and not path.is_file():
            raise FileError("this is a pipe or a device. Save the recording as a file first.")
        with path.open("rb") as file:
            head = file.read(512)
    except FileNotFoundError as error:
        raise FileError("there is no such file. Check its name and folder.") from error
    except OSError as error:
        raise FileError(f"the file cannot be opened: {error.strerror}.") from error
    if not head:
        raise FileError(f"the file is empty (0 bytes). {_AGAIN}")
    return head


def _refuse_wrappers(head: bytes, suffix: str) -> None:
    for mark, packer in _PACKED.items():
        if head.startswith(mark):
            raise FileError(
                f"the file is a {packer} stream. Unpack it first: {packer} -dc < FILE > UNPACKED."
            )
    if head.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise FileError(
            "the file is a placeholder for data that was not fetched. Run git lfs pull or "
            "datalad get."
        )
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise FileError("the file is a web page, not a recording. Download the recording itself.")
    if suffix in (".pkl", ".pickle"):
        raise FileError(
            "the file is a pickle, and loading one can run any code. Load it yourself and pass "
            "its signals to nwbcomp.compensate."
        )
    if suffix in (".xls", ".xlsx", ".ods"):
        raise FileError("the file is a spreadsheet. Save the sheet as CSV.")


def _zip_kind(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        raise damage("zip", error) from error
    if not any(name.endswith(".npy") for name in names):
        raise FileError("the file is a zip archive. Unpack it, and pass the recordings in it.")
    return "NumPy"
