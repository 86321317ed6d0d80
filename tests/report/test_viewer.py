"""The viewer in a real browser. What it draws is compared with the file, as Python reads it."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import quantities as pq
from matplotlib.image import imread
from playwright.sync_api import expect

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.io.exclusions import read_exclusions
from tests.report.browsing import (
    drag,
    layer,
    limits,
    listed,
    millivolts,
    opened,
    pixel,
    read_out,
    save,
    wait_for,
)
from tests.tasks import open_run

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

MARKUP = '=<img src=x onerror="alert(1)"><!--<script>&amp;, {{ 7 * 7 }} µ\''
NAMES = ["down", MARKUP, "__proto__", "wrong"]
STORED_REASON = "</script><b>drifts</b>"


@pytest.fixture(scope="module")
def cell(browser, tmp_path_factory, write_nwb, sweeps, cli):
    """Two steps, a noise that is stored as excluded, and a sweep that cannot be compensated."""
    folder = tmp_path_factory.mktemp("viewer")
    spoilt = sim.Rig().record(sim.step(0.1 * pq.s))
    spoilt.voltage[:] *= 1000
    spoilt.voltage.t_start = spoilt.current.t_start = 9 * pq.s
    raw = write_nwb(folder / "raw.nwb", [*sweeps[:3], spoilt], NAMES)
    path = nwbcomp.compensate_file(raw, folder / "cell.nwb", junction_potential=10 * pq.mV).output
    (folder / "old.csv").write_text(f"cell,sweep,reason\n,__proto__,{STORED_REASON}\n")
    assert cli("analyze", path, "--in-place", "--exclude", folder / "old.csv").exit_code == 0
    results = {result.name: result for result in nwbcomp.read_results(path)}
    return SimpleNamespace(path=path, page=nwbcomp.write_report(path), results=results)


def test_a_cell_at_rest_has_a_page_without_a_resistance(browser, tmp_path, write_nwb):
    rest = sim.Rig().record(sim.step(0.2 * pq.s, amplitude=0 * pq.pA))
    path = nwbcomp.compensate_file(write_nwb(tmp_path / "rest.nwb", [rest])).output
    with opened(browser, nwbcomp.write_report(path)) as page:
        expect(page.locator("#about")).to_contain_text("no current")
        expect(page.locator("#slider")).to_be_disabled()


def check_choosing(page, cell):
    assert listed(page) == NAMES
    page.click("#rows tr >> nth=0")
    wait_for(page, "down")
    page.keyboard.press("ArrowRight")
    wait_for(page, MARKUP)
    result = cell.results[MARKUP]
    for name, signal in (("raw", result.raw), ("compensated", result.voltage)):
        times, volts = layer(page, name)
        assert volts == pytest.approx(millivolts(signal, times), abs=0.011)
        assert volts.max() == pytest.approx(float(signal.max().rescale(pq.mV)), abs=0.011)
    assert "zoom in for every sample" in page.text_content("#thinning")

    page.keyboard.press("o")
    page.wait_for_selector("text=overlaid on 1 more")
    assert np.nanmin(layer(page, "overlaid lower")[1]) == -100
    page.keyboard.press("o")
    page.click("[data-sort=start]")
    assert listed(page) == NAMES[::-1]
    page.fill("#to", "5")
    page.select_option("#protocol", "step")
    assert listed(page) == [MARKUP, "down"]
    page.fill("#to", "")
    page.select_option("#verdict", "skipped")
    wait_for(page, "wrong")
    assert "millivolts stored as volts" in page.text_content("#why")
    assert np.median(layer(page, "raw")[1]) < -10_000
    for name in ("#verdict", "#protocol"):
        page.select_option(name, "")

    page.locator("#resistance").scroll_into_view_if_needed()
    page.mouse.click(*pixel(page, "resistance", 2.3, 40))
    wait_for(page, MARKUP)
    page.evaluate("scrollTo(0, 0)")
    assert np.ravel(layer(page, "chosen")) == pytest.approx([2.3, 40], rel=0.03)


def check_events(page, cell, truth):
    result, key = cell.results[MARKUP], page.keyboard.press
    on = np.flatnonzero(result.current.magnitude[:, 0] > 2e-10)[[0, -1]] / 10e3
    assert np.ravel(layer(page, "main steps")) == pytest.approx(on, abs=2e-4)
    peaks = truth.spikes.rescale(pq.s).magnitude - 2
    assert layer(page, "spikes")[0] == pytest.approx(peaks, abs=5e-4)
    times, volts = layer(page, "thresholds")
    assert volts == pytest.approx(millivolts(result.voltage, times), abs=0.011)
    assert np.all((peaks - 2e-3 < times) & (times < peaks))

    key("0")
    key("n")
    assert limits(page) == pytest.approx(on[0] + np.array([-0.002, 0.008]), abs=1e-4)
    assert np.diff(layer(page, "compensated samples")[0]) == pytest.approx(1e-4)
    assert page.text_content("#thinning") == "Every sample is shown."
    band = np.nanmax(layer(page, "band")[1]) - layer(page, "compensated")[1].max()
    assert band == pytest.approx(2 * 0.4 * float(result.resistance_error[0, 0]), rel=0.05)
    key("n")
    assert page.text_content("#event").startswith(f"Spike 1 of {len(peaks)}")
    key(".")
    values = read_out(page)
    time, volts = np.float64(values["time (ms)"][0] / 1e3), values["compensated (mV)"][0]
    assert time == pytest.approx(layer(page, "spikes")[0][0] + 1e-4)
    assert volts == pytest.approx(millivolts(result.voltage, time), abs=0.016)


def check_zooming(page):
    page.keyboard.press("0")
    drag(page, (0.2, -60), (0.4, -20))
    assert limits(page) == pytest.approx([0.2, 0.4], abs=0.003)
    assert limits(page, "main") == pytest.approx([-60, -20], abs=1)
    page.mouse.move(*pixel(page, "main", 0.25, -40))
    assert read_out(page)["time (ms)"][0] == pytest.approx(250, abs=1)
    page.select_option("#drag", "pan")
    drag(page, (0.35, -40), (0.3, -40))
    assert limits(page) == pytest.approx([0.25, 0.45], abs=0.005)
    page.keyboard.press("+")
    assert np.ptp(limits(page)) == pytest.approx(0.1, abs=0.003)
    page.keyboard.press("0")
    assert limits(page) == pytest.approx([0, 0.6])


def check_slider(page, cell):
    stored = cell.path.read_bytes()
    page.locator("#slider").press("End")
    result, (times, volts) = cell.results[MARKUP], layer(page, "trial")
    more = float(page.text_content("#tried").split()[0]) - np.median(result.resistance.magnitude)
    assert more == pytest.approx(max(4 * np.median(result.resistance_error.magnitude), 1), abs=0.02)
    drop = millivolts(result.current * more * pq.MOhm, times)
    assert volts == pytest.approx(millivolts(result.voltage, times) - drop, abs=0.02)
    assert page.text_content("#tried").split()[0] in page.text_content("#command")
    assert cell.path.read_bytes() == stored


def check_pictures(page):
    for action in ("picture", "resistancePicture"):
        with save(page, page.locator(f"[data-action={action}]").click).open("rb") as file:
            colours = imread(file)[40:, 70:, :3] * 255
        assert np.sum(np.abs(colours - [11, 83, 148]).max(axis=2) < 40) > 50  # The dark blue.
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert page.locator("#printed svg:visible").count() == 2
    assert not page.is_visible("#chooser")
    page.emulate_media(media="screen")


def check_exclusions(page, cell, cli):
    assert f"{STORED_REASON} (stored)" in page.text_content("#excluded")
    page.keyboard.press("x")
    page.keyboard.insert_text(reason := '-3 mV, "leaky"')
    page.keyboard.press("Enter")
    assert page.locator("#rows .excluded").count() == 2
    saved = save(page, lambda: page.press("[data-action=csv]", "Enter"))
    saved = saved.replace(cell.path.with_name("saved.csv"))
    assert not re.search('(^|,)"?[-=]', saved.read_text("utf-8"), re.MULTILINE)
    assert cli("analyze", cell.path, "--exclude", saved, "-o", "out.nwb").exit_code == 0
    with open_run("out.nwb") as file:
        assert file.stored_exclusions() == {"__proto__": STORED_REASON, MARKUP: reason}

    page.uncheck("#exclude-sweep")
    page.fill("#cell-reason", "a glial cell")
    last = read_exclusions(save(page, page.locator("[data-action=csv]").click).replace(saved))[1:]
    rows = [(row.cell, row.sweep, row.reason, row.is_taken_back) for row in last]
    assert rows == [("cell", MARKUP, "", True), ("cell", "", "a glial cell", False)]


def test_a_cell_is_explored_on_its_page(browser, cell, sweeps, cli, monkeypatch):
    """One test, since each worker would otherwise write and open the page again."""
    monkeypatch.chdir(cell.path.parent)
    with opened(browser, cell.page) as page:
        page.wait_for_selector("#name:not(:empty)")
        check_choosing(page, cell)
        check_events(page, cell, sweeps[1])
        check_zooming(page)
        check_slider(page, cell)
        check_pictures(page)
        check_exclusions(page, cell, cli)
        assert not page.locator("img[src=x]").count()
        page.set_viewport_size({"width": 380, "height": 700})
        page.wait_for_timeout(50)
        assert page.evaluate("document.documentElement.scrollWidth") <= 380

    with opened(browser, cell.page, java_script_enabled=False) as page:
        text = page.inner_text("body")
        assert not page.is_visible("#viewer")
    assert re.search(
        rf"{re.escape(MARKUP)}\s+400 pA\s+{cell.results[MARKUP].quality.verdict}", text
    )
    assert "removed offline with nwbcomp" in text
    assert STORED_REASON in text


def test_a_notebook_shows_the_viewer_which_says_where_it_is_thinned(
    browser, sweeps, tmp_path, monkeypatch
):
    monkeypatch.setattr("nwbcomp.report.page._NOTEBOOK_BYTES", (1500, 1e5))
    voltage, method = sweeps[1].voltage.copy(), nwbcomp.Bridge(resistance=40 * pq.MOhm)
    voltage[5600:5900] = np.nan * voltage.units
    result = nwbcomp.compensate(voltage, sweeps[1].current, method)
    figures = {"access_resistance": 42e6, "access_resistance_error": 1e6}
    test = MembraneTestRecord(None, None, "seal", 1, 1.0, figures)
    result = replace(
        result,
        electrode=replace(result.electrode, jumps=np.array([0.1])),
        recipe=replace(result.recipe, membrane_tests=(test,)),
    )
    assert nwbcomp.Results()._repr_html_() is None
    (path := tmp_path / "notebook.html").write_text(f"\ufeff{result._repr_html_()}", "utf-8")
    with opened(browser, path) as page:
        frame = page.frames[1]
        frame.wait_for_selector("text=the page holds the extremes")
        volts = layer(frame, "compensated")[1]
        assert np.isnan(volts).any()
        assert np.nanmax(volts) == pytest.approx(
            np.nanmax(result.voltage.rescale(pq.mV)), abs=0.011
        )
        assert layer(frame, "jumps")[0].tolist() == [2.1]
        assert [column[:2].tolist() for column in layer(frame, "test errors")] == [[1, 1], [40, 44]]
        for key in "nn]":
            frame.press("#list", key)
        assert frame.text_content("#thinning") == "Every sample is shown."
        names = {"nwbcomp": nwbcomp, "pq": pq, "result": result}
        bridged = eval(frame.text_content("#command"), names)
        assert bridged.resistance[0, 0] > 41 * pq.MOhm
