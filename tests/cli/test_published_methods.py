"""The published methods with settings of their own: from the command line, stored and replayed."""

import json

import numpy as np
import pytest
import quantities as pq
from typer.testing import CliRunner

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.cli.app import app

CIRCUIT = {
    "pipette": ["amplifier", "cell", "20 MOhm"],
    "wall": ["amplifier", "ground", "5 pF"],
    "leak": ["cell", "ground", "50 MOhm"],
    "membrane": ["cell", "ground", "100 pF", "10 pF", "1 nF"],
}


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("bridge", ["settling=0.6ms"]),
        ("lp", ["p=1", "window=0.5s", f"model={json.dumps(CIRCUIT)}"]),
        ("aec", ["length=30ms", "tail=3ms", "membrane=soma"]),
        ("badel", ["band=1mV", "rest=-70mV", "after_spike=50ms"]),
    ],
)
def test_it_runs_is_stored_and_replays(tmp_path, method, settings):
    noise = sim.ornstein_uhlenbeck(2 * pq.s, time_constant=1 * pq.ms, rate=10 * pq.kHz)
    recording = sim.Rig(sim.PassiveCell(40 * pq.MOhm, 250 * pq.pF)).record(noise)
    source, output = str(tmp_path / "cell.npz"), str(tmp_path / "cell.nwb")
    voltage, current = recording.voltage.magnitude[:, 0], recording.current.magnitude[:, 0]
    np.savez(source, rate_Hz=1e4, voltage_mV=voltage, current_pA=current)
    words = ["compensate", source, "-o", output, "--json", "--method", method]
    outcome = CliRunner().invoke(app, [*words, *(f"--set={text}" for text in settings)])
    (sweep,) = json.loads(outcome.stdout)["files"][0]["sweeps"]
    assert sweep["resistance_MOhm"] == pytest.approx(30, rel=0.06)
    assert CliRunner().invoke(app, ["verify", output]).exit_code == 0
    loaded = nwbcomp.load_compensator(output)
    typed = type(loaded).from_text(dict(text.split("=", 1) for text in settings))
    assert loaded.recipe(None).settings == typed.recipe(None).settings
