"""Reading stored runs. A name in a file only selects, and is never imported or executed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import h5py
import neo
import numpy as np
import quantities as pq

from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.stimulus import Stimulus
from nwbcomp.core.sweep import COMPENSATED_BY, Pair, mark_junction
from nwbcomp.core.trace import as_trace
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.inputs import (
    Inputs,
    References,
    StoredInputs,
    by_checksums_of_copies,
    target_at,
)
from nwbcomp.io.nwb.nodes import COMPENSATION, CORRECTION, MEMBRANE_TESTS, RUN_TYPES
from nwbcomp.io.nwb.provenance import Provenance, stored_groups, stored_kinds
from nwbcomp.io.nwb.remarks import REMARK_LISTS, read_remarks
from nwbcomp.io.nwb.sweeps_table import SweepRecord, read_records, stored_tolerance
from nwbcomp.io.nwb.tracks import read_track
from nwbcomp.io.nwb.values import children, read_array, read_json, read_list, reading, text_of
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import RawSweep


@dataclass(frozen=True, eq=False)
class StoredCalibration:
    """An electrode estimate that was fitted beforehand, and its sweeps if the file has them."""

    typical: Electrode
    sweeps: list[tuple[str, StoredInputs]]
    electrode_name: str | None


class StoredRun:
    """One run in an open file. Its table is read when first asked for, and no trace is kept.

    Attributes
    ----------
    name : str
        The run's name under ``processing/icephys``.
    recipe : Recipe
        The method, its settings and the corrections.
    provenance : Provenance
        When and with what software the run was made.
    reading : ReadOptions
        The options with which the user had the raw series read.
    """

    def __init__(self, group: h5py.Group, references: References) -> None:
        self.group, self.file, self._references = group, references.file, references
        self.name = group.name.rpartition("/")[2]
        with reading(group):
            self.provenance = Provenance.read(group)
            self.reading = ReadOptions.from_json(read_json(group, "reading"))
            stated = [name for name in vars(Corrections()) if name in group.attrs]
            self.recipe = Recipe(
                text_of(group.attrs["method"]),
                int(group.attrs["method_version"]),
                read_json(group, "settings"),
                Corrections(**{name: float(group.attrs[name]) for name in stated}),
                bool(self._calibration_groups),
                stored_tolerance(group),
                membrane_tests=self._membrane_tests(),
                is_partial=bool(group.attrs.get("is_partial")),
            )

    @cached_property
    def sweeps(self) -> list[SweepRecord]:
        """Every sweep in order, the skipped ones included."""
        with reading(self.group):
            return read_records(self.group, self._references)

    @cached_property
    def calibrations(self) -> list[StoredCalibration]:
        """The fits that were made beforehand: none, one for all, or one for each electrode."""
        with reading(self.group):
            return [self._calibration(group) for group in self._calibration_groups]

    @property
    def calibration_names(self) -> list[str]:
        """The names of the calibration sweeps."""
        return [name for calibration in self.calibrations for name, _ in calibration.sweeps]

    def calibration_for(self, electrode_name: str | None) -> StoredCalibration | None:
        """Return the fit that was applied to an electrode's sweeps, if any."""
        fits = [fit for fit in self.calibrations if fit.electrode_name in (None, electrode_name)]
        return fits[0] if fits else None

    def match(self, sweeps: Sequence[RawSweep]) -> dict[str, RawSweep]:
        """Map the name of each record to its raw sweep among the file's `sweeps`."""
        by_name, by_place = {s.name: s for s in sweeps}, {s.response: s for s in sweeps}
        by_copy = cache(lambda: by_checksums_of_copies(sweeps))
        found = {
            record.name: by_place.get(inputs.response) or by_copy().get(inputs.checksums)
            if (inputs := record.inputs)
            else by_name.get(record.name)
            for record in self.sweeps
        }
        return {name: sweep for name, sweep in found.items() if sweep}

    def raw(self, inputs: StoredInputs | None, lean: bool = False) -> Pair:
        """Return the voltage and the current that the method was given."""
        if inputs is None:
            raise InputError("The file does not hold this sweep's raw samples.")
        with reading(self.group):
            return inputs.load(self.file, self.reading, lean)

    def inputs_of(self, record: SweepRecord) -> Inputs:
        """Return the inputs that a sweep was written with, for another run in this file."""
        inputs = record.inputs.for_writing() if record.inputs else Inputs()
        if record.trace is None:
            return inputs
        with reading(self.group):
            series = self._series_of(record)
            facts = {
                "stimulus_description": text_of(series.attrs["stimulus_description"]),
                "sweep_number": series.attrs.get("sweep_number"),
                "gain": float(read_array(series["gain"])),
            }
            electrode = target_at(series.get("electrode", getlink=True).path)
        return replace(inputs, facts=facts, electrode=electrode)

    def trace(self, record: SweepRecord, lean: bool = False) -> neo.AnalogSignal:
        """Return a sweep's compensated voltage."""
        with reading(self.group):
            return self._signal(self._series_of(record), pq.V, lean)

    def current(
        self, record: SweepRecord, name: str, lean: bool = False
    ) -> neo.AnalogSignal | None:
        """Return a sweep's ``cell_current`` or its ``injected_current``, if that was stored."""
        with reading(self.group):
            series = self._series_of(record).get(name)
            return None if series is None else self._signal(series, pq.A, lean)

    def load(self, record: SweepRecord, lean: bool = False) -> Compensation:
        """Return a compensated sweep with its traces.

        With `lean`, memory is saved: the samples stay as stored, to be read through a `Trace`, and
        a corrected current takes the place of the stored current.
        """
        with reading(self.group):
            self._series_of(record)  # A skipped sweep is refused before anything is read.
        raw, current = self.raw(record.inputs, lean)
        injected = self.current(record, "injected_current", lean)
        if lean and injected is not None:
            injected.annotate(**current.annotations)
            current = injected
        voltage, entering = self.trace(record, lean), self.current(record, "cell_current", lean)
        with reading(self.group):
            if record.electrode is None or any(
                len(s) != len(raw) for s in (voltage, injected) if s is not None
            ):
                raise ValueError(f"{record.name} is not as long as its raw trace")
            epochs = read_json(self._series_of(record), "stimulus_epochs")
            waveform = as_trace(current if injected is None else injected, pq.A, "current")
            stimulus = Stimulus.from_json(epochs, waveform) if epochs else None
        junction = self.recipe.junction_for(record.electrode)
        mark_junction(raw, junction.stated)
        mark_junction(voltage, junction.total)
        names = record.name, record.electrode_name
        return Compensation(
            voltage,
            raw,
            current,
            record.electrode,
            self.recipe,
            entering,
            *names,
            corrected_current=injected,
            stimulus=stimulus,
        )

    def _series_of(self, record: SweepRecord) -> h5py.Group:
        if record.trace is None:
            raise InputError(f"{record.name} was skipped: {record.reason}")
        return self.file[record.trace.path]

    @cached_property
    def _calibration_groups(self) -> list[h5py.Group]:
        named = [name for name in self.group if name.startswith("calibration")]
        return list(children({n: self.group[n] for n in named}, "ElectrodeCalibration").values())

    def _membrane_tests(self) -> tuple[MembraneTestRecord, ...]:
        if MEMBRANE_TESTS not in stored_kinds(self.file):
            return ()
        from nwbcomp.io.nwb.membrane_tests import read_tests  # Imports pandas, which takes long.

        return read_tests(self.file, self.name)

    def _calibration(self, group: h5py.Group) -> StoredCalibration:
        lists = {name: read_list(group, name) for name in REMARK_LISTS}
        typical = replace(read_track(group["typical"]), **read_remarks(lists))
        sweeps = []
        if names := read_list(group, "sweep_names"):
            places = (self._references.stretches(group[role]) for role in ("response", "stimulus"))
            for name, response, stimulus, sums in zip(
                names, *places, read_list(group, "sha256"), strict=True
            ):
                sweeps.append((name, StoredInputs(response, stimulus, tuple(sums))))
        owner = group.attrs.get("electrode_name")
        return StoredCalibration(typical, sweeps, None if owner is None else text_of(owner))

    def _signal(self, series: h5py.Group, unit: pq.Quantity, lean: bool) -> neo.AnalogSignal:
        data, clock = series["data"], series["starting_time"]
        values = read_array(data)
        conversion, offset = data.attrs.get("conversion", 1.0), data.attrs.get("offset", 0.0)
        if not lean or conversion != 1 or offset:
            values = np.multiply(values, conversion, dtype=np.float64)
            values += offset
        return neo.AnalogSignal(
            values[:, None],
            units=unit,
            sampling_rate=pq.Quantity(float(clock.attrs["rate"]), pq.Hz),
            t_start=pq.Quantity(float(read_array(clock)), pq.s),
            name=series.name.rpartition("/")[2],
            description=text_of(series.attrs.get("description", "")),
            **{COMPENSATED_BY: self.recipe.method, "run": self.name},
        )


def stored_runs(file: Hdf5File) -> list[StoredRun]:
    """Return the current-clamp runs in an open NWB file, oldest first."""
    references = References(file)
    return [StoredRun(group, references) for group in stored_groups(file, COMPENSATION)]


def named_run_groups(
    file: h5py.File, name: str | None = None, types: Sequence[str] = RUN_TYPES
) -> dict[str, h5py.Group]:
    """Return the group of the named run, or else of all runs. There must be at least one."""
    groups = {group.name.rpartition("/")[2]: group for group in stored_groups(file, *types)}
    if not groups and stored_groups(file, CORRECTION):
        raise InputError("The file's only run is in voltage clamp, and this needs current clamp.")
    if not groups:
        raise InputError("The file holds no compensation. Run nwbcomp compensate on it first.")
    if name is not None and name not in groups:
        raise InputError(f"The file has no run {name!r}. Its runs are: {', '.join(groups)}.")
    return groups if name is None else {name: groups[name]}


def stored_run(file: Hdf5File, name: str | None = None) -> StoredRun:
    """Return the current-clamp run with this name, or else the latest one."""
    *_, latest = named_run_groups(file, name, [COMPENSATION]).values()
    return StoredRun(latest, References(file))
