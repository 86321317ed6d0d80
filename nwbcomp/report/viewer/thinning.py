"""Choosing the samples that a report holds: all if they fit, or else the extremes and events."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.report.decimation import extremes
from nwbcomp.report.viewer.packing import CURRENT_STEP_A, VOLTAGE_STEP_V, pack_rows, to_integers
from nwbcomp.traces.spike_mask import mask_around

# Seconds before and after an event that are kept whole, each with the share of the reserve that it
# may take. The last still holds a spike from its threshold to its fall, or an electrode's charging.
_DETAILS = ((5e-3, 20e-3, 0.0), (2e-3, 8e-3, 0.5), (1.5e-3, 3.5e-3, 1.0))
_FEWEST_BEFORE, _FEWEST_AFTER = 4, 8  # Samples, for slow recordings.
# The extremes get this fraction of a sweep's allowance. A bin of three noisy traces takes about
# this many bytes. Fewer bins than this would not show a sweep's shape.
_EXTREMES_SHARE, _BIN_BYTES, _FEWEST_BINS = 0.7, 30, 30
# Spikes crowd into some sweeps, so one may take this many times its share of the reserve.
_BORROWING = 2
# The bytes that a sample takes are measured on this many stretches of so many samples.
_PROBES, _PROBE_SAMPLES = 8, 1000


@dataclass
class PageBudget:
    """The space that is left for a report's traces, which its sweeps share by their lengths.

    Attributes
    ----------
    samples : int
        The number of samples in the sweeps that are still to be packed.
    usual, reserve : float
        Bytes for any sample, and further bytes for the detail around events alone. As text they
        take a third more.
    """

    samples: int
    usual: float
    reserve: float

    def allot(self, samples: int) -> tuple[float, float]:
        """Return a sweep's part of `usual` and of `reserve`."""
        share = samples / max(self.samples, samples)
        return share * self.usual, min(_BORROWING * share, 1) * max(self.reserve, 0)

    def spend(self, samples: int, size: int) -> None:
        """Subtract a packed sweep of `size` bytes from the budget."""
        usual = min(size, self.allot(samples)[0])
        self.usual -= usual
        self.reserve -= size - usual
        self.samples -= samples


class SweepTraces(NamedTuple):
    """A sweep's traces in SI units. A sweep that was skipped has no `compensated` trace.

    `lower` is the current in current clamp, and the soma's potential in voltage clamp. `steps` are
    what the packed integers count, in the main plot and in the lower one.
    """

    raw: Trace
    lower: Trace
    compensated: Trace | None = None
    steps: tuple[float, float] = VOLTAGE_STEP_V, CURRENT_STEP_A


@dataclass(frozen=True)
class PackedSweep:
    """A sweep as a page holds it.

    Attributes
    ----------
    text : str
        In base 64, the rows: the samples' positions, the raw voltage, the current, what was
        subtracted, and then the marks.
    bin_size : int
        The number of samples in a bin whose extremes alone were kept, or 1 if the sweep is whole.
    detail : tuple of int
        The numbers of samples before and after an event that are all kept.
    stride : int
        One event in this many is kept in such detail.
    """

    text: str
    bin_size: int
    detail: tuple[int, int]
    stride: int


def pack_sweep(
    traces: SweepTraces,
    rate: float,
    events: Sequence[np.ndarray],
    marks: Sequence[np.ndarray],
    budget: PageBudget,
) -> PackedSweep:
    """Pack as much of a sweep as `budget` allows, and charge the budget for it.

    `events` has the samples of each kind of event, and the integers in `marks` are always kept.
    """
    length = len(traces.raw)
    for choice in _list_choices(traces, rate, events, *budget.allot(length)):
        kept, limit, layout = choice
        packed = pack_rows([*_rows_at(traces, kept), *marks])
        if len(packed) <= limit:
            break
    budget.spend(length, len(packed))
    return replace(layout, text=base64.b64encode(packed).decode("ascii"))


def _list_choices(
    traces: SweepTraces, rate: float, events: Sequence[np.ndarray], usual: float, reserve: float
) -> Iterator[tuple[np.ndarray, float, PackedSweep]]:
    """Yield masks of samples that may fit, the fullest first, each with its limit in bytes."""
    length = len(traces.raw)
    details = [
        ((max(round(before * rate), _FEWEST_BEFORE), max(round(after * rate), _FEWEST_AFTER)), part)
        for before, after, part in _DETAILS
    ]
    starts = np.linspace(0, max(length - _PROBE_SAMPLES, 0), _PROBES).astype(int)
    probe = mask_around(starts, 0, _PROBE_SAMPLES + 1, length)
    per_sample = len(pack_rows(_rows_at(traces, probe))) / np.count_nonzero(probe)
    if per_sample * length <= usual:
        yield np.broadcast_to(True, length), usual + reserve, PackedSweep("", 1, details[0][0], 1)
    outline, bin_size, size = _outline(traces, _EXTREMES_SHARE * usual)
    most, narrowest = max(map(len, events), default=0), details[-1][0]
    choices = [(detail, 1, usual + part * reserve) for detail, part in details]
    choices += [(narrowest, 2 << k, usual + reserve) for k in range(most.bit_length())]
    for detail, stride, limit in choices:
        centres = np.sort(np.concatenate([np.empty(0, int), *(kind[::stride] for kind in events)]))
        count = np.diff(centres, append=length + sum(detail)).clip(max=sum(detail)).sum()
        if size + per_sample * count <= limit or (detail, stride) == choices[-1][:2]:
            kept = mask_around(centres, detail[0], detail[1] + 1, length)
            kept |= outline
            yield kept, limit, PackedSweep("", bin_size, detail, stride)


def _outline(traces: SweepTraces, allowed: float) -> tuple[np.ndarray, int, int]:
    """Return a mask of the extremes of as many bins as fit, the bin size, and the bytes used."""
    length, bins = len(traces.raw), allowed / _BIN_BYTES
    for _ in range(2):
        count = max(int(bins), _FEWEST_BINS)
        found = [extremes(trace, count)[0] for trace in traces[:3] if trace is not None]
        kept = np.zeros(length, bool)
        kept[np.concatenate([[0, length - 1], *found])] = True
        size = len(pack_rows(_rows_at(traces, kept)))
        if allowed / 2 < size <= allowed:
            break
        bins = count * allowed / size
    return kept, -(-length // count), size


def _rows_at(traces: SweepTraces, kept: np.ndarray) -> Iterator[Iterator[np.ndarray]]:
    """Yield the rows of the samples in the mask `kept`, each in pieces."""

    def places() -> Iterator[np.ndarray]:
        return (k + np.flatnonzero(kept[k : k + CHUNK]) for k in range(0, len(kept), CHUNK))

    def read(trace: Trace) -> Iterator[np.ndarray]:
        return (replace(trace, samples=trace.samples[some])[:] for some in places())

    yield places()
    yield (to_integers(values, traces.steps[0]) for values in read(traces.raw))
    yield (to_integers(values, traces.steps[1]) for values in read(traces.lower))
    # What was subtracted lacks the voltage's noise, so it takes far less room than the result.
    drops = (
        map(np.subtract, read(traces.raw), read(traces.compensated)) if traces.compensated else ()
    )
    yield (to_integers(drop, traces.steps[0]) for drop in drops)
