"""The default method: its settings, and its stages in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.robust import diagnostics, measurements, tuning
from nwbcomp.compensators.robust.circuit import PassiveTree, Reconstruction
from nwbcomp.compensators.robust.electrode import ElectrodeTable, stated_parameters
from nwbcomp.compensators.robust.kernel import ScannedSweep, scan_sweeps
from nwbcomp.compensators.robust.priors import Givens
from nwbcomp.compensators.robust.regression import basis_for
from nwbcomp.compensators.robust.screening import screen
from nwbcomp.compensators.robust.tracking import (
    TimeCourse,
    TrackedElectrode,
    time_courses,
    track_electrode,
)
from nwbcomp.compensators.settings import setting
from nwbcomp.core.causes import SkipCause
from nwbcomp.core.electrode import ACCESS, Electrode, Parameter, Skipped, skip_for
from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_RESISTANCE
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude

if TYPE_CHECKING:
    from nwbcomp.morphology.tree import Morphology

# The settings that are quantities: the SI unit, the plausible range in it, and that range in words.
_RANGES = {
    "window": (pq.s, tuning.SHORTEST_WINDOW_S, np.inf, "50 ms or more, which a fit needs"),
    "lowpass": (pq.Hz, 100.0, 1e6, "100 Hz to 1 MHz"),
    "current_lead": (pq.s, 0.0, 1e-3, "0 to 1 ms"),
    "resistance": (pq.ohm, 1e5, LARGEST_RESISTANCE, "an electrode's resistance, such as 15 MOhm"),
    "resistance_error": (pq.ohm, 1e3, LARGEST_RESISTANCE, "a standard error such as 2 MOhm"),
}


def _stored_morphology(stored: Any) -> "Morphology":
    from nwbcomp.morphology.tree import Morphology

    return Morphology.from_json(stored)


@dataclass(eq=False, repr=False)
class Robust(Compensator):
    """The default method. It needs no settings or calibration, and follows a drifting electrode.

    A free-form kernel (the filter from current to voltage) is fitted to the whitened voltage away
    from spikes. The electrode is then separated from the cell by fitting circuits of the form
    ``Z = F ((1 + s lead) / (s Ce + 1 / (Re + Zm)) - Rb)``, with a prior over the cell's impedance
    ``Zm`` from reconstructed neurons. The resistance's error includes the spread between the
    circuits that fit about equally well. Anything that you know about the rig narrows this error. A
    given value that the recording contradicts is ignored, with a warning.

    Parameters
    ----------
    restore_spikes : bool
        Whether to also undo the electrode's low-pass filtering, as far as its time constant is
        known, so that spikes regain their height and width. This amplifies fast noise, by a factor
        that the notes give.
    cell_current : bool
        Whether to also return the current that entered the cell, which excludes the current that
        charged the pipette.
    window : Quantity, optional
        The time from one electrode estimate to the next, in any unit of time. It must be at least
        50 ms, and is 0.5 s by default.
    morphology : nwbcomp.models.Morphology, optional
        The cell's reconstruction. Its passive impedance, with fitted parameters, is then the
        cell's part of the circuit.
    lowpass : Quantity, optional
        The corner frequency of the filter on the voltage, in any unit of frequency. By default it
        is the value in the file, if the file has one.
    current_lead : Quantity, optional
        The time by which the amplifier's current runs ahead of its command, in any unit of time.
        Give 0 ms for an amplifier without a current lead. `nwbcomp.measure_rig` measures the
        current lead and the filter on a model cell.
    resistance : Quantity, optional
        A measurement of the whole access resistance, before any bridge balance, in any unit of
        resistance. It is combined with the estimate from the recording, and drift is still
        followed.
    resistance_error : Quantity, optional
        The standard error of `resistance`, in any unit of resistance. By default it is 15% of
        `resistance`.

    Examples
    --------
    >>> from nwbcomp import simulation
    >>> rig = simulation.Rig(simulation.PassiveCell(), simulation.Pipette(40 * pq.MOhm))
    >>> recording = rig.record(simulation.ornstein_uhlenbeck(2 * pq.s))
    >>> round(float(nwbcomp.Robust().fit(recording.voltage, recording.current).resistance_))
    40
    """

    name = "robust"
    citation = "nwbcomp's Robust method, after Brette et al. (2008) and Rossant et al. (2012)"
    version = 4
    handles_gaps = True

    restore_spikes: bool = setting(
        False, "Undo the electrode's low-pass filtering of spikes. This adds noise.", bool
    )
    cell_current: bool = setting(False, "Also return the current that entered the cell.", bool)
    window: pq.Quantity | None = setting(
        None, "The time between electrode estimates (default: 0.5 s).", "s", positive=True
    )
    morphology: "Morphology | None" = setting(
        None, "The cell's reconstruction (`morphology=`).", str, restore=_stored_morphology
    )
    lowpass: pq.Quantity | None = setting(
        None,
        "The corner frequency of the voltage's filter (default: from the file).",
        "Hz",
        positive=True,
    )
    current_lead: pq.Quantity | None = setting(
        None, "The time by which the amplifier's current runs ahead of its command.", "s"
    )
    resistance: pq.Quantity | None = setting(
        None, "A measured access resistance, to combine with the estimate.", "ohms", positive=True
    )
    resistance_error: pq.Quantity | None = setting(
        None,
        "The standard error of the measured resistance (default: 15% of it).",
        "ohms",
        positive=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (_, lowest, highest, wanted) in _RANGES.items():
            value = self._si(name)
            if value is not None and not lowest <= value <= highest:
                raise InputError(f"The setting {name} is {getattr(self, name)}. Give {wanted}.")
        if self.resistance is None and self.resistance_error is not None:
            raise InputError(
                "The setting `resistance_error=` is given without a resistance. Give "
                "`resistance=` too."
            )
        if self.morphology is not None and not hasattr(self.morphology, "admittance"):
            raise InputError(
                f"The setting morphology is {self.morphology!r}. Give a reconstruction with "
                "`morphology=`. In Python, read it with nwbcomp.models.Morphology.from_swc(path)."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        first, seconds = sweeps[0], self._si("window") or tuning.WINDOW_S
        basis = basis_for(first.rate)
        scans = scan_sweeps(sweeps, basis, seconds)
        screening = screen(scans, basis)
        reasons = screening.reasons
        windows = [w for scan in scans for w in scan.windows if not reasons[w.sweep]]
        if not windows:
            return [reason or skip_for(SkipCause.WEAK_STIMULUS) for reason in reasons]

        cell = Reconstruction(self.morphology) if self.morphology else PassiveTree()
        stated = first.lowpass if all(scan.lowpass == first.lowpass for scan in scans) else None
        givens = self._givens(stated, first.bridge_balance)
        track = partial(track_electrode, scans, windows, basis, cell)
        tracked = track(givens)
        diagnostics.require_support(tracked.splits[0])
        notes, warnings = self._notes(tracked, givens), []
        if first.measurements:
            compared = measurements.compare_measurements(first.measurements, tracked, scans)
            warnings += measurements.check_gain(compared, tracked)
            # A resistance that the user gives replaces the experiment's other measurements.
            if not warnings and self.resistance is None:
                compared = [one for one in compared if one.measurement.is_sound]
                tracked, used = measurements.weigh(compared, tracked, track, givens)
                notes += measurements.notes_on(used, tracked)
                warnings += measurements.disagreements([one for one in compared if one not in used])

        courses = time_courses(tracked, scans, sweeps, seconds)
        resistances = np.concatenate([course.resistance for course in courses])
        table = ElectrodeTable.of(tracked.splits, resistances.min(), resistances.max())
        time_constant = float(np.median(table.at("time_constant", resistances)))
        nonlinearity = diagnostics.nonlinearity(tracked)
        warnings += diagnostics.warnings_for(tracked, time_constant, nonlinearity)
        outcomes: list[Electrode | Skipped] = []
        parts = () if self.morphology else tracked.splits[0].cell_parts()
        for scan, course, reason, suspicion in zip(scans, courses, *screening, strict=True):
            course = replace(course, error=np.hypot(course.error, nonlinearity / 2))
            own = suspicion, diagnostics.vague(tracked.splits[0], course)
            outcomes.append(
                reason
                or replace(self._electrode(table, course, notes, stated, scan), cell=parts).warned(
                    *filter(None, own), *warnings, *[diagnostics.BORROWED] * (not scan.windows)
                )
            )
        return outcomes

    def _givens(self, stated: float | None, bridge: float | None) -> Givens:
        resistance, error = self._si("resistance"), self._si("resistance_error")
        spread = error / resistance if resistance and error else tuning.GIVEN_RESISTANCE_ERROR
        lowpass, lead = self._si("lowpass") or stated, self._si("current_lead")
        of_lead = float(np.hypot(tuning.GIVEN_LEAD_SPREAD_S, tuning.GIVEN_LEAD_ERROR * (lead or 0)))
        return Givens(lowpass, lead, resistance, bridge, of_lead, spread)

    def _electrode(
        self,
        table: ElectrodeTable,
        course: TimeCourse,
        notes: list[str],
        lowpass: float | None,
        scan: ScannedSweep,
    ) -> Electrode:
        resistance = course.resistance
        kernels = table.kernels(resistance, self.restore_spikes, self.cell_current)
        parameters = {
            "resistance": Parameter(resistance, "ohms", course.error),
            "capacitance": Parameter(table.at("capacitance", resistance), "farads"),
            "time_constant": table.time_constant(resistance),
            ACCESS: Parameter(course.access, "ohms", np.maximum(course.access_error, course.error)),
            **stated_parameters(lowpass, scan.bridge, len(resistance)),
        }
        rate = table.basis.rate
        electrode = Electrode(
            rate, course.times, kernels, parameters, course.jumps, (), tuple(notes)
        )
        return diagnostics.describe_restoring(electrode) if self.restore_spikes else electrode

    def _notes(self, tracked: TrackedElectrode, givens: Givens) -> list[str]:
        """Return notes on the values that were known beforehand and were used."""
        notes, refused = [], {contradiction.name for contradiction in tracked.contradictions}
        if self.morphology:
            notes.append("The cell was modelled by the passive impedance of its morphology.")
        for name, (what, size, unit, _) in diagnostics.GIVENS.items():
            if (value := getattr(givens, name)) is None or name in refused:
                continue
            figure = f"{value / size:.3g}"
            if name == "resistance":
                figure += f" +- {givens.resistance_spread * value / size:.2g}"
            source = "the file states" if getattr(self, name) is None else "given"
            notes.append(f"The {what} was taken to be {figure} {unit}, as {source}.")
        return notes

    def _si(self, name: str) -> float | None:
        value = getattr(self, name)
        return None if value is None else magnitude(value, _RANGES[name][0], name)
