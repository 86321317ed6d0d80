"""Exclusions that are saved from several pages, and applied together or in turn."""

import shutil
from pathlib import Path

import pandas as pd
import pynwb
import pytest
import quantities as pq

import nwbcomp
from tests.report.browsing import choose, opened
from tests.tasks import open_run

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

CHANGES = "cell,sweep,reason,taken_back"


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch, write_nwb, sweeps):
    monkeypatch.chdir(tmp_path)
    Path("cells").mkdir()
    write_nwb(Path("cells/a.nwb"), sweeps[:3])
    write_nwb(Path("cells/b.nwb"), sweeps[:2])


def analyze(*tables, folder="tables", **options):
    """What the tables then list as excluded, which must be what the cells' files hold."""
    options = {"reports": False} | options
    cohort = nwbcomp.analyze_files("cells", csv=folder, exclude=tables, **options)
    sweeps = pd.read_csv(f"{folder}/sweeps.csv", dtype=str, keep_default_na=False)
    listed = sweeps[sweeps["qc_reasons"].str.startswith("excluded: ")]
    found = {f"{r.cell} {r.sweep}": r.qc_reasons[10:] for r in listed.itertuples()}
    for outcome in cohort.outcomes:
        with pynwb.NWBHDF5IO(outcome.output) as io:
            results = io.read().processing["icephys"].data_interfaces.values()
            latest = max(results, key=lambda one: one.provenance.sequence)
            table = latest.compensated_analysis_tables.get("exclusions")
            stored = set() if table is None else set(table["sweep_name"][:])
        own = sweeps[sweeps["cell"] == outcome.task.names[0]]["sweep"]
        assert {s for s in own if {s, ""} & stored} == set(own[own.index.isin(listed.index)])
    return found


def write(name, *rows, header="cell,sweep,reason"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("\n".join([header, *rows, ""]))
    return name


def mark(page, sweep, reason):
    choose(page, sweep)
    if reason:
        page.fill("#sweep-reason", reason)
    else:
        page.uncheck("#exclude-sweep")


def save(page):
    """Into one folder under the name that the page suggests, replacing any file of that name."""
    with page.expect_download() as download:
        page.click("[data-action=csv]")
    download.value.save_as(path := Path("saved", download.value.suggested_filename))
    return path


def test_what_pages_save_is_kept_until_it_is_taken_back(browser):
    analyze(reports=True)
    pages = [Path(f"tables/reports/{name}.html") for name in "ab"]
    with opened(browser, pages[0], then=pages) as page:
        mark(page, "s0", "hum")
        first = save(page)
        page.reload()  # It knows nothing of the table that it has saved.
        mark(page, "s1", "bumped")
        second = save(page)
        page.goto(pages[1].absolute().as_uri())
        mark(page, "s1", "drifts")
        mark(page, "s0", "a slip")
        slip = save(page)
        mark(page, "s0", None)
        mended = save(page)
    wanted = {"a s0": "hum", "a s1": "bumped", "b s1": "drifts"}
    assert analyze(first) == {"a s0": "hum"}
    assert analyze(slip) == {"a s0": "hum", "b s0": "a slip", "b s1": "drifts"}
    analyze(second)
    assert analyze(mended) == wanted
    assert analyze(first, second, slip, mended, folder="together") == wanted
    with pytest.warns(nwbcomp.NwbcompWarning, match=r"still hold for a \(s0, s1\), b \(s1\)"):
        assert analyze(reports=True) == wanted

    with opened(browser, Path("tables/reports/a.html")) as page:
        mark(page, "s0", None)
        assert "s0 will be taken back" in page.text_content("#excluded")
        last = save(page)
    del wanted["a s0"]
    assert analyze(last) == analyze("saved", folder="folder") == wanted


def test_they_outlast_new_options_and_need_no_new_analysis():
    table = write("one.csv", "a,s0,hum", "b,,a glial cell")
    wanted = analyze(table)
    assert len(wanted) == 3
    for tables in ([table], []):
        again = nwbcomp.analyze_files("cells", csv="tables", exclude=tables, reports=False)
        assert [outcome.status for outcome in again.outcomes] == ["done", "done"]
    assert analyze(junction_potential=10 * pq.mV) == analyze(overwrite=True) == wanted
    shutil.rmtree("tables/nwb/.nwbcomp")
    assert analyze(overwrite=True) == wanted
    assert analyze(write("back.csv", "b,,,yes", header=CHANGES)) == {"a s0": "hum"}
    assert analyze(write("back.csv", ",*,,yes", header=CHANGES)) == {}


def test_a_row_that_is_deleted_from_its_table_is_taken_back():
    analyze(write("a/list.csv", "a,s0,hum", "a,2,noise"))
    assert len(analyze(write("b/list.csv", "b,s1,drifts"))) == 3
    assert analyze(write("a/list.csv", "a,s0,mains")) == {"a s0": "mains", "b s1": "drifts"}
    assert analyze(write("a/list.csv")) == {"b s1": "drifts"}


def test_a_single_file_keeps_them_and_so_do_its_models():
    def excluded(path):
        with open_run(path) as file:
            assert file.stored_exclusions() == file.excluded
            assert not {record.name for record in file.records} & file.excluded.keys()
            return set(file.excluded)

    for name in ("s0", "s1"):
        table = write("x.csv", f"a,{name},hum,", header=CHANGES)
        nwbcomp.analyze_file("cells/a.nwb", "out.nwb", exclude=table, overwrite=True)
    assert excluded("out.nwb") == {"s0", "s1"}
    back = write("x.csv", "a,s0,,yes", header=CHANGES)
    nwbcomp.analyze_file("out.nwb", "next.nwb", exclude=back)
    nwbcomp.analyze_file("out.nwb", "next.nwb", overwrite=True)
    assert excluded("next.nwb") == {"s1"}
    nwbcomp.analyze_file("cells/b.nwb", "next.nwb", overwrite=True)  # Another cell's do not count.
    assert excluded("next.nwb") == set()


def test_those_that_cannot_be_carried_over_are_named():
    analyze(write("x.csv", "a,s2,hum"))
    with pytest.warns(nwbcomp.NwbcompWarning, match="name s2, but this compensation has no such"):
        assert analyze(sweeps="0-1") == {}
    assert analyze() == {"a s2": "hum"}
    Path("cells/a.nwb").rename("cells/c.nwb")
    with pytest.warns(nwbcomp.NwbcompWarning, match="a.nwb holds the exclusions of a cell"):
        analyze()
    assert Path("tables/nwb/a.nwb").exists()


def test_an_unclear_row_or_an_empty_folder_is_refused():
    with pytest.raises(nwbcomp.InputError, match="Line 2 has 'maybe' in the column taken_back"):
        analyze(write("x.csv", "a,s0,hum,maybe", header=CHANGES))
    with pytest.raises(nwbcomp.InputError, match="holds no table with 'exclusions' in its name"):
        analyze("cells")
