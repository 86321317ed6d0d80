"""Recorded currents that an NWB file stores as if they were responses."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from nwbcomp.core.plausibility import LARGEST_CURRENT
from nwbcomp.core.trace import CHUNK
from nwbcomp.io.nwb import series as nwb
from nwbcomp.io.nwb.series import NwbSeries, SeriesPair, SeriesReader, part_of
from nwbcomp.io.selection import listing

# This many samples distinguish volts from amperes by their size, and are quick to read.
_MONITOR_SAMPLES = 5000
# This is far above any injected current, and far below any membrane potential in volts.
_LARGEST_MONITOR_A = LARGEST_CURRENT / 10
_MOST_SAMPLES = 4 * CHUNK  # Only so much of a sweep is correlated, to keep opening fast.
# One current explains a voltage clearly better if it correlates this many times more.
_CLEARLY = 2.0

# For a voltage's electrode and a monitor's electrode, this maps each sweep to the monitor's part.
_Candidates = dict[tuple[str, str], dict[SeriesPair, NwbSeries]]


def with_monitors(
    pairs: list[SeriesPair], series: list[NwbSeries]
) -> tuple[list[SeriesPair], list[str]]:
    """Recognise current monitors on a sweep's own electrode, and use them if it has no stimulus.

    An electrode is in one mode at a time, so a current that was recorded during a current-clamp
    sweep is the injected current, unless the file says that it is the response to a voltage
    command.
    """
    commanded = {(s.electrode, s.number) for s in series if s.kind == nwb.CLAMP_COMMAND}
    candidates = defaultdict(list)
    for one in series:
        is_clamped = one.kind == nwb.CLAMPED and (one.electrode, one.number) in commanded
        if one.path.startswith("/acquisition") and one.kind != nwb.CURRENT and not is_clamped:
            candidates[one.start_us, one.channel.count, one.number].append(one)

    whole = {one.path: one for one in series}
    monitors, completed = {}, []
    for pair in pairs:
        own = whole.get(pair.response.path, pair.response)
        keys = {(own.start_us, own.channel.count, number) for number in (own.number, None)}
        beside = [s for key in keys for s in candidates.get(key, [])]
        beside = [s for s in beside if s.electrode in (own.electrode, None)]
        if own.kind == nwb.VOLTAGE and len(beside) == 2 and own in beside:
            other = beside[beside[0] is own]
            if _is_monitor(other) and not _is_monitor(own):
                monitors[other.path] = other.name
                if pair.stimulus is None:
                    warning = (
                        "The current was taken from a recorded monitor, which the file stores as "
                        "a response."
                    )
                    pair = replace(pair, stimulus=_during(other, pair.response), warning=warning)
        completed.append(pair)
    notes = [
        "These series hold the current during other sweeps, and are not sweeps themselves: "
        f"{listing(list(monitors.values()), 3)}."
    ]
    return [p for p in completed if p.response.path not in monitors], notes if monitors else []


def with_monitors_elsewhere(
    pairs: list[SeriesPair], series: list[NwbSeries], reader: SeriesReader
) -> tuple[list[SeriesPair], list[str]]:
    """Use monitors that have an electrode of their own, as NeuroConv gives every channel.

    Such a monitor is preferred to the command, which has only the intended scale and timing. The
    file does not say which electrode a monitor belongs to, so that is decided by correlation with
    the voltages.
    """
    candidates = _find_candidates(pairs, series, reader)
    scores = {key: _correlation(found) for key, found in candidates.items()}
    chosen: dict[SeriesPair, NwbSeries] = {}
    notes = {}
    for (own, other), found in candidates.items():
        score, name = scores[own, other], other.rpartition("/")[2]
        rivals = [s for key, s in scores.items() if (key[0] == own) != (key[1] == other)]
        commanded = _correlation({pair: pair.stimulus for pair in found if pair.stimulus})
        if _CLEARLY * score >= commanded and all(score > _CLEARLY * rival for rival in rivals):
            chosen |= found
            notes[other] = (
                f"The responses of {name} have the size of currents, so they were taken as the "
                f"recorded current of {own.rpartition('/')[2]}. To use another current, name it "
                "with `current_channel=`."
            )
        notes.setdefault(
            other,
            f"The responses of {name} have the size of currents, and are not sweeps. No voltage "
            "clearly follows them, so they were not used. To use them, name them with "
            "`current_channel=` and their voltage with `voltage_channel=`.",
        )
    monitors = {monitor.path for found in candidates.values() for monitor in found.values()}
    kept = [pair for pair in pairs if pair.response.path not in monitors]
    completed = [replace(p, stimulus=chosen[p], warning=None) if p in chosen else p for p in kept]
    return completed, list(notes.values())


def _find_candidates(
    pairs: list[SeriesPair], series: list[NwbSeries], reader: SeriesReader
) -> _Candidates:
    responses = [s for s in series if s.kind == nwb.VOLTAGE and s.electrode and not s.fault]
    if len({one.electrode for one in responses}) < 2:
        return {}
    together = defaultdict(list)
    for one in responses:
        together[round(reader.first_time(one) * 1e6), one.channel.count, one.number].append(one)
    beside: dict[str, list[NwbSeries]] = {}
    for group in together.values():
        # If an electrode appears twice at one time, the times are meaningless.
        if 1 < len(group) == len({one.electrode for one in group}):
            monitors = [one for one in group if 0 < _size(one) < _LARGEST_MONITOR_A]
            beside |= {one.path: monitors for one in group if one not in monitors}
    candidates: _Candidates = defaultdict(dict)
    for pair in pairs:
        for monitor in beside.get(pair.response.path, ()):
            key = str(pair.response.electrode), str(monitor.electrode)
            candidates[key][pair] = _during(monitor, pair.response)
    return candidates


def _correlation(currents: dict[SeriesPair, NwbSeries]) -> float:
    """Return the best correlation of voltage with current in the first, middle and last sweeps."""
    pairs, best = list(currents), 0.0
    for pair in {pairs[k] for k in (0, len(pairs) // 2, -1)} if pairs else ():
        count = min(pair.response.channel.count, currents[pair].channel.count, _MOST_SAMPLES)
        voltage, current = _head(pair.response, count), _head(currents[pair], count)
        if len(voltage) == len(current) > 1 and np.ptp(voltage) > 0 and np.ptp(current) > 0:
            with np.errstate(all="ignore"):
                best = np.fmax(best, abs(np.corrcoef(voltage, current)[0, 1]))
    return float(best)


def _during(monitor: NwbSeries, response: NwbSeries) -> NwbSeries:
    return part_of(monitor, response.channel.first, response.channel.count)


def _is_monitor(series: NwbSeries) -> bool:
    if series.fault or series.channel.holds("A"):
        return not series.fault
    return series.kind == nwb.VOLTAGE and _size(series) < _LARGEST_MONITOR_A


def _size(series: NwbSeries) -> float:
    """Return a series' magnitude, which reveals a current that PyNWB has labelled as volts."""
    head = _head(series, min(series.channel.count, _MONITOR_SAMPLES))
    return float(np.abs(head).max()) if head.size else np.nan


def _head(series: NwbSeries, count: int) -> np.ndarray:
    return np.empty(0) if series.fault else series.channel.head(count)
