"""The corrected current and the true voltage, against a simulated cell and closed forms."""

import json
import pickle
from dataclasses import replace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import nwbcomp
from nwbcomp import correct_series_resistance as correct
from nwbcomp import simulation as sim
from nwbcomp.core.sweep import AccessMeasurement, OnDemand
from nwbcomp.voltage_clamp.correction import correct_sweeps
from nwbcomp.voltage_clamp.settings import ClampSettings
from tests.voltage_clamp.rig import TIMES, block_of, ideal_peak, peak, record

ZERO = {"reversal": 0 * pq.mV}
COMPACT = {"dendrites": 0}


def samples(trace):
    return trace.magnitude[:, 0]


def megaohms(results):
    return [float(result.resistance[0, 0]) for result in results]


@pytest.fixture(scope="module")
def plain():
    command, current, soma = record()
    return command, current, soma, correct(command, current, **ZERO)


def test_a_synaptic_current_gets_its_size_and_its_shape_back(plain):
    *_, result = plain
    assert peak(result.raw) < 0 < 0.7 * abs(ideal_peak()) - abs(peak(result.raw))
    assert peak(result.current) == pytest.approx(ideal_peak(), rel=0.05)
    decay = TIMES > 112
    ideal = samples(record(0, noise=0)[1])
    assert np.std(samples(result.current)[decay] - ideal[decay]) < 0.02 * abs(ideal_peak())
    assert abs(megaohms([result])[0] - 15) < 2 * float(result.resistance_error[0, 0])


def test_the_voltage_is_that_of_the_soma(plain):
    *_, soma, result = plain
    assert np.abs(samples(result.voltage) - soma).max() < 0.4
    error = np.abs(soma + 70)[TIMES > 100].max()
    assert float(result.quality.voltage_error) == pytest.approx(error, rel=0.1)


def test_a_step_gives_the_cell_s_own_resistance_and_charge():
    command, current, _ = record(30, dendrites=0, leak=10, conductance=0, noise=0.5)
    corrected = samples(correct(command, current).current)
    steady = corrected[(TIMES > 30) & (TIMES < 48)].mean()
    assert steady == pytest.approx(-5 * 10, rel=0.02)
    charge = corrected[(TIMES > 8) & (TIMES < 15)].sum() / 20 - 4.9 * steady
    assert charge == pytest.approx(-5 * 30, rel=0.05)


def test_the_reversal_potential_restores_the_driving_force():
    options = {"conductance": 18, **COMPACT}
    command, current, _ = record(**options)
    with_it, without = correct(command, current, **ZERO), correct(command, current)
    assert peak(with_it.current) == pytest.approx(ideal_peak(**options), rel=0.02)
    assert peak(without.current) / ideal_peak(**options) < 0.87
    assert (with_it.quality.verdict, without.quality.verdict) == ("good", "doubtful")
    assert "reversal" in without.quality.reasons[0]


@pytest.mark.parametrize("options", [{"holding": 0}, {"holding": -3}, {"step": 110}])
def test_the_driving_force_leaves_the_passive_current_alone(options):
    command, current, _ = record(conductance=0, **COMPACT, **options)
    with_it, without = (samples(correct(command, current, **kw).current) for kw in (ZERO, {}))
    assert np.abs(with_it - without).max() < 0.03 * np.ptp(without)


def test_a_worsening_access_is_followed_and_leaves_the_peak_steady():
    access = [12, 13, 14, 15, 26, 27]
    results = correct(block_of(*({"access": one} for one in access)), **ZERO)
    assert np.diff(megaohms(results)) == pytest.approx(np.diff(access), rel=0.1, abs=0.2)
    assert peak(results[-1].raw) / peak(results[0].raw) < 0.8
    assert [peak(r.current) for r in results] == pytest.approx([ideal_peak()] * 6, rel=0.06)
    assert len({float(result.bandwidth) for result in results}) == 1


def test_pulses_within_one_sweep_are_followed():
    parts = [record(access, seed=access, **COMPACT)[:2] for access in (10, 10, 20, 20)]
    rest = np.random.default_rng(0).normal(0, 2, 36_800)
    joined = [
        neo.AnalogSignal(
            np.concatenate([x for part in parts for x in (samples(part[k]), level)]),
            parts[0][k].units,
            sampling_rate=20 * pq.kHz,
        )
        for k, level in enumerate((0 * rest - 70, rest))
    ]
    resistance = samples(correct(*joined).resistance)
    assert resistance[[0, -1]] == pytest.approx([10, 20], rel=0.06)


def test_a_leak_that_a_drug_opens_is_followed():
    results = correct(block_of(*[{}] * 3, *[{"leak": 25}] * 3, **COMPACT), **ZERO)
    expected = [ideal_peak(**COMPACT)] * 6
    assert [peak(result.current) for result in results] == pytest.approx(expected, rel=0.03)


def test_a_target_gives_the_recording_at_that_access_with_little_noise():
    options = {"conductance": 15}
    block = block_of({"access": 10}, {"access": 22}, **options)
    results = correct(block, target=15 * pq.MOhm, **ZERO)
    expected = ideal_peak(15, **options)
    assert [peak(result.current) for result in results] == pytest.approx([expected] * 2, rel=0.04)
    assert max(result.noise_growth for result in results) < 1.5


@pytest.mark.parametrize("hertz", [500, 3000])
def test_the_stated_growth_of_the_noise_is_the_real_one(plain, hertz):
    result = correct(*plain[:2], lowpass=hertz * pq.Hz)
    quiet = (TIMES > 70) & (TIMES < 108)
    growth = np.std(samples(result.current)[quiet]) / np.std(samples(result.raw)[quiet])
    assert (float(result.bandwidth), result.noise_growth) == pytest.approx(
        (hertz, growth), rel=0.15
    )


def test_more_noise_narrows_the_bandwidth():
    quiet, noisy = (correct(*record(noise=one, **COMPACT)[:2]) for one in (0.5, 6))
    assert quiet.bandwidth > noisy.bandwidth
    assert noisy.noise_growth < 2.2


def test_traynelis_s_method_is_right_for_one_compartment_only():
    compact, tree = (
        correct(*record(**options)[:2], method="traynelis", **ZERO)
        for options in (COMPACT, {"dendrites": 3})
    )
    assert peak(compact.current) == pytest.approx(ideal_peak(**COMPACT), rel=0.03)
    assert peak(tree.current) != pytest.approx(ideal_peak(), rel=0.08)
    assert (compact.quality.verdict, tree.quality.verdict) == ("good", "doubtful")


@pytest.mark.parametrize(
    "odd",
    [{"pulse": 0}, {"events": (10.3, 110)}, {"events": (9, 49.5, 110)}, {"events": (38, 110)}],
)
def test_a_missing_or_disturbed_pulse_leans_on_the_other_sweeps(odd):
    results = correct(block_of({}, {}, odd, {}, **COMPACT), **ZERO)
    assert megaohms(results) == pytest.approx([15] * 4, rel=0.05)
    assert peak(results[2].current) == pytest.approx(ideal_peak(**COMPACT), rel=0.03)


def test_a_stimulus_soon_after_the_pulse_stays_out_of_the_fit():
    results = correct(block_of({}, {}, {}, events=(75, 110), conductance=20, **COMPACT))
    assert megaohms(results) == pytest.approx([15] * 3, rel=0.05)


def test_the_error_grows_between_tests_that_differ():
    results = correct(block_of({}, {"pulse": 0}, {"access": 25}, **COMPACT))
    errors = [float(result.resistance_error[0, 0]) for result in results]
    assert errors[1] > 4 > 2 * max(errors[0], errors[2])


def test_current_clamp_gives_the_access_and_the_cell():
    block = block_of({"pulse": 0}, **COMPACT)
    rig = sim.Rig(sim.PassiveCell(200 * pq.MOhm, 30 * pq.pF), sim.Pipette(15 * pq.MOhm))
    sweep = rig.record(sim.ornstein_uhlenbeck(1 * pq.s, std=50 * pq.pA))
    block.segments.append(neo.Segment())
    block.segments[-1].analogsignals.extend([sweep.voltage, sweep.current])
    (result,) = correct(block, **ZERO)
    assert megaohms([result]) == pytest.approx([15], rel=0.1)
    assert peak(result.current) == pytest.approx(ideal_peak(**COMPACT), rel=0.06)
    assert result.quality.verdict == "doubtful"


def test_a_sure_measurement_is_weighed_against_the_pulses():
    segments = block_of({}).segments
    (alone,) = correct_sweeps(segments, ClampSettings())
    sure = AccessMeasurement(1.0, 15e6, 0.2e6, is_test=False)
    (weighed,) = correct_sweeps(segments, ClampSettings(), [sure])
    assert abs(megaohms([weighed])[0] - 15) < abs(megaohms([alone])[0] - 15)
    assert weighed.resistance_error[0, 0] < alone.resistance_error[0, 0]


def test_a_monitor_of_the_command_serves_too(plain):
    command, current, _, result = plain
    monitor = signal.lfilter(*signal.bessel(4, 5000, fs=2e4, norm="mag"), samples(command) + 70)
    monitor += np.random.default_rng(0).normal(-70, 0.15, len(monitor))
    found = correct(command.duplicate_with_new_data(monitor), current, **ZERO)
    assert peak(found.current) == pytest.approx(peak(result.current), rel=0.03)


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_a_stopped_sweep_is_corrected_as_far_as_it_goes(plain, filler):
    command, current = (trace.copy() for trace in plain[:2])
    command.magnitude[2800:] = current.magnitude[2800:] = filler
    with pytest.warns(nwbcomp.NwbcompWarning, match="missing"):
        result = correct(command, current, **ZERO)
    assert np.array_equal(np.isnan(samples(result.current)), TIMES >= 140)
    assert peak(result.current) == pytest.approx(peak(plain[3].current), rel=0.02)


def test_a_run_replays_from_its_settings_with_sweeps_on_demand():
    block = block_of({}, {"access": 18}, **COMPACT)
    first = correct(block, target=5 * pq.MOhm, **ZERO)
    recipe = replace(first[0].recipe, settings=json.loads(json.dumps(first[0].recipe.settings)))
    segments = OnDemand(pickle.loads, [pickle.dumps(one) for one in block.segments])
    again = correct_sweeps(segments, ClampSettings.from_recipe(recipe))
    for one, other in zip(first, again, strict=True):
        assert np.array_equal(samples(one.current), samples(other.current))
        assert one.quality.figures == other.quality.figures


def test_electrodes_are_corrected_apart_and_the_inputs_stay_as_they_are():
    block = block_of({}, {"access": 25}, {}, **COMPACT)
    for segment, name in zip(block.segments, "aba", strict=True):
        segment.annotate(electrode=name)
    before = pickle.dumps(block)
    results = correct(block)
    assert [result.electrode_name for result in results] == list("aba")
    assert megaohms(results) == pytest.approx([15, 25, 15], rel=0.05)
    assert pickle.dumps(block) == before


@settings(max_examples=4)
@given(st.sampled_from(["V", "uV"]), st.sampled_from(["A", "nA"]), st.floats(-1e3, 1e4))
def test_units_and_the_clock_change_nothing(plain, volts, amperes, start):
    command, current = plain[0].rescale(volts), plain[1].rescale(amperes)
    command.t_start = current.t_start = start * pq.s
    result = correct(command, current, **ZERO)
    assert (result.voltage.units, result.current.units) == (command.units, current.units)
    assert np.allclose(samples(result.current.rescale("pA")), samples(plain[3].current), atol=0.1)
    assert float(result.resistance.times[0]) == pytest.approx(start + 0.08)


@settings(max_examples=4)
@given(st.floats(-3, 3), st.integers(0, 500))
def test_without_a_reversal_the_correction_is_linear_and_shifts_in_time(factor, delay):
    block = block_of({}, *[{"pulse": 0, "noise": 0}] * 2, **COMPACT)
    first, second = (samples(segment.analogsignals[1]) for segment in block.segments[1:])
    first[:] = np.where(np.abs(first) > 1e-3, first, 0) + 0.5
    second[:] = factor * np.concatenate([first[:delay], first[: len(first) - delay]]) + 20
    _, *results = correct(block, resistance=15 * pq.MOhm, lowpass=2 * pq.kHz)
    one, other = (samples(r.current) - samples(r.current)[0] for r in results)
    assert np.allclose(other[delay:3000], factor * one[: 3000 - delay], atol=0.01)
