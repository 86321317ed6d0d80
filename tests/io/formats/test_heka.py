"""PatchMaster files: written here from HEKA's layout, and real ones."""

import struct
from datetime import datetime

import h5py
import numpy as np
import pytest

import nwbcomp
from nwbcomp.io.formats import open_recording
from nwbcomp.io.formats.heka import reader
from tests.io.formats.writers import heka_segment, write_heka

quietly = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.fixture
def commanded(tmp_path, pairs, read):
    """Reads three sweeps of 0.4 s that recorded only the voltage."""

    def run(*segments, **details):
        groups = {"E-1": {"steps": [{"V": voltage} for voltage, _ in pairs]}}
        return read(write_heka(tmp_path / "a.dat", groups, segments, **details))

    return run


@pytest.fixture
def two_cells(tmp_path, pairs):
    sweeps = [{"V": voltage, "A": current} for voltage, current in pairs]
    groups = {"E-1": {"noise": sweeps[:1], "more": sweeps[1:2]}, "E-2": {"noise": sweeps[2:]}}
    return write_heka(tmp_path / "day.dat", groups)


@pytest.mark.parametrize("layout", [{}, {"order": ">"}, {"block": 700}])
def test_samples_and_times_in_every_layout(tmp_path, pairs, read, same, layout):
    groups = {"E-1": {"noise": [{"V": voltage, "A": current} for voltage, current in pairs]}}
    found = read(write_heka(tmp_path / "a.dat", groups, **layout))
    same(found, pairs, volts=0, amperes=0)
    assert [sweep.start for sweep in found.sweeps] == [0, 2, 4]
    assert found.metadata["session_start_time"] == datetime(2024, 3, 1, 14, 30)


@pytest.mark.parametrize(
    ("order", "levels"), [(0, [-100, -80, -60]), (1, [-60, -80, -100]), (4, [-100, -60, -80])]
)
def test_steps_increase_decrease_or_alternate(commanded, order, levels):
    step = heka_segment(0.2, -0.1, increment=0.02, order=order)
    found = commanded(heka_segment(0.1), step, heka_segment(0.1))
    for (_, current), level in zip(found.samples, levels, strict=True):
        np.testing.assert_allclose(current * 1e12, np.repeat([0, level, 0], [1000, 2000, 1000]))


def test_a_ramp_runs_from_the_level_before_it(commanded):
    found = commanded(heka_segment(0.1, 0.1), heka_segment(0.3, 0.4, shape=1))
    np.testing.assert_allclose(found.samples[0][1][999:] * 1e12, np.linspace(100, 400, 3001))


@pytest.mark.parametrize(
    ("segment", "channel", "cause"),
    [
        (heka_segment(0.4, 0.1, shape=5), [], "has a chirp"),
        (heka_segment(0.4, 0.1), [(76, "H", 7)], "plays a template"),
        (heka_segment(0.4, 0.1, increment=0.1, order=2), [], "interleaved"),
        (heka_segment(0.4, 0.1, factor=2), [], "changes a level by a factor"),
        ([*heka_segment(0.4, 0.1), (48, "d", 2)], [], "changes a duration by a factor"),
        (heka_segment(1e30, 0.1), [], "longer than any sweep"),
        (heka_segment(0.3, 0.1), [], "lasts 3000 samples but the sweep has 4000"),
    ],
)
def test_what_cannot_be_rebuilt_is_refused_by_name(commanded, segment, channel, cause):
    reasons = commanded(segment, channel=channel).reasons
    assert [cause in reason for reason in reasons] == [True] * 3


def test_no_factor_changes_a_level_of_zero(commanded):
    found = commanded(heka_segment(0.1, factor=2), heka_segment(0.3, 0.1))
    np.testing.assert_allclose(found.samples[2][1] * 1e12, np.repeat([0, 100], [1000, 3000]))


@pytest.mark.parametrize(
    ("of_trace", "of_amplifier", "clamp"),
    [(3, 2, None), (1, 2, None), (4, 1, "voltage"), (4, 3, None), (3, 0, "voltage")],
)
def test_the_amplifier_tells_the_clamp_mode(tmp_path, pairs, of_trace, of_amplifier, clamp):
    groups = {"E-1": {"noise": [dict(zip("VA", pairs[0], strict=True))]}}
    states = {"noise": (of_amplifier, 0)}
    path = write_heka(tmp_path / "a.dat", groups, mode=of_trace, states=states)
    (segment,) = nwbcomp.read(path).segments
    assert segment.annotations.get("clamp") == clamp
    assert ("skip_reason" in segment.annotations) == bool(clamp)


def test_random_segments_give_a_whole_command_or_a_reason(commanded):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        segments = [heka_segment(0.1), heka_segment(0.3, 0.1, rng.integers(2), increment=0.02)]
        for place in rng.integers(4, 64, rng.integers(4)):
            segments[rng.integers(2)].append((place, "B", rng.integers(256)))
        found = commanded(*segments)
        assert all(len(i) == 4000 and np.isfinite(i).all() for _, i in found.samples)
        assert all("cannot be rebuilt" in reason for reason in found.reasons if reason)
        outcomes |= set(map(bool, found.reasons))
    assert outcomes == {False, True}


def test_the_amplifiers_state_is_stated_and_not_applied(commanded):
    state = [(144, "d", 2900), (192, "d", 12e6), (408, "d", -50e-12)]
    found = commanded(heka_segment(0.1), heka_segment(0.3, 0.1), trace=state)
    sweep = found.sweeps[0]
    assert (sweep.lowpass, sweep.bridge_balance, sweep.bias_current) == (2900, 12e6, -50e-12)
    assert found.samples[0][1][0] == 0
    assert "bias current of -50 pA" in found.warnings


def test_voltage_clamp_keeps_its_command_and_its_compensation(tmp_path, pairs):
    state = [(176, "ddd", 30e-12, 1 / 10e6, 7e6), (408, "d", -0.07)]
    groups = {"E-1": {"test": [{"A": pairs[0][1]}]}}
    segments = heka_segment(0.1), heka_segment(0.3, -0.01)
    path = write_heka(tmp_path / "a.dat", groups, segments, mode=3, trace=state)
    (segment,) = nwbcomp.read(path).segments
    command, current = segment.analogsignals
    assert segment.annotations["clamp"] == "voltage"
    np.testing.assert_allclose(command.magnitude[:, 0], np.repeat([-0.07, -0.08], [1000, 3000]))
    assert current.annotations["series_compensation"] == pytest.approx(0.7)


def test_cells_and_protocols_are_apart_and_can_be_chosen(two_cells, pairs, read, same):
    assert [(s.name, s.electrode, s.protocol) for s in read(two_cells).sweeps] == [
        ("1_1_1_noise", "E-1_amp1", "noise"),
        ("1_2_1_more", "E-1_amp1", "more"),
        ("2_1_1_noise", "E-2_amp1", "noise"),
    ]
    same(read(two_cells, electrodes="E-2*"), pairs[2:])
    same(read(two_cells, sweeps="*noise"), pairs[::2])


@quietly
def test_only_the_chosen_sweeps_are_read_and_stored(two_cells, monkeypatch):
    offsets, original = set(), reader._read
    monkeypatch.setattr(reader, "_read", lambda *given: offsets.add(given[2]) or original(*given))
    summary = nwbcomp.compensate_file(two_cells, electrodes="E-2*")
    assert len(offsets) == 2
    assert summary.sweeps[0].resistance_MOhm == pytest.approx(40, rel=0.05)
    with h5py.File(summary.output) as file:
        assert list(file["acquisition"]) == ["2_1_1_noise"]


def test_a_truncated_file_and_an_absurd_length_are_refused(two_cells, tmp_path, pairs):
    two_cells.write_bytes(two_cells.read_bytes()[:100_000])
    with pytest.raises(nwbcomp.FileError, match="truncated"):
        open_recording(two_cells)
    groups = {"E-1": {"noise": [{"V": pairs[0][0]}]}}
    with pytest.raises(nwbcomp.FileError, match="the limit for one sweep"):
        open_recording(write_heka(tmp_path / "a.dat", groups, trace=[(44, "i", 2**31 - 1)]))


def test_an_unbundled_file_needs_its_companions(two_cells, pairs, read, same):
    content = two_cells.read_bytes()
    two_cells.write_bytes(b"DAT1" + content[4:])
    with pytest.raises(nwbcomp.FileError, match=r"day\.pul"):
        open_recording(two_cells)
    start, length = struct.unpack_from("<ii", content, 64)
    two_cells.with_suffix(".PUL").write_bytes(content[start : start + length])
    same(read(two_cells), pairs)


def test_real_steps_agree_with_another_readers_copy(test_data, read, same):
    found = read(test_data / "recordings/heka/test_singleFP.dat", sweeps=list(range(0, 50, 4)))
    copy = read(test_data / "recordings/heka/fast_cell.npz")
    same(found, copy.samples, volts=1e-7, amperes=1e-15)


def test_of_eight_real_cells_the_second_was_stimulated(test_data, read):
    found = read(test_data / "recordings/heka/190604s1c2r1.dat")
    assert found.metadata["session_start_time"].date().isoformat() == "2019-06-04"
    driven = [
        (s, *pair) for s, pair in zip(found.sweeps, found.samples, strict=True) if pair[1].any()
    ]
    assert [sweep.electrode for sweep, _, _ in driven] == ["E-1_amp2"] * 12
    for _, voltage, current in driven:
        # Wherever the command steps by its 2 nA, the voltage jumps across the electrode.
        edges = np.flatnonzero(steps := np.diff(current))
        np.testing.assert_allclose(np.abs(steps[edges]), 2e-9)
        assert np.all((voltage[edges + 10] - voltage[edges]) / steps[edges] > 20e6)


def test_a_real_cell_in_current_clamp_whose_traces_say_whole_cell(test_data, read):
    found = read(test_data / "recordings/heka/190604s1c6r1.dat", electrodes="*amp6")
    assert found.reasons == [None] * 14
    for voltage, current in found.samples:
        edges = np.flatnonzero(steps := np.diff(current))
        assert np.all((voltage[edges + 10] - voltage[edges]) / steps[edges] > 5e6)
