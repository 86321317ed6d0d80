"""One reader for each format, and the choice between them."""

from os import PathLike
from pathlib import Path

from nwbcomp.io.options import ReadOptions
from nwbcomp.io.readers.nwb import open_nwb
from nwbcomp.io.recording import Recording

SUFFIXES = frozenset({".nwb"})


def is_nwb(path: str | PathLike) -> bool:
    """Whether the file is read as NWB."""
    return Path(path).suffix.lower() == ".nwb"


def open_recording(path: str | PathLike, options: ReadOptions | None = None) -> Recording:
    """Describe the sweeps of a file."""
    return open_nwb(Path(path), options or ReadOptions())
