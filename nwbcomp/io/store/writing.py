"""The layout of a run. The sweeps pass through one at a time, and only their rows are kept."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.quality import Quality
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.io.store.inputs import Inputs, Pair, copies
from nwbcomp.io.store.nodes import Data, Node, Series, Target, free_name, texts
from nwbcomp.io.store.provenance import Provenance
from nwbcomp.io.store.sweeps_table import Row, SweepRecord, sweeps_table
from nwbcomp.io.store.tracks import Span, share_tracks, track_node
from nwbcomp.io.store.values import to_json


@dataclass(frozen=True, eq=False)
class Entry:
    """One sweep to store.

    Attributes
    ----------
    inputs : Inputs or None
        None if the file lacks the raw signals, which are then stored with the run.
    pool : int
        The same for sweeps that were estimated together.
    """

    outcome: Compensation | Skipped
    electrode: Target | None
    inputs: Inputs | None
    quality: Quality | None = None
    pool: int = 0


@dataclass(frozen=True, eq=False)
class CalibrationEntry:
    """A fit made beforehand, with each of its sweeps as a name and its place or its signals."""

    typical: Electrode
    sweeps: Sequence[tuple[str, Inputs | Pair]] = ()
    electrode_name: str | None = None


class NothingCompensated(EstimationError):
    """Every sweep was skipped. `sweeps` has the reasons."""

    def __init__(self, message: str, sweeps: Sequence[SweepRecord] = ()) -> None:
        super().__init__(message)
        self.sweeps = list(sweeps)

    @classmethod
    def of(cls, sweeps: Sequence[SweepRecord]) -> "NothingCompensated":
        """With the commonest reason as its message."""
        reasons = [sweep.reason for sweep in sweeps]
        first = sweeps[reasons.index(max(dict.fromkeys(reasons), key=reasons.count))]
        return cls(f"no sweep could be compensated. {first.name}: {first.reason}", sweeps)


@dataclass(eq=False)
class RunLayout:
    """A run on its way into a file. Once its `node` is written, `records` describes its sweeps."""

    recipe: Recipe
    entries: Iterable[Entry]
    provenance: Provenance
    calibrations: Sequence[CalibrationEntry] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._rows: list[Row] = []
        self._taken = {"provenance", "sweeps", "settings", "reading"}

    @property
    def records(self) -> list[SweepRecord]:
        """The sweeps that have been written."""
        return [row.record for row in self._rows]

    def node(self, name: str) -> Node:
        """The run, whose entries are drawn as it is written."""
        recipe = self.recipe
        words = f"Electrode compensation by nwbcomp with the method {recipe.method}."
        attributes = {
            "description": " ".join([words, *recipe.corrections.notes()]),
            "method": recipe.method,
            "method_version": np.int32(recipe.version),
            **vars(recipe.corrections),
        }
        datasets = {
            "settings": to_json(recipe.settings),
            "reading": to_json(self.reading) if self.reading else None,
        }
        return Node("ElectrodeCompensation", name, attributes, datasets, children=self._children())

    def _children(self) -> Iterator[Node]:
        yield self.provenance.node()
        spans: dict[Span, Row] = {}
        for entry in self.entries:
            yield from self._sweep(entry)
            if isinstance(done := entry.outcome, Compensation):
                record = self._rows[-1].record
                span = Span(done.electrode, record.start, record.duration, entry.electrode)
                spans[span] = self._rows[-1]
        if not spans:
            raise NothingCompensated.of(self.records)
        for shared in share_tracks(list(spans)):
            rows, first = [spans[span] for span in shared], 0
            name = self._name(f"{rows[0].record.electrode_name or 'electrode'}_track")
            for row, span in zip(rows, shared, strict=True):
                row.track, row.first_window = name, first
                first += len(span.electrode.times)
            covered = f"from {rows[0].record.name} to {rows[-1].record.name}"
            yield track_node(name, shared, f"The electrode {covered}.")
        for calibration in self.calibrations:
            yield from self._calibration(calibration)
        yield sweeps_table(self._rows)

    def _sweep(self, entry: Entry) -> Iterator[Node]:
        outcome, inputs = entry.outcome, entry.inputs
        record = SweepRecord.of(outcome, entry.quality, entry.pool)
        if isinstance(outcome, Skipped):
            self._rows.append(Row(record, inputs or Inputs()))
            return
        if inputs is None:
            nodes, inputs = self._copies((outcome.raw, outcome.current), record.name, "the sweep")
            yield from nodes
        series = _compensated(self._name(f"{record.name}_compensated"), outcome, entry, inputs)
        self._rows.append(Row(record, inputs, (0, len(series.data), series.target)))
        yield series

    def _calibration(self, calibration: CalibrationEntry) -> Iterator[Node]:
        used: list[Inputs] = []
        for name, inputs in calibration.sweeps:
            if not isinstance(inputs, Inputs):
                nodes, inputs = self._copies(inputs, name, "the calibration sweep")
                yield from nodes
            used.append(inputs)
        typical = calibration.typical
        lists = {
            "sweep_names": [name for name, _ in calibration.sweeps],
            "warnings": typical.warnings,
            "notes": typical.notes,
        }
        datasets = {name: texts(values) for name, values in lists.items() if values}
        children = [track_node("typical", [Span(typical)], "The electrode that was fitted.")]
        if used:
            datasets["sha256"] = np.array([inputs.checksums for inputs in used], dtype=object)
            children += [
                Data(
                    "TraceReferences",
                    role,
                    {"description": f"The {role} of each calibration sweep."},
                    data=[getattr(inputs, role) for inputs in used],
                )
                for role in ("response", "stimulus")
            ]
        attributes = {
            "description": "An electrode that was fitted beforehand and applied to the sweeps.",
            "electrode_name": calibration.electrode_name,
        }
        name = self._name("calibration")
        yield Node("ElectrodeCalibration", name, attributes, datasets, children=children)

    def _copies(self, pair: Pair, name: str, kind: str) -> tuple[list[Series], Inputs]:
        names = self._name(f"{name}_voltage"), self._name(f"{name}_current")
        return copies(pair, names, f"{kind} {name}")

    def _name(self, wanted: str) -> str:
        name = free_name(wanted, self._taken)
        self._taken.add(name)
        return name


def _compensated(name: str, result: Compensation, entry: Entry, inputs: Inputs) -> Series:
    response, stimulus = (stretch and stretch[2] for stretch in (inputs.response, inputs.stimulus))
    names = [target.name for target in (entry.electrode, response) if target]
    number = inputs.facts.get("sweep_number")
    series = _series(result.voltage, pq.V, "volts", name)
    words = f"The membrane potential during {result.name}, without the electrode's drop."
    cell_current = []
    if result.cell_current is not None:
        entering = _series(result.cell_current, pq.A, "amperes", "cell_current")
        about = {"description": "The current that entered the cell.", "comments": "no comments"}
        cell_current = [replace(entering, attributes=about)]
    return replace(
        series,
        type="CompensatedCurrentClampSeries",
        attributes={
            "description": words,
            "comments": " ".join(result.warnings) or "no comments",
            "stimulus_description": inputs.facts.get("stimulus_description") or "N/A",
            "sweep_number": None if number is None or number < 0 else np.uint64(number),
        },
        datasets={"gain": inputs.facts.get("gain")},
        links={
            "electrode": entry.electrode,
            "raw_response": response,
            "raw_stimulus": stimulus if stimulus and stimulus.name not in names else None,
        },
        children=cell_current,
    )


def _series(signal: neo.AnalogSignal, unit: pq.Quantity, word: str, name: str) -> Series:
    # Single precision resolves 10 nV, a thousand times finer than any digitiser.
    chunks = as_trace(signal, unit, name).chunks()
    data = np.concatenate([chunk.astype(np.float32) for chunk in chunks])
    return Series(
        "TimeSeries", name, data=data, unit=word, start=start_of(signal), rate=rate_of(signal)
    )
