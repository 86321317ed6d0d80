"""Which stimulus goes with which response."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

import h5py
import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT
from nwbcomp.io.formats import limits
from nwbcomp.io.formats import nwb_series as nwb
from nwbcomp.io.formats.hdf5_values import member
from nwbcomp.io.formats.nwb_series import ICEPHYS, NwbSeries, SeriesReader, part_of
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import listing, natural_order, select

# The pairings for stimuli that were stored one sweep off, with how far on the right one is.
_SHIFTS = {"previous": -1, "next": 1}
# Enough samples to tell volts from amperes by their size, and few enough to read while opening.
_MONITOR_SAMPLES = 5000
# Far above any injected current, and far below any membrane potential in volts.
_LARGEST_MONITOR_A = LARGEST_CURRENT / 10
_RESPONSES = (nwb.VOLTAGE, nwb.I_ZERO, nwb.CLAMPED, nwb.PATCH)


@dataclass(frozen=True)
class SeriesPair:
    """A response, its stimulus if one was found, and a warning about the match."""

    response: NwbSeries
    stimulus: NwbSeries | None = None
    row: int | None = None
    warning: str | None = None


def find_pairs(
    reader: SeriesReader, series: list[NwbSeries], options: ReadOptions
) -> tuple[list[SeriesPair], list[str]]:
    """Every response with its stimulus, and what to say about series that are not sweeps."""
    series, rows = _with_listed_numbers(series, reader), []
    if options.pairing not in ("number", "order"):
        rows = _read_table_pairs(reader, {one.path: one for one in series})
        if options.pairing == "table" and not rows:
            raise InputError("the file has no recordings table. Leave out --pairing table.")
    responses = [s for s in series if s.kind in _RESPONSES and s.path.startswith("/acquisition")]
    stimuli = [s for s in series if s.kind == nwb.CURRENT or _is_plain_stimulus(s)]
    if options.voltage_channel is not None:
        responses = _select_named(options.voltage_channel, series)
        wanted = {one.path for one in responses}
        rows = [row for row in rows if row.response.path in wanted]

    listed = {one.path for row in rows for one in (row.response, row.stimulus) if one}
    pairs = rows + [
        SeriesPair(one)
        for one in responses
        if one.path not in listed and options.pairing != "table"
    ]
    warnings: list[str] = []
    if options.current_channel is not None:
        pairs = _with_named_currents(pairs, _select_named(options.current_channel, series), options)
    else:
        if options.pairing != "table":
            pairs = _complete_pairs(
                pairs, [one for one in stimuli if one.path not in listed], options
            )
        pairs, warnings = _with_monitors(pairs, series)
        if options.voltage_channel is None and not options.swap:
            pairs = _with_clamp_commands(pairs, [one for one in series if one.path not in listed])
    if options.pairing in _SHIFTS:
        pairs = _shift_stimuli(pairs, _SHIFTS[options.pairing])
    return pairs, warnings


def _is_plain_stimulus(series: NwbSeries) -> bool:
    is_plain = series.kind in (nwb.PATCH, "TimeSeries")
    return is_plain and series.path.startswith("/stimulus") and series.channel.holds("A")


def _select_named(terms: str, series: list[NwbSeries]) -> list[NwbSeries]:
    """The series with these names. A response and its stimulus can share one, but not a path."""
    names = [one.path if "/" in terms else one.name for one in series]
    return [series[index] for index in select(terms, names, "series")]


def _complete_pairs(
    pairs: list[SeriesPair], stimuli: list[NwbSeries], options: ReadOptions
) -> list[SeriesPair]:
    """`pairs` with stimuli for the current-clamp responses that the table gives none."""
    lacking = [
        pair.response
        for pair in pairs
        if pair.stimulus is None
        and pair.response.kind != nwb.I_ZERO
        and (pair.response.kind != nwb.CLAMPED or options.voltage_channel is not None)
    ]
    match = _match_in_order if options.pairing == "order" else _match_by_rules
    found = {pair.response: pair for pair in match(lacking, stimuli)}
    return [replace(found.get(pair.response, pair), row=pair.row) for pair in pairs]


def _with_clamp_commands(pairs: list[SeriesPair], series: list[NwbSeries]) -> list[SeriesPair]:
    """`pairs` with commands for the voltage-clamp responses that the table gives none."""
    lacking = [p.response for p in pairs if p.stimulus is None and p.response.kind == nwb.CLAMPED]
    commands = [one for one in series if one.kind == nwb.CLAMP_COMMAND]
    found = {pair.response: pair.stimulus for pair in _match_by_rules(lacking, commands)}
    return [replace(pair, stimulus=found.get(pair.response, pair.stimulus)) for pair in pairs]


def _with_named_currents(
    pairs: list[SeriesPair], currents: list[NwbSeries], options: ReadOptions
) -> list[SeriesPair]:
    taken = {one.path for one in currents}
    pairs = [pair for pair in pairs if pair.response.path not in taken]
    unpaired = [SeriesPair(pair.response, row=pair.row) for pair in pairs]
    if len(currents) == 1:
        return [replace(p, stimulus=_alongside(currents[0], p.response)) for p in unpaired]
    kept = [
        pair if pair.stimulus and pair.stimulus.path in taken else bare
        for pair, bare in zip(pairs, unpaired, strict=True)
    ]
    used = {pair.stimulus.path for pair in kept if pair.stimulus}
    return _complete_pairs(kept, [one for one in currents if one.path not in used], options)


def _alongside(current: NwbSeries, response: NwbSeries) -> NwbSeries:
    """The part of a long series that goes with a part of another; or all of one that is reused."""
    first, count = response.channel.first, response.channel.count
    is_long = first and current.channel.count >= first + count
    return part_of(current, first, count) if is_long else current


def _with_monitors(
    pairs: list[SeriesPair], series: list[NwbSeries]
) -> tuple[list[SeriesPair], list[str]]:
    """Take current monitors for what they are, though the file stores them as responses.

    An electrode is in one mode at a time, so a current that was recorded during a current-clamp
    sweep is the injected one, unless the file says that it answers a voltage command.
    """
    commanded = {(s.electrode, s.number) for s in series if s.kind == nwb.CLAMP_COMMAND}
    candidates = defaultdict(list)
    for one in series:
        is_clamped = one.kind == nwb.CLAMPED and (one.electrode, one.number) in commanded
        if one.path.startswith("/acquisition") and one.kind != nwb.CURRENT and not is_clamped:
            candidates[start_us(one), one.channel.count, one.number].append(one)

    whole = {one.path: one for one in series}
    monitors, completed = {}, []
    for pair in pairs:
        own = whole.get(pair.response.path, pair.response)
        keys = {(start_us(own), own.channel.count, number) for number in (own.number, None)}
        beside = [s for key in keys for s in candidates.get(key, [])]
        beside = [s for s in beside if s.electrode in (own.electrode, None)]
        if own.kind == nwb.VOLTAGE and len(beside) == 2 and own in beside:
            other = beside[beside[0] is own]
            if _is_monitor(other) and not _is_monitor(own):
                monitors[other.path] = other.name
                if pair.stimulus is None:
                    warning = "The current is a recorded one, which the file stores as a response."
                    pair = replace(pair, stimulus=_alongside(other, pair.response), warning=warning)
        completed.append(pair)
    notes = [
        f"These series hold the current during other sweeps, and are no sweeps themselves: "
        f"{listing(list(monitors.values()), 3)}."
    ]
    return [p for p in completed if p.response.path not in monitors], notes if monitors else []


def _is_monitor(series: NwbSeries) -> bool:
    if series.fault or series.channel.holds("A"):
        return not series.fault
    if series.kind != nwb.VOLTAGE:
        return False
    # PyNWB labels every CurrentClampSeries volts, so only the size can give a current away.
    head = np.abs(series.channel.part(0, min(series.channel.count, _MONITOR_SAMPLES)).values())
    return bool(head.size and head.max() < _LARGEST_MONITOR_A)


def _read_table_pairs(reader: SeriesReader, known: dict[str, NwbSeries]) -> list[SeriesPair]:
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
        read_column(reader.file, f"intracellular_recordings/{name}")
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


def _with_listed_numbers(series: list[NwbSeries], reader: SeriesReader) -> list[NwbSeries]:
    """`series` with the sweep numbers that an older file keeps in its sweep table."""
    if all(one.number is not None for one in series):
        return series
    references, ends, numbers = (
        read_column(reader.file, f"sweep_table/{name}")
        for name in ("series", "series_index", "sweep_number")
    )
    listed = {
        reader.path_of(reference): int(number)
        for first, last, number in zip([0, *ends], ends, numbers, strict=False)
        for reference in references[first:last]
    }
    return [replace(s, number=listed.get(s.path)) if s.number is None else s for s in series]


def _match_by_rules(responses: list[NwbSeries], stimuli: list[NwbSeries]) -> list[SeriesPair]:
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


def _match_in_order(responses: list[NwbSeries], stimuli: list[NwbSeries]) -> list[SeriesPair]:
    """The responses and the stimuli side by side, each by name."""
    if len(responses) != len(stimuli):
        raise InputError(
            f"there are {len(responses)} responses and {len(stimuli)} stimuli, so order cannot "
            "pair them. Narrow them with --voltage-channel and --current-channel."
        )
    sides = (sorted(side, key=lambda s: natural_order(s.name)) for side in (responses, stimuli))
    return [SeriesPair(response, stimulus) for response, stimulus in zip(*sides, strict=True)]


def _shift_stimuli(pairs: list[SeriesPair], shift: int) -> list[SeriesPair]:
    """Each response with the stimulus of its electrode's sweep `shift` places later, if any."""

    def order(pair: SeriesPair) -> tuple:
        response = pair.response
        return start_us(response), response.number or 0, pair.row or 0, natural_order(response.name)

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


def start_us(series: NwbSeries) -> int:
    """The start time in microseconds."""
    return round(series.channel.start * 1e6)


def _digits(series: NwbSeries) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall(r"\d{1,18}", series.name))


_BY_NAME = "Only the numbers in their names pair this response and its stimulus."
_RULES: list[tuple[Callable[[NwbSeries], Hashable], str | None]] = [
    (lambda s: (s.number, start_us(s)), None),
    (lambda s: s.number, None),
    (start_us, None),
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


def read_column(file: h5py.File, path: str) -> list:
    """A column of one of the icephys tables; empty if the file has none."""
    item = member(file, f"{ICEPHYS}/{path}")
    if not isinstance(item, h5py.Dataset):
        return []
    limits.check_sweep_count(item.size)
    return item[()].tolist()
