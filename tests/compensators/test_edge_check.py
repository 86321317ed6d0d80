"""The checks that the published methods share."""

import warnings

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators.edge_check import CurrentAutocorrelation
from nwbcomp.compensators.published import stack_taps
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.trace import CHUNK, Trace

RATE = 10 * pq.kHz
METHODS = ["bridge", "lp", "aec", "badel"]
STEADY = ["bridge", "aec", "badel"]


def rig(megaohms=30, **pipette):
    return sim.Rig(sim.PassiveCell(), sim.Pipette(megaohms * pq.MOhm, **pipette))


def noise(seed=0, seconds=2, mean=0):
    return sim.ornstein_uhlenbeck(
        seconds * pq.s,
        mean=mean * pq.pA,
        std=20 * pq.pA,
        time_constant=2 * pq.ms,
        rate=RATE,
        seed=seed,
    )


def together(pairs, method):
    block = neo.Block()
    for pair in pairs:
        block.segments.append(neo.Segment())
        block.segments[-1].analogsignals.extend(pair)
    with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
        return nwbcomp.compensate(block, method=method)


def pair(recording):
    return recording.voltage, recording.current


@pytest.mark.parametrize("method", METHODS)
def test_a_slow_stimulus_is_refused(method):
    recording = rig().record(sim.chirp(2 * pq.s, rate=RATE))
    with pytest.raises(nwbcomp.EstimationError, match="too slowly"):
        nwbcomp.compensate(*pair(recording), method)


@pytest.mark.parametrize("method", METHODS)
def test_a_current_that_was_not_injected_is_refused(method):
    with pytest.raises(nwbcomp.EstimationError, match="does not measurably follow"):
        nwbcomp.compensate(rig().record(noise(1)).voltage, noise(2), method)


@pytest.mark.parametrize("method", METHODS)
def test_in_a_group_a_flat_sweep_is_served_and_a_mismatched_one_skipped(method):
    flat = rig().record(sim.step(0.2 * pq.s, amplitude=0 * pq.pA, holding=-50 * pq.pA, rate=RATE))
    pairs = [pair(rig().record(noise(seed), seed=seed)) for seed in range(3)]
    results = together([*pairs, (pairs[0][0].copy(), noise(9)), pair(flat)], method)
    assert [skip.name for skip in results.skipped] == ["sweep 3"]
    assert [result.warnings for result in results] == [[]] * 4
    np.testing.assert_allclose(results[-1].voltage.magnitude, flat.membrane.magnitude, atol=0.2)


@pytest.mark.parametrize("method", STEADY)
def test_one_electrode_for_a_changed_sweep_is_flagged_there(method):
    megaohms = [30] * 7 + [45]
    pairs = [pair(rig(r).record(noise(seed, 1), seed=seed)) for seed, r in enumerate(megaohms)]
    flagged = ["within this sweep" in " ".join(r.warnings) for r in together(pairs, method)]
    assert flagged == [False] * 7 + [True]


@pytest.mark.parametrize("method", STEADY)
def test_a_drift_within_one_sweep_is_flagged(method):
    recording = rig(np.array([20, 50]), times=[0, 2] * pq.s).record(noise())
    assert "within this sweep" in " ".join(together([pair(recording)], method)[0].warnings)


@pytest.mark.parametrize("method", ["lp", "badel"])
def test_a_large_onset_does_not_hide_the_noise_that_follows(method):
    current = noise(seconds=4, mean=-400)
    current[:5000] = 0 * pq.pA
    result = nwbcomp.compensate(*pair(rig().record(current)), method)
    assert np.median(result.resistance.magnitude) == pytest.approx(30, rel=0.15)
    assert len(result.resistance) == (4 if method == "lp" else 1)


def test_jumps_of_a_monitored_current_at_spikes_are_not_edges():
    current = sim.step(0.5 * pq.s, amplitude=150 * pq.pA)
    recording = sim.Rig(sim.CorticalCell(dendrite=None)).record(current)
    assert len(recording.spikes) > 2
    rise = np.gradient(recording.unfiltered.magnitude[:, 0])
    monitor = current.duplicate_with_new_data(current.magnitude[:, 0] - 20 * rise * (rise > 2))
    bridge = nwbcomp.Bridge().fit(recording.voltage, monitor)
    assert float(bridge.resistance_) == pytest.approx(30, rel=0.08)


def test_real_sweeps_that_ignore_their_listed_current_are_skipped(test_data):
    with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
        block = nwbcomp.read(test_data / "recordings/nwb/99111002.nwb")
        results = nwbcomp.compensate(block, method="bridge")
    assert [skip.name for skip in results.skipped] == [s.name for s in block.segments[:5]]


@pytest.mark.parametrize("length", [1, 30, 5000, CHUNK + 7])
def test_the_autocorrelation_gives_the_rms_of_the_filtered_current(length):
    random = np.random.default_rng(0)
    amperes, taps = 1e-9 + 1e-11 * random.normal(size=length).cumsum(), random.normal(size=90)
    taps -= taps.mean()
    filtered = np.convolve(amperes - amperes[0], taps)[:length]
    summary = CurrentAutocorrelation(Sweep(Trace(np.zeros(length)), Trace(amperes), 1e4))
    assert summary.filtered_rms(taps) == pytest.approx(np.sqrt(np.mean(filtered**2)), 1e-8, 0)


@pytest.mark.parametrize(
    ("method", "passes"),
    [(nwbcomp.Bridge, 1), (nwbcomp.AEC, 2), (nwbcomp.Lp, 2), (nwbcomp.Badel, 3)],
)
def test_the_checks_cost_one_pass_over_the_sweeps(method, passes):
    sweep, reads = Sweep.from_signals(*pair(rig().record(noise()))), []
    method().estimate(OnDemand(lambda index: reads.append(index) or sweep, range(2)))
    assert reads.count(1) == passes


def test_kernels_of_unequal_length_are_stacked_with_zeros():
    assert stack_taps([np.array([1.0]), np.array([2.0, 3.0])]).tolist() == [[1, 0], [2, 3]]
