"""The time and memory that it takes to compensate large NWB files, read text and start up.

Each measurement runs in its own process. Times are processor times, imports included.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.tables import print_header, print_row

SWEEP_SECONDS, DISTINCT_SWEEPS = 3, 30
NOISE, MONITOR = "Noise, float32", "Steps through a noisy monitor, float64"


def write_recording(path, sweeps):
    """Write simulated noise sweeps at 20 kHz, in single precision and compressed."""
    import numpy as np
    import quantities as pq

    from nwbcomp import simulation
    from nwbcomp.io.nwb.convert import write_signals

    rig, distinct, pairs = simulation.Rig(), [], []
    for seed in range(DISTINCT_SWEEPS):
        current = simulation.ornstein_uhlenbeck(
            SWEEP_SECONDS * pq.s, mean=250 * pq.pA, std=200 * pq.pA, seed=seed
        )
        sweep = rig.record(current, seed=seed)
        signals = sweep.voltage, sweep.current
        distinct.append([s.duplicate_with_new_data(np.float32(s.magnitude)) for s in signals])
    for index in range(int(sweeps)):
        pairs.append([signal[:] for signal in distinct[index % DISTINCT_SWEEPS]])
        for signal in pairs[-1]:
            signal.t_start = index * (SWEEP_SECONDS + 1.0) * pq.s
    write_signals(path, pairs)


def plain_pynwb(path):
    """Read every sweep, and append a compressed series for each, with nothing computed."""
    import numpy as np
    import pynwb
    from pynwb.icephys import CurrentClampSeries

    with pynwb.NWBHDF5IO(path, "r+") as io:
        nwbfile = io.read()
        module = nwbfile.create_processing_module("icephys", "Copies of the sweeps.")
        for name, response in nwbfile.acquisition.items():
            voltage = response.get_data_in_units().astype(np.float32)
            nwbfile.stimulus[f"{name}_stimulus"].get_data_in_units()
            series = CurrentClampSeries(
                name=name,
                data=pynwb.H5DataIO(voltage, compression="gzip"),
                electrode=response.electrode,
                rate=response.rate,
                starting_time=response.starting_time,
            )
            module.add(series)
        io.write(nwbfile)


def write_text(path):
    """Write two columns of three million samples with pandas."""
    import numpy as np
    import pandas as pd

    samples = np.random.default_rng(0).normal((-70, 250), (5, 200), (3_000_000, 2))
    pd.DataFrame(samples, columns=["Vm (mV)", "I (pA)"]).round(3).to_csv(path, index=False)


def measure(*arguments, **environment):
    """Run Python with these arguments, and return its processor seconds and peak megabytes."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | environment
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"The command {command} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def call(function, *arguments):
    """Measure a function of this module in its own process."""
    code = f"import sys, benchmarks.files as m; m.{function.__name__}(*sys.argv[1:])"
    return measure("-c", code, *arguments)


def compensate(source):
    """Measure `nwbcomp compensate` with its default settings."""
    return measure("-m", "nwbcomp", "compensate", source, "--overwrite")


def compare_text_readers():
    """Print the shortest of three times that pandas and nwbcomp take to read a CSV file."""
    readers = {
        "pandas": "import sys, pandas; pandas.read_csv(sys.argv[1])",
        "nwbcomp": "import sys, nwbcomp; nwbcomp.read(sys.argv[1], rate='20kHz')",
    }
    print_header("Reading a CSV file of three million rows", *readers, "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        call(write_text, path := Path(folder, "long.csv"))
        theirs, ours = (
            min(measure("-c", code, path)[0] for _ in range(3)) for code in readers.values()
        )
    print_row(f"{theirs:.1f} s", f"{ours:.1f} s", f"{ours / theirs:.1f}")


def write_long_sweep(path, minutes, kind):
    """Write one long sweep at 20 kHz as a NumPy file, by repeating 20 simulated seconds."""
    import neo
    import numpy as np
    import quantities as pq

    from nwbcomp import simulation

    if kind.startswith("Noise"):
        current = simulation.ornstein_uhlenbeck(20 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
    else:
        levels = np.repeat([0.0, -100, 0, 100, 0, 400, 0, 0], 50_000)
        current = neo.AnalogSignal(levels, units="pA", sampling_rate=20 * pq.kHz)
    signals = simulation.Rig().record(current, seed=0).voltage.rescale("mV"), current.rescale("pA")
    volts, amperes = (np.resize(s.magnitude, int(minutes) * 60 * 20_000) for s in signals)
    if "monitor" in kind:
        amperes += np.random.default_rng(0).normal(0, 3, len(amperes))
    dtype = kind.rpartition(" ")[2]
    np.savez(path, voltage_mV=volts.astype(dtype), current_pA=amperes.astype(dtype))


def long_sweeps(rows=((10, NOISE), (10, MONITOR), (60, NOISE), (60, MONITOR))):
    """Print the peak memory of three commands on one long sweep, which is converted first."""
    commands = "`compensate`", "`analyze`", "`report`"
    print_header("One long sweep at 20 kHz", "Current and type of samples", "Minutes", *commands)
    for minutes, kind in rows:
        with tempfile.TemporaryDirectory() as folder:
            source, done = Path(folder, "long.npz"), Path(folder, "long.nwb")
            call(write_long_sweep, source, minutes, kind)
            costs = [
                measure("-m", "nwbcomp", "compensate", source, "--rate", "20kHz", "-o", done),
                measure("-m", "nwbcomp", "analyze", done, "-o", Path(folder, "analysed.nwb")),
                measure("-m", "nwbcomp", "report", done),
            ]
        print_row(kind, minutes, *(f"{memory:.0f} MB, {time:.0f} s" for time, memory in costs))


def main():
    columns = "Plain PyNWB", "nwbcomp", "Ratio"
    columns += "nwbcomp, per sweep", "PyNWB's memory", "nwbcomp's memory"
    print_header("Compensating a file with sweeps of 3 s at 20 kHz", "Sweeps", *columns)
    with tempfile.TemporaryDirectory() as folder:
        source, copy = Path(folder, "cell.nwb"), Path(folder, "copy.nwb")
        for sweeps in (300, 3000):
            call(write_recording, source, sweeps)
            theirs, their_memory = call(plain_pynwb, shutil.copyfile(source, copy))
            ours, memory = compensate(source)
            times = f"{theirs:.1f} s", f"{ours:.1f} s", f"{ours / theirs:.2f}"
            sizes = f"{their_memory:.0f} MB", f"{memory:.0f} MB"
            print_row(sweeps, *times, f"{1e3 * ours / sweeps:.0f} ms", *sizes)
        demo = measure("-m", "nwbcomp", "demo", Path(folder, "demo"), NUMBA_CACHE_DIR=folder)[0]
    compare_text_readers()
    seconds = min(measure("-m", "nwbcomp", "--help")[0] for _ in range(5))
    print_header("Starting up", "Command", "Time")
    print_row("`nwbcomp --help`", f"{seconds:.2f} s")
    print_row("`nwbcomp demo`, including compilation", f"{demo:.0f} s")
    long_sweeps()


if __name__ == "__main__":
    main()
