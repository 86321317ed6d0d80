import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.traces.protocol import protocol_of
from tests.analysis.drawn import MS, RATE, passive, square

LATE = np.clip(MS - 200, 0, None) * (MS < 1300)
CURRENTS = {
    "step": square(-80),
    "step after a test pulse": square(-50, 20, 30) + square(100),
    "short pulse": square(1500, 200, 203),
    "short pulse in a train": sum(square(1500, at, at + 2) for at in range(200, 300, 10)),
    "short pulse after a long test step": square(-20, 50, 350) + square(2000, 600, 603),
    "ramp": LATE / 5,
    "ramp after a test pulse": square(50, 20, 30) + LATE / 5,
    "ramp up and down": np.clip(200 - np.abs(MS - 700) / 2.5, 0, None),
    "chirp": 60 * np.sin(2 * np.pi * 20 * (LATE / 1e3) ** 2),
    "noise": sim.ornstein_uhlenbeck(1.5 * pq.s, std=30 * pq.pA).magnitude[:, 0],
    "noise that is white": sim.white_noise(1.5 * pq.s).magnitude[:, 0],
    "noise on a step": square(1)
    * sim.ornstein_uhlenbeck(1.5 * pq.s, mean=200 * pq.pA, std=100 * pq.pA).magnitude[:, 0],
    "none": square(0),
    "other": 60 * np.sin(2 * np.pi * 8 * LATE / 1e3),
}


def recognise(picoamperes, millivolts=0 * MS):
    return protocol_of(Sweep(Trace(millivolts, 1e-3), Trace(picoamperes, 1e-12), RATE))


def squares(protocol):
    """Each step and pulse in ms and pA: its two ends, its amplitude and the level before it."""
    return [
        pytest.approx(
            (one.first / 20, one.last / 20, *np.round([one.amplitude, one.previous], 11) * 1e12),
            abs=0.1,
            rel=2e-3,
        )
        for one in protocol.steps + protocol.pulses
    ]


@pytest.mark.parametrize("label", CURRENTS)
@pytest.mark.parametrize("monitor", [0, 3])
def test_a_protocol_is_told_from_a_command_or_a_noisy_monitor(label, monitor):
    noise = np.random.default_rng(1).normal(0, monitor, len(MS))
    assert label.startswith(recognise(CURRENTS[label] - 30 + noise).name)


@given(st.integers(-300, 300), st.integers(20, 900), st.integers(1, 40), st.integers(200, 4000))
def test_a_pulse_is_found_at_any_time_and_holding_current(holding, start, length, size):
    found = recognise(holding + square(size, start, start + length))
    ((first, last, amplitude, baseline, _),) = (vars(one).values() for one in found.pulses)
    assert (first, last) == (20 * start, 20 * (start + length))
    assert (amplitude * 1e12, baseline * 1e12) == pytest.approx((size, holding))


def test_what_a_monitor_picks_up_from_spikes_is_no_stimulus_and_hides_no_step():
    volts = -60 + sum(80 * np.exp(-4 * (MS - t) ** 2) for t in range(203, 700, 12))
    monitor = np.random.default_rng(0).normal(0, 4, len(MS)) - 60 * np.gradient(volts)
    assert recognise(monitor, volts).name == "none"
    (step,) = recognise(square(400) + monitor, volts).steps
    assert (step.first, step.last) == pytest.approx((4000, 14000), abs=20)
    assert step.amplitude == pytest.approx(400e-12, rel=0.02)


@pytest.mark.parametrize("monitor", [0, 3])
@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (square(-50, 60, 200) + square(150), [(60, 200, -50, 0), (200, 700, 150, -50)]),
        (
            square(40, 100, 900) + square(110),
            [(100, 200, 40, 0), (200, 700, 150, 40), (700, 900, 40, 150)],
        ),
        (square(300, 5, 55), [(5, 55, 300, 0)]),
        (square(900, 10, 13) + square(900, 33, 36), [(10, 13, 900, 0), (33, 36, 900, 0)]),
        (
            sum(square(900, at, at + 2) for at in range(100, 130, 5)),
            [(at, at + 2, 900, 0) for at in range(100, 130, 5)],
        ),
        (square(200) * (1.03 - (MS - 200) / 500 * 0.06), [(200, 700, 200, 0)]),
    ],
    ids=["prepulse", "on a step", "50 ms", "pair", "200 Hz", "drooping"],
)
def test_amplitudes_count_from_the_holding_current(current, expected, monitor):
    found = recognise(current - 30 + np.random.default_rng(2).normal(0, monitor, len(MS)))
    assert (expected, found.holding * 1e12) == (squares(found), pytest.approx(-30, abs=1))


@given(st.integers(0, 30), st.sampled_from([-80, 60]), st.sampled_from([0, -70]))
def test_a_step_in_the_first_samples_is_the_right_way_up(first, size, holding):
    step = square(size, first / 20, 700)
    found = recognise(holding + step, passive(np.r_[0, step])[1:])
    assert [(first / 20, 700, size, 0)] == squares(found)


def test_a_step_that_lasts_to_the_sweeps_end_is_the_right_way_up():
    step = square(60, 200, 1500)
    assert squares(recognise(step - 60, passive(step))) == [(200, 1500, 60, 0)]


@pytest.mark.parametrize("hertz", [50, 60])
@pytest.mark.parametrize("size", [6, 35])
def test_neither_hum_nor_drift_of_a_monitor_is_a_stimulus(size, hertz):
    hum = np.sin(2 * np.pi * hertz * MS / 1e3 + 1)
    monitor = size * hum + MS / 300 + np.random.default_rng(0).normal(0, 2, len(MS))
    (step,) = recognise(square(100) + monitor, passive(square(100)) + 0.1 * hum).steps
    assert (step.first, step.last, step.amplitude * 1e12) == pytest.approx(
        (4000, 14000, 100), abs=2
    )


def test_a_commanded_sine_at_the_frequency_of_the_mains_is_no_hum():
    sine = 20 * np.sin(2 * np.pi * 50 * MS / 1e3)
    assert recognise(sine, passive(sine)).name == "other"


def edges_of(amperes):
    return recognise(amperes * 1e12, 0 * amperes).edges.tolist()


@given(shift=st.integers(0, 99), size=st.sampled_from([-2e-9, -3e-11, 3e-11]), noisy=st.booleans())
def test_edges_are_found_to_the_sample_and_nothing_else_is(shift, size, noisy):
    edges = shift + np.array([2000, 2040, 6000, 9000, 12_000])
    current = np.repeat([0, size, 0, size, -size, 0], np.diff([0, *edges, 40_000]))
    current[16_000:22_000] = size * np.sin(np.linspace(0, 20 * np.pi, 6000))
    current[24_000:30_000] = np.linspace(0, size, 6000)
    current += noisy * np.random.default_rng(shift).normal(0, 2e-12, len(current))
    assert edges_of(current) == [*edges, 30_000]


@pytest.mark.parametrize(
    ("name", "protocol"),
    [
        ("abf/File_axon_6.abf", "short pulse"),
        ("abf/PYR2.abf", "step"),
        ("abf/171116sh_0017.abf", "chirp"),
        ("nwb/2018_03_20_0005.nwb", "ramp"),
        ("raphe/DRN157_5ht_aec.abf", "noise"),
    ],
)
@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_real_protocols(test_data, name, protocol):
    segments = nwbcomp.read(test_data / "recordings" / name).segments
    found = {protocol_of(Sweep.from_signals(*one.analogsignals)).name for one in segments}
    assert found == {protocol}
