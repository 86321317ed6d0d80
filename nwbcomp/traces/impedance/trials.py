"""Sweeps as measurements of an impedance: alone, or two whose stimuli have opposite signs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.core.sweep import Sweep, same_rate
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import SHORTEST, Spectrum, measure, merged

# Longer stretches are measured in pieces, which bounds the memory.
_LONGEST = 1 << 21
# A current fluctuates where it changes this often within this time; steps and pulses do not.
_CHANGES, _WITHIN = 16, 0.05
_OPPOSITE = -0.98


@dataclass(frozen=True, eq=False)
class Trial:
    """One sweep, or a pair of opposite sign. All numbers are SI.

    Attributes
    ----------
    indices : tuple of int
        The sweeps' positions.
    span : slice
        The samples from the first fluctuation of the current to the last; all if it has none.
    holding, voltage : float
        The mean current and voltage over the span.
    spectrum : Spectrum
        Of half the pair's difference, which is its linear response. Empty without fluctuations.
    odd, even : float
        The RMS of half the difference and of half the sum of the voltages, less their means. The
        sum holds only what is not linear: distortion, spikes, synaptic input and noise. It is NaN
        for a single sweep.
    """

    indices: tuple[int, ...]
    span: slice
    holding: float
    voltage: float
    spectrum: Spectrum
    odd: float
    even: float


def trials(sweeps: Sequence[Sweep]) -> Iterator[Trial]:
    """The sweeps in order, each joined with the next if their stimuli are opposite."""
    waiting: Sweep | None = None
    for index, sweep in enumerate(sweeps):
        if waiting is not None and _opposite(waiting, sweep):
            yield _trial((index - 1, index), [waiting, sweep])
            waiting = None
            continue
        if waiting is not None:
            yield _trial((index - 1,), [waiting])
        waiting = sweep
    if waiting is not None:
        yield _trial((len(sweeps) - 1,), [waiting])


def spectrum_of(
    sweeps: Sequence[Sweep], span: slice, avoided: np.ndarray | None = None
) -> Spectrum:
    """A trial's spectrum, from the samples of `span` outside the `avoided` ranges and the gaps."""

    def linear(traces: list[Array]) -> Array:
        return traces[0] if len(traces) == 1 else (traces[0] - traces[1]) / 2

    return merged(
        measure(
            linear([sweep.voltage[piece] for sweep in sweeps]),
            linear([sweep.current[piece] for sweep in sweeps]),
            sweeps[0].rate,
        )
        for piece in _pieces(sweeps, span, avoided)
    )


def holding_current(sweep: Sweep) -> float:
    """The `holding` that the sweep's trial would have, without the cost of its spectrum."""
    pieces = list(_pieces([sweep], _fluctuations(sweep) or slice(0, len(sweep))))
    total = sum(sweep.current[piece].sum() for piece in pieces)
    return total / max(sum(piece.stop - piece.start for piece in pieces), 1)


def _trial(indices: tuple[int, ...], sweeps: Sequence[Sweep]) -> Trial:
    fluctuating = _fluctuations(sweeps[0])
    span = fluctuating or slice(0, len(sweeps[0]))
    rows, lengths = [], []
    for piece in _pieces(sweeps, span):
        volts = [sweep.voltage[piece] for sweep in sweeps]
        holding = np.mean([sweep.current[piece].mean() for sweep in sweeps])
        mean = np.mean(volts, axis=0)
        odd, even = (np.var(volts[0] - mean), mean.var()) if volts[1:] else (mean.var(), np.nan)
        rows.append((holding, mean.mean(), odd, even))
        lengths.append(len(mean))
    holding, voltage, odd, even = np.average(rows, 0, lengths) if rows else np.full(4, np.nan)
    spectrum = spectrum_of(sweeps, span) if fluctuating else merged([])
    return Trial(indices, span, holding, voltage, spectrum, np.sqrt(odd), np.sqrt(even))


def _fluctuations(sweep: Sweep) -> slice | None:
    first = last = None
    for start in range(0, len(sweep), _LONGEST):
        steps = np.diff(sweep.current[start : start + _LONGEST])
        changes = start + 1 + np.flatnonzero(np.abs(steps) > 1e-18)
        dense = np.flatnonzero(changes[_CHANGES:] - changes[:-_CHANGES] <= _WITHIN * sweep.rate)
        if len(dense):
            first = int(changes[dense[0]]) if first is None else first
            last = int(changes[dense[-1] + _CHANGES])
    if first is None or last is None:
        return None
    # The very first sample cannot be seen to change.
    return slice(0 if first == 1 else first, last + 1)


def _opposite(first: Sweep, second: Sweep) -> bool:
    if len(first) != len(second) or not same_rate(first.rate, second.rate):
        return False
    span = _fluctuations(first)
    piece = next(_pieces([first, second], span), None) if span else None
    if piece is None:
        return False
    one, other = (sweep.current[piece] - sweep.current[piece].mean() for sweep in (first, second))
    return bool(2 * (one @ other) < _OPPOSITE * (one @ one + other @ other))


def _pieces(
    sweeps: Sequence[Sweep], span: slice, avoided: np.ndarray | None = None
) -> Iterator[slice]:
    holes = [sweep.gaps() for sweep in sweeps] + ([] if avoided is None else [avoided])
    start = span.start
    for first, last in [*sorted(np.concatenate(holes).tolist()), [span.stop, span.stop]]:
        stop = min(first, span.stop)
        if stop - start >= SHORTEST:
            edges = np.linspace(start, stop, -((start - stop) // _LONGEST) + 1).astype(int)
            yield from map(slice, edges[:-1], edges[1:])
        start = max(start, last)
