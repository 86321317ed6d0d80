"""The input formats. To add one, write a module with a reader, and register it at the end."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nwbcomp.io.nwb.hdf5_files import is_hdf5


@dataclass(frozen=True)
class FileFormat:
    """A file format: how it is recognised, and which function reads it.

    A file is tried against all `signatures` first, then all `recognises`, then all `suffixes`.

    Attributes
    ----------
    reader : str
        The reader as ``module:function``, imported only for a file of this format. The function
        takes a path and the `ReadOptions`, and returns a `Source`.
    suffixes : tuple of str
        The format's suffixes, in lower case. A search of a folder takes files that have one.
    shared_suffixes : tuple of str
        Suffixes that other formats use too. A search of a folder takes such a file only if it has
        one of the `signatures`.
    signatures : tuple of bytes
        The bytes that a file of this format may begin with.
    recognises : callable
        A function of a path and the file's first bytes that returns whether it has this format.
    trusts_suffix : bool
        Whether a file that matches only by its suffix is read. If not, it is refused as misnamed.
    holds_sweeps : bool
        Whether the format pairs voltages with currents itself, so that the reader returns an
        `OpenRecording` and there are no channels to choose.
    companions : str
        A ``module:function``, if other files may be read along with a file of this format. The
        function takes a path, and returns the companion files that exist.
    """

    name: str
    reader: str
    suffixes: tuple[str, ...]
    shared_suffixes: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()
    recognises: Callable[[Path, bytes], bool] = lambda path, head: False
    trusts_suffix: bool = True
    holds_sweeps: bool = False
    companions: str = ""


FORMATS: dict[str, FileFormat] = {}
BY_SUFFIX: dict[str, FileFormat] = {}
#: The suffixes of the files that a search of a folder takes.
SUFFIXES = BY_SUFFIX.keys()
#: The format of a file that matches no other format.
FALLBACK = "Neo"
ZIP_SIGNATURE = b"PK\x03\x04"


def register(name: str, reader: str, suffixes: tuple[str, ...], **details: Any) -> None:
    """Add a `FileFormat`."""
    FORMATS[name] = FileFormat(name, reader, suffixes, **details)
    BY_SUFFIX.update(dict.fromkeys(suffixes, FORMATS[name]))


def is_taken_from_folder(path: Path) -> bool:
    """Return whether a file that was found in a folder should be tried as a recording."""
    if (suffix := path.suffix.lower()) in SUFFIXES:
        return True
    marks = [
        m for kind in FORMATS.values() if suffix in kind.shared_suffixes for m in kind.signatures
    ]
    with suppress(OSError):
        if marks and path.is_file():
            with path.open("rb") as file:
                return file.read(max(map(len, marks))).startswith(tuple(marks))
    return False


def _is_hdf5(path: Path, head: bytes) -> bool:
    """Accept any HDF5 file but Neo's NIX, since the NWB reader says what such a file lacks."""
    return is_hdf5(path, head) and path.suffix.lower() != ".nix"


def _is_text(path: Path, head: bytes) -> bool:
    """Accept suffixes that notes use too. Such files are read only when the user names them."""
    if path.suffix.lower() in ("", ".dat"):
        return not re.search(rb"[\x00-\x08]", head)
    return path.suffix.lower() in (".txt", ".asc", ".tab", ".text", ".prn")


register(
    "NWB",
    "nwbcomp.io.nwb.reader:open_nwb",
    (".nwb",),
    recognises=_is_hdf5,
    trusts_suffix=False,
    holds_sweeps=True,
    companions="nwbcomp.io.nwb.copying:find_linked_files",
)
register(
    "ABF",
    "nwbcomp.io.formats.abf:read_abf",
    (".abf",),
    signatures=(b"ABF ", b"ABF2"),
    trusts_suffix=False,
    companions="nwbcomp.io.formats.abf:find_stimulus_files",
)
register(
    "HEKA",
    "nwbcomp.io.formats.heka.reader:read_heka",
    (),
    shared_suffixes=(".dat",),
    signatures=(b"DAT1\0", b"DAT2\0"),
    companions="nwbcomp.io.formats.heka.records:find_tree_files",
)
register("WinWCP", "nwbcomp.io.formats.strathclyde:read_wcp", (".wcp",))
register("WinEDR", "nwbcomp.io.formats.strathclyde:read_edr", (".edr",))
register("Igor", "nwbcomp.io.formats.igor:read_igor", (".ibw", ".pxp"))
register("text", "nwbcomp.io.formats.text:read_text", (".csv", ".tsv", ".atf"), recognises=_is_text)
register(
    "NumPy",
    "nwbcomp.io.formats.arrays:read_numpy",
    (".npy", ".npz"),
    signatures=(b"\x93NUMPY", ZIP_SIGNATURE),
    trusts_suffix=False,
)
register("MATLAB", "nwbcomp.io.formats.arrays:read_matlab", (".mat",), signatures=(b"MATLAB",))
register(FALLBACK, "nwbcomp.io.formats.neo_formats:read_with_neo", (".axgd", ".axgx", ".smr"))
