"""Manifests and exclusions in .xlsx workbooks."""

import zipfile
from datetime import datetime

import openpyxl
import pytest
import quantities as pq

from nwbcomp import FileError, InputError
from nwbcomp.io.exclusions import is_exclusions, read_exclusions
from nwbcomp.io.manifest import facts_of, is_manifest, read_manifest

TABLE = [["file", "cell", "LJP"], ["a.abf", "c1", 14]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lab.xlsx"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def cells(path):
    return read_manifest(path, lambda file: [file])


def edit(path, old, new):
    """Change the first worksheet's XML, for what spreadsheets write and openpyxl does not."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def test_numbers_and_dates_are_read_as_they_are_shown(path):
    header = ["file", "cell", "LJP", "born", "began", "filled", "slice"]
    row = ["a.abf", 7, 14.1 + 0.2, datetime(2024, 3, 1), datetime(2024, 4, 2, 14, 30), True, 2.0]
    book = workbook(cells=[["March"], [], header, row])
    book["cells"]["B4"].number_format = "000"
    book.save(path)
    (cell,) = cells(path)
    assert (cell.name, is_manifest(path), is_exclusions(path)) == ("007", True, False)
    shown = ["14.3", "2024-03-01", "2024-04-02T14:30:00", "TRUE", "2"]
    assert list(cell.columns[path.parent / "a.abf"].values()) == shown


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [("n", "14", {"junction_potential": 14 * pq.mV}), ("str", "", {}), ("e", "#REF!", None)],
)
def test_a_formula_gives_its_saved_value(path, kind, value, expected):
    workbook(cells=[TABLE[0], ["a.abf", "c1", "=2*7"]]).save(path)
    with pytest.raises(InputError, match="Line 2 has a formula whose value was never computed"):
        cells(path)
    edit(path, b'"C2"><f>2*7</f>', f'"C2" t="{kind}"><f>2*7</f><v>{value}</v>'.encode())
    if expected is None:
        with pytest.raises(InputError, match="#REF! in its column 'LJP'"):
            facts_of(*cells(path))
    else:
        assert facts_of(*cells(path)).corrections == expected


def test_the_worksheet_is_found_by_its_columns_or_its_name(path):
    book = workbook(notes=[["Read me"]], march=TABLE, april=[TABLE[0], ["b.abf", "c2"]])
    book.save(path)
    with pytest.raises(InputError, match=r"'march' and 'april'.*'manifest'"):
        cells(path)
    book["april"].title = "Manifest"
    book.save(path)
    assert [cell.name for cell in cells(path)] == ["c2"]
    book["Manifest"].sheet_state = "hidden"
    book.save(path)
    assert [cell.name for cell in cells(path)] == ["c1"]


def test_a_merged_cell_holds_for_each_of_its_rows(path):
    book = workbook(out=[["cell", "sweep", "reason"], ["#3", 1, "bumped,\nhard"], [None, 2, "hum"]])
    book["out"].merge_cells("A2:A3")
    book.save(path)
    rows = [row[:5] for row in read_exclusions(path)]
    assert rows == [(2, "#3", "1", "", "bumped,\nhard"), (3, "#3", "2", "", "hum")]


@pytest.mark.parametrize(
    ("end", "message"),
    [
        (b'<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>', "too large"),
        (b'</sheetData><mergeCells><mergeCell ref="D1:XFD1048576"/></mergeCells>', "too large"),
        (None, "too large"),
        (b"<row>", "damaged"),
    ],
    ids=["far cell", "merged", "packed", "cut"],
)
def test_an_oversized_or_damaged_workbook_is_refused(path, end, message):
    workbook(cells=TABLE).save(path)
    edit(path, b"</sheetData>", end or b" " * 21_000_000 + b"</sheetData>")
    with pytest.raises(FileError, match=message):
        cells(path)
