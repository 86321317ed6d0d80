"""The cohort's page in a browser, compared with the tables beside it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.report.cohort_charts import average_curves, lay_out_curves, lay_out_dots
from tests.report.browsing import opened

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

MUTANT = "<b>mutant</b>"
CELLS = {"a": "wild type", "b": "wild type", "c": MUTANT, "d": MUTANT, "lost": MUTANT}
POINTS = "(lines) => lines.map(({ points }) => [...points].map(({ x, y }) => [x, y]))"


@pytest.fixture
def folder(tmp_path, write_nwb):
    """The tables of five cells in two conditions, of which one is excluded."""
    rows = ["file,cell,genotype,drug"]
    for k, (cell, genotype) in enumerate(CELLS.items()):
        for j, drug in enumerate(["control", "apamin"]):
            rig, sweeps = sim.Rig(pipette=sim.Pipette((15 + 2 * k + j) * pq.MOhm)), []
            for n, size in enumerate((-50, 300, 500)):
                current = sim.step(0.6 * pq.s, amplitude=size * pq.pA, rate=10 * pq.kHz)
                sweep = rig.record(current * (1 + (k + j) / 10), seed=n)
                sweep.voltage.t_start = sweep.current.t_start = (10 * j + n) * pq.s
                sweeps.append(sweep)
            write_nwb(tmp_path / f"{cell}_{drug}.nwb", sweeps)
            rows.append(f"{cell}_{drug}.nwb,{cell},{genotype},{drug}")
    (manifest := tmp_path / "cells.csv").write_text("\n".join(rows))
    (table := tmp_path / "out.csv").write_text("cell,reason\nlost,a glial cell\n")
    options = {"by": "genotype", "condition": "drug", "exclude": table, "reports": False}
    nwbcomp.analyze_files([], cells=manifest, csv=tmp_path / "tables", **options)
    return tmp_path / "tables"


def check_first_screen(page):
    titles = page.locator("#main .charts figcaption").all_inner_texts()
    assert titles[:3] == [
        "Resting potential (mV)",
        "Input resistance (MΩ)",
        "Membrane time constant (ms)",
    ]
    box = page.locator("#main").bounding_box()
    assert (len(titles), box["y"] + box["height"] < 720) == (6, True)
    assert page.locator("figure:visible").count() == 7
    narrow = page.locator("#curves").bounding_box()["width"]
    page.set_viewport_size({"width": 1920, "height": 1080})
    assert page.locator("#curves").bounding_box()["width"] > 1.3 * narrow
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def check_summaries(page, folder):
    groups = pd.read_csv(folder / "groups.csv").set_index("feature").loc["access_resistance_MOhm"]
    rows = page.locator("#groups + div tbody tr")
    assert rows.count() == len(groups) == 6
    for k, row in enumerate(groups.itertuples()):
        name = f"{row.group}, {row.condition}" + " minus control" * (row.reference == "control")
        failed = ["without 1 that failed"] * (row.group == MUTANT)
        assert rows.nth(k).locator("th").inner_text().strip().split("\n") == [name, *failed]
        text = rows.nth(k).locator("td").last.inner_text().replace("\N{MINUS SIGN}", "-")
        mean, low, _, high, *count = text.replace(",", "").split()
        expected = [row.mean, row.ci_low, row.ci_high]
        assert [float(mean), float(low), float(high)] == pytest.approx(expected, rel=0.006)
        assert count == ["n", "=", "2"]
    assert "Excluded: a glial cell." in page.inner_text("#failed + div")
    page.click("summary:has-text('Firing')")
    assert "Slope of the f-I curve (Hz/pA)" in page.inner_text("details[open] table")


def check_curves(page, folder):
    assert page.locator("#curves li").all_inner_texts() == [
        f" {group}, {drug}, n = 2"
        for group in (MUTANT, "wild type")
        for drug in ("control", "apamin")
    ]
    labels = page.locator("#curves > svg > text").all_text_contents()[:-2]
    second_zero = labels.index("0", 1)
    top, right = float(labels[second_zero - 1]), float(labels[-1])
    *_, line = page.eval_on_selector_all("#curves .mean", POINTS)
    currents, rates = (np.array(line) * [right / 360, -top / 270] + [0, top]).T
    steps = pd.read_csv(folder / "steps.csv").query("drug == 'apamin' and amplitude_pA > 0")
    own = [steps[steps["cell"] == cell] for cell in "ab"]
    expected = np.mean([np.interp(currents, s["amplitude_pA"], s["rate_Hz"]) for s in own], axis=0)
    assert currents[[0, -1]] == pytest.approx([360, 550], abs=1)
    assert rates == pytest.approx(expected, abs=0.1)


def test_the_page_leads_with_the_main_features_and_agrees_with_the_tables(browser, folder: Path):
    with opened(browser, path := folder / "cohort.html", (1280, 720), [path]) as page:
        check_summaries(page, folder)
        check_curves(page, folder)
        page.reload()
        check_first_screen(page)
        assert not page.locator("b:text-is('mutant')").count()


def test_a_mean_curve_keeps_the_same_cells_throughout():
    slow = [np.array([[100.0, 0], [200, rate], [400, 3 * rate]]) for rate in (2, 4, 6, 8)]
    count, mean = average_curves([*slow, np.array([[50.0, 40], [150, 90]])])
    assert (count, mean[:, :2].tolist()) == (4, [[0, 0], [100, 0], [200, 5], [400, 15]])
    assert mean[2, 2] == pytest.approx(np.std([2, 4, 6, 8], ddof=1) / 2)
    assert average_curves([np.array([[50.0, 4]]), np.array([[90.0, 8]])])[0] == 0


def test_a_rounding_error_in_the_strongest_step_does_not_cut_its_rate_off():
    steps = pd.DataFrame({"amplitude_pA": [100, 300 + 1e-13], "rate_Hz": [5.0, 24.0]})
    steps = steps.assign(cell="c", electrode="e", is_used=True)
    cells = [{"row": 0, "passed": True}]
    chart = lay_out_curves(steps[:1], steps, [{"cells": cells, "counted": cells}], None)
    assert (chart["x"].ticks[-1], chart["y"].ticks[-1] >= 24) == (300, True)


def test_a_failed_cell_that_is_far_out_does_not_squeeze_the_others():
    cells = [{"row": row, "own": str(row)} for row in range(6)]
    values = np.array([100.0, 120, 140, 160, 180, 9000])
    chart = lay_out_dots(values, [{"cells": cells, "counted": cells[:5]}])
    assert (chart["scale"].ticks[-1] <= 200, chart["rows"][0]["dots"][-1][2] > 1) == (True, True)
    assert lay_out_dots(values, [{"cells": cells, "counted": cells}])["scale"].ticks[-1] >= 9000
