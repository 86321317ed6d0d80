"""Each example runs, draws its plot, and prints values that support its point."""

import re
import runpy
from pathlib import Path

import numpy as np
import pynwb
import pytest
import quantities as pq
from matplotlib import pyplot

from nwbcomp import simulation as sim
from tests.io.formats.writers import write_abf
from tests.serving import serving
from tests.validity import validate

FOLDER = Path(__file__).parents[1] / "examples"
#: A pattern for printed numbers, and the range in which each must lie.
EXPECTED = {
    "brette_2008": {r"10 times faster than the cell: +(\S+)%": (5, 15)},
    "dynamic_clamp": {
        r"bridge: (\d+) nS": (10, 20),
        r"Bridge oscillates, DCC \d+%, AEC (\d)%": (0, 5),
    },
    "raw_and_compensated": {r"(\S+) MOhm": (48, 52)},
    "rossant_2012": {r"Hz\): \d+ \d+ \d+ (\d+)": (475, 510), r"'dendrite': (\d+)": (190, 210)},
    "rossert_2009": {r"100 MOhm cell, PNEC +: +(\S+)": (1.3, 1.9), r"PNEC.*?(\S+) deg \(": (3, 4)},
    "spike_threshold": {r"Raw.*error of (\S+)": (5, 30), r"Compensated.*error of (\S+)": (0, 0.3)},
    "voltage_clamp": {r"Recorded.* to (\d+)%": (40, 55), r"Corrected.* to (\d+)%": (96, 104)},
    "with_elephant": {
        r"raw.* (\S+) dB": (-14, -10),
        r"(?:true|compensated).* (\S+) dB": (-24, -23),
    },
}


#: These examples are given a recording, and have their own tests.
WITH_INPUT = {"with_neuroconv", "streamed_histogram"}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs an example with its arguments and returns what it printed."""

    def run_example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *arguments])
        runpy.run_path(str(FOLDER / f"{name}.py"))
        pyplot.close("all")
        return capsys.readouterr().out

    return run_example


@pytest.mark.parametrize("name", sorted({path.stem for path in FOLDER.glob("*.py")} - WITH_INPUT))
def test_an_example(name, run, tmp_path):
    printed = run(name)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    for pattern, (low, high) in EXPECTED[name].items():
        numbers = np.array(re.findall(pattern, printed), float)
        assert low <= numbers.min() <= numbers.max() <= high, printed


def test_a_neuroconv_conversion_links_the_run_to_its_series(run, sweeps, tmp_path):
    channels = {
        ("Vm", "mV"): [one.voltage.rescale("mV").magnitude[:, 0] for one in sweeps[2:]],
        ("Im", "pA"): [one.current.rescale("pA").magnitude[:, 0] for one in sweeps[2:]],
    }
    write_abf(tmp_path / "cell.abf", channels, fields=[(410, "16h", 0, 1, *[-1] * 14)])
    printed = run("with_neuroconv", "cell.abf", "Vm", "Im")
    assert float(re.search(r"(\S+) MOhm", printed)[1]) == pytest.approx(40, rel=0.05)
    assert "compensation: ok" in printed
    assert validate(tmp_path / "cell.nwb") == []
    with pynwb.NWBHDF5IO(tmp_path / "cell.nwb") as reader:
        nwbfile = reader.read()
        trace = nwbfile.processing["icephys"]["compensation"].sweeps["compensated"][0][2]
        assert trace.raw_response in nwbfile.acquisition.values()


def test_a_streamed_file_gives_its_histogram(run, write_nwb, tmp_path):
    current = sim.ornstein_uhlenbeck(1 * pq.s, mean=250 * pq.pA, std=200 * pq.pA, rate=10 * pq.kHz)
    rig = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm), amplifier=sim.Amplifier(cutoff=4 * pq.kHz))
    repeats = [rig.record(current.time_shift(2 * k * pq.s), seed=k) for k in range(4)]
    with serving(write_nwb(tmp_path / "cell.nwb", repeats)) as server:
        printed = run("streamed_histogram", server.url("assets/cell/download/"), "1-3")
    crossings = [
        np.sum(np.diff(1 * (one.membrane[:, 0] > 0 * pq.mV).ravel()) > 0) for one in repeats
    ]
    assert f"In 3 trials the cell fired at a mean of {np.mean(crossings[1:]):.1f} Hz." in printed
    assert min(crossings) > 5
    assert (tmp_path / "streamed_histogram.png").stat().st_size > 10_000
