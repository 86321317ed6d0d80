"""Formats that we know and do not read, so that a refusal can name them."""

from pathlib import Path

from nwbcomp.core.errors import FileError

_EXPORT = "Export the sweeps as NWB, ABF, Igor waves, MATLAB arrays or text."
# By their first bytes.
_SIGNATURES = {
    b"DATA": "HEKA Pulse, or PatchMaster from before bundles",
    b"TDSm": "LabVIEW's TDMS",
    b"CEDFILE": "CED Signal's CFS",
    b"CLPX": "pCLAMP 5",
    b"FTCX": "pCLAMP 5",
}
_SUFFIXES = {".ma": "an ACQ4 MetaArray", ".h5xp": "an Igor experiment in HDF5"}


def refuse_foreign(path: Path, head: bytes) -> None:
    """Raise `FileError` if the file's first bytes or its suffix tell its format."""
    names = [name for mark, name in _SIGNATURES.items() if head.startswith(mark) and b"\0" in head]
    if name := next(iter(names), _SUFFIXES.get(path.suffix.lower())):
        raise not_read_error(name)


def not_read_error(name: str) -> FileError:
    """Return the refusal of a file in the format `name`."""
    return FileError(f"the file is {name}, which is not read. {_EXPORT}")
