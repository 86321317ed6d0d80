"""The verdict on files: what is stored and shown, and currents that were never injected."""

import csv
import json
import shutil
from dataclasses import replace

import h5py
import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.report.traces import worst_edge

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

RATE = 10 * pq.kHz
RIG = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm), amplifier=sim.Amplifier(cutoff=4 * pq.kHz))


@pytest.fixture(scope="module")
def family():
    heights = (-30, -60, -90, -120, -150, -180)
    currents = [sim.step(0.5 * pq.s, amplitude=a * pq.pA, rate=RATE) for a in heights]
    for index, current in enumerate(currents):
        current.t_start = 2.0 * index * pq.s
    return [RIG.record(current, seed=index) for index, current in enumerate(currents)]


def with_commands(family, order):
    return [
        replace(one, current=one.current.duplicate_with_new_data(family[k].current))
        for one, k in zip(family, order, strict=True)
    ]


def test_one_number_has_one_value(write_nwb, family, tmp_path, cli):
    path = write_nwb(tmp_path / "cell.nwb", family)
    words = "compensate", path, "--method", "bridge", "--resistance", "25MOhm"
    words += "--tolerance", "0.8mV"
    terminal = " ".join(cli(*words, "-o", tmp_path / "shown.nwb").output.split())
    printed = cli(*words, "-o", tmp_path / "done.nwb", "--json").stdout
    (sweeps,) = (file["sweeps"] for file in json.loads(printed)["files"])
    likely, bound = sweeps[-1]["leftover_mV"], sweeps[-1]["leftover_bound_mV"]
    assert likely == pytest.approx(15 * 0.18, abs=0.3)
    assert [sweeps[0]["verdict"], sweeps[0]["tolerance_mV"]] == ["good", pytest.approx(0.8)]
    assert sweeps[-1]["verdict"] == "bad"

    quality = nwbcomp.read_results(tmp_path / "done.nwb")[-1].quality
    assert [float(quality.leftover), float(quality.tolerance)] == pytest.approx([likely, 0.8])
    with h5py.File(tmp_path / "done.nwb") as file:
        found = []
        file.visit(lambda name: found.append(name) if name.endswith("leftover_bound") else None)
        assert file[found[0]][-1] * 1e3 == pytest.approx(bound)
    cli("report", tmp_path / "done.nwb", "-o", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    reason = f"probably {likely:.2f} mV off, and may be up to {bound:.2f} mV off"
    assert reason in terminal
    assert reason in page
    assert page.index("The worst edge") < page.index("of the current is in s5 (bad). Check")
    assert cli("verify", tmp_path / "done.nwb").exit_code == 0


def test_a_batch_summary_gives_the_largest_leftover(write_nwb, family, tmp_path, cli):
    (tmp_path / "in").mkdir()
    shutil.copy(write_nwb(tmp_path / "in/a.nwb", family), tmp_path / "in/b.nwb")
    options = "--method", "bridge", "--resistance", "30MOhm", "-o", tmp_path / "out"
    cli("compensate", tmp_path / "in", *options)
    with next((tmp_path / "out").glob("*.csv")).open(encoding="utf-8-sig") as stream:
        found = [float(row["largest_leftover_mV"]) for row in csv.DictReader(stream)]
    assert found == pytest.approx([10 * 0.18] * 2, abs=0.3)


@pytest.mark.parametrize("method", [[], ["--method", "bridge", "--resistance", "40MOhm"]])
@pytest.mark.parametrize(
    ("order", "pairing"), [((1, 2, 3, 4, 5, 0), "previous"), ((5, 0, 1, 2, 3, 4), "next")]
)
def test_shifted_commands_are_never_good_and_the_named_flag_mends_them(
    write_nwb, family, tmp_path, cli, order, pairing, method
):
    path = write_nwb(tmp_path / "cell.nwb", with_commands(family, order))
    shown = cli("compensate", path, *method, "-o", tmp_path / "wrong.nwb").output
    assert f"--pairing {pairing}" in " ".join(shown.split())
    assert "good" not in {
        one.quality.verdict for one in nwbcomp.read_results(tmp_path / "wrong.nwb")
    }

    cli("compensate", path, *method, "--pairing", pairing, "-o", tmp_path / "right.nwb")
    results = nwbcomp.read_results(tmp_path / "right.nwb")
    assert [one.quality.verdict for one in results] == ["good"] * 5
    assert [np.median(one.resistance.magnitude) for one in results] == pytest.approx([40] * 5, 0.05)
    assert cli("verify", tmp_path / "right.nwb").exit_code == 0


def test_two_swapped_commands_are_never_good(write_nwb, family, tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", with_commands(family, (0, 4, 2, 3, 1, 5)))
    verdicts = {sweep.name: sweep.verdict for sweep in nwbcomp.compensate_file(path).sweeps}
    assert "good" not in (verdicts["s1"], verdicts["s4"])


def test_pickup_on_both_channels_is_no_stimulus():
    random = np.random.default_rng(0)
    pickup = np.convolve(random.normal(size=60_000), np.hanning(8), "same") * 1.5
    volts = -65 + 0.09 * pickup + random.normal(0, 0.02, len(pickup))
    voltage = neo.AnalogSignal(volts, "mV", sampling_rate=20 * pq.kHz)
    current = neo.AnalogSignal(pickup, "pA", sampling_rate=20 * pq.kHz)
    result = nwbcomp.compensate(voltage, current)
    assert not result.electrode.has_resistance
    assert np.array_equal(result.voltage.magnitude, voltage.magnitude)


def test_the_worst_edge_is_the_large_step_and_not_the_test_pulse():
    picoamperes = np.zeros(8000)
    picoamperes[500:1000], picoamperes[3000:6000] = -20, 500
    recording = RIG.record(neo.AnalogSignal(picoamperes, "pA", sampling_rate=RATE))
    edge = worst_edge(nwbcomp.compensate(recording.voltage, recording.current))
    assert edge in (3000, 6000)


def test_real_files_whose_current_was_not_injected(test_data):
    results = nwbcomp.compensate(nwbcomp.read(test_data / "reported/wrong_commands.nwb"))
    assert {one.quality.verdict for one in results} == {"doubtful"}
    (path,) = test_data.rglob("2019_05_02_DIC2_0011.abf")
    results = nwbcomp.compensate(nwbcomp.read(path))
    assert [one.electrode.has_resistance for one in results] == [False] * 3
