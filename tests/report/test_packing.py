import base64
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp.core.trace import Trace
from nwbcomp.report.viewer.packing import pack_rows
from nwbcomp.report.viewer.thinning import PageBudget, SweepTraces, pack_sweep

RATE = 20e3


def unpack(packed):
    """The format as `packing` describes it, in Python's unbounded integers."""
    data, rows = zlib.decompress(packed), []
    while data:
        length, count = map(int, np.frombuffer(data, "<u4", 2))
        planes = np.frombuffer(data, np.uint8, length * count, 8).reshape(count, length)
        folded = 256 ** np.arange(count, dtype=np.int64) @ planes
        sums = np.cumsum(np.where(folded % 2, -(folded + 1) // 2, folded // 2))
        rows.append((sums + 2**31) % 2**32 - 2**31)
        data = data[8 + length * count :]
    return rows


@given(st.lists(st.lists(st.integers(-(2**31), 2**31 - 1), max_size=20), max_size=4))
def test_rows_come_back_as_they_were(rows):
    packed = pack_rows(np.array(row, int) for row in rows)
    assert [row.tolist() for row in unpack(packed)] == rows


@pytest.mark.parametrize(
    ("usual", "reserve", "is_whole", "has_all_spikes"),
    [(1e6, 0, True, True), (2e4, 1e5, False, True), (2e4, 0, False, False)],
)
def test_a_sweep_keeps_to_its_budget_and_loses_no_peak(usual, reserve, is_whole, has_all_spikes):
    random = np.random.default_rng(0)
    volts, amperes = random.normal(-0.06, 1e-3, 200_000), random.normal(0, 1e-10, 200_000)
    peaks = np.arange(700, 200_000, 2000)
    volts[peaks] = 0.03
    traces = SweepTraces(Trace(volts + 20e6 * amperes), Trace(amperes), Trace(volts))
    packed = pack_sweep(traces, RATE, [peaks], [], PageBudget(len(volts), usual * 1.5, reserve))
    data = base64.b64decode(packed.text)
    kept, raw, current, drop = unpack(data)
    assert len(data) <= usual * 1.5 + reserve
    assert (len(kept) == len(volts), packed.bin_size == 1) == (is_whole, is_whole)
    assert np.abs((raw - drop) * 1e-5 - volts[kept]).max() <= 1e-5
    assert np.abs(current * 1e-13 - amperes[kept]).max() <= 1e-13
    assert np.isin([*peaks, volts.argmin(), amperes.argmin(), amperes.argmax()], kept).all()
    is_detailed = np.isin(peaks[:, None] + np.arange(-30, 70), kept).all(axis=1)
    assert is_detailed[:: packed.stride].all()
    assert (is_detailed.all(), packed.stride == 1) == (has_all_spikes, has_all_spikes)


def test_sweeps_share_a_budget_by_their_lengths():
    noise, lengths = np.random.default_rng(0).normal(0, 1e-3, 90_000), (10_000, 90_000, 10_000)
    budget, bins, size = PageBudget(sum(lengths), 30_000, 0), [], 0
    for length in lengths:
        traces = SweepTraces(Trace(noise[:length]), Trace(np.zeros(length)))
        packed = pack_sweep(traces, RATE, [], [], budget)
        bins.append(packed.bin_size)
        size += len(base64.b64decode(packed.text))
    assert 10_000 < size <= 30_000
    assert max(bins[:2]) < 1.5 * min(bins[:2])
