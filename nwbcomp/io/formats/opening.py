"""Opening one file, with the file that holds its current if there is one."""

import pkgutil
import warnings
from pathlib import Path
from typing import Any

from nwbcomp.core.errors import FileError, InputError, NwbcompError
from nwbcomp.io.formats.detection import damage, detect, naming
from nwbcomp.io.formats.registry import FORMATS, FileFormat
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording


def open_file(path: Location, options: ReadOptions) -> OpenRecording:
    """Open a file and describe its sweeps, without reading their samples."""
    if (count := len(options.current_files)) > 1:
        raise InputError(
            f"There are {count} current files for one input. Give one current file for each input."
        )
    kind = FORMATS[detect(path)]
    if kind.holds_sweeps or not isinstance(path, Path):
        return read_as(kind, path, options)
    from nwbcomp.io.formats.assembly import assemble

    source, currents = read_as(kind, path, options), None
    for second in options.current_files:
        with naming(f"The current file {second.name}"):
            kind = FORMATS[detect(second)]
            if kind.holds_sweeps:
                raise FileError(
                    f"The file is {kind.name}, which holds whole sweeps. Pass it as the input."
                )
            currents = read_as(kind, second, options)
    return assemble(path, source, currents, options)


def read_as(kind: FileFormat, path: Location, options: ReadOptions) -> Any:
    """Run a format's reader, and turn any failure of its library into a `FileError`."""
    reader = pkgutil.resolve_name(kind.reader)
    try:
        # The libraries' warnings are either checked by nwbcomp itself or irrelevant to a recording.
        with warnings.catch_warnings(action="ignore"):
            return reader(path, options)
    except NwbcompError:
        raise
    except Exception as error:  # The libraries raise errors of every type for a damaged file.
        raise damage(kind.name, error) from error
