"""A table that says which files are of which cell, and what else is known of each."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.core.units import parse_unit, scale_to
from nwbcomp.io.cell import Cell
from nwbcomp.io.formats.detection import naming
from nwbcomp.io.formats.text_numbers import is_missing, number
from nwbcomp.io.metadata import IDENTITY_KEYS, KEYS, SUBJECT_KEYS
from nwbcomp.io.sheets import key_of, read_sheet

_COLUMNS = {
    "file": ("file", "files", "file_name", "filename", "path", "file_path"),
    "cell": ("cell", "cell_name", "cell_id", "cells"),
}
_ALIASES = {
    "subject": "subject_id",
    "animal": "subject_id",
    "animal_id": "subject_id",
    "ljp": "junction_potential",
    "liquid_junction_potential": "junction_potential",
}
# Each correction's usual unit. A number without one is in that, unless it is too small to be.
_CORRECTIONS = {"junction_potential": "mV", "holding_current": "pA", "bridge_balance": "MOhm"}
_CORRECTION_HEADER = re.compile(
    r"(.+?)(?:[\s_(\[/,]+(?:in[\s_]+)?([pnum\xb5\u03bck]?[va]|[kmg]?(?:ohms?|\u03a9))[)\]]?)?",
    re.IGNORECASE | re.DOTALL,
)
# Tools that turn ljp_mV into words make it Ljp M V, which must not be read as volts.
_PARTED_UNIT = re.compile(r"\b([pnumkg]) (v|a|ohms?)(?=\W*$)", re.IGNORECASE)
_LEAST_BARE_NUMBER = 0.1
# A cell has one of each of these. Any other column may differ from file to file.
_OF_THE_CELL = {*IDENTITY_KEYS, *SUBJECT_KEYS, *_CORRECTIONS, "electrode", "timezone"}
_LARGEST_MANIFEST_BYTES = 1_000_000  # A larger table in a folder is taken for a recording unread.


class CellFacts(NamedTuple):
    """What a manifest's columns mean for reading and compensating a cell.

    Attributes
    ----------
    metadata, corrections : dict
        Text under the keys of `io.metadata`, and quantities under those of `Corrections`.
    electrode : str or None
        Which of its files' electrodes was in the cell.
    """

    metadata: dict[str, str]
    corrections: dict[str, pq.Quantity]
    electrode: str | None


def read_manifest(
    path: Path, expand: Callable[[Path], list[Path]], encoding: str | None = None
) -> list[Cell]:
    """The cells in the order of their first rows. `expand` gives the recordings in a folder."""
    listed: dict[str, dict[Path, dict[str, str]]] = {}
    with naming(f"the manifest {path}"):
        for line, required, others in read_sheet(path, _COLUMNS, encoding):
            file, name = required["file"], required["cell"]
            if not name and not (file and _locate(file, path.parent).exists()):
                continue  # A total, or a remark.
            if not name:
                raise InputError(f"line {line} gives {file!r} no cell. Fill that in on every row.")
            twin = next((one for one in listed if one.casefold() == name.casefold()), name)
            if twin != name:
                raise InputError(
                    f"line {line} has the cell {name!r}, and an earlier one {twin!r}. Spell them "
                    "alike if they are one cell, and otherwise rename one."
                )
            files = listed.setdefault(name, {})
            for found in expand(_locate(file, path.parent)) if file else ():
                files.setdefault(found, others)
        if not listed:
            raise InputError("it lists no file. Add a row for each.")
    return [Cell(name, path.parent, tuple(files), files, True) for name, files in listed.items()]


def is_manifest(path: Path) -> bool:
    """Whether a file that was found in a folder is such a table."""
    with suppress(NwbcompError, OSError):
        is_table = path.suffix.lower() in (".csv", ".tsv")
        is_small = path.stat().st_size < _LARGEST_MANIFEST_BYTES
        return is_table and is_small and bool(read_sheet(path, _COLUMNS))
    return False


def facts_of(cell: Cell) -> CellFacts:
    """What the rows of a cell's files agree on. Raises `InputError` where they must and do not."""
    stated: dict[str, dict[str, Any]] = {}
    for key, text, value in _known_cells(cell):
        stated.setdefault(key, {}).setdefault(text, value)
    for key, values in stated.items():
        if len(values) > 1 and key in _OF_THE_CELL:
            raise InputError(
                f"the manifest gives it the {key.replace('_', ' ')} {' and '.join(values)}. "
                "Give all its files the same."
            )
    agreed = {
        key: next(iter(values.values())) for key, values in stated.items() if len(values) == 1
    }
    metadata = {"cell_id": cell.name} if cell.is_named else {}
    metadata |= {key: value for key, value in agreed.items() if key in KEYS}
    corrections = {key: value for key, value in agreed.items() if key in _CORRECTIONS}
    return CellFacts(metadata, corrections, agreed.get("electrode"))


def _known_cells(cell: Cell) -> Iterator[tuple[str, str, Any]]:
    """For each filled cell of a column that means something here: its key, spelling and value."""
    for header, text in (item for row in cell.columns.values() for item in row.items()):
        if is_missing(text):
            continue
        key = _ALIASES.get(key_of(header), key_of(header))
        if key in KEYS or key == "electrode":
            yield key, repr(text), text
            continue
        found = _CORRECTION_HEADER.fullmatch(_PARTED_UNIT.sub(r"\1\2", header))
        name = found and _ALIASES.get(key_of(found[1]), key_of(found[1]))
        if found and name in _CORRECTIONS:
            value = _quantity(text, found[2] or "", name)
            yield name, f"{float(value):g} {_CORRECTIONS[name]}", value


def _is_unit_of(word: str, name: str) -> bool:
    with suppress(InputError):
        return scale_to(_unit(word, name), parse_unit(_CORRECTIONS[name])) is not None
    return False


def _unit(word: str, name: str) -> pq.Quantity:
    usual = _CORRECTIONS[name]
    return parse_unit(usual if word.casefold() in (usual.casefold(), "") else word)


def _quantity(text: str, of_header: str, name: str) -> pq.Quantity:
    """A number with either decimal mark, in its own unit or its header's."""
    digits = re.sub(r"[^\W\d_]+$", "", text)
    usual, unit = _CORRECTIONS[name], text.removeprefix(digits) or of_header
    values = {value for mark in ".," if (value := number(digits, mark)) is not None}
    size = values.pop() if len(values) == 1 else np.nan
    is_clear = np.isfinite(size) and (unit or not 0 < abs(size) < _LEAST_BARE_NUMBER)
    if is_clear and _is_unit_of(unit, name):
        return (size * _unit(unit, name)).rescale(usual)
    raise InputError(
        f"the manifest gives it the {name.replace('_', ' ')} {text!r}, which is no clear number "
        f"of {usual}. Write it like 14.5 {usual}."
    )


def _locate(text: str, folder: Path) -> Path:
    """The file that a cell names, which may have been typed on a system with other conventions."""
    if os.path.lexists(folder / text):
        return folder / text
    path = folder
    for part in Path(text.replace("\\", "/")).parts:
        found = []
        if not os.path.lexists(path / part):
            with suppress(OSError):
                found = [one for one in path.iterdir() if _folded(one.name) == _folded(part)]
        path = found[0] if len(found) == 1 else path / part
    return path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
