"""The electrode across files of other rates, filters and bridges, and beside membrane tests."""

from functools import cache

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from tests.clamp import clamp_segments

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
CELL = sim.PassiveCell(200 * pq.MOhm, 100 * pq.pF)


@cache
def recorded(kind, megaohms, kilohertz, bridge, seed):
    rate = kilohertz * pq.kHz
    if kind == "noise":
        current = sim.ornstein_uhlenbeck(1 * pq.s, std=80 * pq.pA, rate=rate, seed=seed)
    elif kind == "step":
        current = sim.step(0.5 * pq.s, amplitude=-60 * pq.pA, rate=rate)
    else:
        slope = 100 * (kind == "ramp")
        current = neo.AnalogSignal(
            np.linspace(0, slope, 1000 * kilohertz), "pA", sampling_rate=rate
        )
    amplifier = sim.Amplifier(cutoff=rate / 4, bridge=bridge * pq.MOhm)
    return sim.Rig(CELL, sim.Pipette(megaohms * pq.MOhm), amplifier).record(current, seed=seed)


def sweep(kind, start, megaohms=30, kilohertz=20, bridge=0, states_bridge=False):
    """A segment, which keeps the true potential as its annotation."""
    one = recorded(kind, megaohms, kilohertz, bridge, start % 3)
    segment = neo.Segment(name=f"{kind} at {start}", truth=one.ideal)
    segment.analogsignals.extend([one.voltage[:], one.current[:]])
    for signal in segment.analogsignals:
        signal.t_start = start * pq.s
    segment.analogsignals[0].annotations = {"lowpass": kilohertz / 4 * pq.kHz}
    if states_bridge:
        segment.analogsignals[0].annotate(stated_bridge_balance=bridge * pq.MOhm)
    return segment


def compensate(*segments, method="robust"):
    block = neo.Block()
    block.segments.extend(segments)
    return nwbcomp.compensate(block, method=method)


def megaohms(result, name="resistance"):
    return float(np.median(result.parameters[name].magnitude))


@pytest.mark.parametrize("kilohertz", [10, 20, 50])
def test_a_ramp_takes_the_electrode_of_noise_at_any_rate(kilohertz):
    ramp = sweep("ramp", 30, kilohertz=kilohertz)
    method = nwbcomp.Robust(restore_spikes=True, cell_current=True)
    _, result = compensate(sweep("noise", 0), ramp, method=method)
    assert megaohms(result) == pytest.approx(30, rel=0.03)
    assert "neighbouring sweeps" in result.warnings[0]
    miss = (result.voltage.magnitude - ramp.annotations["truth"].magnitude)[-1000:-20]
    assert abs(miss.mean()) < 0.1 < 2 < (result.raw - result.voltage).magnitude[-100:].mean()
    entered = (result.cell_current - result.current).magnitude[-1000:-20]
    assert abs(entered.mean()) < 1


def test_a_kernel_keeps_its_area_and_its_delay_at_another_rate():
    lender, borrower = compensate(sweep("noise", 0), sweep("rest", 2, kilohertz=50))
    moments = []
    for result in (lender, borrower):
        taps, lags = result.kernel.magnitude[:, -1], result.kernel.times.magnitude
        moments.append([taps.sum(), taps @ lags / taps.sum()])
    assert moments[1] == pytest.approx(moments[0], rel=0.02)


def test_the_error_grows_with_the_distance():
    results = compensate(sweep("noise", 0), *(sweep("ramp", start) for start in (3, 60, 600)))
    errors = [megaohms(result, "resistance_error") for result in results]
    assert errors == sorted(errors)
    assert np.sqrt(errors[3] ** 2 - errors[0] ** 2) == pytest.approx(0.12 * 30, rel=0.1)


def test_a_ramp_between_two_files_takes_the_drift_between_them():
    results = compensate(sweep("noise", 0, 30), sweep("ramp", 100, 31), sweep("noise", 200, 32))
    assert [megaohms(result) for result in results] == pytest.approx([30, 31, 32], abs=0.5)


def test_with_nothing_to_borrow_a_ramp_is_refused():
    with pytest.raises(nwbcomp.EstimationError, match="cannot reveal"):
        compensate(*clamp_segments(30e6, count=1), sweep("ramp", 30))


def test_a_published_method_borrows_from_no_other_rate():
    results = compensate(sweep("noise", 0), sweep("rest", 30, kilohertz=10), method="bridge")
    assert "flat" in results.skipped[0].reason


@pytest.mark.parametrize("kilohertz", [20, 10])
def test_a_bridge_that_was_turned_between_files_is_a_jump(kilohertz):
    later = {"bridge": 25, "kilohertz": kilohertz}
    results = compensate(
        sweep("noise", 0),
        sweep("noise", 1),
        sweep("ramp", 58, **later),
        sweep("noise", 60, **later),
        sweep("noise", 61, **later),
    )
    assert [megaohms(result) for result in results] == pytest.approx([30, 30, 5, 5, 5], abs=1)
    assert [list(result.jumps.magnitude) for result in results] == [[], [], [], [60], []]
    assert megaohms(results[-1], "access_resistance") == pytest.approx(30, rel=0.15)


def test_a_ramp_that_may_lie_on_either_side_of_a_jump_is_not_good():
    segments = sweep("noise", 0), sweep("ramp", 50, bridge=25), sweep("noise", 110, bridge=25)
    ramp = compensate(*segments)[1]
    assert abs(megaohms(ramp) - 5) < 2 * megaohms(ramp, "resistance_error")
    assert "does not show when" in ramp.warnings[-1]
    assert ramp.quality.verdict == "doubtful"


def test_a_bridge_that_the_files_state_is_followed():
    bridges = {"noise": 0, "step": 2, "ramp": 25}
    results = compensate(
        *(
            sweep(kind, 20 * k, bridge=bridge, states_bridge=True)
            for k, (kind, bridge) in enumerate(bridges.items())
        )
    )
    assert [megaohms(result) for result in results] == pytest.approx([30, 28, 5], abs=1)
    assert list(results[1].jumps.magnitude) == [20]


def test_a_membrane_test_narrows_the_error_less_the_longer_ago_it_was():
    def error(*tests):
        (result,) = compensate(*tests, sweep("step", 3000, 12, kilohertz=10))
        assert abs(megaohms(result) - 12) < 2 * megaohms(result, "resistance_error")
        return megaohms(result, "resistance_error")

    near, far = (error(*clamp_segments(12e6, start=start)) for start in (2990, 0))
    assert near < 0.8 * far
    assert far < 1.05 * error()


def test_a_membrane_test_allows_for_a_bridge():
    (result,) = compensate(*clamp_segments(30e6), sweep("noise", 10, bridge=25))
    assert megaohms(result) == pytest.approx(5, abs=0.7)
    assert megaohms(result, "access_resistance") == pytest.approx(30, rel=0.05)
    assert not result.warnings
    assert "The amplifier's bridge seems to have removed 2" in " ".join(result.notes)


@pytest.mark.parametrize("wrong", [12e6, 70e6])
def test_a_membrane_test_that_disagrees_is_reported_and_not_averaged(wrong):
    (alone,) = compensate(sweep("noise", 10))
    (result,) = compensate(*clamp_segments(wrong), sweep("noise", 10))
    np.testing.assert_array_equal(result.voltage.magnitude, alone.voltage.magnitude)
    assert "The two disagree" in result.warnings[0]


def test_an_unusable_membrane_test_is_a_warning():
    segments = clamp_segments(30e6, count=1)
    segments[0].analogsignals[1].annotate(series_compensation=0.5)
    with pytest.warns(nwbcomp.NwbcompWarning, match="was not used. The amplifier compensated 50%"):
        compensate(*segments, sweep("noise", 10))
