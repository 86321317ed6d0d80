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
_TOLERANCE, _GENERIC_TOLERANCE = (0.1, 0.12), (0.1, 0.3)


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

    @property
    def voltage(self) -> float:
        """The RMS voltage across `resistance` while any current flows."""
        size = np.abs(self.response.current[~np.isnan(self.response.current)])
        return abs(self.resistance) * float(np.sqrt(np.mean(size[size >= 0.05 * size.max()] ** 2)))


def signature_of(response: EdgeResponse) -> Signature:
    """Split a compensated trace's response into membrane and electrode.

    What is left is first taken to have the shape of what was subtracted. If that does not fit, as
    after a bridge, it is the difference between that and an electrode of one RC stage.
    """
    drop = response.raw - response.compensated
    generic = _generic_shapes(response.interval, len(drop))
    if not _is_instant(drop):
        if _is_low_pass(drop):
            membranes = _shapes(drop / drop[-1], response.interval)[:, 1:]
        else:
            membranes = np.hstack(list(generic[::3, :, 1:]))
        found, misfit = _split(response, np.column_stack([drop, membranes])[None], known=True)
        if misfit <= _FAIR_MISFIT:
            return found
    drops = np.broadcast_to(drop[:, None], (len(generic), len(drop), 1))
    return _split(response, np.concatenate([drops, generic], axis=2), known=False)[0]


def _split(response: EdgeResponse, candidates: Array, known: bool) -> tuple[Signature, float]:
    """The best of several sets of columns, and its misfit.

    The columns are the drop, a generic electrode unless its shape is `known`, a drift, and
    membranes. Only the membranes' weights are held positive.
    """
    left = 1 if known else 2
    size = float(np.abs(response.raw - response.compensated).max())
    mismatch = np.full(len(response.raw), max(size, np.abs(response.compensated).max(), 1e3))
    mismatch *= _MODEL_ERROR
    if not known:
        mismatch += _BEND_ERROR * np.abs(np.diff(np.pad(response.raw, 1, "edge"), 2))
    powers, axes = linalg.eigh(response.covariance + np.diag(mismatch**2), check_finite=False)
    whiten = (axes / np.sqrt(np.maximum(powers, mismatch.min() ** 2))).T
    candidates = candidates / np.maximum(np.abs(candidates).max(axis=1, keepdims=True), 1e-3)
    candidates *= mismatch.min()
    designs, target = whiten @ candidates, whiten @ response.compensated
    fits = [_fit(design, target, left + 1) for design in designs]
    best = int(np.argmin([misfit for _, misfit in fits]))
    columns, (weights, misfit) = candidates[best], fits[best]
    electrode, membrane = columns[:, :left] @ weights[:left], columns[:, left:] @ weights[left:]
    used = designs[best][:, (weights != 0) | (np.arange(len(weights)) <= left)]
    gain = columns[-1, :left] @ np.linalg.pinv(used, rcond=1e-8)[:left] @ whiten
    whole = response.raw - response.compensated + electrode
    of_electrode, of_membrane = _TOLERANCE if known else _GENERIC_TOLERANCE
    tolerance = (
        of_electrode * max(abs(whole[-1]), np.abs(whole).max() / 2)
        + of_membrane * _after_a_millisecond(response, membrane)
        + 3.5 * np.sqrt(max(gain @ response.covariance @ gain, 0.0))
    )
    transients = 0.0
    if not known:
        settled = electrode[-1] * columns[:, 1] / columns[-1, 1]
        transients = _rms_voltage(electrode - settled, response.current)
    found = Signature(response, membrane, float(electrode[-1]), float(tolerance), transients)
    return found, misfit / len(target)


def _after_a_millisecond(response: EdgeResponse, values: Array) -> float:
    return max(float(np.interp(1e-3, response.times, values)), 0.0)


def _is_instant(drop: Array) -> bool:
    """Whether a drop is a bridge's, which says nothing of the electrode's shape."""
    return bool(np.abs(drop[LEAD:] - drop[-1]).max() <= 0.01 * abs(drop[-1]))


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
