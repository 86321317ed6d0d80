"""The limits that a sweep and a cell must keep to pass quality control, and who breaks them."""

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

#: Sets of limits by name. Allen's are those of "Ephys QC Criteria v1.1", as IPFX ships them.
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
# No living cell passes these, whatever the user's limits: the membrane breaks down below the first,
# and the second lies beyond the reversal potential of sodium.
_LOWEST_MV, _HIGHEST_MV = -200.0, 90.0
# A cell hovers around a limit if it is within this share of it, or this near to a potential.
_HOVERING_SHARE, _HOVERING_MV = 0.25, 3.0
_FIRST_SWEEPS = 3  # So many show where a cell began, even if one is odd.
_SHARES = "max_access_ratio", "max_access_change", "max_input_resistance_error", "max_height_error"


class Judgement(NamedTuple):
    """Why a sweep or a cell fails, and the criteria that could not be applied to it."""

    reasons: list[str]
    unchecked: list[str]

    def to_row(self) -> dict[str, Any]:
        """Return its columns of a table."""
        texts = {"qc_reasons": "; ".join(self.reasons), "qc_unchecked": ", ".join(self.unchecked)}
        return {"qc_passed": not self.reasons, **texts}


def _limit(default: Any, what: str, text: str) -> Any:
    return field(default=default, metadata={"what": what, "text": text})


@dataclass(frozen=True)
class Criteria:
    """Each limit is in the unit that ends its name, and None switches it off."""

    max_noise_mV: float | None = _limit(1.0, "noise", "A sweep's RMS within 1.5 ms.")
    max_slow_noise_mV: float | None = _limit(5.0, "slow noise", "Its RMS over 500 ms at rest.")
    max_drift_mV: float | None = _limit(10.0, "drift", "Its end's voltage, from that before.")
    max_rest_mV: float | None = _limit(-40.0, "rest", "The potential before the stimuli.")
    max_rest_change_mV: float | None = _limit(10.0, "change of rest", "Over the experiment.")
    min_spike_height_mV: float | None = _limit(40.0, "spike height", "From threshold to peak.")
    max_input_resistance_error: float | None = _limit(
        0.25, "error of input resistance", "What the electrode adds to it, as a share."
    )
    max_threshold_error_mV: float | None = _limit(
        5.0, "error of threshold", "What the electrode adds to the threshold at rheobase."
    )
    max_height_error: float | None = _limit(
        0.4, "error of spike height", "What it adds to that spike's height, as a share."
    )
    max_holding_current_pA: float | None = _limit(None, "holding current", "In either direction.")
    max_access_resistance_MOhm: float | None = _limit(
        None, "access resistance", "Before any bridge balance, and plus its standard error."
    )
    max_access_ratio: float | None = _limit(
        None, "access ratio", "That access over its sum with the input resistance."
    )
    max_access_change: float | None = _limit(
        None, "change of access resistance", "Over the experiment, as a share of the first."
    )
    worst_verdict: str = _limit("doubtful", "", "On a sweep's compensation: good, doubtful or bad.")
    min_passing_share: float | None = _limit(0.5, "", "Of a cell's sweeps. One must pass anyway.")
    use_failed_sweeps: bool = _limit(True, "", "For the features of a cell that then fails.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Return the defaults or a ``preset``, with changes in which false switches a limit off."""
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
        # A cell that loses its seal spends most of its sweeps so, and only the first show its rest.
        order = sweeps["start"].to_numpy().argsort(kind="stable")
        order = order[~np.isnan(baseline[order])]
        alike = (order[np.abs(holding[order] - own) <= SAME_HOLDING_A] for own in holding)
        usual = [known_median(baseline[same[:_FIRST_SWEEPS]]) for same in alike]
        # A bound on the noise shows only that it is low enough.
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
                *[f"{row['verdict']} compensation"] * (row["verdict"] not in allowed),
                *["missing samples"] * bool(row["broken_step_count"]),
                *(
                    f"impossible voltage {v:+.0f} mV"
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
            reasons.append(f"input resistance {ohms / 1e6:.3g} MOhm is not positive")
        # What no sweep allowed is unchecked for the cell too.
        lists = [text.split(", ") for text in passed["qc_unchecked"]]
        never = (
            [what for what in lists[0] if what and all(what in one for one in lists)]
            if lists
            else []
        )
        if "noise" in never:
            reasons.append("noise could not be checked")
        # Without an error of the electrode, only the verdicts bound what it does to the features.
        if (passed["resistance_error"].isna() & (passed["verdict"] != "good")).any():
            reasons.append("access could not be checked")
        if passed.empty or len(passed) < (self.min_passing_share or 0) * len(sweeps):
            causes = count_causes(sweeps["qc_reasons"]).items()
            listed = ", ".join(f"{cause} in {count}" for cause, count in causes)
            reasons.append(f"{len(passed)} of its {len(sweeps)} sweeps passed ({listed})")
        return Judgement(reasons, list(dict.fromkeys(never + unchecked)))

    def _steadied(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a cell's `values`, where those that hover around the limit are their median.

        Chance would otherwise pick the sweeps from which the features come.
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
        """Judge SI `measures` by their criteria. The `essential` ones fail if they are unknown."""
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
                judgement.reasons.extend([f"{what} could not be checked"] * (name in essential))
            # The margin allows for a command's rounding.
            elif size < limit if name.startswith("min") else size > limit + 1e-6 * abs(limit):
                side = "under" if name.startswith("min") else "over" if size == value else "beyond"
                judgement.reasons.append(
                    f"{what} {f'{value:.3g} {unit}'.strip()} is {side} {limit:g}"
                )
        return judgement


def count_causes(reasons: Iterable[str]) -> dict[str, int]:
    """How often each criterion stands among some rows' ``qc_reasons``, the commonest first.

    >>> count_causes(["noise 0.1 mV is over 0.07; drift +2 mV is beyond 1", "", "noise 0.2 mV ..."])
    {'noise': 2, 'drift': 1}
    """
    causes = []
    for row in filter(None, reasons):
        # What follows a colon is a message, or the user's own words.
        parts = row.partition(": ")[0].split("; ")
        causes += [
            re.sub(r"^\d.*", "failed sweeps", re.split(r" [-+\d]", part)[0]) for part in parts
        ]
    return dict(Counter(causes).most_common())


def _highest_access(rows: Any) -> Any:
    """Return the access plus its error, so that a vaguer measurement never passes more easily."""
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
        raise InputError(f"{key} is {value:g}. Give a size, without a sign.")
    is_share = key in (*_SHARES, "min_passing_share")
    # Few would allow a fivefold change, and many would write 20 for 20%.
    if is_share and (1 if key == "min_passing_share" else 4) < value < math.inf:
        raise InputError(
            f"{key} is {value:g}, and is a share. For {value:g}%, give {value / 100:g}."
        )
    return None if math.isinf(value) else float(value)
