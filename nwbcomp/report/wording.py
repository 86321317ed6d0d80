"""The page's prose: the verdict in plain words, and a methods paragraph for a manuscript."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nwbcomp.compensators.registry import method_class
from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few, merged
from nwbcomp.core.result import Recipe
from nwbcomp.report.overview import Overview

_METHODS = {
    "robust": (
        "its default method, which estimates the joint response of electrode and cell from the "
        "recording itself, away from spikes, separates the two with a circuit model, and tracks "
        "the electrode over time (building on Brette et al., 2008, and Rossant et al., 2012)"
    ),
    "bridge": "a bridge, which subtracts the current times a constant resistance",
    "lp": "a model of electrode and cell fitted under an Lp error (Rossant et al., 2012)",
    "aec": "active electrode compensation (Brette et al., 2008)",
    "badel": "the electrode kernel of Badel et al. (2008)",
    "pnec": "the electrode's measured impedance (Rössert et al., 2009)",
}
_MOST_NAMES = 6


class Reason(NamedTuple):
    """A reason for doubt, and the sweeps that it is about."""

    text: str
    sweeps: str


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "sweep"), counted(3, "sweep")
    ('1 sweep', '3 sweeps')
    """
    return f"{count} {noun}{'' if count == 1 else 's'}"


def number(value: float, digits: int = 1, unit: str = "") -> str:
    """A value for reading, or a dash if it is unknown."""
    if not np.isfinite(value):
        return "\N{EN DASH}"
    return f"{value:z.{digits}f} {unit}".strip().replace("-", "\N{MINUS SIGN}")


def megaohms(value: float, error: float = np.nan, unit: str = "MΩ") -> str:
    """A resistance in ohms, with its standard error if it has one."""
    if np.isnan(error):
        return number(value / 1e6, 1, unit)
    digits = 2 if error < 0.095e6 else 1
    return f"{number(value / 1e6, digits)} ± {number(error / 1e6, digits, unit)}"


def headline(sweeps: Sequence[Overview]) -> tuple[str, str]:
    """The verdict on a whole file in a few words, and what it rests on."""
    good, doubtful, bad = np.bincount([sweep.severity for sweep in sweeps], minlength=3)
    meaning = "The run was stored without a bound in millivolts; compensate again for one."
    if tolerance := _tolerance(sweeps):
        meaning = f"Good means within {tolerance}, as an RMS while current flows, away from spikes."
    if good == len(sweeps):
        which = "The sweep is" if good == 1 else f"All {good} sweeps are"
        return "The compensation looks right", f"{which} good. {meaning}"
    if len(sweeps) == 1:
        return ("Do not use this trace" if bad else "Use this trace with care"), meaning
    title = f"Do not use {bad}" if bad else f"Take care with {doubtful}"
    counts = zip((good, doubtful, bad), ("good", "doubtful", "bad"), strict=True)
    tally = ", ".join(f"{count} {word}" for count, word in counts if count)
    return f"{title} of the {len(sweeps)} sweeps", f"The verdicts: {tally}. {meaning}"


def shared_reasons(sweeps: Sequence[Overview]) -> list[Reason]:
    """The reasons for doubt, the worst first. Those that differ only in numbers are given once."""
    ranked = sorted(sweeps, key=lambda sweep: sweep.rank, reverse=True)
    order = {sweep.name: sweep.index for sweep in sweeps}

    def listed(names: list[str]) -> str:
        if len(names) == len(sweeps):
            return "All sweeps" if len(sweeps) > 1 else ""
        return first_few(sorted(names, key=order.__getitem__), _MOST_NAMES)

    return [
        Reason(text + (f" Likewise {listed(others)}." if others else ""), listed(names))
        for text, names, others in merged((s.name, t) for s in ranked for t in s.quality.reasons)
    ]


def settings_text(settings: Mapping[str, Any]) -> str:
    """A recipe's settings in a line, without those that were left open."""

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


def methods_paragraph(
    recipe: Recipe, version: str, sweeps: Sequence[Overview], skipped: int
) -> tuple[str, list[str]]:
    """What was done to these sweeps and what was found, with the references for it."""
    how = _METHODS.get(recipe.method, f"the method {recipe.method}")
    used = {name: value for name, value in recipe.settings.items() if value is not False}
    settings = f" (settings: {text})" if (text := settings_text(used)) else ""
    sentences = [
        "The voltage drop across the recording electrode was removed offline with nwbcomp "
        f"{version}, using {how}{settings}.",
        *(["The electrode was fitted on separate calibration sweeps."] * recipe.calibrated),
        *_corrections(recipe),
        _resistances(sweeps),
        *_verdicts(sweeps, skipped),
    ]
    paragraph = " ".join(sentences)
    cited = ["aec" if recipe.method == "robust" else recipe.method]
    cited += ["lp"] if "Rossant" in paragraph else []
    return paragraph, [text for text in map(_citation, cited) if text]


def _tolerance(sweeps: Sequence[Overview]) -> str:
    volts = sweeps[0].figure("tolerance")
    return f"{volts * 1e3:g} mV" if np.isfinite(volts) else ""


def _citation(method: str) -> str:
    try:
        return method_class(method).citation
    except InputError:  # A plug-in that is not installed here.
        return ""


def _corrections(recipe: Recipe) -> list[str]:
    corrections, sentences = recipe.corrections, []
    if corrections.bridge_balance:
        sentences.append(
            f"The amplifier's bridge had been set to {megaohms(corrections.bridge_balance)}, and "
            "resistances are what remained."
        )
    if corrections.holding_current:
        added = number(corrections.holding_current * 1e12, 0, "pA")
        sentences.append(f"A holding current of {added} was included.")
    if corrections.junction_potential:
        shift = number(corrections.junction_potential * 1e3, 1, "mV")
        return [*sentences, f"A liquid junction potential of {shift} was subtracted."]
    return [*sentences, "No liquid junction potential was subtracted at this stage."]


def _resistances(sweeps: Sequence[Overview]) -> str:
    parts = []
    names = dict.fromkeys(sweep.electrode_name for sweep in sweeps)
    for name in names:
        own = [sweep for sweep in sweeps if sweep.electrode_name == name]
        values = np.concatenate([sweep.track.electrode.resistance for sweep in own])
        error = float(np.median([sweep.error for sweep in own]))
        details = "median" if np.isnan(error) else "median ± standard error"
        if np.ptp(values) >= 0.1e6:
            details += f"; range {number(values.min() / 1e6)} to {megaohms(values.max())}"
        owner = f" for {name}" if len(names) > 1 else ""
        parts.append(f"{megaohms(float(np.median(values)), error)}{owner} ({details})")
    return f"The subtracted resistance was {' and '.join(parts)}."


def _verdicts(sweeps: Sequence[Overview], skipped: int) -> list[str]:
    good, sentences = sum(sweep.severity == 0 for sweep in sweeps), []
    if tolerance := _tolerance(sweeps):
        outcome = f"shown to be within {tolerance} in {good} of {len(sweeps)} sweeps"
        if len(sweeps) == 1:
            outcome = f"{'shown' if good else 'not shown'} to be within {tolerance}"
        sentences.append(
            f"The remaining error (RMS while current flowed, away from spikes) was {outcome}."
        )
    made = {
        "residual_resistance": "for an electrode's signature in the response to changes of current",
        "quality_coefficient": "for spike peaks that follow the current (Rossant et al., 2012)",
    }
    if checks := [made[name] for name in made if any(np.isfinite(s.figure(name)) for s in sweeps)]:
        subject = "The trace was" if len(sweeps) == 1 else "Where the stimulus allowed, sweeps were"
        sentences.append(f"{subject} checked {' and '.join(checks)}.")
    if skipped:
        sentences.append(f"A further {counted(skipped, 'sweep')} could not be compensated.")
    return sentences
