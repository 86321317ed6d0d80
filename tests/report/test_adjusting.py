"""The slider's command stores the trace that the page draws."""

import json
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pynwb
import pytest
import quantities as pq

import nwbcomp
from benchmarks.browser import PAINTED
from nwbcomp import simulation as sim
from tests.report.browsing import choose, layer, opened
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch, raw_file, write_nwb, sweeps):
    monkeypatch.chdir(tmp_path)
    for folder in ("pages", "day 1"):
        Path(folder).mkdir()
    write_nwb(Path("day 1/a.nwb"), sweeps[:2])
    write_nwb(Path("day 1/b.nwb"), sweeps[2:])


def millivolts(signal):
    return signal.rescale(pq.mV).magnitude[:, 0]


def slide(page, sweep, keys):
    """The page's command, and the times and the voltages that it draws."""
    choose(page, sweep)
    for key in keys:
        page.locator("#slider").press(key)
    page.evaluate(PAINTED)
    return page.text_content("#command"), *layer(page, "trial")


def run_beside(path, cli, command):
    """Run a page's command in that page's folder, and return the file that it names."""
    with chdir(path.parent):
        done = cli(*shlex.split(command)[1:], "--json")
    assert done.exit_code == 0, done.output
    return path.parent / json.loads(done.stdout)["files"][0]["output"]


def check_stored(file, sweep, times, volts):
    result = nwbcomp.read_results(file)[sweep]
    samples = np.rint(times * float(result.voltage.sampling_rate.simplified)).astype(int)
    assert len(samples) > 500
    assert millivolts(result.voltage)[samples] == pytest.approx(volts, abs=0.025)
    return result


def command_of(page, sweep, megaohms):
    """What the page's script would write, without a browser."""
    text = re.search(r'id="catalogue"[^>]*>(.*?)</script>', page.read_text("utf-8"), re.S)[1]
    (one,) = (one for one in json.loads(text)["sweeps"] if one["name"] == sweep)
    return f"{megaohms:.2f}".join(one["command"])


def test_the_command_of_a_cohorts_page_stores_what_is_drawn(browser, cli, tmp_path):
    flags = "--one-cell", "--csv", "tables", "--junction-potential", "10mV"
    assert cli("analyze", "day 1", *flags).exit_code == 0
    (path,), (source,) = Path("tables/reports").glob("*.html"), Path("tables/nwb").glob("*.nwb")
    before, original = source.read_bytes(), nwbcomp.read_results(source)
    step, noise = original[1].name, original[3].name
    assert str(tmp_path) not in path.read_text("utf-8")
    with opened(browser, path) as page:
        tries = [slide(page, step, ["End"]), slide(page, noise, ["Home"])]
        tries.append(slide(page, step, ["Home"]))

    output = run_beside(path, cli, tries[0][0])
    first = check_stored(output, step, *tries[0][1:])
    assert "set by hand" in " ".join(first.notes)
    stored = output.read_bytes()
    assert run_beside(path, cli, tries[0][0]).read_bytes() == stored

    assert run_beside(path, cli, tries[1][0]) == output
    check_stored(output, noise, *tries[1][1:])
    check_stored(output, step, *tries[0][1:])
    assert run_beside(path, cli, tries[2][0]) == output
    check_stored(output, step, *tries[2][1:])
    check_stored(output, noise, *tries[1][1:])
    assert np.array_equal(nwbcomp.read_results(output, "adjusted")[step].voltage, first.voltage)
    assert np.array_equal(nwbcomp.read_results(output)[0].voltage, original[0].voltage)

    assert (len((replay := nwbcomp.verify(output)).runs), replay.ok) == (4, True)
    assert source.read_bytes() == before
    assert cli("analyze", "day 1", *flags).exit_code == 0
    assert validate(output) == []
    again = nwbcomp.write_report(output)
    assert "In 2 sweeps, the resistance was then set by hand." in again.read_text("utf-8")
    assert run_beside(again, cli, command_of(again, original[0].name, 41)) == output


@pytest.mark.parametrize(
    "making",
    [
        "compensate cell.nwb -o x.nwb --set restore_spikes=true --holding-current -30pA",
        "compensate cell.nwb -o x.nwb --method lp --bridge-balance 5MOhm --current-unit 2x",
        "compensate cell.nwb -o x.nwb --method aec --calibration s2",
        "compensate cell.nwb -o x.nwb --calibration 'day 1/b.nwb' --sweeps s1",
    ],
)
def test_any_stored_run_is_adjusted_and_replayed(cli, making):
    assert cli(*shlex.split(making)).exit_code == 0
    shown = nwbcomp.read_results("x.nwb")["s1"]
    page = nwbcomp.write_report("x.nwb", "pages/x.html")
    nwbcomp.compensate_file("x.nwb", method="bridge", in_place=True)  # The page is not of this.
    median = np.median(shown.resistance.magnitude)
    chosen = round(median + 15, 2)

    output = run_beside(page, cli, command_of(page, "s1", chosen))
    stored = nwbcomp.read_results(output)["s1"]
    drop = millivolts(shown.injected * (chosen - median) * pq.MOhm)
    assert millivolts(stored.voltage) == pytest.approx(millivolts(shown.voltage) - drop, abs=1e-4)
    assert stored.kernel.magnitude.sum(axis=0) == pytest.approx(
        shown.kernel.magnitude.sum(axis=0) + chosen - median
    )
    assert (stored.recipe, stored.quality.verdict) == (shown.recipe, "bad")
    assert float(stored.quality.leftover) == pytest.approx(np.abs(drop).max(), rel=0.3)
    assert nwbcomp.verify(output, "adjusted")
    assert nwbcomp.load_compensator(output).resistance_ == pytest.approx(
        nwbcomp.load_compensator("x.nwb", "compensation").resistance_
    )


@pytest.mark.parametrize(
    ("inputs", "options"),
    [
        ("cell.nwb", {"sweeps": "0-1", "current_unit": "2x"}),
        ("day 1", {"one_cell": True}),
        ("day 1/a.nwb", {"one_cell": True}),
        ([], {"cells": "cells.csv"}),
    ],
)
def test_a_page_that_stored_nothing_has_its_compensation_repeated(cli, inputs, options):
    rows = "".join(f"day 1/{name}.nwb,c1,12.345678\n" for name in "ab")
    Path("cells.csv").write_text(f"file,cell,junction potential (mV)\n{rows}")
    (made,) = nwbcomp.write_reports(inputs, "pages", **options)
    (done,) = nwbcomp.compensate_files(inputs, "expected", **options)
    shown = nwbcomp.read_results(done.output)[1]
    expected = shown.voltage - shown.injected * (
        30 * pq.MOhm - np.median(shown.resistance.view(pq.Quantity))
    )
    for _ in range(2):
        output = run_beside(made.output, cli, command_of(made.output, shown.name, 30))
        stored = nwbcomp.read_results(output, "adjusted")[shown.name]
        assert millivolts(stored.voltage) == pytest.approx(millivolts(expected), abs=1e-4)
    assert (len((replay := nwbcomp.verify(output)).runs), replay.ok) == (2, True)


def test_another_compensation_of_the_cell_gets_a_file_of_its_own(done_file):
    nwbcomp.compensate_file(done_file, method="bridge", in_place=True)
    choice = {"sweep": "s1", "resistance": 42 * pq.MOhm}
    runs = "compensation", "compensation_2", "compensation"
    names = [nwbcomp.adjust_file(done_file, run=run, **choice).output.name for run in runs]
    assert names == ["done_adjusted.nwb", "done_adjusted_2.nwb", "done_adjusted.nwb"]
    with pytest.raises(nwbcomp.FileError, match="exists already"):
        nwbcomp.adjust_file(done_file, "done_adjusted.nwb", **choice)


def test_what_cannot_be_adjusted_is_refused(cli, done_file, write_nwb):
    write_nwb(Path("rest.nwb"), [sim.Rig().record(sim.step(0.2 * pq.s, amplitude=0 * pq.pA))])
    for file, sweep, resistance, code, cause in [
        (done_file, "s9", "9MOhm", 1, "No sweep matches"),
        (done_file, "s*", "9MOhm", 1, "several sweeps"),
        (done_file, "s1", "9mV", 2, "--resistance"),
        (done_file, "s1", "9000GOhm", 1, "no electrode has"),
        ("rest.nwb", "s0", "9MOhm", 1, "no current was injected"),
    ]:
        done = cli("adjust", file, "--sweep", sweep, "--resistance", resistance)
        assert (done.exit_code, cause in done.output) == (code, True), done.output
    assert not list(Path().glob("*adjusted*"))


def test_a_notebooks_call_gives_what_is_drawn_and_can_be_stored(browser):
    block = nwbcomp.read("cell.nwb")
    results = nwbcomp.compensate(block, junction_potential=10 * pq.mV)
    (path := Path("notebook.html")).write_text(f"\ufeff{results._repr_html_()}", "utf-8")
    with opened(browser, path) as page:
        frame = page.frames[1]
        frame.keyboard = page.keyboard
        call, times, volts = slide(frame, "s1", ["End"])
    results[1] = eval(call, {"nwbcomp": nwbcomp, "pq": pq, "result": results["s1"]})
    with pynwb.NWBHDF5IO("cell.nwb", "r+") as io:
        nwbcomp.add_to_nwbfile(nwbfile := io.read(), results)
        io.write(nwbfile)
    check_stored("cell.nwb", "s1", times, volts)
    assert nwbcomp.verify("cell.nwb")


def test_a_real_cell_keeps_its_spikes_and_its_membrane_tests(cli, test_data):
    recordings = test_data / "recordings/one_cell"
    files = [shutil.copy(recordings / f"171116sh_00{k}.abf", ".") for k in (11, 19)]
    done = nwbcomp.compensate_file(files, "real.nwb")
    shown = nwbcomp.read_results(done.output)[-1]
    output = nwbcomp.adjust_file(done.output, sweep=shown.name, resistance=9.84 * pq.MOhm).output
    stored = nwbcomp.read_results(output)[-1]
    counts = [
        len(nwbcomp.Results([one]).to_block().segments[0].spiketrains[0]) for one in (shown, stored)
    ]
    assert counts[0] == counts[1]
    assert stored.recipe.membrane_tests[0].figures == shown.recipe.membrane_tests[0].figures
    assert nwbcomp.verify(output, "adjusted")
