"""The spikes and features of many sweeps, as four tables."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.cell_columns import COUNTS, FIGURE_COLUMNS
from nwbcomp.analysis.cell_features import CellSweeps, Figures, measure_cell
from nwbcomp.analysis.columns import Columns, frame_of, label_of, readable
from nwbcomp.analysis.criteria import Criteria
from nwbcomp.analysis.family import FEATURE_COLUMNS, STEP_COLUMNS
from nwbcomp.analysis.shapes import SPIKE_COLUMNS, onset_criterion
from nwbcomp.analysis.sweep_features import (
    MARKED_COLUMNS,
    PATTERN_COLUMNS,
    RENAMED_FEATURES,
    SWEEP_COLUMNS,
    MeasuredSweep,
    SpikeSettings,
    measure_sweep,
)
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.units import magnitude

_SWEEP: Columns = {
    "sweep": ("", "The name of the sweep."),
    "electrode": ("", "The name of the electrode. Each of a recording is a cell of its own."),
}
_PASSED: Columns = {
    "qc_passed": ("", "Whether it passed quality control, and was not excluded."),
    "qc_reasons": ("", "Why not."),
}
_SOURCE: Columns = {
    "spike_source": ("", "Whether shapes are of restored spikes, or of merely subtracted ones."),
}
#: The columns of each table.


def _without(columns: Columns, names: Collection[str]) -> Columns:
    return {name: about for name, about in columns.items() if name not in names}


COLUMNS: dict[str, Columns] = {
    "spikes": {**_SWEEP, **_without(SPIKE_COLUMNS, ["slow_trough"]), **MARKED_COLUMNS},
    "sweeps": {
        **_SWEEP,
        "verdict": ("", "What the independent checks say of the sweep's compensation."),
        **SWEEP_COLUMNS,
        "protocol": ("", "From the current: step, short pulse, ramp, chirp, noise, none or other."),
        **_SOURCE,
        **_PASSED,
    },
    "steps": {
        **_SWEEP,
        **STEP_COLUMNS,
        **_without(FEATURE_COLUMNS, RENAMED_FEATURES),
        **PATTERN_COLUMNS,
        "is_used": ("", "Whether the cell's figures rest on it."),
    },
    "cells": {
        "electrode": _SWEEP["electrode"],
        **FIGURE_COLUMNS,
        **COUNTS,
        **_SOURCE,
        **_PASSED,
        "qc_notes": ("", "What else to know of its figures, such as failed sweeps that stand in."),
        "missing_reasons": ("", "Why each figure that is empty is so."),
    },
}
# Features that were stored in versions 1 and 2 also have these columns.
_FORMER_COLUMNS = {name: FEATURE_COLUMNS[name] for name in RENAMED_FEATURES}


class Tables(NamedTuple):
    """The four tables that `tabulate` makes. Each column's name ends in its unit.

    Attributes
    ----------
    spikes, sweeps, steps, cells : pandas.DataFrame
        A row per spike, sweep, current step, and cell.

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
        """SI tables in customary units, which end the columns' names."""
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
    qc: Mapping[str, Any] | None = None,
) -> Tables:
    """Measure the spikes, steps and cells of compensated sweeps, with quality control.

    Parameters
    ----------
    results : Result or Results
        What `nwbcomp.compensate` returned.
    threshold : Quantity, optional
        The voltage that a spike's peak must exceed, as for `detect_spikes`; automatic by default.
    criterion : Quantity, optional
        The dV/dt that marks a spike's onset, as for `spike_shapes`; 10 V/s by default.
    restore_spikes : bool
        Measure the spikes' shapes with the electrode's low-pass undone.
    qc : mapping, optional
        Changes to the criteria of quality control, such as ``{"max_noise_mV": 0.1}``.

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
    return measure_sweeps(sweeps, settings, Criteria.of(qc or {}), context).readable()


@dataclass(frozen=True)
class SweepContext:
    """What is known of some sweeps beside their traces.

    Attributes
    ----------
    excluded : mapping
        The user's reason for leaving out each sweep, or under "" the whole cell.
    conditions : mapping
        Each sweep's condition, by its name. With any, ``cells`` has a row for each electrode and
        condition that has a compensated sweep, and a further column ``condition``.
    """

    excluded: Mapping[str, str] = field(default_factory=dict)
    skipped: Sequence[Skipped] = ()
    conditions: Mapping[str, str] = field(default_factory=dict)

    def condition_of(self, sweep: str | None) -> str:
        """Return a sweep's condition, which is empty if it has none."""
        return self.conditions.get(sweep or "", "")


def measure_sweeps(
    results: Iterable[Compensation],
    settings: SpikeSettings,
    criteria: Criteria,
    context: SweepContext,
) -> Tables:
    """`tabulate` in SI units, with one sweep in memory at a time."""
    cells: dict[str, dict[str, MeasuredSweep]] = defaultdict(dict)
    rows, tests = [], {}
    for index, result in enumerate(results):
        if not isinstance(result, Compensation):
            raise InputError(
                f"a sweep is of type {type(result).__name__}, not a result of nwbcomp.compensate. "
                "For a plain signal, use spike_shapes or step_features."
            )
        name, electrode = result.name or f"sweep {index}", result.electrode_name or ""
        own = cells[electrode]
        name = f"{name} ({index})" if name in own else name
        previous = next(reversed(own.values()), None)
        own[name] = measure_sweep(result, settings, previous)
        quality = getattr(result, "quality", None)
        labels = {
            "sweep": name,
            "electrode": electrode,
            "verdict": quality.verdict if quality else "",
        }
        row = dict.fromkeys(SWEEP_COLUMNS, np.nan) | own[name].row | labels
        excuse = context.excluded.get(name) or context.excluded.get("")
        rows.append(
            row | _outcome([f"excluded: {excuse}"] if excuse else criteria.check_sweep(row))
        )
        tests[electrode] = [
            t for t in result.recipe.membrane_tests if (t.electrode or "") == electrode
        ]
    if not rows:
        raise InputError("there are no compensated sweeps to analyse. Give at least one.")
    sweeps = _frame(rows, COLUMNS["sweeps"])
    is_excluded = sweeps["sweep"].isin(context.excluded) | ("" in context.excluded)
    spikes, steps = (_gather(cells, sweeps, ~is_excluded, part) for part in ("spikes", "steps"))
    tables = Tables(spikes, sweeps, steps.assign(is_used=False), pd.DataFrame())
    cell_rows = [
        _cell_row(electrode, label, own, tables, is_excluded, tests[electrode], criteria, context)
        for electrode, own in cells.items()
        for label in dict.fromkeys(map(context.condition_of, own))
    ]
    further = {"condition": ("", "")} if context.conditions else {}
    return tables._replace(cells=_frame(cell_rows, {**COLUMNS["cells"], **further}))


def _outcome(reasons: Sequence[str]) -> dict[str, Any]:
    return {"qc_passed": not reasons, "qc_reasons": "; ".join(reasons)}


def _frame(rows: Sequence[Mapping[str, Any]], columns: Columns) -> pd.DataFrame:
    numbers = frame_of(rows, {name: about for name, about in columns.items() if about[0]})
    texts = {name: [row[name] for row in rows] for name in columns if name not in numbers}
    return numbers.assign(**texts)[list(columns)]


def _gather(
    cells: Mapping[str, Mapping[str, MeasuredSweep]],
    sweeps: pd.DataFrame,
    is_kept: pd.Series,
    part: str,
) -> pd.DataFrame:
    """The rows that the kept sweeps have in the table `part`."""
    labels = sweeps[["sweep", "electrode"]]
    frames = [getattr(cells[electrode][name], part) for name, electrode in labels.to_numpy()]
    owners = np.repeat(sweeps.index, [len(frame) for frame in frames])
    rows = labels.loc[owners].reset_index(drop=True).join(pd.concat(frames, ignore_index=True))
    return (
        rows[is_kept[owners].to_numpy()].reset_index(drop=True).reindex(columns=list(COLUMNS[part]))
    )


def _cell_row(
    electrode: str,
    condition: str,
    measured: Mapping[str, MeasuredSweep],
    tables: Tables,
    is_excluded: pd.Series,
    tests: Sequence[MembraneTestRecord],
    criteria: Criteria,
    context: SweepContext,
) -> dict[str, Any]:
    """It also marks the steps that it uses."""
    is_own = tables.sweeps["electrode"] == electrode
    is_own &= tables.sweeps["sweep"].map(context.condition_of) == condition
    tests = [test for test in tests if context.condition_of(test.first_sweep) == condition]
    judged = tables.sweeps[is_own & ~is_excluded]
    # A bad sweep still holds part of the electrode, which would pass for input resistance.
    usable = judged[(judged["verdict"] != "bad") | (criteria.worst_verdict == "bad")]
    steps, spikes = (
        table[(table["electrode"] == electrode) & table["sweep"].isin(usable["sweep"])]
        for table in (tables.steps, tables.spikes)
    )
    spectra = {name: one.spectrum for name, one in measured.items() if one.spectrum is not None}
    cell = CellSweeps(usable, steps, spikes, spectra, criteria.use_failed_sweeps)
    if bad := len(judged) - len(usable):
        cell.notes.append(f"the compensation of {bad} sweeps is bad, and they are left out")
    figures: Figures = dict.fromkeys(
        FIGURE_COLUMNS, "every sweep is excluded, or badly compensated"
    )
    if len(usable):
        figures = measure_cell(cell, tests)
        tables.steps.loc[cell.used_steps, "is_used"] = True
    missing = defaultdict(list)
    for name in FIGURE_COLUMNS:
        if isinstance(reason := figures[name], str):
            missing[reason].append(label_of(name, FIGURE_COLUMNS))
    skipped = [s for s in context.skipped if (s.electrode_name or "") == electrode]
    skipped = [s for s in skipped if context.condition_of(s.name) == condition]
    row: dict[str, Any] = {
        "electrode": electrode,
        "condition": condition,
        **{name: np.nan if isinstance(value, str) else value for name, value in figures.items()},
        "passed_sweep_count": int(judged["qc_passed"].sum()),
        "failed_sweep_count": int((~judged["qc_passed"]).sum()),
        "excluded_sweep_count": int((is_own & is_excluded).sum()),
        "skipped_sweep_count": sum(not skip.is_clamped for skip in skipped),
        "spike_source": ", ".join(tables.sweeps["spike_source"][is_own].unique()),
        "missing_reasons": "; ".join(
            f"{', '.join(names)}: {why}" for why, names in missing.items()
        ),
    }
    if row["skipped_sweep_count"]:
        cell.notes.append(f"{row['skipped_sweep_count']} sweeps were not compensated")
    row["qc_notes"] = "; ".join(cell.notes + criteria.doubt_access(row))
    excuses = tables.sweeps["qc_reasons"][is_own].unique().tolist()
    return row | _outcome(
        criteria.check_cell(row, judged["qc_reasons"]) if len(judged) else excuses
    )
