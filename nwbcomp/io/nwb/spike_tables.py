"""The latest analysis's spikes and steps in NWB's own types, where other programs look for them.

These tables repeat what the analysis holds, so the next analysis replaces them. Each description
ends in a checksum of its table. A table that another program has changed, or builds on, is never
replaced.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from nwbcomp.core.units import Array
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb import hdf5
from nwbcomp.io.nwb.hdf5_files import writable
from nwbcomp.io.nwb.hdf5_values import child, link_target, text_attribute
from nwbcomp.io.nwb.nodes import MODULE, Columns, Data, column, texts, with_index
from nwbcomp.io.nwb.values import read_array

_RESULTS = f"processing/{MODULE}"
_UNITS, _STEPS = "units", "current_steps"
# pynapple finds a table by its bare name, so this name must differ from the file's own table.
_BESIDE_OWN_UNITS = "intracellular_units"
_CHECKSUM = " Its checksum for nwbcomp is "  # This is parsed on reading, and must not change.
# Sweeps that adjoin can seem to overlap by this much, where times are stored in single precision.
_ROUNDING_S = 1e-3
# This pause precedes a sweep that is moved, so that no burst seems to span two sweeps.
_PAUSE_S = 1.0
_MOVED = (
    "Sweeps of one electrode overlap according to the times that the file states, so they are "
    f"placed one after another, {_PAUSE_S:g} s apart. The time between them is not the true one."
)
_STEP_COLUMNS = {
    "start_time": "The step's onset, in seconds.",
    "stop_time": "The step's end, in seconds.",
    # In amperes, pynapple would print every level as 0.
    "amplitude_pA": "The step's level in picoamperes, relative to the holding current.",
    "sweep": "The name of the sweep.",
    "electrode": "The name of the intracellular electrode.",
    "qc_passed": "Whether the sweep passed quality control.",
    "condition": "The condition in which the sweep was recorded, from the manifest.",
    "shift": "The time that was added to the times of the sweep's traces, in seconds.",
}


@dataclass(frozen=True, eq=False)
class Observations:
    """The results of an analysis, in SI units on the recording's clock.

    Attributes
    ----------
    spikes, sweeps, steps : pandas.DataFrame
        The analysis's tables.
    recorded : mapping
        The start and the end of each stretch without missing samples, by the sweep's name.
    used : list of str
        The sweeps that were not excluded.
    resolution : float
        The shortest time between two samples.
    """

    spikes: pd.DataFrame
    sweeps: pd.DataFrame
    steps: pd.DataFrame
    recorded: Mapping[str, Array]
    used: list[str]
    resolution: float


def replace_spike_tables(path: Path, found: Observations, analysis: str) -> list[str]:
    """Replace the earlier spike tables in a temporary file with those of `analysis`.

    Return any warnings. NWB's best practices allow no empty table, so a table is written only if
    there is a spike or a step for it.
    """
    sweeps = _place_sweeps(found)
    origin = f" The values are from the analysis {_RESULTS}/{analysis}."
    origin += f" {_MOVED}" if "shift" in sweeps else ""
    with writable(path, "r+") as (file, _):
        warnings = _remove_earlier(file)
        tables = [_units(found, sweeps)] if len(found.spikes) else []
        tables += _steps(found, sweeps)
        for table in tables:
            parent, name = _place_table(file, table)
            written = hdf5.write(parent, replace(table, name=name))
            about = table.attributes["description"] + origin
            written.attrs["description"] = f"{about}{_CHECKSUM}{_checksum(written, about)}."
    if tables and "shift" in sweeps:
        warnings.append(
            "Sweeps of one electrode have times that overlap in the file, so the Units table and "
            "the intervals place them one after another. Their column shift gives the seconds "
            "that were added."
        )
    return warnings


def _place_sweeps(found: Observations) -> pd.DataFrame:
    """Return the used sweeps by name in order of time, with a column ``shift`` if any is moved.

    Many converters start every sweep at zero. Superimposed, their spikes would make one train with
    a false rate and false intervals.
    """
    sweeps = found.sweeps.set_index("sweep").sort_values("start", kind="stable")
    ends: dict[str, float] = {}
    shifts = []
    for name, electrode, start in sweeps[["electrode", "start"]].itertuples():
        overlap = ends.get(electrode, -np.inf) - start
        shifts.append(overlap + _PAUSE_S if overlap > _ROUNDING_S else 0.0)
        ends[electrode] = found.recorded[name].max(initial=start) + shifts[-1]
    sweeps = sweeps.assign(shift=shifts)[sweeps.index.isin(found.used)]
    return sweeps if sweeps["shift"].any() else sweeps.drop(columns="shift")


def _units(found: Observations, sweeps: pd.DataFrame) -> Columns:
    shifts = sweeps.get("shift", pd.Series(0.0, sweeps.index))
    peaks = found.spikes["peak_time"] + found.spikes["sweep"].map(shifts)
    electrodes = [
        one for one in found.sweeps["electrode"].unique() if one in sweeps["electrode"].array
    ]
    times, intervals, owners = [], [], []
    for electrode in electrodes:
        names = sweeps.index[sweeps["electrode"] == electrode]
        spans = np.concatenate([found.recorded[name] + shifts[name] for name in names])
        spans[:-1, 1] = np.minimum(spans[:-1, 1], spans[1:, 0])
        times.append(np.sort(peaks[found.spikes["electrode"] == electrode]))
        intervals.append(spans)
        owners.append([name for name in names for _ in found.recorded[name]])

    def ragged(name: str, rows: list[Any], description: str, **more: float) -> list[Data]:
        about = {"description": description, **more}
        return with_index(Data("VectorData", name, about, data=np.concatenate(rows)), rows)

    columns = [
        *ragged(
            "spike_times",
            times,
            "The time of each spike's peak, in seconds.",
            resolution=found.resolution,
        ),
        *ragged(
            "obs_intervals",
            intervals,
            "The start and end of each analysed stretch without missing samples, in seconds.",
        ),
        column("electrode", texts(electrodes), _STEP_COLUMNS["electrode"]),
        *ragged("sweep", list(map(texts, owners)), "The name of each observed interval's sweep."),
    ]
    if "shift" in sweeps:
        rows = [shifts[names].to_numpy() for names in owners]
        columns += ragged(
            "shift", rows, "The time that was added to each observed interval, in seconds."
        )
    about = {"description": "The spikes in the compensated traces, with a unit for each electrode."}
    return Columns("Units", _UNITS, about, children=columns, rows=len(electrodes))


def _steps(found: Observations, sweeps: pd.DataFrame) -> Iterator[Columns]:
    """Yield a table per electrode, since pynapple joins intervals that overlap even slightly."""
    steps = found.steps.join(sweeps.filter(["qc_passed", "shift"]), on="sweep")
    shift = steps.get("shift", 0.0)
    steps = steps.assign(start_time=steps["start"] + shift, stop_time=steps["stop"] + shift)
    steps["amplitude_pA"] = steps["amplitude"] * 1e12
    for electrode, own in steps.sort_values("start_time").groupby("electrode"):
        own = own.assign(stop_time=np.fmin(own["stop_time"], own["start_time"].shift(-1)))
        columns = [
            column(name, values if values.dtype.kind in "fb" else texts(values), description)
            for name, description in _STEP_COLUMNS.items()
            if name in own
            for values in [own[name].infer_objects().to_numpy()]
        ]
        name = f"{_STEPS}_{electrode}" if found.sweeps["electrode"].nunique() > 1 else _STEPS
        about = {"description": "The square steps of current that last 50 ms or more."}
        yield Columns("TimeIntervals", name, about, children=columns, rows=len(own))


def _place_table(file: h5py.File, table: Columns) -> tuple[h5py.Group, str]:
    """Return the group and the name for a table: NWB's own place, unless that is taken."""
    taken = [name for group in _homes(file) for name in group]
    if table.type == "Units" and _UNITS not in taken:
        return file, _UNITS
    is_at_home = table.type != "Units" and not link_target(file, "intervals")
    name = free_name(_BESIDE_OWN_UNITS if table.type == "Units" else table.name, taken)
    return file.require_group("intervals" if is_at_home else _RESULTS), name


def _homes(file: h5py.File) -> list[h5py.Group]:
    """Return the groups in which NWB files keep their units and their intervals."""
    groups = {group.name: group for group in _subgroups(file)}
    modules = _subgroups(groups["/processing"])
    return [file, *modules, *(groups[k] for k in ("/intervals", "/analysis") if k in groups)]


def _subgroups(group: h5py.Group) -> list[h5py.Group]:
    """Return the groups that are stored in `group` itself, and not merely linked from it."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [group[name] for name in names if group.get(name, getclass=True) is h5py.Group]


def _remove_earlier(file: h5py.File) -> list[str]:
    """Delete nwbcomp's unchanged tables, and return a warning for each one that must be kept."""
    earlier = [
        table
        for group in _homes(file)
        for table in _subgroups(group)
        if _CHECKSUM in text_attribute(table, "description")
    ]
    warnings, needed = [], _referenced(file) if earlier else set()
    for table in earlier:
        about, _, stated = text_attribute(table, "description").rpartition(_CHECKSUM)
        if stated == f"{_checksum(table, about)}." and table.id not in needed:
            del file[table.name]
        else:
            warnings.append(
                f"Another program has changed or used the table {table.name.lstrip('/')} of an "
                "earlier analysis, so it is kept as it is. Delete it if it is not needed."
            )
    return warnings


def _checksum(table: h5py.Group, description: str) -> str:
    """Return a digest of a table's values, which exporting the file does not change."""
    digest = hashlib.sha256(description.encode())
    for name in sorted(table):
        member = child(table, name)
        values = read_array(member).tolist() if isinstance(member, h5py.Dataset) else None
        digest.update(ascii((name, values)).encode())
    return digest.hexdigest()[:16]


def _referenced(file: h5py.File) -> set[Any]:
    """Return the ids of the objects that a link or a table's region leads to."""
    found = set()

    def note(name: str, link: Any) -> None:
        target = None if isinstance(link, h5py.ExternalLink) else file.get(name)
        if isinstance(link, h5py.SoftLink) and target is not None:
            found.add(target.id)
        elif isinstance(target, h5py.Dataset) and (table := target.attrs.get("table")) is not None:
            found.update([file[table].id] if isinstance(table, h5py.Reference) and table else [])

    file.visititems_links(note)
    return found
