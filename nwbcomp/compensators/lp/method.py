"""The Lp compensator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.edge_check import EdgeCheck
from nwbcomp.compensators.lp.circuit import BUILT_IN, Circuit
from nwbcomp.compensators.lp.model import LpModel
from nwbcomp.compensators.lp.nonlinear import NonlinearModel
from nwbcomp.compensators.lp.tracking import LpTracker
from nwbcomp.compensators.published import in_si, stack_taps
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_LOWEST_P, _HIGHEST_P = 0.05, 10  # Beyond these, a handful of samples dominate the error.
# A fit needs a positive resistance, so it starts from at least this one. It starts with a typical
# electrode's time constant, and with no more than a pipette's capacitance.
_LEAST_START_OHMS, _START_TIME_CONSTANT_S, _LARGEST_START_F = 5e5, 2e-4, 1e-11
# An electrode does not change by this share and these ohms for one window, and then change back.
_STRAY_SHARE, _STRAY_OHMS = 0.25, 2e6
_ADVICE = "Try another model, or the robust method."


@dataclass(eq=False, repr=False)
class Lp(Compensator):
    """A model of electrode and cell, fitted to the recording itself (Rossant et al. 2012).

    In each window the model's parameters minimise ``mean(|model - recording| ** p) ** (1 / p)``,
    which for a small `p` nearly ignores spikes. The model's voltage drop across the electrode is
    then subtracted, interpolated between the windows' centres. The default model is the paper's::

        tau_m dV_neuron/dt = V_r - V_neuron + R I_inj
        tau_e dV_model/dt  = R_e (I - I_inj)
        U_e = V_model - V_neuron = R_e I_inj

    Its five parameters are reported as ``resistance``, ``time_constant``, ``membrane_resistance``,
    ``membrane_time_constant`` and ``resting_potential``, and the Lp error as ``misfit``.

    Parameters
    ----------
    p : float
        The exponent of the error, from 0.05 to 10. The default is 0.5, and 2 gives least squares.
    window : Quantity
        The length of a window, in any unit of time. The default is 1 s. The length is adjusted to
        divide each sweep evenly.
    model : {"rc", "dendrite", "two_stage"}, Circuit or NonlinearModel
        The model to fit. ``"dendrite"`` adds a compartment to the cell, and ``"two_stage"`` adds a
        compartment to the electrode.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(), sim.Pipette(50 * pq.MOhm), sim.Amplifier.perfect())
    >>> noise = rig.record(sim.ornstein_uhlenbeck(0.5 * pq.s))
    >>> round(float(Lp().fit(noise.voltage, noise.current).resistance_))
    50
    """

    name = "lp"
    version = 2
    citation = (
        "Rossant C, Fontaine B, Magnusson AK, Brette R (2012). A calibration-free electrode "
        "compensation method. J Neurophysiol 108: 2629-2639. doi:10.1152/jn.01122.2011"
    )

    p: float = setting(0.5, "The exponent of the error; 2 is least squares.", float, positive=True)
    window: pq.Quantity = setting(1 * pq.s, "The length of each fitted window.", "s", positive=True)
    model: str | Circuit | NonlinearModel = setting(
        "rc",
        "The circuit to fit: a built-in name, or your own circuit as JSON.",
        str,
        choices=tuple(BUILT_IN),
        restore=Circuit.from_json,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _LOWEST_P <= self.p <= _HIGHEST_P:
            raise InputError(
                f"The setting p is {self.p}. Give an exponent from {_LOWEST_P} to {_HIGHEST_P}. "
                "The usual value is 0.5."
            )
        if not isinstance(self.model, str | LpModel):
            raise InputError(
                f"The setting model is {self.model!r}. Give a built-in circuit's name, a Circuit, "
                "or a function with its starting values as NonlinearModel(function, name=value, "
                "...)."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        edges = EdgeCheck(sweeps)
        model = _built_in(self.model, edges) if isinstance(self.model, str) else self.model
        tracker = LpTracker(model, self.p, in_si(self, "window"))
        fitted: dict[int, Electrode] = {}
        previous = None
        for place, (index, smallest_edge) in enumerate(edges.stimulated.items()):
            sweep = sweeps[index]
            if place == 0 and isinstance(model, Circuit):
                tracker = tracker.choose_timing(sweep, smallest_edge)
            if found := tracker.follow(sweep, smallest_edge, previous):
                fitted[index], previous = found
        if not fitted:
            raise EstimationError(
                "The fit did not find an electrode that is faster than the cell in any window. If "
                "the amplifier's bridge was on, give its setting as the bridge balance. If you "
                "use your own model, check that it gives finite voltages at its starting values."
            )
        overall = _check_resistances(np.concatenate([e.resistance for e in fitted.values()]), edges)
        mean = stack_taps([row for e in fitted.values() for row in e.kernels["drop"].taps]).mean(0)
        fitted = {k: e.warned(*edges.check_shape(k, mean, _ADVICE)) for k, e in fitted.items()}
        return edges.outcomes(
            lambda k: (fitted.get(k) or _borrow(fitted, k, edges)).warned(*overall)
        )

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        if isinstance(self.model, NonlinearModel):
            return self.model.membrane_potential(sweep, electrode)
        return super().membrane_potential(sweep, electrode)


def _built_in(name: str, edges: EdgeCheck) -> Circuit:
    """Return the named circuit, with starting values that match the jump at the edges."""
    ohms = max(edges.resistance + edges.bridge_balance, _LEAST_START_OHMS)
    farads = min(_START_TIME_CONSTANT_S / ohms, _LARGEST_START_F)
    start = {"resistance": ohms * pq.ohm, "capacitance": farads * pq.F}
    if name == "two_stage":
        start = {f"{stage}_{key}": start[key] / 2 for stage in ("shank", "tip") for key in start}
    return Circuit.built_in(name, **start)


def _borrow(fitted: dict[int, Electrode], index: int, edges: EdgeCheck) -> Electrode:
    """Return the nearest window's estimate, for a sweep in which no window was fitted."""
    nearest = min(fitted, key=lambda other: abs(other - index))
    electrode = edges.centre(fitted[nearest].window(-1 if nearest < index else 0), index)
    if index in edges.stimulated:
        warning = "No fit succeeded in this sweep, so the nearest sweep's estimate was applied."
        return replace(electrode, warnings=(warning,))
    note = (
        "This sweep's current does not reveal the electrode, so the nearest sweep's estimate was "
        "applied."
    )
    return replace(electrode, notes=(note,))


def _check_resistances(resistances: Array, edges: EdgeCheck) -> list[str]:
    typical = float(np.median(resistances))
    warnings = edges.check_resistance(typical, _ADVICE)
    if edges.is_bridged and not edges.bridge_balance:
        warnings.append(
            "The amplifier's bridge seems to have been on, which Lp's circuit cannot follow. Give "
            "its setting as the bridge balance, or use the robust method."
        )
    if len(resistances) >= 3:
        # Under a drift or a single jump, the median of three windows equals the middle window.
        triples = np.lib.stride_tricks.sliding_window_view(np.pad(resistances, 1, "reflect"), 3)
        strays = np.abs(resistances - np.median(triples, axis=1))
        if strays.max() > max(_STRAY_SHARE * abs(typical), _STRAY_OHMS):
            warnings.append(
                f"The resistance strays by up to {strays.max() / 1e6:.1f} MOhm from one window to "
                "the next, which is more likely an error of the fit than a change of the "
                f"electrode. {_ADVICE}"
            )
    return warnings
