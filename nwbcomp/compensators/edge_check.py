"""A check of a method's result against the voltage's jump at the current's edges.

Measuring the jump assumes no circuit, so Bridge, Lp, AEC and Badel all use it to warn of a wrong
estimate. The limits are a compromise: tighter limits warn about good fits, and looser limits pass
wrong fits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.filtering import convolve
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array
from nwbcomp.traces.edges import Edges

#: A current is moving, and not just noisy, where it changes by this share of its smallest edge.
MOVING_SHARE = 0.25

_SIGMAS = 3  # Noise seldom moves an estimate by this many standard errors.
_RESPONSE_SIGMAS = 4  # This limit is higher, because the response is tested in three ways.
# Each limit is a share of the jump and a number of ohms. A difference must exceed both.
_DISAGREE = 0.2, 2e6  # Beyond this, a method's resistance gets a warning.
_AMBIGUOUS = 0.1, 2e6  # Beyond this, the jumps at two settling times disagree, which is warned of.
_ABSURD = 2.0, 50e6  # Beyond this, an estimate is refused, because it would make the trace worse.
_BRIDGE_DIP = 0.2, 1e6  # A dip of this depth against the current shows that the bridge is on.
# Transients below this voltage, or this share of the voltage drop, may be the rough kernel's error.
_TRANSIENT_V, _TRANSIENT_SHARE = 1e-3, 0.1
# Kernels are compared for this long after the electrode has charged. Spread over this time, a
# difference in resistance is too small to be mistaken for a difference in shape.
_COMPARED_AFTER_S = 5e-3
# The current's autocorrelation is kept up to this lag, which covers the comparison above and the
# slowest charging.
_CORRELATED_S, _FEWEST_CORRELATED = 0.01, 16
# A subset of the data needs this many rows per coefficient to give its own mean response, its own
# jump, or its own early response.
_ROWS_FOR_MEAN, _ROWS_FOR_JUMP, _ROWS_FOR_EARLY = 3, 8, 20
_EARLY_PARTS = 10  # The first tenth of a response comes mostly from the electrode.
# A sweep is unresponsive if its response is this many times smaller than this percentile of all the
# sweeps' responses. A high percentile represents the good sweeps even when most are bad.
_FAINT_FACTOR, _SOUND_PERCENTILE = 5, 90


class EdgeCheck:
    """The electrode as measured at the current's edges. Each sweep is read once and is not kept.

    Attributes
    ----------
    resistance, error : float
        The jump per unit current and its standard error, in ohms.
    taps : ndarray
        A rough kernel of the electrode.
    bridge_balance : float
        The amplifier's setting in ohms, or zero.
    stimulated : dict
        The smallest edge in amperes, by the index of each sweep whose current has edges.

    Raises
    ------
    EstimationError
        If the current has no edges, or the voltage does not follow them.
    """

    def __init__(self, sweeps: Sequence[Sweep], settling: float | None = None) -> None:
        self._currents: dict[int, CurrentAutocorrelation] = {}

        def read(index: int) -> Sweep:
            sweep = sweeps[index]
            self._currents[index] = CurrentAutocorrelation(sweep)
            self.bridge_balance = sweep.bridge_balance or 0.0
            return sweep

        edges = Edges.of(OnDemand(read, range(len(sweeps))))
        self._unresponsive = _find_unresponsive(edges)
        self._edges = edges = edges.without(self._unresponsive)
        self.rate, owners = edges.rate, edges.parts[:, 0]
        self.stimulated = {int(k): float(edges.sizes[owners == k].min()) for k in np.unique(owners)}

        response = edges.response()
        self._weights = weights = response.extrapolation(settling)
        self.resistance, self.error = float(weights @ response.values), response.error(weights)
        self.taps = response.electrode_taps(weights)
        later = response.extrapolation(2 * np.flatnonzero(weights)[0] / self.rate)
        self._later = float(later @ response.values), response.error(later - weights)

        count = len(response.values)
        mean, fastest = np.full(count, 1 / count), np.eye(1, count, response.charging[0])[0]
        if all(
            abs(probe @ response.values) <= _RESPONSE_SIGMAS * response.error(probe)
            for probe in (weights, mean, fastest)
        ):
            raise EstimationError(
                "The voltage does not measurably follow the current's changes, so this stimulus "
                "cannot reveal the electrode. Check that the current is the one that was "
                "injected, or use larger steps or noise."
            )

    @property
    def is_bridged(self) -> bool:
        """Whether the voltage first moves against the current, as when a bridge is on."""
        response, (share, ohms) = np.cumsum(self.taps), _BRIDGE_DIP
        return bool(-response.min() > max(share * response.max(), ohms, _SIGMAS * self.error))

    def check_resistance(self, resistance: float, advice: str) -> list[str]:
        """Return a warning if `resistance` disagrees with the edges, or if they are ambiguous.

        A resistance that is very far from the jump raises `EstimationError`.
        """
        found = (
            f"This method finds {resistance / 1e6:.1f} MOhm, but the voltage's jump at the "
            f"current's edges gives {self.resistance / 1e6:.1f} MOhm. {advice}"
        )
        if self._differs(resistance, self.error, _ABSURD):
            raise EstimationError(found)
        if self._differs(resistance, self.error, _DISAGREE):
            return [found]
        later, error = self._later
        if self._differs(later, error, _AMBIGUOUS):
            return [
                f"The current's edges give {self.resistance / 1e6:.1f} or {later / 1e6:.1f} MOhm, "
                "depending on when the electrode is taken to have charged. The cause is either "
                "the dendrites or a slow part of the electrode, and this method cannot "
                "distinguish them. The robust method includes this uncertainty in its error bar."
            ]
        return []

    def check_shape(self, index: int, taps: Array, advice: str) -> list[str]:
        """Return a warning if the kernel `taps` would leave transients in a sweep."""
        missed, whole = (self.measure_transients(index, kernel) for kernel in (taps, np.zeros(1)))
        if index not in self.stimulated or missed <= max(_TRANSIENT_V, _TRANSIENT_SHARE * whole):
            return []
        return [
            "The kernel's shape differs from the voltage's response to the current's edges, which "
            f"leaves transients of about {missed * 1e3:.1f} mV RMS. {advice}"
        ]

    def check_drift(self, index: int) -> list[str]:
        """Return a warning if the jump in part of a sweep differs from the overall jump."""
        sweeps, parts = self._edges.parts.T
        for part in np.unique(parts[sweeps == index]):
            rows = np.flatnonzero((sweeps == index) & (parts == part))
            if len(rows) < _ROWS_FOR_JUMP * len(self._edges.lags):
                continue
            response = self._edges.response(rows)
            local = float(self._weights @ response.values)
            if self._differs(local, np.hypot(response.error(self._weights), self.error), _DISAGREE):
                return [
                    f"The current's edges give {local / 1e6:.1f} MOhm within this sweep and "
                    f"{self.resistance / 1e6:.1f} MOhm overall, but this method applies one "
                    "electrode estimate throughout. Use the robust method, which follows changes."
                ]
        return []

    def measure_transients(self, index: int, taps: Array) -> float:
        """Return the RMS, in volts, of the transients that the kernel `taps` leaves in a sweep."""
        count = len(self.taps) + max(round(_COMPARED_AFTER_S * self.rate), 1)
        ours, theirs = (np.r_[part, np.zeros(count)][:count] for part in (self.taps, taps))
        return self._currents[index].filtered_rms(ours - theirs - np.mean(ours - theirs))

    def apply_to_all(self, electrode: Electrode, advice: str) -> list[Electrode | Skipped]:
        """Return one estimate for every sweep, with the warnings of all three checks."""
        taps = electrode.kernels["drop"].taps[0]
        overall = self.check_resistance(electrode.resistance[0], advice)
        return self.outcomes(
            lambda k: self.centre(electrode, k).warned(
                *self.check_drift(k), *overall, *self.check_shape(k, taps, advice)
            )
        )

    def centre(self, electrode: Electrode, index: int) -> Electrode:
        """Return `electrode` with its single window placed in the middle of a sweep."""
        return replace(electrode, times=np.array([self._edges.lengths[index] / self.rate / 2]))

    def outcomes(self, electrode_in: Callable[[int], Electrode]) -> list[Electrode | Skipped]:
        """Return each sweep's estimate, or a skip if its voltage does not follow its current."""
        reason = (
            "The voltage does not follow the current's changes as it does in the other sweeps. "
            "Check that this sweep's current is the one that was injected."
        )
        return [
            Skipped(reason) if index in self._unresponsive else electrode_in(index)
            for index in range(len(self._edges.lengths))
        ]

    def _differs(self, resistance: float, error: float, limits: tuple[float, float]) -> bool:
        share, ohms = limits
        allowed = max(share * abs(self.resistance), ohms, _SIGMAS * error)
        return abs(resistance - self.resistance) > allowed


class CurrentAutocorrelation:
    """A summary of a sweep's current that gives its RMS after any short filter."""

    def __init__(self, sweep: Sweep) -> None:
        count = round(_CORRELATED_S * sweep.rate) + _FEWEST_CORRELATED
        self._products, self._length = np.zeros(count), len(sweep)
        for start in range(0, len(sweep), CHUNK):
            steps = np.diff(sweep.current.padded(start - count, min(start + CHUNK, len(sweep))))
            self._products += convolve(steps, steps[None, count - 1 :][:, ::-1])[0, ::-1]
        self._last_steps = steps[-count:].copy()

    def filtered_rms(self, taps: Array) -> float:
        """Return the RMS of the current after the filter `taps`, whose coefficients sum to zero."""
        response = np.cumsum(taps)[: len(self._products)]
        own = np.correlate(response, response, "full")[len(response) - 1 :]
        energy = 2 * own @ self._products[: len(own)] - own[0] * self._products[0]
        after_end = np.convolve(self._last_steps, response)[len(self._last_steps) :]
        return float(np.sqrt(max(energy - after_end @ after_end, 0) / self._length))


def _find_unresponsive(edges: Edges) -> list[int]:
    """Return the sweeps whose voltage responds to the current far less than in the other sweeps.

    The mean response over all lags decides. If that is too noisy and there are many edges, the
    early response decides instead.
    """
    owners = edges.parts[:, 0]
    indices, counts = np.unique(owners, return_counts=True)
    enough = counts >= _ROWS_FOR_MEAN * len(edges.lags)
    indices, counts = indices[enough], counts[enough]
    if len(indices) < 2:
        return []
    sizes, errors = np.zeros((2, len(indices), 2))
    for row, index in enumerate(indices):
        response = edges.response(np.flatnonzero(owners == index))
        lags = np.arange(len(response.values))
        for column, within in enumerate([lags >= 0, lags <= len(lags) // _EARLY_PARTS]):
            sizes[row, column] = abs(response.values[within].mean())
            errors[row, column] = response.error(within / within.sum())
    low, high = sizes - _SIGMAS * errors, sizes + _SIGMAS * errors
    faint = high < np.percentile(low, _SOUND_PERCENTILE, axis=0) / _FAINT_FACTOR
    undecided = (low[:, 0] <= 0) & (counts >= _ROWS_FOR_EARLY * len(edges.lags))
    return indices[faint[:, 0] | (undecided & faint[:, 1])].tolist()
