"""What an electrode leaves in a compensated trace: the part of its response that no membrane has.

After a step of current, a membrane charges in proportion to time, or to its square root where there
are dendrites, and the electrode delays that. An electrode's own drop is a jump. The measured
response is fitted with both kinds, the membrane's with weights that cannot be negative.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize

from nwbcomp.analysis.edges import LEAD, EdgeResponse
from nwbcomp.core.units import Array

_MEMBRANE_TIME_CONSTANTS = (1.5e-3, 5e-3)
# The electrodes that are tried where what was subtracted does not show the electrode's shape.
_TIME_CONSTANTS = np.geomspace(0.04e-3, 0.8e-3, 14)
_DELAYS = (-0.1e-3, 0.0, 0.07e-3, 0.14e-3, 0.22e-3)
# How closely these shapes describe a real response: as a share of its size, and for a generic
# electrode also as a share of the response's bend.
_MODEL_ERROR, _BEND_ERROR = 0.003, 0.35
# A fit is accepted up to this mean squared misfit, in standard errors.
_FAIR_MISFIT = 4.0
# What the split itself can get wrong, as shares of the electrode and of the membrane's response
# after a millisecond: with the electrode's shape known, and without.
_TOLERANCE, _GENERIC_TOLERANCE = (0.11, 0.13), (0.12, 0.35)


@dataclass(frozen=True, eq=False)
class Signature:
    """The electrode's remains in one stretch of a trace, in SI units.

    Attributes
    ----------
    response : EdgeResponse
        What was measured.
    membrane : ndarray
        The part of the compensated response that a membrane accounts for.
    resistance : float
        The resistance that is left, positive if too little was subtracted.
    tolerance : float
        How large `resistance` can come out for a right compensation, noise included.
    transients : float
        The RMS voltage of what is left besides `resistance`.
    """

    response: EdgeResponse
    membrane: Array
    resistance: float
    tolerance: float
    transients: float

    @property
    def fast_membrane(self) -> float:
        """The membrane's own response after a millisecond, in ohms."""
        return _after_a_millisecond(self.response, self.membrane)


def signature_of(response: EdgeResponse, is_bridge: bool) -> Signature:
    """Split a compensated trace's response into membrane and electrode.

    What is left is first taken to have the shape of what was subtracted. If that does not fit, or
    was a bare resistance, it is the difference between that and an electrode of one RC stage.
    """
    drop = response.raw - response.compensated
    generic = _generic_shapes(response.interval, len(drop))
    if not is_bridge:
        if _is_low_pass(drop):
            membranes = _shapes(drop / drop[-1], response.interval)[:, 1:]
        else:
            membranes = np.hstack(list(generic[::3, :, 1:]))
        found, misfit = _split(response, np.column_stack([drop, membranes])[None], known=True)
        if misfit <= _FAIR_MISFIT:
            return found
    steps = generic[:, :, :1]
    transients = drop[:, None] - steps * drop[-1] / steps[:, -1:]
    candidates = np.concatenate([steps, transients, generic[:, :, 1:]], axis=2)
    return _split(response, candidates, known=False)[0]


def _split(response: EdgeResponse, candidates: Array, known: bool) -> tuple[Signature, float]:
    """The best of several sets of columns, and its mean squared misfit.

    The columns are the electrode's step; a transient, unless that step's shape is `known`; a drift;
    and membranes. Only the membranes' weights are held positive.
    """
    left, drop = 1 if known else 2, response.raw - response.compensated
    unit = _MODEL_ERROR * max(np.abs(drop).max(), np.abs(response.compensated).max(), 1e3)
    bend = 0 if known else _BEND_ERROR * np.abs(np.diff(np.pad(response.raw, 1, "edge"), 2))
    powers, axes = np.linalg.eigh(response.covariance + np.eye(len(drop)) * (unit + bend) ** 2)
    whiten = (axes / np.sqrt(np.maximum(powers, unit**2))).T
    candidates = unit * candidates / np.maximum(np.abs(candidates).max(axis=1, keepdims=True), 1e-3)
    designs, target = whiten @ candidates, whiten @ response.compensated
    fits = [_fit(design, target, left + 1) for design in designs]
    best = int(np.argmin([misfit for _, misfit in fits]))
    columns, design, (weights, misfit) = candidates[best], designs[best], fits[best]
    resistance, membrane = columns[-1, 0] * weights[0], columns[:, left:] @ weights[left:]
    whole = drop + columns[:, :left] @ weights[:left]
    of_electrode, of_membrane = _TOLERANCE if known else _GENERIC_TOLERANCE
    size = max(abs(whole[-1]), np.abs(whole).max() / 2, unit)
    tolerance = of_electrode * size + of_membrane * _after_a_millisecond(response, membrane)
    # The standard error, from how much worse the fit gets as what is left is moved towards zero.
    moved = weights[0] - np.copysign(max(abs(weights[0]), tolerance / unit), weights[0])
    worse = _fit(design[:, 1:], target - moved * design[:, 0], left)[1] - misfit
    error = abs((weights[0] - moved) * columns[-1, 0]) / np.sqrt(max(worse, 1e-6))
    transients = 0.0 if known else _rms_voltage(columns[:, 1] * weights[1], response.current)
    tolerance = float(np.hypot(tolerance, 4 * error))
    found = Signature(response, membrane, float(resistance), tolerance, transients)
    return found, misfit / len(target)


def _after_a_millisecond(response: EdgeResponse, values: Array) -> float:
    return max(float(np.interp(1e-3, response.times, values)), 0.0)


def _is_low_pass(drop: Array) -> bool:
    """Whether a drop rises as an electrode's does, with no amplifier's bridge taken off it."""
    return bool(np.abs(np.diff(drop, prepend=0.0)).sum() < 1.3 * drop[-1])


def _shapes(electrode: Array, interval: float) -> Array:
    """An electrode's unit step, a drift, and membranes seen through that electrode, as columns."""
    count = len(electrode)
    times = np.arange(count + LEAD) * interval
    membranes = np.column_stack(
        [times / times[-1], np.sqrt(times / times[-1])]
        + [-np.expm1(-times / tau) for tau in _MEMBRANE_TIME_CONSTANTS]
    )
    taps = np.pad(np.diff(electrode, prepend=0.0), (0, LEAD))
    through = np.tril(linalg.toeplitz(taps))
    # The electrode delays the current on its way in, and the voltage on its way out.
    once = through @ membranes
    twice = (through @ once)[LEAD:]
    drift = np.arange(1, count + 1) / count
    return np.column_stack([electrode, drift, once[:count], twice])


@lru_cache(maxsize=8)
def _generic_shapes(interval: float, count: int) -> Array:
    fine = ((np.arange(count) - LEAD)[:, None] + np.linspace(-0.4, 0.4, 5)) * interval
    steps = [
        -np.expm1(-np.maximum(fine - delay, 0) / tau).mean(axis=1)
        for tau in _TIME_CONSTANTS
        for delay in _DELAYS
    ]
    return np.array([_shapes(step, interval) for step in steps])


def _fit(design: Array, target: Array, signed: int) -> tuple[Array, float]:
    """Least squares in which all but the first `signed` weights are positive or zero."""
    weights, norm = optimize.nnls(np.hstack([design, -design[:, :signed]]), target, maxiter=10_000)
    weights[:signed] -= weights[-signed:]
    return weights[:-signed], norm**2


def _rms_voltage(step_response: Array, current: Array) -> float:
    voltage = np.convolve(np.nan_to_num(np.diff(current)), step_response, "valid")
    return float(np.sqrt(np.mean(voltage**2)))
