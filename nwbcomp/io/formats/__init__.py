"""One reader for each format, and the choice between them."""

import pkgutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

from nwbcomp.core.errors import FileError, NwbcompError
from nwbcomp.io.formats.assembly import assemble
from nwbcomp.io.formats.detection import SUFFIXES, damage, detect
from nwbcomp.io.formats.nwb import open_nwb
from nwbcomp.io.formats.source import Source
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording

__all__ = ["SUFFIXES", "is_nwb", "open_recording"]

# Each is imported, with its library, only for a file of its format.
_READERS = {
    "ABF": "abf:read_abf",
    "Igor": "igor:read_igor",
    "MATLAB": "arrays:read_matlab",
    "NumPy": "arrays:read_numpy",
    "Neo": "neo_formats:read_with_neo",
    "text": "text:read_text",
}


def is_nwb(path: str | PathLike) -> bool:
    """Whether `open_recording` would read the file as NWB, judging by its first bytes."""
    try:
        return detect(Path(path)) == "NWB"
    except FileError:
        return False


def open_recording(path: str | PathLike, options: ReadOptions | None = None) -> OpenRecording:
    """Describe the sweeps of a file in any format that is supported. The file is never changed.

    Raises
    ------
    FileError
        If the file is missing, damaged or in another format.
    InputError
        If the file leaves something open that `options` must settle, or they do not fit it.
    """
    path, options = Path(path), options or ReadOptions()
    kind = detect(path)
    with ExitStack() as on_failure:
        if kind == "NWB":
            with _as_file_error(kind):
                recording = open_nwb(path, options)
        else:
            source = _read(path, kind, options)
            recording = assemble(path, source, _second_source(options), options)
        on_failure.enter_context(recording)
        _ = recording.sweeps  # A selection that matches nothing is refused here.
        on_failure.pop_all()
    return recording


def _second_source(options: ReadOptions) -> Source | None:
    if options.current_file is None:
        return None
    try:
        kind = detect(options.current_file)
        if kind == "NWB":
            raise FileError("the file is NWB, which holds whole sweeps. Pass it as the input.")
        return _read(options.current_file, kind, options)
    except NwbcompError as error:
        raise type(error)(f"--current-file {options.current_file.name}: {error}") from error


def _read(path: Path, kind: str, options: ReadOptions) -> Source:
    reader = pkgutil.resolve_name(f"{__name__}.{_READERS[kind]}")
    # What the libraries warn about is either checked here or of no concern to a recording.
    with _as_file_error(kind), warnings.catch_warnings(action="ignore"):
        return reader(path, options)


@contextmanager
def _as_file_error(kind: str) -> Iterator[None]:
    """The formats' libraries answer a damaged file with errors of every type."""
    try:
        yield
    except NwbcompError:
        raise
    except Exception as error:
        raise damage(kind, error) from error
