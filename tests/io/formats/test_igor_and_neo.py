import struct
from datetime import datetime

import numpy as np
import pytest

from nwbcomp import FileError


def wave(name, samples, unit, step=1e-4, axis="s", order="<"):
    """The bytes of an Igor binary wave of version 5, in double precision."""
    samples = np.asarray(samples, f"{order}f8")
    head = bytearray(384)
    struct.pack_into(f"{order}hhi", head, 0, 5, 0, 320 + samples.nbytes)
    struct.pack_into(f"{order}IIih", head, 68, 86400, 86400, samples.size, 4)
    struct.pack_into("32s", head, 92, name.encode())
    struct.pack_into(f"{order}4i", head, 132, *samples.shape, *[0] * (4 - samples.ndim))
    struct.pack_into(f"{order}d", head, 148, step)
    struct.pack_into("4s4s", head, 212, unit.encode(), axis.encode())
    return bytes(head) + samples.tobytes(order="F")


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
    assert "--current-file" in read(tmp_path / "v.ibw").reasons[0]


def test_a_packed_experiment(tmp_path, pairs, read, same):
    waves = [wave(f"v{k + 9}", pair[0], "V") for k, pair in enumerate(pairs)]
    waves += [wave(f"i{k + 9}", pair[1], "A") for k, pair in enumerate(pairs)][::-1]
    records = [struct.pack("<Hhi", 3, 1, len(one)) + one for one in waves]
    (tmp_path / "a.pxp").write_bytes(b"".join(records))
    same(read(tmp_path / "a.pxp"), pairs)


def test_a_truncated_wave(tmp_path, pairs, read):
    (tmp_path / "v.ibw").write_bytes(wave("v", pairs[0][0], "V")[:9000])
    with pytest.raises(FileError, match="truncated"):
        read(tmp_path / "v.ibw")


def test_a_format_that_only_neo_reads(tmp_path, pairs, read, same):
    fields = {"NC": 2, "NP": 8000, "NBH": 2048, "AD": 10, "ADCMAX": 32767, "DT": 1e-4}
    for k, (name, unit, gain) in enumerate([("Vm", "mV", 0.05), ("Im", "pA", 0.01)]):
        fields |= {f"YN{k}": name, f"YU{k}": unit, f"YCF{k}": gain, f"YO{k}": k}
        fields |= {f"YAG{k}": 1, f"YZ{k}": 0}
    header = "".join(f"{key}={value}\r\n" for key, value in fields.items()).encode()
    counts = np.round(np.transpose(pairs[0]) * [1e3 * 0.05, 1e12 * 0.01] * 3276.8).astype("<i2")
    (tmp_path / "a.edr").write_bytes(header.ljust(2048, b"\0") + counts.tobytes())
    same(read(tmp_path / "a.edr"), pairs[:1], volts=4e-6, amperes=2e-14)
