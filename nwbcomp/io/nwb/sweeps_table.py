"""A run's table, with a row for each sweep: writing it, and reading it back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from nwbcomp.analysis.quality import FIGURES, Quality
from nwbcomp.core.causes import SkipCause
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.result import TOLERANCE, Compensation
from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.io.nwb.inputs import Inputs, References, StoredInputs
from nwbcomp.io.nwb.nodes import Columns, Data, Stretch, column, ragged_column, texts
from nwbcomp.io.nwb.remarks import REMARK_LISTS, list_remarks, read_remarks, recover
from nwbcomp.io.nwb.tracks import read_track, windows_of
from nwbcomp.io.nwb.values import children, read_array, read_list
from nwbcomp.io.recording import SeriesSlice
from nwbcomp.voltage_clamp.result import CLAMP_FIGURES, ClampResult

_FIGURE = "check_"
_DESCRIPTIONS = {
    "sweep": "The sweep's name.",
    "electrode": "The name of the sweep's electrode.",
    "status": "The outcome: compensated, unchanged (no voltage drop to remove) or skipped.",
    "reason": "The reason why the sweep was skipped, or empty if it was not.",
    "skip_cause": (
        "The category of the reason for skipping the sweep, as a fixed word for programs."
    ),
    "verdict": (
        "The verdict on the result. In current clamp it is good if the residual error is shown to "
        "be within check_tolerance, and bad if it is over twice that. In voltage clamp it is good "
        "if the current is within 10%, and bad if the cell escaped the clamp or the current was "
        "clipped. Otherwise it is doubtful."
    ),
    "verdict_reasons": "The reasons why the verdict is not good, and what would resolve them.",
    "resistance": (
        "The median electrode resistance that was subtracted, in ohms; NaN if the sweep was "
        "skipped or no current flowed."
    ),
    "resistance_error": "The median standard error of the electrode resistance, in ohms.",
    "jumps": (
        "The times at which the electrode changed suddenly, in seconds from the sweep's first "
        "sample."
    ),
    "warnings": "The reasons to doubt the electrode estimate.",
    "notes": "Facts about the electrode estimate that cast no doubt on it.",
    "warning_topics": "The topic of each warning, as a fixed word for programs.",
    "note_topics": "The topic of each note, as a fixed word for programs.",
    "compensated": "The samples of the compensated trace.",
    "response": "The recorded samples: a voltage in current clamp, a current in voltage clamp.",
    "stimulus": "The samples of the stored current, or of the voltage command.",
    "response_sha256": "The SHA-256 of the response's unscaled samples as little-endian float64.",
    "stimulus_sha256": "The SHA-256 of the stimulus's unscaled samples as little-endian float64.",
    "pool": (
        "The number of the sweep's pool. Sweeps with the same pool number and sampling rate were "
        "estimated together."
    ),
    "track": "The name of the ElectrodeTrack (the electrode's time course) that covers this sweep.",
    "first_window": "The index of this sweep's first estimation window in its ElectrodeTrack.",
    "window_count": "The number of this sweep's estimation windows in its ElectrodeTrack.",
}


@dataclass(frozen=True, eq=False)
class SweepRecord:
    """The facts that a run stores about one sweep, apart from its traces, in SI units.

    Attributes
    ----------
    reason, skip_cause : optional
        Why the sweep was skipped, in which case it has no `electrode`.
    verdict, quality_reasons, quality_figures
        The outcome of the independent checks, if they were made.
    group : int
        A number shared by sweeps that were estimated together. The table's column is ``pool``.
    inputs, trace : optional
        For a sweep that was read from a file, where its raw and its compensated samples are.
    """

    name: str
    electrode_name: str | None = None
    reason: str | None = None
    skip_cause: SkipCause | None = None
    electrode: Electrode | None = None
    start: float = np.nan
    duration: float = np.nan
    verdict: str | None = None
    quality_reasons: tuple[str, ...] = ()
    quality_figures: Mapping[str, float] = field(default_factory=dict)
    group: int = 0
    inputs: StoredInputs | None = None
    trace: SeriesSlice | None = None

    @classmethod
    def of(cls, result: Compensation | ClampResult, quality: Quality, group: int) -> "SweepRecord":
        """Return the record of a compensated sweep, which must have a name."""
        return cls(
            str(result.name),
            result.electrode_name,
            electrode=result.electrode,
            start=start_of(result.voltage),
            duration=len(result.voltage) / rate_of(result.voltage),
            verdict=quality.verdict,
            quality_reasons=tuple(quality.reasons),
            quality_figures=dict(quality.figures),
            group=group,
        )

    @classmethod
    def of_skipped(cls, skip: Skipped, group: int = 0) -> "SweepRecord":
        """Return the record of a skipped sweep, which must have a name."""
        return cls(str(skip.name), skip.electrode_name, skip.reason, skip.cause, group=group)

    @property
    def quality(self) -> Quality | None:
        """The verdict and its checks, as they were stored."""
        figures = dict.fromkeys(FIGURES, np.nan) | dict(self.quality_figures)
        return Quality(self.verdict, self.quality_reasons, figures) if self.verdict else None

    @property
    def skipped(self) -> Skipped | None:
        """Why the sweep was skipped, if it was."""
        if self.skip_cause is None:
            return None
        return Skipped(str(self.reason), self.name, self.electrode_name, self.skip_cause)

    @property
    def status(self) -> str:
        """The outcome: ``compensated``, ``unchanged`` (no voltage drop) or ``skipped``."""
        if self.electrode is None:
            return "skipped"
        return "compensated" if self.electrode.has_resistance else "unchanged"

    @property
    def resistance(self) -> float:
        """The median resistance over the sweep's windows, or NaN if the sweep was skipped."""
        return float(np.median(self.electrode.resistance)) if self.electrode else np.nan

    @property
    def resistance_error(self) -> float:
        """The median standard error of the resistance, or NaN if there is none."""
        return float(np.median(self.electrode.resistance_error)) if self.electrode else np.nan

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result."""
        return self.electrode.warnings if self.electrode else ()


@dataclass(eq=False)
class Row:
    """A record that is about to be written, with the locations of its traces and its track."""

    record: SweepRecord
    inputs: Inputs
    trace: Stretch | None = None
    track: str = ""
    first_window: int = 0


def sweeps_table(rows: Sequence[Row]) -> Columns:
    """Return the table for `rows`, of which at least one must have a compensated or raw trace."""
    records = [row.record for row in rows]
    electrodes = [record.electrode for record in records]
    # A reference cannot be empty, so NWB's convention is any series with a count of -1.
    nowhere = next((-1, -1, one[2]) for row in rows if (one := row.trace or row.inputs.response))

    def text(name: str, values: Sequence[str | None]) -> list[Data]:
        return [column(name, texts(value or "" for value in values), _DESCRIPTIONS[name])]

    def numbers(name: str, values: Sequence[float]) -> list[Data]:
        made = column(name, np.array(values), _DESCRIPTIONS[name])
        return [] if np.isnan(values).all() and name != "resistance" else [made]

    def lists(name: str, values: Sequence[Any]) -> list[Data]:
        return ragged_column(name, values, _DESCRIPTIONS[name])

    def stretches(name: str, values: Sequence[Stretch | None]) -> list[Data]:
        data = [value or nowhere for value in values]
        return [Data("TraceReferences", name, {"description": _DESCRIPTIONS[name]}, data=data)]

    verdicts = [record.verdict for record in records]
    causes = [record.skip_cause for record in records]
    remarks = list(map(list_remarks, electrodes))
    columns = [
        *text("sweep", [record.name for record in records]),
        *text("electrode", [record.electrode_name for record in records]),
        *text("status", [record.status for record in records]),
        *text("reason", [record.reason for record in records]),
        *(text("skip_cause", causes) if any(causes) else []),
        *numbers("resistance", [record.resistance for record in records]),
        *numbers("resistance_error", [record.resistance_error for record in records]),
        *(text("verdict", verdicts) if any(verdicts) else []),
        *lists("verdict_reasons", [record.quality_reasons for record in records]),
        *(data for name in REMARK_LISTS for data in lists(name, [one[name] for one in remarks])),
        *lists("jumps", [e.jumps.astype(float) if e else () for e in electrodes]),
    ]
    for name in dict.fromkeys(name for record in records for name in record.quality_figures):
        figures = [float(record.quality_figures.get(name, np.nan)) for record in records]
        unit, description = (FIGURES | CLAMP_FIGURES)[name]
        if not np.isnan(figures).all():
            columns.append(column(_FIGURE + name, np.array(figures), description, unit))
    columns += [
        *stretches("compensated", [row.trace for row in rows]),
        *stretches("response", [row.inputs.response for row in rows]),
        *stretches("stimulus", [row.inputs.stimulus for row in rows]),
        *text("response_sha256", [row.inputs.checksums[0] for row in rows]),
        *text("stimulus_sha256", [row.inputs.checksums[1] for row in rows]),
        *numbers("pool", [record.group for record in records]),
        *text("track", [row.track for row in rows]),
        *numbers("first_window", [row.first_window for row in rows]),
        *numbers("window_count", [len(e.times) if e else 0 for e in electrodes]),
    ]
    about = {"description": "The outcome of each sweep: whether it was compensated, and how well."}
    return Columns("CompensationSweepsTable", "sweeps", about, children=columns, rows=len(rows))


def read_records(run: h5py.Group, references: References) -> list[SweepRecord]:
    """Return the records of a stored run's sweeps."""
    table = run["sweeps"]
    count = len(table["sweep"])
    columns: dict[str, Sequence[Any]] = {
        name: references.stretches(table[name]) for name in ("compensated", "response", "stimulus")
    }
    for name in table.keys() - columns.keys():
        if name in _DESCRIPTIONS or name.startswith(_FIGURE):
            columns[name] = _cells(table, name)
    if any(len(cells) != count for cells in columns.values()):
        raise ValueError("the columns of its table differ in length")
    tracks = {name: read_track(group) for name, group in children(run, "ElectrodeTrack").items()}
    rows = [{name: cells[row] for name, cells in columns.items()} for row in range(count)]
    return [_record(row, tracks, run.file) for row in rows]


def stored_tolerance(run: h5py.Group) -> float:
    """Return the tolerance in volts of a run's verdicts, or the default if none is stored."""
    stated = np.array(read_list(run["sweeps"], f"{_FIGURE}tolerance"), dtype=float)
    return float(np.fmax.reduce(stated)) if np.any(stated > 0) else TOLERANCE


def _cells(table: h5py.Group, name: str) -> Sequence[Any]:
    values, ends = read_list(table, name), read_list(table, f"{name}_index")
    if not ends:
        return values
    return [tuple(values[start:end]) for start, end in zip([0, *ends], ends, strict=False)]


def _record(
    row: Mapping[str, Any], tracks: Mapping[str, Electrode], file: h5py.File
) -> SweepRecord:
    checksums = row["response_sha256"], row["stimulus_sha256"]
    is_located = row["response"] and row["stimulus"]
    record = SweepRecord(
        row["sweep"],
        row["electrode"] or None,
        group=row["pool"],
        inputs=StoredInputs(row["response"], row["stimulus"], checksums) if is_located else None,
    )
    if row["status"] == "skipped":
        cause = recover(SkipCause, row.get("skip_cause"), row["reason"])
        return replace(record, reason=row["reason"], skip_cause=cause)
    if not (is_located and all(checksums)):
        raise ValueError(f"{record.name} does not refer to its raw samples")
    electrode = replace(
        windows_of(tracks[row["track"]], row["first_window"], row["window_count"]),
        jumps=np.array(row.get("jumps", ()), dtype=float),
        **read_remarks(row),
    )
    trace = row["compensated"]
    clock = file[f"{trace.path}/starting_time"]
    return replace(
        record,
        electrode=electrode,
        start=float(read_array(clock)),
        duration=trace.count / float(clock.attrs["rate"]),
        verdict=row.get("verdict") or None,
        quality_reasons=row.get("verdict_reasons", ()),
        quality_figures={
            n.removeprefix(_FIGURE): v for n, v in row.items() if n.startswith(_FIGURE)
        },
        trace=trace,
    )
