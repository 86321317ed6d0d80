"""Opening a recording, whatever its format. The formats are listed in `registry`."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from nwbcomp.core.errors import FileError, InputError, NwbcompError
from nwbcomp.io.formats.detection import damage, detect, naming
from nwbcomp.io.formats.registry import FORMATS, SUFFIXES, FileFormat
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording

__all__ = ["SUFFIXES", "open_recording"]


def open_recording(
    path: str | PathLike | Sequence[str | PathLike], options: ReadOptions | None = None
) -> OpenRecording:
    """Describe the sweeps of a file in any format, or of several files as one recording.

    Several files are put in the order of their start times and on one clock, and `options` selects
    among all their sweeps. No file is ever changed.

    Raises
    ------
    FileError
        If a file is missing, damaged or in another format.
    InputError
        If a file leaves something open that `options` must settle, or they do not fit it.
    """
    paths = [Path(path)] if isinstance(path, str | PathLike) else [Path(one) for one in path]
    options = options or ReadOptions()
    recording = _open_file(paths[0], options) if len(paths) == 1 else _open_files(paths, options)
    with ExitStack() as on_failure:
        on_failure.enter_context(recording)
        _ = recording.sweeps  # A selection that matches nothing is refused here.
        on_failure.pop_all()
    return recording


def _open_files(paths: list[Path], options: ReadOptions) -> OpenRecording:
    from nwbcomp.io.formats.joining import join

    if not paths:
        raise InputError("there are no files to read. Name at least one.")
    for_each = replace(options, sweeps=None, electrodes=None, metadata={})
    parts: list[OpenRecording] = []
    with ExitStack() as stack:
        for path in paths:
            with naming(path.name):
                part = stack.enter_context(_open_file(path, for_each))
                if any(path.samefile(other.path) for other in parts):
                    raise InputError("the file is named twice. Name each once.")
            parts.append(part)
        recording = join(parts, options)
        recording.release = stack.pop_all().close
    return recording


def _open_file(path: Path, options: ReadOptions) -> OpenRecording:
    kind = FORMATS[detect(path)]
    if kind.holds_sweeps:
        return _read(path, kind, options)
    from nwbcomp.io.formats.assembly import assemble

    source, currents = _read(path, kind, options), None
    if options.current_file is not None:
        with naming(f"--current-file {options.current_file.name}"):
            kind = FORMATS[detect(options.current_file)]
            if kind.holds_sweeps:
                raise FileError(
                    f"the file is {kind.name}, which holds whole sweeps. Pass it as the input."
                )
            currents = _read(options.current_file, kind, options)
    return assemble(path, source, currents, options)


def _read(path: Path, kind: FileFormat, options: ReadOptions) -> Any:
    reader = kind.load_reader()
    try:
        # What the libraries warn about is either checked here or of no concern to a recording.
        with warnings.catch_warnings(action="ignore"):
            return reader(path, options)
    except NwbcompError:
        raise
    except Exception as error:  # The libraries answer a damaged file with errors of every type.
        raise damage(kind.name, error) from error
