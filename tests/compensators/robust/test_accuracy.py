"""The default method against known truth."""

import json
from functools import cache

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import nwbcomp
from benchmarks.rigs import KINDS, random_recording, trace_error, true_and_found
from nwbcomp import simulation as sim

quietly = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


def noise(seconds, **settings):
    return sim.ornstein_uhlenbeck(seconds * pq.s, mean=150 * pq.pA, std=150 * pq.pA, **settings)


def compensated(rig, current):
    recording = rig.record(current)
    return recording, nwbcomp.compensate(recording.voltage, recording.current)


@quietly
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_rig_of_each_kind(kind):
    rig, recording = random_recording(kind, 1000)
    result = nwbcomp.compensate(recording.voltage, recording.current)
    true, found, error = true_and_found(recording, result)
    pipette = true + float(rig.amplifier.bridge)
    if kind == "two stages" and rig.cell.dendrite:
        # The second stage passes for a soma, which leaves it in the trace. A measurement mends it.
        assert found == pytest.approx(float(rig.pipette.resistance), rel=0.1)
        method = nwbcomp.Robust(resistance=true[0] * pq.MOhm, resistance_error=1 * pq.MOhm)
        result = nwbcomp.compensate(recording.voltage, recording.current, method)
        true, found, error = true_and_found(recording, result)
    assert np.mean(np.abs(found - true) < 3 * error) > 0.9
    assert np.mean(np.abs(found - true) / pipette) < 0.1
    before, after = (trace_error(one.voltage, recording) for one in (recording, result))
    assert after < 0.15 * before


def test_two_stages_before_a_compact_cell():
    pipette = sim.Pipette(
        15 * pq.MOhm, 1 * pq.pF, tip_resistance=20 * pq.MOhm, tip_capacitance=15 * pq.pF
    )
    recording, blind = compensated(sim.Rig(sim.CorticalCell(dendrite=None), pipette), noise(3))
    # A lead of the current could explain a part of it.
    assert np.all(np.abs(blind.resistance.magnitude - 35) < 2 * blind.resistance_error.magnitude)
    method = nwbcomp.Robust(current_lead=0 * pq.ms)
    result = nwbcomp.compensate(recording.voltage, recording.current, method)
    assert result.resistance.magnitude == pytest.approx(35, rel=0.03)


def test_a_membrane_that_charges_in_a_millisecond_is_not_taken_for_electrode(recorded):
    pair = recorded(ohms=12, soma=20, membrane=50, rate=25)
    result = nwbcomp.compensate(*pair, nwbcomp.Robust(current_lead=0 * pq.ms))
    assert result.resistance.magnitude == pytest.approx(12, rel=0.05)
    assert nwbcomp.compensate(*pair).resistance.magnitude == pytest.approx(12, rel=0.2)


@pytest.fixture(scope="module")
def plain(spiking):
    return nwbcomp.compensate(spiking.voltage, spiking.current)


def test_resistance_capacitance_and_time_constant(spiking, plain):
    assert plain.resistance.magnitude == pytest.approx(40, rel=0.02)
    assert plain.capacitance.rescale(pq.pF).magnitude == pytest.approx(3, rel=0.1)
    assert plain.time_constant.rescale(pq.ms).magnitude == pytest.approx(0.12, rel=0.1)
    assert trace_error(plain.voltage, spiking) < 0.1
    assert not len(plain.jumps)


def test_the_error_of_the_trace_is_that_of_the_resistance_times_the_current(spiking, plain):
    nanoamperes = np.sqrt(np.mean(spiking.current.rescale(pq.nA).magnitude ** 2))
    expected = nanoamperes * plain.resistance_error.magnitude.mean()
    assert float(plain.voltage_error) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("kilohertz", "seconds"), [(5, 2), (50, 1), (250, 0.3)])
def test_any_sampling_rate(kilohertz, seconds):
    amplifier = sim.Amplifier(cutoff=min(kilohertz / 2.5, 30) * pq.kHz)
    rig = sim.Rig(sim.PassiveCell(), sim.Pipette(60 * pq.MOhm), amplifier)
    _, result = compensated(rig, noise(seconds, rate=kilohertz * pq.kHz))
    assert result.resistance.magnitude == pytest.approx(60, rel=0.02)


@pytest.mark.parametrize("bridge", [15, 30, 40])
def test_what_a_bridge_left_over(bridge):
    recording, result = compensated(sim.Rig(amplifier=sim.Amplifier(bridge * pq.MOhm)), noise(2))
    assert result.resistance.magnitude == pytest.approx(30 - bridge, abs=0.6)
    assert trace_error(result.voltage, recording) < 0.15


@settings(max_examples=4)
@given(gain=st.floats(0.5, 2), offset=st.floats(-20, 20))
def test_a_gain_scales_the_resistance_and_an_offset_passes_through(spiking, plain, gain, offset):
    result = nwbcomp.compensate(spiking.voltage + offset * pq.mV, spiking.current / gain)
    assert result.resistance.magnitude == pytest.approx(gain * plain.resistance.magnitude, rel=0.01)
    scaled, drop = (spiking.voltage.magnitude - one.voltage.magnitude for one in (result, plain))
    np.testing.assert_allclose(scaled + offset, drop, atol=0.01 * np.abs(drop).max())


def test_clogging_is_followed_without_a_seam():
    pipette = sim.Pipette([30, 60] * pq.MOhm, times=[0, 5] * pq.s)
    current = sim.ornstein_uhlenbeck(5 * pq.s, mean=-400 * pq.pA)
    recording, result = compensated(sim.Rig(sim.PassiveCell(), pipette), current)
    seconds = result.resistance.times.magnitude
    assert result.resistance.magnitude[:, 0] == pytest.approx(30 + 6 * seconds, rel=0.02)
    assert result.capacitance.magnitude == pytest.approx(3, rel=0.1)
    # Kernels that changed at the windows' edges would leave steps of 1.2 mV.
    assert np.abs(np.diff((result.voltage - recording.ideal).magnitude[200:, 0])).max() < 0.1
    assert not len(result.jumps)


def test_a_jump_is_placed_to_the_millisecond():
    pipette = sim.Pipette([30, 70] * pq.MOhm, times=[1.87, 1.87] * pq.s)
    recording, result = compensated(sim.Rig(pipette=pipette), noise(4))
    assert result.jumps.magnitude == pytest.approx([1.87], abs=1e-3)
    true, found, _ = true_and_found(recording, result)
    assert np.median(np.abs(found / true - 1)) < 0.02
    assert trace_error(result.voltage, recording) < 0.2


def block_of(recordings):
    block = neo.Block()
    for index, recording in enumerate(recordings):
        block.segments.append(neo.Segment())
        for signal in (recording.voltage, recording.current):
            signal.t_start = 2.0 * index * pq.s
            block.segments[-1].analogsignals.append(signal)
    return block


def test_steps_are_pooled_across_a_jump_and_a_flat_sweep_borrows():
    steps = [(30, -200), (30, -100), (30, 0), (30, 100), (55, -150), (55, 120), (55, 300)]
    recordings = [
        sim.Rig(pipette=sim.Pipette(ohms * pq.MOhm)).record(
            sim.step(1 * pq.s, amplitude=amplitude * pq.pA), seed=seed
        )
        for seed, (ohms, amplitude) in enumerate(steps)
    ]
    with pytest.warns(nwbcomp.NwbcompWarning, match="neighbouring sweeps"):
        results = nwbcomp.compensate(block_of(recordings))
    found = [np.median(result.resistance.magnitude) for result in results]
    assert found == pytest.approx([ohms for ohms, _ in steps], rel=0.05)
    assert [bool(result.warnings) for result in results] == [a == 0 for _, a in steps]


def test_a_single_last_sweep_may_differ():
    truth = [20] * 7 + [30]
    recordings = [
        sim.Rig(pipette=sim.Pipette(ohms * pq.MOhm)).record(
            sim.step(0.6 * pq.s, amplitude=(60 * seed - 210) * pq.pA), seed=seed
        )
        for seed, ohms in enumerate(truth)
    ]
    results = nwbcomp.compensate(block_of(recordings))
    found = [np.median(result.resistance.magnitude) for result in results]
    assert found == pytest.approx(truth, rel=0.05)


@quietly
def test_the_shared_cases_within_their_limits(test_data, truth_case, truth_result):
    for name, limits in json.loads((test_data / "truth/limits.json").read_text()).items():
        truth, result = truth_case(name)[2], truth_result(name)
        samples = (result.resistance.times.magnitude * truth["rate_Hz"]).astype(int)
        shares = result.resistance.magnitude[:, 0] / truth["resistance_MOhm"][samples] - 1
        assert 100 * np.abs(shares).mean() <= limits["resistance_percent"], name


@pytest.mark.parametrize(
    ("name", "swc"), [("spiny", "Scnn1a_473845048_m"), ("aspiny", "Pvalb_470522102_m")]
)
def test_a_morphology_settles_the_ambiguity(test_data, truth_case, name, swc):
    voltage, current, truth = truth_case(f"reconstructed_{name}")
    cell = nwbcomp.models.Morphology.from_swc(test_data / f"allen/{swc}.swc")
    result = nwbcomp.compensate(voltage, current, nwbcomp.Robust(morphology=cell))
    assert result.resistance.magnitude == pytest.approx(truth["resistance_MOhm"][0], rel=0.03)


@pytest.fixture(scope="module")
def hardware(test_data):
    def load(name):
        case = np.load(test_data / f"recordings/model_cell/{name}.npz")
        return [
            neo.AnalogSignal(case[key], unit, sampling_rate=float(case["rate_Hz"]) * pq.Hz)
            for key, unit in (("raw_mV", "mV"), ("current_pA", "pA"))
        ]

    return load


@pytest.fixture(scope="module")
def blindly(hardware):
    """Compensates a hardware case with the defaults, once."""
    return cache(lambda name: nwbcomp.compensate(*hardware(name)))


@quietly
def test_hardware_with_known_parts(blindly):
    def found(name):
        return np.median(blindly(name).resistance.magnitude)

    assert [found("resistor_50"), found("resistor_100")] == pytest.approx([50, 100], rel=0.04)
    assert found("cell_bridge_off") - found("cell_bridge_10") == pytest.approx(10, abs=1)


@quietly
def test_a_model_cell_on_an_amplifier_whose_current_leads(hardware, blindly):
    pair, blind = hardware("cell_bridge_off"), blindly("cell_bridge_off")
    assert np.all(np.abs(blind.resistance.magnitude - 10) < 2 * blind.resistance_error.magnitude)
    rig = nwbcomp.measure_rig(*hardware("resistor_50"), resistance=50 * pq.MOhm)
    # Olah et al. (2021) measured 0.174 ms on this amplifier.
    assert float(rig.current_lead) == pytest.approx(0.174, abs=0.02)
    told = nwbcomp.compensate(*pair, nwbcomp.Robust(current_lead=rig.current_lead))
    assert told.resistance.magnitude == pytest.approx(10, abs=1.5)


@quietly
def test_three_files_of_one_cell_give_together_what_they_give_alone(test_data):
    paths = [
        test_data / f"recordings/raphe/DRN157_5ht_{k}.abf" for k in ("aec", "training", "test")
    ]
    block = neo.Block()
    block.segments.extend([nwbcomp.read(path).segments[0] for path in paths])
    alone = [nwbcomp.compensate(*segment.analogsignals) for segment in block.segments]
    apart, pooled = (
        np.median([np.median(result.resistance.magnitude) for result in results])
        for results in (alone, nwbcomp.compensate(block))
    )
    assert pooled == pytest.approx(apart, rel=0.12)
