"""Reading a recording, and the results and compensators that are stored with it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import neo

from nwbcomp.compensators.adjusting import as_estimated
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration, typical_electrode
from nwbcomp.compensators.injected import for_other_sweeps
from nwbcomp.compensators.reference import known
from nwbcomp.compensators.registry import method_class
from nwbcomp.compensators.robust import Robust
from nwbcomp.core.errors import FileError, InputError, NwbcompWarning, warn
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.clamp_runs import StoredCorrection, open_any_run
from nwbcomp.io.nwb.draft import open_stored
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.inputs import References
from nwbcomp.io.nwb.nodes import COMPENSATION, RUN_TYPES
from nwbcomp.io.nwb.pathless import FileLike, locate_all
from nwbcomp.io.nwb.provenance import stored_groups
from nwbcomp.io.nwb.runs import StoredRun, named_run_groups, stored_run
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.options import ReadOptions
from nwbcomp.pipeline.blocks import add_stored
from nwbcomp.pipeline.calibrating import fit_copy
from nwbcomp.pipeline.discover import Recordings, Sources, is_folder
from nwbcomp.pipeline.results import Result, Results
from nwbcomp.voltage_clamp.result import ClampResults

# Earlier versions of the default method give standard errors that are too small for a verdict.
_FIRST_TRUSTED_VERSION = 2


def read(path: Recordings, **reading: Any) -> neo.Block:
    """Read a recording in any supported format, with the results that are stored in it.

    Parameters
    ----------
    path : path, URL, NWBFile, h5py.File or binary stream; or a list of them
        An NWB 2, ABF, HEKA, WinWCP, WinEDR, Igor, text, NumPy or MATLAB file, or any other file
        that Neo reads. A list of files, or a folder, is one cell. Its files are joined on one clock
        in the order of their start times, without any results that they hold. A URL or an open file
        must be NWB. An open file is left open and unchanged, and only the selected sweeps are
        loaded.
    **reading
        ``sweeps`` and ``electrodes`` select what is read, as in ``sweeps="0-3,noise*"``. These
        options supply what the file omits or states wrongly: ``voltage_unit``, ``current_unit``,
        ``rate``, ``time_unit``, ``voltage_channel``, ``current_channel``, ``current_file``,
        ``swap``, ``pairing``, ``encoding`` and ``decimal``. If none of them is given, a compensated
        file is read with the options of its latest run. ``insist=True`` joins files even if they
        seem to come from different cells.

    Returns
    -------
    neo.Block
        A block with a segment for each sweep, in volts and amperes. If several files were joined,
        each segment's ``file_origin`` names its file. A segment's analog signals are the raw
        voltage and the current. For each stored run, oldest first, these are followed by the
        compensated voltage and any current into the cell. The irregularly sampled signals are the
        electrode's parameters. Every signal from a run has the annotations ``run`` and
        ``compensated_by``, and the block's annotation ``runs`` describes each run. A sweep that the
        latest analysis used also has its spike train, and its stimulus as an epoch, as in
        `Results.to_block`. In voltage clamp, a run adds the corrected current and then the soma's
        true potential.

    Examples
    --------
    >>> block = nwbcomp.read("cell.nwb", sweeps="step*")
    >>> voltage, current = block.segments[0].analogsignals
    >>> len(block.segments), voltage.dimensionality.string, current.dimensionality.string
    (6, 'V', 'A')
    """
    options = ReadOptions.of(**reading)
    files = locate_all(path)
    if any(map(is_folder, files)):
        files = list(Sources.of(files, ignored=options.current_files).as_one_cell().files)
    if len(files) == 1 and not options.to_json():
        options = replace(options, **_stored_overrides(files[0]))
    with open_recording(files, options) as recording:
        block = recording.block()
        warn(recording.warnings)
        add_stored(block, recording, list(_readable_runs(recording.file)))
    return block


def read_results(path: FileLike, run: str | None = None) -> Any:
    """Read a stored run, in the form that `compensate` returns for a block.

    Parameters
    ----------
    path : path, URL or open NWB file
        An NWB file that has been compensated.
    run : str, optional
        The run's name; by default the latest in current clamp, or else in voltage clamp. Unless it
        was given a name, the first run in voltage clamp is called ``series_resistance``.

    Returns
    -------
    Results, or ClampResults for a run in voltage clamp
        The traces in volts and amperes, each with its electrode estimate and its stored verdict.

    Examples
    --------
    >>> output = nwbcomp.compensate_file("cell.nwb", sweeps="0-1").output
    >>> [(result.name, result.quality.verdict) for result in nwbcomp.read_results(output)]
    [('step_0', 'good'), ('step_1', 'good')]
    """
    with open_results(path) as file:
        groups = named_run_groups(file, run).values()
        *_, latest = [one for one in stored_groups(file, COMPENSATION) if one in groups] or groups
        stored = open_any_run(latest, References(file))
        done = [record for record in stored.sweeps if record.trace]
        skipped = [record.skipped for record in stored.sweeps if record.skipped]
        if isinstance(stored, StoredCorrection):
            return ClampResults(map(stored.load_corrected, done), skipped)
        pooled = tuple((record.electrode_name, record.name) for record in done)
        stored.recipe = replace(stored.recipe, pooled=pooled)
        return Results([result_of(stored, record) for record in done], skipped)


def load_compensator(
    path: FileLike, run: str | None = None, *, electrode: str | None = None
) -> Compensator:
    """Load the fitted method of a stored run, with its settings, to apply to other data.

    The method holds the run's calibration if there was one. Otherwise it holds the run's typical
    electrode estimate, from the window with the median resistance.

    Parameters
    ----------
    path : path, URL or open NWB file
        An NWB file that has been compensated.
    run : str, optional
        The run's name; by default the latest.
    electrode : str, optional
        The electrode to use, if the run has several.

    Returns
    -------
    Compensator
        The fitted method. `compensate` applies it without estimating the electrode again.

    Examples
    --------
    >>> output = nwbcomp.compensate_file("cell.nwb", sweeps="0-1").output
    >>> method = nwbcomp.load_compensator(output)
    >>> method.name, round(float(method.resistance_))
    ('robust', 25)
    """
    with open_run(path, run) as stored:
        method = method_of(stored)
        done = [r for r in stored.sweeps if r.electrode and r.electrode.has_resistance]
        if not done:
            raise InputError(
                "No current was injected in that run, so it holds no electrode estimate. Use "
                "another run."
            )
        names = list(dict.fromkeys(str(record.electrode_name) for record in done))
        if electrode not in names and (electrode is not None or len(names) > 1):
            raise InputError(f"The run has the electrodes {', '.join(names)}. Name one of them.")
        name = electrode or names[0]
        if calibration := stored.calibration_for(name):
            signals = [stored.raw(inputs) for _, inputs in calibration.sweeps]
            # A method with its own `fit` keeps more than the typical estimate, so it is refitted.
            if signals and type(method).fit is not Compensator.fit:
                return fit_copy(method, signals)
            method.calibration_ = Calibration(calibration.typical, signals)
            return method
        found = [r.electrode for r in done if r.electrode and str(r.electrode_name) == name]
        rates = [one.rate for one in found]
        commonest = max(dict.fromkeys(rates), key=rates.count)
        method.calibration_ = Calibration(
            typical_electrode([for_other_sweeps(e) for e in found if e.rate == commonest])
        )
        return method


@contextmanager
def open_results(path: FileLike) -> Iterator[Hdf5File]:
    """Open a file that must be NWB, for its stored runs."""
    with open_stored(path) as file:
        if file is None:
            raise FileError("The file is not NWB, so it holds no run. Compensate it first.")
        yield file


@contextmanager
def open_run(path: FileLike, name: str | None) -> Iterator[StoredRun]:
    """Yield the current-clamp run called `name`, or else the latest, while its file is open."""
    with open_results(path) as file:
        yield stored_run(file, name)


def method_of(run: StoredRun) -> Compensator:
    """Return the run's method with its settings, not fitted."""
    return method_class(run.recipe.method).from_settings(run.recipe.settings)


def result_of(run: StoredRun, record: SweepRecord, lean: bool = False) -> Result:
    """Return one compensated sweep of a run, with its stored verdict."""
    loaded, recipe = run.load(record, lean), run.recipe
    is_trusted = recipe.method == Robust.name and recipe.version >= _FIRST_TRUSTED_VERSION
    if is_trusted and not recipe.calibrated:
        loaded = replace(loaded, find_reference=known(as_estimated(loaded.electrode)))
    result = Result.of(loaded)
    if record.quality:
        result.quality = record.quality
    return result


def _stored_overrides(path: FileLike) -> dict[str, Any]:
    with open_stored(path) as file, suppress(FileError):
        if file and (groups := stored_groups(file, *RUN_TYPES)):
            return open_any_run(groups[-1], References(file)).reading.to_json()
    return {}


def _readable_runs(file: Any) -> Iterator[StoredRun]:
    """Yield the readable runs. A damaged run must not stop the user from reading the recording."""
    references = References(file)
    for group in stored_groups(file, *RUN_TYPES) if file else ():
        try:
            run = open_any_run(group, references)
            if run.sweeps:
                yield run
        except FileError as error:
            warnings.warn(f"{error} This run was left out.", NwbcompWarning, stacklevel=3)
