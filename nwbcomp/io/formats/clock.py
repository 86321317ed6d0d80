"""Putting a cell's files on one clock, and noticing when they cannot be from one cell."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from nwbcomp.io.metadata import UNKNOWN_START, session_start
from nwbcomp.io.recording import OpenRecording
from nwbcomp.io.selection import natural_order

# Some formats date a file only to the second, so files that adjoin can seem to overlap by this.
_LONGEST_OVERLAP_S = 1.0
_LONGEST_GAP_S = 6 * 3600.0  # No cell is held through a longer pause.


@dataclass
class CellClock:
    """The times at which a cell's files were recorded.

    Attributes
    ----------
    origin : datetime or None
        The earliest start time that a file states.
    delays : dict
        The files in order of recording, each with the seconds to add to its own times.
    objections : list of str
        The evidence that the files are not from one cell.
    """

    origin: datetime | None = None
    delays: dict[OpenRecording, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, parts: Sequence[OpenRecording], given: Mapping[str, Any]) -> "CellClock":
        """Return the clock for these files, using the metadata that the user has `given`."""
        clock = cls()
        starts = _session_starts(parts, given, clock.warnings)
        origin = clock.origin = min(starts.values(), default=None)
        dated = {
            p: (start - origin) / timedelta(seconds=1) for p, start in starts.items() if origin
        }
        dated = dict(sorted(dated.items(), key=lambda item: item[1] + _span(item[0])[0]))
        clock.objections += _gaps(dated, starts)
        # Igor dates a wave when it is made, and a script may make all of a cell's at once.
        waves = {part: delay for part, delay in dated.items() if part.format == "Igor"}
        if any(_overlaps(waves)):
            dated = {part: delay for part, delay in dated.items() if part not in waves}
            parts = [*(part for part in parts if part not in waves), *sorted(waves, key=_by_number)]
        clock.objections += _overlaps(dated)
        clock._place(parts, dated)
        return clock

    def _place(self, parts: Sequence[OpenRecording], dated: Mapping[OpenRecording, float]) -> None:
        order = list(dated)
        for k, part in enumerate(parts):
            if part not in dated:
                # Nothing can precede the session's start, so an undated file that is named first
                # goes last.
                order.insert(order.index(parts[k - 1]) + 1 if k else len(order), part)
        self.delays = {order[0]: dated.get(order[0], 0.0)}
        for before, part in pairwise(order):
            end = self.delays[before] + _span(before)[1]
            self.delays[part] = dated.get(part, end - _span(part)[0])
        if undated := [pair for pair in pairwise(order) if pair[1] not in dated]:
            (before, part), others = undated[0], len(undated) - 1
            self.warnings.append(
                f"{part.path.name} gives no start time of its own, and was taken to follow "
                f"{before.path.name} at "
                f"once.{f' The same applies to {others} more.' * (others > 0)}"
            )


def _session_starts(
    parts: Sequence[OpenRecording], given: Mapping[str, Any], warnings: list[str]
) -> dict[OpenRecording, datetime]:
    """Return the start times that are known, either all with a time zone or all without."""
    starts = {part: start for part in parts if (start := _time_zero(part)) != UNKNOWN_START}
    zoned = [part for part, start in starts.items() if start.tzinfo]
    local = [part for part, start in starts.items() if not start.tzinfo]
    for part in local:
        if "timezone" in given:
            starts[part], _ = session_start({**given, "session_start_time": starts[part]})
        elif zoned:
            starts[part] = starts[part].replace(tzinfo=starts[zoned[0]].tzinfo)
    if local and zoned and "timezone" not in given:
        warnings.append(
            f"{local[0].path.name} gives no time zone for its start time, so the zone of "
            f"{zoned[0].path.name} was used. If that is wrong, give the zone with an option such "
            "as `metadata={'timezone': '+01:00'}`."
        )
    return starts


def _time_zero(part: OpenRecording) -> datetime:
    """Return the moment that a file's times count from. In NWB it need not be the session start."""
    start = part.metadata.get("session_start_time", UNKNOWN_START)
    return part.metadata.get("timestamps_reference_time", start)


def _span(part: OpenRecording) -> tuple[float, float]:
    """Return when a file's sweeps begin and end, in seconds on the file's own clock."""
    ends = (s.start + (s.count / s.rate if s.rate > 0 else 0.0) for s in part.all_sweeps)
    return min(sweep.start for sweep in part.all_sweeps), max(ends)


def _pauses(
    delays: Mapping[OpenRecording, float],
) -> Iterator[tuple[OpenRecording, OpenRecording, float]]:
    """Yield each file and the next, with the seconds between them."""
    for before, part in pairwise(delays):
        yield before, part, delays[part] + _span(part)[0] - delays[before] - _span(before)[1]


def _overlaps(delays: Mapping[OpenRecording, float]) -> Iterator[str]:
    for before, part, pause in _pauses(delays):
        # Sweeps of a second or less can never exceed the limit, so equal starts count too.
        is_twin = pause < 0 and delays[part] + _span(part)[0] == delays[before] + _span(before)[0]
        if pause < -_LONGEST_OVERLAP_S or (is_twin and part.format == "Igor"):
            yield f"{part.path.name} begins {-pause:.3g} s before {before.path.name} ends"


def _gaps(
    delays: Mapping[OpenRecording, float], starts: Mapping[OpenRecording, datetime]
) -> Iterator[str]:
    for before, part, pause in _pauses(delays):
        if pause > _LONGEST_GAP_S:
            days = " and ".join(dict.fromkeys(f"{starts[one]:%Y-%m-%d}" for one in (before, part)))
            length = (
                f"{pause / 86400:.0f} days" if pause > 2 * 86400 else f"{pause / 3600:.0f} hours"
            )
            yield f"{part.path.name} was recorded {length} after {before.path.name}, on {days}"


def _by_number(part: OpenRecording) -> tuple[int, list]:
    """Return a sorting key by the last number in a name, which labs count up across protocols."""
    order = natural_order(part.path.stem)
    return next((number for number, _ in reversed(order) if number >= 0), -1), order
