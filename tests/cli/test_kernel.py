import io

import numpy as np
import pytest
import quantities as pq
from typer.testing import CliRunner

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.cli.app import app


def call(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture
def calibration(tmp_path):
    noise = sim.white_noise(2 * pq.s, rate=10 * pq.kHz)
    recording = sim.Rig(sim.PassiveCell(40 * pq.MOhm, 250 * pq.pF)).record(noise)
    path = tmp_path / "noise.npz"
    traces = {"voltage_mV": recording.voltage, "current_pA": recording.current}
    np.savez(path, rate_Hz=1e4, **{name: trace.magnitude[:, 0] for name, trace in traces.items()})
    return path, recording


def test_a_calibration_is_fitted_and_printed(calibration):
    path, recording = calibration
    outcome = call("kernel", path, "--unit", "MOhm")
    expected = nwbcomp.AEC().fit(recording.voltage, recording.current).kernel_.magnitude[:, 0]
    np.testing.assert_allclose(np.loadtxt(io.StringIO(outcome.stdout)), expected, atol=1e-5)


def test_the_stored_run_of_aec_is_exported_and_no_file_is_lost(calibration, tmp_path):
    stored, text = tmp_path / "noise.nwb", tmp_path / "kernel.txt"
    short = ["--method", "aec", "--set", "tail=2ms"]
    assert call("compensate", calibration[0], "-o", stored, *short).exit_code == 0
    resistor = ["--method", "bridge", "--set", "resistance=25MOhm", "--name", "resistor"]
    assert call("compensate", stored, "--in-place", *resistor).exit_code == 0
    assert call("kernel", stored, "-o", text, "--no-header").exit_code == 0
    assert len(text.read_text().splitlines()) == 20
    assert np.loadtxt(text).sum() == pytest.approx(30e6, rel=0.03)

    assert call("kernel", stored, "-o", text, "--run", "resistor").exit_code == 1
    assert len(np.loadtxt(text)) == 20
    assert call("kernel", stored, "-o", text, "--run", "resistor", "--overwrite").exit_code == 0
    assert np.loadtxt(text) == pytest.approx(25e6)
    assert len(np.loadtxt(io.StringIO(call("kernel", stored, "--sweeps", "0").stdout))) == 12
    assert call("kernel", stored, "--electrode", "0").exit_code == 0

    assert call("kernel", stored, "-o", stored, "--overwrite").exit_code == 1
    assert call("kernel", stored, "--unit", "mV").exit_code == 2
    assert call("kernel", stored, "--run", "resistor", "--sweeps", "0").exit_code == 1
