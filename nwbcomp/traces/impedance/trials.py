"""Sweeps as measurements of an impedance: alone, or two whose stimuli have opposite signs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.core.sweep import Sweep, same_rate
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import (
    FEWEST_SAMPLES,
    Spectrum,
    measure_spectrum,
    merge_spectra,
)
from nwbcomp.traces.stimulus import stimulus_of

#: Holding currents this close count as equal, since the means of noise stimuli vary this much.
SAME_HOLDING_A = 50e-12

# Longer stretches are split, which bounds the memory.
_MOST_SAMPLES = 1 << 21
_OPPOSITE_CORRELATION = -0.98  # Not quite -1, which leaves room for a monitor's noise.


@dataclass(frozen=True, eq=False)
class ImpedanceTrial:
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
        The spectrum of the sweep, or of half the pair's difference, which is the linear response.
        It is empty if the current does not fluctuate.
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


def trials(sweeps: Sequence[Sweep]) -> Iterator[ImpedanceTrial]:
    """Yield the sweeps' trials in order, pairing consecutive sweeps with opposite stimuli."""
    waiting: Sweep | None = None
    for index, sweep in enumerate(sweeps):
        if waiting is not None and _are_opposite(waiting, sweep):
            yield _measure_trial((index - 1, index), [waiting, sweep])
            waiting = None
            continue
        if waiting is not None:
            yield _measure_trial((index - 1,), [waiting])
        waiting = sweep
    if waiting is not None:
        yield _measure_trial((len(sweeps) - 1,), [waiting])


def spectrum_of(
    sweeps: Sequence[Sweep], span: slice, avoided: np.ndarray | None = None
) -> Spectrum:
    """Return a trial's spectrum from the samples of `span`, without `avoided` ranges and gaps."""

    def linear(traces: list[Array]) -> Array:
        return traces[0] if len(traces) == 1 else (traces[0] - traces[1]) / 2

    return merge_spectra(
        measure_spectrum(
            linear([sweep.voltage[stretch] for sweep in sweeps]),
            linear([sweep.current[stretch] for sweep in sweeps]),
            sweeps[0].rate,
        )
        for stretch in _whole_stretches(sweeps, span, avoided)
    )


def holding_current(sweep: Sweep) -> float:
    """Return the `holding` current of the sweep's trial, without computing its spectrum."""
    stretches = list(_whole_stretches([sweep], _find_fluctuations(sweep) or slice(0, len(sweep))))
    total = sum(sweep.current[stretch].sum() for stretch in stretches)
    return total / max(sum(stretch.stop - stretch.start for stretch in stretches), 1)


def _measure_trial(indices: tuple[int, ...], sweeps: Sequence[Sweep]) -> ImpedanceTrial:
    fluctuating = _find_fluctuations(sweeps[0])
    span = fluctuating or slice(0, len(sweeps[0]))
    rows, lengths = [], []
    for stretch in _whole_stretches(sweeps, span):
        volts = [sweep.voltage[stretch] for sweep in sweeps]
        holding = np.mean([sweep.current[stretch].mean() for sweep in sweeps])
        mean = np.mean(volts, axis=0)
        odd, even = (np.var(volts[0] - mean), mean.var()) if volts[1:] else (mean.var(), np.nan)
        rows.append((holding, mean.mean(), odd, even))
        lengths.append(len(mean))
    holding, voltage, odd, even = np.average(rows, 0, lengths) if rows else np.full(4, np.nan)
    spectrum = spectrum_of(sweeps, span) if fluctuating else merge_spectra([])
    return ImpedanceTrial(indices, span, holding, voltage, spectrum, np.sqrt(odd), np.sqrt(even))


def _find_fluctuations(sweep: Sweep) -> slice | None:
    curves = [epoch for epoch in stimulus_of(sweep).epochs if not epoch.is_straight]
    return slice(curves[0].first, curves[-1].last) if curves else None


def _are_opposite(first: Sweep, second: Sweep) -> bool:
    if len(first) != len(second) or not same_rate(first.rate, second.rate):
        return False
    span = _find_fluctuations(first)
    stretch = next(_whole_stretches([first, second], span), None) if span else None
    if stretch is None:
        return False
    one, other = (i - i.mean() for i in (first.current[stretch], second.current[stretch]))
    return bool(2 * (one @ other) < _OPPOSITE_CORRELATION * (one @ one + other @ other))


def _whole_stretches(
    sweeps: Sequence[Sweep], span: slice, avoided: np.ndarray | None = None
) -> Iterator[slice]:
    holes = [sweep.gaps() for sweep in sweeps] + ([] if avoided is None else [avoided])
    start = span.start
    for first, last in [*sorted(np.concatenate(holes).tolist()), [span.stop, span.stop]]:
        stop = min(first, span.stop)
        if stop - start >= FEWEST_SAMPLES:
            edges = np.linspace(start, stop, -((start - stop) // _MOST_SAMPLES) + 1).astype(int)
            yield from map(slice, edges[:-1], edges[1:])
        start = max(start, last)
