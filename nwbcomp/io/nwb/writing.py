"""Writing a run. The sweeps are handed over one at a time, and only their rows are kept."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.quality import Quality
from nwbcomp.core.causes import TO_VOLTAGE_CLAMP, SkipCause
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.sweep import Pair, junction_of
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.io.channel import note_junction
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb.inputs import COPY, Inputs, checksum
from nwbcomp.io.nwb.nodes import COMPENSATION, SOMA_VOLTAGE, UNKNOWN_GAIN, Data, Node, Series, texts
from nwbcomp.io.nwb.provenance import Provenance
from nwbcomp.io.nwb.remarks import list_remarks
from nwbcomp.io.nwb.sweeps_table import Row, SweepRecord, sweeps_table
from nwbcomp.io.nwb.tracks import Span, share_tracks, track_node
from nwbcomp.io.nwb.values import to_json
from nwbcomp.voltage_clamp.result import ClampResult

_ROLES = ("voltage", pq.V, "volts"), ("current", pq.A, "amperes")


@dataclass(frozen=True, eq=False)
class CalibrationEntry:
    """A fit made beforehand, with the name of each of its sweeps and its location or signals."""

    typical: Electrode
    sweeps: Sequence[tuple[str, Inputs | Pair]] = ()
    electrode_name: str | None = None


class NothingCompensated(EstimationError):
    """The error raised when every sweep was skipped. `sweeps` has the reasons."""

    def __init__(self, message: str, sweeps: Sequence[SweepRecord] = ()) -> None:
        super().__init__(message)
        self.sweeps = list(sweeps)

    @classmethod
    def of(cls, sweeps: Sequence[SweepRecord]) -> "NothingCompensated":
        """Return the error with the commonest reason, preferring any other to voltage clamp."""
        shown = [
            sweep for sweep in sweeps if sweep.skip_cause is not SkipCause.VOLTAGE_CLAMP
        ] or sweeps
        reasons = [sweep.reason for sweep in shown]
        first = shown[reasons.index(max(dict.fromkeys(reasons), key=reasons.count))]
        hint = TO_VOLTAGE_CLAMP * (first.skip_cause is SkipCause.VOLTAGE_CLAMP)
        return cls(f"No sweep could be compensated. {first.name}: {first.reason}{hint}", sweeps)


def run_node(
    name: str, recipe: Recipe, provenance: Provenance, reading: Mapping[str, Any] | None = None
) -> Node:
    """Return the node of a run without its sweeps, which a `RunWriter` adds."""
    words = f"Electrode compensation by nwbcomp with the method {recipe.method}."
    attributes = {
        "description": " ".join([words, *recipe.corrections.notes()]),
        "method": recipe.method,
        "method_version": np.int32(recipe.version),
        "is_partial": np.True_ if recipe.is_partial else None,
        **vars(recipe.corrections),
    }
    datasets = {
        "settings": to_json(recipe.settings),
        "reading": to_json(reading) if reading else None,
    }
    return Node(COMPENSATION, name, attributes, datasets, children=[provenance.node()])


class RunWriter:
    """A writer of a run's sweeps, which passes each NWB object to the function `write`."""

    def __init__(self, write: Callable[[Node], None]) -> None:
        self._write = write
        self._rows: list[Row] = []
        self._groups: dict[Hashable, int] = {}
        self._taken = {"provenance", "sweeps", "settings", "reading", "evidence"}

    @property
    def records(self) -> list[SweepRecord]:
        """The records of the sweeps that have been added so far."""
        return [row.record for row in self._rows]

    def add(
        self, result: Compensation, quality: Quality, inputs: Inputs, group: Hashable = None
    ) -> None:
        """Write a compensated sweep, with copies of its raw signals if the file lacks them.

        Sweeps with the same `group` were estimated together. By default, the group is the
        electrode.
        """
        record = SweepRecord.of(result, quality, self.number(group or result.electrode_name))
        if inputs.response is None:
            copied = self._copy((result.raw, result.current), record.name, "the sweep")
            inputs = replace(copied, facts=inputs.facts, electrode=inputs.electrode)
        series = _compensated(self._name(f"{record.name}_compensated"), result, inputs)
        self._write(series)
        self._rows.append(Row(record, inputs, (0, len(series.data), series.target)))

    def add_corrected(self, result: ClampResult, inputs: Inputs) -> None:
        """Write a sweep in voltage clamp, whose response is its current."""
        record = SweepRecord.of(result, result.quality, self.number(result.electrode_name))
        if inputs.response is None:
            copied = self._copy((result.command, result.raw), record.name, "the sweep")
            sums = copied.checksums[1], copied.checksums[0]
            inputs = Inputs(copied.stimulus, copied.response, sums, inputs.facts, inputs.electrode)
        series = _corrected(self._name(f"{record.name}_corrected"), result, inputs)
        self._write(series)
        self._rows.append(Row(record, inputs, (0, len(series.data), series.target)))

    def add_skipped(self, skip: Skipped, inputs: Inputs, group: Hashable = None) -> None:
        """Note a sweep that was not compensated."""
        record = SweepRecord.of_skipped(skip, self.number(group or skip.electrode_name))
        self._rows.append(Row(record, inputs))

    def finish(self, calibrations: Sequence[CalibrationEntry]) -> None:
        """Write the parts that concern all sweeps: the tracks, the calibrations and the table."""
        done = {
            Span(r.electrode, r.start, r.duration, row.inputs.electrode): row
            for row in self._rows
            if (r := row.record).electrode
        }
        for spans in share_tracks(list(done)):
            self._track(spans, [done[span] for span in spans])
        for calibration in calibrations:
            self._calibration(calibration)
        self._write(sweeps_table(self._rows))

    def _track(self, spans: list[Span], rows: list[Row]) -> None:
        name, first = self._name(f"{rows[0].record.electrode_name or 'electrode'}_track"), 0
        for row, span in zip(rows, spans, strict=True):
            row.track, row.first_window = name, first
            first += len(span.electrode.times)
        covered = f"from {rows[0].record.name} to {rows[-1].record.name}"
        self._write(track_node(name, spans, f"The electrode's time course {covered}."))

    def _calibration(self, calibration: CalibrationEntry) -> None:
        used = [
            raw if isinstance(raw, Inputs) else self._copy(raw, name, "the calibration sweep")
            for name, raw in calibration.sweeps
        ]
        typical = calibration.typical
        lists = {
            "sweep_names": [name for name, _ in calibration.sweeps],
            **list_remarks(typical),
        }
        datasets = {name: texts(values) for name, values in lists.items() if values}
        children = [
            track_node("typical", [Span(typical)], "The electrode estimate from the calibration.")
        ]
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
            "description": (
                "An electrode estimate that was fitted beforehand and then applied to the sweeps."
            ),
            "electrode_name": calibration.electrode_name,
        }
        name = self._name("calibration")
        self._write(Node("ElectrodeCalibration", name, attributes, datasets, children=children))

    def _copy(self, pair: Pair, name: str, kind: str) -> Inputs:
        """Write exact copies of two signals that the file lacks, and return them as `Inputs`."""
        count, stretches, checksums = len(pair[0]), [], []
        for signal, (role, unit, word) in zip(pair, _ROLES, strict=True):
            words = note_junction(f"The {role} of {kind} {name}.", junction_of(signal))
            series = Series(
                COPY,
                self._name(f"{name}_{role}"),
                {
                    "description": words,
                    "comments": "This copy is stored so that the run can be repeated.",
                },
                data=as_trace(signal, unit, role)[:],
                unit=word,
                start=start_of(pair[0]),
                rate=rate_of(pair[0]),
            )
            self._write(series)
            stretches.append((0, count, series.target))
            checksums.append(checksum(series.data, 0, count))
        return Inputs(stretches[0], stretches[1], (checksums[0], checksums[1]))

    def number(self, group: Hashable) -> int:
        """Return the number of a `group` in the table's column ``pool``."""
        return self._groups.setdefault(group, len(self._groups))

    def _name(self, wanted: str) -> str:
        name = free_name(wanted, self._taken)
        self._taken.add(name)
        return name


def _compensated(name: str, result: Compensation, inputs: Inputs) -> Series:
    words = (
        f"The membrane potential during {result.name}, without the voltage drop across the "
        "electrode."
    )
    currents = {
        "injected_current": (
            result.corrected_current,
            "The current from which the voltage drop across the electrode was computed.",
        ),
        "cell_current": (result.cell_current, "The current that entered the cell."),
    }
    about = note_junction(words, result.junction.total)
    series = _linked(_series(result.voltage, pq.V, name, about), result.warnings, inputs)
    epochs = result.stimulus and to_json(result.stimulus.to_json())
    return replace(
        series,
        type="CompensatedCurrentClampSeries",
        datasets={**series.datasets, "stimulus_epochs": epochs},
        children=[
            _series(signal, pq.A, role, about)
            for role, (signal, about) in currents.items()
            if signal is not None
        ],
    )


def _corrected(name: str, result: ClampResult, inputs: Inputs) -> Series:
    words = f"The current during {result.name}, corrected for the series resistance."
    about = note_junction("The estimated true potential of the soma.", junction_of(result.voltage))
    return replace(
        _linked(_series(result.current, pq.A, name, words), result.warnings, inputs),
        type="CorrectedVoltageClampSeries",
        children=[_series(result.voltage, pq.V, SOMA_VOLTAGE, about)],
    )


def _linked(series: Series, warnings: Sequence[str], inputs: Inputs) -> Series:
    """Return a result's trace, linked to its raw series and electrode, and with their metadata."""
    response, stimulus = (stretch and stretch[2] for stretch in (inputs.response, inputs.stimulus))
    names = [target.name for target in (inputs.electrode, response) if target]
    number, gain = inputs.facts.get("sweep_number"), inputs.facts.get("gain")
    return replace(
        series,
        attributes={
            **series.attributes,
            "comments": " ".join(warnings) or "no comments",
            "stimulus_description": inputs.facts.get("stimulus_description") or "N/A",
            "sweep_number": None if number is None or number < 0 else np.uint64(number),
        },
        datasets={"gain": UNKNOWN_GAIN if gain is None else gain},
        links={
            "electrode": inputs.electrode,
            "raw_response": response,
            "raw_stimulus": stimulus if stimulus and stimulus.name not in names else None,
        },
    )


def _series(signal: neo.AnalogSignal, unit: pq.Quantity, name: str, description: str) -> Series:
    trace, start, rate = as_trace(signal, unit, name), start_of(signal), rate_of(signal)
    return Series(
        "TimeSeries",
        name,
        {"description": description, "comments": "no comments"},
        data=trace.samples if trace.scale == 1 else trace[:],
        dtype=np.float32,  # This resolves 10 nV, a thousand times finer than any digitiser.
        unit="volts" if unit is pq.V else "amperes",
        start=start,
        rate=rate,
    )
