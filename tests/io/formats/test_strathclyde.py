"""WinWCP files, as computers of every locale write them."""

import re
from datetime import datetime

import numpy as np
import pytest
from neo.rawio import WinWcpRawIO

import nwbcomp
from tests.io.formats.writers import write_edr, write_wcp

START = datetime(2014, 11, 21, 14, 18, 28)


@pytest.mark.parametrize(
    "date",
    [
        "21/11/2014 14:18:28",
        "11/21/2014 2:18:28 PM",
        "21.11.2014 14.18.28",
        "21-11-14 14:18:28",
        "2014-11-21 14:18:28",
        "2014. 11. 21. 14:18:28",
        "21 Nov 2014 14:18:28",
    ],
)
def test_any_spelling_of_the_date(tmp_path, pairs, read, date):
    found = read(write_wcp(tmp_path / "a.wcp", pairs, f"RTIME={date}\r\n".encode()))
    assert (found.metadata["session_start_time"], found.warnings) == (START, "")
    assert [sweep.start for sweep in found.sweeps] == [0, 2, 4]


@pytest.mark.parametrize(
    ("date", "start", "warning"),
    [
        (b"03/04/2014 10:00:00", datetime(2014, 4, 3, 10), "taken as 03 April 2014"),
        (b"\xe7\xe0\xe2\xf2\xf0\xe0", None, "not understood"),
        (b"14:18:28", None, "not understood"),
    ],
)
def test_a_doubtful_date_is_said_to_be_so(tmp_path, pairs, read, date, start, warning):
    found = read(write_wcp(tmp_path / "a.wcp", pairs, b"RTIME=" + date + b"\r\n"))
    assert found.metadata.get("session_start_time") == start
    assert warning in found.warnings


def test_any_byte_in_the_comment(tmp_path, pairs, read, same):
    path = write_wcp(tmp_path / "a.wcp", pairs, b"ID=a=b " + bytes(range(256)) + b"\r\n")
    same(read(path), pairs, volts=4e-6, amperes=2e-14)


@pytest.mark.parametrize(("source", "volts"), [(b"-1", 0.01), (b"0", 0), (b"120", 0)])
def test_a_fixed_zero_level_is_subtracted_and_a_baseline_is_not(
    tmp_path, pairs, read, same, source, volts
):
    # At 0.05 V/mV in a range of 10 V, 1638 of 32767 counts are 10 mV.
    found = read(write_wcp(tmp_path / "a.wcp", pairs, b"YZ0=1638\r\nYR0=" + source + b"\r\n"))
    same(found, [(v - volts, i) for v, i in pairs], volts=6e-6, amperes=2e-14)
    assert ("zero level of 'Vm' at 10 mV" in found.warnings) == bool(volts)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_a_rejected_record_is_skipped_even_after_conversion(tmp_path, pairs, read, same):
    path = write_wcp(tmp_path / "a.wcp", pairs, rejected=[1])
    assert "marked as rejected" in read(path).reasons[1]
    for file in path, nwbcomp.compensate_file(path).output:
        same(read(file), pairs[::2], volts=4e-6, amperes=2e-14)


@pytest.mark.parametrize("suffix", ["wcp", "edr"])
def test_keys_with_two_equals_signs(tmp_path, pairs, read, same, suffix):
    path = tmp_path / f"a.{suffix}"
    write_wcp(path, pairs[:1]) if suffix == "wcp" else write_edr(path, *pairs[0])
    content = path.read_bytes()
    header = re.sub(b"=", b"==", content[:1024])[:1024]
    path.write_bytes(header + content[1024:])
    same(read(path), pairs[:1], volts=4e-6, amperes=2e-14)


def test_a_real_file_as_neo_reads_it(test_data, read):
    path = test_data / "recordings/other/wcp-file.wcp"
    other = WinWcpRawIO(str(path))
    other.parse_header()
    counts = other.get_analogsignal_chunk(0, 1, stream_index=0)
    expected = other.rescale_signal_raw_to_float(counts, "float64", stream_index=0)
    sweep = read(path).sweeps[1]
    found = np.column_stack([sweep.current.values() * 1e12, sweep.voltage.values() * 1e3])
    np.testing.assert_allclose(found, expected[: len(found)], rtol=1e-6)
