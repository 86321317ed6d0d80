"""The spike detector, which judges each peak of a trace by its size and shape."""

import math
from dataclasses import dataclass

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_VOLTAGE
from nwbcomp.core.trace import Trace, as_trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import LEVELS, find_peaks

# Spikes are 0.2 to 30 ms wide. Narrower peaks are filtered glitches, and wider ones are plateaus.
_NARROWEST_S, _BROADEST_S = 0.15e-3, 45e-3
# Nothing below threshold rises by this much to above this voltage, even with a junction potential.
_HIGH_RISE_V, _HIGH_V = 30e-3, -20e-3
# A lower peak must be sharp: this deep on both flanks, or deeper with the square root of its width,
# since noise grows with time. No offset takes a spike's peak below `_LOWEST_V`.
_SHARP_V, _SHARP_V_PER_ROOT_S, _LOWEST_V = 20e-3, 18e-3 / math.sqrt(1e-3), -60e-3
_TALL_V = 50e-3  # An electrode's transient or a synaptic potential seldom rises further.
# Neither of those passes this voltage, so a tall peak that does may have any shape.
_OVERSHOOT_V = 10e-3

# A straight flank has a tail of 1. A regenerative rise has more, a charging curve has less, and an
# exponential decay has 2.7, or less if it is too slow to be followed to its end.
_REGENERATIVE_TAIL, _CHARGING_TAIL, _DECAYING_TAIL = 1.1, 0.7, 1.65
_STRAIGHT_TAIL = 1.2  # Noise and sampling can give a straight flank this tail.
_LEAST_SKEW, _MOST_SKEW = 1 / 4, 10  # A spike's fall lasts between these multiples of its rise.
# A cusp is just less round than a straight flank, and an upstroke is at least as round as a dome.
_CUSP, _DOME = 0.19, 0.3
_ROUND = 0.25  # A fall that is rounder than this does not begin as a decay does.
_BRIEF_S = 0.7e-3  # No ordinary pulse charges a membrane by a spike's height within this time.
_HUMP_S = 10e-3  # The hump of a sag or a rebound is broader than this.

# An electrode's transient rises as fast as the amplifier allows, and by about this much at 2 nA.
_ABRUPT_S, _TRANSIENT_V = 0.55e-3, 40e-3
# A spike that is as small and abrupt can be distinguished from that transient only if it is this
# wide, and rises over this many samples.
_THIN_S, _FEWEST_SAMPLES = 0.3e-3, 2.5
# A spike is refractory for this many widths, and a lower spike beside it is at least half as wide.
_REFRACTORY_WIDTHS, _LEAST_WIDENING = 3, 0.5

# On the way into block, each spike follows within this many widths, and is at most this much
# broader. It is this deep, and exceeds the foot of the previous spike by as much. A smaller peak is
# a ripple.
_TRAIN_WIDTHS, _MOST_WIDENING, _RIPPLE_V = 12, 3, 12e-3
_LEAST_SPREAD_V = 1e-12  # This floor avoids a division by zero for identical peaks.


@dataclass(frozen=True, eq=False)
class Detection:
    """The spikes of a trace, in SI units.

    Attributes
    ----------
    peaks, heights : ndarray
        The sample and the voltage of each spike's peak.
    threshold, hit_rate, false_alarm_rate : float
        See `detect_spikes`.
    extrema : ndarray
        The number of maxima and minima at each of `peaks.LEVELS`.
    """

    peaks: np.ndarray
    heights: Array
    threshold: float
    hit_rate: float
    false_alarm_rate: float
    extrema: np.ndarray


def voltage_trace(voltage: neo.AnalogSignal) -> Trace:
    """Return the user's voltage as a trace, unless its size shows that its unit is wrong."""
    trace = as_trace(voltage, pq.V, "voltage")
    low, high = trace.extent()
    if max(-low, high) > LARGEST_VOLTAGE:
        raise InputError(
            f"The voltage spans {low:.3g} to {high:.3g} V, which looks like millivolts labelled as "
            "volts. If so, correct its unit."
        )
    return trace


def find_spikes(volts: Trace | Array, rate: float, threshold: float | None = None) -> Detection:
    """Do the work of `detect_spikes` on SI numbers."""
    peaks, extrema = find_peaks(volts if isinstance(volts, Trace) else Trace(volts), rate)
    peaks = peaks[
        peaks["resets"] | ((peaks["width"] >= _NARROWEST_S) & (peaks["width"] <= _BROADEST_S))
    ]
    if threshold is None:
        spikes = _select_spikes(peaks, rate) if len(peaks) else peaks
        halfway = spikes["height"] - spikes["depth"].min(axis=1) / 2
        threshold = float(halfway[spikes["height"].argmin()]) if len(spikes) else math.nan
    else:
        spikes = peaks[peaks["height"] > threshold]
    occupied = np.flatnonzero(extrema > 0)
    levels, counts = np.asarray(LEVELS[occupied], np.float64), extrema[occupied]
    # The lower mode starts at the median.
    lower = (2 * np.cumsum(counts) >= counts.sum()) & (levels <= threshold)
    return Detection(
        spikes["index"].copy(),
        spikes["height"].copy(),
        threshold,
        _share_above(threshold, spikes["height"], np.ones(len(spikes))),
        _share_above(threshold, levels[lower], counts[lower]),
        extrema,
    )


def spike_train(
    times: Array,
    heights: Array,
    span: tuple[float, float],
    rate: float,
    threshold: float,
    hit_rate: float,
    false_alarm_rate: float,
) -> neo.SpikeTrain:
    """Return spikes in SI units as the train that `detect_spikes` describes."""
    return neo.SpikeTrain(
        times * pq.s,
        t_start=span[0] * pq.s,
        t_stop=span[1] * pq.s,
        sampling_rate=rate * pq.Hz,
        name="spikes",
        array_annotations={"peak": heights * 1e3 * pq.mV},
        threshold=threshold * 1e3 * pq.mV,
        hit_rate=hit_rate,
        false_alarm_rate=false_alarm_rate,
    )


def _select_spikes(peaks: np.ndarray, rate: float) -> np.ndarray:
    """Return the peaks that are spikes by themselves, and the smaller ones that continue them."""
    height, width, rise = peaks["height"], peaks["width"], peaks["depth"][:, 0]
    size, abrupt = peaks["depth"].min(axis=1), peaks["duration"][:, 0] < _ABRUPT_S
    passive = _is_passive(peaks)
    domed = (peaks["roundness"][:, 0] > _DOME) & (size >= _SHARP_V)
    high = ((rise >= _HIGH_RISE_V) | domed) & (height > _HIGH_V)
    footed = peaks["tail"][:, 0] > _REGENERATIVE_TAIL
    sharp = (size >= np.maximum(_SHARP_V, _SHARP_V_PER_ROOT_S * np.sqrt(width))) & (
        footed & (height > _LOWEST_V) & ~peaks["cut"][:, 0]
    )
    sure = (high | sharp) & ~passive & ~(abrupt & _is_like_transient(peaks, rate))
    sure |= high & peaks["resets"]
    sure |= (rise >= _TALL_V) & (height > _OVERSHOOT_V) & (width >= _THIN_S) & (width < _HUMP_S)
    # An edge of the current can deform a spike, but it still peaks where the others do.
    level = height[sure & high].min(initial=np.inf) - _RIPPLE_V
    large = (rise >= _HIGH_RISE_V) & (size >= _SHARP_V)
    sure |= large & (height >= level) & ~abrupt & (width < _HUMP_S)

    # An edge can also split a spike in two, or leave a thin peak beside it.
    last, gap = np.roll(peaks, 1), np.diff(peaks["index"], prepend=-np.inf) / rate
    thinner = width < _LEAST_WIDENING * last["width"]
    stray = np.roll(sure, 1) & (
        (gap < last["half"][:, 1] + peaks["half"][:, 0] + _ABRUPT_S)
        | (thinner & abrupt & ~footed & (gap < _REFRACTORY_WIDTHS * last["width"]))
    )
    for own, other in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
        lesser = (height[own] < height[other] - _RIPPLE_V) & abrupt[own] & sure[other]
        stray[own] |= lesser & (width[own] < _LEAST_WIDENING * width[other])

    follows = (
        (gap <= _TRAIN_WIDTHS * width)
        & (width <= _MOST_WIDENING * last["width"])
        & (np.minimum(size, height - last["height"] + last["depth"][:, 0]) >= _RIPPLE_V)
        & ~(thinner | passive | sure | stray)
    )
    leaders = np.maximum.accumulate(np.where(follows, 0, np.arange(len(peaks))))
    return peaks[(sure & ~stray)[leaders]]


def _is_passive(peaks: np.ndarray) -> np.ndarray:
    """Return which peaks are a charging curve that a pulse's end, a sag or a gap has stopped."""
    (tail_up, tail_down), (round_up, round_down) = peaks["tail"].T, peaks["roundness"].T
    rise, width = peaks["depth"][:, 0], peaks["width"]
    skew = peaks["half"][:, 1] / peaks["half"][:, 0]
    # A pyramidal cell's spike also starts at a kink and decays, but is domed, or tall and fast.
    fast = (rise >= _TALL_V) & (peaks["duration"][:, 0] < _BRIEF_S)
    spiky = (((round_up > _DOME) & (skew > 1)) | fast) & (skew < _MOST_SKEW)
    spiky &= (width > _ABRUPT_S) | (tail_up > _CHARGING_TAIL)  # The electrode charges too.
    pulse = ((round_down < _CUSP) & (tail_down > _DECAYING_TAIL) & ~spiky) | (skew < _LEAST_SKEW)
    hump = ((width > _HUMP_S) & ((rise < _TALL_V) | (skew < 1))) | peaks["cut"].any(axis=1)
    return (pulse & (tail_up < _STRAIGHT_TAIL)) | (hump & (tail_up < _CHARGING_TAIL))


def _is_like_transient(peaks: np.ndarray, rate: float) -> np.ndarray:
    """Return which peaks are low enough for an electrode's transient, and lack a spike's foot."""
    rise, (tail_up, tail_down) = peaks["depth"][:, 0], peaks["tail"].T
    resolved = (peaks["width"] >= _THIN_S) & (peaks["duration"][:, 0] * rate >= _FEWEST_SAMPLES)
    footed = tail_up > _REGENERATIVE_TAIL
    decays = (tail_up < _CHARGING_TAIL) & (tail_down > _DECAYING_TAIL)
    # A transient is thin or has a cusp, where a blunted spike is round.
    blunted = (peaks["width"] >= _BRIEF_S) & (peaks["roundness"][:, 1] > _ROUND) & ~decays
    small = (rise < _TRANSIENT_V) & ~(footed & resolved) & ~blunted
    return small | ((rise < _TALL_V) & decays)


def _share_above(threshold: float, values: Array, counts: np.ndarray) -> float:
    """Return the fraction above `threshold` of a normal distribution fitted to a mode."""
    if counts.sum() < 2:
        return math.nan
    mean = values @ counts / counts.sum()
    spread = math.sqrt((values - mean) ** 2 @ counts / counts.sum())
    return math.erfc((threshold - mean) / max(spread * math.sqrt(2), _LEAST_SPREAD_V)) / 2
