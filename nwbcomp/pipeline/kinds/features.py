"""Spikes, sweeps, steps and cells with their quality control, as four tables."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.columns import label_of, unit_of
from nwbcomp.analysis.criteria import PRESETS, Criteria
from nwbcomp.analysis.shapes import onset_criterion
from nwbcomp.analysis.sweep_features import SpikeSettings, as_result, measure_each
from nwbcomp.analysis.tables import COLUMNS, SweepContext, Tables, join_sweeps, labels_of
from nwbcomp.core.causes import UNREVEALING
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Compensation
from nwbcomp.core.units import magnitude
from nwbcomp.io.criteria import read_criteria
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.analysis import CELL_NAME, FEATURES_VERSION, Analysis
from nwbcomp.io.nwb.nodes import FEATURES
from nwbcomp.io.nwb.spike_tables import Observations
from nwbcomp.io.tables import TableLayout
from nwbcomp.pipeline.compensated_file import CompensatedFile
from nwbcomp.pipeline.conditions import (
    ABOUT_CONDITION,
    CONDITION,
    add_conditions,
    find_condition,
    find_conditions,
    name_column,
)
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.report.cell import label_cell
from nwbcomp.report.sections import Table, as_sentence

_TABLES = {
    "spikes": "The time and shape of each spike, with a row for each spike.",
    "sweeps": "The protocol, resting potential, firing and quality control of each sweep.",
    "steps": "The response to each step of current, with the Allen Institute's twelve features.",
    "cells": "The electrophysiological properties and quality control of each cell.",
}
_ABOUT_CELL = "The cell's name, taken from the manifest, or else from its folder or file."
_PRINTED_SWEEP = {
    "sweep": ("sweep", ""),
    "protocol": ("protocol", ""),
    "verdict": ("verdict", ""),
    "steps": ("steps (pA)", ""),
    "spike_count": ("spikes", ""),
    "threshold_voltage_mV": ("threshold (mV)", ".1f"),
    "peak_mV": ("peak (mV)", ".1f"),
    "half_width_from_threshold_ms": ("half-width (ms)", ".2f"),
    "qc_reasons": ("why it failed", ""),
}
_PRINTED_CELL = {
    "rest_mV": "rest {:.1f} mV",
    "held_potential_mV": "held at {:.1f} mV",
    "input_resistance_MOhm": "input resistance {:.0f} MOhm",
    "time_constant_ms": "time constant {:.1f} ms",
    "sag": "sag {:.0%}",
    "rheobase_pA": "rheobase {:.0f} pA",
    "fi_slope_Hz_per_pA": "f-I slope {:.3f} Hz/pA",
    "access_resistance_MOhm": "access resistance {:.1f} MOhm",
}


def describe_columns(condition: str | None = None) -> pd.DataFrame:
    """Return the data dictionary: each column's ``table``, name, ``unit`` and ``definition``."""
    labels = {"cell": ("", _ABOUT_CELL)} | ({condition: ("", ABOUT_CONDITION)} if condition else {})
    rows = [
        (table, label_of(name, columns), unit_of(name, columns), text)
        for table, columns in COLUMNS.items()
        for name, (_, text) in {**labels, **columns}.items()
    ]
    return pd.DataFrame(rows, columns=["table", "column", "unit", "definition"])


def condition_column(tables: Tables) -> str | None:
    """Return the name of the tables' column of conditions, which follows ``cell``, if any."""
    name = tables.cells.columns[1]
    return None if name in labels_of("cells") else name


def _settings(
    threshold: pq.Quantity | None,
    criterion: pq.Quantity | None,
    restore_spikes: bool = False,
    qc: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    condition: str | None = None,
) -> dict[str, Any]:
    """Return the settings in SI units, except the criteria. An automatic threshold is omitted."""
    fixed = {} if threshold is None else {"threshold": magnitude(threshold, pq.V, "threshold")}
    qc = {"preset": qc} if isinstance(qc, str) and qc.lower() in PRESETS else qc
    criteria = read_criteria(qc) if isinstance(qc, str | os.PathLike) else Criteria.of(qc or {})
    chosen = {"restore_spikes": bool(restore_spikes), "qc": asdict(criteria)}
    chosen |= {CONDITION: condition} if condition else {}
    return {**fixed, "criterion": onset_criterion(criterion), **chosen}


def _measure(file: CompensatedFile, settings: Mapping[str, Any]) -> Iterator[Analysis]:
    spikes = SpikeSettings(
        settings.get("threshold"), settings["criterion"], settings["restore_spikes"]
    )
    header = settings.get(CONDITION) and find_condition(settings[CONDITION], file.manifest)
    context = _context(file, header)
    results = chain(file.each_result(), _uncompensated(file))
    readings = [(one, result.electrode.rate) for result, one in measure_each(results, spikes)]
    measured = [one for one, _ in readings]
    tables = join_sweeps(measured, Criteria(**settings["qc"]), context)
    if header:
        tables = add_conditions(tables, context, file.run.recipe.membrane_tests)
    for verdict in ("bad", "doubtful"):
        if count := int((tables.sweeps["verdict"] == verdict).sum()):
            file.warnings.append(
                f"The compensation of {count} of {len(tables.sweeps)} sweeps is {verdict}, so the "
                "voltages measured in them may be wrong. The report says why."
            )
    parameters = {
        "manifest": dict(file.manifest),
        CONDITION: header,
        "skipped": [asdict(s) | {CONDITION: context.condition_of(s.name)} for s in context.skipped],
    }
    used = [name for name in tables.sweeps["sweep"] if not context.excuse_of(name)]
    recorded = {one.row["sweep"]: one.recorded for one in measured}
    resolution = 1 / max(rate for _, rate in readings)
    file.observations = Observations(*tables[:3], recorded, used, resolution)
    yield Analysis(settings, parameters, tables=tables._asdict(), sweeps=used)


def _uncompensated(file: CompensatedFile) -> Iterator[Compensation]:
    """Yield the raw sweeps of each electrode that could not be estimated, such as a lone ramp."""
    measured = {record.electrode_name for record in file.run.sweeps if record.trace}
    selected = {skip.name for skip in file.skipped if skip.cause in UNREVEALING}
    for record in file.run.sweeps:
        if record.name in selected and record.electrode_name not in measured and record.inputs:
            result = as_result(file.run.raw(record.inputs), file.run.recipe, np.nan)
            yield replace(result, name=record.name, electrode_name=record.electrode_name)


def _context(file: CompensatedFile, header: str | None) -> SweepContext:
    """Return the exclusions, conditions and skipped sweeps, including any that the run omitted."""
    reading = replace(file.run.reading, sweeps=None, electrodes=None)
    with open_recording(file.run.file.source, reading) as recording:
        matched, sweeps = file.run.match(recording.all_sweeps), recording.all_sweeps
    is_selected = file.reading.sweeps is not None or file.reading.electrodes is not None
    reason = f"The run {file.run.name!r} left it out. Compensate the whole file to use this sweep."
    known = set(matched.values())
    others = [] if is_selected else [s for s in sweeps if s not in known and not s.skip_reason]
    skipped = [*file.skipped, *(Skipped(reason, s.name, s.electrode) for s in others)]
    named = matched | {sweep.name: sweep for sweep in others}
    conditions = find_conditions(file, header, named) if header else {}
    return SweepContext(file.excluded, skipped, conditions)


def _restore(analysis: Analysis) -> Tables:
    """Return the tables, each starting with the cell's name and then any condition."""
    tables, facts = Tables(**analysis.tables).readable(), analysis.parameters
    for frame in tables:
        if header := facts.get(CONDITION):
            frame.insert(0, name_column(header, facts["manifest"]), frame.pop(CONDITION))
        frame.insert(0, "cell", facts.get(CELL_NAME, ""))
    return tables


def _text(tables: Tables) -> Iterator[str | Table]:
    shapes = tables.spikes.groupby("sweep")[
        [k for k in _PRINTED_SWEEP if k.endswith(("mV", "ms"))]
    ].median()
    amplitudes = tables.steps.groupby("sweep")["amplitude_pA"]
    steps = {name: ", ".join(f"{pA:.0f}" for pA in values) for name, values in amplitudes}
    sweeps = tables.sweeps.join(shapes, on="sweep").assign(steps=tables.sweeps["sweep"].map(steps))
    formats = {k: v for k, v in _PRINTED_SWEEP.items() if sweeps[k].notna().any()}
    condition = condition_column(tables)
    yield Table.of(sweeps, ({condition: (condition, "")} if condition else {}) | formats)
    for cell in tables.cells.to_dict("records"):
        known = [text.format(cell[k]) for k, text in _PRINTED_CELL.items() if pd.notna(cell[k])]
        yield f"\n{label_cell(cell, condition)}: {', '.join(known)}"
        yield _word_outcome(cell)


def _word_outcome(cell: Mapping[str, Any]) -> str:
    text = f"The cell passed quality control, as did {cell['passed_sweep_count']} of its sweeps."
    if not cell["qc_passed"]:
        text = f"The cell failed quality control. {as_sentence(cell['qc_reasons'])}"
    return f"{text} Note: {as_sentence(cell['qc_notes'])}" if cell["qc_notes"] else text


KIND = AnalysisKind(
    name=FEATURES,
    version=FEATURES_VERSION,
    description=(
        "The features of spikes, sweeps, current steps and cells, measured on the compensated "
        "voltage."
    ),
    tables={
        name: TableLayout(text, {**COLUMNS[name], CONDITION: ("", ABOUT_CONDITION)})
        for name, text in _TABLES.items()
    },
    settings=_settings,
    measure=_measure,
    restore=_restore,
    frames=Tables._asdict,
    text=_text,
    lists_every_sweep=True,
    dictionary=lambda tables: describe_columns(condition_column(tables)),
)
