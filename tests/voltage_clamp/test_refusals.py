"""What is refused, what is never good, and the amplifier's own compensation."""

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import correct_series_resistance as correct
from tests.voltage_clamp.rig import TIMES, block_of, ideal_peak, peak, record

ZERO = {"reversal": 0 * pq.mV}
ON = {"share": 0.7, "hidden": 30}
STATED = {"series_compensation": 0.7, "whole_cell_capacitance": 30 * pq.pF}

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


def test_stated_compensation_leaves_only_the_rest_to_correct():
    command, current, soma = record(**ON)
    result = correct(command, current, resistance=15 * pq.MOhm, **STATED, **ZERO)
    assert float(result.resistance[0, 0]) == pytest.approx(0.3 * 15, abs=1)
    assert peak(result.current) == pytest.approx(ideal_peak(), rel=0.06)
    assert np.abs(result.voltage.magnitude[:, 0] - soma).max() < 0.6


def test_what_the_file_states_is_used_with_the_dial_at_the_earlier_test():
    block = block_of({}, ON, ON | {"pulse": 0}, dendrites=0)
    block.segments[0].analogsignals[1].annotate(whole_cell_capacitance=0 * pq.pF)
    for segment in block.segments[1:]:
        segment.analogsignals[1].annotate(whole_cell_capacitance=30 * pq.pF)
    results = correct(block, series_compensation=0.7, **ZERO)
    assert [float(r.resistance[0, 0]) for r in results] == pytest.approx([15, 4.5, 4.5], abs=0.7)
    expected = [ideal_peak(dendrites=0)] * 3
    assert [peak(result.current) for result in results] == pytest.approx(expected, rel=0.03)
    unsure = correct(block, **ZERO)[2].quality
    assert (unsure.verdict, "`series_compensation=`" in unsure.reasons[0]) == ("doubtful", True)


@pytest.mark.parametrize("options", [ON, {"hidden": 30}, ON | {"dendrites": 0}])
def test_compensation_that_nobody_stated_is_refused(options):
    with pytest.raises(nwbcomp.EstimationError, match="`whole_cell_capacitance=`"):
        correct(block_of({}, {}, **options))


def test_compensation_that_is_switched_on_later_skips_those_sweeps():
    steps = {"pulse": 0, "step": -30}
    results = correct(block_of(steps, steps | ON, {}, ON, ON | {"pulse": 0}))
    assert [result.name for result in results] == ["0", "2"]
    assert all("`series_compensation=`" in skip.reason for skip in results.skipped)


@pytest.mark.parametrize(
    ("before", "after", "access", "hidden", "states_filter"),
    [(1, 3, 15, 25, False), (5, 2, 10, 30, False), (2, 2, 8, 30, True)],
)
def test_a_transient_with_less_charge_than_the_electrode_s_others_is_refused(
    before, after, access, hidden, states_filter
):
    on = ON | {"hidden": hidden}
    block = block_of(*[{}] * before, *[on] * after, on | {"pulse": 0}, access=access)
    for segment in [] if states_filter else block.segments:
        del segment.analogsignals[1].annotations["lowpass"]
    results = correct(block, **ZERO)
    assert [result.quality.verdict for result in results] == ["good"] * before
    assert all("`whole_cell_capacitance=`" in skip.reason for skip in results.skipped)


@pytest.mark.parametrize(
    "change", [{"holding": -50, "soma": 19}, {"leak": 25, "access": 25}], ids=["holding", "drug"]
)
def test_a_cell_whose_transient_changes_by_itself_is_not_refused(change):
    assert not correct(block_of(*[{}] * 3, *[change] * 3, access=5, soma=15, dendrites=0)).skipped


@pytest.mark.parametrize(("share", "access"), [(0, 15), (0.7, 15), (0.7, 22), (0.85, 15)])
def test_compensation_that_is_stated_and_was_off_is_never_good(share, access):
    stated = STATED | {"series_compensation": share, "resistance": 15 * pq.MOhm}
    for result in correct(block_of({}, {"pulse": 0}, access=access), **stated, **ZERO):
        assert result.quality.verdict == "doubtful"
        assert "Check that the stated compensation was on" in " ".join(result.warnings)


@pytest.mark.parametrize(("share", "access", "dial"), [(0.7, 8, 8), (0.7, 8, 8.6), (0.8, 10, 10)])
def test_settings_that_also_fall_on_an_uncompensated_test_spoil_only_that(share, access, dial):
    block = block_of({}, *[ON | {"share": share}] * 2, access=access, dial=dial)
    stated = STATED | {"series_compensation": share, "resistance": dial * pq.MOhm}
    results = correct(block, **stated, **ZERO)
    assert [result.quality.verdict for result in results] == ["doubtful", "good", "good"]


@pytest.mark.parametrize(
    ("starts", "verdict"),
    [((1200, 1205, 0), "doubtful"), ((0, 0, 0), "doubtful"), ((10, 0, 5), "good")],
)
def test_a_sweep_without_a_pulse_is_only_as_sure_as_its_time_allows(starts, verdict):
    block = block_of({}, {}, {"pulse": 0})
    for segment, start in zip(block.segments, starts, strict=True):
        for trace in segment.analogsignals:
            trace.t_start = start * pq.s
    results = correct(block, **ZERO)
    assert [result.quality.verdict for result in results] == ["good", "good", verdict]
    assert ("start time" in " ".join(results[2].warnings)) == (not any(starts))


def test_a_corrected_current_is_not_corrected_again():
    block = block_of({}, dendrites=0)
    (result,) = correct(block)
    for pair in ((result.command, result.current), (result.voltage, result.raw)):
        with pytest.raises(nwbcomp.InputError, match="twice"):
            correct(*pair)
    block.segments[0].analogsignals.extend([result.voltage, result.current])
    assert np.array_equal(correct(block)[0].current, result.current)


@pytest.mark.parametrize("share", [0, 0.4, 0.8])
def test_an_escaped_sodium_current_is_bad_and_gets_its_true_voltage(share):
    options = {"step": 35, "sodium": 600, "conductance": 0, "dendrites": 0}
    command, current, soma = record(share=share, hidden=30, **options)
    stated = STATED | {"series_compensation": share}
    result = correct(command, current, resistance=15 * pq.MOhm, **stated)
    assert (result.quality.verdict, "escaped" in result.quality.reasons[0]) == ("bad", True)
    assert result.voltage.magnitude.max() == pytest.approx(soma.max(), abs=3)
    assert soma.max() > -25


@pytest.mark.parametrize("lowpass", [None, 300 * pq.Hz])
@pytest.mark.parametrize("step", [35, 90])
def test_a_smaller_sodium_current_is_never_good(step, lowpass):
    command, current, _ = record(step=step, sodium=40, conductance=0, dendrites=0)
    assert correct(command, current, lowpass=lowpass).quality.verdict != "good"


def test_a_spike_that_a_synapse_evokes_is_never_good():
    command, current, soma = record(sodium=1500, conductance=30, dendrites=0)
    assert soma.max() > 0
    assert correct(command, current, **ZERO).quality.verdict != "good"


@pytest.mark.parametrize(
    ("options", "keywords", "words"),
    [
        ({}, {"reversal": -90 * pq.mV}, "does not clearly drive"),
        ({}, {"resistance": 25 * pq.MOhm, **ZERO}, "the recording shows"),
        ({"dendrites": 1}, {"lowpass": 100 * pq.Hz, **ZERO}, "blunts"),
        ({"pulse": 0}, {"resistance": 15 * pq.MOhm}, "No test pulse"),
        ({"holding": 20, "leak": 10, "conductance": 0}, {}, "steady current"),
    ],
)
def test_what_is_doubtful_says_why(options, keywords, words):
    quality = correct(*record(**{"dendrites": 0} | options)[:2], **keywords).quality
    assert quality.verdict == "doubtful"
    assert words in " ".join(quality.reasons)


def test_a_gap_in_the_largest_current_is_doubtful():
    command, current, _ = record(dendrites=0)
    current.magnitude[(TIMES > 110.5) & (TIMES < 111.5)] = np.nan
    assert "missing" in " ".join(correct(command, current, **ZERO).quality.reasons)


def test_a_clipped_current_is_bad_and_its_pulse_is_not_used():
    block = block_of({}, {}, dendrites=0)
    clipped = block.segments[1].analogsignals[1].magnitude
    clipped.clip(-180, 180, out=clipped)
    results = correct(block, **ZERO)
    assert [result.quality.verdict for result in results] == ["good", "bad"]
    assert float(results[1].resistance[0, 0]) == pytest.approx(15, rel=0.05)
    with pytest.raises(nwbcomp.EstimationError, match="clipped"):
        correct(block.segments[1])


def test_without_any_evidence_the_error_says_what_to_record():
    with pytest.raises(nwbcomp.EstimationError, match=r"Record a test pulse.*`sweeps=`"):
        correct(*record(pulse=0)[:2])


def test_one_bad_sweep_does_not_fail_a_block():
    block = block_of({}, {}, {}, dendrites=0)
    block.segments[0].analogsignals[1].magnitude[:] = np.nan
    block.segments[1].analogsignals.pop(0)
    with pytest.warns(nwbcomp.NwbcompWarning, match="was skipped"):
        results = correct(block)
    assert ([r.name for r in results], [s.name for s in results.skipped]) == (["2"], ["0", "1"])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"reversal": 0}, "no unit"),
        ({"reversal": -70 * pq.V}, "from -200 to 200 mV"),
        ({"resistance": 15 * pq.ohm}, "`resistance=` is"),
        ({"target": -1 * pq.MOhm}, "`target=` is"),
        ({"series_compensation": 70}, "0.7 for 70%"),
        ({"method": "robust"}, "Choose one of"),
    ],
)
def test_a_wrong_keyword_names_its_remedy(keywords, words):
    with pytest.raises(nwbcomp.InputError, match=words):
        correct(*record()[:2], **keywords)


def test_wrong_signals_name_their_remedy():
    command, current, _ = record()
    with pytest.raises(nwbcomp.InputError, match="swapped"):
        correct(current, command)
    with pytest.raises(nwbcomp.InputError, match="No sweep is marked"):
        correct(neo.Block())
