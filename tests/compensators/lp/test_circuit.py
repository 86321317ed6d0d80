import json

import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import nwbcomp
from nwbcomp.compensators.lp import Circuit
from nwbcomp.compensators.lp.model import LpWindow

RATE = 1e4
CURRENT = np.r_[0, np.random.default_rng(0).normal(0, 1e-10, 600)]
WINDOW = LpWindow(np.zeros(600), CURRENT, RATE)
LEAK = ("cell", "ground", 100 * pq.MOhm)
PIPETTE = ("amplifier", "cell", 30 * pq.MOhm)


def held_response(dynamics, inputs, outputs):
    """SciPy's exact discretisation of a state-space model, for a current that is held."""
    system = [np.array(part, dtype=float) for part in (dynamics, inputs, outputs)]
    discrete = signal.cont2discrete((*system, np.zeros((len(outputs), 1))), 1 / RATE, "zoh")
    return signal.dlsim(discrete, CURRENT)[1][1:].T


def at_start(circuit):
    point = circuit.start(WINDOW)
    point[-1] = 0
    return point


@given(st.floats(5, 500), st.floats(0.5, 20), st.floats(20, 1000), st.floats(10, 500))
def test_the_filter_solves_the_papers_equations(r_e, c_e, r_m, c_m):
    circuit = Circuit.built_in(
        resistance=r_e * pq.MOhm,
        capacitance=c_e * pq.pF,
        membrane_resistance=r_m * pq.MOhm,
        membrane_capacitance=c_m * pq.pF,
    )
    tau_e, tau_m, ratio = r_e * c_e * 1e-6, r_m * c_m * 1e-6, r_m / r_e
    dynamics = [[-1 / tau_e, 1 / tau_e], [ratio / tau_m, -(1 + ratio) / tau_m]]
    voltage, drop = held_response(dynamics, [[r_e * 1e6 / tau_e], [0]], [[1, 0], [1, -1]])
    point = at_start(circuit)
    np.testing.assert_allclose(circuit.predict(point, WINDOW, 1)[0], voltage, atol=1e-9)
    kernel = circuit.kernel(point, WINDOW)
    assert kernel.sum() == pytest.approx(r_e * 1e6)
    np.testing.assert_allclose(np.convolve(CURRENT, kernel)[1:601], drop, atol=0.02 * drop.std())
    assert circuit.parameters(point)["time_constant"] == (pytest.approx(tau_e), "seconds")


def test_an_inductor_and_a_node_without_capacitance():
    circuit = Circuit(
        resistance=PIPETTE,
        capacitance=("amplifier", "ground", 3 * pq.pF),
        leak=LEAK,
        membrane=("cell", "ground", 100 * pq.pF),
        branch=("cell", "between", 20 * pq.MOhm),
        coil=("between", "ground", 1e5 * pq.H),
    )
    g_e, c_e, c_m = 1 / 30e6, 3e-12, 100e-12
    dynamics = [
        [-g_e / c_e, g_e / c_e, 0],
        [g_e / c_m, -(g_e + 1e-8) / c_m, -1 / c_m],
        [0, 1e-5, -20e6 / 1e5],
    ]
    assert np.iscomplex(np.linalg.eigvals(dynamics)).any()
    (voltage,) = held_response(dynamics, [[1 / c_e], [0], [0]], [[1, 0, 0]])
    np.testing.assert_allclose(circuit.predict(at_start(circuit), WINDOW, 1)[0], voltage, atol=1e-8)


@pytest.mark.parametrize("name", ["rc", "dendrite", "two_stage"])
def test_the_slopes_are_those_of_the_prediction(name):
    circuit = Circuit.built_in(name)
    point = at_start(circuit)
    for slope, step in zip(
        circuit.predict(point, WINDOW, 3)[1], 1e-4 * np.eye(len(point)), strict=True
    ):
        higher, lower = (circuit.predict(point + s, WINDOW, 1)[0][::3] for s in (step, -step))
        np.testing.assert_allclose(slope, (higher - lower) / 2e-4, atol=1e-3 * np.abs(slope).max())


def test_a_circuit_survives_json_and_the_command_line():
    circuit = Circuit.built_in("dendrite", resistance=100 / 3 * pq.MOhm)
    stored = json.loads(json.dumps(nwbcomp.Lp(model=circuit).recipe(None).settings))
    typed = {"model": json.dumps(circuit.to_json())}
    for method in (nwbcomp.Lp.from_settings(stored), nwbcomp.Lp.from_text(typed)):
        np.testing.assert_array_equal(at_start(method.model), at_start(circuit))
        np.testing.assert_array_equal(method.model.lowest, circuit.lowest)


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ({}, "No steady current"),
        ({"leak": LEAK}, "from amplifier to ground"),
        ({"a": PIPETTE, "b": ("cell", "ground", 1 * pq.pF)}, "amplifier or cell"),
        ({"a": PIPETTE, "b": ("cell", "ground", 100)}, "positive resistance"),
        ({"a": PIPETTE, "b": ("cell", "ground", -1 * pq.MOhm)}, "positive resistance"),
        ({"a": PIPETTE, "b": ("cell", "ground", 1 * pq.mV)}, "positive resistance"),
        ({"a": PIPETTE, "b": ("cell", "cell", 1 * pq.MOhm)}, "two different nodes"),
        ({"a": PIPETTE, "b": (*LEAK, 1 * pq.MOhm, 2 * pq.MOhm)}, "either side"),
        ({"a": PIPETTE, "resistance": LEAK}, "another name"),
        ({"a": PIPETTE, "b/c": LEAK}, "cannot name"),
        ({"a": PIPETTE, "misfit": LEAK}, "reserved"),
        ({"a": PIPETTE} | dict.fromkeys("bc", ("cell", "ground", 1 * pq.H)), "loop of inductors"),
    ],
)
def test_a_circuit_that_cannot_work_is_refused(elements, message):
    with pytest.raises(nwbcomp.InputError, match=message):
        Circuit(**elements)


@pytest.mark.parametrize("text", ['{"a": 1}', '{"a": ["x"]}', '{"a": ["x", "y", "3 eggs"]}', "{"])
def test_damaged_json_is_refused(text):
    with pytest.raises(nwbcomp.InputError):
        nwbcomp.Lp.from_text({"model": text})
