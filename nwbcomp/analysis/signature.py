"""The edge check, which looks for an artefact of the electrode at the edges of the current.

After a step of current, a membrane charges in proportion to time, or to its square root if there
are dendrites, and the electrode delays that charging. The voltage drop across the electrode is a
jump instead. The measured response is fitted with both shapes, and the membrane's weights cannot be
negative.

``scipy.optimize.nnls`` could do the fit, but importing it adds about 8% to an ordinary run.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nwbcomp.analysis.edges import LEAD, EdgeResponse
from nwbcomp.core.units import Array

_MEMBRANE_TIME_CONSTANTS_S = (1.5e-3, 5e-3)  # Slower ones are a straight line within the response.
# These electrodes are tried if the subtracted voltage does not show the electrode's shape. They
# range from a fast patch pipette to a slow sharp electrode, with the current or the voltage delayed
# by a filter.
_TIME_CONSTANTS_S = np.geomspace(0.04e-3, 0.8e-3, 14)
_DELAYS_S = (-0.1e-3, 0.0, 0.07e-3, 0.14e-3, 0.22e-3)
_WITHIN_BIN = np.linspace(-0.4, 0.4, 5)  # A point of the response is the mean over its bin.
_GENERIC_STRIDE = 3  # To shape the membrane responses, every third of those electrodes is enough.
# A voltage drop whose rises and falls add up to more than this multiple of its final size includes
# an amplifier's bridge.
_LOW_PASS_TRAVEL = 1.3
# These shapes describe a real response to within this fraction of its size. With a generic
# electrode, this fraction of the response's curvature is added.
_MODEL_ERROR_SHARE, _BEND_ERROR_SHARE = 0.003, 0.35
_FAIR_MISFIT = 4.0  # A fit is accepted up to this mean square: two standard errors a point.
# The error of separating the electrode from the cell, as fractions of the electrode and of the
# membrane's response after 1 ms. The first pair applies if the electrode's shape is known.
_TOLERATED_SHARES, _GENERIC_TOLERATED_SHARES = (0.11, 0.13), (0.12, 0.35)
# Charging of the membrane within this time can be mistaken for the electrode.
_FAST_MEMBRANE_S = 1e-3
# The check allows this many standard errors, so that chance fails none among thousands of sweeps.
_TOLERATED_ERRORS = 4
# These floors avoid a division by zero.
_LEAST_RESPONSE_OHMS, _LEAST_COLUMN, _LEAST_WORSENING = 1e3, 1e-3, 1e-6

# A column that explains less than this fraction of the target fits rounding errors.
_ROUNDING = 1e-11
_ROUNDS_PER_COLUMN = 3  # Lawson and Hanson's limit, in case rounding makes the search cycle.


@dataclass(frozen=True, eq=False)
class Signature:
    """The result of the edge check in one stretch of a trace, in SI units.

    Attributes
    ----------
    response : EdgeResponse
        The measured step response.
    membrane : ndarray
        The part of the compensated response that a membrane accounts for.
    resistance : float
        The resistance that is left, positive if too little was subtracted.
    tolerance : float
        The largest `resistance` that a correct compensation can give, including noise.
    transients : float
        The RMS voltage of the artefact that is left apart from `resistance`.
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
    """Separate a compensated trace's step response into the membrane's and the electrode's.

    The residue is first assumed to have the shape of the subtracted voltage. If that does not fit,
    or if a bare resistance was subtracted, the residue is modelled as the difference between the
    subtracted voltage and an electrode of one RC stage.
    """
    drop = response.raw - response.compensated
    if not is_bridge:
        if _is_low_pass(drop):
            membranes = _shapes(drop / drop[-1], response.interval)[:, 1:]
        else:
            generic = _generic_shapes(response.interval, len(drop))
            membranes = np.hstack(list(generic[::_GENERIC_STRIDE, :, 1:]))
        found, misfit = _split(response, np.column_stack([drop, membranes])[None], known=True)
        if misfit <= _FAIR_MISFIT:
            return found
    generic = _generic_shapes(response.interval, len(drop))
    steps = generic[:, :, :1]
    transients = drop[:, None] - steps * drop[-1] / steps[:, -1:]
    candidates = np.concatenate([steps, transients, generic[:, :, 1:]], axis=2)
    return _split(response, candidates, known=False)[0]


def _split(response: EdgeResponse, candidates: Array, known: bool) -> tuple[Signature, float]:
    """Return the best fit among several sets of columns, and its mean squared misfit.

    The columns are the electrode's step; a transient, unless that step's shape is `known`; a drift;
    and membranes. Only the membranes' weights are held positive.
    """
    left, drop = 1 if known else 2, response.raw - response.compensated
    unit = _MODEL_ERROR_SHARE * max(
        np.abs([drop, response.compensated]).max(), _LEAST_RESPONSE_OHMS
    )
    bend = 0 if known else _BEND_ERROR_SHARE * np.abs(np.diff(np.pad(response.raw, 1, "edge"), 2))
    powers, axes = np.linalg.eigh(response.covariance + np.eye(len(drop)) * (unit + bend) ** 2)
    whiten = (axes / np.sqrt(np.maximum(powers, unit**2))).T
    sizes = np.maximum(np.abs(candidates).max(axis=1, keepdims=True), _LEAST_COLUMN)
    candidates = unit * candidates / sizes
    designs, target = whiten @ candidates, whiten @ response.compensated
    fits = [fit_non_negative(design, target, left + 1) for design in designs]
    best = int(np.argmin([misfit for _, misfit in fits]))
    columns, design, (weights, misfit) = candidates[best], designs[best], fits[best]
    resistance, membrane = columns[-1, 0] * weights[0], columns[:, left:] @ weights[left:]
    whole = drop + columns[:, :left] @ weights[:left]
    of_electrode, of_membrane = _TOLERATED_SHARES if known else _GENERIC_TOLERATED_SHARES
    size = max(abs(whole[-1]), np.abs(whole).max() / 2, unit)
    tolerance = of_electrode * size + of_membrane * _after_a_millisecond(response, membrane)
    # The standard error follows from how much worse the fit gets as the residue is moved to zero.
    moved = weights[0] - np.copysign(max(abs(weights[0]), tolerance / unit), weights[0])
    worse = fit_non_negative(design[:, 1:], target - moved * design[:, 0], left)[1] - misfit
    error = abs((weights[0] - moved) * columns[-1, 0]) / np.sqrt(max(worse, _LEAST_WORSENING))
    transients = 0.0 if known else _rms_voltage(columns[:, 1] * weights[1], response.current)
    tolerance = float(np.hypot(tolerance, _TOLERATED_ERRORS * error))
    found = Signature(response, membrane, float(resistance), tolerance, transients)
    return found, misfit / len(target)


def _after_a_millisecond(response: EdgeResponse, values: Array) -> float:
    return max(float(np.interp(_FAST_MEMBRANE_S, response.times, values)), 0.0)


def _is_low_pass(drop: Array) -> bool:
    """Return whether a voltage drop rises like an electrode's, with no bridge subtracted."""
    return bool(np.abs(np.diff(drop, prepend=0.0)).sum() < _LOW_PASS_TRAVEL * drop[-1])


def _shapes(electrode: Array, interval: float) -> Array:
    """Return columns for an electrode's unit step, a drift, and membranes behind the electrode."""
    count = len(electrode)
    times = np.arange(count + LEAD) * interval
    membranes = np.column_stack(
        [times / times[-1], np.sqrt(times / times[-1])]
        + [-np.expm1(-times / tau) for tau in _MEMBRANE_TIME_CONSTANTS_S]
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
    fine = ((np.arange(count) - LEAD)[:, None] + _WITHIN_BIN) * interval
    steps = [
        -np.expm1(-np.maximum(fine - delay, 0) / tau).mean(axis=1)
        for tau in _TIME_CONSTANTS_S
        for delay in _DELAYS_S
    ]
    return np.array([_shapes(step, interval) for step in steps])


def _rms_voltage(step_response: Array, current: Array) -> float:
    voltage = np.convolve(np.nan_to_num(np.diff(current)), step_response, "valid")
    return float(np.sqrt(np.mean(voltage**2)))


def fit_non_negative(design: Array, target: Array, signed: int = 0) -> tuple[Array, float]:
    """Return the columns' weights and the misfit. Only the first `signed` may be negative.

    This is the active-set method of Lawson and Hanson (1974, chapter 23). The misfit is the sum of
    the squared residuals.
    """
    count, least = design.shape[1], _ROUNDING * np.linalg.norm(target)
    sizes = np.linalg.norm(design, axis=0)
    directions = design / np.where(sizes > 0, sizes, 1)
    weights, residual = np.zeros(count), target
    used: list[int] = []
    for _ in range(_ROUNDS_PER_COLUMN * count):
        pulls = residual @ directions
        pulls[:signed], pulls[used] = np.abs(pulls[:signed]), 0
        best = int(pulls.argmax())
        if not pulls[best] > least or len(used) == len(target):
            break
        used.append(best)
        while used:
            wanted = lapack.dgels(design[:, used], target)[1][: len(used)]
            # Move towards these weights until one reaches zero, and then drop its column.
            pairs = zip(used, weights[used].tolist(), wanted.tolist(), strict=True)
            stops = [(old / (old - new), k) for k, old, new in pairs if k >= signed and new < 0]
            if not stops:
                weights[used] = wanted
                break
            share, dropped = min(stops)
            weights[used] += share * (wanted - weights[used])
            weights[signed:], weights[dropped] = np.maximum(weights[signed:], 0), 0
            used.remove(dropped)
        residual = target - design @ weights
    return weights, float(residual @ residual)
