"""What goes past plain subtraction."""

import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import Robust
from nwbcomp import simulation as sim
from nwbcomp.analysis import spike_shapes

RIG = sim.Rig(pipette=sim.Pipette(50 * pq.MOhm, 5 * pq.pF))
CURRENT = sim.ornstein_uhlenbeck(2 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)


@pytest.fixture(scope="module")
def recording():
    return RIG.record(CURRENT)


def test_spikes_regain_their_height_and_width(recording):
    plain, restored = (
        nwbcomp.compensate(recording.voltage, CURRENT, Robust(restore_spikes=wanted))
        for wanted in (False, True)
    )
    true, blunt, sharp = (
        spike_shapes(voltage)[["peak_mV", "half_width_from_threshold_ms"]].mean()
        for voltage in (recording.membrane, plain.voltage, restored.voltage)
    )
    assert true["peak_mV"] - blunt["peak_mV"] > 10
    assert np.all(np.abs(sharp - true) < 0.15 * np.abs(blunt - true))


def test_the_noise_that_restoring_adds_is_stated(recording):
    method = Robust(restore_spikes=True).fit(recording.voltage, CURRENT)
    rest = RIG.record(CURRENT * 0)
    result = nwbcomp.compensate(rest.voltage, rest.current, method)
    gain = float(result.voltage.std() / rest.voltage.std())
    stated = float(result.notes[0].rstrip(".").rpartition(" ")[2])
    assert gain == pytest.approx(stated, rel=0.05)


def test_the_current_that_entered_the_cell(recording):
    result = nwbcomp.compensate(recording.voltage, CURRENT, Robust(cell_current=True))
    before, after = (
        np.std((current - recording.cell_current).magnitude)
        for current in (CURRENT, result.cell_current)
    )
    assert result.cell_current.units == CURRENT.units
    assert after < 0.4 * before


def test_a_junction_potential_is_subtracted(recording):
    plain = nwbcomp.compensate(recording.voltage, CURRENT)
    result = nwbcomp.compensate(recording.voltage, CURRENT, junction_potential=0.014 * pq.V)
    np.testing.assert_allclose((plain.voltage - result.voltage).magnitude, 14)
    assert "junction potential of 14 mV" in " ".join(result.notes)


def test_a_holding_current_that_the_stimulus_leaves_out(recording):
    holding = 200 * pq.pA
    unknown = nwbcomp.compensate(recording.voltage, CURRENT - holding)
    known = nwbcomp.compensate(recording.voltage, CURRENT - holding, holding_current=holding)
    assert float((unknown.voltage - recording.ideal).mean()) == pytest.approx(10, abs=0.3)
    assert float((known.voltage - recording.ideal).mean()) == pytest.approx(0, abs=0.3)
    assert "whole current" in unknown.notes[0]


def test_a_known_bridge_gives_the_pipettes_time_constant():
    recording = sim.Rig(amplifier=sim.Amplifier(bridge=30 * pq.MOhm)).record(CURRENT)
    result = nwbcomp.compensate(recording.voltage, CURRENT, bridge_balance=30 * pq.MOhm)
    assert result.resistance.magnitude == pytest.approx(0, abs=0.6)
    assert result.time_constant.magnitude == pytest.approx(0.09, rel=0.1)
