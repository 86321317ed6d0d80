"""Pairing each response in an NWB file with its stimulus."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import h5py

from nwbcomp.core.errors import InputError
from nwbcomp.io.formats.alignment import LENGTH_TOLERANCE_SHARE
from nwbcomp.io.nwb import series as nwb
from nwbcomp.io.nwb.hdf5_values import member
from nwbcomp.io.nwb.monitors import with_monitors, with_monitors_elsewhere
from nwbcomp.io.nwb.series import NwbSeries, SeriesPair, SeriesReader, part_of, read_column
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import natural_order, select

# These pairings mend stimuli that were stored one sweep off. Each has the offset to the right one.
_SHIFTS = {"previous": -1, "next": 1}
_RESPONSES = (nwb.VOLTAGE, nwb.I_ZERO, nwb.CLAMPED, nwb.PATCH)
_COLUMNS = (
    "responses/response",
    "stimuli/stimulus",
    "stimuli/stimulus_template",
    "electrodes/electrode",
)
TEMPLATES = "/stimulus/templates"
_FROM_TEMPLATE = (
    "The file holds no presented stimulus for some sweeps, so their template is used instead. The "
    "template does not include any scaling, delay or holding current that was applied to it."
)


def find_pairs(
    reader: SeriesReader, series: list[NwbSeries], options: ReadOptions
) -> tuple[list[SeriesPair], list[str]]:
    """Return every response with its stimulus, and warnings about the currents that were chosen."""
    series = _with_listed_numbers(series, reader)
    templates = [one for one in series if one.path.startswith(TEMPLATES)]
    series = [one for one in series if not one.path.startswith(TEMPLATES)]
    rows: list[SeriesPair] = []
    row_templates: dict[int | None, NwbSeries] = {}
    if options.pairing not in ("number", "order"):
        rows, row_templates = _read_table(reader, [*series, *templates])
        if options.pairing == "table" and not rows:
            raise InputError("The file has no recordings table. Leave out `pairing='table'`.")
    responses, stimuli = _find_sides(series, options)
    if options.voltage_channel is not None:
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
        taken = {one.name for one in series}
        nameable = series + [one for one in templates if one.name not in taken]
        currents = _select_named(options.current_channel, nameable)
        pairs = _with_named_currents(pairs, currents, options)
    else:
        if options.pairing != "table":
            pairs = _complete_pairs(
                pairs, [one for one in stimuli if one.path not in listed], options
            )
        pairs, warnings = with_monitors(pairs, series)
        if options.voltage_channel is None and not options.swap:
            pairs = _with_clamp_commands(pairs, [one for one in series if one.path not in listed])
        if options.pairing != "table" and not options.swap:
            pairs, notes = with_monitors_elsewhere(pairs, series, reader)
            warnings += notes
        pairs, notes = _with_templates(pairs, row_templates, templates)
        warnings += notes
    if options.pairing in _SHIFTS:
        pairs = _shift_stimuli(pairs, _SHIFTS[options.pairing])
    return pairs, warnings


def _read_table(
    reader: SeriesReader, series: list[NwbSeries]
) -> tuple[list[SeriesPair], dict[int | None, NwbSeries]]:
    """Return the rows of the recordings table that have a response, and the templates by row."""
    known = {one.path: one for one in series}

    def referred(column: list, row: int) -> NwbSeries | None:
        if row >= len(column):
            return None
        first, count, reference = column[row]
        if first < 0 or count < 0 or (path := reader.tree.path_of(reference)) is None:
            return None
        if path not in known:
            group = member(reader.file, path)
            if not isinstance(group, h5py.Group) or "data" not in group:
                return None
            known[path] = reader.describe(path, group)
        return part_of(known[path], first, count)

    responses, stimuli, templates, electrodes = (
        read_column(reader.file, f"intracellular_recordings/{name}") for name in _COLUMNS
    )
    pairs = []
    by_row: dict[int | None, NwbSeries] = {}
    for row in range(len(responses)):
        if (response := referred(responses, row)) is None:
            continue
        if response.electrode is None and row < len(electrodes):
            response = replace(response, electrode=reader.tree.path_of(electrodes[row]))
        stimulus, template = (
            None if one is None or one.path == response.path else one
            for one in (referred(stimuli, row), referred(templates, row))
        )
        pairs.append(SeriesPair(response, stimulus, row))
        if template:
            by_row[row] = template
    return pairs, by_row


def _with_listed_numbers(series: list[NwbSeries], reader: SeriesReader) -> list[NwbSeries]:
    """Return `series` with the sweep numbers that an older file keeps in its sweep table."""
    if all(one.number is not None for one in series):
        return series
    references, ends, numbers = (
        read_column(reader.file, f"sweep_table/{name}")
        for name in ("series", "series_index", "sweep_number")
    )
    listed = {
        reader.tree.path_of(reference): int(number)
        for first, last, number in zip([0, *ends], ends, numbers, strict=False)
        for reference in references[first:last]
    }
    return [replace(s, number=listed.get(s.path)) if s.number is None else s for s in series]


def _find_sides(
    series: list[NwbSeries], options: ReadOptions
) -> tuple[list[NwbSeries], list[NwbSeries]]:
    """Return the responses and the stimuli, found by their types or else by their units."""
    acquired = [one for one in series if one.path.startswith("/acquisition")]
    responses = [one for one in acquired if one.kind in _RESPONSES]
    stimuli = [one for one in series if one.kind == nwb.CURRENT or _is_plain_stimulus(one)]
    if not responses:
        plain = [one for one in acquired if one.kind == nwb.PLAIN]
        stimuli = stimuli or [one for one in plain if one.channel.holds("A")]
        responses = [one for one in plain if one.channel.holds("V")] if stimuli else []
    if options.voltage_channel is not None:
        responses = _select_named(options.voltage_channel, series)
    named = set(responses)
    return responses, [one for one in stimuli if one not in named]


def _with_templates(
    pairs: list[SeriesPair], by_row: dict[int | None, NwbSeries], templates: list[NwbSeries]
) -> tuple[list[SeriesPair], list[str]]:
    """Give each pair that has no stimulus the template of its row or of its sweep number."""
    by_number = _unique(templates, lambda one: one.number, by_electrode=True)
    completed, is_used = [], False
    for pair in pairs:
        response = pair.response
        template = by_row.get(pair.row) or by_number.get((response.electrode, response.number))
        if template and pair.stimulus is None and response.kind != nwb.I_ZERO:
            pair, is_used = replace(pair, stimulus=_played(template, response)), True
        completed.append(pair)
    return completed, [_FROM_TEMPLATE] * is_used


def _played(template: NwbSeries, response: NwbSeries) -> NwbSeries:
    """Place a template in a sweep. It has its own clock, so it must be as long as the sweep."""
    count, whole = template.channel.count, response.channel.count
    if not template.fault and abs(count - whole) > LENGTH_TOLERANCE_SHARE * whole:
        fault = (
            f"The stimulus exists only as the template {template.name!r} of {count} samples, and "
            f"the file does not say where among the sweep's {whole} samples it was played. Store "
            "the stimulus as it was presented."
        )
        return replace(template, fault=fault)
    return replace(template, channel=replace(template.channel, start=response.channel.start))


def _is_plain_stimulus(series: NwbSeries) -> bool:
    is_plain = series.kind in (nwb.PATCH, nwb.PLAIN)
    return is_plain and series.path.startswith("/stimulus") and series.channel.holds("A")


def _select_named(terms: str, series: list[NwbSeries]) -> list[NwbSeries]:
    """Return the named series. A response and its stimulus can share a name, but not a path."""
    names = [one.path if "/" in terms else one.name for one in series]
    return [series[index] for index in select(terms, names, "series")]


def _complete_pairs(
    pairs: list[SeriesPair], stimuli: list[NwbSeries], options: ReadOptions
) -> list[SeriesPair]:
    """Find stimuli for the current-clamp responses that have none in the recordings table."""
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
    """Find commands for the voltage-clamp responses that have none in the recordings table."""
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
    """Return the part of a long current that matches a response, or all of a reused current."""
    first, count = response.channel.first, response.channel.count
    is_long = first and current.channel.count >= first + count
    return part_of(current, first, count) if is_long else current


def _match_by_rules(responses: list[NwbSeries], stimuli: list[NwbSeries]) -> list[SeriesPair]:
    """Pair each response with the only stimulus that shares its electrode, number or time.

    The rules go from the strictest to the loosest, and each pairs only what it finds exactly once
    on both sides. Ambiguous responses stay unpaired.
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
    """Pair the responses with the stimuli in the order of their names."""
    if len(responses) != len(stimuli):
        raise InputError(
            f"There are {len(responses)} responses and {len(stimuli)} stimuli, so their order "
            "cannot pair them. Select equally many of each with `voltage_channel=` and "
            "`current_channel=`."
        )
    sides = (sorted(side, key=lambda s: natural_order(s.name)) for side in (responses, stimuli))
    return [SeriesPair(response, stimulus) for response, stimulus in zip(*sides, strict=True)]


def _shift_stimuli(pairs: list[SeriesPair], shift: int) -> list[SeriesPair]:
    """Give each response the stimulus of its electrode's sweep `shift` places later, if any."""

    def order(pair: SeriesPair) -> tuple:
        response = pair.response
        return response.start_us, response.number or 0, pair.row or 0, natural_order(response.name)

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
                fault = "The stimuli were moved by one sweep, so none is left for this sweep."
                moved.append(SeriesPair(replace(pair.response, fault=fault), row=pair.row))
    return moved + [pair for pair in pairs if not pair.stimulus]


def _digits(series: NwbSeries) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall(r"\d{1,18}", series.name))


_BY_NAME = "This response was paired with its stimulus only by the numbers in their names."
_RULES: list[tuple[Callable[[NwbSeries], Hashable], str | None]] = [
    (lambda s: s.segment, None),
    (lambda s: (s.number, s.start_us), None),
    (lambda s: s.number, None),
    (lambda s: s.start_us, None),
    (lambda s: (s.number, _digits(s), s.channel.first), _BY_NAME),
    (lambda s: (s.number, _digits(s)[:1]), _BY_NAME),
]


def _could_match(response: NwbSeries, stimulus: NwbSeries) -> bool:
    sides = (response.number, stimulus.number), (response.segment, stimulus.segment)
    return all(None in side or side[0] == side[1] for side in sides)


def _unique(
    series: Iterable[NwbSeries], rule: Callable[[NwbSeries], Hashable], by_electrode: bool
) -> dict[Hashable, NwbSeries]:
    groups = defaultdict(list)
    for one in series:
        if (key := rule(one)) is not None:
            groups[one.electrode if by_electrode else None, key].append(one)
    return {key: group[0] for key, group in groups.items() if len(group) == 1}
