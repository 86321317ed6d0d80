"""A stored series-resistance correction: a run in voltage clamp, whose responses are currents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import h5py
import neo
import numpy as np
import quantities as pq

from nwbcomp.core.clamp import SERIES_COMPENSATION, WHOLE_CELL_CAPACITANCE, WHOLE_CELL_RESISTANCE
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import LOWPASS, AccessMeasurement, Pair, junction_of, mark_junction
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.inputs import References, StoredInputs
from nwbcomp.io.nwb.nodes import CORRECTION, RUN_TYPES, SOMA_VOLTAGE, Node
from nwbcomp.io.nwb.provenance import stored_groups
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.nwb.values import read_json, reading, text_of, to_json
from nwbcomp.io.recording import RawSweep
from nwbcomp.voltage_clamp.result import CLAMP_FIGURES, ClampQuality, ClampResult

# These annotations of a current affect its correction. Each is stored in the unit given here.
_STATED = {
    LOWPASS: pq.Hz,
    SERIES_COMPENSATION: 1.0,
    WHOLE_CELL_CAPACITANCE: pq.F,
    WHOLE_CELL_RESISTANCE: pq.ohm,
}


@dataclass(frozen=True)
class ClampEvidence:
    """The inputs of a correction other than the samples, stored so that a replay gets the same.

    Attributes
    ----------
    amplifier : mapping
        For each sweep's name, the amplifier's stated settings, keyed like the annotations.
    access : mapping
        For each electrode's name, the access resistances that were measured in current clamp.
    """

    amplifier: Mapping[str, Mapping[str, float | None]]
    access: Mapping[str, Sequence[AccessMeasurement]]

    def annotate(self, name: str, current: neo.AnalogSignal) -> None:
        """Annotate a sweep's current with the amplifier's stated settings."""
        for key, unit in _STATED.items():
            current.annotations.pop(key, None)
            if (value := self.amplifier.get(name, {}).get(key)) is not None:
                current.annotations[key] = float(value) * unit

    def to_json(self) -> str:
        """Return the evidence as the JSON text that a run stores."""
        access = {
            name: [[*one[:3], one.cell] for one in found] for name, found in self.access.items()
        }
        return to_json({"amplifier": self.amplifier, "access": access})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Return the evidence that `to_json` described."""
        access = {
            name: [
                AccessMeasurement(float(time), float(ohms), float(error), False, cell=tuple(cell))
                for time, ohms, error, cell in found
            ]
            for name, found in stored["access"].items()
        }
        return cls(dict(stored["amplifier"]), access)


def describe_correction(run: Node, evidence: ClampEvidence) -> None:
    """Turn the header of a run into the header of a correction."""
    words = "Currents in voltage clamp, which nwbcomp corrected for the series resistance."
    run.type, run.attributes = CORRECTION, {**run.attributes, "description": words}
    run.datasets = {**run.datasets, "evidence": evidence.to_json()}


class StoredCorrection(StoredRun):
    """One correction in an open file."""

    @cached_property
    def evidence(self) -> ClampEvidence:
        """The correction's inputs other than the samples."""
        with reading(self.group):
            return ClampEvidence.from_json(read_json(self.group, "evidence"))

    def match(self, sweeps: Sequence[RawSweep]) -> dict[str, RawSweep]:
        """Map the name of each record to its raw sweep among the file's `sweeps`."""
        usable = {
            one.as_clamped(): one for one in sweeps if one.clamp and one.voltage and one.current
        }
        return {name: usable[one] for name, one in super().match(list(usable)).items()}

    def command_and_current(self, record: SweepRecord) -> Pair:
        """Return a sweep's raw signals."""
        if record.inputs is None:
            raise InputError("The file does not hold this sweep's raw samples.")
        # A factor on the current, such as 10x, is for current clamp alone.
        size = self.reading.size_of("current_unit")
        options = replace(self.reading, current_unit=size and size * pq.A)
        with reading(self.group):
            as_pair = StoredInputs(record.inputs.stimulus, record.inputs.response)
            return as_pair.load(self.file, options)

    def load_corrected(self, record: SweepRecord) -> ClampResult:
        """Return a corrected sweep with its traces."""
        with reading(self.group):
            series = self._series_of(record)
            command, raw = self.command_and_current(record)
            self.evidence.annotate(record.name, raw)
            current = self._signal(series, pq.A, False)
            voltage = self._signal(series[SOMA_VOLTAGE], pq.V, False)
            if record.electrode is None or not len(raw) == len(current) == len(voltage):
                raise ValueError(f"{record.name} is not as long as its raw trace")
        mark_junction(voltage, self.recipe.corrections.junction_potential or junction_of(command))
        figures = dict.fromkeys(CLAMP_FIGURES, np.nan) | dict(record.quality_figures)
        quality = ClampQuality(str(record.verdict), record.quality_reasons, figures)
        names = record.name, record.electrode_name
        return ClampResult(
            current, voltage, raw, command, record.electrode, quality, self.recipe, *names
        )


def open_any_run(group: h5py.Group, references: References) -> StoredRun:
    """Return the run that a group holds, whether it is in current clamp or in voltage clamp."""
    is_correction = text_of(group.attrs["neurodata_type"]) == CORRECTION
    return (StoredCorrection if is_correction else StoredRun)(group, references)


def all_runs(file: Hdf5File) -> list[StoredRun]:
    """Return the runs of both clamp modes in an open NWB file, oldest first."""
    references = References(file)
    return [open_any_run(group, references) for group in stored_groups(file, *RUN_TYPES)]
