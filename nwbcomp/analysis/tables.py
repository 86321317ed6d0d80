"""The spikes and features of many sweeps, as four tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import quantities as pq
from elephant import statistics

from nwbcomp.analysis.columns import Columns, frame_of, readable
from nwbcomp.analysis.family import (
    CELL_COLUMNS,
    FEATURE_COLUMNS,
    STEP_COLUMNS,
    cell_properties,
    measure_steps,
)
from nwbcomp.analysis.shapes import SPIKE_COLUMNS, measure_shapes, onset_criterion
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude
from nwbcomp.traces.spikes import find_spikes

SWEEP_COLUMNS: Columns = {
    "spike_count": ("1", "Spikes in the sweep."),
    "rate": ("hertz", "Spikes per recorded second."),
    "mean_interval": ("seconds", "Mean interval between spikes."),
    "interval_cv": ("1", "Coefficient of variation of the intervals."),
    "interval_cv2": ("1", "Mean relative difference of consecutive intervals (CV2)."),
    "local_variation": ("1", "Local variation of the intervals (LV)."),
    "threshold": ("volts", "The voltage that a peak had to exceed to count as a spike."),
    "hit_rate": ("1", "Expected share of spikes that exceed the threshold."),
    "false_alarm_rate": ("1", "Expected share of other extrema that exceed the threshold."),
}

#: The numeric columns of each table.
COLUMNS: dict[str, Columns] = {
    "spikes": SPIKE_COLUMNS,
    "sweeps": SWEEP_COLUMNS,
    "steps": {**STEP_COLUMNS, **FEATURE_COLUMNS},
    "cells": CELL_COLUMNS,
}


class Tables(NamedTuple):
    """The four tables that `tabulate` makes. Each column's name ends in its unit.

    Attributes
    ----------
    spikes, sweeps, steps, cells : pandas.DataFrame
        A row per spike, sweep, current step, and cell that was given steps.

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
        return Tables(*(readable(frame, COLUMNS[name]) for name, frame in self._asdict().items()))


def tabulate(
    results: Iterable[Compensation] | Compensation,
    *,
    threshold: pq.Quantity | None = None,
    criterion: pq.Quantity | None = None,
) -> Tables:
    """Detect and measure the spikes of compensated sweeps, and their responses to steps.

    Parameters
    ----------
    results : Result or Results
        What `nwbcomp.compensate` returned.
    threshold : Quantity, optional
        The voltage that a spike's peak must exceed, as for `detect_spikes`; automatic by default.
    criterion : Quantity, optional
        The dV/dt that marks a spike's onset, as for `spike_shapes`; 10 V/s by default.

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
    return measure_sweeps(sweeps, level, onset_criterion(criterion)).readable()


def measure_sweeps(
    results: Iterable[Compensation], threshold: float | None, criterion: float
) -> Tables:
    """`tabulate` in SI units, with one sweep in memory at a time."""
    parts = [_measure(result, k, threshold, criterion) for k, result in enumerate(results)]
    if not parts:
        raise InputError("there are no compensated sweeps to analyse. Give at least one.")
    spikes, sweeps, steps = (pd.concat(p, ignore_index=True) for p in zip(*parts, strict=True))
    # A bad sweep still holds part of the electrode, which would pass for input resistance.
    trusted = steps[~steps["sweep"].isin(sweeps["sweep"][sweeps["verdict"] == "bad"])]
    by_cell = dict(list(trusted.groupby("electrode", sort=False)))
    cells = frame_of(map(cell_properties, by_cell.values()), CELL_COLUMNS)
    cells.insert(0, "electrode", pd.Series(list(by_cell), dtype=str))
    return Tables(spikes, sweeps, steps, cells)


def _measure(
    result: Compensation, index: int, threshold: float | None, criterion: float
) -> list[pd.DataFrame]:
    if not isinstance(result, Compensation):
        raise InputError(
            f"a sweep is of type {type(result).__name__}, not a result of nwbcomp.compensate. "
            "For a plain signal, use spike_shapes or step_features."
        )
    sweep = Sweep.from_signals(result.voltage, result.current)
    found = find_spikes(sweep.voltage, sweep.rate, threshold)
    spikes = measure_shapes(sweep.voltage, sweep.rate, sweep.start, found.peaks, criterion)
    recorded = max(len(sweep) - int((sweep.gaps() @ [-1, 1]).sum()), 1) / sweep.rate
    row = _interval_statistics(np.diff(found.peaks / sweep.rate)) | {
        "spike_count": len(found.peaks),
        "rate": len(found.peaks) / recorded,
        "threshold": found.threshold,
        "hit_rate": found.hit_rate,
        "false_alarm_rate": found.false_alarm_rate,
    }
    frames = [spikes, frame_of([row], SWEEP_COLUMNS), measure_steps(sweep, found.peaks)]
    for frame in frames:
        frame.insert(0, "sweep", result.name or f"sweep {index}")
        frame.insert(1, "electrode", result.electrode_name or "")
    quality = getattr(result, "quality", None)
    frames[1].insert(2, "verdict", quality.verdict if quality else "")
    return frames


def _interval_statistics(intervals: Array) -> dict[str, float]:
    """Those for which there are enough intervals. A drifting rate does not inflate CV2 and LV."""
    values: dict[str, float] = {}
    if len(intervals) > 0:
        values |= {"mean_interval": intervals.mean(), "interval_cv": statistics.cv(intervals)}
    if len(intervals) > 1:
        values["interval_cv2"] = statistics.cv2(intervals)
        values["local_variation"] = statistics.lv(intervals)
    return values
