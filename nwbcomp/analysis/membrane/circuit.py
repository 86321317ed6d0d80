"""The current response of a cell behind an electrode to a step of voltage.

    I(s) = F(s) exp(-s d) V(s) / (1 + s tv) (1 / (Re + 1 / Y(s)) + Yp(s) + Ya(s))

F is the low-pass filter, d a delay, and tv the lag with which the amplifier follows its command.
Re is the access resistance, Y the passive cell's admittance (see `traces.cell_prior`), Yp what the
amplifier leaves of the pipette's charging, and Ya the slow currents of voltage-gated channels.
Before the filter, the step response is a sum of exponential modes, so it has a closed form after
the filter too.
"""

from enum import IntEnum, auto

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.traces.cell_prior import CHARGING_TIMES_S

# The pipette charges in about the first time, the amplifier's cancellation of that in the second,
# and the glass relaxes in the third.
_PIPETTE_TIMES_S = np.array([1e-6, 4e-6, 40e-6])
_GATING_TIMES_S = np.array([15e-3, 60e-3, 240e-3])  # The h and M currents lie in this range.
_STEP = 1e-6  # This step for finite differences is well above rounding, and below any curvature.
_DELAY_STEP_S = 1e-10


class ClampPlace(IntEnum):
    """The positions in a circuit's vector of parameters, in SI units and natural logarithms."""

    DELAY = 0
    LOG_CORNER = auto()
    LOG_COMMAND_LAG = auto()
    LOG_RESISTANCE = auto()
    #: The pipette capacitance that is uncancelled, that is cancelled late, and that the glass has.
    PIPETTE = auto()
    CANCELLED = auto()
    GLASS = auto()
    #: The resistance and time constant of a transient that whole-cell compensation subtracts.
    LOG_HIDDEN_RESISTANCE = auto()
    LOG_HIDDEN_TIME = auto()
    #: The conductance that opens with each gating time, as a fraction of the passive conductance.
    GATED = auto()
    #: The cell's parameters begin here.
    CELL = GATED + len(_GATING_TIMES_S)  # type: ignore[operator]


def step_response(values: Array, poles: np.ndarray, times: Array) -> Array:
    """Return the step response in siemens, behind a filter with `poles` for a 1 rad/s corner."""
    sizes, rates = _modes(values[None])
    return _filtered(rates[0], values, poles, times) @ sizes[0]


def decay_response(rate: float, values: Array, poles: np.ndarray, times: Array) -> Array:
    """Return ``exp(-rate t)`` from time zero on, as the circuit's filter and delays pass it."""
    return _filtered(np.array([rate]), values, poles, times)[:, 0]


def pipette_response(values: Array, poles: np.ndarray, times: Array) -> Array:
    """Return the part of `step_response` that charges the pipette, and never reaches the cell."""
    sizes, rates = (modes[0, -len(_PIPETTE_TIMES_S) :] for modes in _modes(values[None]))
    return _filtered(rates, values, poles, times) @ sizes


def response_slopes(values: Array, poles: np.ndarray, times: Array, free: np.ndarray) -> Array:
    """Return the derivatives of `step_response`, with a column for each `free` parameter."""
    steps = np.full(len(values), _STEP)
    steps[ClampPlace.DELAY] = _DELAY_STEP_S
    moved = values + np.diag(steps)
    sizes, rates = _modes(np.vstack([values, moved[free]]))
    shapes = _filtered(rates[0], values, poles, times)
    nudges = _STEP * np.maximum(rates[0], 1)
    by_rate = (_filtered(rates[0] + nudges, values, poles, times) - shapes) / nudges
    changes = np.zeros((len(times), len(values)))
    changes[:, free] = shapes @ (sizes[1:] - sizes[0]).T
    changes[:, free] += by_rate @ (sizes[0] * (rates[1:] - rates[0])).T
    for part in (ClampPlace.DELAY, ClampPlace.LOG_CORNER, ClampPlace.LOG_COMMAND_LAG):
        changes[:, part] = (_filtered(rates[0], moved[part], poles, times) - shapes) @ sizes[0]
    return (changes / steps)[:, free]


def figures(values: Array, duration: float) -> Array:
    """Return each row's log access resistance, input conductance and log capacitance.

    The conductance includes what has been gated by the end of a step of this `duration`.
    """
    resistance = np.exp(values[:, ClampPlace.LOG_RESISTANCE])
    cell = np.exp(values[:, ClampPlace.CELL :])
    gated = values[:, ClampPlace.GATED : ClampPlace.CELL] @ -np.expm1(-duration / _GATING_TIMES_S)
    conductance = 1 / ((resistance + 1 / cell[:, 1]) / (1 + gated) - resistance)
    capacitance = cell[:, 0] + cell[:, 2:].sum(axis=1)
    return np.transpose([np.log(resistance), conductance, np.log(capacitance)])


def filter_delay(poles: np.ndarray, corner: float) -> float:
    """Return the mean delay in seconds of a filter with this `corner` in hertz."""
    return float(-(1 / poles).sum().real / (2 * np.pi * corner))


def _modes(values: Array) -> tuple[Array, Array]:
    """Return each row's sizes and rates of the exponentials in the unfiltered step response."""
    access = np.exp(-values[:, ClampPlace.LOG_RESISTANCE, None])
    cell = np.exp(values[:, ClampPlace.CELL :])
    soma, leak, shares = cell[:, :1], cell[:, 1:2], cell[:, 2:]
    # This is the conductance matrix of the soma and the dendritic components, scaled by the square
    # roots of their capacitances.
    nodes = np.arange(1, 1 + len(CHARGING_TIMES_S))
    matrix = np.zeros((len(values), len(nodes) + 1, len(nodes) + 1))
    matrix[:, 0, :1] = (access + leak + shares @ (1 / CHARGING_TIMES_S[:, None])) / soma
    matrix[:, nodes, 0] = -np.sqrt(shares / soma) / CHARGING_TIMES_S
    matrix[:, nodes, nodes] = 1 / CHARGING_TIMES_S
    rates, vectors = np.linalg.eigh(matrix)
    charging = access**2 * vectors[:, 0] ** 2 / (soma * rates)

    steady = access * leak / (access + leak)
    gated = steady * values[:, ClampPlace.GATED : ClampPlace.CELL]
    left, cancelled, glass = values[:, ClampPlace.PIPETTE : ClampPlace.GLASS + 1].T
    pipette = np.transpose([left + cancelled, -cancelled, glass]) / _PIPETTE_TIMES_S
    hidden, hidden_rate = np.exp(
        -values[:, [ClampPlace.LOG_HIDDEN_RESISTANCE, ClampPlace.LOG_HIDDEN_TIME]]
    ).T
    fixed = np.concatenate([[0], 1 / _GATING_TIMES_S, 1 / _PIPETTE_TIMES_S])
    sizes = charging, -hidden[:, None], steady + gated.sum(axis=1, keepdims=True), -gated, pipette
    return np.hstack(sizes), np.hstack([rates, hidden_rate[:, None], fixed + 0 * steady])


def _filtered(rates: Array, values: Array, poles: np.ndarray, times: Array) -> Array:
    """Return each exponential behind the filter, by partial fractions, with a row per time."""
    corner = 2 * np.pi * np.exp(values[ClampPlace.LOG_CORNER])
    since = np.maximum(times - values[ClampPlace.DELAY], 0)[:, None]
    # Each upper pole has a conjugate, which doubles its real part. The command's pole is real.
    pairs = len(poles) // 2
    poles = np.append(-np.exp(-values[ClampPlace.LOG_COMMAND_LAG]) / corner, poles)
    upper, counts = slice(1 + pairs), np.array([1] + [2] * pairs)
    apart = poles[:, None] - poles + np.eye(len(poles))
    gain, sums = (-poles).prod(), poles[:, None] + rates / corner
    residues = counts * gain / apart[upper].prod(axis=1)
    ringing = ((residues * np.exp(since * corner * poles[upper])) @ (1 / sums[upper])).real
    return ((gain / (-sums).prod(axis=0)).real * np.exp(-since * rates) + ringing) * (since > 0)
