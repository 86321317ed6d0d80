from dataclasses import replace

import numpy as np
import pytest
import quantities as pq

import nwbcomp
from benchmarks.checks import mistuned
from nwbcomp import simulation as sim
from nwbcomp.analysis import assess
from nwbcomp.core.electrode import Parameter
from nwbcomp.core.result import Compensation


@pytest.fixture(scope="module", params=["noise", "steps", "subthreshold"])
def right(request, spiking):
    currents = {"steps": sim.pulses(2 * pq.s), "subthreshold": sim.ornstein_uhlenbeck(2 * pq.s)}
    rig = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm))
    recording = rig.record(currents[request.param]) if request.param in currents else spiking
    return nwbcomp.compensate(recording.voltage, recording.current)


def test_a_right_compensation_is_good(right):
    assert (right.quality.verdict, right.quality.reasons) == ("good", ())
    assert float(right.quality.residual_resistance) == pytest.approx(0, abs=1.5)


@pytest.mark.parametrize(("factor", "word"), [(0.75, "little"), (1.25, "much")])
def test_a_quarter_off_is_flagged(right, factor, word):
    quality = assess(mistuned(right, factor))
    assert quality.verdict != "good"
    assert f"too {word} was subtracted" in " ".join(quality.reasons)
    assert float(quality.residual_resistance) == pytest.approx(40 * (1 - factor), abs=2)


@pytest.mark.parametrize("factor", [0.75, 1.25])
def test_the_coefficient_vanishes_at_the_true_resistance(spiking, factor):
    result = nwbcomp.compensate(spiking.voltage, spiking.current)
    quality = assess(mistuned(result, factor))
    assert quality.coefficient * np.sign(1 - factor) > 0.5
    assert float(quality.vanishing_resistance) == pytest.approx(40, rel=0.08)


def test_an_estimate_that_jumps_about(spiking):
    result = nwbcomp.compensate(spiking.voltage, spiking.current)
    ohms = np.array([40, 55, 30, 36, 58, 25]) * 1e6
    electrode = replace(result.electrode, parameters={"resistance": Parameter(ohms, "ohms")})
    restless = Compensation(result.voltage, result.raw, result.current, electrode, result.recipe)
    assert "scatters" in " ".join(assess(restless).reasons)
