"""The time and memory that `analyze` takes for many cells, on a first run and on a rerun.

Times are the processor times of the command and its workers. Memory is the largest process's peak.
"""

import shutil
import tempfile
from pathlib import Path

import quantities as pq

from benchmarks.browser import PAINTED, find_browser, launch_browser
from benchmarks.files import measure
from benchmarks.tables import print_header, print_row
from nwbcomp import simulation
from nwbcomp.io.nwb.convert import write_signals

RUNS, DISTINCT = ((25, "--no-reports"), (200, "--no-reports"), (25, "--reports")), 10


def write_cell(path, seed):
    """Write a simulated cell with eight steps of one second at 20 kHz."""
    rig, pairs = simulation.Rig(pipette=simulation.Pipette((10 + seed) * pq.MOhm)), []
    for k, size in enumerate((-100, -50, 50, 100, 200, 300, 400, 500)):
        current = simulation.step(1 * pq.s, amplitude=size * pq.pA)
        current.t_start = 2.0 * k * pq.s
        sweep = rig.record(current, seed=8 * seed + k)
        pairs.append((sweep.voltage, sweep.current))
    write_signals(path, pairs)


def measure_page(path):
    """Return a page's size, and the time that the browser's main thread takes to paint it."""
    size = f"{path.stat().st_size / 1e6:.1f} MB"
    if not (program := find_browser()):
        return size, ""
    with launch_browser(program) as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        page.goto(path.as_uri())
        page.evaluate(PAINTED)
        metrics = {m["name"]: m["value"] for m in session.send("Performance.getMetrics")["metrics"]}
    return size, f"{metrics['TaskDuration']:.2f} s"


def main():
    columns = "First run", "Per cell", "Memory", "Rerun", "Rerun with one cell changed"
    columns += "Size of `cohort.html`", "Time to open it"
    print_header(
        "Analysing cells with eight steps of 1 s at 20 kHz, on two workers",
        "Cells",
        "Reports",
        *columns,
    )
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(DISTINCT):
            write_cell(Path(scratch, f"{seed}.nwb"), seed)
        for count, flag in RUNS:
            (folder := Path(scratch, f"{count}{flag}")).mkdir()
            for k in range(count):
                shutil.copyfile(Path(scratch, f"{k % DISTINCT}.nwb"), folder / f"cell_{k}.nwb")
            command = "-m", "nwbcomp", "analyze", folder, "--csv", folder / "tables", "-j", 2, flag
            seconds, memory = measure(*command)
            again = measure(*command)[0]
            shutil.copyfile(Path(scratch, "1.nwb"), folder / "cell_0.nwb")
            changed = measure(*command)[0]
            first = f"{seconds:.0f} s", f"{seconds / count:.2f} s", f"{memory:.0f} MB"
            later, page = (f"{again:.0f} s", f"{changed:.0f} s"), folder / "tables/cohort.html"
            print_row(count, "no" if "no" in flag else "yes", *first, *later, *measure_page(page))


if __name__ == "__main__":
    main()
