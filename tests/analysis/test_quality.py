import pickle
from dataclasses import replace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis import assess

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

RIG = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm))


def bridged(recording, megaohms, **options):
    bridge = nwbcomp.Bridge(resistance=megaohms * pq.MOhm)
    return nwbcomp.compensate(recording.voltage, recording.current, method=bridge, **options)


def mistuned(result, factor):
    """The result with `factor` times the drop subtracted."""
    kernels = dict(result.electrode.kernels)
    kernels["drop"] = replace(kernels["drop"], taps=factor * kernels["drop"].taps)
    ohms = result.electrode.parameters["resistance"]
    parameters = {"resistance": replace(ohms, values=factor * ohms.values)}
    return replace(
        result,
        voltage=result.raw - (result.raw - result.voltage) * factor,
        electrode=replace(result.electrode, kernels=kernels, parameters=parameters),
    )


@pytest.fixture(scope="module", params=["noise", "pulses", "subthreshold"])
def right(request, spiking):
    currents = {"pulses": sim.pulses(2 * pq.s), "subthreshold": sim.ornstein_uhlenbeck(2 * pq.s)}
    recording = RIG.record(currents[request.param]) if request.param in currents else spiking
    return nwbcomp.compensate(recording.voltage, recording.current)


@pytest.fixture(scope="module")
def step():
    return RIG.record(sim.step(0.6 * pq.s, amplitude=-150 * pq.pA))


@pytest.fixture(scope="module")
def stepped(step):
    return nwbcomp.compensate(step.voltage, step.current)


@pytest.fixture(scope="module")
def ramp():
    rise = np.linspace(0, -200, 40_000)
    return RIG.record(neo.AnalogSignal(rise, "pA", sampling_rate=20 * pq.kHz))


def test_a_right_compensation_is_good(right):
    quality = right.quality
    assert (quality.verdict, quality.reasons) == ("good", ())
    assert 0 * pq.mV < quality.leftover < quality.leftover_bound <= 1 * pq.mV
    assert float(quality.residual_resistance) == pytest.approx(0, abs=1.5)


@pytest.mark.parametrize(
    ("megaohms", "verdict", "cause"),
    [
        (40, "good", ""),
        (31, "doubtful", "too little was subtracted"),
        (49, "doubtful", "too much was subtracted"),
        (15, "bad", "too little was subtracted"),
        (65, "bad", "too much was subtracted"),
    ],
)
def test_a_wrong_bridge_is_off_by_ohms_law(step, megaohms, verdict, cause):
    quality, millivolts = bridged(step, megaohms).quality, abs(40 - megaohms) * 0.15
    assert quality.verdict == verdict
    assert float(quality.leftover) == pytest.approx(millivolts, abs=0.35)
    assert float(quality.leftover_bound) >= millivolts
    assert cause in "".join(quality.reasons)
    assert all(f"{float(quality.leftover):.2f} mV off" in text for text in quality.reasons[:1])


@given(st.floats(-6, 6))
def test_the_trace_is_judged_and_not_its_recipe(stepped, millivolts):
    quality = assess(replace(stepped, voltage=stepped.voltage + millivolts * pq.mV))
    assert float(quality.leftover) == pytest.approx(abs(millivolts), abs=0.3)
    assert quality.verdict != "good" or abs(millivolts) < 1
    assert quality.verdict != "bad" or abs(millivolts) > 2


def test_the_same_trace_gets_the_same_verdict_from_any_method(step, stepped):
    relabelled = replace(bridged(step, 10), voltage=stepped.voltage).quality
    assert relabelled.verdict == stepped.quality.verdict == "good"
    assert float(relabelled.leftover) == pytest.approx(float(stepped.quality.leftover), abs=0.02)


def test_neither_a_warning_nor_a_stated_error_lowers_the_verdict(stepped):
    ohms = stepped.electrode.parameters["resistance"]
    modest = replace(
        stepped.electrode, parameters={"resistance": replace(ohms, errors=ohms.values)}
    )
    assert assess(replace(stepped, electrode=modest.warned("A remark."))).verdict == "good"


def test_units_and_the_junction_potential_change_nothing(step):
    moved = replace(step, voltage=step.voltage.rescale(pq.V), current=step.current.rescale(pq.nA))
    other = bridged(moved, 30, junction_potential=12 * pq.mV).quality
    assert float(other.leftover) == pytest.approx(float(bridged(step, 30).quality.leftover), 0.01)


def test_the_tolerance_moves_both_limits(step):
    result = bridged(step, 30, tolerance=3 * pq.mV)  # 1.5 mV off.
    assert (result.quality.verdict, result.quality.tolerance) == ("good", 3 * pq.mV)
    assert assess(result, 1000 * pq.uV).verdict == "doubtful"
    assert assess(result, 0.3 * pq.mV).verdict == "bad"


@pytest.mark.parametrize("tolerance", [0 * pq.mV, -1 * pq.mV, 1 * pq.V, 1 * pq.pA, 1.0])
def test_a_senseless_tolerance_is_refused(step, tolerance):
    with pytest.raises(nwbcomp.NwbcompError, match="tolerance"):
        bridged(step, 40, tolerance=tolerance)


def test_a_right_trace_without_evidence_is_doubtful(ramp):
    quality = bridged(ramp, 40).quality
    assert quality.verdict == "doubtful"
    assert np.isnan(quality.leftover_bound)
    assert "residual error of the voltage cannot be estimated" in quality.reasons[0]


def test_a_calibration_is_evidence_for_a_sweep_that_has_none(spiking, ramp):
    method = nwbcomp.Robust().fit(spiking.voltage, spiking.current)
    quality = nwbcomp.compensate(ramp.voltage, ramp.current, method=method).quality
    # The pipette may have drifted by a tenth since, and the ramp's RMS is 129 pA.
    assert float(quality.leftover) == pytest.approx(4 * 0.129, rel=0.15)


def test_a_wrong_bridge_is_referred_to_the_default_method_however_strict_the_tolerance(step):
    quality = bridged(step, 10, tolerance=0.01 * pq.mV).quality
    assert quality.verdict == "bad"
    assert "fit the default method on these sweeps. To reduce the uncertainty" in quality.reasons[0]


def test_a_doubt_names_the_evidence_that_narrows_it(step):
    signals, strict = (step.voltage, step.current), 0.05 * pq.mV
    blind = nwbcomp.compensate(*signals, tolerance=strict).quality
    assert blind.verdict == "doubtful"
    assert "membrane test (`resistance=`" in blind.reasons[0]
    assert "fit the default method" not in blind.reasons[0]
    told = nwbcomp.Robust(resistance=40 * pq.MOhm, resistance_error=0.1 * pq.MOhm)
    sure = nwbcomp.compensate(*signals, method=told).quality
    assert sure.leftover_bound < blind.leftover_bound


def test_a_result_is_judged_after_pickling(step):
    result = bridged(step, 15)
    assert pickle.loads(pickle.dumps(result)).quality.verdict == "bad"


@pytest.mark.parametrize("factor", [0.75, 1.25])
def test_the_signature_measures_what_is_left(right, factor):
    quality = assess(mistuned(right, factor))
    assert float(quality.residual_resistance) == pytest.approx(40 * (1 - factor), abs=2)


@pytest.mark.parametrize("factor", [0.75, 1.25])
def test_the_coefficient_vanishes_at_the_true_resistance(spiking, factor):
    result = nwbcomp.compensate(spiking.voltage, spiking.current)
    quality = assess(mistuned(result, factor))
    assert quality.coefficient * np.sign(1 - factor) > 0.5
    assert float(quality.vanishing_resistance) == pytest.approx(40, rel=0.08)


def test_a_jump_that_a_wrong_reference_leaves_raises_a_doubt(spiking):
    wrong = mistuned(nwbcomp.compensate(spiking.voltage, spiking.current), 0.6)
    quality = assess(replace(wrong, find_reference=lambda: wrong.electrode))
    assert quality.verdict == "doubtful"
    assert "still jumps" in " ".join(quality.reasons)
