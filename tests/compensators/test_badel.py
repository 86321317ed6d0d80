import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim


def error(result, recording):
    return np.sqrt(np.mean((result.voltage - recording.ideal).magnitude[500:] ** 2))


@pytest.mark.parametrize("kilohertz", [2, 20, 100])
def test_electrode_and_capacitance_of_a_passive_cell_at_any_rate(kilohertz):
    current = sim.two_timescale_noise(2 * pq.s, rate=kilohertz * pq.kHz)
    recording = sim.Rig(sim.PassiveCell(50 * pq.MOhm, 300 * pq.pF)).record(current)
    result = nwbcomp.compensate(recording.voltage, recording.current, "badel")
    assert result.resistance.magnitude.item() == pytest.approx(30, rel=0.06)
    assert result.parameters["membrane_capacitance"].item() == pytest.approx(300, rel=0.06)
    assert error(result, recording) < 0.25


@pytest.fixture(scope="module")
def spiking():
    current = sim.two_timescale_noise(6 * pq.s, mean=150 * pq.pA, rate=10 * pq.kHz)
    return sim.Rig(sim.RefractoryEIFCell(), sim.Pipette(15 * pq.MOhm)).record(current)


def test_spikes_are_left_out(spiking):
    assert len(spiking.spikes) > 10
    result = nwbcomp.compensate(spiking.voltage, spiking.current, "badel")
    assert result.resistance.magnitude.item() == pytest.approx(15, rel=0.06)
    assert result.parameters["membrane_capacitance"].item() == pytest.approx(260, rel=0.06)


def test_a_selection_that_was_asked_for_is_not_loosened(spiking):
    method = nwbcomp.Badel(band=0.05 * pq.mV, after_spike=200 * pq.ms)
    with pytest.raises(nwbcomp.EstimationError, match="samples are near rest"):
        method.fit(spiking.voltage, spiking.current)
    method = nwbcomp.Badel(band=3 * pq.mV, after_spike=40 * pq.ms, rest=-57 * pq.mV)
    (note,) = method.fit(spiking.voltage, spiking.current).electrode_.notes
    assert "within 3 mV of rest and at least 40 ms" in note


def test_a_rest_that_the_cell_never_visits_leaves_no_samples(spiking):
    with pytest.raises(nwbcomp.EstimationError, match="Only 0 samples"):
        nwbcomp.Badel(rest=-200 * pq.mV).fit(spiking.voltage, spiking.current)


def test_a_drop_that_dwarfs_the_cell_does_not_decide_the_selection():
    rig = sim.Rig(sim.PassiveCell(20 * pq.MOhm, 500 * pq.pF), sim.Pipette(300 * pq.MOhm, 1 * pq.pF))
    recording = rig.record(sim.ornstein_uhlenbeck(2 * pq.s, rate=10 * pq.kHz))
    result = nwbcomp.compensate(recording.voltage, recording.current, "badel")
    assert result.resistance.magnitude.item() == pytest.approx(300, rel=0.02)
    assert result.parameters["membrane_capacitance"].item() == pytest.approx(500, rel=0.15)


def test_steps_are_refused():
    recording = sim.Rig(sim.PassiveCell()).record(sim.pulses(2 * pq.s, rate=10 * pq.kHz))
    with pytest.raises(nwbcomp.EstimationError, match="fluctuating current"):
        nwbcomp.compensate(recording.voltage, recording.current, "badel")
