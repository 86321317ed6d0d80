"""The criteria of quality control, and their application to sweeps and cells."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from nwbcomp.analysis.baseline import SAME_HOLDING_A, known_median
from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.core.errors import InputError

#: Named sets of limits. The Allen limits are those of "Ephys QC Criteria v1.1" in IPFX.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "allen": {
        "max_noise_mV": 0.07,
        "max_slow_noise_mV": 0.5,
        "max_drift_mV": 1.0,
        "max_holding_current_pA": 100.0,
        "max_access_resistance_MOhm": 20.0,
        "max_access_ratio": 0.15,
    },
}

_SCALES = {"mV": 1e3, "pA": 1e12, "MOhm": 1e-6}
# No living cell exceeds these voltages, whatever the user's limits. The membrane breaks down below
# the first, and the second lies beyond the reversal potential of sodium.
_LOWEST_MV, _HIGHEST_MV = -200.0, 90.0
# A value hovers around a limit if it is within this fraction of it, or this close to a potential.
_HOVERING_SHARE, _HOVERING_MV = 0.25, 3.0
_FIRST_SWEEPS = 3  # This many sweeps show a cell's initial state, even if one is an outlier.
_SHARES = "max_access_ratio", "max_access_change", "max_input_resistance_error", "max_height_error"


class Judgement(NamedTuple):
    """Why a sweep or a cell fails, and the criteria that could not be applied to it."""

    reasons: list[str]
    unchecked: list[str]

    def to_row(self) -> dict[str, Any]:
        """Return the judgement as the quality-control columns of a table's row."""
        texts = {"qc_reasons": "; ".join(self.reasons), "qc_unchecked": ", ".join(self.unchecked)}
        return {"qc_passed": not self.reasons, **texts}


def _limit(default: Any, text: str, what: str = "", finding: str = "") -> Any:
    """Declare a criterion. `what` is its short name, and `finding` begins a reason for failing."""
    return field(default=default, metadata={"what": what, "text": text, "finding": finding})


@dataclass(frozen=True)
class Criteria:
    """The limits of quality control. Each name ends in its unit, and None switches a limit off."""

    max_noise_mV: float | None = _limit(
        1.0, "The largest RMS noise of a sweep within 1.5 ms.", "noise", "the noise is"
    )
    max_slow_noise_mV: float | None = _limit(
        5.0,
        "The largest RMS noise of a sweep over 500 ms at rest.",
        "slow noise",
        "the slow noise is",
    )
    max_drift_mV: float | None = _limit(
        10.0,
        "The largest change of the baseline from the start of a sweep to its end.",
        "drift",
        "the baseline drifted by",
    )
    max_rest_mV: float | None = _limit(
        -40.0, "The most depolarised resting potential.", "rest", "the resting potential is"
    )
    max_rest_change_mV: float | None = _limit(
        10.0,
        "The largest change of the resting potential during the recording.",
        "change of rest",
        "the resting potential {changed} by",
    )
    min_spike_height_mV: float | None = _limit(
        40.0,
        "The smallest spike height, from threshold to peak.",
        "spike height",
        "the spike height is",
    )
    max_input_resistance_error: float | None = _limit(
        0.25,
        "The largest error that the electrode may add to the input resistance, as a fraction.",
        "error of input resistance",
        "the electrode makes the input resistance uncertain by",
    )
    max_threshold_error_mV: float | None = _limit(
        5.0,
        "The largest error that the electrode may add to the spike threshold at rheobase.",
        "error of threshold",
        "the electrode makes the spike threshold uncertain by",
    )
    max_height_error: float | None = _limit(
        0.4,
        "The largest error that the electrode may add to the spike height, as a fraction.",
        "error of spike height",
        "the electrode makes the spike height uncertain by",
    )
    max_holding_current_pA: float | None = _limit(
        None,
        "The largest holding current, in either direction.",
        "holding current",
        "the holding current is",
    )
    max_access_resistance_MOhm: float | None = _limit(
        None,
        "The largest access resistance, before any bridge balance and plus its standard error.",
        "access resistance",
        "the access resistance plus its standard error is",
    )
    max_access_ratio: float | None = _limit(
        None,
        "The largest access resistance, as a fraction of its sum with the input resistance.",
        "access ratio",
        "the access resistance's share of the total resistance is",
    )
    max_access_change: float | None = _limit(
        None,
        "The largest change of the access resistance, as a fraction of its first value.",
        "change of access resistance",
        "the access resistance {changed} by",
    )
    worst_verdict: str = _limit(
        "doubtful", "The worst verdict that a sweep's compensation may have: good, doubtful or bad."
    )
    min_passing_share: float | None = _limit(
        0.5, "The fraction of a cell's sweeps that must pass. At least one must always pass."
    )
    use_failed_sweeps: bool = _limit(
        True, "Whether to use failed sweeps for features that no others give. The cell then fails."
    )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Return the defaults or a ``preset`` with the given changes. False turns a limit off."""
        known, changes = [one.name for one in fields(cls)], dict(given)
        preset = changes.pop("preset", "default")
        if str(preset).lower() not in PRESETS:
            raise InputError(f'preset is {preset!r}. Give "default" or "allen".')
        for key in changes.keys() - known:
            near = get_close_matches(key, [*known, "preset"], 1)
            hint = f"Did you mean {near[0]}?" if near else f"Use {', '.join(known)}."
            raise InputError(f"{key!r} is not a criterion. {hint}")
        return cls(
            **PRESETS[preset.lower()] | {key: _checked(key, changes[key]) for key in changes}
        )

    def describe(self) -> list[tuple[str, Any, str]]:
        """Return each criterion's name, its value, and what it limits."""
        return [(one.name, getattr(self, one.name), one.metadata["text"]) for one in fields(self)]

    def judge_sweeps(self, sweeps: pd.DataFrame) -> list[Judgement]:
        """Judge the rows of one cell's sweeps, which are in SI units."""
        baseline, holding = sweeps["baseline"].to_numpy(), sweeps["holding_current"].to_numpy()
        # A cell that loses its seal is depolarised in most sweeps, so only the first show its rest.
        order = sweeps["start"].to_numpy().argsort(kind="stable")
        order = order[~np.isnan(baseline[order])]
        alike = (order[np.abs(holding[order] - own) <= SAME_HOLDING_A] for own in holding)
        usual = [known_median(baseline[same[:_FIRST_SWEEPS]]) for same in alike]
        # An upper bound on the noise can show that a sweep passes, but not that it fails.
        bound = sweeps["noise_bound"].where(sweeps["noise_bound"] * 1e3 <= (self.max_noise_mV or 0))
        measures = {
            "max_noise_mV": sweeps["noise"].fillna(bound),
            "max_slow_noise_mV": sweeps["slow_noise"],
            "max_drift_mV": sweeps["drift"],
            "max_rest_mV": baseline,
            "max_rest_change_mV": baseline - usual,
            "max_holding_current_pA": holding,
            "max_access_resistance_MOhm": _highest_access(sweeps),
        }
        steady = {name: self._steadied(name, np.asarray(x, float)) for name, x in measures.items()}
        allowed = ["", *VERDICTS[: VERDICTS.index(self.worst_verdict) + 1]]
        judgements = []
        for k, row in enumerate(sweeps.to_dict("records")):
            own = {name: values[k] for name, values in steady.items()}
            reasons, unchecked = self._judge(own, "max_rest_mV", "max_access_resistance_MOhm")
            ends = row["lowest_voltage"] * 1e3, row["highest_voltage"] * 1e3
            faults = [
                *[f"the compensation is {row['verdict']}"] * (row["verdict"] not in allowed),
                *["samples are missing during a step"] * bool(row["broken_step_count"]),
                *(
                    f"the voltage reaches {v:+.0f} mV, which is impossible in a living cell"
                    for v in ends
                    if v < _LOWEST_MV or v > _HIGHEST_MV
                ),
            ]
            judgements.append(Judgement(faults + reasons, unchecked))
        return judgements

    def judge_cell(self, cell: Mapping[str, Any], sweeps: pd.DataFrame) -> Judgement:
        """Judge a row of the table ``cells`` in SI units, given the rows of its sweeps."""
        passed = sweeps[sweeps["qc_passed"]]
        ohms, height = cell["input_resistance"], cell["spike_height"]
        access, electrode = (
            _highest_access(cell),
            known_median(sweeps["resistance_error"].to_numpy()),
        )
        unheld = cell["held_potential"] - cell["holding_current"] * np.nan_to_num(ohms)
        measures = {
            "max_rest_mV": unheld if np.isnan(cell["rest"]) else cell["rest"],
            "max_rest_change_mV": cell["rest_change"],
            "min_spike_height_mV": passed["tallest_spike"].max() if np.isnan(height) else height,
            "max_input_resistance_error": electrode / ohms if ohms > 0 else np.nan,
            "max_threshold_error_mV": cell["spike_threshold_error"],
            "max_height_error": cell["spike_height_error"] / height,
            "max_access_ratio": access / (access + ohms) if ohms > 0 else np.nan,
            "max_access_change": cell["access_change"],
        }
        reasons, unchecked = self._judge(measures, "max_access_ratio")
        if ohms <= 0:
            reasons.append(f"the input resistance is {ohms / 1e6:.3g} MOhm, but should be positive")
        # A criterion that could not be applied to any sweep is unchecked for the cell too.
        lists = [text.split(", ") for text in passed["qc_unchecked"]]
        never = (
            [what for what in lists[0] if what and all(what in one for one in lists)]
            if lists
            else []
        )
        if "noise" in never:
            reasons.append("the noise could not be checked")
        # Without the electrode estimate's error, only the verdicts limit its effect on the
        # features.
        if (passed["resistance_error"].isna() & (passed["verdict"] != "good")).any():
            reasons.append("the access resistance could not be checked")
        if passed.empty or len(passed) < (self.min_passing_share or 0) * len(sweeps):
            causes = count_causes(sweeps["qc_reasons"]).items()
            listed = ", ".join(f"{count} failed on {cause}" for cause, count in causes)
            reasons.append(f"{len(passed)} of the cell's {len(sweeps)} sweeps passed ({listed})")
        return Judgement(reasons, list(dict.fromkeys(never + unchecked)))

    def _steadied(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a cell's `values`, with those that hover around the limit set to the median.

        Otherwise chance would decide which sweeps pass, and so which sweeps give the features.
        """
        if (limit := getattr(self, name)) is None:
            return values
        scale, is_signed = _SCALES[name.rpartition("_")[2]], name == "max_rest_mV"
        margin = (_HOVERING_MV if is_signed else _HOVERING_SHARE * limit) / scale
        sizes = values if is_signed else np.abs(values)
        median = known_median(sizes)
        hovers = np.maximum(np.abs(sizes - limit / scale), abs(median - limit / scale)) <= margin
        return np.where(hovers, np.copysign(median, values), values)

    def _judge(self, measures: Mapping[str, float], *essential: str) -> Judgement:
        """Judge `measures` in SI units. The `essential` criteria fail if they are unknown."""
        judgement = Judgement([], [])
        for name, value in measures.items():
            what, limit = self.__dataclass_fields__[name].metadata["what"], getattr(self, name)
            unit = name.rpartition("_")[2] if name.endswith(tuple(_SCALES)) else ""
            value *= _SCALES.get(unit, 1)
            size = value if name == "max_rest_mV" else abs(value)
            if limit is None:
                continue
            if np.isnan(value):
                judgement.unchecked.append(what)
                subject = "resting potential" if what == "rest" else what
                judgement.reasons.extend(
                    [f"the {subject} could not be checked"] * (name in essential)
                )
            # The margin allows for a command's rounding.
            elif size < limit if name.startswith("min") else size > limit + 1e-6 * abs(limit):
                judgement.reasons.append(self._describe_failure(name, value, unit))
        return judgement

    def _describe_failure(self, name: str, value: float, unit: str) -> str:
        """Return the clause which says that `value`, in `unit`, breaks the limit `name`."""
        finding, limit = self.__dataclass_fields__[name].metadata["finding"], getattr(self, name)
        opening = finding.format(changed="rose" if value > 0 else "fell")
        scale, suffix = (1, f" {unit}") if unit else (100, "%")
        shown = float(f"{scale * (value if opening == finding else abs(value)):.3g}")
        bound = "minimum" if name.startswith("min") else "limit"
        return f"{opening} {shown:g}{suffix} (the {bound} is {scale * limit:g}{suffix})"


# The short name of each cause of failure, keyed by the words of its reason up to the first number.
_CAUSES = {
    **{
        one.metadata["finding"].format(changed=changed): one.metadata["what"]
        for one in fields(Criteria)
        for changed in ("rose", "fell")
    },
    **{f"the compensation is {verdict}": f"{verdict} compensation" for verdict in VERDICTS},
    "samples are missing during a step": "missing samples",
    "the voltage reaches": "impossible voltage",
    "the input resistance is": "input resistance",
}


def count_causes(reasons: Iterable[str]) -> dict[str, int]:
    """Count how often each criterion appears in some rows' ``qc_reasons``, the commonest first.

    >>> count_causes(["the noise is 2 mV ...; the baseline drifted by 12 mV", "the noise is 3 mV"])
    {'noise': 2, 'drift': 1}
    """
    causes = []
    for row in filter(None, reasons):
        # The text after a colon is an error message, or the user's own words.
        parts = row.partition(": ")[0].split("; ")
        openings = (re.sub(r"^\d.*", "failed sweeps", re.split(r" [-+\d]", p)[0]) for p in parts)
        causes += [_CAUSES.get(opening, opening) for opening in openings]
    return dict(Counter(causes).most_common())


def _highest_access(rows: Any) -> Any:
    """Return the access resistance plus its error, so that imprecision never helps to pass."""
    return np.maximum(rows["access_resistance"], 0) + np.nan_to_num(rows["access_resistance_error"])


def _checked(key: str, value: Any) -> Any:
    if key == "worst_verdict":
        if value not in VERDICTS:
            raise InputError(f'worst_verdict is {value!r}. Give "good", "doubtful" or "bad".')
        return value
    if key == "use_failed_sweeps":
        if not isinstance(value, bool):
            raise InputError(f"use_failed_sweeps is {value!r}. Give true or false.")
        return value
    if value is None or value is False:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise InputError(
            f"{key} is {value!r}. Give a plain number in the unit that ends the name, or false."
        )
    if value < 0 and key != "max_rest_mV":
        raise InputError(f"{key} is {value:g}. Give the limit as a positive number.")
    is_share = key in (*_SHARES, "min_passing_share")
    # Few would allow a fivefold change, and many would write 20 for 20%.
    if is_share and (1 if key == "min_passing_share" else 4) < value < math.inf:
        raise InputError(
            f"{key} is {value:g}, but it is a fraction. For {value:g}%, give {value / 100:g}."
        )
    return None if math.isinf(value) else float(value)
