from dataclasses import replace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from nwbcomp import InputError
from nwbcomp import simulation as sim

PERFECT = sim.Amplifier.perfect()
NOISE = sim.white_noise(0.1 * pq.s, amplitude=300 * pq.pA)
NOISE[0] = 0 * pq.pA


def values(trace):
    return trace.magnitude[:, 0]


def response(numerator, denominator, current=NOISE):
    """Millivolts from an impedance in gigaohms, whose variable is in 1/ms."""
    times = current.times.rescale("ms").magnitude
    return signal.lsim((numerator, denominator), values(current), times, interp=False)[1]


def circuit_polynomials():
    """30 MOhm and 3 pF on 100 MOhm and 100 pF: the two nodes' numerators, and the denominator."""
    series = np.polyadd(0.03 * np.array([10, 1]), [0.1])
    return series, [0.1], np.polyadd(np.polymul([3, 0], series), [10, 1])


def test_passive_circuit_follows_its_transfer_function():
    recording = sim.Rig(sim.PassiveCell(), amplifier=PERFECT).record(NOISE)
    pipette, soma, denominator = circuit_polynomials()
    raw = response(pipette, denominator)
    assert values(recording.voltage) + 70 == pytest.approx(raw, abs=5e-3)
    assert values(recording.unfiltered) + 70 == pytest.approx(response(soma, denominator), abs=1e-3)
    assert values(recording.ideal) + 70 == pytest.approx(
        raw - response([0.03], [0.09, 1]), abs=1e-3
    )
    entering = response([10, 1], denominator)
    assert values(recording.cell_current) == pytest.approx(entering, abs=0.2)
    assert not len(recording.spikes)
    assert recording.threshold is None


@pytest.mark.parametrize("poles", [1, 4, 8])
def test_bridge_filter_and_delay_follow_the_analogue_chain(poles):
    amplifier = replace(
        PERFECT, cutoff=3 * pq.kHz, poles=poles, bridge=20 * pq.MOhm, delay=0.1 * pq.ms
    )
    recording = sim.Rig(sim.PassiveCell(), amplifier=amplifier).record(NOISE)
    pipette, soma, denominator = circuit_polynomials()
    above, below = signal.bessel(poles, 2 * np.pi * 3, analog=True, norm="mag")
    balanced = np.polysub(pipette, 0.02 * denominator)
    for trace, numerator in ((recording.voltage, balanced), (recording.membrane, soma)):
        expected = response(np.polymul(numerator, above), np.polymul(denominator, below))
        assert values(trace)[2:] + 70 == pytest.approx(expected[:-2], abs=0.02)
    assert values(recording.resistance) == pytest.approx(10)


def test_a_fraction_of_a_sample_delays_a_slow_sine_by_as_much():
    current = sim.chirp(0.1 * pq.s, lowest=200 * pq.Hz, highest=201 * pq.Hz, amplitude=1 * pq.nA)
    pipette = sim.Pipette(capacitance=100 * pq.pF)
    prompt, late = (
        sim.Rig(None, pipette, replace(PERFECT, delay=delay * pq.us)).record(current).voltage
        for delay in (0, 17)
    )
    wave = np.hanning(2000) * np.exp(-2j * np.pi * 200.5 * np.arange(2000) / 2e4)
    lag = np.angle((values(prompt) @ wave) / (values(late) @ wave)) / (2 * np.pi * 200.5)
    assert lag == pytest.approx(17e-6, rel=0.02)


def test_two_stages_and_an_inductive_branch_follow_their_impedance():
    pipette = sim.Pipette(
        14.5 * pq.MOhm,
        4.9 * pq.pF,
        tip_resistance=55.5 * pq.MOhm,
        tip_capacitance=2.8 * pq.pF,
        branch_resistance=200 * pq.MOhm,
        branch_inductance=1e6 * pq.H,
    )
    recording = sim.Rig(None, pipette, PERFECT).record(NOISE)
    branch = np.array([1.0, 0.2])
    tip = np.polyadd(np.polymul([2.8, 1 / 0.0555], branch), [1])
    series = np.polyadd(0.0145 * tip, branch)
    expected = response(series, np.polyadd(np.polymul([4.9, 0], series), tip))
    assert values(recording.voltage) == pytest.approx(expected, abs=0.02)
    assert values(recording.resistance) == pytest.approx(14.5 + 1 / (1 / 55.5 + 1 / 200))


def test_a_pipette_without_capacitance_is_a_resistor():
    recording = sim.Rig(None, sim.Pipette(capacitance=0 * pq.pF), PERFECT).record(NOISE)
    assert values(recording.voltage)[1:] == pytest.approx(0.03 * values(NOISE)[:-1], abs=1e-6)


def test_drift_and_jumps_keep_to_the_clock_of_the_current():
    pipette = sim.Pipette([20, 40, 90] * pq.MOhm, times=[10, 10.5, 10.5] * pq.s)
    current = neo.AnalogSignal(np.ones(10000), "nA", sampling_rate=10 * pq.kHz, t_start=10 * pq.s)
    recording = sim.Rig(None, pipette, PERFECT).record(current)
    assert recording.voltage.t_start == 10 * pq.s
    for trace in (recording.resistance, recording.voltage):
        assert values(trace)[[0, 2500, 4999, 6000]] == pytest.approx([20, 30, 40, 90], abs=0.02)
    # The capacitance stays, so the time constant after the jump is 90 MOhm times 3 pF.
    assert values(recording.voltage)[5003] == pytest.approx(90 - 50 * np.exp(-0.3 / 0.27), abs=0.02)


def test_the_resistance_follows_the_current_slowly():
    pipette = sim.Pipette(80 * pq.MOhm, nonlinearity=-5 * pq.MOhm / pq.nA)
    current = sim.step(2 * pq.s, amplitude=2 * pq.nA, rate=5 * pq.kHz)
    recording = sim.Rig(None, pipette, PERFECT).record(current)
    assert values(recording.resistance)[1500] == pytest.approx(70 + 10 / np.e, abs=0.02)
    assert values(recording.voltage)[6999] == pytest.approx(140, abs=0.01)


def test_noise_is_seeded_and_shared_with_the_references():
    amplifier = replace(PERFECT, noise=0.5 * pq.mV, monitor_noise=3 * pq.pA)
    rig = sim.Rig(sim.PassiveCell(), amplifier=amplifier)
    noisy, clean = rig.record(NOISE, seed=1), replace(rig, amplifier=PERFECT).record(NOISE)
    added = values(noisy.voltage - clean.voltage)
    assert added.std() == pytest.approx(0.5, rel=0.05)
    assert values(noisy.ideal - clean.ideal) == pytest.approx(added)
    assert values(noisy.membrane - noisy.unfiltered) == pytest.approx(added)
    assert values(noisy.current - noisy.command).std() == pytest.approx(3, rel=0.05)
    assert np.array_equal(rig.record(NOISE, seed=1).voltage, noisy.voltage)
    assert not np.array_equal(rig.record(NOISE, seed=2).voltage, noisy.voltage)


def test_the_monitor_is_a_bessel_filter():
    rig = sim.Rig(None, amplifier=sim.Amplifier(monitor_cutoff=2 * pq.kHz))
    expected = response(*signal.bessel(4, 2 * np.pi * 2, analog=True, norm="mag"))
    assert values(rig.record(NOISE).current) == pytest.approx(expected, abs=1e-5)


def test_a_lead_in_settles_the_cell_on_the_holding_current():
    current = sim.step(10 * pq.ms, amplitude=0 * pq.pA, holding=-100 * pq.pA)
    rig = sim.Rig(sim.PassiveCell(), amplifier=PERFECT)
    assert values(rig.record(current).voltage)[0] == pytest.approx(-73)
    assert values(rig.record(current, lead_in=0.2 * pq.s).voltage) == pytest.approx(-83)


def test_background_has_its_mean_conductance_and_its_fluctuations():
    current = sim.step(4 * pq.s, amplitude=0 * pq.pA, rate=5 * pq.kHz)
    potential = values(
        sim.Rig(sim.PassiveCell(), background=sim.Background()).record(current).unfiltered
    )
    rest = (10 * -70 + 57 * -75) / 79
    # Linear theory: each conductance's current noise, through the membrane's 1.3 ms.
    variance = sum(
        (std * (reversal - rest) / 79) ** 2 * tau / (tau + 103 / 79)
        for std, reversal, tau in ((3, 0, 2.7), (6.6, -75, 10.5))
    )
    assert potential.mean() == pytest.approx(rest, abs=0.4)
    assert potential.std() == pytest.approx(np.sqrt(variance), rel=0.1)


def test_a_closed_loop_sees_what_is_recorded_and_equals_its_replay():
    rig = sim.Rig(amplifier=sim.Amplifier(bridge=25 * pq.MOhm, delay=30 * pq.us))
    seen = []

    def conductance(time, voltage):
        seen.append(voltage * 1e3)
        return 10e-9 * (0 - voltage) * (time > 0.01)

    closed = rig.closed_loop(conductance, 60 * pq.ms, seed=3)
    assert len(closed.spikes)
    assert seen == pytest.approx(values(closed.voltage))
    assert values(rig.record(closed.command, seed=3).voltage) == pytest.approx(seen)


def test_an_unstable_loop_saturates():
    recording = sim.Rig(sim.PassiveCell()).closed_loop(lambda _, v: -1e-6 * v, 20 * pq.ms)
    assert np.abs(values(recording.command)).max() == pytest.approx(1e6)


@given(st.floats(-3, 3), st.sampled_from(["pA", "nA", "A"]), st.floats(-100, 100))
def test_a_passive_rig_is_linear_in_any_unit_at_any_time(gain, unit, start):
    rig = sim.Rig(sim.PassiveCell(dendrite=sim.Dendrite()), amplifier=PERFECT)
    scaled = (NOISE[:200] * gain).rescale(unit)
    scaled.t_start = start * pq.s
    expected = gain * (values(rig.record(NOISE[:200]).voltage) + 70)
    assert values(rig.record(scaled).voltage) + 70 == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sim.Pipette(30), "no unit"),
        (lambda: sim.Pipette(30 * pq.pF), "does not convert"),
        (lambda: sim.Pipette(0 * pq.MOhm), "above zero"),
        (lambda: sim.Pipette([1, 2] * pq.MOhm), "one for each of times"),
        (lambda: sim.Pipette([1, 2] * pq.MOhm, times=[2, 1] * pq.s), "increasing"),
        (lambda: sim.Pipette(tip_capacitance=1 * pq.pF), "tip_resistance"),
        (lambda: sim.Amplifier(delay=-1 * pq.ms), "zero or more"),
        (lambda: sim.Amplifier(poles=2.5), "whole number"),
        (lambda: sim.Rig(sim.Pipette()), "CorticalCell"),
        (lambda: sim.Rig().record(np.zeros(5)), "AnalogSignal"),
        (lambda: sim.Rig().record(NOISE * 1e9), "microampere"),
        (lambda: sim.Rig().closed_loop(lambda *_: 1 * pq.pA, 1 * pq.ms), "finite float"),
    ],
)
def test_wrong_parts_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
