"""Measurements of a compensated trace that rest on no estimate of the electrode."""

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

#: No check resolves an electrode more finely than this against a real cell.
RESOLUTION_OHMS = 1e6

# An electrode is steady for so many seconds. A few samples of a long sweep do, since the
# comparison with the reference covers all of it.
_STRETCH_S, _MOST_STRETCHES = 4.0, 6
# A test that tolerates the whole resistance, and at least this much, has not checked anything.
_BLIND_OHMS = 10e6
_STRETCHES_PER_FAULT = 3  # A fault must show in one stretch of so many, so a lone odd one is none.


@dataclass(frozen=True, eq=False)
class Checks:
    """A raw sweep and its compensated trace, with its spikes and a `Signature` per stretch.

    `has_response` tells whether any response was measured, even one too vague for a signature.
    """

    sweep: Sweep
    potential: Trace
    spikes: Detection
    signatures: list[Signature]
    coefficient: Coefficient | None
    has_response: bool

    @property
    def signature(self) -> Signature | None:
        """The stretch that stands for the sweep: a third are as far out of tolerance or further."""
        if not self.signatures:
            return None
        ranked = sorted(self.signatures, key=lambda s: -abs(s.resistance) / tolerated(s))
        return ranked[(len(ranked) - 1) // _STRETCHES_PER_FAULT]

    @property
    def transients(self) -> float:
        """The RMS volts that are left where the current changes, besides a resistance."""
        return float(np.median([s.transients for s in self.signatures] or 0.0))


def run_checks(result: Compensation) -> Checks:
    """Look for the electrode in the response to fast changes of current, and in spike peaks."""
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
    """Return why a sweep's changes of current do not show what is left of the electrode."""
    if checks.has_response:
        return "the response to the changes of current is too noisy"
    sweep, no_spikes = checks.sweep, checks.spikes.peaks[:0]
    if any(edge_response(sweep, checks.potential, no_spikes, span) for span in _stretches(sweep)):
        return "spikes lie too close to the changes of current"
    return "the current has no abrupt change"


def tolerated(signature: Signature) -> float:
    """The largest residual resistance that a right compensation can show."""
    return max(signature.tolerance, RESOLUTION_OHMS)


def _stretches(sweep: Sweep) -> list[slice]:
    """Equal parts of the sweep; of a very long one, as many as are allowed, evenly spread."""
    count = int(np.ceil(len(sweep) / sweep.rate / _STRETCH_S))
    edges = np.linspace(0, len(sweep), count + 1).astype(int)
    chosen = np.linspace(0, count - 1, min(count, _MOST_STRETCHES)).round().astype(int)
    return [slice(edges[k], edges[k + 1]) for k in chosen]
