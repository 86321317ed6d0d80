"""Opening a recording, whatever its format. The formats are listed in `registry`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from nwbcomp.io.cell import Cell
from nwbcomp.io.formats.opening import open_file
from nwbcomp.io.formats.registry import SUFFIXES
from nwbcomp.io.nwb.pathless import locate_all
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording

__all__ = ["SUFFIXES", "open_recording"]


def open_recording(source: Any, options: ReadOptions | None = None) -> OpenRecording:
    """Describe the sweeps of a file in any format, or of several files as one recording.

    Several files are put in the order of their start times and on one clock, and `options` selects
    among all their sweeps. If `source` is a `Cell`, a file that cannot be read is left out with a
    warning. No file is ever changed.

    Raises
    ------
    FileError
        If a file is missing, damaged or in another format.
    InputError
        If `options` lacks something that a file does not state, if `options` does not fit a file,
        or if the files are clearly not from one cell.
    """
    options = options or ReadOptions()
    is_cell = isinstance(source, Cell)
    cell = source if is_cell else Cell("", Path(), tuple(locate_all(source)))
    if len(cell.files) == 1 and not is_cell:
        recording = open_file(cell.files[0], options)
    else:
        from nwbcomp.io.formats.cell_files import open_files

        recording = open_files(cell, options, past_faults=is_cell)
    with ExitStack() as on_failure:
        on_failure.enter_context(recording)
        _ = recording.sweeps  # A selection that matches nothing is refused here.
        on_failure.pop_all()
    return recording
