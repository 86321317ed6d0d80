"""The default method says what it cannot know."""

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import EstimationError, InputError, NwbcompWarning
from nwbcomp import simulation as sim

NOISE = sim.ornstein_uhlenbeck(3 * pq.s, std=150 * pq.pA, time_constant=3 * pq.ms)


def compensate(rig, current=NOISE):
    recording = rig.record(current)
    return nwbcomp.compensate(recording.voltage, recording.current)


def test_a_slow_ramp_cannot_reveal_the_electrode():
    ramp = NOISE.duplicate_with_new_data(np.linspace(0, 20, len(NOISE)))
    with pytest.raises(EstimationError, match="cannot reveal the electrode"):
        compensate(sim.Rig(), ramp)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda current: sim.ornstein_uhlenbeck(3 * pq.s, seed=9), "does not follow"),
        (lambda current: current * -1, "wrong sign"),
    ],
)
def test_a_current_that_did_not_cause_this_voltage(spiking, spoil, cause):
    with pytest.raises(EstimationError, match=cause):
        nwbcomp.compensate(spiking.voltage, spoil(spiking.current))


def test_one_sweep_with_another_sweeps_current(spiking):
    currents = [spiking.current, sim.ornstein_uhlenbeck(3 * pq.s, seed=9), spiking.current]
    block = neo.Block()
    for current in currents:
        block.segments.append(neo.Segment())
        block.segments[-1].analogsignals.extend([spiking.voltage.copy(), current.copy()])
    with pytest.warns(NwbcompWarning, match=r"sweep 1 was skipped\. The voltage does not follow"):
        assert len(nwbcomp.compensate(block)) == 2


def test_an_electrode_as_slow_as_the_cell():
    rig = sim.Rig(sim.PassiveCell(), sim.Pipette(150 * pq.MOhm, 12 * pq.pF))
    with pytest.warns(NwbcompWarning) as caught:
        compensate(rig)
    assert any("electrode is slow" in str(warning.message) for warning in caught)


def test_a_resistance_that_depends_on_the_current():
    slope, quickly = -60 * pq.MOhm / pq.nA, 0.01 * pq.ms
    pipette = sim.Pipette(80 * pq.MOhm, 1 * pq.pF, nonlinearity=slope, nonlinearity_time=quickly)
    with pytest.warns(NwbcompWarning, match="depends on the current.*lower at the more positive"):
        compensate(sim.Rig(sim.PassiveCell(), pipette))


def test_a_pipette_in_the_bath():
    with pytest.warns(NwbcompWarning, match="No cell was detected"):
        result = compensate(sim.Rig(None))
    assert result.resistance.magnitude == pytest.approx(30, rel=0.005)


def test_a_faint_stimulus_widens_the_error():
    rig = sim.Rig(amplifier=sim.Amplifier(noise=0.3 * pq.mV))
    with pytest.warns(NwbcompWarning, match="known only to within"):
        result = compensate(rig, sim.step(0.5 * pq.s, amplitude=-15 * pq.pA))
    assert np.all(np.abs(result.resistance.magnitude - 30) < 2 * result.resistance_error.magnitude)


@pytest.mark.parametrize(
    "settings", [{"window": 1 * pq.ms}, {"window": 1}, {"morphology": "a.swc"}]
)
def test_bad_settings(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        nwbcomp.Robust(**settings)
