"""Manifests as spreadsheets save them."""

import csv
import io
import re

import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp import FileError, InputError, NwbcompError, NwbcompWarning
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
    return read_manifest(folder / "cells.csv", expand)


def expand(path):
    return sorted(path.iterdir()) if path.is_dir() else [path]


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
        (" (mV)", "\N{FULLWIDTH LEFT PARENTHESIS}mV\N{FULLWIDTH RIGHT PARENTHESIS}"),
        (" (mV)", "\n;;;mV"),
        ("007", '="007"'),
        ("ü", "u\N{COMBINING DIAERESIS}"),
        ("=1+1;", "=1+1;n/a"),
        ("=1+1;", "=1+1;\n# checked on Monday"),
        ("junction potential (mV)", "LJP correction (mV)"),
    ],
)
def test_other_spellings(folder, old, new):
    assert_as_written(read(folder, saved(delimiter=";").replace(old, new)), folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,cell\na.abf,1", "No row names the columns file and cell"),
        ("file,cell\na.abf,1\nc.abf,", "Line 3 gives no cell for the file 'c.abf'"),
        ("file,cell\na.abf,C1\nb.abf,c1", "'c1', and an earlier line names 'C1'"),
        ("file,cell,sex,Sex\na.abf,1,F,M", "2 columns have the header 'sex'"),
        ("file,cell\na,b.abf,1", "Line 2 has 3 cells"),
        ('file,cell\n"a.abf,1\nb.abf,2', "not closed"),
        ('file,cell,x\na.abf,1,"big\nb.abf,2,"small', "on line 2 is not closed"),
        ("file,cell\n#c.abf,1", "Line 2 has a # but is read as a row"),
        ("cell,file\n# Monday, by AB", "Line 2 has a # but is read as a row"),
        ("cell,file\n#REF!,c.abf", "Line 2 has #REF! in place of a name"),
        ("file,cell\nc.abf,1\nday 1/../c.abf,2", "Lines 2 and 3 assign c.abf to two cells"),
        ("file,cell,electrode\nday 1,1,a\nday 1,2,a", "assign a.abf to two cells, '1' and '2'"),
        ("file,cell,electrode\nc.abf,1,a\nc.abf,2,", "assign c.abf to two cells"),
        ("file,cell,drug\nc.abf,1,TTX\nc.abf,1,ZD", "for drug: 'TTX' and 'ZD'"),
        ("file,cell,holding current\n,,nA\nc.abf,1,0.2", "Put the unit in the header"),
        ("file,cell\n", "lists no file"),
    ],
)
def test_what_is_ambiguous_is_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(folder, text)


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"])
def test_a_workbook_that_cannot_be_read_is_named(folder, start):
    with pytest.raises(FileError, match=r"workbook.*as CSV"):
        read(folder, start)


def test_a_name_may_begin_with_a_hash(folder):
    cells = read(folder, "cell,file\n#3,c.abf\n# a remark\n#4,day 1")
    assert [(cell.name, len(cell.files)) for cell in cells] == [("#3", 1), ("#4", 2)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_files_own_row_outranks_its_folders(folder, order):
    rows = ["day 1,c1,none,F,", "day 1/b.abf,c1,TTX,,14"][::order]
    (cell,) = read(folder, "\n".join(["file,cell,drug,sex,LJP", *rows]))
    assert {file.name: list(row.values()) for file, row in cell.columns.items()} == {
        "a.abf": ["none", "F", ""],
        "b.abf": ["TTX", "F", "14"],
    }
    cells = read(folder, "\n".join(["file,cell", *["day 1,c1", "day 1/b.abf,c2"][::order]]))
    files = {cell.name: [file.name for file in cell.files] for cell in cells}
    assert files == {"c1": ["a.abf"], "c2": ["b.abf"]}


def test_a_file_serves_a_cell_for_each_electrode(folder):
    cells = read(folder, "file,cell,electrode\nc.abf,1,a\nc.abf,2,b\nday 1,1,\nday 1,2,")
    assert [(len(cell.files), facts_of(cell).electrode) for cell in cells] == [(3, "a"), (3, "b")]


@pytest.mark.parametrize(
    ("header", "text"),
    [
        ("junction potentail", "14"),
        ("Juntcion potential (mV)", "14"),
        ("liquidjunctionpotential", "14"),
        ("LJP corrected", "yes"),
        *((header, "14") for header in ("junc. pot.", "LJPcorr", "Vj (mV)", "Vm correction (mV)")),
        ("LJP (millivolts)", "14"),
        ("LJP", "#N/A"),
        ("I_hold (pA)", "-50"),
        ("holdng current", "-50"),
        ("Bias", "-50"),
        ("Brdige", "12"),
    ],
)
def test_a_correction_that_is_not_applied_is_named(folder, header, text):
    with pytest.warns(NwbcompWarning, match=f"{re.escape(header)}.* not applied"):
        (cell,) = read(folder, f"file,cell,{header}\nc.abf,1,{text}")
    assert not facts_of(cell).corrections


def test_other_columns_are_not_taken_for_corrections(folder):
    header = "threshold,holding potential (mV),gap junction,function,fridge,housing,age"
    (cell,) = read(folder, f"file,cell,{header}\nc.abf,1,1,2,3,4,5,6,7")
    assert not facts_of(cell).corrections


def test_a_unit_in_the_header(folder):
    (cell,) = read(folder, "file,cell,holding current (\N{MICRO SIGN}A)\nc.abf,1,0.0002")
    assert float(facts_of(cell).corrections["holding_current"]) == pytest.approx(200)


def test_three_decimals_are_not_thousands_of_millivolts(folder):
    (cell,) = read(folder, "file,cell,LJP\nc.abf,1,16.052")
    assert facts_of(cell).corrections == {"junction_potential": 16.052 * pq.mV}


@pytest.mark.parametrize(
    ("header", "first", "second", "message"),
    [
        ("Subject", "m1", "m2", "subject id: 'm1' and 'm2'"),
        ("LJP", "14", "0.012 V", "14 mV and 12 mV"),
        ("LJP", "0.014", "", "not a clear number of mV"),
        ("LJP", "14", "#REF!", "#REF! in its column 'LJP'"),
        ("bridge balance", "#DIV/0!", "", "#DIV/0! in its column"),
        ("electrode", "#NAME?", "", "in its column 'electrode'"),
        ("LJP correction", "-14", "", "added or to be subtracted"),
        ("holding current", "1.250", "", "not a clear number of pA"),
        ("holding current", "-50 mV", "", "not a clear number of pA"),
    ],
)
def test_a_cell_has_one_subject_and_clear_numbers(folder, header, first, second, message):
    (cell,) = read(folder, f"file,cell,{header}\na,1,{first}\nb,1,{second}")
    with pytest.raises(InputError, match=message):
        facts_of(cell)


@pytest.mark.filterwarnings("ignore:.*is not applied:nwbcomp.NwbcompWarning")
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
