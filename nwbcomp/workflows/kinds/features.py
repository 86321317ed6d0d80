"""The spikes of each sweep and the responses to steps, as four tables."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
import quantities as pq

from nwbcomp.analysis.shapes import onset_criterion
from nwbcomp.analysis.tables import COLUMNS, Tables, measure_sweeps
from nwbcomp.core.units import magnitude
from nwbcomp.io.destination import Destination
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.store.analysis import Analysis
from nwbcomp.io.tables import TableLayout
from nwbcomp.report.sections import Table
from nwbcomp.workflows.compensated import CompensatedFile
from nwbcomp.workflows.kinds.base import AnalysisKind

_TABLES = {
    "spikes": "Each spike's time and shape.",
    "sweeps": "Each sweep's firing, and how reliably its spikes were detected.",
    "steps": "The response to each step of current, with the Allen Institute's twelve features.",
    "cells": "Each cell's properties, from the steps in its sweeps that are not bad.",
}
_LABELS = {
    "sweep": ("", "The name of the sweep."),
    "electrode": ("", "The name of the electrode."),
    "verdict": ("", "What the independent checks say of the sweep's compensation."),
}
_PRINTED_SWEEP = {
    "sweep": ("sweep", ""),
    "verdict": ("verdict", ""),
    "steps": ("steps (pA)", ""),
    "spike_count": ("spikes", ""),
    "onset_mV": ("onset (mV)", ".1f"),
    "peak_mV": ("peak (mV)", ".1f"),
    "width_ms": ("width (ms)", ".2f"),
}
_PRINTED_CELL = {
    "rest_mV": "rest {:.1f} mV",
    "input_resistance_MOhm": "input resistance {:.0f} MOhm",
    "time_constant_ms": "time constant {:.1f} ms",
    "sag": "sag {:.0%}",
    "rheobase_pA": "rheobase {:.0f} pA",
    "fi_slope_Hz_per_pA": "f-I slope {:.3f} Hz/pA",
}


def analyze_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    in_place: bool = False,
    overwrite: bool = False,
    csv: str | os.PathLike[str] | None = None,
    run: str | None = None,
    threshold: pq.Quantity | None = None,
    criterion: pq.Quantity | None = None,
    **reading: object,
) -> Tables:
    """Measure the spikes and the responses to steps in a file's compensated sweeps.

    Parameters
    ----------
    source : path
        A compensated file. Any other recording is compensated first.
    output : path, optional
        An NWB file to write: the source with the tables added. Without this or `in_place`, the
        tables are only returned.
    in_place : bool
        Add the tables to the source itself.
    overwrite : bool
        Replace an existing output, or existing CSV files.
    csv : path, optional
        A folder in which to write each table as ``<name>_<table>.csv``.
    run : str, optional
        The stored compensation to use; by default the latest.
    threshold : Quantity, optional
        The voltage that a spike must exceed, in any unit; by default found from each sweep.
    criterion : Quantity, optional
        The dV/dt of a spike's onset, in any unit; by default 10 V/s.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Tables
        The DataFrames ``spikes``, ``sweeps``, ``steps`` and ``cells``. Each column's name ends in
        its unit.

    Warns
    -----
    NwbcompWarning
        If the compensation of any sweep is doubtful or bad.

    Examples
    --------
    >>> tables = nwbcomp.analyze_file("cell.nwb", sweeps="step_0,step_5")
    >>> tables.steps[["sweep", "amplitude_pA", "spike_count"]].round()
        sweep  amplitude_pA  spike_count
    0  step_0        -200.0            0
    1  step_5         500.0           22
    """
    destination = Destination(output, in_place, overwrite) if output or in_place else None
    paths = KIND.csv_paths(None if csv is None else Path(csv), Path(source), destination, overwrite)
    settings, options = _settings(threshold, criterion), ReadOptions.of(**reading)
    found = KIND.run(source, destination, settings, paths, overwrite, run=run, reading=options)
    return found.results[0]


def _settings(threshold: pq.Quantity | None, criterion: pq.Quantity | None) -> dict[str, float]:
    """In SI units. An automatic threshold is left out."""
    fixed = {} if threshold is None else {"threshold": magnitude(threshold, pq.V, "threshold")}
    return {**fixed, "criterion": onset_criterion(criterion)}


def _measure(file: CompensatedFile, settings: Mapping[str, float]) -> Iterator[Analysis]:
    tables = measure_sweeps(file.each_result(), settings.get("threshold"), settings["criterion"])
    for verdict in ("bad", "doubtful"):
        if count := int((tables.sweeps["verdict"] == verdict).sum()):
            file.warnings.append(
                f"the compensation of {count} of {len(tables.sweeps)} sweeps is {verdict}, and so "
                "are their voltages here. The report says why."
            )
    yield Analysis(settings, tables=tables._asdict())


def _text(tables: Tables) -> Iterator[str | Table]:
    shapes = tables.spikes.groupby("sweep")[["onset_mV", "peak_mV", "width_ms"]].median()
    amplitudes = tables.steps.groupby("sweep")["amplitude_pA"]
    steps = {name: ", ".join(f"{pA:.0f}" for pA in values) for name, values in amplitudes}
    sweeps = tables.sweeps.join(shapes, on="sweep").assign(steps=tables.sweeps["sweep"].map(steps))
    yield Table.of(sweeps, {k: v for k, v in _PRINTED_SWEEP.items() if sweeps[k].notna().any()})
    for cell in tables.cells.to_dict("records"):
        known = [text.format(cell[k]) for k, text in _PRINTED_CELL.items() if pd.notna(cell[k])]
        yield f"\n{cell['electrode']}: {', '.join(known)}"


KIND = AnalysisKind(
    name="features",
    version=1,
    description="Spikes and responses to steps, measured on the compensated traces.",
    tables={name: TableLayout(text, _LABELS | {**COLUMNS[name]}) for name, text in _TABLES.items()},
    settings=_settings,
    measure=_measure,
    restore=lambda analysis: Tables(**analysis.tables).readable(),
    frames=Tables._asdict,
    text=_text,
)
