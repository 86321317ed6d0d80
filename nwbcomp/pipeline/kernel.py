"""Choosing the electrode kernel that a file exports to acquisition software."""

from nwbcomp.compensators.aec import AEC
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.draft import open_stored
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.nwb.runs import stored_runs
from nwbcomp.io.options import ReadOptions
from nwbcomp.pipeline.reading import load_compensator


def electrode_of(path: Location, run: str | None, reading: ReadOptions) -> Electrode:
    """Return the typical electrode estimate of the stored `run`, or of the latest run of AEC.

    If the file has no such run, or `reading` selects sweeps or units, AEC is fitted to the file.
    """
    asks_for_fit = reading.sweeps is not None or bool(reading.to_json())
    if run is not None and asks_for_fit:
        raise InputError(
            "A stored run has its own sweeps and units. Leave out either those options or `run=`."
        )
    if run is None and not asks_for_fit:
        with open_stored(path) as file:
            runs = [] if file is None else stored_runs(file)
            run = next((r.name for r in reversed(runs) if r.recipe.method == AEC.name), None)
    if run is not None:
        return load_compensator(path, run, electrode=_named_electrode(path, reading)).electrode_
    with open_recording(path, reading) as recording:
        block = recording.block()
        warnings = [text for sweep in recording.sweeps for text in sweep.warnings]
        return AEC().fit(block).electrode_.warned(*recording.warnings, *warnings)


def _named_electrode(path: Location, reading: ReadOptions) -> str | None:
    if reading.electrodes is None:
        return None
    with open_recording(path, reading) as recording:
        names = {sweep.electrode for sweep in recording.sweeps}
    if len(names) != 1:
        raise InputError(f"{len(names)} electrodes are selected. Select one with `electrodes=`.")
    return names.pop()
