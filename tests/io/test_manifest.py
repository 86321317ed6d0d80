"""Manifests as spreadsheets save them."""

import csv
import io

import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp import FileError, InputError, NwbcompError
from nwbcomp.io.manifest import facts_of, read_manifest

ROWS = [
    ["file", "cell", "Genotyp", "junction potential (mV)"],
    ["day 1/a.abf", "007", "Größe; +/-, x", "14.5"],
    ["day 1/b.abf", "007", "", "14.5"],
    ["c.abf", "Zelle ü", "=1+1", ""],
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manifest")
    (folder / "day 1").mkdir()
    for row in ROWS[1:]:
        (folder / row[0]).touch()
    return folder


def saved(rows=ROWS, delimiter=",", ending="\n"):
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=ending).writerows(rows)
    return text.getvalue()


def read(folder, text, encoding="utf-8"):
    (folder / "cells.csv").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return read_manifest(folder / "cells.csv", lambda path: [path])


def assert_as_written(cells, folder):
    assert [(cell.name, cell.files) for cell in cells] == [
        ("007", (folder / "day 1/a.abf", folder / "day 1/b.abf")),
        ("Zelle ü", (folder / "c.abf",)),
    ]
    assert cells[0].columns[cells[0].files[0]]["Genotyp"] == "Größe; +/-, x"
    assert facts_of(cells[0]).corrections == {"junction_potential": 14.5 * pq.mV}
    assert facts_of(cells[1]) == ({"cell_id": "Zelle ü"}, {}, None)


@given(
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["", "sep=;\n", "Cells of March\n\n"]),
)
def test_separators_line_ends_encodings_and_titles(folder, delimiter, ending, encoding, title):
    padded = [[*row, "", ""] for row in (*ROWS, [""] * 4)]
    assert_as_written(read(folder, title + saved(padded, delimiter, ending), encoding), folder)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("file;cell", " File Name ;Cell ID"),
        ("day 1/a.abf", "DAY 1\\a.ABF"),
        ("14.5", "14,5"),
        ("junction potential (mV)", "LJP"),
        ("junction potential (mV)", "junction_potential_mV"),
        ("junction potential (mV)", "Junction Potential M V"),
        ("=1+1;", "=1+1;\nTotal;;;29"),
        ("007", '="007"'),
        ("ü", "u\N{COMBINING DIAERESIS}"),
        ("=1+1;", "=1+1;#N/A"),
    ],
)
def test_other_spellings(folder, old, new):
    assert_as_written(read(folder, saved(delimiter=";").replace(old, new)), folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,cell\na.abf,1", "no row names the columns file and cell"),
        ("file,cell\na.abf,1\nc.abf,", "line 3 gives 'c.abf' no cell"),
        ("file,cell\na.abf,C1\nb.abf,c1", "'c1', and an earlier one 'C1'"),
        ("file,cell,sex,Sex\na.abf,1,F,M", "2 columns are headed 'sex'"),
        ("file,cell\na,b.abf,1", "line 2 has 3 cells"),
        ('file,cell\n"a.abf,1\nb.abf,2', "not closed"),
        ("file,cell\n", "lists no file"),
    ],
)
def test_what_is_ambiguous_is_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(folder, text)


def test_a_workbook_is_named(folder):
    with pytest.raises(FileError, match="Save the sheet as CSV"):
        read(folder, b"PK\x03\x04")


@pytest.mark.parametrize(
    ("header", "first", "second", "message"),
    [
        ("Subject", "m1", "m2", "subject id 'm1' and 'm2'"),
        ("LJP", "14", "0.012 V", "14 mV and 12 mV"),
        ("LJP", "0.014", "", "no clear number of mV"),
        ("holding current", "-50 mV", "", "no clear number of pA"),
    ],
)
def test_a_cell_has_one_subject_and_clear_numbers(folder, header, first, second, message):
    (cell,) = read(folder, f"file,cell,{header}\na,1,{first}\nb,1,{second}")
    with pytest.raises(InputError, match=message):
        facts_of(cell)


@given(st.lists(st.tuples(st.integers(0, 120), st.binary(max_size=3)), max_size=6))
def test_a_damaged_manifest_gives_cells_or_a_clear_error(folder, changes):
    content = bytearray(saved().encode())
    for place, new in changes:
        content[place : place + 1] = new
    try:
        cells = read(folder, bytes(content))
        facts = list(map(facts_of, cells))
    except NwbcompError:
        return
    assert [fact.metadata["cell_id"] for fact in facts] == [cell.name for cell in cells]
