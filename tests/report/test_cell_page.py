"""Cells' pages in Chromium and in Firefox, against what was simulated and the cohort's tables."""

import re
import time
from functools import partial
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import quantities as pq
from matplotlib.image import imread

import nwbcomp
from benchmarks.browser import PAINTED
from nwbcomp import simulation as sim
from nwbcomp.report.sections import as_sentence
from tests.report.browsing import (
    MODEL,
    box,
    click,
    drag,
    layer,
    limits,
    listed,
    millivolts,
    opened,
    pixel,
    read_out,
    save,
    texts,
    to_number,
    wait_for,
)
from tests.report.firefox import find_firefox, launch_firefox

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

LAPTOP, WIDE = (1280, 720), (2200, 1200)
# Two files of one cell. The first has steps at 10 kHz, of which the last is excluded. The second is
# shorter, at 20 kHz, and by its end the cell has lost its rest.
SIZES_PA = {"a": [-100, -50, 0, 50, 1500, 2000, 2500, 4000], "b": [-60, -40, -20]}
NAMES = [f"day1_{file}_sweep_{k}" for file, sizes in SIZES_PA.items() for k in range(len(sizes))]
WORST, EXCLUDED, FIRST_OF_B, DRIFTED = NAMES[6], NAMES[7], NAMES[8], NAMES[9:]
GENOTYPE = "<i>Scn1a</i> +/-"
DOUBLE_CLICK_S = 0.35  # Two clicks within this time are one double click.


def record_cell():
    for file, seconds, kilohertz in (("a", 0.6, 10), ("b", 0.4, 20)):
        for k, size in enumerate(SIZES_PA[file]):
            place = NAMES.index(name := f"day1_{file}_sweep_{k}")
            current = sim.step(seconds * pq.s, amplitude=size * pq.pA, rate=kilohertz * pq.kHz)
            current.t_start = 5.0 * place * pq.s
            pipette = sim.Pipette((20 + place) * pq.MOhm)
            sweep = sim.Rig(pipette=pipette).record(current, seed=place)
            sweep.voltage[:] += 15 * (name in DRIFTED) * pq.mV
            yield sweep


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, write_nwb, sweeps):
    folder = tmp_path_factory.mktemp("cohort")
    raw = write_nwb(folder / "raw.nwb", list(record_cell()), NAMES)
    path = nwbcomp.compensate_file(raw, folder / "leaky.nwb").output
    write_nwb(folder / "glia.nwb", sweeps[:2])
    rows = f"file,cell,genotype\nleaky.nwb,leaky,{GENOTYPE}\nglia.nwb,glia,WT\n"
    (folder / "cells.csv").write_text(rows)
    (folder / "bad.csv").write_text(f"cell,sweep,reason\nleaky,{EXCLUDED},block\nglia,,no neuron\n")
    out = folder / "out"
    found = nwbcomp.analyze_files(
        [], cells=folder / "cells.csv", csv=out, exclude=folder / "bad.csv"
    )
    return SimpleNamespace(
        path=path,
        folder=out,
        leaky=found.reports["leaky"],
        glia=found.reports["glia"],
        row=pd.read_csv(out / "cells.csv").set_index("cell").loc["leaky"],
        sweeps=pd.read_csv(out / "sweeps.csv").query("cell == 'leaky'").set_index("sweep"),
        results={result.name: result for result in nwbcomp.read_results(path)},
    )


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    if not (path := find_firefox()):
        pytest.skip("no Firefox is on the PATH")
    with launch_firefox(path, tmp_path_factory.mktemp("profile")) as launched:
        yield launched


@pytest.fixture(params=["chromium", "firefox"])
def visit(request):
    if request.param == "firefox":
        return request.getfixturevalue("firefox").opened
    return partial(opened, request.getfixturevalue("browser"))


@pytest.fixture
def page(visit, cohort):
    """The leaky cell's on a laptop, in each browser."""
    with visit(cohort.leaky, LAPTOP) as shown:
        wait_for(shown, WORST)
        yield shown


@pytest.fixture
def chromium(browser, cohort):
    """The same, in Chromium alone."""
    with opened(browser, cohort.leaky, LAPTOP) as shown:
        wait_for(shown, WORST)
        yield shown


def choose(page, name):
    row = f"#rows tr:nth-child({NAMES.index(name) + 1})"
    page.evaluate("(row) => document.querySelector(row).scrollIntoView({ block: 'nearest' })", row)
    click(page, row)
    wait_for(page, name)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
        page.evaluate(PAINTED)


def text(page, selector):
    return " ".join(texts(page, selector))


def test_the_slider_follows_the_mouse_out_and_back_through_its_centre(page):
    left, top, right, bottom = place = box(page, "#slider")
    centre, reach, y = (left + right) / 2, (right - left) / 2, (top + bottom) / 2
    page.mouse.move(centre, y)
    page.mouse.down()
    for share in (0.1, 0.4, 0.8, 0.4, 0, -0.4, -0.8):
        page.mouse.move(centre + share * reach, y, steps=2)
        page.evaluate(PAINTED)
        value = page.evaluate("document.getElementById('slider').valueAsNumber")
        assert value == pytest.approx(share, abs=0.13)  # The knob's own width is not travelled.
        assert box(page, "#slider") == place
    page.mouse.up()
    assert "less" in text(page, "#tried")


def test_excluded_sweeps_are_marked_and_count_for_nothing(page, cohort):
    bounds = {name: float(one.quality.leftover_bound) for name, one in cohort.results.items()}
    assert sorted(bounds, key=bounds.get)[-2:] == [WORST, EXCLUDED]
    verdicts = cohort.sweeps["verdict"].drop(EXCLUDED)
    good = sum(verdicts == "good")
    assert text(page, "#verdict-box h2") == f"Take care with {10 - good} of the 10 sweeps"
    assert f"in {good} of 10 sweeps" in text(page, "blockquote")
    assert "excluded a further 1 sweep" in text(page, "blockquote")
    assert texts(page, "#rows .excluded") == texts(page, "#rows tr")[7:8]
    assert text(page, "#rows .excluded").endswith("excluded")
    assert page.evaluate("document.querySelector('main tr.excluded a').textContent") == EXCLUDED
    assert layer(page, "excluded")[0] == pytest.approx([35.3])


def test_an_excluded_cell_is_headlined_so(visit, cohort):
    with visit(cohort.glia, LAPTOP) as page:
        wait_for(page, "glia_s1")
        assert text(page, ".verdict") == "This cell is excluded The reason given: no neuron."
        assert text(page, "blockquote") == "The recording was excluded from the analysis."
        assert text(page, "#badge") == "excluded"


def test_each_feature_stands_once_and_as_in_the_table_of_cells(page, cohort):
    rows = texts(page, "main tr")
    for column in (
        "rest_mV",
        "input_resistance_MOhm",
        "time_constant_ms",
        "access_resistance_MOhm",
    ):
        pattern = column.rpartition("_")[0].replace("_", " ") + r" (\S+) ±"
        (value,) = (match[1] for row in rows if (match := re.match(pattern, row)))
        assert to_number(value) == float(f"{cohort.row[column]:.3g}")
    medians = re.findall(r"([\d.]+) ± [\d.]+ MΩ", text(page, ".facts, blockquote"))
    assert medians == [value]


def test_a_failed_cell_says_so_first_with_its_metadata_and_its_cohort(page, cohort):
    assert "the resting potential rose by" in cohort.row["qc_reasons"]
    assert (
        text(page, "#failure") == f"Failed quality control: {as_sentence(cohort.row['qc_reasons'])}"
    )
    assert box(page, "#failure")[3] <= box(page, "#verdict-box")[1] < 120
    assert f"genotype {GENOTYPE}" in text(page, "header")
    link = page.evaluate("document.querySelector('header a').href")
    assert link == (cohort.folder / "cohort.html").as_uri()
    states = dict(zip(NAMES, texts(page, "#rows td:last-child"), strict=True))
    failed = [name for name, state in states.items() if state == "failed"]
    assert failed == cohort.sweeps.drop(EXCLUDED).query("not qc_passed").index.tolist()
    assert set(DRIFTED) <= set(failed)
    choose(page, DRIFTED[0])
    assert as_sentence(cohort.sweeps["qc_reasons"][DRIFTED[0]]) in text(page, "#why")


def test_a_cell_that_was_never_analysed_is_judged_by_the_defaults(cohort, cli, tmp_path):
    result = cli("report", cohort.path, "-o", tmp_path / "alone.html")
    assert f"fails quality control. {as_sentence(cohort.row['qc_reasons'])[:20]}" in " ".join(
        result.output.split()
    )
    written = (tmp_path / "alone.html").read_text("utf-8")
    assert ("Fails the default quality control" in written, "cohort.html" in written) == (
        True,
        False,
    )


def test_the_readout_keeps_its_time_across_rates_and_shows_only_what_is_in_view(page, cohort):
    page.mouse.move(*pixel(page, "main", 0.15, -40))
    before = read_out(page)["time (ms)"][0]
    assert before == pytest.approx(150, abs=1)
    press(page, "ArrowRight")
    wait_for(page, EXCLUDED)
    press(page, "ArrowRight")
    wait_for(page, FIRST_OF_B)
    values = read_out(page)
    assert values["time (ms)"][0] == before
    volts = millivolts(cohort.results[FIRST_OF_B].voltage, np.float64(before / 1e3))
    assert values["compensated (mV)"][0] == pytest.approx(volts, abs=0.016)
    page.evaluate(f"({MODEL})('time').setv({{ start: 0.2, end: 0.3 }})")
    assert np.isnan([row[0] for row in read_out(page).values()]).all()


def test_a_voltage_zoom_outlasts_a_change_of_sweep(page):
    drag(page, (0.3, -60), (0.301, -20))
    zoomed = limits(page, "main")
    assert (zoomed, limits(page)) == (pytest.approx([-60, -20], abs=1.5), [0, 0.6])
    press(page, "ArrowLeft")
    wait_for(page, NAMES[5])
    assert limits(page, "main") == zoomed
    press(page, "0")
    assert limits(page, "main")[1] > layer(page, "raw")[1].max()


@pytest.mark.parametrize("key", ["ArrowRight", "ArrowDown"])
def test_the_arrows_choose_sweeps_after_a_filter(page, key):
    # A menu's own window takes no events from a driver, so this does what choosing in it does.
    page.evaluate("""() => { const menu = document.getElementById("verdict");
        menu.focus();
        menu.value = "good";
        for (const type of ["input", "change"])
            menu.dispatchEvent(new Event(type, { bubbles: true }));
    }""")
    wait_for(page, NAMES[0])
    press(page, key)
    assert page.evaluate("document.getElementById('verdict').value") == "good"
    wait_for(page, NAMES[1])


def test_a_menu_can_still_be_worked_with_the_keys(page):
    page.evaluate("document.getElementById('verdict').focus()")
    press(page, "ArrowDown", "ArrowDown")
    wait_for(page, NAMES[0])
    press(page, "ArrowRight")
    assert page.evaluate("document.getElementById('verdict').value") == "good"
    wait_for(page, NAMES[1])


def test_spikes_are_named_as_what_hides_the_edges_of_the_largest_step(page):
    (sentence,) = [one for one in texts(page, "main p") if WORST in one]
    assert sentence.endswith(". Spikes lie too close to the changes of current.")


def frame_of(page):
    """The corners of the two plots' frames on the screen."""
    ends = {name: zip(limits(page), limits(page, name), strict=True) for name in ("main", "lower")}
    return np.round([pixel(page, name, *corner) for name, own in ends.items() for corner in own])


def test_the_first_screen_holds_the_traces_and_nothing_jumps(page):
    corners = frame_of(page)
    assert page.evaluate("[innerWidth, innerHeight, scrollY]") == [*LAPTOP, 0]
    assert box(page, "#traces")[3] < box(page, "#slider")[3] <= LAPTOP[1]
    assert corners[0, 1] - corners[1, 1] > 200
    for name in (NAMES[2], EXCLUDED, DRIFTED[0]):
        choose(page, name)
        press(page, "n", "]")
        assert frame_of(page).tolist() == corners.tolist()


def test_the_plots_grow_with_the_screen(chromium):
    before = frame_of(chromium)
    chromium.set_viewport_size({"width": WIDE[0], "height": WIDE[1]})
    chromium.wait_for_function(f"() => Bokeh.index.get_one(({MODEL})('main')).bbox.width > 1700")
    after = frame_of(chromium)
    assert np.all(np.abs(after[1] - after[0]) > 1.9 * np.abs(before[1] - before[0]))
    assert box(chromium, "#slider")[3] <= WIDE[1]


def test_two_cursors_give_their_differences(page, cohort):
    for seconds in (0.03, 0.3):
        page.mouse.click(*pixel(page, "main", seconds, 0))
        time.sleep(DOUBLE_CLICK_S)
    drag(page, (read_out(page)["time (ms)"][2] / 1e3, 0), (0.35, 0))
    choose(page, NAMES[0])
    values = read_out(page)
    times = np.array(values["time (ms)"][1:3]) / 1e3
    assert (times, limits(page)) == (pytest.approx([0.03, 0.35], abs=0.003), [0, 0.6])
    volts = millivolts(cohort.results[NAMES[0]].voltage, times)
    assert values["compensated (mV)"][1:] == pytest.approx([*volts, np.ptp(volts) * -1], abs=0.03)
    assert values["time (ms)"][3] == pytest.approx(np.ptp(times) * 1e3)
    assert values["current (pA)"][1:] == [0, -100, -100]
    press(page, "c", "n", "2")
    assert np.isnan(read_out(page)["time (ms)"][1])
    assert read_out(page)["time (ms)"][2] == read_out(page)["time (ms)"][0]


def test_the_worst_edge_fills_the_plot_and_the_scale_can_be_locked(chromium, cohort):
    click(chromium, "#verdict-box button")
    chromium.wait_for_selector("text=The worst edge.")
    times, volts = layer(chromium, "compensated")
    low, high = scale = limits(chromium, "main")
    edge = read_out(chromium)["time (ms)"][0] / 1e3
    beside = volts[np.abs(times - edge) < 5e-4]
    assert low < beside.min() < beside.max() < high < layer(chromium, "raw")[1].max() - 10
    assert limits(chromium, "lower labelled") == pytest.approx(np.multiply(limits(chromium), 1e3))
    assert chromium.evaluate(f"({MODEL})('lower').below[0].axis_label").endswith("(ms)")
    press(chromium, "l", "0")
    choose(chromium, NAMES[0])
    assert limits(chromium, "main") == scale
    press(chromium, "l")
    assert np.ptp(limits(chromium, "main")) < 20


def test_the_list_the_overlay_and_the_warnings_know_the_families(chromium, cohort):
    assert listed(chromium)[7:9] == ["a, sweep 7", "b, sweep 0"]
    sizes = [to_number(one.removesuffix(" pA")) for one in texts(chromium, "#rows td:nth-child(2)")]
    assert sizes == SIZES_PA["a"] + SIZES_PA["b"]
    errors = [float(cohort.results[name].quality.leftover) for name in NAMES]
    shown = [float(one) for one in texts(chromium, "#rows td:nth-child(4)")]
    assert shown == pytest.approx(errors, abs=0.0051)
    assert texts(chromium, "#verdict-box li b") == ["a, sweeps 4 to 6: steps of 1500 pA and more."]
    assert text(chromium, "body").count("The electrode's resistance is uncertain (") == 1
    press(chromium, "o")
    chromium.wait_for_selector("text=overlaid on 6 more")
    levels = layer(chromium, "overlaid lower")[1]
    assert np.unique(levels[~np.isnan(levels)]).tolist() == SIZES_PA["a"][:6]
    press(chromium, "?")
    assert "Lock the vertical scale" in chromium.inner_text("#help:visible")
    press(chromium, "Escape")
    assert not chromium.is_visible("#help")


def test_a_view_is_saved_as_vectors_and_as_a_slide(chromium, cohort):
    choose(chromium, NAMES[0])
    drawing = ElementTree.parse(save(chromium, lambda: press(chromium, "v"))).getroot()
    labels = {one.text: one for one in drawing.findall(".//{*}text")}
    assert {"Voltage (mV)", "Current (pA)", "Time in the sweep (ms)"} <= labels.keys()
    assert not drawing.findall(".//{*}image")
    # The trace is read back against the drawing's own tick labels.
    steps = drawing.find(".//{*}path[@data-layer='compensated']").get("d")
    x, y = np.array(re.findall(r"([\d.]+),([\d.]+)", steps), float).T
    early, late = (float(labels[tick].get("x")) for tick in ("200", "400"))
    times = 0.2 + 0.2 * (x - early) / (late - early)
    volts = millivolts(cohort.results[NAMES[0]].voltage, times)
    ticks = [
        (float(one.get("y")) - 6, to_number(one.text))
        for one in drawing.find("{*}g").findall("{*}text[@text-anchor='end']")
    ]
    assert np.polyval(np.polyfit(*np.transpose(ticks), 1), y) == pytest.approx(volts, abs=0.02)
    with save(chromium, lambda: press(chromium, "s")).open("rb") as file:
        assert imread(file).shape[:2] == (1440, 2560)
