"""Capacitance and resistivities from the responses to brief pulses. All numbers are SI."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import quantities as pq
from scipy.optimize import least_squares

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.cable import Modes, reduce_tree
from nwbcomp.models.perisomatic.model import as_morphology
from nwbcomp.models.perisomatic.pulses import Decay, Pipette, PulseAverage
from nwbcomp.models.perisomatic.trials import as_trials
from nwbcomp.morphology.tree import Morphology

# Specific capacitance, membrane resistivity, axial resistivity, and how many times leakier the soma
# and axon are: 1 uF/cm2, 1e4 ohm cm2, 100 ohm cm and 1 to start from, and as the defaults.
_STANDARD = np.array([0.01, 1.0, 1.0, 1.0])
_BOUNDS = np.log([[1e-3, 1e-2, 0.1, 0.1], [0.2, 1e3, 10.0, 1e3]])
_UNIFORM, _SHUNTED, _FIXED_RESISTIVITY = [0, 1, 2], [0, 1, 2, 3], [0, 1]
_ALLEN_CAPACITANCE = 1e-12
_NO_PULSES = "The paper's standard capacitance and axial resistivity are used"


@dataclass(frozen=True, eq=False, repr=False)
class PassiveFit:
    """The passive cell that best explains the pulses, or the paper's standard one.

    Attributes
    ----------
    capacitance, membrane_resistivity, resistivity : Quantity
        As fitted. The membrane's resistivity is not used further: the leaks are fitted later.
    soma_capacitance, dendrite_capacitance : Quantity
        For the model. A spiny cell has 1 uF/cm² in its soma and axon, the rest in its dendrites.
    electrode : str
        How the electrode was allowed for: ``"measured"``, Allen's ``"fixed"`` one, or ``"none"``.
    sweeps : tuple of str
        Those with pulses. Empty if the values are the standard ones.
    curves : ndarray
        Three rows: seconds from the pulse's onset, and the recorded and fitted volts.
    warnings : tuple of str
    """

    capacitance: pq.Quantity
    membrane_resistivity: pq.Quantity
    resistivity: pq.Quantity
    soma_capacitance: pq.Quantity
    dendrite_capacitance: pq.Quantity
    electrode: str = "none"
    sweeps: tuple[str, ...] = ()
    curves: Array = field(default_factory=lambda: np.empty((3, 0)))
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        source = f"{len(self.sweeps)} sweeps, electrode {self.electrode}"
        return (
            f"<PassiveFit: {float(self.soma_capacitance):.2f} uF/cm2 in the soma and "
            f"{float(self.dendrite_capacitance):.2f} in the dendrites, "
            f"{float(self.resistivity):.0f} ohm cm; {source if self.sweeps else 'standard values'}>"
        )


class _Solution(NamedTuple):
    values: Array
    errors: Array  # Relative.
    fitted: Array
    cost: float
    electrode: str

    @property
    def resolves_resistivity(self) -> bool:
        return bool(self.errors[2] < 0.3 and 0.101 < self.values[2] < 9.9)


def fit_passive(
    voltage: Any, current: Any = None, *, morphology: Any, spiny: bool | None = None
) -> PassiveFit:
    """Fit a reconstructed cell's capacitance and resistivities to its responses to brief pulses.

    Parameters
    ----------
    voltage, current
        The results of `nwbcomp.compensate`, whose electrode is then part of the fitted circuit;
        or signals, or lists of them. Sweeps without pulses of up to 1.2 ms are passed over.
    morphology : path or Morphology
    spiny : bool, optional
        Whether the dendrites have spines. By default, whether there is an apical dendrite.
    """
    average = PulseAverage()
    for trial in as_trials(voltage, current, None):
        average.add(trial)
    cell = as_morphology(morphology)
    return passive_from(average.decay(), cell, cell.has_apical if spiny is None else spiny)


def passive_from(decay: Decay | None, morphology: Morphology, spiny: bool) -> PassiveFit:
    """`fit_passive`, from the averaged response if there is one."""
    standard = _described(_STANDARD * [1, np.nan, 1, 1], 0.01, 0.02 if spiny else 0.01)
    if decay is None:
        return standard
    if len(decay.times) < 10 or np.ptp(decay.times) < 2e-3:
        doubt = "the responses to positive and negative pulses are too noisy or too unlike to fit"
        return replace(standard, warnings=(f"{doubt}. {_NO_PULSES}.",))

    best, warnings = _best_variant(decay, morphology), []
    # A leaky soma, or a poor seal, passes for extra capacitance in a uniform cell.
    shunted = _solve(decay, morphology, best.electrode, _SHUNTED)
    if shunted.resolves_resistivity and abs(np.log(shunted.values[3])) > 3 * shunted.errors[3]:
        best = shunted
    if not best.resolves_resistivity:
        best = _solve(decay, morphology, best.electrode, _FIXED_RESISTIVITY)
        warnings.append("the pulses do not determine the axial resistivity, so it is 100 ohm cm.")
    capacitance = soma = dendrites = best.values[0]
    if best.errors[0] > 0.2 or not 0.003 < capacitance < 0.1:
        doubt = (
            f"the pulses give no credible capacitance ({capacitance * 100:.2g} uF/cm2 +- "
            f"{min(best.errors[0], 9.99):.0%}): check that the morphology is this cell's"
        )
        return replace(standard, warnings=(f"{doubt}. {_NO_PULSES}.",))
    areas = morphology.areas
    smooth, spiny_area = areas["soma"] + areas["axon"], areas["dend"] + areas["apic"]
    if spiny and capacitance > 0.01 and spiny_area:
        soma, dendrites = 0.01, capacitance + (capacitance - 0.01) * smooth / spiny_area
    elif spiny:
        warnings.append("the pulses show no extra capacitance of spines, so it is uniform.")
    return replace(
        _described(best.values, soma, dendrites),
        electrode=best.electrode,
        sweeps=decay.sweeps,
        curves=np.array([decay.times, decay.volts, best.fitted]),
        warnings=tuple(warnings),
    )


def _described(values: Array, soma: float, dendrites: float) -> PassiveFit:
    specific = 100 * pq.uF / pq.cm**2
    return PassiveFit(
        values[0] * specific,
        values[1] * 1e4 * pq.ohm * pq.cm**2,
        values[2] * 100 * pq.ohm * pq.cm,
        soma * specific,
        dendrites * specific,
    )


def _best_variant(decay: Decay, morphology: Morphology) -> _Solution:
    if decay.pipette and decay.pipette.capacitance:
        return _solve(decay, morphology, "measured")
    plain = _solve(decay, morphology, "none")
    if decay.pipette is None:
        return plain
    # Only the resistance is known. Allen's electrode is used if it matters and fits better.
    fixed = _solve(decay, morphology, "fixed")
    matters = abs(fixed.values[0] / plain.values[0] - 1) > 0.1
    return fixed if matters and fixed.cost < plain.cost else plain


def _solve(
    decay: Decay, morphology: Morphology, electrode: str, free: list[int] = _UNIFORM
) -> _Solution:
    """Least squares on the logarithms of the `free` parameters, from three starts."""

    def values(logarithms: Array) -> Array:
        whole = _STANDARD.copy()
        whole[free] = np.exp(logarithms)
        return whole

    def misses(logarithms: Array) -> Array:
        capacitance, membrane, axial, shunt = values(logarithms)
        cell = reduce_tree(
            morphology, capacitance, np.array([shunt, shunt, 1, 1]) / membrane, axial
        )
        rates, weights = _as_recorded(cell, electrode, decay.pipette)
        charged = decay.amplitude * weights / rates * -np.expm1(-rates * decay.width)
        return (np.exp(-np.outer(decay.times - decay.width, rates)) @ charged - decay.volts) * 1e3

    starts = np.log(_STANDARD * [[1, 1, 1, 1], [2, 2, 0.5, 10], [2, 0.5, 2, 2]])[:, free]
    fits = [least_squares(misses, x, "3-point", bounds=_BOUNDS[:, free]) for x in starts]
    best = min(fits, key=lambda fit: fit.cost)
    # Neighbouring samples share their noise, which leaves fewer independent ones.
    shared = np.clip(best.fun[1:] @ best.fun[:-1] / max(2 * best.cost, 1e-30), 0, 0.99)
    variance = 2 * best.cost / len(best.fun) * (1 + shared) / (1 - shared)
    covariance = variance * np.linalg.inv(best.jac.T @ best.jac + 1e-12 * np.eye(len(free)))
    errors = np.zeros(len(_STANDARD))
    errors[free] = np.sqrt(np.abs(np.diag(covariance)))
    return _Solution(values(best.x), errors, decay.volts + best.fun * 1e-3, best.cost, electrode)


def _as_recorded(cell: Modes, electrode: str, pipette: Pipette | None) -> Modes:
    """The cell as it appears in the compensated trace, once the pulse has ended."""
    if pipette is None or electrode == "none":
        return cell
    if electrode == "fixed":
        # A T network. No current flows through its first half after the pulse.
        return cell.behind(pipette.resistance / 2, _ALLEN_CAPACITANCE)
    # Compensation removed the electrode's own response, but not its load on the cell.
    resistance, capacitance = pipette
    whole = cell.behind(resistance, capacitance)
    return Modes(
        np.append(whole.rates, 1 / (resistance * capacitance)),
        np.append(whole.weights, -1 / capacitance),
    )
