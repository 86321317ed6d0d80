"""Bridge balance: the electrode as a plain resistor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.settings import setting
from nwbcomp.compensators.survey import Survey, steady_electrode
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude

_TOLERATED_TRANSIENTS = 5e-4


@dataclass(eq=False, repr=False)
class Bridge(Compensator):
    """Subtract a resistance times the current, as an amplifier's bridge does.

    Unless it is given, the resistance is the voltage's jump per unit current at the current's
    edges: a curve through the cell's charging is followed back to the edge. Stretches that the
    current does not explain, such as spikes, are weighted down. A noise counts as many edges.

    The electrode's own charging is ignored, so each edge leaves a brief transient in the result.

    Parameters
    ----------
    resistance : Quantity, optional
        The resistance to subtract. It is negative to undo an over-balanced bridge.
    settling : Quantity, optional
        The time after an edge by which the electrode has charged, up to 4 ms.

    Examples
    --------
    >>> import neo, nwbcomp
    >>> voltage = neo.AnalogSignal([-70.0, -68.0], units="mV", sampling_rate=10 * pq.kHz)
    >>> current = neo.AnalogSignal([0.0, 100.0], units="pA", sampling_rate=10 * pq.kHz)
    >>> result = nwbcomp.compensate(voltage, current, Bridge(resistance=20 * pq.MOhm))
    >>> result.voltage.magnitude.ravel()
    array([-70., -70.])
    """

    name = "bridge"

    resistance: pq.Quantity | None = setting(
        None, "The resistance to subtract; estimated from the current's edges if not given.", "ohms"
    )
    settling: pq.Quantity | None = setting(
        None, "The time the electrode takes to charge; measured if not given.", "s", positive=True
    )

    @property
    def needs_stimulus(self) -> bool:
        """Only an estimated resistance needs a stimulus."""
        return self.resistance is None

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """One resistance for all the sweeps."""
        if self.resistance is not None:
            ohms = magnitude(self.resistance, pq.ohm, "resistance")
            return [_resistor(sweep, ohms) for sweep in sweeps]
        settling = None if self.settling is None else magnitude(self.settling, pq.s, "settling")
        survey = Survey(sweeps, settling)
        doubts = _imprecision(survey) + survey.doubts(survey.resistance, "")
        resistor = steady_electrode(survey.rate, np.array([survey.resistance]), {})
        return survey.outcomes(
            lambda k: survey.steady(resistor, k).warned(*doubts, *_transients(survey, k))
        )


def _resistor(sweep: Sweep, ohms: float) -> Electrode:
    note = "The resistance was given, and not estimated from the recording."
    electrode = steady_electrode(sweep.rate, np.array([ohms]), {}, [note])
    return electrode.shifted(len(sweep) / sweep.rate / 2)


def _imprecision(survey: Survey) -> list[str]:
    found = f"the resistance only to {survey.resistance / 1e6:.1f} +- {survey.error / 1e6:.1f} MOhm"
    advice = "Use larger or more steps, or give the resistance."
    if survey.error > max(abs(survey.resistance) / 2, 10e6):
        raise EstimationError(f"the current's edges fix {found}. {advice}")
    if survey.error > max(abs(survey.resistance) / 10, 2e6):
        return [f"The current's edges fix {found}. {advice}"]
    return []


def _transients(survey: Survey, index: int) -> list[str]:
    size, _ = survey.transients(index, np.array([survey.resistance]))
    if size <= _TOLERATED_TRANSIENTS:
        return []
    return [
        f"The current is too fast for a bridge, which leaves transients of about {size * 1e3:.1f} "
        "mV RMS. Use the robust method, which removes them."
    ]
