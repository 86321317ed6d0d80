"""Minimising the Lp error: damped Newton steps on a loss whose cusp is rounded less and less.

The error is ``e_P = mean(|V_model - V_raw| ** P) ** (1 / P)`` (Rossant et al. 2012). The paper
minimises it with the simplex.
"""

from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.lp.model import LpModel, LpWindow
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

# The search for the right valley uses about this many samples of a window.
_COARSE_SAMPLES = 2000
# The cusp's width in each stage, as a share of the typical residual. A wide one hides the small
# local minima of p < 1, and the last leaves the error all but unchanged.
_COARSE_ROUNDING, _ROUNDINGS = 0.5, (0.1, 0.01, 0.001)
_NARROWEST_CUSP_V = 1e-9  # This keeps the slopes finite when the model fits exactly.
# A stage ends after this many steps, or once a step saves less than this share of the loss. These
# limits trade precision for time.
_MOST_STEPS, _COARSE_TOLERANCE, _TOLERANCE = 60, 1e-4, 1e-5
# A failed step that promised less than this is not retried with a shorter length.
_HOPELESS_SHARE = 1e-7
# As in Levenberg-Marquardt, the damping eases after a success and stiffens after a failure.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-3, 0.3, 1e6
_EASING, _STIFFENING = 3, 4
# These multiples of the loss are added to the diagonal. They hold a parameter that the data do not
# determine, or that is at its bound.
_RIDGE, _PINNING_RIDGE = 1e-5, 1e12


@dataclass(frozen=True, eq=False)
class LpFit:
    """A point and its Lp error, ``mean(|residual| ** p) ** (1 / p)``, in volts."""

    point: Array
    error: float


def minimise(model: LpModel, window: LpWindow, p: float, starts: list[Array]) -> LpFit:
    """Return the best fit that any of the `starts` leads to."""
    stride = max(len(window.voltage) // _COARSE_SAMPLES, 1) | 1
    rough = [
        _DampedNewton(model, window, p, start, stride).run(_COARSE_ROUNDING, _COARSE_TOLERANCE)
        for start in starts
    ]
    newton = _DampedNewton(model, window, p, best_of(rough).point, 1)
    return best_of([newton.run(rounding, _TOLERANCE) for rounding in _ROUNDINGS])


def best_of(fits: list[LpFit]) -> LpFit:
    """Return the fit with the smallest error."""
    return min(fits, key=lambda fit: fit.error)


class _DampedNewton:
    """A minimiser of the rounded loss ``sum((residual ** 2 + width ** 2) ** (p / 2))``.

    It uses every `stride`-th sample.

    The Hessian of reweighted least squares always gives a descent, but a slow one for p < 1. It
    serves as the damping of the exact Hessian, which alone may point uphill.
    """

    def __init__(
        self, model: LpModel, window: LpWindow, p: float, point: Array, stride: int
    ) -> None:
        self._model, self._window, self._p, self._stride = model, window, p, stride
        self._point, self._damping = point, _FIRST_DAMPING
        self._residuals, self._slopes = self._evaluate(point)

    def run(self, rounding: float, tolerance: float) -> LpFit:
        """Step until the loss falls by less than the share `tolerance`."""
        if not np.isfinite(self._residuals).all():
            return LpFit(self._point, np.inf)
        self._damping = _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            width = rounding * np.mean(np.sqrt(np.abs(self._residuals))) ** 2 + _NARROWEST_CUSP_V
            if self._step(width) < tolerance:
                break
        error = np.mean(np.abs(self._residuals) ** self._p) ** (1 / self._p)
        return LpFit(self._point, float(error))

    def _step(self, width: float) -> float:
        """Move downhill if that is possible, and return the share of the loss that it saved."""
        model, point = self._model, self._point
        losses = _losses(self._residuals, width, self._p)
        loss = losses.sum()
        gradient, reweighted, exact = _derivatives(
            self._residuals, self._slopes, losses, width, self._p
        )
        pinned = np.where(gradient > 0, point >= model.highest, point <= model.lowest)
        reweighted += np.diag(np.where(pinned, _PINNING_RIDGE, _RIDGE) * loss)
        while self._damping < _MOST_DAMPING:
            hessian = exact + self._damping * reweighted
            if np.linalg.eigvalsh(hessian)[0] > 0:
                step = np.linalg.solve(hessian, gradient)
                step /= max(np.abs(step).max(), 1)
                candidate = np.clip(point + step, model.lowest, model.highest)
                residuals, slopes = self._evaluate(candidate)
                saved = 1 - _losses(residuals, width, self._p).sum() / loss
                if saved > 0:
                    self._point, self._residuals, self._slopes = candidate, residuals, slopes
                    self._damping = max(self._damping / _EASING, _LEAST_DAMPING)
                    return saved
                if step @ gradient < _HOPELESS_SHARE * loss:
                    break
            self._damping *= _STIFFENING
        return 0.0

    def _evaluate(self, point: Array) -> tuple[Array, Array]:
        prediction, slopes = self._model.predict(point, self._window, self._stride)
        return self._window.voltage[:: self._stride] - prediction, np.ascontiguousarray(slopes)


def _losses(residuals: Array, width: float, p: float) -> Array:
    squares = residuals**2 + width**2
    return np.sqrt(np.sqrt(squares)) if p == 0.5 else squares ** (p / 2)


@compiled(fastmath=True)
def _derivatives(
    residuals: Array, slopes: Array, losses: Array, width: float, p: float
) -> tuple[Array, Array, Array]:
    """Return the loss's downhill gradient and its reweighted and exact Hessians, divided by p."""
    count, length = slopes.shape
    weights, bends = np.empty(length), np.empty(length)
    for k in range(length):
        inverse = 1 / (residuals[k] ** 2 + width**2)
        weights[k] = losses[k] * inverse
        bends[k] = weights[k] * (1 + (p - 2) * residuals[k] ** 2 * inverse)
    gradient = np.zeros(count)
    reweighted, exact = np.empty((count, count)), np.empty((count, count))
    for row in range(count):
        total = 0.0
        for k in range(length):
            total += slopes[row, k] * weights[k] * residuals[k]
        gradient[row] = total
        for column in range(row + 1):
            weighted = bent = 0.0
            for k in range(length):
                product = slopes[row, k] * slopes[column, k]
                weighted += product * weights[k]
                bent += product * bends[k]
            reweighted[row, column] = reweighted[column, row] = weighted
            exact[row, column] = exact[column, row] = bent
    return gradient, reweighted, exact
