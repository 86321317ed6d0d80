"""`compensate_file`: the user's arguments checked, and the output drafted."""

import os
from pathlib import Path
from typing import Any

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.errors import FileError, warn
from nwbcomp.io.destination import Destination
from nwbcomp.io.store.draft import drafting
from nwbcomp.workflows.compensation import add_run
from nwbcomp.workflows.progress import Progress
from nwbcomp.workflows.request import Request
from nwbcomp.workflows.summary import FileSummary


def compensate_file(
    source: str | os.PathLike[str],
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
    source : path
        An NWB file, which is copied and added to; or any other format that `read` takes.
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
        For each distinct warning, and each skipped sweep.

    Examples
    --------
    >>> summary = nwbcomp.compensate_file("cell.nwb", sweeps="0-1")
    >>> summary.output.name, [round(sweep.resistance_MOhm) for sweep in summary.sweeps]
    ('cell_compensated.nwb', [25, 25])
    """
    destination = Destination(output, in_place, overwrite)
    summary = run_request(Path(source), destination, Request.of(method, **options), progress)
    texts = list(summary.warnings)
    for sweep in summary.sweeps:
        texts += [f"{sweep.name} was skipped: {sweep.reason}"] if sweep.reason else sweep.warnings
    warn(texts)
    return summary


def run_request(
    source: Path, destination: Destination, request: Request, progress: Progress | None = None
) -> FileSummary:
    """`compensate_file`, with its arguments checked and without its warnings."""
    output = destination.path_for(source)
    if (
        not destination.in_place
        and output.exists()
        and any(map(output.samefile, request.side_files))
    ):
        raise FileError(f"the output {output} is one of the inputs. Name another file.")
    with drafting(source, destination, "compensated") as draft:
        return add_run([source], draft, request, progress)
