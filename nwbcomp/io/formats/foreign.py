"""Formats that we know and do not read, so that a refusal can name them."""

from pathlib import Path

import h5py

from nwbcomp.core.errors import FileError
from nwbcomp.io.formats.hdf5_values import member

_EXPORT = "Export the sweeps as NWB, ABF, Igor waves, MATLAB arrays or text."
# By their first bytes, and by members that their HDF5 files have.
_SIGNATURES = {
    b"DATA": "HEKA Pulse, or PatchMaster from before bundles",
    b"TDSm": "LabVIEW's TDMS",
    b"CEDFILE": "CED Signal's CFS",
    b"CLPX": "pCLAMP 5",
    b"FTCX": "pCLAMP 5",
}
_MEMBERS = {
    "header/AcquisitionSampleRate": "WaveSurfer",
    "header/Acquisition": "WaveSurfer",
    "header/VersionString": "WaveSurfer",
    "Packed Data": "an Igor experiment in HDF5",
    "info/0": "an ACQ4 MetaArray",
}
_SUFFIXES = {".ma": "an ACQ4 MetaArray", ".h5xp": "an Igor experiment in HDF5"}


def refuse_foreign(path: Path, head: bytes) -> None:
    """Raise `FileError` if the file's first bytes or its suffix tell its format."""
    names = [name for mark, name in _SIGNATURES.items() if head.startswith(mark) and b"\0" in head]
    if name := next(iter(names), _SUFFIXES.get(path.suffix.lower())):
        raise _not_read(name)


def refuse_foreign_hdf5(file: h5py.File) -> None:
    """Likewise for an HDF5 file that is not NWB."""
    if "symphonyVersion" in file.attrs:
        raise _not_read("Symphony")
    for path, name in _MEMBERS.items():
        if member(file, path) is not None:
            raise _not_read(name)
    if "header" in file and any(str(name).startswith(("sweep_", "trial_")) for name in file):
        raise _not_read("WaveSurfer")


def _not_read(name: str) -> FileError:
    return FileError(f"the file is {name}, which is not read. {_EXPORT}")
