"""The raw sweeps of an NWB 2 file, from any writer."""

from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.readers import limits
from nwbcomp.io.readers import nwb_pairing as pairing
from nwbcomp.io.readers import nwb_series as nwb
from nwbcomp.io.readers.alignment import aligned
from nwbcomp.io.readers.nwb_pairing import Pair
from nwbcomp.io.readers.nwb_series import Series, SeriesReader
from nwbcomp.io.recording import RawSweep, Recording, numbered
from nwbcomp.io.selection import listing, natural_order, select

_CHUNK_CACHE = 32 << 20
_RESPONSES = (nwb.VOLTAGE, nwb.I_ZERO, nwb.CLAMPED, nwb.PATCH)


def open_nwb(path: Path, options: ReadOptions) -> Recording:
    """Describe the sweeps of the file, which stays open for loading them."""
    if options.current_file is not None:
        raise InputError("an NWB file must hold its own current. Leave out --current-file.")
    with ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE))
        version = _version(file)
        reader = SeriesReader(file, options)
        series = [*reader.below("/acquisition"), *reader.below("/stimulus/presentation")]
        series = _with_listed_numbers(series, reader)
        pairs, warnings = _pairs(reader, series, options)
        if not pairs:
            raise FileError(
                "the file holds no intracellular recording (no CurrentClampSeries under "
                "acquisition). If another series holds one, name it with --voltage-channel."
            )
        sweeps = numbered(_in_order_of_recording(_sweeps(pairs, reader, options)))
        limits.check_total(sum(sweep.count for sweep in sweeps), path.stat().st_size)
        if options.metadata:
            warnings.append("The file is NWB and keeps its own metadata; --metadata is not used.")
        return Recording(
            path,
            f"NWB {version}",
            sweeps,
            options,
            _metadata(file),
            warnings,
            [(one.name, one.channel.unit) for one in series],
            file,
            stack.pop_all().close,
        )


def _version(file: h5py.File) -> str:
    version = nwb.text(file.attrs.get("nwb_version")) or _text_at(file, "nwb_version")
    version = version.removeprefix("NWB-")
    if version.startswith("1") or "neurodata_version" in file:
        raise FileError(
            "the file is NWB 1, and only NWB 2 is read. Export it again as NWB 2 from the program "
            "that recorded it (MIES can), or pass the original recording."
        )
    if not version:
        raise FileError(
            "the file is HDF5 but not NWB (it has no nwb_version). Pass an NWB 2 file or the "
            "original recording."
        )
    return version


def _text_at(file: h5py.File, name: str) -> str:
    item = nwb.local(file, name)
    return nwb.text(item[()]) if isinstance(item, h5py.Dataset) and item.size == 1 else ""


def _metadata(file: h5py.File) -> dict[str, Any]:
    found: dict[str, Any] = {
        key: _text_at(file, key) for key in ("session_description", "identifier")
    }
    with suppress(ValueError):
        found["session_start_time"] = datetime.fromisoformat(_text_at(file, "session_start_time"))
    return {key: value for key, value in found.items() if value}


def _with_listed_numbers(series: list[Series], reader: SeriesReader) -> list[Series]:
    if all(one.number is not None for one in series):
        return series
    numbers = pairing.listed_numbers(reader)
    return [replace(s, number=numbers.get(s.path)) if s.number is None else s for s in series]


def _pairs(
    reader: SeriesReader, series: list[Series], options: ReadOptions
) -> tuple[list[Pair], list[str]]:
    """Every response with its stimulus, and what to say about series that are not sweeps."""
    rows = []
    if options.pairing in ("auto", "table"):
        rows = pairing.table_pairs(reader, {one.path: one for one in series})
        if options.pairing == "table" and not rows:
            raise InputError("the file has no recordings table. Leave out --pairing table.")
    responses = [s for s in series if s.kind in _RESPONSES and s.path.startswith("/acquisition")]
    stimuli = [s for s in series if s.kind == nwb.CURRENT or _is_plain_stimulus(s)]
    if options.voltage_channel is not None:
        responses = _named(options.voltage_channel, series)
        wanted = {one.path for one in responses}
        rows = [row for row in rows if row.response.path in wanted]

    listed = {one.path for row in rows for one in (row.response, row.stimulus) if one}
    pairs = rows + [
        Pair(one) for one in responses if one.path not in listed and options.pairing != "table"
    ]
    if options.current_channel is not None:
        return _with_named_currents(pairs, _named(options.current_channel, series), options), []
    if options.pairing != "table":
        pairs = _completed(pairs, [one for one in stimuli if one.path not in listed], options)
    return _with_monitors(pairs, series)


def _is_plain_stimulus(series: Series) -> bool:
    is_plain = series.kind in (nwb.PATCH, "TimeSeries")
    return is_plain and series.path.startswith("/stimulus") and series.channel.holds("A")


def _named(terms: str, series: list[Series]) -> list[Series]:
    """The series with these names. A response and its stimulus can share one, but not a path."""
    names = [one.path if "/" in terms else one.name for one in series]
    return [series[index] for index in select(terms, names, "series")]


def _completed(pairs: list[Pair], stimuli: list[Series], options: ReadOptions) -> list[Pair]:
    """`pairs` with stimuli for the current-clamp responses that the table gives none."""
    lacking = [
        pair.response
        for pair in pairs
        if pair.stimulus is None
        and pair.response.kind != nwb.I_ZERO
        and (pair.response.kind != nwb.CLAMPED or options.voltage_channel is not None)
    ]
    if options.pairing != "order":
        matches = pairing.matched(lacking, stimuli)
    elif (ordered := pairing.in_order(lacking, stimuli)) is not None:
        matches = ordered
    else:
        raise InputError(
            f"there are {len(lacking)} responses and {len(stimuli)} stimuli, so order cannot pair "
            "them. Narrow them with --voltage-channel and --current-channel."
        )
    found = {match.response: match for match in matches}
    return [replace(found.get(pair.response, pair), row=pair.row) for pair in pairs]


def _with_named_currents(
    pairs: list[Pair], currents: list[Series], options: ReadOptions
) -> list[Pair]:
    taken = {one.path for one in currents}
    pairs = [pair for pair in pairs if pair.response.path not in taken]
    unpaired = [Pair(pair.response, row=pair.row) for pair in pairs]
    if len(currents) == 1:
        return [replace(p, stimulus=_alongside(currents[0], p.response)) for p in unpaired]
    kept = [
        pair if pair.stimulus and pair.stimulus.path in taken else bare
        for pair, bare in zip(pairs, unpaired, strict=True)
    ]
    used = {pair.stimulus.path for pair in kept if pair.stimulus}
    return _completed(kept, [one for one in currents if one.path not in used], options)


def _alongside(current: Series, response: Series) -> Series:
    """The part of a long series that goes with a part of another; or all of one that is reused."""
    first, count = response.channel.first, response.channel.count
    is_long = first and current.channel.count >= first + count
    return nwb.part_of(current, first, count) if is_long else current


def _with_monitors(pairs: list[Pair], series: list[Series]) -> tuple[list[Pair], list[str]]:
    """Take current monitors for what they are, though the file stores them as responses.

    An electrode is in one mode at a time, so a current that was recorded during a current-clamp
    sweep is the injected one, unless the file says that it answers a voltage command.
    """
    commanded = {(s.electrode, s.number) for s in series if s.kind == nwb.CLAMP_COMMAND}
    candidates = defaultdict(list)
    for one in series:
        is_clamped = one.kind == nwb.CLAMPED and (one.electrode, one.number) in commanded
        if one.path.startswith("/acquisition") and one.kind != nwb.CURRENT and not is_clamped:
            candidates[pairing.moment(one), one.channel.count, one.number].append(one)

    whole = {one.path: one for one in series}
    monitors, completed = {}, []
    for pair in pairs:
        own = whole.get(pair.response.path, pair.response)
        keys = {(pairing.moment(own), own.channel.count, number) for number in (own.number, None)}
        beside = [s for key in keys for s in candidates.get(key, [])]
        beside = [s for s in beside if s.electrode in (own.electrode, None)]
        if own.kind == nwb.VOLTAGE and len(beside) == 2 and own in beside:
            other = beside[beside[0] is own]
            if _is_monitor(other) and not _is_monitor(own):
                monitors[other.path] = other.name
                if pair.stimulus is None:
                    doubt = "The current is a recorded one, which the file stores as a response."
                    pair = replace(pair, stimulus=_alongside(other, pair.response), doubt=doubt)
        completed.append(pair)
    notes = [
        f"These series hold the current during other sweeps, and are no sweeps themselves: "
        f"{listing(list(monitors.values()), 3)}."
    ]
    return [p for p in completed if p.response.path not in monitors], notes if monitors else []


def _is_monitor(series: Series) -> bool:
    if series.fault or series.channel.holds("A"):
        return not series.fault
    if series.kind != nwb.VOLTAGE:
        return False
    # PyNWB labels every CurrentClampSeries volts, so only the size can give a current away.
    head = np.abs(series.channel.part(0, min(series.channel.count, 5000)).values())
    return bool(head.size and head.max() < LARGEST_CURRENT / 10)


def _sweeps(pairs: list[Pair], reader: SeriesReader, options: ReadOptions) -> list[RawSweep]:
    """A sweep for each pair, or several where the timestamps show gaps."""
    parts = []
    for pair in pairs:
        responses = reader.stretches(pair.response)
        stimuli = reader.stretches(pair.stimulus) if pair.stimulus else []
        for k, response in enumerate(responses):
            stimulus = _stimulus_during(response, stimuli, k if len(responses) > 1 else None)
            parts.append(replace(pair, response=response, stimulus=stimulus))
        limits.check_sweep_count(len(parts))

    shares, seen, sweeps = Counter(part.response.path for part in parts), Counter[str](), []
    for part in parts:
        path, name = part.response.path, part.response.name
        name = f"{name}_{seen[path]}" if shares[path] > 1 else name
        seen[path] += 1
        sweeps.append(_sweep(name, part, reader.electrodes, options))
    return sweeps


def _stimulus_during(response: Series, stimuli: list[Series], part: int | None) -> Series | None:
    if not stimuli or (part is None and len(stimuli) == 1):
        return stimuli[0] if stimuli else None
    if part is not None and part < len(stimuli):
        is_beside = stimuli[part].channel.first == response.channel.first
        if is_beside or pairing.moment(stimuli[part]) == pairing.moment(response):
            return stimuli[part]
    fault = "the timestamps of the voltage and the current have different gaps. Resample them."
    return replace(stimuli[0], fault=fault)


def _sweep(name: str, pair: Pair, electrodes: list[str], options: ReadOptions) -> RawSweep:
    response, stimulus = pair.response, pair.stimulus
    if stimulus and (response.kind, stimulus.kind) == (nwb.CURRENT, nwb.VOLTAGE):
        response, stimulus = stimulus, response
    electrode = response.electrode or (electrodes[0] if len(electrodes) == 1 else None)
    sweep = RawSweep(
        name,
        (electrode or "unknown").rpartition("/")[2],
        start=response.channel.start,
        rate=response.channel.rate,
        count=response.channel.count,
        skip_reason=_reason_to_skip(response, stimulus, options),
        warnings=(pair.doubt,) if pair.doubt else (),
        bridge_balance=response.bridge_balance,
        bias_current=response.bias_current,
        protocol=response.protocol,
        sweep_number=response.number,
        electrode_path=electrode,
        row=pair.row,
    )
    if electrode is None:
        sweep = sweep.skipped(f"{response.name!r} links no electrode. Add one to the file.")
    is_reversed = _is_clamped(response, options) or (options.swap and stimulus)
    voltage, current = (stimulus, response) if is_reversed else (response, stimulus)
    channels: dict[str, Any] = {}
    for role, one, base in (("voltage", voltage, "V"), ("current", current, "A")):
        try:
            if one is not None and not one.fault:
                channels[role] = nwb.in_si(one.channel, base, options)
        except InputError as error:
            sweep = sweep.skipped(str(error))
    return _with_bias_warning(aligned(replace(sweep, **channels)))


def _is_clamped(response: Series, options: ReadOptions) -> bool:
    is_current = response.kind == nwb.CLAMPED or (
        response.kind != nwb.VOLTAGE and response.channel.holds("A")
    )
    return is_current and options.voltage_channel is None


def _reason_to_skip(response: Series, stimulus: Series | None, options: ReadOptions) -> str | None:
    if _is_clamped(response, options) and not (options.swap and stimulus):
        return (
            f"the response is a {response.kind}, so this is voltage clamp, and only current clamp "
            "can be compensated. If the type is wrong, name the series with --voltage-channel "
            "and --current-channel."
        )
    if stimulus is None and response.kind == nwb.I_ZERO:
        return "no current was injected (IZeroClampSeries), so there is no drop to remove."
    if stimulus is None:
        return response.fault or (
            "no stimulus could be paired with this response, so the current is unknown. "
            "Name its series with --current-channel, or try --pairing order."
        )
    is_named = options.swap or options.voltage_channel or options.current_channel
    if stimulus.kind != nwb.CURRENT and stimulus.channel.holds("V") and not is_named:
        return (
            f"the stimulus is a {stimulus.kind} in volts, where a current is expected. If the "
            "type is wrong, name the series with --current-channel."
        )
    return response.fault or stimulus.fault


def _with_bias_warning(sweep: RawSweep) -> RawSweep:
    """NWB does not say whether a stimulus includes the bias, so look at how it begins."""
    bias = sweep.bias_current
    if sweep.skip_reason or sweep.current is None or not bias or abs(bias) < 1e-12:
        return sweep
    with suppress(InputError):
        baseline = np.median(sweep.current.part(0, min(sweep.count, 20)).values())
        if abs(baseline - bias) > abs(bias) / 2:
            return sweep.warned(
                f"The file states a bias current of {bias * 1e12:.3g} pA, and the stimulus does not "
                "begin at it. If the stimulus leaves it out, give it with --holding-current, or "
                "its constant drop stays in the trace."
            )
    return sweep


def _in_order_of_recording(sweeps: list[RawSweep]) -> list[RawSweep]:
    """By start time; or, where times repeat and so say nothing, by table row or sweep number."""
    starts = {(sweep.electrode, sweep.start) for sweep in sweeps}
    is_timed = len(starts) == len(sweeps)
    numbers = {(sweep.electrode, sweep.sweep_number) for sweep in sweeps}
    is_numbered = len(numbers) == len(sweeps)
    return sorted(
        sweeps,
        key=lambda sweep: (
            sweep.start if is_timed else 0,
            (sweep.sweep_number or 0) if is_numbered else 0,
            np.inf if sweep.row is None else sweep.row,
            natural_order(sweep.name),
        ),
    )
