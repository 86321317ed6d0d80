import struct
from datetime import datetime

import numpy as np
import pytest

from nwbcomp import FileError, InputError
from tests.io.formats.writers import wave, write_spike2


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("step", "axis"), [(1e-4, "s"), (0.1, "ms"), (1e-4, "")])
def test_two_waves(tmp_path, pairs, read, same, order, step, axis):
    voltages, currents = np.transpose(pairs, (1, 2, 0))
    (tmp_path / "v.ibw").write_bytes(wave("ch3", voltages * 1e3, "mV", step, axis, order))
    (tmp_path / "i.ibw").write_bytes(wave("ch0", currents, "A", step, axis, order))
    found = read(tmp_path / "v.ibw", current_file=tmp_path / "i.ibw")
    same(found, pairs)
    assert found.sweeps[0].rate == 1e4
    assert found.metadata["session_start_time"] == datetime(1904, 1, 2)
    assert "`current_file=`" in read(tmp_path / "v.ibw").reasons[0]


def test_a_packed_experiment(tmp_path, pairs, read, same):
    waves = [wave(f"v{k + 9}", pair[0], "V") for k, pair in enumerate(pairs)]
    waves += [wave(f"i{k + 9}", pair[1], "A") for k, pair in enumerate(pairs)][::-1]
    records = [struct.pack("<Hhi", 3, 1, len(one)) + one for one in waves]
    (tmp_path / "a.pxp").write_bytes(b"".join(records))
    same(read(tmp_path / "a.pxp"), pairs)


@pytest.mark.parametrize("order", "<>")
def test_other_and_superseded_records_are_passed_over(tmp_path, pairs, read, same, order):
    old, voltage, current = (
        wave(*one, order=order)
        for one in [("v", pairs[1][0], "V"), ("v", pairs[0][0], "V"), ("i", pairs[0][1], "A")]
    )
    records = [(2, b"History"), (0x8003, old), (3, voltage), (3, current)]
    content = b"".join(struct.pack(f"{order}Hhi", k, 0, len(one)) + one for k, one in records)
    (tmp_path / "a.pxp").write_bytes(content)
    same(read(tmp_path / "a.pxp"), pairs[:1])


LONG_NAME = struct.pack("<h", 7) + bytes(500)


def write_experiment(path, waves):
    path.write_bytes(b"".join(struct.pack("<Hhi", 3, 1, len(one)) + one for one in waves))
    return path


@pytest.mark.parametrize("lost", [LONG_NAME, wave("x", np.zeros(99), "V")[:500], b""])
def test_an_unreadable_wave_costs_only_itself(tmp_path, pairs, read, same, lost):
    waves = [lost, wave("ch3", pairs[0][0], "V"), wave("ch0", pairs[0][1], "A")]
    found = read(write_experiment(tmp_path / "a.pxp", waves))
    same(found, pairs[:1])
    assert "3 waves, 1 cannot be read" in found.warnings
    assert "cannot be read" in read(write_experiment(tmp_path / "a.pxp", waves[:2])).reasons[0]
    with pytest.raises(FileError):
        read(write_experiment(tmp_path / "a.pxp", waves[:1]))


@pytest.mark.parametrize(("voltages", "currents"), [("012", "02"), ("02", "12"), ("01", "1")])
def test_unreadable_waves_do_not_shift_the_pairs(tmp_path, pairs, read, same, voltages, currents):
    waves = [wave(f"ad0_{k}", pairs[int(k)][0], "V") for k in voltages]
    waves += [wave(f"ad1_{k}", pairs[int(k)][1], "A") for k in currents]
    found = read(write_experiment(tmp_path / "a.pxp", [*waves, LONG_NAME]))
    same(found, [pairs[int(k)] for k in voltages if k in currents])
    assert "have no partner" in found.warnings


def test_waves_whose_numbers_do_not_pair_them_must_be_named(tmp_path, pairs, read, same):
    waves = [wave(f"w{2 * k + j}", pairs[k][j], "VA"[j]) for k in range(2) for j in range(2)]
    path = write_experiment(tmp_path / "a.pxp", [*waves, LONG_NAME])
    with pytest.raises(InputError, match="unclear which current"):
        read(path)
    same(read(path, voltage_channel="w0,w2", current_channel="w1,w3"), pairs[:2])


def test_a_truncated_wave(tmp_path, pairs, read):
    (tmp_path / "v.ibw").write_bytes(wave("v", pairs[0][0], "V")[:9000])
    with pytest.raises(FileError, match="truncated"):
        read(tmp_path / "v.ibw")


def test_a_format_that_only_neo_reads(tmp_path, pairs, read, same):
    found = read(write_spike2(tmp_path / "a.smr", *pairs[0]))
    same(found, pairs[:1], volts=1e-8, amperes=1e-16)
    assert found.metadata["session_start_time"].isoformat() == "2024-03-01T14:30:15"
