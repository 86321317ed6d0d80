"""The checks that the published methods share, so that none is wrong in silence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nwbcomp.core.electrode import Electrode, Kernel, Parameter, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.filtering import convolve
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array
from nwbcomp.traces.edges import Edges

# Two resistances differ if they are apart by this share, these ohms and three standard errors.
_SHARE, _OHMS = 0.2, 2e6
_VOLTS = 1e-3
_SMOOTH = 5e-3


class Survey:
    """A first look at one electrode's sweeps, from the voltage's jump at the current's edges.

    Attributes
    ----------
    resistance, error : float
        The jump per unit current and its standard error, in ohms.
    taps : ndarray
        A rough kernel of the electrode.
    lengths : list of int
        The number of samples in each sweep.
    stimulated : dict
        For the index of each sweep whose current has edges, the smallest of them in amperes.

    Raises
    ------
    EstimationError
        If the current has no edges, or the voltage does not follow them.
    """

    def __init__(self, sweeps: Sequence[Sweep], settling: float | None = None) -> None:
        edges = Edges.of(sweeps)
        self._deaf = _deaf_sweeps(edges)
        self._sweeps, self._edges = sweeps, edges.without(self._deaf)
        self.rate, self.lengths = self._edges.rate, self._edges.lengths
        owners = self._edges.parts[:, 0]
        self.stimulated = {
            int(index): float(self._edges.sizes[owners == index].min())
            for index in np.unique(owners)
        }
        self.bridge_balance = sweeps[0].bridge_balance or 0.0
        response = self._edges.response()
        self._weights = response.extrapolation(settling)
        self.resistance = float(self._weights @ response.values)
        self.error = response.error(self._weights)
        self.taps = response.electrode_taps(self._weights)
        later = response.extrapolation(2 * np.flatnonzero(self._weights)[0] / self.rate)
        self._later = float(later @ response.values), response.error(later - self._weights)
        count = len(response.values)
        probes = [
            self._weights,
            np.full(count, 1 / count),
            np.eye(1, count, response.charging[0])[0],
        ]
        if all(abs(probe @ response.values) <= 4 * response.error(probe) for probe in probes):
            raise EstimationError(
                "the voltage does not measurably follow the current's changes, so this stimulus "
                "cannot reveal the electrode. Check that the current is the one that was injected, "
                "or use larger steps or noise."
            )

    @property
    def is_bridged(self) -> bool:
        """Whether the voltage first moves against the current, as when a bridge is on."""
        response = np.cumsum(self.taps)
        return bool(-response.min() > max(0.2 * response.max(), 3 * self.error, 1e6))

    def doubts(self, resistance: float, advice: str) -> list[str]:
        """A warning if a method's `resistance` is at odds with the edges, or they are unclear.

        A resistance that would leave the trace worse than it was raises `EstimationError`.
        """
        found = (
            f"method finds {resistance / 1e6:.1f} MOhm, but the voltage's jump at the current's "
            f"edges gives {self.resistance / 1e6:.1f} MOhm. {advice}"
        )
        if abs(resistance - self.resistance) > max(2 * abs(self.resistance), 50e6, 3 * self.error):
            raise EstimationError(f"this {found}")
        if _differ(resistance, self.resistance, self.error):
            return [f"This {found}"]
        later, error = self._later
        if abs(later - self.resistance) > max(_SHARE / 2 * abs(self.resistance), _OHMS, 3 * error):
            return [
                f"The current's edges give {self.resistance / 1e6:.1f} or {later / 1e6:.1f} MOhm, "
                "depending on when the electrode is taken to have charged. Dendrites or a slow "
                "part of the electrode do this, and this method cannot tell which. The robust "
                "method gives an error bar for it."
            ]
        return []

    def transients(self, index: int, taps: Array) -> tuple[float, float]:
        """In a sweep, the RMS volts by which `taps` miss the edges' shape, and the drop's RMS."""
        sweep, count = self._sweeps[index], len(self.taps) + max(round(_SMOOTH * self.rate), 1)
        ours, theirs = (np.r_[part, np.zeros(count)][:count] for part in (self.taps, taps))
        # A difference in resistance is another matter, and is spread thin.
        kernels = np.array([ours - theirs - np.mean(ours - theirs), ours - np.mean(ours)])
        energies = np.zeros(2)
        for start in range(0, len(sweep), CHUNK):
            current = sweep.current.padded(start - count + 1, min(start + CHUNK, len(sweep)))
            energies += np.sum(convolve(current, kernels) ** 2, axis=1)
        missed, whole = np.sqrt(energies / len(sweep))
        return missed, whole

    def misshapen(self, index: int, taps: Array, advice: str) -> list[str]:
        """A warning if, under a sweep's current, the kernel `taps` is at odds with the edges."""
        missed, whole = self.transients(index, taps) if index in self.stimulated else (0, 0)
        if missed <= max(_VOLTS, _SHARE / 2 * whole):
            return []
        return [
            "The kernel is not shaped like the voltage's answer to the current's edges, which "
            f"leaves transients of about {missed * 1e3:.1f} mV RMS. {advice}"
        ]

    def checked(self, electrode: Electrode, advice: str) -> list[Electrode | Skipped]:
        """A method's one `electrode` for every sweep, unless the edges show it to be absurd."""
        taps = electrode.kernels["drop"].taps[0]
        doubts = self.doubts(electrode.resistance[0], advice)
        return self.outcomes(
            lambda index: self.steady(electrode, index).warned(
                *doubts, *self.misshapen(index, taps, advice)
            )
        )

    def steady(self, electrode: Electrode, index: int) -> Electrode:
        """The `electrode` of all the sweeps in one, with a warning if it was another there."""
        centre = self.lengths[index] / self.rate / 2
        return replace(electrode, times=np.array([centre])).warned(*self._drift(index))

    def outcomes(self, electrode_in: Callable[[int], Electrode]) -> list[Electrode | Skipped]:
        """The electrode in each sweep, other than those whose voltage ignores their current."""
        reason = (
            "the voltage does not follow the current's changes as it does in the other sweeps. "
            "Check that this sweep's current is the one that was injected."
        )
        return [
            Skipped(reason) if index in self._deaf else electrode_in(index)
            for index in range(len(self.lengths))
        ]

    def _drift(self, index: int) -> tuple[str, ...]:
        sweeps, parts = self._edges.parts.T
        for part in np.unique(parts[sweeps == index]):
            rows = np.flatnonzero((sweeps == index) & (parts == part))
            if len(rows) < 8 * len(self._edges.lags):
                continue
            response = self._edges.response(rows)
            local = float(self._weights @ response.values)
            if _differ(local, self.resistance, np.hypot(response.error(self._weights), self.error)):
                return (
                    f"The current's edges give {local / 1e6:.1f} MOhm within this sweep and "
                    f"{self.resistance / 1e6:.1f} MOhm overall, but this method applies one "
                    "electrode throughout. Use the robust method, which follows changes.",
                )
        return ()


def steady_electrode(
    rate: float, taps: Array, parameters: Mapping[str, tuple[float, str]], notes: Sequence[str] = ()
) -> Electrode:
    """An electrode with one window, from its taps and further values with their units."""
    values = {"resistance": (taps.sum(), "ohms"), **parameters}
    series = {name: Parameter(np.array([value]), unit) for name, (value, unit) in values.items()}
    return Electrode(rate, np.zeros(1), {"drop": Kernel(taps[None])}, series, notes=tuple(notes))


def shortened(taps: Array, resistance: float | None = None) -> Array:
    """`taps` without their negligible tail. The last makes up their sum, or else `resistance`."""
    total = taps.sum() if resistance is None else resistance
    remaining = np.abs(total - np.cumsum(taps))
    kept = taps[: np.flatnonzero(remaining > 1e-3 * abs(total)).max(initial=0) + 2].copy()
    kept[-1] += total - kept.sum()
    return kept


def _deaf_sweeps(edges: Edges) -> list[int]:
    """The sweeps whose voltage answers the current far less than that of the others.

    The mean answer over all lags decides, unless it is too noisy to. Then, given many edges,
    the early one does.
    """
    owners = edges.parts[:, 0]
    indices, counts = np.unique(owners, return_counts=True)
    indices, counts = (column[counts >= 3 * len(edges.lags)] for column in (indices, counts))
    if len(indices) < 2:
        return []
    answers, errors = np.zeros((2, len(indices), 2))
    for row, index in enumerate(indices):
        response = edges.response(np.flatnonzero(owners == index))
        lags = np.arange(len(response.values))
        for column, within in enumerate([lags >= 0, lags <= len(lags) // 10]):
            answers[row, column] = abs(response.values[within].mean())
            errors[row, column] = response.error(within / within.sum())
    low, high = answers - 3 * errors, answers + 3 * errors
    faint = high < np.percentile(low, 90, axis=0) / 5
    undecided = (low[:, 0] <= 0) & (counts >= 20 * len(edges.lags))
    return indices[faint[:, 0] | (undecided & faint[:, 1])].tolist()


def _differ(found: float, reference: float, error: float) -> bool:
    return abs(found - reference) > max(_SHARE * abs(reference), _OHMS, 3 * error)
