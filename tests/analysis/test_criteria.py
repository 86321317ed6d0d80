"""Quality control, on drawn sweeps that each break one limit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from nwbcomp.analysis import tabulate
from nwbcomp.analysis.criteria import Criteria, count_causes
from nwbcomp.io.criteria import criteria_text, read_criteria
from tests.analysis.drawn import MS, passive, result, square, step, with_spikes

CURRENT = square(-50)
VOLTS = passive(CURRENT)
HISS = np.random.default_rng(0).normal(0, 1, len(MS))
SMALL_SPIKE = 35 * np.exp(-(((MS - 400) / 0.6) ** 2))
FAULTS = {
    "the noise is 1.9": result(VOLTS + 2 * HISS, CURRENT),
    "the slow noise is 7.0": result(VOLTS + 10 * np.sin(2 * np.pi * MS / 100), CURRENT),
    "the baseline drifted by 15 mV (the limit is 10 mV)": result(VOLTS + 15 * (MS > 900), CURRENT),
    "the resting potential rose by 20 mV": result(VOLTS + 20, CURRENT),
    "the resting potential is -30 mV": result(VOLTS + 40, CURRENT + 40),
    "the voltage reaches -275 mV, which is impossible": result(
        passive(square(-2050)), square(-2050)
    ),
    "the resting potential could not be checked": result(
        np.where(MS < 200, np.nan, VOLTS)[:14000], CURRENT[:14000]
    ),
}
STRICT_FAULTS = {
    "the noise is 0.19": result(VOLTS + 0.2 * HISS, CURRENT),
    "the slow noise is 0.70": result(VOLTS + np.sin(2 * np.pi * MS / 100), CURRENT),
    "the baseline drifted by 3 mV": result(VOLTS + 3 * (MS > 900), CURRENT),
    "the holding current is -150 pA": result(VOLTS, CURRENT - 150),
    "the access resistance plus its standard error is 32 MOhm": result(VOLTS, CURRENT, megaohms=30),
}


def cell_of(sweeps, **options):
    return tabulate(sweeps, **options).cells.iloc[0]


@pytest.mark.parametrize(("faults", "qc"), [(FAULTS, None), (STRICT_FAULTS, "allen")])
def test_each_fault_is_named_and_a_sound_sweep_passes(faults, qc):
    sweeps = tabulate([*faults.values(), step(-50, start=-1)], qc=qc).sweeps
    assert sweeps["qc_passed"].tolist() == [False] * len(faults) + [True]
    for fault, reasons in zip(faults, sweeps["qc_reasons"], strict=False):
        assert (reasons[: len(fault)], ";" in reasons) == (fault, False)


def test_causes_are_counted_alike_in_either_wording_that_files_hold():
    reasons = tabulate([*FAULTS.values(), step(-50, start=-1)]).sweeps["qc_reasons"]
    stored = ["noise 1.9 mV is over 1; change of rest 20 mV is over 10", "missing samples"]
    assert count_causes([*reasons, *stored]) == {
        "noise": 2,
        "change of rest": 2,
        **dict.fromkeys(["slow noise", "drift", "rest", "impossible voltage"], 1),
        "the resting potential could not be checked": 1,
        "missing samples": 1,
    }


def test_the_defaults_pass_what_only_allens_limits_fail():
    assert cell_of(list(STRICT_FAULTS.values()))[["qc_passed", "failed_sweep_count"]].tolist() == [
        True,
        0,
    ]


def test_a_limit_is_changed_or_switched_off():
    changes = {"preset": "allen", "max_noise_mV": 0.3, "max_drift_mV": False}
    sweeps = tabulate(list(STRICT_FAULTS.values())[:3], qc=changes).sweeps
    assert sweeps["qc_passed"].tolist() == [True, False, True]


def test_a_failed_sweep_gives_way_and_stands_in_only_for_a_cell_that_fails():
    leaky = result(passive(CURRENT, 40) + 2 * HISS, CURRENT)
    cell = cell_of([step(-50), leaky])
    assert (cell["input_resistance_MOhm"], cell["qc_passed"]) == (pytest.approx(100), True)

    sweeps = [step(200, [400]), leaky]
    cell = cell_of(sweeps)
    assert cell["input_resistance_MOhm"] == pytest.approx(40, rel=0.1)
    assert cell["qc_reasons"] == "the input resistance can be measured only in sweeps that failed"
    cell = cell_of(sweeps, qc={"use_failed_sweeps": False})
    assert (np.isnan(cell["input_resistance_MOhm"]), cell["qc_passed"]) == (True, False)


def test_failed_sweeps_do_not_raise_the_rheobase_of_a_cell_that_passes():
    def noisy(size):
        return result(
            with_spikes(passive(square(size)), [400]) + 10 * np.sin(MS / 16), square(size)
        )

    sound = [step(-50), step(100), step(400, [400]), step(500, [400])]
    cell = cell_of([*sound, noisy(200), noisy(300)])
    assert (cell["rheobase_pA"], cell["qc_passed"]) == (pytest.approx(200), False)


@pytest.mark.parametrize(
    ("sweeps", "qc", "reason"),
    [
        ([result(VOLTS + SMALL_SPIKE, CURRENT)], None, "the spike height is 3"),
        ([step(-50, error=30)], None, "the electrode makes the input resistance uncertain by 30%"),
        (
            [step(1000, [400], error=6)],
            None,
            "the electrode makes the spike threshold uncertain by 6 mV",
        ),
        ([step(-50, error=np.nan)], None, "the access resistance could not be checked"),
        (
            [result(VOLTS, CURRENT - 400)],
            None,
            "the resting potential is -30 mV (the limit is -40 mV)",
        ),
        (
            [step(-50), result(VOLTS + 12, CURRENT, start=9)],
            None,
            "the resting potential rose by 12 mV",
        ),
        (
            [FAULTS["the noise is 1.9"]] * 2 + [step(-50)],
            None,
            "1 of the cell's 3 sweeps passed (2 failed on noise)",
        ),
        (
            [step(-50, megaohms=17)],
            "allen",
            "the access resistance's share of the total resistance is 16%",
        ),
        ([step(200, [400])], "allen", "the access ratio could not be checked"),
        (
            [step(-50), step(-50, start=9, megaohms=13)],
            {"max_access_change": 0.2},
            "the access resistance rose by 30% (the limit is 20%)",
        ),
    ],
)
def test_why_a_cell_fails(sweeps, qc, reason):
    cell = cell_of(sweeps, qc=qc)
    assert (cell["qc_passed"], cell["qc_reasons"][: len(reason)]) == (False, reason)


@pytest.mark.parametrize("healthy", [2, 8])
def test_a_cell_that_loses_its_seal_fails_and_its_first_sweeps_pass(healthy):
    sweeps = [result(VOLTS + 15 * (k >= healthy), CURRENT, start=5 * k) for k in range(12)]
    cell = cell_of(sweeps)
    assert (cell["qc_passed"], cell["passed_sweep_count"]) == (False, healthy)
    assert (cell["rest_mV"], cell["rest_change_mV"]) == pytest.approx((-70, 15))


def test_a_high_access_passes_if_it_leaves_the_features_alone():
    cell = cell_of([step(-50, megaohms=80), step(200, [400], megaohms=120)])
    assert (cell["qc_passed"], cell["qc_unchecked"]) == (True, "error of spike height")


@given(st.floats(5, 30), st.floats(0, 15), st.floats(0, 15), st.sampled_from([None, "allen"]))
def test_a_vaguer_access_never_passes_more_easily(megaohms, error, more, qc):
    sweeps = [step(-50, megaohms=megaohms, error=one) for one in (error, error + more)]
    sharp, vague = (cell_of(sweep, qc=qc)["qc_passed"] for sweep in sweeps)
    assert sharp >= vague


@pytest.mark.parametrize(("usual", "passed"), [(18.5, 0), (17.5, 9)])
def test_a_limit_that_a_cell_hovers_around_does_not_pick_its_sweeps(usual, passed):
    sweeps = [step(-50, megaohms=usual + wobble) for wobble in np.linspace(-1, 1, 9)]
    limit = {"max_access_resistance_MOhm": 20}
    assert cell_of([*sweeps, step(-50, megaohms=40)], qc=limit)["passed_sweep_count"] == passed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_that_is_written_reads_back(tmp_path, encoding):
    criteria = Criteria.of({"max_noise_mV": 0.2, "max_rest_mV": False, "worst_verdict": "good"})
    (tmp_path / "qc.toml").write_text(criteria_text(criteria), encoding, newline="\r\n")
    assert read_criteria(tmp_path / "qc.toml") == criteria != Criteria()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_noise_mv = 0.1", "Did you mean max_noise_mV"),
        ("max_noise_mV = 0,1", "not TOML"),
        ('max_noise_mV = "0.1 mV"', "plain number"),
        ("max_access_change = 20", "give 0.2"),
        ("max_holding_current_pA = -100", "as a positive number"),
        ('preset = "Allen\'s"', "allen"),
        ('worst_verdict = "fine"', "doubtful"),
    ],
)
def test_a_slip_in_the_file_is_explained(tmp_path, text, message):
    (tmp_path / "qc.toml").write_text(text)
    with pytest.raises(nwbcomp.InputError, match=f"qc.toml.*{message}"):
        read_criteria(tmp_path / "qc.toml")
