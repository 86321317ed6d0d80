"""Checks of a compensated trace that do not depend on any estimate of the electrode."""

from dataclasses import dataclass

import numpy as np
import quantities as pq

from nwbcomp.analysis.coefficient import Coefficient, coefficient_of
from nwbcomp.analysis.edges import edge_response
from nwbcomp.analysis.signature import Signature, signature_of
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace, as_trace
from nwbcomp.traces.spikes import Detection, find_spikes

#: In a real cell, no check resolves the electrode's resistance more finely than this.
RESOLUTION_OHMS = 1e6

# An electrode is steady for this many seconds. A few stretches of a long sweep are enough, because
# the comparison with the default method's estimate covers the whole sweep.
_STRETCH_S, _MOST_STRETCHES = 4.0, 6
# A check is uninformative if it tolerates the whole resistance, and at least this many ohms.
_BLIND_OHMS = 10e6
# A fault must show in one in this many stretches, so one outlier is ignored.
_STRETCHES_PER_FAULT = 3


@dataclass(frozen=True, eq=False)
class Checks:
    """A raw sweep, its compensated trace, its spikes, and an edge check for each stretch.

    `has_response` says whether any response was measured, even one too noisy for an edge check.
    """

    sweep: Sweep
    potential: Trace
    spikes: Detection
    signatures: list[Signature]
    coefficient: Coefficient | None
    has_response: bool

    @property
    def signature(self) -> Signature | None:
        """The representative edge check: a third of the stretches are at least as bad."""
        if not self.signatures:
            return None
        ranked = sorted(self.signatures, key=lambda s: -abs(s.resistance) / tolerated(s))
        return ranked[(len(ranked) - 1) // _STRETCHES_PER_FAULT]

    @property
    def transients(self) -> float:
        """The RMS in volts of the transients left at the edges, apart from a resistance."""
        return float(np.median([s.transients for s in self.signatures] or 0.0))


def run_checks(result: Compensation) -> Checks:
    """Look for remains of the electrode at fast changes of the current, and in spike peaks."""
    sweep, potential = result.as_sweep(raw=True), as_trace(result.voltage, pq.V, "voltage")
    spikes = find_spikes(potential, sweep.rate)
    responses = (edge_response(sweep, potential, spikes.peaks, span) for span in _stretches(sweep))
    is_bridge = int(result.electrode.kernels["drop"].taps.any(axis=0).sum()) <= 1
    signatures = [signature_of(response, is_bridge) for response in responses if response]
    blind = np.fmax(np.abs(result.electrode.resistance).max(), _BLIND_OHMS)
    return Checks(
        sweep,
        potential,
        spikes,
        [s for s in signatures if s.tolerance < max(blind, abs(s.resistance))],
        coefficient_of(potential, sweep.current, result.electrode, spikes.peaks),
        bool(signatures),
    )


def explain_no_signature(checks: Checks) -> str:
    """Return a clause that says why the edge check cannot be made on a sweep."""
    if checks.has_response:
        return "the response to the changes of current is too noisy"
    sweep, no_spikes = checks.sweep, checks.spikes.peaks[:0]
    if any(edge_response(sweep, checks.potential, no_spikes, span) for span in _stretches(sweep)):
        return "spikes lie too close to the changes of current"
    return "the current has no abrupt change"


def tolerated(signature: Signature) -> float:
    """Return the largest residual resistance that a correct compensation can show."""
    return max(signature.tolerance, RESOLUTION_OHMS)


def _stretches(sweep: Sweep) -> list[slice]:
    """Return equal parts of the sweep. For a very long sweep, return an evenly spread sample."""
    count = int(np.ceil(len(sweep) / sweep.rate / _STRETCH_S))
    edges = np.linspace(0, len(sweep), count + 1).astype(int)
    chosen = np.linspace(0, count - 1, min(count, _MOST_STRETCHES)).round().astype(int)
    return [slice(edges[k], edges[k + 1]) for k in chosen]
