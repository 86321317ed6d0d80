"""Membrane tests, against circuits of known parts and a hardware model cell."""

import json

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import EstimationError, InputError
from nwbcomp.analysis import membrane_test
from nwbcomp.analysis.membrane.command import find_test_step
from tests.clamp import RATE, clamp_segments, clamp_sweeps, rc_current


def assert_within_errors(test, **truth):
    for name, value in truth.items():
        found, error = (float(getattr(test, key).simplified) for key in (name, f"{name}_error"))
        assert abs(found - value) < 2 * error < 0.35 * abs(value), name


@pytest.mark.parametrize(
    ("access", "capacitance", "lowpass"), [(10e6, 33e-12, 2000), (35e6, 150e-12, 6000)]
)
def test_the_parts_come_back_through_the_filter(access, capacitance, lowpass):
    commands, currents = clamp_sweeps(access, 300e6, capacitance, lowpass=lowpass)
    test = membrane_test(commands, currents)
    assert float(test.access_resistance.simplified) == pytest.approx(access, rel=0.04)
    assert_within_errors(
        test,
        access_resistance=access,
        input_resistance=300e6,
        capacitance=capacitance,
        holding_current=-50e-12,
    )
    assert (test.sweep_count, float(test.step_size), test.warnings) == (5, pytest.approx(-10), ())
    assert np.std((test.transient - test.fitted).magnitude) < 3


def test_a_filter_that_is_not_stated_is_fitted():
    commands, currents = clamp_sweeps(10e6, 300e6, 33e-12, lowpass=2000)
    for current in currents:
        del current.annotations["lowpass"]
    by_peak = 0.01 / np.abs(currents[0].magnitude + 50e-12).max()
    assert by_peak > 13e6
    assert_within_errors(membrane_test(commands, currents), access_resistance=10e6)


def test_a_pipette_that_was_not_nulled_is_no_part_of_the_access():
    def with_pipette(current, command):
        return current + 6e-12 * np.diff(command, prepend=command[0]) * 20 * RATE

    test = membrane_test(*clamp_sweeps(35e6, lowpass=6000, alter=with_pipette))
    assert_within_errors(test, access_resistance=35e6)


@pytest.fixture(scope="module")
def plain():
    sweeps = clamp_sweeps(count=2)
    return sweeps, membrane_test(*sweeps)


@settings(max_examples=4)
@given(st.sampled_from(["mV", "uV"]), st.sampled_from(["pA", "nA"]), st.integers(-100, 100))
def test_units_time_and_holding_current_change_nothing_else(plain, volts, amperes, shift):
    (commands, currents), expected = plain
    commands = [one.rescale(volts) for one in commands]
    currents = [(one + shift * pq.pA).rescale(amperes) for one in currents]
    for one in (*commands, *currents):
        one.t_start = one.t_start + shift * pq.s
    found = membrane_test(commands, currents)
    for name in ("access_resistance", "input_resistance", "capacitance"):
        assert float(getattr(found, name)) == pytest.approx(
            float(getattr(expected, name)), rel=0.01
        )
    assert float(found.holding_current - expected.holding_current) == pytest.approx(shift, abs=0.1)


def hide(share):
    """Whole-cell compensation, with its knobs a little off."""

    def alter(current, command):
        return current - share * rc_current(command, 21e6, 1e15, 90e-12)

    return alter


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alter": hide(1.0)}, "compensat"),
        ({"alter": lambda current, command: (command - command[0]) / 5e6}, "no capacitive"),
        ({"alter": lambda current, command: -current}, "does not follow"),
        ({"step": 0.06}, "no test step"),
    ],
)
def test_a_test_that_is_unusable_says_why(options, cause):
    with pytest.raises(EstimationError, match=cause):
        membrane_test(*clamp_sweeps(**options))


def test_a_clipped_transient_is_refused():
    commands, currents = clamp_sweeps()
    clipped = [c.duplicate_with_new_data(c.magnitude.clip(-400e-12, 300e-12)) for c in currents]
    with pytest.raises(EstimationError, match="clipped"):
        membrane_test(commands, clipped)


def test_a_slow_filter_is_named():
    with pytest.raises(EstimationError, match=r"too fast for a filter of 0\.\d+ kHz"):
        membrane_test(*clamp_sweeps(6e6, 500e6, 10e-12, lowpass=300))


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"series_compensation": 0.7}, "70% of the series resistance"),
        ({"whole_cell_capacitance": 20 * pq.pF}, "set to 20 pF"),
    ],
)
def test_compensation_that_a_file_states_is_refused(stated, cause):
    commands, currents = clamp_sweeps(count=1)
    currents[0].annotate(**stated)
    with pytest.raises(EstimationError, match=cause):
        membrane_test(commands, currents)


def test_a_block_must_hold_one_test():
    block = neo.Block()
    block.segments.extend(clamp_segments(count=2))
    assert membrane_test(block).sweep_count == 2
    block.segments.extend(clamp_segments(count=1, step=0.005))
    with pytest.raises(InputError, match=r"different tests: the first has -10 mV.*\+5 mV"):
        membrane_test(block)


@given(st.integers(100, 900), st.integers(60, 900), st.sampled_from([-10, -5, 2, 10]))
def test_the_step_is_found_in_a_noisy_monitor(onset, length, millivolts):
    command = -0.07 + 1e-3 * millivolts * np.repeat([0, 1, 0], [onset, length, 500])
    noise = 5e-5 * np.random.default_rng(onset).standard_normal(len(command))
    step = find_test_step(command + noise, RATE)
    assert (step.onset, step.length, round(step.size * 1e3)) == (onset, length, millivolts)


def test_the_command_reads_a_table_of_numbers(cli, tmp_path):
    (command,), (current,) = clamp_sweeps(15e6, count=1)
    columns = np.c_[command.times.magnitude, 1e3 * command.magnitude, 1e12 * current.magnitude]
    np.savetxt(tmp_path / "a.csv", columns, "%.7g", ",", header="t (s),V (mV),I (pA)", comments="")
    (file,) = json.loads(cli("membrane-test", tmp_path / "a.csv", "--json").stdout)["files"]
    (test,) = file["tests"]
    assert abs(test["access_resistance_MOhm"] - 15) < 2 * test["access_resistance_error_MOhm"] < 2
    assert test["holding_current_pA"] == pytest.approx(-50, abs=2)
    assert "-10 from -70" in cli("membrane-test", tmp_path, "--lowpass", "3kHz").stdout
    assert cli("membrane-test", tmp_path, "--lowpass", "3mV").exit_code == 2


def test_the_command_says_that_current_clamp_is_no_test(cli, raw_file):
    done = cli("membrane-test", raw_file, "--json")
    assert (done.exit_code, json.loads(done.stdout)["files"][0]["tests"]) == (1, [])
    assert "does not look like voltage clamp" in done.stderr


def test_a_hardware_model_cell(test_data):
    test = membrane_test(nwbcomp.read(test_data / "recordings/abf/model_vc_step.abf"))
    assert float(test.access_resistance) == pytest.approx(10, abs=1.5)
    assert float(test.input_resistance) == pytest.approx(500, rel=0.03)
    assert float(test.capacitance) == pytest.approx(33, rel=0.05)
