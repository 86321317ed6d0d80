"""The Badel compensator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.compensators.aec.correlations import Regression, lag_basis
from nwbcomp.compensators.badel.selection import Selection
from nwbcomp.compensators.badel.separation import electrode_filter
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.settings import setting
from nwbcomp.compensators.survey import Survey, shortened, steady_electrode
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude

# The paper's pause after a spike and band around rest, then looser ones for when few samples pass.
_SELECTIONS = [(0.2, 5e-4), (0.1, 5e-4), (0.05, 1e-3), (0.025, 2e-3), (0.025, 4e-3)]
_ROWS_PER_TAP = 10
_ADVICE = "Badel's method needs a long fluctuating current; otherwise use the robust method."


@dataclass(eq=False, repr=False)
class Badel(Compensator):
    """The filter that makes the membrane current vary least near rest (Badel et al. 2008).

    The filter ``f`` and the capacitance ``C`` minimise the variance of
    ``I / C - dV/dt + f * dI/dt`` over the samples that are near rest and away from spikes. The
    filter's tail is fitted with two exponentials, and the slower, which is the cell's, is removed.
    The samples are chosen on the compensated trace, since a large drop would decide the choice on
    the raw one. ``C`` is reported as ``membrane_capacitance``.

    It needs a fluctuating current, which may cause spikes. One filter holds for all the sweeps.

    Parameters
    ----------
    length : Quantity
        The filter's duration: about one membrane time constant.
    band : Quantity, optional
        How far from rest a sample may be. By default 0.5 mV, or up to 4 mV if too few are.
    after_spike : Quantity, optional
        How long after a spike samples are left out. By default 200 ms, or down to 25 ms.
    rest : Quantity, optional
        The resting potential, as recorded. By default it is the voltage that goes with no current,
        or the nearest one that the cell often visits.
    """

    name = "badel"
    citation = (
        "Badel L, Lefort S, Brette R, Petersen CCH, Gerstner W, Richardson MJE (2008). Dynamic I-V "
        "curves are reliable predictors of naturalistic pyramidal-neuron voltage traces. "
        "J Neurophysiol 99: 656-666. doi:10.1152/jn.01107.2007"
    )

    length: pq.Quantity = setting(15 * pq.ms, "The filter's duration.", "s", positive=True)
    band: pq.Quantity | None = setting(
        None, "How far from rest a sample may be; 0.5 mV or more if not given.", "V", positive=True
    )
    after_spike: pq.Quantity | None = setting(
        None, "The time left out after a spike; 200 ms or less if not given.", "s", positive=True
    )
    rest: pq.Quantity | None = setting(None, "The resting potential; measured if not given.", "V")

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """One filter from all the sweeps."""
        survey = Survey(sweeps)
        basis = lag_basis(max(round(magnitude(self.length, pq.s, "length") * survey.rate), 12))
        selections, taps = self._selections(), survey.taps
        for _ in range(2):
            selections, total = _first_with_enough(selections, sweeps, survey, taps, basis)
            own = electrode_filter(total, basis, len(survey.taps), survey.rate)
            taps = shortened(basis @ own)
        # Equation B7, with the electrode's filter alone.
        elastance = (total.moments[0] - total.gram[0, 1:] @ own) / total.gram[0, 0] * survey.rate
        cell = {"membrane_capacitance": (1 / elastance, "farads")} if elastance > 0 else {}
        note = (
            f"The filter is from {total.rows} samples within {selections[0].band * 1e3:g} mV of "
            f"rest and at least {selections[0].pause * 1e3:g} ms after a spike."
        )
        return survey.checked(steady_electrode(survey.rate, taps, cell, [note]), _ADVICE)

    def _selections(self) -> list[Selection]:
        rest = None if self.rest is None else magnitude(self.rest, pq.V, "rest")
        pause = None if self.after_spike is None else magnitude(self.after_spike, pq.s, "pause")
        band = None if self.band is None else magnitude(self.band, pq.V, "band")
        return list(dict.fromkeys(Selection(pause or p, band or b, rest) for p, b in _SELECTIONS))


def _first_with_enough(
    selections: list[Selection], sweeps: Sequence[Sweep], survey: Survey, taps: Array, basis: Array
) -> tuple[list[Selection], Regression]:
    """The selections from the first that has enough samples on, and that one's regression."""
    needed = _ROWS_PER_TAP * basis.shape[1]
    for place, selection in enumerate(selections):
        total = Regression(np.zeros(1), np.zeros(1), 0.0, 0)
        for index, smallest_edge in survey.stimulated.items():
            total = sum(selection.regressions(sweeps[index], smallest_edge, taps, basis), total)
        if total.rows >= needed:
            return selections[place:], total
    raise EstimationError(
        f"only {total.rows} samples are near rest, away from spikes and under a fluctuating "
        f"current, and {needed} are needed. {_ADVICE}"
    )
