"""A sweep as the viewer shows it: its traces, its protocol, and the edges and spikes on it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nwbcomp.analysis.landmarks import find_thresholds
from nwbcomp.analysis.protocols import Protocol, recognise_protocol
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import bin_means
from nwbcomp.core.sweep import Pair, Sweep, check_pair
from nwbcomp.core.trace import CHUNK, Trace, rate_of, start_of
from nwbcomp.core.units import Array
from nwbcomp.report.viewer.packing import VOLTAGE_STEP_V, to_integers
from nwbcomp.report.viewer.thinning import PackedSweep, PageBudget, SweepTraces, pack_sweep

_BIN_S = 0.5e-3  # A filtered edge is over within this time, and a mean over it quietens a monitor.
# A ramp or a sine changes as much this many bins to either side, and an edge does not.
_ASIDE_BINS = 3
# A noise, be it a monitor's or a stimulus, stays under so many times its median change nearby.
_NOISE_FACTOR, _NOISE_BINS = 10, 100
_LEAST_EDGE_A = 0.5e-12  # Less is a step of the converter, in a ramp.
_RINGING_BINS, _RINGING_SHARE = 9, 0.2  # A change this near a far larger one is its ringing.
_PICKUP_S = 4e-3  # A monitor picks up a spike for this long around its peak.
_SAME_EDGE_S = 1e-3  # Two ways of finding an edge agree to within this.


@dataclass(frozen=True)
class MarkedSweep:
    """A sweep of `length` samples at `rate` hertz, which began at `start` seconds."""

    protocol: str
    start: float
    rate: float
    length: int
    packed: PackedSweep


def mark_sweep(
    sweep: Sweep, raw: Trace, peaks: np.ndarray, protocol: Protocol, budget: PageBudget
) -> MarkedSweep:
    """A compensated `sweep`, which has spikes at the samples `peaks`."""
    landmarks = find_thresholds(sweep, peaks, protocol)
    spikes = [
        peaks,
        to_integers(landmarks["peak"], VOLTAGE_STEP_V),
        to_integers(landmarks["threshold_time"], 1 / sweep.rate),
        to_integers(landmarks["threshold_voltage"], VOLTAGE_STEP_V),
    ]
    traces = SweepTraces(raw, sweep.current, sweep.voltage)
    return _mark(sweep, protocol, traces, spikes, budget)


def mark_skipped(pair: Pair | None, budget: PageBudget) -> MarkedSweep | None:
    """The raw signals of a sweep that was skipped, if they make a sweep at all."""
    if pair is None:
        return None
    try:
        sweep = Sweep(*check_pair(*pair), rate_of(pair[0]), start_of(pair[0]))
    except InputError:
        return None
    traces, no_spikes = SweepTraces(sweep.voltage, sweep.current), [np.empty(0, int)] * 4
    return _mark(sweep, recognise_protocol(sweep), traces, no_spikes, budget)


def _mark(
    sweep: Sweep,
    protocol: Protocol,
    traces: SweepTraces,
    spikes: list[np.ndarray],
    budget: PageBudget,
) -> MarkedSweep:
    edges = find_edges(sweep.current, sweep.rate, spikes[0], protocol)
    packed = pack_sweep(traces, sweep.rate, [edges, spikes[0]], [edges, *spikes], budget)
    return MarkedSweep(protocol.name, sweep.start, sweep.rate, len(sweep), packed)


def find_edges(current: Trace, rate: float, peaks: np.ndarray, protocol: Protocol) -> np.ndarray:
    """The first sample after each edge, in a sweep that has spikes at the samples `peaks`.

    The protocol knows its steps and pulses, however weak. To theirs come any other edges: of a
    test pulse, between two levels, or at the end of a ramp.
    """
    ends = [end for one in (*protocol.steps, *protocol.pulses) for end in (one.first, one.last)]
    known = np.unique([end for end in ends if 0 < end < len(current)]).astype(int)
    others = np.concatenate(list(_search_in_parts(current, rate, peaks)))
    return np.union1d(known, others[~_is_near(others, known, _SAME_EDGE_S * rate)])


def _search_in_parts(current: Trace, rate: float, peaks: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the abrupt changes of each part, which is searched with a margin on both sides."""
    size = max(round(_BIN_S * rate), 1)
    stretch = _NOISE_BINS * size
    length, margin = (CHUNK // stretch + 1) * stretch, 3 * stretch
    for start in range(0, len(current), length):
        first = max(start - margin, 0)
        part = current.part(first, start + length + margin)
        found = first + _find_abrupt_changes(part, rate, size, peaks - first)
        yield found[(start <= found) & (found < start + length)]


def _find_abrupt_changes(current: Trace, rate: float, size: int, peaks: np.ndarray) -> np.ndarray:
    bins = bin_means(current, size)
    # An edge falls within a bin, so it is whole only between that bin's neighbours.
    changes = np.nan_to_num(np.r_[0, bins[2:] - bins[:-2], 0])
    sizes, padded = np.abs(changes), np.pad(changes, _ASIDE_BINS)

    def beside(bins: int) -> Array:
        """The change so many bins later, in the direction of each bin's own."""
        return np.sign(changes) * padded[_ASIDE_BINS + bins :][: len(changes)]

    noise = _typical(sizes)
    excess = sizes - np.maximum(beside(-_ASIDE_BINS), beside(_ASIDE_BINS)).clip(0)
    found = np.flatnonzero(
        (sizes > beside(-1))
        & (sizes >= beside(1))
        & (sizes > _RINGING_SHARE * ndimage.maximum_filter1d(sizes, _RINGING_BINS))
        & (excess > np.maximum(_NOISE_FACTOR * noise, sizes / 2).clip(_LEAST_EDGE_A))
    )
    # A current without noise is a command, and picks up nothing.
    found = found[(noise[found] == 0) | ~_is_near(found * size, peaks, _PICKUP_S * rate)]
    around = np.clip((found[:, None] - 1) * size + np.arange(3 * size), 0, len(current) - 1)
    slopes = np.diff(current.samples[around].astype(float) * current.scale)
    slopes *= np.sign(changes[found, None])
    return np.unique(around[:, 0] + np.nan_to_num(slopes).argmax(axis=1) + 1)


def _is_near(samples: np.ndarray, sorted_others: np.ndarray, reach: float) -> np.ndarray:
    before, after = np.searchsorted(sorted_others, [samples - reach, samples + reach])
    return before < after


def _typical(sizes: Array) -> Array:
    """The median of each stretch, or a neighbour's if that is higher: a noise may begin in it."""
    rows = np.pad(sizes, (0, -len(sizes) % _NOISE_BINS), "symmetric").reshape(-1, _NOISE_BINS)
    medians = ndimage.maximum_filter1d(np.median(rows, axis=1), 3)
    return np.repeat(medians, _NOISE_BINS)[: len(sizes)]
