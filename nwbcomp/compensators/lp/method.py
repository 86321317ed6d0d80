"""The Lp compensator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.lp.circuit import BUILT_IN, Circuit
from nwbcomp.compensators.lp.model import Model
from nwbcomp.compensators.lp.nonlinear import NonlinearModel
from nwbcomp.compensators.lp.tracking import Tracker
from nwbcomp.compensators.settings import setting
from nwbcomp.compensators.survey import Survey
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude

_ADVICE = "Try another model, or the robust method."


@dataclass(eq=False, repr=False)
class Lp(Compensator):
    """Fit a model of electrode and cell to the recording itself (Rossant et al. 2012).

    In each window the model's parameters minimise ``mean(|model - recording| ** p) ** (1 / p)``,
    which for a small `p` nearly ignores spikes. The model's electrode drop is then subtracted,
    blended between the windows' centres. The default model is the paper's::

        tau_m dV_cell/dt = V_rest - V_cell + R_m I_cell
        tau_e dV/dt      = R_e (I - I_cell),   with I_cell = (V - V_cell) / R_e

    Its five parameters are reported as ``resistance``, ``time_constant``, ``membrane_resistance``,
    ``membrane_time_constant`` and ``resting_potential``, and the Lp error as ``misfit``.

    Parameters
    ----------
    p : float
        The exponent. 2 is least squares.
    window : Quantity
        The length of a window, which is adjusted to divide each sweep evenly.
    model : {"rc", "dendrite", "two_stage"}, Circuit or NonlinearModel
        ``"dendrite"`` adds a compartment to the cell, and ``"two_stage"`` one to the electrode.
    """

    name = "lp"
    citation = (
        "Rossant C, Fontaine B, Magnusson AK, Brette R (2012). A calibration-free electrode "
        "compensation method. J Neurophysiol 108: 2629-2639. doi:10.1152/jn.01122.2011"
    )

    p: float = setting(0.5, "The exponent of the error; 2 is least squares.", float, positive=True)
    window: pq.Quantity = setting(1 * pq.s, "The length of each fit.", "s", positive=True)
    model: str | Circuit | NonlinearModel = setting(
        "rc",
        "The circuit: your own as JSON, or a built-in one.",
        str,
        choices=tuple(BUILT_IN),
        restore=Circuit.from_json,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.05 <= self.p <= 10:
            raise InputError(f"p is {self.p}. Give an exponent from 0.05 to 10; 0.5 is usual.")
        if not isinstance(self.model, str | Model):
            raise InputError(
                f"model is {self.model!r}. Give a built-in circuit's name, a Circuit, or a "
                "function with its starting values as NonlinearModel(function, name=value, ...)."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """Fit every window in which the current changes. A sweep with none gets its neighbour's."""
        survey = Survey(sweeps)
        model = _built_in(self.model, survey) if isinstance(self.model, str) else self.model
        tracker = Tracker(model, self.p, magnitude(self.window, pq.s, "window"))
        if isinstance(model, Circuit):
            index, smallest_edge = next(iter(survey.stimulated.items()))
            tracker = tracker.timed(sweeps[index], smallest_edge)
        fitted: dict[int, Electrode] = {}
        previous = None
        for index, smallest_edge in survey.stimulated.items():
            if found := tracker.follow(sweeps[index], smallest_edge, previous):
                fitted[index], previous = found
        if not fitted:
            raise EstimationError(
                "in no window did the fit find an electrode that is faster than the cell. If the "
                "amplifier's bridge was on, give its setting as the bridge balance. A model of "
                "your own must give finite voltages at its starting values."
            )
        doubts = _doubts(list(fitted.values()), survey)
        kernels = [kernel for e in fitted.values() for kernel in e.kernels["drop"].taps]
        mean = np.zeros(max(map(len, kernels)))
        for kernel in kernels:
            mean[: len(kernel)] += kernel / len(kernels)
        for index, electrode in fitted.items():
            fitted[index] = electrode.warned(*survey.misshapen(index, mean, _ADVICE))
        return survey.outcomes(
            lambda k: (fitted.get(k) or _borrowed(fitted, k, survey)).warned(*doubts)
        )

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        """The compensated trace in volts. A nonlinear model is run, and not taken as its kernel."""
        if isinstance(self.model, NonlinearModel):
            return self.model.membrane_potential(sweep, electrode)
        return super().membrane_potential(sweep, electrode)


def _built_in(name: str, survey: Survey) -> Circuit:
    """The circuit, with its electrode starting at about the size that the edges show."""
    ohms = max(survey.resistance + survey.bridge_balance, 5e5)
    farads = min(2e-4 / ohms, 1e-11)
    start = {"resistance": ohms * pq.ohm, "capacitance": farads * pq.F}
    if name == "two_stage":
        start = {f"{stage}_{key}": start[key] / 2 for stage in ("shank", "tip") for key in start}
    return Circuit.built_in(name, **start)


def _borrowed(fitted: dict[int, Electrode], index: int, survey: Survey) -> Electrode:
    nearest = min(fitted, key=lambda other: abs(other - index))
    electrode = fitted[nearest].window(-1 if nearest < index else 0)
    centre = np.array([survey.lengths[index] / survey.rate / 2])
    if index in survey.stimulated:
        warning = "No fit succeeded in this sweep, so the nearest sweep's electrode was applied."
        return replace(electrode, times=centre, warnings=(warning,))
    note = "This sweep's current reveals no electrode, so that of the nearest sweep was applied."
    return replace(electrode, times=centre, notes=(note,))


def _doubts(electrodes: list[Electrode], survey: Survey) -> list[str]:
    resistances = np.concatenate([electrode.resistance for electrode in electrodes])
    typical = float(np.median(resistances))
    doubts = survey.doubts(typical, _ADVICE)
    if survey.is_bridged and not survey.bridge_balance:
        doubts.append(
            "The amplifier's bridge seems to have been on, which Lp's circuit cannot follow. Give "
            "its setting as the bridge balance, or use the robust method."
        )
    if len(resistances) >= 3:
        # A drift or a single jump leaves the median of three windows where the middle one is.
        triples = np.lib.stride_tricks.sliding_window_view(np.pad(resistances, 1, "reflect"), 3)
        strays = np.abs(resistances - np.median(triples, axis=1))
        if strays.max() > max(0.25 * abs(typical), 2e6):
            doubts.append(
                f"The resistance strays by up to {strays.max() / 1e6:.1f} MOhm from one window to "
                f"the next, which is more likely the fit's doing than the electrode's. {_ADVICE}"
            )
    return doubts
