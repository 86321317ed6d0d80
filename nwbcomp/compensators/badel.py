"""The electrode filter of Badel et al. (2008), appendix B.

Over the samples near rest and away from spikes, the filter ``f`` and the capacitance ``C_e``
minimise (equation B3, with forward differences for the derivatives)::

    E = var(I_i / C_e - dV_i/dt + sum over k of f_k dI_(i-k)/dt)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import quantities as pq
from scipy import ndimage, optimize, signal, sparse

from nwbcomp.compensators.aec.correlations import KernelEquations, lag_basis
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.edge_check import MOVING_SHARE, EdgeCheck
from nwbcomp.compensators.published import in_si, shorten_taps, steady_electrode
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.filtering import convolve
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array
from nwbcomp.traces.edges import PACE, changes

# The first pair is the paper's pause after a spike and its band around rest. The looser pairs are
# used when too few samples pass.
_PAUSES_S_AND_BANDS_V = [(0.2, 5e-4), (0.1, 5e-4), (0.05, 1e-3), (0.025, 2e-3), (0.025, 4e-3)]
_ROWS_PER_TAP = 10  # With fewer samples than this per coefficient, the filter is mostly noise.
_FEWEST_TAPS = 12  # This leaves room for an electrode and two exponentials at any sampling rate.
_PASSES = 2  # Samples are chosen with the edge check's rough kernel, then with the first filter.
_ADVICE = (
    "Badel's method needs a long fluctuating current. For other stimuli, use the robust method."
)

# The lowest, the starting and the highest time constant of the fast and the slow exponential.
# The ranges are those of electrodes and of membranes, and keep the two from changing places.
_TIME_CONSTANTS_S = np.array([[1e-4, 5e-3], [3e-4, 2e-2], [6e-4, 0.1]])
# The search's first step and its precision, in log time constants. Finer precision is slower.
_FIRST_STEP, _PRECISION = 0.5, 0.02
_HEAD_PARTS = 3  # The electrode takes at most a third of the filter, which leaves a tail to fit.
_END_PARTS = 50  # The last fiftieth of the filter stays free, because it absorbs all later lags.

_MOST_ROWS = 30_000  # This limit on the rows from each chunk bounds time and memory.
_BATCH_ROWS = 500  # The lagged currents of this many rows are held at a time.
# Averaging this far to either side reduces noise, and is too brief for the membrane to move.
_SMOOTHING_S = 2.5e-4
# A spike rises this far above the median and beyond this voltage, which fluctuations do not.
_SPIKE_RISE_V, _SPIKE_LEVEL_V = 0.025, -0.025
# A typical membrane time constant, used only to find the resting potential.
_USUAL_TIME_CONSTANT_S = 0.02


@dataclass(frozen=True)
class RestingSamples:
    """The paper's set Omega: within `band` volts of `rest`, and `pause` seconds past any spike."""

    pause: float
    band: float
    rest: float | None

    def equations(
        self, sweeps: Sequence[Sweep], edges: EdgeCheck, taps: Array, basis: Array
    ) -> KernelEquations:
        """Return the covariances of equations B4 to B6.

        The first regressor is the current, and the others are its lagged changes. The samples are
        chosen after the voltage drop given by the kernel `taps` has been subtracted.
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
    """Return the voltage at zero current, or the nearest voltage that the cell often visits."""
    decay = np.exp(-1 / (_USUAL_TIME_CONSTANT_S * rate))
    slow = signal.lfilter([1 - decay], [1, -decay], current - current[0]) + current[0]
    line = np.c_[slow[calm] * 1e10, np.ones(len(calm))]  # In 100 pA, so both columns are near 1.
    intercept = np.linalg.lstsq(line, potential[calm], rcond=None)[0][1]
    quartiles = np.percentile(potential[calm], [25, 75])
    return float(np.clip(intercept, *quartiles))


@dataclass(eq=False, repr=False)
class Badel(Compensator):
    """An electrode filter that minimises the membrane current's variance (Badel et al. 2008).

    The filter ``f`` and the capacitance ``C`` minimise the variance of
    ``I / C - dV/dt + f * dI/dt`` over the samples that are near rest and away from spikes. The
    filter's tail is fitted with two exponentials. The slower exponential belongs to the cell and is
    removed. The samples are chosen on the compensated trace, because on the raw trace a large
    voltage drop across the electrode would decide the choice. ``C`` is reported as
    ``membrane_capacitance``.

    The method needs a fluctuating current, which may cause spikes. It fits a single filter to all
    the sweeps.

    Parameters
    ----------
    length : Quantity
        The filter's duration, in any unit of time. It should be about one membrane time constant,
        and is 15 ms by default.
    band : Quantity, optional
        The largest distance from the resting potential at which a sample is used. The default is
        0.5 mV, widened up to 4 mV if too few samples qualify.
    after_spike : Quantity, optional
        The time after a spike during which samples are left out. The default is 200 ms, shortened
        down to 25 ms if too few samples qualify.
    rest : Quantity, optional
        The resting potential as recorded, in any unit of voltage. By default it is the voltage at
        zero current, or the nearest voltage that the cell often visits.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(), sim.Pipette(50 * pq.MOhm))
    >>> noise = rig.record(sim.ornstein_uhlenbeck(2 * pq.s, std=30 * pq.pA, rate=10 * pq.kHz))
    >>> round(float(Badel().fit(noise.voltage, noise.current).resistance_), -1)
    50.0
    """

    name = "badel"
    version = 2
    citation = (
        "Badel L, Lefort S, Brette R, Petersen CCH, Gerstner W, Richardson MJE (2008). Dynamic I-V "
        "curves are reliable predictors of naturalistic pyramidal-neuron voltage traces. "
        "J Neurophysiol 99: 656-666. doi:10.1152/jn.01107.2007"
    )

    length: pq.Quantity = setting(15 * pq.ms, "The filter's duration.", "s", positive=True)
    band: pq.Quantity | None = setting(
        None,
        "The largest distance from rest at which a sample is used (default: 0.5 to 4 mV, as "
        "needed).",
        "V",
        positive=True,
    )
    after_spike: pq.Quantity | None = setting(
        None,
        "The time left out after each spike (default: 200 down to 25 ms, as needed).",
        "s",
        positive=True,
    )
    rest: pq.Quantity | None = setting(None, "The resting potential (default: measured).", "V")

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        edges = EdgeCheck(sweeps)
        basis = lag_basis(max(round(in_si(self, "length") * edges.rate), _FEWEST_TAPS))
        pause, band, rest = (in_si(self, name) for name in ("after_spike", "band", "rest"))
        choices = (RestingSamples(pause or p, band or b, rest) for p, b in _PAUSES_S_AND_BANDS_V)
        selections, taps = list(dict.fromkeys(choices)), edges.taps
        needed = _ROWS_PER_TAP * basis.shape[1]
        for _ in range(_PASSES):
            while (total := selections[0].equations(sweeps, edges, taps, basis)).rows < needed:
                del selections[0]
                if not selections:
                    raise EstimationError(
                        f"Only {total.rows} samples are near rest, away from spikes and under a "
                        f"fluctuating current, but {needed} are needed. {_ADVICE}"
                    )
            f = electrode_filter(total, basis, len(edges.taps), edges.rate)
            taps = shorten_taps(basis @ f)
        # Equation B7, with the electrode's filter alone:
        # 1 / C_e = (sigma(dV, I) - sum over k of f_k S^k(I, dI)) / sigma(I, I)
        elastance = (total.moments[0] - total.gram[0, 1:] @ f) / total.gram[0, 0] * edges.rate
        cell = {"membrane_capacitance": (1 / elastance, "farads")} if elastance > 0 else {}
        note = (
            f"The filter was fitted to {total.rows} samples that are within "
            f"{selections[0].band * 1e3:g} mV of rest and at least {selections[0].pause * 1e3:g} "
            "ms after a spike."
        )
        return edges.apply_to_all(steady_electrode(edges.rate, taps, cell, [note]), _ADVICE)


# The fit gives f(s) + g(s), where g is the membrane's filter. Two exponentials are fitted to its
# tail, and the slower is taken as g (Badel et al. 2008, appendix B and figure 6C).
def electrode_filter(equations: KernelEquations, basis: Array, settled: int, rate: float) -> Array:
    """Fit the filter with two exponentials as its tail, and return it without the slower one.

    The tail begins at the lag `settled`. It is fitted by minimising the same variance as the filter
    itself, because the errors of neighbouring coefficients are strongly correlated.
    """
    lags = basis.argmax(axis=0)
    settled = min(settled, len(basis) // _HEAD_PARTS)
    head, last = lags < settled, lags >= len(basis) - max(len(basis) // _END_PARTS, 1)
    free = np.eye(len(lags) + 1)[:, np.r_[True, head | last]]

    def exponentials(logarithms: Array) -> Array:
        return np.exp(-np.maximum(lags[:, None] - settled, [0, -settled]) / np.exp(logarithms))

    def fitted(logarithms: Array) -> tuple[float, Array]:
        tails = np.vstack([np.zeros(2), exponentials(logarithms) * ~(head | last)[:, None]])
        shapes = np.c_[free, tails]
        reduced = equations.of_combinations(shapes)
        sizes = reduced.solve()
        explained = float(sizes @ reduced.moments / equations.energy)
        return 1 - explained, np.r_[shapes @ sizes, sizes[-1]]

    lowest, start, highest = np.log(_TIME_CONSTANTS_S * rate)
    best = optimize.minimize(
        lambda logarithms: fitted(logarithms)[0],
        start,
        method="Nelder-Mead",
        bounds=optimize.Bounds(lowest, highest),
        options={"xatol": _PRECISION, "initial_simplex": start + _FIRST_STEP * np.eye(3, 2, -1)},
    ).x
    _, *combined, slow = fitted(best)[1]
    return (combined - slow * exponentials(best)[:, 1]) * ~last
