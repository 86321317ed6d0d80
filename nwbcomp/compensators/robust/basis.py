"""The shapes from which a free-form kernel is built: single taps, then exponentials."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nwbcomp.core.units import Array

_LEAD = 0.25e-3  # A filtered current monitor lags the voltage that it causes.
_TAPS = 0.55e-3  # Delay, feed-through and ringing are over by then.
_BLOCK, _ORDER = 0.6e-3, 0.5e-3
_FASTEST, _SLOWEST, _EXPONENTIALS = 0.15e-3, 0.1, 12


@dataclass(frozen=True, eq=False)
class Basis:
    """Taps at lags from ``-lead`` up to `onset`, and exponentials of unit area from `onset` on.

    A kernel is a vector with one resistance for each of these shapes.
    """

    rate: float
    lead: int
    onset: int
    time_constants: Array

    @property
    def taps(self) -> int:
        """The number of single taps."""
        return self.lead + self.onset

    @cached_property
    def block(self) -> int:
        """The number of samples that share a weight."""
        return max(12, round(_BLOCK * self.rate))

    @cached_property
    def order(self) -> int:
        """The order of the noise's autoregressive model."""
        return max(16, round(_ORDER * self.rate))

    def __len__(self) -> int:
        return self.taps + len(self.time_constants)

    @cached_property
    def decays(self) -> Array:
        """Each exponential's factor per sample."""
        return np.exp(-1 / (self.rate * self.time_constants))

    @cached_property
    def knots(self) -> np.ndarray:
        """Lags at which a step response is enough to fix its kernel."""
        later = np.geomspace(1, 3 * _SLOWEST * self.rate, 2 * _EXPONENTIALS).round().astype(int)
        return np.concatenate(
            [np.arange(-self.lead, self.onset), self.onset - 1 + np.unique(later)]
        )

    def steps(self, lags: np.ndarray) -> Array:
        """Each shape's response to a unit step, with a row per lag."""
        taps = lags[:, None] >= np.arange(-self.lead, self.onset)
        return np.hstack([taps, 1 - self.decays ** np.maximum(lags[:, None] - self.onset + 1, 0)])

    def steps_at(self, *seconds: float) -> Array:
        """Like `steps`, at times."""
        return self.steps(np.round(np.array(seconds) * self.rate))

    @cached_property
    def from_steps(self) -> Array:
        """The matrix that turns a step response at `knots` into a kernel."""
        return np.asarray(np.linalg.pinv(self.steps(self.knots)), np.float64)


@lru_cache(maxsize=8)
def basis_for(rate: float) -> Basis:
    """The basis for a sampling rate."""
    time_constants = np.geomspace(max(_FASTEST, 1.5 / rate), _SLOWEST, _EXPONENTIALS)
    return Basis(rate, max(3, round(_LEAD * rate)), max(7, round(_TAPS * rate)), time_constants)
