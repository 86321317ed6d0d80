"""Minimising the Lp error: damped Newton steps on a loss whose cusp is rounded less and less."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.lp.model import Model, Window
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

# The search for the right valley uses about this many samples of a window.
_COARSE_SAMPLES = 2000
# The cusp's width in each stage, as a share of the typical residual.
_COARSE_ROUNDING, _ROUNDINGS = 0.5, (0.1, 0.01, 0.001)
_MOST_STEPS = 60
_DAMPING = 0.3


@dataclass(frozen=True, eq=False)
class Fit:
    """A point and its Lp error, ``mean(|residual| ** p) ** (1 / p)``, in volts."""

    point: Array
    error: float


def minimise(model: Model, window: Window, p: float, starts: list[Array]) -> Fit:
    """The best fit that any of the `starts` leads to."""
    stride = max(len(window.voltage) // _COARSE_SAMPLES, 1) | 1
    rough = [
        _Descent(model, window, p, start, stride).run(_COARSE_ROUNDING, 1e-4) for start in starts
    ]
    descent = _Descent(model, window, p, min(rough, key=lambda fit: fit.error).point, 1)
    return min((descent.run(rounding, 1e-5) for rounding in _ROUNDINGS), key=lambda fit: fit.error)


class _Descent:
    """Minimises ``sum((residual ** 2 + width ** 2) ** (p / 2))`` over every `stride`-th sample.

    The curvature of reweighted least squares always gives a descent, but a slow one for p < 1. It
    serves as the damping of the true curvature, which alone may point uphill.
    """

    def __init__(self, model: Model, window: Window, p: float, point: Array, stride: int) -> None:
        self._model, self._window, self._p, self._stride = model, window, p, stride
        self._point, self._damping = point, _DAMPING
        self._residuals, self._slopes = self._evaluate(point)

    def run(self, rounding: float, tolerance: float) -> Fit:
        """Step until the loss falls by less than the share `tolerance`."""
        if not np.isfinite(self._residuals).all():
            return Fit(self._point, np.inf)
        self._damping = _DAMPING
        for _ in range(_MOST_STEPS):
            width = rounding * np.mean(np.sqrt(np.abs(self._residuals))) ** 2 + 1e-9
            if self._step(width) < tolerance:
                break
        return Fit(self._point, float(np.mean(np.abs(self._residuals) ** self._p) ** (1 / self._p)))

    def _step(self, width: float) -> float:
        """Move downhill if that is possible, and return the share of the loss that it saved."""
        model, point = self._model, self._point
        losses = _losses(self._residuals, width, self._p)
        loss = losses.sum()
        gradient, cautious, true = _derivatives(
            self._residuals, self._slopes, losses, width, self._p
        )
        pinned = np.where(gradient > 0, point >= model.highest, point <= model.lowest)
        cautious += np.diag(np.where(pinned, 1e12, 1e-5) * loss)
        while self._damping < 1e6:
            curvature = true + self._damping * cautious
            if np.linalg.eigvalsh(curvature)[0] > 0:
                step = np.linalg.solve(curvature, gradient)
                step /= max(np.abs(step).max(), 1)
                trial = np.clip(point + step, model.lowest, model.highest)
                residuals, slopes = self._evaluate(trial)
                saved = 1 - _losses(residuals, width, self._p).sum() / loss
                if saved > 0:
                    self._point, self._residuals, self._slopes = trial, residuals, slopes
                    self._damping = max(self._damping / 3, 1e-3)
                    return saved
                if step @ gradient < 1e-7 * loss:
                    break
            self._damping *= 4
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
    """The loss's downhill gradient, its reweighted curvature and its true one, all divided by p."""
    count, length = slopes.shape
    weights, bends = np.empty(length), np.empty(length)
    for k in range(length):
        inverse = 1 / (residuals[k] ** 2 + width**2)
        weights[k] = losses[k] * inverse
        bends[k] = weights[k] * (1 + (p - 2) * residuals[k] ** 2 * inverse)
    gradient, cautious, true = np.zeros(count), np.empty((count, count)), np.empty((count, count))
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
            cautious[row, column] = cautious[column, row] = weighted
            true[row, column] = true[column, row] = bent
    return gradient, cautious, true
