"""The quality coefficient of Rossant et al. (2012), which relates spike peaks to the current."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.core.electrode import Electrode
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpts, vertex

# These spans are measured from the peak, as in the paper. The voltage in the first predicts the
# peak, and the current is averaged over the second.
_APPROACH_S, _AROUND_PEAK_S = (-10e-3, -2e-3), (-2e-3, 1e-3)
_LEAST_APPROACH = 10  # With fewer samples in the approach, the peak is not resolved.
# The previous spike must be this many approaches away, so that its fall is excluded.
_LEAST_INTERVAL = 1.2
_FEWEST_SPIKES, _MOST_SPIKES = 10, 400  # Fewer give no correlation, and more only cost time.
# During steps and ramps, the peaks fall as the cell adapts, and the test would blame the electrode.
# The current must therefore change by this fraction of its size before a spike.
_LEAST_CHANGE_SHARE = 0.03
_LEAST_SPREAD_SHARE = 1e-3  # Currents that differ less between spikes give no correlation.
_KERNEL_S = 3e-3  # A usable electrode's kernel has ended by then.
# Chance exceeds this Fisher's z once in a thousand times. The test loses three degrees of freedom
# for the correlation, and two for the predictors.
_CHANCE_Z, _LOST_FREEDOM = 3.3, 5
# The trial changes of resistance are densest near zero, and extend to the resistance that was
# subtracted or to a usual pipette's resistance. A tolerance is sampled at this many points.
_CHANGES = np.sinh(np.linspace(-3, 3, 61)) / np.sinh(3)
_LEAST_RANGE_OHMS, _TOLERANCE_POINTS = 30e6, 21
_LEAST_SURPRISE_V = 1e-9  # This floor avoids a division by zero for identical spikes.


@dataclass(frozen=True, eq=False)
class Coefficient:
    """The quality coefficient, and how it would change with the resistance, in SI units.

    Attributes
    ----------
    currents, surprises : ndarray
        For each spike, the mean current around its peak, and the peak minus its prediction.
    resistance : float
        The mean resistance that was subtracted at the spikes.
    changes, values : ndarray
        Trial changes of that resistance, with zero in the middle, and the coefficient for each.
    """

    currents: Array
    surprises: Array
    resistance: float
    changes: Array
    values: Array

    @property
    def value(self) -> float:
        """The correlation of `currents` and `surprises`."""
        return float(self.values[len(self.values) // 2])

    @property
    def vanishes_at(self) -> float:
        """The nearest resistance at which the coefficient is zero; NaN if there is none."""
        k = np.flatnonzero(self.values[:-1] * self.values[1:] <= 0)
        k = k[self.values[k] != self.values[k + 1]]
        if not len(k):
            return np.nan
        share = self.values[k] / (self.values[k] - self.values[k + 1])
        roots = self.changes[k] + share * np.diff(self.changes)[k]
        return self.resistance + float(roots[np.argmin(np.abs(roots))])

    @property
    def chance(self) -> float:
        """The size of coefficient that chance exceeds about once in a thousand times."""
        return float(np.tanh(_CHANCE_Z / np.sqrt(len(self.currents) - _LOST_FREEDOM)))

    def rejects(self, tolerance: float) -> bool:
        """Return whether the coefficient is significant for every change within `tolerance`."""
        near = np.interp(
            np.linspace(-tolerance, tolerance, _TOLERANCE_POINTS), self.changes, self.values
        )
        return bool(near.min() > self.chance or near.max() < -self.chance)


def coefficient_of(
    potential: Trace, current: Trace, electrode: Electrode, peaks: np.ndarray
) -> Coefficient | None:
    """Return the coefficient of the spikes at `peaks`; None if too few ride on a varying current.

    Each peak is predicted from the level and slope of the trace 10 to 2 ms before it. The
    coefficient is the correlation of the prediction's error with the mean current from 2 ms before
    the peak to 1 ms after.
    """
    rate = electrode.rate
    before, after = round(-_APPROACH_S[0] * rate), max(round(_AROUND_PEAK_S[1] * rate), 2)
    peaks = peaks[np.diff(peaks, prepend=-2 * before) > _LEAST_INTERVAL * before]
    peaks = peaks[:: len(peaks) // _MOST_SPIKES + 1]
    if len(peaks) < _FEWEST_SPIKES or before < _LEAST_APPROACH:
        return None
    lag = _lag_weights(electrode)
    volts = excerpts(potential, peaks - before, before + after)
    amperes = excerpts(current, peaks - before - len(lag) + 1, before + len(lag) - 1 + after)
    whole = ~np.isnan(volts.sum(axis=1) + amperes.sum(axis=1))
    peaks, volts, amperes = peaks[whole], volts[whole], amperes[whole]
    currents = amperes[:, round(_AROUND_PEAK_S[0] * rate) - after :].mean(axis=1)
    if len(peaks) < _FEWEST_SPIKES or not _fluctuates(amperes[:, -before - after : -3 * after]):
        return None
    if currents.std() <= _LEAST_SPREAD_SHARE * np.abs(currents).mean():
        return None
    readings = _readings(before, after, round(-_APPROACH_S[1] * rate))
    seen = volts @ readings
    seen[:, 0] = vertex(*volts[:, before - 1 : before + 2].T)[1]
    per_ohm = amperes @ np.column_stack([np.convolve(column, lag[::-1]) for column in readings.T])
    resistance = float(np.interp(peaks / rate, electrode.times, electrode.resistance).mean())
    changes = max(abs(resistance), _LEAST_RANGE_OHMS) * _CHANGES
    surprises = _unpredicted(seen - changes[:, None, None] * per_ohm)
    centred = currents - currents.mean()
    sizes = np.maximum(np.linalg.norm(surprises, axis=1), _LEAST_SURPRISE_V) * np.linalg.norm(
        centred
    )
    values = surprises @ centred / sizes
    return Coefficient(currents, surprises[len(changes) // 2], resistance, changes, values)


def _fluctuates(approaches: Array) -> bool:
    early, late = (half.mean(axis=1) for half in np.array_split(approaches, 2, axis=1))
    return bool(np.median(np.abs(late - early)) > _LEAST_CHANGE_SHARE * np.median(np.abs(late)))


def _lag_weights(electrode: Electrode) -> Array:
    """Return the weights of the recent current for an added resistance, from the kernel."""
    kernel = electrode.kernels["drop"]
    taps = kernel.taps[len(kernel.taps) // 2, kernel.lead :]
    weights = np.abs(taps[: max(round(_KERNEL_S * electrode.rate), 1)])
    return weights / weights.sum() if weights.any() else np.ones(1)


def _readings(before: int, after: int, gap: int) -> Array:
    """Return the weights that give a spike's peak, and the level and slope of its approach."""
    weights = np.zeros((before + after, 3))
    ramp = np.linspace(-1, 1, before - gap)
    weights[before, 0] = 1
    weights[: before - gap, 1], weights[: before - gap, 2] = 1 / len(ramp), ramp / (ramp @ ramp)
    return weights


def _unpredicted(readings: Array) -> Array:
    """Return each spike's peak minus its best linear prediction from the level and the slope."""
    centred = readings - readings.mean(axis=1, keepdims=True)
    peak, approach = centred[..., :1], centred[..., 1:]
    transposed = approach.transpose(0, 2, 1)
    weights = np.linalg.solve(
        transposed @ approach + _LEAST_SURPRISE_V**2 * np.eye(2), transposed @ peak
    )
    return (peak - approach @ weights)[..., 0]
