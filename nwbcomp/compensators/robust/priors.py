"""Prior knowledge of rigs and cells, as a Gaussian prior for each hypothesis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.circuit import Place
from nwbcomp.core.units import Array
from nwbcomp.traces.cell_prior import ABSENT, CELL_ODDS, TREES, CellKind, cell_prior

_Normal = tuple[float, float]  # A mean and a standard deviation.
_ZERO = 0.0, 0.0
_ABSENT = ABSENT, 0.0


class Timing(Enum):
    """How the stored current relates to the voltage."""

    #: The current is the command, and the voltage follows through the rig's filter.
    COMMAND = auto()
    #: The current is the command of an ideal amplifier without a filter, as in most simulations.
    UNFILTERED = auto()
    #: The current was recorded through the same filter as the voltage.
    SAME_FILTER = auto()
    #: The current was recorded through another filter.
    OTHER_FILTER = auto()


RECORDED = Timing.SAME_FILTER, Timing.OTHER_FILTER


class Bridging(Enum):
    """How the amplifier's bridge was set."""

    #: The bridge was off, or set as the user stated.
    KNOWN = auto()
    #: The bridge was set to about the pipette's resistance.
    BALANCED = auto()
    #: The bridge may have any setting.
    FREE = auto()


class SecondStage(Enum):
    """A part of the electrode's resistance that has its own time constant."""

    #: The resistance lies behind a capacitance near the tip, which also filters the cell's
    #: response.
    TIP = auto()
    #: The resistance lies behind the small capacitance of the glass near the tip, and settles
    #: quickly.
    WALL = auto()
    #: The resistance is in series with the pipette, and outside its capacitance.
    SERIES = auto()


_ODDS: dict[Enum | None, float] = {
    **{kind: CELL_ODDS.get(kind, 0.0) for kind in CellKind},
    Timing.UNFILTERED: tuning.ODDS_OF_NO_FILTER,
    Timing.OTHER_FILTER: tuning.ODDS_OF_OTHER_FILTER,
    SecondStage.TIP: tuning.ODDS_OF_TIP,
    SecondStage.WALL: tuning.ODDS_OF_WALL,
    SecondStage.SERIES: tuning.ODDS_OF_SERIES,
}


@dataclass(frozen=True)
class Hypothesis:
    """A choice of the parts that the rig and the cell have.

    An `unusual` rig has wide priors, where other rigs have the priors of ordinary whole-cell
    recording.
    """

    cell: CellKind
    timing: Timing
    bridge: Bridging
    leading: bool
    second: SecondStage | None = None
    unusual: bool = False

    @property
    def is_rare(self) -> bool:
        """Whether few recordings have these parts, although a lab that has them always does."""
        is_off_balance = self.bridge is Bridging.FREE and not self.unusual
        return self.cell is CellKind.ARBOR or self.second is SecondStage.WALL or is_off_balance

    @property
    def any_electrode(self) -> bool:
        """Whether the electrode need not be an ordinary patch pipette."""
        return self.unusual or self.timing is Timing.UNFILTERED


@dataclass(frozen=True)
class Givens:
    """What is known apart from the kernel, in SI units. A value that nobody stated is None.

    Attributes
    ----------
    lead_spread, resistance_spread : float
        The standard errors of the current lead (in seconds) and of the resistance (as a share).
    recorded, shifted : bool
        Whether the current shows a monitor's noise, and whether it had to be aligned.
    monitor_corner : float or None
        The corner frequency of the monitor's filter, measured from the rise of a recorded step.
    sharp : bool
        Whether the current changes from one sample to the next as if no filter had smoothed it.
    driven : bool
        Whether the cell was only seen under a large depolarising current, and so may be in
        depolarisation block.
    model_cell : bool
        Whether the cell is known to be one resistor and one capacitor, or none.
    """

    lowpass: float | None = None
    current_lead: float | None = None
    resistance: float | None = None
    bridge: float | None = None
    lead_spread: float = tuning.GIVEN_LEAD_SPREAD_S
    resistance_spread: float = tuning.GIVEN_RESISTANCE_ERROR
    recorded: bool = False
    shifted: bool = False
    monitor_corner: float | None = None
    sharp: bool = False
    driven: bool = False
    model_cell: bool = False


class CircuitPrior(NamedTuple):
    """A prior in which the parameters are ``mean + loading @ z``, for standard normal numbers z.

    A pipette's capacitance above `largest_capacitance` and a soma's below `smallest_soma` are far
    less likely than this Gaussian implies. Several priors can be stacked along a first axis.
    """

    mean: Array
    loading: Array
    log_odds: Array
    largest_capacitance: Array
    smallest_soma: Array

    @classmethod
    def stack(cls, priors: Sequence["CircuitPrior"]) -> "CircuitPrior":
        """Stack several priors along a new first axis."""
        return cls(*map(np.array, zip(*priors, strict=True)))

    def standardised(self, values: Array) -> Array:
        """Return the numbers z that come nearest to giving `values`, for a stack of priors."""
        spreads = np.linalg.norm(self.loading, axis=2, keepdims=True)
        scales = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
        back = (scales * self.loading).swapaxes(1, 2)
        products = back @ back.swapaxes(1, 2) + tuning.START_RIDGE * np.eye(back.shape[1])
        solved = np.linalg.solve(products, back @ (scales * (values - self.mean)[..., None]))
        return np.asarray(solved[..., 0], np.float64)

    def excess(self, values: Array) -> tuple[Array, Array]:
        """Return the penalty on the pipette's and soma's capacitances, and its Jacobian by z."""
        places, power = [Place.LOG_CAPACITANCE, Place.CELL], tuning.EXCESS_CAPACITANCE_EXPONENT
        pipette, soma = np.exp(values[:, places].T)
        parts = (
            np.array([[pipette / self.largest_capacitance], [self.smallest_soma / soma]]).T ** power
        )
        return parts.sum(axis=2, keepdims=True), parts * [power, -power] @ self.loading[:, places]


@lru_cache(maxsize=128)  # A search starts most hypotheses several times.
def prior_for(hypothesis: Hypothesis, givens: Givens, rate: float) -> CircuitPrior:
    """Return the prior at the sampling `rate`. Its arrays are cached and must not be changed."""
    table = _chain(hypothesis, givens, rate)
    table |= _amplifier(hypothesis, givens) | _electrode(hypothesis, givens)
    means, spreads = np.transpose([table[place] for place in sorted(table)])
    cell_mean, cell_loading = cell_prior(hypothesis.cell)
    mean, loading = np.concatenate([means, cell_mean]), np.diag([*spreads, *cell_mean])
    loading[Place.CELL :, Place.CELL :] = cell_loading
    # These parameters grow as a power of the resistance.
    exponents = {Place.LOG_BRIDGE: float(hypothesis.bridge is Bridging.BALANCED)}
    exponents[Place.LOG_TIP_TIME] = float(hypothesis.second is SecondStage.WALL)
    if hypothesis.any_electrode:
        exponents[Place.LOG_CAPACITANCE] = tuning.CAPACITANCE_BY_RESISTANCE
        exponents[Place.CELL] = tuning.SOMA_BY_RESISTANCE * (hypothesis.cell in TREES)
    resistance = Place.LOG_RESISTANCE
    for place, exponent in exponents.items():
        loading[place, resistance] = exponent * spreads[resistance]
        mean[place] += exponent * (mean[resistance] - np.log(tuning.RESISTANCE_OHMS[0]))
    largest = tuning.LARGEST_CAPACITANCES_F[hypothesis.any_electrode]
    smallest = tuning.SMALLEST_SOMA_F * (hypothesis.cell in TREES)
    prior = CircuitPrior(
        mean, loading, *np.array([_log_odds(hypothesis, givens), largest, smallest])
    )
    if givens.monitor_corner and hypothesis.timing in RECORDED:
        return _with_monitor(prior, givens.monitor_corner)
    return prior


def _with_monitor(prior: CircuitPrior, corner: float) -> CircuitPrior:
    """Condition `prior` on the monitor's measured corner, by Potter's square-root update."""
    voltage, slowness = Place.LOG_CORNER, Place.LOG_MONITOR_SLOWNESS
    slopes, error = prior.loading[voltage] - prior.loading[slowness], tuning.MONITOR_CORNER_ERROR
    surprise = np.log(corner) - (prior.mean[voltage] - prior.mean[slowness])
    expected = np.sqrt(slopes @ slopes + error**2)
    gain = prior.loading @ slopes / expected
    return prior._replace(
        mean=prior.mean + gain * surprise / expected,
        loading=prior.loading - np.outer(gain, slopes) / (expected + error),
        log_odds=prior.log_odds - (surprise / expected) ** 2 / 2 - np.log(expected),
    )


def prior_near(values: Array, covariance: Array, changing: Mapping[Place, float]) -> CircuitPrior:
    """Turn a posterior into the prior for another level, adding the spreads in `changing`.

    The loading's first columns are a square root of `covariance`, and the others are the changes.
    """
    spreads = np.sqrt(np.diag(covariance))
    scales = np.where(spreads > 0, spreads, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    shared = spreads[:, None] * axes * np.sqrt(np.maximum(variances, 0))
    own = np.eye(len(values))[:, list(changing)] * list(changing.values())
    return CircuitPrior(values, np.hstack([shared, own]), *np.array([0, np.inf, 0]))


def _chain(hypothesis: Hypothesis, givens: Givens, rate: float) -> dict[Place, _Normal]:
    timing, slowness = hypothesis.timing, tuning.MONITOR_SLOWNESS
    recorded, other = timing in RECORDED, timing is Timing.OTHER_FILTER
    usual = min(tuning.FILTER_SHARE_OF_RATE * rate, tuning.HIGHEST_USUAL_FILTER_HZ)
    if recorded and givens.sharp:  # The monitor's filter is wide open, so any other is narrower.
        slowness = 1 / slowness[0], slowness[1]
        usual = tuning.OPEN_FILTER_SHARE_OF_RATE * rate * (slowness[0] if other else 1)
    if hypothesis.unusual:
        slowness = slowness[0], tuning.ANY_FILTER_SPREAD
    corner = usual, tuning.ANY_FILTER_SPREAD if hypothesis.unusual else tuning.FILTER_SPREAD
    seconds, samples = tuning.ALIGNED_DELAY_SPREAD if givens.shifted else tuning.DELAY_SPREAD
    if hypothesis.unusual and not recorded:
        seconds, samples = tuning.ANY_DELAY_SPREAD
    delay = tuning.DELAY_S, seconds + samples / rate
    if timing is Timing.UNFILTERED:
        delay, corner = (
            (0.0, tuning.IN_STEP_SPREAD_SAMPLES / rate),
            (tuning.NO_FILTER_RATES * rate, 0.0),
        )
    if givens.lowpass:
        corner = givens.lowpass, tuning.GIVEN_FILTER_SPREAD
    apart = tuning.MONITOR_DELAY_SPREAD_SAMPLES if other else tuning.IN_STEP_SPREAD_SAMPLES
    return {
        Place.DELAY: delay,
        Place.LOG_CORNER: _logarithmic(corner),
        Place.LOG_POLES: tuning.FILTER_POLES,
        Place.RECORDED: (float(recorded), 0.0),
        Place.LOG_MONITOR_SLOWNESS: _logarithmic(slowness) if other else _ZERO,
        Place.MONITOR_DELAY: (0.0, apart / rate) if recorded else _ZERO,
        Place.LOG_MONITOR_NOISE: _logarithmic(tuning.MONITOR_NOISE) if recorded else _ABSENT,
    }


def _amplifier(hypothesis: Hypothesis, givens: Givens) -> dict[Place, _Normal]:
    lead = tuning.LEAD_S if hypothesis.leading else _ZERO
    if givens.current_lead is not None:
        lead = givens.current_lead, givens.lead_spread
    bridge = _logarithmic((givens.bridge, tuning.GIVEN_BRIDGE_SPREAD)) if givens.bridge else _ABSENT
    if hypothesis.bridge is Bridging.BALANCED:
        share, spread = tuning.BRIDGE_SHARE
        bridge = _logarithmic((share * tuning.RESISTANCE_OHMS[0], spread))
    is_free = hypothesis.bridge is Bridging.FREE
    ideal, unusual = hypothesis.timing is Timing.UNFILTERED, hypothesis.unusual
    return {
        Place.LEAD: lead,
        Place.LOG_BRIDGE: bridge,
        Place.FREE_BRIDGE: tuning.FREE_BRIDGES_OHMS[unusual] if is_free else _ZERO,
        Place.LOG_NEUTRALISED: _ABSENT if ideal else _logarithmic(tuning.NEUTRALISED_F),
        Place.LOG_LOOP_LAG: _logarithmic(tuning.ANY_LOOP_LAG_S if unusual else tuning.LOOP_LAG_S),
        Place.LOOP_RESONANCE: tuning.ANY_LOOP_RESONANCE if unusual else _ZERO,
    }


def _electrode(hypothesis: Hypothesis, givens: Givens) -> dict[Place, _Normal]:
    resistance, capacitance = tuning.RESISTANCE_OHMS, tuning.CAPACITANCE_F
    if hypothesis.second is SecondStage.WALL:
        resistance = tuning.WALL_RESISTANCE_OHMS
    if hypothesis.any_electrode:
        resistance, capacitance = tuning.ANY_RESISTANCE_OHMS, tuning.ANY_CAPACITANCE_F
    if givens.resistance:
        resistance = givens.resistance, givens.resistance_spread
    tip, wall, series = (hypothesis.second is kind for kind in SecondStage)
    share, time = tuning.TIP_SHARE_LOGIT, tuning.TIP_TIME_S
    if wall:
        tip, share, time = True, tuning.WALL_SHARE_LOGIT, tuning.WALL_TIME_S
    return {
        Place.LOG_RESISTANCE: _logarithmic(resistance),
        Place.LOG_CAPACITANCE: _logarithmic(capacitance),
        Place.LOGIT_TIP_SHARE: share if tip else _ABSENT,
        # The capacitance is this over the resistance, and must vanish too.
        Place.LOG_TIP_TIME: _logarithmic(time) if tip else (2 * _ABSENT[0], 0.0),
        Place.LOGIT_SERIES_SHARE: tuning.SERIES_SHARE_LOGIT if series else _ABSENT,
        Place.LOG_SERIES_TIME: _logarithmic(tuning.SERIES_TIME_S) if series else _ABSENT,
    }


def _log_odds(hypothesis: Hypothesis, givens: Givens) -> float:
    """Return the log odds against the simplest hypothesis: a typical cell on an ordinary rig."""
    parts = hypothesis.cell, hypothesis.timing, hypothesis.second
    bridge = tuning.ODDS_OF_BRIDGE if givens.bridge is None else tuning.ODDS_OF_ANOTHER_BRIDGE
    return (
        sum(_ODDS.get(part, 0.0) for part in parts)
        + (hypothesis.bridge is not Bridging.KNOWN) * bridge
        + (hypothesis.bridge is Bridging.FREE) * tuning.ODDS_OF_FREE_BRIDGE[hypothesis.unusual]
        + hypothesis.leading * tuning.ODDS_OF_LEAD
        + hypothesis.unusual * tuning.ODDS_OF_UNUSUAL_RIG
    )


def _logarithmic(prior: tuple[float, float]) -> _Normal:
    return float(np.log(prior[0])), prior[1]
