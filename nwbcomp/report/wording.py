"""The page's prose: the verdict in plain words, and a methods paragraph for a manuscript."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nwbcomp.compensators.registry import method_class
from nwbcomp.core.causes import Topic, select_remarks, topic_of
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import merged
from nwbcomp.core.result import Recipe
from nwbcomp.core.sweep import BIAS, COMMAND_SHIFT
from nwbcomp.io.exclusions import WHOLE_CELL
from nwbcomp.report.families import Member, word_size
from nwbcomp.report.names import word_runs
from nwbcomp.report.overview import ListedSweep, Overview, find_worst, split_by_electrode
from nwbcomp.report.sections import counted, megaohms, number, significant
from nwbcomp.traces.protocol import ProtocolName

_METHODS = {
    "robust": (
        "its default method, which estimates the joint response of electrode and cell from the "
        "recording itself, away from spikes, separates the two with a circuit model, and follows "
        "changes in the electrode over time (building on Brette et al., 2008, and Rossant et al., "
        "2012)"
    ),
    "bridge": (
        "offline bridge balance, which subtracts the current multiplied by a constant resistance"
    ),
    "lp": (
        "a model of the electrode and cell, fitted by minimising an Lp error (Rossant et al., 2012)"
    ),
    "aec": "active electrode compensation (Brette et al., 2008)",
    "badel": "the electrode kernel of Badel et al. (2008)",
    "pnec": "the electrode's measured impedance (Rössert et al., 2009)",
}
# Resistances are printed to this precision, so a narrower range would show one value twice.
_LEAST_RANGE_OHM = 0.1e6


class SharedWarning(NamedTuple):
    """A reason for a verdict, the `sweeps` that share it, and the `example` that it quotes."""

    sweeps: str
    example: str
    text: str


def word_exclusion(exclusions: Mapping[str, str]) -> tuple[str, str]:
    """Return the headline and the reasons for a cell whose sweeps are all excluded."""
    is_whole = WHOLE_CELL in exclusions
    reasons = [exclusions[WHOLE_CELL]] if is_whole else dict.fromkeys(exclusions.values())
    headline = "This cell is excluded" if is_whole else "Every sweep is excluded"
    return headline, f"The reason given: {'; '.join(reasons).removesuffix('.')}."


def word_headline(sweeps: Sequence[ListedSweep]) -> tuple[str, str]:
    """Return a headline for the verdicts of the sweeps in use, and its explanation."""
    good, doubtful, bad = np.bincount([sweep.severity for sweep in sweeps], minlength=3)
    meaning = (
        "This run was stored without a bound on its residual error. Compensate again to get one."
    )
    if tolerance := _word_tolerance(sweeps):
        meaning = (
            f"Good means that the residual error is within {tolerance} (RMS while current flows, "
            "away from spikes)."
        )
    if not isinstance(sweeps[-1], Overview):
        meaning = f"{meaning} " * isinstance(sweeps[0], Overview)
        meaning += "In voltage clamp, good means that the largest current's peak is within 10%."
    if good == len(sweeps) and _are_at_rest(sweeps):
        return (
            "No current was injected",
            "There is no voltage drop to remove, so the voltage is as recorded.",
        )
    if good == len(sweeps):
        which = "The sweep is" if good == 1 else f"All {good} sweeps are"
        return "The compensation looks right", f"{which} good. {meaning}"
    if len(sweeps) == 1:
        return ("Do not use this trace" if bad else "Use this trace with care"), meaning
    title = f"Do not use {bad}" if bad else f"Take care with {doubtful}"
    counts = zip((good, doubtful, bad), ("good", "doubtful", "bad"), strict=True)
    tally = ", ".join(f"{count} {word}" for count, word in counts if count)
    return f"{title} of the {len(sweeps)} sweeps", f"The verdicts: {tally}. {meaning}"


def word_resistance(sweeps: Sequence[ListedSweep]) -> tuple[str, str]:
    """Format the resistance subtracted for one electrode, with its error, and any range.

    The value is the median over the sweeps, like the access resistance in the table ``cells``.
    """
    ohms = np.concatenate([sweep.timed.electrode.resistance for sweep in sweeps])
    median, error = np.median([(sweep.resistance, sweep.error) for sweep in sweeps], axis=0) / 1e6
    spread = f" ± {significant(error, 2)}" if np.isfinite(error) else ""
    span = f"{megaohms(ohms.min(), unit='')} to {megaohms(ohms.max())}"
    return f"{significant(median)}{spread} MΩ", span if np.ptp(ohms) >= _LEAST_RANGE_OHM else ""


def _is_access(sweeps: Sequence[Overview]) -> bool:
    """Return whether the whole access resistance was subtracted, as it is without a bridge."""
    pairs = [(sweep.resistance, sweep.measured.row["access_resistance"]) for sweep in sweeps]
    return len({significant(ohms / 1e6) for ohms in np.median(pairs, axis=0)}) == 1


def list_facts(sweeps: Sequence[Overview]) -> list[tuple[str, str]]:
    """Return the few values that sum up one electrode's compensation, each with its label."""
    median, span = word_resistance(sweeps)
    spikes = sum(sweep.spike_count for sweep in sweeps)
    count = str(spikes), "spike" if spikes == 1 else "spikes"
    if _are_at_rest(sweeps):
        return [("none", "resistance subtracted, since no current was injected"), count]
    facts = []
    if not _is_access(sweeps):  # The access resistance is shown among the cell's features.
        facts.append(
            (median, "resistance subtracted (median), as opposed to the whole access resistance")
        )
    if span:
        facts.append((span, "resistance subtracted, over time"))
    facts.append((number(max(s.correction for s in sweeps) * 1e3, 1, "mV"), "largest correction"))
    worst = find_worst(sweeps)
    likely, bound = (worst.get_check(name) * 1e3 for name in ("leftover", "leftover_bound"))
    if np.isfinite(bound):
        label = "residual error" + (" of the worst sweep" if len(sweeps) > 1 else "")
        facts.append((number(likely, 2, "mV"), f"{label} (upper bound {number(bound, 2, 'mV')})"))
    return [*facts, count]


def _are_at_rest(sweeps: Sequence[ListedSweep]) -> bool:
    return not any(sweep.timed.electrode.has_resistance for sweep in sweeps)


def list_warnings(
    sweeps: Sequence[ListedSweep], labels: Mapping[str, str], members: Sequence[Member]
) -> list[SharedWarning]:
    """Return the verdicts' reasons, worst first. Reasons that differ only in numbers are merged.

    `members` has an entry for each sweep's index.
    """
    ranked = sorted(sweeps, key=lambda sweep: sweep.rank, reverse=True)
    places, warnings = {sweep.name: sweep.index for sweep in sweeps}, []
    for text, names, others in merged((s.name, t) for s in ranked for t in s.quality.reasons):
        own = {places[name]: labels[name] for name in names + others}
        which = "All sweeps" if len(sweeps) > 1 else ""
        if rest := [members[k] for k in places.values() if k not in own]:
            stimuli = _word_stimuli([members[k] for k in own], rest)
            which = ": ".join(filter(None, [word_runs(own), stimuli]))
            which = re.sub("^sweep(?=s? )", "Sweep", which)
        warnings.append(SharedWarning(which, labels[names[0]] if others else "", text))
    return warnings


def _word_stimuli(own: Sequence[Member], rest: Sequence[Member]) -> str:
    """Describe what the stimuli of some sweeps have in common, if anything."""
    protocol = own[0].protocol
    if any(one.protocol is not protocol for one in own):
        return ""
    if protocol not in (ProtocolName.STEP, ProtocolName.SHORT_PULSE):
        return "" if protocol in (ProtocolName.OTHER, ProtocolName.NONE) else protocol.value
    low, high = min(one.size for one in own), max(one.size for one in own)
    if word_size(low) == word_size(high):
        return f"{f'a {protocol}' if len(own) == 1 else f'{protocol}s'} of {word_size(low)}"
    if low > 0 and all(one.size < low for one in rest if one.protocol is protocol):
        return f"{protocol}s of {word_size(low)} and more"
    return f"{protocol}s of {word_size(low)} to {word_size(high)}"


def list_skips(skipped: Sequence[Skipped], labels: Mapping[str, str]) -> dict[str, str]:
    """Return each reason for skipping, with the sweeps that it applies to."""
    groups: dict[str, dict[int, str]] = {}
    for place, skip in enumerate(skipped):
        groups.setdefault(skip.reason, {})[place] = labels[skip.name or ""]
    return {reason: word_runs(own, len(own)) for reason, own in groups.items()}


def settings_text(settings: Mapping[str, Any]) -> str:
    """Return a method's settings on one line, without those that are not set."""

    def value_text(value: Any) -> str:
        if isinstance(value, Mapping) and "value" in value:
            if value.get("unit") in ("ohm", "ohms", "Ohm") and isinstance(value["value"], float):
                return f"{value['value'] / 1e6:g} MΩ"
            if isinstance(value["value"], float):
                return f"{value['value']:g} {value.get('unit')}"
            return f"{value['value']} {value.get('unit')}"
        if isinstance(value, Mapping):
            return str(value.get("code", "as stored in the file"))
        return str(value).lower() if isinstance(value, bool) else str(value)

    return ", ".join(f"{k} = {value_text(v)}" for k, v in settings.items() if v is not None)


def word_methods(
    recipe: Recipe, version: str, sweeps: Sequence[Overview], skipped: int, excluded: int
) -> tuple[str, list[str]]:
    """Return the methods paragraph for the sweeps in use, and its references."""
    if not sweeps:
        return "The recording was excluded from the analysis.", []
    left_out = [f"The analysis excluded a further {counted(excluded, 'sweep')}."] * bool(excluded)
    if _are_at_rest(sweeps):
        unchanged = "No current was injected, so no electrode compensation was needed."
        return " ".join([unchanged, *_word_corrections(recipe, sweeps), *left_out]), []
    how = _METHODS.get(recipe.method, f"the method {recipe.method}")
    used = {name: value for name, value in recipe.settings.items() if value is not False}
    settings = f" (settings: {text})" if (text := settings_text(used)) else ""
    sentences = [
        "The voltage drop across the recording electrode was removed offline with nwbcomp "
        f"{version}, using {how}{settings}.",
        *(["The electrode was estimated from separate calibration sweeps."] * recipe.calibrated),
        *_word_experiment(sweeps),
        *_word_corrections(recipe, sweeps),
        _word_resistances(sweeps),
        *_word_verdicts(sweeps, skipped),
        *left_out,
    ]
    paragraph = " ".join(sentences)
    cited = ["aec" if recipe.method == "robust" else recipe.method]
    cited += ["lp"] if "Rossant" in paragraph else []
    return paragraph, [text for text in map(_find_citation, cited) if text]


def _word_tolerance(sweeps: Sequence[ListedSweep]) -> str:
    volts = sweeps[0].get_check("tolerance")
    return f"{volts * 1e3:g} mV" if np.isfinite(volts) else ""


def _find_citation(method: str) -> str:
    try:
        return method_class(method).citation
    except InputError:  # A plug-in that is not installed here.
        return ""


def _word_experiment(sweeps: Sequence[Overview]) -> list[str]:
    sentences = []
    if any(select_remarks(sweep.notes, Topic.TEST_WEIGHED) for sweep in sweeps):
        sentences.append(
            "The access resistance from membrane tests in voltage clamp, fitted with allowance "
            "for the recording filter, served as a prior."
        )
    if count := sum(BIAS in sweep.timed.electrode.parameters for sweep in sweeps):
        sentences.append(f"The stated bias current was included in {counted(count, 'sweep')}.")
    if count := sum(COMMAND_SHIFT in sweep.timed.electrode.parameters for sweep in sweeps):
        sentences.append(
            f"In {counted(count, 'sweep')}, the stored current was shifted in time to align it "
            "with the response."
        )
    if count := sum(Topic.ADJUSTED in map(topic_of, sweep.notes) for sweep in sweeps):
        sentences.append(f"In {counted(count, 'sweep')}, the resistance was then set by hand.")
    if count := sum(Topic.BORROWED in map(topic_of, sweep.notes) for sweep in sweeps):
        sentences.append(
            f"For {counted(count, 'sweep')} whose stimulus did not allow the electrode to be "
            "estimated, the estimate was taken from the nearest sweeps that did."
        )
    return sentences


def _word_corrections(recipe: Recipe, sweeps: Sequence[Overview]) -> list[str]:
    corrections, sentences = recipe.corrections, []
    if corrections.bridge_balance:
        sentences.append(
            f"The amplifier's bridge had been set to {megaohms(corrections.bridge_balance)}, and "
            "the resistances given here are what remained after it."
        )
    if corrections.holding_current:
        added = number(corrections.holding_current * 1e12, 0, "pA")
        sentences.append(f"A holding current of {added} was included.")
    junctions = Counter(recipe.junction_for(sweep.timed.electrode) for sweep in sweeps)
    for junction, count in junctions.items():
        text = "No liquid junction potential was subtracted at this stage."
        if junction.stated:
            text = junction.describe()
        elif junction.total:
            shift = number(junction.total * 1e3, 1, "mV")
            text = f"A liquid junction potential of {shift} was subtracted."
        share = f" ({counted(count, 'sweep')})" if len(junctions) > 1 else ""
        sentences.append(f"{text.removesuffix('.')}{share}.")
    return sentences


def _word_resistances(sweeps: Sequence[Overview]) -> str:
    parts, electrodes = [], split_by_electrode(sweeps)
    for name, own in electrodes.items():
        if _are_at_rest(own):
            continue
        median, span = word_resistance(own)
        details = "median ± standard error" if "±" in median else "median"
        details += f"; range {span}" if span else ""
        owner = f" for {name}" if len(electrodes) > 1 else ""
        parts.append(f"{median}{owner} ({details})")
    return f"The subtracted resistance was {' and '.join(parts)}."


def _word_verdicts(sweeps: Sequence[Overview], skipped: int) -> list[str]:
    good, sentences = sum(sweep.severity == 0 for sweep in sweeps), []
    if tolerance := _word_tolerance(sweeps):
        outcome = f"shown to be within {tolerance} in {good} of {len(sweeps)} sweeps"
        if len(sweeps) == 1:
            outcome = f"{'shown' if good else 'not shown'} to be within {tolerance}"
        sentences.append(
            f"The residual error (RMS while current flowed, away from spikes) was {outcome}."
        )
    made = {
        "residual_resistance": "for an electrode artefact in the response to changes of current",
        "quality_coefficient": "for spike peaks that follow the current (Rossant et al., 2012)",
    }
    checks = [made[name] for name in made if np.isfinite([s.get_check(name) for s in sweeps]).any()]
    if checks:
        subject = "The trace was" if len(sweeps) == 1 else "Where the stimulus allowed, sweeps were"
        sentences.append(f"{subject} checked {' and '.join(checks)}.")
    if skipped:
        sentences.append(f"A further {counted(skipped, 'sweep')} could not be compensated.")
    return sentences
