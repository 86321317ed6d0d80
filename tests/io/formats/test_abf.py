import struct
from datetime import datetime

import numpy as np
import pytest

from nwbcomp import FileError, InputError
from tests.io.formats.writers import write_abf


def output(source, *more):
    """A first output in picoamperes that holds at -20, from epochs (1) or a file (2)."""
    return [(1346, "8s", b"pA"), (1394, "f", -20), (2296, "h", 1), (2300, "h", source), *more]


STEPS = output(
    1, (2308, "2h", 1, 1), (2348, "2f", -20, 50), (2432, "f", 25), (2508, "2i", 438, 900)
)


@pytest.fixture
def sweeps(pairs):
    voltages, currents = np.swapaxes(pairs, 0, 1)
    return voltages * 1e3, currents * 1e12


@pytest.fixture
def abf(tmp_path, sweeps):
    def write(fields=(), channels=None, **keywords):
        channels = channels or {("IN 0", "mV"): sweeps[0]}
        return write_abf(tmp_path / "cell.abf", channels, fields=fields, **keywords)

    return write


def test_channels_go_by_unit_and_a_recorded_current_comes_first(abf, sweeps, pairs, read, same):
    idle = np.full((3, 4000), 0.01)
    path = abf(STEPS, {("Vm", "pA"): sweeps[1], ("TTL", "V"): idle, ("Im", "mV"): sweeps[0]})
    found = read(path)
    same(found, pairs, volts=3e-6, amperes=2e-14)
    assert found.metadata == {"session_start_time": datetime(2024, 3, 1, 1)}
    assert set(read(path, current_channel="command").samples[0][1] * 1e12) == {-20, 50}


def test_the_command_starts_from_the_holding_level(abf, read):
    found = read(abf(STEPS))
    for k, (_, current) in enumerate(found.samples):
        # Clampex holds for the first sixty-fourth of a sweep: 62 samples.
        expected = np.repeat([-20, 50 + 25 * k, -20], [500, 900, 2600])
        np.testing.assert_allclose(current * 1e12, expected)
    assert "command is used as the current" in found.warnings


def test_a_user_list_is_not_guessed_at(abf, read):
    found = read(abf([*STEPS, (3360, "h", 1), (3368, "h", 22)]))
    assert all("user list" in reason for reason in found.reasons)


@pytest.mark.parametrize("name", ["noise.abf", "noise.atf"])
def test_a_stimulus_file_with_its_scale_and_its_sweeps(abf, sweeps, tmp_path, read, name):
    stored = rf"C:\Axon\{name.upper()}".encode()
    path = abf(output(2, (2708, "f", 2), (2716, "f", 5), (2736, "256s", stored)))
    assert name.upper() in read(path).reasons[0]
    played = sweeps[1][:2, :3500]
    if name.endswith("abf"):
        write_abf(tmp_path / name, {("", ""): played})
    else:
        header = 'ATF\t1.0\n0\t3\n"Time (s)"\t"Trace #1"\t"Trace #2"'
        table = np.column_stack([np.arange(3500) / 1e4, *played])
        np.savetxt(tmp_path / name, table, delimiter="\t", header=header, comments="")
    samples = read(path).samples
    assert len(samples) == 3
    for k, (_, current) in enumerate(samples):
        expected = np.concatenate([2 * played[k % 2] + 5, np.full(500, -20)])
        np.testing.assert_allclose(current * 1e12, expected, atol=0.03)


@pytest.mark.parametrize(("enabled", "hertz"), [(1, 4000.0), (0, None)])
def test_a_telegraphed_filter(abf, read, enabled, hertz):
    found = read(abf([*STEPS, (4512, "h", enabled), (4576, "f", 1), (4640, "f", 4000)]))
    assert found.sweeps[0].voltage.lowpass == hertz


@pytest.mark.parametrize(
    ("fields", "hertz"),
    [
        ([(1178, "f", 3000)], 4000),
        ([(1178, "f", 3000), (1988, "B", 2)], 2400),
        ([(1178, "f", 1e5), (1988, "B", 1)], 4000),
        ([(1178, "f", 3000), (1988, "B", 2), (4512, "h", 0)], 3000),
        ([(1178, "f", 3000), (4, "f", 1.3)], 2400),
        ([(5934, "f", 3000), (5998, "B", 2)], 2400),
        ([(1182, "f", 3000), (1989, "B", 2)], 4000),
    ],
)
def test_filters_after_the_amplifiers(abf, read, fields, hertz):
    found = read(abf([*STEPS, (4512, "h", 1), (4576, "f", 1), (4640, "f", 4000), *fields]))
    assert found.sweeps[0].lowpass == hertz


@pytest.mark.parametrize(("place", "kind"), [(56, 64), (66, 70)])
def test_filters_after_the_amplifiers_in_version_2(test_data, tmp_path, read, place, kind):
    data = bytearray((test_data / "recordings/abf/File_axon_5.abf").read_bytes())
    section = 512 * struct.unpack_from("<I", data, 92)[0]
    struct.pack_into("<f", data, section + place, 4000)
    for hertz in 3000, 2400:
        (tmp_path / "a.abf").write_bytes(data)
        assert read(tmp_path / "a.abf", sweeps=0).sweeps[0].lowpass == hertz
        data[section + kind] = 2


def multiclamp(*modes):
    """Telegraphs for each channel: 0 is voltage clamp, 1 is current clamp, and None is silent."""
    told = [k for k, mode in enumerate(modes) if mode is not None]
    return [
        (offset + size * k, layout, value)
        for k in told
        for offset, size, layout, value in [
            (4512, 2, "h", 1),
            (4544, 2, "h", 24),
            (4576, 4, "f", 1),
            (4768, 2, "h", modes[k]),
        ]
    ]


@pytest.mark.parametrize("mode", [1, None])
def test_a_clamped_cells_current_is_not_the_other_cells(abf, sweeps, read, mode):
    channels = {("I2", "pA"): sweeps[1], ("V1", "mV"): sweeps[0]}
    path = abf([*STEPS, *multiclamp(0, mode)], channels)
    found = read(path)
    assert set(np.round(found.samples[0][1] * 1e12)) == {-20, 50}
    assert "'I2 (pA)' came from a cell in voltage clamp. That cell is left out" in found.warnings
    named = read(path, current_channel="I2")
    np.testing.assert_allclose(named.samples[0][1] * 1e12, sweeps[1][0], atol=0.02)
    assert "Check that `current_channel=`" in named.warnings


def test_two_cells_with_both_signals_each(abf, sweeps, pairs, read, same):
    names = [("I2", "pA"), ("V2", "mV"), ("V1", "mV"), ("I1", "pA")]
    channels = dict(zip(names, [-sweeps[1], -sweeps[0], *sweeps], strict=True))
    path = abf([(1346, "8s", b"mV"), *multiclamp(0, 0, 1, 1)], channels)
    same(read(path), pairs, volts=3e-6, amperes=2e-14)
    overruled = read(path, voltage_channel="V2", current_channel="I2")
    same(overruled, -np.array(pairs), volts=3e-6, amperes=2e-14)


def test_voltage_clamp(abf, sweeps, read):
    assert "voltage clamp" in read(abf(channels={("IN 0", "pA"): sweeps[1]})).reasons[0]


def test_two_electrodes_must_be_named(abf, sweeps, read):
    names = [("A", "mV"), ("B", "pA"), ("C", "mV"), ("D", "pA")]
    path = abf(channels=dict(zip(names, [*sweeps, sweeps[0], -sweeps[1]], strict=True)))
    with pytest.raises(InputError, match="2 channels could be the voltage"):
        read(path)
    found = read(path, voltage_channel="A,C", current_channel="D,B", electrodes="C")
    assert [sweep.name for sweep in found.sweeps] == [f"sweep_{k}_C" for k in range(3)]
    np.testing.assert_allclose(found.samples[1][1] * 1e12, sweeps[1][1], atol=0.02)


def test_the_rate_is_not_cut_to_a_whole_number(abf, read):
    assert read(abf(STEPS, period=30.0)).sweeps[0].rate == pytest.approx(1 / 30e-6, rel=1e-12)


def test_a_file_without_a_date_is_given_none(abf, read):
    assert read(abf([(20, "i", 0)])).metadata == {}


def test_samples_are_not_taken_for_the_rest_of_a_short_header(abf, sweeps, read):
    channels = {("V", "mV"): sweeps[0], ("I", "pA"): sweeps[1]}
    path = abf([(262, "3hf", 1, 0, 0, 2)], channels, header=2048)
    data = bytearray(path.read_bytes())
    struct.pack_into("<h", data, 4512, 1)
    path.write_bytes(data)
    np.testing.assert_allclose(read(path).samples[2][0] * 1e3, sweeps[0][2] / 2, atol=3e-3)


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ((16, "i", 2**31 - 1), "limit"),
        ((48, "i", 2**31 - 1), "truncated"),
        ((10, "i", 10**6), "trunc"),
    ],
)
def test_absurd_counts(abf, read, field, cause):
    with pytest.raises(FileError, match=cause):
        read(abf([field]))


@pytest.mark.parametrize("unit", ["dB", "\N{DEGREE SIGN}C", "deg C"])
def test_sound_and_temperature_are_never_the_current(tmp_path, pairs, read, unit):
    channels = {("Vm", "mV"): [pairs[0][0] * 1e3], ("Stim", unit): [np.full(4000, 32.0)]}
    (reason,) = read(write_abf(tmp_path / "a.abf", channels), current_unit="pA").reasons
    assert reason and "Stim" not in reason
