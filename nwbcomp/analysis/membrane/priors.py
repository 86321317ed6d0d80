"""The priors of a membrane test: one Gaussian prior for each hypothesis about rig and cell.

A pair of constants is a typical value and a standard deviation. Odds are natural logarithms of
probability ratios.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from nwbcomp.analysis.membrane.circuit import ClampPlace
from nwbcomp.core.units import Array
from nwbcomp.traces.bessel import bessel_poles
from nwbcomp.traces.cell_prior import ABSENT, CELL_ODDS, CellKind, cell_prior

CELL_KINDS = CellKind.POPULATION, CellKind.LUMPED, CellKind.COMPACT, CellKind.FAST

# In this block, the standard deviations are those of natural logarithms.
_RESISTANCE_OHMS = 15e6, 0.8  # This spans a large patch pipette to a perforated patch.
_STATED_FILTER_SPREAD = 0.07  # Analogue filters meet their nominal corner about this well.
_ODD_FILTER_SPREAD = 0.5  # A second filter may follow the one that a file states.
_ANY_FILTER_HZ = 4e3, 0.8  # Voltage clamp is filtered at 1 to 10 kHz.
_COMMAND_LAG_S = 7e-6, 0.8  # Amplifiers round a step by 2 to 20 us, to avoid saturating.
# These are the usual settings of the whole-cell dials.
_HIDDEN_OHMS, _HIDDEN_TIME_S = (20e6, 0.9), (0.6e-3, 1.0)
# In this block, the standard deviations are in the values' own units.
_DELAY_S = 15e-6, 15e-6  # The converters and the headstage cause this delay.
_ANY_DELAY_SPREAD = 0.15e-3, 0.7  # Seconds plus samples apply if the onset is not known.
# This much of the pipette's 4 to 9 pF remains after cancellation on the seal, and without it.
_NULLED_F, _UNNULLED_F = (0.1e-12, 0.5e-12), (3.5e-12, 2.5e-12)
_CANCELLED_F = 2e-12, 4e-12  # The cancellation may be late or early.
_GLASS_F = 0.0, 0.2e-12
_GATED_SHARE = 0.0, 0.2  # The h current adds up to half of a pyramidal cell's conductance.
_NO_FILTER_RATES = 1e3  # A corner at this multiple of the sampling rate represents no filter.
_AT_ONCE_SAMPLES = -0.01  # Without a filter, the sample at the onset already shows the step.
_ODDS_OF_UNNULLED = -0.7  # Most people null the pipette before they break in.
_ODDS_OF_ODD_RIG = -3.0  # One rig in twenty has a further filter, or misaligned channels.
_ODDS_OF_HIDDEN = -3.0  # Few people leave whole-cell compensation on for a test.


class Lowpass(Enum):
    """The kinds of filter."""

    BESSEL_4 = auto()
    BESSEL_8 = auto()
    BESSEL_2 = auto()
    BUTTERWORTH_4 = auto()
    #: The current is unfiltered, as in a simulation.
    NONE = auto()


class FirstGuess(Enum):
    """The first guess at what causes the transient's rise."""

    CELL_PEAKS = auto()
    PIPETTE_PEAKS = auto()
    #: The rise is ignored, since a pipette that is cancelled late distorts it.
    USUAL_TIMING = auto()


_BUTTERWORTH = np.exp(1j * np.pi * np.array([5, 7, -5, -7]) / 8)
#: Each filter's poles for a corner at 1 rad/s, and its prior odds.
LOWPASSES = {
    Lowpass.BESSEL_4: (bessel_poles(4), 0.0),
    Lowpass.BESSEL_8: (bessel_poles(8), -1.0),
    Lowpass.BESSEL_2: (bessel_poles(2), -2.5),
    Lowpass.BUTTERWORTH_4: (_BUTTERWORTH, -3.0),
    Lowpass.NONE: (bessel_poles(2), -2.0),
}


class ClampHypothesis(NamedTuple):
    """A hypothesis about the cell and the parts of the rig.

    Attributes
    ----------
    nulled : bool
        Whether the amplifier cancels the pipette's capacitance.
    odd : bool
        Whether the delay may have any value, and the filter may differ from the stated one.
    hiding : bool
        Whether whole-cell compensation hides a part of the transient.
    start : FirstGuess
        The fit's starting point. Each starting point may lead to a different optimum.
    """

    cell: CellKind
    lowpass: Lowpass = Lowpass.BESSEL_4
    nulled: bool = False
    odd: bool = False
    hiding: bool = False
    start: FirstGuess = FirstGuess.CELL_PEAKS

    @property
    def poles(self) -> np.ndarray:
        """The filter's poles, for a corner at 1 rad/s."""
        return LOWPASSES[self.lowpass][0]

    @property
    def log_odds(self) -> float:
        """The log prior odds against a cell of the population on the commonest rig."""
        return (
            CELL_ODDS.get(self.cell, 0.0)
            + LOWPASSES[self.lowpass][1]
            + (not self.nulled) * _ODDS_OF_UNNULLED
            + self.odd * _ODDS_OF_ODD_RIG
            + self.hiding * _ODDS_OF_HIDDEN
        )


class Acquisition(NamedTuple):
    """The sampling `rate` and any stated `corner` in hertz, and whether the onset is known."""

    rate: float
    corner: float | None
    is_timed: bool


def clamp_prior(hypothesis: ClampHypothesis, acquisition: Acquisition) -> tuple[Array, Array]:
    """Return the prior: the parameters are ``mean + loading @ z`` for standard normal z."""
    rate, stated, is_timed = acquisition
    delay, corner, lag = _DELAY_S, _ANY_FILTER_HZ, _COMMAND_LAG_S
    if hypothesis.odd or not is_timed:
        delay = 0.0, _ANY_DELAY_SPREAD[0] + _ANY_DELAY_SPREAD[1] / rate
    if stated:
        corner = stated, _ODD_FILTER_SPREAD if hypothesis.odd else _STATED_FILTER_SPREAD
    if hypothesis.lowpass is Lowpass.NONE:
        delay, corner = (_AT_ONCE_SAMPLES / rate, 0.0), (_NO_FILTER_RATES * rate, 0.0)
        lag = 1 / (_NO_FILTER_RATES**2 * rate), 0.0
    hidden = (_HIDDEN_OHMS, _HIDDEN_TIME_S) if hypothesis.hiding else ((np.exp(-ABSENT), 0), (1, 0))
    means, spreads = np.transpose(
        [
            delay,
            *((np.log(typical), spread) for typical, spread in (corner, lag, _RESISTANCE_OHMS)),
            _NULLED_F if hypothesis.nulled else _UNNULLED_F,
            _CANCELLED_F,
            _GLASS_F,
            *((np.log(typical), spread) for typical, spread in hidden),
            *[_GATED_SHARE] * (ClampPlace.CELL - ClampPlace.GATED),
        ]
    )
    cell_mean, cell_loading = cell_prior(hypothesis.cell)
    loading = np.diag([*spreads, *cell_mean])
    loading[ClampPlace.CELL :, ClampPlace.CELL :] = cell_loading
    return np.concatenate([means, cell_mean]), loading[:, loading.any(axis=0)]
