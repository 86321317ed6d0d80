"""The samples near rest and away from spikes, and the normal equations over them.

Over those samples, Omega, the filter ``f`` and the capacitance ``C_e`` minimise (Badel et al. 2008,
equation B3, with forward differences for the derivatives)::

    E = var(I_i / C_e - dV_i/dt + sum over k of f_k dI_(i-k)/dt)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, sparse

from nwbcomp.compensators.aec.correlations import KernelEquations
from nwbcomp.compensators.edge_check import MOVING_SHARE, EdgeCheck
from nwbcomp.core.filtering import convolve
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array
from nwbcomp.traces.edges import PACE, changes

_MOST_ROWS = 30_000  # From each chunk, which bounds time and memory.
_BATCH_ROWS = 500  # The lagged currents of this many rows are held at a time.
_SMOOTHING_S = 2.5e-4  # To either side: it averages noise, and is too short for a membrane to move.
# A spike rises this far above the median and beyond this voltage, which fluctuations do not.
_SPIKE_RISE_V, _SPIKE_LEVEL_V = 0.025, -0.025
_USUAL_TIME_CONSTANT_S = 0.02  # Of a membrane. It serves only to find the resting potential.


@dataclass(frozen=True)
class RestingSamples:
    """The paper's set Omega: within `band` volts of `rest`, and `pause` seconds past any spike."""

    pause: float
    band: float
    rest: float | None

    def equations(
        self, sweeps: Sequence[Sweep], edges: EdgeCheck, taps: Array, basis: Array
    ) -> KernelEquations:
        """The covariances of equations B4 to B6.

        The first regressor is the current, and the others are its lagged changes. The samples are
        chosen on the voltage less the drop of the kernel `taps`.
        """
        total = KernelEquations()
        for index, smallest_edge in edges.stimulated.items():
            total = sum(self._by_chunk(sweeps[index], smallest_edge, taps, basis), total)
        return total

    def _by_chunk(
        self, sweep: Sweep, smallest_edge: float, taps: Array, basis: Array
    ) -> Iterator[KernelEquations]:
        count, shapes = len(basis), sparse.csr_array(basis)
        for start in range(0, len(sweep), CHUNK):
            first = max(start - max(round(self.pause * sweep.rate), count), 0)
            stop = min(start + CHUNK + 1, len(sweep))
            voltage, current = sweep.voltage[first:stop], sweep.current[first:stop]
            drop = convolve(sweep.current.padded(first - len(taps) + 1, stop), taps[None])[0]
            rows = self._choose(voltage - drop, current, sweep.rate)
            rows = rows[(rows >= max(start - first, count)) & (rows < len(voltage) - 1)]
            # Samples after a steady current, or a single step, do not count towards having enough.
            moving = np.cumsum(np.abs(changes(current, sweep.rate)) > MOVING_SHARE * smallest_edge)
            rows = rows[moving[rows] - moving[rows - count] > 2 * max(PACE * sweep.rate, 1)]
            if len(rows) < 2:
                continue
            # Neighbours are kept together, since the noise in their differences cancels.
            rows = rows[np.arange(len(rows)) // count % -(-len(rows) // _MOST_ROWS) == 0]
            lagged = np.lib.stride_tricks.sliding_window_view(np.diff(current), count)[:, ::-1]
            batches = np.array_split(rows - count + 1, len(rows) // _BATCH_ROWS + 1)
            design = np.c_[current[rows], np.vstack([lagged[batch] @ shapes for batch in batches])]
            design -= design.mean(axis=0)
            rises = np.diff(voltage)[rows]
            energy = rises.var() * len(rows)
            yield KernelEquations(design.T @ design, rises @ design, energy, len(rows))

    def _choose(self, potential: Array, current: Array, rate: float) -> np.ndarray:
        samples = np.arange(len(potential))
        spiking = potential > max(np.median(potential) + _SPIKE_RISE_V, _SPIKE_LEVEL_V)
        since = samples - np.maximum.accumulate(np.where(spiking, samples, -np.inf))
        calm = samples[since > self.pause * rate]
        if len(calm) < 2:
            return calm
        rest = _estimate_rest(potential, current, calm, rate) if self.rest is None else self.rest
        # A mean that is centred between a sample and the next shares no noise with their
        # difference, which choosing by the sample itself would bias.
        width = 2 * max(round(_SMOOTHING_S * rate), 1)
        level = ndimage.uniform_filter1d(potential, width, origin=-1)
        return calm[np.abs(level[calm] - rest) < self.band]


def _estimate_rest(potential: Array, current: Array, calm: np.ndarray, rate: float) -> float:
    """The voltage that goes with no current, or the nearest one that the cell often visits."""
    decay = np.exp(-1 / (_USUAL_TIME_CONSTANT_S * rate))
    slow = signal.lfilter([1 - decay], [1, -decay], current - current[0]) + current[0]
    line = np.c_[slow[calm] * 1e10, np.ones(len(calm))]  # In 100 pA, so both columns are near 1.
    intercept = np.linalg.lstsq(line, potential[calm], rcond=None)[0][1]
    quartiles = np.percentile(potential[calm], [25, 75])
    return float(np.clip(intercept, *quartiles))
