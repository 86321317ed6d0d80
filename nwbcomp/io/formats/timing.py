"""Sampling rates and sweeps from a list of sample times."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError

# Stretches shorter than this, on average, are irregular sampling and not sweeps.
_SHORTEST_SPAN_SAMPLES = 50
_GAP_PERIODS = 1.5  # This is halfway between an ordinary step and a step that has lost a sample.
_JITTER_PERIODS = 0.4  # One lost sample shifts a time by half a period, which must be caught.
# Where more than this share of times repeat, they are rounded more coarsely than the period.
_REPEATED_SHARE = 0.01
# Their resolution is then a high percentile of the steps, with a margin for its own rounding.
_RESOLUTION_PERCENTILE, _RESOLUTION_MARGIN = 90, 1.01
_ARITHMETIC_ERROR_SHARE = 1e-10  # Sums in double precision may leave this error in exact times.
_MISSING_SHARE = 0.01  # With more times missing, the others are too few to infer them from.
#: The relative error of a rate whose period was stored in single precision.
SINGLE_PRECISION_SHARE = 2e-7


class EvenSpan(NamedTuple):
    """`length` evenly spaced samples from the index `first`, which is at the time `start`."""

    first: int
    length: int
    rate: float
    start: float


def find_even_spans(times: np.ndarray) -> list[EvenSpan]:
    """Cut `times` wherever they jump ahead or start again. A lone sample has a rate of NaN.

    >>> find_even_spans(np.concatenate([np.arange(100), np.arange(100) + 500]) / 1e3)[1]
    EvenSpan(first=100, length=100, rate=1000.0, start=0.5)
    """
    times = np.asarray(times, dtype=float)
    if len(times) < 2 or not np.isfinite(times).all():
        raise InputError("The sample times are missing or too few. Pass `rate=`, such as 20kHz.")
    if rate := _even_rate(times):
        return [EvenSpan(0, len(times), rate, float(times[0]))]
    steps = np.diff(times)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    cuts = _cuts(steps, usual)
    if len(cuts) * _SHORTEST_SPAN_SAMPLES < len(times):
        spans = [
            EvenSpan(first, last - first, _even_rate(times[first:last]), float(times[first]))
            for first, last in pairwise([0, *cuts.tolist(), len(times)])
        ]
        if all(span.rate for span in spans):
            return spans
    raise InputError(
        "The samples are not evenly spaced in time. Resample them, or pass `rate=` if the times "
        "are merely rounded."
    )


def fill_missing_times(times: np.ndarray) -> np.ndarray:
    """Return `times` with any few NaN values inferred from their regular neighbours.

    >>> fill_missing_times(np.array([np.nan, 1, 2, np.nan, 4, 5, 6, 7] + [*range(8, 200)]))[:5]
    array([0., 1., 2., 3., 4.])
    """
    is_known = np.isfinite(times)
    missing = np.flatnonzero(~is_known)
    if not 0 < len(missing) <= max(1, _MISSING_SHARE * len(times)):
        return times
    known = np.flatnonzero(is_known)
    steps = np.diff(times[known]) / np.diff(known)
    if not (steps > 0).any():
        return times
    usual = np.median(steps[steps > 0])
    # These are the known times on each side of a missing one. At either end they are the same.
    later = np.searchsorted(known, missing)
    before, after = known[np.maximum(later - 1, 0)], known[np.minimum(later, len(known) - 1)]
    forward, backward = (times[side] + (missing - side) * usual for side in (before, after))
    is_between = (times[after] < times[before]) | (backward - forward > (_GAP_PERIODS - 1) * usual)
    inside = np.where(before == after, forward, np.interp(missing, known, times[known]))

    def filled(between_sweeps: np.ndarray) -> np.ndarray:
        guess = times.copy()
        guess[missing] = np.where(is_between, between_sweeps, inside)
        return guess

    def irregularity(guess: np.ndarray) -> tuple[int, int]:
        """Return how many different lengths and different starts the sweeps have."""
        cuts = _cuts(np.diff(guess), usual)
        lengths, starts = np.diff([0, *cuts, len(guess)]), np.round(guess[[0, *cuts]] / usual)
        return len(set(lengths)), len(set(starts))

    # A time that is missing between two sweeps may end the first or begin the second.
    return min(filled(forward), filled(backward), key=irregularity)


def _cuts(steps: np.ndarray, usual: float) -> np.ndarray:
    """Return the samples at which the time has jumped ahead or started again."""
    return np.flatnonzero((steps < 0) | (steps > _GAP_PERIODS * usual)) + 1


def _even_rate(times: np.ndarray) -> float:
    """Return the rate of evenly spaced times, or 0 if they are not."""
    intervals = len(times) - 1
    if not intervals:
        return np.nan
    duration = float(times[-1] - times[0])
    if duration <= 0:
        return 0.0
    jitter = float(np.abs(times - np.linspace(times[0], times[-1], len(times))).max())
    allowed, steps = _JITTER_PERIODS * duration / intervals, np.diff(times)
    if np.count_nonzero(steps == 0) > _REPEATED_SHARE * intervals and steps.min() == 0:
        resolution = float(np.percentile(steps[steps > 0], _RESOLUTION_PERCENTILE))
        allowed = min(_RESOLUTION_MARGIN * resolution, duration / _SHORTEST_SPAN_SAMPLES)
    if jitter > allowed:
        return 0.0
    return round_rate(intervals / duration, 2 * jitter / duration + _ARITHMETIC_ERROR_SHARE)


def round_rate(rate: float, tolerance: float) -> float:
    """Round a rate or its period to the fewest digits that a relative `tolerance` allows.

    Sweeps are grouped by rate, so rounding errors in stored times must not give each sweep a rate
    of its own.

    >>> round_rate(19999.9993, 1e-6), round_rate(33333.31, 1e-6) == 1 / 3e-5
    (20000.0, True)
    """
    for digits in range(12):
        for rounded in (float(f"{rate:.{digits}e}"), 1 / float(f"{1 / rate:.{digits}e}")):
            if abs(rounded - rate) <= tolerance * rate:
                return rounded
    return rate
