"""The default method: its settings, and its stages in order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.robust.basis import basis_for
from nwbcomp.compensators.robust.cells import Reconstructed
from nwbcomp.compensators.robust.doubts import (
    CANNOT_REVEAL,
    doubts,
    doubts_of_sweep,
    require_support,
)
from nwbcomp.compensators.robust.history import reconstruct
from nwbcomp.compensators.robust.responses import Responses
from nwbcomp.compensators.robust.screening import screen
from nwbcomp.compensators.robust.timeline import Course, Timeline
from nwbcomp.compensators.robust.windows import scan_sweeps
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Parameter, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.morphology import Morphology

_WINDOW, _SHORTEST_WINDOW = 0.5, 0.05
_LOWEST_RATE = 1e3


def _stored_morphology(stored: Any) -> "Morphology":
    from nwbcomp.models.perisomatic.morphology import Morphology

    return Morphology.from_json(stored)


@dataclass(eq=False, repr=False)
class Robust(Compensator):
    """The default method. It needs no settings or calibration, and follows a drifting electrode.

    A free-form kernel is fitted to the whitened voltage away from spikes, and split into electrode
    and cell by circuits of the form ``Z = F (1 / (s Ce + 1 / (Re + Zm)) - Rb)``. The resistance's
    error includes the spread between the splits that fit about equally well.

    Parameters
    ----------
    restore_spikes : bool
        Also undo the electrode's low-pass, so that spikes regain their height and width. This
        amplifies fast noise, by a factor that the result's notes give.
    cell_current : bool
        Also give the current that entered the cell, without what charged the pipette.
    window : Quantity
        The time from one estimate of the electrode to the next; by default half a second.
    morphology : nwbcomp.models.Morphology
        The cell's reconstruction. Its passive impedance, with fitted parameters, is then the
        cell's part of the circuit.

    Examples
    --------
    >>> import nwbcomp, quantities as pq
    >>> from nwbcomp import simulation
    >>> rig = simulation.Rig(pipette=simulation.Pipette(resistance=40 * pq.MOhm))
    >>> recording = rig.record(simulation.ornstein_uhlenbeck(2 * pq.s))
    >>> round(float(nwbcomp.Robust().fit(recording.voltage, recording.current).resistance_))
    40
    """

    name = "robust"
    citation = "nwbcomp's Robust method, after Brette et al. (2008) and Rossant et al. (2012)"
    handles_gaps = True

    restore_spikes: bool = setting(False, "Undo the electrode's low-pass; adds noise.", bool)
    cell_current: bool = setting(False, "Also give the current that entered the cell.", bool)
    window: pq.Quantity | None = setting(
        None, "Time between estimates; by default 0.5 s.", "s", positive=True
    )
    morphology: "Morphology | None" = setting(
        None, "The cell's reconstruction (--morphology).", str, restore=_stored_morphology
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._seconds() < _SHORTEST_WINDOW:
            raise InputError(f"window is {self.window}, too short for a fit. Give 50 ms or more.")
        if self.morphology is not None and not hasattr(self.morphology, "admittance"):
            raise InputError(
                f"morphology is {self.morphology!r}. Give "
                "nwbcomp.models.Morphology.from_swc(path), or --morphology cell.swc."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """See `Compensator.estimate`."""
        rate, bridge, seconds = sweeps[0].rate, sweeps[0].bridge_balance, self._seconds()
        if rate < _LOWEST_RATE:
            raise InputError(
                f"the sampling rate is {rate:g} Hz, too low to tell an electrode from a cell. "
                "Check its unit; at least 1 kHz is needed, and 10 kHz is better."
            )
        basis = basis_for(rate)
        scans = scan_sweeps(sweeps, basis, seconds)
        reasons = screen(scans, basis)
        windows = [w for scan in scans for w in scan.windows if not reasons[w.sweep]]
        if not windows:
            return [Skipped(reason or CANNOT_REVEAL) for reason in reasons]
        timeline = Timeline(scans, windows, basis)
        cell = Reconstructed(self.morphology) if self.morphology else None
        history = reconstruct([w.evidence for w in windows], timeline.times, basis, cell, bridge)
        require_support(history)
        courses = timeline.courses(history, timeline.jumps(history, sweeps), seconds)
        resistances = np.concatenate([course.resistance for course in courses])
        responses = Responses.of(history.split, basis, resistances.min(), resistances.max())
        time_constant = float(np.median(responses.at("time_constant", resistances)))
        warnings = doubts(history, windows, time_constant)
        return [
            Skipped(reason)
            if reason
            else self._electrode(responses, course).warned(
                *warnings, *doubts_of_sweep(scan, course)
            )
            for scan, course, reason in zip(scans, courses, reasons, strict=True)
        ]

    def _electrode(self, responses: Responses, course: Course) -> Electrode:
        resistance = course.resistance
        kernels = responses.kernels(resistance, self.restore_spikes, self.cell_current)
        parameters = {
            "resistance": Parameter(resistance, "ohms", course.error),
            "capacitance": Parameter(responses.at("capacitance", resistance), "farads"),
            "time_constant": Parameter(responses.at("time_constant", resistance), "seconds"),
        }
        notes = []
        if self.restore_spikes:
            gain = np.linalg.norm(kernels["deconvolution"].taps, axis=1).max()
            notes.append(
                f"The electrode's low-pass was undone, which multiplies white noise by {gain:.1f}."
            )
        if self.morphology:
            notes.append("The cell's part of the circuit was its morphology's passive impedance.")
        rate = responses.basis.rate
        return Electrode(rate, course.times, kernels, parameters, course.jumps, notes=tuple(notes))

    def _seconds(self) -> float:
        return _WINDOW if self.window is None else magnitude(self.window, pq.s, "window")
