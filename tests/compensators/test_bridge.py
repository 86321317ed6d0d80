import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import simulation as sim

PASSIVE = sim.Rig(sim.PassiveCell())


def megaohms(result):
    return result.resistance.magnitude.item()


@given(st.floats(-50, 500))
def test_a_given_resistance_is_subtracted_by_ohms_law(resistance):
    current = sim.ornstein_uhlenbeck(10 * pq.ms)
    voltage = sim.Rig(sim.PassiveCell()).record(current).voltage
    result = nwbcomp.compensate(voltage, current, nwbcomp.Bridge(resistance * pq.MOhm))
    expected = voltage.magnitude - resistance * current.magnitude / 1e3
    np.testing.assert_allclose(result.voltage.magnitude, expected, atol=1e-9)


def test_a_given_resistance_needs_no_stimulus():
    flat = PASSIVE.record(sim.step(0.1 * pq.s, amplitude=0 * pq.pA, holding=-100 * pq.pA))
    result = nwbcomp.compensate(flat.voltage, flat.current, nwbcomp.Bridge(30 * pq.MOhm))
    np.testing.assert_allclose(result.voltage.magnitude, flat.membrane.magnitude, atol=0.15)


@pytest.mark.parametrize("kilohertz", [2, 10, 50, 200])
def test_steps_give_the_resistance_at_any_rate(kilohertz):
    current = sim.pulses(0.6 * pq.s, amplitude=-100 * pq.pA, rate=kilohertz * pq.kHz)
    recording = PASSIVE.record(current)
    result = nwbcomp.compensate(recording.voltage, recording.current, "bridge")
    assert megaohms(result) == pytest.approx(30, rel=0.06)


def test_spikes_soon_after_the_edges_do_not_count():
    rig = sim.Rig(sim.CorticalCell(dendrite=None))
    current = sim.pulses(1 * pq.s, amplitude=500 * pq.pA, width=30 * pq.ms)
    recording = rig.record(current)
    assert recording.spikes[0] < 55 * pq.ms
    result = nwbcomp.compensate(recording.voltage, recording.current, "bridge")
    assert megaohms(result) == pytest.approx(30, rel=0.1)


def test_an_over_balanced_bridge_leaves_a_negative_resistance():
    rig = sim.Rig(sim.PassiveCell(), amplifier=sim.Amplifier(bridge=40 * pq.MOhm))
    recording = rig.record(sim.pulses(1 * pq.s, amplitude=-100 * pq.pA))
    result = nwbcomp.compensate(recording.voltage, recording.current, "bridge")
    assert megaohms(result) == pytest.approx(-10, abs=1.5)


def test_a_later_settling_takes_in_a_slow_part_of_the_electrode():
    pipette = sim.Pipette(20 * pq.MOhm, tip_resistance=20 * pq.MOhm, tip_capacitance=25 * pq.pF)
    rig = sim.Rig(sim.PassiveCell(capacitance=1000 * pq.pF), pipette)
    recording = rig.record(sim.pulses(1 * pq.s, amplitude=-200 * pq.pA))
    late = nwbcomp.Bridge(settling=3 * pq.ms).fit(recording.voltage, recording.current)
    early = nwbcomp.Bridge(settling=0.4 * pq.ms).fit(recording.voltage, recording.current)
    assert float(late.resistance_) == pytest.approx(40, rel=0.06)
    assert float(early.resistance_) < 30
    assert "depending on when" in early.electrode_.warnings[0]


def test_the_size_of_the_transients_is_stated():
    recording = PASSIVE.record(sim.white_noise(0.5 * pq.s, amplitude=200 * pq.pA))
    with pytest.warns(nwbcomp.NwbcompWarning, match="too fast for bridge balance") as caught:
        result = nwbcomp.compensate(recording.voltage, recording.current, "bridge")
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(np.std((result.voltage - recording.ideal).magnitude), rel=0.1)


@pytest.mark.parametrize(
    ("picoamperes", "outcome"),
    [(20, pytest.warns(nwbcomp.NwbcompWarning)), (0.2, pytest.raises(nwbcomp.EstimationError))],
)
def test_steps_that_drown_in_noise_are_not_trusted(picoamperes, outcome):
    recording = PASSIVE.record(sim.step(0.3 * pq.s, amplitude=picoamperes * pq.pA))
    with outcome:
        nwbcomp.compensate(recording.voltage, recording.current, "bridge")
