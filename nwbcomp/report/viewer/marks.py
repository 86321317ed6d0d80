"""A sweep as the viewer shows it: its traces, its protocol, and the edges and spikes on it."""

from dataclasses import dataclass

import numpy as np

from nwbcomp.analysis.sweep_features import MeasuredSweep
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Pair, Sweep, check_pair
from nwbcomp.core.trace import Trace, rate_of, start_of
from nwbcomp.report.viewer.packing import VOLTAGE_STEP_V, to_integers
from nwbcomp.report.viewer.thinning import PackedSweep, PageBudget, SweepTraces, pack_sweep
from nwbcomp.traces.protocol import Protocol, protocol_of


@dataclass(frozen=True)
class MarkedSweep:
    """A sweep of `length` samples at `rate` hertz, which began at `start` seconds."""

    protocol: str
    start: float
    rate: float
    length: int
    packed: PackedSweep


def mark_sweep(
    sweep: Sweep, raw: Trace, measured: MeasuredSweep, budget: PageBudget
) -> MarkedSweep:
    """Return a compensated `sweep`, packed with its measured edges and spikes."""
    marks = measured.marks
    spikes = [
        marks["peak_at"].astype(int),
        to_integers(marks["peak"], VOLTAGE_STEP_V),
        to_integers(marks["threshold_at"], 1),
        to_integers(marks["threshold"], VOLTAGE_STEP_V),
    ]
    traces = SweepTraces(raw, sweep.current, sweep.voltage)
    return _mark(sweep, measured.protocol, traces, spikes, budget)


def mark_skipped(pair: Pair | None, budget: PageBudget) -> MarkedSweep | None:
    """Pack the raw signals of a skipped sweep, or return None if they are not a valid sweep."""
    if pair is None:
        return None
    try:
        sweep = Sweep(*check_pair(*pair), rate_of(pair[0]), start_of(pair[0]))
    except InputError:
        return None
    traces, no_spikes = SweepTraces(sweep.voltage, sweep.current), [np.empty(0, int)] * 4
    return _mark(sweep, protocol_of(sweep), traces, no_spikes, budget)


def _mark(
    sweep: Sweep,
    protocol: Protocol,
    traces: SweepTraces,
    spikes: list[np.ndarray],
    budget: PageBudget,
) -> MarkedSweep:
    edges = protocol.edges
    packed = pack_sweep(traces, sweep.rate, [edges, spikes[0]], [edges, *spikes], budget)
    return MarkedSweep(protocol.name.value, sweep.start, sweep.rate, len(sweep), packed)
