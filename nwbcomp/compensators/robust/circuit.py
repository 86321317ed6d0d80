"""The amplifier, the electrode and the cell as a circuit, and the kernel that it gives.

    Z(s) = (1 + s tau_lead) / (Ye(s) + 1 / (Re + Zm(s))) - Rb
    Ye(s) = s Ce + s Cn (1 - 1 / (1 + s tau_n + q (s tau_n)^2))

Stray capacitance in the current source makes the injected current lead its command by tau_lead
(Olah et al. 2021), and Rb is the amplifier's bridge. The pipette has the resistance Re and the
capacitance Ce, after the neutralisation has removed Cn with the lag tau_n. Zm is the cell. A part
of Re may lie behind a second capacitance near the tip, or be a stage of its own in series.
"""

from enum import IntEnum, auto
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.chain import AcquisitionChain, Frequencies, sum_aliases
from nwbcomp.core.units import Array
from nwbcomp.traces.cell_prior import CHARGING_TIMES_S

if TYPE_CHECKING:
    from nwbcomp.morphology.tree import Morphology

_NO_SHARE = -40.0  # A stage whose share has a lower logit is lost in rounding, and is left out.
_LARGEST_LOG = 100.0  # Larger parameters are not logarithms, and must not overflow in `exp`.
_LOG_STEP = 1e-6  # This finite-difference step is well above rounding and well below any curvature.


class Place(IntEnum):
    """The positions in a circuit's vector of parameters, in SI units and natural logarithms.

    Every circuit has all the parameters. A part that a circuit lacks has a negligible value.
    """

    #: The delay from the command to the recorded signals, apart from the filters' own delay.
    DELAY = 0
    #: The voltage's Bessel filter: where it is 3 dB down, and log2(poles / 4).
    LOG_CORNER = auto()
    LOG_POLES = auto()
    #: One if the stored current comes from a monitor, and zero if it is the command.
    RECORDED = auto()
    #: The ratio of the voltage's corner frequency to the monitor's, and the monitor's extra delay.
    LOG_MONITOR_SLOWNESS = auto()
    MONITOR_DELAY = auto()
    #: The variance of the monitor's noise, divided by the variance of the command's change per
    #: sample.
    LOG_MONITOR_NOISE = auto()
    #: The amplifier's and the electrode's parameters begin here.
    LEAD = auto()
    #: The bridge is the sum of a part that is known to within a factor, and one that is free.
    LOG_BRIDGE = auto()
    FREE_BRIDGE = auto()
    #: The resistance of the whole electrode, including any second stage.
    LOG_RESISTANCE = auto()
    LOG_CAPACITANCE = auto()
    LOG_NEUTRALISED = auto()
    #: The neutralisation follows the voltage through 1 / (1 + s lag + RESONANCE (s lag)^2).
    LOG_LOOP_LAG = auto()
    LOOP_RESONANCE = auto()
    LOGIT_TIP_SHARE = auto()
    LOG_TIP_TIME = auto()
    LOGIT_SERIES_SHARE = auto()
    LOG_SERIES_TIME = auto()
    #: The cell's parameters begin here.
    CELL = auto()


_SECOND_STAGES = [Place.LOGIT_TIP_SHARE, Place.LOGIT_SERIES_SHARE]


class RigParts(NamedTuple):
    """The amplifier's and the electrode's parameters, in ohms, farads and seconds."""

    lead: Array
    bridge: Array
    resistance: Array
    shank: Array
    capacitance: Array
    neutralised: Array
    loop_lag: Array
    loop_resonance: Array
    tip: Array
    tip_capacitance: Array
    series: Array
    series_time: Array

    @classmethod
    def of(cls, values: Array) -> "RigParts":
        """Unpack `values`, which has a row of parameters for each circuit."""
        values = np.moveaxis(values[..., : Place.CELL], -1, 0)
        sizes = np.exp(np.minimum(values, _LARGEST_LOG))
        resistance = sizes[Place.LOG_RESISTANCE]
        tip = resistance / (1 + 1 / sizes[Place.LOGIT_TIP_SHARE])
        series = resistance / (1 + 1 / sizes[Place.LOGIT_SERIES_SHARE])
        return cls(
            values[Place.LEAD],
            sizes[Place.LOG_BRIDGE] + values[Place.FREE_BRIDGE],
            resistance,
            resistance - tip - series,
            sizes[Place.LOG_CAPACITANCE],
            sizes[Place.LOG_NEUTRALISED],
            sizes[Place.LOG_LOOP_LAG],
            values[Place.LOOP_RESONANCE],
            tip,
            sizes[Place.LOG_TIP_TIME] / tip,
            series,
            sizes[Place.LOG_SERIES_TIME],
        )


def pipette_resistance(values: Array) -> Array:
    """Return the electrode's own resistance, before the bridge is subtracted."""
    return np.exp(values[..., Place.LOG_RESISTANCE])


def bridge_resistance(values: Array) -> Array:
    """Return the resistance that the amplifier's bridge subtracts."""
    return np.exp(values[..., Place.LOG_BRIDGE]) + values[..., Place.FREE_BRIDGE]


def net_resistance(values: Array) -> Array:
    """Return the electrode's resistance minus the bridge's."""
    return pipette_resistance(values) - bridge_resistance(values)


def clogged(values: Array, change: Array | float) -> Array:
    """Return the parameters with about `change` more resistance and the same capacitances."""
    furthest, values = tuning.FURTHEST_EXTRAPOLATION, values.copy()
    factors = np.clip(1 + change / pipette_resistance(values), 1 / furthest, furthest)
    values[..., [Place.LOG_RESISTANCE, Place.LOG_TIP_TIME]] += np.log(factors)[..., None]
    return values


def capacitance(values: Array) -> Array:
    """Return the total capacitance of the pipette's stages."""
    parts = RigParts.of(values)
    return parts.capacitance + parts.tip_capacitance


def time_constant(values: Array) -> Array:
    """Return the mean delay with which the pipette low-pass filters the cell's voltage."""
    parts = RigParts.of(values)
    return (parts.shank + parts.tip) * parts.capacitance + parts.tip * parts.tip_capacitance


class CellModel(Protocol):
    """A family of passive cells, each with a row of `logs` as its parameters."""

    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """Return each cell's admittance, in siemens, at the complex frequencies `s`."""

    def gradient(self, s: np.ndarray, logs: Array, weights: np.ndarray) -> np.ndarray:
        """Return the gradient by `logs` of `weights` times the admittance, summed over aliases."""


class PassiveTree:
    """Y(s) = s C + G + sum over j of s Cj / (1 + s tau_j), the form of any passive tree.

    The parameters are the logarithms of C, G and each Cj.
    """

    _s: np.ndarray | None = None

    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """See `CellModel.admittance`."""
        shapes = self._shapes_at(s).reshape(logs.shape[1], -1).view(float)
        return (np.exp(logs) @ shapes).view(complex).reshape(-1, *s.shape)

    def gradient(self, s: np.ndarray, logs: Array, weights: np.ndarray) -> np.ndarray:
        """See `CellModel.gradient`."""
        sums = self._shapes_at(s).swapaxes(0, 1) @ weights.transpose(1, 2, 0)
        return (sums * np.exp(logs.T)).transpose(1, 2, 0)

    def _shapes_at(self, s: np.ndarray) -> np.ndarray:
        if s is not self._s:  # A fit asks for the same frequencies hundreds of times.
            shares = s / (1 + s * CHARGING_TIMES_S[:, None, None])
            self._s, self._shapes = s, np.array([s, np.ones_like(s), *shares])
        return self._shapes


class Reconstruction:
    """A known morphology.

    The parameters are the logarithms of the specific capacitance, the spines' factor on it in the
    dendrites, the membrane's time constant, the axial resistivity, and a leak at the soma.
    """

    def __init__(self, morphology: "Morphology") -> None:
        self.morphology = morphology

    def admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        """See `CellModel.admittance`."""
        tree = self.morphology.admittance
        return np.array(
            [
                leak + tree(s, specific, specific * spines, specific / tau, resistivity)
                for specific, spines, tau, resistivity, leak in np.exp(logs)
            ]
        )

    def gradient(self, s: np.ndarray, logs: Array, weights: np.ndarray) -> np.ndarray:
        """See `CellModel.gradient`. This implementation uses finite differences."""
        moves = _LOG_STEP * np.eye(logs.shape[1] + 1, logs.shape[1], -1)
        found = np.array([self.admittance(s, logs + move) for move in moves])
        return sum_aliases(weights * (found[1:] - found[0])) / _LOG_STEP


def cell_impedance(cell: CellModel, values: Array, seconds: Array) -> Array:
    """Return roughly the value of the cell's step response after `seconds`, for each circuit."""
    return 1 / cell.admittance(1 / seconds[:, None] + 0j, values[:, Place.CELL :])[..., 0].real


class CircuitResponse:
    """The frequency responses of the circuits whose parameters are the rows of `values`.

    Without a `cell`, the tip is in the bath.
    """

    def __init__(self, cell: CellModel | None, values: Array, frequencies: Frequencies) -> None:
        self.cell, self.values, self.frequencies = cell, values, frequencies
        self.chain = AcquisitionChain(values[:, : Place.LEAD], frequencies)
        self.parts = parts = RigParts(*np.array(RigParts.of(values), complex)[..., None, None])
        s, weights = frequencies.s, self.chain.weights
        self.has_tip, self.has_series = map(np.any, values[:, _SECOND_STAGES].T > _NO_SHARE)
        # The stages are added from the cell outwards. `passed` is the share of a stage's current
        # that continues inwards. Its square is the derivative of the stage's impedance with respect
        # to the impedance behind it.
        logs = values[:, Place.CELL :]
        self.membrane = np.reciprocal(cell.admittance(s, logs)) if cell else np.ones_like(weights)
        self.inner, self.tip_passed = self.membrane, 1.0
        if self.has_tip:
            behind_tip = parts.tip + self.membrane
            self.tip_passed = np.reciprocal(1 + s * parts.tip_capacitance * behind_tip)
            self.inner = behind_tip * self.tip_passed
        self.lag = s * parts.loop_lag
        self.followed = np.reciprocal(1 + self.lag * (1 + parts.loop_resonance * self.lag))
        shunt = s * (parts.capacitance + parts.neutralised - parts.neutralised * self.followed)
        behind = parts.shank + self.inner
        self.passed = np.reciprocal(1 + shunt * behind)
        self.impedance = self.pipette = behind * self.passed
        if self.has_series:
            self.series_passed = np.reciprocal(1 + s * parts.series_time)
            self.impedance = self.pipette + parts.series * self.series_passed
        self.injected = weights * (1 + s * parts.lead)
        self.terms = self.injected * self.impedance - weights * parts.bridge
        self.further, self.further_by_time = self._further_aliases()

    def voltage(self) -> np.ndarray:
        """Return the voltage's frequency response H, with a row per circuit."""
        further = self.parts.shank[..., 0] * self.further
        return (sum_aliases(self.terms) + further) * self.chain.wiener

    def transfer(self) -> np.ndarray:
        """Return the frequency response of the current that leaves the tip, for each circuit."""
        terms = self.injected * self.passed * self.tip_passed
        return (sum_aliases(terms) + self.further) * self.chain.wiener

    def derivatives(self) -> np.ndarray:
        """Return the derivatives of `voltage` by each parameter, along a new first axis."""
        s, weights, injected = self.frequencies.s, self.chain.weights, self.injected
        parts = RigParts(*(part[..., 0] for part in self.parts))
        rows = np.zeros((self.values.shape[1], *weights.shape[:2]), complex)
        rows[: Place.LEAD] = self.chain.derivatives(self.terms)
        rows[Place.LEAD] = sum_aliases(weights * s * self.impedance)
        rows[Place.FREE_BRIDGE] = -sum_aliases(weights)
        rows[Place.LOG_BRIDGE] = (
            np.exp(self.values[:, [Place.LOG_BRIDGE]]) * rows[Place.FREE_BRIDGE]
        )

        # Each alias's part of the derivative by the shunt's capacitance, and by an impedance.
        of_shunt = -s * injected * self.pipette * self.pipette
        of_inner = injected * self.passed * self.passed
        by_shunt, by_shank = sum_aliases(of_shunt), sum_aliases(of_inner)
        further = parts.shank * (self.further + self.further_by_time)
        rows[Place.LOG_RESISTANCE] = parts.resistance * by_shank + further
        rows[Place.LOG_CAPACITANCE] = parts.capacitance * by_shunt
        rows[Place.LOG_CAPACITANCE] += parts.shank * self.further_by_time
        of_followed = of_shunt * self.followed
        of_lag = of_followed * self.followed * self.lag
        rows[Place.LOG_NEUTRALISED] = parts.neutralised * (by_shunt - sum_aliases(of_followed))
        rows[Place.LOOP_RESONANCE] = parts.neutralised * sum_aliases(of_lag * self.lag)
        rows[Place.LOG_LOOP_LAG] = parts.neutralised * sum_aliases(of_lag)
        rows[Place.LOG_LOOP_LAG] += 2 * parts.loop_resonance * rows[Place.LOOP_RESONANCE]

        # `moved` is what a share of the resistance adds as it leaves the shank for another stage.
        if self.has_series:
            of_series = injected * self.series_passed
            moved = parts.series * (sum_aliases(of_series) - by_shank)
            rows[Place.LOG_RESISTANCE] += moved
            rows[Place.LOGIT_SERIES_SHARE] = moved * (1 - parts.series / parts.resistance)
            by_time = sum_aliases(of_series * (self.series_passed - 1))
            rows[Place.LOG_SERIES_TIME] = parts.series * by_time
        if self.has_tip:
            by_time = -parts.tip_capacitance * sum_aliases(of_inner * s * self.inner * self.inner)
            of_inner = of_inner * self.tip_passed * self.tip_passed
            moved = parts.tip * (sum_aliases(of_inner) - by_shank) - by_time
            rows[Place.LOG_RESISTANCE] += moved
            rows[Place.LOGIT_TIP_SHARE] = moved - parts.tip / parts.resistance * (moved + further)
            rows[Place.LOG_TIP_TIME] = by_time
        if self.cell:
            of_admittance = of_inner * self.membrane * self.membrane
            rows[Place.CELL :] = -self.cell.gradient(s, self.values[:, Place.CELL :], of_admittance)
        return rows * self.chain.wiener

    def _further_aliases(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return the remaining aliases' sum, and its derivative by the shank's log time constant.

        Without a filter, the sum over aliases converges slowly. At high frequencies only the
        shank's stage remains, and the whole sum for one stage equals the response of an exponential
        decay from sample to sample.
        """
        grid = self.frequencies
        unfiltered = self.values[:, Place.LOG_CORNER] >= np.log(tuning.NO_FILTER_RATES * grid.rate)
        if not unfiltered.any():
            return 0.0, 0.0
        times = (self.parts.shank * self.parts.capacitance)[unfiltered].real
        times = np.array([times, times * np.exp(_LOG_STEP)])
        decay, delay = np.exp(-1 / (grid.rate * times[..., 0])), grid.unit_delay
        summed = sum_aliases(np.exp(grid.log_hold) / (1 + grid.s * times))
        missing = np.zeros((2, len(unfiltered), len(delay)), complex)
        missing[:, unfiltered] = (1 - decay) * delay / (1 - decay * delay) - summed
        return missing[0], (missing[1] - missing[0]) / _LOG_STEP
