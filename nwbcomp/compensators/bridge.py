"""Bridge balance: the electrode as a plain resistor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.edge_check import EdgeCheck
from nwbcomp.compensators.published import in_si, steady_electrode
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep

_TOLERATED_TRANSIENT_V = 5e-4  # Transients with a smaller RMS are hard to see in the noise.
# Each limit is a share of the resistance and a number of ohms. The standard error must exceed both.
_IMPRECISE = 0.1, 2e6  # Beyond this, the estimate gets a warning.
_USELESS = 0.5, 10e6  # Beyond this, the estimate hardly differs from zero and is refused.


@dataclass(eq=False, repr=False)
class Bridge(Compensator):
    """Subtract a resistance times the current, as an amplifier's bridge does.

    Unless it is given, the resistance is the voltage's jump per unit current at the current's edges
    (its abrupt changes). To measure the jump, a curve fitted to the cell's charging is extrapolated
    back to the edge. Stretches that the current does not explain, such as spikes, get less weight.
    A noise stimulus counts as many edges.

    The electrode's own charging is ignored, so each edge leaves a brief transient in the result.

    Parameters
    ----------
    resistance : Quantity, optional
        The resistance to subtract, in any unit of resistance. By default it is measured. A negative
        value undoes an over-balanced bridge.
    settling : Quantity, optional
        The time that the electrode takes to charge after an edge, in any unit of time and up to
        4 ms. By default it is measured.

    Examples
    --------
    >>> voltage = neo.AnalogSignal([-70.0, -68.0], units="mV", sampling_rate=10 * pq.kHz)
    >>> current = neo.AnalogSignal([0.0, 100.0], units="pA", sampling_rate=10 * pq.kHz)
    >>> result = nwbcomp.compensate(voltage, current, Bridge(resistance=20 * pq.MOhm))
    >>> result.voltage.magnitude.ravel()
    array([-70., -70.])
    """

    name = "bridge"
    version = 2

    resistance: pq.Quantity | None = setting(
        None, "The resistance to subtract (default: estimated from the current's edges).", "ohms"
    )
    settling: pq.Quantity | None = setting(
        None, "The time that the electrode takes to charge (default: measured).", "s", positive=True
    )

    @property
    def needs_stimulus(self) -> bool:
        """Whether the resistance has to be estimated, which needs a current that changes."""
        return self.resistance is None

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        if self.resistance is not None:
            taps = np.array([in_si(self, "resistance")])
            notes = ["The resistance was given, so it was not estimated from the recording."]
            return [
                steady_electrode(sweep.rate, taps, {}, notes).shifted(len(sweep) / sweep.rate / 2)
                for sweep in sweeps
            ]
        edges = EdgeCheck(sweeps, in_si(self, "settling"))
        overall = _check_precision(edges) + edges.check_resistance(edges.resistance, "")
        resistor = steady_electrode(edges.rate, np.array([edges.resistance]), {})
        return edges.outcomes(
            lambda k: edges.centre(resistor, k).warned(
                *edges.check_drift(k), *overall, *_check_transients(edges, k)
            )
        )


def _check_precision(edges: EdgeCheck) -> list[str]:
    found = (
        "The resistance measured at the current's edges is uncertain "
        f"({edges.resistance / 1e6:.1f} +- {edges.error / 1e6:.1f} MOhm). Use larger or more "
        "steps, or give the resistance."
    )
    useless, imprecise = (
        edges.error > max(share * abs(edges.resistance), ohms)
        for share, ohms in (_USELESS, _IMPRECISE)
    )
    if useless:
        raise EstimationError(found)
    return [found] if imprecise else []


def _check_transients(edges: EdgeCheck, index: int) -> list[str]:
    size = edges.measure_transients(index, np.array([edges.resistance]))
    if size <= _TOLERATED_TRANSIENT_V:
        return []
    return [
        "The current changes too fast for bridge balance, which leaves transients of about "
        f"{size * 1e3:.1f} mV RMS. Use the robust method, which removes them."
    ]
