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
from scipy.special import expit

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.chain import AcquisitionChain, Frequencies
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

if TYPE_CHECKING:
    from nwbcomp.morphology.tree import Morphology

#: The time constants with which the shares of a tree's membrane charge from its soma. A factor of
#: 2.5 between them follows any reconstructed tree to within a percent.
CHARGING_TIMES_S = 16e-6 * 2.5 ** np.arange(9)
_LOG_STEP = 1e-6  # For finite differences: well above rounding, and well within the linear range.
_TRANSFER, _VOLTAGE = -2, -1  # The rows that follow the derivatives in `_responses`.


class Place(IntEnum):
    """The places in a circuit's vector of parameters, in SI units and natural logarithms.

    Every circuit has them all. A part that it lacks has a value too small to matter.
    """

    #: From the command to the recorded signals, apart from the filters' own delay.
    DELAY = 0
    #: The voltage's Bessel filter: where it is 3 dB down, and log2(poles / 4).
    LOG_CORNER = auto()
    LOG_POLES = auto()
    #: One if the stored current comes from a monitor, and zero if it is the command.
    RECORDED = auto()
    #: The voltage's corner over the monitor's, and the monitor's further delay.
    LOG_MONITOR_SLOWNESS = auto()
    MONITOR_DELAY = auto()
    #: The variance of the monitor's noise, over that of the command's change per sample.
    LOG_MONITOR_NOISE = auto()
    #: The amplifier's and the electrode's parameters begin here.
    LEAD = auto()
    LOG_BRIDGE = auto()
    #: The whole electrode's, the shares of any second stage included.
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
    #: The cell's begin here.
    CELL = auto()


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
        """From vectors along the last axis."""
        values = np.moveaxis(values[..., : Place.CELL], -1, 0)
        sizes = np.exp(values)
        resistance = sizes[Place.LOG_RESISTANCE]
        tip = resistance * expit(values[Place.LOGIT_TIP_SHARE])
        series = resistance * expit(values[Place.LOGIT_SERIES_SHARE])
        return cls(
            values[Place.LEAD],
            sizes[Place.LOG_BRIDGE],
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
    """The electrode's own resistance, before the bridge."""
    return np.exp(values[..., Place.LOG_RESISTANCE])


def net_resistance(values: Array) -> Array:
    """What the bridge leaves of it."""
    return pipette_resistance(values) - np.exp(values[..., Place.LOG_BRIDGE])


def clogged(values: Array, change: Array | float) -> Array:
    """With the resistance higher by about `change`. The capacitances stay."""
    furthest, values = tuning.FURTHEST_EXTRAPOLATION, values.copy()
    factors = np.clip(1 + change / pipette_resistance(values), 1 / furthest, furthest)
    values[..., [Place.LOG_RESISTANCE, Place.LOG_TIP_TIME]] += np.log(factors)[..., None]
    return values


def capacitance(values: Array) -> Array:
    """That of the pipette's stages together."""
    parts = RigParts.of(values)
    return parts.capacitance + parts.tip_capacitance


def time_constant(values: Array) -> Array:
    """The mean delay of the low-pass through which the pipette shows the cell."""
    parts = RigParts.of(values)
    return (parts.shank + parts.tip) * parts.capacitance + parts.tip * parts.tip_capacitance


class CellModel(Protocol):
    """A family of passive cells."""

    def admittance(self, s: np.ndarray, logs: Array) -> tuple[np.ndarray, np.ndarray]:
        """In siemens, on the plane `s` for each row of `logs`; and its gradient by those."""


class PassiveTree:
    """Y(s) = s C + G + sum over j of s Cj / (1 + s tau_j), the form of any passive tree.

    The parameters are the logarithms of C, G and each Cj.
    """

    _s: np.ndarray | None = None

    def admittance(self, s: np.ndarray, logs: Array) -> tuple[np.ndarray, np.ndarray]:
        """See `CellModel.admittance`."""
        if s is not self._s:  # A fit asks for the same frequencies hundreds of times.
            shares = s / (1 + s * CHARGING_TIMES_S[:, None, None])
            self._s, self._shapes = s, np.array([s, s**0, *shares]).view(float)
        terms = (np.exp(logs.T).copy()[..., None, None] * self._shapes[:, None]).view(complex)
        return terms.sum(axis=0), terms


class Reconstruction:
    """A known morphology.

    The parameters are the logarithms of the specific capacitance, the spines' factor on it in the
    dendrites, the membrane's time constant, the axial resistivity, and a leak at the soma.
    """

    def __init__(self, morphology: "Morphology") -> None:
        self.morphology = morphology

    def admittance(self, s: np.ndarray, logs: Array) -> tuple[np.ndarray, np.ndarray]:
        """See `CellModel.admittance`. The gradient is by finite differences."""
        moves = _LOG_STEP * np.eye(logs.shape[1] + 1, logs.shape[1], -1)
        found = np.array([[self._admittance(s, row) for row in logs + move] for move in moves])
        return found[0], (found[1:] - found[0]) / _LOG_STEP

    def _admittance(self, s: np.ndarray, logs: Array) -> np.ndarray:
        specific, spines, tau, resistivity, leak = np.exp(logs)
        dendrites = specific * spines
        return leak + self.morphology.admittance(
            s, specific, dendrites, specific / tau, resistivity
        )


def cell_impedance(cell: CellModel, values: Array, seconds: Array) -> Array:
    """For each row of `values`, about what the cell's step response reaches after `seconds`."""
    return 1 / cell.admittance(1 / seconds[:, None] + 0j, values[:, Place.CELL :])[0][..., 0].real


def frequency_response(cell: CellModel, values: Array, frequencies: Frequencies) -> np.ndarray:
    """For each row of `values`, H at the `frequencies` last, and its derivatives first."""
    return _responses(values, frequencies, *cell.admittance(frequencies.s, values[:, Place.CELL :]))


def grounded_response(values: Array, frequencies: Frequencies) -> tuple[np.ndarray, np.ndarray]:
    """With the tip in the bath, the frequency responses of the voltage and of the tip's current."""
    shape = len(values), *frequencies.s.shape
    rows = _responses(values, frequencies, np.ones(shape, complex), np.empty((0, *shape), complex))
    return rows[:, _VOLTAGE], rows[:, _TRANSFER]


def _responses(
    values: Array, frequencies: Frequencies, admittance: np.ndarray, cell_gradient: np.ndarray
) -> np.ndarray:
    """Per circuit: the derivative of H by each parameter, the current's transfer, and H itself."""
    chain, parts = (
        AcquisitionChain.of(values[:, : Place.LEAD], frequencies),
        np.array(RigParts.of(values)).T.copy(),
    )
    rows = _summed_over_aliases(frequencies.s, *chain[:2], parts, admittance, cell_gradient)
    rows[:, : Place.LEAD] += rows[:, _VOLTAGE, None] * chain.by_monitor.swapaxes(1, 2)
    unfiltered = values[:, Place.LOG_CORNER] >= np.log(tuning.NO_FILTER_RATES * frequencies.rate)
    for k in np.flatnonzero(unfiltered):
        _add_further_aliases(rows[k], RigParts(*parts[k]), frequencies)
    return rows * chain.wiener[:, None]


def _add_further_aliases(rows: np.ndarray, parts: RigParts, frequencies: Frequencies) -> None:
    """Without a filter the sum converges slowly. Far out only the shank's stage is left, and the
    whole sum for one stage is that of an exponential decay from sample to sample.
    """
    times = parts.shank * parts.capacitance * np.exp([[0.0], [_LOG_STEP]])
    decay, delay = np.exp(-1 / (frequencies.rate * times)), frequencies.unit_delay
    summed = (np.exp(frequencies.log_hold) / (1 + frequencies.s * times[..., None])).sum(axis=-1)
    missing, slower = (1 - decay) * delay / (1 - decay * delay) - summed
    by_time = (slower - missing) / _LOG_STEP
    rows[_TRANSFER] += missing
    rows[_VOLTAGE] += parts.shank * missing
    rows[Place.LOG_CAPACITANCE] += parts.shank * by_time
    rows[Place.LOG_RESISTANCE] += parts.shank * (missing + by_time)
    rows[Place.LOGIT_TIP_SHARE] -= parts.tip * parts.shank / parts.resistance * (missing + by_time)


@compiled(fastmath=True)
def _summed_over_aliases(
    frequencies: np.ndarray,
    weights: np.ndarray,
    by_filter: np.ndarray,
    parts: Array,
    admittance: np.ndarray,
    cell_gradient: np.ndarray,
) -> np.ndarray:
    """Like `_responses`, for N. `parts` has the `RigParts` of each circuit."""
    circuits, count, aliases = weights.shape
    rows = np.zeros((circuits, Place.CELL + len(cell_gradient) + 2, count), np.complex128)
    for c in range(circuits):
        lead, bridge, whole, shank, capacitance, neutralised = parts[c, :6]
        lag, resonance, tip, at_tip, series, series_time = parts[c, 6:]
        for f in range(count):
            row = rows[c, :, f]
            for k in range(aliases):
                s, weight = frequencies[f, k], weights[c, f, k]
                if weight == 0:
                    continue
                # From the cell outwards. `passed` is the share of a stage's current that goes on
                # inwards. Its square is the derivative of the stage's impedance by that behind it.
                membrane = _inverse(admittance[c, f, k])
                tip_passed = _inverse(1 + s * at_tip * (tip + membrane))
                inner = (tip + membrane) * tip_passed
                x = s * lag
                followed = _inverse(1 + x * (1 + resonance * x))
                lagging = s * neutralised * (1 - followed)
                passed = _inverse(1 + (s * capacitance + lagging) * (shank + inner))
                pipette = (shank + inner) * passed
                series_passed = _inverse(1 + s * series_time)
                impedance, injected = pipette + series * series_passed, weight * (1 + s * lead)
                term = injected * impedance - weight * bridge
                row[_VOLTAGE] += term
                row[_TRANSFER] += injected * passed * tip_passed

                by_shank, by_shunt = injected * passed * passed, -injected * pipette * pipette
                by_tip = by_shank * tip_passed * tip_passed
                by_tip_time = -by_shank * s * at_tip * inner * inner
                # What a share of the resistance adds as it leaves the shank for another stage.
                to_tip = tip * (by_tip - by_shank) - by_tip_time
                to_series = series * (injected * series_passed - by_shank)
                for place in range(3):
                    row[place] += term * by_filter[c, f, k, place]
                row[Place.LEAD] += weight * s * impedance
                row[Place.LOG_BRIDGE] -= weight * bridge
                row[Place.LOG_RESISTANCE] += whole * by_shank + to_tip + to_series
                row[Place.LOG_CAPACITANCE] += by_shunt * s * capacitance
                row[Place.LOG_NEUTRALISED] += by_shunt * lagging
                by_loop = by_shunt * s * neutralised * followed * followed * x
                row[Place.LOG_LOOP_LAG] += by_loop * (1 + 2 * resonance * x)
                row[Place.LOOP_RESONANCE] += by_loop * x
                row[Place.LOGIT_TIP_SHARE] += to_tip * (1 - tip / whole)
                row[Place.LOG_TIP_TIME] += by_tip_time
                row[Place.LOGIT_SERIES_SHARE] += to_series * (1 - series / whole)
                row[Place.LOG_SERIES_TIME] += (
                    injected * series * series_passed * (series_passed - 1)
                )
                by_admittance = -by_tip * membrane * membrane
                for place in range(len(cell_gradient)):
                    row[Place.CELL + place] += by_admittance * cell_gradient[place, c, f, k]
    return rows


@compiled(fastmath=True)
def _inverse(number: complex) -> complex:
    """Several times as fast as a complex division."""
    return number.conjugate() * (1 / (number.real**2 + number.imag**2))
