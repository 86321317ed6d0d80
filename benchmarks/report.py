"""The report's size, and the time to write it, to open it and to change sweep.

All times are processor times. Writing the report and reading with plain PyNWB each run in their own
process, imports included. The browser's times are for the page's main thread, until it has painted.
"""

import os
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.browser import MISSING, PAINTED, find_browser, launch_browser
from benchmarks.files import measure
from benchmarks.tables import print_header, print_row

#: For a simulated recording, the number of sweeps and the seconds in each.
RECORDINGS = {
    "Real: `one_cell`, 53 sweeps": None,
    "Simulated noise: one sweep of an hour": (1, 3600),
    "Simulated noise: 2,000 sweeps of 1.8 s": (2000, 1.8),
}
COLUMNS = ["Recording", "Reading with plain PyNWB", "Writing the report", "Ratio", "Memory", "Size"]
COLUMNS += ["Time to open it", "Next sweep", "Next event"]
OPENINGS, KEY_PRESSES, PAUSE_MS = 3, 20, 500
WATCH_OPENING = f"""
window.opened = new Promise((done) => new MutationObserver(async (_, observer) => {{
  if (!document.getElementById("thinning")?.textContent) return;
  observer.disconnect();
  await {PAINTED};
  done();
}}).observe(document, {{ subtree: true, childList: true }}));
"""
PRESS = f"""async (key) => {{
  const changed = new Promise((done) =>
    new MutationObserver(done).observe(document.getElementById("thinning"), {{ childList: true }}));
  document.body.dispatchEvent(new KeyboardEvent("keydown", {{ key, bubbles: true }}));
  await changed;
  await {PAINTED};
}}"""


def write_noise(path, sweeps, seconds):
    """Write a cell that fires under noise at 20 kHz, by repeating one simulated minute."""
    import neo
    import numpy as np
    import quantities as pq

    from nwbcomp import simulation
    from nwbcomp.io.nwb.convert import write_signals

    current = simulation.ornstein_uhlenbeck(60 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
    minute, sweeps, seconds = simulation.Rig().record(current), int(sweeps), float(seconds)
    shape, rate = (sweeps, round(seconds * 20_000)), 20 * pq.kHz
    columns = [
        [
            neo.AnalogSignal(
                row, signal.units, sampling_rate=rate, t_start=k * (seconds + 1) * pq.s
            )
            for k, row in enumerate(np.resize(np.float32(signal.magnitude), shape))
        ]
        for signal in (minute.voltage, minute.current)
    ]
    write_signals(path, list(zip(*columns, strict=True)))


def read_plainly(path):
    """Read the samples of every series with PyNWB, and do nothing with them."""
    import pynwb

    with pynwb.NWBHDF5IO(path, "r") as io:
        for series in io.read().objects.values():
            if isinstance(series, pynwb.TimeSeries):
                series.get_data_in_units()


def call(function, *arguments):
    """Return the processor seconds that a function of this module takes in its own process."""
    code = f"import sys, benchmarks.report as m; m.{function.__name__}(*sys.argv[1:])"
    return measure("-c", code, *arguments)[0]


def time_page(browser, path):
    """Return the median seconds to open the page, to change sweep, and to change event."""
    openings, sweeps, events = [], None, None
    for attempt in range(OPENINGS):
        with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
            page = context.new_page()
            session = context.new_cdp_session(page)
            session.send("Performance.enable", {"timeDomain": "threadTicks"})
            page.add_init_script(WATCH_OPENING)
            page.goto(path.as_uri(), timeout=0)
            page.evaluate("window.opened")
            openings.append(read_clock(session))
            if not attempt:
                page.evaluate("document.querySelector('#rows tr:last-child').click()")
                page.evaluate("document.getElementById('viewer').scrollIntoView()")
                if page.evaluate("document.getElementById('rows').children.length") > 1:
                    sweeps = time_keys(page, session, "ArrowLeft")
                events = time_keys(page, session, "n", "p")
    return statistics.median(openings), sweeps, events


def time_keys(page, session, *keys):
    """Return the median seconds that a key press takes."""
    # The first key is pressed once beforehand, so that a second key can undo it each time.
    times = []
    for key in (keys[0], *keys * (KEY_PRESSES // len(keys))):
        page.wait_for_timeout(PAUSE_MS)
        before = read_clock(session)
        page.evaluate(PRESS, key)
        times.append(read_clock(session) - before)
    return statistics.median(times[1:])


def read_clock(session):
    metrics = session.send("Performance.getMetrics")["metrics"]
    return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")


def measure_page(name, recording, executable):
    """Print the table's row for one compensated file."""
    page, theirs = recording.with_suffix(".html"), call(read_plainly, recording)
    ours, memory = measure("-m", "nwbcomp", "report", recording, "--overwrite")
    with launch_browser(executable) as browser:
        opening, *keys = time_page(browser, page)
    print_row(
        name,
        *(f"{theirs:.1f} s", f"{ours:.1f} s", f"{ours / theirs:.1f}", f"{memory:.0f} MB"),
        *(f"{page.stat().st_size / 1e6:.1f} MB", f"{opening:.1f} s"),
        *("" if seconds is None else f"{seconds * 1e3:.0f} ms" for seconds in keys),
    )


def main():
    executable = find_browser() or sys.exit(MISSING)
    cell = sorted(Path(os.environ["NWBCOMP_TEST_DATA"], "recordings/one_cell").glob("1*.abf"))
    print_header("The report of a compensated file", *COLUMNS)
    for name, shape in RECORDINGS.items():
        with tempfile.TemporaryDirectory() as folder:
            raw, done = Path(folder, "raw.nwb"), Path(folder, "done.nwb")
            if shape:
                call(write_noise, raw, *shape)
            inputs = [raw] if shape else [*cell, "--one-cell"]
            measure("-m", "nwbcomp", "compensate", *inputs, "-o", done)
            measure_page(name, done, executable)


if __name__ == "__main__":
    main()
