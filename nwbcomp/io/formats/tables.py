"""Turning columns of numbers into frames, by finding the time column and the sweeps."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.labels import NO_SIGNAL, role_of
from nwbcomp.io.formats.source import Frame
from nwbcomp.io.formats.timing import EvenSpan, fill_missing_times, find_even_spans, round_rate
from nwbcomp.io.options import ReadOptions

# This range is narrower than a factor of 1000, so that at most one unit of time fits.
_USUAL_RATES_HZ = (999.0, 5.01e5)
# With fewer rows per sweep on average, the rows are sorted by time and not by sweep.
_FEWEST_ROWS_IN_SWEEP = 10
_JUDGED_ROWS = 1000  # This many rows distinguish a counter from a signal.
_UNIT_ERROR_SHARE = 1e-12  # Converting a rate between units may leave this rounding error.


def cut_into_frames(
    columns: list[Channel], rate: float | None, options: ReadOptions, warnings: list[str]
) -> list[Frame]:
    """Cut `columns` into sweeps wherever a column of sweep numbers changes or the time jumps.

    `rate` is the sampling rate that the file states, apart from any column of times.
    """
    columns = [_mark_counter(column, position) for position, column in enumerate(columns)]
    clock = _clock(columns)
    length = clock.count if clock else max(column.count for column in columns)
    labels = [c for c in columns if c.unit == NO_SIGNAL and role_of(c.name) == "sweep"]
    numbers = np.nan_to_num(labels[0].values()) if labels else np.zeros(1)
    cuts = np.flatnonzero(np.diff(numbers)) + 1
    if len(cuts) > length / _FEWEST_ROWS_IN_SWEEP:
        raise InputError(
            f"The column {labels[0].name!r} changes from row to row. Sort the rows by sweep, "
            "then by time."
        )
    spans = []
    for first, last in pairwise([0, *map(int, cuts), length]):
        whole = EvenSpan(first, last - first, options.size_of("rate") or rate or np.nan, 0.0)
        spans += _apply_timing(whole, clock, options, warnings) if clock else [whole]
    limits.check_sweep_count(len(spans))
    if len(spans) > len(cuts) + 1:
        warnings.append(
            f"The time jumps or starts again, so the table was cut into {len(spans)} sweeps."
        )
    columns = [replace(c, unit="s") if c is clock and not c.unit else c for c in columns]
    return [Frame([_during(column, span, len(spans) == 1) for column in columns]) for span in spans]


def guess_time_unit(step: float, warnings: list[str]) -> float | None:
    """Return the size in seconds of the only time unit in which `step` gives a usual rate."""
    if step <= 0 or step == 1:
        return None
    for name, size in (("seconds", 1.0), ("milliseconds", 1e-3), ("microseconds", 1e-6)):
        if _USUAL_RATES_HZ[0] <= 1 / (step * size) <= _USUAL_RATES_HZ[1]:
            warnings.append(
                f"The file gives no unit for its times. They were taken as {name}, which makes "
                f"the rate {1 / (step * size):.6g} Hz; pass `time_unit=` or `rate=` if that is "
                "wrong."
            )
            return size
    return None


def _mark_counter(column: Channel, position: int) -> Channel:
    """Return `column`, marked as not a signal if it numbers the rows or the sweeps."""
    if column.unit or role_of(column.name) in ("V", "A", "s"):
        return column
    values = column.part(0, min(column.count, _JUDGED_ROWS)).values()
    is_whole = bool(np.all(values == np.round(values)))
    counts_rows = position < 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
    counts_sweeps = role_of(column.name) == "sweep" and is_whole and np.all(np.diff(values) >= 0)
    return replace(column, unit=NO_SIGNAL) if counts_rows or counts_sweeps else column


def _clock(columns: Sequence[Channel]) -> Channel | None:
    """Return the column of times, found by its unit, by its name, or as a rising first column."""
    timed = [column for column in columns if column.holds("s")]
    named = [c for c in timed or columns if role_of(c.name) == "s" and (timed or not c.unit)]
    if named or timed:
        return max(named or timed, key=lambda column: column.count)
    signals = [column for column in columns if column.unit != NO_SIGNAL]
    if len(signals) < 2 or signals[0].unit or role_of(signals[0].name):
        return None
    try:
        find_even_spans(fill_missing_times(signals[0].values()))
    except InputError:
        return None
    return signals[0]


def _apply_timing(
    whole: EvenSpan, clock: Channel, options: ReadOptions, warnings: list[str]
) -> list[EvenSpan]:
    times = replace(clock, first=whole.first, count=whole.length).values()
    known = np.flatnonzero(np.isfinite(times))
    # Several empty cells at the end pad a short column, but a single one is a missing time.
    times = times[: known[-1] + 1] if known.size and known[-1] + 2 < len(times) else times
    try:
        spans = find_even_spans(fill_missing_times(times))
    except InputError:
        if np.isnan(whole.rate):
            raise
        warnings.append(
            "The file's times are uneven and were not used. The sampling rate was used instead."
        )
        return [whole]
    if missing := len(times) - len(known):
        warnings.append(
            f"The time is missing in {missing} of the rows, and was inferred from the others."
        )
    second = options.size_of("time_unit") or unit_size(clock.unit, "s")
    given = options.size_of("rate")
    if second is None and np.isnan(whole.rate):
        second = guess_time_unit(1 / spans[0].rate, warnings)
    elif second is None:
        second, given = spans[0].rate / whole.rate, whole.rate
    if second is None:
        raise InputError(
            f"The times in {clock.name!r} have no unit. Pass `time_unit=`, such as ms, or `rate=`."
        )
    return [
        EvenSpan(
            whole.first + span.first,
            span.length,
            given
            or (round_rate(span.rate / second, _UNIT_ERROR_SHARE) if span.rate > 0 else np.nan),
            span.start * second,
        )
        for span in spans
    ]


def _during(column: Channel, span: EvenSpan, is_whole: bool) -> Channel:
    count = column.count if is_whole else int(np.clip(column.count - span.first, 0, span.length))
    return replace(column, first=span.first, count=count, rate=span.rate, start=span.start)
