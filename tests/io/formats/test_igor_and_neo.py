import struct
from datetime import datetime

import numpy as np
import pytest

from nwbcomp import FileError
from tests.io.formats.writers import wave, write_edr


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
    write_edr(tmp_path / "a.edr", *pairs[0])
    same(read(tmp_path / "a.edr"), pairs[:1], volts=4e-6, amperes=2e-14)
