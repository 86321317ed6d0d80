"""The voltage's jump at the current's edges, which is what a bridge is balanced on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_SPAN = 8e-3
_MOST_ROWS = 60_000


@dataclass(frozen=True, eq=False)
class Edges:
    """The samples that follow an edge."""

    rate: float
    lags: np.ndarray
    changes: Array
    increments: Array

    @classmethod
    def of(cls, sweeps: Sequence[Sweep]) -> "Edges":
        """From the sweeps of one electrode."""
        rate = sweeps[0].rate
        span = max(round(_SPAN * rate), 12)
        lags = np.unique(np.r_[-2:6, np.geomspace(6, span, 14).round()]).astype(int)
        changes, increments = [], []
        for sweep in sweeps:
            current, voltage = sweep.current[:], sweep.voltage[:]
            size = np.abs(np.diff(current, prepend=current[0]))
            near = ndimage.maximum_filter1d(size, span + 5, origin=span // 2 - 2) > size.max() / 5
            rows = np.flatnonzero(near[:-2])
            rows = rows[rows > 0][: _MOST_ROWS // len(sweeps) + 2 * span]
            lagged = current[np.maximum(rows[:, None] - lags, 0)]
            changes.append(np.c_[-np.diff(lagged), lagged[:, -1] - current[0]])
            increments.append(voltage[rows] - voltage[rows - 1])
        if sum(map(len, increments)) < 2 * len(lags):
            raise EstimationError("the current has no edge to balance on. Give the resistance.")
        return cls(rate, lags, np.concatenate(changes), np.concatenate(increments))


@dataclass(frozen=True, eq=False)
class StepResponse:
    """The response to a unit step."""

    resistance: float

    @classmethod
    def of(cls, edges: Edges, settling: float | None) -> "StepResponse":
        """Fit it, with spikes weighted down."""
        weights = np.ones(len(edges.increments))
        for _ in range(6):
            weighted = edges.changes.T * weights
            slopes = np.linalg.lstsq(weighted @ edges.changes, weighted @ edges.increments)[0]
            power = ndimage.uniform_filter1d((edges.increments - edges.changes @ slopes) ** 2, 9)
            weights = 1 / (1 + np.abs(power) / (4 * np.median(power) + 1e-14))
        response = np.cumsum(np.repeat(slopes[:-1], np.diff(edges.lags)))[2:]
        times = np.arange(len(response))
        start = max((settling or 3e-4) * edges.rate, 3)
        for _ in range(8):
            late = slice(round(start), round(2.5 * start))
            slope, jump = np.polyfit(times[late], response[late], 1)
            lag = np.sum((jump + slope * times - response)[: late.start]) / jump
            if settling is None:
                start = np.clip(5 * lag, start, len(response) / 2.5)
        return cls(float(jump + slope * np.clip(lag, 0, start / 3)))
