"""`compensate_file`: the user's arguments checked, and the output drafted."""

import os
from dataclasses import replace
from typing import Any

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.clamp import unused_tests
from nwbcomp.core.errors import FileError, warn
from nwbcomp.io.cell import Cell
from nwbcomp.io.destination import Destination
from nwbcomp.io.formats.file_pairs import pair_files
from nwbcomp.io.store.draft import drafting
from nwbcomp.pipeline.cells import one_cell
from nwbcomp.pipeline.compensation import add_run
from nwbcomp.pipeline.planning import Paths, Task, as_paths, is_folder, plan_cells
from nwbcomp.pipeline.request import Progress
from nwbcomp.pipeline.request import Request
from nwbcomp.pipeline.summary import FileSummary


def compensate_file(
    source: Paths,
    output: str | os.PathLike[str] | None = None,
    method: str | Compensator = "robust",
    *,
    in_place: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> FileSummary:
    """Compensate a recording's sweeps, and store the result with the recording as NWB.

    The output appears whole or not at all. Memory follows the longest sweep, not the file.

    Parameters
    ----------
    source : path, or paths
        An NWB file, which is copied and added to; or any other format that `read` takes. A list of
        files, or a folder, is one cell: they are joined as by `read`, but one that cannot be read
        is left out with a warning.
    output : path, optional
        A file or a folder. By default, ``<name>_compensated.nwb`` beside the source.
    method : str or Compensator
        A method's name, or an instance with settings. A fitted one is applied and not refitted.
    in_place : bool
        Add to the source itself, beside any earlier run.
    overwrite : bool
        Replace an existing output.
    progress : callable, optional
        Called as ``progress(done, total)``.
    **options
        ``calibration``: another file, or sweeps of this one such as ``"0-2"``, to fit on; the fit
        is applied to all the sweeps. ``calibration_sweeps``: which sweeps of that file.
        ``name``: what to call the run; by default ``compensation``, numbered if that is taken.
        ``junction_potential``, ``holding_current``, ``bridge_balance`` and ``tolerance``:
        quantities, as for `compensate`. And those of `read`, such as ``sweeps``.

    Returns
    -------
    FileSummary
        The `output`, and each sweep's status, resistance in megaohms, verdict and warnings.

    Raises
    ------
    FileError
        If the source cannot be read, or the output exists or cannot be written.
    EstimationError
        If no sweep can be compensated. Nothing is written then.

    Warns
    -----
    NwbcompWarning
        For each distinct warning, and each sweep in current clamp that is skipped.

    Examples
    --------
    >>> summary = nwbcomp.compensate_file("cell.nwb", sweeps="0-1")
    >>> summary.output.name, [round(sweep.resistance_MOhm) for sweep in summary.sweeps]
    ('cell_compensated.nwb', [25, 25])
    """
    destination, request = Destination(output, in_place, overwrite), Request.of(method, **options)
    paths = as_paths(source)
    if isinstance(source, str | os.PathLike) and not is_folder(paths[0]):
        task = Task(pair_files(paths, request.reading)[0], destination)
    else:
        (task,) = plan_cells([one_cell(paths, request.side_files)], destination)
    summary = run_task(task, request, progress)
    texts = [*summary.warnings, *unused_tests(summary.membrane_tests)]
    for sweep in (sweep for sweep in summary.sweeps if not sweep.is_clamped):
        texts += [f"{sweep.name} was skipped: {sweep.reason}"] if sweep.reason else sweep.warnings
    warn(texts)
    return summary


def run_task(task: Task, request: Request, progress: Progress | None = None) -> FileSummary:
    """`compensate_file`, with its arguments checked and without its warnings."""
    source, destination, output = task.source, task.destination, task.output
    inputs = [path for path in (*task.files, *request.side_files) if path.exists()]
    if not destination.in_place and output.exists() and any(map(output.samefile, inputs)):
        raise FileError(f"the output {output} is one of the inputs. Name another file.")
    request = request_for(task, request)
    with drafting(source, destination, "compensated") as draft:
        return add_run(source, draft, request, progress)


def request_for(task: Task, request: Request) -> Request:
    """What a `request` for a whole batch means for one of its tasks."""
    if isinstance(task.given, Cell):
        return request.for_cell(task.given)
    return replace(request, reading=task.given.reading(request.reading))
