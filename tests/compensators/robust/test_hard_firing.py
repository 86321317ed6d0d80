"""The default method on cells that are driven far past their rheobase."""

from dataclasses import replace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import nwbcomp
from benchmarks import neurons
from nwbcomp import simulation as sim
from nwbcomp.core.electrode import Parameter, restorable_share

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

RIG = sim.Rig(pipette=sim.Pipette(25 * pq.MOhm))


def compensate_all(recordings):
    block = neo.Block()
    for index, recording in enumerate(recordings):
        block.segments.append(neo.Segment())
        for signal in (recording.voltage.copy(), recording.current.copy()):
            signal.t_start = index * pq.s
            block.segments[-1].analogsignals.append(signal)
    return nwbcomp.compensate(block)


def resistances(results):
    return np.concatenate([result.resistance.magnitude[:, 0] for result in results])


def steps(picoamperes, rig=RIG):
    currents = [sim.step(0.3 * pq.s, amplitude=size * pq.pA) for size in picoamperes]
    return [rig.record(current, seed=seed) for seed, current in enumerate(currents)]


def test_steps_up_to_block_leave_a_steady_pipette_steady():
    results = compensate_all(steps([-100, 100, 400, 800, 1500, 2500, 4000, 6000, 8000]))
    assert not results.skipped
    assert resistances(results) == pytest.approx(25, rel=0.08)
    assert np.ptp(resistances(results)) < 1


def test_a_pipette_that_clogs_among_strong_steps_is_followed():
    clogged = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm))
    results = compensate_all(steps([-100, 400, 800, 1200]) + steps([1600, 2000], clogged))
    assert resistances(results) == pytest.approx([25] * 4 + [40] * 2, rel=0.1)


def with_synaptic_potential(spoilt):
    recordings = steps(range(600, 1400, 100))
    voltage, current = recordings[spoilt].voltage, recordings[spoilt].current
    ms = np.maximum(np.arange(len(voltage)) - np.flatnonzero(current.magnitude)[0] - 2, 0) / 20
    potential = 12 * (np.exp(-ms / 4) - np.exp(-ms / 0.4))[:, None] * pq.mV
    recordings[spoilt] = replace(recordings[spoilt], voltage=voltage + potential)
    return compensate_all(recordings)


def test_a_synaptic_potential_on_one_onset_is_no_change_of_the_pipette():
    assert resistances(with_synaptic_potential(3)) == pytest.approx(25, rel=0.12)


def test_a_last_edge_that_may_be_either_has_an_error_that_allows_for_both():
    *others, last = with_synaptic_potential(-1)
    assert resistances(others) == pytest.approx(25, rel=0.05)
    assert np.all(np.abs(resistances([last]) - 25) < 2 * last.resistance_error.magnitude.min())
    assert last.quality.verdict != "good"


@pytest.mark.parametrize("bridge", [0, 22])
def test_brief_pulses_with_a_spike_inside(bridge):
    pulse = sim.pulses(0.15 * pq.s, amplitude=3 * pq.nA, width=2 * pq.ms)
    rig = replace(RIG, amplifier=sim.Amplifier(bridge * pq.MOhm))
    recordings = [rig.record(pulse, seed=seed) for seed in range(4)]
    assert 0.05 < float(recordings[0].spikes[0]) < 0.052
    assert resistances(compensate_all(recordings)) == pytest.approx(25 - bridge, abs=3)


def test_noise_that_fires_the_cell_at_over_200_hertz():
    recording = RIG.record(sim.ornstein_uhlenbeck(2 * pq.s, mean=1.5 * pq.nA, std=0.3 * pq.nA))
    assert len(recording.spikes) > 400
    result = nwbcomp.compensate(recording.voltage, recording.current)
    assert result.resistance.magnitude == pytest.approx(25, rel=0.1)


def test_a_noisy_monitor_costs_no_sweep_and_turns_no_sign():
    amplifier = sim.Amplifier(monitor_cutoff=5 * pq.kHz, monitor_noise=5 * pq.pA)
    results = compensate_all(steps([-40, -20, 20, 40, 200], replace(RIG, amplifier=amplifier)))
    assert not results.skipped
    assert resistances(results) == pytest.approx(25, rel=0.15)


@pytest.fixture(scope="module")
def model_cell(test_data):
    """Gives the estimate on hardware with any bridge, whose drop is that of the real one scaled."""
    off, on = (
        np.load(test_data / f"recordings/model_cell/cell_bridge_{name}.npz") for name in ("off", 10)
    )
    rate, current = float(off["rate_Hz"]) * pq.Hz, np.float64(off["current_pA"])
    # The two recordings differ by 10.1 MOhm times the current, one sample later.
    lagged = np.roll(current, 1)
    megaohms = np.polyfit(lagged, off["raw_mV"] - on["raw_mV"], 1)[0] * 1e3
    assert megaohms == pytest.approx(10, abs=0.2)

    def estimate(bridge):
        pair = (off["raw_mV"] - bridge * 1e-3 * lagged, "mV"), (current, "pA")
        result = nwbcomp.compensate(*(neo.AnalogSignal(*one, sampling_rate=rate) for one in pair))
        return result.resistance.magnitude.mean()

    return estimate, estimate(0)


@settings(max_examples=3)
@given(bridge=st.floats(3, 25))
def test_on_hardware_a_bridge_moves_the_estimate_by_just_that_much(model_cell, bridge):
    estimate, without = model_cell
    assert without - estimate(bridge) == pytest.approx(bridge, abs=0.2 + 0.03 * bridge)


@settings(max_examples=6)
@given(ohms=st.floats(10, 50), share=st.floats(0.1, 1.7))
def test_any_bridge_moves_the_estimate_by_just_that_much(ohms, share):
    current, found = sim.ornstein_uhlenbeck(1 * pq.s), []
    for bridge in (0, share * ohms):
        amplifier = sim.Amplifier(bridge * pq.MOhm)
        recording = sim.Rig(sim.PassiveCell(), sim.Pipette(ohms * pq.MOhm), amplifier).record(
            current
        )
        found.append(nwbcomp.compensate(recording.voltage, current).resistance.magnitude.mean())
    assert found[0] - found[1] == pytest.approx(share * ohms, abs=0.04 * ohms)


def coverage(cases):
    found = [neurons.compensated(case, "robust").values() for case in cases]
    misses = [
        neurons.megaohms(one) - case["resistance_MOhm"]
        for one, case in zip(found, cases, strict=True)
    ]
    return np.mean(
        np.abs(misses) < [2 * neurons.megaohms(one, "resistance_error") for one in found]
    )


@pytest.mark.usefixtures("test_data")
def test_the_error_bar_allows_for_purkinje_cells():
    population = neurons.simulator()
    cells = [cell for cell in population.load_cells() if cell["group"] == "purkinje"]
    assert coverage([population.record(cell, "pulses", k) for k, cell in enumerate(cells)]) > 0.8


def test_the_error_bar_allows_for_a_capacitance_near_the_tip():
    pipette = sim.Pipette(
        25 * pq.MOhm, 3 * pq.pF, tip_resistance=25 * pq.MOhm, tip_capacitance=3 * pq.pF
    )
    recording = sim.Rig(pipette=pipette).record(sim.ornstein_uhlenbeck(2 * pq.s))
    result = nwbcomp.compensate(recording.voltage, recording.current)
    assert np.all(np.abs(result.resistance.magnitude - 50) < 2 * result.resistance_error.magnitude)


@pytest.mark.parametrize(
    ("name", "jump"), [("2024_11_14_01_0003", (195, 220)), ("2024_11_13_02_0004", (200, 240))]
)
def test_cultured_neurons_agree_with_the_jump_at_their_onsets(test_data, name, jump):
    results = nwbcomp.compensate(nwbcomp.read(test_data / f"recordings/cultured/{name}.abf"))
    assert len(results) == 28
    # The jump is read after half a millisecond, when the cell has added about a tenth.
    assert np.all((0.85 * jump[0] < resistances(results)) & (resistances(results) < jump[1]))


@pytest.mark.parametrize("protocol", ["APWaveform", "SpikeRec"])
def test_a_slow_pipette_behind_a_bridge_is_not_taken_for_the_cell(test_data, protocol):
    # The voltage dips by over 20 MOhm at each edge, and then charges along a line through zero.
    paths = sorted(test_data.glob(f"recordings/layer5/C061128A3-SR-C1/*{protocol}*"))
    assert resistances(nwbcomp.compensate(nwbcomp.read(paths))) == pytest.approx(0, abs=6)


def test_a_spike_is_left_as_it_is_where_the_time_constant_is_unknown(test_data):
    block = nwbcomp.read(test_data / "recordings/abf/PYR1.abf")
    plain, restored = (
        nwbcomp.compensate(block, method=nwbcomp.Robust(restore_spikes=wanted))[-1]
        for wanted in (False, True)
    )
    np.testing.assert_allclose(restored.voltage.magnitude, plain.voltage.magnitude, atol=1e-6)
    assert any("spikes were not restored" in text for text in restored.warnings)


@pytest.mark.parametrize(("error_ms", "share"), [(0.01, 1), (0.1, 0.525), (0.2, 0)])
def test_a_time_constant_is_undone_only_as_far_as_it_is_known(error_ms, share):
    known = Parameter(np.array([0.2e-3]), "seconds", np.array([error_ms * 1e-3]))
    assert restorable_share(known) == pytest.approx(share)
