"""The path from file to file: how often it reads, and that a group's size changes no result."""

import pickle
from collections import Counter

import h5py
import numpy as np
import pytest

import nwbcomp
from nwbcomp.compensators import grouping
from nwbcomp.io.nwb.runs import stored_run
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.fixture
def reads(monkeypatch):
    """How many times over the samples of each recorded series are read from HDF5."""
    counts, read = Counter(), h5py.Dataset.__getitem__

    def counted(dataset, *arguments, **keywords):
        values = read(dataset, *arguments, **keywords)
        if dataset.name.startswith(("/acquisition", "/stimulus")) and dataset.name[-5:] == "/data":
            counts[dataset.name] += np.size(values) / dataset.size
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    return counts


@pytest.fixture
def large_groups(monkeypatch):
    monkeypatch.setattr(grouping, "HELD_SAMPLES", 0)


@pytest.mark.parametrize("method", ["robust", "bridge", "lp"])
def test_a_sweep_is_read_twice(raw_file, reads, method):
    nwbcomp.compensate_file(raw_file, method=method)
    assert list(reads.values()) == [2] * 8


def test_the_default_method_reads_a_large_group_twice_too(raw_file, reads, large_groups):
    nwbcomp.compensate_file(raw_file)
    assert list(reads.values()) == [2] * 8


@pytest.mark.parametrize("method", ["robust", "bridge"])
def test_an_unusable_sweep_costs_a_large_group_no_other(raw_file, tmp_path, request, method):
    with h5py.File(raw_file, "r+") as file:
        file["acquisition/s2/data"][:] = 0
    held = nwbcomp.compensate_file(raw_file, tmp_path / "held.nwb", method).sweeps
    request.getfixturevalue("large_groups")
    large = nwbcomp.compensate_file(raw_file, tmp_path / "large.nwb", method).sweeps
    assert [sweep.reason for sweep in large] == [sweep.reason for sweep in held]
    assert [sweep.status == "skipped" for sweep in large] == [False, False, True, False]
    assert "zero throughout" in large[2].reason
    for ours, theirs in zip(large, held, strict=True):
        assert ours.resistance_MOhm == pytest.approx(theirs.resistance_MOhm)
        assert ours.verdict == theirs.verdict


def test_two_files_give_what_their_sweeps_give_in_one(write_nwb, sweeps, done_file, tmp_path):
    parts = [write_nwb(tmp_path / "a.nwb", sweeps[:2]), write_nwb(tmp_path / "b.nwb", sweeps[2:])]
    nwbcomp.compensate_file(parts, tmp_path / "both.nwb")
    joined, whole = nwbcomp.read_results(tmp_path / "both.nwb"), nwbcomp.read_results(done_file)
    for ours, theirs in zip(joined, whole, strict=True):
        assert ours.voltage.t_start == theirs.voltage.t_start
        np.testing.assert_allclose(ours.voltage.magnitude, theirs.voltage.magnitude, atol=1e-7)
    assert nwbcomp.verify(tmp_path / "both.nwb")
    assert not validate(tmp_path / "both.nwb")
    write_nwb(parts[1], sweeps[3:])
    nwbcomp.compensate_file(parts, tmp_path / "fewer.nwb")
    with h5py.File(tmp_path / "both.nwb") as both, h5py.File(tmp_path / "fewer.nwb") as fewer:
        assert len({stored_run(file).provenance.source_sha256 for file in (both, fewer)}) == 2


def test_progress_only_rises_and_ends_at_its_total(raw_file):
    shares = []
    nwbcomp.compensate_file(raw_file, progress=lambda done, total: shares.append(done / total))
    assert shares == sorted(shares)
    assert shares[0] < 0.5 < shares[-2] < shares[-1] == 1


@pytest.mark.parametrize("method", ["robust", "bridge"])
def test_a_result_gives_the_same_verdict_after_pickling(raw_file, method):
    block = nwbcomp.read(raw_file)
    for result in (
        nwbcomp.compensate(block, method=method)[1],
        nwbcomp.compensate(*block.segments[2].analogsignals, method),
    ):
        copy = pickle.loads(pickle.dumps(result))
        assert copy.quality.figures == pytest.approx(result.quality.figures, nan_ok=True, abs=1e-6)
