"""The spikes and features of many sweeps, as four tables."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.blunting import ERROR_COLUMNS
from nwbcomp.analysis.cell_columns import COUNTS, FEATURE_COLUMNS
from nwbcomp.analysis.cell_features import (
    MeasuredCell,
    describe_recording,
    measure_cell,
    with_potentials,
)
from nwbcomp.analysis.columns import Columns, label_of, readable
from nwbcomp.analysis.criteria import Criteria, Judgement
from nwbcomp.analysis.families import step_levels
from nwbcomp.analysis.shapes import SHAPE_COLUMNS, onset_criterion
from nwbcomp.analysis.steps import STEP_COLUMNS
from nwbcomp.analysis.sweep_features import (
    SWEEP_COLUMNS,
    MeasuredSweep,
    SpikeSettings,
    measure_each,
)
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.units import magnitude

_SWEEP: Columns = {
    "sweep": ("", "The name of the sweep."),
    "electrode": (
        "",
        "The name of the electrode. Each electrode of a recording counts as a separate cell.",
    ),
}
_PASSED: Columns = {
    "qc_passed": ("", "Whether the sweep or cell passed quality control, and was not excluded."),
    "qc_reasons": (
        "",
        "The reasons why the sweep or cell failed quality control, or was excluded.",
    ),
    "qc_unchecked": (
        "",
        "The criteria of quality control that could not be applied to the sweep or cell.",
    ),
}
_SOURCE: Columns = {
    "spike_source": (
        "",
        "Whether spike shapes were measured with the electrode's low-pass filtering undone "
        "(restored), or with only its voltage drop removed (subtracted).",
    ),
}
#: The columns of each table.
COLUMNS: dict[str, Columns] = {
    "spikes": {**_SWEEP, **SHAPE_COLUMNS, **ERROR_COLUMNS},
    "sweeps": {
        **_SWEEP,
        "verdict": ("", "The verdict on the sweep's compensation: good, doubtful or bad."),
        **SWEEP_COLUMNS,
        "protocol": (
            "",
            "The protocol, as recognised from the current: step, short pulse, ramp, chirp, "
            "noise, none or other.",
        ),
        **_SOURCE,
        **_PASSED,
    },
    "steps": {
        **_SWEEP,
        **STEP_COLUMNS,
        "is_used": (
            "",
            "Whether the step belongs to a family of steps from which the cell's features "
            "were measured.",
        ),
    },
    "cells": {
        "electrode": _SWEEP["electrode"],
        **FEATURE_COLUMNS,
        **COUNTS,
        **_SOURCE,
        **_PASSED,
        "qc_notes": (
            "",
            ("Notes on how the cell's features were measured, such as steps that were left out."),
        ),
        "missing_reasons": ("", "The reason why each empty feature could not be measured."),
    },
}
# Tables that earlier versions stored also have these columns.
_FORMER_COLUMNS = {
    **dict.fromkeys(("slow_trough", "height", "threshold", "rest"), ("volts", "")),
    "width": ("seconds", ""),
}
# A cell's features also need these columns, which the user does not see.
_HIDDEN_COLUMNS = {
    "sweeps": ["baseline", "is_driven", "noise_bound", "unstimulated_time", "unstimulated_spikes"],
    "steps": [
        "holding",
        "origin",
        "is_calm",
        "follows_pulse",
        "monitor_noise",
        "charging",
        "noise",
        "late_noise",
        "resistance_error",
        "first_spike",
    ],
}
# If the sweeps that passed lack one of these features, failed sweeps are used and the cell fails.
_MAIN_FEATURES = "input_resistance", "spike_height"


def labels_of(table: str) -> list[str]:
    """Return the names of a table's columns as users get them, with their units."""
    return [label_of(name, COLUMNS[table]) for name in COLUMNS[table]]


class Tables(NamedTuple):
    """The four tables that `tabulate` makes. Each column's name ends in its unit.

    Attributes
    ----------
    spikes, sweeps, steps, cells : pandas.DataFrame
        The tables, with one row per spike, sweep, current step and cell respectively.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> step = sim.Rig(sim.PassiveCell()).record(sim.step(0.3 * pq.s, amplitude=-50 * pq.pA))
    >>> tables = tabulate(nwbcomp.compensate(step.voltage, step.current))
    >>> print([len(table) for table in tables], tables.cells["input_resistance_MOhm"][0].round(-1))
    [0, 1, 1, 1] 100.0
    """

    spikes: pd.DataFrame
    sweeps: pd.DataFrame
    steps: pd.DataFrame
    cells: pd.DataFrame

    def readable(self) -> "Tables":
        """Convert SI tables to customary units, and append each unit to its column's name."""
        return Tables(
            *(
                readable(frame, {**_FORMER_COLUMNS, **COLUMNS[name]})
                for name, frame in self._asdict().items()
            )
        )


def tabulate(
    results: Iterable[Compensation] | Compensation,
    *,
    threshold: pq.Quantity | None = None,
    criterion: pq.Quantity | None = None,
    restore_spikes: bool = False,
    qc: Mapping[str, Any] | str | None = None,
) -> Tables:
    """Measure the spikes, steps and cells of compensated sweeps, with quality control.

    Parameters
    ----------
    results : Result or Results
        The result or results of `nwbcomp.compensate`.
    threshold : Quantity, optional
        The voltage that a spike's peak must exceed, as for `detect_spikes`; automatic by default.
    criterion : Quantity, optional
        The dV/dt that marks a spike's onset, as for `spike_shapes`; 10 V/s by default.
    restore_spikes : bool
        Whether to measure the spikes' shapes with the electrode's low-pass filtering undone.
    qc : mapping or str, optional
        Changes to the criteria of quality control, such as ``{"max_noise_mV": 0.1}``, or
        ``"allen"`` for the limits of the Allen Institute.

    Returns
    -------
    Tables
        The DataFrames ``spikes``, ``sweeps``, ``steps`` and ``cells``. Each column's name ends in
        its unit.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> step = sim.Rig(sim.CorticalCell()).record(sim.step(0.3 * pq.s, amplitude=400 * pq.pA))
    >>> tables = tabulate(nwbcomp.compensate(step.voltage, step.current))
    >>> tables.steps["amplitude_pA"].round().tolist(), len(tables.spikes) == len(step.spikes)
    ([400.0], True)
    """
    level = None if threshold is None else magnitude(threshold, pq.V, "threshold")
    sweeps = [results] if isinstance(results, Compensation) else results
    settings = SpikeSettings(level, onset_criterion(criterion), restore_spikes)
    context = SweepContext(skipped=getattr(results, "skipped", ()))
    criteria = Criteria.of({"preset": qc} if isinstance(qc, str) else qc or {})
    measured = [one for _, one in measure_each(sweeps, settings)]
    return join_sweeps(measured, criteria, context).readable()


@dataclass(frozen=True)
class SweepContext:
    """The exclusions, skipped sweeps and conditions that accompany some measured sweeps.

    Attributes
    ----------
    excluded : mapping
        The user's reason for excluding each sweep. The key "" excludes the whole cell.
    conditions : mapping
        Each sweep's condition, keyed by the sweep's name. If there are conditions, ``cells`` has a
        column ``condition``, and a row for each electrode and condition with a compensated sweep.
    """

    excluded: Mapping[str, str] = field(default_factory=dict)
    skipped: Sequence[Skipped] = ()
    conditions: Mapping[str, str] = field(default_factory=dict)

    def condition_of(self, sweep: str | None) -> str:
        """Return a sweep's condition, which is empty if it has none."""
        return self.conditions.get(sweep or "", "")

    def skipped_in(self, electrode: str, condition: str) -> list[Skipped]:
        """Return an electrode's sweeps in current clamp that were skipped in a condition."""
        return [
            skip
            for skip in self.skipped
            if (skip.electrode_name or "", self.condition_of(skip.name)) == (electrode, condition)
            and not skip.is_clamped
        ]

    def excuse_of(self, sweep: str) -> str:
        """Return the user's reason for leaving out a sweep, which is empty if it is kept."""
        return self.excluded.get(sweep) or self.excluded.get("", "")


def join_sweeps(
    measured: Sequence[MeasuredSweep], criteria: Criteria, context: SweepContext
) -> Tables:
    """Return the tables of some measured sweeps, in SI units."""
    if not measured:
        raise InputError("There are no compensated sweeps to analyse. Give at least one.")
    cells: dict[tuple[str, str], dict[int, MeasuredSweep]] = defaultdict(dict)
    for index, one in enumerate(measured):
        cells[one.row["electrode"], context.condition_of(one.row["sweep"])][index] = one
    parts = [_tabulate_cell(own, *key, criteria, context) for key, own in cells.items()]
    further = {"cells": ["condition"]} if context.conditions else {}
    joined = {}
    for name, frames in zip(Tables._fields, zip(*parts, strict=True), strict=True):
        frame = pd.concat([one for one in frames if len(one)] or frames[:1])
        # Each row's index is that of its sweep.
        frame = frame.sort_index(kind="stable").reset_index(drop=True)
        counts = [column for column in COLUMNS[name] if column.endswith("_count")]
        joined[name] = frame[[*COLUMNS[name], *further.get(name, ())]].astype(
            dict.fromkeys(counts, int)
        )
    return Tables(**joined)


def _frame(rows: Sequence[Mapping[str, Any]], table: str, index: Sequence[int]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, index, [*COLUMNS[table], *_HIDDEN_COLUMNS.get(table, ())])
    return frame.astype({name: float for name, (unit, _) in COLUMNS[table].items() if unit})


def _tabulate_cell(
    measured: Mapping[int, MeasuredSweep],
    electrode: str,
    condition: str,
    criteria: Criteria,
    context: SweepContext,
) -> Tables:
    kept = {k: one for k, one in measured.items() if not context.excuse_of(one.row["sweep"])}
    sweeps = _frame([one.row for one in measured.values()], "sweeps", list(measured))
    outcomes = dict(zip(kept, criteria.judge_sweeps(sweeps.loc[list(kept)]), strict=True))
    for k, name in sweeps["sweep"].items():
        outcomes.setdefault(k, Judgement([f"excluded: {context.excuse_of(name)}"], []))
    sweeps[list(_PASSED)] = pd.DataFrame([outcomes[k].to_row() for k in measured], sweeps.index)
    judged, (spikes, steps, owners) = sweeps.loc[list(kept)], _gather(kept)

    tests = [
        t
        for t in [*measured.values()][-1].tests
        if context.condition_of(t.first_sweep) == condition
    ]
    spectra = {one.row["sweep"]: one.spectrum for one in kept.values() if one.spectrum is not None}
    cell, faults = _choose_sweeps(
        judged, steps, criteria, lambda chosen: measure_cell(chosen, steps, spikes, spectra)
    )
    cell.features.update(describe_recording(judged, tests))
    sweeps = with_potentials(sweeps, cell.features["input_resistance"])
    steps["is_used"] = steps.index.isin(cell.used_steps)

    missing = defaultdict(list)
    for name, reason in cell.features.items():
        if isinstance(reason, str) and not name.endswith("_count"):
            missing[reason].append(label_of(name, FEATURE_COLUMNS))
    skipped = context.skipped_in(electrode, condition)
    if skipped and sweeps["resistance"].isna().all():
        faults.append(f"not compensated: {skipped[0].reason}")
    counted = {
        "steps have missing samples, and are left out": int(judged["broken_step_count"].sum()),
        "sweeps were not compensated": len(skipped),
    }
    row: dict[str, Any] = {
        "electrode": electrode,
        **{name: cell.get(name) for name in FEATURE_COLUMNS},
        "passed_sweep_count": int(judged["qc_passed"].sum()),
        "failed_sweep_count": int((~judged["qc_passed"]).sum()),
        "excluded_sweep_count": len(measured) - len(kept),
        "skipped_sweep_count": len(skipped),
        "spike_source": ", ".join(sweeps["spike_source"].unique()),
        "qc_notes": "; ".join([*cell.notes, *(f"{n} {text}" for text, n in counted.items() if n)]),
        "missing_reasons": "; ".join(
            f"{', '.join(names)}: {why}" for why, names in missing.items()
        ),
    }
    outcome = (
        criteria.judge_cell(row, judged)
        if kept
        else Judgement([*sweeps["qc_reasons"].unique()], [])
    )
    row |= outcome._replace(reasons=outcome.reasons + faults).to_row()
    cells = _frame([row], "cells", [min(measured)]).assign(condition=condition)
    return Tables(spikes.set_axis(owners[0]), sweeps, steps.set_axis(owners[1]), cells)


def _gather(measured: Mapping[int, MeasuredSweep]) -> tuple[pd.DataFrame, pd.DataFrame, list[Any]]:
    """Return the spikes and the steps of some sweeps, and the index of each row's sweep."""
    counts = [len(one.marks) for one in measured.values()]
    steps = [
        step
        | {name: one.row[name] for name in (*_SWEEP, "resistance_error")}
        | {"first_spike": earlier + step["first_spike"]}
        for one, earlier in zip(measured.values(), accumulate(counts, initial=0), strict=False)
        for step in one.steps
    ]
    spikes = {
        name: np.repeat(np.array([one.row[name] for one in measured.values()], object), counts)
        if name in _SWEEP
        else np.concatenate([[], *(one.spikes[name] for one in measured.values())])
        for name in COLUMNS["spikes"]
    }
    owners = [
        np.repeat(list(measured), n)
        for n in (counts, [len(one.steps) for one in measured.values()])
    ]
    return pd.DataFrame(spikes), _frame(steps, "steps", range(len(steps))), owners


def _choose_sweeps(
    sweeps: pd.DataFrame,
    steps: pd.DataFrame,
    criteria: Criteria,
    measure: Callable[[pd.DataFrame], MeasuredCell],
) -> tuple[MeasuredCell, list[str]]:
    """Return the cell's features, from failed sweeps too if needed, and why it then fails."""
    passed = sweeps[sweeps["qc_passed"]]
    # A bad sweep still includes part of the electrode, which would be mistaken for input
    # resistance.
    usable = sweeps[(sweeps["verdict"] != "bad") | sweeps["qc_passed"]]
    cell = measure(passed) if len(passed) else _without_sweeps()
    if len(usable) == len(passed):
        return cell, []
    whole = measure(usable)
    lost = [name for name in _MAIN_FEATURES if np.isnan(cell.get(name)) > np.isnan(whole.get(name))]
    weaker = steps.loc[whole.used_steps]
    weaker = weaker[
        weaker["amplitude"].between(whole.get("rheobase"), cell.get("rheobase"), "left")
    ]
    # With only one step size missing, the true rheobase still lies above the cell's silent_step.
    if len(weaker) and step_levels(weaker).max() > 0:
        lost.append("rheobase")
    elif len(weaker):
        cell.notes.append("a step just below the rheobase made the cell fire, but its sweep failed")
    for name in whole.features:
        if np.isnan(cell.get(name)) > np.isnan(whole.get(name)):
            cell.features[name] = "it can be measured only in sweeps that failed"
    if len(passed) and not lost:
        return cell, []
    names = " and ".join(name.replace("_", " ") for name in lost)
    faults = [f"the {names} can be measured only in sweeps that failed"] if len(passed) else []
    if not criteria.use_failed_sweeps:
        return cell, faults
    whole.notes.append("the features include sweeps that failed")
    return whole, faults


def _without_sweeps() -> MeasuredCell:
    reason = "every sweep failed or is excluded"
    features = {name: 0 if name.endswith("_count") else reason for name in FEATURE_COLUMNS}
    return MeasuredCell(dict(features), [], pd.Index([]))
