"""Which stimulus goes with which response."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

import h5py

from nwbcomp.io.formats import limits
from nwbcomp.io.formats.hdf5_values import member
from nwbcomp.io.formats.nwb_series import ICEPHYS, NwbSeries, SeriesReader, part_of
from nwbcomp.io.selection import natural_order

#: The pairings for stimuli that were stored one sweep off, with how far on the right one is.
SHIFTS = {"previous": -1, "next": 1}


@dataclass(frozen=True)
class SeriesPair:
    """A response, its stimulus if one was found, and any warning about the match."""

    response: NwbSeries
    stimulus: NwbSeries | None = None
    row: int | None = None
    warning: str | None = None


def table_pairs(reader: SeriesReader, known: dict[str, NwbSeries]) -> list[SeriesPair]:
    """The rows of the recordings table that have a response."""

    def referred(entry: tuple) -> NwbSeries | None:
        first, count, reference = entry
        path = reader.path_of(reference)
        if first < 0 or count < 0 or path is None:
            return None
        if path not in known:
            if not isinstance(group := reader.file[path], h5py.Group):
                return None
            known[path] = reader.describe(path, group)
        return part_of(known[path], first, count)

    responses, stimuli, electrodes = (
        _column(reader.file, f"intracellular_recordings/{name}")
        for name in ("responses/response", "stimuli/stimulus", "electrodes/electrode")
    )
    pairs = []
    for row, entry in enumerate(responses):
        response = referred(entry)
        if response is None:
            continue
        if response.electrode is None and row < len(electrodes):
            response = replace(response, electrode=reader.path_of(electrodes[row]))
        stimulus = referred(stimuli[row]) if row < len(stimuli) else None
        is_own = stimulus is not None and stimulus.path == response.path
        pairs.append(SeriesPair(response, None if is_own else stimulus, row))
    return pairs


def listed_numbers(reader: SeriesReader) -> dict[str | None, int]:
    """The sweep number of each series in the sweep table of an older file."""
    series, ends, numbers = (
        _column(reader.file, f"sweep_table/{name}")
        for name in ("series", "series_index", "sweep_number")
    )
    return {
        reader.path_of(reference): int(number)
        for first, last, number in zip([0, *ends], ends, numbers, strict=False)
        for reference in series[first:last]
    }


def matched(responses: list[NwbSeries], stimuli: list[NwbSeries]) -> list[SeriesPair]:
    """Each response with the stimulus that it alone shares an electrode, number or time with.

    The rules go from the strictest to the loosest, and each pairs only what it finds exactly once
    on both sides. What stays ambiguous stays unpaired.
    """
    # Some converters give each output channel an electrode of its own, which then has no response.
    recorded = {series.electrode for series in responses}
    found: dict[NwbSeries, SeriesPair] = {}
    for by_electrode in (True, False):
        for rule, warning in _RULES:
            used = {pair.stimulus for pair in found.values()}
            free = [
                s for s in stimuli if s not in used and by_electrode == (s.electrode in recorded)
            ]
            left = _unique((s for s in responses if s not in found), rule, by_electrode)
            for key, stimulus in _unique(free, rule, by_electrode).items():
                if key in left and _could_match(left[key], stimulus):
                    found[left[key]] = SeriesPair(left[key], stimulus, warning=warning)
    return [found.get(response) or SeriesPair(response) for response in responses]


def in_order(responses: list[NwbSeries], stimuli: list[NwbSeries]) -> list[SeriesPair] | None:
    """The responses and the stimuli side by side, each by name; None if their counts differ."""
    if len(responses) != len(stimuli):
        return None
    sides = (sorted(side, key=lambda s: natural_order(s.name)) for side in (responses, stimuli))
    return [SeriesPair(response, stimulus) for response, stimulus in zip(*sides, strict=True)]


def shifted(pairs: list[SeriesPair], shift: int) -> list[SeriesPair]:
    """Each response with the stimulus of its electrode's sweep `shift` places later, if any."""

    def order(pair: SeriesPair) -> tuple:
        response = pair.response
        return moment(response), response.number or 0, pair.row or 0, natural_order(response.name)

    electrodes = defaultdict(list)
    for pair in sorted((pair for pair in pairs if pair.stimulus), key=order):
        electrodes[pair.response.electrode, pair.response.kind].append(pair)
    moved = []
    for own in electrodes.values():
        for k, pair in enumerate(own):
            if 0 <= k + shift < len(own) and (stimulus := own[k + shift].stimulus):
                delay = pair.response.channel.start - own[k + shift].response.channel.start
                channel = replace(stimulus.channel, start=stimulus.channel.start + delay)
                moved.append(replace(pair, stimulus=replace(stimulus, channel=channel)))
            else:
                fault = "with the stimuli moved by one sweep, none is left for this one."
                moved.append(SeriesPair(replace(pair.response, fault=fault), row=pair.row))
    return moved + [pair for pair in pairs if not pair.stimulus]


def moment(series: NwbSeries) -> int:
    """The start time in microseconds."""
    return round(series.channel.start * 1e6)


def _digits(series: NwbSeries) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall(r"\d{1,18}", series.name))


_BY_NAME = "Only the numbers in their names pair this response and its stimulus."
_RULES: list[tuple[Callable[[NwbSeries], Hashable], str | None]] = [
    (lambda s: (s.number, moment(s)), None),
    (lambda s: s.number, None),
    (moment, None),
    (lambda s: (s.number, _digits(s), s.channel.first), _BY_NAME),
    (lambda s: (s.number, _digits(s)[:1]), _BY_NAME),
]


def _could_match(response: NwbSeries, stimulus: NwbSeries) -> bool:
    return None in (response.number, stimulus.number) or response.number == stimulus.number


def _unique(
    series: Iterable[NwbSeries], rule: Callable[[NwbSeries], Hashable], by_electrode: bool
) -> dict[Hashable, NwbSeries]:
    groups = defaultdict(list)
    for one in series:
        if (key := rule(one)) is not None:
            groups[one.electrode if by_electrode else None, key].append(one)
    return {key: group[0] for key, group in groups.items() if len(group) == 1}


def _column(file: h5py.File, path: str) -> list:
    item = member(file, f"{ICEPHYS}/{path}")
    if not isinstance(item, h5py.Dataset):
        return []
    limits.check_sweep_count(item.size)
    return item[()].tolist()
