import warnings

import neo
import numpy as np
import pytest
import quantities as pq
from scipy import optimize, signal

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators.lp import Circuit, NonlinearModel

RATE = 10 * pq.kHz
UNFILTERED = sim.Amplifier(cutoff=None)


def noise(seconds=1, **settings):
    return sim.ornstein_uhlenbeck(seconds * pq.s, **{"rate": RATE, **settings})


def run(recording, **settings):
    return nwbcomp.compensate(recording.voltage, recording.current, nwbcomp.Lp(**settings))


def error(result, recording):
    """RMS mV from the nearer of the two traces that a perfect subtraction may aim at."""
    truths = recording.ideal, recording.membrane
    return min(np.sqrt(np.mean((result.voltage - t).magnitude[500:] ** 2)) for t in truths)


@pytest.mark.parametrize("kilohertz", [5, 20, 100])
def test_all_five_parameters_in_every_window(kilohertz):
    rig = sim.Rig(sim.PassiveCell(), sim.Pipette(50 * pq.MOhm, 4 * pq.pF), UNFILTERED)
    result = run(rig.record(noise(rate=kilohertz * pq.kHz)), window=0.5 * pq.s)
    expected = {
        "resistance": 50 * pq.MOhm,
        "time_constant": 0.2 * pq.ms,
        "membrane_resistance": 100 * pq.MOhm,
        "membrane_time_constant": 10 * pq.ms,
        "resting_potential": -70 * pq.mV,
    }
    for name, value in expected.items():
        series = result.parameters[name]
        np.testing.assert_allclose(series.times.magnitude, [0.25, 0.75])
        np.testing.assert_allclose(series.rescale(value.units).magnitude, float(value), rtol=0.02)


@pytest.fixture(scope="module")
def spiking():
    rig = sim.Rig(sim.RothmanManisCell(), sim.Pipette(100 * pq.MOhm, 1 * pq.pF), UNFILTERED)
    current = noise(std=17 * pq.pA, seed=1)
    current[0] = 0 * pq.pA
    return rig.record(current)


def test_a_small_exponent_ignores_spikes_and_least_squares_does_not(spiking):
    assert run(spiking).resistance.item() == pytest.approx(100, rel=0.04)
    with pytest.warns(nwbcomp.NwbcompWarning, match="jump at the current's edges"):
        assert run(spiking, p=1.5).resistance.item() < 60


@pytest.mark.parametrize("p", [0.5, 1.0])
def test_the_simplex_finds_no_lower_error(spiking, p):
    voltage, current = spiking.voltage.magnitude[:, 0], spiking.current.magnitude[:, 0] / 1e3

    def misfit(values):
        r_e, tau_e, r_m, tau_m, rest = values
        ratio = r_m / r_e
        dynamics = np.array([[-1 / tau_e, 1 / tau_e], [ratio / tau_m, -(1 + ratio) / tau_m]])
        system = dynamics, np.array([[r_e / tau_e], [0]]), np.eye(1, 2), np.zeros((1, 1))
        above, below = signal.ss2tf(*signal.cont2discrete(system, 0.1)[:4])
        model = signal.lfilter(above[0], below, current) + rest
        return np.mean(np.abs(voltage - model) ** p) ** (1 / p)

    with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
        found = {name: series.item() for name, series in run(spiking, p=p).parameters.items()}
    names = "resistance time_constant membrane_resistance membrane_time_constant resting_potential"
    assert misfit([found[name] for name in names.split()]) == pytest.approx(found["misfit"], 1e-4)
    simplex = optimize.fmin(misfit, [100, 0.1, 450, 5, -64], disp=False, ftol=1e-5, xtol=1e-3)
    assert found["misfit"] <= misfit(simplex) * 1.001


def test_it_matches_its_authors_output(test_data):
    with warnings.catch_warnings(action="ignore"):
        names = "trace", "current", "compensatedtrace"
        voltage, current, theirs = (
            np.load(test_data / f"recordings/rossant/{n}.npy") for n in names
        )
        result = nwbcomp.compensate(
            neo.AnalogSignal(voltage, "V", sampling_rate=RATE),
            neo.AnalogSignal(current, "A", sampling_rate=RATE),
            nwbcomp.Lp(p=1),
        )
    assert np.sqrt(np.mean((result.voltage.magnitude[:, 0] - theirs) ** 2)) < 0.3e-3


@pytest.mark.parametrize("shift", [0, 1])
def test_the_current_may_be_held_from_or_until_each_sample(shift):
    recording = sim.Rig(sim.PassiveCell(), amplifier=UNFILTERED).record(noise())
    current = recording.current.duplicate_with_new_data(np.roll(recording.current.magnitude, shift))
    result = nwbcomp.compensate(recording.voltage, current, "lp")
    assert result.time_constant.item() == pytest.approx(0.09, rel=0.02)
    assert error(result, recording) < 0.05


def test_a_drift_is_followed_without_seams():
    pipette = sim.Pipette([30, 45] * pq.MOhm, times=[0, 2] * pq.s)
    rig = sim.Rig(sim.PassiveCell(), pipette, UNFILTERED)
    recording = rig.record(noise(2, mean=-100 * pq.pA), lead_in=0.2 * pq.s)
    result = run(recording, window=0.25 * pq.s)
    left = (result.voltage - recording.membrane).magnitude[1250:-1250, 0]
    # A switch between windows would be a step of 0.19 mV.
    assert np.abs(np.diff(left)).max() < 0.04
    assert np.abs(left).max() < 0.3


def test_a_jump_is_placed_where_it_happened():
    pipette = sim.Pipette([100, 300] * pq.MOhm, 1 * pq.pF, times=[1.52, 1.52] * pq.s)
    recording = sim.Rig(sim.PassiveCell(), pipette, UNFILTERED).record(noise(3, std=30 * pq.pA))
    result = run(recording, window=0.5 * pq.s)
    np.testing.assert_allclose(result.jumps.magnitude, [1.52], atol=1e-3)
    assert error(result, recording) < 0.1


def test_windows_with_a_flat_current_are_not_fitted():
    current = noise(3)
    current[9_000:20_000] = -50 * pq.pA
    recording = sim.Rig(sim.PassiveCell(), amplifier=UNFILTERED).record(current)
    result = run(recording)
    np.testing.assert_allclose(result.resistance.times.magnitude, [0.5, 2.5])
    assert error(result, recording) < 0.02


def test_the_dendrite_and_the_two_stage_electrode():
    cell = sim.PassiveCell(dendrite=sim.Dendrite(axial_resistance=30 * pq.MOhm, compartments=1))
    recording = sim.Rig(cell, sim.Pipette(100 * pq.MOhm), UNFILTERED).record(noise())
    assert run(recording).resistance.item() > 103
    result = run(recording, model="dendrite")
    assert result.resistance.item() == pytest.approx(100, rel=0.005)
    assert result.parameters["membrane_capacitance"].item() == pytest.approx(100, rel=0.05)

    pipette = sim.Pipette(40 * pq.MOhm, 2 * pq.pF, None, 20 * pq.MOhm, 10 * pq.pF)
    recording = sim.Rig(sim.PassiveCell(), pipette, UNFILTERED).record(noise())
    found = run(recording, model="two_stage").parameters
    for name, value in [("resistance", 60), ("tip_resistance", 20), ("tip_capacitance", 10)]:
        assert found[name].item() == pytest.approx(value, rel=0.05)


def test_a_users_circuit_for_a_pipette_in_the_bath():
    circuit = Circuit(
        pipette=("amplifier", "cell", 10 * pq.MOhm),
        wall=("amplifier", "ground", 10 * pq.pF),
        bath=("cell", "ground", 1 * pq.ohm, 1 * pq.ohm, 1 * pq.ohm),
    )
    recording = sim.Rig(None, amplifier=UNFILTERED).record(noise())
    found = run(recording, model=circuit).parameters
    assert found["resistance"].item() == pytest.approx(30, rel=0.01)
    assert found["wall"].item() == pytest.approx(3, rel=0.02)


def test_a_known_bridge_is_put_back_and_an_unknown_one_is_reported():
    amplifier = sim.Amplifier(bridge=20 * pq.MOhm, cutoff=None)
    recording = sim.Rig(sim.PassiveCell(), sim.Pipette(capacitance=10 * pq.pF), amplifier).record(
        noise()
    )
    pair = recording.voltage, recording.current
    result = nwbcomp.compensate(*pair, "lp", bridge_balance=20 * pq.MOhm)
    assert result.resistance.item() == pytest.approx(10, abs=0.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            nwbcomp.compensate(*pair, "lp")
        except nwbcomp.EstimationError as refusal:
            warnings.warn(str(refusal), stacklevel=1)
    assert any("bridge balance" in str(warning.message) for warning in caught)


def test_the_cell_is_never_subtracted_as_the_electrode():
    rig = sim.Rig(sim.PassiveCell(), amplifier=sim.Amplifier(bridge=30 * pq.MOhm))
    recording = rig.record(noise(2, rate=20 * pq.kHz, mean=120 * pq.pA))
    with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
        try:
            assert run(recording).resistance.max() < 5 * pq.MOhm
        except nwbcomp.EstimationError as refusal:
            assert "bridge" in str(refusal)


def test_steps_and_a_delay_are_reported():
    recording = sim.Rig(sim.PassiveCell()).record(sim.step(0.5 * pq.s, rate=RATE))
    with pytest.warns(nwbcomp.NwbcompWarning, match="needs a fluctuating current"):
        run(recording)
    rig = sim.Rig(sim.PassiveCell(), amplifier=sim.Amplifier(delay=0.2 * pq.ms))
    recording = rig.record(sim.white_noise(0.5 * pq.s, rate=RATE))
    with pytest.warns(nwbcomp.NwbcompWarning) as caught:
        run(recording)
    assert any("kernel's shape differs" in str(warning.message) for warning in caught)


def rectifying(current, dt, resistance, rectification, membrane, tau, rest):
    held = np.r_[current[0], current[:-1]]
    drop = (resistance + rectification * held) * held
    decay = np.exp(-dt / tau)
    cell = signal.lfilter([1 - decay], [1, -decay], held - held[0]) + held[0]
    return rest + membrane * cell + drop, drop


START = {
    "resistance": 20 * pq.MOhm,
    "rectification": -5 * pq.MOhm / pq.nA,
    "membrane": 50 * pq.MOhm,
    "tau": 20 * pq.ms,
    "rest": -60 * pq.mV,
}


def test_a_nonlinear_model_is_fitted_and_run():
    current = noise(std=200 * pq.pA)
    volts, drop = rectifying(current.magnitude[:, 0] * 1e-12, 1e-4, 60e6, 2e16, 80e6, 0.01, -0.07)
    volts += np.random.default_rng(0).normal(0, 5e-5, len(volts))
    volts[8000:8010] = np.nan
    voltage = neo.AnalogSignal(volts, "V", sampling_rate=RATE)
    method = nwbcomp.Lp(model=NonlinearModel(rectifying, **START), window=0.4 * pq.s)
    with pytest.warns(nwbcomp.NwbcompWarning, match="missing"):
        result = nwbcomp.compensate(voltage, current, method)
    slope = result.parameters["rectification"].rescale(pq.MOhm / pq.nA).magnitude
    np.testing.assert_allclose(slope, 20, rtol=0.01)
    np.testing.assert_allclose(result.voltage.magnitude[:, 0], volts - drop, atol=5e-5)
    with pytest.raises(nwbcomp.InputError, match=r"own code \(rectifying\)"):
        nwbcomp.Lp.from_settings(result.recipe.settings)


def test_a_nonlinear_model_that_misbehaves_is_named(spiking):
    with pytest.raises(nwbcomp.InputError, match="two arrays"):
        run(spiking, model=NonlinearModel(lambda current, dt, a: current, a=1.0))
    with pytest.raises(nwbcomp.EstimationError, match="finite voltages"):
        run(spiking, model=NonlinearModel(lambda current, dt, a: (current / 0, current), a=1.0))
    with pytest.raises(nwbcomp.InputError, match="other than zero"):
        NonlinearModel(rectifying, rest=0 * pq.mV)


@pytest.mark.parametrize("settings", [{"p": 0}, {"p": 50}, {"model": "x"}, {"model": rectifying}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(nwbcomp.InputError):
        nwbcomp.Lp(**settings)
