"""Finding a command that is stored early or late, and leaving every other one alone."""

from dataclasses import replace
from functools import cache

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.core.segments import raw_pair
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.traces.alignment import EdgeAnswers, find_shifts

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
RATE = 20_000
TIMES = np.arange(RATE * 6 // 10) / RATE


def box(start, stop):
    return 1.0 * ((start <= TIMES) & (stop > TIMES))


@cache
def recorded(protocol, bridge=0):
    currents = {
        "steps": [size * box(0.15, 0.4) for size in (-100, -50, 0, 100, 300, 600, 1200)],
        "cut steps": [size * box(0.3, 1) for size in (-100, -50, 100, 300, 600, 1200)],
        "pulses": [3000 * box(0.15, 0.152)] * 4,
        "noise": [sim.ornstein_uhlenbeck(2 * pq.s, mean=300 * pq.pA, std=250 * pq.pA).magnitude],
    }[protocol]
    rig = sim.Rig(
        pipette=sim.Pipette(25 * pq.MOhm), amplifier=sim.Amplifier(bridge=bridge * pq.MOhm)
    )
    signals = (neo.AnalogSignal(one, "pA", sampling_rate=RATE * pq.Hz) for one in currents)
    sweeps = [rig.record(current, seed=k) for k, current in enumerate(signals)]
    return [
        replace(Sweep.from_signals(one.voltage, one.current), start=float(k))
        for k, one in enumerate(sweeps)
    ]


def stored_early(sweeps, milliseconds):
    count = round(milliseconds * RATE / 1e3)
    return [replace(s, current=Trace(s.current.padded(count, count + len(s)))) for s in sweeps]


def shifts_ms(sweeps):
    return 1e3 * np.array(find_shifts(list(map(EdgeAnswers.of, sweeps)), sweeps))


@pytest.mark.parametrize("milliseconds", [-120, -25, -3, 1, 25, 100])
@pytest.mark.parametrize("bridge", [0, 25])
@pytest.mark.parametrize("protocol", ["steps", "cut steps", "pulses", "noise"])
def test_a_shift_is_found_to_within_the_filters_delay(protocol, bridge, milliseconds):
    found = shifts_ms(stored_early(recorded(protocol, bridge), milliseconds))
    assert found == pytest.approx(np.full(len(found), milliseconds), abs=0.16)


@pytest.mark.parametrize("bridge", [0, 25, 35])
@pytest.mark.parametrize("protocol", ["steps", "cut steps", "pulses", "noise"])
def test_aligned_sweeps_are_not_even_read_again(protocol, bridge):
    answers = list(map(EdgeAnswers.of, recorded(protocol, bridge)))
    assert not any(find_shifts(answers, OnDemand(pytest.fail, ["read again"] * len(answers))))


def test_of_two_files_of_one_protocol_only_the_shifted_one_moves():
    first = recorded("steps")
    second = [replace(s, start=s.start + 60) for s in stored_early(first, 25)]
    assert shifts_ms(first + second) == pytest.approx([0] * 7 + [25] * 7, abs=0.11)


@pytest.mark.parametrize("stop", [0.152, 0.4, 1])
def test_an_evoked_synaptic_potential_is_no_response(stop):
    age = np.maximum(TIMES - 0.154, 0)
    potential = -0.07 + 3e-3 * (np.exp(-age / 20e-3) - np.exp(-age / 1e-3))
    noise = np.random.default_rng(0).normal(0, 3e-5, (10, len(TIMES)))
    current = Trace(2e-9 * box(0.15, stop))
    assert not shifts_ms([Sweep(Trace(potential + one), current, RATE) for one in noise]).any()


def test_another_sweeps_current_is_not_aligned():
    (noise,), steps = recorded("noise"), recorded("steps")
    assert not shifts_ms([replace(noise, current=Trace(noise.current[::-1]))]).any()
    assert not shifts_ms([replace(s, current=Trace(2e-10 * box(0.1, 0.5))) for s in steps]).any()


def test_missing_samples_are_no_response():
    sweeps = stored_early(recorded("steps"), 25)
    gap = np.where(box(0.25, 0.3), np.nan, 0)
    holed = [replace(s, voltage=Trace(s.voltage[:] + gap)) for s in sweeps]
    assert shifts_ms(holed) == pytest.approx([25] * 7, abs=0.11)


@pytest.mark.parametrize(
    ("name", "milliseconds"),
    [
        ("recordings/cultured/2024_08_20_01_0003.abf", -25),
        ("drawn/late_command.nwb", -26.5),
        ("recordings/cultured/2024_11_13_02_0004.abf", 0),
        ("recordings/abf/PYR1.abf", 0),
        ("recordings/abf/PYR2.abf", 0),
        ("recordings/abf/File_axon_6.abf", 0),
        ("recordings/abf/2021_07_20_0010.abf", 0),
        ("recordings/nwb/99111002.nwb", 0),
        ("drawn/noisy_monitor.nwb", 0),
    ],
)
def test_real_recordings(test_data, name, milliseconds):
    segments = nwbcomp.read(test_data / name).segments
    found = shifts_ms([Sweep.from_signals(*raw_pair(segment)) for segment in segments])
    assert found == pytest.approx(np.full(len(found), milliseconds), abs=0.11)
