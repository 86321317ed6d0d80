from dataclasses import replace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import EstimationError, InputError, NwbcompWarning
from nwbcomp import simulation as sim
from nwbcomp.models import evaluate, fit_eif


def assert_is_the_papers_cell(model):
    assert float(model.capacitance) == pytest.approx(260, rel=0.05)
    assert float(model.time_constant) == pytest.approx(17.2, rel=0.05)
    assert float(model.threshold) == pytest.approx(-42, abs=1)
    assert float(model.rest) == pytest.approx(-57, abs=1)
    assert float(model.slope_factor) == pytest.approx(1.51, abs=0.3)


def true_course(since):
    """The simulated cell's time constant, rest and threshold `since` ms after a peak."""
    tau = 1 / (1 / 17.2 + 0.05 * np.exp(-since / 20))
    rest = -57 + 49.8 * np.exp(-since / 32.8) - 42.7 * np.exp(-since / 42.9)
    return tau, rest, -42 + 18.4 * np.exp(-since / 14)


def true_current(voltage, since):
    tau, rest, threshold = true_course(since)
    return 260 / tau * (voltage - rest - 1.51 * np.exp((voltage - threshold) / 1.51))


@pytest.fixture(scope="module")
def plain(training):
    return fit_eif(training.ideal, training.current, refractory=False)


def test_fifty_spikes_give_the_cell_and_predict_it(fitted, unseen):
    assert 35 <= fitted.measurement.spike_count <= 60
    assert_is_the_papers_cell(fitted)
    scores = evaluate(fitted, unseen.ideal, unseen.current)
    assert scores.coincidence > 0.9
    assert scores.subthreshold_error < 0.3 * pq.mV


@pytest.mark.parametrize(("seed", "rate"), [(2, 20), (3, 5)])
def test_compensation_restores_the_cell(record, seed, rate):
    recording = record(seed=seed, rate=rate)
    result = nwbcomp.compensate(recording.voltage, recording.current)
    assert_is_the_papers_cell(fit_eif(result.voltage, result.current))


def test_the_raw_trace_gives_another_cell_and_a_warning(training):
    with pytest.warns(NwbcompWarning) as caught:
        model = fit_eif(training.voltage, training.current)
    assert "drop across an electrode" in str(caught[0].message)
    assert model.capacitance < 0.7 * 260 * pq.pF
    assert model.time_constant < 0.7 * 17.2 * pq.ms
    assert abs(float(model.threshold) + 42) > 2


def test_a_fast_rise_in_a_compensated_trace_does_not_condemn_every_parameter(training):
    bridge = nwbcomp.Bridge(resistance=0 * pq.MOhm)
    result = nwbcomp.compensate(training.voltage, training.current, method=bridge)
    with pytest.warns(NwbcompWarning) as caught:
        fit_eif(result.voltage, result.current, refractory=False)
    assert "large dendrites" in str(caught[0].message)
    assert "If the compensation's verdict is not good" in str(caught[0].message)
    assert not any("every parameter" in str(one.message) for one in caught)


def test_noise_in_the_cell_and_in_the_amplifier_biases_nothing(training, signal):
    rng = np.random.default_rng(7)
    noise = signal(rng.normal(0, 300, len(training.current)), "pA")
    rig = sim.Rig(
        sim.RefractoryEIFCell(),
        sim.Pipette(resistance=1 * pq.MOhm),
        sim.Amplifier(noise=0.25 * pq.mV),
    )
    voltage = rig.record(training.current + noise).membrane
    assert_is_the_papers_cell(fit_eif(voltage, training.current))


def test_the_curve_is_the_cells_own_within_its_errors(fitted):
    curve = fitted.measurement.curve.query("voltage_mV < -42")
    deviation = curve.current_pA - true_current(curve.voltage_mV, curve.since_spike_ms)
    assert len(curve) > 15
    assert np.mean(np.abs(deviation) < 3 * curve.error_pA + 0.02 * curve.current_pA.abs()) > 0.9
    assert curve.error_pA.median() < 0.05 * curve.spread_pA.median()
    assert curve.since_spike_ms.min() >= 200


def test_each_slice_shows_the_relaxation(fitted):
    slices = fitted.measurement.relaxation.query("start_ms >= 8")
    tau, rest, threshold = true_course(slices.since_spike_ms)
    np.testing.assert_allclose(slices.time_constant_ms, tau, rtol=0.1)
    np.testing.assert_allclose(slices.rest_mV, rest, atol=1)
    spiking = slices.spikes >= 3
    assert list(slices.threshold_mV.notna()) == list(spiking)
    np.testing.assert_allclose(slices.threshold_mV[spiking], threshold[spiking], atol=1)
    assert set(fitted.measurement.post_spike_curves.start_ms) >= set(slices.start_ms)


@pytest.mark.parametrize("since", [5, 15, 50, 150])
def test_the_model_relaxes_as_the_cell_does(fitted, since):
    voltage = np.arange(-55.0, -42.0)
    found = fitted.membrane_current(voltage * pq.mV, since * pq.ms).magnitude
    np.testing.assert_allclose(found, true_current(voltage, since), atol=12)


def test_the_variance_is_least_at_the_capacitance(fitted):
    table = fitted.measurement.variance
    assert table.capacitance_pF[table.variance.idxmin()] == pytest.approx(float(fitted.capacitance))
    assert table.variance.iloc[[0, -1]].min() > 10


def test_the_errors_match_the_scatter_between_recordings(fitted, training, signal):
    truth, rng = replace(fitted, measurement=None), np.random.default_rng(3)
    current, models = training.current[:60000], []
    for _ in range(8):
        voltage = truth.simulate(current + signal(rng.normal(0, 300, 60000), "pA")).voltage
        models.append(fit_eif(voltage, current, refractory=False))
    for name in ("capacitance", "time_constant", "rest"):
        scatter = np.std([float(getattr(model, name)) for model in models], ddof=1)
        stated = np.mean([float(model.measurement.errors[name]) for model in models])
        assert 0.4 < stated / scatter < 2.5


def test_the_plain_model_has_a_hard_reset_and_predicts_less_well(fitted, plain, unseen):
    assert_is_the_papers_cell(plain)
    assert not plain.refractory and plain.measurement.relaxation.empty
    assert float(plain.refractory_period) == pytest.approx(10)
    assert plain.reset <= plain.threshold - 9.99 * pq.mV
    scores = [evaluate(m, unseen.ideal, unseen.current).coincidence for m in (plain, fitted)]
    assert 0.6 < scores[0] < scores[1]


def test_sweeps_too_short_alone_are_pooled_across_rates(record):
    parts = [record(2.5, seed, rate) for seed, rate in enumerate([10, 20, 10, 20])]
    with pytest.raises(EstimationError, match=r"hold \d+ spikes\. The rEIF needs at least 20"):
        fit_eif(parts[0].ideal, parts[0].current)
    assert_is_the_papers_cell(fit_eif([p.ideal for p in parts], [p.current for p in parts]))


def test_a_cell_that_never_pauses_gets_a_shorter_recovery(record):
    recording = record(5, mean=400)
    model = fit_eif(recording.ideal, recording.current)
    assert model.measurement.recovery < 100 * pq.ms
    assert len(model.measurement.curve) > 10
    assert float(model.threshold) == pytest.approx(-42, abs=1)


def test_a_longer_spike_gets_a_longer_refractory_period(record):
    recording = record(cell=sim.RefractoryEIFCell(refractory=5 * pq.ms))
    model = fit_eif(recording.ideal, recording.current)
    assert float(model.refractory_period) == pytest.approx(5, abs=0.51)
    assert_is_the_papers_cell(model)


def test_a_voltage_clamped_after_each_spike_is_left_out(fitted, training):
    clamped = replace(fitted, refractory_period=6 * pq.ms).simulate(training.current)
    voltage = clamped.voltage.copy()
    for peak in np.rint(clamped.spikes.magnitude * 1e4).astype(int):
        voltage[peak + 5 : peak + 60] = fitted.reset
    model = fit_eif(voltage, training.current)
    assert float(model.refractory_period) == pytest.approx(6, abs=0.51)


def test_missing_samples_are_left_out_and_the_input_is_kept(training):
    voltage, current = training.ideal.copy(), training.current.copy()
    voltage[20000:25000] = np.nan * pq.mV
    current[70000:70100] = np.nan * pq.pA
    before = voltage.magnitude.copy()
    model = fit_eif(voltage, current)
    assert_is_the_papers_cell(model)
    assert float(model.measurement.duration) == pytest.approx(9.49)
    np.testing.assert_array_equal(voltage.magnitude, before)


@settings(max_examples=5)
@given(st.integers(-15, 15), st.sampled_from([0.1, 3.0]), st.floats(0, 1e3))
def test_offset_gain_units_and_clock_carry_through(plain, training, signal, offset, gain, start):
    voltage = signal((training.ideal.magnitude + offset) / 1e3, "V", start=start)
    current = signal(training.current.magnitude * gain / 1e3, "nA", start=start)
    moved = fit_eif(voltage, current, refractory=False)
    assert float(moved.capacitance / plain.capacitance) == pytest.approx(gain, rel=1e-3)
    assert float(moved.time_constant / plain.time_constant) == pytest.approx(1, rel=1e-3)
    assert float(moved.threshold - plain.threshold) == pytest.approx(offset, abs=0.01)


def test_the_curve_follows_the_upswing_until_it_rounds_off(fitted):
    upswing = fitted.measurement.curve.query("current_pA < -100")
    truth = true_current(upswing.voltage_mV, upswing.since_spike_ms)
    np.testing.assert_allclose(upswing.current_pA, truth, rtol=0.2)
    assert 15 < -upswing.current_pA.min() / 260 < 60  # V/s


def test_a_real_cortical_cell_has_the_papers_slope_factor_and_is_predicted(cortex):
    voltages, currents = cortex
    model = fit_eif(voltages[0][:100_000], currents[0][:100_000])
    assert float(model.slope_factor) == pytest.approx(1.2, abs=0.4)
    assert evaluate(model, voltages, currents, start=10 * pq.s).ratio > 0.78


def test_refinement_helps_a_model_that_lacks_the_cells_adaptation(record):
    first, second = (
        record(t, seed, cell=sim.CorticalCell(), mean=150) for seed, t in ((0, 6), (1, 20))
    )
    paper, refined = (fit_eif(first.ideal, first.current, False, refine=r) for r in (False, True))
    before, after = (evaluate(model, second.ideal, second.current) for model in (paper, refined))
    assert abs(after.predicted_rate - after.rate) < abs(before.predicted_rate - before.rate)
    assert after.coincidence > before.coincidence
    assert refined.capacitance == paper.capacitance
    assert refined.measurement.refined == ("threshold", "onset_margin", "reset")
    assert "threshold" not in refined.measurement.errors


def test_refinement_leaves_a_true_model_true(training):
    assert_is_the_papers_cell(fit_eif(training.ideal, training.current, refine=True))


def test_a_trace_without_spikes_is_refused(record):
    recording = record(1, mean=-300)
    with pytest.raises(EstimationError, match="hold 0 spikes"):
        fit_eif(recording.ideal, recording.current)


@pytest.mark.parametrize("wrong", ["other", "inverted", "constant"])
def test_a_current_that_did_not_drive_the_cell_is_refused(training, unseen, signal, wrong):
    constant = signal(np.full(len(unseen.current), 120), "pA")
    current = {"other": unseen.current, "inverted": training.current * -1, "constant": constant}
    with pytest.raises(EstimationError, match="does not follow the current"):
        fit_eif(training.ideal, current[wrong])


def test_wrong_arguments_are_named(training, signal):
    with pytest.raises(InputError, match="swapped"):
        fit_eif(training.current, training.ideal)
    rateless = training.current.copy()
    rateless._sampling_rate = None
    with pytest.raises(InputError, match="no sampling rate"):
        fit_eif(training.ideal, rateless)
    with pytest.raises(InputError, match="not a block"):
        fit_eif(neo.Block(), None)
    with pytest.raises(InputError, match="2 voltages and 1 currents"):
        fit_eif([training.ideal] * 2, [training.current])
    with pytest.raises(InputError, match="too slowly"):
        fit_eif(signal(training.ideal[::10], "mV", 1), signal(training.current[::10], "pA", 1))
