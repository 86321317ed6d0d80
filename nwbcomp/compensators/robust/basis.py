"""The shapes from which a free-form kernel is built: single taps, then exponentials."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Taps at the lags from ``-before`` up to `after`, and exponentials of unit area from there.

    A kernel is a vector with one resistance for each of these shapes.
    """

    rate: float
    before: int
    after: int
    time_constants: Array

    @property
    def taps(self) -> int:
        """The number of single taps."""
        return self.before + self.after

    @cached_property
    def block(self) -> int:
        """The number of samples that share a weight."""
        return max(tuning.LEAST_BLOCK, round(tuning.BLOCK_S * self.rate))

    @cached_property
    def order(self) -> int:
        """The order of the noise's autoregressive model."""
        return max(tuning.LEAST_WHITENING_ORDER, round(tuning.WHITENING_S * self.rate))

    def __len__(self) -> int:
        return self.taps + len(self.time_constants)

    @cached_property
    def decays(self) -> Array:
        """Each exponential's factor per sample."""
        return np.exp(-1 / (self.rate * self.time_constants))

    @cached_property
    def knots(self) -> np.ndarray:
        """Lags at which a step response fixes its kernel: three for every two exponentials."""
        last, count = 3 * self.time_constants[-1] * self.rate, 3 * len(self.time_constants) // 2
        later = np.unique(np.geomspace(1, last, count).round().astype(int))
        return np.concatenate([np.arange(-self.before, self.after), self.after - 1 + later])

    @cached_property
    def knot_times(self) -> Array:
        """The same in seconds."""
        return self.knots / self.rate

    def steps(self, lags: np.ndarray) -> Array:
        """Each shape's response to a unit step, with a row per lag."""
        taps = lags[:, None] >= np.arange(-self.before, self.after)
        return np.hstack([taps, 1 - self.decays ** np.maximum(lags[:, None] - self.after + 1, 0)])

    def steps_at(self, *seconds: float) -> Array:
        """Like `steps`, at times."""
        return self.steps(np.round(np.array(seconds) * self.rate))

    @cached_property
    def hertz(self) -> Array:
        """Frequencies at which a response fixes its kernel: even for the taps, and lower ones."""
        count = self.taps + 2
        even = (np.arange(count) + 0.75) / count * self.rate / 2
        lowest = 1 / (2 * np.pi * self.time_constants[-1])
        return np.concatenate([np.geomspace(lowest, even[0], len(self.decays) - 1)[:-1], even])

    @cached_property
    def spectra(self) -> np.ndarray:
        """Each shape's frequency response, as a row."""
        delay, decays = np.exp(-2j * np.pi * self.hertz / self.rate), self.decays[:, None]
        taps = delay ** np.arange(-self.before, self.after)[:, None]
        return np.vstack([taps, delay**self.after * (1 - decays) / (1 - decays * delay)])

    @cached_property
    def from_steps(self) -> Array:
        """The matrix that turns a step response at `knots` into a kernel."""
        return np.asarray(np.linalg.pinv(self.steps(self.knots)), np.float64)


@lru_cache(maxsize=8)
def basis_for(rate: float) -> Basis:
    """The basis for a sampling rate."""
    if rate < tuning.LOWEST_RATE_HZ:
        raise InputError(
            f"the sampling rate is {rate:g} Hz, too low to tell an electrode from a cell. "
            "Check its unit; at least 1 kHz is needed, and 10 kHz is better."
        )
    fastest = max(tuning.FASTEST_EXPONENTIAL_S, 1.2 / rate)  # Any faster, it is one more tap.
    return Basis(
        rate,
        max(tuning.LEAST_TAPS_BEFORE, round(tuning.TAPS_BEFORE_S * rate)),
        max(tuning.LEAST_TAPS_AFTER, round(tuning.TAPS_AFTER_S * rate)),
        np.geomspace(fastest, tuning.SLOWEST_EXPONENTIAL_S, tuning.EXPONENTIALS),
    )
