"""The spikes and features of a file's compensated sweeps, stored in it and exported as CSV."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import quantities as pq

from nwbcomp.analysis.shapes import onset_criterion
from nwbcomp.analysis.tables import COLUMNS, Tables, measure_sweeps
from nwbcomp.core.errors import FileError, NwbcompWarning
from nwbcomp.core.result import Compensation
from nwbcomp.core.units import magnitude
from nwbcomp.io.destination import Destination
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.store.analysis import Analysis, Table
from nwbcomp.io.tables import write_csv
from nwbcomp.workflows.compensated import CompensatedFile, open_compensated
from nwbcomp.workflows.files import Progress

KIND, VERSION = "features", 1

_TABLES = {
    "spikes": "Each spike's time and shape.",
    "sweeps": "Each sweep's firing, and how reliably its spikes were detected.",
    "steps": "The response to each step of current, with the Allen Institute's twelve features.",
    "cells": "Each cell's properties, from the steps in its sweeps that are not bad.",
}
_LABELS = {
    "sweep": "The name of the sweep.",
    "electrode": "The name of the electrode.",
    "verdict": "What the independent checks say of the sweep's compensation.",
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
    in_place, overwrite : bool
        As for `compensate_file`.
    csv : path, optional
        A folder in which to write each table as ``<name>_<table>.csv``.
    run : str, optional
        The stored compensation to use; by default the latest.
    threshold, criterion : Quantity, optional
        As for `analysis.detect_spikes` and `analysis.spike_shapes`.
    **reading
        As for `read`: ``sweeps``, ``electrodes`` and so on.

    Returns
    -------
    Tables
        The DataFrames ``spikes``, ``sweeps``, ``steps`` and ``cells``.

    Warns
    -----
    NwbcompWarning
        If the compensation of any sweep is doubtful or bad.
    """
    destination = Destination(output, in_place, overwrite) if output or in_place else None
    paths = csv_paths(Path(source), None if csv is None else Path(csv), overwrite)
    settings = settings_of(threshold, criterion)
    tables, _ = measure_file(Path(source), destination, settings, run, ReadOptions.of(**reading))
    export(tables, paths, overwrite)
    return tables


def settings_of(threshold: pq.Quantity | None, criterion: pq.Quantity | None) -> dict[str, float]:
    """The user's choices in SI units, as they are stored. An automatic threshold is left out."""
    fixed = {} if threshold is None else {"threshold": magnitude(threshold, pq.V, "threshold")}
    return {**fixed, "criterion": onset_criterion(criterion)}


def measure_file(
    source: Path,
    destination: Destination | None,
    settings: dict[str, float],
    run: str | None,
    reading: ReadOptions,
    progress: Progress = lambda done, total: None,
) -> tuple[Tables, Path]:
    """The tables in customary units, and the file that holds them if there is a `destination`."""
    with open_compensated(source, destination, run=run, reading=reading, progress=progress) as file:
        sweeps = _reporting(file, progress)
        tables = measure_sweeps(sweeps, settings.get("threshold"), settings["criterion"])
        if destination is not None:
            file.add(_analysis(tables, settings))
    for verdict in ("bad", "doubtful"):
        if count := int((tables.sweeps["verdict"] == verdict).sum()):
            message = (
                f"the compensation of {count} of {len(tables.sweeps)} sweeps is {verdict}, and so "
                "are their voltages here. The report says why."
            )
            warnings.warn(message, NwbcompWarning, stacklevel=3)
    return tables.readable(), file.path


def csv_paths(source: Path, folder: Path | None, overwrite: bool) -> dict[str, Path]:
    """Where each table goes. Whatever is in the way is refused before any work is done."""
    if folder is None:
        return {}
    if folder.is_file() or (folder.suffix.lower() == ".csv" and not folder.is_dir()):
        raise FileError(f"{folder} names a file, and there are four tables. Name a folder.")
    paths = {name: folder / f"{source.stem}_{name}.csv" for name in Tables._fields}
    if not overwrite and (taken := [path for path in paths.values() if path.exists()]):
        raise FileError(f"{taken[0]} exists already. Name another folder, or pass --overwrite.")
    return paths


def export(tables: Tables, paths: dict[str, Path], overwrite: bool) -> None:
    """Write the tables that `paths` names."""
    for name, path in paths.items():
        write_csv(getattr(tables, name), path, overwrite)


def _reporting(file: CompensatedFile, progress: Progress) -> Iterator[Compensation]:
    for index in range(len(file.results)):
        yield file.results[index]
        progress(index + 1, len(file.results))


def _analysis(tables: Tables, settings: dict[str, float]) -> Analysis:
    stored = {
        name: Table(
            frame,
            _TABLES[name],
            {column: unit for column, (unit, _) in COLUMNS[name].items()},
            _LABELS | {column: text for column, (_, text) in COLUMNS[name].items()},
        )
        for name, frame in tables._asdict().items()
    }
    description = "Spikes and responses to steps, measured on the compensated traces."
    return Analysis(KIND, description, VERSION, settings, tables=stored)
