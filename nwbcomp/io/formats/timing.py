"""Sampling rates and sweeps from a list of sample times."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError

# Stretches shorter than this, on average, are irregular sampling and not sweeps.
_SHORTEST_RUN = 50


class Run(NamedTuple):
    """`length` evenly spaced samples from the index `first`, which is at the time `start`."""

    first: int
    length: int
    rate: float
    start: float


def regular_runs(times: np.ndarray) -> list[Run]:
    """`times` cut wherever it jumps ahead or starts again. A lone sample has a rate of NaN.

    >>> regular_runs(np.concatenate([np.arange(100), np.arange(100) + 500]) / 1e3)[1]
    Run(first=100, length=100, rate=1000.0, start=0.5)
    """
    times = np.asarray(times, dtype=float)
    if len(times) < 2 or not np.isfinite(times).all():
        raise InputError("the sample times are missing or too few. Pass --rate, such as 20kHz.")
    if rate := _even_rate(times):
        return [Run(0, len(times), rate, float(times[0]))]
    steps = np.diff(times)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    cuts = np.flatnonzero((steps < 0) | (steps > 1.5 * usual)) + 1
    if len(cuts) * _SHORTEST_RUN < len(times):
        runs = [
            Run(first, last - first, _even_rate(times[first:last]), float(times[first]))
            for first, last in pairwise([0, *cuts.tolist(), len(times)])
        ]
        if all(run.rate for run in runs):
            return runs
    raise InputError(
        "the samples are not evenly spaced in time. Resample them, or pass --rate if the times "
        "are merely rounded."
    )


def _even_rate(times: np.ndarray) -> float:
    """The rate of evenly spaced times, or 0 if they are not."""
    intervals = len(times) - 1
    if not intervals:
        return np.nan
    span = float(times[-1] - times[0])
    if span <= 0:
        return 0.0
    jitter = float(np.abs(times - np.linspace(times[0], times[-1], len(times))).max())
    # One lost sample moves some time by half a period. Times that repeat are coarsely rounded.
    allowed, steps = 0.4 * span / intervals, np.diff(times)
    if np.count_nonzero(steps == 0) > 0.01 * intervals and steps.min() == 0:
        allowed = min(1.01 * float(np.percentile(steps[steps > 0], 90)), span / _SHORTEST_RUN)
    if jitter > allowed:
        return 0.0
    return roundest_rate(intervals / span, 2 * jitter / span + 1e-10)


def roundest_rate(rate: float, tolerance: float) -> float:
    """The rate within a relative `tolerance` that, or whose period, has the fewest digits.

    Sweeps are pooled by rate, so rounding in stored times must not give each its own.

    >>> roundest_rate(19999.9993, 1e-6), roundest_rate(33333.31, 1e-6) == 1 / 3e-5
    (20000.0, True)
    """
    for digits in range(12):
        for rounded in (float(f"{rate:.{digits}e}"), 1 / float(f"{1 / rate:.{digits}e}")):
            if abs(rounded - rate) <= tolerance * rate:
                return rounded
    return rate
