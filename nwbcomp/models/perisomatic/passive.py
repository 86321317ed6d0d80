"""Capacitance and resistivities from brief pulses or the onsets of steps. All numbers are SI.

The white paper fits a uniform cell, and Allen's software adds a fixed electrode. nwbcomp adds the
measured electrode, the leakier soma, the checks on the result and the fit to the onsets of steps.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import quantities as pq
from scipy.optimize import least_squares

from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.cable import Modes, reduce_tree
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.pulses import MeasuredPipette, PulseDecay
from nwbcomp.models.perisomatic.trials import as_trials
from nwbcomp.morphology.tree import Morphology, as_morphology

# The parameters are the specific capacitance, the membrane resistivity, the axial resistivity, and
# the factor by which the soma and axon are leakier. These are 1 uF/cm2, 1e4 ohm cm2, 100 ohm cm, 1.
_STANDARD = np.array([0.01, 1.0, 1.0, 1.0])
# Several starts guard against local minima. The bounds are wider than any cell's values.
_STARTS = _STANDARD * [[1, 1, 1, 1], [2, 2, 0.5, 10], [2, 0.5, 2, 2]]
_BOUNDS = np.log([[1e-3, 1e-2, 0.1, 0.1], [0.2, 1e3, 10.0, 1e3]])
_UNIFORM, _SHUNTED, _FIXED_RESISTIVITY = [0, 1, 2], [0, 1, 2, 3], [0, 1]
_SMOOTH_F_M2, _SPINY_F_M2 = 0.01, 0.02  # The paper's standard capacitances.
_ALLEN_CAPACITANCE_F = 1e-12  # The capacitance of Allen's fixed electrode.
_FEWEST_SAMPLES, _SHORTEST_DECAY_S = 10, 2e-3  # Less cannot show a decay's shape.
# A fitted value is accepted within these limits, and up to this relative error. The limits of the
# resistivity lie just inside its bounds.
_CREDIBLE_F_M2, _CAPACITANCE_ERROR = (0.003, 0.1), 0.2
_CREDIBLE_OHM_M, _RESISTIVITY_ERROR = (0.101, 9.9), 0.3
_SHUNT_STANDARD_ERRORS = 3  # The extra parameter has to be plainly needed.
# A smaller change of the capacitance is not worth a guessed pipette.
_ELECTRODE_MATTERS_SHARE = 0.1
_NEAR_BOUND = 0.1  # A value within this share of a bound was stopped by the bound.
_MOST_STEPS = 60  # Further iterations only creep along a valley that the data leave open.
_MOST_CORRELATION = 0.99  # If neighbouring residuals correlated fully, errors would be infinite.


@dataclass(frozen=True, eq=False, repr=False)
class PassiveFit:
    """The passive cell that best explains the pulses or steps, or the white paper's standard cell.

    Attributes
    ----------
    capacitance, membrane_resistivity, resistivity : Quantity
        The fitted specific capacitance, membrane resistivity and axial resistivity. The model does
        not use the membrane resistivity, because its leaks are fitted later.
    soma_capacitance, dendrite_capacitance : Quantity
        The model's specific capacitances. A spiny cell has at most 1 uF/cm² in its soma and axon,
        and the rest of its capacitance in its dendrites.
    electrode : str
        The electrode in the fitted circuit: ``"measured"``, Allen's ``"fixed"`` one, or ``"none"``.
    sweeps : tuple of str
        The names of the fitted sweeps. It is empty if the values are the standard ones.
    curves : ndarray
        Three rows: the seconds from the current's onset, and the recorded and the fitted volts.
    warnings : tuple of str
        What to check before trusting the values.
    stimulus : str
        What was fitted: ``"pulses"``, or ``"steps"`` if there are no usable pulses.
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
    stimulus: str = "pulses"

    def __repr__(self) -> str:
        source = f"{len(self.sweeps)} sweeps, electrode {self.electrode}"
        return (
            f"<PassiveFit: {float(self.soma_capacitance):.2f} uF/cm2 in the soma and "
            f"{float(self.dendrite_capacitance):.2f} in the dendrites, "
            f"{float(self.resistivity):.0f} ohm cm; {source if self.sweeps else 'standard values'}>"
        )


class _PassiveSolution(NamedTuple):
    values: Array
    errors: Array  # These are relative errors.
    fitted: Array
    cost: float
    electrode: str

    @property
    def resolves_resistivity(self) -> bool:
        low, high = _CREDIBLE_OHM_M
        return bool(self.errors[2] < _RESISTIVITY_ERROR and low < self.values[2] < high)


def fit_passive(
    voltage: Any, current: Any = None, *, morphology: Any, spiny: bool | None = None
) -> PassiveFit:
    """Fit a reconstructed cell's capacitance and resistivities to brief pulses or to steps.

    Pulses of up to 1.2 ms are used if there are any, and otherwise the first 20 ms of the small
    hyperpolarising steps.

    Parameters
    ----------
    voltage : Compensation or neo.AnalogSignal, or a list of them
        The results of `nwbcomp.compensate`, whose electrode is then part of the fitted circuit; or
        signals in any unit of voltage.
    current : neo.AnalogSignal or a list of them, optional
        The injected current, in any unit of current. It is needed only with signals.
    morphology : path or Morphology
        The cell's reconstruction in micrometres, as an SWC file or a Neurolucida ``.asc`` file.
    spiny : bool, optional
        Whether the dendrites have spines. By default, a cell with an apical dendrite is spiny.

    Returns
    -------
    PassiveFit
        The ``capacitance``, ``soma_capacitance`` and ``dendrite_capacitance`` in uF/cm², the axial
        ``resistivity`` in ohm cm, and ``warnings``. Without usable pulses or steps, the values are
        the white paper's standard ones.

    Examples
    --------
    This fits the exact response of a cell with 1.5 uF/cm² and 150 ohm cm to a pulse of 0.5 ms:

    >>> cell = Morphology.from_swc("cell.swc")
    >>> ms, pA = pq.ms, pq.pA
    >>> pulse = nwbcomp.simulation.step(400 * ms, amplitude=500 * pA, start=10 * ms, stop=10.5 * ms)
    >>> s = 2j * np.pi * np.fft.rfftfreq(len(pulse), 1 / 20_000)
    >>> ohms = np.exp(-s / 40_000) / cell.admittance(s, 0.015, 0.015, leak=1.0, resistivity=1.5)
    >>> volts = np.fft.irfft(np.fft.rfft(pulse.rescale("A").magnitude[:, 0]) * ohms) - 0.07
    >>> voltage = neo.AnalogSignal(volts, units="V", sampling_rate=pulse.sampling_rate)
    >>> fit = fit_passive(voltage, pulse, morphology=cell)
    >>> print(fit.capacitance.round(1), fit.resistivity.round(-1))
    1.5 uF/cm**2 150.0 cm*ohm
    """
    catalogue = SweepCatalogue(as_trials(voltage, current, None, is_relative=True))
    cell = as_morphology(morphology)
    return choose_passive(catalogue, cell, cell.has_apical if spiny is None else spiny)


def _fit_decay(decay: PulseDecay, morphology: Morphology, spiny: bool) -> PassiveFit:
    """Fit the passive cell to an averaged response, or raise `EstimationError`."""
    stimulus = decay.stimulus
    if len(decay.times) < _FEWEST_SAMPLES or np.ptp(decay.times) < _SHORTEST_DECAY_S:
        raise EstimationError(
            f"The responses to the {stimulus} are too noisy or too inconsistent to fit."
        )
    best, warnings = _best_variant(decay, morphology), []
    # A leaky soma, or a poor seal, looks like extra capacitance in a uniform cell.
    shunted = _solve(decay, morphology, best.electrode, _SHUNTED)
    needed = abs(np.log(shunted.values[3])) > _SHUNT_STANDARD_ERRORS * shunted.errors[3]
    if shunted.resolves_resistivity and needed:
        best = shunted
    if not best.resolves_resistivity:
        best = _solve(decay, morphology, best.electrode, _FIXED_RESISTIVITY)
        warnings.append(
            f"The {stimulus} do not determine the axial resistivity, so it is set to 100 ohm cm."
        )
    capacitance = soma = dendrites = best.values[0]
    is_inside = np.abs(np.log(capacitance) - _BOUNDS[:, 0]).min() > _NEAR_BOUND
    if best.errors[0] > _CAPACITANCE_ERROR or not is_inside:
        raise EstimationError(
            f"The {stimulus} do not determine the capacitance ({capacitance * 100:.2g} uF/cm2 +- "
            f"{min(best.errors[0], 9.99):.0%}). Check the units of the morphology and the current."
        )
    if not _CREDIBLE_F_M2[0] < capacitance < _CREDIBLE_F_M2[1]:
        warnings.append(
            f"To charge as the cell does, the morphology needs {capacitance * 100:.2g} uF/cm2, "
            "which no membrane has. Check that the morphology is this cell's, and check its "
            "diameters."
        )
    smooth, spiny_area = _areas(morphology)
    if spiny and capacitance > _SMOOTH_F_M2 and spiny_area:
        soma = _SMOOTH_F_M2
        dendrites = capacitance + (capacitance - soma) * smooth / spiny_area
    return replace(
        _described(best.values, soma, dendrites),
        electrode=best.electrode,
        sweeps=decay.sweeps,
        curves=np.array([decay.times, decay.volts, best.fitted]),
        warnings=tuple(warnings),
        stimulus=stimulus,
    )


def choose_passive(
    catalogue: SweepCatalogue, morphology: Morphology, spiny: bool, left_out: Collection[str] = ()
) -> PassiveFit:
    """Return the fit to brief pulses, or else to the onsets of steps, or else standard values."""
    doubts: tuple[str, ...] = ()
    for decay in filter(None, [catalogue.pulses.decay(), catalogue.onsets.decay(left_out)]):
        try:
            found = _fit_decay(decay, morphology, spiny)
        except EstimationError as error:
            doubts += (str(error),)
        else:
            return replace(found, warnings=doubts + found.warnings)
    warning = (
        "Neither brief pulses nor small hyperpolarising steps give this cell's capacitance, so "
        "the model has the standard capacitance and axial resistivity. To fit them, record "
        "such pulses or steps."
    )
    unfitted = _STANDARD * [1, np.nan, 1, 1]
    standard = _described(unfitted, _SMOOTH_F_M2, _SPINY_F_M2 if spiny else _SMOOTH_F_M2)
    return replace(standard, warnings=(*doubts, warning))


def _areas(morphology: Morphology) -> tuple[float, float]:
    """Return the area of the soma and axon, and the area of the dendrites."""
    areas = morphology.areas
    return areas["soma"] + areas["axon"], areas["dend"] + areas["apic"]


def _described(values: Array, soma: float, dendrites: float) -> PassiveFit:
    specific = 100 * pq.uF / pq.cm**2
    return PassiveFit(
        values[0] * specific,
        values[1] * 1e4 * pq.ohm * pq.cm**2,
        values[2] * 100 * pq.ohm * pq.cm,
        soma * specific,
        dendrites * specific,
    )


def _best_variant(decay: PulseDecay, morphology: Morphology) -> _PassiveSolution:
    if decay.pipette and decay.pipette.capacitance:
        return _solve(decay, morphology, "measured")
    plain = _solve(decay, morphology, "none")
    if decay.pipette is None or decay.stimulus == "steps":
        return plain
    # Only the resistance is known. Allen's electrode is used if it matters and fits better.
    fixed = _solve(decay, morphology, "fixed")
    matters = abs(fixed.values[0] / plain.values[0] - 1) > _ELECTRODE_MATTERS_SHARE
    return fixed if matters and fixed.cost < plain.cost else plain


def _solve(
    decay: PulseDecay,
    morphology: Morphology,
    electrode: str,
    free: list[int] = _UNIFORM,
    starts: Array = _STARTS,
) -> _PassiveSolution:
    """Fit the logarithms of the `free` parameters by least squares, from each of the `starts`."""
    since_end = np.maximum(decay.times - decay.width, 0)

    def values(logarithms: Array) -> Array:
        whole = _STANDARD.copy()
        whole[free] = np.exp(logarithms)
        return whole

    def residuals(logarithms: Array) -> Array:
        capacitance, membrane, axial, shunt = values(logarithms)
        cell = reduce_tree(
            morphology, capacitance, np.array([shunt, shunt, 1, 1]) / membrane, axial
        )
        rates, weights, _ = _as_recorded(cell, electrode, decay.pipette)
        shares = np.exp(-np.outer(since_end, rates)) - np.exp(-np.outer(decay.times, rates))
        errors = (shares @ (decay.amplitude * weights / rates) - decay.volts) * 1e3
        # While a step's current flows, an error in the electrode's resistance offsets the voltage.
        # That offset must not be taken for the axial resistivity.
        return errors - errors.mean() * (decay.stimulus == "steps")

    fits = [
        least_squares(residuals, x, "3-point", bounds=_BOUNDS[:, free], max_nfev=_MOST_STEPS)
        for x in np.log(starts)[:, free]
    ]
    best = min(fits, key=lambda fit: fit.cost)
    # Neighbouring samples share their noise, which leaves fewer independent ones.
    shared = np.clip(best.fun[1:] @ best.fun[:-1] / max(2 * best.cost, 1e-30), 0, _MOST_CORRELATION)
    variance = 2 * best.cost / len(best.fun) * (1 + shared) / (1 - shared)
    _, strengths, directions = np.linalg.svd(best.jac, full_matrices=False)
    errors = np.zeros(len(_STANDARD))
    errors[free] = np.sqrt(variance * (1 / (strengths**2 + 1e-12)) @ directions**2)
    return _PassiveSolution(
        values(best.x), errors, decay.volts + best.fun * 1e-3, best.cost, electrode
    )


def _as_recorded(cell: Modes, electrode: str, pipette: MeasuredPipette | None) -> Modes:
    """Return the cell's modes as they appear in the compensated trace."""
    if pipette is None or electrode == "none":
        return cell
    if electrode == "fixed":
        # The electrode is a T network. No current flows through its first half after the pulse.
        return cell.behind(pipette.resistance / 2, _ALLEN_CAPACITANCE_F)
    # Compensation removed the electrode's own response, but not its load on the cell.
    resistance, capacitance = pipette
    whole = cell.behind(resistance, capacitance)
    return Modes(
        np.append(whole.rates, 1 / (resistance * capacitance)),
        np.append(whole.weights, -1 / capacitance),
    )
