"""The manifest: a table that assigns files to cells, and gives other facts about each cell."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError, NwbcompError, warn
from nwbcomp.core.units import parse_unit, scale_to
from nwbcomp.io.cell import Cell
from nwbcomp.io.formats.detection import naming
from nwbcomp.io.formats.labels import tidy
from nwbcomp.io.formats.text_numbers import is_formula_error, is_missing, number
from nwbcomp.io.metadata import IDENTITY_KEYS, KEYS, SUBJECT_KEYS
from nwbcomp.io.nwb.pathless import Location, is_url, locate
from nwbcomp.io.sheets import SheetRow, check_names, key_of, may_be_sheet, read_sheet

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
# A correction without a unit is taken in its usual unit, unless the number is too small for that.
_CORRECTIONS = {"junction_potential": "mV", "holding_current": "pA", "bridge_balance": "MOhm"}
_CORRECTION_HEADER = re.compile(
    r"(.+?)(?:[\s_(\[/,]+(?:in[\s_]+)?([pnum\u03bck]?[va]|[kmg]?(?:ohms?|\u03a9))[)\]]?)?",
    re.IGNORECASE | re.DOTALL,
)
# Tools that turn ljp_mV into words make it Ljp M V, which must not be read as volts.
_PARTED_UNIT = re.compile(r"\b([pnumkg]) (v|a|ohms?)(?=\W*$)", re.IGNORECASE)
# These words in a header do not change which correction it names.
_FILLER_WORDS = {"correction", "value"}
# A header with one of these words, even misspelt, may be meant as the correction...
_TELLING_WORDS = {
    "junction_potential": ("junction", "jct", "ljp", "lpj", "jp", "vj"),
    "holding_current": ("holding", "hold", "ihold", "iholding", "bias", "ibias"),
    "bridge_balance": ("bridge", "bb", "rbridge"),
}
_TELLING_PARTS = re.compile("junc|ljp")
# ...unless it is about a gap junction or a holding potential.
_OTHER_WORDS = {
    "junction_potential": {"gap"},
    "holding_current": {"potential", "voltage", "mv", "v", "time", "chamber", "solution"},
}
_LEAST_LIKENESS = 0.8  # Two letters may be exchanged in a word of six.
_FAILED_LOOKUPS = "#N/A", "#NV"  # Users also type these to say that a value is unknown.
_LEAST_BARE_NUMBER = 0.1
# These columns have one value per cell. Any other column may differ from file to file.
_OF_THE_CELL = {*IDENTITY_KEYS, *SUBJECT_KEYS, *_CORRECTIONS, "electrode", "timezone"}
#: The separator between the values of a column that differs between a cell's files.
SEPARATOR = "; "


class CellFacts(NamedTuple):
    """The facts in a manifest that affect how a cell is read and compensated.

    Attributes
    ----------
    metadata, corrections : dict
        Texts under the keys of `io.metadata`, and quantities under the keys of `Corrections`.
    electrode : str or None
        The electrode that was in this cell, where its files hold several.
    """

    metadata: dict[str, str]
    corrections: dict[str, pq.Quantity]
    electrode: str | None


class _Claim(NamedTuple):
    """A `row` that covers a `file`. The `distance` is 0 for the file's row, 1 for its folder's."""

    distance: int
    row: SheetRow
    file: Location


def read_manifest(
    path: Path, expand: Callable[[Path], list[Path]], encoding: str | None = None
) -> list[Cell]:
    """Return a manifest's cells in order. `expand` must list the recordings in a folder."""
    with naming(f"The manifest {path}"):
        rows = _listing_rows(read_sheet(path, "manifest", _COLUMNS, encoding), path.parent)
        listed: dict[str, dict[Location, dict[str, str]]] = {
            row.required["cell"]: {} for row in rows
        }
        claims: dict[object, list[_Claim]] = {}
        for row in (row for row in rows if row.required["file"]):
            if is_url(row.required["file"]):
                remote = locate(row.required["file"])
                claims.setdefault(remote, []).append(_Claim(0, row, remote))
                continue
            place = _locate(row.required["file"], path.parent)
            for file in expand(place):
                claim = _Claim(len(file.parts) - len(place.parts), row, file)
                claims.setdefault(os.path.normcase(os.path.realpath(file)), []).append(claim)
        electrodes = {
            row.required["cell"]: text
            for row in rows
            for header, text in row.others.items()
            if key_of(header) == "electrode" and not is_missing(text)
        }
        for rivals in claims.values():
            for name, claim in _find_owners(rivals, electrodes).items():
                own = [one for one in rivals if one.row.required["cell"] == name]
                listed[name][claim.file] = _merge_rows(own)
    warn(f"The manifest {path}: {text}" for text in _unapplied_corrections(rows))
    return [Cell(name, path.parent, tuple(files), files, True) for name, files in listed.items()]


def is_manifest(path: Path) -> bool:
    """Return whether a file that was found in a folder is a manifest."""
    with suppress(NwbcompError, OSError):
        return may_be_sheet(path) and bool(read_sheet(path, "manifest", _COLUMNS))
    return False


def facts_of(cell: Cell) -> CellFacts:
    """Return the facts that a cell's rows agree on. Raise `InputError` if they must but do not."""
    stated: dict[str, dict[str, Any]] = {}
    for key, text, value in _known_cells(cell):
        stated.setdefault(key, {}).setdefault(text, value)
    for key, values in stated.items():
        if len(values) > 1 and key in _OF_THE_CELL:
            raise InputError(
                f"The manifest gives this cell more than one {key.replace('_', ' ')}: "
                f"{' and '.join(values)}. Give all of its files the same value."
            )
    agreed = {
        key: next(iter(values.values())) for key, values in stated.items() if len(values) == 1
    }
    metadata = {"cell_id": cell.name} if cell.is_named else {}
    metadata |= {key: value for key, value in agreed.items() if key in KEYS}
    corrections = {key: value for key, value in agreed.items() if key in _CORRECTIONS}
    return CellFacts(metadata, corrections, agreed.get("electrode"))


def is_of_the_cell(header: str) -> bool:
    """Return whether a column has one value for a whole cell, so that one row may give it."""
    key = key_of(header)
    return _ALIASES.get(key, key) in _OF_THE_CELL or bool(_find_correction(header))


def join_values(texts: Sequence[str]) -> str:
    """Join a column's distinct values. A mark such as NA is kept only if nothing else is given."""
    known = [text for text in texts if not is_missing(text)] or [text for text in texts if text]
    return SEPARATOR.join(dict.fromkeys(known))


def _listing_rows(rows: list[SheetRow], folder: Path) -> list[SheetRow]:
    """Return the rows that name a cell, having checked that the others are totals or remarks."""
    spellings: dict[str, str] = {}
    for line, required, others in rows:
        file, name = required["file"], required["cell"]
        exists = bool(file) and os.path.lexists(_locate(file, folder))
        if not name:
            if exists:
                raise InputError(
                    f"Line {line} gives no cell for the file {file!r}. Name the cell on every row."
                )
            _check_row_of_units(line, others)
            continue
        check_names(line, [file, name])
        if not exists and (file.startswith("#") or name.startswith("# ")):
            raise InputError(
                f"Line {line} has a # but is read as a row, and there is no file {file!r}. Delete "
                "the row, or put the comment in a single field that begins with # and a space."
            )
        if (twin := spellings.setdefault(name.casefold(), name)) != name:
            raise InputError(
                f"Line {line} names the cell {name!r}, and an earlier line names {twin!r}. Spell "
                "them alike if they are one cell, or else rename one of them."
            )
    if not spellings:
        raise InputError("The table lists no file. Add a row for each file.")
    return [row for row in rows if row.required["cell"]]


def _check_row_of_units(line: int, columns: dict[str, str]) -> None:
    """Refuse a unit in a row below a correction's header, unless the header implies that unit."""
    for header, text in columns.items():
        found, word = _find_correction(header), text.strip("()[]")
        if found and word.isalpha() and _is_unit_of(word, found[0]):
            name, unit = found
            if _unit(word, name) != _unit(unit, name):
                raise InputError(
                    f"Line {line} gives the column {header!r} the unit {word}. Put the unit in "
                    "the header, in brackets."
                )


def _find_owners(claims: list[_Claim], electrodes: dict[str, str]) -> dict[str, _Claim]:
    """Return the cells that a file belongs to: its nearest row's cell, or one per electrode."""
    owners: dict[str, _Claim] = {}
    for claim in sorted(claims, key=lambda one: one.distance):
        name = claim.row.required["cell"]
        for other, rival in owners.items():
            if len({electrodes.get(name), electrodes.get(other)} - {None}) == 2:
                continue
            if other != name and rival.distance == claim.distance:
                raise InputError(
                    f"Lines {rival.row.line} and {claim.row.line} assign {claim.file.name} to two "
                    f"cells, {other!r} and {name!r}. Correct one of the lines. If the file holds "
                    "both cells, name each cell's electrode in a column 'electrode'."
                )
            break
        else:
            owners[name] = claim
    return owners


def _merge_rows(claims: list[_Claim]) -> dict[str, str]:
    """Return a file's columns, each from the nearest of its rows that fills it."""
    columns = dict(claims[0].row.others)
    nearest: dict[str, _Claim] = {}
    for claim in sorted(claims, key=lambda one: one.distance):
        for header, text in (item for item in claim.row.others.items() if item[1]):
            first = nearest.setdefault(header, claim)
            columns[header] = first.row.others[header]
            if first.distance == claim.distance and text != columns[header]:
                raise InputError(
                    f"Lines {first.row.line} and {claim.row.line} give {claim.file.name} "
                    f"different values for {header}: {columns[header]!r} and {text!r}. Keep one "
                    "of the rows."
                )
    return columns


def _unapplied_corrections(rows: list[SheetRow]) -> Iterator[str]:
    """Yield a warning for each column or value that seems to be a correction and is not applied."""
    for header in rows[0].others:
        if _find_correction(header):
            if failed := [row for row in rows if row.others[header].upper() in _FAILED_LOOKUPS]:
                yield (
                    f"The column {header!r} has {failed[0].others[header]} on line "
                    f"{failed[0].line}, which is not applied. Enter a number, or leave the field "
                    "empty."
                )
        elif (name := _find_lookalike(header)) and any(row.others[header] for row in rows):
            usual = f"{name.replace('_', ' ')} ({_CORRECTIONS[name]})"
            yield f"The column {header!r} is not applied. To apply it, rename it {usual!r}."


def _find_correction(header: str) -> tuple[str, str] | None:
    """Return the correction that a header clearly names, and any unit that it gives."""
    if not (found := _CORRECTION_HEADER.fullmatch(_PARTED_UNIT.sub(r"\1\2", tidy(header)))):
        return None
    key = "_".join(word for word in key_of(found[1]).split("_") if word not in _FILLER_WORDS)
    return (name, found[2] or "") if (name := _ALIASES.get(key, key)) in _CORRECTIONS else None


def _find_lookalike(header: str) -> str | None:
    """Return the correction that a header resembles."""
    words = re.findall(r"[^\W\d_]+", key_of(header))
    for name, telling in _TELLING_WORDS.items():
        for word in words if _OTHER_WORDS.get(name, set()).isdisjoint(words) else ():
            # The first letter distinguishes "junction" from "function", and "bridge" from "fridge".
            alike = [one for one in (*telling, name.replace("_", "")) if one[0] == word[0]]
            is_part = name == "junction_potential" and _TELLING_PARTS.search(word)
            if is_part or get_close_matches(word, alike, cutoff=_LEAST_LIKENESS):
                return name
    return "junction_potential" if {"correction", "mv"} <= set(words) else None


def _known_cells(cell: Cell) -> Iterator[tuple[str, str, Any]]:
    """Yield the key, the text and the value of each filled field in a column that nwbcomp uses."""
    for header, text in (item for row in cell.columns.values() for item in row.items()):
        key, correction = _ALIASES.get(key_of(header), key_of(header)), _find_correction(header)
        is_broken = is_formula_error(text) and text.upper() not in _FAILED_LOOKUPS
        if is_broken and (correction or key == "electrode"):
            raise InputError(
                f"The manifest has {text} in its column {header!r}. Correct that formula."
            )
        if is_missing(text):
            continue
        if correction:
            name, unit = correction
            value = _quantity(text, unit, name)
            if name == "junction_potential" and "correction" in key and float(value) < 0:
                raise InputError(
                    f"The manifest's column {header!r} has {text}, which could be meant to be "
                    "added or to be subtracted. Rename the column 'junction potential'; its value "
                    "is then subtracted."
                )
            yield name, f"{float(value):g} {_CORRECTIONS[name]}", value
        elif key in KEYS or key == "electrode":
            yield key, repr(text), text


def _is_unit_of(word: str, name: str) -> bool:
    with suppress(InputError):
        return scale_to(_unit(word, name), parse_unit(_CORRECTIONS[name])) is not None
    return False


def _unit(word: str, name: str) -> pq.Quantity:
    usual = _CORRECTIONS[name]
    return parse_unit(usual if word.casefold() in (usual.casefold(), "") else word)


def _quantity(text: str, of_header: str, name: str) -> pq.Quantity:
    """Parse a number with either decimal mark, in its own unit or else in the header's unit."""
    digits = re.sub(r"[^\W\d_]+$", "", text)
    usual, unit = _CORRECTIONS[name], text.removeprefix(digits) or of_header
    values = {value for mark in ".," if (value := number(digits, mark)) is not None}
    if values and name != "holding_current" and unit.casefold() in ("", usual.casefold()):
        # No rig has values in the thousands, so 16.052 has decimals.
        values = {min(values, key=abs)}
    size = values.pop() if len(values) == 1 else np.nan
    is_clear = np.isfinite(size) and (unit or not 0 < abs(size) < _LEAST_BARE_NUMBER)
    if is_clear and _is_unit_of(unit, name):
        return (size * _unit(unit, name)).rescale(usual)
    hint = ", and avoid exactly three digits after a point or a comma" if len(values) > 1 else ""
    raise InputError(
        f"The manifest gives this cell the {name.replace('_', ' ')} {text!r}, which is not a "
        f"clear number of {usual}. Write it like 14.5 {usual}{hint}."
    )


def _locate(text: str, folder: Path) -> Path:
    """Return the file that a row names, whose path may follow another system's conventions."""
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
