"""Recovering a known stimulus from its command, and from a monitor that spoils it."""

from collections import Counter
from dataclasses import replace
from functools import cache

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.core.segments import raw_pair
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.traces.stimulus import stimulus_of

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

RATE = 20_000
TIMES = np.arange(RATE * 3 // 2) / RATE
WHITE = np.random.default_rng(0).normal(size=(2, len(TIMES)))


def box(start, stop):
    return 1.0 * ((round(start * RATE) <= TIMES * RATE + 0.5) & (stop * RATE > TIMES * RATE + 0.5))


#: In picoamperes, with the shapes of the epochs and the seconds between them.
PROTOCOLS = {
    "rest": (0 * TIMES, "level", []),
    "step": (400 * box(0.2, 1.2), "level step level", [0.2, 1.2]),
    "faint step": (-20 * box(0.2, 1.2), "level step level", [0.2, 1.2]),
    "held step": (300 * box(0.2, 0.25) - 80, "level step level", [0.2, 0.25]),
    "step to the end": (150 * box(1, 2), "level step", [1]),
    "prepulse": (
        -100 * box(0.2, 0.5) + 300 * box(0.5, 1),
        "level step step level",
        [0.2, 0.5, 1],
    ),
    "pulse pair": (
        3000 * (box(0.2, 0.202) + box(0.23, 0.232)),
        "level pulse level pulse level",
        [0.2, 0.202, 0.23, 0.232],
    ),
    "ramp": (600 * (TIMES - 0.2) * box(0.2, 1.2), "level ramp level", [0.2, 1.2]),
    "chirp": (
        100 * np.sin(2 * np.pi * (2 + 24 * (TIMES - 0.2)) * (TIMES - 0.2)) * box(0.2, 1.2),
        "level chirp level",
        [0.2, 1.2],
    ),
    "noise": (
        signal.lfilter([25], [1, -0.98], WHITE[0]) * box(0.2, 1.2),
        "level noise level",
        [0.2, 1.2],
    ),
}


def answered(picoamperes):
    current = neo.AnalogSignal(picoamperes, "pA", sampling_rate=RATE * pq.Hz)
    return Sweep.from_signals(sim.Rig().record(current).voltage, current)


@cache
def commanded(name):
    return answered(PROTOCOLS[name][0])


def monitored(sweep, noise_pa=5, tone_pa=0, pickup_pf=0):
    """The sweep with a noisy monitor, which picks up a tone and the spikes' rate of change."""
    volts = sweep.voltage[:]
    pickup = -pickup_pf * np.gradient(np.maximum(volts, -0.03)) * RATE
    spoilt = noise_pa * WHITE[1] + tone_pa * np.sin(2 * np.pi * 830 * TIMES) + pickup
    return replace(sweep, current=Trace(sweep.current[:] + 1e-12 * spoilt))


def assert_epochs(stimulus, name, samples):
    _, shapes, seconds = PROTOCOLS[name]
    assert " ".join(epoch.shape for epoch in stimulus.epochs) == shapes
    for epoch, time in zip(stimulus.epochs[1:], seconds, strict=True):
        assert epoch.first == pytest.approx(
            round(time * RATE), abs=samples if epoch.is_abrupt else 400
        )


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_command_is_named_and_left_as_it_is(name):
    stimulus = stimulus_of(commanded(name))
    assert_epochs(stimulus, name, samples=0)
    assert stimulus.waveform is commanded(name).current
    assert stimulus.noise == 0


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_monitors_noise_is_removed_but_for_curves(name):
    sweep = monitored(commanded(name))
    stimulus = stimulus_of(sweep)
    assert_epochs(stimulus, name, samples=1)
    assert stimulus.noise == pytest.approx(5e-12, rel=0.1, abs=0)
    for epoch in stimulus.epochs:
        span = slice(epoch.first, epoch.last)
        left = (
            stimulus.waveform[span]
            - (commanded(name) if epoch.is_straight else sweep).current[span]
        )
        assert np.sqrt(np.mean(left**2)) < (2e-12 if epoch.last - epoch.first > 500 else 6e-12)


@pytest.mark.parametrize("spoilt", [{"tone_pa": 130}, {"pickup_pf": 3}])
@pytest.mark.parametrize("name", ["rest", "step", "ramp"])
def test_interference_and_the_pickup_of_spikes_are_no_stimulus(name, spoilt):
    stimulus = stimulus_of(monitored(commanded(name), **spoilt))
    assert_epochs(stimulus, name, samples=4)  # A spike's pickup falls on the step's end.
    assert np.std(stimulus.waveform[:] - commanded(name).current[:]) < 5e-12


@pytest.mark.parametrize(
    "picoamperes",
    [
        pytest.param(signal.lfilter([1], [1, -0.98], WHITE[0]), id="faint and slow"),
        pytest.param(15 * WHITE[0], id="faint and white"),
        pytest.param(200 * WHITE[0], id="loud and white"),
        pytest.param(100 * np.sin(2 * np.pi * 300 * TIMES), id="a tone"),
    ],
)
def test_a_fluctuating_current_that_flowed_stays_as_recorded(picoamperes):
    sweep = answered(picoamperes)
    stimulus = stimulus_of(sweep)
    assert stimulus.waveform is sweep.current
    assert not any(epoch.is_straight for epoch in stimulus.epochs)


def test_missing_samples_stay_missing():
    sweep = monitored(commanded("step"))
    gap = np.where(box(0.5, 0.6), np.nan, 0)
    stimulus = stimulus_of(replace(sweep, current=Trace(sweep.current[:] + gap)))
    assert_epochs(stimulus, "step", samples=1)
    assert np.array_equal(np.isnan(stimulus.waveform[:]), np.isnan(gap))


@settings(max_examples=40)
@given(
    first=st.integers(40, 10_000),
    length=st.integers(40, 15_000),
    height=st.floats(40, 5000) | st.floats(-2000, -40),
    holding=st.floats(-500, 500),
    noise=st.sampled_from([0, 1, 5]),
)
def test_any_square_is_found_where_it_is(first, length, height, holding, noise):
    picoamperes = holding + height * box(first / RATE, (first + length) / RATE)
    sweep = monitored(replace(commanded("rest"), current=Trace(1e-12 * picoamperes)), noise)
    expected = {first: 1e-12 * height, first + length: -1e-12 * height}
    assert stimulus_of(sweep).edges == pytest.approx(expected, rel=0.01, abs=1e-12 * noise)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 30, 100])
def test_the_epochs_cover_even_a_tiny_sweep(count):
    epochs = stimulus_of(Sweep(*(Trace(1e-11 * row[:count]) for row in WHITE), RATE)).epochs
    assert (epochs[0].first, epochs[-1].last) == (0, count)


@pytest.mark.parametrize("cell", ["C060109A1", "C060114A5", "C061128A3"])
def test_a_published_studys_monitors_show_the_protocols_that_its_files_name(test_data, cell):
    shapes = {"APThreshold": "ramp", "IDrest": "step", "IDthresh": "step", "SpikeRec": "pulse"}
    named = Counter()
    for path in (test_data / f"recordings/layer5/{cell}-SR-C1").glob("*_ch1_*.ibw"):
        if shape := shapes.get(path.name.split("_")[1]):
            current = path.with_name(path.name.replace("_ch1_", "_ch0_"))
            (segment,) = nwbcomp.read(path, current_file=current).segments
            epochs = stimulus_of(Sweep.from_signals(*raw_pair(segment))).epochs
            found = {epoch.shape for epoch in epochs}
            named[shape in found and found <= {"level", "step", shape}] += 1
    assert named[True] > 0.95 * named.total()
